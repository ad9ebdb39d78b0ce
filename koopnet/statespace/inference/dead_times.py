"""The dead times of the inputs as further parameters of a linearised model."""

from dataclasses import replace

import numpy as np

from koopnet.optimiser import DampedSteps
from koopnet.statespace.inference.likelihood import Fit, Likelihood, Linearization

# The change of a dead time, in steps, by which its derivative is taken. It is large beside the integrator's error.
NUDGE = 0.02


def delayed(likelihood: Likelihood, changes: np.ndarray) -> Likelihood:
    """Return the likelihood after these changes in the dead times that are not zero. They stay above zero."""
    if not len(changes):
        return likelihood
    data, rest = likelihood.data, iter(changes.tolist())
    how = [
        replace(own, dead_time=max(own.dead_time + next(rest), 1e-6 * data.usual_step)) if own.dead_time else own
        for own in data.interpolation
    ]
    return replace(likelihood, problem=replace(likelihood.problem, data=data.with_inputs(how)))


def with_dead_times(likelihood: Likelihood, fit: Fit, around: Linearization) -> Linearization:
    """Append a column of derivatives for each dead time that is not zero."""
    step, count = NUDGE * likelihood.data.usual_step, sum(how.dead_time > 0 for how in likelihood.data.interpolation)
    for changes in step * np.eye(count):
        moved = delayed(likelihood, changes).linearized(fit, fit.theta.frozen()).linear
        sensitivities = np.dstack([around.sensitivities, (moved.defects - around.linear.defects) / step])
        direct = np.nan_to_num(around.linear.residuals - moved.residuals) / step
        direct = None if around.direct is None else np.dstack([around.direct, direct])  # type: ignore[assignment]
        around = replace(around, sensitivities=sensitivities, direct=direct)
    return around


def spread_with_dead_times(likelihood: Likelihood, fit: Fit, spread: np.ndarray) -> np.ndarray:
    """Extend a square root of the covariance at fixed dead times by a row and a column for each dead time."""
    around = with_dead_times(likelihood, fit, likelihood.linearized(fit))
    rows = np.nan_to_num(likelihood.rows(around, likelihood.filtered(around.linear, fit.variances)))
    own, lags = rows[:, : len(spread)] @ np.nan_to_num(spread, posinf=0.0), rows[:, len(spread) : -1]
    shares = np.linalg.lstsq(own, lags)[0]  # how far the parameters can make up for a change in each dead time
    root = DampedSteps(lags - own @ shares, rows[:, -1]).spread * np.sqrt(
        np.sum(rows[:, -1] ** 2) / likelihood.data.count
    )
    return np.block([[spread, -spread @ shares @ root], [np.zeros((len(root), spread.shape[1])), root]])
