"""Rows with the names and times that their container gives them, left where they are if they are not in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet import naming, xarrays
from koopnet.checks import labels, name_order
from koopnet.data.chunks import Stream
from koopnet.data.rows import columns, is_dask_frame, matrix
from koopnet.errors import KoopnetError, listing
from koopnet.readers.frames import is_frame


@dataclass(frozen=True, eq=False)
class Labelled:
    """A matrix as `rows.matrix` gives it, its columns' labels if it has any, and a series of times if it has one."""

    rows: Any
    labels: Sequence[Any] = ()
    clock: Any = None

    def taken(self, order: list[int] | None) -> "Labelled":
        """These columns; for None, all as they are."""
        if order is None or order == list(range(self.rows.shape[1])):
            return self
        return replace(self, rows=columns(self.rows, order), labels=[self.labels[k] for k in order if self.labels])

    def like(self, names: Sequence[Any], what: str) -> "Labelled":
        """With the columns in the order of `names`, if it has any of them."""
        return self.taken(name_order(self.labels, names, what))


def is_labelled(value: Any) -> bool:
    """Whether this is a container that names its columns."""
    return is_frame(value) or is_dask_frame(value) or xarrays.is_xarray(value)


def labelled(value: Any, what: str, time: str | None = None) -> Labelled:
    """Any run. `time` names the column or coordinate of times."""
    if isinstance(value, Labelled):
        return value
    if xarrays.is_xarray(value):
        return _from_xarray(xarrays.oriented(value, time), what, time)
    if is_dask_frame(value):
        return _from_dask(value, what, time)
    rows = matrix(value, what)
    if isinstance(rows, Stream):
        return Labelled(rows, rows.labels)
    if not is_frame(value):
        return Labelled(rows)
    return Labelled(rows, labels(value) if hasattr(value, "columns") else _own_name(value))


def _own_name(series: Any) -> list[str]:
    return [series.name] if isinstance(series.name, str) and series.name else []


def _from_xarray(array: Any, what: str, time: str | None) -> Labelled:
    import pandas as pd

    times = xarrays.clock(array, time)
    if times is not None:
        unit = times.attrs.get("units", "").partition(" since ")[0]
        times = pd.Series(times.values, name=f"time [{unit}]" if unit else times.name)
    elif time:
        raise KoopnetError(f"{what} has no coordinate {time!r} along one dimension. It has {listing(array.coords)}.")
    return Labelled(matrix(array.data, what), xarrays.names(array) if array.ndim > 1 else _own_name(array), times)


def _from_dask(frame: Any, what: str, time: str | None) -> Labelled:
    """The numeric columns other than the time. Only their names and types are looked at."""
    if frame.ndim == 1:
        frame = frame.to_frame(name=frame.name or 0)
    kinds = {label: dtype.kind for label, dtype in frame.dtypes.items()}
    index = frame.index

    def is_time(label: Any, kind: str) -> bool:
        name = naming.bare_names([label])[0][0]
        return time in (label, name) if time else kind in "mM" or (kind in "iuf" and naming.says_time(name))

    timed = [label for label, kind in kinds.items() if is_time(label, kind)]
    times = frame[timed[0]] if timed else index.to_series() if is_time(index.name, index.dtype.kind) else None
    if time and times is None:
        raise KoopnetError(f"{what} has no column {time!r}. It has {listing(kinds)}.")
    variables = [label for label, kind in kinds.items() if kind in "biuf" and label not in timed]
    if others := [label for label in kinds if label not in variables and label not in timed]:
        raise KoopnetError(
            f"{what} has columns that are not numbers: {listing(others)}. Select the variables, as in frame[names], "
            "and pass several runs as a list."
        )
    rows = matrix(frame[variables].astype(np.float64).to_dask_array(lengths=True), what)
    return Labelled(rows, variables if all(isinstance(label, str) for label in variables) else (), times)
