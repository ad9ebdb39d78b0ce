"""The user's prior knowledge, the candidate library, and the penalty of a term."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Equations, Term, UnknownTerm
from koopnet.dynamics.polynomials import is_monomial
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.screening import neighbours
from koopnet.statespace.model.constraints import Sums
from koopnet.statespace.model.parameters import Entries, Key, Parameters, constant_index

TermLists = Sequence[str] | Mapping[str, Sequence[str]]
# The candidate library: for each row of the parameters, the terms whose weights may be fitted.
Library = tuple[tuple[Term, ...], ...]


def keys_of(library: Library) -> list[Key]:
    return [(row, term) for row, terms in enumerate(library) for term in terms]


@dataclass(frozen=True, eq=False)
class Prior:
    """What the user knows in advance, parsed.

    Attributes:
        allowed: for an equation that has a list, its only candidates.
        drivers: for each equation, the variables that may stand in it; None if any may.
        restricted: whether the user said anything at all.
        redundant: factors that lower powers equal on the data, as u**2 is u for a switch.
        angles: wrapped variables, of which only periodic functions make sense.
        sums: those of the states that the equations must conserve.
        price: what the dictionary's atoms add to the score: their forms, and the constants inside them.
        named: the user's name for each constant of their own formula, by its index.
        bounds: the least and the greatest value of such a constant, likewise.
        scales: those of them that are better changed by factors than by sums.
    """

    dictionary: Dictionary
    states: int
    fixed: Entries
    allowed: Mapping[int, Sequence[Term]]
    forbidden: frozenset[tuple[int, Term]]
    drivers: Sequence[frozenset[int]] | None
    angles: tuple[int, ...]
    threshold: float
    max_terms: int | None
    restricted: bool = False
    redundant: frozenset[tuple[int, int]] = frozenset()
    sums: Sums | None = None
    price: float = 0.0
    named: Mapping[int, str] = field(default_factory=dict)
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    scales: frozenset[int] = frozenset()

    def permits(self, equation: int, term: Term) -> bool:
        """Whether the weight of this term may be fitted."""
        if (equation, term) in self.fixed or (equation, term) in self.forbidden:
            return False
        if equation in self.allowed:
            return term in self.allowed[equation]
        if self.redundant.intersection(term):
            return False
        if self.drivers is not None and not self.dictionary.variables(term) <= self.drivers[equation]:
            return False
        return all(self.dictionary.bases[v].functions[index].is_periodic for v, index in term if v in self.angles)

    def library(self, offers: Sequence[Iterable[Term]]) -> Library:
        """The terms on offer to each equation, as far as they are permitted."""
        return tuple(
            tuple(term for term in self.allowed.get(i, offer) if self.permits(i, term))
            for i, offer in enumerate(offers)
        )

    @property
    def input_terms(self) -> tuple[Term, ...]:
        """Each input itself, where its basis holds that."""
        terms = map(self.dictionary.state_term, range(self.states, len(self.dictionary.names)))
        return tuple(term for term in terms if term)

    def feedthrough(self, measured: np.ndarray) -> Library:
        """The library's rows for the sensors: each may also read the inputs, if the terms can then be rewritten."""
        offered = self.input_terms if is_monomial(self.dictionary) and not self.restricted else ()
        return tuple(offered if seen else () for seen in measured)

    def basis(self, theta: Parameters) -> np.ndarray | None:
        """N in θ = θ₀ + N z, where sums tie the parameters."""
        return None if self.sums is None else self.sums.fluxes(theta).mixing

    def parameters(self, entries: Entries) -> Parameters:
        return Parameters.of(entries, self.fixed)

    def box(self, theta: Parameters) -> np.ndarray:
        """(2, parameters): the least and the greatest value of each."""
        box = np.tile([[-np.inf], [np.inf]], len(theta))
        for p in np.flatnonzero(theta.inner) if self.bounds else ():
            box[:, p] = self.bounds.get(theta.keys[p][1][0][1], box[:, p])
        return box

    @cached_property
    def limits(self) -> np.ndarray:
        """The most free parameters in each row."""
        known = np.bincount([i for (i, _), weight in self.fixed.items() if weight], minlength=2 * self.states + 1)
        return np.where(np.arange(len(known)) < self.states, self.max_terms or 1 << 30, 1 << 30) - known

    @cached_property
    def _complexity(self) -> Callable[[Term], float]:
        cost = cache(lambda degree: 2 * math.log(self.states * self.dictionary.count(max(degree, 1))))
        return cache(lambda term: cost(self.dictionary.degree(term)))

    @cached_property
    def _own_terms(self) -> frozenset[Key]:
        return frozenset((i, term) for i in range(self.states) if (term := self.dictionary.state_term(i)))

    def penalties(self, keys: Iterable[Key], count: float) -> np.ndarray:
        """What each parameter must gain in −2 log likelihood on `count` values, by the extended BIC (Chen and Chen).

        That is log(count) + 2 log(the candidates, in all equations, of no higher degree). Most equations hold their
        own variable, as decay or growth, so that term has only those of one equation to stand out from. Constants
        inside terms are not for selection to drop, so they are in `price` instead.
        """
        base, spared, own = math.log(max(count, 3)), 2 * math.log(self.states), self._own_terms
        return np.array(
            [base + self._complexity(k[1]) - spared * (k in own) if constant_index(k) is None else 0.0 for k in keys]
        )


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
    conserve: np.ndarray | None = None,
) -> Prior:
    """Check and parse the keywords of `fit`."""
    try:
        known = dictionary.parse_equations({} if fixed is None else fixed, "fixed")
        allowed, banned = _lists(allow, "allow", dictionary, states), _lists(forbid, "forbid", dictionary, states)
    except UnknownTerm as error:
        raise KoopnetError(f"{error}. For any other term, write the law's form as equations=.") from None
    if inputs := [i for i in [*allowed, *banned, *(i for i, _ in known)] if i >= states]:
        raise KoopnetError(f"{dictionary.names[inputs[0]]} is an input, so it has no equation")
    forbidden = frozenset((i, term) for i, terms in banned.items() for term in terms)
    for (i, term), weight in known.items():
        if weight and (i, term) in forbidden:
            raise KoopnetError(f"{dictionary.label(term)} is both fixed and forbidden in {dictionary.names[i]}")
    if max_terms is not None:
        whole_number(max_terms, "max_terms", 1)
        if conserve is not None:
            raise KoopnetError("max_terms= limits each equation alone, and conserve= ties them. Use allow= instead.")
        counts = np.bincount([i for (i, _), weight in known.items() if weight], minlength=1)
        if counts.max() > max_terms:
            raise KoopnetError(f"{dictionary.names[counts.argmax()]} has more fixed terms than max_terms={max_terms}")
    restricted = any(given is not None for given in (fixed, allow, forbid, graph, threshold, max_terms, conserve))
    drivers = None if graph is None else neighbours(graph, dictionary, states)
    least = 0.0 if threshold is None else finite_number(threshold, "threshold", 0.0)
    sums = None if conserve is None else Sums(np.pad(conserve, ((0, 0), (0, states - conserve.shape[1]))))
    return Prior(
        dictionary, states, known, allowed, forbidden, drivers, angles, least, max_terms, restricted, sums=sums
    )


def _lists(lists: TermLists | None, keyword: str, dictionary: Dictionary, states: int) -> dict[int, list[Term]]:
    """{equation: terms} from one list for every equation, or a dict of lists."""
    if lists is None:
        return {}
    named = lists if isinstance(lists, Mapping) else dict.fromkeys(dictionary.names[:states], lists)
    if any(isinstance(terms, str) or not isinstance(terms, Iterable) for terms in named.values()):
        raise KoopnetError(f'{keyword} must be a list of terms, or a dict of lists such as {{"x1": ["1", "x1*x2"]}}')
    return {
        dictionary.variable(name): dictionary.ordered(map(dictionary.parse, terms)) for name, terms in named.items()
    }
