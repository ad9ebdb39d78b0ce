"""The weak form in which laws are proposed: changes of the state are regressed on integrals of terms along its path.

No equation is integrated here, so a law is fitted in milliseconds. The likelihood makes the final choice.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from koopnet.dynamics.field import Field
from koopnet.statespace.data.observations import NEGLIGIBLE_NOISE, Observations
from koopnet.statespace.steps.interface import Successors

# The most rows in the regression, and the most steps that those rows may sum over.
ROWS, STEPS = 256, 1024
# The number of snapshots through which a path is interpolated.
STENCIL = 10
# With evenly spaced times, that interpolation magnifies errors by less than this (its Lebesgue constant).
MAGNIFICATION = 18.0
# The least error that is assumed for a change of state, in standard deviations.
PRECISION = 1e-11
# A hidden state follows the equations that estimated it, so its changes are given this relative error.
UNSEEN = 0.02


@dataclass(frozen=True, eq=False)
class WeakForm:
    """Σ quadrature · F(points) ≈ changes.

    Attributes:
        points: (Q, variables), with the time as a further column if there is a clock.
        quadrature: (R, Q).
        changes, errors: (R, d). The errors are those of interpolating the path.
        noise: for each state, the covariance (R, R) that noise gives its changes, or only the variances (R,).
    """

    points: np.ndarray
    quadrature: "scipy.sparse.csr_array"
    changes: np.ndarray
    errors: np.ndarray
    noise: list[np.ndarray]


def noise_of(data: Observations, fitted: np.ndarray) -> np.ndarray:
    """Return each state's noise in standard deviations: the `fitted` level, or less if high differences show less."""
    if len(rows := data.spans(STENCIL)) < 40:
        return fitted * data.measured
    # Kinks and spikes inflate many differences, but noise inflates all, so a low quantile measures the noise.
    differences = np.diff(data.points[:, : data.states] / data.scale, STENCIL, axis=0)[rows] / np.sqrt(
        data.profile[rows]
    )
    bound = np.quantile(np.abs(differences), 0.2, axis=0) / 0.253 / math.sqrt(math.comb(2 * STENCIL, STENCIL))
    # Normalised differences of noise keep their size as the order rises, while those of a coarse signal fall.
    bound *= np.where(data.roughness_at(STENCIL) > 0.6 * data.roughness, 1.2, 0.1)
    return np.minimum(fitted, np.maximum(bound, data.rounding)) * data.measured


def weak_form(
    data: Observations, states: np.ndarray, noise: np.ndarray, flow: Successors, field: Field | None
) -> WeakForm:
    """Build the weak form along `states`. `flow` holds the steps from them under the best equations so far, `field`.

    Where those steps are more accurate than the quadrature, they are used to cancel its error (defect correction).
    """
    blur, values = noise * data.scale * np.sqrt(data.profile), np.where(np.isnan(data.values), states, data.values)
    noisy = data.kind == "flow" and data.lag > 1 and (noise > NEGLIGIBLE_NOISE * data.move(1)).any()
    steps = _stretches(data) if noisy else _spread(data)
    transitions, changes = flow.transitions[steps], values[steps + 1] - values[steps] * (not data.discrete)
    if data.kind == "flow":
        points, quadrature, errors = _quadrature(data, states, blur, steps, 2 if noisy else 3)
    if data.kind == "flow" and field is not None:
        defects = np.abs(flow.ends[steps] - states[steps + 1])
        doubts = (
            np.einsum("nij,nj->ni", np.abs(transitions - np.eye(data.states)), defects) + 0.1 * defects + 0.01 * errors
        )
        corrections = quadrature @ field(points) - (flow.ends[steps] - states[steps])
        corrected = (doubts < errors) & np.isfinite(corrections)
        changes, errors = changes + np.where(corrected, corrections, 0.0), np.where(corrected, doubts, errors)
    elif data.kind != "flow":  # the step evaluates the equations once
        points, errors = data.at(states)[steps], np.zeros_like(changes)
        quadrature = scipy.sparse.diags_array(np.ones(len(steps)) if data.discrete else data.durations[steps])
    errors = errors + PRECISION * data.scale + UNSEEN * changes.std(axis=0) * ~data.measured
    windows, reach = _windows(data, steps), data.scale[:, None] / data.scale
    carried = np.clip(np.nan_to_num(transitions), -2 * reach, 2 * reach) * blur[steps, None, :]
    covariances = []
    for i in range(data.states):
        own = blur[steps + 1, i] ** 2 + np.sum(carried[:, i] ** 2, axis=1)
        shared = -(blur[steps, i] * carried[:, i, i])[1:] * (np.diff(steps) == 1)
        band = scipy.sparse.diags_array([shared, own, shared], offsets=[-1, 0, 1])
        covariances.append((windows @ band @ windows.T).toarray() if noisy else own)
    return WeakForm(
        points, scipy.sparse.csr_array(windows @ quadrature), windows @ changes, windows @ errors, covariances
    )


