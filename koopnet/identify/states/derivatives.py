"""Adding hidden states, one after another, while they make free runs much better."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from koopnet.identify.candidate import Refined
from koopnet.identify.compare import WORTHWHILE, Choice, best_of, finished, validated
from koopnet.identify.initial import spline
from koopnet.identify.initial.starts import Starts
from koopnet.identify.nonlinear.choosing import either
from koopnet.identify.nonlinear.search import widened
from koopnet.identify.states.relations import Relation
from koopnet.identify.task import Task
from koopnet.identify.terms.refinement import continued, first_fit
from koopnet.identify.validation import Plan
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations

# Orders are tried until this many in a row have brought nothing. One oscillation takes two. Twice as many
# are tried while no model is useful.
FRUITLESS = 2


def has_room(data: Observations, states: int) -> bool:
    """Whether the runs are long enough for so many states, and the likelihood is affordable."""
    affordable = budget.affords_likelihood(len(data.values) * states, states, 4 * states)
    return affordable and data.usual_run >= 3 * states


class Lengthener:
    """Lengthens one chain of hidden states after another, for the columns that no relation accounts for."""

    def __init__(self, task: Task, found: tuple[Relation, ...] = ()) -> None:
        gone = [relation.column for relation in found]
        if gone:
            task.trace.note("functions of the other columns", ", ".join(task.names[column] for column in gone))
        self.task, self.relations, self.trace = task.without(gone), found, task.trace
        self.plan, self.limit = Plan.of(self.task.data), task.trace.work + budget.HIDDEN_WORK * task.trace.allowance
        self.chains = spline.Chains((0,) * self.task.data.states)
        self._plain: dict[Choice, Refined] = {}

    @property
    def _spent(self) -> bool:
        return self.trace.work > self.limit or self.trace.exhausted

    def exactly(self, count: int) -> Choice:
        self.limit = np.inf
        for _ in range(count - 1):
            self._lengthened(lambda first: False)
        return self._widened(self._lengthened(lambda first: True))

    def beyond(self, best: Choice | None) -> Choice:
        """`best`, or a model with further states that beats it. None stands for the model with none."""
        if best is None:
            best = self._widened(self._finished(*self._begun(self.chains), lambda first: True))
        elif self.trace.exhausted:
            return best
        elif self.relations and (reduced := self._finished(*self._begun(self.chains), self._promising(best))).beats(
            best
        ):
            best = reduced
        idle = 0
        while best.fails and idle < (FRUITLESS if best.useful else 2 * FRUITLESS):
            if self._spent or not has_room(self.task.data, self.task.data.states + sum(self.chains.lengths) + 1):
                self.trace.note("no more hidden states", "the runs or the budget of work allow none")
                break
            newest = self._lengthened(self._promising(best))
            newest = self._widened(newest) if sum(self.chains.lengths) == 1 else newest
            best, idle = (newest, 0) if newest.beats(best) else (best, idle + 1)
        return self._widened(best)

    def _widened(self, choice: Choice) -> Choice:
        """With terms beyond polynomials, unless they were tried. They take nothing from the budget for states."""
        if (plain := self._plain.pop(choice, None)) is None:
            return choice
        before = self.trace.work
        with self.trace.stage("", budget.LAWS_WORK / 3):
            choice = either(choice, plain, widened(choice.task, plain), self.plan, choice.model)
        self.limit += self.trace.work - before
        return choice

    def _promising(self, best: Choice) -> Callable[[Choice], bool]:
        """The whole search is only made if a first fit forecasts about as well as the best so far."""

        def test(first: Choice) -> bool:
            lenient = sum(self.chains.lengths) <= 1 or not best.useful
            near = first.loss < best.loss * (WORTHWHILE if lenient else WORTHWHILE**-0.5)
            return near and not first.model.validation.useless and not self._spent

        return test

    def _lengthened(self, promising: Callable[[Choice], bool]) -> Choice:
        """The best model with one more hidden state. Of the first fits, two are finished."""
        firsts: dict[spline.Chains, tuple[Choice, Starts]] = {}
        for longer in spline.extensions(self.chains, self.task.data):
            if not firsts or not self._spent:
                firsts[longer] = self._begun(longer)
        # Until the model is complete its forecasts may all be useless, while the likelihood shows the way.
        self.chains = likeliest = min(firsts, key=lambda own: firsts[own][0].score)
        others = sorted((own for own in firsts if own != likeliest), key=lambda own: firsts[own][0].loss)
        options = {
            own: self._finished(*firsts[own], promising)
            for own in [likeliest, *others[: not firsts[likeliest][0].explains or likeliest.growth]]
        }
        best = best_of(list(options.values()))
        if best.useful:
            self.chains = next(own for own, option in options.items() if option is best)
        return best

    def _begun(self, chains: spline.Chains) -> tuple[Choice, Starts]:
        task, origins = (self.task, np.zeros(len(chains.lengths))) if chains.growth else self.task.centred()
        starts = Starts(problem := task.problem(chains))
        names = ", ".join(problem.prior.dictionary.names[: problem.data.states])
        self.trace.note("states", names + " (growth rates)" * chains.growth)
        with self.trace.stage(f"the states {names}"):
            first = Choice(task, validated(first_fit(starts), self.plan), origins, self.relations)
        self.trace.note("first fit", f"forecast error {first.loss:.2%}")
        return first, starts

    def _finished(self, first: Choice, starts: Starts, promising: Callable[[Choice], bool]) -> Choice:
        if not first.explains and not promising(first):
            self._plain[first] = first.model.refined
            return first
        found = continued(first.model.refined, starts)
        choice = replace(first, model=finished(found, self.plan, np.flatnonzero(first.origins).tolist()))
        self._plain[choice] = found
        return choice
