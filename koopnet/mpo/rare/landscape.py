"""Where a potential's density lies: its wells, their widths, and the grids that cover them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import networkx as nx
import numpy as np
from scipy.ndimage import binary_dilation
from scipy.optimize import Bounds, minimize

from koopnet.dynamics.field import wrapped
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.exact.liouvillian import orderings
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.gibbs import LEAST_LOG, MOST_ENTRIES, Gibbs, parents_of
from koopnet.mpo.rare.potential import Potential

# The density is followed until it has fallen by this power of e, where it is below the rounding of any mean.
DEPTH = 40.0
# Distances at which the potential is probed along an axis. They cover any units.
LADDER = np.geomspace(1e-20, 1e20, 500)
# Descents from random points, which look for the wells.
STARTS = 32
# Fewer cells do not resolve a well that is far from harmonic, and more mean that there is nothing to resolve.
LEAST_CELLS, MOST_CELLS = 12, 2000
# A range is widened by half at most this often.
MOST_WIDENINGS = 12


@dataclass(frozen=True, eq=False)
class Landscape:
    """A potential in the order of the sites, with a first, coarse look at its density.

    Attributes:
        walls: (d, 2), the user's bounds.
        wells: (·, d), the local minima found, the deepest first.
        widths: (d,), the least standard deviation of each variable in a well, given the others.
        axes: ranges that reach `DEPTH` beyond the wells.
        heights: on those, −log of each marginal, from that of its least likely well.
    """

    potential: Potential
    walls: np.ndarray
    wells: np.ndarray
    widths: np.ndarray
    axes: tuple[Axis, ...]
    heights: tuple[np.ndarray, ...]

    @property
    def relaxation(self) -> float:
        """The rate of relaxation within a well, of the variable for which that is least."""
        return float((np.diag(self.potential.diffusion) / (2 * self.widths**2)).min())

    def rarity(self, point: np.ndarray) -> float:
        """−log of the least of the marginals at a point, each as a share of its peak."""
        rows = zip(point, self.axes, self.heights, strict=True)
        return max(float(np.interp(x, axis.points, heights) - heights.min()) for x, axis, heights in rows)

    def grid(self, depth: float, fineness: float, least: int = LEAST_CELLS) -> list[Axis]:
        """Axes for the density down to exp(−depth), with `fineness` cells to a width, and at least `least` cells."""
        axes = []
        for axis, heights, width in zip(self.axes, self.heights, self.widths, strict=True):
            inside = axis.points[heights <= depth]
            if not axis.periodic:
                axis = replace(
                    axis, low=max(axis.low, inside[0] - axis.step), high=min(axis.high, inside[-1] + axis.step)
                )
            axes.append(replace(axis, count=max(math.ceil(fineness * max(axis.length / width, LEAST_CELLS)), least)))
        return axes

    def common_grid(self) -> list[Axis]:
        """The axes on which results are handed out: two cells to a width, or one if the joint grids are large."""
        fine, parents = self.grid(0.75 * DEPTH, 2.0), parents_of(self.potential)
        entries = sum(math.prod(fine[v].count for v in [*parents[i], i]) for i in range(len(fine)))
        return fine if entries <= MOST_ENTRIES / 10 else self.grid(0.75 * DEPTH, 0.7 * math.sqrt(2))

    def weight(self, limits: np.ndarray) -> float:
        """Roughly, the logarithm of the density in a box (d, 2): the highest at its points nearest to the wells."""
        return float(
            -self.potential(_nearest(self.wells, limits, np.array([axis.periodic for axis in self.axes]))).min()
        )


def _nearest(points: np.ndarray, limits: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """The points of a box that are nearest to these."""
    turning = periodic & np.isfinite(limits[:, 0])
    centers = np.where(turning[:, None], limits, 0.0).mean(axis=1)
    inside = np.clip(np.where(turning, wrapped(points - centers) + centers, points), *limits.T)
    return np.where(turning, wrapped(inside), inside)


def site_order(potential: Potential) -> list[int]:
    """The order of the variables that needs the smallest joint grids; the given one on a tie."""
    graph = nx.empty_graph(len(potential.names))
    for _, monomial in potential.summands:
        graph.add_edges_from(combinations((variable for variable, _ in monomial), 2))

    def cost(order: list[int]) -> int:
        return sum(LEAST_CELLS ** len(parents) for parents in parents_of(potential.reordered(order)))

    return min((way for order in orderings(graph) for way in (order, order[::-1])), key=cost)


def landscape(potential: Potential, walls: np.ndarray, sets: Sequence[np.ndarray] = ()) -> Landscape:
    """Find the wells, then widen the ranges until they hold the marginals, and a part of each (d, 2) box of `sets`."""
    periodic = np.array([i in potential.angles and np.isinf(walls[i, 0]) for i in range(len(walls))])
    with np.errstate(all="ignore"):
        box, _ = _reach(potential, np.clip(potential.origin, *walls.T)[None], walls, periodic)
        ends = _descents(potential, box, walls, periodic)
        box, widths = _reach(potential, ends, walls, periodic)
    wells = _distinct(ends, widths, periodic)
    marks = np.vstack([wells, *(_nearest(wells[:1], limits, periodic) for limits in sets)])
    box = np.clip(
        np.column_stack([np.minimum(box[:, 0], marks.min(0)), np.maximum(box[:, 1], marks.max(0))]),
        *walls.T[:, :, None],
    )
    for _ in range(MOST_WIDENINGS):
        counts = np.maximum(np.ceil(np.ptp(box, axis=1) / widths / 1.5), LEAST_CELLS)
        if (short := counts > MOST_CELLS).any():
            break
        axes = tuple(Axis(box[i, 0], box[i, 1], int(counts[i]), bool(periodic[i])) for i in range(len(box)))
        gibbs, heights = Gibbs(potential, axes), []
        for i, axis in enumerate(axes):
            logs = -np.log(np.maximum(gibbs.masses(i), math.exp(LEAST_LOG)))
            heights.append(logs - min(np.interp(marks[:, i], axis.points, logs).max(), -LEAST_LOG - 2 * DEPTH))
        open_ends = (np.array([h[[0, -1]] for h in heights]) < DEPTH) & (box != walls) & ~periodic[:, None]
        if not (short := open_ends.any(axis=1)).any():
            return Landscape(potential, walls, wells, widths, axes, tuple(heights))
        box = np.clip(box + open_ends * np.ptp(box, axis=1)[:, None] * [-0.25, 0.25], *walls.T[:, :, None])
    raise _unconfined(potential, short, "spreads over far more than the width of a well")


def _unconfined(potential: Potential, which: np.ndarray, how: str = "is not held back by the drift") -> KoopnetError:
    names = [name for name, chosen in zip(potential.names, which, strict=True) if chosen]
    return KoopnetError(
        f"no stationary density was found: {listing(names, 4)} {how}. If the equations hold only over a range, put "
        f"reflecting walls there with bounds={{{names[0]!r}: (low, high)}}."
    )


def _reach(
    potential: Potential, points: np.ndarray, walls: np.ndarray, periodic: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis through the points: the range (d, 2) within `DEPTH` of the lowest, and the least width."""
    box, widths, offsets = (
        np.tile([-np.pi, np.pi], (len(walls), 1)),
        np.empty(len(walls)),
        np.r_[-LADDER[::-1], 0, LADDER],
    )
    for i, limits in enumerate(np.where(periodic[:, None], [-2 * np.pi, 2 * np.pi], walls)):
        values = np.clip(points[:, i, None] + offsets, *limits)
        energies = np.nan_to_num(potential.along(i, points, values), nan=np.inf)
        low = energies <= energies.min(axis=1, keepdims=True) + DEPTH
        if (low[:, [0, -1]] & np.isinf(limits)).any() or energies.min() < -1e300:
            raise _unconfined(potential, np.arange(len(walls)) == i)
        inner = energies[:, 1:-1]
        low[:, 1:-1] |= np.minimum(energies[:, :-2], energies[:, 2:]) > inner + 1e-3 + 1e-9 * np.abs(inner)  # any well
        if not periodic[i]:
            near = values[binary_dilation(low, [[True] * 3])]
            box[i] = near.min(), near.max()
        risen = energies > energies[:, len(LADDER), None] + 2  # two standard deviations of a harmonic well
        widths[i] = np.broadcast_to(np.abs(offsets), risen.shape)[risen].min(initial=np.ptp(box[i])) / 2
    return box, widths