def _quadrature(
    data: Observations, states: np.ndarray, blur: np.ndarray, steps: np.ndarray, nodes: int
) -> tuple[np.ndarray, "scipy.sparse.sparray", np.ndarray]:
    """Return the Gauss points in each step, their weights, and errors estimated from two orders of interpolation."""
    shares, weights = np.polynomial.legendre.leggauss(nodes)
    shares = (shares + 1) / 2
    path, gap = _steadiest_path(data, states, steps, shares)
    gap = np.maximum(gap - 0.3 * blur[steps], 0) / data.scale
    gap[np.bincount(data.run)[data.run[steps]] < STENCIL] = np.minimum(data.move(1), 1.0) ** 2 / 50
    worst = gap.max(axis=1, keepdims=True)
    # Near a kink or a spike the interpolation converges slowly, so the gap between orders understates the error.
    errors = 4 * (gap + data.move(1) * worst) * np.minimum(1 + worst / 0.003, 10) * data.scale
    driving = data.inputs if data.times is None else data.clocked_inputs
    driving = np.einsum("nkp,qp->nqk", driving[steps], shares[:, None] ** np.arange(driving.shape[2]))
    points = np.concatenate([path, driving], axis=2).reshape(len(steps) * nodes, -1)
    return points, scipy.sparse.kron(scipy.sparse.diags_array(data.durations[steps]), weights[None] / 2), errors


