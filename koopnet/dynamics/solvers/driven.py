"""Running a field under a sampled input, or none: compiled, with the general solver for whatever that cannot do."""

from collections.abc import Sequence

import numpy as np

from koopnet.dynamics.compiled.pointwise import RightHandSide
from koopnet.dynamics.inputs import Interpolation, over_steps
from koopnet.dynamics.solvers import simulate
from koopnet.errors import BlowUpError

# Where the motion sticks, the general solver first takes this many rows, and compiled code then tries up to this many.
FIRST_STRETCH, MOST_ROWS = 16, 4096


def driven(
    rhs: RightHandSide,
    x0: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
    how: Sequence[Interpolation],
    first: int = 0,
) -> np.ndarray:
    """Return the states at times[first:], starting from x0. The times rise, and each has a row of inputs."""
    curves, times = over_steps(rows, np.append(np.diff(times), 0.0), how)[first:], times[first:]
    states = simulate.compiled_run(rhs, x0, curves, times)
    done, stretch = _finite_rows(states), FIRST_STRETCH
    if done < len(times) and not rhs.field.has("sign"):
        return _general(rhs, x0, curves, times)
    while done < len(times):  # the motion sticks, so the general solver takes ever longer stretches
        part = slice(done - 1, done + stretch)
        try:
            states[part] = _general(rhs, states[done - 1], curves[part], times[part])
        except BlowUpError:
            return _general(rhs, x0, curves, times)  # so that the error holds all the rows before it
        part = slice(last := min(done + stretch, len(times)) - 1, last + MOST_ROWS)
        states[part] = simulate.compiled_run(rhs, states[last], curves[part], times[part])
        free = _finite_rows(states[part])
        done, stretch = last + free, FIRST_STRETCH if free > 1 else 2 * stretch
    return states


def _finite_rows(states: np.ndarray) -> int:
    return int(np.isfinite(states).all(axis=1).sum())


def _general(rhs: RightHandSide, x0: np.ndarray, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
    if curves.shape[2] == 1:
        return simulate.simulate(rhs, x0, times, curves[:, :, 0] if curves.size else None)

    def inputs(t: float) -> np.ndarray:
        k = min(max(int(np.searchsorted(times, t, "right")) - 1, 0), len(times) - 2)
        return curves[k] @ ((t - times[k]) / (times[k + 1] - times[k])) ** np.arange(curves.shape[2])

    return simulate.simulate(rhs, x0, times, inputs)
