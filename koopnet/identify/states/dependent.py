"""The stages for columns that depend on each other: through a conserved sum, or as functions of the other columns."""

from dataclasses import replace

import numpy as np

from koopnet.identify.candidates.candidate import IN_GIVEN_STATES, Advance, Candidate, Phase
from koopnet.identify.candidates.compare import better, fails
from koopnet.identify.initial.starts import Starts
from koopnet.identify.request.task import Task
from koopnet.identify.states.derivatives import ChainSearch, has_room
from koopnet.identify.terms.refinement import first_estimate
from koopnet.statespace.data.exact_sums import exact_sums
from koopnet.statespace.inference.fluxes import can_balance
from koopnet.statespace.model.constraints import Sums, independent
from koopnet.statespace.model.parameters import Weight


def _sums_of(task: Task) -> Sums | str:
    """Return the user's sums and those that the data keep exactly, or else why there are none to add."""
    data, weights = task.data, exact_sums(task.data)
    terms = [task.dictionary.state_term(i) for i in range(data.states)]
    if not len(weights):
        return "the data keep none"
    if data.discrete and not all(terms):
        return "a map can only keep them if each basis holds its variable"
    if not data.discrete and len(task.exactly_dependent) == len(weights) and np.count_nonzero(weights, 1).max() == 2:
        return "they are one quantity in two units, which is better fitted once"
    given = [[own.get(name, 0.0) for name in task.names] for own in task.spec.knowledge.sums]
    weights = np.vstack([*given, weights])
    if len(weights := weights[independent(weights.T)]) == len(given):
        return "conserve= gives them"
    return Sums(weights, {term: i for i, term in enumerate(terms) if term and data.discrete})


def sums_obstacle(candidate: Candidate) -> str | None:
    if isinstance(sums := _sums_of(candidate.task.whole), str):
        return sums
    if candidate.task.sums is not None or (candidate.fit.exact and not sums.imbalance(candidate.theta.weights, 1e-6)):
        return "the equations keep them already"
    return "the states are not the columns" if candidate.hidden or not candidate.data.measured.all() else None


def _under(advance: Advance, task: Task, sums: Sums) -> Candidate | None:
    """Search under these sums, so that no terms cancel through them. None if the user's options cannot keep them."""
    task.trace.note("sums that the data keep exactly", str(len(sums.weights)))
    summed = replace(task, sums=sums.weights, parent=task.whole)
    if not can_balance((problem := summed.problem()).prior):
        return None
    found = advance(first_estimate(summed, Starts(problem)), Phase.INPUTS, *IN_GIVEN_STATES)
    variables = found.prior.dictionary.variables
    used = {v for _, term in found.theta.weights for v in variables(term)}
    implied = () if task.data.discrete else tuple(r for r in task.exactly_dependent if r.column not in used)
    gone = {relation.column for relation in implied}
    library = tuple(key for key in found.library if not (isinstance(key, Weight) and gone & variables(key.term)))
    return None if found.matched else replace(found, library=library, implied=implied)


def with_exact_sums(advance: Advance, candidate: Candidate) -> Candidate:
    """Conserve the sums that the data keep. Only an exact fit that is sparser may stand against that."""
    sums = _sums_of(task := candidate.task.whole)
    if isinstance(sums, str) or (found := _under(advance, task, sums)) is None:
        return candidate
    return candidate if candidate.fit.exact and not (found.fit.exact and not better(candidate, found)) else found


def for_a_loose_solver(advance: Advance, task: Task) -> Candidate | None:
    """Start under exact sums where terms that cancel through them would fit a solver's error, and be stiff and slow."""
    data = task.data
    if data.discrete or not has_room(data, data.states) or not task.exactly_dependent or not data.solver_error:
        return None
    found = None if isinstance(sums := _sums_of(task), str) else _under(advance, task, sums)
    return None if found is None or fails(found) else found


def without_exact_columns(advance: Advance, candidate: Candidate) -> Candidate:
    """Leave out the columns that are exactly linear in the others, since terms that cancel through them fit noise."""
    task = candidate.task.whole
    reduced = ChainSearch(advance, task.without(task.exactly_dependent)).beyond(None)
    return (
        candidate
        if candidate.prior.sums is not None and not (reduced.hidden and better(reduced, candidate))
        else reduced
    )


def without_columns(advance: Advance, candidate: Candidate, *, early: bool = False) -> Candidate:
    """Leave out the columns that are nearly functions of the others.

    Beside such a column the search finds stiff equations that only hold it in place. So if the first fit is useless
    this is tried `early`, and then only a useful model may replace that fit.
    """
    task = candidate.task.whole
    reduced = ChainSearch(advance, task.without(task.dependent)).beyond(candidate)
    return candidate if early and not reduced.useful else reduced
