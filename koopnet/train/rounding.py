"""Cutting the bonds of a state, or of an operator applied to a state, and saying what that cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from koopnet.checks import finite_number, whole_number
from koopnet.errors import KoopnetError
from koopnet.train.chains import Cores, scaled

# A product is first sketched at twice the final bond and this much more, so that the second, exact stage sees
# nearly all that is discarded.
OVERSAMPLING = 8
# The logarithm of the largest core whose square is still a float.
LARGEST_LOG = 345.0


@dataclass(frozen=True)
class Limits:
    """How far a bond is cut: to `max_bond`, and further while that changes the norm by under `cutoff` of it."""

    max_bond: int | None
    cutoff: float

    def __post_init__(self) -> None:
        if self.max_bond is not None:
            whole_number(self.max_bond, "max_bond", 1)
        if finite_number(self.cutoff, "cutoff", 0.0) >= 1:
            raise KoopnetError(f"cutoff is the relative error allowed at each bond, so {self.cutoff} must be below 1")

    def keep(self, values: np.ndarray) -> tuple[int, float]:
        """How many of these falling singular values stay, and the share of the squared norm in the rest."""
        if not values[0]:
            return 1, 0.0
        tails = np.append(np.cumsum((values[::-1] / values[0]) ** 2)[::-1], 0.0)
        rank = max(min(int(np.count_nonzero(tails > self.cutoff**2 * tails[0])), self.max_bond or len(values)), 1)
        return rank, float(tails[rank] / tails[0])


@dataclass(frozen=True, eq=False)
class Rounded:
    """exp(log_norm) · cores, where the cores have norm one (or are zero), within the relative `error`."""

    cores: Cores
    log_norm: float
    error: float

    def state(self) -> Cores:
        """The cores with their norm."""
        if self.log_norm > LARGEST_LOG * len(self.cores):
            raise KoopnetError("the state has grown beyond the range of a float. Rescale it, or take a shorter time.")
        return scaled(self.cores, self.log_norm)


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD, by the slower driver where the quick one does not converge."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        u, s, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


def unit(array: np.ndarray) -> tuple[np.ndarray, float]:
    """The array divided by its largest magnitude, and the logarithm of that; −∞ for zeros."""
    peak = float(np.abs(array).max())
    return (array / peak, math.log(peak)) if peak else (array, -math.inf)


def left_canonical(cores: Sequence[np.ndarray]) -> tuple[Cores, np.ndarray, float]:
    """Orthonormal cores Q, a matrix R and a number s, with cores = exp(s) Q R."""
    result, carried, log_scale = [], np.ones((1, 1)), 0.0
    for core in cores:
        unitary, carried = np.linalg.qr(np.tensordot(carried, core, 1).reshape(-1, core.shape[2]))
        carried, log_peak = unit(carried)
        result.append(unitary.reshape(-1, core.shape[1], len(carried)))
        log_scale += log_peak
    return result, carried, log_scale


def rounded(cores: Sequence[np.ndarray], limits: Limits) -> Rounded:
    """The state with its bonds cut by SVD (Oseledets 2011, algorithm 2)."""
    return _cut(*left_canonical(cores), limits)


def _cut(orthonormal: Cores, carried: np.ndarray, log_scale: float, limits: Limits) -> Rounded:
    if log_scale == -math.inf:
        return Rounded([np.zeros((1, core.shape[1], 1)) for core in orthonormal], log_scale, 0.0)
    cores, lost = [], 0.0
    for core in reversed(orthonormal):
        u, s, vh = svd((core @ carried).reshape(len(core), -1))
        rank, share = limits.keep(s)
        cores.append(vh[:rank].reshape(rank, core.shape[1], -1))
        carried, lost = u[:, :rank] * s[:rank], lost + share * (1 - lost)
    norm = float(abs(carried[0, 0]))
    cores[-1] = cores[-1] * (carried[0, 0] / norm)
    return Rounded(cores[::-1], log_scale + math.log(norm), math.sqrt(lost))


def rounded_product(
    operator: Sequence[np.ndarray], state: Sequence[np.ndarray], limits: Limits, rng: np.random.Generator
) -> Rounded:
    """operator · state, rounded, without forming the cores of the product.

    Where the product's bond is well above `max_bond`, what lies to its right is replaced by a random sketch
    (randomise, then orthogonalise: Al Daas et al. 2023), and the error is then an estimate.
    """
    width = math.inf if limits.max_bond is None else 2 * limits.max_bond + OVERSAMPLING
    rights = [np.ones((1, 1, 1))]  # (state bond, operator bond, sketch)
    for w, core in zip(operator[:0:-1], state[:0:-1], strict=True):
        block = np.tensordot(w, np.tensordot(core, rights[-1], 1), ((2, 3), (1, 2))).transpose(2, 0, 1, 3)
        matrix = block.reshape(len(core) * len(w), -1)
        if min(matrix.shape) > width:
            matrix = matrix @ rng.standard_normal((matrix.shape[1], int(width)))
        elif matrix.shape[1] > len(matrix):
            matrix = np.transpose(np.linalg.qr(matrix.T, mode="r"))
        rights.append(unit(matrix)[0].reshape(len(core), len(w), -1))
    cores, carried, log_scale = [], np.ones((1, 1, 1)), 0.0
    for w, core, right in zip(operator, state, reversed(rights), strict=True):
        block = np.tensordot(np.tensordot(carried, core, (1, 0)), w, ((1, 2), (0, 2))).transpose(0, 2, 1, 3)
        matrix = block.reshape(len(carried) * w.shape[1], -1)
        unitary = np.linalg.qr(matrix @ right.reshape(matrix.shape[1], -1))[0]
        cores.append(unitary.reshape(len(carried), w.shape[1], -1))
        carried, log_peak = unit((unitary.conj().T @ matrix).reshape(-1, *right.shape[:2]))
        log_scale += log_peak
    return _cut(cores, carried[0], log_scale, limits)
