"""The chosen columns as arrays, with an account of what is missing from them."""

from itertools import compress

import numpy as np

from koopnet.readers.assembly.source import Source
from koopnet.readers.columns.sheet import Column, Sheet, counted, flag

# Values handled at once, so that a memory map is never copied whole and a block stays in cache.
_BLOCK = 2**17
# What loggers and instruments write for a lost or overloaded reading.
_CODES = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -99999, 999, 999.9, 9999, 99999, 9.9e37, -9.9e37, 9.91e37)
_SMALLEST_CODE = 999


def gather(source: Source, columns: list[Column]) -> list[np.ndarray]:
    """The columns as one array for each run: a view of the sheet's matrix where that is possible."""
    sheet, runs, first = source.sheet, source.runs, columns[0].position
    is_block = [column.position for column in columns] == list(range(first, first + len(columns)))
    block_rows = max(1, _BLOCK // len(columns))
    missing, infinite = np.zeros(len(columns), dtype=int), np.zeros(len(columns), dtype=int)
    coded = np.zeros(len(columns), dtype=bool)
    arrays = []
    for run in runs:
        rows, low = run.rows, int(run.rows[0])
        is_stretch = bool(np.all(np.diff(rows) == 1))
        is_view = sheet.matrix is not None and first > 0 and is_block and is_stretch
        if is_view and sheet.matrix is not None:
            x = sheet.matrix[low : low + len(rows), first - 1 : first - 1 + len(columns)]
        else:
            x = np.empty((len(rows), len(columns)))
        for start in range(0, len(rows), block_rows):
            block = x[start : start + block_rows]
            if not is_view:
                part = rows[start : start + block_rows]
                pick = slice(part[0], part[-1] + 1) if is_stretch else part
                for index, column in enumerate(columns):
                    block[:, index] = column.values[pick]
            if not -_SMALLEST_CODE < block.min() <= block.max() < _SMALLEST_CODE:  # NaN fails too
                coded |= np.isin(block, _CODES).any(axis=0)
                missing += np.isnan(block).sum(axis=0)
                infinite += np.isinf(block).sum(axis=0)
        arrays.append(np.where(np.isinf(x), np.nan, x) if infinite.any() else x)
    for column in compress(columns, coded):
        _question_codes(sheet, column)
    total = sum(len(run.rows) for run in runs)
    for column, absent, endless in zip(columns, missing, infinite, strict=True):
        if endless:
            sheet.doubts.append(f"{column.label} has {counted(endless, 'infinite value')}, taken as missing")
        if absent == total > 0:
            sheet.notes.append(f"{column.label} has no values, and was kept")
        elif absent:
            note = f"{column.label} lacks {absent} of {total} values"
            if 2 * absent > total and not (sheet.is_joined or source.options.replicates or source.options.columns):
                sheet.doubts.append(f"{note}; {flag('columns')} can leave it out")
            else:
                sheet.notes.append(note)
    return arrays


def fill_settings(source: Source) -> None:
    """Give all rows of a run the value of an input that only its first rows state, as tables do with a dose."""
    for column in (column for column in source.inputs if np.isnan(column.values).any()):
        column.values, source.sheet.matrix = column.values.copy(), None
        for run in source.runs:
            values = column.values[run.rows]
            if np.isnan(values).any() and np.all(np.isnan(values) | (values == values[0])) and values[0] == values[0]:
                column.values[run.rows] = values[0]
                source.sheet.notes.append(f"the first value of {column.label} in a run was taken for its empty cells")


def _question_codes(sheet: Sheet, column: Column) -> None:
    """Warn of a logger's code for a missing value, if it stands far from all the other values."""
    is_code = np.isin(column.values, _CODES)
    row = int(np.argmax(is_code))
    others = column.values[~is_code & np.isfinite(column.values)]
    if len(others) > 1 and np.abs(others - column.values[row]).min() > np.ptp(others):
        sheet.doubts.append(
            f"{sheet.place(row)}, {column.label}: {column.values[row]:g} was read as a value. "
            "If it marks a missing one, empty those cells"
        )
