"""The potential U of a reversible process, whose stationary density is exp(−U).

With a constant A = σσᵀ, the process is reversible if the force 2 A⁻¹ F is −∇U. The test is made on the weights, term
by term, so it does not depend on units or on a range of the state.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from scipy.special import erf, fdtrc

from koopnet.dictionary.functions import ONE, Function
from koopnet.dynamics.diffusion import constant
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result

# A product of one function for each of some variables, in their order. Polynomials are plain powers.
Monomial = tuple[tuple[int, Function], ...]
# Written weights that agree to this share are equal.
ROUNDING = 1e-9
# What a fitted force is uncertain by beyond its standard error: the diffusion's error, and the bias of the lag.
FIT_BIAS = 0.01
# A fitted drift is not a gradient if chance would leave it this far from one less often than this.
CHANCE = 1e-4
# Standard errors are themselves estimates from 20 stretches of the data, so chance has the long tails of an F ratio.
FREEDOM = 19
# A user's function is integrated on this many panels, each by Gauss-Legendre's rule.
PANELS, NODES = 64, np.polynomial.legendre.leggauss(8)
# A periodic function is averaged over this many points.
TURN_POINTS = 4096


class IrreversibleError(KoopnetError):
    """The process has no potential. The message says why."""


@dataclass(frozen=True, eq=False)
class Potential:
    """U = Σ weight · monomial, where each monomial's last factor is integrated.

    Attributes:
        names: the variables. Everything else is in this order.
        force: −∇U, as {(variable, monomial): weight}.
        diffusion: the matrix σσᵀ.
        angles: the periodic variables.
        origin: a point at which the force is defined.
        rest: the part of the force that is no gradient, in the same form. It is empty for a reversible process.
    """

    names: tuple[str, ...]
    force: Mapping[tuple[int, Monomial], float]
    diffusion: np.ndarray
    angles: frozenset[int]
    origin: np.ndarray
    rest: Mapping[tuple[int, Monomial], float]

    @cached_property
    def summands(self) -> list[tuple[float, Monomial]]:
        """A summand of U is found once, in the force on its last variable."""
        return [
            (-weight, monomial if monomial and monomial[-1][0] == i else (*monomial, (i, ONE)))
            for (i, monomial), weight in self.force.items()
            if not monomial or monomial[-1][0] <= i
        ]

    @cached_property
    def touching(self) -> list[list[tuple[float, Monomial]]]:
        """The summands that hold each variable."""
        lists: list[list[tuple[float, Monomial]]] = [[] for _ in self.names]
        for summand in self.summands:
            for variable, _ in summand[1]:
                lists[variable].append(summand)
        return lists

    def total(self, summands: Sequence[tuple[float, Monomial]], x: Mapping[int, np.ndarray]) -> np.ndarray:
        """The sum of some summands, at coordinates that broadcast against each other."""
        total = np.zeros(())
        for weight, (*others, (last, function)) in summands:
            value = weight * _integral(function, x[last], self.origin[last])
            total = total + prod((f(x[v]) for v, f in others), start=value)
        return total

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """U at (m, d) points."""
        return self.total(self.summands, dict(enumerate(points.T))) + np.zeros(len(points))

    def along(self, variable: int, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """U up to a constant, (m, n), as one variable of each of the (m, d) points runs through its (m, n) values."""
        x = dict(enumerate(points.T[:, :, None])) | {variable: values}
        return self.total(self.touching[variable], x) + np.zeros((len(points), values.shape[-1]))

    def gradient(self, points: np.ndarray) -> np.ndarray:
        slopes = np.zeros_like(points)
        for (i, monomial), weight in self.force.items():
            slopes[:, i] -= prod((f(points[:, v]) for v, f in monomial), start=np.array(weight))
        return slopes

    def reordered(self, order: Sequence[int]) -> "Potential":
        place, order = {variable: site for site, variable in enumerate(order)}, list(order)
        force, rest = (
            {
                (place[i], tuple(sorted(((place[v], f) for v, f in monomial), key=lambda factor: factor[0]))): weight
                for (i, monomial), weight in part.items()
            }
            for part in (self.force, self.rest)
        )
        names, angles = tuple(self.names[v] for v in order), frozenset(place[v] for v in self.angles)
        return Potential(names, force, self.diffusion[np.ix_(order, order)], angles, self.origin[order], rest)


def _integral(function: Function, x: np.ndarray, origin: float) -> np.ndarray:
    if function.kind == "power":
        return x ** (function.order + 1) / (function.order + 1)
    if function.kind in ("sin", "cos"):
        return -function.derivative(x) / function.order**2
    if function.kind == "gauss":
        return function.width * np.sqrt(np.pi / 2) * erf((x - function.center) / function.width / np.sqrt(2))
    knots = np.unique(np.r_[x.ravel(), origin, np.linspace(min(x.min(), origin), max(x.max(), origin), PANELS)])
    halves, start = np.diff(knots)[:, None] / 2, int(np.searchsorted(knots, origin))
    pieces = (function(knots[:-1, None] + halves * (1 + NODES[0])) * halves) @ NODES[1]
    outwards = np.r_[-np.cumsum(pieces[:start][::-1])[::-1], 0.0, np.cumsum(pieces[start:])]
    return outwards[np.searchsorted(knots, x)]


def potential_of(result: Result, origin: np.ndarray, driven: bool = False) -> Potential:
    """The model's potential. A fitted drift that is a gradient within its errors is projected onto one.

    If the process may be `driven`, any drift is projected, and what that leaves is kept as the `rest`.
    """
    field = result.field
    if (matrix := constant(result.diffusion or {}, field.states)) is None:
        raise IrreversibleError("its diffusion depends on the state")
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    if not sizes.all() or np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < ROUNDING:
        raise IrreversibleError("its noise does not reach every direction")
    mobility = 2 * np.linalg.inv(matrix / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
    errors = np.zeros_like(field.weights) if result.errors is None else np.nan_to_num(result.errors, posinf=0.0)
    errors = np.hypot(errors, (ROUNDING if result.errors is None else FIT_BIAS) * field.weights)
    force: dict[tuple[int, Monomial], np.ndarray] = defaultdict(lambda: np.zeros(3))  # weight, variance, magnitude
    for term, weights, spreads in zip(field.terms, field.weights.T, errors.T, strict=True):
        parts = np.array([mobility @ weights, mobility**2 @ spreads**2, np.abs(mobility) @ np.abs(weights)])
        for monomial, share in _in_powers([(v, field.dictionary.bases[v].functions[k]) for v, k in term]):
            for i in np.flatnonzero(parts[2]):
                force[int(i), monomial] += parts[:, i] * [share, share**2, abs(share)]
    kept = {key: parts for key, parts in force.items() if abs(parts[0]) > ROUNDING * parts[2]}
    angles = frozenset(field.angles(result.diffusion))
    gradient = _projected(kept, angles, field.names, driven)
    rest = {key: parts[0] - gradient.get(key, 0.0) for key, parts in kept.items() if driven}
    return Potential(field.names, gradient, matrix, angles, origin, {key: w for key, w in rest.items() if w})


def _in_powers(factors: Sequence[tuple[int, Function]]) -> Iterator[tuple[Monomial, float]]:
    """A term as a sum of monomials."""
    series = [
        [(Function("power", k), c) for k, c in enumerate(f.power_series()) if c] if f.is_polynomial else [(f, 1.0)]
        for _, f in factors
    ]
    for chosen in product(*series):
        monomial = tuple((v, f) for (v, _), (f, _) in zip(factors, chosen, strict=True) if f != ONE)
        yield monomial, prod(c for _, c in chosen)


def _slope(function: Function) -> tuple[Function, float]:
    """The derivative, as a multiple of another function. That of a Gaussian or of a user's function is a new one."""
    if function.kind == "power":
        return Function("power", function.order - 1), function.order
    if function.kind in ("sin", "cos"):
        sine = function.kind == "sin"
        return Function("cos" if sine else "sin", function.order), function.order * (1 if sine else -1)
    return Function("slope", name=repr(function)), 1.0


