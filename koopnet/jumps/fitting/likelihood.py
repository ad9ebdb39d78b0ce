"""What the search asks of a likelihood, and its maximisation by Fisher scoring with constants that are not negative."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from koopnet.jumps.fitting.library import Group, Model
from koopnet.optimiser import Status, minimise

# Scoring ends when a step would raise the log-likelihood by less than this for each ten constants, or
# by a hundredth of that if the likelihood is exact.
NEGLIGIBLE = 0.01
MOST_STEPS, MOST_HALVINGS = 40, 8
# Added to the diagonal of the information, scaled to 1, so that terms which the data cannot tell apart are solved for.
RIDGE = 1e-9


class Point(NamedTuple):
    """The log-likelihood of a model, and its derivatives by the model's p constants and then those of c candidates.

    `information` is (p, p + c), and `diagonal` holds each constant's information on itself.
    """

    model: Model
    value: float
    score: np.ndarray
    information: np.ndarray
    diagonal: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return np.array(list(self.model.values()))


class Likelihood(Protocol):
    """The likelihood of pairs of snapshots, or an approximation of it that simulations can correct."""

    exact: bool
    # A gain in the log-likelihood above this calls for `linearise` again.
    tolerance: float

    def use(self, rows: np.ndarray) -> None:
        """From now on take only the pairs where this mask is true."""

    def linearise(self, model: Model) -> float:
        """Take what the approximation holds fixed from this model. Return a log-likelihood that holds nothing fixed."""

    def correct(self, model: Model, simulated: np.ndarray) -> None:
        """Remove the approximation's bias, given (copies, m, d) successors of all pairs, drawn from this model."""

    def at(self, model: Model, candidates: Sequence[Group] = ()) -> Point:
        """The value and the derivatives. The candidates' constants are zero."""

    def longest_step(self, group: Group) -> float:
        """How far a constant may rise in one step of scoring, beyond doubling."""

    def scatter(self, model: Model) -> np.ndarray:
        """(p, p): the sum over pairs of the outer product of each pair's score."""


def inverse(information: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diag(information), 1e-200))
    scaled = information / np.outer(scale, scale) + RIDGE * np.eye(len(scale))
    return linalg.cho_solve(linalg.cho_factor(scaled), np.diag(1 / scale)) / scale[:, None] if len(scale) else scaled


def bounded_step(point: Point) -> np.ndarray:
    """The step to the maximum of the quadratic model over constants that are not negative, by an active set."""
    values, information = point.values, point.information
    step, free = np.zeros(len(values)), (values > 0) | (point.score > 0)
    for _ in range(len(values) + 1):
        target = step.copy()
        target[free] += inverse(information[np.ix_(free, free)]) @ (point.score - information @ step)[free]
        if not (crossing := np.flatnonzero(values + target < 0)).size:
            return target
        shares = (values + step)[crossing] / (step - target)[crossing]
        step += shares.min() * (target - step)
        reached = crossing[shares <= shares.min() + (0.2 if len(values) > 100 else 0)]  # many at once, to save solves
        step[reached], free[reached] = -values[reached], False
    return step


class _Scoring:
    """With few data the likelihood flattens towards infinite rates, while the information keeps promising gains.
    So a step is limited, and scoring also ends when the true gain was negligible."""

    def __init__(self, likelihood: Likelihood, size: int) -> None:
        self.likelihood, self.before = likelihood, -math.inf
        self.negligible = NEGLIGIBLE * (0.01 if likelihood.exact else 1) * (1 + size / 10)

    def examine(self, point: Point) -> tuple[Point, Status | None]:
        self.step, gained, self.before = bounded_step(point), point.value - self.before, point.value
        if self.step @ (point.score - point.information @ self.step / 2) < self.negligible:
            return point, Status.CONVERGED
        is_flat = gained < (10 * NEGLIGIBLE if (self.step > point.values / 2).any() else self.negligible / 10)
        return point, Status.SLOW if is_flat else None

    def descend(self, point: Point) -> Point | None:
        most = point.values + [self.likelihood.longest_step(group) for group in point.model]
        step = self.step / max((self.step / most).max(), 1)
        for halvings in range(MOST_HALVINGS):
            values = np.maximum(point.values + step / 2**halvings, 0)
            trial = self.likelihood.at(dict(zip(point.model, values.tolist(), strict=True)))
            if trial.value > point.value:
                return trial
        return None


def maximum(likelihood: Likelihood, start: Point) -> Point:
    """The best constants of a model. Groups whose constant ends at zero are dropped."""
    point, _ = minimise(_Scoring(likelihood, len(start.model)), start, MOST_STEPS)
    kept = point.values > 0
    model = {group: value for group, value in point.model.items() if value > 0}
    return Point(model, point.value, point.score[kept], point.information[np.ix_(kept, kept)], point.diagonal[kept])
