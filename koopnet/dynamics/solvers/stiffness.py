"""A solver that is explicit while it can be, and implicit while the equations are stiff.

LSODA does this too, but SciPy's cannot run in two threads before 1.17, never frees its work arrays in 1.17, and
reports a failure by a warning, which only a filter on the whole process can hide.
"""

from collections.abc import Callable

import numpy as np
import scipy

# A step times the fastest rate is about 0.2 where accuracy limits it. DOP853 is stable up to 6, but its interpolant
# loses digits before that. Between these two values the method in use is kept.
STIFF, RESOLVED = 2.0, 0.1
# The eigenvalues are checked after this many steps plus one for each state, since their cost is cubic in the states.
STEPS_BETWEEN_LOOKS = 10
# Radau's error estimate is of order 3 and its error of order 5, so it is as accurate at this multiple of a tolerance.
IMPLICIT_SLACK = 100.0

Slope = Callable[[float, np.ndarray], np.ndarray]


class Solver:
    """Steps dy/dt = slope(t, y) towards `end`. `t` and `y` stay as they are if no step can be taken."""

    def __init__(
        self,
        slope: Slope,
        jacobian: Slope,
        t: float,
        y: np.ndarray,
        end: float,
        *,
        rtol: float,
        atol: np.ndarray,
        longest: float,
        first: float | None = None,
    ) -> None:
        self.slope, self.jacobian, self.t, self.y, self.end = slope, jacobian, t, y, end
        self.rtol, self.atol, self.longest, self.first = rtol, atol, longest, first
        self._method: scipy.integrate.DOP853 | scipy.integrate.Radau | None = None
        self._interpolant: scipy.integrate.DenseOutput | None = None
        self._steps = 0

    def step(self) -> None:
        self._steps, self._interpolant = self._steps + 1, None
        if self._method is None:
            if not np.isfinite(self.slope(self.t, self.y)).all():  # the first step would be NaN, and halved for ever
                return
            self._method = self._started(False, self.first)
        elif self._steps % (STEPS_BETWEEN_LOOKS + len(self.y)) == 0:
            self._choose(self._method)
        try:
            self._method.step()
        except ValueError as error:  # Radau's linear algebra refuses a slope that is not finite
            if "infs or NaNs" not in str(error):
                raise
        self.t, self.y = self._method.t, self._method.y

    def between(self, times: np.ndarray) -> np.ndarray:
        """The states at times within the last step, a row each."""
        assert self._method is not None
        self._interpolant = self._interpolant or self._method.dense_output()
        return self._interpolant(times).T

    def _choose(self, method: "scipy.integrate.DOP853 | scipy.integrate.Radau") -> None:
        reach = method.step_size * np.abs(np.linalg.eigvals(self._finite_jacobian(self.t, self.y))).max()
        implicit = isinstance(method, scipy.integrate.Radau)
        if reach < RESOLVED if implicit else reach > STIFF:
            self._method = self._started(not implicit, min(method.step_size, abs(self.end - self.t)))

    def _finite_jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        """Return the Jacobian with zeros for infinite entries, as of √x at 0. Newton's method needs it only roughly."""
        return np.nan_to_num(self.jacobian(t, y), posinf=0.0, neginf=0.0)

    def _started(self, implicit: bool, first: float | None = None) -> "scipy.integrate.DOP853 | scipy.integrate.Radau":
        problem = self.slope, self.t, self.y, self.end, self.longest
        if implicit:
            return scipy.integrate.Radau(
                *problem, IMPLICIT_SLACK * self.rtol, self.atol, self._finite_jacobian, first_step=first
            )
        return scipy.integrate.DOP853(*problem, self.rtol, self.atol, first_step=first)
