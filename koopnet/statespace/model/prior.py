"""What is known about a model before it is fitted: which terms it may hold, and what each must gain to be kept."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.forms import Form, form_of
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.polynomials import is_monomial
from koopnet.statespace.model.constraints import Sums
from koopnet.statespace.model.parameters import (
    Constant,
    Entries,
    Key,
    Library,
    Parameters,
    SensorWeight,
    Weight,
    weights_in,
)

# The candidate terms of each equation.
Offers = tuple[tuple[Term, ...], ...]
UNLIMITED = 1 << 30


def keys_of(offers: Offers) -> Library:
    return tuple(Weight(i, term) for i, terms in enumerate(offers) for term in terms)


def offers_in(library: Library, states: int) -> Offers:
    offers: list[list[Term]] = [[] for _ in range(states)]
    for equation, term in weights_in(library):
        offers[equation].append(term)
    return tuple(map(tuple, offers))


class Link(NamedTuple):
    """An equation that only defines the hidden state `hidden`, and whose one fixed term is `term`."""

    equation: int
    term: Term
    hidden: int


@dataclass(frozen=True, eq=False)
class Prior:
    """Prior knowledge about the equations of `states` variables, in the terms of one dictionary.

    Attributes:
        fixed: the weights that are known.
        allowed: the only candidates of each equation that has such a list.
        patterns: the further candidates of such an equation that hold unknown constants, as s/(s + K) does.
        forbidden, forbidden_forms: the terms that an equation may not hold. A form stands for any constants in it.
        drivers: for each equation, the variables that may stand in it; None if any may.
        links: the equations that only define a hidden state, as x' = v does.
        angles: the wrapped variables, of which only periodic functions make sense.
        redundant: the factors that lower powers equal on the data, as u**2 equals u for a switch.
        sums: the sums of states that the equations must conserve.
        form_penalty: what the dictionary's atoms add to the score, for their forms and the constants in them.
        named, bounds: the name, and the least and greatest value, of each constant of the user's formula.
        scales: those of its constants that are better changed by factors than by sums.
    """

    dictionary: Dictionary
    states: int
    fixed: Entries = field(default_factory=dict)
    allowed: Mapping[int, Sequence[Term]] = field(default_factory=dict)
    patterns: Mapping[int, Sequence[Expression]] = field(default_factory=dict)
    forbidden: frozenset[tuple[int, Term]] = frozenset()
    forbidden_forms: frozenset[tuple[int, Form]] = frozenset()
    drivers: Sequence[frozenset[int]] | None = None
    links: tuple[Link, ...] = ()
    angles: tuple[int, ...] = ()
    threshold: float = 0.0
    max_terms: int | None = None
    redundant: frozenset[tuple[int, int]] = frozenset()
    sums: Sums | None = None
    form_penalty: float = 0.0
    named: Mapping[int, str] = field(default_factory=dict)
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    scales: frozenset[int] = frozenset()

    def permits(self, equation: int, term: Term) -> bool:
        """Say whether the weight of this term may be fitted."""
        if (equation, term) in self.fixed or (equation, term) in self.forbidden:
            return False
        if term and term[-1][0] == ATOM:
            return self.permits_product(equation, *self.dictionary.split(term))
        if equation in self.allowed:
            return term in self.allowed[equation]
        return self._is_candidate(equation, term, self.dictionary.variables(term))

    def permits_product(self, equation: int, term: Term, atoms: Sequence[Expression]) -> bool:
        """Say whether a term times these expressions may be fitted. They need not be among the dictionary's atoms."""
        if not atoms:
            return self.permits(equation, term)
        if (
            self.forbidden_forms
            and (equation, form_of(self.dictionary, term, atoms, loose=True)) in self.forbidden_forms
        ):
            return False
        if equation in self.allowed:
            return (equation, form_of(self.dictionary, term, atoms)) in self._allowed_forms
        if any(atom.kind == "sum" for atom in atoms) and any(i == equation for i, _ in self.forbidden):
            return False  # a bracket could hold a forbidden term, and its summands are candidates of their own
        variables = self.dictionary.variables(term).union(*(atom.variables for atom in atoms))
        return self._is_candidate(equation, term, variables)

    def _is_candidate(self, equation: int, term: Term, variables: set[int]) -> bool:
        if self.redundant.intersection(term) or (self.drivers is not None and not variables <= self.drivers[equation]):
            return False
        return all(self.dictionary.bases[v].functions[index].is_periodic for v, index in term if v in self.angles)

    @cached_property
    def _allowed_forms(self) -> set[tuple[int, Form]]:
        products = [(i, *self.dictionary.split(term)) for i, terms in self.allowed.items() for term in terms]
        products += [(i, (), [pattern]) for i, patterns in self.patterns.items() for pattern in patterns]
        return {(i, form_of(self.dictionary, term, atoms)) for i, term, atoms in products if atoms}

    def offers(self, terms: Sequence[Iterable[Term]]) -> Offers:
        """Keep each equation's permitted terms. An equation with an `allowed` list takes its terms from that list."""
        return tuple(
            tuple(term for term in self.allowed.get(i, own) if self.permits(i, term)) for i, own in enumerate(terms)
        )

    @property
    def input_terms(self) -> tuple[Term, ...]:
        """Each input as a term, where its basis holds the input itself."""
        terms = map(self.dictionary.state_term, range(self.states, len(self.dictionary.names)))
        return tuple(term for term in terms if term)

    def feedthrough(self, measured: np.ndarray) -> Library:
        """List the weights by which sensors could read the inputs. Only monomials can be rewritten for that."""
        terms = self.input_terms if is_monomial(self.dictionary.with_atoms(())) else ()
        return tuple(SensorWeight(i, term) for i in np.flatnonzero(measured).tolist() for term in terms)

    def basis(self, theta: Parameters) -> np.ndarray | None:
        """Return N in θ = θ₀ + N z if conserved sums tie the parameters."""
        return None if self.sums is None else self.sums.fluxes(theta).mixing

    def parameters(self, entries: Entries) -> Parameters:
        return Parameters.of(entries, self.fixed)

    def box(self, theta: Parameters) -> np.ndarray:
        """Return the least and the greatest value of each free parameter, with shape (2, parameters)."""
        box = np.tile([[-np.inf], [np.inf]], len(theta))
        for p, key in enumerate(theta.free_constants, len(theta) - len(theta.free_constants)):
            box[:, p] = self.bounds.get(key.index, box[:, p])
        return box

    def groups(self, theta: Parameters) -> np.ndarray:
        """Return each free parameter's place in `limits`: its equation, or the last place if it is in none."""
        return np.pad(theta.equations, (0, len(theta) - len(theta.equations)), constant_values=self.states)

    @cached_property
    def limits(self) -> np.ndarray:
        """The most free weights in each equation, and last the most other parameters."""
        known = np.bincount(Parameters.of({k: w for k, w in self.fixed.items() if w}, {}).equations, None, self.states)
        return np.append((self.max_terms or UNLIMITED) - known, UNLIMITED)

    @cached_property
    def _complexity(self) -> Callable[[Term], float]:
        cost = cache(lambda degree: 2 * math.log(self.states * self.dictionary.count(max(degree, 1))))
        return cache(lambda term: cost(self.dictionary.degree(term)))

    @cached_property
    def _own_terms(self) -> frozenset[Key]:
        return frozenset(Weight(i, term) for i in range(self.states) if (term := self.dictionary.state_term(i)))

    def penalty(self, term: Term, count: float) -> float:
        """Return what a term must gain in −2 log likelihood on `count` values, by the extended BIC (Chen and Chen).

        That is log(count) + 2 log(the number of candidates, in all equations, of no higher degree).
        """
        return math.log(max(count, 3)) + self._complexity(term)

    def penalties(self, keys: Iterable[Key], count: float) -> np.ndarray:
        """Return the penalty of each parameter.

        Most equations hold their own variable, as decay or growth, so that term need only stand out from the
        candidates of one equation. Selection cannot drop a constant, so constants count in `form_penalty` instead.
        """
        base, spared, own = math.log(max(count, 3)), 2 * math.log(self.states), self._own_terms
        return np.array(
            [0.0 if isinstance(k, Constant) else base + self._complexity(k.term) - spared * (k in own) for k in keys]
        )
