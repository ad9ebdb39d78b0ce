"""The logarithm of the reduced matrix, through its eigenvalues or, where they cannot serve, its Schur form."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from koopnet.errors import KoopnetError, ignoring
from koopnet.koopman.estimation.reduced import Reduced
from koopnet.linalg import real_times

# Diagonalising loses this factor of the machine's precision; beyond it, fewer than nine digits would be left.
ILL_CONDITIONED = 1e7
# A Koopman eigenvalue below this is zero to rounding. Its rate is reported as log(ZERO) / dt.
ZERO = 1e-12
# An eigenvalue whose angle passes this share of π has fewer than 2.2 samples a period.
NEAR_CUT = 0.9
# A residual below this share of a mode's change over a step is the data's rounding, and does not rank the mode.
EXACT_MODE = 1e-6


@dataclass(frozen=True, eq=False)
class Logarithm:
    """log(M) / dt on the frame's r features, with k modes in order of their residual.

    Attributes:
        center: (r, r), the real part of right · sigma · left. In a partial estimate, which has only the slowest
            modes, it is instead exact on the state's rows and not to be used for any other.
        right, sigma, left: (r, k), (k, k) and (k, r), with left · right = I.
        eigenvalues: (k,), of L.
        eigenfunctions: (k, r), each with unit root mean square on the data.
        residuals: (k,), the root mean square of φ(y) − exp(λ dt) φ(x).
        schur: whether `right` holds Schur vectors and `sigma` is triangular. Otherwise `right` holds
            eigenvectors, `sigma` is diag(eigenvalues), and `left` is `eigenfunctions`.
    """

    center: np.ndarray
    right: np.ndarray
    sigma: np.ndarray
    left: np.ndarray
    eigenvalues: np.ndarray
    eigenfunctions: np.ndarray
    residuals: np.ndarray
    schur: bool


def rates(changes: np.ndarray, dt: float) -> np.ndarray:
    """log(1 + ν) / dt, accurate for small ν and finite at ν = −1."""
    re, im = changes.real, changes.imag + 0.0  # adding zero puts negative eigenvalues at +π
    size = np.hypot(1 + re, im)
    near = np.abs(changes) < 0.5
    decay = np.where(near, 0.5 * np.log1p(np.where(near, re * (2 + re) + im**2, 0.0)), np.log(np.maximum(size, ZERO)))
    return (decay + 1j * np.where(size > ZERO, np.arctan2(im, 1 + re), 0.0)) / dt


def logarithm(reduced: Reduced, dt: float, count: int) -> Logarithm:
    """L = V diag(log(μ) / dt) V⁻¹ for M = V diag(μ) V⁻¹, estimated from `count` pairs."""
    sizes = np.linalg.norm(reduced.gram_root, axis=0)
    change = reduced.change * sizes / sizes[:, None]  # on features of unit norm, so that conditioning is M's own
    changes, vectors = np.linalg.eig(change.T)
    functions, eigenvalues = vectors.astype(complex) / sizes[:, None], rates(changes.astype(complex), dt)
    order, weights, residuals = normalized(reduced, functions, eigenvalues, count)
    functions, eigenvalues = (functions * weights).T[order], eigenvalues[order]

    inverse = _inverse(vectors[:, order].T.astype(complex))
    if inverse is None:
        right, sigma = _schur_logarithm(change, dt)
        left = right.conj().T / sizes
        product = sizes[:, None] * (right @ sigma)
        right = sizes[:, None] * right
    else:
        right, sigma, left = sizes[:, None] * inverse / weights[order], np.diag(eigenvalues), functions
        product = right * eigenvalues
    center = np.hstack([product.real, product.imag]) @ np.vstack([left.real, -left.imag])
    if len(reduced.kept) < len(reduced.expand):
        center = _widened(reduced, reduced.expand @ center)
    return assembled(reduced, center, right, sigma, left, eigenvalues, functions, residuals[order], inverse is None)


def normalized(
    reduced: Reduced, functions: np.ndarray, eigenvalues: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For eigenfunctions in columns: their order, the factors that fix their size and phase, and their residuals."""
    k = len(reduced.kept)
    norms = np.linalg.norm(real_times(reduced.gram_root, functions), axis=0)
    residuals = np.linalg.norm(real_times(reduced.factor[k:, k:], functions), axis=0) / norms
    sizes = np.linalg.norm(reduced.gram_root, axis=0)
    exact = residuals < EXACT_MODE * np.median(np.linalg.norm(reduced.factor[:, k:], axis=0) / sizes)
    # Rounded, so that a conjugate pair stays together with its positive frequency first.
    ranks = np.where(exact, 0.0, residuals).astype(np.float32)
    order = np.lexsort((-eigenvalues.imag, np.abs(eigenvalues).astype(np.float32), ranks))
    largest = functions[np.abs(functions * sizes[:, None]).argmax(axis=0), np.arange(len(norms))]
    return order, np.sqrt(count) / norms * np.abs(largest) / largest, residuals


def assembled(
    reduced: Reduced,
    center: np.ndarray,
    right: np.ndarray,
    sigma: np.ndarray,
    left: np.ndarray,
    eigenvalues: np.ndarray,
    functions: np.ndarray,
    residuals: np.ndarray,
    schur: bool = False,
) -> Logarithm:
    """The logarithm on all r features, from its centre on those and its modes on the kept ones."""
    if len(reduced.kept) < len(reduced.expand):
        right, left, functions = (
            real_times(reduced.expand, right),
            _widened(reduced, left),
            _widened(reduced, functions),
        )
    return Logarithm(center, right, sigma, left, eigenvalues, functions, residuals, schur)


def _widened(reduced: Reduced, matrix: np.ndarray) -> np.ndarray:
    """With columns of zeros for the features that were left out."""
    wide = np.zeros((len(matrix), len(reduced.expand)), dtype=matrix.dtype)
    wide[:, reduced.kept] = matrix
    return wide


def _inverse(vectors: np.ndarray) -> np.ndarray | None:
    """The inverse of unit eigenvectors, or None if they are too nearly parallel."""
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.abs(inverse).max() * np.sqrt(len(vectors)) < ILL_CONDITIONED else None


def _schur_logarithm(change: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Unitary Z and triangular Σ with log(I + change) / dt = Z Σ Zᴴ."""
    upper, unitary = scipy.linalg.rsf2csf(*scipy.linalg.schur(change))
    upper = np.triu(upper)
    np.fill_diagonal(upper, np.exp(rates(np.diag(upper), 1.0)))
    with ignoring(), np.errstate(all="ignore"):  # SciPy's doubts concern zero eigenvalues, which get their own warning
        try:
            sigma = scipy.linalg.logm(upper) / dt
        except (ValueError, np.linalg.LinAlgError):
            sigma = np.full_like(upper, np.nan)
    if not np.isfinite(sigma).all():
        raise KoopnetError(
            "the Koopman matrix is singular, so it has no logarithm: some observables are forgotten within one "
            "step. Sample more finely, or use a smaller dictionary."
        )
    return unitary, sigma.astype(complex)
