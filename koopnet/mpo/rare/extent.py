"""The box that an irreversible process keeps to, from a few random paths."""

import numpy as np
from scipy.optimize import root

from koopnet.dynamics.solvers.random_paths import random_paths
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.errors import BlowUpError, KoopnetError, KoopnetWarning, ignoring, listing
from koopnet.fitted.result import Result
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


def extent(result: Result, walls: np.ndarray, periodic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box (d, 2), which ends at the walls or where there is next to nothing, and a rough sample of states."""
    box = np.where(periodic[:, None], [-np.pi, np.pi], walls)
    free, rng = np.asarray(np.isinf(box).any(axis=1)), np.random.default_rng(0)
    if not free.any():
        return box, rng.uniform(box[:, 0], box[:, 1], (PATHS * TIMES, len(box)))
    near = _settled(result, np.tile(origin_of(result, walls), (PATHS, 1)), walls, free)
    spread = np.where(near.std(axis=0) > 0, near.std(axis=0), 1.0)
    states, others = near, _equilibria(result, near.mean(axis=0), spread, walls)
    if len(others) and (np.ptp(others, axis=0) > 0.01 * spread).any():
        raise KoopnetError(
            "out of reach: this irreversible process has several wells, and the solver cannot weigh them against "
            "each other reliably. Draw random paths with model.simulate(paths=)."
        )
    if len(others := others[(np.abs(others - near.mean(axis=0)) > spread).any(axis=1)]):
        states = np.vstack([near, _settled(result, others[np.arange(PATHS) % len(others)], walls, free)])
    low, lower, upper, high = np.quantile(states, [0, 0.01, 0.99, 1], 0)
    if (still := free & (high - low <= 1e-9 * np.maximum(np.abs(high), spread))).any():
        raise _refusal(result, still, "comes to rest at a point, where no noise reaches it")
    reached = np.column_stack([low - OVERHANG * (lower - low), high + OVERHANG * (high - upper)])
    return np.where(np.isinf(box), reached, box), states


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
