"""Tests of whether the residuals of a fit are what its noise would leave. They allow for a small sample."""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from koopnet.experiments.estimates import Estimates

# Residuals below this share of a column's spread are put down to an integrator, or to the rounding in a file.
NEGLIGIBLE = 1e-5
# A test shows something if chance would give its outcome less often than this.
SIGNIFICANT = 0.005
# Up to this many values, the residuals are also tested for a trend of each of these degrees.
FEW_VALUES, TREND_DEGREES = 40, (1, 2, 3)
# A value is an outlier if chance would give one so far out in fewer than this share of records.
OUTLYING = 1e-4


class Findings(NamedTuple):
    """What the residuals show.

    Attributes:
        size: their root mean square, as a share of the spread of the data.
        correlation: of each with the next in its column and run.
        chance: how often noise alone gives so clear a pattern.
        excess, excess_chance: their variance as a multiple of a known one, and how often chance gives as much.
    """

    size: float
    correlation: float
    chance: float
    excess: float
    excess_chance: float

    @property
    def systematic(self) -> bool:
        return self.chance < SIGNIFICANT and self.size > NEGLIGIBLE

    @property
    def too_large(self) -> bool:
        return self.excess_chance < SIGNIFICANT

    @property
    def white(self) -> bool:
        """Whether nothing is left but noise, beside which the formula describes something."""
        return not self.systematic and self.size < 1


@functools.lru_cache(8)
def findings(estimates: Estimates) -> Findings:
    experiment, noise, weighted = estimates.experiment, estimates.experiment.noise, estimates.linear.weighted
    if not np.isfinite(estimates.deviance):
        return Findings(np.inf, 0.0, 1.0, 1.0, 1.0)
    (rows, columns), told = experiment.seen, ~noise.censored
    errors = (noise.values - estimates.states[experiment.seen]) / experiment.spreads[columns]
    if noise.law.any():  # the spread is then that of the logarithms or of the roots
        means = np.bincount(columns, noise.values)[columns] / np.bincount(columns)[columns]
        with np.errstate(all="ignore"):
            own, level = (noise.errors(each[None])[0][0] for each in (estimates.states[experiment.seen], means))
        errors = np.where(noise.law > 0, own / (np.sqrt(np.mean(level[noise.law > 0] ** 2)) or 1.0), errors)
    size = float(np.sqrt(np.mean(np.where(told, errors, np.minimum(errors, 0.0)) ** 2)))
    residuals, series = weighted.residuals[0] * told, columns * len(experiment.runs) + experiment.run[rows]
    known = noise.known[noise.group]
    squares, freedom = float(np.sum(residuals[known] ** 2)), float(estimates.freedoms[noise.known].sum())
    excess = (squares / freedom, float(scipy.special.chdtrc(freedom, squares))) if freedom > 0.5 else (1.0, 1.0)
    residuals, series, basis = residuals[told], series[told], estimates.linear.basis[told]
    correlation, chance = _serial(residuals, np.diff(series) == 0, basis)
    if len(residuals) <= FEW_VALUES:
        chance = min(chance, _trend(residuals, series, experiment.times[rows][told], basis))
    return Findings(size, correlation, chance, *excess)


def _trend(residuals: np.ndarray, series: np.ndarray, times: np.ndarray, basis: np.ndarray) -> float:
    """Test whether a polynomial in each series' times, or in their ranks, fits the residuals: an F test of lack of fit.

    On a handful of values this shows a smooth misfit that the correlation of neighbours cannot.
    """
    members, chances, squares = series[:, None] == np.unique(series), [1.0], residuals @ residuals
    for clock in (times, np.unique(times, return_inverse=True)[1]) if len(times) and squares else ():
        for degree in TREND_DEGREES:
            powers = np.vander((clock - clock.mean()) / (np.ptp(clock) or 1.0), degree + 1)
            design = np.hstack([basis, (members[:, :, None] * powers[:, None]).reshape(len(clock), -1)])
            weights, _, rank, _ = np.linalg.lstsq(design, residuals, rcond=1e-8)
            if (left := len(clock) - rank) > 0 and rank > basis.shape[1]:
                share = min(np.sum((residuals - design @ weights) ** 2) / squares, 1.0)
                chances.append(scipy.special.betainc(left / 2, (rank - basis.shape[1]) / 2, share))
    return min(1.0, 2 * len(TREND_DEGREES) * float(min(chances)))


def _serial(residuals: np.ndarray, linked: np.ndarray, basis: np.ndarray) -> tuple[float, float]:
    """Test for a positive correlation of neighbours, by Durbin and Watson's beta approximation.

    The statistic is eᵀAe / eᵀe. Its mean and variance follow from the traces of MA and (MA)², where M = 1 − QQᵀ
    projects off the `basis` Q of what was fitted. The correlation is returned with that mean taken off.
    """
    freedom = len(residuals) - basis.shape[1]
    if freedom < 3 or not linked.any() or not residuals.any():
        return 0.0, 1.0
    shifted = np.zeros_like(basis)
    shifted[1:] += basis[:-1] * linked[:, None] / 2
    shifted[:-1] += basis[1:] * linked[:, None] / 2
    inner = basis.T @ shifted
    first, second = -np.trace(inner), linked.sum() / 2 - 2 * np.sum(shifted**2) + np.sum(inner**2)
    mean, variance = first / freedom, 2 * (freedom * second - first**2) / (freedom**2 * (freedom + 2))
    found = float(np.sum(residuals[1:] * residuals[:-1] * linked) / np.sum(residuals**2))
    total = (1 - mean**2) / max(variance, 1e-12) - 1
    chance = scipy.special.betainc(total * (1 - mean) / 2, total * (1 + mean) / 2, (1 - found) / 2)
    return min(found - mean, 0.99), float(chance)


def outliers(estimates: Estimates) -> np.ndarray:
    """Return the measured values that lie farther out than the others allow, by the generalised test of Rosner.

    The worst tenth is peeled off in turn, so that several outliers cannot hide each other.
    """
    noise, linear, found = estimates.experiment.noise, estimates.linear, []
    leverage = np.minimum(np.sum(linear.basis**2, axis=1), 0.9)
    squares = np.nan_to_num(linear.weighted.residuals[0]) ** 2 * ~noise.censored
    for group, freedom in enumerate(estimates.freedoms):
        own = np.flatnonzero(noise.group == group)
        own = own[np.argsort(-squares[own] / (1 - leverage[own]))]
        worst = own[: max(min(len(own) // 10 + 1, int(freedom) - 4), 0)]
        left, scores = freedom - 1 - np.arange(len(worst)), squares[worst] / (1 - leverage[worst])
        rest = (np.sum(squares[own]) - np.cumsum(squares[worst])) / left
        rest += NEGLIGIBLE**2 / linear.weighted.variances[0, group]
        chances = 2 * len(squares) * scipy.special.stdtr(left, -np.sqrt(scores / rest))
        found += worst[: np.flatnonzero(chances < OUTLYING).max(initial=-1) + 1].tolist()
    return np.array(found, dtype=np.int64)
