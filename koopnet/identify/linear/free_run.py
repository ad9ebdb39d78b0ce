"""Fitting a structure to its free runs (single shooting), and dropping the terms that they do not need."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from koopnet.identify.linear.orders import gain, independent_values, penalty
from koopnet.identify.linear.structure import Place, Posed, Structure
from koopnet.identify.request.task import Task
from koopnet.linalg import triangle
from koopnet.optimiser import DampedSteps, Status, minimise
from koopnet.statespace.data.observations import EXACT
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.dead_times import delayed, with_dead_times
from koopnet.statespace.inference.likelihood import Fit, Likelihood, Linearization
from koopnet.statespace.model.parameters import Constant, Parameters

# The iteration ends once a step would take less than this share off the sum of squares.
TOLERANCE = 3e-3
# A large change in a constant inside a term is charged the square of this share of the misfit.
REIN = 0.2
FIRST_DAMPING, MOST_DAMPING = 1e-7, 10.0


@dataclass(frozen=True, eq=False)
class FreeRun:
    """A posed structure at some values, with the states of its free runs in `fit`.

    `residuals` are in standard deviations, with 0 for a missing value. With `lags`, the dead times are fitted too.
    """

    posed: Posed
    likelihood: Likelihood
    fit: Fit
    residuals: np.ndarray
    lags: bool

    @classmethod
    def of(cls, posed: Posed, likelihood: Likelihood, theta: Parameters, starts: np.ndarray, lags: bool) -> "FreeRun":
        """Run the equations from the first row of each run in `starts`."""
        data, width = likelihood.data, posed.task.data.states
        edges, step = np.append(np.flatnonzero(data.position == 0), len(starts)), likelihood.problem.step
        runs = (step.free_run(data, theta, starts[a], slice(a, b), 1.0) for a, b in pairwise(edges))
        states = np.vstack(list(runs))
        errors = np.where(np.isnan(data.values), 0.0, data.values - data.readings(theta, states)) / data.scale
        # The filter only eliminates the first states here. Under a noise of 1 it takes no row for an outlier. A hidden
        # state's noise sets its prior, which lets its first value move by about a standard deviation in a step.
        noise = np.where(data.measured, 1.0, 1 / (kalman.DIFFUSE * np.clip(np.mean(errors[:, :width] ** 2), 1e-6, 1)))
        fit = Fit(theta, states, np.array([noise, 0 * noise]))
        return cls(posed, likelihood, fit, errors[:, :width], lags)

    @property
    def stretch(self) -> int:
        """The rows of the longest free run."""
        return int(self.likelihood.data.position.max()) + 1

    @cached_property
    def error(self) -> float:
        return float(np.nan_to_num(np.sqrt(np.mean(self.residuals**2)), nan=np.inf, posinf=np.inf))

    @cached_property
    def structure(self) -> Structure:
        return self.posed.updated(self.fit.theta, self.fit.states, self.likelihood.data.interpolation)

    @cached_property
    def linearised(self) -> tuple[Linearization, kalman.Filtered, np.ndarray]:
        """The linearised model, its filter, and the rows [J, r] of the least-squares problem for a change."""
        around = self.likelihood.linearized(self.fit)
        around = with_dead_times(self.likelihood, self.fit, around) if self.lags else around
        filtered = self.likelihood.filtered(around.linear, self.fit.variances)
        return around, filtered, np.nan_to_num(self.likelihood.rows(around, filtered), posinf=0.0, neginf=0.0)

    def moved(self, change: np.ndarray, share: float = 1.0) -> "FreeRun":
        """Change the parameters, and move the first states by this `share` of the way to the best ones."""
        (around, _, _), theta, likelihood = self.linearised, self.fit.theta, self.likelihood
        linear = around.moved(change)
        starts = self.fit.states + share * kalman.backward(linear, likelihood.filtered(linear, self.fit.variances))[0]
        likelihood = delayed(likelihood, change[len(theta) :])
        return self.of(self.posed, likelihood, theta.at(theta.values + change[: len(theta)]), starts, self.lags)

    def improves_on(self, other: "FreeRun", floor: float) -> bool:
        more = self.structure.size - other.structure.size
        return self.error < np.inf and gain(self.residuals, other.residuals, more, floor) > 0


def _inner_constants(run: FreeRun) -> dict[int, float]:
    """Return the unit of each constant inside a term, by its place among the parameters."""
    own = run.posed.structure
    return {run.fit.theta.keys.index(Constant(k)): own.units[k] for k in own.used}


class _Shooting:
    """The Levenberg-Marquardt `Method` for free runs."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self.damping, self.before = tolerance, FIRST_DAMPING, np.inf

    def examine(self, run: FreeRun) -> tuple[FreeRun, Status | None]:
        progress, self.before = 1 - (run.error / self.before) ** 2, run.error
        if not EXACT < run.error < np.inf or progress < self.tolerance:
            return run, Status.CONVERGED
        factor, units = triangle(run.linearised[2]), _inner_constants(run)
        # A constant inside a term of little weight would take huge steps, so a large step costs a share of the misfit.
        reins = np.eye(len(factor))[list(units)] / np.c_[list(units.values())]
        factor = np.vstack([factor, REIN * np.linalg.norm(factor[:, -1]) * reins])
        self.steps = DampedSteps(factor[:, :-1], factor[:, -1], 1e-9)
        return run, None

    def descend(self, run: FreeRun) -> FreeRun | None:
        share = 1.0
        while self.damping < MOST_DAMPING:
            if (trial := run.moved(self.steps.step(self.damping), share)).error < run.error:
                self.damping /= 30
                return trial
            if trial.error < (1 + TOLERANCE / 10) * run.error:
                break
            self.damping, share = max(30 * self.damping, FIRST_DAMPING), share * 0.6
        return None


