"""Refining equations by maximum likelihood, with the true state at every snapshot unknown.

Observed values are states plus noise; each state is the flow of the one before plus a process error. Both
variances are estimated along with the weights. While the equations are wrong the process error is large, and the
fit compares single steps, which is robust. As they improve it shrinks, and the fit becomes shooting over ever
longer stretches, which is as precise as the data allow.
"""

from dataclasses import dataclass, replace

import numpy as np

from koopnet.dynamics.flow import sensitivities, stepper
from koopnet.dynamics.program import Compiler
from koopnet.identify import kalman
from koopnet.identify.candidates import Entries, Pool
from koopnet.identify.collocation import EXACT, Draft
from koopnet.identify.observations import Observations, deviation
from koopnet.identify.subsets import Regression, Rules
from koopnet.linalg import triangle

# Errors below this many standard deviations are rounding.
ROUNDING = 1e-12
# Variances stay within this ratio of the largest, in standard units, so that the filter keeps its digits.
VARIANCE_RANGE = 1e-7
# Paths are integrated to this share of the smallest error, within these limits.
TOLERANCE_SHARE = 1e-3
TOLERANCES = (1e-12, 1e-5)
MOST_STEPS = 300
# What a step that cannot be integrated costs for each state, in −2 log likelihood: more than any outlier.
FAILURE = 40.0
# A gain in −2 log likelihood below this moves no weight by a third of its standard error.
CONVERGED = 0.1
MOST_ITERATIONS = 25
# Equations that miss this share of each step are far off, and the data then count as this many values.
ADRIFT = 0.03
ADRIFT_VALUES = 1000
# A Gram matrix is as good as QR while the residual is above this share of the signal.
GRAM_RESIDUAL = 1e-4


@dataclass(frozen=True, eq=False)
class Fit:
    """Equations with the states and variances that go with them.

    Attributes:
        states: (N, d), the estimated true states.
        noise, process: (d,), the variances of a measurement and of the error in a usual step.
        score: −2 log likelihood plus the prices of the terms; lower is better.
    """

    entries: Entries
    states: np.ndarray
    noise: np.ndarray
    process: np.ndarray
    score: float = np.inf
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Tangent:
    """The flow linearised about a fit. `by_weight` is (N, d, P), for the weights in the mask `varied`."""

    linear: kalman.Linear
    by_weight: np.ndarray
    varied: np.ndarray
    failures: int

    def moved(self, change: np.ndarray) -> kalman.Linear:
        """The linear model once the varied weights have changed by this much."""
        return self.linear._replace(defects=self.linear.defects + self.by_weight @ change)


