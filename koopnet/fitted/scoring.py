"""How well a finished model predicts each step of other data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.data.runs import Run, Runs
from koopnet.dynamics.inputs import Interpolation
from koopnet.dynamics.solvers import score as steps
from koopnet.errors import KoopnetError
from koopnet.fitted.forecasting import completed, course_of, smoothed_run
from koopnet.fitted.running import Runner


def score(runner: Runner, runs: Runs) -> float:
    """Return R² of the change over each step. Hidden states come from the filter, which has not seen its end."""
    result, runs = runner.result, runner.ordered(runs)
    formula = None if result.estimates is None else result.estimates.experiment.formula
    irregular = any(run.gaps or not run.intervals().all() for run in runs.runs)
    designed = formula is not None and (formula.doses or formula.varies or irregular)
    held = all(how == Interpolation() for how in runner.how)
    if held and not (result.hidden or runner.feedthrough or result.outputs or designed):
        return steps.score(runner.rhs, runs, runner.advance_each)
    parts = []
    for run in (part for whole in runs.runs for part in _with_known_inputs(whole, runner.field.timed)):
        x = runner.with_hidden_columns(np.asarray(run.x[:], dtype=float))
        if designed and (states := course_of(runner, run)) is not None:
            parts.append((x[:-1], states[1:], x[1:]))
        elif run.y is None:
            parts.append((x[:-1], smoothed_run(runner, run).predictions(), x[1:]))
        else:
            whole = np.isfinite(x[:, result.measured]).all(axis=1)
            starts = completed(runner, np.asarray(run.x[:], dtype=float)[whole])
            ends = runner.advanced(np.hstack([starts, np.asarray(run.u[:])[whole]]), run.intervals()[whole])
            parts.append((starts, ends, runner.with_hidden_columns(np.asarray(run.y[:], dtype=float)[whole])))
    if not parts:
        raise KoopnetError("no two consecutive rows of u are complete, so there is nothing to score")
    starts, ends, targets = (np.vstack(part)[:, result.measured] for part in zip(*parts, strict=True))
    angles = [k for k, i in enumerate(result.measured) if i in runner.field.angles()]
    if np.isfinite(starts + targets).all(axis=1).any():
        return steps.explained(starts, ends, targets, angles)
    # The runs measure different columns, so each column is scored by itself.
    each = [
        steps.explained(starts[:, [k]], ends[:, [k]], targets[:, [k]], [0] * (k in angles))
        for k in range(ends.shape[1])
    ]
    return float(np.mean(each))


def _with_known_inputs(run: Run, timed: bool) -> Iterator[Run]:
    """Split the run wherever an input is missing. If `timed`, the parts keep their original times."""
    run = replace(run, t=run.times()) if timed else run
    known = np.flatnonzero(np.isfinite(np.asarray(run.u[:], dtype=float)).all(axis=1))
    for rows in np.split(known, 1 + np.flatnonzero(np.diff(known) > 1)):
        if len(rows) > (run.y is None):
            span = slice(rows[0], rows[-1] + 1)
            t, y = run.t if isinstance(run.t, float) else run.t[span], None if run.y is None else run.y[span]
            yield replace(run, x=run.x[span], t=t, y=y, u=run.u[span])
