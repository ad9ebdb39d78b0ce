"""The refinement of an initial estimate in many variables, which gives weights, terms, states and standard errors."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import scipy

from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.identify.initial.starts import Starts
from koopnet.identify.network.bootstrap import REPETITIONS, Replicates, replicates
from koopnet.identify.network.terms import terms_to_add, terms_to_drop
from koopnet.identify.network.variational import Path, Smoothed, bounded, optimise
from koopnet.memory import reserve
from koopnet.statespace import budget
from koopnet.statespace.data.observations import EXACT, NEGLIGIBLE_NOISE, deviation
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.parameters import Key, Parameters
from koopnet.statespace.model.prior import Offers

NAME = "4D-Var on the graph"
MOST_ROUNDS = 8
# The work allowed for each measured value, and the least in total. More terms mean more and costlier iterations in each
# solve, so this affords a sparse graph several rounds, and a dense one few or none.
WORK_PER_VALUE, LEAST_WORK = 1e5, 20 * budget.UNIT
# The fewest solves that give a result: some Gauss-Newton steps, and two draws of the bootstrap.
LEAST_SOLVES = 8 + 2 * REPETITIONS
# About this fraction of the noise variance stays in the residuals of a long run. The bootstrap then measures it.
LEFT = 0.95


@dataclass(frozen=True, eq=False)
class Refinement:
    """The refined fit. `spread` is a square root of the weights' covariance, and `systematic` flags model error."""

    smoothed: Smoothed
    spread: np.ndarray
    systematic: bool

    @property
    def path(self) -> Path:
        return self.smoothed.path

    @property
    def offers(self) -> Offers:
        """Each equation's own terms, and their divisors."""
        return Starts(self.path.problem).own_offers(self.path.theta.weights)

    @property
    def outliers(self) -> int:
        """The number of rows with a residual beyond six standard deviations, which Gaussian noise would not give."""
        return int(np.sum((self.path.misfits**2 > 6**2 * self.smoothed.noise[:, None]).any(axis=0)))

    def without(self, held_out: np.ndarray) -> Path:
        """Refit by one Gauss-Newton step, leaving out the steps that touch the held-out rows."""
        around = self.smoothed.linearized(~(held_out | np.roll(held_out, -1)))
        return around.stepped(around.solved())


@dataclass(frozen=True, eq=False)
class Matched:
    """A model too large for the Kalman likelihood: the result of integral matching, and any `refinement` of it."""

    match: Match
    refinement: Refinement | None


def _obstacle(problem: Problem, match: Match) -> str | None:
    """Return the reason for not refining the initial estimate, if there is one."""
    data, size = problem.data, deviation(match.step_residuals)
    if not data.measured.all():
        return "some states are hidden"
    if problem.trace.exhausted:
        return "the search was cut short"
    if problem.prior.sums is not None:
        return "it cannot conserve sums"
    if data.kind != "flow":
        return "it is only made for flows"
    if problem.prior.dictionary.atoms:
        return "the terms hold expressions"
    if match.error < EXACT or ((size < NEGLIGIBLE_NOISE * data.move(1)).all() and np.isfinite(data.values).all()):
        return "the noise is negligible"
    if not len(match.theta) or np.median(size) > 1:
        return "the equations explain too little"
    if len(data.values) * len(match.theta) > 2 * budget.STORED:
        return "the equations have too many terms"
    return None


def _spread(found: Smoothed, draws: list[Replicates]) -> np.ndarray:
    """Return a square root of the weights' covariance, inflated by Student's t to allow for the few repetitions."""
    changes = np.vstack([draw.changes for draw in draws])
    dispersion = np.maximum(np.mean([draw.dispersion for draw in draws], axis=0), 1.0)[found.path.theta.equations]
    return (
        (changes * np.sqrt(dispersion / len(changes))).T
        * scipy.special.stdtrit(len(changes), 0.975)
        / scipy.special.ndtri(0.975)
    )


def _sandwich(path: Path) -> np.ndarray:
    """Return the sandwich standard errors of integral matching. Unlike the bootstrap, they allow for model error."""
    matching = IntegralMatching(path.problem, Starts(path.problem).own_offers(path.theta.weights))
    return np.linalg.norm(matching.spread(*matching.evaluate(path.theta, path.error)), axis=1)


