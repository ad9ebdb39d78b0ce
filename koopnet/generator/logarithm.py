"""The logarithm of the reduced matrix, through its eigenvalues or, where they cannot serve, its Schur form."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from koopnet.errors import KoopnetError
from koopnet.generator.reduced import Reduced

# Diagonalising loses this factor of the machine's precision; beyond it, fewer than nine digits would be left.
ILL_CONDITIONED = 1e7
# A Koopman eigenvalue below this is zero to rounding. Its rate is reported as log(ZERO) / dt.
ZERO = 1e-12


@dataclass(frozen=True, eq=False)
class Logarithm:
    """log(M) / dt on the frame's r features, with k modes in order of their residual.

    Attributes:
        center: (r, r), the real part of right · sigma · left.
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


def _times(real: np.ndarray, other: np.ndarray) -> np.ndarray:
    """real @ other, without making the real matrix complex."""
    return (real @ np.ascontiguousarray(other, dtype=complex).view(float)).view(complex)


def logarithm(reduced: Reduced, dt: float, count: int) -> Logarithm:
    """L = V diag(log(μ) / dt) V⁻¹ for M = V diag(μ) V⁻¹, estimated from `count` pairs."""
    k = len(reduced.kept)
    sizes = np.linalg.norm(reduced.gram_root, axis=0)
    change = reduced.change * sizes / sizes[:, None]  # on features of unit norm, so that conditioning is M's own
    changes, vectors = np.linalg.eig(change.T)
    functions = vectors.astype(complex) / sizes[:, None]
    norms = np.linalg.norm(_times(reduced.gram_root, functions), axis=0)
    residuals = np.linalg.norm(_times(reduced.factor[k:, k:], functions), axis=0) / norms
    eigenvalues = rates(changes.astype(complex), dt)
    # Rounded, so that a conjugate pair stays together with its positive frequency first.
    order = np.lexsort((-eigenvalues.imag, np.abs(eigenvalues), residuals.astype(np.float32)))
    eigenvalues, residuals = eigenvalues[order], residuals[order]
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(k)]
    weights = (np.sqrt(count) / norms * np.abs(largest) / largest)[order]
    functions = (functions[:, order] * weights).T

    inverse = _inverse(vectors[:, order].T.astype(complex))
    if inverse is None:
        right, sigma = _schur_logarithm(change, dt)
        left = right.conj().T / sizes
        product = sizes[:, None] * (right @ sigma)
        right = sizes[:, None] * right
    else:
        right, sigma, left = sizes[:, None] * inverse / weights, np.diag(eigenvalues), functions
        product = right * eigenvalues
    center = np.hstack([product.real, product.imag]) @ np.vstack([left.real, -left.imag])
    if k < len(reduced.expand):
        select = np.eye(len(reduced.expand))[reduced.kept]
        center, right = reduced.expand @ center @ select, reduced.expand @ right
        left, functions = left @ select, functions @ select
    return Logarithm(center, right, sigma, left, eigenvalues, functions, residuals, inverse is None)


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
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's doubts concern zero eigenvalues, which get their own warning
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
