"""Signs that the data were recorded in a closed loop, where an input is the output of a controller."""

from typing import NamedTuple

import numpy as np

from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.likelihood import Fit

# A controller is looked for among the laws with so many earlier rows, as a PID controller has.
MEMORY = 2
# It leaves less than this share of what an input's own past leaves of it, and of what noise in the readings would add.
CLOSE = 0.05


class Controller(NamedTuple):
    """An input that a controller sets. If it is `excited`, the set point changes now and then."""

    input: int
    excited: bool


def _regressed(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and residuals of a regression that ignores the worst fifth of the rows."""
    kept = np.ones(len(target), dtype=bool)
    for _ in range(4):
        weights = np.linalg.lstsq(columns[kept], target[kept])[0]
        kept = np.abs(left := target - columns @ weights) <= np.quantile(np.abs(left), 0.8)
    return weights, left


def controllers(data: Observations, noise: np.ndarray) -> list[Controller]:
    """List the inputs that follow even the `noise` of the readings, as no cause of those readings could."""
    rows, found = np.flatnonzero(data.position >= MEMORY)[:3000], list[Controller]()
    if len(rows) < 10 * (MEMORY + 1) * (data.states + 1):
        return found
    standard = (data.points - data.points.mean(axis=0)) / (data.points.std(axis=0) + 1e-300)
    readings = np.hstack([standard[rows - lag, : data.states] for lag in range(MEMORY + 1)])
    for k in data.varying_inputs:
        u = standard[:, data.states + k]
        past = np.column_stack([np.ones(len(rows)), *(u[rows - lag] for lag in range(1, MEMORY + 1))])
        own = np.median(np.abs(_regressed(past, u[rows])[1]))
        weights, left = _regressed(np.hstack([readings, past]), u[rows])
        echo = np.linalg.norm(weights[: readings.shape[1]] * np.tile(noise, MEMORY + 1))
        if own > 1e-6 and np.median(np.abs(left)) < CLOSE * min(own, echo):
            found.append(Controller(k, bool(left.std() > 5 * CLOSE * own)))
    return found


def growth(data: Observations, fit: Fit) -> float:
    """Return the rate in a step at which errors grow everywhere along a driven record, or 0 if they do not.

    Such a plant only stays in its range under feedback, so free runs under the recorded input must diverge.
    """
    if fit.linear is None or not data.driven:
        return 0.0
    steps = np.flatnonzero(fit.linear.spread)
    transitions = np.nan_to_num(fit.linear.transitions[steps[:: len(steps) // 20 + 1]])
    rate = float(np.log(np.abs(np.linalg.eigvals(transitions)).max(axis=1).min() + 1e-300)) if len(steps) else 0.0
    return rate if rate * data.usual_run > 10 else 0.0
