"""The range of one variable, with its quadrature grid and its waves; and the ranges that a user writes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from koopnet.checks import real_array
from koopnet.errors import KoopnetError, listing

# Values between the points of a grid come from a polynomial through this many of them.
NEIGHBOURS = 6


@dataclass(frozen=True)
class Axis:
    """`count` equal cells from `low` to `high`. The ends reflect, unless they are `periodic`.

    The midpoint rule on it converges faster than any power for a density that is periodic, or vanishes at both ends.
    """

    low: float
    high: float
    count: int
    periodic: bool = False

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def step(self) -> float:
        return self.length / self.count

    @property
    def points(self) -> np.ndarray:
        return self.low + self.step * (np.arange(self.count) + 0.5)

    @property
    def weights(self) -> np.ndarray:
        return np.full(self.count, self.step)

    def waves(self, count: int, x: np.ndarray) -> np.ndarray:
        """Values and slopes, (2, len(x), count), of cosines or of a Fourier series. Their mean squares are one."""
        k = np.arange(count)
        if self.periodic:
            rates, phases = (k + 1) // 2 * 2 * np.pi / self.length, k % 2 * np.pi / 2
        else:
            rates, phases, x = k * np.pi / self.length, np.zeros(count), np.clip(x, self.low, self.high)
        angles = np.outer(x - self.low, rates) - phases
        return np.array([np.cos(angles), -rates * np.sin(angles)]) * np.where(k, np.sqrt(2), 1.0)

    def interpolation(self, x: np.ndarray) -> np.ndarray:
        """(2, len(x), count), which gives values and slopes at x from values at the points. It is local, so tiny
        values keep their relative accuracy. Beyond an end, a function keeps its value there."""
        place = ((x if self.periodic else np.clip(x, self.low, self.high)) - self.low) / self.step - 0.5
        first = np.floor(place).astype(int) - NEIGHBOURS // 2 + 1
        first = first if self.periodic else np.clip(first, 0, self.count - NEIGHBOURS)
        series, matrix = (
            np.linalg.inv(polynomial.polyvander(np.arange(NEIGHBOURS), NEIGHBOURS - 1)),
            np.zeros((2, len(x), self.count)),
        )
        columns = (first[:, None] + np.arange(NEIGHBOURS)) % self.count
        for part, own in zip(matrix, (series, polynomial.polyder(series) / self.step), strict=True):
            np.put_along_axis(part, columns, polynomial.polyval(place - first, own).T, axis=1)
        return matrix


@dataclass(frozen=True)
class Levels(Axis):
    """The states of a variable of a jump process: their `labels`, and the `values` that they have in formulas."""

    labels: tuple[int | str, ...] = ()
    values: tuple[float, ...] = ()

    @classmethod
    def of(cls, labels: tuple[int | str, ...], values: np.ndarray) -> "Levels":
        return cls(-0.5, len(labels) - 0.5, len(labels), False, labels, tuple(values.tolist()))

    @property
    def points(self) -> np.ndarray:
        return np.array(self.values)

    def interpolation(self, x: np.ndarray) -> np.ndarray:
        matches = x[:, None] == self.points
        if not (known := matches.any(axis=1)).all():
            raise KoopnetError(f"{x[~known][0]:g} is not a state of its variable, which has {listing(self.points)}")
        return np.array([matches, np.zeros(matches.shape)])

    def range_of(self, given: Any, name: str) -> Any:
        """One state, or a pair of ends that are both included, as a range of values."""
        if np.iterable(given) and not isinstance(given, str):
            ends = zip(given, cycle((-0.25, 0.25)))
            return [end + margin if isinstance(end, Real) else end for end, margin in ends]
        if given not in self.labels:
            raise KoopnetError(f"{name} has no state {given!r}. Its states are {listing(self.labels)}.")
        return self.values[self.labels.index(given)] + np.array([-0.25, 0.25])


@dataclass(frozen=True)
class Panels(Axis):
    """An axis cut at `edges`, for functions with kinks there: a Gauss rule and polynomials on each panel."""

    edges: tuple[float, ...] = ()
    degrees: tuple[int, ...] = ()
    nodes: tuple[int, ...] = ()

    @classmethod
    def cut(cls, axis: Axis, places: np.ndarray, size: int) -> Axis:
        """The axis cut at those places that lie on it, with about `size` polynomials on the longest panel."""
        places = places[np.isfinite(places)]
        if axis.periodic and len(places):
            first = axis.low + ((places - axis.low) % axis.length).min()
            axis = replace(axis, low=first, high=first + axis.length)
            places = axis.low + (places - axis.low) % axis.length
        edges = np.unique(np.clip([axis.low, *places, axis.high], axis.low, axis.high))
        edges = edges[np.r_[True, np.diff(edges) > 1e-9 * axis.length]]
        if len(edges) == 2:
            return axis
        degrees = np.ceil(0.75 * size * np.sqrt(np.diff(edges) / np.diff(edges).max())).astype(int)
        nodes = np.ceil(axis.count * np.diff(edges) / axis.length).astype(int) + degrees + 1
        return cls(
            axis.low, axis.high, int(nodes.sum()), axis.periodic, *(tuple(v.tolist()) for v in (edges, degrees, nodes))
        )

    @cached_property
    def _rule(self) -> np.ndarray:
        rules = zip(pairwise(self.edges), map(legendre.leggauss, self.nodes), strict=True)
        return np.hstack([[a + (b - a) * (z + 1) / 2, (b - a) * w / 2] for (a, b), (z, w) in rules])

    @property
    def points(self) -> np.ndarray:
        return self._rule[0]

    @property
    def weights(self) -> np.ndarray:
        return self._rule[1]

    def waves(self, count: int, x: np.ndarray) -> np.ndarray:
        """The constant, and the integrals of each panel's Legendre polynomials, whatever the `count`."""
        x = self.low + (x - self.low) % self.length if self.periodic else x
        blocks = []
        for (a, b), degree in zip(pairwise(self.edges), self.degrees, strict=True):
            z = np.clip(2 * (x - a) / (b - a) - 1, -1, 1)
            values = legendre.legvander(z, degree) @ legendre.legint(np.eye(degree), lbnd=-1)
            blocks.append(
                np.array([values, legendre.legvander(z, degree - 1) * (np.abs(z) < 1)[:, None] * 2 / (b - a)])
            )
        if self.periodic:  # what rises on one panel falls again on the last
            for block in blocks[:-1]:
                block[:, :, 0] -= blocks[-1][:, :, 0]
            blocks[-1] = blocks[-1][:, :, 1:]
        return np.concatenate([super().waves(1, x), *blocks], axis=2)


