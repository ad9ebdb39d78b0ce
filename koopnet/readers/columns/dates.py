"""Dates and clock times written as text."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.errors import ignoring
from koopnet.readers.columns.sheet import flag, quoted

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(\d{1,5}):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?(?:([ap])\.?m\.?)?", re.I)
_TAIL = r"(?:(?:,? +|[T_])\d{1,2}:\d\d[\w:.,+\- ]*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TAIL}|\d{{4}}-(?:0[1-9]|1[0-2])|\d{{8}}T\d{{6}}[\d.Z+:-]*")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d)({_TAIL})")
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d\d?\.?[- ]?{_MONTH}[- ,]*(?:\d{{4}}|\d\d)|{_MONTH}[- ](?:\d\d?,? )?\d{{4}}){_TAIL}",
    re.I,
)
_CTIME = re.compile(rf"[a-z]{{3}} {_MONTH} +\d\d? \d\d:\d\d:\d\d(?:\.\d+)? \d{{4}}", re.I)
_TIME_OF_DAY = re.compile(r" +(\d\d?)(:\d\d(?::\d\d)?+)(?:[.,:](\d+))?(?: ?([ap])\.?m\.?)?$", re.I)
_AM_PM = re.compile(r"[ap]\.?m", re.I)
# Two-digit years from here on are of the last century, as in POSIX.
_PIVOT_YEAR = 69
# Days in which nanoseconds still fit 64 bits.
_LONGEST_DAYS = 100_000


@dataclass(frozen=True)
class Dates:
    """Parsed cells; `problem` is about the cell at `culprit`."""

    values: np.ndarray
    problem: str = ""
    culprit: int = 0
    doubt: str = ""


def looks_dated(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_YEAR_FIRST, _CLOCK, _YEAR_LAST, _NAMED_MONTH, _CTIME))


def iso_dates(series: Any) -> np.ndarray | None:
    """A pandas series of text as datetime64 if it is all ISO 8601: the common case, at the speed of C."""
    import pandas as pd

    if not len(series) or not re.match(r"\d{4}-\d\d-\d\d", str(series.iloc[0])):
        return None
    try:
        stamps = pd.to_datetime(series, format="ISO8601", utc=True, cache=False)
    except (ValueError, OverflowError):
        return None
    return stamps.dt.tz_localize(None).to_numpy()


def parse_dates(cells: list[str], dayfirst: bool | None, missing: Container[str]) -> Dates:
    """Cells as datetime64 (in UTC if they name a zone), or as timedelta64 if they have no date."""
    first = next(cell for cell in cells if looks_dated(cell))
    if zone := re.search(r" (?!AM|PM)[A-Z]{3,4}$", first):  # one zone throughout changes no interval
        cells = [cell.removesuffix(zone[0]) for cell in cells]
    filled = np.array([cell.lower() not in missing for cell in cells])
    if _CLOCK.fullmatch(first):
        dates = _clock_times(cells)
    elif match := _YEAR_LAST.fullmatch(first):
        dates = _year_last(cells, dayfirst, dotted=match[2] == ".")
        if dayfirst is None and len(match[1]) == len(match[4]) == 2:
            dates = _either_end(cells, dates)
    else:
        dates = Dates(_timestamps(cells))
    failed = np.isnat(dates.values) & filled
    if failed.any():
        index = int(np.argmax(failed))
        problem = f"{quoted(cells[index])} is not a date or time like the others. Correct or empty the cell"
        if dayfirst is not None:
            problem += f", or check {flag('dayfirst')}"
        return Dates(dates.values, problem, index)
    return dates


def _timestamps(cells: list[str]) -> np.ndarray:
    """Dates with the year first or the month named: those that can be read only one way."""
    import pandas as pd

    def parse(texts: list[str], style: str) -> np.ndarray:
        with ignoring():
            try:
                stamps = pd.to_datetime(texts, format=style, utc=True, errors="coerce")
            except (ValueError, OverflowError):
                return np.full(len(texts), "NaT", dtype="M8[us]")
        return stamps.tz_localize(None).to_numpy().astype("M8[us]")

    values = parse([_TIME_OF_DAY.sub(_iso_clock, cell) if cell[:1].isdigit() else "" for cell in cells], "ISO8601")
    rest = [
        index
        for index in np.flatnonzero(np.isnat(values))
        if any(pattern.fullmatch(cells[index]) for pattern in (_YEAR_FIRST, _NAMED_MONTH, _CTIME))
    ]
    if rest:
        texts = [re.sub(r"(:\d\d:\d\d)[,:](\d)", r"\1.\2", cells[index]).replace("_", " ") for index in rest]
        values[rest] = parse(texts, "mixed")
    return values


def _iso_clock(match: re.Match[str]) -> str:
    hours, rest, fraction, half = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    return f" {hour:02}{rest}" + (f".{fraction}" if fraction else "")


def _year_last(cells: list[str], dayfirst: bool | None, dotted: bool) -> Dates:
    matches = [_YEAR_LAST.fullmatch(cell) for cell in cells]

    def parse(day: int, month: int) -> np.ndarray:
        return _timestamps(
            [
                f"{_full_year(match[4])}-{match[month]:0>2}-{match[day]:0>2}{match[5].lstrip(',')}"
                if match and int(match[month]) <= 12
                else ""
                for match in matches
            ]
        )

    if dayfirst is not None:
        return Dates(parse(1, 3) if dayfirst else parse(3, 1))
    by_day, by_month = parse(1, 3), parse(3, 1)
    lead = int(np.isnat(by_month).sum() - np.isnat(by_day).sum())
    if lead < 0:
        return Dates(by_month)
    known = ~np.isnat(by_day)
    # Dates with dots are day first wherever they are written; and within one day the order does not matter.
    if lead > 0 or dotted or np.array_equal(np.diff(by_day[known]), np.diff(by_month[known])):
        return Dates(by_day)
    index = next((i for i, match in enumerate(matches) if match and int(match[1]) != int(match[3])), 0)
    problem = (
        f"{quoted(cells[index])} may have the day or the month first, and no date in the column settles it. "
        "Pass --dayfirst or --no-dayfirst (dayfirst=True or False in koopnet.read)"
    )
    return Dates(by_day, problem, index)


def _either_end(cells: list[str], year_last: Dates) -> Dates:
    """24-01-31 may have its year first. The order of the rows tells, or else the user."""
    matches = [_YEAR_LAST.fullmatch(cell) for cell in cells]
    dated = np.array([match is not None for match in matches])
    values = _timestamps([f"{_full_year(m[1])}-{m[3]:0>2}-{m[4]}{m[5].lstrip(',')}" if m else "" for m in matches])
    if np.isnat(values[dated]).any():
        return year_last
    (turns, span), (other_turns, other_span) = _course(values[dated]), _course(year_last.values[dated])
    if turns == 0 < other_turns:
        return Dates(values)
    if turns >= other_turns and 2 * span >= other_span:
        return year_last
    index = int(np.argmax(dated))
    problem = (
        f"{quoted(cells[index])} may have the year first or last. If first, write it with four digits; if last, "
        "pass --dayfirst or --no-dayfirst (dayfirst=True or False in koopnet.read)"
    )
    return Dates(year_last.values, problem, index)


def _course(dates: np.ndarray) -> tuple[int, float]:
    """How many steps go against the rest, and the days spanned. An impossible date counts as such a step."""
    known = dates[~np.isnat(dates)]
    steps = np.diff(known) / np.timedelta64(1, "D")
    turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)) + len(dates) - len(known)
    return int(turns), float(np.ptp(np.cumsum([0, *steps])))


def _full_year(year: str) -> str:
    return year if len(year) == 4 else ("19" if int(year) >= _PIVOT_YEAR else "20") + year


def _clock_times(cells: list[str]) -> Dates:
    matches = [_CLOCK.fullmatch(cell) for cell in cells]
    short = [match for match in matches if match and match[4] is None]
    in_minutes = any(match[5] for match in short)  # 01:02.5 has no hours
    values = np.full(len(cells), "NaT", dtype="m8[ns]")
    for index, match in enumerate(matches):
        if not match:
            continue
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups()[:4])
        if match[4] is None and in_minutes:
            hours, minutes, seconds = 0, hours, minutes
        elif minutes >= 60:
            continue
        if match[6]:
            hours = hours % 12 + 12 * (match[6].lower() == "p")
        if seconds <= 60 and days + hours / 24 < _LONGEST_DAYS:
            whole = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
            values[index] = whole * 10**9 + int((match[5] or "")[:9].ljust(9, "0"))
    doubt = ""
    if short and not in_minutes and not _AM_PM.search(short[0][0]):
        doubt = (
            f"times like '{short[0][0]}' were read as hours:minutes. "
            f"If they are minutes:seconds, give the interval with {flag('dt')}"
        )
    return Dates(values, doubt=doubt)
