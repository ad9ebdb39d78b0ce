"""Standard errors, and the reasons why fitted equations may be wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import CONSTANT_SPREAD
from koopnet.dynamics.field import Field
from koopnet.dynamics.simulate import RightHandSide
from koopnet.errors import listing
from koopnet.identify.competing import competitors, dependence, named
from koopnet.identify.diagnostics import Diagnostic
from koopnet.identify.matching import IntegralMatching
from koopnet.identify.observations import EXACT, Observations
from koopnet.identify.parameters import Entries, Parameters
from koopnet.identify.search import Matched, Refined
from koopnet.identify.selection import candidates

# A misfit below this share of the change over a step is that of the integrator or the digits in a file.
NEGLIGIBLE_MISFIT = 1e-5
# Noise above this many standard deviations is more likely motion that the equations do not follow.
LOUD = 0.35
# A weight is uncertain when its standard error passes this share of it.
UNCERTAIN = 0.2
# After this many decay times, a transient is below the noise of any measurement.
FASTEST_DECAY = 8.0


@dataclass(frozen=True, eq=False)
class Diagnosed:
    """The parameters with their standard errors, each state's noise, and the doubts."""

    theta: Parameters
    errors: np.ndarray
    noise: np.ndarray
    diagnostics: list[Diagnostic]


def diagnose(found: Refined | Matched) -> Diagnosed:
    data, dictionary = found.problem.data, found.problem.prior.dictionary
    own = _of_fit(found) if isinstance(found, Refined) else _of_match(found)
    entries = {key: weight for key, weight in own.theta.entries.items() if key[0] < data.states}
    return replace(
        own, diagnostics=[*own.diagnostics, *_shortages(own, data, dictionary), *_unresolved(entries, data, dictionary)]
    )


def _of_fit(found: Refined) -> Diagnosed:
    fit, data, dictionary = found.fit, found.problem.data, found.problem.prior.dictionary
    doubts, errors = list(_misfits(found, dictionary.names)), np.full(len(fit.theta), np.inf)
    if np.isfinite(fit.score):
        wide = candidates(found.likelihood, fit, () if fit.exact else found.library)
        own = dict(zip(wide.around.theta.keys, wide.regression.errors(wide.active), strict=True))
        errors = np.nan_to_num([own[key] for key in fit.theta.keys], nan=np.inf, posinf=np.inf) * np.sqrt(
            found.residuals.memory
        )
        points = np.hstack([fit.states, data.points[:, data.states :]])
        doubts += islice(
            chain(dependence(found.library, fit.theta.entries, points, dictionary), competitors(found, wide, points)), 1
        )
    if not fit.exact:
        doubts += islice(_series(fit.theta.entries, dictionary), 1)
    return Diagnosed(fit.theta, errors, np.sqrt(fit.variances[0] * data.profile.mean(axis=0)) * data.scale, doubts)


def _misfits(found: Refined, names: tuple[str, ...]) -> Iterator[Diagnostic]:
    """No convergence, and residuals that are not mere noise."""
    fit, left, data = found.fit, found.residuals, found.problem.data
    noise, process = np.sqrt(fit.variances * data.profile.mean(axis=0))
    negligible = fit.exact or found.likelihood.relative_error(fit) < NEGLIGIBLE_MISFIT
    if left.failures or not (fit.converged or negligible):
        how = f"{left.failures} of {len(data.steps)} steps could not be integrated" if left.failures else "it stalled"
        yield Diagnostic.of("no_convergence", how=how)
    if left.systematic and not negligible:
        worst = int(np.argmax(process))
        yield _misfit(names[worst], process[worst] / max(data.move(1)[worst], CONSTANT_SPREAD))
    elif left.outliers > 2 + len(data.steps) / 500 and (not negligible or left.worst > 0.1):
        yield Diagnostic.of("outliers", count=left.outliers, steps=len(data.steps))
    if len(loud := np.flatnonzero((noise > LOUD) & data.measured)):
        yield Diagnostic.of("loud_noise", share=min(noise.max(), 1), names=listing(names[i] for i in loud))


