"""Running a field forward: stiff or not, and stopping when it blows up."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from koopnet.checks import by_name, finite_array
from koopnet.complexes import split_points
from koopnet.dictionary.expressions import SWITCHES
from koopnet.dynamics.compiled import flow
from koopnet.dynamics.compiled.pointwise import RightHandSide
from koopnet.dynamics.field import Field
from koopnet.dynamics.inputs import with_clock
from koopnet.dynamics.solvers.discontinuities import Piecewise, sided
from koopnet.dynamics.solvers.stiffness import Solver
from koopnet.errors import BlowUpError, KoopnetError

TOLERANCE = 1e-11
# The absolute tolerance, as a share of the size that a variable has had: decay is followed this far down.
SMALLEST_SHARE = 1e-3 * TOLERANCE
# When a variable outgrows that size by this factor, the solver starts again with a tolerance to match.
OUTGROWN = 1e3
# A state this many times its first size, or unity, has blown up; its fifth power is still a float.
HUGE = 1e50
# A jump in an input can stop the solver. It is stepped over by this share of the time so far.
NUDGE = 1e-13
# The pace is checked at this interval of steps. A run that would need more than `MOST_STEPS` (minutes) is stopped.
STEPS_BETWEEN_CHECKS = 2000
MOST_STEPS = 5_000_000
# The most explicit steps for many states together. Beyond that, each state goes to the stiff solver by itself.
MOST_EXPLICIT_STEPS = 1000
# Up to this many states are advanced one by one in compiled code, which is quicker than setting up SciPy's solver.
FEW_ROWS = 8
# An input that is a function of time is differentiated over this share of the longest step.
DIFFERENCE_STEP = 1e-5
# A run that starts this many times its length from time zero has its time counted from its start.
LATE = 100.0


def input_rows(field: Field, u: Any, rows: int) -> np.ndarray:
    """Return u as one row for each of `rows` states. A single row is repeated for all."""
    names = field.input_names
    if (u is None) != (not names):
        raise KoopnetError(f"this model needs u, for {', '.join(names)}" if names else "this model has no inputs u")
    if u is None:
        return np.empty((rows, 0))
    values = finite_array(by_name(split_points(u, names), names, "u"), "u")
    if values.size == len(names):
        return values.reshape(1, -1).repeat(rows, axis=0)
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
    if values.shape != (rows, len(names)):
        raise KoopnetError(f"u must have shape ({len(names)},) or ({rows}, {len(names)}), not {values.shape}")
    return values


def sampled_inputs(field: Field, u: Any, times: int) -> np.ndarray:
    """Return u as one row for each of `times` times. The last row may be absent, since nothing follows it."""
    if u is not None:
        u = finite_array(by_name(split_points(u, field.input_names), field.input_names, "u"), "u")
        if u.ndim and len(u) == times - 1 and u.size > field.inputs:
            u = np.concatenate([u, u[-1:]])
    return input_rows(field, u, times)


def sizes(states: np.ndarray) -> np.ndarray:
    """Return each entry's magnitude. A zero gets the largest in its row, or else 1."""
    largest = np.abs(states).max(axis=-1, keepdims=True)
    return np.where(states != 0, np.maximum(np.abs(states), 1e-200), np.where(largest > 0, largest, 1.0))


def simulate(rhs: RightHandSide, x0: np.ndarray, times: np.ndarray, u: Any) -> np.ndarray:
    """Return the states at `times`, from x0. u is a function of time, or rows held until the next time."""
    run, gaps = _Run(rhs, x0, times), np.abs(np.diff(times))
    # The solver's stages are at most half a step apart, so no pulse in u that lasts half of this is missed.
    longest = 2 * max(gaps.min(), gaps.mean() / 10) if len(gaps) and (callable(u) or rhs.field.timed) else np.inf
    if callable(u):
        run.advance(lambda t: input_rows(rhs.field, u(t), 1)[0], len(times) - 1, longest)
        return run.states
    held = sampled_inputs(rhs.field, u, len(times))
    for last in [*(1 + np.flatnonzero((held[1:-1] != held[:-2]).any(axis=1))), len(times) - 1]:
        run.advance(held[run.done - 1], int(last), longest)
    return run.states


