"""Maximising the likelihood: damped Gauss-Newton steps on the parameters and states, in turn with the variances."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.linalg import gram_triangle, scaled_condition, triangle
from koopnet.optimiser import DampedSteps, Status, minimise
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.fluxes import balanced
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.model.parameters import Constant, Parameters

# A round or an attempt that lowers the score by less than this for each value has made no progress.
PROGRESS = 0.05
# The Levenberg-Marquardt dampings that are tried in turn, each with the share of its step that is taken.
DAMPINGS = ((0.0, 1.0), (1e-6, 0.5), (1e-3, 0.3), (1e-1, 0.1))


def _factor(rows: np.ndarray) -> np.ndarray:
    """Return the QR factor. A large problem goes through its Gram matrix, 4 times quicker, if that loses few digits."""
    if rows.size > 5e5 and np.isfinite(gram := rows.T @ rows).all():
        factor = gram_triangle(gram)
        if scaled_condition(factor) < 1e4:
            return factor
    return triangle(rows)


class Newton:
    """The damped solutions of a least-squares problem [A, b]. `gain` is what the undamped one takes off |b|².

    Args:
        basis: if given, the solutions are combinations of its columns.
        room: (2, parameters), how far each parameter may fall and rise. One that presses against its bound is held
            there, and a step ends at the first bound that it meets. A bounded parameter needs a column of its own.
    """

    def __init__(self, rows: np.ndarray, basis: np.ndarray | None = None, room: np.ndarray | None = None) -> None:
        self.room = room if room is not None and np.isfinite(room).any() else None
        if basis is None and self.room is None:
            self._solve(_factor(rows), None)
            return
        factor, basis = _factor(rows), np.eye(rows.shape[1] - 1) if basis is None else basis
        direction = factor[:, :-1].T @ factor[:, -1]
        while True:
            basis = basis[:, ~basis[self._blocked(direction)].any(axis=0)]
            self._solve(np.column_stack([factor[:, :-1] @ basis, factor[:, -1]]), basis)
            if not self._blocked(direction := basis @ self._steps.step()).any():
                break

    def _solve(self, factor: np.ndarray, basis: np.ndarray | None) -> None:
        self._steps, self._basis = DampedSteps(factor[:, :-1], factor[:, -1]), basis
        self.gain = self._steps.gain

    def _blocked(self, direction: np.ndarray) -> np.ndarray:
        if self.room is None:
            return np.zeros(len(direction), dtype=bool)
        return (direction != 0) & (np.where(direction < 0, *self.room) == 0)

    def step(self, damping: float = 0.0) -> np.ndarray:
        step = self._steps.step(damping) if self._basis is None else self._basis @ self._steps.step(damping)
        if self.room is None:
            return step
        step *= ~self._blocked(step)
        shares = np.where(step < 0, *self.room)[step != 0] / step[step != 0]
        return step * min(1.0, (1 + 1e-9) * shares.min(initial=1.0))


def optimise(likelihood: Likelihood, fit: Fit, bar: float = np.inf, iterations: int = 25) -> Fit:
    """Return the likeliest fit with the same terms. It is given up once it seems unable to score below `bar`."""
    method = _GaussNewton(likelihood, bar)
    start = method.linearized(balanced(likelihood, fit))
    fit, status = minimise(method, start, iterations, lambda: likelihood.problem.trace.exhausted)
    if status is Status.OUT_OF_STEPS:
        fit = variances.updated(likelihood, fit, likelihood.linearized(fit).linear)[0]
        status = Status.CONVERGED if method.newton.gain < 1 else status
    elif status is Status.STALLED and (fit.exact or method.newton.gain < method.slack):
        status = Status.CONVERGED
    return replace(fit, status=status)


class _GaussNewton:
    """The `Method` whose points are linearised fits. Examining one also updates its variances."""

    def __init__(self, likelihood: Likelihood, bar: float) -> None:
        self.likelihood, self.prior, self.bar = likelihood, likelihood.problem.prior, bar
        self.score, self.examined, self.damped = np.inf, 0, 0

    def linearized(self, fit: Fit) -> Fit:
        """Move the parameters inside their bounds, and linearise there."""
        values = np.clip(fit.theta.values, *self.prior.box(fit.theta))
        if not np.array_equal(values, fit.theta.values, equal_nan=True):
            fit = replace(fit, theta=fit.theta.at(values))
        return replace(fit, around=self.likelihood.linearized(fit))

    def examine(self, fit: Fit) -> tuple[Fit, Status | None]:
        likelihood, around, count = self.likelihood, self.likelihood.linearized(fit), self.likelihood.data.count
        fit, filtered = variances.updated(likelihood, fit, around.linear)
        if self.score - fit.score < 1 and not fit.exact and (revived := variances.revived(fit)) is not None:
            other = variances.updated(likelihood, revived, around.linear)
            fit, filtered = other if other[0].score < fit.score else (fit, filtered)
        progress, self.score, self.examined = self.score - fit.score, fit.score, self.examined + 1
        rows, redundancy = likelihood.rows(around, filtered), likelihood.redundancy(fit)
        if not np.isfinite(rows).all() or not np.isfinite(fit.score):
            return replace(fit, score=np.inf), Status.UNDEFINED
        self.newton = Newton(rows, self.prior.basis(fit.theta), self.prior.box(fit.theta) - fit.theta.values)
        self.misfit = likelihood.misfit(around.linear, filtered)
        self.slack = 1 + 1e-3 * self.misfit  # the linearised misfit is itself only so accurate
        enough = variances.CONVERGED * redundancy**2 * likelihood.overdispersion
        if abs(progress) < count if fit.exact else abs(progress) < 5 * enough and self.newton.gain < enough:
            return fit, Status.CONVERGED
        if self.examined <= 3:
            return fit, None
        if (redundancy > 1 and progress < enough) or (self.damped > 3 and progress < PROGRESS * count):
            return fit, Status.SLOW
        return fit, Status.OUTCLASSED if fit.score - 10 * max(progress, 0.0) > self.bar else None

    def descend(self, fit: Fit) -> Fit | None:
        """Take the least damped step that does not raise the misfit."""
        likelihood, around = self.likelihood, self.likelihood.linearized(fit)
        for damping, share in DAMPINGS:
            stepped = likelihood.stepped(fit, around, self.newton.step(damping), share)
            for trial in map(self.linearized, self._paths(fit.theta, stepped)):
                linear = likelihood.linearized(trial).linear
                if likelihood.misfit(linear, likelihood.filtered(linear, fit.variances)) < self.misfit + self.slack:
                    self.damped = self.damped + 1 if damping else 0
                    return trial
            if likelihood.problem.trace.exhausted:
                break
        return None

    def _paths(self, before: Parameters, trial: Fit) -> Iterator[Fit]:
        """Yield the step with scales changed by factors, then as it is. For a·xⁿ the valley is straight in log a."""
        if self.prior.scales:
            values = trial.theta.values
            scales = np.array([isinstance(k, Constant) and k.index in self.prior.scales for k in before.keys], bool)
            scales &= (before.values != 0) & (np.clip(values, *self.prior.box(before)) == values)
            if (np.abs(growth := np.where(scales, values / before.values - 1, 0.0)) > 1e-4).any():
                yield replace(trial, theta=before.at(np.where(scales, before.values * np.exp(growth), values)))
        yield trial
