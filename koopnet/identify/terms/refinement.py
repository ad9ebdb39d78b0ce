"""The first fit in a given set of states, and the stages that look for better terms in it."""

from dataclasses import replace

import numpy as np

from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import likelier
from koopnet.identify.initial import dense
from koopnet.identify.initial.first_fit import restarted, started
from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.identify.initial.starts import Starts
from koopnet.identify.network.refinement import NAME, Matched, refine
from koopnet.identify.request.task import Task
from koopnet.identify.terms.selection import runners_up, select, subsets_of, without_process_error
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.fluxes import balanced, projected
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import PROGRESS, optimise
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.parameters import Constant, Key, Library, Parameters
from koopnet.statespace.model.prior import keys_of, offers_in

# A stage ends once this many attempts in a row have made no progress.
FRUITLESS = 3
# A term that explains this fraction of the signal's variance is kept, whatever the misfit.
EVIDENT_SHARE = 1e-4
# The bounds on the effective sample size, for each state, under a systematic misfit.
MISFIT_VALUES = 50, 200


def first_estimate(task: Task, starts: Starts) -> Candidate:
    """Make the first fit by likelihood or, where that would take too much work, by integral matching."""
    if (found := dense.dense_law(starts)) is not None:
        return _matched(task, *found, dense.NAME, is_dense=True)
    if affords_likelihood(starts):
        return first_fit(task, starts)
    method, match = starts.first
    offers = starts.own_offers(match.theta.weights)
    match = IntegralMatching(starts.problem, offers).run(match.theta.entries, match.error)
    return _matched(task, starts.problem, match, method)


def affords_likelihood(starts: Starts) -> bool:
    data = starts.data
    return budget.affords_likelihood(data.values.size, data.states, max(len(starts.first[1].theta), 4 * data.states))


def _matched(task: Task, problem: Problem, match: Match, method: str, *, is_dense: bool = False) -> Candidate:
    while small := _below_threshold(problem, match.theta):
        offers = offers_in(tuple(key for key in match.theta.keys if key not in small), problem.data.states)
        match = IntegralMatching(problem, offers, dense=is_dense).run(match.theta.entries, match.error)
    if problem.prior.sums is not None:
        match = replace(match, theta=projected(problem.prior, match.theta))
    data, refinement = problem.data, refine(problem, match)
    fit = Fit(match.theta, data.points[:, : data.states], np.zeros((2, data.states)))
    if refinement is not None:
        fit, method = replace(fit, theta=refinement.path.theta, states=refinement.path.states), f"{NAME}, from {method}"
    return Candidate(task, Likelihood(problem), fit, (), method, matched=Matched(match, refinement))


def first_fit(task: Task, starts: Starts) -> Candidate:
    """Refine the first initial estimate by likelihood."""
    name, match = starts.first
    with task.trace.stage("a first fit", share=0.5):
        return _refined(task, starts, name, match)


def _refined(task: Task, starts: Starts, name: str, match: Match, bar: float = np.inf) -> Candidate:
    """Optimise a start and select terms from its library. If it then beats `bar`, select from the largest library."""
    likelihood, problem = Likelihood(starts.posed), starts.posed
    sensors = problem.prior.feedthrough(problem.data.measured) if problem.feedthrough else ()
    fit = replace(
        started(starts.data, match),
        theta=problem.prior.parameters(dict([*match.theta.entries.items(), *problem.feedthrough.items()])),
        states=problem.step.filled(problem.data, match.theta),
    )
    fit, library = optimise(likelihood, fit), keys_of(match.offers)
    widest = keys_of(starts.libraries[max(starts.libraries)]) if starts.libraries else library
    within = set(library) < set(widest)
    # Both libraries would be cut to a shortlist, and one shortlist is enough if the fit leaves only noise.
    shortlisted = within and len(library) > budget.columns(problem.data.values.size)
    if shortlisted and not fit.exact and fit.converged and fit.tight:
        library, within = widest, False
    fit = select(likelihood, fit, library + sensors)
    reliable = likelihood.redundancy(fit) == 1 or problem.data.measured.all()
    if within and not fit.exact and fit.score < bar - 1 and reliable:
        fit = select(likelihood, fit, (library := widest) + sensors)
    return Candidate(task, likelihood, fit, library + sensors, f"likelihood, from {name}", starts=starts).noted()


def converged(likelihood: Likelihood, fit: Fit, library: Library, bar: float = np.inf) -> Fit:
    """Optimise for longer than usual, as constants inside terms may need, and then select any terms."""
    for _ in range(4):
        before, fit = fit.score, optimise(likelihood, fit, bar)
        if fit.converged or fit.score > bar or before - fit.score < 1 or not np.isfinite(fit.score):
            break
    return select(likelihood, fit, library) if library else fit


def refitted(candidate: Candidate, data: Observations, rounds: int = 12) -> Candidate:
    """Fit the same rows under another model of the inputs or of the noise, starting from the present fit."""
    likelihood = Likelihood(replace(candidate.problem, data=data))
    fit = select(likelihood, optimise(likelihood, candidate.fit), candidate.library, rounds)
    return replace(candidate, likelihood=likelihood, fit=fit)


def afresh(candidate: Candidate, problem: Problem) -> Candidate:
    """Fit a changed problem: from a new initial estimate or, for a formula, from the constants found so far."""
    if candidate.task.spec.formula is None:
        starts = Starts(problem)
        return _refined(candidate.task, starts, *starts.first)
    fit, likelihood = candidate.fit, Likelihood(problem)
    fit = fit if len(fit.states) == len(problem.data.values) else restarted(problem.data, fit)
    return replace(candidate, likelihood=likelihood, fit=converged(likelihood, fit, candidate.library))


