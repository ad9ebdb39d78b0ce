"""Random paths of dx = F dt + σ dW, in Itô's sense, by Heun's method on all paths at once.

The drift is averaged over both ends of a step and the noise taken at its start. That has weak order two for a constant
diffusion, and weak order one otherwise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from koopnet.checks import whole_number
from koopnet.dynamics.diffusion import constant, square_root
from koopnet.dynamics.field import Diffusion, Field
from koopnet.dynamics.solvers.discontinuities import sided
from koopnet.dynamics.solvers.simulate import HUGE, MOST_STEPS, RightHandSide, input_rows, sampled_inputs
from koopnet.errors import BlowUpError, KoopnetError, warn
from koopnet.memory import count_text, reserve

# The limits on a step times the drift's fastest rate. The first keeps the bias of a stationary variance within 0.3%.
# The second is for the outermost paths, which are few.
DRIFT_STEP, OUTER_STEP = 0.1, 0.4
# The same limit for the rate at which the noise changes with the state, where the error is of first order.
NOISE_STEP = 0.005
# In one step, a jump in the drift may move a state by this fraction of what the noise does. However weak the noise,
# jumps divide the interval between two times into at most this many steps.
JUMP_SHARE, MOST_JUMP_STEPS = 0.1, 200
# The rates are measured again after this many steps, as far out as a path may get in that time.
STEPS_BETWEEN_CHECKS = 16
# A negative diffusion in this share of the steps is more than an overshoot at a boundary.
NOTABLE_NEGATIVE = 0.01


class _Noise:
    """σσᵀ as a function of the state."""

    def __init__(self, field: Field, diffusion: Diffusion) -> None:
        self.states, self.negative, self.draws = field.states, 0, 0
        pairs = sorted(
            {(i, i) for i in range(self.states)} | {key[:2] for key in diffusion}, key=lambda p: p[0] != p[1]
        )
        pairs[: self.states] = sorted(pairs[: self.states])
        self.rows, self.columns = np.array(pairs).T
        entries = {(pairs.index((i, j)), term): weight for (i, j, term), weight in diffusion.items()}
        self.entries = Field.of(field.dictionary, len(pairs), entries)  # the diagonal comes first
        matrix = constant(diffusion, self.states)
        self.root = None if matrix is None else square_root(matrix)[0]

    def variances(self, points: np.ndarray) -> np.ndarray:
        return self.entries(points)[:, : self.states]

    def times(self, points: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """σ(x) · normal, for each path."""
        if self.root is not None:
            return normal @ self.root.T
        values = np.nan_to_num(self.entries(points))
        if len(self.rows) == self.states:
            kicks, negative = np.sqrt(np.maximum(values, 0.0)) * normal, (values < 0).any(axis=1)
        else:
            matrices = np.zeros((len(points), self.states, self.states))
            matrices[:, self.rows, self.columns] = matrices[:, self.columns, self.rows] = values
            roots, negative = square_root(matrices)
            kicks = np.einsum("pij,pj->pi", roots, normal)
        self.negative, self.draws = self.negative + int(negative.sum()), self.draws + len(points)
        return kicks


def _step(rhs: RightHandSide, noise: _Noise, points: np.ndarray, longest: float) -> float:
    """Return the longest step up to `longest` that resolves drift and noise near the median and outermost paths."""
    d = rhs.states
    offsets = np.abs(points[:, :d] - points[:, :d].mean(axis=0))
    ranking = np.argsort((offsets / (offsets.mean(axis=0) + np.finfo(float).tiny)).max(axis=1))
    chosen = points[ranking[[len(points) // 2, -1]]]
    slopes, variances, step = rhs.field(chosen), noise.variances(chosen), longest
    while step > 0:
        span, probes = STEPS_BETWEEN_CHECKS * step, np.tile(chosen, (3, 1, 1))
        reach = np.sqrt(np.abs(variances) * span) + np.abs(slopes) * span
        probes[:, :, :d] += np.array([-1.0, 0.0, 1.0])[:, None, None] * reach
        flat = probes.reshape(-1, points.shape[1])
        jacobians = np.nan_to_num([rhs.jacobian(point) for point in flat], posinf=HUGE, neginf=-HUGE)
        rate = (np.abs(np.linalg.eigvals(jacobians)).reshape(3, 2, d).max(axis=(0, 2)) / [DRIFT_STEP, OUTER_STEP]).max()
        if noise.root is None:
            curvature = np.diff(noise.variances(flat).reshape(3, -1, d), 2, axis=0)[0] / (2 * reach**2)
            rate = max(rate, np.abs(curvature[np.isfinite(curvature)]).max(initial=0.0) / NOISE_STEP)
        if step * rate <= 1:
            break
        step = max(step / 4, 0.9 / rate)
    return step


def _over_jumps(field: Field, noise: _Noise, points: np.ndarray, gap: float) -> float:
    """Return the longest step up to `gap` that resolves the drift's jumps, which its Jacobian does not show."""
    if not field.has("sign"):
        return gap
    heights = np.array([sided(field).heights(point) for point in points])
    steps = JUMP_SHARE**2 * noise.variances(points)[heights > 0] / heights[heights > 0] ** 2
    return max(steps.min(initial=gap), gap / MOST_JUMP_STEPS)


