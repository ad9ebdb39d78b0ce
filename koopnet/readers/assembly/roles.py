"""Which column is the time, and which tells the runs apart."""

import numpy as np

from koopnet.errors import KoopnetError, listing
from koopnet.readers.columns import naming, timing
from koopnet.readers.columns.sheet import ROW_LABELS, Column, Key, Options, Sheet, flag

# A column's step agrees with a stated interval within this; rounding and jitter move a median less.
AGREEMENT = 0.05
# An unnamed time axis is looked for this far in: after a run id and a row number.
_LEADING = 3
# Rows checked before a whole column is.
_GLANCE = 1000


def find(sheet: Sheet, key: Key, keyword: str) -> Column:
    """The column with this name (in any letter case, with or without its unit) or position."""
    if isinstance(key, str):
        wanted = naming.tidy(key)
        for fold in (str, str.casefold):
            found = [c for c in sheet.columns if wanted and fold(wanted) in (fold(c.name), fold(c.title))]
            if len(found) == 1:
                return found[0]
            if found:
                raise KoopnetError(
                    f"{sheet.source}: columns {listing(c.position for c in found)} are all called '{key}'. "
                    f"Give a position to {flag(keyword)}"
                )
    placed = [column for column in sheet.columns if column.position]
    if str(key).isdecimal() and 1 <= int(key) <= len(placed):
        return placed[int(key) - 1]
    names = listing((column.name for column in sheet.columns if column.name), 20)
    raise KoopnetError(
        f"{sheet.source} has no column {key!r} for {flag(keyword)}. Give a position from 1 to {len(placed)}"
        + (f", or one of: {names}" if names else "")
    )


def as_floats(column: Column) -> np.ndarray:
    return timing.count_from_first(column.values, "s") if column.is_dated else column.values


def only_value(column: Column) -> float | None:
    """The one value of a constant numeric column (NaN if it is empty); None if it varies."""
    for values in (column.values[:_GLANCE], column.values):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if low < high:
            return None
    return float(low)


def is_counter(column: Column) -> bool:
    """Whether the column numbers the rows, by its name (or lack of one among named columns) and values."""
    if not column.is_numeric or not (naming.suggests_counter(column.name) or column.aside):
        return False
    head = column.values[:_GLANCE]
    return bool(np.all(head == np.rint(head))) and timing.spacing(head) == "even"


def declared_interval(sheet: Sheet) -> None:
    """Take the interval from a column such as `dt` or `Ts` that holds one value."""
    for column in sheet.columns:
        if column.name.casefold() in ("dt", "ts", "delta_t") and column.is_numeric:
            value = only_value(column)
            if value is not None and 0 < value < np.inf:
                sheet.dt, sheet.time_unit, column.aside = value, column.unit, "the sampling interval"
                if column.name.casefold() == "ts" and not np.isnan(column.values[1:]).all():
                    sheet.doubts.append(f"{column.label} was taken as the interval; {flag('dt')} sets another")
                return


def time_column(sheet: Sheet, options: Options, taken: list[Column]) -> Column | None:
    """The column that holds the times, if any. Those in `taken` have another role."""
    if options.time is not None:
        column = find(sheet, options.time, "time")
        if not (column.is_numeric or column.is_dated):
            raise KoopnetError(
                f"{sheet.source}: {column.label} holds text, not times. Write them as numbers or like "
                f"2024-01-31 12:00:00, or name another column with {flag('time')}"
            )
        return column
    free = [c for c in sheet.columns if c not in taken and (c.is_numeric or c.is_dated)]
    if options.dt is not None:
        free = [column for column in free if not (column.problem and column.is_dated)]
    ranked = [(rank, c) for c in free if (rank := _rank(c, options)) is not None]
    if ranked:
        return min(ranked, key=lambda pair: pair[0])[1]
    if options.literal or sheet.dt is not None:
        return None
    return _unnamed_axis(sheet, [c for c in free if c.is_numeric and 0 < c.position <= _LEADING], options)


