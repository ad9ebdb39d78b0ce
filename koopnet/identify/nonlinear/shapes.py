"""The grammar of the search: the factors that may join a term, each with a grid of values for its constants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from itertools import product as crossed

import numpy as np

from koopnet.dictionary.expressions import TIME, Expression, call, constant, number, power, product, total, variable

A, B = constant(0), constant(1)
# Forcing is looked for up to this many cycles over the record.
CYCLES = 200
# A swing with a span between these is taken to be in radians. Any other may be in degrees, turns or counts.
RADIANS = (1.0, 4 * np.pi)


@dataclass(frozen=True, eq=False)
class Shape:
    """A product of `atoms`, and `starts` (constants, grid) for the constants in them."""

    family: str
    atoms: tuple[Expression, ...]
    starts: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the values at every start and point, with shape (grid, points)."""
        values = np.ones((self.starts.shape[1], len(points)))
        for atom in self.atoms:
            values *= atom(points, self.starts[:, :, None])
        return values


def _shape(family: str, atoms: Expression | tuple[Expression, ...], *grids: Sequence[float] | np.ndarray) -> Shape:
    starts = np.array(list(crossed(*grids)), dtype=float).T.reshape(len(grids), -1) if grids else np.zeros((0, 1))
    return Shape(family, atoms if isinstance(atoms, tuple) else (atoms,), starts)


def inverse(denominator: Expression) -> Expression:
    return power(denominator, number(-1))


def _line(z: Expression) -> Expression:
    return total(product(A, z), B)


def _lines(family: str, atom: Expression, slopes: np.ndarray, centres: np.ndarray) -> Shape:
    """Make the shape of an atom whose argument is a·z + b, starting from each of these slopes and zero crossings."""
    slope, centre = np.array(list(crossed(slopes, centres))).T
    return Shape(family, (atom,), np.array([slope, -slope * centre]))


def shapes(points: np.ndarray, variables: Sequence[int], angles: Sequence[int], step: float | None) -> Iterator[Shape]:
    """Yield every shape in these variables, scaled to these points. Wrapped `angles` only get periodic shapes.

    Functions of time are included if the `step` between snapshots is given.
    """
    for v in variables:
        yield from _trigonometric(variable(v), np.ptp(points[:, v]))
        if v in angles:
            yield from (_shape("harmonic", call(name, product(number(2), variable(v)))) for name in ("sin", "cos"))
            continue
        yield from _smooth(variable(v), points[:, v])
        yield from _saturating(variable(v), points[:, v])
        yield from _switching(variable(v), points[:, v])
    for v, w in combinations(variables, 2):
        yield from _coupling(variable(v), variable(w), points[:, v], points[:, w])
        if v not in angles and w not in angles:
            yield from _joint(variable(v), variable(w), points[:, v], points[:, w])
    if step is not None:
        yield from _forcing(points[:, -1], step)


def listed(pattern: Expression, points: np.ndarray, step: float | None) -> Shape:
    """Make a shape of a term that the user has listed. Its constants are drawn on the scales of its variables."""
    random, count = np.random.default_rng(0), 4000 if pattern.has("time") else 500
    sizes = [np.abs(points[:, v]).max() for v in pattern.variables] + [step or 1.0] * pattern.has("time")
    scales = [1.0, *(size**exponent for size in sizes for exponent in (-2, -1, 1, 2) if size)]
    starts = random.choice(scales, (len(pattern.constants), count)) * 10 ** random.uniform(
        -2, 1, (len(pattern.constants), count)
    )
    factors = pattern.parts if pattern.kind == "product" else (pattern,)
    return Shape(str(pattern), factors, starts * random.choice([-1, 1, 1], starts.shape))


def _trigonometric(z: Expression, span: float) -> Iterator[Shape]:
    """Yield functions of an angle in radians, if it varies enough to tell a sine from a straight line."""
    if span > 0.1:
        yield from (_shape(name, call(name, z)) for name in ("sin", "cos"))
        yield _shape("sin squared", power(call("sin", z), number(2)))
        yield _shape("inertia", inverse(total(power(call("sin", z), number(2)), A)), [0.3, 1.5])


def _smooth(z: Expression, x: np.ndarray) -> Iterator[Shape]:
    span, centres = (
        np.ptp(x),
        np.append(np.quantile(x, [0.5, 0.1, 0.9]), x.min() + np.ptp(x) * np.linspace(0.15, 0.85, 5)),
    )
    steep = np.array([2.0, 6.0, 18.0, 54.0]) / span
    yield from (_shape("tan", inverse(call(name, z))) for name in ("sin", "cos") if span < np.pi)
    rates = np.array([1.5, 3, *range(5, 40, 2)]) / span
    yield Shape(
        "wave",
        (call("sin", _line(z)),),
        np.array([(a, phase - a * centres[0]) for a in rates for phase in (0, np.pi / 2)]).T,
    )
    rates = np.outer([1, -1], [0.7, 2, 5, 12, 30]).ravel() / span
    yield _shape("exp", call("exp", product(A, z)), rates[np.abs(rates) * np.abs(x).max() < 200])
    yield _lines("sigmoid", inverse(total(call("exp", _line(z)), number(1))), np.append(steep, -steep), centres)
    if x.min() < span and x.max() > -span:
        yield _shape("tanh", call("tanh", product(A, z)), steep)
        if not RADIANS[0] < span < RADIANS[1]:  # without a phase to fit, it competes with tanh on equal terms
            yield _shape("scaled sin", call("sin", product(A, z)), np.arange(1.5, 8) / span)
        yield _shape("bell", call("exp", product(A, power(z, number(2)))), -((steep / 2) ** 2))


