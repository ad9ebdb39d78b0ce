"""The few terms that explain a function known only through noisy replicates, and their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

# A term that explains less than this share of a function's size is within the generator's own bias.
LEAST_SHARE = 0.015
# Backward elimination also starts from all terms up to each degree, while they are no more than this.
MOST_FOR_BACKWARD = 40
# Of two terms that explain as much, the lower degree wins by this much in χ² for each degree.
DEGREE_PRICE = 0.5


@dataclass(frozen=True, eq=False)
class Sparse:
    """Weights on the chosen `columns`, with their standard `errors`.

    Attributes:
        size: the root mean square of the sum of the chosen terms.
        uncertainty: the standard error of that sum, as a root mean square.
    """

    columns: list[int]
    weights: np.ndarray
    errors: np.ndarray
    size: float
    uncertainty: float


def sparsify(
    root: np.ndarray, degrees: np.ndarray, target: np.ndarray, deviations: np.ndarray, size: float, price: float
) -> Sparse:
    """Minimise χ² + price · (number of terms).

    Args:
        root: (p, p), the candidates in a basis that is orthonormal on the data, in order of degree.
        degrees: (p,), of the candidates.
        target: (p,), the function in that basis.
        deviations: (p, replicates), whose sum of squares along a row is the variance of `target`.
        size: the scale against which a term is negligible.
        price: of a term, in χ².
    """
    variances = np.sum(deviations**2, axis=1)
    pooled = np.bincount(degrees, variances)[degrees] / np.bincount(degrees)[degrees]  # the logarithm's noise grows
    noise = np.sqrt(pooled + (LEAST_SHARE * size) ** 2 / price + np.finfo(float).tiny)
    noise, least = noise / noise.min(), noise.min()
    norms = np.linalg.norm(root / noise[:, None], axis=0)
    matrix, wanted, prices = root / noise[:, None] / norms, target / noise / least, price + DEGREE_PRICE * degrees
    counts = [0, *(count for count in np.unique(np.cumsum(np.bincount(degrees))) if 1 < count <= MOST_FOR_BACKWARD)]
    columns = sorted(min(_descend(matrix, wanted, prices, list(range(count))) for count in counts)[1])
    solver = np.linalg.pinv(matrix[:, columns], rcond=0.0) / noise / norms[columns, None]
    weights, moved = solver @ target, solver @ deviations
    sizes = (float(np.linalg.norm(root[:, columns] @ part)) for part in (weights, moved))
    return Sparse(columns, weights, np.linalg.norm(moved, axis=1), *sizes)


def _descend(matrix: np.ndarray, target: np.ndarray, prices: np.ndarray, chosen: list[int]) -> tuple[float, list[int]]:
    """Drop, add and exchange columns while the score falls. Returns the score and the columns."""
    while True:
        unitary, upper = np.linalg.qr(matrix[:, chosen])
        along = unitary.T @ target
        score = float(np.sum((target - unitary @ along) ** 2) + prices[chosen].sum())
        if chosen:
            inverse = solve_triangular(upper, np.eye(len(chosen)))
            changes = (inverse @ along) ** 2 / np.sum(inverse**2, axis=1) - prices[chosen]
            if changes.min() < -1e-6:
                chosen = [column for k, column in enumerate(chosen) if k != changes.argmin()]
                continue
        bases = [chosen, *(chosen[:k] + chosen[k + 1 :] for k in range(len(chosen)))]
        moves = (_best_addition(matrix, target, prices, base) for base in bases)
        better = next((columns for value, columns in moves if value < score * (1 - 1e-6)), None)
        if better is None:
            return score, chosen
        chosen = better


def _best_addition(
    matrix: np.ndarray, target: np.ndarray, prices: np.ndarray, base: Sequence[int]
) -> tuple[float, list[int]]:
    unitary = np.linalg.qr(matrix[:, base])[0]
    rest, miss = matrix - unitary @ (unitary.T @ matrix), target - unitary @ (unitary.T @ target)
    lengths = np.maximum(np.sum(rest**2, axis=0), np.finfo(float).eps ** 1.5)
    changes = prices - (miss @ rest) ** 2 / lengths
    changes[base] = np.inf
    return float(miss @ miss + prices[base].sum() + changes.min()), [*base, int(changes.argmin())]
