"""Whole fields: telling one from separate variables, choosing its rank, and putting coordinates in its place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet import xarrays
from koopnet.checks import real_array, whole_number
from koopnet.data.chunks import Stream, is_chunked
from koopnet.data.labelled import Labelled, labelled
from koopnet.data.parts import is_reordered, parts_of
from koopnet.data.pod import Pod, Spectrum, coordinates, leading_axes, spectrum
from koopnet.data.rows import is_dask, matrix
from koopnet.data.runs import MOST_VARIABLES
from koopnet.errors import KoopnetError, warn
from koopnet.progress import bar
from koopnet.readers.arrays.fields import LEAST_SNAPSHOTS, SURELY_VARIABLES, looks_like_film
from koopnet.readers.frames import is_frame, table_from_frames
from koopnet.readers.table import Table

# From SURELY_VARIABLES to MOST_VARIABLES, columns are a field if there are this many for each mode above the noise.
COLUMNS_PER_MODE = 10
# The highest rank that is chosen unasked: for a generator, and for equations, which are dense in these coordinates.
GENERATOR_RANK, EQUATIONS_RANK = 50, 10
# Where its modes do not end in noise, the first third of them hold this share of a field's variance.
MOST_VARIANCE = 0.8
# A field's first singular value is this many times the threshold of noise, or there is a step this high after
# its first few. Variables in rows give about 1 for both.
CLEAR, STEP = 2.0, 1.25
# Coordinates follow each other in time if a linear map predicts this share of their variance.
COHERENT = 0.3
# Singular values within this factor of the next are part of a continuum, such as correlated noise gives.
CONTINUUM = 1.5
# Leaving out more of the variance than this, noise aside, is worth a warning.
TOLERATED_LOSS = 0.01


@dataclass(frozen=True, eq=False)
class Reduction:
    """The user's x, t and y, with coordinates in the place of a field; `pod` is None if there was none."""

    x: Any
    t: Any
    y: Any
    pod: Pod | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Snapshots:
    """One run as a matrix of flat snapshots, the shape of one, and the run's own times if it has any."""

    rows: Any
    shape: tuple[int, ...]
    clock: Any = None


