"""Standard errors, and the reasons why fitted equations may be wrong."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import CONSTANT_SPREAD
from koopnet.dictionary.terms import ATOM, Term, divisors
from koopnet.dynamics.field import Field
from koopnet.dynamics.solvers.simulate import RightHandSide
from koopnet.errors import listing
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.candidate import NUMERICAL, Candidate
from koopnet.identify.formulas.named import at_bounds
from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.identify.network.refinement import Matched, Refinement
from koopnet.identify.report.competing import competitors, dependence, named
from koopnet.identify.terms.selection import Subsets, subsets_of
from koopnet.identify.terms.series import patchworks, series_like
from koopnet.statespace.data.observations import EXACT, Observations
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.dead_times import spread_with_dead_times
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.inference.residuals import follows_the_state
from koopnet.statespace.model.parameters import Constant, Parameters
from koopnet.statespace.model.prior import keys_of

# A misfit below this many standard deviations is put down to the integrator, or to rounding in a file.
NEGLIGIBLE_MISFIT = 1e-5
# Noise above this many standard deviations is more likely motion that the equations do not follow.
LOUD = 0.35
# A weight is uncertain when its relative standard error exceeds this.
UNCERTAIN = 0.2
# After this many decay times, a transient is below the noise of any measurement.
FASTEST_DECAY = 8.0


@dataclass(frozen=True, eq=False)
class Diagnosed:
    """The standard errors, a square root `spread` of the covariance, each state's noise, and the warnings.

    `dead_times` has further rows of `spread`, for the inputs that have one.
    """

    theta: Parameters
    errors: np.ndarray
    noise: np.ndarray
    diagnostics: list[Diagnostic]
    spread: np.ndarray
    dead_times: np.ndarray | None = None


def diagnose(found: Candidate, dictionary: Dictionary) -> Diagnosed:
    """Diagnose a fit. `dictionary` is that of the search, with the user's names and with numbers for constants."""
    data = found.problem.data
    own = _of_match(found.problem, found.matched) if found.matched else _of_fit(found, dictionary)
    doubts = [*own.diagnostics, *_shortages(own, data, dictionary, found.prior.named)]
    doubts += _unresolved(own.theta.weights, data, dictionary) if data.kind == "flow" else ()
    if found.task.spec.formula is not None:
        # Unidentifiability already explains uncertain constants, and terms that the user wrote are not a series.
        void = ["uncertain_weights"] * bool(found.flat) + ["series", "surrogate"] * (not found.theta.free_weights)
        doubts = [
            *at_bounds(found.prior, found.theta.constants),
            *(doubt for doubt in doubts if doubt.code not in void),
        ]
        doubts.sort(key=lambda doubt: doubt.code not in ("unidentifiable", "competing_values"))
    return replace(own, diagnostics=doubts)


def _of_fit(found: Candidate, dictionary: Dictionary) -> Diagnosed:
    fit, data = found.fit, found.problem.data
    doubts, spread = list(islice(_misfits(found, dictionary.names), 1)), np.diag(np.full(len(fit.theta), np.inf))
    by_free_runs = found.likelihood.deterministic
    if np.isfinite(fit.score):
        wide = subsets_of(found.likelihood, fit, () if fit.exact or not found.complete else found.library)
        wide = wide.conserving(found.problem.prior)
        spread = (_diffuse(found) or wide).spread(fit.theta)
        if any(how.dead_time for how in data.interpolation):
            spread = spread_with_dead_times(found.likelihood, fit, spread)
        spread = spread * np.sqrt(found.likelihood.overdispersion if by_free_runs else found.residuals.memory)
        points = np.hstack([fit.states, data.points[:, data.states :]])
        doubts += islice(
            chain(
                dependence(
                    found.library,
                    fit.theta.weights,
                    points,
                    _blur(data, fit.errors * np.sqrt(30 / len(points))),
                    dictionary,
                ),
                competitors(found, wide, data.at(fit.states), dictionary),
            ),
            1,
        )
    doubts += found.doubts
    doubts += islice(
        chain(() if fit.exact else _surrogates(fit.theta, data, dictionary), _series(found, dictionary)), 1
    )
    spread, lags = np.vsplit(spread, [len(fit.theta)])
    errors = np.nan_to_num(np.linalg.norm(spread, axis=1), nan=np.inf, posinf=np.inf)
    errors[fit.theta.is_constant & (errors == 0) & errors.any()] = np.inf  # such a constant has no effect on the data
    # In a pair made from a measured derivative, all of the error is noise, however the filter divides it.
    noise = fit.variances[0] + fit.errors**2 * (data.kind == "rates")
    noise = np.sqrt(noise * data.profile.mean(axis=0)) * data.scale
    return Diagnosed(fit.theta, errors, noise, doubts, spread, lags if len(lags) else None)


