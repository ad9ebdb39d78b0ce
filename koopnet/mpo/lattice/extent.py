"""The box that a diffusion keeps to, and its wells, from a few random paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from koopnet.dynamics.diffusion import square_root
from koopnet.dynamics.field import wrapped
from koopnet.dynamics.solvers.random_paths import random_paths
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.errors import BlowUpError, KoopnetError, KoopnetWarning, ignoring, listing
from koopnet.fitted.result import Result
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.request import origin_of

PATHS, TIMES = 200, 8
# The paths run for each of these times in turn, which cover any units, until they have settled.
SPANS = 4.0 ** np.arange(-25, 25)
# A cloud has settled if a span changes its mean and its spread by less than this share of the spread.
SETTLED = 0.3
# A span of more of the drift's fastest timescales takes several seconds.
LONGEST = 2000.0
# Newton's method looks for further attractors from points at these distances, in deviations of the first cloud.
DISTANCES = np.geomspace(1, 1e4, 100)
# The box reaches beyond the farthest state by this many times the width of the outer hundredth: to five
# deviations of a normal distribution.
OVERHANG = 1.5
# An axis has at least this many cells for each unit of fineness, and at most this many.
LEAST_CELLS, MOST_CELLS = 14, 100


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a process lives, with its variables in the order of the sites.

    Attributes:
        box: (d, 2), which ends at the walls or where there is next to nothing.
        wells: (·, d), the stable equilibria of the drift that were found, or else the mean state.
        widths: (·, d), the standard deviations of the states nearest to each well.
    """

    box: np.ndarray
    periodic: np.ndarray
    wells: np.ndarray
    widths: np.ndarray

    def axes(self, fineness: float) -> list[Axis]:
        """With about `fineness` cells to the width of the narrowest well."""
        counts = fineness * np.clip(np.ptp(self.box, axis=1) / self.widths.min(axis=0), LEAST_CELLS, MOST_CELLS)
        rows = zip(self.box.tolist(), counts, self.periodic.tolist(), strict=True)
        return [Axis(low, high, math.ceil(count), turns) for (low, high), count, turns in rows]


