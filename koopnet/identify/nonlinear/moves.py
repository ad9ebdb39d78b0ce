"""The neighbours of a law in the search: laws with terms removed or added, or with an atom changed."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from koopnet.dictionary.expressions import Expression, constant, number, power, product, total, variable
from koopnet.dictionary.terms import Term
from koopnet.identify.nonlinear.law import Constants, Law, Product, Undefined
from koopnet.identify.nonlinear.regression import WeakRegression
from koopnet.identify.nonlinear.shapes import inverse


def _degree(monomial: Term) -> int:
    return sum(exponent for _, exponent in monomial)


def _fitted(equation: WeakRegression, law: Law, choices: Sequence[Sequence[Product]]) -> list[Law]:
    laws = (equation.fitted(Law.of(terms, law.constants), 0) for terms in dict.fromkeys(map(tuple, choices)))
    return [own for own in laws if math.isfinite(own.score)]


def backgrounds(equation: WeakRegression, law: Law) -> list[Law]:
    """Return the law's non-polynomial terms alone, and with all monomials to degree 1, 2 and 3 if the data suffice."""
    room = min(len(equation.target) / 6, equation.values + 10)
    plain = [[(term, ()) for term in equation.polynomials if _degree(term) <= degree] for degree in (-1, 1, 2, 3)]
    return _fitted(equation, law, [[*own, *(t for t in law.terms if t[1])] for own in plain if len(own) <= room])


def gaps(equation: WeakRegression, law: Law) -> list[Law]:
    """Return the law without each atom's terms in turn, and without all terms nonlinear in each variable in turn."""

    def bends(term: Product, v: int) -> bool:
        return dict(term[0]).get(v, 0) > 1 or any(v in atom.variables for atom in term[1])

    rests = [[term for term in law.terms if atom not in term[1]] for atom in law.atoms if len(law.atoms) > 1]
    for v in range(equation.evaluator.points.shape[1] if law.atoms else 0):
        if sum(bends(term, v) for term in law.terms) > 1:
            line: list[Product] = [(own, ()) for own in ((), ((v, 1),)) if own in equation.polynomials]
            rests.append([*(term for term in law.terms if not bends(term, v)), *line])
    return _fitted(equation, law, rests)


def exchanged(law: Law, atom: Expression, others: Sequence[Expression], constants: Constants) -> Law:
    """Return the law with the product of `others` in place of `atom`."""
    terms = [
        (monomial, tuple(part for own in atoms for part in (others if own == atom else (own,))))
        for monomial, atoms in law.terms
    ]
    return Law.of(terms, {**law.constants, **constants})


def saturated(equation: WeakRegression, law: Law, numbering: Iterator[int]) -> Iterator[Law]:
    """Yield the law with each power of a variable replaced by a Hill term, which has that power as its asymptote."""
    for atom in law.atoms:
        if atom.kind == "power" and (z := atom.parts[0]).kind == "variable":
            order, x = atom.parts[1].frozen(law.constants).value, equation.evaluator.points[:, z.index]
            half, n = constant(next(numbering)), constant(next(numbering))
            hill = [inverse(total(power(z, n), power(half, n))), *[power(z, n)] * (order > 0)]
            if x.min() > 0:
                yield exchanged(
                    law, atom, hill, {half.index: 2 * x.max() if order > 0 else x.min() / 2, n.index: abs(order)}
                )


def extended(
    equation: WeakRegression, law: Law, atoms: Sequence[Expression], count: int, numbering: Iterator[int]
) -> Iterator[Law]:
    """Yield laws in which the argument of one of `atoms` has a further summand: the best `count` for each atom."""
    summands, (basis, residual) = equation.multipliers, equation.span(law)
    values = np.transpose([equation.evaluator.monomial(term) for term in summands])
    for atom in (own for own in atoms if own.parts and own.kind != "sum" and not own.has("time")):
        site, k = atom.parts[0], next(numbering)
        site = site.parts[0].parts[0] if site.kind == "sum" and site.parts[0].kind == "exp" else site  # in a sigmoid
        probe = exchanged(law, atom, [_with_summand(atom, site, k, ())], {k: 0.0})
        try:
            slopes = [equation.evaluator.term(term, probe.constants, {})[1].get(k, 0.0) for term in probe.terms]
        except Undefined:
            continue
        slope = np.reshape(sum(weight * own for weight, own in zip(law.weights, slopes, strict=False)), (-1, 1))
        columns = equation.rows.columns(values * slope) * equation.weighting[:, None]
        rest = columns - basis @ (basis.T @ columns)
        norms = np.sum(rest**2, axis=0)
        gains = np.nan_to_num(np.where(norms > 1e-16 * np.sum(columns**2, axis=0), (residual @ rest) ** 2 / norms, 0.0))
        if not site.has("power", "sin", "cos"):  # the argument already has these linear terms
            gains[[_degree(term) == 1 and term[0][0] in site.variables for term in summands]] = 0.0
        for best in np.argsort(-gains)[: min(count, np.count_nonzero(gains))]:
            yield exchanged(law, atom, [_with_summand(atom, site, k, summands[best])], {k: 0.0})


def _with_summand(atom: Expression, site: Expression, k: int, monomial: Term) -> Expression:
    summand = product(constant(k), *(power(variable(v), number(exponent)) for v, exponent in monomial))
    return atom.mapped(lambda node: total(node, summand) if node == site else node)
