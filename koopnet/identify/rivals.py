"""Other terms that would fit as well, and the relation on the data that lets them."""

import numpy as np

from koopnet.dictionary.notation import Notation
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Field
from koopnet.identify.candidates import Entries, Pool
from koopnet.identify.discover import Refined
from koopnet.identify.selection import Survey
from koopnet.linalg import independent_columns, triangle

# Another choice of terms within this much of the best score is at least a tenth as probable.
RIVAL = 4.6
# A term that was left out is worth a warning if it would be this share of its equation.
SIZEABLE = 0.03
# Terms are dependent when one is a combination of others to this share of its size.
DEPENDENT = 1e-7
SAMPLED_ROWS = 3000
SHOWN_TERMS = 8
MORE_DATA = "Add runs from other initial states, or settle it with forbid=, allow= or fixed=."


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
    shown = np.sort(used[np.argsort(-np.abs(weights[used]))[:SHOWN_TERMS]])
    labels = [dictionary.label(others[k]) for k in shown]
    text = Notation(4).sum(zip(labels, (weights * sizes[-1] / sizes[:-1])[shown].tolist(), strict=True))
    text += " + …" if len(shown) < len(used) else ""
    return f"{dictionary.label(term)} {'=' if rest < 10 * DEPENDENT else '≈'} {text}", [others[k] for k in used], rest


def dependence(pool: Pool, entries: Entries, points: np.ndarray, dictionary: Dictionary) -> list[str]:
    """An exact relation among candidates no more complex than the equations' terms, if it involves one of those."""
    chosen = {term for _, term in entries}
    degree = max(map(dictionary.degree, chosen), default=0)
    offered = (pool.terms[k] for k in np.flatnonzero(pool.free.any(axis=0)))
    terms = [term for term in offered if dictionary.degree(term) <= degree]
    sample = _sampled(points)
    terms = terms[: len(sample) // 2]
    if not terms:
        return []
    centred = dictionary.closure(terms) == terms  # then centring keeps the span, and an offset fakes no relation
    factor = triangle(products(terms, Standardizer.on(dictionary, sample, centred).factors(sample)).T)
    floors = DEPENDENT * np.maximum(np.linalg.norm(factor, axis=0), np.sqrt(len(sample)) * centred)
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


def rivals(found: Refined, around: Survey, points: np.ndarray, dictionary: Dictionary) -> list[str]:
    """The likeliest exchange of a term, or else addition of a sizeable one, if it scores almost as well."""
    entries, margin = found.fit.entries, RIVAL * found.residuals.memory
    keys = [(int(i), found.shooting.pool.terms[k]) for i, k in np.argwhere(around.tangent.varied)]
    columns, moves = around.problem.moves(around.active)

    def named(column: int) -> str:
        return f"{dictionary.label(keys[column][1])} in {dictionary.names[keys[column][0]]}'"

    def relation(column: int) -> str:
        equation, term = keys[column]
        text, _, rest = _relation(term, [own for i, own in entries if i == equation], points, dictionary)
        return f" On these data, {text} to within {rest:.1%}." if rest < 0.5 else ""

    if (exchanges := moves[:-1, :-1]).size and exchanges.min() < margin:
        position, column = map(int, np.unravel_index(exchanges.argmin(), exchanges.shape))
        return [
            f"the data cannot tell {named(columns[position])} from {named(column)}, which fits almost as well in its "
            f"place.{relation(column)} {MORE_DATA}"
        ]
    sample = _sampled(points)
    speeds = np.linalg.norm(Field.of(dictionary, found.shooting.data.states, entries)(sample), axis=0)
    for column in np.argsort(moves[-1, :-1])[: np.count_nonzero(moves[-1, :-1] < margin)]:
        equation, term = keys[column]
        weight = around.problem.solve(np.append(columns, column))[column]
        room = sum(i == equation for i, _ in entries) < found.shooting.pool.most_terms[equation]
        if room and abs(weight) * np.linalg.norm(dictionary.evaluate([term], sample)) > SIZEABLE * speeds[equation]:
            return [
                f"the data cannot rule out a further term, {named(column)} with a weight near {weight:.2g}, which "
                f"fits almost as well.{relation(column)} {MORE_DATA}"
            ]
    return []
