"""The period of the steady oscillation that equations settle into, if there is one."""

import numpy as np

from koopnet.dynamics.solvers.simulate import RightHandSide, compiled_run

# The run has this many turns, of which the second half is judged, at this many samples in each.
TURNS, SAMPLES = 200, 40
# A cycle returns to within this share of its size, after at most this many loops. Its size is at least the last share
# of the data's standard deviation.
RETURN, MOST_LOOPS, LEAST_SIZE = 0.03, 4, 0.1


def cycle_period(rhs: RightHandSide, x0: np.ndarray, turn: float, scale: np.ndarray) -> float | None:
    """Run autonomous equations from x0, and time their returns to a Poincaré section. `turn` is a rough period."""
    times = np.linspace(0, TURNS * turn, TURNS * SAMPLES + 1)
    late = slice(len(times) // 2, None)
    states, times = compiled_run(rhs, x0, np.zeros((len(times), 0, 1)), times)[late] / scale, times[late]
    sizes = np.ptp(states, axis=0)
    if not np.isfinite(sizes).all() or sizes.max() < LEAST_SIZE:
        return None
    height = states[:, np.argmax(sizes)] - states[:, np.argmax(sizes)].mean()
    rows = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
    shares = height[rows] / (height[rows] - height[rows + 1])
    crossings = states[rows] + shares[:, None] * (states[rows + 1] - states[rows])
    for loops in range(1, min(MOST_LOOPS, len(rows) // 3) + 1):
        if np.ptp(crossings[::loops], axis=0).max() < RETURN * sizes.max():
            returns = (times[rows] + shares * (times[1] - times[0]))[::loops]
            return float(np.ptp(returns) / (len(returns) - 1))
    return None
