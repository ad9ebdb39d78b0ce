"""Which column is the time, and which tells the runs apart."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from koopnet import naming
from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import stamps
from koopnet.readers.columns import settings, timing, units
from koopnet.readers.columns.settings import Setting
from koopnet.readers.columns.sheet import BESIDE, ROW_LABELS, Column, Key, Options, Sheet, flag

# A column's step agrees with a stated interval within this; rounding and jitter move a median less.
AGREEMENT = 0.05
# An unnamed time axis is looked for this far in: after a run id and a row number.
_LEADING = 3
# Rows checked before a whole column is.
_GLANCE = 1000
# In fewer rows than this, a measurement may go 1, 2, 3 by chance.
_FEWEST_COUNTED = 10


def _called(sheet: Sheet, key: Key) -> list[Column]:
    wanted = naming.tidy(key)
    for fold in (str, str.casefold):
        if found := [c for c in sheet.columns if wanted and fold(wanted) in (fold(c.name), fold(c.title))]:
            return found
    numbered = [c for c in sheet.columns if c.name.isdecimal() and wanted == f"ch{c.name}"]
    return numbered or [c for c in sheet.columns if wanted and wanted == naming.split_titles([c.title])[0][0]]


def has(sheet: Sheet, keys: Iterable[Key]) -> bool:
    """Whether each of these is the name or the position of a column."""
    width = sum(column.position > 0 for column in sheet.columns)
    return all((str(key).isdecimal() and 1 <= int(key) <= width) or _called(sheet, key) for key in keys)


def find(sheet: Sheet, key: Key, keyword: str) -> Column:
    """The column with this name (in any letter case, with or without its unit) or position."""
    found = _called(sheet, key)
    if len(found) == 1 and str(key).isdecimal() and found[0].position != int(key):
        _question_number(sheet, key, found[0], keyword)
    if found and isinstance(key, str):
        if len(found) == 1:
            return found[0]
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


def _question_number(sheet: Sheet, key: Key, named: Column, keyword: str) -> None:
    """A number that is one column's name and another's position."""
    if other := next((column for column in sheet.columns if column.position == int(key) > 0), None):
        meanings = [f"the name of column {named.position}", f"the position of {other.label}"]
        taken, left = meanings if isinstance(key, str) else meanings[::-1]
        sheet.doubts.append(
            f"{key} in {flag(keyword)} was taken as {taken}, but is also {left}. "
            f"Give the columns other names with {flag('names')}"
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
    is_called_so = naming.suggests_counter(column.name) or column.unit.casefold() in ("sequence", "samples", "index")
    if not column.is_numeric or not (is_called_so or column.aside):
        return False
    head = column.values[:_GLANCE]
    return bool(np.all(head == np.rint(head))) and timing.spacing(head) == "even"


def counts_rows(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, … or 1, 2, 3, …, for longer than a measurement would be."""
    return (
        len(values) >= _FEWEST_COUNTED
        and values[0] in (0, 1)
        and values[1] - values[0] == 1
        and bool(np.all(np.diff(values) == 1))
    )


def declared_interval(sheet: Sheet) -> None:
    """Take the interval from a column such as `dt`, `Ts` or `Sample rate` that holds one value."""
    constants = {c.title or c.name: c for c in sheet.columns if c.is_numeric and c.name and only_value(c) is not None}
    stated = [Setting(title, (repr(only_value(c)), c.unit)) for title, c in constants.items()]
    is_written_once = any(np.isnan(column.values[1:]).all() for column in constants.values())
    for key in settings.apply_time_base(sheet, stated, vague=is_written_once):
        column = constants[key]
        column.aside = "the sampling interval" if key == sheet.dt_key else "the start of the times"
        if column.name.casefold() in ("ts", "fs") and not np.isnan(column.values[1:]).all():
            sheet.dt_doubt = sheet.dt_doubt or f"{column.label} was taken as the interval; {flag('dt')} sets another"
    sheet.dt_key = ""


def with_time(sheet: Sheet, options: Options) -> tuple[Sheet, Column | None]:
    """A copy of the sheet with its dates put together, and its time column, whatever the other columns are for."""
    copy = sheet.with_columns(sheet.columns)
    stamps.join_dates(copy, None if options.time is None else find(copy, options.time, "time"))
    return copy, time_column(copy, options, [])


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
    ranked = [(rank, c) for c in free if (rank := _rank(c, options, sheet)) is not None]
    if ranked:
        best, *others = (column for _, column in sorted(ranked, key=lambda pair: pair[0]))
        may_count = others and not best.is_time and not _has_unit(best) and counts_rows(best.values)
        better = (c for c in others if _has_unit(c) and not c.problem and timing.spacing(as_floats(c)) == "even")
        return next(better, best) if may_count else best
    if options.literal:
        return None
    inside = (c for c in sheet.columns if c.position and c.aside != BESIDE and not c.is_empty)
    return _unnamed_axis(sheet, [c for c in islice(inside, _LEADING) if c.is_numeric and c in free], options)


