"""The one rule by which the search compares two models.

1. A model that leaves only noise beats one that does not. If it has more states, it must also forecast better.
2. Of two that leave only noise, the one with the better penalised likelihood wins. Where likelihoods cannot be
   compared, because the states differ or because both fits are exact, the smaller model wins.
3. Of two that leave a misfit, the one whose held-out forecasts are better wins, after a handicap for its size.

`better` is that rule. Cross-validation costs as much as a fit, so the stages that only refine a model, and leave its
objective as it is, apply the likelihood of clause 2 throughout. That part of the rule is `likelier`.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from koopnet.identify.candidates.candidate import Candidate
from koopnet.statespace.inference import kalman

# Another choice of terms within this much of the best score is at least a tenth as probable.
COMPETING = 4.6

# The handicaps of clause 3: the factor by which each of these must divide the forecast error. Multiple shooting has
# one because the best of its many trials would otherwise win by chance.
PER_PARAMETER, PER_STATE = 1.04, 1.7
FOR_SHOOTING, FOR_LAWS = PER_PARAMETER**2, PER_STATE**0.5
# The most that size counts against a linear model, without inputs and with them.
MOST_HANDICAP = 2.5, 1.15
# Terms beyond polynomials that still leave the forecasts useless only mimic whatever is missing.
FOR_USELESS_LAWS = 1e3
# Some one of the many laws will always take up part of a misfit that is not noise. So where a law is compared beside
# such a misfit, each state counts as only so many values.
VALUES_PER_STATE = 60
# Forecasts within this many standard deviations are left alone: the measured variables explain the motion.
ADEQUATE = 0.02


def better(new: Candidate, old: Candidate) -> bool:
    """Say whether `new` should replace `old`. A tie keeps `old`."""
    alike = new.task is old.task and new.hidden == old.hidden
    if leaves_only_noise(new) and leaves_only_noise(old):
        if alike and new.prior.links == old.prior.links:
            return likelier(new, old)
        return (_size(new), new.fit.score) < (_size(old), old.fit.score)
    for one, other in ((new, old), (old, new)):
        if leaves_only_noise(one) and (_states(one) <= _states(other) or _cost(one, alike) < _cost(other, alike)):
            return one is new
    return _cost(new, alike) * PER_STATE ** (_states(new) - _states(old)) < _cost(old, alike)


def outdoes(new: Candidate, old: Candidate) -> bool:
    """Say whether a model that is built on a linear one should replace `old`.

    Its size counts against it, but only so far: more without inputs, where enough modes mimic any regular motion.
    """
    if forecasts_to_the_noise(old) and old.loss < 2 * new.loss + ADEQUATE:
        # Two further states can make any wave, so each counts as three parameters
        smaller = _terms(new) + 2 * max(new.hidden - old.hidden, 0) < _terms(old)
        curved = not (old.is_linear or old.prior.dictionary.timed or old.fit.exact or old.numerical)
        return leaves_only_noise(new) and (smaller or (curved and new.fit.score < old.fit.score))
    most = 1.0 if old.validation.useless else MOST_HANDICAP[new.data.driven]
    handicap = PER_PARAMETER ** (_terms(new) - _terms(old)) * PER_STATE ** (_states(new) - _states(old))
    losses = [np.hypot(own.loss, ADEQUATE * (not leaves_only_noise(own))) for own in (new, old)]
    return bool(losses[0] * np.clip(handicap, 1 / most, most) < losses[1])


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return reduce(lambda best, other: other if better(other, best) else best, candidates)


def likelier(new: Candidate, old: Candidate, margin: float = 0.0) -> bool:
    """Say whether `new` has the better penalised likelihood, by more than `margin` in −2 log likelihood."""
    if not np.isfinite(new.fit.score) or not np.isfinite(old.fit.score):
        return bool(np.isfinite(new.fit.score))
    dearer = _penalty(new) - _penalty(old)
    if new.fit.exact and old.fit.exact:
        return dearer + margin < 0
    gain = _deviance(old, new) - _deviance(new, old) - margin
    plain = min(new.likelihood.overdispersion, old.likelihood.overdispersion)
    inflated = max(plain, new.data.count / (VALUES_PER_STATE * new.data.states))
    laws = new.prior.form_penalty or old.prior.form_penalty
    return gain > (inflated if laws and not (old.noisy or new.noisy) else plain) * dearer


def forecasts_to_the_noise(candidate: Candidate) -> bool:
    """Say whether only noise is left, in driven free runs too. Single steps can hide a misfit as outliers."""
    if not leaves_only_noise(candidate) or not candidate.data.driven or candidate.numerical:
        return leaves_only_noise(candidate)
    return candidate.loss < max(3 * candidate.fit.errors[candidate.data.measured].max(), ADEQUATE)


def leaves_only_noise(candidate: Candidate) -> bool:
    return candidate.complete and all(relation.tight for relation in candidate.task.relations)


def fails(candidate: Candidate) -> bool:
    """Say whether the equations miss something that another state might supply. Lone pairs cannot show one."""
    data = candidate.task.data
    if candidate.matched or data.usual_run < 10 or data.feedback.any() or leaves_only_noise(candidate):
        return False
    noise = float(np.sqrt(np.mean(data.roughness**2)))
    return candidate.validation.loss > max(ADEQUATE, PER_STATE * min(noise, 1 / PER_STATE**2))


def leans_on_the_clock(candidate: Candidate) -> bool:
    """Say whether explicit time may only spell out a free oscillation: of a lone variable, or by several waves."""
    given = candidate.polynomial.prior.dictionary.atoms if candidate.polynomial else candidate.prior.dictionary.atoms
    waves = sum(atom.has("time") for atom in candidate.prior.dictionary.atoms[len(given) :])
    return waves > (candidate.data.states > 1)


def _term_penalty(candidate: Candidate) -> float:
    prior = candidate.prior
    return float(prior.penalties(candidate.theta.keys, candidate.problem.data.count).sum() + prior.form_penalty)


def _penalty(candidate: Candidate) -> float:
    """Add to the terms' penalty that of one more term for each departure from held inputs and constant noise."""
    data = candidate.data
    steps = np.array([how.dead_time for how in data.interpolation]) / data.usual_step
    choices = sum(how.kind != "held" for how in data.interpolation) + any(law.power for law in data.growth)
    choices += int(np.sum(steps > 0) + np.sum(np.abs(steps - steps.round()) > 1e-9))
    return _term_penalty(candidate) + choices * candidate.prior.penalty((), data.count)


