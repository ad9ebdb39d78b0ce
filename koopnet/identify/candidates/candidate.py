"""The one record of a candidate model, which every stage of the search takes and returns."""

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from koopnet.dictionary.expressions import derivative, variable
from koopnet.dictionary.terms import ATOM
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.feedback import Controller, controllers, growth
from koopnet.identify.candidates.validation import USEFUL, Validation, validate, validate_match
from koopnet.identify.initial.starts import Starts
from koopnet.identify.network.refinement import Matched
from koopnet.identify.request.columns import Relation
from koopnet.identify.request.task import Task
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.inference.residuals import TOLERATED_MEMORY, Residuals, residuals
from koopnet.statespace.model.parameters import Entries, Library, Parameters
from koopnet.statespace.model.prior import Prior

T = TypeVar("T")
# A systematic misfit below this share of a step is an integrator's error.
NUMERICAL = 1e-3
# A loose solver's error is only known to about this factor.
SOLVER_MARGIN = 3.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model of the task's columns, and of any hidden states after them.

    Attributes:
        library: the parameters that selection may add.
        method: how the fit was reached, in words.
        doubts: what the stages found that the user should be warned of.
        starts: the initial estimates for this problem, if they were made.
        matched: set if there are too many variables for the likelihood. `fit` then has no score.
        polynomial: the model that terms beyond polynomials replaced, if they did.
        shelved: a model with such terms that was found early, but was not good enough to end the search.
        unshot, stretch: the model that multiple shooting replaced, if it did, and the rows in a stretch.
        implied: the relations whose columns were fitted with the others, but stand in no equation.
        flat: the directions in which a formula's constants can move without changing the measurements.
        modal: whether the model was built on the modes of a linear one. Its states then take longer to estimate.
        history: the stages that the model has been through, each with whether it ran.
    """

    task: Task
    likelihood: Likelihood
    fit: Fit
    library: Library
    method: str
    doubts: tuple[Diagnostic, ...] = ()
    starts: Starts | None = None
    matched: Matched | None = None
    polynomial: "Candidate | None" = None
    shelved: "Candidate | None" = None
    unshot: "Candidate | None" = None
    stretch: int = 0
    implied: tuple[Relation, ...] = ()
    flat: tuple[Entries, ...] = ()
    modal: bool = False
    history: Mapping[str, bool] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    @property
    def prior(self) -> Prior:
        return self.problem.prior

    @property
    def theta(self) -> Parameters:
        return self.fit.theta

    @property
    def data(self) -> Observations:
        """The data that were fitted, before any cuts for multiple shooting."""
        return (self.unshot or self).problem.data

    @property
    def hidden(self) -> int:
        """The number of states that the search has added."""
        return self.data.states - self.task.data.states - len(self.data.measurement.outputs)

    @property
    def is_linear(self) -> bool:
        outputs = self.data.measurement.outputs.values()
        curved = any(derivative(h, variable(v)).variables for h in outputs for v in h.variables)
        return not curved and all(
            len(term) == sum(k == 1 and v != ATOM for v, k in term) <= 1 for _, term in self.theta.weights
        )

    def _kept(self, name: str, compute: Callable[[], T]) -> T:
        """Compute something once for this fit, however often the rest of the record changes."""
        if (name, self.likelihood) not in self.fit.memo:
            self.fit.memo[name, self.likelihood] = compute()
        return self.fit.memo[name, self.likelihood]

    @property
    def residuals(self) -> Residuals:
        return self._kept("residuals", lambda: residuals(self.likelihood, self.fit))

    @property
    def explains(self) -> bool:
        """Whether nothing is left but independent noise, or an integrator's error."""
        return not self.matched and (self.numerical or (self.fit.converged and self.residuals.white))

    @property
    def complete(self) -> bool:
        """Whether nothing is left that other states or another objective could remove, though outliers may be."""
        if self.explains or self.matched or self.likelihood.deterministic:
            return self.explains
        return not (self.residuals.systematic or self.residuals.failures or self.residuals.outlying.mean() > 0.1)

    @property
    def noisy(self) -> bool:
        """Whether the fit is complete, and what it leaves is measurement noise."""
        return self.complete and not self.numerical and not self.fit.exact

    @property
    def numerical(self) -> bool:
        """Whether the misfit is tiny but not white, as an integrator's error is. A few outliers do not count."""
        if not self.likelihood.relative_error(self.fit) < NUMERICAL or not np.isfinite(self.fit.score):
            return self.within_solver_error
        left = self.residuals
        throughout = left.worst < NUMERICAL or left.outliers < 0.1 * len(self.problem.data.steps)
        return (throughout and not left.failures and (self.fit.exact or not left.white)) or self.within_solver_error

    @property
    def within_solver_error(self) -> bool:
        """Whether the data come from a loose solver, and no equations, not even the true ones, would miss far less."""
        linear, data = self.fit.linear, self.problem.data
        if linear is None or not np.isfinite(self.fit.score) or self.residuals.white or self.residuals.failures:
            return False
        if not data.solver_error:
            return False
        errors = np.nan_to_num(linear.residuals)  # NaN also stands for a value that a sum determines
        ends = linear.defects + np.einsum("nij,nj->ni", linear.transitions, errors)
        misfits = (ends - np.roll(errors, -1, axis=0))[data.steps] / data.scale
        return bool(np.sqrt(np.mean(np.sum(misfits**2, axis=1))) < SOLVER_MARGIN * data.solver_error)

    @property
    def growth(self) -> float:
        """The rate in a step at which errors grow if the plant is unstable, and was held by feedback; otherwise 0."""
        rate = self._kept("growth", lambda: growth(self.data, self.fit))
        return rate if rate and self.residuals.memory <= TOLERATED_MEMORY else 0.0

    @property
    def controllers(self) -> list[Controller]:
        """The inputs that a controller sets from the readings."""
        data, width = self.task.data, self.task.data.states
        if self.matched or not data.varying_inputs or self.numerical:
            return []
        return self._kept("controllers", lambda: controllers(data, np.minimum(self.fit.errors[:width], data.roughness)))

    @property
    def validation(self) -> Validation:
        """The errors of forecasts of held-out stretches. A complete model needs only short ones."""
        if matched := self.matched:
            return self._kept("validation", lambda: validate_match(self.problem, matched, self.fit))
        outliers = self.residuals if self.complete else None
        past = (self.stretch or self.data.usual_run) * self.modal
        return self._kept(
            "validation", lambda: validate(self.likelihood, self.fit, self.data, outliers, past, self.growth)
        )

    @property
    def loss(self) -> float:
        """The forecast error over all the user's columns. A column that was left out adds its relation's error."""
        relations, columns = self.task.relations, self.task.whole.data.states
        return float(np.sqrt(self.validation.loss**2 + sum(each.residual**2 for each in relations) / columns))

    @property
    def useful(self) -> bool:
        """Whether forecasts over one turn of the motion are of any use."""
        return bool(self.validation.overall[self.validation.reference] < USEFUL)

    @property
    def outcome(self) -> str:
        return f"{len(self.fit.theta)} terms, score {self.fit.score:.1f}"

    def noted(self, what: str = "") -> "Candidate":
        """Write the outcome in the trace, under `what` or else under the method."""
        self.task.trace.note(what or self.method, self.outcome)
        return self

    def with_doubts(self, *doubts: Diagnostic) -> "Candidate":
        return replace(self, doubts=(*self.doubts, *doubts))


class Phase(enum.Enum):
    """The groups of stages. A stage that changes the states runs some of them again for the new states."""

    INPUTS = enum.auto()
    EARLY_LAWS = enum.auto()
    COLUMNS = enum.auto()
    TERMS = enum.auto()
    LAWS = enum.auto()
    FREE_RUNS = enum.auto()
    RECONSIDER = enum.auto()
    STATES = enum.auto()
    ROWS = enum.auto()


# The whole search in one set of states, after its first fit.
IN_GIVEN_STATES = Phase.TERMS, Phase.LAWS, Phase.FREE_RUNS, Phase.RECONSIDER


class Advance(Protocol):
    def __call__(self, candidate: Candidate, *phases: Phase) -> Candidate:
        """Take a candidate through those stages of these phases that it has not yet been through."""
