"""What a learned function minimises over a sample of pairs: the error of a rate of change, or its own speed.

Values have the shape (…, 2, m): the two ends of m pairs. The first `fitted` pairs are fitted and the rest held out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

# Features are about orthonormal. A combination with a smaller mean square is lost in the rounding of their Gram matrix.
NEGLIGIBLE = 1e-11
# Floats in a block of features (1 MB), which then stays in the cache.
BLOCK_FLOATS = 1 << 17
# Serial correlation is measured on this many stretches of the fitted pairs.
BATCHES = 50
# A function is better if it lowers the held-out loss by this share, and by this many standard errors. Heavy tails
# make that error large, so the last share is enough by itself.
LEAST_GAIN, LEAST_SCORE, CLEAR_GAIN = 0.02, 2.0, 0.75

# The values (p, 2, ·) of p features on a slice of the pairs.
Features = Callable[[slice], np.ndarray]


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best weights. Near them the loss is `loss` + δᵀ `curvature` δ."""

    weights: np.ndarray
    loss: float
    curvature: np.ndarray


class Objective(Protocol):
    """A loss of order one for a useless function. Below `floor` there is nothing more to learn."""

    @property
    def fitted(self) -> int: ...

    @property
    def floor(self) -> float: ...

    def optimum(self, features: Features) -> Optimum:
        """The best combination of the features on the fitted pairs."""

    def residuals(self, values: np.ndarray, part: slice) -> np.ndarray:
        """One number for each pair of the part, whose mean square is the loss there. `values` are of that part."""

    def descent(self, values: np.ndarray) -> np.ndarray:
        """(2, fitted), the direction in which a function's values on the fitted pairs should move."""


def given(values: np.ndarray) -> Features:
    """Features that are already evaluated."""
    return lambda part: values[..., part]