def _with_epoch(rhs: RightHandSide, times: np.ndarray) -> tuple[RightHandSide, float]:
    """Return equations in the time since an epoch, and that epoch. Rounding of large times would look like noise."""
    if rhs.field.timed and abs(times[0]) > LATE * abs(times[-1] - times[0]):
        return RightHandSide(rhs.field.since(times[0])), times[0]
    return rhs, 0.0


class _Run:
    """A simulation under way: `states[:done]` are known."""

    def __init__(self, rhs: RightHandSide, x0: np.ndarray, times: np.ndarray) -> None:
        (self.rhs, self.epoch), self.times, self.done = _with_epoch(rhs, times), times, 1
        self.states = np.tile(x0, (len(times), 1))
        self.size, self.usual = sizes(x0), np.maximum(sizes(x0), 1.0)

    def advance(self, inputs: np.ndarray | Callable[[float], np.ndarray], last: int, longest: float = np.inf) -> None:
        """Fill the rows up to `last`, in steps no longer than `longest`."""
        first, field, jumping = self.done - 1, self.rhs.field, self.rhs.field.has("sign")
        origin, elapsed = self.times[first], np.abs(self.times[first : last + 1] - self.times[first])
        end = self.times[last] - origin

        held = field.clocked(np.zeros(field.inputs), 1.0)

        def given(t: float) -> np.ndarray:
            return inputs(origin + t) if callable(inputs) else inputs

        def beside(t: float) -> np.ndarray:
            return field.clocked(given(t), origin - self.epoch + t)

        def point(t: float, x: np.ndarray) -> np.ndarray:
            return np.concatenate([x, beside(t)])

        def rates(t: float) -> np.ndarray:
            if not callable(inputs):
                return held
            early, late = np.clip(t + DIFFERENCE_STEP * longest * np.array([-1, 1]), min(end, 0), max(end, 0))
            return field.clocked((given(late) - given(early)) / (late - early), 1.0)

        def solver_from(t: float, x: np.ndarray) -> Solver | Piecewise:
            self.size = np.maximum(self.size, np.abs(x))
            smooth = partial(Solver, end=end, rtol=TOLERANCE, atol=SMALLEST_SHARE * self.size, longest=longest)
            if jumping:
                return Piecewise(
                    sided(field), beside, t, x, end, rates=rates, size=self.size, smooth=smooth, longest=longest
                )
            return smooth(lambda t, x: self.rhs.value(point(t, x)), lambda t, x: self.rhs.jacobian(point(t, x)), t, x)

        solver, steps, checked = solver_from(0.0, self.states[first]), 0, 0.0
        with np.errstate(all="ignore"):
            while self.done <= last:
                before, previous = solver.t, solver.y
                solver.step()
                steps += 1
                stuck, crawling = solver.t == before, False
                if steps % STEPS_BETWEEN_CHECKS == 0:
                    left, pace = elapsed[-1] - abs(solver.t), (abs(solver.t) - checked) / STEPS_BETWEEN_CHECKS
                    crawling, checked = left > MOST_STEPS * pace, abs(solver.t)
                beyond = before * (1 + NUDGE)
                jumps = stuck and (given(beyond) != given(before)).any()
                if crawling or (stuck and not jumps) or not (np.abs(solver.y) < HUGE * self.usual).all():
                    raise self._stopped(origin + before, previous)
                reached = first + int(np.searchsorted(elapsed, abs(beyond if jumps else solver.t), "right"))
                if reached > self.done:
                    rows = slice(self.done, reached)
                    self.states[rows] = previous if jumps else solver.between(self.times[rows] - origin)
                    self.done = reached
                if self.done <= last and (jumps or (np.abs(solver.y) > OUTGROWN * self.size).any()):
                    solver = solver_from(beyond, previous) if jumps else solver_from(solver.t, solver.y)

    def _stopped(self, time: float, state: np.ndarray) -> BlowUpError:
        growth = np.abs(state) / sizes(self.states[0]).max()
        worst = int(np.argmax(growth))
        where = f"at t = {time:.6g}, where {self.rhs.field.dictionary.names[worst]} = {state[worst]:.3g}"
        if growth[worst] > OUTGROWN:
            cause = f"the solution blows up {where}. Start within the range of the data, or simulate a shorter time."
        else:
            cause = (
                f"the simulation stalls {where}: the equations are singular or undefined there, or so fast that the "
                f"rest would take over {MOST_STEPS:,} steps. Simulate a shorter time."
            )
        kept = f"This error's `states` holds the {self.done} rows before that."
        return BlowUpError(f"{cause} {kept}", time, self.states[: self.done].copy())