def _diffuse(found: Candidate) -> Subsets | None:
    """Linearise again with the first hidden states free, if the data are so precise that the filter's prior held them.

    That prior is a multiple of the noise. It is widened as far as the digits of the filter allow.
    """
    fit, hidden = found.fit, ~found.problem.data.measured
    if not hidden.any() or fit.exact or (widening := 10 / (kalman.DIFFUSE * fit.variances[0, hidden].min())) <= 1:
        return None
    variances = fit.variances.copy()
    variances[0, hidden] *= min(widening, 1e5)
    return subsets_of(found.likelihood, replace(fit, variances=variances)).conserving(found.problem.prior)


def _blur(data: Observations, errors: np.ndarray) -> np.ndarray:
    """Return the uncertainty of each state and input in its own units. `errors` are in standard deviations."""
    return np.concatenate([errors * data.scale, 1.5 * data.input_noise])


def _misfits(found: Candidate, names: tuple[str, ...]) -> Iterator[Diagnostic]:
    """Yield warnings for residuals that are more than noise and for non-convergence, likeliest cause first."""
    fit, data = found.fit, found.problem.data
    if found.likelihood.deterministic:
        yield Diagnostic.of("misfit")
    noise, left = np.sqrt(fit.variances[0] * data.profile.mean(axis=0)), found.residuals
    loose = found.likelihood.relative_error(fit) > NUMERICAL and found.within_solver_error  # at any sampling rate
    negligible = fit.errors.max() < NEGLIGIBLE_MISFIT and not loose
    if len(loud := np.flatnonzero((noise > LOUD) & data.measured)):
        yield Diagnostic.of("loud_noise", share=min(noise.max(), 1), names=listing(names[i] for i in loud))
    if left.failures:
        yield Diagnostic.of("no_convergence", how=f"{left.failures} of {len(data.steps)} steps could not be integrated")
    if left.systematic and not negligible:
        yield Diagnostic.of("small_misfit", size=fit.errors.max()) if found.numerical else Diagnostic.of("misfit")
    if left.outliers > 2 + len(data.steps) / 500 and (not negligible or left.worst > 0.1):
        yield Diagnostic.of("outliers", count=left.outliers, steps=len(data.steps))
    if not fit.converged and not negligible:
        yield Diagnostic.of("no_convergence", how=fit.status.value)
    if left.random and not negligible:
        yield Diagnostic.of("random_steps", share=min(float(np.sqrt(fit.variances[1, data.measured].max())), 1))


def _of_refinement(found: Refinement) -> Diagnosed:
    path, dictionary = found.path, found.path.problem.prior.dictionary
    data, noise, doubts = path.data, np.sqrt(found.smoothed.noise), []
    if len(loud := np.flatnonzero(noise > LOUD)):
        names = listing(dictionary.names[i] for i in loud)
        doubts.append(Diagnostic.of("loud_noise", share=min(noise.max(), 1), names=names))
    elif found.systematic and found.smoothed.error > NEGLIGIBLE_MISFIT:
        doubts.append(Diagnostic.of("misfit"))
    elif found.outliers > 2 + len(data.steps) / 500 and found.smoothed.error > NEGLIGIBLE_MISFIT:
        doubts.append(Diagnostic.of("outliers", count=found.outliers, steps=len(data.steps)))
    elif not found.smoothed.converged:
        doubts.append(Diagnostic.of("no_convergence", how="it stalled"))
    points = np.hstack([path.states, data.points[:, data.states :]])
    blur = _blur(data, noise * np.sqrt(30 / len(points)))
    doubts += islice(dependence(keys_of(found.offers), path.theta.weights, points, blur, dictionary), 1)
    return Diagnosed(path.theta, np.linalg.norm(found.spread, axis=1), noise * data.scale, doubts, found.spread)


def _of_match(problem: Problem, found: Matched) -> Diagnosed:
    if found.refinement is not None:
        return _of_refinement(found.refinement)
    match, data, dictionary = found.match, problem.data, problem.prior.dictionary
    matching = IntegralMatching(problem, match.offers)
    spread = matching.spread(*matching.evaluate(match.theta, match.typical))
    residuals, doubts = match.step_residuals, []
    size = np.sqrt(np.mean(residuals**2, axis=0))
    # Noise correlates successive one-step residuals negatively, and missing terms correlate them positively.
    linked = np.diff(data.regressed_steps) == 1
    carried = _handed_on(problem, match) if data.discrete else residuals[:-1]
    persistence = np.sum((residuals[1:] * carried)[linked], axis=0) / (np.sum(residuals**2, axis=0) + 1e-300)
    misfit = size / np.maximum(data.move(1), CONSTANT_SPREAD)
    suspect = (size > NEGLIGIBLE_MISFIT) & ((persistence > -0.2) if linked.any() else (misfit > 0.1))
    if data.kind != "flow":
        by_row = np.zeros_like(data.values)
        by_row[data.regressed_steps + 1] = residuals / (size + EXACT) * (size > NEGLIGIBLE_MISFIT)
        suspect |= follows_the_state(data, by_row)
    if suspect.any() and match.error >= EXACT:
        doubts.append(Diagnostic.of("misfit"))
    doubts += islice(
        dependence(keys_of(match.offers), match.theta.weights, data.points, _blur(data, 0 * size), dictionary), 1
    )
    return Diagnosed(match.theta, np.linalg.norm(spread, axis=1), size * data.scale / np.sqrt(2), doubts, spread)


