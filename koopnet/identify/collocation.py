"""First equations, by regression on integrals along the model's own paths.

Each round integrates the current equations from every snapshot, bends each path to end at the next snapshot,
and regresses the observed change on the integral of each candidate along it. From no equations at all, the
paths are straight. The true equations are a fixed point, however long the interval.
"""

from dataclasses import dataclass, replace

import numpy as np

from koopnet.dynamics.flow import path_integrals, stepper
from koopnet.dynamics.program import Compiler, Terms
from koopnet.identify.candidates import Entries, Pool
from koopnet.identify.observations import Observations
from koopnet.identify.subsets import Regression, Rules
from koopnet.linalg import triangle

# A miss below this many standard deviations is an integrator's error: no term is added to explain it.
EXACT = 1e-8
# Paths are integrated to this share of the typical miss, within these limits.
TOLERANCE_SHARE = 1e-3
TOLERANCES = (1e-12, 1e-4)
MOST_STEPS = 100
# What a step that cannot be integrated counts as missing by, in standard deviations.
FAILED_MISS = 3.0
# A step that is missed by this many times the typical miss has its weight halved.
OUTLYING = 3.0
# Up to this many terms, one QR factor serves all equations.
SHARED_TERMS = 320
# The misses of unfinished equations are systematic, so they count as at most this many independent values.
MOST_VALUES = 400
# Rounds without progress after which the iteration is given up.
PATIENCE = 3


@dataclass(frozen=True, eq=False)
class Draft:
    """Equations, and how far each step from an observed snapshot misses the next, in standard deviations."""

    entries: Entries
    misses: np.ndarray
    score: float

    @property
    def typical_miss(self) -> float:
        return float(np.median(_lengths(self.misses)))

    @property
    def miss(self) -> float:
        """The miss that nine steps in ten stay below."""
        return float(np.quantile(_lengths(self.misses), 0.9))

    @property
    def exact(self) -> bool:
        return self.miss < EXACT


def _lengths(misses: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(misses**2, axis=1))


class Collocation:
    """The regression on one pool. Noisy fine steps are summed over windows, which averages noise out."""

    def __init__(self, data: Observations, compiler: Compiler, pool: Pool) -> None:
        self.data, self.compiler, self.pool = data, compiler, pool
        steps, lag = data.regressed_steps, data.lag
        self.windows = data.windows(lag) if lag > 1 else None
        self.starts, self.durations = data.points[steps], data.durations[steps]
        self.targets = np.ascontiguousarray(data.points[steps + 1, : data.states])
        self.changes = self._summed(self.targets - self.starts[:, : data.states])
        self.values = min(len(steps) / lag, MOST_VALUES)
        self.rounding = float(data.rounding.max())
        self.terms = compiler.terms(pool.terms)

    def _summed(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.windows is None else self.windows @ rows

    def _paths(self, weights: np.ndarray, miss: float, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        data = self.data
        method = stepper(float(np.clip(TOLERANCE_SHARE * miss, *TOLERANCES)), data.scale, data.box, MOST_STEPS)
        program = self.compiler.program(self.pool.terms, weights)
        ends, integrals = path_integrals(program, method, terms, self.starts, self.targets, self.durations)
        return np.nan_to_num((self.targets - ends) / data.scale, nan=FAILED_MISS), integrals

    def single_misses(self, draft: Draft) -> np.ndarray:
        """The draft's misses step by step, whether or not the regression takes windows."""
        if self.windows is None:
            return draft.misses
        return self._paths(self.pool.weights(draft.entries), draft.typical_miss, self.compiler.terms([]))[0]

    def follow(self, weights: np.ndarray, miss: float) -> tuple[Draft, np.ndarray]:
        """The draft of these weights, and the integrals of the pool along its paths. `miss` sets the tolerance."""
        misses, integrals = self._paths(weights, miss, self.terms)
        data, misses = self.data, self._summed(misses)
        squares = _lengths(misses) ** 2
        fit = (
            self.values
            * data.states
            * np.mean(np.log(squares + np.median(squares) + self.rounding**2 + (0.01 * EXACT) ** 2))
        )
        price = np.sum(self.pool.active(weights) * self.pool.prices(self.values))
        return Draft(self.pool.entries(weights), misses, float(fit + price)), self._summed(integrals)

    def regressions(self, draft: Draft, integrals: np.ndarray) -> list[Regression]:
        """One for each equation, on its free terms, with badly missed steps weighted down."""
        pool, width = self.pool, len(self.pool.terms)
        trust = 1 / np.sqrt(
            1 + (_lengths(draft.misses) / (OUTLYING * max(draft.typical_miss, self.rounding) + EXACT)) ** 2
        )
        known = pool.fixed.any(axis=0)
        matrix = np.empty((width + self.data.states, len(trust))).T
        matrix[:, :width], matrix[:, width:] = integrals, self.changes - integrals[:, known] @ pool.fixed[:, known].T
        matrix *= trust[:, None]
        if width <= SHARED_TERMS:
            matrix = triangle(matrix, overwrite=True)
        problems, prices = [], pool.prices(self.values)
        for i, free in enumerate(map(np.flatnonzero, pool.free)):
            floor = float(trust @ trust * (0.1 * EXACT * self.data.scale[i]) ** 2)
            rules = Rules(prices[free], np.zeros_like(free), pool.most_terms[i : i + 1], float(self.values), floor)
            problems.append(Regression.of(triangle(matrix[:, [*free, width + i]], overwrite=True), rules))
        return problems

    def improved(self, draft: Draft, integrals: np.ndarray) -> np.ndarray:
        """The weights of the next round."""
        weights, active = self.pool.fixed.copy(), self.pool.active(self.pool.weights(draft.entries))
        for i, problem in enumerate(self.regressions(draft, integrals)):
            free = self.pool.free[i]
            starts = [np.flatnonzero(active[i, free]), np.arange(0), np.arange(free.sum())]
            weights[i, free] = problem.solve(problem.search(starts)[0])
        return weights

    def run(self, entries: Entries, rounds: int, miss: float = 1.0) -> Draft:
        """The best draft of up to `rounds` rounds from these equations."""
        best, integrals = self.follow(self.pool.weights(entries), miss)
        if (self.pool.active(self.pool.weights(entries)).sum(axis=1) > self.pool.most_terms).any():
            best = replace(best, score=np.inf)
        draft, idle = best, 0
        for _ in range(rounds):
            draft, integrals = self.follow(self.improved(draft, integrals), draft.typical_miss)
            gain = (best.score - draft.score) / (self.values * self.data.states)
            idle = 0 if gain > 0.05 else idle + (PATIENCE if abs(gain) < 1e-3 else 1)
            best = draft if gain > 0 else best
            if idle >= PATIENCE or best.miss < 0.1 * EXACT:
                break
        return best
