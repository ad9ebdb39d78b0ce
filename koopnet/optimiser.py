"""The one iteration behind every nonlinear least-squares fit in koopnet, and the code that says how it ended.

`minimise` owns the loop. A `Method` supplies its two halves: it examines a point, and it descends from one. The
likelihood of a state-space model, 4D-Var and the batched multistart are such methods. `LevenbergMarquardt` is the
method for a problem that needs nothing special.
"""

import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

Point = TypeVar("Point")
Extra = TypeVar("Extra")


class Status(enum.Enum):
    """Why an optimiser ended. The value says so in words."""

    NOT_STARTED = "it was not started"
    CONVERGED = "it converged"
    STALLED = "no step improved the fit"
    SLOW = "its progress was too slow"
    OUTCLASSED = "another fit was far better"
    OUT_OF_STEPS = "it took the most steps allowed"
    INTERRUPTED = "the search was cut short"
    UNDEFINED = "the equations are not defined on the data"


class Method(Protocol[Point]):
    """What `minimise` needs to know about a problem."""

    def examine(self, point: Point) -> tuple[Point, Status | None]:
        """Linearise about the point, and return it with the reason to end there, if there is one."""

    def descend(self, point: Point) -> Point | None:
        """Return the next point after the one that was just examined, or None if no step helps."""


def minimise(
    method: Method[Point], point: Point, iterations: int, interrupted: Callable[[], bool] = lambda: False
) -> tuple[Point, Status]:
    """Descend from a point until the method or `interrupted` ends it. Return the last point, and why it ended."""
    for _ in range(iterations):
        point, status = method.examine(point)
        if status is not None:
            return point, status
        if interrupted():
            return point, Status.INTERRUPTED
        if (following := method.descend(point)) is None:
            return point, Status.STALLED
        point = following
    return point, Status.OUT_OF_STEPS


class DampedSteps:
    """The Levenberg-Marquardt steps of min |J step − r|, for any damping, from one singular value decomposition.

    The columns of J are scaled to unit length first, so the steps do not depend on the units of the unknowns.
    Directions whose singular value is below `cutoff` are left alone. `gain` is what the undamped step takes off |r|².
    """

    def __init__(self, jacobian: np.ndarray, residual: np.ndarray, cutoff: float = 1e-13) -> None:
        self.sizes, self.cutoff = np.linalg.norm(jacobian, axis=0) + 1e-300, cutoff
        left, self.values, right = np.linalg.svd(jacobian / self.sizes, full_matrices=False)
        self.right, self.target = right.conj(), np.where(self.values > cutoff, left.conj().T @ residual, 0.0)
        self.gain = float(np.vdot(self.target, self.target).real)

    def step(self, damping: float = 0.0) -> np.ndarray:
        return (self.target * self.values / (self.values**2 + damping + self.cutoff**2)) @ self.right / self.sizes

    @property
    def spread(self) -> np.ndarray:
        """A square root of the covariance of the unknowns, for residuals of unit variance."""
        return self.right.T / (self.values + self.cutoff) / self.sizes[:, None]


class Linearised(NamedTuple, Generic[Extra]):
    """A least-squares problem at given `values` of its unknowns: the sum of squares, J, r, and whatever else."""

    values: np.ndarray
    misfit: float
    jacobian: np.ndarray
    residual: np.ndarray
    extra: Extra


class LevenbergMarquardt(Generic[Extra]):
    """The Levenberg-Marquardt method. Each trial step counts as an iteration, whether it is taken or not.

    Args:
        evaluate: linearises the problem at some values, or returns None where it is not defined.
        negligible: the gain, for a given misfit, that is not worth another step.
        damping: the first one to try.
    """

    # Beyond this damping a step is too short to matter.
    MOST_DAMPING = 100.0

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Linearised[Extra] | None],
        negligible: Callable[[float], float],
        damping: float = 0.0,
    ) -> None:
        self.evaluate, self.negligible, self.damping = evaluate, negligible, damping
        self.steps: DampedSteps | None = None
        self._examined: Linearised[Extra] | None = None

    def examine(self, point: Linearised[Extra]) -> tuple[Linearised[Extra], Status | None]:
        before, self._examined = self._examined, point
        if point is before:
            return point, None
        if before is not None and before.misfit - point.misfit < 0.3 * self.negligible(before.misfit):
            return point, Status.SLOW
        self.steps = DampedSteps(point.jacobian, point.residual, 1e-10)
        return point, Status.CONVERGED if self.steps.gain < self.negligible(point.misfit) else None

    def descend(self, point: Linearised[Extra]) -> Linearised[Extra] | None:
        assert self.steps is not None
        trial = self.evaluate(point.values + self.steps.step(self.damping))
        if trial is not None and trial.misfit < point.misfit:
            self.damping /= 10
            return trial
        if self.damping > self.MOST_DAMPING:
            return None
        self.damping = max(10 * self.damping, self.steps.values[-1] ** 2)
        return point