def ranges(given: Any, names: Sequence[str], what: str) -> np.ndarray:
    """{name: (low, high)} as a (d, 2) array. Variables that are left out, and ends that are None, are unlimited."""
    if not isinstance(given, Mapping):
        raise KoopnetError(f"{what} must give ranges of variables, as in {{{names[0]!r}: (0.5, None)}}")
    limits = np.tile([-np.inf, np.inf], (len(names), 1))
    for name, pair in given.items():
        if name not in names:
            raise KoopnetError(f"{what} names {name!r}, which is not a variable. The variables are {listing(names)}.")
        if isinstance(pair, str) or not np.iterable(pair) or len(ends := list(pair)) != 2:
            raise KoopnetError(f"the range of {name} in {what} must be (low, high), not {pair!r}")
        row = limits[list(names).index(name)]
        row[:] = real_array([old if end is None else end for old, end in zip(row, ends, strict=True)], what)
        if not row[0] < row[1]:
            raise KoopnetError(f"the range of {name} in {what} must have low < high, and it is {pair!r}")
    return limits


def walls_of(bounds: Any, names: Sequence[str], angles: Collection[int]) -> np.ndarray:
    """The reflecting walls, (d, 2), that `bounds=` asks for."""
    walls = ranges({} if bounds is None else bounds, names, "bounds")
    for i in angles:
        if np.isfinite(walls[i]).sum() == 1:
            raise KoopnetError(f"{names[i]} is an angle, so bounds must give both ends of its range, or neither")
    return walls