def _at_least(spread: np.ndarray, errors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Replace the rows of `spread` whose standard error is below `errors` by independent errors of that size."""
    independent = errors[:, None] * random.choice([-1, 1], spread.shape) / np.sqrt(spread.shape[1])
    return np.where((errors > np.linalg.norm(spread, axis=1))[:, None], independent, spread)


def _rounds(found: Smoothed, random: np.random.Generator, limit: float) -> tuple[Smoothed, list[Replicates]] | None:
    """Alternate between optimising and selecting terms, while another round would keep the work below `limit`.

    If the budget runs out, return the last fit whose bootstrap was complete, or None if there is none.
    """
    trace, dropped, best = found.path.problem.trace, Counter[Key](), None
    for left in reversed(range(MOST_ROUNDS)):
        before, found = trace.work, optimise(found)
        if (draw := replicates(found, random)) is None:
            break
        found, theta = replace(found, left=draw.left), found.path.theta
        found = replace(found, noise=found.measured_noise())
        best = found, [draw]
        trace.note(NAME, f"{len(theta)} terms, noise {np.sqrt(found.noise.mean()):.2g}")
        if trace.exhausted:
            break
        fewer = terms_to_drop(found.path, np.linalg.norm(_spread(*best), axis=1), 0.5)
        barred = {key for key, times in dropped.items() if times > 1}
        last = not left or trace.work + (trace.work - before) > limit
        more = [] if last or found.exact else terms_to_add(found.path, draw, barred)
        if last or not (fewer or more):  # only the last choice needs precise errors
            if (second := replicates(found, random)) is None:
                break
            best = found, [draw, second]
            fewer = terms_to_drop(found.path, np.linalg.norm(_spread(*best), axis=1))
        if last:
            break
        if not (fewer or more):
            return best
        dropped.update(fewer)
        entries = {key: theta.entries[key] for key in theta.entries.keys() - fewer}
        theta = Parameters.of(entries | dict.fromkeys(more, 0.0), theta.fixed)
        found = replace(found, path=replace(found.path, theta=theta))
    if best is not None:
        trace.note(NAME, "no further terms were added or dropped, since the rounds or the work ran out")
    return best


def refine(problem: Problem, match: Match) -> Refinement | None:
    """Refine an initial estimate. Return None, with the reason in the trace, if that is needless or impossible."""
    if (obstacle := _obstacle(problem, match)) is not None:
        problem.trace.skip(NAME, obstacle)
        return None
    # Three paths with their integrals; in single precision, two linearisations and two draws of the bootstrap.
    floats = 4 * len(match.theta.entries) + (2 * REPETITIONS + 24) * problem.data.states
    reserve(len(problem.data.values) * floats, f"refining {len(match.theta):,} weights", budget.FEWER_TERMS)
    data, random = problem.data, np.random.default_rng(0)
    size = deviation(match.step_residuals)
    noise = bounded(np.maximum(np.minimum(size / np.sqrt(2), data.roughness), data.rounding) ** 2)
    path = Path(problem, match.theta, data.points[:, : data.states], float(np.sqrt(noise.mean())))
    found = Smoothed(path, noise, np.maximum(size**2 - 4 * noise, 0.0), np.full(data.states, LEFT))
    limit = problem.trace.work + max(WORK_PER_VALUE * data.values.size, LEAST_WORK)
    if LEAST_SOLVES * found.linearized().solved().work > limit - problem.trace.work:
        terms = len(match.theta) / data.states
        problem.trace.skip(NAME, f"it would take too much work, with {terms:.0f} terms an equation")
        return None
    if (chosen := _rounds(found, random, limit)) is None:
        problem.trace.note(NAME, "given up, since the search was cut short")
        return None
    found, draws = chosen
    found = replace(found, converged=found.converged and all(draw.converged for draw in draws))
    spread = _spread(found, draws)
    if found.lacking.any():
        spread = _at_least(spread, _sandwich(found.path) * found.lacking[found.path.theta.equations], random)
    return Refinement(found, spread, all(draw.systematic for draw in draws))
