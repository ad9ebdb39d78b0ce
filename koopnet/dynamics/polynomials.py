"""Algebra on sums of monomials, {term: weight}. A factor (variable, index) is then a variable and its power."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term

Polynomial = dict[Term, float]


def is_monomial(dictionary: Dictionary) -> bool:
    """Whether this algebra holds for the dictionary's terms."""
    return not dictionary.atoms and all(f.kind == "power" for basis in dictionary.bases for f in basis.functions)


def evaluate(polynomial: Polynomial, points: np.ndarray) -> np.ndarray:
    """The values at (m, variables) points."""
    values = np.zeros(len(points))
    for term, weight in polynomial.items():
        values += weight * np.prod([points[:, variable] ** power for variable, power in term], axis=0)
    return values


def total(summands: Iterable[tuple[Term, float]]) -> Polynomial:
    """Add up like terms, and leave out those that cancel to within rounding."""
    sums, sizes = defaultdict[Term, float](float), defaultdict[Term, float](float)
    for term, weight in summands:
        sums[term] += weight
        sizes[term] += abs(weight)
    return {term: weight for term, weight in sums.items() if abs(weight) > 1e-13 * sizes[term]}


def product(first: Polynomial, second: Polynomial) -> Polynomial:
    return total(
        (tuple(sorted((Counter(dict(a)) + Counter(dict(b))).items())), v * w)
        for a, v in first.items()
        for b, w in second.items()
    )


def shifted(polynomial: Polynomial, shifts: Mapping[int, Polynomial], sign: float = 1.0) -> Polynomial:
    """Replace each variable x in the polynomial by x + sign · shifts[x]. Atoms are left as they are."""
    summands: list[tuple[Term, float]] = []
    for term, weight in polynomial.items():
        expanded = {tuple(factor for factor in term if factor[0] not in shifts and factor[0] < ATOM): weight}
        for variable, power in term:
            for _ in range(power if variable in shifts else 0):
                moved = {other: sign * w for other, w in shifts[variable].items()}
                expanded = product(expanded, {((variable, 1),): 1.0} | moved)
        atoms = tuple(factor for factor in term if factor[0] >= ATOM)
        summands += ((monomial + atoms, w) for monomial, w in expanded.items())
    return total(summands)


def lie_derivative(polynomial: Polynomial, equations: Mapping[int, Polynomial]) -> Polynomial:
    """Return the polynomial's rate of change under these equations. A variable without one is constant."""
    summands: list[tuple[Term, float]] = []
    for term, weight in polynomial.items():
        for variable, power in term:
            lowered = tuple((v, p - (v == variable)) for v, p in term if (v, p) != (variable, 1))
            summands += product({lowered: weight * power}, equations.get(variable, {})).items()
    return total(summands)