def _has_unit(column: Column) -> bool:
    return column.is_dated or bool(units.time_unit(column.unit) or units.unit_in_name(column.name))


def _rank(column: Column, options: Options, sheet: Sheet) -> tuple[bool, int] | None:
    """How good a claim the column has to be the time: the least wins, None is no claim."""
    if column.is_time:
        return False, 0
    is_index = not column.position and not column.name
    if not (column.is_dated or is_index or naming.suggests_time(column.name)):
        is_free = not (options.literal or column.aside or is_counter(column))
        is_clock = is_free and _measures_time(column, column.values, bool(options.dt or sheet.dt))
        return (timing.repeats(column.values), 5) if is_clock else None
    if column.is_numeric and column.unit and sheet.dt and is_counter(column) and not column.aside:
        return None  # "Time" in samples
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
        if timing.spacing(values) is None or (options.dt and not agrees(column, options.dt)):
            return None
    elif timing.spacing(values) is None and (options.dt or (timing.usual_step(values) < 0 and " " in column.name)):
        return None
    return timing.repeats(values), 4


def _measures_time(column: Column, values: np.ndarray, has_interval: bool) -> bool:
    """Whether a column in a unit of time advances as a clock does. A period or a delay does not."""
    if not units.measures_time(
        column.unit or (column.name if column.name[:1] in "([" else column.name.partition("in ")[2])
    ):
        return False
    is_first = column.position == 1 and timing.is_monotonic(values)
    head = values[:_GLANCE]
    ticks = head[np.diff(head, prepend=np.nan) != 0]
    return bool(timing.spacing(ticks) or (is_first and (not has_interval or timing.repeats(values))))


def agrees(column: Column, dt: float) -> bool:
    """Whether the rows of a column are this interval apart: usually, or on average if it is printed coarsely."""
    values = as_floats(column)[:_GLANCE]
    values = values[np.isfinite(values)]
    steps = [timing.usual_step(values), (values[-1] - values[0]) / (len(values) - 1)] if len(values) > 1 else []
    return any(abs(abs(step) / dt - 1) <= AGREEMENT for step in steps)


def _unnamed_axis(sheet: Sheet, leading: list[Column], options: Options) -> Column | None:
    """A leading column that is spaced like time though no name says so."""
    found: tuple[Column, str] | None = None
    dt = options.dt or sheet.dt
    for column in leading:
        if is_counter(column) or timing.repeats(column.values):
            if dt and timing.is_monotonic(column.values) and agrees(column, dt) and not is_counter(column):
                found = column, "even"  # a coarse clock
                break
            continue
        kind = timing.spacing(column.values)
        if dt and not agrees(column, dt):
            is_whole = timing.usual_step(column.values) == 1 and column.values[0] == np.rint(column.values[0])
            if kind == "even" and is_whole and sheet.dt and (sheet.dt_key or counts_rows(column.values)):
                column.aside = "row numbers"
                continue
            # Given an interval, a column that is not that clock is more likely a variable.
            if options.dt or not sheet.dt_key:
                kind = kind if kind == "even" and not column.name and options.dt else None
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
    is_plain |= bool(sheet.dt and agrees(column, sheet.dt))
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
    free = [c for c in sheet.columns if c not in taken and c is not time and not c.is_dated and is_discrete(c)]
    most = len(sheet) - 1 if options.replicates else len(sheet) / 2
    for column in free:
        if naming.suggests_run(column.name) and 1 < (codes := run_codes(column)).max() + 1 <= most:
            # Runs come in blocks, take turns, or share their times; a count of cases does none of these.
            in_turn = np.array_equal(codes, np.arange(len(codes)) % (codes.max() + 1))
            if in_turn or np.all(np.diff(codes) >= 0) or (time and len(np.unique(as_floats(time))) < len(sheet)):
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
                        f"pass it to {flag('run')}; if it names variables, list those in {flag('columns')}"
                    )
                sheet.doubts.append(
                    f"rows with the same time differ in {column.label}, so it was taken to name the runs. "
                    f"Confirm with {flag('run')}"
                )
                return column
    return None


def input_of_runs(time: Column, inputs: list[Column]) -> Column | None:
    """An input, such as a dose, that differs between most neighbouring rows of one time. They are no replicates."""
    stalls = np.flatnonzero(np.diff(as_floats(time)) == 0)
    changes = (np.abs(np.diff(c.values))[stalls] > 0 if c.is_numeric else np.zeros(1) for c in inputs)
    return next((c for c, own in zip(inputs, changes, strict=True) if own.sum() > len(c.values) / 10), None)


def is_discrete(column: Column) -> bool:
    head = column.values[:_GLANCE]
    return not column.is_numeric or bool(np.all((head == np.rint(head)) | np.isnan(head)))


def run_codes(column: Column) -> np.ndarray:
    """Each row's run, numbered in order of appearance. An empty cell continues the run above."""
    import pandas as pd

    codes = pd.factorize(column.values)[0]
    last_filled = np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))
    return pd.factorize(codes[last_filled])[0]
