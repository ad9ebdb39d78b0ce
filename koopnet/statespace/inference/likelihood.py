"""The likelihood of a state-space model, with the true state at every snapshot unknown.

Observed values are functions of the states plus noise, and each state is the step from the one before plus a process
error. While the equations are wrong the process error is large, and the fit compares single steps, which is robust.
As they improve it shrinks, and the fit becomes multiple shooting over ever longer stretches, which is as precise as
the data allow.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from koopnet.optimiser import Status
from koopnet.statespace import budget
from koopnet.statespace.data.observations import EXACT, SYSTEMATIC_VALUES, Observations
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.measurement import evaluated
from koopnet.statespace.model.parameters import Parameters

# What a step that cannot be integrated costs for each state, in −2 log likelihood: more than any outlier.
FAILURE = 40.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Parameters with the states and variances that go with them.

    Attributes:
        states: (N, d), the estimated true states.
        variances: (2, d), of a measurement and of the error in a usual step, in squared standard deviations.
        score: −2 log likelihood plus the penalties of the parameters; lower is better.
        status: why the optimiser ended here.
        around: the model linearised about this fit, once it is optimised.
        memo: room for what is costly to work out about this very fit. A changed copy starts with none.
    """

    theta: Parameters
    states: np.ndarray
    variances: np.ndarray
    score: float = np.inf
    status: Status = Status.NOT_STARTED
    around: "Linearization | None" = field(default=None, repr=False)
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def linear(self) -> kalman.Linear | None:
        return None if self.around is None else self.around.linear

    @property
    def errors(self) -> np.ndarray:
        """Each state's error in a step, of measurement and process together, in standard deviations."""
        return np.sqrt(self.variances.sum(axis=0))

    @property
    def tight(self) -> bool:
        """Whether the process error is negligible compared with the noise."""
        return bool((self.variances[1] < 1e-4 * self.variances[0]).all())

    @property
    def exact(self) -> bool:
        """Whether the fit is as close as an integrator's error."""
        return bool((self.errors <= EXACT).all())


