"""pandas and polars frames as sheets."""

from typing import Any

import numpy as np

from koopnet.readers import cells, naming, roles
from koopnet.readers.sheet import Column, Options, Sheet, numbered_row


def is_frame(obj: object) -> bool:
    """Whether this is a pandas or polars DataFrame or Series. Imports neither."""
    return any(
        kind.__name__ in ("DataFrame", "Series") and kind.__module__.partition(".")[0] in ("pandas", "polars")
        for kind in type(obj).__mro__
    )


def frame_sheet(frame: Any, source: str, options: Options) -> Sheet:
    """The frame's columns, then the levels of its index. The frame is not changed."""
    is_pandas = hasattr(frame, "iloc")
    if not hasattr(frame, "columns") or len(frame.shape) == 1:
        series = [frame]
    else:
        series = [frame.iloc[:, i] for i in range(frame.shape[1])] if is_pandas else frame.get_columns()
    titles = [_title(each.name) for each in series]
    if titles in ([str(i) for i in range(len(titles))], [f"column_{i}" for i in range(len(titles))]):
        titles = [""] * len(titles)  # the labels that a frame gives to a bare array
    sheet = Sheet(source)
    for index, (each, title, (name, unit)) in enumerate(zip(series, titles, naming.split_titles(titles), strict=True)):
        sheet.columns.append(to_column(each, Column(name, np.empty(0), unit, title, index + 1), options))
    if is_pandas and series:
        for level in range(frame.index.nlevels):
            values = frame.index.get_level_values(level)
            title = _title(values.name)
            name, unit = naming.split_titles([title])[0]
            column = to_column(values, Column(name, np.empty(0), unit, title), options)
            column.aside = roles.ROW_LABELS if values.dtype.kind in "iu" else "the index"
            if not name and level < frame.index.nlevels - 1 and not column.is_dated:
                column.name = "run"  # the keys of pandas.concat
            sheet.columns.append(column)
    return sheet


def _title(label: object) -> str:
    if isinstance(label, tuple):
        return "_".join(filter(None, map(_title, label)))
    return "" if label is None else naming.tidy(label)


def to_column(series: Any, column: Column, options: Options) -> Column:
    """Fill the column with the values of a series, an index or a vector, in one of the sheet's types."""
    import pandas as pd

    if is_frame(series) and not hasattr(series, "iloc"):
        is_plain = series.dtype.is_numeric() or str(series.dtype).startswith(("Date", "Duration"))
        series = series.to_numpy() if is_plain else pd.Series(series.to_list(), dtype=object)
    series = pd.Series(series, copy=False)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype == object:
        series = series.infer_objects()
    kind = series.dtype.kind
    if kind == "b" or (kind == "O" and pd.api.types.infer_dtype(series) == "boolean"):
        column.values, column.aside = (
            series.astype("Float64").to_numpy(float, na_value=np.nan),
            "true or false",
        )
    elif kind in "iuf":
        column.values = series.to_numpy(dtype=float, na_value=np.nan)
    elif kind == "c":
        column.values = series.to_numpy().real.astype(float)
        column.problem = f"{column.label}: complex values. Give the real and imaginary parts a column each"
    elif kind == "M":
        column.values = pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_localize(None).to_numpy()
    elif kind == "m":
        column.values = pd.TimedeltaIndex(series).to_numpy()
    else:
        texts = np.array([str(value) for value in series], dtype=object)
        column.values = np.where(series.isna().to_numpy(), None, texts)  # type: ignore[call-overload]
        cells.interpret(column, numbered_row, options)
    return column
