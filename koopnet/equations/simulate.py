"""Running a field forward: stiff or not, and stopping when it blows up."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import LSODA

from koopnet.checks import finite_array
from koopnet.equations.field import Field
from koopnet.equations.flow import path_integrals, stepper
from koopnet.equations.program import Compiler, evaluate, reach
from koopnet.errors import BlowUpError, KoopnetError

TOLERANCE = 1e-11
# The absolute tolerance, as a share of a variable's size: decay is followed this far down.
SMALLEST_SHARE = 1e-3 * TOLERANCE
# A state this many times its usual size has blown up; its fifth power is still a float.
HUGE = 1e50
# Every so many steps the pace is checked: a run that would need more than the limit, minutes' worth, is stopped.
STEPS_BETWEEN_CHECKS = 20_000
MOST_STEPS = 30_000_000
# Explicit steps over one interval, beyond which it is handed to the stiff solver.
MOST_EXPLICIT_STEPS = 500


class RightHandSide:
    """A field and its Jacobian at single points: compiled, unless it calls a user's function."""

    def __init__(self, field: Field) -> None:
        self.field, self.states = field, field.states
        bases = field.dictionary.bases
        self.functions = [[(v, bases[v].functions[index]) for v, index in term] for term in field.terms]
        self.arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None
        if all(function.kind != "user" for term in self.functions for _, function in term):
            program = Compiler(field.dictionary).program(field.terms, field.weights)
            self.arrays = (*program.terms, program.places, program.weights)

    def value(self, point: np.ndarray) -> np.ndarray:
        if self.arrays is not None:
            return evaluate(*self.arrays, point, self.states, False)[0]
        return self.field.weights @ [np.prod([f(point[v : v + 1]) for v, f in term]) for term in self.functions]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        if self.arrays is not None:
            return evaluate(*self.arrays, point, self.states, True)
        slopes = np.zeros((len(self.functions), len(point)))
        for row, term in zip(slopes, self.functions, strict=True):
            for by, _ in term:
                row[by] = np.prod([(f.derivative if v == by else f)(point[v : v + 1]) for v, f in term])
        return self.field.weights @ slopes[:, : self.states]


def input_rows(field: Field, u: Any, rows: int) -> np.ndarray:
    """u as one row for each of `rows` states; a single row serves for all."""
    names = field.dictionary.names[field.states :]
    if (u is None) != (not names):
        raise KoopnetError(f"this model needs u, for {', '.join(names)}" if names else "this model has no inputs u")
    if u is None:
        return np.empty((rows, 0))
    values = finite_array(u, "u")
    if values.size == len(names):
        return np.tile(values.ravel(), (rows, 1))
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
    if values.shape != (rows, len(names)):
        raise KoopnetError(f"u must have shape ({len(names)},) or ({rows}, {len(names)}), not {values.shape}")
    return values


def simulate(rhs: RightHandSide, x0: np.ndarray, times: np.ndarray, u: Any, scale: np.ndarray | None) -> np.ndarray:
    """The states at `times`, from x0 at times[0]. u is a function of time, or rows held until the next time."""
    states = np.empty((len(times), rhs.states))
    states[0] = x0
    size = np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0) if scale is None else scale
    if callable(u):
        _advance(rhs, lambda t: input_rows(rhs.field, u(t), 1)[0], times, states, range(len(times)), size)
        return states
    if u is not None and np.ndim(u) and len(u) == len(times) - 1 > 0 and np.size(u) > rhs.field.inputs:
        u = np.concatenate([u, np.asarray(u)[-1:]])
    held = input_rows(rhs.field, u, len(times))
    changes = [0, *(1 + np.flatnonzero((held[1:-1] != held[:-2]).any(axis=1))), len(times) - 1]
    for first, last in pairwise(changes):
        _advance(rhs, lambda _, row=held[first]: row, times, states, range(first, last + 1), size)  # type: ignore[misc]
    return states


def _advance(
    rhs: RightHandSide,
    inputs: Callable[[float], np.ndarray],
    times: np.ndarray,
    states: np.ndarray,
    rows: range,
    size: np.ndarray,
) -> None:
    """Fill `states[rows]` from the first of them."""
    origin, done = times[rows[0]], rows[0] + 1
    elapsed, driven = np.abs(times[: rows.stop] - origin), rhs.field.inputs > 0
    if done == rows.stop:
        return

    def point(t: float, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, inputs(origin + t)]) if driven else x

    solver = LSODA(
        lambda t, x: rhs.value(point(t, x)),
        0.0,
        states[rows[0]].copy(),
        times[rows[-1]] - origin,
        rtol=TOLERANCE,
        atol=SMALLEST_SHARE * size,
        jac=lambda t, x: rhs.jacobian(point(t, x)),
    )
    limit, steps, checked = HUGE * np.maximum(size, np.abs(states[0])), 0, 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # LSODA's own; a failure is reported below
        while done < rows.stop:
            before, previous = solver.t, solver.y.copy()
            solver.step()
            steps += 1
            stalled = solver.status == "failed" or solver.t == before
            if steps % STEPS_BETWEEN_CHECKS == 0:
                stalled |= (abs(solver.t) - checked) * MOST_STEPS < (elapsed[-1] - abs(solver.t)) * STEPS_BETWEEN_CHECKS
                checked = abs(solver.t)
            if stalled or not (np.abs(solver.y) < limit).all():
                raise _stopped(rhs.field, origin + before, previous, size, states[:done].copy())
            if abs(solver.t) >= elapsed[done]:
                stop = done + int(np.searchsorted(elapsed[done:], abs(solver.t), "right"))
                states[done:stop], done = solver.dense_output()(times[done:stop] - origin).T, stop


def _stopped(field: Field, time: float, state: np.ndarray, size: np.ndarray, states: np.ndarray) -> BlowUpError:
    worst = int(np.argmax(np.abs(state) / size))
    where = f"at t = {time:.6g}, where {field.dictionary.names[worst]} = {state[worst]:.3g}"
    if abs(state[worst]) > 1e3 * size[worst]:
        cause = f"the solution blows up {where}. Start within the range of the data, or simulate a shorter time."
    else:
        cause = (
            f"the simulation stalls {where}: the equations are singular or undefined there, or so fast that the rest "
            f"would take over {MOST_STEPS:,} steps. Simulate a shorter time."
        )
    return BlowUpError(f"{cause} This error's `states` holds the {len(states)} rows before that.", time, states)


def advance_each(rhs: RightHandSide, starts: np.ndarray, durations: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """Each row of `starts` (states, then inputs) after its own duration."""
    field, d = rhs.field, rhs.states
    size = np.abs(starts[:, :d]).max(axis=0) if scale is None else scale
    size = np.where(size > 0, size, size.max() or 1.0)
    compiler = Compiler(field.dictionary, starts)
    method = stepper(0.1 * TOLERANCE, size, reach(starts), MOST_EXPLICIT_STEPS)
    ends, forward = np.full((len(starts), d), np.nan), durations > 0
    ends[forward] = path_integrals(
        compiler.program(field.terms, field.weights),
        method,
        compiler.terms([]),
        starts[forward],
        np.ascontiguousarray(starts[forward, :d]),
        durations[forward],
    )[0]
    for row in np.flatnonzero(np.isnan(ends[:, 0])):
        times = np.unique([0.0, abs(durations[row])]) * np.sign(durations[row])
        ends[row] = simulate(rhs, starts[row, :d], times, starts[row, d:] if field.inputs else None, size)[-1]
    return ends
