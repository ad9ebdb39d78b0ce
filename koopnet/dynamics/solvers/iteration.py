"""Running a map forward, in whole steps. These are the counterparts of the functions in `simulate`."""

import re
from typing import Any

import numpy as np

from koopnet.data.steps import whole_steps
from koopnet.dynamics.compiled import maps
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.field import Field
from koopnet.dynamics.solvers import simulate
from koopnet.errors import BlowUpError, KoopnetError


def delays(field: Field) -> dict[int, tuple[str, int]]:
    """Return {state: (variable, steps)} for the states that only hold an earlier value, as x[-2] does for x."""
    found = {}
    for i, name in enumerate(field.names if field.step else ()):
        if match := re.fullmatch(r"(.+)\[-([1-9][0-9]{0,5})\]", name, re.DOTALL):
            base, lag = match[1], int(match[2])
            source = f"{base}[-{lag - 1}]" if lag > 1 else base
            if [(field.dictionary.label(term), w) for term, w in field.equation(i)] == [(source, 1.0)]:
                found[i] = base, lag
    return found


def _check_span(field: Field, span: float) -> None:
    if span > simulate.MOST_STEPS * field.step:
        raise KoopnetError(f"that is over {simulate.MOST_STEPS:,} steps of {field.step:.6g}. Run a shorter time.")


def iterated(rhs: simulate.RightHandSide, x0: np.ndarray, times: np.ndarray, u: Any) -> np.ndarray:
    """Return the states at `times`, from x0. u is a function of time, or rows held until the next time."""
    field, d = rhs.field, rhs.states
    _check_span(field, np.ptp(times))
    rows = np.concatenate([[0], np.cumsum(whole_steps(np.diff(times), field.step))])
    clock = np.interp(np.arange(rows[-1] + 1), rows, times)
    if callable(u):
        inputs = np.vstack([simulate.input_rows(field, u(t), 1) for t in clock])
    else:
        inputs = np.repeat(simulate.sampled_inputs(field, u, len(times)), np.diff(rows, append=len(clock)), axis=0)
    points = np.column_stack([np.full((len(clock), d), np.nan), inputs, *[clock] * field.dictionary.timed])
    points[0, :d], limit = x0, simulate.HUGE * np.maximum(np.abs(x0), 1.0)
    if rhs.arrays is not None:
        program = Compiler(field.dictionary).program(field.entries())
        points = maps.iterate(program, points, np.isnan(points[:, :d]), -limit, limit)
    else:
        for k in range(1, len(points)):
            if not (np.abs(image := field(points[k - 1 : k])[0]) <= limit).all():
                break
            points[k, :d] = image
    if len(lost := np.flatnonzero(np.isnan(points[:, :d]).any(axis=1))):
        last, kept = lost[0] - 1, points[rows[rows < lost[0]], :d]
        worst = int(np.argmax(np.abs(points[last, :d])))
        raise BlowUpError(
            f"the map blows up or is undefined after step {last}, at t = {clock[last]:.6g}, where "
            f"{field.names[worst]} = {points[last, worst]:.3g}. Start within the range of the data. "
            f"This error's `states` holds the {len(kept)} rows before that.",
            float(clock[last]),
            kept,
        )
    return points[rows, :d]


def advance_each(rhs: simulate.RightHandSide, starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Advance each row of `starts` (states, then inputs, then any time) by its own duration."""
    field, d, points = rhs.field, rhs.states, np.array(starts, dtype=float)
    _check_span(field, np.abs(durations).max(initial=0.0))
    counts = whole_steps(durations, field.step)
    for k in range(counts.max(initial=0)):
        moving = counts > k
        points[moving, :d] = field(points[moving])
        points[moving, d + field.inputs :] += field.step
        if not (finite := np.isfinite(points).all(axis=1)).all():
            raise BlowUpError(
                f"the map blows up or is undefined at step {k + 1} from {starts[np.argmin(finite), :d].tolist()}. "
                "Start within the range of the data.",
                k * field.step,
                np.empty((0, d)),
            )
    return points[:, :d]
