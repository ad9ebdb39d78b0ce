"""Data frames, given the same treatment as files."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.readers.assembly import assemble
from koopnet.readers.columns.series import is_frame, to_column
from koopnet.readers.columns.sheet import Column, Options, Sheet
from koopnet.readers.frames.dataframe import frame_sheet
from koopnet.readers.table import Table

__all__ = ["is_frame", "table_from_frames"]


def table_from_frames(frames: list[Any], t: Any, *, calendar: bool = True, replicates: bool = False) -> Table:
    """The runs in pandas or polars frames, which are left unchanged.

    `t` is None (find the time in the frame), an interval, a column's name, a vector of times, or a list with
    one of those for each frame. With an interval or a vector, every numeric column stays a variable unless
    both its name and its values say that it is the time, a row number or a run id. `replicates` is as in `read`.
    """
    if not frames or not all(map(is_frame, frames)):
        raise KoopnetError("the runs must be all data frames or all arrays. Convert them to one kind")
    is_list = isinstance(t, list | tuple)
    if is_list and len(t) != len(frames) and any(np.ndim(each) for each in t):
        raise KoopnetError(f"t has {len(t)} entries for {len(frames)} frames. Give one for each")
    times = t if is_list and len(t) == len(frames) else [t] * len(frames)
    pairs = [
        timed_sheet(frame, time, f"frame {index + 1}" if len(frames) > 1 else "the frame")
        for index, (frame, time) in enumerate(zip(frames, times, strict=True))
    ]
    choices = [replace(options, calendar=calendar, replicates=replicates) for _, options in pairs]
    return assemble([sheet for sheet, _ in pairs], choices)


def timed_sheet(frame: Any, t: Any, source: str) -> tuple[Sheet, Options]:
    sheet = frame_sheet(frame, source, Options())
    if t is None or isinstance(t, str):
        return sheet, Options(time=t)
    if np.ndim(t) == 0:
        dt = t.total_seconds() if hasattr(t, "total_seconds") else np.asarray(t)[()]
        if isinstance(dt, np.timedelta64):
            dt = dt / np.timedelta64(1, "s")
        if not isinstance(dt, Real) or not 0 < float(dt) < np.inf:
            raise KoopnetError(f"t must be a positive interval, a column's name or the times, not {t!r}")
        is_duration = hasattr(t, "total_seconds") or np.asarray(t).dtype.kind == "m"
        return sheet, Options(dt=float(dt), literal=True, dt_unit="s" * is_duration)
    if np.shape(t) != (len(sheet),):
        raise KoopnetError(f"t has shape {np.shape(t)}, but {source} has {len(sheet)} rows. Give a time for each")
    column = to_column(t, Column("t", np.empty(0), is_time=True), Options())
    if not (column.is_numeric or column.is_dated):
        raise KoopnetError("t must hold numbers, dates or durations, not text")
    for other in sheet.columns:
        if other.is_numeric and column.is_numeric and np.array_equal(other.values, column.values):
            other.aside = "the time"
    sheet.columns.append(column)
    return sheet, Options(literal=True)
