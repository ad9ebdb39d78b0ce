"""The Levenberg-Marquardt method on an experiment, from many starts at once, within the bounds of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopnet.experiments.experiment import Experiment, Precision
from koopnet.linalg import upper
from koopnet.optimiser import Status, minimise

# The longest step, in natural logarithms of a parameter.
LONGEST_STEP = 2.0
# A start has stalled after this many steps without a gain.
IDLE_STEPS = 8
# A damping is the deviance that a change of 100% is charged. Below this, it no longer holds a step back.
SLIGHT_DAMPING = 1e-3

# For parameters (trials, P) and the indices of those trials, a further row [a, b] of each one's linear problem.
Penalty = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Trials(NamedTuple):
    """Sets of parameters (trials, P), with their deviance. Below its `unit`, a value is stepped linearly through 0."""

    values: np.ndarray
    units: np.ndarray
    deviance: np.ndarray

    def taken(self, which: np.ndarray | slice | list[int]) -> "Trials":
        return Trials(*(part[which] for part in self))

    def joined(self, other: "Trials") -> "Trials":
        """Return both sets, best first."""
        both = Trials(*map(np.concatenate, zip(self, other, strict=True)))
        return both.taken(np.argsort(both.deviance, kind="stable"))


def feasible(experiment: Experiment, values: np.ndarray) -> np.ndarray:
    """Move parameters (trials, P) to within their bounds. Two that are out of order both get their mean."""
    values = np.clip(values, *experiment.bounds)
    for _ in range(50):
        first, second = values[:, experiment.orders.T].swapaxes(0, 1)
        if not (first > second).any():
            break
        for pair in experiment.orders[(first > second).any(axis=0)]:
            wrong = np.flatnonzero(values[:, pair[0]] > values[:, pair[1]])
            values[wrong[:, None], pair] = values[wrong[:, None], pair].mean(axis=1, keepdims=True)
        values = np.clip(values, *experiment.bounds)
    return values


def descended(
    experiment: Experiment,
    trials: Trials,
    precision: Precision,
    iterations: int,
    *,
    damping: float = SLIGHT_DAMPING,
    penalty: Penalty | None = None,
    interrupted: Callable[[], bool] = lambda: False,
) -> tuple[Trials, np.ndarray]:
    """Descend from each trial. Return where each ended, and whether it had come to rest there."""
    method = _Descent(experiment, trials, precision, damping, penalty)
    values = minimise(method, method.start, iterations, interrupted)[0]
    return Trials(values, trials.units, method.deviance), ~method.active


class _Descent:
    """The `Method` of `minimise`. Each trial has its own damping, and goes on until it comes to rest.

    A valley of the likelihood is straight in the logarithms if a product of constants is determined, and in the
    constants themselves if a sum is. So a trial steps in one of the two, and changes over whenever a step fails.
    A valley may also bend. A step that has left it is therefore followed by one more, `returning` from where it
    ended, before it counts as failed (the watchdog technique).
    """

    def __init__(
        self, experiment: Experiment, trials: Trials, precision: Precision, damping: float, penalty: Penalty | None
    ) -> None:
        self.experiment, self.units, self.precision, self.penalty = experiment, trials.units, precision, penalty
        count, self.start = len(trials.values), feasible(experiment, trials.values)
        self.deviance, self.rows = self._linearised(self.start, np.arange(count))
        self.dampings, self.idle, self.straight = np.full(count, damping), np.zeros(count), np.zeros(count, dtype=bool)
        self.last, self.last_rows = self.start.copy(), self.rows.copy()
        self.returning, self.curvature = np.zeros(count, dtype=bool), np.zeros(count)
        self.active = np.isfinite(self.deviance) & bool(self.start.size)

    def _linearised(self, values: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        deviance, rows = self.experiment.linearised(values, self.precision)
        if self.penalty is None:
            return deviance, rows
        row = self.penalty(values, which)
        deviance = np.where(np.isfinite(row).all(axis=1), deviance + row[:, -1] ** 2, np.inf)
        return deviance, np.concatenate([np.nan_to_num(row, posinf=0.0, neginf=0.0)[:, None], rows], axis=1)

    def examine(self, values: np.ndarray) -> tuple[np.ndarray, Status | None]:
        return values, None if self.active.any() else Status.CONVERGED

    def _steps(
        self, values: np.ndarray, sizes: np.ndarray, rows: np.ndarray, dampings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the damped steps as shares of `sizes`, and their predicted gains. Bounds that they press on hold."""
        (low, high), (lesser, greater), count = self.experiment.bounds, self.experiment.orders.T, values.shape[1]
        rows = rows * np.column_stack([sizes, np.ones(len(sizes))])[:, None]
        damped = np.sqrt(dampings)[:, None, None] * np.eye(count, count + 1)
        ties, pairs = np.zeros((len(rows), len(lesser), count + 1)), np.arange(len(lesser))
        ties[:, pairs, lesser], ties[:, pairs, greater] = -sizes[:, lesser], sizes[:, greater]
        ties *= (1e4 * (np.abs(rows).max(axis=(1, 2)) + damped[:, 0, 0])[:, None] / sizes[:, lesser])[:, :, None]
        free, tied = np.ones((len(rows), count + 1), dtype=bool), np.zeros(ties.shape[:2], dtype=bool)
        for _ in range(4):
            system = np.concatenate([ties * tied[:, :, None], rows], axis=1) * free[:, None]
            triangle = upper(np.concatenate([system, damped], axis=1))[:, :count]
            steps = np.linalg.solve(triangle[:, :, :-1], triangle[:, :, -1:])[:, :, 0] * free[:, :-1]
            outward = np.where(steps < 0, values <= low, (values >= high) & (steps > 0))
            moves = steps * sizes
            crossing = (values[:, lesser] >= values[:, greater]) & (moves[:, lesser] > moves[:, greater]) & ~tied
            if not outward.any() and not crossing.any():
                break
            free[:, :-1] &= ~outward
            tied |= crossing
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST_STEP, 1.0)
        fitted = (rows[:, :, :-1] @ steps[:, :, None])[:, :, 0]
        return steps, np.sum(fitted * (2 * rows[:, :, -1] - fitted), axis=1)

    def descend(self, values: np.ndarray) -> np.ndarray:
        which, negligible = np.flatnonzero(self.active), self.precision.negligible
        returning, units, dampings = self.returning[which], self.units[which], self.dampings[which]
        now = np.where(returning[:, None], self.last[which], values[which])
        rows = np.where(returning[:, None, None], self.last_rows[which], self.rows[which])
        steps, predicted = self._steps(now, sizes := np.hypot(now, units), rows, dampings)
        straight = self.straight[which, None] | (steps == 0)
        new = np.where(straight, now + sizes * steps, units * np.sinh(np.arcsinh(now / units) + steps))
        self.last[which] = new = feasible(self.experiment, new)
        deviance, self.last_rows[which] = self._linearised(new, which)
        gain, values = self.deviance[which] - deviance, values.copy()
        moved = which[better := gain > 0]
        values[moved], self.deviance[moved], self.rows[moved] = new[better], deviance[better], self.last_rows[moved]
        settled = (predicted < negligible) & ~returning & (~better | (dampings <= SLIGHT_DAMPING))
        self.returning[which] = again = ~better & ~returning & np.isfinite(deviance)
        self.straight[which] ^= (failed := ~better & ~again)
        self.idle[which] = idle = np.where(gain > negligible, 0, self.idle[which] + ~again)
        cases = [again, failed, returning, predicted < negligible, gain > 0.6 * predicted, gain > 0.2 * predicted]
        dampings = dampings * np.select(cases, [1.0, 2.0**idle, 0.7, 0.01, 0.2, 0.7], 1.5)
        # A damping far below the curvature along a step that failed would only repeat that step.
        self.curvature[which[~returning]] = (0.05 * predicted / (np.sum(steps**2, axis=1) + 1e-300))[~returning]
        self.dampings[which] = np.clip(np.maximum(dampings, failed * self.curvature[which]), 1e-12, 1e100)
        self.active[which] = ~settled & (idle < IDLE_STEPS)
        return values
