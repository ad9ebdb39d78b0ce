"""Initial estimates: from libraries of rising degree or, in many variables, from one grown for each equation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.identify.budget import SHARED_TERMS
from koopnet.identify.generator import logarithm_start
from koopnet.identify.matching import IntegralMatching, Match
from koopnet.identify.observations import EXACT, deviation
from koopnet.identify.parameters import Entries
from koopnet.identify.prior import Library, keys_of
from koopnet.identify.problem import Problem
from koopnet.koopman.screen import MOST_SCREENED, Screen

# Each growth of a library adds up to this many screened terms, while one explains this share of what is left.
SCREENED, SCREENED_SHARE = 16, 1e-4
# When a growth leaves more than the first share of the residual, higher degrees are offered; at the second, it ends.
SLOW, STALLED = 0.3, 0.8


class Starts:
    """A start is a pair: how it was made, and the initial estimate.

    Integral matching knows nothing of sensors, so its `problem` is the one `posed`, less any feedthrough.
    """

    def __init__(self, problem: Problem) -> None:
        self.posed, self.prior, d = problem, problem.prior, problem.data.states
        gains = np.zeros((problem.data.inputs.shape[1], d))
        for (row, term), gain in problem.sensors.items():
            gains[term[0][0] - d, row - d] = gain
        self.problem = replace(problem, data=problem.data.less(gains)) if problem.sensors else problem
        self.data = self.problem.data
        self.dictionary = problem.prior.dictionary
        self.top = min(problem.top_degree, self.dictionary.top_degree)

    def others(self) -> Iterator[tuple[str, Match]]:
        """The starts after `first`, each made when it is reached."""
        first = self.first
        if not self.data.measured.all():  # estimates of hidden states are too rough to select terms by
            small = tuple(
                tuple(t for t in terms if self.dictionary.degree(t) <= 1 or i in self.prior.allowed)
                for i, terms in enumerate(first[1].library)
            )
            matching = IntegralMatching(self.problem, small)
            theta = self.prior.parameters(dict.fromkeys(keys_of(small), 1e-300))
            dense = matching.evaluate(matching.refitted(*matching.evaluate(theta, 1.0)), 1.0)[0]
            yield self._noted("all linear and listed terms", replace(dense, library=first[1].library))
            return
        if 3 <= max(self.libraries, default=0) < min(self.top, 5):
            yield self.grown(first[1])
        for degree, library in self.libraries.items():
            if (
                degree <= 3
                and self.data.kind == "flow"
                and (rows := logarithm_start(self.data, self.dictionary, degree))
            ):
                yield self._noted(
                    f"the generator's rows to degree {degree}", IntegralMatching(self.problem, library).run(rows)
                )

    @cached_property
    def libraries(self) -> dict[int, Library]:
        """For each total degree whose terms are few enough to try them all, the library of those."""
        if len(self.prior.allowed) == self.data.states:
            return {self.top: self.prior.library([()] * self.data.states)}
        drivers = self.prior.drivers or [frozenset(range(len(self.dictionary.names)))] * self.data.states
        libraries = {}
        for degree in range(min(2, self.top), self.top + 1):
            if max(self.dictionary.count(degree, own) for own in set(drivers)) > SHARED_TERMS:
                break
            offers = {own: self.dictionary.up_to(degree, own) for own in set(drivers)}
            libraries[degree] = self.prior.library([offers[own] for own in drivers])
        return libraries

    @cached_property
    def first(self) -> tuple[str, Match]:
        with self.problem.trace.stage("integral matching", share=0.4):
            return self._rising()

    def _rising(self) -> tuple[str, Match]:
        """The degree rises until the match is complete, or no longer gets better; with hidden states, to 3."""
        best = None
        for degree, library in self.libraries.items():
            name, match = self._noted(
                f"integral matching to degree {degree}", IntegralMatching(self.problem, library).run({})
            )
            if best is not None and match.score > best[1].score - 1:
                break
            best = name, match
            if self.complete(match) or (degree == 3 and not self.data.measured.all()) or self.problem.trace.exhausted:
                break
        if best is None:
            return self.grown(None)
        if max(self.libraries) < min(self.top, 3) and not self.complete(best[1]) and not self.problem.trace.exhausted:
            return min(best, self.grown(best[1]), key=lambda start: start[1].score)
        return best

    def _noted(self, name: str, match: Match) -> tuple[str, Match]:
        self.problem.trace.note(name, f"{len(match.theta)} terms, residual {match.error:.2g}")
        return name, match

    def complete(self, match: Match) -> bool:
        """Whether a match is exact, or is off by no more than the noise of finely sampled data would make it."""
        lag = self.data.lag
        expected = np.pi / (2 * np.sqrt(lag)) * self.data.roughness  # a sine window's slope, applied to white noise
        return match.error < EXACT or bool(lag > 1 and (deviation(match.residuals) < 1.3 * expected).all())

    def _own_terms(self, entries: Entries) -> list[list[Term]]:
        own: list[list[Term]] = [[] for _ in range(self.data.states)]
        for equation, term in sorted(entries, key=lambda key: self.dictionary.degree(key[1])):
            own[equation].append(term)
        return own

    def own_library(self, entries: Entries) -> Library:
        """Each equation's own terms, and their divisors."""
        return self.prior.library([self.dictionary.closure(terms) for terms in self._own_terms(entries)])

    @cached_property
    def _screen(self) -> Screen:
        steps = self.data.regressed_steps
        return Screen(self.dictionary, self.data.points[steps], self.data.points[steps + (self.data.kind == "flow")])

    def _screened(self, known: list[list[Term]], rates: np.ndarray) -> list[list[Term]]:
        """For each equation, the terms up to degree two that may explain its column of residual rates."""
        if self.prior.drivers is None:
            return [list(found) for found in self._screen.select(rates, known, SCREENED, SCREENED_SHARE)]
        offers: list[list[Term]] = [[] for _ in known]
        for drivers in set(self.prior.drivers):
            equations = [i for i, own in enumerate(self.prior.drivers) if own == drivers]
            found = self._among(sorted(drivers), [known[i] for i in equations], rates[:, equations])
            for i, terms in zip(equations, found, strict=True):
                offers[i] = terms
        return offers

    def _among(self, drivers: list[int], known: list[list[Term]], rates: np.ndarray) -> list[list[Term]]:
        """The same for equations that share their drivers: all terms if few, else the linear and the screened ones."""
        whole, count = self.dictionary, self.dictionary.count(2, drivers)
        if not SHARED_TERMS < count <= MOST_SCREENED:
            return [whole.up_to(2 if count <= SHARED_TERMS else 1, drivers)] * len(known)
        part = Dictionary([whole.bases[v] for v in drivers], [whole.names[v] for v in drivers])
        points, steps = self.data.points[:, drivers], self.data.regressed_steps
        terms = dict(zip(part.up_to(2), (tuple((drivers[v], k) for v, k in t) for t in part.up_to(2)), strict=True))
        given = [[t for t, term in terms.items() if term in own or part.degree(t) < 2] for own in map(set, known)]
        found = Screen(part, points[steps], points[steps + 1]).select(rates, given, SCREENED, SCREENED_SHARE)
        return [[terms[t] for t in (*first, *more)] for first, more in zip(given, found, strict=True)]

    def _neighbourhood(self, equation: int, terms: Sequence[Term]) -> list[Term]:
        """Terms of higher degree in the variables that an equation already has. Each equation needs its own QR."""
        variables = list(dict.fromkeys([equation, *(variable for term in terms for variable, _ in term)]))
        degree, room = min(3, self.top), SHARED_TERMS // 2
        while len(variables) > 1 and self.dictionary.count(degree, variables) > room:
            variables.pop()
        while degree < self.top and self.dictionary.count(degree + 1, variables) <= room:
            degree += 1
        return self.dictionary.up_to(degree, variables)

    def grown(self, match: Match | None) -> tuple[str, Match]:
        """Each equation's library from its present terms, those that best explain its residuals, and neighbours."""
        data, steps = self.data, self.data.regressed_steps
        residuals = data.changes(steps)
        best, wider = None, bool(self.libraries)
        for _ in range(10):
            entries = match.theta.entries if match else self.prior.fixed
            own = self._own_terms(entries)
            offers = [[(), *terms] for terms in own]
            if not self.libraries:
                known = [self.dictionary.closure(terms) for terms in own]
                found = self._screened(known, residuals / data.durations[steps, None])
                offers = [[*terms, *more] for terms, more in zip(offers, found, strict=True)]
            if wider:
                offers = [[*terms, *self._neighbourhood(i, own[i])] for i, terms in enumerate(offers)]
            matching = IntegralMatching(self.problem, self.prior.library(list(map(self.dictionary.closure, offers))))
            before, match = match, matching.run(entries, match.error if match else 1.0, rounds=1)
            self.problem.trace.tick()
            best = match if best is None or match.score < best.score else best
            left = match.error / before.error if before else 0.0
            if self.complete(match) or (left > STALLED and wider) or self.problem.trace.exhausted:
                break
            wider |= left > SLOW
            residuals = matching.step_residuals(match)
        assert best is not None
        return self._noted("integral matching on grown libraries", best)
