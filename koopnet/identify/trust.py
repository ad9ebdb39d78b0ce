"""Standard errors, and the reasons why fitted equations may be wrong."""

from dataclasses import dataclass

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import CONSTANT_SPREAD
from koopnet.dynamics.field import Field
from koopnet.dynamics.simulate import RightHandSide
from koopnet.errors import listing
from koopnet.identify.candidates import Entries
from koopnet.identify.discover import Drafted, Refined
from koopnet.identify.observations import Observations
from koopnet.identify.rivals import MORE_DATA, dependence, rivals
from koopnet.identify.selection import survey

# A misfit below this share of the change over a step is that of the integrator or the digits in a file.
NEGLIGIBLE_MISFIT = 1e-5
# Noise above this many standard deviations is more likely motion that the equations do not follow.
LOUD = 0.35
# The share of steps that may be outliers without a warning.
TOLERATED_OUTLIERS = 0.002
# A weight is loose when its standard error passes this share of it.
LOOSE = 0.2
# After this many decay times, a transient is below the noise of any measurement.
FASTEST_DECAY = 8.0


@dataclass(frozen=True, eq=False)
class Verdict:
    """The equations with their standard errors, each state's noise, and the warnings."""

    entries: Entries
    errors: Entries
    noise: np.ndarray
    warnings: list[str]


def judge(found: Refined | Drafted, dictionary: Dictionary) -> Verdict:
    data = found.shooting.data if isinstance(found, Refined) else found.collocation.data
    verdict = _judge_fit(found, dictionary) if isinstance(found, Refined) else _judge_draft(found, dictionary)
    return Verdict(
        verdict.entries,
        verdict.errors,
        verdict.noise,
        verdict.warnings + _shortages(verdict, data, dictionary) + _unresolved(verdict.entries, data, dictionary),
    )


def _judge_fit(found: Refined, dictionary: Dictionary) -> Verdict:
    shooting, fit, memory = found.shooting, found.fit, found.residuals.memory
    data, pool = shooting.data, shooting.pool
    messages, errors = _misfits(found, dictionary.names), np.where(pool.free, np.inf, 0.0)
    if np.isfinite(fit.score):
        around = survey(shooting, fit, wide=not shooting.exact(fit))
        errors[around.tangent.varied] = around.problem.errors(around.active) * np.sqrt(memory)
        points = np.hstack([fit.states, data.points[:, data.states :]])
        messages += dependence(pool, fit.entries, points, dictionary) or rivals(found, around, points, dictionary)
    if not shooting.exact(fit):
        messages += _series(fit.entries, dictionary)
    errors = np.where(pool.active(pool.weights(fit.entries)), np.where(np.isnan(errors), np.inf, errors), 0.0)
    return Verdict(fit.entries, pool.entries(errors), np.sqrt(fit.noise), messages)


def _misfits(found: Refined, names: tuple[str, ...]) -> list[str]:
    """No convergence, and residuals that are not mere noise."""
    shooting, fit, left, data = found.shooting, found.fit, found.residuals, found.shooting.data
    noise, process = np.sqrt([fit.noise, fit.process]) / data.scale
    negligible, messages = shooting.exact(fit) or shooting.relative_error(fit) < NEGLIGIBLE_MISFIT, []
    if left.failures or not (fit.converged or negligible):
        lost = f"{left.failures} of {len(data.steps)} steps could not be integrated" if left.failures else "it stalled"
        messages.append(
            f"the refinement did not converge ({lost}), so the equations may be wrong. Sample more finely, or narrow "
            "the candidates with dictionary=, allow= or fixed=."
        )
    if left.systematic and not negligible:
        worst = int(np.argmax(process))
        messages.append(_misfit_warning(names[worst], process[worst] / max(data.move(1)[worst], CONSTANT_SPREAD)))
    elif left.outliers > 2 + TOLERATED_OUTLIERS * len(data.steps) and (not negligible or left.worst_miss > 0.1):
        messages.append(
            f"{left.outliers} of {len(data.steps)} steps miss by far more than the noise, and were weighted down. "
            "The data have outliers or uneven noise, or the equations fail where the motion is fast."
        )
    if len(loud := np.flatnonzero(noise > LOUD)):
        messages.append(
            f"the equations leave {min(noise.max(), 1):.0%} of the spread of {listing(names[i] for i in loud)} to "
            "noise. Unless the data are that noisy, the misfit is motion that is sampled too coarsely, or that the "
            "dictionary cannot express."
        )
    return messages


