"""One equation's right side as a sum of products, and its fit to the weak form by variable projection."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from koopnet.dictionary.expressions import FUNCTIONS, Expression, whole_exponent
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term

# A monomial, and the atoms (non-polynomial factors) that multiply it.
Product = tuple[Term, tuple[Expression, ...]]
Constants = Mapping[int, float]
Slopes = dict[int, np.ndarray | float]
# This ridge penalty keeps the regression solvable when its columns, scaled to unit norm, are collinear.
RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Law:
    """A right side Σ weight · term. After a fit, `spread` is a square root of the covariance of its constants."""

    terms: tuple[Product, ...]
    constants: Constants
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    misfit: float = np.inf
    score: float = np.inf
    spread: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, terms: Iterable[Product], constants: Constants) -> "Law":
        """Make an unfitted law, without duplicate terms or unused constants."""
        distinct = tuple(dict.fromkeys((monomial, tuple(sorted(atoms))) for monomial, atoms in terms))
        used = sorted({k for _, atoms in distinct for atom in atoms for k in atom.constants})
        return cls(distinct, {k: constants[k] for k in used})

    @property
    def size(self) -> int:
        return len(self.terms) + len(self.constants)

    @cached_property
    def atoms(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(atom for _, atoms in self.terms for atom in atoms))


def renumbered(law: Law, first: int) -> Law:
    """Return the same law with its constants numbered from `first`."""
    indices = {k: index for index, k in enumerate(law.constants, first)}
    terms = tuple((monomial, tuple(atom.renumbered(indices) for atom in atoms)) for monomial, atoms in law.terms)
    return replace(law, terms=terms, constants={indices[k]: value for k, value in law.constants.items()})


class Undefined(ArithmeticError):
    """An atom has a pole among the points, or no real value at them."""


class Evaluator:
    """Evaluates terms at fixed points, along with their derivatives with respect to the constants."""

    def __init__(self, dictionary: Dictionary, points: np.ndarray) -> None:
        self.points, self._factors = points, dictionary.factors(points)
        self._monomials: dict[Term, np.ndarray] = {(): np.ones(len(points))}
        self._cached: dict[Expression, np.ndarray] = {}

    def monomial(self, term: Term) -> np.ndarray:
        if term not in self._monomials:
            self._monomials[term] = self.monomial(term[:-1]) * self._factors[term[-1][0]][term[-1][1]]
        return self._monomials[term]

    def plain(self, term: Product, constants: Constants) -> np.ndarray:
        """Return the term's values without derivatives. They are NaN where the term is undefined."""
        return math.prod((atom(self.points, constants) for atom in term[1]), start=self.monomial(term[0]))

    def term(
        self, term: Product, constants: Constants, known: dict[Expression, tuple[np.ndarray, Slopes]]
    ) -> tuple[np.ndarray, Slopes]:
        """Return the term's values and derivatives. `known` caches those of the atoms at these constants."""
        found: tuple[np.ndarray, Slopes] = self.monomial(term[0]), {}
        for atom in term[1]:
            if atom not in known:
                known[atom] = self._node(atom, constants)
            found = _times(found, known[atom])
        return found

    def _node(self, node: Expression, constants: Constants) -> tuple[np.ndarray, Slopes]:
        if node.kind == "constant":
            return np.array(constants[node.index]), {node.index: 1.0}
        if not node.constants:
            if node not in self._cached:
                whole = not node.parts
                self._cached[node] = (
                    (np.array(node.value) if node.kind == "number" else node(self.points))
                    if whole
                    else self._operation(node, constants)[0]
                )
            return self._cached[node], {}
        return self._operation(node, constants)

    def _operation(self, node: Expression, constants: Constants) -> tuple[np.ndarray, Slopes]:
        (z, slopes), *others = (self._node(part, constants) for part in node.parts)
        if node.kind == "product":
            for other in others:
                z, slopes = _times((z, slopes), other)
            return z, slopes
        if node.kind == "sum":
            for value, more in others:
                z, slopes = z + value, _added(slopes, more)
            return z, slopes
        if node.kind == "power":
            return _raised(z, slopes, whole_exponent(node), *others[0])
        function, derivative = FUNCTIONS[node.kind]
        value = function(z)
        if node.kind == "sign" and slopes:  # the derivative of the jump is spread over the nearest 1% of points
            width = np.partition(np.abs(z), len(z) // 100)[len(z) // 100] + 1e-300
            return value, _scaled(slopes, (np.abs(z) <= width) / width)
        return value, _scaled(slopes, derivative(z, value)) if slopes else {}


def _scaled(slopes: Slopes, factor: np.ndarray) -> Slopes:
    return {k: slope * factor for k, slope in slopes.items()}


def _added(first: Slopes, second: Slopes) -> Slopes:
    return first | {k: first[k] + slope if k in first else slope for k, slope in second.items()}


def _times(first: tuple[np.ndarray, Slopes], second: tuple[np.ndarray, Slopes]) -> tuple[np.ndarray, Slopes]:
    return first[0] * second[0], _added(_scaled(first[1], second[0]), _scaled(second[1], first[0]))


def _raised(
    z: np.ndarray, slopes: Slopes, whole: int | None, exponent: np.ndarray, by_exponent: Slopes
) -> tuple[np.ndarray, Slopes]:
    low, high = z.min(), z.max()
    if whole is not None:
        if whole < 0 and low <= 0 <= high:
            raise Undefined
        lower = (1 / z) ** (1 - whole) if whole < 0 else z ** (whole - 1)
        return lower * z, _scaled(slopes, whole * lower)
    if low <= -0.1 * high or abs(exponent) > 30 or (not z.ndim and exponent < 0):
        raise Undefined
    z = np.maximum(z, 1e-300)
    logarithm = np.log(z)
    value = np.exp(exponent * logarithm)
    return value, _added(
        _scaled(slopes, exponent * value / z) if slopes else {}, _scaled(by_exponent, value * logarithm)
    )


@dataclass(frozen=True, eq=False)
class Projection:
    """The best weights for given constants, and the reduced least-squares problem [J, r] for the constants."""

    weights: np.ndarray
    misfit: float
    jacobian: np.ndarray
    residual: np.ndarray


def projected(matrix: np.ndarray, terms: int, owners: np.ndarray, mixing: np.ndarray) -> Projection:
    """Eliminate the weights by variable projection (Golub and Pereyra, in Kaufman's form).

    The columns of `matrix` are the terms, their derivatives and the target. Derivative j belongs to term owners[j], and
    row j of `mixing` marks its constant.
    """
    rows, width = matrix.shape
    sizes = np.sqrt(np.einsum("rc,rc->c", matrix, matrix)) + 1e-300
    if not math.isfinite(sizes.sum()):
        raise Undefined
    stacked = np.zeros((rows + width, width), order="F")
    np.divide(matrix, sizes, out=stacked[:rows])
    stacked[rows + np.arange(width), np.arange(width)] = RIDGE
    factor = scipy.linalg.lapack.dgeqrf(stacked, overwrite_a=True)[0][:width]
    weights = (
        scipy.linalg.lapack.dtrtrs(factor[:terms, :terms], factor[:terms, -1])[0] * sizes[-1] / sizes[:terms]
        if terms
        else np.zeros(0)
    )
    rest = np.triu(factor[terms:, terms:]) * sizes[terms:]
    jacobian = rest[:, :-1] * weights[owners] @ mixing
    if not math.isfinite(weights.sum() + jacobian.sum()):  # a term so small that its square underflows
        raise Undefined
    return Projection(weights, float(rest[:, -1] @ rest[:, -1]), jacobian, rest[:, -1])
