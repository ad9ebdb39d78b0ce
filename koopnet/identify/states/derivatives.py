"""Hidden states of a flow, in the coordinates that people read best: derivatives of what was measured.

A measured y gets a chain y' = h₁, h₁' = h₂, …, and only the last link's equation is searched for. Inputs may also
enter each link, which gives every linear system (the observability canonical form). Where y keeps its sign, the
chain may start from its growth rate instead, y' = y h₁, which keeps the laws of populations polynomial.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from koopnet.dynamics.inputs import Interpolation
from koopnet.errors import KoopnetError
from koopnet.identify.candidates.candidate import Advance, Candidate, Phase
from koopnet.identify.candidates.compare import PER_STATE, best_of, better, fails, leaves_only_noise
from koopnet.identify.candidates.validation import USEFUL
from koopnet.identify.initial.spline import derivatives
from koopnet.identify.initial.starts import Starts
from koopnet.identify.request.task import Task
from koopnet.identify.terms.refinement import first_fit, within_limits
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.fluxes import can_balance
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.prior import Link

# Orders are tried until this many in a row have brought nothing, since one oscillation takes two. Twice as many are
# tried while no model is useful.
FRUITLESS = 2
# If the measured state leaves less than this share of the process error undetermined, no state is missing.
DETERMINED = 0.3


@dataclass(frozen=True)
class Chains:
    """How many hidden states hang on each variable, and whether chains start from growth rates where they can."""

    lengths: tuple[int, ...]
    growth: bool = False


def has_room(data: Observations, states: int) -> bool:
    """Say whether the runs are long enough for so many states, and the likelihood is affordable."""
    affordable = budget.affords_likelihood(len(data.values) * states, states, 4 * states)
    return affordable and data.usual_run >= 3 * states


def _keeps_sign(data: Observations) -> np.ndarray:
    """Find the variables that stay positive, to within their noise, and vary at least twofold."""
    low, high = np.nanmin(data.points[:, : data.states], axis=0), np.nanmax(data.points[:, : data.states], axis=0)
    return (low > -4 * data.roughness * data.scale) & (low < high / 2) & data.measured


def _required(task: Task) -> Chains:
    """Return the hidden states that the user's fixed terms need, which every candidate has from the start."""
    return Chains(tuple(task.spec.knowledge.required.get(name, 0) for name in task.names))


def _extensions(task: Task, chains: Chains) -> Iterator[Chains]:
    """Yield the structures with one more hidden state that the user's options permit."""
    known = task.spec.knowledge
    needed = [i for i, name in enumerate(task.names) if chains.lengths[i] < known.required.get(name, 0)]
    for i in needed[:1] or range(task.data.states):
        name, length = task.names[i], chains.lengths[i]
        if known.may_link(name + "'" * length) and (task.spec.hidden or known.offers(name, length + 1)):
            lengths = tuple(own + (k == i) for k, own in enumerate(chains.lengths))
            yield Chains(lengths, chains.growth)
            if not any(chains.lengths) and _keeps_sign(task.data)[i] and not known.implied:
                yield Chains(lengths, growth=True)


def _problem(task: Task, chains: Chains) -> Problem:
    """Pose the problem with these hidden states. Their first estimates come from smoothing splines."""
    if not any(chains.lengths):
        return task.problem()
    data, d, inner = task.data, task.data.states, task.data.without_sensor_terms(task.feedthrough)
    growing, columns, names, links = _keeps_sign(data) & chains.growth, list[np.ndarray](), list[str](), []
    for i in np.flatnonzero(chains.lengths).tolist():
        if growing[i]:
            floor = 2 * data.roughness[i] * data.scale[i] + 1e-300
            level = np.maximum(derivatives(data, data.values[:, i], 1)[:, 0], floor)
            columns += list(derivatives(data, np.log(level), chains.lengths[i]).T[1:])
        else:
            columns += list(derivatives(inner, inner.values[:, i], chains.lengths[i]).T[1:])
        name = task.names[i]
        for k in range(chains.lengths[i]):
            name, h = name + "'", d + len(names)
            while name in (*task.dictionary.names, *names):
                name += "_"
            own = (task.dictionary.state_term(i) or ()) if growing[i] and not k else ()
            links.append(Link(h - 1 if k else i, (*own, (h, 1)), h))
            names.append(name)
    data = data.with_hidden(np.transpose(columns))
    if task.spec.interpolation is None:  # the delay of a held input would pass for part of the hidden dynamics
        changes = np.mean(np.diff(data.points[:, data.states :], axis=0) != 0, axis=0)
        data = data.with_inputs([Interpolation("cubic" if share > 0.5 else "held") for share in changes])
    dictionary = task.with_states([task.spec.hidden_basis] * len(names), names)
    return task.posed(data, task.prior(dictionary, data, links), feedthrough=True)


