"""What a search returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.initial.matching import Match
from koopnet.identify.network.refinement import NAME, Refinement, refine
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.residuals import Residuals, residuals
from koopnet.statespace.model.parameters import Parameters
from koopnet.statespace.model.prior import Library
from koopnet.statespace.model.problem import Problem

# A systematic misfit below this share of a step is an integrator's error.
NUMERICAL = 1e-3
# A loose solver's error is only known to about this factor.
SOLVER_MARGIN = 3.0


@dataclass(frozen=True, eq=False)
class Refined:
    """Equations refined by likelihood. `method` says how they were reached, and `doubts` what arose on the way."""

    likelihood: Likelihood
    fit: Fit
    library: Library
    method: str
    doubts: tuple[Diagnostic, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def theta(self) -> Parameters:
        return self.fit.theta

    @cached_property
    def residuals(self) -> Residuals:
        return residuals(self.likelihood, self.fit)

    @property
    def explains(self) -> bool:
        """Whether nothing is left but an integrator's error or independent noise."""
        return self.numerical or (self.fit.converged and self.residuals.white)

    @property
    def complete(self) -> bool:
        """Whether nothing is left that other states or another objective could remove."""
        return self.explains or not (
            self.likelihood.deterministic
            or self.residuals.systematic
            or self.residuals.failures
            or self.residuals.outlying.mean() > 0.1
        )

    @property
    def numerical(self) -> bool:
        """Whether the misfit is tiny but not white, as an integrator's error is. A few outliers do not count."""
        if not self.likelihood.relative_error(self.fit) < NUMERICAL or not np.isfinite(self.fit.score):
            return self.within_solver_error
        left = self.residuals
        throughout = left.worst < NUMERICAL or left.outliers < 0.1 * len(self.problem.data.steps)
        return (throughout and not left.failures and (self.fit.exact or not left.white)) or self.within_solver_error

    @cached_property
    def within_solver_error(self) -> bool:
        """Whether the data come from a loose solver, and no equations, the true ones included, would miss far less."""
        linear, data = self.fit.linear, self.problem.data
        if linear is None or not np.isfinite(self.fit.score) or self.residuals.white or self.residuals.failures:
            return False
        if not data.solver_error:
            return False
        errors = np.nan_to_num(linear.residuals)  # of the values; NaN also stands for one that a sum determines
        ends = linear.defects + np.einsum("nij,nj->ni", linear.transitions, errors)
        misses = (ends - np.roll(errors, -1, axis=0))[data.steps] / data.scale
        return bool(np.sqrt(np.mean(np.sum(misses**2, axis=1))) < SOLVER_MARGIN * data.solver_error)

    @property
    def outcome(self) -> str:
        return f"{len(self.fit.theta)} terms, score {self.fit.score:.1f}"

    def noted(self) -> "Refined":
        self.problem.trace.note(self.method, self.outcome)
        return self


@dataclass(frozen=True, eq=False)
class Matched:
    """Equations in too many variables for the Kalman likelihood: a match, and for noisy data its `refinement`."""

    problem: Problem
    match: Match
    method: str
    refinement: Refinement | None = None

    @classmethod
    def of(cls, problem: Problem, match: Match, method: str) -> "Matched":
        sensing = ", dead times, the interpolation of inputs" * bool(problem.data.inputs.shape[1])
        problem.trace.note("not tried in so many variables", f"hidden states, offsets{sensing}, competing terms")
        refinement = refine(problem, match)
        return cls(problem, match, method if refinement is None else f"{NAME}, from {method}", refinement)

    @property
    def theta(self) -> Parameters:
        return self.match.theta if self.refinement is None else self.refinement.path.theta

    @property
    def states(self) -> np.ndarray:
        data = self.problem.data
        return data.points[:, : data.states] if self.refinement is None else self.refinement.path.states
