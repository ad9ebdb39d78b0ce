"""One long run that arrives in pieces, and is read again for each pass instead of being kept."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, MappingView, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import by_name, labels, real_array
from koopnet.errors import KoopnetError
from koopnet.xarrays import is_xarray

_REMEDY = "Pass a function that opens the source anew each time, as in koopnet.Chunks(lambda: read_blocks(path))."


class Chunks:
    """Consecutive pieces of one run, each (rows, variables) or (rows, *shape) for a field.

    Pairs that straddle two pieces are kept.

    Args:
        source: anything that can be iterated over more than once, such as a list of memory maps; or a function
            without arguments that returns a fresh iterator, such as a generator function.
    """

    def __init__(self, source: Iterable[ArrayLike] | Callable[[], Iterable[ArrayLike]]) -> None:
        if isinstance(source, Iterator):
            raise KoopnetError(f"an iterator can be read only once, and a fit reads its chunks again. {_REMEDY}")
        if getattr(source, "ndim", 3) < 3:
            raise KoopnetError("Chunks takes chunks, not the rows of one array. Pass the array itself.")
        if isinstance(source, str | bytes) or not (isinstance(source, Iterable) or callable(source)):
            raise KoopnetError(f"Chunks takes arrays, or a function that yields them, not {type(source).__name__}")
        self._source = source

    def __iter__(self) -> Iterator[ArrayLike]:
        pieces = self._source if isinstance(self._source, Iterable) else self._source()
        if not isinstance(pieces, Iterable):
            raise KoopnetError(f"the function of chunks returned {type(pieces).__name__}; it must yield arrays")
        return iter(pieces)


def is_chunked(value: Any) -> bool:
    """Whether `value` yields arrays without being one, or a container, whose entries would be separate runs."""
    if hasattr(value, "__array__") or isinstance(value, Sequence | Set | Mapping | MappingView):
        return False
    return isinstance(value, Iterable) or callable(value)


class Stream:
    """`Chunks` as a float64 matrix that is sliced by rows. Slices in increasing order read the source once.

    Attributes:
        finite: whether every value is a finite number.
        labels: the source's column names, in its own order, if its chunks are data frames.
        layout: the shape of a snapshot. With `fields` it may have several axes, which the matrix has flattened.
    """

    ndim = 2
    _piece: np.ndarray  # the chunk in hand, whose first row is number `_start`
    _start: int
    _given: np.ndarray  # the last slice given out
    _given_start: int

    def __init__(self, source: Any, name: str, *, fields: bool = False) -> None:
        self.chunks, self.name = source if isinstance(source, Chunks) else Chunks(source), name
        self._columns: slice | list[int] = slice(None)
        self.labels: list[Any] = []
        self.layout: tuple[int, ...] = ()
        self._fields = fields
        rows, width, self.finite = 0, 0, True
        for piece in self._pieces():
            rows, width = rows + len(piece), piece.shape[1]
            self.finite &= bool(np.isfinite(piece.min()) and np.isfinite(piece.max()))
        if not rows:
            raise KoopnetError(f"the chunks of {name} hold no snapshots. If they were read before: {_REMEDY}")
        self.shape, self.size = (rows, width), rows * width
        self._rewind()

    def with_columns(self, order: list[int]) -> "Stream":
        """self[:, order], without reading anything."""
        other = copy.copy(self)
        other._columns = order if isinstance(self._columns, slice) else [self._columns[k] for k in order]
        other.shape, other.size = (len(self), len(order)), len(self) * len(order)
        other._rewind()
        return other

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        """A slice, or the rows with these increasing numbers."""
        wanted = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        taken = np.empty((len(wanted), self.shape[1]))
        if not len(wanted):
            return taken
        done = 0
        if wanted[0] < self._start:  # consecutive blocks of pairs overlap, so the last rows given out are kept
            done = int(np.searchsorted(wanted, self._start))
            places = wanted[:done] - self._given_start
            if places[0] >= 0 and places[-1] < len(self._given):
                taken[:done] = self._given[places]
            else:
                done = 0
                self._rewind()
        while True:
            stop = int(np.searchsorted(wanted, self._start + len(self._piece)))
            taken[done:stop] = self._piece[wanted[done:stop] - self._start]
            if (done := stop) == len(wanted):
                break
            self._advance()
        if wanted[-1] - wanted[0] + 1 == len(wanted):
            self._given, self._given_start = taken.copy(), int(wanted[0])
        return taken

    def _rewind(self) -> None:
        self._reader = self._pieces()
        self._piece = self._given = np.empty((0, self.shape[1]))
        self._start = self._given_start = 0

    def _advance(self) -> None:
        self._start += len(self._piece)
        piece = next(self._reader, None)
        if piece is None or piece.shape[1] != self.shape[1] or self._start + len(piece) > len(self):
            raise KoopnetError(
                f"the chunks of {self.name} had shape {self.shape} on the first reading, and differ on this one "
                f"after {self._start:,} rows. They must be the same each time. {_REMEDY}"
            )
        self._piece = piece

    def _pieces(self) -> Iterator[np.ndarray]:
        width = None
        for number, chunk in enumerate(self.chunks, 1):
            place = f"chunk {number} of {self.name}"
            if hasattr(chunk, "columns") or is_xarray(chunk):
                self.labels = self.labels or labels(chunk)
                chunk = by_name(chunk, self.labels, place)
            piece = real_array(chunk, place)
            if not piece.ndim or (piece.ndim > 2 and not self._fields) or 0 in piece.shape[1:]:
                raise KoopnetError(f"{place} has shape {piece.shape}; it must be (snapshots, variables)")
            if not len(piece):
                continue
            self.layout = self.layout or piece.shape[1:] or (1,)
            if max(piece.ndim - 1, len(self.layout)) > 1 and piece.shape[1:] != self.layout:
                raise KoopnetError(f"{place} has shape {piece.shape}, and the snapshots before it have {self.layout}")
            piece = piece.reshape(len(piece), -1)
            width = width or piece.shape[1]
            if piece.shape[1] != width:
                raise KoopnetError(
                    f"chunk {number} of {self.name} has {piece.shape[1]} columns, and those before it have {width}"
                )
            yield piece[:, self._columns]