def _judge_draft(found: Drafted, dictionary: Dictionary) -> Verdict:
    collocation, draft = found.collocation, found.draft
    data, pool = collocation.data, collocation.pool
    weights = pool.weights(draft.entries)
    errors, active = np.zeros_like(weights), pool.active(weights)
    independent = len(collocation.starts) / data.lag
    for i, problem in enumerate(collocation.regressions(*collocation.follow(weights, draft.typical_miss))):
        columns = np.flatnonzero(active[i, pool.free[i]])
        errors[i, pool.free[i]] = problem.errors(columns) * np.sqrt(collocation.values / independent)
    misses = collocation.single_misses(draft)
    size, messages = np.sqrt(np.mean(misses**2, axis=0)), []
    # Noise makes a step's miss undo part of the one before; missing terms make it go on the same way.
    linked = np.diff(data.regressed_steps) == 1
    persistence = np.sum((misses[1:] * misses[:-1])[linked], axis=0) / (np.sum(misses**2, axis=0) + 1e-300)
    misfit = size / np.maximum(data.move(1), CONSTANT_SPREAD)
    suspect = (misfit > NEGLIGIBLE_MISFIT) & ((persistence > -0.2) if linked.any() else (misfit > 0.1))
    if suspect.any() and not draft.exact:
        worst = int(np.argmax(misfit * suspect))
        messages.append(_misfit_warning(dictionary.names[worst], misfit[worst]))
    messages += dependence(pool, draft.entries, data.points, dictionary)
    return Verdict(draft.entries, pool.entries(errors), size * data.scale / np.sqrt(2), messages)


def _misfit_warning(name: str, misfit: float) -> str:
    percent = min(float(f"{100 * misfit:.2g}"), 100)
    return (
        f"the misfit is far above the noise: in each step the equations miss {percent:g}% of the change of "
        f"{name}, in a way that independent measurement noise does not explain. Terms or variables may be missing "
        "(try another dictionary=), the sampling too coarse, the data filtered or loosely integrated, or the process "
        "random (stochastic=True)."
    )


def _shortages(verdict: Verdict, data: Observations, dictionary: Dictionary) -> list[str]:
    """Too few values, states that never move, and weights that the data barely determine."""
    messages = []
    if data.count < 3 * max(len(verdict.errors), data.states + 1):
        messages.append(f"there are only {data.count} values for {len(verdict.errors)} terms, too few to check them.")
    if len(still := np.flatnonzero(data.move(1) <= CONSTANT_SPREAD)) == data.states:
        messages.append(
            f"{listing(dictionary.names[i] for i in still)} never change: the data sit at an equilibrium, and say "
            "nothing about the equations. Add runs that start away from it."
        )
    shares = {key: error / abs(verdict.entries[key]) for key, error in verdict.errors.items()}
    if loose := sorted((key for key in shares if shares[key] > LOOSE), key=lambda key: -shares[key]):
        named = (f"{dictionary.label(term)} in {dictionary.names[i]}' (±{shares[i, term]:.0%})" for i, term in loose)
        messages.append(f"the data barely determine {listing(named, 4)}. {MORE_DATA}")
    return messages


def _unresolved(entries: Entries, data: Observations, dictionary: Dictionary) -> list[str]:
    """Decay or rotation in the equations that is too fast for all but the shortest tenth of the steps."""
    rhs, steps = RightHandSide(Field.of(dictionary, data.states, entries)), data.steps
    steps = steps[np.argsort(data.durations[steps], kind="stable")][np.linspace(0, len(steps) - 1, 40).astype(int)]
    jacobians = np.nan_to_num(
        [rhs.jacobian(data.points[row]) * data.durations[row] for row in steps], posinf=0, neginf=0
    )
    rates = np.linalg.eigvals(jacobians)
    decay, turn = (float(np.quantile(part.max(axis=1), 0.1)) for part in (-rates.real, rates.imag))
    if decay > FASTEST_DECAY:
        return [
            f"the equations have a decay that is over within a step (by a factor of e^{decay:.0f}). The data show "
            "little but where it ends, so its weights may all be off by one factor. Sample the fast transient."
        ]
    if turn > np.pi:
        return [
            f"the equations turn by {turn / np.pi:.1f} π in a step, so slower motion would give the same snapshots "
            "(aliasing). Sample more finely, or at uneven times."
        ]
    return []


def _series(entries: Entries, dictionary: Dictionary) -> list[str]:
    """Three or more powers of one variable up to the highest on offer, which look like a truncated series."""
    for equation, variable in sorted({(i, term[0][0]) for i, term in entries if len(term) == 1}):
        functions = dictionary.bases[variable].functions
        powers = [
            f.order for k, f in enumerate(functions) if f.is_polynomial and (equation, ((variable, k),)) in entries
        ]
        if len(powers) >= 3 and powers[-1] >= max(4, *(f.order - 1 for f in functions if f.is_polynomial)):
            return [
                f"{dictionary.names[equation]}' has powers of {dictionary.names[variable]} up to {powers[-1]}, which "
                "may be the series of a function that the dictionary lacks. If so, the equations hold only over the "
                "range of the data; try Fourier or Functions in dictionary=."
            ]
    return []
