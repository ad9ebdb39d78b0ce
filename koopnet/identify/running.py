"""Running a finished model, whose states may be hidden and whose inputs may be interpolated."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from koopnet.checks import by_name, labels, places, real_array
from koopnet.data.runs import Run, Runs, in_order, in_unit
from koopnet.dynamics import polynomials, simulate
from koopnet.dynamics.driven import driven
from koopnet.dynamics.field import Field
from koopnet.dynamics.inputs import Interpolation, over_steps
from koopnet.dynamics.score import explained, score
from koopnet.errors import KoopnetError, listing, warn
from koopnet.identify.result import Result
from koopnet.identify.smoothing import Smoothed, nearest_states, smoothed


class Runner:
    """A full state has a column for each of the field's states; a measured one lacks the hidden ones."""

    def __init__(self, result: Result) -> None:
        self.result, self.field, self.rhs = result, result.field, simulate.RightHandSide(result.field)
        self.how = result.interpolation or (Interpolation(),) * self.field.inputs
        self.feedthrough = any(term for added in result.sensors.values() for term in added)

    def names_for(self, x: Any, *, rows: bool = False) -> tuple[str, ...]:
        """The full state's names if x holds it, and otherwise the measured ones. With `rows`, 1-D is one column."""
        result = self.result
        if not result.hidden:
            return self.field.names
        found = places(labels(x), self.field.names)
        if any(place is not None for place in found):
            return self.field.names if all(found[i] is not None for i in result.hidden) else result.names
        shape = real_array(x, "past" if rows else "x").shape
        return self.field.names if shape[1 if rows else 0 :][-1:] == (self.field.states,) else result.names

    def completed(self, x: np.ndarray, inputs: np.ndarray | None = None) -> np.ndarray:
        """Full states from rows of either width. Rows that come with `inputs` may be a run at the fitted interval."""
        result, record = self.result, self.result.record
        if x.shape[1] == self.field.states:
            return x
        assert record is not None and result.scale is not None
        moves = (
            np.sqrt(np.mean(np.diff(x / result.scale[result.measured], axis=0) ** 2, axis=0)) if len(x) > 1 else np.inf
        )
        usual = record.moves[result.measured]
        if (
            inputs is not None
            and len(x) >= 3 * self.field.states
            and np.all(moves < np.minimum(3 * usual, (usual + 2**0.5) / 2))
        ):
            source = f"these rows, taken as a run with steps of {record.dt:.4g}"
            states = smoothed(result, self._widened(x), record.dt * np.arange(len(x)), inputs).states
            states[:, result.measured] = x
        else:
            source, states = "the nearest point of the fitted record, which is only a guess", nearest_states(result, x)
        warn(
            f"{listing(result.hidden_names)} was not given, and was estimated from {source}. "
            "Pass the full state, as `smooth` gives it, or use `forecast`."
        )
        return states

    def narrowed(self, states: np.ndarray, width: int) -> np.ndarray:
        return states if width == self.field.states else states[..., self.result.measured]

    def _widened(self, x: np.ndarray) -> np.ndarray:
        """Rows with a column for every state, NaN where it is hidden."""
        if x.shape[1] == self.field.states:
            return np.array(x, dtype=float)
        values = np.full((len(x), self.field.states), np.nan)
        values[:, self.result.measured] = x
        return values

    @cached_property
    def _inner(self) -> simulate.RightHandSide:
        """The equations of the states behind the sensors."""
        if not self.result.sensors:
            return self.rhs
        return simulate.RightHandSide(Field.of(self.field.dictionary, self.field.states, self.result.behind_sensors()))

    def _added(self, inputs: Callable[[], np.ndarray]) -> np.ndarray:
        """What the sensors add to the states, for each row of inputs; those are only asked for if they matter."""
        rows = inputs() if self.feedthrough else np.zeros((1, 0))
        points, added = np.pad(rows, ((0, 0), (self.field.states, 0))), np.zeros((len(rows), self.field.states))
        for i, polynomial in self.result.sensors.items():
            added[:, i] = polynomials.evaluate(polynomial, points)
        return added

    def simulate(self, x0: np.ndarray, times: np.ndarray, u: Any, first: int = 0) -> np.ndarray:
        """The full states at times[first:], from x0 at the first of those."""
        states = self._simulated(x0, times, u, first)
        for column, relation in self.result.relations.items() if self.feedthrough else ():
            states[:, column] = polynomials.evaluate(relation, states)  # its equation lacks the jumps
        return states

    def _simulated(self, x0: np.ndarray, times: np.ndarray, u: Any, first: int) -> np.ndarray:
        if callable(u):
            given = self._delayed(u, times.min())
            added = self._added(
                lambda: np.vstack([simulate.input_rows(self.field, given(t), 1) for t in times[first:]])
            )
            return simulate.simulate(self._inner, x0 - added[0], times[first:], given) + added
        rows = simulate.sampled_inputs(self.field, u, len(times))
        if times[-1] < times[0]:
            if (rows == rows[0]).all() or (not self.feedthrough and all(how == Interpolation() for how in self.how)):
                return simulate.simulate(self.rhs, x0, times, rows if rows.size else None)
            curves = [how.curve(times[::-1], column[::-1]) for how, column in zip(self.how, rows.T, strict=True)]
            return self._simulated(x0, times, lambda t: np.array([curve(t) for curve in curves]), first)
        added = self._added(lambda: over_steps(rows, np.append(np.diff(times), 0), self.how)[first:, :, 0])
        return driven(self._inner, x0 - added[0], times, rows, self.how, first) + added

    def _delayed(self, u: Callable[[float], Any], start: float) -> Callable[[float], Any]:
        lags = [how.dead_time for how in self.how]
        if not any(lags):
            return u
        return lambda t: np.array(
            [simulate.input_rows(self.field, u(max(t - lag, start)), 1)[0, k] for k, lag in enumerate(lags)]
        )

    def forecast(self, past: Any, times: np.ndarray, u: Any) -> np.ndarray:
        """The measured variables at all times: as estimated over the rows of `past`, and then running free."""
        names = self.names_for(past, rows=True)
        x = real_array(by_name(past, names, "past"), "past").astype(float)
        x = x.reshape((-1, 1) if len(names) == 1 else (1, -1)) if x.ndim < 2 else x
        if x.ndim != 2 or x.shape[1] != len(names) or not 0 < len(x) <= len(times) or np.isinf(x).any():
            raise KoopnetError(
                f"past must be 1 to len(t) = {len(times)} finite rows of {listing(names)}, "
                f"and has shape {x.shape}. "
                "t covers the past and the forecast."
            )
        rows = (
            np.vstack([simulate.input_rows(self.field, u(t), 1) for t in times])
            if callable(u)
            else simulate.sampled_inputs(self.field, u, len(times))
        )
        values, record = self._checked(self._widened(x), "past"), self.result.record
        states = (
            values
            if record is None and np.isfinite(values).all()
            else smoothed(self.result, values, times, rows).states
        )
        if record is not None and record.stretch:  # the weights are those of free runs this long, so start as they did
            k = int(np.searchsorted(times, times[len(x) - 1] - record.stretch))
            free = (
                smoothed(self.result, values, times, rows, free_from=k).states
                if np.isfinite(values[k:]).sum() >= 2 * self.field.states
                else states
            )
            states[k:] = free[k - len(x) :]
        ahead = self.simulate(states[-1], times, u, len(x) - 1)[1:]
        self._check_range(states := np.vstack([states, ahead]), times)
        return states[:, self.result.measured]

    def _check_range(self, states: np.ndarray, times: np.ndarray) -> None:
        """Approximate equations, and any in hidden coordinates, are only known to hold where the data were."""
        result, record = self.result, self.result.record
        if record is not None and (result.hidden or result.warnings):
            low, high = record.states.min(axis=0), record.states.max(axis=0)
            beyond = (np.abs(states - (low + high) / 2) > 0.7 * (high - low)) & (high > low)
            for row, i in np.argwhere(beyond)[:1]:
                warn(
                    f"at t = {times[row]:.4g}, {self.field.names[i]} = {states[row, i]:.3g} is well outside the fitted "
                    f"range, {low[i]:.3g} to {high[i]:.3g}. The forecast is an extrapolation from there on."
                )

    def _checked(self, values: np.ndarray, what: str) -> np.ndarray:
        result = self.result
        states = [i for i in range(self.field.states) if i not in result.relations]
        if not np.isfinite(values[:, states]).any() or (result.record is None and np.isnan(values).all(axis=0).any()):
            raise KoopnetError(
                f"{what} has no values of {listing(np.array(self.field.names)[np.isnan(values).all(axis=0)])}"
            )
        if (count := int(np.isfinite(values[:, states]).sum())) < len(states):
            warn(f"{what} has {count} values, too few to settle the {len(states)} states. Give more rows.")
        return values

    def runs(self, x: Any, t: Any, *, y: Any = None, u: Any = None) -> Runs:
        """The user's data, in the model's unit of time."""
        result = self.result
        fitted = result.record or result.estimate
        return in_unit(result.time_unit, fitted.dt if fitted else None, x, t, y=y, u=u, missing=True)

    def _ordered(self, runs: Runs) -> Runs:
        full = len(runs.names) == self.field.states
        return in_order(runs, self.field.names if full else self.result.names, self.field.input_names)

    def _smoothed(self, run: Run) -> Smoothed:
        times = np.concatenate([[0.0], np.cumsum(run.intervals())])
        if not np.isfinite(inputs := np.asarray(run.u[:], dtype=float)).all():
            raise KoopnetError("u has missing values. Split the run there.")
        return smoothed(
            self.result, self._checked(self._widened(np.asarray(run.x[:], dtype=float)), "x"), times, inputs
        )

    def smooth(self, runs: Runs) -> list[np.ndarray]:
        return [self._smoothed(run).states for run in self._ordered(runs).runs]

    def score(self, runs: Runs) -> float:
        """R² of the change over each step. Hidden states come from the filter, which has not seen the step's end."""
        result, runs = self.result, self._ordered(runs)
        if not result.hidden and not self.feedthrough and all(how == Interpolation() for how in self.how):
            return score(self.rhs, runs)
        parts = []
        for run in (part for whole in runs.runs for part in _with_known_inputs(whole)):
            x = self._widened(np.asarray(run.x[:], dtype=float))
            if run.y is None:
                parts.append((x[:-1], self._smoothed(run).predictions(), x[1:]))
            else:
                whole = np.isfinite(x[:, result.measured]).all(axis=1)
                starts = self.completed(np.asarray(run.x[:], dtype=float)[whole])
                ends = simulate.advance_each(
                    self.rhs, np.hstack([starts, np.asarray(run.u[:])[whole]]), run.intervals()[whole]
                )
                parts.append((starts, ends, self._widened(np.asarray(run.y[:], dtype=float)[whole])))
        if not parts:
            raise KoopnetError("no two consecutive rows of u are complete, so there is nothing to score")
        starts, ends, targets = (np.vstack(part)[:, result.measured] for part in zip(*parts, strict=True))
        return explained(starts, ends, targets, [k for k, i in enumerate(result.measured) if i in self.field.angles()])


def _with_known_inputs(run: Run) -> Iterator[Run]:
    """The run, split wherever an input is missing."""
    known = np.flatnonzero(np.isfinite(np.asarray(run.u[:], dtype=float)).all(axis=1))
    for rows in np.split(known, 1 + np.flatnonzero(np.diff(known) > 1)):
        if len(rows) > (run.y is None):
            span = slice(rows[0], rows[-1] + 1)
            t, y = run.t if isinstance(run.t, float) else run.t[span], None if run.y is None else run.y[span]
            yield replace(run, x=run.x[span], t=t, y=y, u=run.u[span])