def compiled_run(rhs: RightHandSide, x0: np.ndarray, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the states at `times`, under inputs from `over_steps`, by explicit compiled steps.

    They are NaN from where those fail: the equations are stiff, stick, blow up, or call a user's function.
    """
    rhs, epoch = _with_epoch(rhs, times)
    if rhs.program is None:
        return np.vstack([x0, np.full((len(times) - 1, len(x0)), np.nan)])
    size, durations = sizes(x0), np.diff(times)
    box, curves = HUGE * np.maximum(size, 1.0), curves[: len(durations)]
    method = flow.stepper(SMALLEST_SHARE, size, (-box, box), MOST_EXPLICIT_STEPS, TOLERANCE)
    curves = with_clock(curves, times[:-1] - epoch, durations) if rhs.field.timed else curves
    return flow.trajectory(rhs.program, method, np.ascontiguousarray(x0), np.ascontiguousarray(curves), durations)


def advance_each(rhs: RightHandSide, starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Advance each row of `starts` (states, inputs, and the time if the field is timed) by its own duration."""
    field, d = rhs.field, rhs.states
    first, inputs = starts[:, :d], starts[:, d : d + field.inputs]
    clocks = starts[:, -1] if field.timed else np.zeros(len(starts))

    few = len(starts) <= (FEW_ROWS if rhs.program is not None else 1)
    kinked = not few and field.has(*SWITCHES)  # rows cannot share their steps if each has its kinks at other times

    def alone(x: np.ndarray, u: np.ndarray, clock: float, duration: float) -> np.ndarray:
        times = clock + np.array([0.0, duration][: 2 if duration else 1])
        if (kinked or few) and np.isfinite(end := compiled_run(rhs, x, u[None, :, None], times)[-1]).all():
            return end
        return simulate(rhs, x, times, u if len(u) else None)[-1]

    def slopes(share: float, flat: np.ndarray) -> np.ndarray:
        points = field.clocked(np.hstack([flat.reshape(-1, d), inputs]), clocks + share * durations)
        return (durations[:, None] * field(points)).ravel()

    with np.errstate(all="ignore"):
        if not (few or kinked) and np.isfinite(slopes(0.0, first)).all():
            tolerance = 0.1 * TOLERANCE  # the solver bounds the mean error of the rows, not the worst
            solver = scipy.integrate.DOP853(
                slopes, 0.0, first.ravel(), 1.0, rtol=tolerance, atol=tolerance * sizes(first).ravel()
            )
            for _ in range(MOST_EXPLICIT_STEPS):
                if solver.step() is not None or solver.status != "running":
                    break
            if solver.status == "finished" and np.isfinite(solver.y).all():
                return solver.y.reshape(-1, d)
    return np.array([alone(*row) for row in zip(first, inputs, clocks, durations, strict=True)])
