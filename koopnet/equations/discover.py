"""The search for equations: drafts from growing pools, then refinement of the promising ones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.equations.candidates import Entries, Pool, Prior
from koopnet.equations.collocation import SHARED_TERMS, Collocation, Draft
from koopnet.equations.observations import Observations
from koopnet.equations.program import Compiler
from koopnet.equations.residuals import Residuals, residuals
from koopnet.equations.selection import select, survey
from koopnet.equations.shooting import Fit, Shooting
from koopnet.generator.screen import Screen

DRAFT_ROUNDS = 20
# Where pools are grown for each equation: how often, with how many rounds, screened terms and terms in all.
GROWTHS = 8
GROWTH_ROUNDS = 2
SCREENED = 16
NEIGHBOURHOOD = 130
# A growth that does not shrink the typical miss by this factor has stalled.
STALLED = 0.8
# The likelihood costs rows · d² · (weights + d) for each stage; beyond this, drafts are final.
MOST_WORK = 2e8
# A draft whose miss is within this factor of the best one's is refined before those of higher degree.
COMPETITIVE = 2.0
# Where the equations cannot be the whole truth, the misfit counts as this many independent values, but a term
# that carries this share of the signal's variance is always worth having.
SYSTEMATIC_VALUES = 200
EVIDENT_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Refined:
    """The outcome of a search by likelihood."""

    shooting: Shooting
    fit: Fit
    residuals: Residuals


@dataclass(frozen=True, eq=False)
class Drafted:
    """The outcome of a search in too many variables for the likelihood."""

    collocation: Collocation
    draft: Draft


class Search:
    """One search. `logarithm(degree)` gives the generator's equations, or None; `advance` ticks the progress bar."""

    def __init__(
        self,
        data: Observations,
        prior: Prior,
        top_degree: int,
        logarithm: Callable[[int], Entries | None],
        advance: Callable[[], object],
    ) -> None:
        self.data, self.prior, self.logarithm, self.advance = data, prior, logarithm, advance
        self.dictionary, self.top = prior.dictionary, min(top_degree, prior.dictionary.top_degree)
        self.compiler = Compiler(prior.dictionary, data.points)
        self.seen: set[frozenset] = set()
        self.drivers = prior.drivers or [frozenset(range(len(self.dictionary.names)))] * data.states

    def run(self) -> Refined | Drafted:
        drafts = self._drafts()
        best = min((draft for _, _, draft in drafts), key=lambda draft: draft.score)
        weights = len(best.entries) + self.data.states
        if self.data.values.size * self.data.states * weights > MOST_WORK:
            return self._thresholded(self._finished(best))
        return self._thresholded(self._cautious(self._refined(drafts)))

    # Pools.

    @cached_property
    def levels(self) -> list[tuple[int, Pool]]:
        """For each total degree whose terms are few enough to try them all, the pool of those."""
        levels = []
        for degree in range(min(2, self.top), self.top + 1):
            if max(self.dictionary.count(degree, own) for own in set(self.drivers)) > SHARED_TERMS:
                break
            offers = {own: self.dictionary.up_to(degree, own) for own in set(self.drivers)}
            levels.append((degree, self.prior.pool([offers[own] for own in self.drivers])))
        return levels[:1] if len(self.prior.allowed) == self.data.states else levels

    @cached_property
    def screen(self) -> Screen:
        steps = self.data.regressed_steps
        return Screen(self.dictionary, self.data.points[steps], self.data.points[steps + 1])

    def _own_terms(self, entries: Entries) -> list[list[Term]]:
        own: list[list[Term]] = [[] for _ in range(self.data.states)]
        for equation, term in sorted(entries, key=lambda key: self.dictionary.degree(key[1])):
            own[equation].append(term)
        return own

    def _neighbourhood(self, equation: int, terms: Sequence[Term]) -> list[Term]:
        """Terms of higher degree in the variables that an equation already has."""
        variables = list(dict.fromkeys([equation, *(variable for term in terms for variable, _ in term)]))
        degree = min(3, self.top)
        while len(variables) > 1 and self.dictionary.count(degree, variables) > NEIGHBOURHOOD:
            variables.pop()
        while degree < self.top and self.dictionary.count(degree + 1, variables) <= NEIGHBOURHOOD:
            degree += 1
        return self.dictionary.up_to(degree, variables)

    # Drafts.

    def _draft(self, pool: Pool, start: Entries, rounds: int = DRAFT_ROUNDS, miss: float = 1.0) -> Draft:
        draft = Collocation(self.data, self.compiler, pool).run(start, rounds, miss)
        self.advance()
        return draft

    def _drafts(self) -> list[tuple[int, Pool, Draft]]:
        """A draft for each degree, until one is exact or at the noise."""
        drafts = []
        for degree, pool in self.levels:
            drafts.append((degree, pool, draft := self._draft(pool, {})))
            if draft.exact or self._at_noise(draft):
                return drafts
        if not self.levels or (self.levels[-1][0] < min(self.top, 3) and len(self.prior.allowed) < self.data.states):
            drafts.append((self.top, *self._grown(drafts[-1][2] if drafts else None)))
        return drafts

    def _at_noise(self, draft: Draft) -> bool:
        """Whether the misses are what the noise of finely sampled data leaves by itself."""
        lag, noise = self.data.lag, self.data.roughness
        expected = np.pi / (2 * np.sqrt(lag)) * noise  # a sine window's slope, applied to white noise
        return lag > 1 and bool((np.median(np.abs(draft.misses), axis=0) < 1.3 * 0.6745 * expected).all())

    def _grown(self, draft: Draft | None) -> tuple[Pool, Draft]:
        """Each equation's pool from its present terms, those that best explain its misses, and their neighbours."""
        data, screened = self.data, not self.levels
        steps = data.regressed_steps
        misses = data.points[steps + 1, : data.states] - data.points[steps, : data.states]
        best, wider = None, not screened
        for _ in range(GROWTHS):
            own = self._own_terms(draft.entries if draft else self.prior.fixed)
            offers = [list(terms) for terms in own]
            if screened:
                known = [self.dictionary.closure(terms) for terms in own]
                found = self.screen.select(misses / data.durations[steps, None], known, SCREENED, 1e-4)
                offers = [[*terms, *more] for terms, more in zip(own, found, strict=True)]
            if wider:
                offers = [[*terms, *self._neighbourhood(i, own[i])] for i, terms in enumerate(offers)]
            pool = self.prior.pool([self.dictionary.closure([(), *terms]) for terms in offers])
            before = draft.typical_miss if draft else 1.0
            draft = self._draft(pool, draft.entries if draft else {}, GROWTH_ROUNDS, before)
            if best is None or draft.score < best[1].score:
                best = pool, draft
            stalled = draft.typical_miss > STALLED * before
            if draft.exact or self._at_noise(draft) or (stalled and wider):
                break
            wider |= draft.typical_miss > 0.1 * before and best[1].entries != {} and before < 1
            misses = Collocation(data, self.compiler, pool).single_misses(draft)
        assert best is not None
        return best

    def _own_pool(self, entries: Entries) -> Pool:
        return self.prior.pool([self.dictionary.closure(terms) for terms in self._own_terms(entries)])

    def _finished(self, draft: Draft) -> Drafted:
        collocation = Collocation(self.data, self.compiler, self._own_pool(draft.entries))
        return Drafted(collocation, collocation.run(draft.entries, DRAFT_ROUNDS, draft.typical_miss))

    # Refinement.

    def _attempts(self, drafts: list[tuple[int, Pool, Draft]]) -> Iterator[tuple[Pool, Draft]]:
        """Drafts in the order in which they are worth refining; the generator's are only made if they are reached."""
        least = min(draft.typical_miss for _, _, draft in drafts)
        for _, pool, draft in sorted(drafts, key=lambda drafted: drafted[2].typical_miss > COMPETITIVE * least):
            yield pool, draft
        for degree, pool in self.levels[:2]:
            if (start := self.logarithm(degree)) is not None:
                yield pool, self._draft(pool, start)

    def _refined(self, drafts: list[tuple[int, Pool, Draft]]) -> Refined:
        best: Refined | None = None
        for pool, draft in self._attempts(drafts):
            if frozenset(draft.entries) in self.seen and best is not None and best.fit.converged:
                continue
            shooting = Shooting(self.data, self.compiler, pool)
            fit = select(shooting, shooting.settle(shooting.start(draft)), self.seen)
            if self.levels and pool is not (widest := self.levels[-1][1]) and not shooting.exact(fit):
                if all(term in widest.terms for _, term in fit.entries) and (
                    best is None or fit.score < best.fit.score
                ):
                    shooting = Shooting(self.data, self.compiler, widest)
                    fit = select(shooting, fit, self.seen)
            self.advance()
            if best is None or fit.score < best.fit.score:
                best = Refined(shooting, fit, residuals(shooting, fit))
                if shooting.exact(fit) and not best.residuals.failures and fit.converged:
                    break
            if best.residuals.white and best.fit.converged:
                break
        assert best is not None
        return best

    def _cautious(self, found: Refined) -> Refined:
        """Select again at higher prices if the misfit is systematic, since then almost any term is significant."""
        shooting, fit, left = found.shooting, found.fit, found.residuals
        if shooting.exact(fit) or not np.isfinite(fit.score):
            return found
        caution = left.memory
        if left.process_share:
            signal = np.sum(survey(shooting, fit, wide=False).problem.matrix[:, -1] ** 2)
            caution = max(
                caution, min(self.data.count / SYSTEMATIC_VALUES, EVIDENT_SHARE * signal / shooting.prices.max())
            )
        if caution <= 1:
            return found
        shooting = Shooting(self.data, self.compiler, shooting.pool, caution)
        fit = select(shooting, shooting.settle(fit), set())
        return Refined(shooting, fit, residuals(shooting, fit))

    def _thresholded(self, found: Refined | Drafted) -> Refined | Drafted:
        """Drop the fitted weights below the user's threshold and refit the rest, until none is below it."""
        while True:
            entries = found.fit.entries if isinstance(found, Refined) else found.draft.entries
            kept = {key: w for key, w in entries.items() if abs(w) >= self.prior.threshold or key in self.prior.fixed}
            if len(kept) == len(entries):
                return found
            pool = self.prior.pool(self._own_terms(kept))
            pool = replace(pool, free=pool.active(pool.weights(kept)))
            if isinstance(found, Refined):
                shooting = Shooting(self.data, self.compiler, pool)
                fit = shooting.settle(replace(found.fit, entries=kept))
                found = Refined(shooting, fit, residuals(shooting, fit))
            else:
                collocation = Collocation(self.data, self.compiler, pool)
                found = Drafted(collocation, collocation.run(kept, DRAFT_ROUNDS))
