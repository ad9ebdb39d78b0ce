"""Standard errors of the equations, from how far they move when stretches of the data are left out.

Along a smooth orbit the residuals are correlated and the fit absorbs most of them, so their size says little.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from koopnet.errors import listing
from koopnet.koopman.estimation.reduced import DEPENDENT, Reduced

# log(I + N) = ∫ N (I + sN)⁻¹ ds over [0, 1], at Gauss-Legendre nodes, is a Padé approximant. Its own error inflates
# the estimate, but each node costs a factorisation: so six nodes, falling to two as rank · nodes passes this.
NODE_BUDGET = 900
# The share of a row by which its coefficients may be uncertain without a warning.
TOLERATED_ERROR = 0.05


def _logarithm_rows(reduced: Reduced, rows: np.ndarray) -> np.ndarray:
    """(rows · log M)ᵀ, nearly, without an eigendecomposition."""
    root, cross = reduced.gram_root, reduced.factor[: len(reduced.kept), len(reduced.kept) :]
    nodes, weights = np.polynomial.legendre.leggauss(min(max(NODE_BUDGET // len(root), 2), 6))
    solutions = [np.linalg.solve(root + (node + 1) / 2 * cross, cross @ rows.T) for node in nodes]
    return np.tensordot(weights / 2, solutions, 1)


def row_noise(
    part: Reduced, whole: Reduced, counts: tuple[int, int], rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of the rows (·, k) of log M: its level of noise, and its coefficients' error as a share of them.

    Both have their `counts` of pairs, so the two estimates differ by a known multiple of the error (the
    delete-d jackknife). The level is that of the white noise which would make errors of that size.
    """
    factor = np.sqrt(max(counts[0] - len(whole.kept), 1) / (counts[1] - counts[0]))
    sizes = np.linalg.norm(whole.gram_root, axis=0)[:, None]
    with np.errstate(all="ignore"):
        try:
            full = _logarithm_rows(whole, rows)
            moved = np.linalg.norm(sizes * (_logarithm_rows(part, rows) - full), axis=0) * factor
        except np.linalg.LinAlgError:
            return np.full(len(rows), np.inf), np.full(len(rows), np.inf)
        gain = np.linalg.norm(sizes * lapack.dtrtri(whole.gram_root)[0])
        relative = moved / (np.linalg.norm(sizes * full, axis=0) + DEPENDENT * sizes[0])
    return np.nan_to_num(moved / gain, nan=np.inf, posinf=np.inf), np.nan_to_num(relative, nan=np.inf, posinf=np.inf)


def column_gains(reduced: Reduced, columns: np.ndarray) -> np.ndarray:
    """The error that white noise of level one makes in the weights of these columns (r, ·) of the lower train."""
    return np.linalg.norm(solve_triangular(reduced.gram_root, columns[reduced.kept], trans="T"), axis=0)


def error_warnings(labels: list[str], relative: np.ndarray) -> list[str]:
    if not (relative > TOLERATED_ERROR).any():
        return []
    doubtful = [labels[k] for k in np.argsort(-relative) if relative[k] > TOLERATED_ERROR]
    return [
        f"the coefficients in the rows of {listing(doubtful, 4)} are uncertain by up to {min(relative.max(), 1):.0%}: "
        "they change when stretches of the data are left out. standard_errors() gives each one's. Add data, "
        "lower keep_degree, or take the equations from koopnet.fit, which keeps only the terms that are needed."
    ]
