"""The search for equations in given states: which initial estimates to refine, and when to stop."""

from dataclasses import replace
from itertools import compress

import numpy as np

from koopnet.identify.candidate import Matched, Refined
from koopnet.identify.initial.first_fit import started
from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.identify.initial.starts import Starts
from koopnet.identify.terms.inputs import with_dead_times, with_feedthrough, with_interpolation, with_noise_growth
from koopnet.identify.terms.selection import candidates, runners_up, select, without_process_error
from koopnet.statespace import budget
from koopnet.statespace.inference.fluxes import projected
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import PROGRESS, optimise
from koopnet.statespace.model.prior import Library, keys_of
from koopnet.statespace.model.problem import Problem

# The search ends once this many starts in a row have made no progress.
FRUITLESS = 3
# A term that carries this share of the signal's variance is worth having, whatever the misfit.
EVIDENT_SHARE = 1e-4
# A systematic misfit counts as between so many values for each state.
MISFIT_VALUES = 50, 200


def search(starts: Starts) -> Refined | Matched:
    """The best equations in the problem's own states."""
    return continued(first_fit(starts), starts) if affords(starts) else _matched(starts)


def affords(starts: Starts) -> bool:
    """Whether the likelihood is within the budget."""
    data = starts.data
    return budget.affords_likelihood(data.values.size, data.states, max(len(starts.first[1].theta), 4 * data.states))


def first_fit(starts: Starts) -> Refined:
    trace, first = starts.posed.trace, starts.first
    with trace.stage("a first fit", share=0.5):
        found = refined(starts, *first)
    with trace.stage("how the inputs act" if starts.data.inputs.size else "", share=0.3):
        return with_feedthrough(with_interpolation(found))


def continued(found: Refined, starts: Starts) -> Refined:
    """The rest of the search. Each step returns at once if the equations explain the data."""
    trace = found.problem.trace
    with trace.stage("dead times", share=0.3):
        found = with_dead_times(found, _first)
    with trace.stage("other terms", share=0.3):
        found = _reconsidered(found)
    with trace.stage("other initial estimates", share=0.3):
        found = _from_other_starts(found, starts if found.problem is starts.posed else Starts(found.problem))
    with trace.stage("other kinds of noise", share=0.3):
        found = _on_thinned_data(with_noise_growth(found, _first))
    with trace.stage("fewer terms", share=0.5):
        found = overdispersed(found)
    return thresholded(found)


def _matched(starts: Starts) -> Matched:
    problem, (method, match) = starts.problem, starts.first
    library = starts.own_library(match.theta.entries)
    while True:
        match = IntegralMatching(problem, library).run(match.theta.entries, match.error)
        if (kept := _above_threshold(problem, match)) is None:
            if problem.prior.sums is not None:
                match = replace(match, theta=projected(problem.prior, match.theta))
            return Matched.of(problem, match, method)
        library = kept


def refined(starts: Starts, name: str, match: Match, bar: float = np.inf) -> Refined:
    """A start optimised, with terms selected from its own library and then, if it beats `bar`, from the widest."""
    likelihood, own, problem = Likelihood(starts.posed), match.library, starts.posed
    sensors = problem.prior.feedthrough(problem.data.measured) if problem.sensors else ()
    fit = started(starts.data, match)
    fit = replace(
        fit,
        theta=problem.prior.parameters(fit.theta.entries | problem.sensors),
        states=problem.step.filled(problem.data, fit.theta),
    )
    fit, library = optimise(likelihood, fit), own + sensors
    widest = starts.libraries[max(starts.libraries)] if starts.libraries else own
    within = widest is not own and set(keys_of(own)) <= set(keys_of(widest))
    # Either library would be cut to a shortlist, and a fit that leaves only noise has no need of two.
    shortlisted = within and len(keys_of(own)) > budget.columns(problem.data.values.size)
    if shortlisted and not fit.exact and fit.converged and fit.tight:
        library, within = widest + sensors, False
    fit = select(likelihood, fit, library)
    promising = (
        not fit.exact and fit.score < bar - 1 and (likelihood.redundancy(fit) == 1 or problem.data.measured.all())
    )
    if within and promising:
        fit = select(likelihood, fit, library := widest + sensors)
    return Refined(likelihood, fit, library, f"likelihood, from {name}").noted()


def _first(problem: Problem) -> Refined:
    starts = Starts(problem)
    return refined(starts, *starts.first)


