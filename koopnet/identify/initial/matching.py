"""Integral matching: initial estimates, by regression on integrals along the model's own paths.

Each round integrates the current equations from every snapshot, bends each path to end at the next snapshot,
and regresses the observed change on the integral of each candidate along it. From no equations at all, the
paths are straight. The true equations are a fixed point, however long the interval.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.linalg import triangle
from koopnet.memory import reserve
from koopnet.statespace.budget import FEWER_TERMS, SHARED_TERMS, STORED, factoring
from koopnet.statespace.data.observations import EXACT, SYSTEMATIC_VALUES
from koopnet.statespace.inference.optimise import PROGRESS
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.inference.subsets import Regression, Rules
from koopnet.statespace.model.parameters import Entries, Parameters, Weight
from koopnet.statespace.model.prior import Offers, keys_of

# A residual of this many times the median has its weight halved. A step that fails is given this residual.
OUTLYING = 3.0
# A matrix is transposed this many rows at a time, which stay in the cache.
ROWS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Match:
    """An initial estimate, with its one-step prediction errors in standard deviations.

    `residuals` are summed over the regression's windows, if it has any, and `step_residuals` are not.
    """

    theta: Parameters
    offers: Offers
    residuals: np.ndarray
    step_residuals: np.ndarray
    score: float = np.inf

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.sqrt(np.mean(self.residuals**2, axis=1))

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.lengths))

    @cached_property
    def error(self) -> float:
        """The residual that nine steps in ten stay below."""
        return float(np.quantile(self.lengths, 0.9))


@dataclass(frozen=True, eq=False)
class Group:
    """Equations whose candidate terms are integrated together. `slots` gives the column of each term."""

    equations: range
    slots: dict[Term, int]


def groups(offers: Offers, fixed: Iterable[tuple[int, Term]], room: int) -> list[Group]:
    """Split the equations into consecutive groups of about `room` distinct terms at most."""
    known: dict[int, list[Term]] = {}
    for i, term in fixed:
        known.setdefault(i, []).append(term)
    found, first, slots = [], 0, dict[Term, int]()
    for i, terms in enumerate(offers):
        if len(slots) > room:
            found.append(Group(range(first, i), slots))
            first, slots = i, {}
        for term in (*terms, *known.get(i, ())):
            slots.setdefault(term, len(slots))
    return [*found, Group(range(first, len(offers)), slots)]


class IntegralMatching:
    """The regression on one candidate library. Noisy fine steps are summed over windows, which makes it a weak form.

    A `dense` law has too many weak terms for a subset search, so they are tested singly, at the full sample size.
    """

    def __init__(self, problem: Problem, offers: Offers, *, dense: bool = False) -> None:
        self.problem, self.offers, self.dense, data = problem, offers, dense, problem.data
        self.fixed = problem.prior.parameters({}).weights
        self.groups = groups(offers, self.fixed, int(STORED / len(data.regressed_steps)))
        # The integrals of two rounds, the weighted matrix, and one equation's columns.
        width = max(len(group.slots) for group in self.groups)
        floats = 4 * len(data.regressed_steps) * (width + data.states)
        reserve(floats, f"the regression on {width:,} candidate terms", FEWER_TERMS)
        self.windows = data.windows(data.lag) if data.lag > 1 else None
        self.targets = data.points[data.regressed_steps + 1, : data.states]
        self.changes = self._summed(data.changes(data.regressed_steps))
        self.values = float(min(len(self.targets) / data.lag, np.inf if dense else SYSTEMATIC_VALUES))

    def _summed(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.windows is None else self.windows @ rows

    def evaluate(self, theta: Parameters, error: float, *, last: bool = False) -> tuple[Match, np.ndarray]:
        """Score these parameters and, unless this is the `last` round, integrate the first group's terms as well."""
        data = self.problem.data
        ends, integrals = self.problem.step.integrals(data, theta, () if last else tuple(self.groups[0].slots), error)
        residuals = np.nan_to_num((self.targets - ends) / data.scale, nan=OUTLYING)
        match = Match(theta, self.offers, self._summed(residuals), residuals)
        variances = match.lengths**2 + match.typical**2 + data.rounding.max() ** 2 + (0.01 * EXACT) ** 2
        penalty = self.problem.prior.penalties(theta.keys, self.values).sum()
        score = self.values * data.states * np.log(variances).mean() + penalty
        return replace(match, score=score), self._summed(integrals)

    def _grouped(self, match: Match, integrals: np.ndarray) -> Iterator[tuple[Group, np.ndarray]]:
        """Yield each group with its integrals. The first group's are given, and the rest are computed on demand."""
        yield self.groups[0], integrals
        for group in self.groups[1:]:
            own = self.problem.step.integrals(self.problem.data, match.theta, tuple(group.slots), match.typical)[1]
            yield group, self._summed(own)

    def regressions(self, match: Match, integrals: np.ndarray) -> Iterator[Regression]:
        """Yield each equation's regression on its candidate terms, with outlying steps weighted down."""
        data, prior = self.problem.data, self.problem.prior
        weights = 1 / np.hypot(1, match.lengths / (OUTLYING * max(match.typical, data.rounding.max()) + EXACT))
        for group, own in self._grouped(match, integrals):
            slots, first, width = group.slots, group.equations.start, len(group.slots)
            matrix = np.empty((width + len(group.equations), len(weights))).T
            for start in range(0, len(own), ROWS_AT_ONCE):
                matrix[start : start + ROWS_AT_ONCE, :width] = own[start : start + ROWS_AT_ONCE]
            matrix[:, width:] = self.changes[:, first : group.equations.stop]
            for (i, term), weight in self.fixed.items():
                if i in group.equations:
                    matrix[:, width + i - first] -= weight * own[:, slots[term]]
            matrix *= weights[:, None]
            if width <= SHARED_TERMS:
                self.problem.trace.spend(factoring(*matrix.shape))
                matrix = triangle(matrix, overwrite=True)
            for i in group.equations:
                terms, floor = self.offers[i], float(weights @ weights * (0.1 * EXACT * data.scale[i]) ** 2)
                penalties = prior.penalties([Weight(i, term) for term in terms], self.values)
                limit = prior.limits[i : i + 1]
                rules = Rules(penalties, np.zeros(len(terms), dtype=np.int64), limit, self.values, floor)
                columns = [*(slots[term] for term in terms), width + i - first]
                self.problem.trace.spend(factoring(len(matrix), len(columns)))
                yield Regression.of(triangle(matrix[:, columns], overwrite=True), rules, self.problem.trace)

    def active(self, theta: Parameters, equation: int) -> np.ndarray:
        """The columns of an equation's regression that have a weight."""
        return np.flatnonzero([(equation, term) in theta.entries for term in self.offers[equation]])

    def refitted(self, match: Match, integrals: np.ndarray, *, select: bool = False) -> Parameters:
        """Return the weights for the next round. The terms are selected again only if `select` is set."""
        entries: Entries = {}
        for i, regression in enumerate(self.regressions(match, integrals)):
            chosen = self.active(match.theta, i)
            starts = [chosen, np.arange(0), np.arange(len(self.offers[i]))]
            if select:
                chosen = regression.significant() if self.dense else regression.search(starts)[0]
            else:
                chosen = regression.independent(chosen)
            entries |= {Weight(i, self.offers[i][k]): w for k, w in enumerate(regression.solve(chosen).tolist()) if w}
        return self.problem.prior.parameters(entries)

    def spread(self, match: Match, integrals: np.ndarray) -> np.ndarray:
        """Return a root of the weights' covariance, by the sandwich estimator over 30 stretches of the record."""
        starts = np.unique(np.linspace(0, len(integrals), 30, endpoint=False).astype(int))
        spread = np.zeros((len(match.theta), len(starts)))
        edges = np.searchsorted(match.theta.equations, np.arange(len(self.offers) + 1))
        for group, own in self._grouped(match, integrals):
            for i in group.equations:
                if not (keys := match.theta.free_weights[edges[i] : edges[i + 1]]):
                    continue
                design = own[:, [group.slots[term] for _, term in keys]]
                sizes = np.linalg.norm(design, axis=0) + np.finfo(float).tiny
                scores = np.add.reduceat(design / sizes * match.residuals[:, [i]], starts) * self.problem.data.scale[i]
                inverse = np.linalg.pinv(triangle(design / sizes), rcond=0.0)
                freedom = len(design) / max(len(design) - len(keys), 1) * len(starts) / max(len(starts) - 1, 1)
                spread[edges[i] : edges[i + 1]] = (scores @ inverse @ inverse.T * np.sqrt(freedom) / sizes).T
        return spread

    def run(self, entries: Entries, error: float = 1.0, rounds: int = 20) -> Match:
        """Iterate from these weights until the score stops improving, and return the best estimate."""
        prior, offered = self.problem.prior, set(keys_of(self.offers))
        theta = prior.parameters({key: weight for key, weight in entries.items() if key in offered})
        best, integrals = self.evaluate(theta, error)
        if (np.bincount(theta.equations, minlength=len(prior.limits)) > prior.limits).any():
            best = replace(best, score=np.inf)
        match = best
        for left in reversed(range(rounds)):
            theta = self.refitted(match, integrals, select=True)
            match, integrals = self.evaluate(theta, match.typical, last=not left)
            gain = (best.score - match.score) / (self.values * self.problem.data.states)
            best = match if gain > 0 else best
            if gain < PROGRESS or best.error < 0.1 * EXACT or self.problem.trace.exhausted:
                break
        return best