def random_paths(
    rhs: RightHandSide, diffusion: Diffusion | None, x0: np.ndarray, times: np.ndarray, u: Any, paths: Any, seed: Any
) -> np.ndarray:
    """Simulate (paths, len(times), d) from one row of x0, or one for each path. Steps end at each of `times`."""
    if paths is None:
        raise KoopnetError("seed= is for random paths. Ask for them with paths=, or leave it out to follow the drift.")
    if diffusion is None:
        raise KoopnetError("this model has no random paths. Fit with stochastic=True, or write it with diffusion=.")
    count, d = whole_number(paths, "paths", 1), rhs.states
    if len(x0) not in (1, count):
        raise KoopnetError(f"x0 has {len(x0)} rows for {count} paths. Give one state, or one for each path.")
    if times[-1] < times[0]:
        raise KoopnetError("a random process cannot run backwards. Give times that rise.")
    reserve(count * (len(times) + 8) * d, f"{count_text(count)} paths", "Ask for fewer paths or fewer times.")
    rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed"))
    noise, inputs = _Noise(rhs.field, diffusion), _inputs(rhs.field, u, times)
    states, points = np.empty((count, len(times), d)), np.empty((count, d + rhs.field.inputs + rhs.field.timed))
    states[:, 0] = points[:, :d] = x0
    x, largest = points[:, :d], HUGE * max(np.abs(x0).max(), 1.0)
    step, taken, held = np.inf, 0, inputs(0, times[0])
    with np.errstate(all="ignore"):
        for row, gap in enumerate(np.diff(times)):
            left = gap
            if not callable(u) and (held != (held := inputs(row, times[row]))).any():
                taken = 0  # new inputs may bring new rates
            while left > 0:
                now = times[row + 1] - left
                points[:, d:] = rhs.field.clocked(inputs(row, now), now)
                if taken % STEPS_BETWEEN_CHECKS == 0:
                    step = _step(rhs, noise, points, min(2 * step, _over_jumps(rhs.field, noise, points[:2], gap)))
                if not step * MOST_STEPS > gap:
                    raise _stopped(now, states[:, : row + 1])
                h, slope = left / np.ceil(left / step * (1 - 1e-9)), rhs.field(points)
                x += h * slope + np.sqrt(h) * noise.times(points, rng.standard_normal(x.shape))
                points[:, d:] = rhs.field.clocked(inputs(row, now + h), now + h)
                x += h / 2 * (rhs.field(points) - slope)
                left, taken = left - h, taken + 1
                if not np.abs(x).max() < largest:
                    raise _stopped(now, states[:, : row + 1])
            states[:, row + 1] = x
    if noise.negative > NOTABLE_NEGATIVE * noise.draws:
        warn(
            f"the diffusion has a negative eigenvalue in {noise.negative / noise.draws:.0%} of the steps, where it was "
            "taken as zero. The paths have left the range in which the model holds."
        )
    return states


def _inputs(field: Field, u: Any, times: np.ndarray) -> Callable[[int, float], np.ndarray]:
    """Return the inputs as a function of an interval's first row in `times`, and of a time within the interval."""
    if callable(u):
        return lambda _, time: input_rows(field, u(time), 1)[0]
    held = sampled_inputs(field, u, len(times))
    return lambda row, _: held[row]


def _stopped(time: float, states: np.ndarray) -> BlowUpError:
    return BlowUpError(
        f"a random path blows up, or meets a singularity, at t = {time:.6g}. Start within the range of the data, or "
        f"simulate a shorter time. This error's `states` holds the {states.shape[1]} rows of each path before that.",
        time,
        states.copy(),
    )