def _rank(column: Column, options: Options) -> tuple[bool, int] | None:
    """How good a claim the column has to be the time: the least wins, None is no claim."""
    if column.is_time:
        return False, 0
    is_index = not column.position and not column.name
    if not (column.is_dated or is_index or naming.suggests_time(column.name)):
        return None
    values = as_floats(column)
    if column.problem and (column.is_dated or naming.says_time(column.name)):
        return timing.repeats(values), 2
    if not np.fmin.reduce(values) < np.fmax.reduce(values):
        return None
    if column.is_dated:
        return timing.repeats(values), 2
    if naming.says_time(column.name) and (len(column.name) > 1 or options.dt is None):
        return timing.repeats(values), 1
    if not timing.is_monotonic(values) or (is_index and column.aside == ROW_LABELS):
        return None
    if column.name == "t" or is_index:
        return timing.repeats(values), 1 if column.name else 3
    if column.name.casefold() == "t" or column.name.casefold().startswith(("t_", "t ")):
        # T and T_wall may be temperatures that rise or fall steadily
        if timing.spacing(values) is None or (options.dt and not _agrees(values, options.dt)):
            return None
    elif timing.spacing(values) is None and (options.dt or (timing.usual_step(values) < 0 and " " in column.name)):
        return None
    return timing.repeats(values), 4


def _agrees(values: np.ndarray, dt: float) -> bool:
    return abs(abs(timing.usual_step(values)) / dt - 1) <= AGREEMENT


def _unnamed_axis(sheet: Sheet, leading: list[Column], options: Options) -> Column | None:
    """A leading column that is spaced like time though no name says so."""
    found: tuple[Column, str] | None = None
    for column in leading:
        if is_counter(column) or timing.repeats(column.values):
            continue
        kind = timing.spacing(column.values)
        # Given an interval, a column that is not that clock is more likely a variable.
        if options.dt is not None and not _agrees(column.values, options.dt):
            kind = kind if kind == "even" and not column.name else None
        if kind is None:
            break
        if found:
            found[0].aside = "row numbers"
        found = column, kind
        if timing.usual_step(column.values) != 1:
            break
    if found is None:
        return None
    column, kind = found
    may_count_rows = timing.usual_step(column.values) == 1 and column.values[0] in (0, 1)
    is_plain = not column.name and (options.dt is not None or (kind == "even" and not may_count_rows))
    remedy = f"Confirm with {flag('time')}, or list it in {flag('columns')} and give the interval with {flag('dt')}"
    (sheet.notes if is_plain else sheet.doubts).append(
        f"{column.label} is {'evenly' if kind == 'even' else 'almost evenly'} spaced, so it was taken as time"
        + ("" if is_plain else f". {remedy}")
    )
    return column


def run_column(sheet: Sheet, options: Options, time: Column | None, taken: list[Column]) -> Column | None:
    """The column whose values name the runs, if any."""
    if options.run is not None:
        return find(sheet, options.run, "run")
    free = [c for c in sheet.columns if c not in taken and c is not time and not c.is_dated and _is_discrete(c)]
    for column in free:
        if naming.suggests_run(column.name) and 1 < (codes := run_codes(column)).max() + 1 <= len(sheet) / 2:
            # Runs come in blocks, take turns, or share their times; a count of cases does none of these.
            in_turn = np.array_equal(codes, np.arange(len(codes)) % (codes.max() + 1))
            if in_turn or np.all(np.diff(codes) >= 0) or (time and not _is_distinct(as_floats(time))):
                return column
    if time is None or not timing.repeats(times := as_floats(time)):
        return None
    # Several rows share each time: look for the labels that tell them apart.
    for column in free:
        codes = run_codes(column)
        if 1 < codes.max() + 1 <= len(sheet) / 2:
            order = np.lexsort((times, codes))
            if np.all((np.diff(times[order]) != 0) | (np.diff(codes[order]) != 0)):
                if np.ptp(counts := np.bincount(codes)) > counts.max() / 2 and column.is_numeric:
                    continue
                others = [c for c in sheet.columns if c.is_numeric and c not in (column, time)]
                if len(others) == 1:
                    raise KoopnetError(
                        f"{sheet.source}: rows with the same time differ in {column.label}. If it names runs, "
                        f"pass it to {flag('run')}; if it names variables, give each a column of its own"
                    )
                sheet.doubts.append(
                    f"rows with the same time differ in {column.label}, so it was taken to name the runs. "
                    f"Confirm with {flag('run')}"
                )
                return column
    return None


def _is_distinct(t: np.ndarray) -> bool:
    return len(np.unique(t)) == len(t)


def _is_discrete(column: Column) -> bool:
    head = column.values[:_GLANCE]
    return not column.is_numeric or bool(np.all((head == np.rint(head)) | np.isnan(head)))


def run_codes(column: Column) -> np.ndarray:
    """Each row's run, numbered in order of appearance. An empty cell continues the run above."""
    import pandas as pd

    codes = pd.factorize(column.values)[0]
    last_filled = np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))
    return pd.factorize(codes[last_filled])[0]
