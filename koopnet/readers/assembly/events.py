"""Rows that belong to another sensor than the variables', such as the passes through a light barrier."""

import numpy as np

from koopnet import naming
from koopnet.readers.assembly import roles
from koopnet.readers.columns import units
from koopnet.readers.columns.sheet import Column, Sheet, counted, flag

# Events take at most this share of the rows that the variables do.
_RARE = 0.5
# Rows checked before a whole column is.
_GLANCE = 5000


def drop_foreign_rows(sheet: Sheet, time: Column, chosen: list[Column], inputs: list[Column]) -> None:
    """Drop the rows that hold only what is left out. `chosen` is empty if the variables were not named."""
    columns = [c for c in sheet.columns if c.is_numeric and c is not time and not c.aside]
    if not any(np.isnan(column.values[:_GLANCE]).any() for column in columns):
        return
    filled = {column: ~np.isnan(column.values) for column in columns}
    filled = {c: rows for c, rows in filled.items() if c in chosen or (rows.any() and not _is_label(c, rows))}
    most = max((rows.sum() for rows in filled.values()), default=0)
    main = [c for c in filled if (c in chosen if chosen else c in inputs or filled[c].sum() > _RARE * most)]
    busy = np.any([filled[column] for column in main], axis=0)
    if busy.all() or not busy.any():
        return
    if sheet.is_joined:
        if chosen:
            sheet.keep_rows(np.flatnonzero(busy))
        return
    apart = [column for column, rows in filled.items() if column not in main and not (rows & busy).any()]
    events = [column for column in apart if _are_scattered(filled[column]) or (chosen and _are_scattered(busy))]
    if not events:
        return
    is_event = np.any([filled[column] for column in events], axis=0)
    for column in events:
        column.aside = "events, in rows of their own"
        if not chosen and not units.time_unit(column.unit):
            sheet.doubts.append(
                f"{column.label} has values only in {counted(int(filled[column].sum()), 'row')} of its own, and was "
                f"left out with them; {flag('columns')} can keep it"
            )
    sheet.keep_rows(np.flatnonzero(~is_event))


def _is_label(column: Column, filled: np.ndarray) -> bool:
    is_id = naming.suggests_run(column.name) or roles.is_counter(column) or roles.counts_rows(column.values)
    return bool(filled.all()) and (is_id or roles.only_value(column) is not None)


def _are_scattered(rows: np.ndarray) -> bool:
    return bool(np.count_nonzero(rows[1:] & ~rows[:-1]) + rows[0] >= _RARE * rows.sum())
