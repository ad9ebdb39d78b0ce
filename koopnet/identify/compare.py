"""Models of different orders, and how they are compared: by forecasts of held-out stretches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopnet.identify.candidate import Matched, Refined
from koopnet.identify.states.relations import Relation
from koopnet.identify.task import Task
from koopnet.identify.terms.offsets import with_offsets
from koopnet.identify.terms.shooting import TERM_GAIN, Validated, shot
from koopnet.identify.validation import USEFUL, Plan
from koopnet.statespace.data.observations import SYSTEMATIC_VALUES

# A further state must divide the forecast error by this, unless it explains the data down to white noise.
WORTHWHILE = 1.7
# Forecasts within this many standard deviations are left alone: the measured variables explain the motion.
ADEQUATE = 0.02


@dataclass(frozen=True, eq=False)
class Choice:
    """Validated equations for `task`, whose variables are measured from `origins` and lack those of `relations`."""

    task: Task
    model: Validated
    origins: np.ndarray
    relations: tuple[Relation, ...] = ()
    # Relations whose columns were fitted with the others, but stand in no equation.
    implied: tuple[Relation, ...] = ()

    @property
    def explains(self) -> bool:
        return (
            isinstance(self.model.found, Refined)
            and self.model.found.complete
            and all(each.tight for each in self.relations)
        )

    @property
    def useful(self) -> bool:
        return self.model.validation.overall[self.model.validation.reference] < USEFUL

    @property
    def score(self) -> float:
        """Of the likelihood, where that is what was fitted."""
        found = self.model.found
        return found.fit.score if isinstance(found, Refined) and not found.likelihood.deterministic else np.inf

    @property
    def order(self) -> int:
        return self.model.data.states

    @property
    def loss(self) -> float:
        """The forecast error over all columns, which is never below that of a relation."""
        squares = [self.model.loss**2 + relation.residual**2 for relation in self.relations]
        return float(np.sqrt(np.mean([*squares, *[self.model.loss**2] * self.task.data.states])))

    @property
    def cost(self) -> float:
        return self.loss * TERM_GAIN ** len(self.model.found.theta)

    def beats(self, other: "Choice") -> bool:
        """Whether this is worth any further states that it has. A dead time stands in for one."""
        delayed = any(how.dead_time for how in other.model.data.interpolation)
        if self.order + len(self.relations) <= other.order + delayed:
            return (not self.explains, self.cost) < (not other.explains, other.cost)
        further = max(self.order - other.order - delayed, 1)
        return self.cost * WORTHWHILE**further < other.cost or (
            self.explains and not other.explains and self.cost < other.cost
        )

    @property
    def fails(self) -> bool:
        """Whether the equations miss something that a further state might supply. Lone pairs cannot show one."""
        data = self.task.data
        if isinstance(self.model.found, Matched) or data.usual_run < 10 or data.feedback.any():
            return False
        noise = float(np.sqrt(np.mean(data.roughness**2)))
        return not self.explains and self.model.loss > max(ADEQUATE, WORTHWHILE * min(noise, 1 / WORTHWHILE**2))


def best_of(choices: list[Choice]) -> Choice:
    """Of models of one order: the sparsest that explains the data, or else the one that forecasts best."""
    return min(
        choices, key=lambda own: (0, len(own.model.found.theta), own.score) if own.explains else (1, own.cost, 0)
    )


def validated(found: Refined | Matched, plan: Plan) -> Validated:
    """Equations that explain the data need only short forecasts; `plan` is for comparing those that do not."""
    explains = isinstance(found, Matched) or found.complete
    data = found.problem.data
    if isinstance(found, Refined) and explains and found.residuals.outliers:  # which no forecast should be judged by
        data = replace(data, values=np.where(found.residuals.outlying[:, None], np.nan, data.values))
        vars(data).update(measured=found.problem.data.measured, scale=found.problem.data.scale)
    return Validated(found, data, Plan.of(data, most_turns=2) if explains else plan)


def finished(found: Refined | Matched, plan: Plan, moved: Sequence[int] = ()) -> Validated:
    """After shooting, if they leave a misfit, and with any offsets. Useless ones only get it with hidden states,
    and short records never: their forecasts are too few to choose by.

    `moved` are the variables whose origin is not the user's.
    """
    model = validated(found, plan)
    lacking = isinstance(found, Refined) and not found.complete and model.data.count > SYSTEMATIC_VALUES / 4
    trace = found.problem.trace
    with trace.stage("multiple shooting", share=0.5):
        if lacking and not trace.exhausted and not (model.data.measured.all() and model.validation.useless):
            model = shot(model)
    if isinstance(model.found, Refined) and (sparser := with_offsets(model.found, moved)) is not model.found:
        model = replace(model, found=sparser)
    return model
