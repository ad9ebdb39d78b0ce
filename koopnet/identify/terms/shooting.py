"""Output-error fitting by multiple shooting, for equations that leave a systematic misfit.

The likelihood then weighs single steps, and says little about how far a free run will stray. So the process error
is held at zero over stretches of growing length, and cross-validation says which length served best.
"""

from dataclasses import replace

import numpy as np

from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import best_of, better
from koopnet.identify.candidates.validation import USELESS, Plan
from koopnet.identify.terms.refinement import within_limits
from koopnet.identify.terms.selection import select, subsets_of
from koopnet.statespace.data.observations import SYSTEMATIC_VALUES
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.model.parameters import Key, Library, Weight

# Higher powers are not added to approximate equations: they reduce the misfit on the data, but blow up outside them.
MOST_DEGREE = 3


def obstacle(candidate: Candidate) -> str | None:
    if candidate.complete:
        return "the equations explain the data"
    if candidate.data.count <= SYSTEMATIC_VALUES / 4:
        return "the record is too short to choose by forecasts"
    if candidate.task.trace.exhausted:
        return "no work is left"
    return "the forecasts are useless" if candidate.data.measured.all() and candidate.validation.useless else None


def with_multiple_shooting(candidate: Candidate) -> Candidate:
    """Return the best of these equations and their output-error fits."""
    degree, theta = candidate.prior.dictionary.degree, candidate.theta
    kept = theta.keys if candidate.data.measured.all() else ()
    library = tuple(
        k for k in candidate.library if not isinstance(k, Weight) or degree(k.term) <= MOST_DEGREE or k in kept
    )
    model = replace(candidate, library=library)
    if not set(theta.keys) <= set(library):
        model = _restricted(model, library, f"the terms up to degree {MOST_DEGREE}")
    return best_of([model, *_shots(model)])


def _restricted(model: Candidate, keys: Library, name: str) -> Candidate:
    """Refit with only those of the model's terms that are among `keys`."""
    likelihood, wanted = Likelihood(model.problem), set[Key](keys)
    start = subsets_of(likelihood, model.fit)
    theta = start.around.theta
    columns = start.regression.independent(np.flatnonzero(theta.is_constant | [key in wanted for key in theta.keys]))
    fit = optimise(likelihood, replace(model.fit, theta=theta.at(start.solved(columns)).pruned()))
    restricted = replace(model, likelihood=likelihood, fit=fit, method=f"likelihood, from {name}")
    return replace(within_limits(restricted), library=model.library)


def _shots(model: Candidate) -> list[Candidate]:
    """Make output-error fits over ever longer stretches, and then vary the penalty at the best length."""
    data, trace = model.data, model.task.trace
    fit, stretch, longest = model.fit, max(Plan.of(data).window, 4 * data.states), np.bincount(data.run).max()
    trials: list[Candidate] = []

    def tried(likelihood: Likelihood, fit: Fit, stretch: int) -> Candidate:
        fit = select(likelihood, optimise(likelihood, fit), model.library)
        name = f"shooting over {stretch} rows, with {likelihood.overdispersion:.3g} times the penalty"
        trial = replace(model, likelihood=likelihood, fit=fit, unshot=model, stretch=stretch)
        trials.append(trial := within_limits(replace(trial, method=f"{name}, after {model.method}")))
        trace.note(name, f"{len(fit.theta)} terms, forecast error {trial.validation.loss:.2%}")
        return trial

    while longest >= 4 * data.states and np.isfinite(fit.score) and not trace.exhausted:
        likelihood = Likelihood(replace(model.problem, data=data.cut(stretch)), deterministic=True)
        fit = optimise(replace(likelihood, overdispersion=_least(likelihood)), _restarted(likelihood, fit))
        if not np.isfinite(fit.score):
            break
        last = tried(replace(likelihood, overdispersion=_overdispersion(likelihood, fit)), fit, stretch)
        if stretch >= longest or last.validation.loss > USELESS or (len(trials) > 1 and not better(last, trials[-2])):
            break
        fit, stretch = last.fit, 4 * stretch
    for factor in (4.0, 0.25) if trials else ():
        last = best_of(trials)
        for _ in range(2 if last.validation.loss < USELESS and factor * last.likelihood.overdispersion >= 1 else 0):
            penalty = factor * last.likelihood.overdispersion
            if trace.exhausted or any(
                (t.stretch, t.likelihood.overdispersion) == (last.stretch, penalty) for t in trials
            ):
                break
            before, last = last, tried(replace(last.likelihood, overdispersion=penalty), last.fit, last.stretch)
            if better(before, last):
                break
    return trials


def _restarted(likelihood: Likelihood, fit: Fit) -> Fit:
    """Restart without process error, and with noise so large that none of the misfit counts as an outlier."""
    return Fit(fit.theta, fit.states, np.array([np.full(likelihood.data.states, 1.0), 0 * fit.errors]))


def _least(likelihood: Likelihood) -> float:
    return max(likelihood.data.count / SYSTEMATIC_VALUES, 1.0)


def _overdispersion(likelihood: Likelihood, fit: Fit) -> float:
    """Return Bartlett's factor, the sum of squared autocorrelations, which also counts a misfit that oscillates."""
    assert fit.linear is not None
    series = kalman.standardized(likelihood.filtered(fit.linear, fit.variances))[:, likelihood.data.measured]
    power = np.abs(np.fft.rfft(series, axis=0)) ** 2
    factor = float(np.max(np.mean(power**2, axis=0) / (2 * np.mean(power, axis=0) ** 2 + 1e-300)))
    return max(min(factor, 4 * _least(likelihood)), _least(likelihood))
