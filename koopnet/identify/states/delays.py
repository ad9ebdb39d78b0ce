"""The hidden states of a map: earlier values of the variables and inputs (delay coordinates).

The copy of x from one step before is the state "x[-1]", whose equation is x[-1][k+1] = x[k].
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError
from koopnet.identify.candidate import Refined
from koopnet.identify.compare import Choice, finished
from koopnet.identify.initial.starts import Starts
from koopnet.identify.task import Task
from koopnet.identify.terms.refinement import continued, first_fit
from koopnet.identify.validation import Plan
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.residuals import neighbours
from koopnet.statespace.model.prior import prior
from koopnet.statespace.model.problem import Problem

# Delays are tried until this many in a row have brought nothing.
FRUITLESS = 2
# If the state leaves less than this share of the misfit undetermined, a term is missing and no state.
DETERMINED = 0.1
# White measurement noise above this many standard deviations may be the effect of an earlier input.
QUIET = 0.05
# For each hidden state, the variable that it is a copy of, and from how many steps earlier.
Delays = tuple[tuple[int, int], ...]


def chosen(task: Task, count: int | None, plain: Callable[[], Choice]) -> Choice:
    """The best map with this many delays; None chooses how many. `plain` finds the one without."""
    return _exactly(task, count) if count else plain() if task.restricted else _beyond(task, plain())


def _beyond(task: Task, plain: Choice) -> Choice:
    """`plain`, or a map with delays that is likelier and leaves clearly less to chance."""
    best, delays, idle = plain, Delays(), 0
    while idle < FRUITLESS and not task.trace.exhausted and _room(task.data, len(delays) + 1):
        if (left := _undetermined(best)).max() < DETERMINED:
            break
        delays, starts = _longer(task, delays)
        found = first_fit(starts)
        used = {v for i, term in found.theta.keys for v in found.problem.prior.dictionary.variables(term)}
        if found.problem.data.states - 1 in used and _likelier(found, best.model.refined, task.data, delays, left):
            best, idle = _finished(task, found, starts), 0
        else:
            idle += 1
    return best


def _exactly(task: Task, count: int) -> Choice:
    delays, starts = _longer(task, ())
    while len(delays) < count:
        delays, starts = _longer(task, delays)
    return _finished(task, first_fit(starts), starts)


def _finished(task: Task, found: Refined, starts: Starts) -> Choice:
    return Choice(task, finished(continued(found, starts), Plan.of(starts.data)), np.zeros(task.data.states))


def _undetermined(choice: Choice) -> np.ndarray:
    """For each measured variable, the share of the misfit that no function of the present states could remove.

    That is the Gamma test, on steps from neighbouring states. It is 0 if there is no misfit.
    """
    found = choice.model.found
    if not isinstance(found, Refined) or found.numerical:
        return np.zeros(1)
    if found.complete and not found.residuals.random and found.fit.errors.max() < QUIET:
        return np.zeros(1)
    data = found.problem.data
    if not found.residuals.systematic or not len(pairs := neighbours(data)):
        return np.ones(1)
    ends = found.problem.step.linearized(data, found.theta, data.points[:, : data.states], 1.0).ends
    misses = np.nan_to_num((data.values[pairs + 1] - ends[pairs])[:, :, data.measured])
    return np.minimum(np.sum(np.diff(misses, axis=1) ** 2, axis=(0, 1)) / (np.sum(misses**2, axis=(0, 1)) + 1e-300), 1)


def _room(data: Observations, count: int) -> bool:
    states = data.states + count
    return data.usual_run >= 5 * states and budget.affords_likelihood(len(data.values) * states, states, 4 * states)


def _likelier(found: Refined, other: Refined, data: Observations, delays: Delays, left: np.ndarray) -> bool:
    """By the penalised likelihood of the rows that both predict, were the other's misfit cut to the share `left`."""
    skipped = max(lag for _, lag in delays) + len(delays) + 1

    def score(own: Refined) -> float:
        likelihood, seen = own.likelihood, own.problem.data
        filtered = likelihood.filtered(likelihood.linearized(own.fit).linear, own.fit.variances)
        rows = seen.position >= skipped - (data.usual_run - seen.usual_run)
        deviance = kalman.deviance(kalman.Filtered(*(part[rows] for part in filtered)))
        return deviance * data.count / max(int(np.count_nonzero(filtered.variances[rows])), 1) + float(
            own.problem.prior.penalties(own.theta.keys, data.count).sum()
        )

    if other.likelihood.deterministic:  # its likelihood is that of free runs
        return found.fit.errors.max() < other.fit.errors.max() / 2
    return score(found) < score(other) - np.log(data.count) + data.count * float(np.log(left + 1e-12).mean())


