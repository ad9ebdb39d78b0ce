"""From an initial estimate in many variables to refined weights, terms, states and standard errors."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import scipy

from koopnet.identify import budget
from koopnet.identify.matching import Match
from koopnet.identify.network.bootstrap import Replicates, replicates
from koopnet.identify.network.terms import needless, wanted
from koopnet.identify.network.variational import Path, Smoothed, bounded, optimise
from koopnet.identify.observations import EXACT, NEGLIGIBLE_NOISE, deviation
from koopnet.identify.parameters import Key, Parameters
from koopnet.identify.prior import Library
from koopnet.identify.problem import Problem
from koopnet.identify.starts import Starts

NAME = "4D-Var on the graph"
MOST_ROUNDS = 8
# About this share of the noise's variance stays in the misfits of a long run. The bootstrap then measures it.
LEFT = 0.95


@dataclass(frozen=True, eq=False)
class Refinement:
    """`spread` is a root of the weights' covariance. A `systematic` misfit is more than noise explains."""

    smoothed: Smoothed
    spread: np.ndarray
    systematic: bool

    @property
    def path(self) -> Path:
        return self.smoothed.path

    @property
    def library(self) -> Library:
        """Each equation's own terms, and their divisors."""
        return Starts(self.path.problem).own_library(self.path.theta.entries)

    @property
    def outliers(self) -> int:
        """The rows with a value that is off by more than any of Gaussian noise would be."""
        return int(np.sum((self.path.misfits**2 > 6**2 * self.smoothed.noise[:, None]).any(axis=0)))

    def without(self, held_out: np.ndarray) -> Path:
        """One Gauss-Newton step without these rows, and the steps that touch them."""
        around = self.path.linearized(self.smoothed.noise, ~(held_out | np.roll(held_out, -1)))
        return around.stepped(around.solved())


def _obstacle(problem: Problem, match: Match) -> str | None:
    """Why the match should stand as it is."""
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
    """Widened by Student's factor, so that the usual 95% interval allows for the few repetitions."""
    changes = np.vstack([draw.changes for draw in draws])
    dispersion = np.maximum(np.mean([draw.dispersion for draw in draws], axis=0), 1.0)[found.path.theta.rows]
    return (
        (changes * np.sqrt(dispersion / len(changes))).T
        * scipy.special.stdtrit(len(changes), 0.975)
        / scipy.special.ndtri(0.975)
    )


def refine(problem: Problem, match: Match) -> Refinement | None:
    """None if there is nothing to gain or it cannot be done, and then the trace says why."""
    if (obstacle := _obstacle(problem, match)) is not None:
        problem.trace.note(NAME, f"skipped, since {obstacle}")
        return None
    data, random, dropped = problem.data, np.random.default_rng(0), Counter[Key]()
    noise = bounded(np.maximum(deviation(match.step_residuals) / np.sqrt(2), data.rounding) ** 2)
    path = Path(problem, match.theta, data.points[:, : data.states], float(np.sqrt(noise.mean())))
    found = Smoothed(path, noise, np.full(data.states, LEFT))
    for left in reversed(range(MOST_ROUNDS)):
        found = optimise(found)
        draws = [replicates(found, random)]
        found, theta = replace(found, left=draws[0].left), found.path.theta
        found, last = replace(found, noise=found.measured_noise()), not left or problem.trace.exhausted
        problem.trace.note(NAME, f"{len(theta)} terms, noise {np.sqrt(found.noise.mean()):.2g}")
        fewer = needless(found.path, np.linalg.norm(_spread(found, draws), axis=1), 0.5)
        more = [] if last else wanted(found.path, draws[0], {key for key, times in dropped.items() if times > 1})
        if last or not (fewer or more):  # only the last choice needs precise errors
            draws.append(replicates(found, random))
            fewer = needless(found.path, np.linalg.norm(_spread(found, draws), axis=1))
        if last or not (fewer or more):
            break
        dropped.update(fewer)
        entries = {key: theta.entries[key] for key in theta.entries.keys() - fewer}
        theta = Parameters.of(entries | dict.fromkeys(more, 0.0), theta.fixed)
        found = replace(found, path=replace(found.path, theta=theta))
    found = replace(found, converged=found.converged and all(draw.converged for draw in draws))
    return Refinement(found, _spread(found, draws), all(draw.systematic for draw in draws))
