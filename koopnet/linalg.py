"""Dense linear algebra shared by the passes over the snapshots."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

# Panel width of the recursive QR; 32 was the fastest from 100 to 2000 columns.
QR_PANEL = 32
# A triangular product in this many panels skips three eighths of the work, at the full product's speed.
PRODUCT_PANELS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """The limit belongs to the whole process, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = _pools().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def one_thread() -> AbstractContextManager[Any]:
    """Run BLAS on one thread.

    NumPy and SciPy each bring a thread pool whose idle workers spin, so code that alternates between
    them on small matrices runs several times faster without either.
    """
    return _ONE_THREAD


def threads() -> int:
    """The threads that BLAS may use, which follows OMP_NUM_THREADS and threadpoolctl.

    threadpoolctl cannot see Apple's Accelerate, so without a pool this goes by the environment and the cores.
    """
    if counts := [pool["num_threads"] for pool in _pools().select(user_api="blas").info()]:
        return min(counts)
    stated = [os.environ.get(name, "") for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")]
    return min([os.cpu_count() or 1, *(max(int(own), 1) for own in stated if own.isdecimal())])


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Iterator[Result]:
    """map(function, items), in order, reading no further ahead than keeps the workers busy."""
    if workers <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


class Scratch(threading.local):
    """Work arrays that each thread keeps from block to block. Fresh ones would cost a page fault every 4 kB."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, name: str, rows: int, columns: int) -> np.ndarray:
        if name not in self.arrays or len(self.arrays[name]) < rows * columns:
            self.arrays[name] = np.empty(rows * columns)
        return self.arrays[name][: rows * columns].reshape(rows, columns)


def upper(matrices: np.ndarray) -> np.ndarray:
    """Return R of the QR factorisation of a small matrix, or of each in a stack."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def triangle(matrix: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
    """The square upper triangular R with RᵀR = AᵀA, by Householder QR."""
    rows, columns = matrix.shape
    factor = np.zeros((columns, columns))
    if rank := min(rows, columns):
        packed = lapack.dgeqrt(min(QR_PANEL, rank), matrix, overwrite_a=overwrite)[0]
        factor[:rank] = np.triu(packed[:rank])
    return factor


def extended(factor: np.ndarray, rows: np.ndarray, *, triangular: bool = False) -> np.ndarray:
    """triangle([factor; rows]) for an upper triangular `factor`, with no work on its zeros, or those of `rows`."""
    return lapack.dtpqrt(len(rows) if triangular else 0, min(QR_PANEL, len(factor)), factor, rows)[0]


def gram_triangle(gram: np.ndarray) -> np.ndarray:
    """The upper triangular R with RᵀR = gram to rounding, column by column, even if gram is singular."""
    sizes = np.sqrt(np.diag(gram))
    divisors = np.where(sizes > 0, sizes, 1.0)
    unit = gram / divisors / divisors[:, None]
    shift = 4 * np.finfo(float).eps * np.sqrt(len(gram))  # about the norm of the rounding errors
    while True:
        np.fill_diagonal(unit, 1 + shift)
        factor, failed = lapack.dpotrf(unit, clean=True)
        if not failed:
            return factor * sizes
        shift *= 4


def eigenpairs(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All eigenvalues of a symmetric matrix, increasing, and the eigenvectors of at least the last `count`.

    Single precision stays so, which NumPy's eigh would not allow, and only those vectors are transformed back.
    """
    if gram.dtype != np.float32:
        return np.linalg.eigh(gram)
    space = 64 * (len(gram) + 65)  # what LAPACK's blocked routines ask for
    with one_thread():
        packed, diagonal, beside, scales, _ = lapack.ssytrd(gram.T, lower=True, lwork=space)
        values, vectors, failed = lapack.sstevd(diagonal, beside)
        if failed:
            return np.linalg.eigh(gram)
        vectors = vectors[:, -count:]
        vectors[1:] = lapack.sormqr("L", "N", packed[1:, :-1], scales, vectors[1:], space)[0]
    return values, vectors


def lower_times(lower: np.ndarray, matrix: np.ndarray, product: np.ndarray) -> np.ndarray:
    """lower @ matrix, into `product`. SciPy's trmm would hold the interpreter's lock, which NumPy releases."""
    for panel in range(PRODUCT_PANELS):
        start, stop = (len(lower) * k // PRODUCT_PANELS for k in (panel, panel + 1))
        np.matmul(lower[start:stop, :stop], matrix[:stop], out=product[start:stop])
    return product


def real_times(real: np.ndarray, other: np.ndarray) -> np.ndarray:
    """real @ other for a complex `other`, without making the real matrix complex."""
    return (real @ np.ascontiguousarray(other, dtype=complex).view(float)).view(complex)


def scaled_condition(upper: np.ndarray) -> float:
    """An estimate of the condition number of a triangular matrix whose columns are scaled to unit norm."""
    sizes = np.linalg.norm(upper, axis=0)
    return 1.0 / max(float(lapack.dtrcon(upper / np.where(sizes > 0, sizes, 1.0))[0]), float(np.finfo(float).tiny))


def independent_columns(matrix: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The columns, taken from the left, that stand further than their floor from those taken before."""
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for start in range(0, matrix.shape[1], QR_PANEL):
        before = len(kept)
        panel = _beside(matrix[:, start : start + QR_PANEL].T, basis[:before])
        for index, column in enumerate(panel, start):
            size, column = np.linalg.norm(column), _beside(column, basis[before : len(kept)])
            if (norm := np.linalg.norm(column)) > floors[index] and len(kept) < len(basis):
                if norm < 0.01 * size:  # cancellation has magnified what rounding left along the earlier panels
                    column = _beside(column, basis[: len(kept)])
                basis[len(kept)] = column / np.linalg.norm(column)
                kept.append(index)
    return np.array(kept, dtype=int)


def _beside(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The part of `rows` that is orthogonal to the orthonormal rows of `basis`."""
    for _ in range(2):  # the second pass restores the orthogonality that rounding takes from the first
        rows = rows - (rows @ basis.T) @ basis
    return rows
