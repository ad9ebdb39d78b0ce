"""Two trains joined by a centre, upper · center · lowerᵀ, as one MPO, without squaring their bonds."""

import math
from collections.abc import Sequence

import numpy as np

from koopnet.linalg import triangle
from koopnet.memory import reserve
from koopnet.train.chains import Cores, scaled
from koopnet.train.rounding import Limits, left_canonical, svd, unit

# A Gram matrix resolves squared singular values to 1e-16 of the largest. Where a bond discards more than this
# share, it finds the same bond as QR in a third of the time.
GRAM_RESOLVES = 1e-10


def fused(
    upper: Sequence[np.ndarray], center: np.ndarray, lower: Sequence[np.ndarray], limits: Limits
) -> tuple[Cores, float]:
    """The MPO's cores, and the share of the squared Frobenius norm that they leave out.

    With both trains left-orthonormal, an (r, r, χ) environment moves from the centre to the first site, and each
    cut of χ is the optimal one.
    """
    (upper, above, log_above), (lower, below, log_below) = left_canonical(upper), left_canonical(lower)
    environment, log_center = unit((above @ center @ below.T)[:, :, None])
    if not environment.any():
        return [np.zeros((1, core.shape[1], core.shape[1], 1)) for core in upper], 0.0
    cores, lost = [], 0.0
    for a, b in zip(reversed(upper), reversed(lower), strict=True):
        n, bond = a.shape[1], environment.shape[2]
        rows, columns = len(a) * len(b), n * n * bond
        reserve(
            3 * rows * columns + 6 * min(rows, columns) ** 2 + environment.size,
            f"an MPO of bond {bond:,}",
            "Set or lower max_bond, or use apply(), which needs no MPO.",
        )
        unfolding = np.empty((len(a), len(b), n, n, bond))
        for row in range(n):
            half = np.tensordot(a[:, row], environment, 1)
            for column in range(n):
                unfolding[:, :, row, column] = np.ascontiguousarray(b[:, column]) @ half
        matrix = unfolding.reshape(rows, columns)
        basis, share = _row_space(matrix, limits)
        cores.append(basis.reshape(-1, n, n, bond))
        environment, lost = (matrix @ basis.T).reshape(len(a), len(b), -1), lost + share * (1 - lost)
    norm = float(environment[0, 0, 0])
    cores[-1] = cores[-1] * math.copysign(1.0, norm)
    return scaled(cores[::-1], log_above + log_below + log_center + math.log(abs(norm))), lost


def _row_space(matrix: np.ndarray, limits: Limits) -> tuple[np.ndarray, float]:
    """The leading right singular vectors as rows, and the share of the squared norm outside them."""
    rows, columns = matrix.shape
    if rows > columns > (limits.max_bond or columns):
        squares, vectors = np.linalg.eigh(matrix.T @ matrix)
        rank, share = limits.keep(np.sqrt(np.maximum(squares[::-1], 0.0)))
        if share > GRAM_RESOLVES:
            return np.ascontiguousarray(vectors[:, ::-1][:, :rank].T), share
    _, values, vh = svd(triangle(matrix) if rows > columns else matrix)
    rank, share = limits.keep(values)
    return vh[:rank].copy(), share
