"""The hidden states of a map: earlier values of the variables and inputs (delay coordinates).

The copy of x from one step before is the state "x[-1]", whose equation is x[-1][k+1] = x[k].
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.identify.candidates.candidate import Advance, Candidate, Phase
from koopnet.identify.candidates.compare import likelier
from koopnet.identify.initial.starts import Starts
from koopnet.identify.request.task import Task
from koopnet.identify.terms.refinement import first_fit
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.inference.residuals import neighbours
from koopnet.statespace.model.prior import Link

# Delays are tried until this many in a row have brought nothing. Those on the way to a listed one do not count.
FRUITLESS = 2
# If the state leaves less than this share of the misfit undetermined, a term is missing and no state.
DETERMINED = 0.1
# White measurement noise above this many standard deviations may be the effect of an earlier input.
QUIET = 0.05
# For each hidden state, the variable that it is a copy of, and from how many steps earlier.
Delays = tuple[tuple[int, int], ...]


def obstacle(candidate: Candidate) -> str | None:
    if not _room(candidate.task.data, len(delays := _delays_of(candidate)) + 1):
        return "the runs are too short"
    if not _extensions(candidate.task, delays):
        return "the options list no term of a delay"
    return "the present state determines the next" if _undetermined(candidate).max() < DETERMINED else None


def with_delays(advance: Advance, best: Candidate) -> Candidate:
    """Add delays while they make the map likelier than any further term of the present states could."""
    task, delays, idle = best.task.whole, _delays_of(best), 0
    while idle < FRUITLESS and not task.trace.exhausted and _room(task.data, len(delays) + 1):
        if (left := _undetermined(best)).max() < DETERMINED or not _extensions(task, delays):
            break
        delays, starts = _longer(task, delays)
        found, idle = first_fit(task, starts), idle + (not _lacking(task, delays, task.spec.knowledge.listed))
        used = {v for _, term in found.theta.free_weights for v in found.prior.dictionary.variables(term)}
        margin = np.log(task.data.count) - task.data.count * float(np.log(left + 1e-12).mean())
        if found.data.states - 1 in used and likelier(found, best.unshot or best, margin):
            best, idle = advance(found, Phase.INPUTS, Phase.TERMS, Phase.LAWS), 0
    return best


def exactly(task: Task, count: int) -> Candidate:
    """Make the first fit of a map with this many delays."""
    delays, starts = _longer(task, ())
    while len(delays) < count:
        delays, starts = _longer(task, delays)
    return first_fit(task, starts)


def _delays_of(candidate: Candidate) -> Delays:
    """Read a candidate's delays from the equations that define them."""
    d, links, delays = candidate.task.data.states, candidate.prior.links, list[tuple[int, int]]()
    for source in (link.term[0][0] for link in links):
        v, lag = delays[source - d] if d <= source < d + len(links) else (source - len(links) * (source >= d), 0)
        delays.append((v, lag + 1))
    return tuple(delays)


def _undetermined(candidate: Candidate) -> np.ndarray:
    """Estimate, for each measured variable, the share of the misfit that no function of the states could remove.

    This is the Gamma test, on steps from neighbouring states. The share is 0 if there is no misfit.
    """
    if candidate.numerical:
        return np.zeros(1)
    if candidate.complete and not candidate.residuals.random and candidate.fit.errors.max() < QUIET:
        return np.zeros(1)
    data = candidate.problem.data
    if not candidate.residuals.systematic or not len(pairs := neighbours(data)):
        return np.ones(1)
    ends = candidate.problem.step.linearized(data, candidate.theta, data.points[:, : data.states], 1.0).ends
    errors = np.nan_to_num((data.values[pairs + 1] - ends[pairs])[:, :, data.measured])
    return np.minimum(np.sum(np.diff(errors, axis=1) ** 2, axis=(0, 1)) / (np.sum(errors**2, axis=(0, 1)) + 1e-300), 1)


def _room(data: Observations, count: int) -> bool:
    states = data.states + count
    return data.usual_run >= 5 * states and budget.affords_likelihood(len(data.values) * states, states, 4 * states)


def _lacking(task: Task, delays: Delays, wanted: Mapping[str, int]) -> list[int]:
    """List the variables that have fewer delays than are wanted."""
    return [v for v, name in enumerate(task.dictionary.names) if dict(delays).get(v, 0) < wanted.get(name, 0)]


def _extensions(task: Task, delays: Delays) -> list[Delays]:
    """List the ways to add one delay. Any that the fixed terms need comes first, and then those of allowed terms."""
    data, known, names = task.data, task.spec.knowledge, task.dictionary.names
    moving = np.flatnonzero((data.points[data.steps] != data.points[data.steps + 1]).any(axis=0)).tolist()
    lags = {v: 1 + dict(delays).get(v, 0) for v in range(len(names))}
    others = [v for v in moving if task.spec.hidden or known.offers(names[v], lags[v])]
    sources = _lacking(task, delays, known.required)[:1] or _lacking(task, delays, known.listed) or others
    return [(*delays, (v, lags[v])) for v in sources if task.dictionary.state_term(v) is not None]


def _longer(task: Task, delays: Delays) -> tuple[Delays, Starts]:
    """Add the delay with which the initial estimate predicts the measured variables best."""
    options, d = {longer: Starts(_problem(task, longer)) for longer in _extensions(task, delays)}, task.data.states
    if not options:
        raise KoopnetError("a delay needs a variable that changes, and whose basis holds it. Add Monomials(1) to that.")

    def error(longer: Delays) -> float:
        return float(np.log(np.median(np.abs(options[longer].first[1].residuals[:, :d]), axis=0) + 1e-12).sum())

    best = min(options, key=error)
    task.trace.note("states", ", ".join(options[best].dictionary.names[: d + len(best)]))
    return best, options[best]


def _problem(task: Task, delays: Delays) -> Problem:
    """Pose the problem on the rows that have all their delays."""
    data, given, d, depth = task.data, task.dictionary, task.data.states, max(lag for _, lag in delays)
    names = [f"{given.names[v]}[-{lag}]" for v, lag in delays]
    if clash := set(names) & set(given.names):
        raise KoopnetError(f"{clash.pop()} is the name of a column, and of a delay. Rename it, or pass hidden=0.")
    rows = np.flatnonzero((data.position >= depth) & (np.bincount(data.run)[data.run] > depth + 1))
    earlier = np.column_stack([data.points[rows - lag, v] for v, lag in delays])
    wide, whole = data.taken(rows, data.durations[rows]).with_hidden(earlier), np.isfinite(data.values).all(axis=1)
    known = np.all([whole[rows[wide.steps] - lag] for lag in range(-1, depth + 1)], axis=0)
    if wide.lag == 1 and known.sum() > 10 * wide.states:  # an interpolated value is no delay to regress on
        wide = replace(wide, given_steps=wide.steps[known])
    dictionary = task.with_states([given.bases[v] for v, _ in delays], names)
    sources = [d + delays.index((v, lag - 1)) if lag > 1 else v + len(delays) * (v >= d) for v, lag in delays]
    links = [Link(h, dictionary.state_term(source) or (), h) for h, source in enumerate(sources, d)]
    return task.posed(wide, task.prior(dictionary, wide, links))
