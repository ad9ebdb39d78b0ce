"""Choosing the model order: hidden states are added while they make free runs much better."""

from dataclasses import dataclass, replace

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.identify import budget, hidden, named
from koopnet.identify.offsets import with_offsets
from koopnet.identify.problem import Problem
from koopnet.identify.refined import Matched, Refined
from koopnet.identify.relations import Relation, relations
from koopnet.identify.search import search
from koopnet.identify.shooting import Validated, shot
from koopnet.identify.structure import Task
from koopnet.identify.validation import Plan

# A further state must divide the forecast error by this, unless it explains the data down to white noise.
WORTHWHILE = 1.7
# Forecasts within this many standard deviations are left alone: the measured variables explain the motion.
ADEQUATE = 0.02
# Orders are tried until this many in a row have brought nothing. One oscillation takes two.
FRUITLESS = 2


@dataclass(frozen=True, eq=False)
class Choice:
    """Validated equations for `task`, whose variables are measured from `origins` and lack those of `relations`."""

    task: Task
    model: Validated
    origins: np.ndarray
    relations: tuple[Relation, ...] = ()

    @property
    def explains(self) -> bool:
        return isinstance(self.model.found, Refined) and self.model.found.explains

    @property
    def order(self) -> int:
        return self.model.data.states

    @property
    def loss(self) -> float:
        """The forecast error over all columns, which is never below that of a relation."""
        squares = [self.model.loss**2 + relation.residual**2 for relation in self.relations]
        return float(np.sqrt(np.mean([*squares, *[self.model.loss**2] * self.task.data.states])))

    def beats(self, other: "Choice") -> bool:
        """Whether this is worth any further states that it has."""
        if self.order <= other.order:
            return (not self.explains, self.loss) < (not other.explains, other.loss)
        return self.loss * WORTHWHILE < other.loss or (self.explains and not other.explains and self.loss < other.loss)


def choose(task: Task, count: int | None) -> Choice:
    """The best model with this many hidden states; None chooses how many."""
    plan, zeros = Plan.of(task.data), np.zeros(task.data.states)
    if not task.data.measured.all():
        return _best([Choice(task, _validated(problem, plan), zeros) for problem in named.problems(task)])
    if count:
        return _with_hidden_states(task, (), None, count)
    best = Choice(task, _validated(task.problem(), plan), zeros)
    if count is None and not task.restricted and _fails(best):
        if found := tuple(relations(task)):
            task.trace.note("functions of the other columns", ", ".join(task.names[each.column] for each in found))
            best = _with_hidden_states(task.without([each.column for each in found]), found, best)
        if _fails(best):
            best = _with_hidden_states(task, (), best)
    return best


def _fails(choice: Choice) -> bool:
    """Whether the equations miss something that a further state might supply. Lone pairs cannot show one."""
    model, data = choice.model, choice.task.data
    if isinstance(model.found, Matched) or np.median(np.bincount(data.run)) < 10:
        return False
    noise = float(np.sqrt(np.mean(data.roughness**2)))
    return not choice.explains and choice.loss > max(ADEQUATE, WORTHWHILE * min(noise, 1 / WORTHWHILE**2))


def _best(choices: list[Choice]) -> Choice:
    return min(
        choices,
        key=lambda choice: (not choice.explains, choice.model.found.fit.score if choice.explains else choice.loss),
    )  # type: ignore[union-attr]


def _validated(problem: Problem, plan: Plan) -> Validated:
    found = search(problem)
    if isinstance(found, Matched) or found.explains:
        found = found if isinstance(found, Matched) else with_offsets(found)
        return Validated(found, found.problem.data, Plan.of(found.problem.data, most_turns=2))
    model = shot(Validated(found, found.problem.data, plan))
    assert isinstance(model.found, Refined)
    return model if (moved := with_offsets(model.found)) is model.found else replace(model, found=moved)


def _with_hidden_states(
    task: Task, found: tuple[Relation, ...], best: Choice | None, count: int | None = None
) -> Choice:
    """Lengthen one chain after another, each time the one that serves best."""
    (centred, origins), plan, d = task.centred(), Plan.of(task.data), task.data.states
    chains, idle = hidden.Chains((0,) * d), 0

    def tried(chains: hidden.Chains | None) -> Choice:
        own, moved = (task, 0 * origins) if chains and chains.growth else (centred, origins)
        task.trace.note(
            "states",
            ", ".join([*task.names, *(name for _, name in chains.links(task.names, ()))] if chains else task.names)
            + " (growth rates)" * bool(chains and chains.growth),
        )
        return Choice(own, _validated(own.problem(chains), plan), moved, found)

    if found and best is not None and (reduced := tried(None)).loss < WORTHWHILE * best.loss:
        best = reduced
    while sum(chains.lengths) != count and (
        count or (best is not None and idle < FRUITLESS and (not sum(chains.lengths) or _fails(best)))
    ):
        states = d + sum(chains.lengths) + 1
        if (
            not budget.affords_likelihood(len(task.data.values) * states, states, 4 * states)
            or np.median(np.bincount(task.data.run)) < 3 * states
        ):
            if count:
                raise KoopnetError(
                    f"hidden={count} is more than these data allow: it takes runs of at least {3 * (d + count)} rows, and at most about 15 states in all"
                )
            break
        options = {}
        for longer in hidden.extensions(chains, task.data):
            options[longer] = tried(longer)
        newest = _best(list(options.values()))
        chains = next(longer for longer, option in options.items() if option is newest)
        best, idle = (newest, 0) if count or best is None or newest.beats(best) else (best, idle + 1)
    assert best is not None
    return best