def _longer(task: Task, delays: Delays) -> tuple[Delays, Starts]:
    """With the one further delay whose initial estimate misses the measured variables least."""
    data, options = task.data, {}
    moving = (data.points[data.steps] != data.points[data.steps + 1]).any(axis=0)
    for v in np.flatnonzero(moving).tolist():
        if task.dictionary.state_term(v) is not None:
            longer = (*delays, (v, 1 + sum(source == v for source, _ in delays)))
            options[longer] = Starts(_problem(task, longer))
    if not options:
        raise KoopnetError("a delay needs a variable that changes, and whose basis holds it. Add Monomials(1) to that.")

    def miss(longer: Delays) -> float:
        match = options[longer].first[1]
        return float(np.log(np.median(np.abs(match.residuals[:, : data.states]), axis=0) + 1e-12).sum())

    best = min(options, key=miss)
    task.trace.note("states", ", ".join(options[best].dictionary.names[: data.states + len(best)]))
    return best, options[best]


def _names(taken: Sequence[str], delays: Delays) -> list[str]:
    names = [f"{taken[v]}[-{lag}]" for v, lag in delays]
    if clash := set(names) & set(taken):
        raise KoopnetError(f"{clash.pop()} is the name of a column, and of a delay. Rename it, or pass hidden=0.")
    return names


def _problem(task: Task, delays: Delays) -> Problem:
    """The problem on the rows that have all their delays."""
    data, given, d, count = task.data, task.dictionary, task.data.states, len(delays)
    depth = max(lag for _, lag in delays)
    rows = np.flatnonzero((data.position >= depth) & (np.bincount(data.run)[data.run] > depth + 1))
    part, earlier = data.taken(rows, data.durations[rows]), [data.points[rows - lag, v] for v, lag in delays]
    wide = replace(
        part,
        values=np.pad(part.values, ((0, 0), (0, count)), constant_values=np.nan),
        points=np.column_stack([part.points[:, :d], *earlier, part.points[:, d:]]),
        profile=np.pad(part.profile, ((0, 0), (0, count)), constant_values=1.0),
    )
    whole = np.isfinite(data.values).all(axis=1)
    known = np.all([whole[rows[wide.steps] - lag] for lag in range(-1, depth + 1)], axis=0)
    if wide.lag == 1 and known.sum() > 10 * wide.states:  # an interpolated value is no delay to regress on
        vars(wide)["regressed_steps"] = wide.steps[known]
    dictionary = Dictionary(
        [*given.bases[:d], *(given.bases[v] for v, _ in delays), *given.bases[d:]],
        [*given.names[:d], *_names(given.names, delays), *given.names[d:]],
    )
    own = prior(dictionary, wide.states, (), **task.knowledge)
    fixed, allowed, drivers = dict(own.fixed), dict(own.allowed), own.drivers
    for h, (v, lag) in enumerate(delays, d):
        source = d + delays.index((v, lag - 1)) if lag > 1 else v + count * (v >= d)
        fixed[h, dictionary.state_term(source) or ()], allowed[h] = 1.0, []
        drivers = drivers and [each | {h} if source in each else each for each in drivers]
    return task.posed(wide, replace(own, fixed=fixed, allowed=allowed, drivers=drivers))
