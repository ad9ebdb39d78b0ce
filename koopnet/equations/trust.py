"""Standard errors, and the reasons why fitted equations may be wrong."""

from dataclasses import dataclass

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import CONSTANT_SPREAD
from koopnet.dictionary.terms import Term
from koopnet.equations.candidates import Entries, Pool
from koopnet.equations.discover import Drafted, Refined
from koopnet.equations.observations import Observations
from koopnet.equations.selection import survey
from koopnet.equations.text import signed_sum
from koopnet.errors import listing
from koopnet.linalg import independent_columns, triangle

# A misfit below this share of the change over a step is that of the integrator or the digits in a file.
NEGLIGIBLE_MISFIT = 1e-5
# The share of the degrees of freedom that a process error may take up without a warning.
TOLERATED_PROCESS = 0.03
# Noise above this many standard deviations is more likely motion that the equations do not follow.
LOUD = 0.35
# Another choice of terms within this much of the best score is at least a tenth as probable.
RIVAL = 4.6
# A weight is loose when its standard error passes this share of it.
LOOSE = 0.2
# Terms are dependent when one is a combination of others to this share of its size.
DEPENDENT = 1e-7
SAMPLED_ROWS = 3000
MORE_DATA = "Add runs from other initial states, or settle it with forbid=, allow= or fixed=."


@dataclass(frozen=True, eq=False)
class Verdict:
    """The equations with their standard errors, each state's noise, and the warnings."""

    entries: Entries
    errors: Entries
    noise: np.ndarray
    warnings: list[str]


def judge(found: Refined | Drafted, data: Observations, dictionary: Dictionary) -> Verdict:
    verdict = _judge_fit(found, dictionary) if isinstance(found, Refined) else _judge_draft(found, dictionary)
    return Verdict(
        verdict.entries, verdict.errors, verdict.noise, verdict.warnings + _shortages(verdict, data, dictionary)
    )


def _judge_fit(found: Refined, dictionary: Dictionary) -> Verdict:
    shooting, fit, left = found.shooting, found.fit, found.residuals
    data, pool, names = shooting.data, shooting.pool, dictionary.names
    messages, errors = [], np.where(pool.free, np.inf, 0.0)
    if not fit.converged or left.failures:
        lost = f"{left.failures} of {len(data.steps)} steps could not be integrated" if left.failures else "it stalled"
        messages.append(
            f"the refinement did not converge ({lost}), so the equations may be wrong. Sample more finely, or narrow "
            "the candidates with dictionary=, allow= or fixed=."
        )
    misfit = np.sqrt(fit.process) / (data.scale * np.maximum(data.move(1), CONSTANT_SPREAD))
    if (
        not shooting.exact(fit)
        and np.sqrt((fit.noise + fit.process) / data.scale**2).max() > NEGLIGIBLE_MISFIT * data.move(1).max()
    ):
        if left.process_share > TOLERATED_PROCESS or left.memory > 2:
            worst = int(np.argmax(fit.process / data.scale**2))
            messages.append(_misfit_warning(names[worst], misfit[worst], np.sqrt(fit.noise[worst]) / data.scale[worst]))
        elif left.outliers > 2 + 0.002 * len(data.steps):
            messages.append(
                f"{left.outliers} of {len(data.steps)} steps miss by far more than the noise, and were weighted down. "
                "Either the data have outliers, or the equations fail where the motion is fast."
            )
    if len(loud := np.flatnonzero(np.sqrt(fit.noise) > LOUD * data.scale)):
        messages.append(
            f"the equations leave {np.sqrt(fit.noise[loud[0]]) / data.scale[loud[0]]:.0%} of the spread of "
            f"{listing(names[i] for i in loud)} to noise. Unless the data are that noisy, the misfit is motion that "
            "is sampled too coarsely, or that the dictionary cannot express."
        )
    if np.isfinite(fit.score):
        around = survey(shooting, fit, wide=not shooting.exact(fit))
        varied, (columns, moves) = around.tangent.varied, around.problem.moves(around.active)
        errors[varied] = around.problem.errors(around.active) * np.sqrt(left.memory)
        points = np.hstack([fit.states, data.points[:, data.states :]])
        relation = _dependence(pool, fit.entries, points, dictionary)
        if relation or not (exchanges := moves[:-1, :-1]).size or exchanges.min() > RIVAL * left.memory:
            messages += relation
        else:
            position, column = np.unravel_index(exchanges.argmin(), exchanges.shape)
            keys = [(int(i), pool.terms[k]) for i, k in np.argwhere(varied)]
            messages.append(_rival_warning(keys[columns[position]], keys[column], fit.entries, points, dictionary))
    errors *= pool.active(pool.weights(fit.entries))
    return Verdict(
        fit.entries, pool.entries(np.nan_to_num(errors, nan=0.0, posinf=np.inf)), np.sqrt(fit.noise), messages
    )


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
        messages.append(
            _misfit_warning(dictionary.names[worst], misfit[worst], min(data.roughness[worst], size[worst]))
        )
    messages += _dependence(pool, draft.entries, data.points, dictionary)
    return Verdict(draft.entries, pool.entries(errors), size * data.scale / np.sqrt(2), messages)


