"""Competing models: other terms that would fit as well, and the relation on the data that lets them."""

from collections.abc import Iterator

import numpy as np

from koopnet.dictionary.notation import Notation
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Field
from koopnet.identify.diagnostics import Diagnostic
from koopnet.identify.parameters import Entries, Key
from koopnet.identify.prior import Library, keys_of
from koopnet.identify.refined import Refined
from koopnet.identify.selection import Candidates
from koopnet.linalg import independent_columns, triangle

# Another choice of terms within this much of the best score is at least a tenth as probable.
COMPETING = 4.6
# A term that was left out is worth a warning if it would be this share of its equation.
SIZEABLE = 0.03
# Terms are dependent when one is a combination of others to this share of its size.
DEPENDENT = 1e-7


def named(key: Key, dictionary: Dictionary, states: int) -> str:
    row, term = key
    return f"{dictionary.label(term)} in " + (
        f"{dictionary.names[row]}'" if row < states else f"the reading of {dictionary.names[row - states]}"
    )


def _sampled(points: np.ndarray) -> np.ndarray:
    return points[:: len(points) // 3000 + 1]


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
    shown = np.sort(used[np.argsort(-np.abs(weights[used]))[:8]])
    labels = [dictionary.label(others[k]) for k in shown]
    text = Notation(4).sum(zip(labels, (weights * sizes[-1] / sizes[:-1])[shown].tolist(), strict=True))
    text += " + …" if len(shown) < len(used) else ""
    return f"{dictionary.label(term)} {'=' if rest < 10 * DEPENDENT else '≈'} {text}", [others[k] for k in used], rest


def dependence(library: Library, entries: Entries, points: np.ndarray, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Exact relations among candidates no more complex than the equations' terms, if they involve one of those."""
    chosen, sample = {term for _, term in entries}, _sampled(points)
    degree = max(map(dictionary.degree, chosen), default=0)
    terms = dictionary.ordered(
        term for term in {term for _, term in keys_of(library)} if dictionary.degree(term) <= degree
    )
    if not (terms := terms[: len(sample) // 2]):
        return
    centred = dictionary.closure(terms) == terms  # then centring keeps the span, and an offset fakes no relation
    factor = triangle(products(terms, Standardizer.on(dictionary, sample, centred).factors(sample)).T)
    floors = DEPENDENT * np.maximum(np.linalg.norm(factor, axis=0), np.sqrt(len(sample)) * centred)
    if (np.abs(np.diag(factor)) > floors).all():
        return
    kept = independent_columns(factor, floors)
    for k in np.setdiff1d(np.arange(len(terms)), kept)[:20]:
        text, partners, _ = _relation(terms[k], [terms[j] for j in kept if j < k], points, dictionary)
        if chosen & {terms[k], *partners}:
            yield Diagnostic.of("dependent_terms", relation=text)


def competitors(found: Refined, wide: Candidates, points: np.ndarray, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """The likeliest exchange of a term, and then additions of a sizeable one, that score almost as well."""
    prior, keys, d = found.problem.prior, wide.around.theta.keys, found.problem.data.states
    margin = COMPETING * found.residuals.memory
    entries = {key: weight for key, weight in found.fit.theta.entries.items() if key[0] < d}
    columns, moves = wide.regression.moves(wide.active)

    def relation(column: int) -> str:
        equation, term = keys[column]
        text, _, rest = _relation(term, [own for i, own in entries if i == equation], points, dictionary)
        return f" On these data, {text} to within {rest:.1%}." if rest < 0.5 else ""

    if (exchanges := moves[:-1, :-1]).size and exchanges.min() < margin:
        position, column = map(int, np.unravel_index(exchanges.argmin(), exchanges.shape))
        term, other = (named(keys[k], dictionary, d) for k in (columns[position], column))
        yield Diagnostic.of("competing_term", term=term, other=other, relation=relation(column))
    sample = _sampled(points)
    speeds = np.linalg.norm(Field.of(dictionary, d, entries)(sample), axis=0)
    for column in np.argsort(moves[-1, :-1])[: np.count_nonzero(moves[-1, :-1] < margin)]:
        row, weight = keys[column][0], wide.regression.solve(np.append(columns, column))[column]
        size = abs(weight) * np.linalg.norm(dictionary.evaluate([keys[column][1]], sample))
        if row < d and np.sum(found.fit.theta.rows == row) < prior.limits[row] and size > SIZEABLE * speeds[row]:
            yield Diagnostic.of(
                "further_term", term=named(keys[column], dictionary, d), weight=weight, relation=relation(column)
            )