class Shooting:
    """The likelihood of equations from one pool. `caution` multiplies the price of every term."""

    def __init__(self, data: Observations, compiler: Compiler, pool: Pool, caution: float = 1.0) -> None:
        self.data, self.compiler, self.pool = data, compiler, pool
        self.prices = caution * pool.prices(data.count)
        self.spread = data.durations / np.median(data.durations[data.steps])

    def start(self, draft: Draft) -> Fit:
        """A fit at the observed states, with the draft's misses shared between noise and process error."""
        data = self.data
        miss = np.maximum(deviation(draft.misses), data.rounding + ROUNDING)
        noise = np.clip(data.roughness, 0.1 * miss, miss)
        if np.isnan(data.values).any():  # interpolated states must be free to move
            miss = np.maximum(miss, 0.1 * data.move(1))
        return Fit(
            draft.entries, data.points[:, : data.states], (noise * data.scale) ** 2 / 2, (miss * data.scale) ** 2 / 2
        )

    def floor(self, fit: Fit) -> float:
        """The least variance, in standard units, that the filter can take beside the fit's largest."""
        return max(VARIANCE_RANGE * (np.maximum(fit.noise, fit.process) / self.data.scale**2).max(), ROUNDING**2)

    def _bounded(self, fit: Fit, variances: np.ndarray, floor: float) -> Fit:
        """The fit with this noise and process variance, brought within range."""
        noise, process = np.clip(variances, floor * self.data.scale**2, 1e2 * self.data.scale**2)
        return replace(fit, noise=np.maximum(noise, (self.data.rounding * self.data.scale) ** 2), process=process)

    def exact(self, fit: Fit) -> bool:
        """Whether the fit is as close as an integrator's error."""
        return bool((fit.noise + fit.process <= (EXACT * self.data.scale) ** 2).all())

    def relative_error(self, fit: Fit) -> float:
        """The largest error in a step, of measurement or process, as a share of the largest change over one."""
        return float(np.sqrt((fit.noise + fit.process) / self.data.scale**2).max() / (self.data.move(1).max() + EXACT))

    def leeway(self, fit: Fit) -> float:
        """How many values count as one while the equations are far off; fine points then are not worth the time."""
        adrift = (fit.process > fit.noise) & (np.sqrt(fit.process) > ADRIFT * self.data.scale * self.data.move(1).max())
        return max(self.data.count / ADRIFT_VALUES, 1.0) if adrift.any() else 1.0

    def tangent(self, fit: Fit, varied: np.ndarray) -> Tangent:
        data, d = self.data, self.data.states
        error = np.sqrt((fit.noise + fit.process) / data.scale**2).min()
        method = stepper(float(np.clip(TOLERANCE_SHARE * error, *TOLERANCES)), data.scale, data.box, MOST_STEPS)
        used = np.flatnonzero(varied.any(axis=0))
        ends, by_start, by_weight = sensitivities(
            self.compiler.program(self.pool.terms, self.pool.weights(fit.entries)),
            method,
            self.compiler.terms([self.pool.terms[k] for k in used]),
            np.ascontiguousarray(np.nonzero(varied[:, used])[1]),
            np.concatenate([[0], np.cumsum(varied.sum(axis=1))]),
            np.hstack([fit.states, data.points[:, d:]]),
            data.durations,
        )
        # A step that stretches errors by more than the filter's digits tells nothing about the weights.
        linked = np.isfinite(ends[:, 0]) & (np.abs(by_start * data.scale / data.scale[:, None]).max(axis=(1, 2)) < 1e5)
        defects = np.where(linked[:, None], ends - np.roll(fit.states, -1, axis=0), 0.0)
        linear = kalman.Linear(data.values - fit.states, defects, by_start, self.spread * linked)
        return Tangent(linear, by_weight, varied, len(data.steps) - int(linked.sum()))

    def _misfit(self, tangent: Tangent, passed: kalman.Gains) -> float:
        return kalman.misfit(passed) + FAILURE * self.data.states * tangent.failures

    def _score(self, tangent: Tangent, passed: kalman.Gains) -> float:
        price = np.sum(tangent.varied * self.prices)
        return float(kalman.deviance(passed) + FAILURE * self.data.states * tangent.failures + price)

    def tuned(self, fit: Fit, tangent: Tangent, floor: float | None = None) -> tuple[Fit, kalman.Gains]:
        """The fit with likelier variances, by the multiplicative update of Fellner and Schall, and its filter.

        The floor stays put meanwhile; otherwise a state without noise would pull the others' variances down.
        """
        floor = self.floor(fit) if floor is None else floor
        fit = self._bounded(fit, np.array([fit.noise, fit.process]), floor)
        passed = kalman.forward(tangent.linear, fit.noise, fit.process)
        fit, power = replace(fit, score=self._score(tangent, passed)), 1.0
        for _ in range(4):
            variances = np.array([fit.noise, fit.process])
            shown, expected = kalman.backward(tangent.linear, passed)[1].swapaxes(0, 1)
            ratio = np.divide(shown, expected, out=np.ones_like(shown), where=expected > 0)
            # The common factor is exact; the shares converge slowly, so their steps are lengthened.
            weights = (
                variances * np.maximum(expected, 0) * np.where(variances > 2 * floor * self.data.scale**2, 1, 1e-9)
            )
            common = max(np.sum(weights * ratio) / (np.sum(weights) + 1e-300), 1e-30)
            ratio = common * np.clip(np.maximum(ratio / common, 0) ** power, 1e-2, 1e2)
            trial = self._bounded(fit, variances * ratio, floor)
            following = kalman.forward(tangent.linear, trial.noise, trial.process)
            gain = fit.score - self._score(tangent, following)
            if gain > 0:
                fit, passed = replace(trial, score=fit.score - gain), following
            if abs(gain) < CONVERGED or (power == 1 and not gain > 0):
                break
            power = 2 * power if gain > 0 else 1.0
        return fit, passed

    def regression(self, fit: Fit, tangent: Tangent, passed: kalman.Gains) -> Regression:
        """The linearised problem for the varied weights themselves."""
        rows = kalman.responses(tangent.linear, passed, tangent.by_weight)
        factor = _factor(rows.reshape(-1, rows.shape[2]), (fit.noise + fit.process) / self.data.scale**2)
        factor[:, -1] += factor[:, :-1] @ self.pool.weights(fit.entries)[tangent.varied]
        seen = passed.variances > 0
        floor = np.sum(np.broadcast_to((EXACT * self.data.scale) ** 2, seen.shape)[seen] / passed.variances[seen])
        equations, terms = np.nonzero(tangent.varied)
        prices = np.maximum(self.prices, self.leeway(fit) * self.pool.prices(self.data.count))
        groups, values = np.ascontiguousarray(equations), float(self.data.count)
        rules = Rules(prices[terms], groups, self.pool.most_terms, values, float(floor))
        return Regression.of(factor, rules)

    def stepped(self, fit: Fit, tangent: Tangent, change: np.ndarray, share: float = 1.0) -> Fit:
        """The fit after a share of this change in the varied weights, and of the change in states that follows."""
        linear = tangent.moved(change)
        corrections = kalman.backward(linear, kalman.forward(linear, fit.noise, fit.process))[0]
        weights = self.pool.weights(fit.entries)
        weights[tangent.varied] += share * change
        states = fit.states + share * np.nan_to_num(corrections)
        return Fit(self.pool.entries(weights), states, fit.noise, fit.process)

    def settle(self, fit: Fit, rival: float = np.inf) -> Fit:
        """Gauss-Newton on the fit's own terms. It stops early when it is not going to beat the score `rival`."""
        varied = self.pool.active(self.pool.weights(fit.entries))
        tangent, before = self.tangent(fit, varied), np.inf
        for iteration in range(MOST_ITERATIONS):
            fit, passed = self.tuned(fit, tangent)
            if iteration and before - fit.score < 1 and (lost := fit.noise < 0.1 * fit.process).any():
                # Multiplicative updates cannot bring a variance back from near zero.
                revived = replace(
                    fit, noise=np.where(lost, fit.process / 2, fit.noise), process=fit.process / (1 + 3 * lost)
                )
                fit, passed = min((fit, passed), self.tuned(revived, tangent), key=lambda tuned: tuned[0].score)
            progress, before = before - fit.score, fit.score
            rows = kalman.responses(tangent.linear, passed, tangent.by_weight).reshape(-1, varied.sum() + 1)
            if not np.isfinite(rows).all() or not np.isfinite(fit.score):
                return replace(fit, score=np.inf)
            newton = _Newton(triangle(rows))
            floored, enough = self.exact(fit), CONVERGED * self.leeway(fit) ** 2
            if abs(progress) < (self.data.count if floored else 5 * enough) and (floored or newton.gain < enough):
                return replace(fit, converged=True)
            if iteration > 1 and fit.score - 5 * (max(progress, 0.0) + newton.gain) > rival:
                return fit
            misfit = self._misfit(tangent, passed)
            for damping, share in ((0.0, 1.0), (1e-6, 0.5), (1e-3, 0.3), (1e-1, 0.1)):
                trial = self.stepped(fit, tangent, newton.step(damping), share)
                following = self.tangent(trial, varied)
                after = self._misfit(following, kalman.forward(following.linear, fit.noise, fit.process))
                if after < misfit + 1 + 1e-3 * misfit:
                    break
            else:
                return replace(fit, converged=bool(floored or newton.gain < 1 + 1e-3 * misfit))
            fit, tangent = trial, following
        return replace(self.tuned(fit, tangent)[0], converged=bool(newton.gain < 1))


class _Newton:
    """Damped solutions of a least-squares problem, from the QR factor of [A, b]."""

    def __init__(self, factor: np.ndarray) -> None:
        self.sizes = np.linalg.norm(factor[:, :-1], axis=0) + np.finfo(float).tiny
        left, self.values, self.right = np.linalg.svd(factor[:, :-1] / self.sizes, full_matrices=False)
        self.target = np.where(self.values > 1e-13, left.T @ factor[:, -1], 0.0)
        self.gain = float(self.target @ self.target)

    def step(self, damping: float) -> np.ndarray:
        return (self.target * self.values / (self.values**2 + damping + 1e-30)) @ self.right / self.sizes


def _factor(rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A square F with FᵀF = rowsᵀ rows: from the Gram matrix if the data are noisy, which is 4 times quicker."""
    if variances.min() < GRAM_RESIDUAL**2 or len(rows) < 10 * rows.shape[1]:
        return triangle(rows)
    gram = rows.T @ rows
    sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny ** 0.25
    try:
        return np.linalg.cholesky(gram / np.outer(sizes, sizes) + 1e-14 * np.eye(len(gram)), upper=True) * sizes
    except np.linalg.LinAlgError:
        return triangle(rows)
