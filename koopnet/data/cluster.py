"""A pass over the pairs of Dask arrays: one task for each chunk, where the chunk is, then a tree of merges."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from koopnet.data.pairs import Segment
from koopnet.data.rows import edges, is_dask
from koopnet.data.runs import Run
from koopnet.errors import require

# Results merged by one task. Four keeps the tree shallow, and few results waiting in memory.
FAN_IN = 4

Result = TypeVar("Result")


def is_spread(segment: Segment) -> bool:
    """Whether these pairs lie in Dask arrays."""
    return is_dask(segment.run.x) or is_dask(segment.run.y)


def map_reduce(
    segments: Sequence[tuple[Segment, int]],
    work: Callable[[Segment, int], Result],
    merge: Callable[..., Result],
    least_rows: int,
) -> Result:
    """Merge work(piece, the number of its first pair) over pieces of the segments, on the user's scheduler.

    Each segment comes with the number of its first pair. A piece is one chunk, or as many as hold `least_rows`.
    Nothing is scattered or persisted, so the scheduler can redo whatever a lost worker held.
    """
    dask = require("dask", "dask")
    shared = dask.delayed(_constant)(work)  # one key, however many tasks use it
    level = [
        dask.delayed(_run_piece)(shared, *arguments)
        for segment, first in segments
        for arguments in _pieces(dask, segment, first, least_rows)
    ]
    while len(level) > 1:
        level = [dask.delayed(merge)(*level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)]
    return level[0].compute()


def _pieces(dask: Any, segment: Segment, first: int, least_rows: int) -> Iterator[tuple[Any, ...]]:
    """The arguments of `_run_piece`. Its pairs start in its own chunks, and may end in the first rows of the next."""
    run = segment.run
    reach = segment.span if run.y is None else 0
    x, y, u = (_Cutter(dask, array) for array in (run.x, run.y, run.u))
    start, total = 0, len(run.x)
    for stop in edges(run.x if is_dask(run.x) else run.y).tolist():
        if stop - start < least_rows and stop < total:
            continue
        low, high = segment.before(start), segment.before(stop)
        if high > low:
            rows = None if segment.rows is None else segment.rows[low:high] - start
            end = min(stop + reach, total)
            parts = x.cut(start, end), y.cut(start, end), u.cut(start, end)
            yield *parts, segment.lag, rows, segment.delays, first + low
        start = stop


class _Cutter:
    """Rows of one array as a list of parts. A partial chunk is cut where it lies, so that only the cut travels."""

    def __init__(self, dask: Any, array: Any) -> None:
        self.dask, self.array = dask, array
        if is_dask(array):
            self.chunks, self.edges = array.to_delayed().ravel(), edges(array)

    def cut(self, start: int, stop: int) -> list[Any] | None:
        if self.array is None:
            return None
        if not is_dask(self.array):
            return [self.array[start:stop]]
        parts = []
        for k in range(np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)):
            low, high = self.edges[k : k + 2].tolist()
            whole = start <= low and high <= stop
            cut = self.dask.delayed(_copied_rows)
            parts.append(self.chunks[k] if whole else cut(self.chunks[k], max(start - low, 0), stop - low))
        return parts


def _constant(value: Any) -> Any:
    return value


def _copied_rows(chunk: np.ndarray, start: int, stop: int) -> np.ndarray:
    """A copy, since a view would keep the whole chunk in memory."""
    return np.array(chunk[start:stop])


def _run_piece(
    work: Callable[[Segment, int], Result],
    x: list[np.ndarray],
    y: list[np.ndarray] | None,
    u: list[np.ndarray],
    lag: int,
    rows: np.ndarray | None,
    delays: tuple[int, ...],
    first: int,
) -> Result:
    run = Run(np.concatenate(x), 1.0, None, np.concatenate(u), False)
    return work(Segment(run if y is None else replace(run, y=np.concatenate(y)), lag, rows, tuple(delays)), first)