def _of_match(found: Matched) -> Diagnosed:
    match, data, dictionary = found.match, found.problem.data, found.problem.prior.dictionary
    matching, errors = IntegralMatching(found.problem, match.library), Entries()
    shrink = np.sqrt(matching.values * data.lag / len(data.regressed_steps))
    for i, regression in enumerate(matching.regressions(*matching.evaluate(match.theta, match.typical))):
        errors |= {
            (i, term): shrink * error
            for term, error in zip(match.library[i], regression.errors(matching.active(match.theta, i)), strict=True)
        }
    residuals, doubts = matching.step_residuals(match), []
    size = np.sqrt(np.mean(residuals**2, axis=0))
    # Noise makes a step's residual undo part of the one before; missing terms make it go on the same way.
    linked = np.diff(data.regressed_steps) == 1
    persistence = np.sum((residuals[1:] * residuals[:-1])[linked], axis=0) / (np.sum(residuals**2, axis=0) + 1e-300)
    misfit = size / np.maximum(data.move(1), CONSTANT_SPREAD)
    suspect = (misfit > NEGLIGIBLE_MISFIT) & ((persistence > -0.2) if linked.any() else (misfit > 0.1))
    if suspect.any() and match.error >= EXACT:
        worst = int(np.argmax(misfit * suspect))
        doubts.append(_misfit(dictionary.names[worst], misfit[worst]))
    doubts += islice(dependence(match.library, match.theta.entries, data.points, dictionary), 1)
    return Diagnosed(
        match.theta, np.array([errors[key] for key in match.theta.keys]), size * data.scale / np.sqrt(2), doubts
    )


def _misfit(name: str, share: float) -> Diagnostic:
    return Diagnostic.of("misfit", name=name, percent=min(float(f"{100 * share:.2g}"), 100))


def _shortages(own: Diagnosed, data: Observations, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Too few values, states that never move, and weights that the data barely determine."""
    if data.count < 3 * max(len(own.theta), data.states + 1):
        yield Diagnostic.of("too_few_values", count=data.count, terms=len(own.theta))
    if (data.move(1) <= CONSTANT_SPREAD).all():
        yield Diagnostic.of("equilibrium", names=listing(dictionary.names[: data.states]))
    shares = own.errors / np.abs(own.theta.values)
    if worst := [k for k in np.argsort(-shares) if shares[k] > UNCERTAIN]:
        terms = (f"{named(own.theta.keys[k], dictionary, data.states)} (±{shares[k]:.0%})" for k in worst)
        yield Diagnostic.of("uncertain_weights", terms=listing(terms, 4))


def _unresolved(entries: Entries, data: Observations, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Decay or rotation in the equations that is too fast for all but the shortest tenth of the steps."""
    rhs, steps = RightHandSide(Field.of(dictionary, data.states, entries)), data.steps
    steps = steps[np.argsort(data.durations[steps], kind="stable")][np.linspace(0, len(steps) - 1, 40).astype(int)]
    jacobians = [rhs.jacobian(data.points[row]) * data.durations[row] for row in steps]
    rates = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
    decay, turn = (float(np.quantile(part.max(axis=1), 0.1)) for part in (-rates.real, rates.imag))
    if decay > FASTEST_DECAY:
        yield Diagnostic.of("fast_decay", decay=decay)
    elif turn > np.pi:
        yield Diagnostic.of("aliasing", turns=turn / np.pi)


def _series(entries: Entries, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Three or more powers of one variable up to the highest on offer, which look like a truncated series."""
    for i, variable in sorted({(i, term[0][0]) for i, term in entries if len(term) == 1}):
        functions = dictionary.bases[variable].functions
        powers = [f.order for k, f in enumerate(functions) if f.is_polynomial and (i, ((variable, k),)) in entries]
        if len(powers) >= 3 and powers[-1] >= max(4, *(f.order - 1 for f in functions if f.is_polynomial)):
            yield Diagnostic.of(
                "series", equation=dictionary.names[i], name=dictionary.names[variable], power=powers[-1]
            )
