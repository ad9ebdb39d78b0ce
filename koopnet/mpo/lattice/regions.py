"""Sets of states, given by ranges of variables or by a condition such as "x1 + x2 > 0.5 and x3 < 0"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from koopnet.dictionary.expressions import Expression, number, product, total
from koopnet.dictionary.separation import multiplied_out
from koopnet.dynamics.field import wrapped
from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.operators import formula, table_of, train_of
from koopnet.mpo.rare.axes import Axis, Levels, ranges
from koopnet.train.chains import Cores, multiplied
from koopnet.train.rounding import Limits, rounded

COMPARISONS = {
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
}
# Two sides are compared to this many decimals, so that 0.1 + 0.2 equals 0.3.
DECIMALS = 12
# A condition on a sum is followed through at most this many partial sums.
MOST_SUMS = 300
EXACT = Limits(None, 1e-13)


@dataclass(frozen=True, eq=False)
class Region:
    """The states within the `box` (d, 2) in which each of `conditions`, (formula, comparison with zero), holds."""

    box: np.ndarray
    conditions: tuple[tuple[Expression, str], ...]
    periodic: Sequence[bool]

    @classmethod
    def of(cls, given: Any, names: Sequence[str], axes: Sequence[Axis], what: str) -> "Region":
        periodic = [axis.periodic for axis in axes]
        if isinstance(given, str):
            conditions = []
            for clause in re.split(r"\band\b|&", given):
                parts = re.split(f"({'|'.join(COMPARISONS)})", clause)
                if len(parts) < 3:
                    raise KoopnetError(f'{what} must compare two sides, as in "{names[0]} > 0.5", and it is {given!r}')
                sides = [formula(side, names, what) for side in parts[::2]]
                differences = (total(a, product(number(-1), b)) for a, b in pairwise(sides))
                conditions += list(zip(differences, parts[1::2], strict=True))
            return cls(ranges({}, names, what), tuple(conditions), periodic)
        discrete = {name: axis for name, axis in zip(names, axes, strict=True) if isinstance(axis, Levels)}
        if discrete and isinstance(given, Mapping):
            given = {
                name: discrete[name].range_of(ends, name) if name in discrete else ends for name, ends in given.items()
            }
        box = ranges(given, names, what)
        for name, ends, turns in zip(names, box, periodic, strict=True):
            if turns and np.isinf(ends).sum() == 1:
                raise KoopnetError(f"{what} must give both ends of the range of the angle {name}")
        return cls(box, (), periodic)

    def within(self, site: int, x: np.ndarray) -> np.ndarray:
        """Whether these values of one variable lie in its range."""
        low, high = self.box[site]
        if self.periodic[site] and np.isfinite(low):
            return np.abs(wrapped(x - (low + high) / 2)) <= (high - low) / 2
        return (low <= x) & (x <= high)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (m, d) points lies inside."""
        turned = np.where(self.periodic, wrapped(points), points)
        tests = [holds(node(turned), comparison) for node, comparison in self.conditions]
        return np.all(tests + [self.within(i, x) for i, x in enumerate(points.T)], axis=0)

    def cores(self, axes: Sequence[Axis]) -> Cores:
        """The indicator on these axes, as a train."""
        cores = [1.0 * self.within(i, axis.points)[None, :, None] for i, axis in enumerate(axes)]
        for condition in self.conditions:
            cores = multiplied(cores, _indicator(*condition, axes))
            cores = rounded(cores, EXACT).state() if len(self.conditions) > 1 else cores
        return cores


def holds(difference: np.ndarray, comparison: str) -> np.ndarray:
    return COMPARISONS[comparison](np.round(difference, DECIMALS), 0.0)


def _indicator(node: Expression, comparison: str, axes: Sequence[Axis]) -> Cores:
    """A sum of functions of one variable is carried along the bonds. Any other formula is tabulated whole."""
    summands = [product(number(weight), *factors) for weight, factors in multiplied_out(node)]
    if all(len(summand.variables) < 2 for summand in summands):
        cores, sums = Cores(), np.zeros(1)
        for i, axis in enumerate(axes):
            own = total(*(summand for summand in summands if max(summand.variables, default=0) == i))
            reached = sums[:, None] + table_of(own, axes) + np.zeros(axis.count)
            if i == max(node.variables, default=0):
                rest = [np.ones((1, later.count, 1)) for later in axes[i + 1 :]]
                return [*cores, 1.0 * holds(reached, comparison)[:, :, None], *rest]
            _, first, places = np.unique(np.round(reached, DECIMALS), return_index=True, return_inverse=True)
            if len(sums := reached.ravel()[first]) > MOST_SUMS:
                break
            cores.append(np.eye(len(sums))[places.reshape(reached.shape)])
    return train_of(1.0 * holds(table_of(node, axes), comparison), sorted(node.variables), axes)
