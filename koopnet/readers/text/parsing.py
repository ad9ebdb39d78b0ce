"""The calls to pandas' parser, and checks on what it lets pass."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError, ignoring
from koopnet.readers.columns import cells
from koopnet.readers.columns.dates import iso_dates
from koopnet.readers.columns.sheet import Sheet, counted, quoted
from koopnet.readers.text import blocks, dialect
from koopnet.readers.text.dialect import SPACE

# Bytes searched at once: they stay in cache.
_CHUNK = 2**18
# NumPy reads this many bytes sooner than pandas is imported.
_SMALL = 2**19


class NotPlainError(Exception):
    """A large file does not go on as it starts, so all of its text has to be looked at."""


def parse(data: bytes, offset: int, separator: str, width: int, decimal: str | None, sheet: Sheet) -> list[Any]:
    """Each column as float64 or datetime64 if pandas finds plain numbers or ISO dates in it, else as text."""

    def stream() -> io.BytesIO:
        buffer = io.BytesIO(data)
        buffer.seek(offset)
        return buffer

    if len(data) - offset <= _SMALL and decimal in (None, ".") and (plain := _plain(data[offset:], separator, width)):
        return plain
    try:
        return _columns(stream, separator, width, decimal)
    except (ValueError, OverflowError) as error:
        raise KoopnetError(_explain(data, offset, separator, width, sheet, error)) from error


def _plain(body: bytes, separator: str, width: int) -> list[Any]:
    """The columns of a full rectangle of numbers; none for anything else."""
    if not body.strip() or body.translate(None, b"0123456789eE+-. \n" + separator.encode()):
        return []
    try:
        rows = np.loadtxt(io.BytesIO(body), delimiter=None if separator == SPACE else separator, ndmin=2)
    except (ValueError, TypeError):
        return []
    return list(rows.T.copy()) if rows.shape[1] == width and np.isfinite(rows).all() else []


def parse_rest(path: str, skip: int, separator: str, decimal: str | None, head: list[Any]) -> list[Any]:
    """The whole of a file whose first rows are `head`, read by pandas from disk, where it can use every core.

    Comments, totals and repeated headers would turn numbers into text, and blank or short rows would leave
    the last column empty. If neither happens there are none; otherwise this raises `NotPlainError`.
    """
    import pandas as pd

    last = max((j for j, values in enumerate(head) if not pd.isna(values).all()), default=0)
    if head[0].dtype == object or pd.isna(head[last]).any():
        raise NotPlainError
    dated = [j for j, values in enumerate(head) if values.dtype.kind == "M"]
    try:
        with open(path, "rb") as stream:  # comments are cheaper to find than to parse, and pandas 2 ends a cell at NUL
            for _ in range(skip):
                stream.readline()
            if any(b"#" in chunk or b"\0" in chunk for chunk in iter(lambda: stream.read(_CHUNK), b"")):
                raise NotPlainError
        columns = _columns(
            lambda: path,
            separator,
            len(head),
            decimal,
            skiprows=skip,
            skip_blank_lines=False,
            compression=None,
            encoding_errors="replace",
            numeric=[j for j, values in enumerate(head) if values.dtype.kind == "f"],
            **({"parse_dates": dated, "date_format": "ISO8601"} if dated else {}),
        )
    except (ValueError, OverflowError, OSError) as error:
        raise NotPlainError from error
    rows = len(columns[0]) - int(np.argmin(pd.isna(columns[last])[::-1]))  # blank lines may end the file
    for j, (start, whole) in enumerate(zip(head, columns, strict=True)):
        is_alike = start.dtype.kind == whole.dtype.kind and pd.Series(start).equals(pd.Series(whole[: len(start)]))
        if not is_alike or not pd.isna(whole[rows if j <= last else 0 :]).all():
            raise NotPlainError
    if pd.isna(columns[last][:rows]).any():
        raise NotPlainError
    return [values[:rows] for values in columns]


def _columns(
    source: Callable[[], Any],
    separator: str,
    width: int,
    decimal: str | None,
    numeric: Sequence[int] = (),
    **settings: Any,
) -> list[Any]:
    import pandas as pd

    settings |= {
        "sep": r"\s+" if separator == SPACE else separator,
        "header": None,
        "names": range(width),
        "index_col": False,
        "skipinitialspace": separator not in (SPACE, "\t"),
        "decimal": decimal if decimal and decimal != separator else ".",
        "keep_default_na": False,
        "na_values": ["", "nan", "NaN", "NA"],
    }
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # earlier default parsers lose digits
        settings["float_precision"] = "round_trip"
    with ignoring(pd.errors.DtypeWarning):
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            frame = pd.read_csv(source(), dtype=str if decimal == separator else None, **settings)
        except pd.errors.ParserWarning as warning:  # it would drop the cells beyond the last column
            raise ValueError(str(warning)) from warning
        columns = [frame[j] for j in range(width)]
        if any(columns[j].dtype.kind not in "iuf" for j in numeric):
            raise NotPlainError
        if mixed := [j for j in range(width) if columns[j].dtype in (object, bool)]:
            again = pd.read_csv(source(), dtype=dict.fromkeys(mixed, str), **settings)  # as it was written
            columns = [again[j] if j in mixed else columns[j] for j in range(width)]
    return [_as_array(column) for column in columns]


def _as_array(series: Any) -> np.ndarray:
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float)
    dates = iso_dates(series)
    return series.to_numpy(dtype=object) if dates is None else dates


def _explain(data: bytes, offset: int, separator: str, width: int, sheet: Sheet, error: Exception) -> str:
    """Find the line that pandas could not parse."""
    lines = data[offset:].decode().split("\n")
    for row, line in enumerate(lines):
        if (length := len(dialect.split_line(line, separator))) > width:
            return (
                f"{sheet.source}, {sheet.place(row)}: {quoted(line)} has {length} cells where the other rows "
                f"have {width}. Correct the line, and put quotes round any cell that contains the separator"
            )
    for row, line in enumerate(lines):
        if line.count('"') % 2:
            return f"{sheet.source}, {sheet.place(row)}: a quote opens and never closes. Remove it"
    return f"{sheet.source} is not a table that can be read ({str(error).strip()}). Save it as CSV"


def check_lengths(data: bytes, offset: int, separator: str, columns: list[Any], sheet: Sheet) -> list[Any]:
    """Deal with rows that have too few cells, which pandas fills from the left without a word."""
    if columns[-1].dtype == float and not np.isnan(columns[-1]).any():
        return columns
    import pandas as pd

    absent = (np.asarray(pd.isna(values)) for values in reversed(columns))
    found = next(((back, gaps) for back, gaps in enumerate(absent) if not gaps.all()), None)
    if found is None or not found[1].any():
        return columns
    needed, rows = len(columns) - found[0], len(columns[0])
    lines = data[offset:-1].split(b"\n")
    if len(lines) != rows:  # line breaks inside quotes
        return columns
    mark = None if separator == SPACE else separator.encode()
    short = [row for row in np.flatnonzero(found[1]) if len(lines[row].split(mark)) < needed]
    if (
        short
        and columns[needed - 1].dtype == object
        and not any(cells.kind_of(str(cell)) == "value" for cell in columns[needed - 1][~found[1]][: blocks.TYPICAL])
    ):  # an optional remark at the end of the line
        short = [row for row in short if len(lines[row].split(mark)) < needed - 1]
    if short == [rows - 1] and rows > 1:
        sheet.doubts.append(f"left out {sheet.place(rows - 1)}, {quoted(lines[-1].decode())}, which is cut short")
        return [values[:-1] for values in columns]
    if short:
        row = int(short[0])
        fault = f"{sheet.place(row)}: {quoted(lines[row].decode())} has fewer than {needed} cells"
        if separator == SPACE:
            raise KoopnetError(
                f"{sheet.source}, {fault}, and spaces do not show which is missing. Write NaN in its place"
            )
        if 2 * len(short) > rows:
            sheet.notes.append(f"most rows end before column {needed}")
        else:
            sheet.doubts.append(f"{fault} ({counted(len(short), 'such row')}); the last were taken as missing")
    return columns