def _misfit_warning(name: str, misfit: float, noise: float) -> str:
    return (
        f"the misfit is far above the noise: the equations miss {misfit:.2g} of the change of {name} in each step, "
        f"and independent noise ({noise:.2g} of its spread) does not explain that. Terms or variables may be missing "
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


def _sampled(points: np.ndarray) -> np.ndarray:
    return points[:: len(points) // SAMPLED_ROWS + 1]


def _relation(
    term: Term, others: list[Term], points: np.ndarray, dictionary: Dictionary
) -> tuple[str, list[Term], float]:
    """`term` as a combination of `others`: in words, the terms that take part, and the share left over."""
    values = dictionary.evaluate([*others, term], _sampled(points)).T
    sizes = np.linalg.norm(values, axis=0) + np.finfo(float).tiny
    values /= sizes
    weights = np.linalg.lstsq(values[:, :-1], values[:, -1])[0]
    rest = float(np.linalg.norm(values[:, -1] - values[:, :-1] @ weights))
    used = np.flatnonzero(np.abs(weights) > max(0.1 * rest, 1e-5))
    labels = [dictionary.label(others[k]) if others[k] else "" for k in used]
    text = signed_sum((weights * sizes[-1] / sizes[:-1])[used].tolist(), labels, "{:.4g}".format, " ")
    return f"{dictionary.label(term)} {'=' if rest < 10 * DEPENDENT else '≈'} {text}", [others[k] for k in used], rest


def _dependence(pool: Pool, entries: Entries, points: np.ndarray, dictionary: Dictionary) -> list[str]:
    """An exact relation among candidates no more complex than the equations' terms, if it involves one of those."""
    chosen = {term for _, term in entries}
    degree = max(map(dictionary.degree, chosen), default=0)
    terms = [
        t for t, free in zip(pool.terms, pool.free.any(axis=0), strict=True) if free and dictionary.degree(t) <= degree
    ]
    if not terms or len(terms) > len(points) // 2:
        return []
    factor = triangle(dictionary.evaluate(terms, _sampled(points)).T)
    floors = DEPENDENT * np.linalg.norm(factor, axis=0)
    if (np.abs(np.diag(factor)) > floors).all():
        return []
    kept = independent_columns(factor, floors)
    for k in np.setdiff1d(np.arange(len(terms)), kept)[:20]:
        text, partners, _ = _relation(terms[k], [terms[j] for j in kept if j < k], points, dictionary)
        if chosen & {terms[k], *partners}:
            return [
                f"the data cannot tell some terms apart, because {text} throughout them (a conserved quantity, or too "
                f"little motion). These are the simplest equations that fit, and others fit as well. {MORE_DATA}"
            ]
    return []


def _rival_warning(
    own: tuple[int, Term], rival: tuple[int, Term], entries: Entries, points: np.ndarray, dictionary: Dictionary
) -> str:
    ours, theirs = (f"{dictionary.label(term)} in {dictionary.names[i]}'" for i, term in (own, rival))
    relation = ""
    if own[0] == rival[0]:
        text, _, rest = _relation(rival[1], [term for i, term in entries if i == own[0]], points, dictionary)
        relation = f" On these data, {text} to within {rest:.2g} of its size."
    return f"the data cannot tell {ours} from {theirs}, which fits almost as well in its place.{relation} {MORE_DATA}"
