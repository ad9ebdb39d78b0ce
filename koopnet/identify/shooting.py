"""Output-error fitting by multiple shooting, for equations that leave a systematic misfit.

The likelihood then weighs single steps, and says little about how far a free run will stray. So the process error
is held at zero over stretches of growing length, and cross-validation says which length served best.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.identify import kalman
from koopnet.identify.likelihood import Fit, Likelihood
from koopnet.identify.observations import Observations
from koopnet.identify.optimise import optimise
from koopnet.identify.refined import Matched, Refined
from koopnet.identify.search import thresholded
from koopnet.identify.selection import select
from koopnet.identify.validation import Plan, Validation, validate

# A systematic misfit counts as at most this many independent values for each measured variable.
SYSTEMATIC_VALUES = 200


@dataclass(frozen=True, eq=False)
class Validated:
    """Equations, the uncut data that they were fitted to, and the `stretch` in rows if that was by shooting."""

    found: Refined | Matched
    data: Observations
    plan: Plan
    stretch: int | None = None

    @cached_property
    def validation(self) -> Validation:
        return validate(self.found, self.data, self.plan)

    @property
    def loss(self) -> float:
        return self.validation.loss


def shot(best: Validated) -> Validated:
    """The better of these equations and their output-error fits."""
    found, data = best.found, best.data
    assert isinstance(found, Refined)
    fit, stretch, longest = found.fit, max(best.plan.window, 4 * data.states), np.bincount(data.run).max()
    if not np.isfinite(fit.score) or longest < 4 * data.states:
        return best
    before, method = np.inf, found.method
    while True:
        likelihood = Likelihood(replace(found.problem, data=data.cut(stretch)), deterministic=True)
        fit = optimise(replace(likelihood, overdispersion=_least(likelihood)), _restarted(likelihood, fit))
        if not np.isfinite(fit.score):
            return best
        likelihood = replace(likelihood, overdispersion=_overdispersion(likelihood, fit))
        fit = select(likelihood, optimise(likelihood, fit), found.library)
        name = f"{method}, then shooting over {stretch} rows"
        trial = Validated(thresholded(Refined(likelihood, fit, found.library, name)), data, best.plan, stretch)
        found.problem.trace.note(name, f"{len(fit.theta)} terms, forecast error {trial.loss:.2%}")
        best = trial if trial.loss < best.loss else best
        if stretch >= longest or trial.loss > 1.2 * before:
            return best
        before, stretch = trial.loss, 4 * stretch


def _restarted(likelihood: Likelihood, fit: Fit) -> Fit:
    """The noise must now take up the whole misfit, so it starts large enough that none of that is an outlier."""
    return Fit(fit.theta, fit.states, np.array([np.full(likelihood.data.states, 1.0), 0 * fit.errors]))


def _least(likelihood: Likelihood) -> float:
    return max(likelihood.data.count / (SYSTEMATIC_VALUES * likelihood.data.measured.sum()), 1.0)


def _overdispersion(likelihood: Likelihood, fit: Fit) -> float:
    """Bartlett's factor, the sum of the innovations' squared autocorrelations, which also counts an oscillating misfit."""
    assert fit.linear is not None
    series = kalman.standardized(likelihood.filtered(fit.linear, fit.variances))[:, likelihood.data.measured]
    power = np.abs(np.fft.rfft(series, axis=0)) ** 2
    factor = float(np.max(np.mean(power**2, axis=0) / (2 * np.mean(power, axis=0) ** 2 + 1e-300)))
    import os

    return max(min(factor, float(os.environ.get("CAP", 4)) * _least(likelihood)), _least(likelihood))