def _descents(potential: Potential, box: np.ndarray, walls: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """Where descents end that start around the box, the lowest first. Half start along its diagonal, and beyond."""
    rng, center, size = np.random.default_rng(0), box.mean(axis=1), np.ptp(box, axis=1) / 2
    starts = rng.uniform(-1, 1, (STARTS, len(box)))
    starts[::2] = np.linspace(-3, 3, STARTS // 2)[:, None] + starts[::2] / STARTS
    far = float(MOST_CELLS)
    low, high = (np.tile(np.clip((side - center) / size, -far, far), STARTS) for side in walls.T)

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points = center + size * flat.reshape(STARTS, -1)
        return potential(points).sum() - level, (potential.gradient(points) * size).ravel()

    level = STARTS * potential(center[None])[0]
    found = minimize(energy, np.clip(starts.ravel(), low, high), jac=True, method="L-BFGS-B", bounds=Bounds(low, high))
    scaled = found.x.reshape(STARTS, -1)
    if (escaped := ~(np.abs(scaled) < far).all(axis=0) & ~periodic).any():
        raise _unconfined(potential, escaped)
    ends = np.where(periodic, wrapped(center + size * scaled), center + size * scaled)
    return ends[np.argsort(potential(ends))]


def _distinct(ends: np.ndarray, widths: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    wells = ends[:1]
    for end in ends[1:]:
        if (np.abs(np.where(periodic, wrapped(wells - end), wells - end)) > widths).any(axis=1).all():
            wells = np.vstack([wells, end])
    return wells
