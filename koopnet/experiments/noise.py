"""The likelihood of measured values about their predictions, with each unknown variance at its best value."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

# Normal errors; log-normal ones; and Poisson counts, whose variance may have a factor (Efron's double Poisson).
LAWS = ("constant", "relative", "counts")
# A prediction that must be positive is taken as at least this share of the smallest positive value.
LEAST_LEVEL = 1e-12
# The iterations of expectation and maximisation for the variance of a column with values below a limit.
CENSORED_STEPS = 40


class Weighted(NamedTuple):
    """For each trial, −2 log likelihood and the linear least-squares problem `slopes` · change ≈ `residuals`."""

    deviance: np.ndarray  # (trials,), infinite where a prediction is not defined
    residuals: np.ndarray  # (trials, n)
    slopes: np.ndarray  # (trials, n)
    variances: np.ndarray  # (trials, groups)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of n measured values.

    Attributes:
        values: (n,); for a `censored` one, the limit below which it lies.
        law: (n,), an index into `LAWS`.
        unit: (n,), by which an error is divided: the given standard deviation, a column's spread, or 1.
        group: (n,), which of the variances multiplies that. Those that are `known` are 1.
    """

    values: np.ndarray
    censored: np.ndarray
    law: np.ndarray
    unit: np.ndarray
    group: np.ndarray
    known: np.ndarray

    @cached_property
    def members(self) -> np.ndarray:
        """(n, groups), with a 1 for the group of each value."""
        return np.eye(len(self.known))[self.group]

    @cached_property
    def _constant(self) -> float:
        """The part of the deviance that depends on no prediction and no variance."""
        y = self.values
        terms = np.log(2 * np.pi * self.unit**2) + 2 * np.log(np.where(self.law == 1, y, 1.0))
        saturated = scipy.special.gammaln(np.abs(y) + 1) + y - scipy.special.xlogy(y, np.abs(y))
        return float(np.where(self.law == 2, 2 * saturated, terms)[~self.censored].sum())

    def errors(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the errors whose squares make the deviance, those that make its gradient, and the slopes of those."""
        y, law = self.values, self.law
        if not law.any():
            return (errors := (y - predicted) / self.unit), errors, np.broadcast_to(1 / self.unit, predicted.shape)
        least = LEAST_LEVEL * y[(y > 0) & (law > 0)].min(initial=1.0)
        level, positive = np.maximum(predicted, least), np.maximum(y, least)
        half = level - y + y * np.log(positive / level)  # which cancels near a perfect fit
        pearson, ratio = (y - level) / np.sqrt(level), np.log(positive / level)
        counted = np.where(np.abs(ratio) < 1e-4, pearson, np.sign(y - level) * np.sqrt(2 * np.abs(half)))
        errors = np.choose(law, [y - predicted, ratio, counted]) / self.unit
        slopes = np.choose(law, [1.0, 1 / level, level**-0.5]) / self.unit * ((law == 0) | (predicted > least))
        return errors, np.where((law == 2) & ~self.censored, pearson / self.unit, errors), slopes

    def __call__(self, predicted: np.ndarray, floor: float) -> Weighted:
        """Weigh predictions (trials, n). `floor` is added in quadrature to the errors, so that no variance is zero."""
        errors, residuals, slopes = self.errors(predicted)
        hidden, members = self.censored, self.members
        squares = (errors**2 + floor**2 * ~self.known[self.group])[:, ~hidden] @ members[~hidden]
        counts = members[~hidden].sum(axis=0)
        variances = np.where(self.known, 1.0, (squares + floor**2 * (counts == 0)) / np.maximum(counts, 1))
        for _ in range(CENSORED_STEPS * hidden.any()):
            own = variances[:, self.group[hidden]]
            z = errors[:, hidden] / np.sqrt(own)
            expected = (own * (1 - z * _mills(z))) @ members[hidden]
            variances = np.where(self.known, 1.0, (squares + expected) / np.maximum(members.sum(axis=0), 1))
        deviance = np.sum(squares / variances + counts * np.log(variances), axis=1) + self._constant
        deviations = np.sqrt(variances)[:, self.group]
        residuals, slopes = residuals / deviations, slopes / deviations
        if hidden.any():  # Newton's method on the logarithm of the probability of lying below the limit
            ratio = _mills(z := residuals[:, hidden])
            deviance -= 2 * scipy.special.log_ndtr(z).sum(axis=1)
            weight = np.sqrt(np.clip(ratio * (ratio + z), 1e-100, 1.0))
            residuals[:, hidden], slopes[:, hidden] = -ratio / weight, slopes[:, hidden] * weight
        return Weighted(np.where(np.isfinite(deviance), deviance, np.inf), residuals, slopes, variances)


def _mills(z: np.ndarray) -> np.ndarray:
    """Return the normal density divided by the normal distribution function."""
    return (2 / np.pi) ** 0.5 / scipy.special.erfcx(-z / 2**0.5)