def _mean_over_turn(function: Function) -> float:
    return float(function(2 * np.pi * (np.arange(TURN_POINTS) + 0.5) / TURN_POINTS).mean())


def _projected(
    force: Mapping[tuple[int, Monomial], np.ndarray], angles: frozenset[int], names: Sequence[str], driven: bool
) -> dict[tuple[int, Monomial], float]:
    """The nearest force, in units of its errors, that has no curl and does no work over the turn of an angle."""
    conditions: dict[tuple[int, int, Monomial], dict[int, float]] = defaultdict(dict)
    for column, (i, monomial) in enumerate(force):
        if i in angles and abs(mean := _mean_over_turn(dict(monomial).get(i, ONE))) > ROUNDING:
            conditions[i, i, tuple(factor for factor in monomial if factor[0] != i)][column] = mean
        for j, function in monomial:
            if j != i:
                slope, factor = _slope(function)
                rest = tuple((v, slope if v == j else f) for v, f in monomial if v != j or slope != ONE)
                conditions[min(i, j), max(i, j), rest][column] = factor if i < j else -factor
    weights, variances, _ = np.reshape([*force.values()], (-1, 3)).T
    if conditions:
        spreads, matrix = (
            np.ones(len(weights)) if driven else np.sqrt(variances),
            np.zeros((len(conditions), len(force))),
        )
        for row, entries in zip(matrix, conditions.values(), strict=True):
            row[[*entries]] = np.array([*entries.values()]) * spreads[[*entries]]
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
        faults = matrix @ (weights / spreads)
        change, _, rank, _ = np.linalg.lstsq(matrix, faults)
        worst = int(np.abs(faults).argmax())
        if (
            not driven
            and min(fdtrc(rank, FREEDOM, change @ change / rank), rank * fdtrc(1, FREEDOM, faults[worst] ** 2)) < CHANCE
        ):
            a, b = (names[v] for v in [*conditions][worst][:2])
            if any(function.kind == "slope" for _, function in [*conditions][worst][2]):
                raise IrreversibleError(
                    f"{a} and {b} act on each other through functions other than powers and sines, so its drift "
                    "cannot be shown to be a gradient"
                )
            raise IrreversibleError(
                f"its drift drives the angle {a} round and round"
                if a == b
                else f"its drift is not a gradient: {a} does not act on {b} as {b} acts on {a}, for their noise"
            )
        weights = np.where(
            np.abs(weights - spreads * change) > ROUNDING * np.abs(weights), weights - spreads * change, 0
        )
    return {key: float(weight) for key, weight in zip(force, weights, strict=True) if weight}
