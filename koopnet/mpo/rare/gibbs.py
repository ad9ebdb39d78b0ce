"""The density exp(−U) on a grid, held exactly as a chain of conditional probabilities.

Each site is conditioned on its parents: the earlier sites that are coupled to it or to a later one. Nothing is
truncated and nothing cancels, so the tiny weight of a barrier keeps all its digits. The cost is the number of grid
points to the power of one more than the most parents: one on a chain, and two on a ring or a ladder.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from koopnet.errors import KoopnetError, listing
from koopnet.memory import count_text, reserve
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.limits import TooLargeError
from koopnet.mpo.rare.potential import Potential
from koopnet.train.chains import Cores
from koopnet.train.rounding import Limits, rounded, svd, unit

# The tables of all sites together: 800 MB, and a few seconds to fill.
MOST_ENTRIES = 100_000_000
# Smaller probabilities are zero, since products of subnormal numbers are very slow.
LEAST_LOG = -200.0
# Samples are drawn in blocks of this many, to bound the memory.
SAMPLES_AT_ONCE = 10_000


def parents_of(potential: Potential) -> list[list[int]]:
    """Those of each site, and an empty list after the last."""
    reach = [max((monomial[-1][0] for _, monomial in summands), default=0) for summands in potential.touching]
    return [[v for v in range(i) if reach[v] >= i] for i in range(len(reach) + 1)]


class Gibbs:
    """Messages at site i have the shape (k, q, ·): q is its grid, and k the grids of the earlier sites still needed."""

    def __init__(self, potential: Potential, axes: Sequence[Axis]) -> None:
        self.potential, self.axes, self.parents = potential, tuple(axes), parents_of(potential)
        sizes = [math.prod(self._shape([*self.parents[i], i])) for i in range(len(axes))]
        if sum(sizes) > MOST_ENTRIES:
            site = int(np.argmax(np.array(sizes, dtype=float)))
            crowd = [potential.names[v] for v in [*self.parents[site], site]]
            raise TooLargeError(
                f"the density is out of reach: it needs a joint grid of {listing(crowd)}, with "
                f"{count_text(max(sizes))} points. Chains, rings, trees and narrow strips are within reach. For other "
                "graphs, draw random paths with model.simulate(paths=)."
            )
        self.kept = [[v for v in self.parents[i + 1] if v != i] for i in range(len(axes))]
        # A table's axes are the parents that are kept, those that are then summed out, and the site itself.
        self.orders = [
            np.argsort([v not in kept for v in own], kind="stable")
            for own, kept in zip(self.parents, self.kept, strict=False)
        ]
        self.tables: list[np.ndarray] = []
        later = np.zeros(())  # the logarithm of the sum over all later sites, given the next site's parents
        for i in reversed(range(len(axes))):
            held = [*self.parents[i], i]
            grid = dict(zip(held, np.ix_(*(axes[v].points for v in held)), strict=True))
            logs = later.reshape([axes[v].count if v in self.parents[i + 1] else 1 for v in held])
            own = [summand for summand in potential.touching[i] if summand[1][-1][0] == i]
            logs = np.broadcast_to(logs + np.log(axes[i].weights) - potential.total(own, grid), self._shape(held))
            if not np.isfinite(logs).all():
                raise KoopnetError(
                    f"the drift is not defined over the whole range of {potential.names[i]}. Give bounds=."
                )
            top = logs.max(axis=-1, keepdims=True)
            table = np.exp(np.maximum(logs - top, LEAST_LOG)) * (logs > top + LEAST_LOG)
            total = table.sum(axis=-1, keepdims=True)
            later = (top + np.log(total))[..., 0]
            table = (table / total).transpose(*self.orders[i], -1)
            self.tables.insert(0, table.reshape(math.prod(self._shape(self.kept[i])), -1, axes[i].count))

    def _shape(self, sites: Sequence[int]) -> list[int]:
        return [self.axes[v].count for v in sites]

    def forward(self, i: int, message: np.ndarray) -> np.ndarray:
        """From site i − 1 to site i, weighted by the probability of the step."""
        table, rest = self.tables[i], message.shape[2:]
        if i - 1 not in self.parents[i]:
            message = message.sum(axis=1)
        message = message.reshape(*self._shape(self.parents[i]), -1).transpose(*self.orders[i], -1)
        return (table.swapaxes(1, 2) @ message.reshape(*table.shape[:2], -1)).reshape(len(table), -1, *rest)

    def backward(self, i: int, message: np.ndarray) -> np.ndarray:
        """From site i to site i − 1, as a conditional mean."""
        table, rest, order = self.tables[i], message.shape[2:], self.orders[i]
        message = table @ message.reshape(len(table), table.shape[2], -1)
        message = message.reshape(*np.array(self._shape(self.parents[i]), dtype=int)[order], -1)
        message = message.transpose(*np.argsort(order), -1).reshape(len(self.tables[i - 1]), -1, *rest)
        return np.broadcast_to(message, (len(message), self.axes[i - 1].count, *rest))

    @cached_property
    def joints(self) -> list[np.ndarray]:
        """The probabilities (k, q) at each site."""
        messages = [np.ones((1, 1))]
        for i in range(len(self.axes)):
            messages.append(self.forward(i, messages[-1]))
        return messages[1:]

    def masses(self, i: int) -> np.ndarray:
        """The probability of each of a site's cells."""
        return self.joints[i].sum(axis=0)

    def on(self, axes: Sequence[Axis]) -> "Gibbs":
        return self if tuple(axes) == self.axes else Gibbs(self.potential, axes)

    def mean(self, factors: Mapping[int, np.ndarray]) -> float:
        """The mean of a product of {site: values on its grid}."""
        first, last = min(factors, default=0), max(factors, default=0)
        message = self.joints[first]
        for i in range(first, last + 1):
            message = self.forward(i, message) if i > first else message
            message = message * factors[i] if i in factors else message
        return float(message.sum())

    def given(self, values: Sequence[np.ndarray], sites: Collection[int] = ()) -> np.ndarray:
        """The sum of probability times a train of (q, left, right) values, over all sites but these."""
        message = np.ones((1, 1, 1, 1))  # its third axis gathers the open sites
        for i, (axis, core) in enumerate(zip(self.axes, values, strict=True)):
            message = self.forward(i, message) @ core
            if i in sites and i == max(sites):  # the later sites are summed from the other end
                rest = np.ones((1, self.axes[-1].count, 1, 1))
                for j in range(len(values) - 1, i, -1):
                    rest = self.backward(j, values[j] @ rest)
                return (message @ rest).sum(axis=(0, 3)).T.reshape(self._shape(sorted(sites)))
            if i in sites:
                opened = message[:, :, :, None] * np.eye(axis.count)[:, None, :, None]
                message = opened.reshape(*message.shape[:2], -1, message.shape[3])
        return message.sum()

    def marginal(self, i: int, x: np.ndarray) -> np.ndarray:
        """The density of one site at x. Its logarithm is smooth on the scale of the grid, and is interpolated."""
        axis, logs = self.axes[i], np.log(np.maximum(self.masses(i), math.exp(LEAST_LOG)))
        turns = np.array([-1, 0, 1] if axis.periodic else [0])
        spline = make_interp_spline((axis.length * turns[:, None] + axis.points).ravel(), np.tile(logs, len(turns)), 5)
        return np.exp(spline(x)) / axis.step

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        blocks = [min(SAMPLES_AT_ONCE, count - start) for start in range(0, count, SAMPLES_AT_ONCE)]
        return np.vstack([self._sample(size, rng) for size in blocks])

    def _sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw grid points, then redraw each variable given the others on a grid shifted at random.

        Every shifted grid is as good a quadrature, so the result has the continuous density to that accuracy.
        """
        cells = np.zeros((count, len(self.axes)), dtype=int)
        for i, table in enumerate(self.tables):
            row = np.zeros(count, dtype=int)
            for parent in (self.parents[i][k] for k in self.orders[i]):
                row = row * self.axes[parent].count + cells[:, parent]
            cells[:, i] = drawn(table.reshape(-1, table.shape[2])[row], rng)
        x = np.column_stack([axis.points[column] for axis, column in zip(self.axes, cells.T, strict=True)])
        for i, axis in enumerate(self.axes):
            shifted = axis.points + axis.step * rng.uniform(-0.5, 0.5, (count, 1))
            energies = self.potential.along(i, x, shifted)
            x[:, i] = shifted[np.arange(count), drawn(np.exp(energies.min(axis=1, keepdims=True) - energies), rng)]
        return x

    def cores(self, limits: Limits) -> Cores:
        """The probabilities of the cells as a train. What lies beyond each bond is sketched by a random train."""
        rng, width = np.random.default_rng(0), 2 * (limits.max_bond or 1)
        reserve(2 * width * sum(joint.size for joint in self.joints), "the density's MPS", "Lower max_bond.")
        sketches = [np.ones((1, self.axes[-1].count, 1))]
        for i in range(len(self.axes) - 1, 0, -1):
            mixing = rng.standard_normal((self.axes[i].count, sketches[-1].shape[2], width))
            sketches.append(unit(self.backward(i, (sketches[-1].swapaxes(0, 1) @ mixing).swapaxes(0, 1)))[0])
        cores, carried = [], np.ones((1, 1, 1))
        for i, (axis, sketch) in enumerate(zip(self.axes, reversed(sketches), strict=True)):
            block = self.forward(i, carried)  # (k, q, bond)
            seen = (block.transpose(1, 2, 0) @ sketch.swapaxes(0, 1)).reshape(-1, sketch.shape[2])
            unitary, sizes, _ = svd(seen)
            unitary = unitary[:, sizes > np.finfo(float).eps * sizes[0]]
            core = unitary.reshape(axis.count, block.shape[2], -1)
            carried = (block.swapaxes(0, 1) @ core).swapaxes(0, 1)
            cores.append(core.swapaxes(0, 1))
        cores[-1] = cores[-1] * carried.sum()
        return rounded(cores, limits).state()


def drawn(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One column for each row, with a probability in proportion to its weight."""
    sums = np.cumsum(weights, axis=1)
    return (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
