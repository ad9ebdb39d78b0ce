"""Random trial values of the unknowns, of the sizes that the data call for.

As in dimensional analysis, the summands of a sum are of one size, a function's argument is of size 1, and a right
side is as large as the slope. These are linear equations for the logarithms of the unknowns, and each is disturbed
at random. Frequencies come from a periodogram, and thresholds from the range of the data.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopnet.dictionary.design import Formula, Unknown
from koopnet.dictionary.expressions import SWITCHES, ZERO, Expression, variable

# Trials in a family share their exponents and thresholds.
FAMILY = 16
# The standard deviation of the disturbances, in natural logarithms, ranges between these.
SPREAD = 0.3, 2.5
# The weights of an equation that must hold, and of one that only decides what the others leave undetermined.
FIRM, WEAK = 1e3, 1e-3
# People write the signs of their terms, so in this fraction of the trials all unknowns are positive.
POSITIVE = 0.75
PEAKS = 5


class Scales(NamedTuple):
    """What the data say of the sizes in a formula.

    Attributes:
        points: rows of the states, the inputs and the time. The columns of the `hidden` states are not used.
        sizes: for each state to be matched, the size of its right side, or of its observation equation.
        rates: the slowest and the fastest rate at which a hidden state may change. Beyond the middle of that range,
            the right sides of the others grow or shrink alike.
        peaks: gives the angular frequencies that the data hold; `step` is their usual step.
    """

    points: np.ndarray
    hidden: list[int]
    sizes: dict[int, float]
    rates: tuple[float, float]
    peaks: Callable[[], Iterable[float]]
    step: float


class Draws:
    """Draws values of the unknowns, followed by the sizes of the hidden states."""

    def __init__(self, formula: Formula, scales: Scales, rng: np.random.Generator) -> None:
        self.formula, self.scales, self.rng = formula, scales, rng
        self.count, self.hidden, self.points = len(formula.unknowns), scales.hidden, scales.points
        self.unit = np.eye(self.count + len(self.hidden) + 1)  # a log size is affine in the log unknowns
        self.sizes: dict[Expression, np.ndarray] = {}
        self.rows: list[tuple[np.ndarray, float]] = []
        self.pinned: dict[int, float] = {}

    def __call__(self, count: int) -> np.ndarray:
        values = np.vstack([self._family(guessing=k % 2 == 0) for k in range(count // FAMILY)])
        for k, unknown in enumerate(self.formula.unknowns):
            values[:, k] = self._within(values[:, k], unknown)
        return values

    def _within(self, values: np.ndarray, unknown: Unknown) -> np.ndarray:
        low, high, share = unknown.low, unknown.high, self.rng.random(len(values))
        if math.isfinite(high - low):
            inside = low * (high / low) ** share if low * high > 0 else low + (high - low) * share
        else:
            inside = low + np.abs(values) if math.isfinite(low) else high - np.abs(values)
        return np.where((low <= values) & (values <= high), values, inside)

    def _family(self, *, guessing: bool) -> np.ndarray:
        """Draw one family, of shape (FAMILY, constants + hidden states). If `guessing`, keep the user's guesses."""
        rng, formula = self.rng, self.formula
        self.sizes, self.rows = {}, [(row, WEAK) for row in self.unit[:-1]]
        self.pinned = {k: own.guess for k, own in enumerate(formula.unknowns) if guessing and own.guess is not None}
        slowest, fastest = np.log(self.scales.rates)
        rate = rng.uniform(slowest, fastest) if slowest < fastest else slowest
        for i, size in self.scales.sizes.items():
            faster = 0.0 if i in formula.outputs else rate - (slowest + fastest) / 2
            self._summands(formula.outputs.get(i, formula.sides[i]), self._known(size) + self.unit[-1] * faster)
        for h in self.hidden:
            self._summands(formula.sides[h], self._state(h) + self.unit[-1] * rate)
        for i, _, amount in dict.fromkeys(event._replace(time=0) for event in formula.initial + formula.doses):
            if amount != ZERO and (i in self.hidden or amount.constants):
                self.rows.append((self._size(variable(i)) - self._size(amount), 0.5))
        self.rows += [(self.unit[k] - self._known(value), FIRM) for k, value in self.pinned.items() if value]
        weights = np.array([weight for _, weight in self.rows])[:, None]
        system = np.array([row for row, _ in self.rows]) * weights
        noise = rng.normal(size=(len(system), FAMILY)) * rng.uniform(*SPREAD, FAMILY) * weights * (weights < FIRM)
        values = np.exp(np.clip(np.linalg.lstsq(system[:, :-1], noise - system[:, -1:])[0].T, -200, 200))
        values *= np.where(rng.random((FAMILY, 1)) < POSITIVE, 1, rng.choice([-1, 1], values.shape))
        values[:, self.count :] *= rng.choice([-1, 1, 1, 1], (FAMILY, len(self.hidden)))
        values[:, list(self.pinned)] = list(self.pinned.values())
        for angle in self._angles:
            self._tune(angle, values)
        return values

    def _known(self, value: float) -> np.ndarray:
        return self.unit[-1] * math.log(abs(value) if 0 < abs(value) < math.inf else 1.0)

    def _state(self, h: int) -> np.ndarray:
        return self.unit[self.count + self.hidden.index(h)]

    def _is_known(self, node: Expression) -> bool:
        return not node.constants and node.variables.isdisjoint(self.hidden)

    def _summands(self, node: Expression, size: np.ndarray) -> None:
        """Add the equations which say that each summand of `node` has about this size."""
        for part in node.parts if node.kind == "sum" else (node,):
            self.rows.append((self._size(part) - size, 1.0))

    def _size(self, node: Expression) -> np.ndarray:
        if node not in self.sizes:
            self.sizes[node] = self._measured(node)
        return self.sizes[node]

    def _measured(self, node: Expression) -> np.ndarray:
        if self._is_known(node):
            values = np.nan_to_num(np.abs(node(self.points)), posinf=0.0)
            return self._known(max(self.rng.choice(values), 0.3 * values.mean()))
        if not node.parts:
            return self.unit[node.index] if node.kind == "constant" else self._state(node.index)
        if node.kind == "product":
            return sum(map(self._size, node.parts), 0 * self.unit[0])
        if node.kind == "sum":
            return self._of_sum(node)
        if node.kind == "power" and not node.parts[1].has("variable", "time"):
            for k in sorted(node.parts[1].constants):
                drawn = self._within(self.rng.lognormal(0.4, 0.6, 1), self.formula.unknowns[k])
                self.pinned.setdefault(k, float(drawn[0]))
            exponent = node.parts[1](np.zeros((1, 0)), [self.pinned.get(k, 0.0) for k in range(self.count)])
            return self._size(node.parts[0]) * np.clip(np.nan_to_num(exponent[0]), -20, 20)
        sizes = [self._size(part) for part in node.parts]
        self.rows += [(size, 1.0) for size in sizes if node.kind not in SWITCHES]
        return sizes[0] * (node.kind == "abs")

    def _of_sum(self, node: Expression) -> np.ndarray:
        """Return the log size of a sum. A constant added to known values is sometimes set so the sum crosses zero."""
        known = [part for part in node.parts if self._is_known(part)]
        others = [part for part in node.parts if part not in known]
        factors = others[0].parts if others[0].kind == "product" else (others[0],)
        kinds = [factor.kind for factor in factors]
        if known and len(others) == 1 and kinds in (["constant"], ["number", "constant"]) and self.rng.random() < 0.5:
            values = np.nan_to_num(sum(part(self.points) for part in known), posinf=0.0, neginf=0.0)
            multiple = factors[0].value if len(factors) > 1 else 1.0
            if np.std(values) > 0 and (multiple < 0 or np.min(values) < 0 or self.rng.random() < 0.3):
                self.pinned.setdefault(factors[-1].index, -self.rng.choice(values) / multiple)
                return self._known(0.5 * np.std(values))
        size = np.mean([self._size(part) for part in known or others], axis=0)
        self._summands(node, size)
        return size

    @cached_property
    def _angles(self) -> list[Expression]:
        """The arguments of sines and cosines that depend on time and on unknowns."""
        nodes = (
            node.parts[0] for side in self.formula.expressions for node in side.nodes() if node.kind in ("sin", "cos")
        )
        return [
            n for n in dict.fromkeys(nodes) if n.has("time") and n.constants and n.variables.isdisjoint(self.hidden)
        ]

    @cached_property
    def _frequencies(self) -> np.ndarray:
        return np.array(list(self.scales.peaks()))

    def _tune(self, angle: Expression, values: np.ndarray) -> None:
        """Rescale one constant in most trials, so that the angle's frequency is that of a periodogram peak."""
        points = self.points[[0, 0]]
        points[1, -1] += (step := self.scales.step)

        def frequency(trials: np.ndarray) -> np.ndarray:
            return np.abs(np.diff(angle(points, trials.T[:, :, None]), axis=1)[:, 0]) / step

        wanted = self.rng.choice(self._frequencies, FAMILY) * self.rng.choice([1, 1, 1, 1, 0.5], FAMILY)
        for k in sorted(angle.constants - self.pinned.keys()):
            exponent = np.log2(frequency(values * (1 + self.unit[k, :-1])) / (now := frequency(values)))
            if (np.abs(exponent) > 0.1).all():
                values[:, k] *= np.where(self.rng.random(FAMILY) < 0.9, (wanted / now) ** (1 / exponent), 1.0)
                return


def peaks(times: np.ndarray, known: np.ndarray, slopes: np.ndarray, step: float) -> Iterator[float]:
    """Yield the angular frequencies of the slopes' highest peaks, after regressing out states to degree 0, 1 and 2."""
    known, times = known[:, :12], times - times.min()
    z = np.column_stack([np.ones(len(times)), (known - known.mean(axis=0)) / (known.std(axis=0) + 1e-300)])
    first, second = np.triu_indices(z.shape[1])
    spacing = max(step / 2, times.max() / 2**17)
    for design in (z[:, :1], z, z[:, first] * z[:, second]):
        left = slopes - design @ np.linalg.lstsq(design, slopes)[0]
        series = [np.bincount((times / spacing).round().astype(int), column) for column in left.T]
        size = 1 << (8 * len(series[0])).bit_length()
        power = np.abs(np.fft.rfft(series, size)[:, : int(size * min(spacing / step, 1) / 2) + 3]) ** 2
        power = np.sum(power / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0)
        tops = 1 + np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:]))
        highest = tops[np.argsort(-power[tops])[:PEAKS]]
        yield from 2 * np.pi * np.array([*highest, *highest[:1], *highest[:1]] or [1]) / (size * spacing)
