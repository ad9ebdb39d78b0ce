"""How well equations predict runs that they were not fitted on."""

from collections.abc import Callable

import numpy as np

from koopnet.data.runs import Runs, in_order
from koopnet.dynamics.field import wrapped
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.errors import BlowUpError, KoopnetError, warn


def score(rhs: RightHandSide, runs: Runs, advance_each: Callable[..., np.ndarray]) -> float:
    """R² of the change over each complete step, averaged over the variables."""
    field, d = rhs.field, rhs.states
    runs = in_order(runs, field.names, field.input_names)
    firsts, seconds = [], []
    for run in runs.runs:
        x = np.asarray(run.x[:], dtype=float)
        points = np.hstack([x, np.asarray(run.u[:])])
        firsts.append((field.clocked(points, run.times()) if field.timed else points)[: run.steps])
        seconds.append(x[1:] if run.y is None else np.asarray(run.y[:], dtype=float))
    starts, targets = np.vstack(firsts), np.vstack(seconds)
    durations = np.concatenate([run.intervals() for run in runs.runs])
    whole = np.isfinite(starts).all(axis=1) & np.isfinite(targets).all(axis=1)
    starts, targets = starts[whole], targets[whole]
    try:
        ends = advance_each(rhs, starts, durations[whole]) if len(starts) else targets
    except BlowUpError as error:
        warn(f"the score is −∞, because the model blows up within a step of these data, after t = {error.time:.6g}")
        return -np.inf
    return explained(starts[:, :d], ends, targets, field.angles())


def explained(starts: np.ndarray, ends: np.ndarray, targets: np.ndarray, angles: list[int]) -> float:
    """R² of the changes from `starts` to the predicted `ends`, over the rows that are complete."""
    whole = np.isfinite(starts).all(axis=1) & np.isfinite(targets).all(axis=1)
    if not whole.any():
        raise KoopnetError("no two consecutive snapshots are complete, so there is nothing to score")
    if not np.isfinite(ends[whole]).all():
        warn("the score is −∞, because the model cannot be integrated over every step of these data")
        return -np.inf
    residuals = (targets - ends)[whole]
    residuals[:, angles] = wrapped(residuals[:, angles])
    change = (ends - starts)[whole] + residuals
    # The variance needs a floor: a clock's change has no variance, and a constant does not change at all.
    least = np.maximum(0.1 * np.abs(change.mean(axis=0)), 1e-8 * np.abs(starts[whole]).max(axis=0))
    spread = np.maximum(change.var(axis=0), least**2 + np.finfo(float).tiny)
    return float(np.mean(1 - np.mean(residuals**2, axis=0) / spread))
