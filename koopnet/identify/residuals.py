"""What is left over after a fit: measurement noise alone, or something that the equations miss."""

from dataclasses import dataclass, replace

import numpy as np

from koopnet.identify import kalman
from koopnet.identify.shooting import Fit, Shooting

# A process error is real when it gains this much in −2 log likelihood, plus 2 for each state. By chance: 1 in 10⁴.
REAL_PROCESS_ERROR = 14.0
# Innovations are correlated when an autocorrelation is this many standard errors from zero.
CORRELATED = 4.0
# Beyond these, in `Residuals.process_share` and `memory`, the misfit is systematic.
TOLERATED_PROCESS = 0.03
TOLERATED_MEMORY = 2.0


@dataclass(frozen=True)
class Residuals:
    """A summary of the innovations.

    Attributes:
        process_share: the share of the data's degrees of freedom that the process error takes up; 0 if the
            data are as likely without it.
        memory: the integrated autocorrelation time, in steps; 1 if the innovations are white.
        outliers: the steps that miss by far more than the rest.
        worst_miss: the largest innovation at an outlier, as a share of the largest change over a step.
        failures: the steps that could not be integrated.
    """

    process_share: float
    memory: float
    outliers: int
    worst_miss: float
    failures: int

    @property
    def systematic(self) -> bool:
        """Whether much of the misfit is not independent noise."""
        return self.process_share > TOLERATED_PROCESS or self.memory > TOLERATED_MEMORY

    @property
    def white(self) -> bool:
        """Whether the data look like the exact flow plus independent noise."""
        return not self.process_share and self.memory == 1 and not self.failures and self.outliers <= 2


def residuals(shooting: Shooting, fit: Fit) -> Residuals:
    tangent = shooting.tangent(fit, np.zeros_like(shooting.pool.free))
    floor = shooting.floor(fit)
    fit, passed = shooting.tuned(fit, tangent, floor)
    rigid = replace(fit, noise=fit.noise + fit.process / 2, process=0 * fit.process)
    for _ in range(2):
        rigid = shooting.tuned(rigid, tangent, floor)[0]
    erring = fit.noise + fit.process > 3 * floor * shooting.data.scale**2  # the others have no errors to speak of
    share = 0.0
    if not rigid.score < fit.score + REAL_PROCESS_ERROR + 2 * shooting.data.states:
        share = float((erring * fit.process) @ kalman.backward(tangent.linear, passed)[1][1, 1]) / shooting.data.count
    memory = max(map(correlation_time, kalman.standardized(passed).T[erring]), default=1.0)
    outlying, data = passed.inflation > 1, shooting.data
    worst = np.abs(passed.innovations[outlying] / data.scale).max(initial=0.0) / (data.move(1).max() + 1e-300)
    return Residuals(share, memory, int(outlying.sum()), float(worst), tangent.failures)


def correlation_time(series: np.ndarray) -> float:
    """1 + 2 Σ autocorrelations, up to the first that is not positive; 1 unless the first is significant."""
    count = len(series)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * count)) ** 2)[:count]
    if count < 2 or not covariances[1] > CORRELATED * covariances[0] / np.sqrt(count):
        return 1.0
    return float(2 * covariances[: np.argmax(np.append(covariances, 0.0) <= 0)].sum() / covariances[0] - 1)