def obstacle(candidate: Candidate) -> str | None:
    task, plain = candidate.task.whole, candidate.polynomial or candidate
    if not any(_extensions(task, _required(task))):
        return "the options list no term of a derivative"
    # Poor short forecasts make the test unreliable, unless it is the user's options that have spoiled them.
    testable = task.spec.knowledge.given or candidate.validation.overall[0] < USEFUL
    if candidate.task is task and testable and _lacks_a_term(plain.unshot or plain):
        return "the misfit is a function of the measured state, so a term is missing and no state"
    return None


def _lacks_a_term(candidate: Candidate) -> bool:
    """Say whether the process error is a function of the measured state.

    As in the test of false nearest neighbours, each row is compared with the nearest one from another visit.
    """
    data, linear = candidate.data, candidate.fit.linear
    if linear is None:
        return False
    rows = data.steps[:: len(data.steps) // 2000 + 1]
    points = np.hstack([candidate.fit.states, data.points[:, data.states :]])[rows]
    distances = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(points / (points.std(axis=0) + 1e-300)))
    distances[(np.abs(rows[:, None] - rows) < data.turn / 4) & (data.run[rows, None] == data.run[rows])] = np.inf
    errors = linear.defects[rows] / data.durations[rows, None] / data.scale
    close = distances.min(axis=1) <= np.median(distances.min(axis=1))
    differences = (errors - errors[distances.argmin(axis=1)])[close]
    share = np.sum(differences**2) / (2 * np.sum(errors[close] ** 2) + 1e-300)
    candidate.task.trace.note("share of the process error that the state does not determine", f"{share:.2f}")
    return bool(share < DETERMINED)


def with_hidden_states(advance: Advance, candidate: Candidate) -> Candidate:
    search = ChainSearch(advance, candidate.task.whole)
    search.chains = _required(search.task)
    return search.beyond(candidate)


def exactly(advance: Advance, task: Task, count: int) -> Candidate:
    """Find the best model with this many hidden states. Only the last order is searched in full."""
    search = ChainSearch(advance, task)
    search.limit = np.inf
    for left in reversed(range(count)):
        if (found := search.lengthened(lambda first, last=not left: last)) is None:  # type: ignore[misc]
            raise KoopnetError(
                f"hidden={count} makes the equation of a variable the definition of its derivative, which allow=, "
                "forbid=, fixed= or conserve= rule out. Give the terms under the derivative's name, such as "
                f"{task.names[0] + chr(39)!r}, or name the hidden state by a column of NaN."
            )
    assert found is not None
    return search.with_laws(found)


