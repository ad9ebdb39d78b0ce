"""Series, indexes and vectors of any type as columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from koopnet import complexes
from koopnet.readers.columns import cells
from koopnet.readers.columns.sheet import Column, Options, numbered_row


def is_frame(obj: object) -> bool:
    """Whether this is a pandas or polars DataFrame or Series. Imports neither."""
    return any(
        kind.__name__ in ("DataFrame", "Series") and kind.__module__.partition(".")[0] in ("pandas", "polars")
        for kind in type(obj).__mro__
    )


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
        column.problem = f"{column.label}: complex values, which cannot be times or labels"
    elif kind == "M":
        column.values = pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_localize(None).to_numpy()
    elif kind == "m":
        column.values, column.is_duration = pd.TimedeltaIndex(series).to_numpy(), True
    else:
        texts = np.array([_text(value) for value in series], dtype=object)
        column.values = np.where(series.isna().to_numpy(), None, texts)  # type: ignore[call-overload]
        cells.interpret(column, numbered_row, options)
    return column


def complex_parts(values: np.ndarray, column: Column, stem: str) -> list[Column]:
    """A complex column as two, named after it or else after `stem`. One whose values are all real stays one."""
    real, imaginary = complexes.split(np.asarray(values, dtype=complex)[:, None]).T
    if not np.nan_to_num(imaginary).any():
        return [replace(column, values=real)]
    names = complexes.names_of([column.name or stem], 1, "")
    return [replace(column, name=n, title=n, values=v) for n, v in zip(names, (real, imaginary), strict=True)]


def _text(value: object) -> str:
    """NumPy would print an array with fewer digits."""
    return str(np.asarray(value).tolist() if isinstance(value, np.ndarray) else value).replace("np.float64", "")
