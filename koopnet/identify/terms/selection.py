"""Adding, dropping and exchanging terms by likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.identify.initial.matching import IntegralMatching
from koopnet.linalg import gram_triangle, scaled_condition, triangle
from koopnet.optimiser import Status
from koopnet.statespace import budget
from koopnet.statespace.data.observations import EXACT
from koopnet.statespace.inference.fluxes import in_fluxes
from koopnet.statespace.inference.likelihood import FAILURE, Fit, Likelihood, Linearization
from koopnet.statespace.inference.optimise import PROGRESS, optimise
from koopnet.statespace.inference.subsets import Regression, Rules
from koopnet.statespace.model.constraints import Fluxes
from koopnet.statespace.model.parameters import Key, Library, Parameters, Weight
from koopnet.statespace.model.prior import Prior, offers_in

# In heavy noise a linearised score can be off by `CLOSE`, so up to `RUNNERS_UP` subsets that near are fully optimised.
CLOSE, RUNNERS_UP = 8.0, 3
# The fraction of the process variance that is kept, so that the filter does not lose a chaotic path.
RIGID = 1e-3
# If the candidates are too many to try all, this many are tried for each equation of a fit that leaves only noise.
PROMISING = 16
# Beyond this condition number of a fit's own terms, their Gram matrix would spoil the standard errors.
ILL_CONDITIONED = 1e5


@dataclass(frozen=True, eq=False)
class Subsets:
    """The problem for many candidate terms, linearised about a fit, as a regression.

    Its unknowns are the weights (or the `fluxes`, if given), and the changes in the constants inside terms.
    """

    around: Linearization
    regression: Regression
    fluxes: Fluxes | None = None

    @property
    def theta(self) -> Parameters:
        """The parameter that each column stands for. A flux is named by one of its weights."""
        theta, fluxes = self.around.theta, self.fluxes
        if fluxes is None:
            return theta
        return Parameters(tuple(theta.keys[p] for p in fluxes.leads), fluxes.values, theta.fixed)

    def conserving(self, prior: Prior, *, within: bool = False) -> "Subsets":
        """Restate the regression in fluxes if sums are conserved. `within` adds fluxes between weights in use."""
        if prior.sums is None:
            return self
        fluxes = prior.sums.fluxes(self.around.theta, others=True, within=within)
        return Subsets(self.around, in_fluxes(self.regression, fluxes), fluxes)

    def spread(self, own: Parameters) -> np.ndarray:
        """Return S such that S Sᵀ is the covariance of the parameters `own`."""
        places = np.flatnonzero([key in own.keys for key in self.around.theta.keys])
        if self.fluxes is None:
            return self.regression.spread(places)
        return self.fluxes.mixing[np.ix_(places, self.active)] @ self.regression.spread(self.active)

    @property
    def active(self) -> np.ndarray:
        """The columns of the fit's own terms."""
        return np.flatnonzero((self.theta.values != 0) | self.theta.is_constant)

    @cached_property
    def ranked(self) -> list[np.ndarray]:
        """Subsets, best first, found by searching from the fit, from no terms, and from all terms up to each degree."""
        penalties = self.regression.rules.penalties
        degrees = [np.flatnonzero(penalties <= top) for top in np.unique(penalties)]
        affordable = [columns for columns in degrees if 300 * len(columns) ** 3 <= budget.WORK]
        return self.regression.search([self.active, np.arange(0), *affordable])

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """Return the values of all parameters when only these columns are used."""
        theta, found = self.around.theta, self.regression.solve(columns)
        found = found if self.fluxes is None else self.fluxes.weights(found)
        return found + theta.values * theta.is_constant


def subsets_of(likelihood: Likelihood, fit: Fit, library: Library = ()) -> Subsets:
    """Linearise in the fit's own terms, and in as many of the library's as there is room for."""
    if (fit, library) not in likelihood.last:  # cached, since the standard errors reuse the last one
        likelihood.last.clear()
        around = likelihood.linearized(fit, fit.theta.including(_shortlist(likelihood, fit, library)))
        likelihood.last[fit, library] = _regressed(likelihood, fit, around)
    return likelihood.last[fit, library]


