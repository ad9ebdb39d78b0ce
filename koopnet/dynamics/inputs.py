"""The interpolation of a sampled input between its samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

KINDS = ("held", "linear", "cubic")


@dataclass(frozen=True)
class Interpolation:
    """An input is held until the next sample, linear or a cubic spline, and acts after `dead_time`."""

    kind: str = "held"
    dead_time: float = 0.0

    def __str__(self) -> str:
        return self.kind + (f", after a dead time of {self.dead_time:.4g}" if self.dead_time else "")

    def curve(self, times: np.ndarray, values: np.ndarray) -> "scipy.interpolate.PPoly":
        """Return the interpolant of these samples, without the dead time."""
        if self.kind == "cubic":
            return scipy.interpolate.CubicSpline(times, values)
        return scipy.interpolate.PPoly(
            np.array([np.diff(values) / np.diff(times) * (self.kind == "linear"), values[:-1]]), times
        )


def over_steps(values: np.ndarray, durations: np.ndarray, how: Sequence[Interpolation]) -> np.ndarray:
    """Return each input over each step as a polynomial in the elapsed fraction of the step, (N, inputs, powers).

    `values` is (N, inputs), and a duration of 0 ends a run. Before a run starts, an input has its first value.
    """
    held = [each == Interpolation() for each in how]
    found = np.zeros((*values.shape, 1 if all(held) else 4))
    found[:, :, 0] = values
    ends = np.flatnonzero(np.append(durations[:-1], 0) == 0)
    for first, last in zip([0, *(ends[:-1] + 1)], ends, strict=True) if not all(held) else ():
        steps = durations[first:last]
        times = np.concatenate([[0.0], np.cumsum(steps)])
        for k in np.flatnonzero(np.logical_not(held)).tolist() if len(steps) else ():
            curve = how[k].curve(times, values[first : last + 1, k])
            if how[k].dead_time:
                found[first:last, k] = _projected(curve, times - how[k].dead_time)
                found[last, k, 0] = curve(max(times[-1] - how[k].dead_time, 0.0))
            else:
                found[first:last, k, : len(curve.c)] = curve.c[::-1].T * steps[:, None] ** np.arange(len(curve.c))
    return found


def on_nodes(nodes: np.ndarray, times: np.ndarray, values: np.ndarray, how: Sequence[Interpolation]) -> np.ndarray:
    """Do as `over_steps` for one run, but over the steps between `nodes`, which include the `times` of the rows."""
    last = np.append(np.diff(times) > 0, True)
    times, values = times[last], values[last]
    found = np.zeros((len(nodes), len(how), 1 if all(each == Interpolation() for each in how) else 4))
    found[:, :, 0] = values[np.maximum(np.searchsorted(times, nodes + 1e-9 * np.ptp(nodes), "right") - 1, 0)]
    for k, each in enumerate(how):
        if each != Interpolation() and len(times) > 1:
            curve, late = each.curve(times - times[0], values[:, k]), nodes - times[0] - each.dead_time
            found[:-1, k] = _projected(curve, late)
            found[-1, k, 0] = curve(max(late[-1], 0.0))
    return found


def with_clock(curves: np.ndarray, times: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Append time as a last input to curves from `over_steps`."""
    curves = np.pad(curves, ((0, 0), (0, 1), (0, curves.shape[2] == 1)))
    curves[:, -1, 0], curves[:, -1, 1] = times, durations
    return curves


def _projected(curve: "scipy.interpolate.PPoly", times: np.ndarray) -> np.ndarray:
    """Project the curve on a cubic over each step. A delay puts a knot inside, so each side has its own quadrature."""
    starts, steps = times[:-1, None], np.diff(times)[:, None]
    knots = np.clip((curve.x[np.searchsorted(curve.x, starts)] - starts) / steps, 0, 1)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    shares = np.hstack([knots * (nodes + 1) / 2, knots + (1 - knots) * (nodes + 1) / 2])
    weighted = curve(np.maximum(starts + steps * shares, 0)) * np.hstack([knots * weights, (1 - knots) * weights]) / 2
    moments = np.einsum("nq,nqp->pn", weighted, shares[:, :, None] ** np.arange(4))
    return np.linalg.solve(1 / (np.arange(4) + np.arange(1, 5)[:, None]), moments).T
