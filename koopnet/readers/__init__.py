"""Users' files, as they are, into a `Table`."""

import math
import os
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from koopnet.errors import KoopnetError
from koopnet.readers.arrays.fields import field_table
from koopnet.readers.assembly import assemble
from koopnet.readers.columns.series import is_frame
from koopnet.readers.columns.sheet import Chooser, Key, Options, Sheet, flag
from koopnet.readers.files import file_sheets
from koopnet.readers.frames.dataframe import frame_sheet
from koopnet.readers.table import Table

__all__ = ["read"]


def read(
    path: Any,
    *,
    time: str | int | None = None,
    dt: float | None = None,
    columns: str | int | Iterable[str | int] | Chooser | None = None,
    inputs: str | int | Iterable[str | int] | None = None,
    run: str | int | Iterable[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    names: str | Iterable[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | Iterable[str | int] | None = None,
    variable: str | Iterable[str] | None = None,
    transpose: bool | None = None,
    header_line: int | None = None,
    field: bool | None = False,
    replicates: bool = False,
) -> Table:
    """Read time series from text tables, .xlsx, .npy, .npz, .mat, HDF5, Parquet, .xvg, COLVAR or .lvm files.

    Keywords are needed only where the file does not say. `print(table)` tells what was taken and what was
    left out; a doubtful choice also warns. A column is given by its name or by its position from 1.

    Args:
        path: a file or a data frame, or a list of them, which are separate runs of the same variables,
            or else different channels of one clock.
        time: the column of times.
        dt: the interval between rows. It overrides the file's, keeping any gaps.
        columns: the variables, in the order wanted. By default, every numeric column that varies.
        inputs: the columns that drive the system.
        run: the column whose values tell the runs apart, or several that do so together.
        start: the earliest time to keep, in the table's unit.
        stop: the latest time to keep.
        names: a name for each column of the file, or else for each variable taken.
        dayfirst: whether 01/02/2024 is 1 February.
        decimal: the decimal mark, "." or ",".
        encoding: the encoding of a text file that has no byte-order mark.
        sheet: the worksheet of a workbook, or several as runs.
        variable: the array or arrays of a .mat, .npz or HDF5 file.
        transpose: whether the variables are in rows.
        header_line: the line of a text, or the row of a worksheet, that names the columns, counted from 1.
        field: whether the largest arrays of a .npy, .npz, .mat or HDF5 file are snapshots of a field, to be kept in
            their shape and reduced by POD. None says so where they cannot be variables or runs.
        replicates: keep the rows as they are, for a fit with `equations`: several at one time, runs of one row, runs
            that lack a variable, and times that are not put on a grid.

    Raises:
        KoopnetError: the file cannot be read, or is ambiguous. The message names the keyword that settles it.
    """
    if decimal not in (None, ".", ","):
        raise KoopnetError(f"{flag('decimal')} must be '.' or ',', not {decimal!r}")
    if encoding is not None and not isinstance(encoding, str):
        raise KoopnetError(f"{flag('encoding')} must be a name such as 'cp1251', not {encoding!r}")
    if header_line is not None and (not isinstance(header_line, Integral) or header_line < 1):
        raise KoopnetError(f"{flag('header_line')} must be a line's number, counted from 1, not {header_line!r}")
    labels, choose = _keys(run, "run"), columns if callable(columns) else None
    options = Options(
        time=None if time is None else _key(time, "time"),
        dt=_number(dt, "dt"),
        columns=None if columns is None or choose else _keys(columns, "columns"),
        inputs=_keys(inputs, "inputs"),
        run=labels[0] if labels else None,
        run_parts=labels if len(labels) > 1 else (),
        start=_number(start, "start"),
        stop=_number(stop, "stop"),
        names=None if names is None else tuple(str(name).strip() for name in _keys(names, "names")),
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=_keys(sheet, "sheet"),
        variable=tuple(map(str, _keys(variable, "variable"))),
        transpose=transpose,
        header_line=None if header_line is None else int(header_line),
        field=field,
        replicates=bool(replicates),
        choose=choose,
    )
    if options.dt is not None and not 0 < options.dt < math.inf:
        raise KoopnetError(f"{flag('dt')} must be positive and finite, not {dt}")
    if options.start is not None and options.stop is not None and options.start > options.stop:
        raise KoopnetError(f"{flag('start')} is {start}, after {flag('stop')}, {stop}. Swap them")
    if options.names is not None and (not all(options.names) or len(set(options.names)) < len(options.names)):
        raise KoopnetError(f"{flag('names')} has an empty or repeated name. Give each column its own")

    is_one = is_frame(path) or isinstance(path, str | bytes | os.PathLike) or not isinstance(path, Iterable)
    sources = [path] if is_one else list(path)
    if not sources:
        raise KoopnetError("there is nothing to read: the list of files is empty")
    sheets: list[Sheet] = []
    try:
        for index, source in enumerate(sources):
            if is_frame(source):
                if header_line is not None:
                    raise KoopnetError(f"a data frame has no lines, so {flag('header_line')} does not apply")
                label = f"frame {index + 1}" if len(sources) > 1 else "the frame"
                sheets.append(frame_sheet(source, label, options))
            elif isinstance(source, str | bytes | os.PathLike) and not hasattr(path, "read"):
                sheets += file_sheets(os.path.expanduser(os.fsdecode(source)), options)
            else:
                raise KoopnetError(
                    f"read takes paths or data frames, not {type(path).__name__}. Arrays go straight to fit"
                )
        if any(sheet.snapshots is not None for sheet in sheets):
            return field_table(sheets, options)
        return assemble(sheets, [options] * len(sheets))
    except MemoryError as error:
        raise KoopnetError("the data do not fit in memory. Save them as float64 .npy, which is mapped") from error


def _key(key: object, keyword: str) -> Key:
    if isinstance(key, str):
        return key
    if isinstance(key, Integral) and not isinstance(key, bool):
        return int(key)
    raise KoopnetError(f"{flag(keyword)} takes a name or a position from 1, not {key!r}")


def _keys(keys: object, keyword: str) -> tuple[Key, ...]:
    if keys is None:
        return ()
    many = keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    return tuple(_key(key, keyword) for key in many)


def _number(value: object, keyword: str) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or isinstance(value, bool) or math.isnan(value):
        raise KoopnetError(f"{flag(keyword)} must be a number, not {value!r}")
    return float(value)