def _from_other_starts(best: Refined, starts: Starts) -> Refined:
    """Refine one start after another, until one explains the data or several in a row bring nothing."""
    idle, others, trace = 0, starts.others(), starts.posed.trace
    while not best.explains and idle < FRUITLESS and not trace.exhausted and (start := next(others, None)) is not None:
        found = refined(starts, *start, best.fit.score)
        idle = 0 if found.fit.score < best.fit.score - PROGRESS * starts.data.count else idle + 1
        best = min(best, found, key=lambda own: own.fit.score)
    return best


def _reconsidered(found: Refined) -> Refined:
    """Where noise rules, the linearised problem can miss the best terms. Other subsets are then refined in full."""
    likelihood, library = found.likelihood, found.library
    for _ in range(FRUITLESS):
        fit = found.fit
        noise, process = fit.variances
        if fit.exact or found.numerical or not np.isfinite(fit.score) or (process > noise).any():
            break
        if found.residuals.systematic:  # no subset will do, and without process error all would seem to be needed
            break
        trials = runners_up(likelihood, fit, library)
        if (process > 1e-5 * noise).any() and (rigid := without_process_error(likelihood, fit, library)):
            trials.insert(0, rigid)
        best = fit
        for trial in trials:
            if not found.problem.trace.exhausted:
                trial = optimise(likelihood, trial)
                if len(trial.theta) > len(fit.theta) or trial.score < fit.score:
                    trial = select(likelihood, trial, library)
                best = min(best, trial, key=lambda own: own.score)
        if best.score > fit.score - 0.1 or best.theta.keys == fit.theta.keys:
            break
        found = replace(found, fit=best)
        found.problem.trace.note("other terms", found.outcome)
    return found


def _on_thinned_data(found: Refined) -> Refined:
    """Noise that is correlated from row to row, as after a filter, is independent in rows that are further apart."""
    if found.explains or not found.residuals.systematic or (data := found.problem.data.thinned()) is None:
        return found
    if found.problem.trace.exhausted:
        return found
    found.problem.trace.note("residuals are correlated", f"trying {len(data.values)} of the rows")
    other = _first(replace(found.problem, data=data))
    return replace(other, method=f"{other.method}, on thinned data") if other.explains else found


def overdispersed(found: Refined) -> Refined:
    """Select again with higher penalties if the misfit is systematic, since beside that anything is significant.

    Such a misfit counts as one value for each standard deviation that the state travels, 50 to 200 for each state.
    Spurious terms can mimic much of an integrator's error, so that counts as 10. A process error that takes up fewer
    degrees of freedom than that is counted well enough by the likelihood.
    """
    data, fit = found.problem.data, found.fit
    if fit.exact or not np.isfinite(fit.score) or found.problem.trace.exhausted:
        return found
    factor = found.residuals.memory
    if found.residuals.process_share * data.count > MISFIT_VALUES[0] or found.numerical:
        values = 10 if found.numerical else np.clip(len(data.steps) * data.move(1).mean() / data.states, *MISFIT_VALUES)
        signal = np.sum(candidates(found.likelihood, fit).regression.matrix[:, -1] ** 2)
        penalty = found.problem.prior.penalties(keys_of(found.library), data.count).max(initial=1.0)
        factor = max(factor, min(data.count / (values * data.states), EVIDENT_SHARE * signal / penalty))
    if factor <= 1 and not found.numerical:
        return found
    likelihood = replace(found.likelihood, overdispersion=factor)
    fit = select(likelihood, optimise(likelihood, fit), found.library)
    return Refined(likelihood, fit, found.library, f"{found.method}, with {factor:.3g} times the penalty").noted()


def thresholded(found: Refined) -> Refined:
    """Drop the fitted weights below the user's threshold and refit the rest, until none is below it."""
    while (library := _above_threshold(found.problem, found.fit)) is not None:
        kept = {*keys_of(library), *compress(found.theta.keys, found.theta.inner)}
        theta = found.problem.prior.parameters({key: found.theta.entries[key] for key in kept})
        found = replace(found, fit=optimise(found.likelihood, replace(found.fit, theta=theta)), library=library)
    return found


def _above_threshold(problem: Problem, found: Fit | Match) -> Library | None:
    """The library of the weights that pass the threshold; None if all do."""
    theta = found.theta
    kept = [
        key
        for key, w in zip(theta.keys, theta.values, strict=True)
        if abs(w) >= problem.prior.threshold or key[0] == 2 * problem.data.states
    ]
    rows = range(2 * problem.data.states)
    return None if len(kept) == len(theta) else tuple(tuple(term for i, term in kept if i == row) for row in rows)