@dataclass(frozen=True, eq=False)
class Linearization:
    """The model linearised about a fit's states, in the parameters `theta`.

    `sensitivities` is (N, d, len(theta)), and `source` holds the data and the states. `direct` is shaped
    alike, and says how outputs change with the parameters; it is None if every sensor reads a state.
    """

    theta: Parameters
    linear: kalman.Linear
    sensitivities: np.ndarray
    source: tuple[Observations, np.ndarray]
    direct: np.ndarray | None = None

    def moved(self, change: np.ndarray) -> kalman.Linear:
        """Return the linear model after the parameters have changed by this much."""
        linear = self.linear._replace(defects=self.linear.defects + self.sensitivities @ change)
        return linear if self.direct is None else linear._replace(residuals=linear.residuals - self.direct @ change)

    def with_first_state(self) -> "Linearization":
        """Pin the first values that are known. The row before a run has no step, so its defect can hold them."""
        data, states = self.source
        if data.known is None:
            return self
        defects, sensitivities = self.linear.defects.copy(), self.sensitivities.copy()
        for i, value in data.first.values.items():
            rows = np.flatnonzero(data.known[:, i])
            found = evaluated([value], data.at(states)[rows], 0, self.theta)
            defects[rows - 1, i], sensitivities[rows - 1, i] = (
                found.values[:, 0] - states[rows, i],
                found.by_parameter[:, 0],
            )
        linear = self.linear._replace(defects=defects, known=np.ascontiguousarray(data.known))
        return replace(self, linear=linear, sensitivities=sensitivities)

    def with_outputs(self) -> "Linearization":
        """Linearise the observation equation. The state in an output's own column is only a placeholder."""
        (data, states), linear = self.source, self.linear
        if not (columns := list(data.measurement.outputs)):
            return self
        found = evaluated(list(data.measurement.outputs.values()), data.sensed(states), data.states, self.theta)
        readouts, direct = np.tile(np.eye(data.states), (len(states), 1, 1)), np.zeros_like(self.sensitivities)
        residuals, defects = linear.residuals.copy(), linear.defects.copy()
        readouts[:, columns], direct[:, columns] = np.nan_to_num(found.by_state), np.nan_to_num(found.by_parameter)
        # An output that is not defined must count as a poor fit, and not as a missing value.
        residuals[:, columns], defects[:, columns] = (
            data.values[:, columns] - np.nan_to_num(found.values, nan=1e100),
            0.0,
        )
        return replace(
            self, linear=linear._replace(residuals=residuals, defects=defects, readouts=readouts), direct=direct
        )


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The penalised likelihood of one problem.

    Attributes:
        overdispersion: scales every penalty, to make up for residuals that are not independent.
        deterministic: whether the process error is held at zero, which makes this an output-error fit.
        last: room for the last problem that was linearised in many candidates.
    """

    problem: Problem
    overdispersion: float = 1.0
    deterministic: bool = False
    last: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def data(self) -> Observations:
        return self.problem.data

    @cached_property
    def _spread(self) -> np.ndarray:
        return self.data.durations / self.data.usual_step

    def linearized(self, fit: Fit, theta: Parameters | None = None) -> Linearization:
        """Linearise about the fit, in its own parameters or in `theta`, the same model with other free parameters."""
        data, theta = self.data, fit.theta if theta is None else theta
        if (known := fit.around) and known.source[0] is data and known.source[1] is fit.states and known.theta is theta:
            return known
        error = fit.errors.min() * np.sqrt(data.profile.min())
        ends, transitions, sensitivities = self.problem.step.linearized(data, theta, fit.states, error)
        # A step that magnifies errors beyond the filter's precision says nothing about the parameters.
        stretch = np.abs(transitions).reshape(len(ends), -1) @ (data.scale / data.scale[:, None]).ravel()
        linked = np.isfinite(ends[:, 0]) & (stretch < 1e5)
        defects = np.where(linked[:, None], ends - np.roll(fit.states, -1, axis=0), 0.0)
        linear = kalman.Linear(data.informative - fit.states, defects, transitions, self._spread * linked, data.profile)
        return Linearization(theta, linear, sensitivities, (data, fit.states)).with_first_state().with_outputs()

    def filtered(self, linear: kalman.Linear, variances: np.ndarray) -> kalman.Filtered:
        noise, process = variances * self.data.scale**2
        self.problem.trace.spend(budget.filtering(*linear.residuals.shape))
        return kalman.forward(linear, noise, process, not self.deterministic)

    def failures(self, linear: kalman.Linear) -> int:
        """Count the steps that could not be integrated."""
        return len(self.data.steps) - int(np.count_nonzero(linear.spread))

    def misfit(self, linear: kalman.Linear, filtered: kalman.Filtered) -> float:
        """Return the objective of a Gauss-Newton step: the filter's misfit plus the cost of failed steps."""
        return kalman.misfit(filtered) + FAILURE * self.data.states * self.failures(linear)

    def score(self, theta: Parameters, linear: kalman.Linear, filtered: kalman.Filtered) -> float:
        prior = self.problem.prior
        penalty = self.overdispersion * (prior.penalties(theta.keys, self.data.count).sum() + prior.form_penalty)
        return float(kalman.deviance(filtered) + FAILURE * self.data.states * self.failures(linear) + penalty)

    def rows(self, around: Linearization, filtered: kalman.Filtered) -> np.ndarray:
        """Return [A, b] of the least-squares problem for a change in the parameters, a row for each measured value."""
        rows = kalman.responses(around.linear, filtered, around.sensitivities, around.direct)
        count, d, width = rows.shape  # the work includes the caller's factorisation
        self.problem.trace.spend(rows.size * (3 + d / 2) + budget.factoring(count * d, width) + width**3 / 2)
        return (rows if self.data.measured.all() else rows[:, self.data.measured]).reshape(-1, rows.shape[2])

    def stepped(self, fit: Fit, around: Linearization, change: np.ndarray, share: float = 1.0) -> Fit:
        """Return the fit after the fraction `share` of this change in the parameters and of the states' response."""
        linear = around.moved(change)
        corrections = kalman.backward(linear, self.filtered(linear, fit.variances))[0]
        theta = around.theta.at(around.theta.values + share * change)
        return Fit(theta, fit.states + share * np.nan_to_num(corrections), fit.variances)

    def relative_error(self, fit: Fit) -> float:
        """Return the largest one-step error, as a fraction of the largest change over a step."""
        return float(fit.errors.max() / (self.data.move(1).max() + EXACT))

    def redundancy(self, fit: Fit) -> float:
        """Return the ratio of actual to effective sample size, which exceeds 1 only if process error dominates."""
        noise, process = fit.variances
        ruling = (process > noise) & (np.sqrt(process) > 100 * EXACT)
        return max(self.data.count / SYSTEMATIC_VALUES, 1.0) if ruling.any() else 1.0
