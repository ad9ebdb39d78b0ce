"""Running a field under a sampled input, or none: compiled, with the general solver for whatever that cannot do."""

from collections.abc import Sequence

import numpy as np

from koopnet.dynamics import flow, simulate
from koopnet.dynamics.inputs import Interpolation, over_steps, with_clock
from koopnet.dynamics.program import Compiler


def driven(
    rhs: simulate.RightHandSide,
    x0: np.ndarray,
    times: np.ndarray,
    rows: np.ndarray,
    how: Sequence[Interpolation],
    first: int = 0,
) -> np.ndarray:
    """The states at times[first:], from x0 at the first of those. The times rise, and each has a row of inputs."""
    durations = np.append(np.diff(times), 0.0)
    curves, times = over_steps(rows, durations, how)[first:], times[first:]
    if rhs.arrays is not None:
        program, size = Compiler(rhs.field.dictionary).program(rhs.field.entries()), simulate.sizes(x0)
        clocked = with_clock(curves, times, durations[first:]) if rhs.field.timed else curves
        box = simulate.HUGE * np.maximum(size, 1.0)
        method = flow.stepper(
            simulate.SMALLEST_SHARE, size, (-box, box), simulate.MOST_EXPLICIT_STEPS, simulate.TOLERANCE
        )
        if np.isfinite(states := flow.trajectory(program, method, x0, clocked, durations[first:-1])).all():
            return states
    if curves.shape[2] == 1:
        return simulate.simulate(rhs, x0, times, curves[:, :, 0] if rows.size else None)

    def inputs(t: float) -> np.ndarray:
        k = min(max(int(np.searchsorted(times, t, "right")) - 1, 0), len(times) - 2)
        return curves[k] @ ((t - times[k]) / (times[k + 1] - times[k])) ** np.arange(curves.shape[2])

    return simulate.simulate(rhs, x0, times, inputs)