def _blocks(features: Features, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    size = max(BLOCK_FLOATS // (2 * len(features(slice(0, 1)))), 512)
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        yield part, features(part)


@dataclass(frozen=True, eq=False)
class Rate:
    """|target − (f(x) + f(y)) / 2|², the trapezoidal rule for an increment of unit variance.

    The logarithm of a frame that holds f has f as that row, up to dt². Fitted to f(x) alone, f would also have to
    hold its own time derivative, which takes larger bonds.
    """

    target: np.ndarray
    fitted: int
    floor: float

    def optimum(self, features: Features) -> Optimum:
        gram, dots = np.zeros(()), np.zeros(())
        for part, values in _blocks(features, self.fitted):
            summed = values[:, 0] + values[:, 1]
            gram, dots = gram + summed @ summed.T, dots + summed @ self.target[part]
        gram, dots = gram / (4 * self.fitted), dots / (2 * self.fitted)
        gram[np.diag_indices(len(gram))] += NEGLIGIBLE * np.maximum(np.diag(gram), 1.0)
        weights = cho_solve(cho_factor(gram, check_finite=False), dots, check_finite=False)
        return Optimum(weights, max(np.mean(self.target[: self.fitted] ** 2) - weights @ dots, NEGLIGIBLE), gram)

    def residuals(self, values: np.ndarray, part: slice) -> np.ndarray:
        return self.target[part] - values.mean(axis=0)

    def descent(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.residuals(values, slice(self.fitted)), values.shape)


@dataclass(frozen=True, eq=False)
class Slowness:
    """|f(y) − f(x)|² / 2|f|², one less the autocorrelation, for the part of f that is orthogonal to `known`.

    Its minima are the slow eigenfunctions of a reversible process (the variational principle of Noé and Nüske 2013).
    `known` (k, 2, m) starts with the constant.
    """

    known: np.ndarray
    fitted: int
    floor: float = NEGLIGIBLE

    def spectrum(self, features: Features) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The stationary losses, rising; their weights in columns; and the matrices of numerator and denominator."""
        k, sums, steps = len(self.known), np.zeros(()), np.zeros(())
        for part, values in _blocks(features, self.fitted):
            summed, step = np.empty((2, k + len(values), values.shape[2]))
            for rows, (x, y) in (
                (slice(k), self.known[..., part].swapaxes(0, 1)),
                (slice(k, None), values.swapaxes(0, 1)),
            ):
                np.add(y, x, out=summed[rows])
                np.subtract(y, x, out=step[rows])
            sums, steps = sums + summed @ summed.T, steps + step @ step.T
        sizes, steps = (sums + steps) / (4 * self.fitted), steps / (2 * self.fitted)
        scales = np.sqrt(np.maximum(np.diag(sizes)[k:], 1.0))
        beside = np.vstack([-np.linalg.lstsq(sizes[:k, :k], sizes[:k, k:])[0], np.eye(len(scales))])
        sizes, steps = beside.T @ sizes @ beside, beside.T @ steps @ beside
        squares, vectors = np.linalg.eigh(sizes / scales / scales[:, None])
        alive = squares > np.sqrt(NEGLIGIBLE)
        whitener = vectors[:, alive] / np.sqrt(squares[alive]) / scales[:, None]
        losses, vectors = np.linalg.eigh(whitener.T @ steps @ whitener)
        return np.maximum(losses, NEGLIGIBLE), whitener @ vectors, steps, sizes

    def optimum(self, features: Features) -> Optimum:
        losses, weights, steps, sizes = self.spectrum(features)
        if not len(losses):
            return Optimum(np.zeros(len(steps)), 1.0, np.eye(len(steps)))
        own = sizes @ weights[:, 0]  # the loss does not change with the scale of f, which this term fixes
        curvature = steps - losses[0] * sizes + np.outer(own, own) + np.sqrt(NEGLIGIBLE) * np.eye(len(own))
        return Optimum(weights[:, 0], float(losses[0]), curvature)

    def remainder(self, values: np.ndarray, part: slice) -> np.ndarray:
        """The function less its projection on `known`, with unit mean square on the part; zero if nothing is left."""
        known, flat = self.known[..., part].reshape(len(self.known), -1), values.ravel()
        left = flat - np.linalg.lstsq(known @ known.T, known @ flat)[0] @ known
        size = np.mean(left**2)
        return (left / np.sqrt(size) if size > NEGLIGIBLE * np.mean(flat**2) else 0 * left).reshape(values.shape)

    def residuals(self, values: np.ndarray, part: slice) -> np.ndarray:
        x, y = left = self.remainder(values, part)
        return (y - x) / np.sqrt(2) if left.any() else np.ones(len(x))

    def descent(self, values: np.ndarray) -> np.ndarray:
        part = slice(self.fitted)
        x, y = left = self.remainder(values, part)
        return self.remainder(np.mean((y - x) ** 2) / 2 * left + [y - x, x - y], part)


def held_out(objective: Objective, values: np.ndarray) -> np.ndarray:
    """The squared residuals of a function, given on all pairs, on those held out."""
    part = slice(objective.fitted, None)
    return objective.residuals(values[..., part], part) ** 2


def is_better(losses: np.ndarray, rival: np.ndarray) -> bool:
    """Whether these losses of the held-out pairs are lower than the rival's, by more than chance."""
    gains = rival - losses
    error = np.sqrt(gains.var() * overdispersion(gains) / len(gains))
    return bool(gains.mean() > np.clip(LEAST_SCORE * error, LEAST_GAIN * rival.mean(), CLEAR_GAIN * rival.mean()))


def overdispersion(terms: np.ndarray) -> np.ndarray:
    """The factor, at least one, by which serial correlation raises the variance of a sum along the last axis."""
    size = max(terms.shape[-1] // BATCHES, 1)
    batches = terms[..., : terms.shape[-1] // size * size].reshape(*terms.shape[:-1], -1, size).sum(axis=-1)
    return np.maximum(batches.var(axis=-1) / (size * terms.var(axis=-1) + np.finfo(float).tiny), 1.0)
