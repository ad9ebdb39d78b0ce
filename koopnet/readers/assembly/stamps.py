"""Dates and clock times that are written as numbers: packed, like 20240131 or 115959, or spread over columns."""

import numpy as np

from koopnet import naming
from koopnet.errors import listing
from koopnet.readers.columns import timing
from koopnet.readers.columns.sheet import Column, Sheet, flag

_DAY = np.timedelta64(1, "D")
# Rows checked before a whole column is.
_GLANCE = 1000
# A step this far from the usual one, as a share of it, is a jump.
_JUMP = 0.4
# A clock with gaps has jumps in at most this share of its steps.
_JUMPY = 0.3
# Digits of a packed date, from yyyymm to yyyymmddhhmmss. Six or ten may as well be a count or Unix time.
_WIDTHS = (6, 8, 10, 12, 14)
_PLAIN_WIDTHS = (6, 10)
_YEARS = (1000, 3000)


def join_dates(sheet: Sheet, time: Column | None) -> None:
    """Turn such columns into dates and durations. `time` is the column that the user named, if any."""
    for column in sheet.columns:
        is_first = column.position <= 1 and not column.name
        if column.is_numeric and (column is time or is_first or naming.suggests_time(column.name)):
            _unpack(sheet, column)
    by_name = {column.name.casefold(): column for column in sheet.columns}
    parts = [by_name.get(name) for name in ("year", "month", "day")]
    if parts[0] and parts[1] and all(part.is_numeric for part in parts if part):
        days = _calendar(parts[0].values, parts[1].values, parts[2].values if parts[2] else np.ones(len(sheet)))
        if days is not None:
            for name, seconds in (("hour", 3600), ("minute", 60), ("second", 1)):
                if (part := by_name.get(name)) and part.is_numeric:
                    days = days + _duration(part.values * seconds)
                    parts.append(part)
            _merge(sheet, [part for part in parts if part], days)
    dates = [column for column in sheet.columns if column.values.dtype.kind == "M"]
    clocks = [column for column in sheet.columns if column.values.dtype.kind == "m" and column.position]
    if dates and clocks:
        days, clock = dates[0].values, clocks[0].values
        if not (days > days.astype("M8[D]")).any() and not (clock > _DAY).any():
            _merge(sheet, [clocks[0], dates[0]], days.astype("M8[us]") + clock.astype("m8[us]"))


def _unpack(sheet: Sheet, column: Column) -> None:
    """Where the digits could be a plain number too, it takes jumps such as 59 → 100 that unpacking removes."""
    glance = np.append(column.values[:_GLANCE], column.values[:: max(1, len(column.values) // _GLANCE)])
    glance = glance[~np.isnan(glance)]
    if np.isnan(column.values[:_GLANCE]).all() or (_date(glance) is None and _clock(glance) is None):
        return
    known = ~np.isnan(column.values)
    numbers = column.values[known]
    example = np.format_float_positional(numbers.max(), trim="-")
    width = len(example.partition(".")[0])
    if (stamps := _date(numbers)) is not None and (width not in _PLAIN_WIDTHS or _jumps_removed(numbers, stamps)):
        sheet.notes.append(f"{column.label} holds dates written as {'yyyymmddhhmmss'[:width]}")
    elif (stamps := _clock(numbers)) is not None and _jumps_removed(numbers, stamps) > int(width <= 4):
        column.doubt = (
            f"times like {example} were read as {'hhmm' if _lacks_seconds(numbers) else 'hhmmss'}, since they jump "
            f"as a clock does. If that is wrong, give the interval with {flag('dt')}"
        )
    else:
        return
    column.values = np.full(len(known), "NaT", dtype=stamps.dtype)
    column.values[known] = stamps


def _date(numbers: np.ndarray) -> np.ndarray | None:
    low, high = numbers.min(), numbers.max()
    for width in _WIDTHS:
        if _YEARS[0] * 10 ** (width - 4) <= low and high < _YEARS[1] * 10 ** (width - 4):
            if width < 14 and np.any(numbers != np.rint(numbers)):
                return None
            day, clock = np.divmod(numbers * 10.0 ** (14 - width), 1e6)
            days = _calendar(day // 10000, day // 100 % 100, day % 100 + (width == 6))
            times = _time_of_day(clock)
            return None if days is None or times is None else days + times
    return None


def _lacks_seconds(numbers: np.ndarray) -> bool:
    return bool(numbers.max() <= 2400 and np.all(numbers == np.rint(numbers)))


def _clock(numbers: np.ndarray) -> np.ndarray | None:
    return _time_of_day(numbers * 100 if _lacks_seconds(numbers) else numbers)


def _time_of_day(hhmmss: np.ndarray) -> np.ndarray | None:
    if not (hhmmss.min() >= 0 and hhmmss.max() <= 240000 and (seconds := hhmmss % 100).max() < 60):
        return None
    hours, minutes = np.divmod(hhmmss // 100, 100)
    return _duration((hours * 60 + minutes) * 60 + seconds) if minutes.max() < 60 else None


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("m8[us]")


def _jumps_removed(numbers: np.ndarray, stamps: np.ndarray) -> int:
    """How many more of the steps are ordinary between the stamps than between the numbers; 0 if they are no clock."""

    def jumps(steps: np.ndarray) -> int:
        steps = np.abs(steps[steps != 0])
        usual = np.quantile(steps, 0.5, method="lower") if steps.size else 1.0
        return int(np.count_nonzero(np.abs(steps / usual - 1) > _JUMP))

    carries, left = np.count_nonzero(np.diff(numbers // 100)), jumps(np.diff(stamps) / _DAY)
    if not timing.is_monotonic(numbers) or left > _JUMPY * len(numbers):
        return 0
    return int(np.clip(jumps(np.diff(numbers)) - left, 0, carries))


def _calendar(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray | None:
    for values, low, high in ((year, 1000, 2999), (month, 1, 12), (day, 1, 31)):
        if not np.all((values >= low) & (values <= high) & (values == np.rint(values))):
            return None
    months = ((year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
    return months.astype("M8[us]") + (day - 1).astype(int) * _DAY


def _merge(sheet: Sheet, parts: list[Column], values: np.ndarray) -> None:
    """Give every part the whole date, so that any of them can be named as the time."""
    problem = next((part.problem for part in parts if part.problem), "")
    for part in parts:
        part.values, part.problem, part.doubt, part.aside = values, problem, "", "part of the date"
    sheet.notes.append(f"dates put together from {listing(part.label for part in parts)}")
