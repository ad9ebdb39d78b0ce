"""Running a finished model, whose states may be hidden and whose inputs may be interpolated."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from koopnet.checks import labels, places, real_array
from koopnet.data.runs import Runs, in_order, in_unit
from koopnet.data.steps import untimed
from koopnet.data.times import holds_dates
from koopnet.dynamics import polynomials
from koopnet.dynamics.inputs import Interpolation, over_steps
from koopnet.dynamics.solvers import iteration, simulate
from koopnet.dynamics.solvers.driven import driven
from koopnet.errors import KoopnetError, warn
from koopnet.fitted.result import Result


class Runner:
    """Runs a fitted model. A full state has a column for each state, and a measured one lacks the hidden ones."""

    def __init__(self, result: Result) -> None:
        self.result, self.field, self.rhs = result, result.field, simulate.RightHandSide(result.field)
        self.how = result.interpolation or (Interpolation(),) * self.field.inputs
        self.advance_each = (iteration if self.field.step else simulate).advance_each
        self.feedthrough = any(term for added in result.sensors.values() for term in added)

    def names_for(self, x: Any, *, rows: bool = False) -> tuple[str, ...]:
        """Return all states' names if x holds a full state, else the measured ones. With `rows`, 1-D is one column."""
        result = self.result
        if not result.hidden:
            return self.field.names
        found = places(labels(x), self.field.names)
        if any(place is not None for place in found):
            return self.field.names if all(found[i] is not None for i in result.hidden) else result.names
        shape = real_array(x, "past" if rows else "x").shape
        return self.field.names if shape[1 if rows else 0 :][-1:] == (self.field.states,) else result.names

    def narrowed(self, states: np.ndarray, width: int) -> np.ndarray:
        return states if width == self.field.states else states[..., self.result.measured]

    def with_hidden_columns(self, x: np.ndarray) -> np.ndarray:
        """Return the rows with a column for every state, which is NaN for a hidden one."""
        if x.shape[1] == self.field.states:
            return np.array(x, dtype=float)
        values = np.full((len(x), self.field.states), np.nan)
        values[:, self.result.measured] = x
        return values

    @cached_property
    def _inner(self) -> simulate.RightHandSide:
        """The equations of the states without the sensors' offsets and feedthrough."""
        if not self.result.sensors and not self.result.outputs:
            return self.rhs
        return simulate.RightHandSide(self.result.behind_sensors())

    def _added(self, inputs: Callable[[], np.ndarray]) -> np.ndarray:
        """Return what the sensors add to the states for each row of inputs. Only feedthrough calls `inputs`."""
        rows = inputs() if self.feedthrough else np.zeros((1, 0))
        points, added = np.pad(rows, ((0, 0), (self.field.states, 0))), np.zeros((len(rows), self.field.states))
        for i, polynomial in self.result.sensors.items():
            added[:, i] = polynomials.evaluate(polynomial, points)
        return added

    def simulate(self, x0: np.ndarray, times: np.ndarray, u: Any, first: int = 0) -> np.ndarray:
        """Return the full states at times[first:], starting from x0."""
        states = self._simulated(x0, times, u, first)
        for column, relation in self.result.relations.items() if self.feedthrough else ():
            states[:, column] = polynomials.evaluate(relation, states)  # its equation lacks the inputs' jumps
        if self.result.outputs:
            self.result.observed(states, self._acting(times, u)[first:], times[first:])
        return states

    def _acting(self, times: np.ndarray, u: Any) -> np.ndarray:
        """Return the inputs that act at these times, after their dead times."""
        if callable(u):
            return np.vstack([simulate.input_rows(self.field, self._delayed(u, times.min())(t), 1) for t in times])
        rows = simulate.sampled_inputs(self.field, u, len(times))
        return over_steps(rows, np.append(np.abs(np.diff(times)), 0), self.how)[:, :, 0]

    def advanced(self, starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """Advance each row of states, held inputs and any time by its own duration."""
        if not self.result.outputs:
            return self.advance_each(self.rhs, starts, durations)
        d, ends = self.field.states, self.advance_each(self._inner, starts, durations)
        return self.result.observed(ends, starts[:, d : d + self.field.inputs], starts[:, -1] + durations)

    def _simulated(self, x0: np.ndarray, times: np.ndarray, u: Any, first: int) -> np.ndarray:
        if self.field.step:
            ahead = u if callable(u) or u is None else simulate.sampled_inputs(self.field, u, len(times))[first:]
            return iteration.iterated(self.rhs, x0, times[first:], ahead)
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

    def check_clock(self, *given: Any) -> None:
        """Warn if time-dependent equations are given dates, whose first need not be the equations' time 0."""
        if self.field.timed and any(map(holds_dates, given)):
            warn(
                "these equations depend on time, and the first of these dates is taken as time 0. "
                "Unless the fitted data began at that date too, pass the times as numbers, counted from their start."
            )

    def runs(self, x: Any, t: Any, *, y: Any = None, u: Any = None) -> Runs:
        """Return the user's data as runs, in the model's unit of time."""
        result = self.result
        fitted = result.record or result.estimate
        if self.field.timed and y is not None:
            raise KoopnetError("these equations depend on time, and lone pairs have no clock. Pass runs, without y=.")
        self.check_clock(x, t)
        t = untimed(x, t, self.field.step) if self.field.step else t
        usual, whole = fitted.dt if fitted else None, result.estimates is not None
        return in_unit(result.time_unit, usual, x, t, y=y, u=u, missing=True, replicates=whole)

    def ordered(self, runs: Runs) -> Runs:
        full = len(runs.names) == self.field.states
        return in_order(runs, self.field.names if full else self.result.names, self.field.input_names)
