"""The derivatives of a noisy signal, from its likeliest smoothing spline."""

import math

import numpy as np

from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference import kalman


def derivatives(data: Observations, values: np.ndarray, order: int) -> np.ndarray:
    """Return the likeliest smoothing spline and its derivatives, (N, order + 1), as an initial estimate.

    The spline is the Kalman smoother of an integrated random walk (Wahba), which handles gaps and uneven steps.
    """
    size, unit, spread = order + 2, data.usual_step, np.nanstd(values) or 1.0
    steps, ahead = data.durations / unit, np.maximum(np.arange(size) - np.arange(size)[:, None], 0)
    transitions = np.triu(steps[:, None, None] ** ahead / np.vectorize(math.factorial)(ahead))
    residuals = np.full((len(values), size), np.nan)
    residuals[:, 0] = (values - np.nanmean(values)) / spread
    linear = kalman.Linear(residuals, np.zeros_like(residuals), transitions, steps, np.ones_like(residuals))
    count = max(np.isfinite(values).sum() - size * (data.run[-1] + 1), 1)

    def filtered(bandwidth: float) -> kalman.Filtered:
        return kalman.forward(linear, np.ones(size), np.eye(size)[-1] * bandwidth ** (2 * size), True)

    def deviance(bandwidth: float) -> float:
        found = filtered(bandwidth)
        misfit = kalman.misfit(found)
        return kalman.deviance(found) - misfit + count * math.log(misfit + 1e-300)

    bandwidth = min(np.geomspace(min(2 / data.turn, 0.3), 2.0, 12), key=deviance)
    smoothed = kalman.backward(linear, filtered(bandwidth))[0][:, : order + 1] * spread / unit ** np.arange(order + 1)
    smoothed[:, 0] += np.nanmean(values)
    return smoothed