def from_other_starts(best: Candidate) -> Candidate:
    """Refine one initial estimate after another, until one explains the data or several in a row bring nothing."""
    starts = best.starts if best.starts and best.starts.posed is best.problem else Starts(best.problem)
    idle, others, trace = 0, starts.others(), best.task.trace
    while not best.explains and idle < FRUITLESS and not trace.exhausted and (start := next(others, None)) is not None:
        found = _refined(best.task, starts, *start, best.fit.score)
        idle = 0 if found.fit.score < best.fit.score - PROGRESS * starts.data.count else idle + 1
        best = found if likelier(found, best) else best
    return best


def noise_dominates(candidate: Candidate) -> bool:
    """Say whether measurement noise is the greater part of the misfit."""
    fit = candidate.fit
    if fit.exact or candidate.numerical or not np.isfinite(fit.score) or (fit.variances[1] > fit.variances[0]).any():
        return False
    return not candidate.residuals.systematic


def with_other_subsets(candidate: Candidate) -> Candidate:
    """Optimise the runner-up sets of terms, since in heavy noise the linearised problem can rank them wrongly."""
    likelihood, library = candidate.likelihood, candidate.library
    for _ in range(FRUITLESS):
        fit, best = candidate.fit, candidate
        trials = runners_up(likelihood, fit, library)
        noise, process = fit.variances
        if (process > 1e-5 * noise).any() and (rigid := without_process_error(likelihood, fit, library)):
            trials.insert(0, rigid)
        for trial in trials:
            if not candidate.task.trace.exhausted:
                trial = optimise(likelihood, trial)
                if len(trial.theta) > len(fit.theta) or trial.score < fit.score:
                    trial = select(likelihood, trial, library)
                best = other if likelier(other := replace(candidate, fit=trial), best) else best
        if best.fit.score > fit.score - 0.1 or best.theta.keys == fit.theta.keys:
            break
        if not noise_dominates(candidate := best.noted("other terms")):
            break
    return candidate


def with_higher_penalty(candidate: Candidate) -> Candidate:
    """Select again with higher penalties if the misfit is systematic, since that makes any term look significant.

    The effective sample size is one for each standard deviation that the state travels, and 50 to 200 for each state.
    It is 10 for an integrator's error, much of which spurious terms can mimic. A process error with fewer than 50
    degrees of freedom needs no such correction.
    """
    data, fit, numerical = candidate.data, candidate.fit, candidate.numerical
    if fit.exact or not np.isfinite(fit.score) or candidate.task.trace.exhausted:
        return candidate
    factor = candidate.residuals.memory
    if candidate.residuals.process_share * data.count > MISFIT_VALUES[0] or numerical:
        values = 10 if numerical else np.clip(len(data.steps) * data.move(1).mean() / data.states, *MISFIT_VALUES)
        signal = np.sum(subsets_of(candidate.likelihood, fit).regression.matrix[:, -1] ** 2)
        penalty = candidate.prior.penalties(candidate.library, data.count).max(initial=1.0)
        factor = max(factor, min(data.count / (values * data.states), EVIDENT_SHARE * signal / penalty))
    if factor <= 1 and not numerical:
        return candidate
    likelihood = replace(candidate.likelihood, overdispersion=factor)
    fit = select(likelihood, optimise(likelihood, fit), candidate.library)
    method = f"{candidate.method}, with {factor:.3g} times the penalty"
    return replace(candidate, likelihood=likelihood, fit=fit, method=method).noted()


def within_limits(candidate: Candidate) -> Candidate:
    """Drop the weights below the user's threshold, or the weakest beyond `max_terms`, and refit the rest in turn."""
    likelihood, tried = candidate.likelihood, set[Key]()
    while dropped := _below_threshold(candidate.problem, candidate.theta) - tried or _weakest(candidate, tried):
        theta, tried = candidate.theta, tried | dropped  # a conserved sum may force a weight back
        theta = Parameters.of({key: w for key, w in theta.entries.items() if key not in dropped}, theta.fixed)
        fit = optimise(likelihood, balanced(likelihood, replace(candidate.fit, theta=theta), partners=False))
        candidate = replace(candidate, fit=fit, library=tuple(k for k in theta.keys if not isinstance(k, Constant)))
    return candidate


def _below_threshold(problem: Problem, theta: Parameters) -> set[Key]:
    small = (np.abs(theta.values) < problem.prior.threshold) & ~theta.is_constant
    return {theta.keys[p] for p in np.flatnonzero(small)}


def _weakest(candidate: Candidate, spared: set[Key]) -> set[Key]:
    """Find the least significant weight in equations with too many terms, which conserved sums can cause."""
    theta, prior = candidate.theta, candidate.prior
    groups = prior.groups(theta)
    crowded = (np.bincount(groups, minlength=len(prior.limits)) > prior.limits)[groups]
    if not (places := [p for p in np.flatnonzero(crowded) if theta.keys[p] not in spared]):
        return set()
    spread = subsets_of(candidate.likelihood, candidate.fit).conserving(prior).spread(theta)
    return {theta.keys[min(places, key=lambda p: abs(theta.values[p]) / (np.linalg.norm(spread[p]) + 1e-300))]}
