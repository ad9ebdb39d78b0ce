"""Reading the rows of an array, a memory map, a stream of chunks or a Dask array, never all at once."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from koopnet.checks import real_array
from koopnet.data.chunks import Stream, is_chunked
from koopnet.errors import KoopnetError, require

# Values looked at in one go: 8 MB.
SCANNED_AT_ONCE = 1 << 20

Result = TypeVar("Result")


def is_dask(value: Any) -> bool:
    """Whether this is a Dask array. Dask is not imported for the answer."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_dask_frame(value: Any) -> bool:
    """Whether this is a Dask DataFrame or Series."""
    module = sys.modules.get("dask.dataframe")
    return isinstance(value, (getattr(module, "DataFrame", ()), getattr(module, "Series", ())))


def is_lazy(value: Any) -> bool:
    """Whether this is, or stands for, a matrix whose values are not in memory."""
    return isinstance(value, Stream) or is_dask(value) or is_chunked(value)


def matrix(value: Any, name: str) -> Any:
    """`value` as (rows, columns) of real numbers. Arrays are not copied, and Dask arrays not computed."""
    if isinstance(value, str | bytes) or hasattr(value, "__fspath__"):
        raise KoopnetError(f"{name} is a path. Read the file first: koopnet.read(path).")
    if isinstance(value, Stream):
        return value
    if is_chunked(value):
        return Stream(value, name)
    array: Any = _known_chunks(value, name) if is_dask(value) else real_array(value, name)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise KoopnetError(f"{name} has shape {array.shape}; it must be (snapshots, variables) or (snapshots,)")
    array = array[:, None] if array.ndim == 1 else array
    return array.rechunk({1: -1}) if is_dask(array) else array


def _known_chunks(array: Any, name: str) -> Any:
    real_array(np.empty(0, array.dtype), name)
    if np.isnan(array.shape).any():  # as from a Dask data frame
        array = array.copy().compute_chunk_sizes()
    if array.dtype.kind == "O" or isinstance(array._meta, np.ma.MaskedArray):
        array = array.map_blocks(real_array, name, meta=np.empty((0,) * array.ndim))
    return array


def edges(array: Any) -> np.ndarray:
    """The row at which each chunk of a Dask array starts, then the number of rows."""
    return np.cumsum([0, *array.chunks[0]])


def scan(array: Any, function: Callable[[np.ndarray, int], Result]) -> list[Result]:
    """function(block, its first row) for consecutive blocks. For a Dask array it runs where the chunks are."""
    if is_dask(array):
        dask = require("dask", "dask")
        chunks = zip(array.to_delayed().ravel(), edges(array).tolist(), strict=False)
        return list(dask.compute(*(dask.delayed(function)(chunk, start) for chunk, start in chunks)))
    step = max(SCANNED_AT_ONCE // max(array.shape[1], 1), 1)
    return [function(array[start : start + step], start) for start in range(0, len(array), step)]


def take(array: Any, rows: np.ndarray) -> np.ndarray:
    """The rows with these increasing numbers."""
    if not is_dask(array):
        return array[rows]
    dask, starts = require("dask", "dask"), edges(array)
    groups = zip(array.to_delayed().ravel(), np.split(rows, np.searchsorted(rows, starts[1:-1])), starts, strict=False)
    tasks = [dask.delayed(np.take)(chunk, group - start, 0) for chunk, group, start in groups if len(group)]
    return np.concatenate(dask.compute(*tasks))


def columns(array: Any, order: list[int]) -> Any:
    """array[:, order], still not in memory if it was not."""
    return array.with_columns(order) if isinstance(array, Stream) else array[:, order]


def complete_rows(array: Any) -> np.ndarray:
    """For each row, whether all its values are finite."""
    return np.concatenate(scan(array, _complete))


def _complete(block: np.ndarray, _: int) -> np.ndarray:
    return np.isfinite(block).all(axis=1)


def first_flaws(array: Any) -> tuple[tuple[int, int, float] | None, tuple[int, int, float] | None]:
    """(row, column, value) of the first value that is not finite, and of the first that is infinite."""
    if not array.size or (isinstance(array, Stream) and array.finite):
        return None, None
    flaws, infinities = zip(*scan(array, _flaws), strict=True)
    return next(filter(None, flaws), None), next(filter(None, infinities), None)


def _flaws(block: np.ndarray, start: int) -> list[tuple[int, int, float] | None]:
    finite = np.isfinite(block)
    if finite.all():
        return [None, None]
    firsts = [np.argwhere(mask)[:1].tolist() for mask in (~finite, np.isinf(block))]
    return [next(((start + i, j, float(block[i, j])) for i, j in first), None) for first in firsts]