def _shortages(
    own: Diagnosed, data: Observations, dictionary: Dictionary, given: Mapping[int, str]
) -> Iterator[Diagnostic]:
    """Warn of too few values, of states that never move, and of uncertain weights and `given` constants."""
    few_rows = len(data.steps) <= data.states and bool(own.diagnostics or not len(own.theta))
    if data.count < 3 * max(len(own.theta), data.states + 1) or few_rows:
        hint = " Rows are snapshots: if the array is transposed, pass its .T." * bool(len(data.values) < data.states)
        yield Diagnostic.of("too_few_values", rows=len(data.values), states=data.states, hint=hint or " Record more.")
    if (data.move(1) <= CONSTANT_SPREAD).all():
        yield Diagnostic.of("equilibrium", names=listing(dictionary.names[: data.states]))
    labels = [given.get(key.index) if isinstance(key, Constant) else "" for key in own.theta.keys]
    shares = np.where([label is None for label in labels], 0.0, own.errors / np.abs(own.theta.values))
    if worst := [
        k for k in np.argsort(-shares) if shares[k] > UNCERTAIN and not any(d.code == "misfit" for d in own.diagnostics)
    ]:
        terms = (f"{labels[k] or named(own.theta.keys[k], dictionary)} (±{shares[k]:.0%})" for k in worst)
        yield Diagnostic.of("uncertain_weights", terms=listing(terms, 4))


def _unresolved(
    entries: Mapping[tuple[int, Term], float], data: Observations, dictionary: Dictionary
) -> Iterator[Diagnostic]:
    """Warn of decay or rotation in the equations that is too fast for all but the shortest tenth of the steps."""
    rhs, steps = RightHandSide(Field.of(dictionary, data.states, entries)), data.steps
    steps = steps[np.argsort(data.durations[steps], kind="stable")][np.linspace(0, len(steps) - 1, 40).astype(int)]
    points = data.at(data.points[:, : data.states])
    jacobians = (np.nan_to_num(rhs.jacobian(points[row]) * data.durations[row], posinf=0, neginf=0) for row in steps)
    # A norm bounds the eigenvalues, whose cost is cubic in the states.
    bounds = data.scale / data.scale[:, None]
    rates = np.array(
        [np.linalg.eigvals(j) if np.abs(j * bounds).sum(axis=1).max() > np.pi else 0 * j[0] for j in jacobians]
    )
    decay, turn = (float(np.quantile(part.max(axis=1), 0.1)) for part in (-rates.real, rates.imag))
    if decay > FASTEST_DECAY:
        yield Diagnostic.of("fast_decay", decay=decay)
    elif turn > np.pi:
        yield Diagnostic.of("aliasing", turns=turn / np.pi)


def _series(found: Candidate, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Warn of sums that look like a truncated series, such as powers that rise to the fourth or beyond."""
    yield from (Diagnostic.of("patchwork", equation=dictionary.names[i]) for i in patchworks(found))
    for i in series_like(found):
        terms = [term for row, term in found.theta.free_weights if row == i and ATOM not in dict(term)]
        for term in sorted(terms, key=dictionary.degree, reverse=True):
            variable, index = max(term, key=lambda factor: dictionary.degree((factor,)), default=(0, 0))
            functions, lower = dictionary.bases[variable].functions, set(divisors(term, dictionary.bases)) - {()}
            high = dictionary.degree(term) >= max(4, *(f.order - 1 for f in functions if f.is_polynomial))
            if high and functions[index].is_polynomial and functions[index].order > 1 and len(lower & {*terms}) >= 3:
                name = dictionary.names[variable]
                yield Diagnostic.of("series", equation=dictionary.names[i], name=name, power=functions[index].order)


def _surrogates(theta: Parameters, data: Observations, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Warn of high powers of hidden states. In derivatives a polynomial law can be rational, and appear as a series."""
    for key in theta.free_weights:
        if dictionary.degree(key[1]) > 3 and any(v < data.states and not data.measured[v] for v, _ in key[1]):
            yield Diagnostic.of("surrogate", term=named(key, dictionary))


def _handed_on(problem: Problem, match: Match) -> np.ndarray:
    """Propagate each residual but the last through one step. A map changes it, as a flow's short step does not."""
    data, residuals = problem.data, match.step_residuals
    steps, points = data.regressed_steps, data.points.copy()
    points[steps + 1, : data.states] -= residuals * data.scale
    ends = problem.step.linearized(data, match.theta.frozen(), points[:, : data.states], 1.0).ends
    return (np.nan_to_num((data.points[steps + 1, : data.states] - ends[steps]) / data.scale) - residuals)[1:]
