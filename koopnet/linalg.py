"""Dense linear algebra shared by the passes over the snapshots."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

# Panel width of the recursive QR; 32 was the fastest from 100 to 2000 columns.
QR_PANEL = 32


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Run BLAS on one thread.

    NumPy and SciPy each bring a thread pool whose idle workers spin, so code that alternates between
    them on small matrices runs several times faster without either.
    """
    return _pools().limit(limits=1, user_api="blas")


def triangle(matrix: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
    """The square upper triangular R with RᵀR = AᵀA, by Householder QR."""
    rows, columns = matrix.shape
    factor = np.zeros((columns, columns))
    if rank := min(rows, columns):
        packed = lapack.dgeqrt(min(QR_PANEL, rank), matrix, overwrite_a=overwrite)[0]
        factor[:rank] = np.triu(packed[:rank])
    return factor


def independent_columns(matrix: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The columns, taken from the left, that stand further than their floor from those taken before."""
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for index, column in enumerate(matrix.T):
        taken = basis[: len(kept)]
        for _ in range(2):  # the second pass restores the orthogonality that rounding takes from the first
            column = column - (taken @ column) @ taken
        if (norm := np.linalg.norm(column)) > floors[index] and len(kept) < len(basis):
            basis[len(kept)] = column / norm
            kept.append(index)
    return np.array(kept, dtype=int)
