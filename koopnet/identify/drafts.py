"""First equations from pools of rising degree or, in many variables, from pools grown for each equation."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.dynamics.program import Compiler
from koopnet.identify.candidates import Entries, Pool, Prior
from koopnet.identify.collocation import SHARED_TERMS, Collocation, Draft
from koopnet.identify.observations import Observations, deviation
from koopnet.koopman.screen import Screen

ROUNDS = 20
# Where pools are grown: how often, with how many rounds, screened terms, and neighbouring terms each time.
GROWTHS = 10
GROWTH_ROUNDS = 1
SCREENED = 16
NEIGHBOURHOOD = 130
# A screened term must explain this share of what is left.
SCREENED_SHARE = 1e-4
# When a growth leaves more than these shares of the miss, higher degrees are offered, and then it has stalled.
SLOW = 0.3
STALLED = 0.8


class Drafter:
    """Makes pools and their drafts. `advance` ticks the progress bar."""

    def __init__(self, data: Observations, prior: Prior, top_degree: int, advance: Callable[[], object]) -> None:
        self.data, self.prior, self.advance = data, prior, advance
        self.dictionary, self.top = prior.dictionary, min(top_degree, prior.dictionary.top_degree)
        self.compiler = Compiler(prior.dictionary, data.points)

    @cached_property
    def levels(self) -> dict[int, Pool]:
        """For each total degree whose terms are few enough to try them all, the pool of those."""
        if len(self.prior.allowed) == self.data.states:
            return {self.top: self.prior.pool([()] * self.data.states)}
        drivers = self.prior.drivers or [frozenset(range(len(self.dictionary.names)))] * self.data.states
        levels = {}
        for degree in range(min(2, self.top), self.top + 1):
            if max(self.dictionary.count(degree, own) for own in set(drivers)) > SHARED_TERMS:
                break
            offers = {own: self.dictionary.up_to(degree, own) for own in set(drivers)}
            levels[degree] = self.prior.pool([offers[own] for own in drivers])
        return levels

    @property
    def can_grow(self) -> bool:
        """Whether grown pools reach terms that the levels do not."""
        return not self.levels or max(self.levels) < min(self.top, 5)

    def draft(self, pool: Pool, start: Draft | Entries | None = None, rounds: int = ROUNDS) -> Draft:
        entries, miss = (start.entries, start.miss) if isinstance(start, Draft) else (start or {}, 1.0)
        draft = Collocation(self.data, self.compiler, pool).run(entries, rounds, miss)
        self.advance()
        return draft

    def complete(self, draft: Draft) -> bool:
        """Whether a draft is exact, or misses by no more than the noise of finely sampled data would by itself."""
        lag = self.data.lag
        expected = np.pi / (2 * np.sqrt(lag)) * self.data.roughness  # a sine window's slope, applied to white noise
        at_noise = lag > 1 and (deviation(draft.misses) < 1.3 * expected).all()
        return draft.exact or bool(at_noise)

    def own_terms(self, entries: Entries) -> list[list[Term]]:
        own: list[list[Term]] = [[] for _ in range(self.data.states)]
        for equation, term in sorted(entries, key=lambda key: self.dictionary.degree(key[1])):
            own[equation].append(term)
        return own

    def own_pool(self, entries: Entries) -> Pool:
        """Each equation's own terms, and their divisors."""
        return self.prior.pool([self.dictionary.closure(terms) for terms in self.own_terms(entries)])

    @cached_property
    def _screen(self) -> Screen:
        steps = self.data.regressed_steps
        return Screen(self.dictionary, self.data.points[steps], self.data.points[steps + 1])

    def _neighbourhood(self, equation: int, terms: Sequence[Term]) -> list[Term]:
        """Terms of higher degree in the variables that an equation already has."""
        variables = list(dict.fromkeys([equation, *(variable for term in terms for variable, _ in term)]))
        degree = min(3, self.top)
        while len(variables) > 1 and self.dictionary.count(degree, variables) > NEIGHBOURHOOD:
            variables.pop()
        while degree < self.top and self.dictionary.count(degree + 1, variables) <= NEIGHBOURHOOD:
            degree += 1
        return self.dictionary.up_to(degree, variables)

    def grown(self, draft: Draft | None) -> tuple[Pool, Draft]:
        """Each equation's pool from its present terms, those that best explain its misses, and their neighbours."""
        data, steps = self.data, self.data.regressed_steps
        misses = data.points[steps + 1, : data.states] - data.points[steps, : data.states]
        best, wider = None, bool(self.levels)
        for _ in range(GROWTHS):
            own = self.own_terms(draft.entries if draft else self.prior.fixed)
            offers = [[(), *terms] for terms in own]
            if not self.levels:
                known = [self.dictionary.closure(terms) for terms in own]
                found = self._screen.select(misses / data.durations[steps, None], known, SCREENED, SCREENED_SHARE)
                offers = [[*terms, *more] for terms, more in zip(offers, found, strict=True)]
            if wider:
                offers = [[*terms, *self._neighbourhood(i, own[i])] for i, terms in enumerate(offers)]
            pool = self.prior.pool([self.dictionary.closure(terms) for terms in offers])
            before, draft = draft, self.draft(pool, draft, GROWTH_ROUNDS)
            if best is None or draft.score < best[1].score:
                best = pool, draft
            left = draft.miss / before.miss if before else 0.0
            if self.complete(draft) or (left > STALLED and wider):
                break
            wider |= left > SLOW
            misses = Collocation(data, self.compiler, pool).single_misses(draft)
        assert best is not None
        return best
