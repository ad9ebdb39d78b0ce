"""Initial estimates: from libraries of rising degree or, in many variables, from one grown for each equation."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term
from koopnet.identify.initial.logarithm import logarithm_start
from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.koopman.estimation.screening import MOST_SCREENED, Screen
from koopnet.statespace.budget import ROWS_PER_TERM, SHARED_TERMS, affords_likelihood
from koopnet.statespace.data.observations import EXACT, deviation
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.prior import Offers, keys_of

# Each round adds up to this many screened terms to a library, each explaining at least this fraction of the residual.
SCREENED, SCREENED_SHARE = 16, 1e-4
# If a round leaves more than the first fraction of the residual, higher degrees are tried. The second ends the growth.
SLOW, STALLED = 0.3, 0.8
# An equation whose residual is below this fraction of the largest gets no new candidates in that round.
SETTLED = 1e-3
# The number of steps that are used to grow screened libraries, which seldom exceed 64 terms.
GROWING_ROWS = 64 * ROWS_PER_TERM

Weights = Iterable[tuple[int, Term]]


class Starts:
    """The initial estimates for a problem. Each is a pair: the name of its method, and the estimate.

    Integral matching has no sensor model, so `problem` is the `posed` problem with any feedthrough subtracted.
    """

    def __init__(self, problem: Problem) -> None:
        self.posed, self.prior = problem, problem.prior
        self.problem = replace(problem, data=problem.data.without_sensor_terms(problem.feedthrough))
        self.data = self.problem.data
        self.dictionary = problem.prior.dictionary
        self.top = min(problem.top_degree, self.dictionary.top_degree)

    def others(self) -> Iterator[tuple[str, Match]]:
        """Yield the alternatives to `first`, each computed on demand."""
        first = self.first
        if not self.data.measured.all():  # estimates of hidden states are too rough to select terms by
            small = tuple(
                tuple(t for t in terms if self.dictionary.degree(t) <= 1 or i in self.prior.allowed)
                for i, terms in enumerate(first[1].offers)
            )
            matching = IntegralMatching(self.problem, small)
            theta = self.prior.parameters(dict.fromkeys(keys_of(small), 1e-300))
            dense = matching.evaluate(matching.refitted(*matching.evaluate(theta, 1.0)), 1.0)[0]
            yield self._noted("all linear and listed terms", replace(dense, offers=first[1].offers))
            return
        if 3 <= max(self.libraries, default=0) < min(self.top, 5):
            yield self.grown(first[1])
        for degree, library in self.libraries.items():
            if (
                degree <= 3
                and self.data.kind == "flow"
                and (rows := logarithm_start(self.data, self.dictionary.with_atoms(()), degree))
            ):
                yield self._noted(
                    f"the generator's rows to degree {degree}", IntegralMatching(self.problem, library).run(rows)
                )

    @cached_property
    def libraries(self) -> dict[int, Offers]:
        """The full candidate library for each total degree at which the terms are few enough to try them all."""
        if len(self.prior.allowed) == self.data.states:
            return {self.top: self.prior.offers([()] * self.data.states)}
        drivers = self.prior.drivers or [frozenset(range(len(self.dictionary.names)))] * self.data.states
        libraries = {}
        for degree in range(min(2, self.top), self.top + 1):
            if max(self.dictionary.count(degree, own) for own in set(drivers)) > SHARED_TERMS:
                break
            offers = {own: self.dictionary.up_to(degree, own) for own in set(drivers)}
            libraries[degree] = self.prior.offers([offers[own] for own in drivers])
        return libraries

    @cached_property
    def first(self) -> tuple[str, Match]:
        with self.problem.trace.stage("integral matching", share=0.4):
            return self._rising()

    def _rising(self) -> tuple[str, Match]:
        """Raise the degree until the estimate is complete or stops improving. With hidden states, stop at 3."""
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
        """Say whether an estimate is exact, or its residuals are no larger than noise in finely sampled data gives."""
        lag = self.data.lag
        expected = np.pi / (2 * np.sqrt(lag)) * self.data.roughness  # a sine window's slope, applied to white noise
        return match.error < EXACT or bool(lag > 1 and (deviation(match.residuals) < 1.3 * expected).all())

    def _own_terms(self, weights: Weights) -> list[list[Term]]:
        own: list[list[Term]] = [[] for _ in range(self.data.states)]
        for equation, term in sorted(weights, key=lambda key: self.dictionary.degree(key[1])):
            if ATOM not in dict(term):  # such a term is offered only where the user has listed it
                own[equation].append(term)
        return own

    def own_offers(self, weights: Weights) -> Offers:
        """Return a candidate library of each equation's present terms and their divisors."""
        return self.prior.offers([self.dictionary.closure(terms) for terms in self._own_terms(weights)])

    @cached_property
    def _growing(self) -> Problem:
        """The problem on which libraries are grown. It uses a subset of the steps if the likelihood is too costly."""
        data = self.data
        if self.libraries or data.lag > 1 or affords_likelihood(data.values.size, data.states, 4 * data.states):
            return self.problem
        return replace(self.problem, data=replace(data, every=max(len(data.regressed_steps) // GROWING_ROWS, 1)))

    @cached_property
    def _screen(self) -> Screen:
        steps = self._growing.data.regressed_steps
        return Screen(self.dictionary, self.data.points[steps], self.data.points[steps + (self.data.kind == "flow")])

    def screened_share(self, equations: list[int]) -> float:
        """Return the mean fraction of the variance of these equations' rates that one screening explains."""
        data = self._growing.data
        steps = data.regressed_steps
        rates = data.changes(steps)[:, equations] / data.durations[steps, None]
        found = self._screen.select(rates, [()] * len(equations), SCREENED, SCREENED_SHARE, equations)
        return float(np.mean([sum(shares.values()) for shares in found]))

    def _screened(self, known: list[list[Term]], rates: np.ndarray, wanting: Iterable[int]) -> list[list[Term]]:
        """Screen the terms up to degree two against the residual rates of each equation in `wanting`."""
        sharing: dict[frozenset[int] | None, list[int]] = {}
        for i in wanting:
            sharing.setdefault(None if self.prior.drivers is None else self.prior.drivers[i], []).append(i)
        offers: list[list[Term]] = [[] for _ in known]
        for drivers, equations in sharing.items():
            own, targets = [known[i] for i in equations], rates[:, equations]
            if drivers is None:
                found = list(map(list, self._screen.select(targets, own, SCREENED, SCREENED_SHARE, equations)))
            else:
                found = self._among(sorted(drivers), equations, own, targets)
            for i, terms in zip(equations, found, strict=True):
                offers[i] = terms
        return offers

    def _among(
        self, drivers: list[int], equations: list[int], known: list[list[Term]], rates: np.ndarray
    ) -> list[list[Term]]:
        """Return candidates for equations with the same drivers: all if few, else the linear and screened terms."""
        whole, count = self.dictionary, self.dictionary.count(2, drivers)
        if not SHARED_TERMS < count <= MOST_SCREENED:
            return [whole.up_to(2 if count <= SHARED_TERMS else 1, drivers)] * len(known)
        part = Dictionary([whole.bases[v] for v in drivers], [whole.names[v] for v in drivers])
        points, steps = self.data.points[:, drivers], self._growing.data.regressed_steps
        places, linear = {v: place for place, v in enumerate(drivers)}, part.up_to(1)
        given = [
            part.ordered(
                [*linear, *(tuple((places[v], k) for v, k in t) for t in own if all(v in places for v, _ in t))]
            )
            for own in known
        ]
        screen = Screen(part, points[steps], points[steps + (self.data.kind == "flow")])
        found = screen.select(rates, given, SCREENED, SCREENED_SHARE, [places[i] for i in equations])
        return [
            [tuple((drivers[v], k) for v, k in term) for term in (*first, *more)]
            for first, more in zip(given, found, strict=True)
        ]

    def _neighbourhood(self, equation: int, terms: Sequence[Term]) -> list[Term]:
        """List terms of higher degree in an equation's present variables: few, as each equation needs its own QR."""
        variables = list(dict.fromkeys([equation, *(variable for term in terms for variable, _ in term)]))
        degree, room = min(3, self.top), SHARED_TERMS // 2
        while len(variables) > 1 and self.dictionary.count(degree, variables) > room:
            variables.pop()
        while degree < self.top and self.dictionary.count(degree + 1, variables) <= room:
            degree += 1
        return self.dictionary.up_to(degree, variables)

    def offers(self, weights: Weights, residuals: np.ndarray) -> Offers:
        """Return a library of each equation's terms, their neighbours, and terms that may explain its residuals."""
        own, steps = self._own_terms(weights), self._growing.data.regressed_steps
        known = [self.dictionary.closure([(), *terms]) for terms in own]
        found = (
            self.libraries[min(self.libraries)]
            if self.libraries
            else self._screened(known, residuals[steps], range(len(own)))
        )
        return self.prior.offers(
            [dict.fromkeys([*known[i], *found[i], *self._neighbourhood(i, own[i])]) for i in range(len(own))]
        )

    def grown(self, match: Match | None) -> tuple[str, Match]:
        """Fit libraries that are grown in rounds from the present terms, the screened terms and their neighbours."""
        problem = self._growing
        data, steps = problem.data, problem.data.regressed_steps
        residuals = data.changes(steps)
        best, wider = None, bool(self.libraries)
        for _ in range(10):
            theta = match.theta if match else self.prior.parameters({})
            own = self._own_terms(theta.weights)
            offers = [[(), *terms] for terms in own]
            sizes = np.linalg.norm(residuals, axis=0)
            wanting = (sizes >= SETTLED * sizes.max()) | (match is None or bool(self.libraries))
            if not self.libraries:
                known = [self.dictionary.closure(terms) for terms in own]
                found = self._screened(known, residuals / data.durations[steps, None], np.flatnonzero(wanting).tolist())
                offers = [[*terms, *more] for terms, more in zip(offers, found, strict=True)]
            if wider:
                offers = [
                    [*terms, *(self._neighbourhood(i, own[i]) if wanting[i] else ())] for i, terms in enumerate(offers)
                ]
            matching = IntegralMatching(problem, self.prior.offers(list(map(self.dictionary.closure, offers))))
            before, match = match, matching.run(theta.entries, match.error if match else 1.0, rounds=1)
            if not self.libraries:  # refitting costs less than screening, and keeps path errors out of the next round
                own_terms = IntegralMatching(problem, self.own_offers(match.theta.weights))
                match = replace(own_terms.run(match.theta.entries, match.error), offers=match.offers)
            self.problem.trace.tick()
            best = match if best is None or match.score < best.score else best
            left = match.error / before.error if before else 0.0
            if self.complete(match) or (left > STALLED and wider) or self.problem.trace.exhausted:
                break
            wider |= left > SLOW
            residuals = match.step_residuals
        assert best is not None
        return self._noted("integral matching on grown libraries", best)
