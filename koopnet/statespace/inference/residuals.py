"""Tests of whether the residuals of a fit are measurement noise alone, or show that the equations are incomplete."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference import kalman, variances
from koopnet.statespace.inference.likelihood import Fit, Likelihood

# Beyond these, in `Residuals.process_share` and `memory`, the misfit is systematic.
TOLERATED_PROCESS, TOLERATED_MEMORY = 0.03, 2.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """A summary of the innovations.

    Attributes:
        process_share: the share of the data's degrees of freedom that the process error takes up; 0 if the
            data are as likely without it.
        memory: the integrated autocorrelation time, in steps; 1 if the innovations are white.
        outlying: (N,), the rows that are off by far more than the rest.
        worst: the largest innovation at an outlier, as a share of the largest change over a step.
        failures: the steps that could not be integrated.
        random: whether each step of a map has an error of its own, which then is no misfit.
    """

    process_share: float
    memory: float
    outlying: np.ndarray
    worst: float
    failures: int
    random: bool = False

    @property
    def outliers(self) -> int:
        return int(self.outlying.sum())

    @property
    def systematic(self) -> bool:
        """Whether much of the misfit is not independent noise."""
        return self.process_share > TOLERATED_PROCESS or self.memory > TOLERATED_MEMORY

    @property
    def independent(self) -> bool:
        """Whether the data look like the exact flow plus independent noise, with at most one outlier in ten rows."""
        return not self.process_share and self.memory == 1 and not self.failures and self.outlying.mean() < 0.1

    @property
    def white(self) -> bool:
        """Whether the residuals are `independent`, and have no more outliers than chance would give."""
        return self.independent and self.outliers <= 2 + len(self.outlying) / 5000


def residuals(likelihood: Likelihood, fit: Fit) -> Residuals:
    """Test the process error by its likelihood ratio, and the innovations by their autocorrelation."""
    data, floor = likelihood.data, variances.floor_of(fit)
    linear = fit.linear or likelihood.linearized(fit).linear
    fit, filtered = variances.updated(likelihood, fit, linear, floor)
    rigid = replace(fit, variances=np.array([fit.variances[0] + fit.variances[1] / 2, 0 * fit.errors]))
    for _ in range(2):
        rigid = variances.updated(replace(likelihood, deterministic=True), rigid, linear, floor)[0]
    erring, share = fit.errors**2 > 3 * floor, 0.0  # the other states have negligible errors
    if not rigid.score < fit.score + kalman.OUTLIER + 2 * data.states:
        share = float((erring * fit.variances[1] * data.scale**2) @ kalman.backward(linear, filtered)[1][1, 1])
    memory = max(map(correlation_time, kalman.standardized(filtered).T[erring & data.measured]), default=1.0)
    outlying = filtered.inflation > 1
    worst = np.abs(filtered.innovations[outlying] / data.scale).max(initial=0.0) / (data.move(1).max() + 1e-300)
    random = False
    if data.kind != "flow":  # a missing term need not correlate successive rows here, so compare nearby states
        if follows_the_state(data, kalman.standardized(filtered)[:, erring & data.measured]):
            share = share or float(data.count)
        elif memory == 1:
            share, random = 0.0, data.discrete and share > TOLERATED_PROCESS * data.count
    return Residuals(share / data.count, memory, outlying, float(worst), likelihood.failures(linear), random)


def follows_the_state(data: Observations, innovations: np.ndarray) -> bool:
    """Say whether steps from neighbouring states have correlated innovations, by 4 standard errors."""
    products = np.prod(np.clip(innovations[neighbours(data) + 1], -3, 3), axis=1)
    return bool((products.sum(axis=0) > 4 * np.linalg.norm(products, axis=0)).any())


def neighbours(data: Observations) -> np.ndarray:
    """Pair each step with the one whose state and inputs are nearest, which gives shape (n, 2)."""
    rows = data.regressed_steps[:: len(data.regressed_steps) // 2000 + 1]
    if len(rows) < 10:
        return np.zeros((0, 2), dtype=int)
    places = data.points[rows] / (data.points[rows].std(axis=0) + 1e-300)
    pairs = np.unique(np.sort(scipy.spatial.KDTree(places).query(places, 2, eps=0.5)[1], axis=1), axis=0)
    return rows[pairs]


def correlation_time(series: np.ndarray) -> float:
    """Return 1 + 2 Σ autocorrelations while those are positive, or 1 if the first is under 4 standard errors."""
    count = len(series)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * count)) ** 2)[:count]
    if count < 2 or not covariances[1] > 4 * covariances[0] / np.sqrt(count):
        return 1.0
    return float(2 * covariances[: np.argmax(np.append(covariances, 0.0) <= 0)].sum() / covariances[0] - 1)