def _regressed(likelihood: Likelihood, fit: Fit, around: Linearization) -> Subsets:
    data, prior, theta = likelihood.data, likelihood.problem.prior, around.theta
    filtered = likelihood.filtered(around.linear, fit.variances)
    rows = likelihood.rows(around, filtered)
    # The Gram matrix is 4 times quicker than QR, and keeps half the digits, which is enough on noisy data.
    noisy = fit.errors.min() ** 2 > EXACT and len(rows) > 10 * len(theta)
    factor = gram_triangle(gram) if noisy and np.isfinite(gram := rows.T @ rows).all() else triangle(rows)
    own = np.flatnonzero((theta.values != 0) | theta.is_constant)
    if noisy and len(own) and not scaled_condition(triangle(factor[:, [*own, -1]])) < ILL_CONDITIONED:
        factor = triangle(rows)  # as for powers of a variable far from zero
    factor[:, -1] += factor[:, :-1] @ (theta.values * ~theta.is_constant)
    floor = np.sum(
        (EXACT * data.scale) ** 2 * data.profile / np.where(filtered.variances > 0, filtered.variances, np.inf)
    )
    penalties = max(likelihood.overdispersion, likelihood.redundancy(fit)) * prior.penalties(theta.keys, data.count)
    rules = Rules(penalties, prior.groups(theta), prior.limits, float(data.count), float(floor))
    return Subsets(around, Regression.of(factor, rules, likelihood.problem.trace))


def _shortlist(likelihood: Likelihood, fit: Fit, library: Library) -> Library:
    """Return all candidates or, if they are too many, those that integral matching finds most promising."""
    data = likelihood.data
    room = budget.columns(data.values.size)
    if len(library) <= room:
        return library
    if fit.tight:  # a fit that leaves only noise lacks few terms
        room = min(room, PROMISING * data.states + len(fit.theta))
    offers = offers_in(library, data.states)
    matching, each = IntegralMatching(likelihood.problem, offers), max((room - len(fit.theta)) // data.states, 1)
    keys: list[Key] = [key for key in library if not isinstance(key, Weight)]
    for i, regression in enumerate(matching.regressions(*matching.evaluate(fit.theta, float(fit.errors.mean())))):
        promise = regression.moves(matching.active(fit.theta, i))[1][:, :-1].min(axis=0)
        keys += [Weight(i, offers[i][k]) for k in np.argsort(promise, kind="stable")[:each]]
    return tuple(keys)


def select(likelihood: Likelihood, fit: Fit, library: Library, rounds: int = 12) -> Fit:
    """Move from an optimised fit to the linearised problem's best subset, for as long as the true score falls."""
    for _ in range(rounds if np.isfinite(fit.score) else 0):
        if likelihood.problem.trace.exhausted:
            return replace(fit, status=Status.INTERRUPTED)
        if (trial := _proposal(likelihood, fit, library)) is None:
            break
        trial = optimise(likelihood, trial, np.inf if fit.exact else fit.score)
        if not (
            trial.score < fit.score
            or (fit.exact and trial.exact and trial.score < fit.score + FAILURE * likelihood.data.count)
        ):
            return replace(fit, status=Status.INTERRUPTED) if likelihood.problem.trace.exhausted else fit
        gain, fit = fit.score - trial.score, trial
        if not fit.converged and gain < PROGRESS * likelihood.data.count:
            break  # a poor fit that gains so little will not converge
    return fit


def _proposal(likelihood: Likelihood, fit: Fit, library: Library) -> Fit | None:
    found = subsets_of(likelihood, fit, () if fit.exact else library)  # exact equations can only lose terms
    found = found.conserving(likelihood.problem.prior, within=True)
    if not found.regression.score(found.ranked[0]) < found.regression.score(found.active) - 1e-3:
        return None
    return _moved(likelihood, fit, found, found.ranked[0])


def _moved(likelihood: Likelihood, fit: Fit, found: Subsets, subset: np.ndarray) -> Fit:
    theta, weights = found.around.theta, found.solved(subset)
    return replace(likelihood.stepped(fit, found.around, weights - theta.values), theta=theta.at(weights).pruned())


def runners_up(likelihood: Likelihood, fit: Fit, library: Library) -> list[Fit]:
    """Return starts for the other subsets whose linearised score is so close that the true score may prefer them."""
    found = subsets_of(likelihood, fit, library).conserving(likelihood.problem.prior, within=True)
    others = [subset for subset in found.ranked if not np.array_equal(subset, found.active)][:RUNNERS_UP]
    bar = found.regression.score(found.active) + CLOSE
    return [_moved(likelihood, fit, found, subset) for subset in others if found.regression.score(subset) < bar]


def without_process_error(likelihood: Likelihood, fit: Fit, library: Library) -> Fit | None:
    """Return a start for the subset that is best with almost no process error, or None if that is the present one.

    Process error absorbs the effect of missing terms, so that adding them seems to gain little.
    """
    rigid = replace(fit, variances=fit.variances * [[1.0], [RIGID]])
    found = _regressed(likelihood, rigid, subsets_of(likelihood, fit, library).around)
    found = found.conserving(likelihood.problem.prior, within=True)
    if np.array_equal(found.ranked[0], found.active):
        return None
    return replace(_moved(likelihood, fit, found, found.ranked[0]), variances=fit.variances)
