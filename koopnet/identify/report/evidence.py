"""The log likelihood of a state-space fit, on the footing of the classical fit's, so that the two compare."""

import numpy as np

from koopnet.fitted.result import Evidence
from koopnet.identify.candidates.candidate import Candidate
from koopnet.statespace.inference import kalman


def evidence(candidate: Candidate) -> Evidence | None:
    """Return the likelihood with each run's first state at its best value, and counted among the parameters."""
    fit, likelihood, data = candidate.fit, candidate.likelihood, candidate.problem.data
    if candidate.matched or not np.isfinite(fit.score):
        return None
    linear, first = likelihood.linearized(fit).linear, np.flatnonzero(data.position == 0)
    corrections, defects = kalman.backward(linear, likelihood.filtered(linear, fit.variances))[0], linear.defects.copy()
    defects[first - 1] = corrections[first]
    known = np.repeat((data.position == 0)[:, None], data.states, axis=1)
    filtered = likelihood.filtered(linear._replace(defects=defects, known=known), fit.variances)
    # Without noise a first value would have an infinite density, so it gets the error of a step.
    filtered.variances[first] += (
        (filtered.variances[first] > 0) * fit.variances[1] * data.scale**2 * data.profile[first]
    )
    count = int(np.count_nonzero(filtered.variances))
    variances = data.measured.sum() + data.states * (not (fit.tight or likelihood.deterministic))
    parameters = len(fit.theta) + count - data.count + variances
    return Evidence(-(kalman.deviance(filtered) + count * np.log(2 * np.pi)).item() / 2, int(parameters), count)