def _deviance(one: Candidate, other: Candidate) -> float:
    """Return −2 log likelihood. Maps with different delays start at different rows, so only later rows count then."""
    if one.hidden == other.hidden:
        return one.fit.score - one.likelihood.overdispersion * _term_penalty(one)
    whole, likelihood = one.task.data, one.likelihood
    skipped = whole.usual_run - min(one.data.usual_run, other.data.usual_run) + max(one.hidden, other.hidden) + 1
    filtered = likelihood.filtered(likelihood.linearized(one.fit).linear, one.fit.variances)
    rows = one.data.position >= skipped - (whole.usual_run - one.data.usual_run)
    deviance = kalman.deviance(kalman.Filtered(*(part[rows] for part in filtered)))
    return deviance * whole.count / max(int(np.count_nonzero(filtered.variances[rows])), 1)


def _size(candidate: Candidate) -> float:
    """Count the parameters, and the first value of each hidden state."""
    return len(candidate.theta) + candidate.hidden


def _terms(candidate: Candidate) -> float:
    """Count the parameters, the constants inside terms twice, and the first value of each hidden state."""
    return _size(candidate) + len(candidate.theta.free_constants) * (not candidate.modal)


def _states(candidate: Candidate) -> int:
    """Count the hidden states. A dead time stands in for one."""
    return candidate.hidden + any(how.dead_time for how in candidate.data.interpolation)


def _cost(candidate: Candidate, alike: bool) -> float:
    """Return the forecast error times its handicaps. Models that are `alike` share the error of any relation."""
    handicap = PER_PARAMETER ** len(candidate.theta) * (FOR_SHOOTING if candidate.stretch else 1)
    if candidate.polynomial:
        handicap *= FOR_LAWS if candidate.useful else FOR_USELESS_LAWS
    if leans_on_the_clock(candidate):  # a wave stands in for a state
        handicap *= PER_STATE
    return handicap * (candidate.validation.loss if alike else candidate.loss)
