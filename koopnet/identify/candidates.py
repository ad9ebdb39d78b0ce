"""Which terms may stand in which equation: the user's prior knowledge, and the pools that are searched."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Equations, Term
from koopnet.errors import KoopnetError
from koopnet.koopman.screen import neighbours

Entries = dict[tuple[int, Term], float]
TermLists = Sequence[str] | Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Pool:
    """Candidate terms. Arrays of weights on a pool are (d, len(terms)).

    Attributes:
        free: where a weight may be fitted.
        fixed: the weights known in advance; they are never free.
        costs: for each term, 2 log of the number of candidates, in all equations, that are no more complex than it.
        most_terms: the most free weights in each equation.
    """

    terms: tuple[Term, ...]
    free: np.ndarray
    fixed: np.ndarray
    costs: np.ndarray
    most_terms: np.ndarray

    def weights(self, entries: Entries) -> np.ndarray:
        """These entries where they are free, and the fixed weights."""
        slots, weights = {term: slot for slot, term in enumerate(self.terms)}, self.fixed.copy()
        for (equation, term), weight in entries.items():
            if term in slots and self.free[equation, slots[term]]:
                weights[equation, slots[term]] = weight
        return weights

    def entries(self, weights: np.ndarray) -> Entries:
        return {(int(i), self.terms[k]): float(weights[i, k]) for i, k in np.argwhere(weights)}

    def active(self, weights: np.ndarray) -> np.ndarray:
        return self.free & (weights != 0)

    def prices(self, count: float) -> np.ndarray:
        """What each term must earn in −2 log likelihood, on `count` values: the extended Bayesian criterion."""
        return math.log(max(count, 3)) + self.costs


@dataclass(frozen=True, eq=False)
class Prior:
    """What the user knows in advance, parsed.

    Attributes:
        allowed: for an equation that has a list, its only candidates.
        drivers: for each equation, the variables that may stand in it; None if any may.
        angles: wrapped variables, of which only periodic functions make sense.
    """

    dictionary: Dictionary
    states: int
    fixed: Entries
    allowed: Mapping[int, frozenset[Term]]
    forbidden: frozenset[tuple[int, Term]]
    drivers: Sequence[frozenset[int]] | None
    angles: tuple[int, ...]
    threshold: float
    max_terms: int | None

    def permits(self, equation: int, term: Term) -> bool:
        """Whether the weight of this term may be fitted."""
        if (equation, term) in self.fixed or (equation, term) in self.forbidden:
            return False
        if equation in self.allowed:
            return term in self.allowed[equation]
        if self.drivers is not None and not all(variable in self.drivers[equation] for variable, _ in term):
            return False
        return all(self.dictionary.bases[v].functions[index].is_periodic for v, index in term if v in self.angles)

    def pool(self, offers: Sequence[Iterable[Term]]) -> Pool:
        """The pool of the terms on offer to each equation, as far as they are permitted."""
        chosen = [
            [term for term in self.allowed.get(i, offer) if self.permits(i, term)] for i, offer in enumerate(offers)
        ]
        known = [term for (_, term), weight in self.fixed.items() if weight]
        terms = self.dictionary.ordered([(), *known, *(term for own in chosen for term in own)])
        slots = {term: slot for slot, term in enumerate(terms)}
        free, fixed = np.zeros((self.states, len(terms)), dtype=bool), np.zeros((self.states, len(terms)))
        for i, own in enumerate(chosen):
            free[i, [slots[term] for term in own]] = True
        for (i, term), weight in self.fixed.items():
            if weight:
                fixed[i, slots[term]] = weight
        degrees = [max(self.dictionary.degree(term), 1) for term in terms]
        costs = {degree: 2 * math.log(self.states * self.dictionary.count(degree)) for degree in set(degrees)}
        limit = len(terms) if self.max_terms is None else self.max_terms - np.count_nonzero(fixed, axis=1)
        most = np.broadcast_to(limit, self.states).astype(np.int64)
        return Pool(tuple(terms), free, fixed, np.array([costs[degree] for degree in degrees]), most)


def prior(
    dictionary: Dictionary,
    states: int,
    angles: tuple[int, ...],
    *,
    fixed: Equations | None,
    allow: TermLists | None,
    forbid: TermLists | None,
    graph: Any,
    threshold: float | None,
    max_terms: int | None,
) -> Prior:
    """Check and parse the keywords of `fit`."""
    known = dictionary.parse_equations({} if fixed is None else fixed, "fixed")
    allowed, banned = _lists(allow, "allow", dictionary, states), _lists(forbid, "forbid", dictionary, states)
    if inputs := [i for i in [*allowed, *banned, *(i for i, _ in known)] if i >= states]:
        raise KoopnetError(f"{dictionary.names[inputs[0]]} is an input, so it has no equation")
    forbidden = frozenset((i, term) for i, terms in banned.items() for term in terms)
    for (i, term), weight in known.items():
        if weight and (i, term) in forbidden:
            raise KoopnetError(f"{dictionary.label(term)} is both fixed and forbidden in {dictionary.names[i]}")
    if max_terms is not None:
        whole_number(max_terms, "max_terms", 1)
        counts = np.bincount([i for (i, _), weight in known.items() if weight], minlength=1)
        if counts.max() > max_terms:
            raise KoopnetError(f"{dictionary.names[counts.argmax()]} has more fixed terms than max_terms={max_terms}")
    drivers = None if graph is None else neighbours(graph, dictionary, states)
    least = 0.0 if threshold is None else finite_number(threshold, "threshold", 0.0)
    return Prior(dictionary, states, known, allowed, forbidden, drivers, angles, least, max_terms)


def _lists(lists: TermLists | None, keyword: str, dictionary: Dictionary, states: int) -> dict[int, frozenset[Term]]:
    """{equation: terms} from one list for every equation, or a dict of lists."""
    if lists is None:
        return {}
    named = lists if isinstance(lists, Mapping) else dict.fromkeys(dictionary.names[:states], lists)
    if any(isinstance(terms, str) or not isinstance(terms, Iterable) for terms in named.values()):
        raise KoopnetError(f'{keyword} must be a list of terms, or a dict of lists such as {{"x1": ["1", "x1*x2"]}}')
    return {dictionary.variable(name): frozenset(map(dictionary.parse, terms)) for name, terms in named.items()}
