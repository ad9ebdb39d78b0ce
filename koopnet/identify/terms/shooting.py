"""Output-error fitting by multiple shooting, for equations that leave a systematic misfit.

The likelihood then weighs single steps, and says little about how far a free run will stray. So the process error
is held at zero over stretches of growing length, and cross-validation says which length served best.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.identify.candidate import Matched, Refined
from koopnet.identify.terms.refinement import thresholded
from koopnet.identify.terms.selection import candidates, select
from koopnet.identify.validation import USELESS, Plan, Validation, validate
from koopnet.statespace.data.observations import SYSTEMATIC_VALUES, Observations
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.model.parameters import Key
from koopnet.statespace.model.prior import Library, keys_of

# Each term must divide the forecast error by this.
TERM_GAIN = 1.04
# Higher powers are not added to approximate equations: they mend the misfit on the data, and blow up beside them.
MOST_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Validated:
    """Equations, the uncut data that they were fitted to, and the `stretch` in rows if that was by shooting."""

    found: Refined | Matched
    data: Observations
    plan: Plan
    stretch: int = 0

    @cached_property
    def validation(self) -> Validation:
        return validate(self.found, self.data, self.plan)

    @property
    def loss(self) -> float:
        return self.validation.loss

    @property
    def refined(self) -> Refined:
        assert isinstance(self.found, Refined)
        return self.found

    @property
    def cost(self) -> float:
        """The loss, raised for each term. Shooting counts as two, lest the best of its many trials win by chance."""
        return self.loss * TERM_GAIN ** (len(self.refined.fit.theta) + 2 * bool(self.stretch))


def shot(model: Validated) -> Validated:
    """The best of these equations and their output-error fits, from their own terms and from all linear ones."""
    found = model.refined
    dictionary, prior = found.problem.prior.dictionary, found.problem.prior
    kept = found.fit.theta.keys if model.data.measured.all() else ()
    library = tuple(
        tuple(term for term in terms if dictionary.degree(term) <= MOST_DEGREE or (row, term) in kept)
        for row, terms in enumerate(found.library)
    )
    if set(found.fit.theta.keys) <= set(keys_of(library)):
        model = replace(model, found=replace(found, library=library))
    else:
        model = _restricted(model, library, keys_of(library), f"the terms up to degree {MOST_DEGREE}")
    best = min([model, *(earlier := _shots(model, []))], key=lambda trial: trial.cost)
    linear = [key for key in keys_of(library) if dictionary.degree(key[1]) <= 1 and key[0] < model.data.states]
    if best.loss < best.validation.linear_loss / 2 or best.validation.linear_loss > USELESS or prior.max_terms:
        return best
    if found.problem.trace.exhausted:
        return best
    return min(
        [best, *_shots(_restricted(model, library, linear, "the linear terms", adding=True), earlier)],
        key=lambda trial: trial.cost,
    )


def _restricted(model: Validated, library: Library, keys: list[Key], name: str, *, adding: bool = False) -> Validated:
    """The fit with only those of its terms that are among `keys`, or with all of those if `adding`."""
    likelihood, fit = Likelihood(model.found.problem), model.refined.fit
    start = candidates(likelihood, fit, library if adding else ())
    columns = start.regression.independent(
        np.flatnonzero(
            start.around.theta.inner | np.array([key in keys for key in start.around.theta.keys], dtype=bool)
        )
    )
    fit = optimise(likelihood, replace(fit, theta=start.around.theta.at(start.solved(columns)).pruned()))
    return replace(model, found=Refined(likelihood, fit, library, f"likelihood, from {name}"))


def _shots(best: Validated, earlier: list[Validated]) -> list[Validated]:
    """Output-error fits over ever longer stretches; then, over the best of those, with fewer terms and with more.

    They end where they reach the terms of an `earlier` one over the same stretch, since the rest would be the same.
    """
    found, data = best.refined, best.data
    fit, stretch, longest = found.fit, max(best.plan.window, 4 * data.states), np.bincount(data.run).max()
    trials: list[Validated] = []

    def tried(likelihood: Likelihood, fit: Fit, stretch: int) -> Validated:
        fit = select(likelihood, optimise(likelihood, fit), found.library)
        name = f"shooting over {stretch} rows, with {likelihood.overdispersion:.3g} times the penalty"
        refined = thresholded(Refined(likelihood, fit, found.library, f"{name}, after {found.method}"))
        trials.append(trial := Validated(refined, data, best.plan, stretch))
        found.problem.trace.note(name, f"{len(fit.theta)} terms, forecast error {trial.loss:.2%}")
        return trial

    while longest >= 4 * data.states and np.isfinite(fit.score) and not found.problem.trace.exhausted:
        likelihood = Likelihood(replace(found.problem, data=data.cut(stretch)), deterministic=True)
        fit = optimise(replace(likelihood, overdispersion=_least(likelihood)), _restarted(likelihood, fit))
        if not np.isfinite(fit.score):
            break
        last = tried(replace(likelihood, overdispersion=_overdispersion(likelihood, fit)), fit, stretch)
        if any(_alike(last, other) for other in earlier):
            return trials
        if stretch >= longest or last.loss > USELESS or (len(trials) > 1 and last.cost >= trials[-2].cost):
            break
        fit, stretch = last.refined.fit, 4 * stretch
    for factor in (4.0, 0.25) if trials else ():
        last = min(trials, key=lambda trial: trial.cost)
        for _ in range(2 if last.loss < USELESS and factor * last.refined.likelihood.overdispersion >= 1 else 0):
            own = last.refined.likelihood
            penalties = [trial.refined.likelihood.overdispersion for trial in trials if trial.stretch == last.stretch]
            if found.problem.trace.exhausted or factor * own.overdispersion in penalties:
                break
            before, last = (
                last,
                tried(replace(own, overdispersion=factor * own.overdispersion), last.refined.fit, last.stretch),
            )
            if last.cost > before.cost:
                break
    return trials


def _alike(one: Validated, other: Validated) -> bool:
    same = one.stretch == other.stretch and one.found.theta.keys == other.found.theta.keys
    return same and abs(one.loss - other.loss) < 0.01 * other.loss


def _restarted(likelihood: Likelihood, fit: Fit) -> Fit:
    """The noise must now take up the whole misfit, so it starts large enough that none of that is an outlier."""
    return Fit(fit.theta, fit.states, np.array([np.full(likelihood.data.states, 1.0), 0 * fit.errors]))


def _least(likelihood: Likelihood) -> float:
    return max(likelihood.data.count / SYSTEMATIC_VALUES, 1.0)


def _overdispersion(likelihood: Likelihood, fit: Fit) -> float:
    """Bartlett's factor, the sum of squared autocorrelations, which also counts a misfit that oscillates."""
    assert fit.linear is not None
    series = kalman.standardized(likelihood.filtered(fit.linear, fit.variances))[:, likelihood.data.measured]
    power = np.abs(np.fft.rfft(series, axis=0)) ** 2
    factor = float(np.max(np.mean(power**2, axis=0) / (2 * np.mean(power, axis=0) ** 2 + 1e-300)))
    return max(min(factor, 4 * _least(likelihood)), _least(likelihood))
