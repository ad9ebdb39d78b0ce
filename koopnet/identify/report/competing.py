"""Competing models: other terms that would fit as well, and the near-collinearity in the data that allows it."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.dictionary.notation import Notation
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.field import Field
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import COMPETING
from koopnet.identify.terms.selection import Subsets
from koopnet.linalg import independent_columns, triangle
from koopnet.statespace.budget import SHARED_TERMS
from koopnet.statespace.inference.subsets import Regression, Rules
from koopnet.statespace.model.parameters import Constant, Key, Library, Weight, weights_in

# An omitted term is worth a warning if it would make up this fraction of its equation.
SIZEABLE = 0.03
# Terms are dependent when one is a linear combination of others to this relative tolerance.
DEPENDENT = 1e-7


def named(key: Key, dictionary: Dictionary) -> str:
    if isinstance(key, Constant):
        return "a constant inside a term"
    if isinstance(key, Weight):
        return f"{dictionary.label(key.term)} in {dictionary.names[key.equation]}'"
    return f"{dictionary.label(key.term)} in the reading of {dictionary.names[key.state]}"


def _sampled(points: np.ndarray) -> np.ndarray:
    return points[:: len(points) // 3000 + 1]


def _relation(
    term: Term, others: list[Term], points: np.ndarray, dictionary: Dictionary, floor: float = 1e-3
) -> tuple[str, list[Term], float]:
    """Regress `term` sparsely on `others`. Return the relation as text, its terms, and its relative residual.

    Relative residuals below `floor` count as zero, so no term is added to reduce them.
    """
    factor = triangle(dictionary.evaluate([*others, term], _sampled(points)).T)
    size, degrees = np.linalg.norm(factor[:, -1]) + np.finfo(float).tiny, np.array(list(map(dictionary.degree, others)))
    rules = Rules(
        10.0 + degrees,
        np.zeros(len(others), dtype=np.int64),
        np.array([len(others)]),
        100.0,
        float(floor * size) ** 2,
    )
    regression = Regression.of(factor, rules)
    used = regression.search([np.arange(0), np.arange(len(others))])[0]
    weights = regression.solve(used)
    rest = float(np.linalg.norm(factor[:, :-1] @ weights - factor[:, -1]) / size)
    shown = np.sort(used[np.argsort(-np.abs(weights * regression.sizes)[used])[:8]])
    text = Notation(4).expression(dictionary, [(others[k], float(weights[k])) for k in shown]) + " + …" * (
        len(shown) < len(used)
    )
    return f"{dictionary.label(term)} {'=' if rest < 10 * DEPENDENT else '≈'} {text}", [others[k] for k in used], rest


def dependence(
    library: Library,
    entries: Iterable[tuple[int, Term]],
    points: np.ndarray,
    errors: np.ndarray,
    dictionary: Dictionary,
) -> Iterator[Diagnostic]:
    """Yield a warning for each linear relation among the terms that holds to within the variables' `errors`.

    A multiple of one could be added to any equation. It counts if it has a chosen term, or is at most quadratic and
    links several variables.
    """
    chosen, sample = {term for _, term in entries}, _sampled(points)
    degree = max([2, *map(dictionary.degree, chosen)])
    terms = dictionary.ordered(
        term
        for term in {term for _, term in weights_in(library)}
        if dictionary.degree(term) <= degree and ATOM not in dict(term)
    )
    if not (terms := terms[: min(len(sample) // 2, 3 * SHARED_TERMS)]):
        return
    centred = dictionary.closure(terms) == terms  # if so, centring keeps the span and avoids false relations
    standard = Standardizer.on(dictionary, sample, centred)
    jolted = np.clip(
        sample + errors * np.random.default_rng(0).normal(size=sample.shape), sample.min(axis=0), sample.max(axis=0)
    )
    values = products(terms, standard.factors(sample)).T
    factor, noise = triangle(values), triangle(products(terms, standard.factors(jolted)).T - values)
    floors = DEPENDENT * np.maximum(np.linalg.norm(factor, axis=0), np.sqrt(len(sample)) * centred)
    kept = independent_columns(factor, floors)
    # Column k of the inverse factor is term k less its best fit by the earlier ones, scaled to unit size.
    blurred = kept[np.linalg.norm(solve_triangular(triangle(factor[:, kept]), noise[:, kept].T, trans="T"), axis=1) > 1]
    for k in np.union1d(np.setdiff1d(np.arange(len(terms)), kept), blurred[:1])[:20]:
        text, partners, rest = _relation(
            terms[k], [terms[j] for j in kept if j < k], points, dictionary, 1e-3 if k in kept else DEPENDENT / 10
        )
        variables = {v for term in (terms[k], *partners) for v, _ in term}
        if rest < 0.2 and (
            chosen & {terms[k], *partners} - {()} or (len(variables) > 1 and dictionary.degree(terms[k]) <= 2)
        ):
            yield Diagnostic.of("dependent_terms", relation=text)


def competitors(found: Candidate, wide: Subsets, points: np.ndarray, dictionary: Dictionary) -> Iterator[Diagnostic]:
    """Yield warnings for the best exchange of a term, and any sizeable addition, that score almost as well."""
    prior, keys, d = found.problem.prior, wide.theta.keys, found.problem.data.states
    margin = COMPETING * found.residuals.memory
    entries, weights = found.theta.weights, wide.theta.free_weights
    columns, moves = wide.regression.moves(wide.active)

    def respells(column: int) -> bool:
        """Whether an identity gives the term, as x/(x + K) = 1 − K/(x + K)."""
        equation, term = weights[column]
        own = [own for i, own in entries if i == equation]
        return any(ATOM in dict(each) for each in own) and _relation(term, own, points, dictionary, 1e-12)[2] < 1e-10

    def relation(column: int) -> str:
        equation, term = weights[column]
        text, _, rest = _relation(term, [own for i, own in entries if i == equation], points, dictionary)
        return f" On these data, {text} to within {rest:.1%}." if rest < 0.5 else ""

    rows = prior.groups(wide.theta)
    exchanges = np.where((rows[columns, None] == rows) & (rows < d), moves[:-1, :-1], np.inf)
    for place in np.argsort(exchanges, axis=None, kind="stable")[: np.count_nonzero(exchanges < margin)]:
        position, column = map(int, np.unravel_index(place, exchanges.shape))
        if not respells(column):
            term, other = (named(keys[k], dictionary) for k in (columns[position], column))
            yield Diagnostic.of("competing_term", term=term, other=other, relation=relation(column))
            break
    sample = _sampled(points)
    speeds = np.linalg.norm(Field.of(dictionary, d, entries)(sample), axis=0)
    for column in np.argsort(moves[-1, :-1])[: np.count_nonzero(moves[-1, :-1] < margin)]:
        if (row := rows[column]) >= d:
            continue
        weight = wide.regression.solve(np.append(columns, column))[column]
        size = abs(weight) * np.linalg.norm(dictionary.evaluate([weights[column].term], sample))
        if np.sum(found.fit.theta.equations == row) < prior.limits[row] and size > SIZEABLE * speeds[row]:
            yield Diagnostic.of(
                "further_term", term=named(keys[column], dictionary), weight=weight, relation=relation(column)
            )
