"""How the linear and block-oriented models take part in the search."""

from collections.abc import Callable, Iterable

from koopnet.identify.candidates.candidate import Advance, Candidate
from koopnet.identify.candidates.compare import ADEQUATE, forecasts_to_the_noise, leaves_only_noise, outdoes
from koopnet.identify.linear import orders
from koopnet.identify.linear.blocks import SEARCH_ROWS, block_models
from koopnet.identify.linear.search import RANDOM, LinearSearch, candidates_of
from koopnet.identify.request.task import Task
from koopnet.identify.states.derivatives import ChainSearch
from koopnet.statespace import budget

# The most terms in the equation of a steady oscillation.
FEW_TERMS = 5
# The order of a linear model is believed if its free run is this close, in standard deviations.
CLOSE = 0.4


def obstacle(task: Task) -> str | None:
    """Say why the user's options leave no room for models whose states and terms are chosen freely."""
    spec = task.spec
    given = spec.formula or spec.own_dictionary or spec.knowledge.given or spec.hidden is not None
    return "the options settle the states or the terms" if given else None


def with_linear_start(advance: Advance, search: Callable[[float], Candidate], linear: LinearSearch) -> Candidate:
    """Return the best of the linear model, its nonlinear extensions, and what `search` finds with some work."""
    trace, data = linear.trace, linear.data
    if alone := _oscillates_alone(linear) or linear.driven:
        linear.extend(budget.FIRST_LINEAR)
    if alone and not linear.driven and (found := next(linear.candidates(), None)):
        return _as_oscillator(advance, found, linear.is_steady)
    running = linear.running
    deep = running is not None and running.order > data.states + 1 and running.error < CLOSE
    best = search(budget.SEARCH_WORK / (3 if deep else 1))
    if best.matched or trace.stopped:
        return best
    as_good = running is not None and (
        2 * running.error + ADEQUATE < best.loss or (orders.is_white(running.residuals) and not best.is_linear)
    )
    as_good = as_good or best.validation.useless
    if forecasts_to_the_noise(best) and not (best.hidden or best.polynomial or as_good or linear.is_step_test):
        return best
    if data.feedback.any() or best.controllers or best.growth:
        trace.skip("the linear model", "its free runs would fit the controller")
        return best
    linear.extend(budget.LINEAR)
    with trace.stage("linear models"), trace.attempt(budget.BLOCKS * budget.SEARCH_WORK):
        if step := linear.step_response():  # only this model says what the input does
            for found in candidates_of(step, "the linear model of a step test"):
                if found.loss < 3 * best.loss and found.useful:
                    return found.with_doubts(linear.step_assumption())
        for found in linear.candidates():
            best, linear.validated = _best(best, [found]), found if found.is_linear else None
        close = best.loss < ADEQUATE / 2 and len(data.values) > SEARCH_ROWS  # too little to gain for so much work
        if linear.driven and not close and not (forecasts_to_the_noise(best) and not best.polynomial):
            for run in block_models(linear):
                best = _best(best, candidates_of(run, "a linear model with nonlinear parts"))
    if best.modal:
        trace.curtailed.clear()
    return best


def _best(best: Candidate, others: Iterable[Candidate]) -> Candidate:
    for other in others:
        best.task.trace.note("forecast error", f"{other.loss:.2%}, against {best.loss:.2%} so far")
        best = other if outdoes(other, best) else best
    return best


def _oscillates_alone(linear: LinearSearch) -> bool:
    """Say whether the record is one signal that swings freely many times, which no equation of first order does."""
    data = linear.data
    long = len(data.values) >= 8 * data.turn and data.usual_run >= data.turn
    if linear.driven or data.wrapped or not long or data.states > 1 or not linear.predictive:
        return False
    assert linear.piecewise is not None
    return bool(linear.predictive.poles.imag.all() and linear.piecewise.error < RANDOM)


def _as_oscillator(advance: Advance, found: Candidate, steady: bool) -> Candidate:
    """Search with the linear model's hidden states, and further only if a first fit in them is promising.

    A steady oscillation shows one orbit, which many equations follow. Only a short and close one is believed.
    """
    chains, bar = ChainSearch(advance, found.task), found.loss / (3 if steady else 1)
    for _ in range(found.hidden):
        newest = chains.lengthened(lambda first: first.loss < bar)
        if newest is not None and (leaves_only_noise(newest) or newest.loss < bar):
            best = chains.beyond(chains.with_laws(newest))
            return found if steady and len(best.theta) > FEW_TERMS else _best(best, [found])
    return found
