"""Estimating the states of other data under a finished model, and forecasting from them."""

from typing import Any

import numpy as np

from koopnet.checks import by_name, real_array
from koopnet.data.runs import Run, Runs
from koopnet.dynamics.solvers import simulate
from koopnet.errors import BlowUpError, KoopnetError, listing, warn
from koopnet.fitted.courses import course
from koopnet.fitted.running import Runner
from koopnet.fitted.smoothing import Smoothed, nearest_states, smoothed


def completed(
    runner: Runner, x: np.ndarray, inputs: np.ndarray | None = None, times: np.ndarray | None = None
) -> np.ndarray:
    """Add any missing hidden states to these rows. With `inputs`, the rows may be taken as a run and smoothed.

    That needs rows at the fitted interval. Where the equations depend on time, `times` must agree with it too.
    """
    result, record = runner.result, runner.result.record
    if x.shape[1] == runner.field.states:
        return x
    assert record is not None and result.scale is not None
    moves = np.sqrt(np.mean(np.diff(x / result.scale[result.measured], axis=0) ** 2, axis=0)) if len(x) > 1 else np.inf
    usual = record.moves[result.measured]
    clock = record.dt * np.arange(len(x)) + (0.0 if times is None else times[0])
    if (
        inputs is not None
        and (times is None or np.allclose(times - clock, 0.0, atol=1e-3 * record.dt))
        and len(x) >= 3 * runner.field.states
        and np.all(moves < np.minimum(3 * usual, (usual + 2**0.5) / 2))
    ):
        source = f"these rows, taken as a run with steps of {record.dt:.4g}"
        states = smoothed(result, runner.with_hidden_columns(x), clock, inputs).states
        states[:, result.measured] = x
    else:
        source, states = "the nearest point of the fitted record, which is only a guess", nearest_states(result, x)
    warn(
        f"{listing(result.hidden_names)} was not given, and was estimated from {source}. "
        "Pass the full state, as `smooth` gives it, or use `forecast`."
    )
    return states


def forecast(runner: Runner, past: Any, times: np.ndarray, u: Any) -> np.ndarray:
    """Return the measured variables at all times: estimated over the rows of `past`, and simulated after them."""
    values, rows = checked_rows(runner, past, times, u)
    _check_range(runner, states := full_forecast(runner, values, times, rows, u), times)
    return states[:, runner.result.measured]