def _saturating(z: Expression, x: np.ndarray) -> Iterator[Shape]:
    low, high, span = x.min(), x.max(), np.ptp(x)
    distances = span * np.array([0.003, 0.02, 0.1, 0.4, 2.0])
    yield _shape("quotient", inverse(total(z, A)), np.append(distances - low, -high - distances[2:]))
    halves = np.abs(x).max() * np.array([0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.3])
    yield _shape("square", inverse(total(power(z, number(2)), A)), halves**2)
    if low > 0 or high < 0:
        yield _shape("inverse", inverse(z))
    if low > 0:
        yield _shape("log", call("log", z))
        yield _shape("arrhenius", call("exp", product(A, inverse(z))), -np.median(x) * np.array([1.0, 4.0, 15.0]))
    yield _shape("log", call("log", total(z, A)), distances[1:] - low)
    if low > -0.05 * high:
        hill = inverse(total(power(z, B), power(A, B)))
        yield _shape("repression", hill, halves, [2, 4, 9])
        yield _shape("activation", (hill, power(z, B)), halves, [2, 4, 9])
        yield _shape("power", power(z, A), [0.25, 0.5, 0.75, 1.5, 2.5, *[-0.5, -1.5] * bool(low > 0)])
    if high <= 1 and span > 0.1:
        yield _shape("complement", power(total(product(number(-1), z), number(1)), A), [0.5, 1.5])


def _switching(z: Expression, x: np.ndarray) -> Iterator[Shape]:
    places = np.append(np.quantile(x, (np.arange(12) + 0.5) / 12), x.min() + np.ptp(x) * np.arange(1, 16) / 16)
    for name in ("abs", "sign"):
        yield _shape(name, call(name, total(z, A)), -places)
        if x.min() < 0 < x.max():
            yield _shape(name, call(name, z))
    if x.min() < 0 < x.max():
        clipped = total(call("abs", total(z, A)), product(number(-1), call("abs", total(z, product(number(-1), A)))))
        yield _shape("saturation", clipped, np.abs(x).max() * np.array([0.04, 0.07, *np.arange(1, 10) / 10]))


def _coupling(first: Expression, second: Expression, x: np.ndarray, y: np.ndarray) -> Iterator[Shape]:
    yield from _trigonometric(total(first, product(number(-1), second)), np.ptp(x - y))
    yield from (_shape(name, call(name, total(first, second))) for name in ("sin", "cos") if np.ptp(x + y) > 0.1)


def _joint(first: Expression, second: Expression, x: np.ndarray, y: np.ndarray) -> Iterator[Shape]:
    difference = total(first, product(number(-1), second))
    if (x - y).min() < 0 < (x - y).max():
        yield from (_shape(name, call(name, difference)) for name in ("abs", "sign"))
        yield _shape("tanh", call("tanh", product(A, difference)), np.array([2.0, 6.0, 18.0]) / np.ptp(x - y))
    elif np.ptp(x - y):
        yield _shape("power", power(product(number(np.sign(x[0] - y[0])), difference), A), [0.5, -1.5])
    turns = np.pi * np.array([1, 2, 3, 5, 6, 7]) / 8
    planes = [(s * np.cos(turn) / x.std(), s * np.sin(turn) / y.std()) for turn in turns for s in (1.5, 5)]
    starts = [(a, b, -c) for a, b in planes for c in np.quantile(a * x + b * y, [0.2, 0.5, 0.8])]
    plane = total(product(A, first), product(B, second), constant(2))
    yield Shape("ridge", (inverse(total(call("exp", plane), number(1))),), np.transpose(starts))
    if size := np.abs(x * y).max():
        rates = np.array([1.0, 3.0, 8.0]) / size
        yield _shape("exp", call("exp", product(A, first, second)), np.append(rates, -rates))
        yield _shape("cosh", call("cosh", product(A, first, second)), rates)
    if min(x.min(), y.min()) > 0:
        yield _shape("ratio", inverse(total(first, product(A, second))), np.median(x / y) * np.array([0.2, 1, 5]))


def _forcing(t: np.ndarray, step: float) -> Iterator[Shape]:
    """Yield a drift and sinusoids in time. Time far from zero is counted from a round origin, to keep precision."""
    span, middle = np.ptp(t), t.min() + np.ptp(t) / 2
    origin = float(np.round(middle, -int(np.log10(span)))) if abs(middle) > 20 * span else 0.0
    clock = total(TIME, number(-origin))
    yield _shape("drift", clock)
    rates = np.pi / span * np.arange(1, 2 * min(CYCLES, span / step / 2.2))
    starts = [(rate, phase - rate * (middle - origin)) for rate in rates for phase in np.pi * np.arange(3) / 3]
    yield Shape("forcing", (call("sin", _line(clock)),), np.reshape(starts, (-1, 2)).T)
