"""Choosing the model order: hidden states are added while they make free runs much better."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from koopnet.errors import KoopnetError
from koopnet.identify import budget, hidden, named
from koopnet.identify.dense import dense_law
from koopnet.identify.offsets import with_offsets
from koopnet.identify.refined import Matched, Refined
from koopnet.identify.relations import Relation, relations
from koopnet.identify.search import affords, continued, first_fit, search
from koopnet.identify.shooting import TERM_GAIN, Validated, shot
from koopnet.identify.starts import Starts
from koopnet.identify.structure import Task
from koopnet.identify.validation import USEFUL, Plan

# A further state must divide the forecast error by this, unless it explains the data down to white noise.
WORTHWHILE = 1.7
# Forecasts within this many standard deviations are left alone: the measured variables explain the motion.
ADEQUATE = 0.02
# Orders are tried until this many in a row have brought nothing. One oscillation takes two. Twice as many
# are tried while no model is useful.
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
        return self.loss * TERM_GAIN ** len(self.model.refined.fit.theta)

    def beats(self, other: "Choice") -> bool:
        """Whether this is worth any further states that it has. A dead time stands in for one."""
        if self.order + len(self.relations) <= other.order + any(
            how.dead_time for how in other.model.data.interpolation
        ):
            return (not self.explains, self.cost) < (not other.explains, other.cost)
        return self.loss * WORTHWHILE < other.loss or (self.explains and not other.explains and self.loss < other.loss)


def choose(task: Task, count: int | None) -> Choice:
    """The best model with this many hidden states; None chooses how many."""
    plan, zeros = Plan.of(task.data), np.zeros(task.data.states)
    if not task.data.measured.all():
        return _best(
            [Choice(task, _finished(search(Starts(problem)), plan), zeros) for problem in named.problems(task)]
        )
    if count:
        return _with_hidden_states(task, (), None, count)
    starts = Starts(task.problem())
    if (dense := dense_law(starts)) or count == 0 or task.restricted or not affords(starts):
        return Choice(task, _finished(dense or search(starts), plan), zeros)
    best = Choice(task, _validated(first := first_fit(starts), plan), zeros)
    found = tuple(relations(task)) if _fails(best) else ()
    # Beside a column that is a function of the others, the search finds stiff equations that only hold it in place.
    if found and not best.useful and (reduced := _reduced(task, found, best)).relations and reduced.useful:
        return reduced
    early, best = not best.useful, Choice(task, _finished(plain := continued(first, starts), plan), zeros)
    if not _fails(best) or (best.model.validation.overall[0] < USEFUL and _lacks_a_term(plain)):
        return best
    best = _reduced(task, found, best) if found and not early else best
    return _with_hidden_states(task, (), best)


def _reduced(task: Task, found: tuple[Relation, ...], best: Choice) -> Choice:
    task.trace.note("functions of the other columns", ", ".join(task.names[each.column] for each in found))
    return _with_hidden_states(task.without([each.column for each in found]), found, best)


def _lacks_a_term(found: Refined) -> bool:
    """Whether the process error is a function of the measured state, so that no state is missing.

    As in the test of false nearest neighbours, each row is compared with the nearest one from another visit.
    """
    data, linear = found.problem.data, found.fit.linear
    if linear is None:
        return False
    rows = data.steps[:: len(data.steps) // 2000 + 1]
    points = np.hstack([found.fit.states, data.points[:, data.states :]])[rows]
    distances = squareform(pdist(points / (points.std(axis=0) + 1e-300)))
    distances[(np.abs(rows[:, None] - rows) < data.turn / 4) & (data.run[rows, None] == data.run[rows])] = np.inf
    errors = linear.defects[rows] / data.durations[rows, None] / data.scale
    close = distances.min(axis=1) <= np.median(distances.min(axis=1))
    unexplained = np.sum((errors - errors[distances.argmin(axis=1)])[close] ** 2) / (
        2 * np.sum(errors[close] ** 2) + 1e-300
    )
    found.problem.trace.note("share of the process error that the state does not determine", f"{unexplained:.2f}")
    return bool(unexplained < 0.3)


def _fails(choice: Choice) -> bool:
    """Whether the equations miss something that a further state might supply. Lone pairs cannot show one."""
    model, data = choice.model, choice.task.data
    if isinstance(model.found, Matched) or np.median(np.bincount(data.run)) < 10 or data.feedback.any():
        return False
    noise = float(np.sqrt(np.mean(data.roughness**2)))
    return not choice.explains and model.loss > max(ADEQUATE, WORTHWHILE * min(noise, 1 / WORTHWHILE**2))


def _best(choices: list[Choice]) -> Choice:
    return min(choices, key=lambda choice: (not choice.explains, choice.score if choice.explains else choice.loss))


def _validated(found: Refined | Matched, plan: Plan) -> Validated:
    """Equations that explain the data need only short forecasts; `plan` is for comparing those that do not."""
    explains = isinstance(found, Matched) or found.complete
    data = found.problem.data
    if isinstance(found, Refined) and explains and found.residuals.outliers:  # which no forecast should be judged by
        data = replace(data, values=np.where(found.residuals.outlying[:, None], np.nan, data.values))
        vars(data).update(measured=found.problem.data.measured, scale=found.problem.data.scale)
    return Validated(found, data, Plan.of(data, most_turns=2) if explains else plan)


def _finished(found: Refined | Matched, plan: Plan) -> Validated:
    """After shooting, if they leave a misfit, and with any offsets. Useless ones only get it with hidden states."""
    model = _validated(found, plan)
    if (
        isinstance(found, Refined)
        and not found.complete
        and not (model.data.measured.all() and model.validation.useless)
    ):
        model = shot(model)
    if isinstance(model.found, Refined) and (moved := with_offsets(model.found)) is not model.found:
        model = replace(model, found=moved)
    return model


def _with_hidden_states(
    task: Task, found: tuple[Relation, ...], best: Choice | None, count: int | None = None
) -> Choice:
    """Lengthen one chain after another, each time the one that serves best.

    Every structure gets a first fit. The whole search is only made if that forecasts about as well as the best so far.
    """
    (centred, origins), plan, d = task.centred(), Plan.of(task.data), task.data.states
    chains, idle, limit = hidden.Chains((0,) * d), 0, np.inf if count else task.trace.work + budget.HIDDEN_WORK

    def begun(chains: hidden.Chains) -> tuple[Choice, Starts]:
        own, moved = (task, 0 * origins) if chains.growth else (centred, origins)
        starts = Starts(problem := own.problem(chains))
        names = ", ".join(problem.prior.dictionary.names[: problem.data.states])
        task.trace.note("states", names + " (growth rates)" * chains.growth)
        first = Choice(own, _validated(first_fit(starts), plan), moved, found)
        task.trace.note("first fit", f"forecast error {first.loss:.2%}")
        return first, starts

    def finished(first: Choice, starts: Starts) -> Choice:
        margin = WORTHWHILE if best is None or first.order <= d + 1 or not best.useful else WORTHWHILE**-0.5
        promising = not first.model.validation.useless and (best is None or first.loss < margin * best.loss)
        if first.explains or (promising and task.trace.work < limit) or first.order - d == count:
            return replace(first, model=_finished(continued(first.model.refined, starts), plan))
        return first

    if found and best is not None and (reduced := finished(*begun(chains))).beats(best):
        best = reduced
    while sum(chains.lengths) != count and (
        best is None or count or (_fails(best) and idle < (FRUITLESS if best.useful else 2 * FRUITLESS))
    ):
        states = d + sum(chains.lengths) + 1
        if (
            not budget.affords_likelihood(len(task.data.values) * states, states, 4 * states)
            or np.median(np.bincount(task.data.run)) < 3 * states
        ):
            if count:
                raise KoopnetError(
                    f"hidden={count} is more than these data allow: it takes runs of at least {3 * (d + count)} "
                    "rows, and at most about 15 states in all"
                )
            break
        firsts = {longer: begun(longer) for longer in hidden.extensions(chains, task.data) if task.trace.work < limit}
        if not firsts:
            task.trace.note("no more hidden states", "the budget of work is spent")
            break
        # Until the model is complete its forecasts may all be useless, while the likelihood shows the way.
        chains = min(firsts, key=lambda longer: firsts[longer][0].score)
        leading = [
            chains,
            *sorted(set(firsts) - {chains}, key=lambda own: firsts[own][0].loss)[: not firsts[chains][0].explains],
        ]
        options = {own: finished(*firsts[own]) for own in leading}
        newest = _best(list(options.values()))
        if count or best is None or newest.beats(best):
            best, idle = newest, 0
            chains = next(own for own, option in options.items() if option is best)
        else:
            idle += 1
    assert best is not None
    return best
