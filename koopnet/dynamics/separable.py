"""Equations without atoms: every term as a sum of products of one function for each variable."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from koopnet.dictionary.bases import Basis, Fourier, Monomials
from koopnet.dictionary.curves import Curve
from koopnet.dictionary.expressions import Expression, number, power, product, variable
from koopnet.dictionary.functions import Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.separation import Summand, multiplied_out, separated
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Diffusion, Field

# Which derivatives a term multiplies: (i,) in equation i, and (i, j) in the diffusion matrix.
Row = tuple[int, ...]
# Approximates a function of several variables, which no identity separates, by products of one factor for each.
Series = Callable[[Expression], Iterable[Summand]]
# Without a dictionary, a function of several variables is projected on their powers up to this one.
SERIES_DEGREE = 6


def rows_of(field: Field, diffusion: Diffusion | None) -> dict[tuple[Row, Term], float]:
    """The weights of the drift and of the diffusion together."""
    drift: dict[tuple[Row, Term], float] = {((i,), term): weight for (i, term), weight in field.entries().items()}
    return drift | {((i, j), term): weight for (i, j, term), weight in (diffusion or {}).items() if weight}


@dataclass(frozen=True, eq=False)
class Separable:
    """The factor (v, k) of a term is functions[v][k]. Each list starts with the variable's basis."""

    functions: list[list[Function]]
    weights: Mapping[tuple[Row, Term], float]


def separable(field: Field, diffusion: Diffusion | None, series: Series) -> Separable:
    """Write time-independent equations as sums of products of functions of one variable."""
    dictionary, given = field.dictionary, rows_of(field, diffusion)
    if not dictionary.atoms:
        return Separable([list(basis.functions) for basis in dictionary.bases], given)
    places = [{function: k for k, function in enumerate(basis.functions)} for basis in dictionary.bases]

    def summands(term: Term) -> Iterator[tuple[float, Term]]:
        plain, atoms = dictionary.split(term)
        own = tuple((v, dictionary.bases[v].functions[k]) for v, k in plain)
        for weight, factors in multiplied_out(product(*atoms)):
            single = [factor for factor in factors if len(factor.variables) == 1]
            joint = product(*(factor for factor in factors if len(factor.variables) > 1))
            for share, pieces in series(joint) if joint.variables else [(1.0, ())]:
                for part, functions in separated(own, [*single, *pieces], joint.variables):
                    indices = tuple((v, places[v].setdefault(f, len(places[v]))) for v, f in functions)
                    yield math.prod((weight, share, part)), indices

    weights: dict[tuple[Row, Term], float] = defaultdict(float)
    for (row, term), weight in given.items():
        for share, indices in summands(term):
            weights[row, indices] += weight * share
    return Separable([list(each) for each in places], {key: weight for key, weight in weights.items() if weight})


def coupling(node: Expression) -> list[Summand]:
    """Return a placeholder for a series: one product in the same variables as the series would have."""
    return [(1.0, tuple(power(variable(v), number(0.5)) for v in sorted(node.variables)))]


def own_dictionary(field: Field, diffusion: Diffusion | None) -> Dictionary:
    """Return the model's bases, extended by the functions of one variable into which its atoms separate."""
    own, parts = field.dictionary, separable(field, diffusion, coupling)
    bases = []
    for name, basis, functions in zip(own.names, own.bases, parts.functions, strict=True):
        added = functions[len(basis) :]
        degree = max((SERIES_DEGREE if _is_piece(f) else f.order * f.is_polynomial for f in added), default=0)
        if degree > max(f.order for f in basis.functions if f.is_polynomial):
            basis += Monomials(degree)
        if harmonics := max((f.order for f in added if f.kind in ("sin", "cos")), default=0):
            basis += Fourier(harmonics)
        for function in added:
            if function.kind == "user" and not _is_piece(function) and function.label(name) not in basis.labels(name):
                basis += Basis([function], function.label(name))
        bases.append(basis)
    return Dictionary(bases, own.names) if own.atoms else own


def _is_piece(function: Function) -> bool:
    return isinstance(function.call, Curve) and function.call.piece