def clipped_to_data(data: Observations, smoothed: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Clip the smoothed states to within three noise deviations of the data, from which a poor fit may stray."""
    blur = 3 * noise * data.scale * np.sqrt(data.profile)
    return np.where(np.isnan(data.values), smoothed, np.clip(smoothed, data.values - blur, data.values + blur))


def _spread(data: Observations) -> np.ndarray:
    """Choose at most `ROWS` single steps, spread evenly over both time and arc length."""
    steps = data.regressed_steps
    if len(steps) <= ROWS:
        return steps
    lengths = np.linalg.norm((data.points[steps + 1] - data.points[steps])[:, : data.states] / data.scale, axis=1)
    measure = np.cumsum(lengths + lengths.mean() + 1e-300)
    return steps[np.unique(np.searchsorted(measure, (np.arange(ROWS) + 0.5) / ROWS * measure[-1]))]


def _stretches(data: Observations) -> np.ndarray:
    """Choose consecutive steps: all of them, or eight evenly spaced stretches if there are too many."""
    if len(data.steps) <= STEPS:
        return data.steps
    firsts = np.linspace(0, len(data.steps) - STEPS // 8, 8).astype(int)
    return data.steps[np.unique(firsts[:, None] + np.arange(STEPS // 8))]


def _windows(data: Observations, steps: np.ndarray) -> "scipy.sparse.csr_array":
    """Return the test functions: hat functions over consecutive steps, which form a partition of unity."""
    hop = -(-len(steps) // ROWS)
    if hop == 1:
        return scipy.sparse.eye_array(len(steps), format="csr")
    pieces = np.split(np.arange(len(steps)), 1 + np.flatnonzero(np.diff(steps) > 1))
    counts = [max(round(len(piece) / hop), 1) for piece in pieces]
    places = np.concatenate(
        [
            first + np.linspace(0, count - 1, len(piece))
            for first, count, piece in zip(np.cumsum([0, *counts]), counts, pieces, strict=False)
        ]
    )
    lower, columns = np.floor(places).astype(int), np.arange(len(steps))
    entries = np.append(1 - (places - lower), places - lower), (np.append(lower, lower + 1), np.tile(columns, 2))
    return scipy.sparse.csr_array(entries, (sum(counts) + 1, len(steps)))[:-1]


def _steadiest_path(
    data: Observations, states: np.ndarray, steps: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolated path (steps, shares, d), and its gap (steps, d) to the path of the next lower order.

    With uneven times a high order can swing far outside the data. Such a step takes a lower order with a smaller gap.
    """
    (path, wild), (lower, next_wild) = (_path(data, states, steps, shares, STENCIL - k) for k in (0, 2))
    gap, lengths = np.abs(path - lower).max(axis=1), np.bincount(data.run)[data.run[steps]]
    gap[wild & (lengths <= STENCIL - 2)] = np.inf  # both orders use the whole run, so their gap says nothing
    for size in range(STENCIL - 4, 0, -2):
        if not wild.any():
            break
        lowest, last_wild = _path(data, states, steps, shares, size)
        own = np.abs(lower - lowest).max(axis=1)
        closer = wild & (size < lengths) & ((own / data.scale).max(axis=1) < (gap / data.scale).max(axis=1))
        path[closer], gap[closer] = lower[closer], own[closer]
        lower, wild, next_wild = lowest, wild & next_wild, last_wild
    return path, gap


def _path(
    data: Observations, states: np.ndarray, steps: np.ndarray, shares: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate through the `size` snapshots nearest each step (Lagrange), and flag the ill-conditioned steps."""
    lengths, clock = np.bincount(data.run)[data.run[steps]], np.append(0.0, np.cumsum(data.durations))
    path, wild = np.empty((len(steps), len(shares), data.states)), np.empty(len(steps), dtype=bool)
    for width in np.unique(widths := np.minimum(lengths, size)):
        own = steps[widths == width]
        first = np.clip(data.position[own] + 1 - width // 2, 0, lengths[widths == width] - width)
        rows = (own - data.position[own] + first)[:, None] + np.arange(width)
        knots = (clock[rows] - clock[own, None]) / data.durations[own, None]
        same = np.eye(width, dtype=bool)
        ratios = (shares[:, None, None] - knots[:, None, None, :]) / (knots[:, :, None] - knots[:, None, :] + same)[
            :, None
        ]
        basis = np.prod(np.where(same, 1.0, ratios), axis=3)
        path[widths == width] = states[own, None] + basis @ (states[rows] - states[own, None])
        wild[widths == width] = np.abs(basis).sum(axis=2).max(axis=1) > MAGNIFICATION
    return path, wild


class Rotated:
    """One equation's rows, rotated so that their errors are independent, with these `variances`.

    `known` is the part of its right side that is given, at the points.
    """

    def __init__(self, form: WeakForm, equation: int, known: np.ndarray) -> None:
        self.quadrature, noise, errors = form.quadrature, form.noise[equation], form.errors[:, equation] ** 2
        self.rotation: np.ndarray | None = None
        self.variances, self.systematic = noise + errors, errors
        if noise.ndim == 2:
            values, vectors = np.linalg.eigh(noise + np.diag(errors))
            self.rotation, self.variances = vectors.T.copy(), np.maximum(values, 1e-9 * values[-1])
            self.systematic = self.rotation**2 @ errors
        self._changes = form.changes[:, equation] - form.quadrature @ known

    def rotated(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.rotation is None else self.rotation @ rows

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Return the regression columns of terms that have these values (Q, terms) at the points."""
        return self.rotated(self.quadrature @ values)

    @cached_property
    def target(self) -> np.ndarray:
        return self.rotated(self._changes)
