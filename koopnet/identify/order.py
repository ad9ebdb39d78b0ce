"""Choosing the model order: hidden states are added while they make free runs much better."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from koopnet.errors import KoopnetError
from koopnet.identify import budget, delays, hidden, named
from koopnet.identify.choice import WORTHWHILE, Choice, best_of, finished, validated
from koopnet.identify.conserving import under_exact_sums
from koopnet.identify.dense import dense_law
from koopnet.identify.laws.choosing import either, size_of, told_by_the_clock, with_other_terms
from koopnet.identify.laws.widen import widened
from koopnet.identify.observations import Observations
from koopnet.identify.refined import Refined
from koopnet.identify.relations import Relation, exact_invariants, relations
from koopnet.identify.search import affords, continued, first_fit, search
from koopnet.identify.starts import Starts
from koopnet.identify.structure import Task
from koopnet.identify.validation import USEFUL, Plan

# Orders are tried until this many in a row have brought nothing. One oscillation takes two. Twice as many
# are tried while no model is useful.
FRUITLESS = 2


def choose(task: Task, count: int | None) -> Choice:
    """The best model with this many hidden states; None chooses how many."""
    _check(task.data, count)
    plan, zeros = Plan.of(task.data), np.zeros(task.data.states)
    if task.data.discrete and count != 0:
        return delays.chosen(task, count, lambda: choose(task, 0))
    if not task.data.measured.all():
        return best_of([Choice(task, finished(search(Starts(each)), plan), zeros) for each in named.problems(task)])
    if count:
        return _Chains(task).exactly(count)
    free = count is None and not task.restricted and _room(task.data, task.data.states)
    # Terms that cancel through a sum would take up a loose solver's error, and make the equations stiff and slow.
    loose = free and exact_invariants(task) and task.data.solver_error
    if loose and (summed := under_exact_sums(task, None, plan)) and not summed.fails:
        return summed
    starts = Starts(task.problem())
    if (dense := dense_law(starts)) or count == 0 or task.restricted or not affords(starts):
        plain = with_other_terms(task, dense or search(starts), plan)
        return under_exact_sums(task, plain, plan) or plain
    return _widened(task, starts, plan)


def _widened(task: Task, starts: Starts, plan: Plan) -> Choice:
    """Equations of the measured variables; where those fail, with fewer of them or with hidden states."""
    trace, zeros, cuts = task.trace, np.zeros(task.data.states), set(task.trace.curtailed)
    # Where polynomials are costly as well as poor, more of them would use up the work that other terms need.
    wary = task.widening and not task.data.inputs.size
    with trace.stage("", budget.first_fit(task.data.count) if wary else np.inf):
        start = first_fit(starts)
    if early := wary and trace.curtailed != cuts and not start.explains:
        trace.curtailed = cuts  # since it is made again in full, if other terms do not explain the data
    wider = widened(task, start) if early else start
    if early and (other := _explained_by(wider, start, task, plan)):
        return other
    first = Choice(task, validated(first_fit(starts) if early else start, plan), zeros)
    if (summed := under_exact_sums(task, first, plan)) and not summed.fails:
        return summed
    if not first.model.refined.fit.exact and not task.trace.exhausted and (invariants := tuple(exact_invariants(task))):
        reduced = _Chains(task, invariants).beyond(None)  # otherwise terms that cancel through them would fit the noise
        if summed and not (reduced.order > reduced.task.data.states and reduced.beats(summed)):
            return summed
        return reduced
    if summed:
        return _Chains(task).beyond(summed)
    found = tuple(relations(task)) if first.fails and not task.trace.exhausted else ()
    # Beside a column that is a function of the others, the search finds stiff equations that only hold it in place.
    if found and not first.useful:
        if not early and (other := _explained_by(wider := widened(task, start), start, task, plan)):
            return other
        early = True
        if (reduced := _Chains(task, found).beyond(first)).relations and reduced.useful:
            return reduced
    plain = continued(first.model.refined, starts)
    if not early or plain.complete:
        wider = widened(task, plain)
    elif wider.fit is start.fit:
        wider = plain
    best = either(first, plain, wider, plan)
    if told_by_the_clock(best):
        free = _Chains(task).beyond(replace(first, model=finished(plain, plan)))
        return free if free.explains >= best.explains and size_of(free) <= size_of(best) else best
    if not best.fails:
        return best
    best = _Chains(task, found).beyond(best) if found and first.useful else best
    if not best.relations and best.model.validation.overall[0] < USEFUL and _lacks_a_term(plain):
        return best
    return _Chains(task).beyond(best)


def _explained_by(wider: Refined, start: Refined, task: Task, plan: Plan) -> Choice | None:
    """The finished model, if terms beyond the polynomials of `start` leave nothing to look for."""
    if wider.fit is start.fit or not wider.complete:
        return None
    choice = Choice(task, finished(wider, plan), np.zeros(task.data.states))
    return None if told_by_the_clock(choice) else choice


def _lacks_a_term(found: Refined) -> bool:
    """Whether the process error is a function of the measured state, so that no state is missing.

    As in the test of false nearest neighbours, each row is compared with the nearest one from another visit.
    """
    data, linear = found.problem.data, found.fit.linear
    if linear is None:
        return False
    rows = data.steps[:: len(data.steps) // 2000 + 1]
    points = np.hstack([found.fit.states, data.points[:, data.states :]])[rows]
    distances = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(points / (points.std(axis=0) + 1e-300)))
    distances[(np.abs(rows[:, None] - rows) < data.turn / 4) & (data.run[rows, None] == data.run[rows])] = np.inf
    errors = linear.defects[rows] / data.durations[rows, None] / data.scale
    close = distances.min(axis=1) <= np.median(distances.min(axis=1))
    unexplained = np.sum((errors - errors[distances.argmin(axis=1)])[close] ** 2) / (
        2 * np.sum(errors[close] ** 2) + 1e-300
    )
    found.problem.trace.note("share of the process error that the state does not determine", f"{unexplained:.2f}")
    return bool(unexplained < 0.3)


def _room(data: Observations, states: int) -> bool:
    affordable = budget.affords_likelihood(len(data.values) * states, states, 4 * states)
    return affordable and data.usual_run >= 3 * states


def _check(data: Observations, count: int | None) -> None:
    unseen = int(np.sum(~data.measured))
    if unseen and data.kind != "flow":
        raise KoopnetError(
            "a column is all NaN, but only a flow can have a hidden state that you name. Leave it out"
            + "; a map's hidden states are delays, which are found by themselves" * data.discrete
        )
    if unseen and count not in (None, unseen):
        raise KoopnetError(f"hidden={count}, but {unseen} of the columns are all NaN, and each is a hidden state")
    if count and not unseen and not _room(data, data.states + count):
        raise KoopnetError(
            f"hidden={count} is more than these data allow: it takes runs of at least {3 * (data.states + count)} "
            "rows, and at most about 15 states in all"
        )


class _Chains:
    """Lengthens one chain of hidden states after another, for the columns that no relation accounts for."""

    def __init__(self, task: Task, found: tuple[Relation, ...] = ()) -> None:
        gone = [relation.column for relation in found]
        if gone:
            task.trace.note("functions of the other columns", ", ".join(task.names[column] for column in gone))
        self.task, self.relations, self.trace = task.without(gone), found, task.trace
        self.plan, self.limit = Plan.of(self.task.data), task.trace.work + budget.HIDDEN_WORK * task.trace.allowance
        self.chains = hidden.Chains((0,) * self.task.data.states)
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
            if self._spent or not _room(self.task.data, self.task.data.states + sum(self.chains.lengths) + 1):
                self.trace.note("no more hidden states", "the runs or the budget of work allow none")
                break
            newest = self._lengthened(self._promising(best))
            newest = self._widened(newest) if sum(self.chains.lengths) == 1 and newest.useful else newest
            best, idle = (newest, 0) if newest.beats(best) else (best, idle + 1)
        return self._widened(best)

    def _widened(self, choice: Choice) -> Choice:
        """With terms beyond polynomials, unless they were tried. They take nothing from the budget for states."""
        if (plain := self._plain.pop(choice, None)) is None or choice.model.validation.useless:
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
        firsts: dict[hidden.Chains, tuple[Choice, Starts]] = {}
        for longer in hidden.extensions(self.chains, self.task.data):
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

    def _begun(self, chains: hidden.Chains) -> tuple[Choice, Starts]:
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
            return first
        found = continued(first.model.refined, starts)
        choice = replace(first, model=finished(found, self.plan, np.flatnonzero(first.origins).tolist()))
        self._plain[choice] = found
        return choice