def reduced(
    x: Any,
    t: Any,
    y: Any,
    pod: bool | int | None,
    *,
    most: int,
    plain: bool,
    u: Any = None,
    names: Sequence[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Reduction:
    """The data, reduced by POD to at most `most` coordinates if they are a field.

    `pod` is the user's keyword. `plain` says that no other keyword treats the columns as separate variables.
    """
    if pod is not None and not isinstance(pod, bool | np.bool_):
        most = whole_number(pod, "pod", 1)
    elif pod is not None and not pod:
        return Reduction(x, t, y)
    plain, asked = plain and names is None, pod is not None
    x, parts = _opened(x, "x", lambda array: asked or _is_film(array, plain))
    shape = _shape(parts[0], t)
    size = math.prod(shape)
    if xarrays.is_xarray(parts[0]) and len(shape) > 1:  # a small one may be runs, which get their own advice
        certain = size > SURELY_VARIABLES
    else:
        certain = size > MOST_VARIABLES + is_frame(parts[0]) or len(shape) > 1
    possible = plain and size > SURELY_VARIABLES and len(parts) == 1 and not is_frame(parts[0])
    certain |= isinstance(x, Table) and not x.names
    if not (asked or certain or possible):
        return Reduction(x, t, y)
    if any(is_reordered(part, t) for part in parts if u is not None and is_frame(part)):
        raise KoopnetError("the frame's rows are reordered or dropped on reading, so u would not line up with them")
    if y is None and all(map(is_frame, parts)):
        x, t = table_from_frames(parts, t), None
        parts = x.x
    try:
        runs = [_snapshots(part, "x", t) for part in parts]
        _check_shapes(runs)
        successors = [] if y is None else _successors(y, runs)
        basis, pieces = _decomposed(runs, successors, pod, most, seed, progress, sure=asked or certain)
    except KoopnetError:
        if asked or certain:
            raise
        return Reduction(x, t, y)
    if names is not None and len(names) != basis.rank:
        raise KoopnetError(
            f"the field has {basis.rank} POD coordinates, and names has {len(names):,} entries. "
            "Leave names out, or give the rank too, as pod=."
        )
    labels = [f"a{k + 1}" for k in range(basis.rank)] if names is None else names
    y = None if y is None else _rebuilt(y, successors, pieces[len(runs) :], labels)
    doubts = _doubts(basis, len(pieces[0]), sure=asked or certain)
    return Reduction(_rebuilt(x, runs, pieces[: len(runs)], labels), t, y, basis, doubts)


def projected(pod: Pod | None, x: Any, t: Any, y: Any, names: Sequence[str]) -> tuple[Any, Any, Any, bool]:
    """Other x, t and y, with coordinates in the place of snapshots of this field; and whether they were such."""
    if pod is None or x is None:
        return x, t, y, False
    x, parts = _opened(x, "x", lambda array: array.shape[1:] == pod.shape)
    if y is None and all(map(is_frame, parts)) and math.prod(_shape(parts[0], t)) >= pod.mean.size:
        x, t = table_from_frames(parts, t), None
        parts = x.x
    if leading_axes(shape := _shape(parts[0], t), pod.shape) != ():
        if len(shape) > 1 or math.prod(shape) > max(2 * len(names), SURELY_VARIABLES):
            raise KoopnetError(f"the fitted field has snapshots of shape {pod.shape}, and these have {shape}")
        return x, t, y, False
    runs = [_snapshots(part, "x", t) for part in parts]
    _check_shapes(runs)
    x = _rebuilt(x, runs, [coordinates(pod, run.rows) for run in runs], names[: pod.rank])
    return x, t, projected(pod, y, t, None, names)[0], True


def _opened(value: Any, name: str, is_film: Callable[[Any], bool]) -> tuple[Any, list[Any]]:
    """The value with streams in the place of its chunks, so that none is counted twice; and its runs."""
    if isinstance(value, Table):
        return value, value.x or [np.empty(0)]
    if (isinstance(value, np.ndarray) or is_dask(value)) and value.ndim == 3 and is_film(value):
        return value, [value]
    parts = parts_of(value, name)
    if not any(is_chunked(part) for part in parts):
        return value, parts
    places = [name] if len(parts) == 1 else [f"run {k + 1} of {name}" for k in range(len(parts))]
    opened = [Stream(p, place, fields=True) if is_chunked(p) else p for p, place in zip(parts, places, strict=True)]
    return opened[0] if parts[0] is value else opened, opened


def _is_film(array: Any, plain: bool) -> bool:
    """Whether a 3-D array is (snapshots, rows, columns). Where it can be (runs, snapshots, variables), it is that."""
    refused = array.shape[2] > (SURELY_VARIABLES if plain else MOST_VARIABLES)
    if not (refused or (plain and not is_dask(array))) or not looks_like_film(array):
        return False
    if not refused:
        warn(
            f"x has shape {array.shape}, and was taken as {len(array)} runs of {array.shape[2]} variables. "
            "If it holds the snapshots of one field, pass pod=True. If they are runs, pod=False silences this."
        )
    return refused


def _oriented(part: Any, t: Any) -> Any:
    """An xarray with time first. The variables of a Dataset become the next axis."""
    return xarrays.oriented(part.to_array() if hasattr(part, "data_vars") else part, t if isinstance(t, str) else None)


def _shape(part: Any, t: Any) -> tuple[int, ...]:
    """The shape of one snapshot, without reading any."""
    if isinstance(part, Stream):
        return part.layout
    if isinstance(part, list | tuple):
        first = part[0] if part else None
        return (len(first), *_shape(first, t)) if isinstance(first, list | tuple) else getattr(first, "shape", ())
    if hasattr(part, "columns"):
        return (len(part.columns),)
    shape = getattr(_oriented(part, t) if xarrays.is_xarray(part) else part, "shape", ())
    return tuple(shape[1:]) if isinstance(shape, tuple) else ()


def _snapshots(part: Any, name: str, t: Any) -> _Snapshots:
    time, clock = t if isinstance(t, str) else None, None
    if isinstance(part, Stream):
        return _Snapshots(part, part.layout)
    if xarrays.is_xarray(part):
        part = _oriented(part, t)
        clock, part = labelled(part[(slice(None), *[0] * (part.ndim - 1))], name, time).clock, part.data
    elif hasattr(part, "columns"):
        own = labelled(part, name, time)
        clock, part = own.clock, own.rows
    if not is_dask(part):
        part = real_array(part, name)
    shape = part.shape[1:]
    if is_dask(part) and part.npartitions > part.numblocks[0]:  # whole snapshots, and so fewer of them, in a chunk
        part = part.rechunk({0: "auto", **dict.fromkeys(range(1, part.ndim), -1)})
    rows = matrix(part.reshape(part.shape[0], math.prod(shape)) if len(shape) > 1 else part, name)
    return _Snapshots(rows, shape or (1,), clock)


def _check_shapes(runs: Sequence[_Snapshots]) -> None:
    if other := next((run.shape for run in runs if run.shape != runs[0].shape), None):
        raise KoopnetError(f"the snapshots of a field must have one shape, and these have {runs[0].shape} and {other}")


def _rebuilt(value: Any, runs: Sequence[_Snapshots], pieces: Sequence[np.ndarray], names: Sequence[str]) -> Any:
    """The coordinates in the form in which the field came: a table, one run, or a list of them."""
    if isinstance(value, Table):
        return replace(value, x=list(pieces), names=tuple(names))
    parts = [Labelled(piece, list(names), run.clock) for piece, run in zip(pieces, runs, strict=True)]
    return parts if len(parts) > 1 or isinstance(value, list | tuple) else parts[0]


def _successors(y: Any, runs: Sequence[_Snapshots]) -> list[_Snapshots]:
    found = [_snapshots(part, "y", None) for part in _opened(y, "y", lambda _: len(runs[0].shape) > 1)[1]]
    if [(len(run.rows), run.shape) for run in found] != [(len(run.rows), run.shape) for run in runs]:
        raise KoopnetError("x and y differ in shape; each x needs one successor")
    return found


def _decomposed(
    runs: Sequence[_Snapshots],
    successors: Sequence[_Snapshots],
    pod: Any,
    most: int,
    seed: int,
    progress: bool | None,
    *,
    sure: bool,
) -> tuple[Pod, list[np.ndarray]]:
    """The POD of the runs, and the coordinates of each and then of each of their successors."""
    m, n, shape = sum(len(run.rows) for run in runs), runs[0].rows.shape[1], runs[0].shape
    flat, chosen = pod is None and len(shape) == 1, pod is None or isinstance(pod, bool | np.bool_)

    def refusal(cause: str) -> KoopnetError:
        if not flat:
            return KoopnetError(f"x has {m:,} snapshots of shape {shape}, and POD cannot reduce them: {cause}.")
        return KoopnetError(
            f"the data have {n:,} variables and {m:,} snapshots, and the limit is {MOST_VARIABLES:,} variables. "
            f"Nor do they look like a field: {cause}. Rows are snapshots: if the array is transposed, pass its .T. "
            "If it is a field, pass pod=True, or the rank as pod=."
        )

    if m < (LEAST_SNAPSHOTS if flat else 3) or not all(len(run.rows) for run in runs):
        raise refusal("the snapshots are too few")
    with bar(progress, "POD", unit="pass") as ticker:
        found = spectrum([run.rows for run in runs], max(most, 2 * EQUATIONS_RANK), seed, ticker.update)
    if not (resolved := int(np.count_nonzero(found.values > found.floor))):
        raise refusal("all snapshots are the same")
    if not chosen and most > (limit := min(resolved, n - 1)):
        raise KoopnetError(f"pod={most} is too many modes: these data allow at most {limit}")
    rank = found.signal if chosen else most
    if (
        not rank
        or (flat and not _stands_out(found))
        or (not sure and rank > min(n / COLUMNS_PER_MODE, 2 * EQUATIONS_RANK))
    ):
        raise refusal("no few modes stand out from the rest")
    basis, values = found.pod(rank := found.detected if chosen else most, shape)
    starts = np.split(values, np.cumsum([len(run.rows) for run in runs])[:-1])
    ends = [coordinates(basis, run.rows) for run in successors]
    if chosen:
        before = np.vstack(starts if ends else [piece[:-1] for piece in starts])
        predicted = _predicted_shares(before, np.vstack(ends or [piece[1:] for piece in starts]))
        if flat and np.average(predicted[: found.signal], weights=found.values[: found.signal] ** 2) < COHERENT:
            raise refusal("one row does not lead to the next")
        rank = _rank(found, predicted, min(most, max(len(before) // 2, 1)))
    return found.pod(rank, shape)[0], [piece[:, :rank] for piece in starts + ends]


def _stands_out(found: Spectrum) -> bool:
    """Whether a few modes hold most of the variance, or stand clear of a floor of noise."""
    signal, few = found.signal, min(len(found.weights) // 3, len(found.values) - 1)
    if signal > few:
        return bool(found.tails[few] < (1 - MOST_VARIANCE) * found.tails[0])
    stepped = signal <= len(found.weights) / COLUMNS_PER_MODE and found.gaps[:signal].max() >= STEP
    return bool(stepped or found.values[0] >= CLEAR * found.threshold(signal))


def _rank(found: Spectrum, predicted: np.ndarray, most: int) -> int:
    """The modes above the noise, less any last ones that are noise too, but correlated in space; at most `most`."""
    rank, gaps = len(predicted), found.gaps
    while rank > 1 and predicted[rank - 1] < COHERENT and gaps[rank - 1] < CONTINUUM:
        rank -= 1
    if rank > most:  # cut at a gap, since a wave's two modes are equally large
        return most - int(np.argmax(gaps[most - 1 :: -1][: most // 4 + 1]))
    return rank


def _predicted_shares(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each column of `after`, the R² of a linear map, with each pair left out of its own prediction."""
    shares = np.zeros(after.shape[1])
    if len(before) < 4:
        return shares + 1
    basis = np.linalg.qr(np.column_stack([np.ones(len(before)), before[:, : len(before) // 2]]))[0]
    misses, leverage = after.copy(), np.zeros(len(before))
    for column in basis.T:  # the best of the maps from the first few, since the later ones may be noise
        misses -= np.outer(column, column @ after)
        leverage += column**2
        errors = np.sum((misses / np.maximum(1 - leverage, 1e-12)[:, None]) ** 2, axis=0)
        shares = np.maximum(shares, 1 - errors / np.maximum(len(after) * after.var(axis=0), np.finfo(float).tiny))
    return shares


def _doubts(pod: Pod, snapshots: int, *, sure: bool) -> tuple[str, ...]:
    doubts = []
    if pod.lost > TOLERATED_LOSS:
        doubts.append(
            f"the {pod.rank} POD modes leave out {pod.lost:.1%} of the field's variance, beside its noise. Forecasts "
            "lack that part, and it disturbs the coordinates' dynamics. Pass a higher rank as pod=."
        )
    if not sure and snapshots > MOST_VARIABLES:
        doubts.append(
            f"x was taken as {snapshots:,} snapshots of a field of {pod.mean.size} values. Rows are snapshots: if the "
            "array is transposed, pass its .T. Otherwise pod=True silences this, and pod=False keeps the variables."
        )
    return tuple(doubts)
