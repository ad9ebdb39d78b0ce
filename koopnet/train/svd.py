"""Choosing the frame from data: the sweep of the global SVD, with protected terms."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, eigh, orth

from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError
from koopnet.linalg import triangle
from koopnet.memory import reserve
from koopnet.train.frame import Frame, unit_sites

# Weight of a term for each degree, so that low degrees compete first for the room beside protected terms.
DAMPING = 0.03
# A Gram matrix resolves singular values down to 1e-8 of the largest; keep two digits in hand.
GRAM_RESOLUTION = 1e-6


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
    fills, spectra = [], []
    weighted, mix = np.ones((1, m)), np.ones((1, 1))  # weighted = mixᵀ · (the features of the cores so far)
    for site, factor, degree in zip(unit_sites(shape, terms), factors, degrees, strict=True):
        size = len(weighted) * len(factor)
        reserve(
            4 * size * (m + min(size, m)),
            f"an unfolding of {size:,} rows",
            "Set max_bond, or raise cutoff, or use a smaller basis.",
        )
        weights = DAMPING**degree if terms else np.ones(len(factor))
        with np.errstate(over="ignore"):
            rows = (weighted[:, None, :] * (weights[:, None] * factor)).reshape(size, m)
        peak = max(rows.max(), -rows.min())
        if not np.isfinite(peak) or peak == 0:
            raise KoopnetError("the dictionary's values overflow or vanish on these data. Use standardize=True.")
        rows /= peak  # a long train would leave the range of a float
        others = np.setdiff1d(np.arange(size), site.rows)
        room = min(len(others), m) if max_bond is None else min(max_bond - len(site.rows), len(others), m)
        if terms:
            span = orth(_unit_rows(rows[site.rows]).T)
            rest = rows[others]
            vectors, values = leading(rest - (rest @ span) @ span.T, room, cutoff)
            lift = np.kron(mix, np.diag(weights / peak))
            fill = np.zeros((size, vectors.shape[1]))
            fill[others], upper = np.linalg.qr(lift[np.ix_(others, others)] @ vectors)
            mix = block_diag(np.diag(lift[site.rows, site.rows]), upper)
            weighted = np.vstack([rows[site.rows], vectors.T @ rest])
        else:
            fill, values = leading(rows, room, cutoff)
            weighted = fill.T @ rows
        fills.append(np.ascontiguousarray(fill))
        spectra.append(values)
    return Frame(shape, tuple(terms), tuple(fills), tuple(spectra))


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1.0)


def leading(rows: np.ndarray, room: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """At most `room` leading left singular vectors, and all singular values relative to the largest."""
    if room <= 0 or not rows.any():
        return np.zeros((len(rows), 0)), np.zeros(0)
    if len(rows) <= rows.shape[1]:
        squares, vectors = eigh(rows @ rows.T, driver="evd", overwrite_a=True, check_finite=False)
        values = np.sqrt(np.maximum(squares[::-1], 0.0) / squares[-1])
        resolved = np.where(values > GRAM_RESOLUTION, values, 0.0)
        # What the Gram matrix cannot resolve must not be able to change the rank.
        rank = min(room, _rank(resolved, cutoff))
        if rank == min(room, _rank(np.maximum(values, GRAM_RESOLUTION), cutoff)) and resolved[rank - 1]:
            return vectors[:, ::-1][:, :rank], values
        rows = triangle(rows.T).T
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    return vectors[:, : min(room, _rank(values, cutoff))], values / values[0]


def _rank(values: np.ndarray, cutoff: float) -> int:
    """The fewest values whose sum reaches 1 − cutoff of the total."""
    tails = np.cumsum(values[::-1])[::-1]
    return max(int(np.count_nonzero(tails > cutoff * tails[0])), 1) if cutoff else len(values)
