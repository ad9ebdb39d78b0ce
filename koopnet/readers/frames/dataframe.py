"""pandas and polars frames as sheets."""

from typing import Any

import numpy as np

from koopnet import naming
from koopnet.readers.columns import vectors
from koopnet.readers.columns.series import complex_parts, to_column
from koopnet.readers.columns.sheet import ROW_LABELS, Column, Options, Sheet, numbered_row


def frame_sheet(frame: Any, source: str, options: Options) -> Sheet:
    """The frame's columns, then the levels of its index. The frame is not changed."""
    is_pandas = hasattr(frame, "iloc")
    if not hasattr(frame, "columns") or len(frame.shape) == 1:
        series = [frame]
    else:
        series = [frame.iloc[:, i] for i in range(frame.shape[1])] if is_pandas else frame.get_columns()
    titles = [naming.title_of(each.name) for each in series]
    if titles in ([str(i) for i in range(len(titles))], [f"column_{i}" for i in range(len(titles))]):
        titles = [""] * len(titles)  # the labels that a frame gives to a bare array
    sheet = Sheet(source, keeps_empty=True)
    for index, (each, title, (name, unit)) in enumerate(zip(series, titles, naming.split_titles(titles), strict=True)):
        column = Column(name, np.empty(0), unit, title, index + 1)
        if getattr(each.dtype, "kind", "") == "c":
            sheet.columns += complex_parts(each.to_numpy(), column, f"x{index + 1}")
            continue
        column = to_column(each, column, options)
        sheet.columns += (column.values.dtype == object and vectors.expand(column, numbered_row)) or [column]
    sheet.renumber()
    if is_pandas and series:
        for level in range(frame.index.nlevels):
            values = frame.index.get_level_values(level)
            title = naming.title_of(values.name)
            name, unit = naming.split_titles([title])[0]
            column = to_column(values, Column(name, np.empty(0), unit, title), options)
            column.aside = ROW_LABELS if values.dtype.kind in "iu" else "the index"
            if not name and level < frame.index.nlevels - 1 and not column.is_dated:
                column.name = "run"  # the keys of pandas.concat
            sheet.columns.append(column)
    return sheet