def extent(result: Result, walls: np.ndarray, periodic: np.ndarray, order: Sequence[int]) -> Extent:
    box = np.where(periodic[:, None], [-np.pi, np.pi], walls)
    free, rng = np.asarray(np.isinf(box).any(axis=1)), np.random.default_rng(0)
    if free.any():
        states = _settled(result, np.tile(origin_of(result, walls), (PATHS, 1)), walls, free)
    else:
        states = rng.uniform(box[:, 0], box[:, 1], (PATHS * TIMES, len(box)))

    def offsets(points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return np.where(periodic, wrapped(points - origin), points - origin)

    center, spread = states.mean(axis=0), np.where(states.std(axis=0) > 0, states.std(axis=0), 1.0)
    wells: list[np.ndarray] = []
    for point in offsets(_equilibria(result, center, spread, walls), 0 * center):
        if all((np.abs(offsets(point, well)) > 0.01 * spread).any() for well in wells):
            wells.append(point)
    if free.any() and any((np.abs(well - center) > spread).any() for well in wells):
        states = np.vstack([states, _settled(result, np.array(wells)[np.arange(PATHS) % len(wells)], walls, free)])
    low, lower, upper, high = np.quantile(states, [0, 0.01, 0.99, 1], 0)
    if (still := free & (high - low <= 1e-9 * np.maximum(np.abs(high), spread))).any():
        raise _refusal(result, still, "comes to rest at a point, where no noise reaches it")
    box = np.where(
        np.isinf(box), np.column_stack([low - OVERHANG * (lower - low), high + OVERHANG * (high - upper)]), box
    )
    centers = np.array(wells or [center])
    squares = offsets(states, centers[:, None]) ** 2
    nearest = np.eye(len(centers))[(squares / spread**2).sum(axis=2).argmin(axis=0)].T[:, :, None]
    widths = np.sqrt(((squares * nearest).sum(axis=1) + spread**2) / (nearest.sum(axis=1) + 1))
    return Extent(np.clip(box, *walls.T[:, :, None])[order], periodic[order], centers[:, order], widths[:, order])


def check_sign(result: Result, axes: Sequence[Axis]) -> None:
    """Refuse a diffusion matrix that is not positive on these axes, which are in the order of the model's variables."""
    rng, dictionary, entries = np.random.default_rng(0), result.field.dictionary, result.diffusion or {}
    x, matrices = np.transpose([rng.choice(axis.points, 1000) for axis in axes]), np.zeros((1000, len(axes), len(axes)))
    values = dictionary.evaluate([term for _, _, term in entries], x)
    for ((i, j, _), weight), row in zip(entries.items(), values, strict=True):
        matrices[:, i, j] = matrices[:, j, i] = matrices[:, i, j] + weight * row
    if (negative := square_root(matrices)[1]).any():
        place = listing(
            (f"{name} = {value:.3g}" for name, value in zip(dictionary.names, x[negative][0], strict=True)), 4
        )
        raise KoopnetError(
            f"the diffusion has a negative eigenvalue at {place}, near where the process goes. Keep to the range in "
            f"which the model holds, as in bounds={{{dictionary.names[0]!r}: (0, None)}}."
        )


def _equilibria(result: Result, center: np.ndarray, spread: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """Stable equilibria of the drift, which paths from the centre may be too slow to find."""
    rhs, rng, found = RightHandSide(result.field), np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for distance in DISTANCES:
            start = center + distance * spread * rng.normal(size=len(center))
            x = (solution := root(rhs.value, np.clip(start, *walls.T), jac=rhs.jacobian)).x
            inside = solution.success and (x == np.clip(x, *walls.T)).all()
            if inside and np.linalg.eigvals(np.nan_to_num(rhs.jacobian(x))).real.max() < 0:
                found.append(x)
    return np.reshape(found, (-1, len(center)))


def _settled(result: Result, x: np.ndarray, walls: np.ndarray, free: np.ndarray) -> np.ndarray:
    """States of the paths from x, once the free variables neither shift nor spread any further."""
    rhs, moving, pooled = RightHandSide(result.field), free, x
    for seed, span in enumerate(SPANS):
        rate = np.abs(np.linalg.eigvals(np.nan_to_num([rhs.jacobian(point) for point in x[:TIMES]]))).max()
        if span * rate > LONGEST:
            break
        if 0 < span * rate < SETTLED**4:
            continue
        try:
            with ignoring(KoopnetWarning):  # the diffusion's sign is checked on the box
                paths = random_paths(rhs, result.diffusion, x, np.linspace(0, span, TIMES + 1), None, PATHS, seed)
        except BlowUpError:
            raise _refusal(result, free, "blows up on some random paths") from None
        paths = np.clip(paths[:, 1:], *walls.T)
        x = paths[:, -1]
        old, pooled = pooled, paths.reshape(-1, len(walls))
        changes = np.maximum(np.abs(pooled.mean(0) - old.mean(0)), np.abs(pooled.std(0) - old.std(0)))
        moving = free & (changes > SETTLED * pooled.std(axis=0))
        if not moving.any() and span * rate > 1:
            return pooled
    if not x[:, free].std(axis=0).any():
        return x
    raise _refusal(result, moving if moving.any() else free, "does not settle")


def _refusal(result: Result, which: np.ndarray, how: str) -> KoopnetError:
    names = [name for name, chosen in zip(result.field.names, which, strict=True) if chosen]
    return KoopnetError(
        f"no stationary density was found: {listing(names, 4)} {how}. If the equations hold only over a range, or the "
        f"process is very slow, give both ends of each variable with bounds={{{names[0]!r}: (low, high), …}}."
    )
