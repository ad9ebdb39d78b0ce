"""Choosing the model: polynomials of the measured variables; where they fail, other terms, and then other states."""

from dataclasses import replace

import numpy as np
import scipy

from koopnet.errors import KoopnetError
from koopnet.identify.candidate import Refined
from koopnet.identify.compare import Choice, best_of, finished, validated
from koopnet.identify.initial.dense import dense_law
from koopnet.identify.initial.starts import Starts
from koopnet.identify.nonlinear.choosing import either, size_of, told_by_the_clock, with_other_terms
from koopnet.identify.nonlinear.search import widened
from koopnet.identify.states import delays, unmeasured
from koopnet.identify.states.conserved import under_exact_sums
from koopnet.identify.states.derivatives import Lengthener, has_room
from koopnet.identify.states.relations import Relation, exact_invariants, relations
from koopnet.identify.task import Task
from koopnet.identify.terms.refinement import affords, continued, first_fit, search
from koopnet.identify.validation import USEFUL, Plan
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations


def choose(task: Task, count: int | None) -> Choice:
    """The best model with this many hidden states; None chooses how many."""
    _check(task.data, count)
    plan = Plan.of(task.data)
    if task.data.discrete and count != 0:
        return delays.chosen(task, count, lambda: choose(task, 0))
    if not task.data.measured.all():
        return best_of([with_other_terms(task, search(Starts(each)), plan) for each in unmeasured.problems(task)])
    if count:
        return Lengthener(task).exactly(count)
    free = count is None and not task.restricted and has_room(task.data, task.data.states)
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
    """Equations of the measured variables; where those fail, with fewer of them or with hidden states.

    Terms beyond polynomials are tried once, just before the first step that is costly where polynomials are poor: a
    first fit in full, leaving out columns, or hidden states. `wider` is None until then.
    """
    start, cut_short = _brief_first_fit(task, starts)
    wider = widened(task, start) if cut_short else None
    if wider and (other := _explained_by(wider, start, task, plan)):
        return other
    first = Choice(task, validated(first_fit(starts) if cut_short else start, plan), np.zeros(task.data.states))
    if conserving := _with_invariants(first, plan):
        return conserving
    found = tuple(relations(task)) if first.fails and not task.trace.exhausted else ()
    # Beside a column that is a function of the others, the search finds stiff equations that only hold it in place.
    if found and not first.useful:
        if wider is None and (other := _explained_by(wider := widened(task, start), start, task, plan)):
            return other
        if (reduced := Lengthener(task, found).beyond(first)).relations and reduced.useful:
            return reduced
    plain = continued(first.model.refined, starts)
    if wider is None or plain.complete:
        wider = widened(task, plain)
    elif wider.fit is start.fit:
        wider = plain
    return _best_of_both(first, plain, wider, found if first.useful else (), plan)


def _brief_first_fit(task: Task, starts: Starts) -> tuple[Refined, bool]:
    """The first polynomials, and whether they were given up, so as to leave work for other terms."""
    if not task.widening or task.data.inputs.size:
        return first_fit(starts), False
    trace, cuts = task.trace, set(task.trace.curtailed)
    with trace.stage("", budget.first_fit(task.data.count)):
        start = first_fit(starts)
    if cut_short := trace.curtailed != cuts and not start.explains:
        trace.curtailed = cuts  # since it is made again in full, if other terms do not explain the data
    return start, cut_short


def _with_invariants(first: Choice, plan: Plan) -> Choice | None:
    """The finished model, if the data keep a sum or another relation exactly."""
    task = first.task
    if (summed := under_exact_sums(task, first, plan)) and not summed.fails:
        return summed
    if not first.model.refined.fit.exact and not task.trace.exhausted and (invariants := tuple(exact_invariants(task))):
        # Otherwise terms that cancel through them would fit the noise.
        reduced = Lengthener(task, invariants).beyond(None)
        if summed and not (reduced.order > reduced.task.data.states and reduced.beats(summed)):
            return summed
        return reduced
    return Lengthener(task).beyond(summed) if summed else None


def _best_of_both(first: Choice, plain: Refined, wider: Refined, found: tuple[Relation, ...], plan: Plan) -> Choice:
    """The `plain` polynomials or the `wider` equations; where they fail or lean on the clock, with other states."""
    done = None if wider.complete or wider is plain else finished(plain, plan)
    best = either(first, plain, wider, plan, done)
    if not told_by_the_clock(best):
        return _with_states(best, plain, found)
    free = _with_states(replace(first, model=done or finished(plain, plan)), None, found)
    wins = (
        free.explains and size_of(free) <= size_of(best) if best.explains else free.cost < best.cost or not best.useful
    )
    return free if wins else best


def _with_states(best: Choice, plain: Refined | None, found: tuple[Relation, ...]) -> Choice:
    """`best`; or if it fails, a model that beats it without the columns of these relations, or with hidden states.

    Those are not tried if the misfit of the `plain` polynomials shows that no state is missing.
    """
    if not best.fails:
        return best
    task = best.task
    best = Lengthener(task, found).beyond(best) if found else best
    if plain and not best.relations and best.model.validation.overall[0] < USEFUL and _lacks_a_term(plain):
        return best
    return Lengthener(task).beyond(best)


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


def _check(data: Observations, count: int | None) -> None:
    unseen = int(np.sum(~data.measured))
    if unseen and data.kind != "flow":
        raise KoopnetError(
            "a column is all NaN, but only a flow can have a hidden state that you name. Leave it out"
            + "; a map's hidden states are delays, which are found by themselves" * data.discrete
        )
    if unseen and count not in (None, unseen):
        raise KoopnetError(f"hidden={count}, but {unseen} of the columns are all NaN, and each is a hidden state")
    if count and not unseen and not has_room(data, data.states + count):
        raise KoopnetError(
            f"hidden={count} is more than these data allow: it takes runs of at least {3 * (data.states + count)} "
            "rows, and at most about 15 states in all"
        )