class ChainSearch:
    """Adds one hidden state after another to a task, while that makes free runs much better."""

    def __init__(self, advance: Advance, task: Task) -> None:
        self.advance, self.task, self.centred, self.trace = advance, task, task.centred(), task.trace
        self.limit = task.trace.work + budget.HIDDEN_WORK * task.trace.allowance
        self.chains = Chains((0,) * task.data.states)
        # For each model that has not been offered laws, the same model before any multiple shooting.
        self._unfinished: dict[Candidate, Candidate] = {}

    @property
    def _spent(self) -> bool:
        return self.trace.work > self.limit or self.trace.exhausted

    def beyond(self, best: Candidate | None) -> Candidate:
        """Return `best`, or a better model of this task. None stands for the task's model without hidden states."""
        if best is None:
            best = self.with_laws(self._finished(self._begun(self.chains), lambda first: True))
        elif self.task.relations:
            best = best_of([best, self._finished(self._begun(self.chains), self._promising(best))])
        idle = 0
        while fails(best) and idle < (FRUITLESS if best.useful else 2 * FRUITLESS):
            if self._spent or not has_room(self.task.data, self.task.data.states + sum(self.chains.lengths) + 1):
                self.trace.note("no more hidden states", "the runs or the budget of work allow none")
                break
            if (newest := self.lengthened(self._promising(best))) is None:
                break
            newest = self.with_laws(newest) if sum(self.chains.lengths) == 1 else newest
            best, idle = (newest, 0) if better(newest, best) else (best, idle + 1)
        return self.with_laws(best)

    def with_laws(self, finished: Candidate) -> Candidate:
        """Offer terms beyond polynomials, unless that was done. They take nothing from the budget for states."""
        if (plain := self._unfinished.pop(finished, None)) is None:
            return finished
        before = self.trace.work
        with self.trace.stage("", budget.LAWS_WORK / 3):
            found = self.advance(plain, Phase.LAWS)
            if found.polynomial:
                found = self.advance(replace(found, polynomial=finished), Phase.FREE_RUNS, Phase.RECONSIDER)
        self.limit += self.trace.work - before
        return found if found.polynomial else replace(finished, doubts=found.doubts, history=_both(finished, found))

    def _promising(self, best: Candidate) -> Callable[[Candidate], bool]:
        """The whole search is only made if a first fit forecasts about as well as the best model so far."""

        def test(first: Candidate) -> bool:
            lenient = sum(self.chains.lengths) <= 1 or not best.useful
            near = first.loss < best.loss * (PER_STATE if lenient else PER_STATE**-0.5)
            return near and not first.validation.useless and not self._spent

        return test

    def lengthened(self, promising: Callable[[Candidate], bool]) -> Candidate | None:
        """Find the best model with one more hidden state, if the options permit any. Two first fits are finished."""
        firsts: dict[Chains, Candidate] = {}
        for longer in _extensions(self.task, self.chains):
            if not (firsts and self._spent) and can_balance((problem := self._posed(longer)).prior):
                firsts[longer] = self._begun(longer, problem)
        if not firsts:
            return None
        # Until the model is complete its forecasts may all be useless, while the likelihood shows the way.
        self.chains = likeliest = min(firsts, key=lambda own: firsts[own].fit.score)
        options = {likeliest: self._finished(firsts[likeliest], promising)}
        if len(firsts) > 1 and (likeliest.growth or not leaves_only_noise(firsts[likeliest])):
            second = min((own for own in firsts if own != likeliest), key=lambda own: firsts[own].loss)
            options[second] = self._finished(firsts[second], promising)
        if (best := best_of(options.values())).useful:
            self.chains = next(own for own, option in options.items() if option is best)
        return best

    def _task_for(self, chains: Chains) -> Task:
        return self.task if chains.growth else self.centred

    def _posed(self, chains: Chains) -> Problem:
        return _problem(self._task_for(chains), chains)

    def _begun(self, chains: Chains, problem: Problem | None = None) -> Candidate:
        problem = problem or self._posed(chains)
        names = ", ".join(problem.prior.dictionary.names[: problem.data.states])
        self.trace.note("states", names + " (growth rates)" * chains.growth)
        with self.trace.stage(f"the states {names}"):
            first = self.advance(first_fit(self._task_for(chains), Starts(problem)), Phase.INPUTS)
        self.trace.note("first fit", f"forecast error {first.loss:.2%}")
        return first

    def _finished(self, first: Candidate, promising: Callable[[Candidate], bool]) -> Candidate:
        if leaves_only_noise(first) or promising(first):
            finished = self.advance(plain := self.advance(first, Phase.TERMS), Phase.FREE_RUNS)
        else:
            names = ", ".join(first.prior.dictionary.names[: first.data.states])
            self.trace.skip(f"the further stages for {names}", "the first fit forecasts too poorly")
            finished = plain = within_limits(first)
        self._unfinished[finished] = plain
        return finished


def _both(one: Candidate, other: Candidate) -> dict[str, bool]:
    return {**one.history, **other.history}
