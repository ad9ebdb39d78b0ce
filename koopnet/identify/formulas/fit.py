"""The fit of a formula: initial estimates, their refinement by likelihood, and a warning of equally good values."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from koopnet.dictionary.design import Formula
from koopnet.errors import KoopnetError, listing
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import likelier
from koopnet.identify.formulas import multistart
from koopnet.identify.formulas.identifiability import held, null_directions
from koopnet.identify.formulas.minima import AS_LIKELY
from koopnet.identify.formulas.multistart import Estimate
from koopnet.identify.formulas.slopes import GradientMatching, Smoothed
from koopnet.identify.formulas.to_problem import prior_of, with_formula_states
from koopnet.identify.initial.first_fit import started
from koopnet.identify.initial.matching import IntegralMatching
from koopnet.identify.initial.starts import Starts
from koopnet.identify.request.task import Task
from koopnet.identify.terms.refinement import converged
from koopnet.identify.terms.selection import subsets_of
from koopnet.statespace.inference.likelihood import Likelihood
from koopnet.statespace.model.parameters import weights_in
from koopnet.statespace.model.prior import keys_of

# Until the data are explained, one round of draws is made for each of these limits on the factor by which a value may
# grow. Smoothed slopes can favour a limit, such as K → ∞, from which the likelihood does not return.
GROWTHS = 1e3, 3.0, 30.0
# The number of estimates from each round that are refined.
REFINED = 3
# An estimate is not refined if its mean squared slope error is more than this multiple of the best one's.
WORSE = 4.0
# The mean squared slope error that coarse sampling alone can cause.
CLOSE = 1e-3


def first_formula_fit(task: Task) -> Candidate:
    """Find the likeliest values of the formula's unknowns, with any terms that "+ ..." asks for."""
    formula = task.spec.formula
    assert formula is not None
    search = _Search(with_formula_states(task, formula), formula)
    with task.trace.stage("initial estimates", share=0.6):
        return search.plainest(search.best())


class _Search:
    """Refines estimates in turn. An equation with "+ ..." is also matched along with all terms up to each degree."""

    def __init__(self, task: Task, formula: Formula) -> None:
        self.task, self.formula, self.rng = task, formula, np.random.default_rng(0)
        self.problem = task.posed(task.data, prior_of(task.prior(task.dictionary, task.data), formula))
        smoothed, prior = Smoothed(task.data, formula), self.problem.prior
        libraries = Starts(self.problem).libraries or {1: prior.offers([prior.dictionary.up_to(1)] * prior.states)}
        self.libraries = libraries
        beside = [
            [key for key in weights_in(keys_of(libraries[max(libraries)])) if prior.dictionary.degree(key.term) <= k]
            for k in range(-1, 4)
        ]
        room = len(task.data.steps) * len(formula.open) / 3
        self.objectives = [
            GradientMatching(self.problem, smoothed, keys)
            for keys in dict.fromkeys(map(tuple, beside))
            if len(keys) <= room
        ]
        self.tried: dict[Estimate, Candidate] = {}
        self.waiting: list[Estimate] = []

    def _estimates(self) -> Iterator[Estimate]:
        for turn, growth in enumerate(GROWTHS):
            for slopes in self.objectives[: None if not turn else 1]:
                self.waiting = multistart.estimates(slopes, self.rng, growth)
                least = min(own.misfit for own in [*self.waiting, *self.tried] if own.slopes is slopes)
                fresh = [
                    e for e in self.waiting if e.misfit <= WORSE * least + CLOSE and not any(map(e.is_like, self.tried))
                ]
                yield from fresh[: 1 if self.formula.open and not turn else REFINED]
                if not turn and (guess := multistart.guessed(self.waiting[0])) is not None:
                    yield guess

    def _refined(self, estimate: Estimate, bar: float) -> Candidate:
        data, states = self.task.data, estimate.slopes.states(estimate.trial, estimate.sizes)
        points = np.hstack(
            [np.where(data.measured, data.points[:, : data.states], states), data.points[:, data.states :]]
        )
        problem = replace(self.problem, data=data if data.measured.all() else replace(data, points=points))
        theta = problem.prior.parameters(estimate.entries)
        match = IntegralMatching(problem, ((),) * data.states).evaluate(theta, 1e-3)[0]
        method = f"likelihood, from slopes that miss by {np.sqrt(estimate.misfit):.2g}"
        fit = replace(started(problem.data, match), states=problem.step.filled(problem.data, theta))
        fit = fit if data.measured.all() else held(fit, null_directions(problem, fit))
        least = max((problem.prior.dictionary.degree(term) for _, term in estimate.slopes.further), default=0)
        for library in [
            keys_of(own) for degree, own in self.libraries.items() if degree >= min(least, max(self.libraries))
        ]:
            fit = converged(likelihood := Likelihood(problem), fit, library, np.inf if self.formula.open else bar)
            found = Candidate(self.task, likelihood, fit, library, method)
            if fit.exact or found.explains or not self.formula.open or problem.trace.exhausted:
                break
        self.tried[estimate] = found
        return found.noted()

    def best(self) -> Candidate:
        best = None
        for estimate in self._estimates():
            found = self._refined(estimate, np.inf if best is None else best.fit.score)
            best = found if best is None or likelier(found, best, 0.1) else best
            if best.explains or self.task.trace.exhausted:
                break
        assert best is not None
        if not all(np.isfinite(best.theta.values)):
            raise KoopnetError(
                "the equations are not defined on these data for any values of the unknowns that were tried"
            )
        return best

    def plainest(self, best: Candidate) -> Candidate:
        """Choose by `implausibility` among equally likely minima, as when two rates can be swapped. Warn of any tie."""
        if not best.explains or self.formula.open or not len(best.theta):
            return best
        (first,) = [estimate for estimate, found in self.tried.items() if found is best]
        implausibility = partial(multistart.implausibility, self.formula)
        close = [e for e in self.waiting if e.misfit < WORSE * first.misfit + CLOSE and not e.is_like(first)]
        close = sorted(
            (e for e in close if implausibility(e.constants) <= implausibility(first.constants)),
            key=lambda e: implausibility(e.constants),
        )
        others = close[:2] + multistart.exchanged(first, best.theta.constants[: len(self.formula.unknowns)])
        fits = [best, *(self.tried.get(e) or self._refined(e, best.fit.score + 10 * AS_LIKELY) for e in others)]
        least = min(own.fit.score for own in fits)
        fits = [own for own in fits if own.fit.score < least + AS_LIKELY or (best.numerical and own.numerical)]
        best = min(fits, key=lambda own: (implausibility(own.theta.constants), not own.explains, own.fit.score))
        theta, indices = best.theta, [key.index for key in best.theta.free_constants]
        errors = np.linalg.norm(subsets_of(best.likelihood, best.fit).regression.spread(np.arange(len(theta))), axis=1)
        for other in (
            own.theta.constants
            for own in fits
            if implausibility(own.theta.constants) == implausibility(theta.constants)
        ):
            gaps = np.abs(other[indices] - theta.values)
            apart = compress(indices, (gaps > 4 * errors) & (gaps > 0.01 * np.abs(theta.values)))
            if values := [f"{self.formula.unknowns[k].name} = {other[k]:.4g}" for k in apart]:
                return best.with_doubts(Diagnostic.of("competing_values", values=listing(values)))
        return best
