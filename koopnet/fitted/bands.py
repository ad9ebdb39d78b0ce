"""Bands about a forecast, from the errors of the fit and of the state that the forecast starts from."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from koopnet.errors import BlowUpError, KoopnetError
from koopnet.fitted.courses import course
from koopnet.fitted.forecasting import checked_rows, full_forecast
from koopnet.fitted.result import Result
from koopnet.fitted.running import Runner
from koopnet.fitted.smoothing import variances_along
from koopnet.linalg import upper

# The forecast is differentiated over this share of a standard error.
NUDGE = 0.2
# Once a nonlinear forecast is uncertain by this share of the spread, it may have taken another branch or lost its
# phase. First-order errors can shrink again after that, so the band is kept as wide as the motion itself.
LOST = 0.25


def bands(runner: Runner, past: Any, times: np.ndarray, u: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper limits of all states, to first order in the errors."""
    result, (values, rows) = runner.result, checked_rows(runner, past, times, u)
    if result.estimates is not None and (found := course(result.estimates, values, times, rows)) is not None:
        return found.bands(level)
    if (parametric := result.parametric) is None or result.record is None or result.scale is None:
        raise KoopnetError(
            "bands need the covariance of a deterministic fit. This model was written down, is a random process, "
            "or was saved by an earlier version."
        )
    states = full_forecast(runner, values, times, rows, u)
    variances = variances_along(result, values, times, rows, states)
    for change in upper(parametric.spread.T):
        try:
            moved = full_forecast(Runner(_moved(result, NUDGE * change)), values, times, rows, u)
        except BlowUpError as error:
            moved = np.where(times[:, None] < error.time, states, np.inf)
        variances += ((moved - states) / NUDGE) ** 2
    if result.field.dictionary.atoms or any(result.field.dictionary.degree(term) > 1 for term in result.field.terms):
        lost = (~(variances <= (LOST * result.scale) ** 2))[:, result.measured].any(axis=1)
        lost = np.maximum.accumulate(lost & (np.arange(len(times)) >= len(values)))
        variances[lost] = np.fmax(
            variances[lost], (states[lost] - result.record.states.mean(axis=0)) ** 2 + result.scale**2
        )
    reach = student(result, level) * np.sqrt(variances)
    return states - reach, states + reach


def student(result: Result, level: float) -> float:
    """Return how many standard errors to either side hold this probability, by Student's t."""
    freedom = np.inf if result.evidence is None else max(result.evidence.values - result.evidence.parameters, 1)
    return float(scipy.special.stdtrit(freedom, (1 + level) / 2))


def _moved(result: Result, change: np.ndarray) -> Result:
    assert result.parametric is not None
    field, outputs = result.parametric.field(change), result.parametric.observed(change)
    return replace(result, field=field, outputs={**result.outputs, **outputs}, estimates=None)
