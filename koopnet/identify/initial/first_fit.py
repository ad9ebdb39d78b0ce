"""Starting points for the optimiser of the likelihood, made from an initial estimate or an earlier fit."""

import numpy as np

from koopnet.identify.initial.matching import Match
from koopnet.statespace.data.observations import Observations, deviation
from koopnet.statespace.inference.likelihood import Fit
from koopnet.statespace.inference.variances import LEAST
from koopnet.statespace.model.parameters import Parameters


def started(data: Observations, match: Match) -> Fit:
    """Start at the observed states, and divide the estimate's residuals between noise and process error."""
    process = np.maximum(deviation(match.residuals), data.rounding + np.sqrt(LEAST))
    return _at_the_data(data, match.theta, np.clip(data.roughness, 0.1 * process, process), process)


def restarted(data: Observations, fit: Fit) -> Fit:
    """Start from a fit's parameters at the observed states of other rows, where noise adds to the process error."""
    return _at_the_data(data, fit.theta, np.sqrt(2 * fit.variances[0]), np.sqrt(2) * fit.errors)


def _at_the_data(data: Observations, theta: Parameters, noise: np.ndarray, process: np.ndarray) -> Fit:
    if np.isnan(data.values).any():  # estimated states must be free to move
        process = np.maximum(process, 0.1 * data.move(1))
    return Fit(theta, data.points[:, : data.states], np.array([noise, process]) ** 2 / 2)
