"""Carrying a state through time: by Taylor steps under an MPO, or at once under an estimated generator."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import expm

from koopnet.errors import KoopnetError
from koopnet.koopman.reading.network import Trains
from koopnet.mpo import taylor
from koopnet.mpo.gauge import Gauge
from koopnet.train.chains import Cores, added, closed, overlap
from koopnet.train.rounding import Limits, rounded

# A run that would need more steps than this, minutes' worth at the least, is stopped.
MOST_STEPS = 20_000
# The pace is judged after this many steps, since the first ones may be short.
TRIAL_STEPS = 20
# A step this many times shorter than its gauge was made for is taken again.
MISJUDGED = 10.0

Path = Iterator[tuple[Cores, float]]  # the state at each time, and the error so far


def by_generator(
    parts: Trains, start: Cores, times: np.ndarray, limits: Limits, gauge_for: Callable[[Cores], Gauge]
) -> Path:
    """exp(tL) v = v + upper (exp(t center) − I) lowerᵀ v, since lowerᵀ upper = I."""
    vector = overlap(parts.lower, start)
    for time in times:
        with np.errstate(all="ignore"):
            change = expm(time * parts.center) @ vector - vector
        if not np.isfinite(change).all():
            raise KoopnetError(f"exp(tL) overflows by t = {time:g}. Evolve for a shorter time.")
        cores = added([start, closed(parts.upper, change)], [1.0, 1.0])
        gauge = gauge_for(cores)
        state = rounded(gauge.enter(cores), limits)
        yield gauge.leave(state.state()), state.error


def by_steps(
    matrix: Cores,
    cores: Cores,
    times: np.ndarray,
    limits: Limits,
    gauge_for: Callable[[Cores, float], Gauge],
    exact_order: int | None = None,
) -> Path:
    """Each step is taken in gauge_for(its first state, its likely length). Times within a step cost no product."""
    waiting, sign, end = list(np.abs(times)), math.copysign(1.0, times[-1]), abs(times[-1])
    now, error, length, steps, rng = 0.0, 0.0, end, 0, np.random.default_rng(0)
    while True:
        gauge, expected = gauge_for(cores, length), length
        operator = gauge.operator(matrix, [core.shape[1] for core in cores])
        operator[0] = sign * operator[0]
        series = taylor.expand(operator, rounded(gauge.enter(cores), limits), end - now, limits, rng, exact_order)
        length, steps = series.reach, steps + 1
        if steps >= TRIAL_STEPS and (length * MOST_STEPS < end - now or steps > 2 * MOST_STEPS):
            raise KoopnetError(
                f"at t = {sign * now:.6g} the steps are only {length:.2g} long, so t = {sign * end:g} is over "
                f"{MOST_STEPS:,} steps away: the operator is stiff, or the closure has failed and the state blows "
                "up. Evolve for a shorter time."
            )
        if length < min(expected / MISJUDGED, end - now):
            continue
        while waiting and waiting[0] - now <= length:
            state = series.at(max(waiting.pop(0) - now, 0.0), limits)
            yield gauge.leave(state.state()), error + state.error
        if not waiting:
            return
        state = series.at(length, limits)
        cores, now, error = gauge.leave(state.state()), now + length, error + state.error