def checked_rows(runner: Runner, past: Any, times: np.ndarray, u: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the past with a column for every state, and the inputs at all times."""
    if past is None and runner.result.estimates is not None:
        past = np.full((1, len(runner.result.names)), np.nan)
    if past is None:
        raise KoopnetError(
            "past must hold the first rows. Only a formula that was fitted without process error has its own."
        )
    names = runner.names_for(past, rows=True)
    x = real_array(by_name(past, names, "past"), "past").astype(float)
    x = x.reshape((-1, 1) if len(names) == 1 else (1, -1)) if x.ndim < 2 else x
    if x.ndim != 2 or x.shape[1] != len(names) or not 0 < len(x) <= len(times) or np.isinf(x).any():
        raise KoopnetError(
            f"past must be 1 to len(t) = {len(times)} finite rows of {listing(names)}, "
            f"and has shape {x.shape}. "
            "t covers the past and the forecast."
        )
    rows = (
        np.vstack([simulate.input_rows(runner.field, u(t), 1) for t in times])
        if callable(u)
        else simulate.sampled_inputs(runner.field, u, len(times))
    )
    return runner.with_hidden_columns(x), rows


def full_forecast(runner: Runner, values: np.ndarray, times: np.ndarray, rows: np.ndarray, u: Any) -> np.ndarray:
    """Return all states at all times. `rows` are the inputs there, and `u` is how the user gave them."""
    result, record, last = runner.result, runner.result.record, len(values) - 1
    if result.estimates is not None and (found := course(result.estimates, values, times, rows)) is not None:
        states, formula = found.states, found.run.formula
        finite = np.isfinite(states[:, found.run.courses.moving]).all(axis=1)
        if formula.doses or formula.varies or not finite[last]:
            if not finite.all():
                time = times[row := int(np.argmin(finite))]
                raise BlowUpError(f"the solution blows up or is not defined before t = {time:.6g}", time, states[:row])
            return states
        if finite.all() and not callable(u):
            return states
        return np.vstack([states[:last], runner.simulate(states[last], times, u, last)])
    if not np.diff(times).all():
        raise KoopnetError("t must be a 1-D array of rising times. Only a fitted run of a formula may have replicates.")
    values = _checked(runner, values, "past")
    states = values if record is None and np.isfinite(values).all() else smoothed(result, values, times, rows).states
    if record is not None and record.stretch:  # the weights were fitted to free runs this long, so start likewise
        k = int(np.searchsorted(times, times[last] - record.stretch))
        free = (
            smoothed(result, values, times, rows, free_from=k).states
            if np.isfinite(values[k:]).sum() >= 2 * runner.field.states
            else states
        )
        states[k:] = free[k - len(values) :]
    return np.vstack([states, runner.simulate(states[-1], times, u, last)[1:]])


def _check_range(runner: Runner, states: np.ndarray, times: np.ndarray) -> None:
    """Warn if approximate equations, or any with hidden states, are used well outside the range of the data."""
    result, record = runner.result, runner.result.record
    if record is not None and (result.warnings or (result.hidden and result.estimates is None)):
        low, high = record.states.min(axis=0), record.states.max(axis=0)
        beyond = (np.abs(states - (low + high) / 2) > 0.7 * (high - low)) & (high > low)
        for row, i in np.argwhere(beyond)[:1]:
            warn(
                f"at t = {times[row]:.4g}, {runner.field.names[i]} = {states[row, i]:.3g} is well outside the fitted "
                f"range, {low[i]:.3g} to {high[i]:.3g}. The forecast is an extrapolation from there on."
            )


def _checked(runner: Runner, values: np.ndarray, what: str) -> np.ndarray:
    result = runner.result
    states = [i for i in range(runner.field.states) if i not in result.relations]
    if not np.isfinite(values[:, states]).any() or (result.record is None and np.isnan(values).all(axis=0).any()):
        raise KoopnetError(
            f"{what} has no values of {listing(np.array(runner.field.names)[np.isnan(values).all(axis=0)])}"
        )
    if (count := int(np.isfinite(values[:, states]).sum())) < (needed := len(states) - len(result.outputs)):
        warn(f"{what} has {count} values, too few to settle the {needed} states. Give more rows.")
    return values


def smoothed_run(runner: Runner, run: Run) -> Smoothed:
    if not run.steps or not run.intervals().all():
        raise KoopnetError("this run is not one of those fitted, so it needs two rows or more, all at different times")
    times = run.times() if runner.field.timed else np.concatenate([[0.0], np.cumsum(run.intervals())])
    if not np.isfinite(inputs := np.asarray(run.u[:], dtype=float)).all():
        raise KoopnetError("u has missing values. Split the run there.")
    return smoothed(
        runner.result,
        _checked(runner, runner.with_hidden_columns(np.asarray(run.x[:], dtype=float)), "x"),
        times,
        inputs,
    )


def course_of(runner: Runner, run: Run) -> np.ndarray | None:
    """Return the deterministic solution through a whole run, if the model is a formula that says what that is."""
    if (
        runner.result.estimates is None
        or run.y is not None
        or not np.isfinite(inputs := np.asarray(run.u[:], float)).all()
    ):
        return None
    found = course(
        runner.result.estimates, runner.with_hidden_columns(np.asarray(run.x[:], float)), run.times(), inputs
    )
    return None if found is None else found.states


def smooth(runner: Runner, runs: Runs) -> list[np.ndarray]:
    found = ((run, course_of(runner, run)) for run in runner.ordered(runs).runs)
    return [smoothed_run(runner, run).states if states is None else states for run, states in found]
