"""How well equations predict runs that they were not fitted on."""

import numpy as np

from koopnet.data.runs import Runs
from koopnet.dynamics.simulate import RightHandSide, advance_each
from koopnet.errors import BlowUpError, KoopnetError, listing, warn


def score(rhs: RightHandSide, runs: Runs) -> float:
    """R² of the change over each complete step, averaged over the variables."""
    field = rhs.field
    names, d = field.dictionary.names, field.states
    if (len(runs.names), len(runs.input_names)) != (d, field.inputs):
        raise KoopnetError(
            f"the model has {d} variables and {field.inputs} inputs, "
            f"but the data have {len(runs.names)} and {len(runs.input_names)}"
        )
    order = _order(runs.names, names[:d], runs.named)
    inputs = _order(runs.input_names, names[d:], runs.inputs_named)
    firsts, seconds = [], []
    for run in runs.runs:
        x = np.asarray(run.x[:], dtype=float)[:, order]
        firsts.append(np.hstack([x, np.asarray(run.u[:])[:, inputs]])[: run.steps])
        seconds.append(x[1:] if run.y is None else np.asarray(run.y[:], dtype=float)[:, order])
    starts, targets = np.vstack(firsts), np.vstack(seconds)
    durations = np.concatenate([run.intervals() for run in runs.runs])
    whole = np.isfinite(starts).all(axis=1) & np.isfinite(targets).all(axis=1)
    if not whole.any():
        raise KoopnetError("no two consecutive snapshots are complete, so there is nothing to score")
    starts, targets = starts[whole], targets[whole]
    try:
        ends = advance_each(rhs, starts, durations[whole])
    except BlowUpError as error:
        warn(f"the score is −∞, because the model blows up within a step of these data, after t = {error.time:.6g}")
        return -np.inf
    miss = targets - ends
    for i, basis in enumerate(field.dictionary.bases[:d]):
        used = [basis.functions[index] for term in field.terms for v, index in term if v == i]
        if any(f.kind == "sin" for f in basis.functions) and all(f.is_periodic for f in used):
            miss[:, i] = (miss[:, i] + np.pi) % (2 * np.pi) - np.pi  # an angle, which may come wrapped
    change = ends + miss - starts[:, :d]
    # A clock's change has no variance, and a constant has no change either.
    least = np.maximum(0.1 * np.abs(change.mean(axis=0)), 1e-8 * np.abs(starts[:, :d]).max(axis=0))
    spread = np.maximum(change.var(axis=0), least**2 + np.finfo(float).tiny)
    return float(np.mean(1 - np.mean(miss**2, axis=0) / spread))


def _order(given: tuple[str, ...], wanted: tuple[str, ...], named: bool) -> list[int]:
    """Named columns are matched by name, and unnamed ones by position."""
    if not named or (given == tuple(f"x{i + 1}" for i in range(len(given))) and set(given) != set(wanted)):
        return list(range(len(given)))
    if set(given) != set(wanted):
        raise KoopnetError(f"the data's columns are {listing(given)}, and the model's are {listing(wanted)}")
    return [given.index(name) for name in wanted]
