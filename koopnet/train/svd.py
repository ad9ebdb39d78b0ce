"""Choosing the frame from data: the sweep of the global SVD, with protected terms."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError
from koopnet.linalg import eigenpairs, triangle
from koopnet.memory import reserve
from koopnet.train.frame import Frame, unit_sites

# Weight of a term for each degree, so that low degrees compete first for the room beside protected terms.
DAMPING = 0.03
# A Gram matrix resolves singular values down to 1e-8 of the largest; keep two digits in hand.
GRAM_RESOLUTION = 1e-6
# In single precision it resolves them to 3e-4, which is enough to choose a bond that is cut above this.
SINGLE_RESOLUTION = 2e-3
# Smaller unfoldings are too quick for single precision to matter.
SINGLE_ROWS = 400


def reserve_sweep(shape: Sequence[int], snapshots: int, max_bond: int | None) -> int:
    """Refuse at once a sweep that discards nothing and cannot fit. Returns its rank."""
    bond = 1
    for n in shape:
        _reserve_unfolding(bond * n, snapshots)
        bond = min(bond * n, snapshots, max_bond or snapshots)
    return bond


def _reserve_unfolding(rows: int, snapshots: int) -> None:
    reserve(
        4 * rows * (snapshots + min(rows, snapshots)),
        f"an unfolding of {rows:,} rows",
        "Set a lower max_bond, or raise cutoff, or use a smaller basis.",
    )


def sweep(
    factors: Sequence[np.ndarray],
    degrees: Sequence[np.ndarray],
    terms: Sequence[Term],
    *,
    max_bond: int | None,
    cutoff: float,
) -> Frame:
    """The frame that holds `terms` exactly and fills each bond with leading singular vectors.

    Args:
        factors: the data tensor, one (n, m) array a site.
        degrees: the degree of each function at each site.
        terms: closed under prefixes. Without any, this is the plain global SVD.
        max_bond: the most columns in a bond.
        cutoff: the share of the sum of singular values that each site may discard.
    """
    shape, m = tuple(len(factor) for factor in factors), factors[0].shape[1]
    fills, spectra, coarse = [], [], not terms
    weighted, mix = np.ones((1, m)), np.ones((1, 1))  # weighted = mixᵀ · (the features of the cores so far)
    for site, factor, degree in zip(unit_sites(shape, terms), factors, degrees, strict=True):
        size = len(weighted) * len(factor)
        _reserve_unfolding(size, m)
        weights = DAMPING**degree if terms else np.ones(len(factor))
        # A long train would leave the range of a float.
        peaks = float(np.abs(weighted).max()), float(np.abs(weights[:, None] * factor).max())
        if not all(0 < peak < np.inf for peak in peaks):
            raise KoopnetError("the dictionary's values overflow or vanish on these data. Use standardize=True.")
        weights = weights / peaks[1]
        left, right = weighted / peaks[0], weights[:, None] * factor
        others = np.setdiff1d(np.arange(size), site.rows)
        room = min(len(others), m) if max_bond is None else min(max_bond - len(site.rows), len(others), m)
        rough = None
        if coarse and SINGLE_ROWS <= size <= m and room < size:
            rough = _in_single_precision(_unfolding(left.astype(np.float32), right.astype(np.float32)), room, cutoff)
            coarse = rough is not None
        if rough is not None:
            fill, values, weighted = rough
        elif terms:
            rows = _unfolding(left, right)
            span, rest = _row_space(rows[site.rows]), rows[others]
            vectors, values = leading(rest - (rest @ span) @ span.T, room, cutoff)
            lift = np.kron(mix, np.diag(weights / peaks[0]))
            fill = np.zeros((size, vectors.shape[1]))
            fill[others], upper = np.linalg.qr(lift[np.ix_(others, others)] @ vectors)
            mix = block_diag(np.diag(lift[site.rows, site.rows]), upper)
            weighted = np.vstack([rows[site.rows], vectors.T @ rest])
        else:
            rows = _unfolding(left, right)
            fill, values = leading(rows, room, cutoff)
            weighted = fill.T @ rows
        fills.append(np.ascontiguousarray(fill))
        spectra.append(values)
    return Frame(shape, tuple(terms), tuple(fills), tuple(spectra))


def _unfolding(left: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return (left[:, None, :] * factor).reshape(-1, left.shape[1])


def _in_single_precision(rows: np.ndarray, room: int, cutoff: float) -> tuple[np.ndarray, ...] | None:
    """`leading`, and the rows projected on its vectors; None if single precision cannot choose them."""
    found = _by_gram(rows, room, cutoff, SINGLE_RESOLUTION)
    if found is None:
        return None
    vectors = found[0].astype(float)
    identity = np.eye(vectors.shape[1])
    excess = vectors.T @ vectors - identity
    # Three terms of (1 + excess)^(−1/2) cube the distance from orthonormality.
    vectors = vectors @ (identity - 0.5 * excess + 0.375 * excess @ excess)
    return vectors, found[1], vectors.T.astype(np.float32) @ rows


def _row_space(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the rows, whatever their sizes."""
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd((rows / np.where(norms > 0, norms, 1.0)).T, full_matrices=False)
    return vectors[:, values > max(rows.shape) * np.finfo(float).eps * values[0]]


def leading(rows: np.ndarray, room: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """At most `room` leading left singular vectors, and all singular values relative to the largest."""
    if room <= 0 or not rows.any():
        return np.zeros((len(rows), 0)), np.zeros(0)
    if len(rows) <= rows.shape[1]:
        if (found := _by_gram(rows, room, cutoff, GRAM_RESOLUTION)) is not None:
            return found
        rows = triangle(rows.T).T
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    return vectors[:, : min(room, _rank(values, cutoff))], values / values[0]


def _by_gram(rows: np.ndarray, room: int, cutoff: float, resolution: float) -> tuple[np.ndarray, np.ndarray] | None:
    """`leading` from the Gram matrix, or None if what that cannot resolve could change the answer."""
    squares, vectors = eigenpairs(rows @ rows.T, room)
    if not squares[-1] > 0:
        return None
    values = np.sqrt(np.maximum(squares[::-1], 0.0) / squares[-1], dtype=float)
    resolved = np.where(values > resolution, values, 0.0)
    rank = min(room, _rank(resolved, cutoff))
    if rank == min(room, _rank(np.maximum(values, resolution), cutoff)) and resolved[rank - 1]:
        return vectors[:, ::-1][:, :rank], values
    return None


def _rank(values: np.ndarray, cutoff: float) -> int:
    """The fewest values whose sum reaches 1 − cutoff of the total."""
    tails = np.cumsum(values[::-1])[::-1]
    return max(int(np.count_nonzero(tails > cutoff * tails[0])), 1) if cutoff else len(values)