def fitted(
    structure: Structure,
    task: Task,
    iterations: int = 20,
    tolerance: float = TOLERANCE,
    *,
    lags: bool = False,
    stretch: int = 0,
) -> FreeRun:
    """Fit all free weights and constants, and the first state of each run, or of each `stretch` of rows."""
    posed = Posed(structure, task)
    problem = replace(posed.problem, data=posed.problem.data.cut(stretch)) if stretch else posed.problem
    run = FreeRun.of(posed, Likelihood(problem, deterministic=True), posed.theta, posed.states, lags)
    return minimise(_Shooting(tolerance), run, iterations, lambda: task.trace.exhausted)[0]


def pruned(run: FreeRun, floor: float) -> FreeRun:
    """Drop weights by backward elimination in the linearised problem, if the refitted model bears that out."""
    if run.error == np.inf:
        return run
    theta, factor = run.fit.theta, triangle(run.linearised[2])
    columns = {theta.keys.index(key): place for place, key in run.posed.keys.items() if key in theta.keys}
    count, values = independent_values(run.residuals), np.pad(theta.values, (0, factor.shape[1] - 1 - len(theta)))
    bar = penalty(count) / count * (run.error**2 + floor**2) * run.residuals.size
    inner = set(_inner_constants(run))
    kept, changes = sorted(set(range(len(values))) - inner), list[tuple[list[Place], np.ndarray]]()
    while True:
        change = np.where(np.isin(range(len(values)), [*kept, *inner]), 0.0, -values)
        steps = DampedSteps(factor[:, kept], factor[:, -1] - factor[:, :-1] @ change, 1e-9)
        change[kept] = steps.step(1e-12)
        changes.append(([columns[k] for k in columns if k not in kept], change))
        costs = dict(zip(kept, ((values + change)[kept] / np.linalg.norm(steps.spread, axis=1)) ** 2, strict=True))
        options = [k for k in kept if k in columns]
        if not options or costs[weakest := min(options, key=costs.__getitem__)] > bar:
            break
        kept.remove(weakest)
    for count in sorted({len(changes) - 1, len(changes) // 2} - {0}, reverse=True):
        gone, change = changes[count]
        if (moved := run.moved(change)).error < np.inf:
            weights = {place: weight for place, weight in moved.structure.weights.items() if place not in gone}
            trial = fitted(
                replace(moved.structure, weights=weights), run.posed.task, lags=run.lags, stretch=run.stretch
            )
            if trial.improves_on(run, floor):
                return pruned(trial, floor)
    return run
