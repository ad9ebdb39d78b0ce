"""The variances of the noise and of the process error, by maximum marginal likelihood."""

from dataclasses import replace

import numpy as np

from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.likelihood import Fit, Likelihood

# Variances stay within this ratio of the largest, so that the filter keeps its digits, and above this rounding error.
RANGE, LEAST = 1e-7, 1e-24
# A gain in −2 log likelihood below this moves no parameter by a third of its standard error.
CONVERGED = 0.1


def floor_of(fit: Fit) -> float:
    return max(RANGE * float(fit.variances.max()), LEAST)


def _bounded(likelihood: Likelihood, variances: np.ndarray, floor: float) -> np.ndarray:
    """Clip the variances. A hidden state's noise only sets its diffuse prior, so it copies the largest measured."""
    noise, process = np.clip(variances, floor, 1e2)
    if derived := list(likelihood.data.derived):  # the likelihood does not determine their variances
        noise[derived], process[derived] = np.delete(noise, derived).max(), np.delete(process, derived).max()
    noise = np.maximum(noise, likelihood.data.rounding**2)
    noise[~likelihood.data.measured] = noise[likelihood.data.measured].max()
    return np.array([noise, np.full_like(process, floor) if likelihood.deterministic else process])


def updated(
    likelihood: Likelihood, fit: Fit, linear: kalman.Linear, floor: float | None = None
) -> tuple[Fit, kalman.Filtered]:
    """Improve the variances by the multiplicative update of Fellner and Schall. Return the scored fit and its filter.

    The floor is held fixed meanwhile; otherwise a state without noise would pull the others' variances down.
    """
    floor = floor_of(fit) if floor is None else floor
    variances = _bounded(likelihood, fit.variances, floor)
    filtered = likelihood.filtered(linear, variances)
    score, power = likelihood.score(fit.theta, linear, filtered), 1.0
    for _ in range(4):
        quadratic, trace = kalman.backward(linear, filtered)[1].swapaxes(0, 1)
        ratio = np.divide(quadratic, trace, out=np.ones_like(trace), where=trace > 0)
        # The common factor is exact. The ratios between variances converge slowly, so their steps are lengthened.
        freedom = variances * likelihood.data.scale**2 * np.maximum(trace, 0) * np.where(variances > 2 * floor, 1, 1e-9)
        common = max(np.sum(freedom * ratio) / (np.sum(freedom) + 1e-300), 1e-30)
        trial = _bounded(
            likelihood, variances * common * np.clip(np.maximum(ratio / common, 0) ** power, 1e-2, 1e2), floor
        )
        if not np.isfinite(trial).all():  # the filter would skip every value, which scores well
            break
        following = likelihood.filtered(linear, trial)
        gain = score - likelihood.score(fit.theta, linear, following)
        if gain > 0:
            variances, filtered, score = trial, following, score - gain
        if abs(gain) < CONVERGED or (power == 1 and not gain > 0):
            break
        power = 2 * power if gain > 0 else 1.0
    return replace(fit, variances=variances, score=score), filtered


def revived(fit: Fit) -> Fit | None:
    """Restore noise variances that have collapsed, which multiplicative updates cannot. Return None if none has."""
    noise, process = fit.variances
    if not (lost := noise < 0.1 * process).any():
        return None
    return replace(fit, variances=np.where(lost, [process / 2, process / 100], fit.variances))
