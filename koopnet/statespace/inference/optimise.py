"""Damped Gauss-Newton steps on the parameters and all states, in turn with updates of the variances."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.linalg import gram_triangle, scaled_condition, triangle
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.fluxes import balanced
from koopnet.statespace.inference.likelihood import Fit, Likelihood, Linearization
from koopnet.statespace.model.parameters import Parameters, constant_index

# A round or an attempt that lowers the score by less than this for each value has made no progress.
PROGRESS = 0.05

# (Levenberg-Marquardt damping, share of the step), tried in turn.
DAMPINGS = ((0.0, 1.0), (1e-6, 0.5), (1e-3, 0.3), (1e-1, 0.1))


def _factor(rows: np.ndarray) -> np.ndarray:
    """The QR factor; of a large problem through its Gram matrix, 4 times quicker, if that loses few digits."""
    if rows.size > 5e5 and np.isfinite(gram := rows.T @ rows).all():
        factor = gram_triangle(gram)
        if scaled_condition(factor) < 1e4:
            return factor
    return triangle(rows)


class Newton:
    """Damped solutions of a least-squares problem [A, b]. `gain` is what the undamped one takes off |b|².

    With a `basis`, the solutions are combinations of its columns.
    """

    def __init__(self, rows: np.ndarray, basis: np.ndarray | None = None) -> None:
        self.basis = basis
        factor = _factor(rows if basis is None else np.column_stack([rows[:, :-1] @ basis, rows[:, -1]]))
        self.sizes = np.linalg.norm(factor[:, :-1], axis=0) + np.finfo(float).tiny
        left, self.values, self.right = np.linalg.svd(factor[:, :-1] / self.sizes, full_matrices=False)
        self.target = np.where(self.values > 1e-13, left.T @ factor[:, -1], 0.0)
        self.gain = float(self.target @ self.target)

    def step(self, damping: float = 0.0) -> np.ndarray:
        step = (self.target * self.values / (self.values**2 + damping + 1e-30)) @ self.right / self.sizes
        return step if self.basis is None else self.basis @ step


class _Bounded(Newton):
    """The same for the parameters that no bound holds back, with steps that end at the first bound they meet.

    `room` is (2, parameters): how far each may fall and rise.
    """

    def __init__(self, rows: np.ndarray, room: np.ndarray) -> None:
        factor, self.room = triangle(rows), room
        self.free = self._passable(factor[:, :-1].T @ factor[:, -1])
        while True:
            super().__init__(factor[:, np.append(self.free, True)])
            if (passable := self._passable(self._whole(0.0))).all():
                break
            self.free &= passable

    def _passable(self, direction: np.ndarray) -> np.ndarray:
        return (direction == 0) | (np.where(direction < 0, *self.room) != 0)

    def _whole(self, damping: float) -> np.ndarray:
        step = np.zeros(len(self.free))
        step[self.free] = super().step(damping)
        return step

    def step(self, damping: float = 0.0) -> np.ndarray:
        step = self._whole(damping)
        step *= self._passable(step)
        shares = np.where(step < 0, *self.room)[step != 0] / step[step != 0]
        return step * min(1.0, (1 + 1e-9) * shares.min(initial=1.0))


def _inside(likelihood: Likelihood, fit: Fit) -> Fit:
    """With each parameter within its bounds."""
    values = np.clip(fit.theta.values, *likelihood.problem.prior.box(fit.theta))
    return fit if np.array_equal(values, fit.theta.values, equal_nan=True) else replace(fit, theta=fit.theta.at(values))


def optimise(likelihood: Likelihood, fit: Fit, bar: float = np.inf, iterations: int = 25) -> Fit:
    """The likeliest fit with these terms. It stops early when it crawls, will not get its score below `bar`, or
    has no work left.
    """
    fit = _inside(likelihood, balanced(likelihood, fit))
    box, basis = likelihood.problem.prior.box(fit.theta), likelihood.problem.prior.basis(fit.theta)
    around, before, damped = likelihood.linearized(fit), np.inf, 0
    for iteration in range(iterations):
        fit, filtered = variances.updated(likelihood, replace(fit, around=around), around.linear)
        if before - fit.score < 1 and not fit.exact and (other := variances.revived(fit)) is not None:
            fit, filtered = min(
                (fit, filtered), variances.updated(likelihood, other, around.linear), key=lambda own: own[0].score
            )
        progress, before = before - fit.score, fit.score
        rows, redundancy = likelihood.rows(around, filtered), likelihood.redundancy(fit)
        if not np.isfinite(rows).all() or not np.isfinite(fit.score):
            return replace(fit, score=np.inf)
        newton = _Bounded(rows, box - fit.theta.values) if np.isfinite(box).any() else Newton(rows, basis)
        enough = variances.CONVERGED * redundancy**2 * likelihood.overdispersion
        if abs(progress) < (likelihood.data.count if fit.exact else 5 * enough) and (fit.exact or newton.gain < enough):
            return replace(fit, converged=True)
        crawling = (redundancy > 1 and progress < enough) or (
            damped > 3 and progress < PROGRESS * likelihood.data.count
        )
        if iteration > 2 and (crawling or fit.score - 10 * max(progress, 0.0) > bar):
            return fit
        if likelihood.problem.trace.exhausted:
            return replace(fit, converged=False)
        misfit = likelihood.misfit(around.linear, filtered)
        slack = 1 + 1e-3 * misfit  # the linearised misfit is itself only so accurate
        if (descent := _descended(likelihood, fit, around, newton, misfit + slack)) is None:
            return replace(fit, converged=bool(fit.exact or newton.gain < slack))
        fit, around, damping = descent
        damped = (damped + 1) * (damping > 0)
    return replace(
        variances.updated(likelihood, replace(fit, around=around), around.linear)[0], converged=bool(newton.gain < 1)
    )


def _paths(likelihood: Likelihood, before: Parameters, trial: Fit) -> Iterator[Fit]:
    """The step with scales changed by factors, and then as it is. For a·xⁿ, the valley in log a and n is straight."""
    prior, values = likelihood.problem.prior, trial.theta.values
    if prior.scales:
        scales = np.array([constant_index(key) in prior.scales for key in before.keys], dtype=bool)
        scales &= (before.values != 0) & (np.clip(values, *prior.box(before)) == values)
        if (np.abs(growth := np.where(scales, values / before.values - 1, 0.0)) > 1e-4).any():
            yield replace(trial, theta=before.at(np.where(scales, before.values * np.exp(growth), values)))
    yield trial


def _descended(
    likelihood: Likelihood, fit: Fit, around: Linearization, newton: Newton, misfit: float
) -> tuple[Fit, Linearization, float] | None:
    """The least damped step that ends below this misfit."""
    for damping, share in DAMPINGS:
        for trial in _paths(likelihood, around.theta, likelihood.stepped(fit, around, newton.step(damping), share)):
            following = likelihood.linearized(trial := _inside(likelihood, trial))
            if likelihood.misfit(following.linear, likelihood.filtered(following.linear, fit.variances)) < misfit:
                return trial, following, damping
        if likelihood.problem.trace.exhausted:
            break
    return None
