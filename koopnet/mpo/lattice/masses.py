"""A distribution on a lattice, as a train of probabilities."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.mpo.rare.axes import Axis, Levels
from koopnet.mpo.rare.gibbs import SAMPLES_AT_ONCE, drawn
from koopnet.train.chains import Cores, gauged, overlap, scaled
from koopnet.train.rounding import Limits, rounded

# A continuous variable is drawn on cells that are this many times finer, and spread evenly within one.
SAMPLE_FINENESS = 8


@dataclass(frozen=True, eq=False)
class Masses:
    """It answers the same questions as a `Gibbs` density. Between the points of a grid, it is interpolated."""

    axes: Sequence[Axis]
    train: Cores

    @classmethod
    def of(cls, axes: Sequence[Axis], cores: Cores) -> "Masses":
        """The train divided by its sum."""
        total = overlap(cores, [np.ones((1, axis.count, 1)) for axis in axes])[0]
        return cls(axes, scaled([cores[0] * np.sign(total), *cores[1:]], -np.log(abs(total) or np.nan)))

    @cached_property
    def _ends(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The sums over all sites before each one, and over all after it."""
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for first, last in zip(self.train[:-1], self.train[:0:-1], strict=True):
            lefts.append(lefts[-1] @ first.sum(axis=1))
            rights.append(last.sum(axis=1) @ rights[-1])
        return lefts, rights[::-1]

    def masses(self, i: int) -> np.ndarray:
        return self._ends[0][i] @ (self.train[i] @ self._ends[1][i])

    @property
    def negative(self) -> float:
        """The largest negative mass of a marginal, which can only be error."""
        return max(float(np.maximum(-self.masses(i), 0.0).sum()) for i in range(len(self.axes)))

    def _resampling(self, i: int, x: np.ndarray) -> np.ndarray:
        """The matrix that gives a site's density at x from its masses."""
        axis = self.axes[i]
        covered = axis.periodic | isinstance(axis, Levels) | (axis.low <= x) & (x <= axis.high)
        return covered[:, None] * axis.interpolation(x)[0] / axis.step

    def marginal(self, i: int, x: np.ndarray) -> np.ndarray:
        return self._resampling(i, x) @ self.masses(i)

    def on(self, axes: Sequence[Axis]) -> "Masses":
        if list(axes) == list(self.axes):
            return self
        matrices = [axis.weights[:, None] * self._resampling(i, axis.points) for i, axis in enumerate(axes)]
        return Masses.of(axes, gauged(self.train, matrices))

    def mean(self, factors: Mapping[int, np.ndarray]) -> float:
        first, last = min(factors, default=0), max(factors, default=0)
        carried = self._ends[0][first]
        for i in range(first, last + 1):
            carried = carried @ (factors.get(i, np.ones(self.axes[i].count)) @ self.train[i])
        return float(carried @ self._ends[1][last])

    def given(self, values: Sequence[np.ndarray], sites: Collection[int] = ()) -> np.ndarray:
        """The sum of probability times a train of (q, left, right) values, over all sites but these."""
        last, message, rest = max(sites, default=-1), np.ones((1, 1, 1)), np.ones((1, 1))
        for core, table in zip(self.train[: last - len(values) : -1], values[::-1], strict=False):
            rest = (core.swapaxes(0, 1) @ rest @ table.swapaxes(1, 2)).sum(axis=0)
        for i in range(last + 1):  # the message is (open sites, the bond of the masses, the bond of the values)
            core, table = (self.train[i] @ rest, values[i]) if i == last else (self.train[i], values[i])
            blocks = core.transpose(1, 2, 0) @ message[:, None] @ table
            message = blocks.reshape(-1, *blocks.shape[2:]) if i in sites else blocks.sum(axis=1)
        total = np.trace(message, axis1=1, axis2=2) if sites else rest
        return total.reshape([self.axes[i].count for i in sorted(sites)])

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each variable given those before it. Where the train is negative, it is taken as zero."""
        x = np.empty((count, len(self.axes)))
        for block in np.split(x, range(SAMPLES_AT_ONCE, count, SAMPLES_AT_ONCE)):
            carried = np.ones((len(block), 1))
            for i, (axis, core, right) in enumerate(zip(self.axes, self.train, self._ends[1], strict=True)):
                smooth = not isinstance(axis, Levels)
                cells = replace(axis, count=SAMPLE_FINENESS * axis.count) if smooth else axis
                core = self._resampling(i, cells.points) @ core
                chosen = drawn(np.maximum(carried @ (core @ right), np.finfo(float).tiny), rng)
                block[:, i] = cells.points[chosen] + smooth * cells.step * rng.uniform(-0.5, 0.5, len(block))
                before, carried = carried, np.empty((len(block), core.shape[2]))
                for cell in np.unique(chosen):
                    carried[chosen == cell] = before[chosen == cell] @ core[:, cell]
                carried /= np.abs(carried).max(axis=1, keepdims=True)
        return x

    def cores(self, limits: Limits) -> Cores:
        """The train is cut only if it must be, since the errors of a cut fall where a function may be huge."""
        return (
            self.train if max(map(len, self.train)) <= (limits.max_bond or 0) else rounded(self.train, limits).state()
        )
