"""Channels that were recorded apart, in files or under clocks of their own, as one sheet."""

from dataclasses import dataclass, field, replace

import numpy as np

from koopnet import naming
from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import roles
from koopnet.readers.columns import timing, units
from koopnet.readers.columns.sheet import Column, Options, Sheet, flag

# Times closer than this share of a step are one time, computed in two ways.
_SAME_TIME = 1e-6
# Files have one clock if this share of the times of each are also the other's.
_OVERLAP = 0.5


@dataclass(frozen=True, eq=False)
class Part:
    """A sheet and its times."""

    sheet: Sheet
    time: Column | None


def side_by_side(parts: list[Part], source: str, warns: bool = True) -> Sheet:
    """The parts' columns in order, with a row for each time that any of them has."""
    first = parts[0]
    clocks = [part.time for part in parts if part.time]
    if len({units.time_unit(clock.unit) or clock.unit for clock in clocks} - {""}) > 1:
        raise KoopnetError(
            f"{source}: the times are in different units, {listing(c.unit for c in clocks)}. Convert them to one"
        )
    sheet = replace(first.sheet, source=source, family="", matrix=None, is_joined=True, columns=[])
    sheet.notes = [note for part in parts for note in part.sheet.notes]
    sheet.doubts = [doubt for part in parts for doubt in part.sheet.doubts]
    if not all(_is_same_clock(clocks[0].values, clock.values) for clock in clocks[1:]):
        times = _align(parts, clocks, source)
        sheet.place, sheet.breaks, sheet.blanks = lambda row: f"the time {times[row]}", [], []
        (sheet.doubts if warns else sheet.notes).append(
            "the channels have different times. Each is missing at those that are not its own; "
            f"{flag('columns')} chooses among them"
        )
    for clock in clocks:
        clock.is_time, clock.aside = clock is first.time, "the time again"
        clocks[0].problem = clocks[0].problem or clock.problem
    sheet.columns = sorted((c for part in parts for c in part.sheet.columns), key=lambda column: not column.position)
    sheet.renumber()
    return sheet


def _is_same_clock(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or one.dtype.kind != other.dtype.kind:
        return False
    if one.dtype.kind != "f":
        return np.array_equal(one, other, equal_nan=True)
    return np.allclose(one, other, rtol=0, atol=_SAME_TIME * abs(timing.usual_step(one)), equal_nan=True)


def _align(parts: list[Part], clocks: list[Column], source: str) -> np.ndarray:
    """Spread every column over all the times, and return those."""
    known = [np.flatnonzero(np.isfinite(clock.values)) for clock in clocks]
    times = np.unique(np.concatenate([clock.values[rows] for clock, rows in zip(clocks, known, strict=True)]))
    if times.dtype.kind == "f":
        step = min(abs(timing.usual_step(clock.values)) for clock in clocks)
        times = times[np.diff(times, prepend=-np.inf) > _SAME_TIME * step]
    for part, clock, rows in zip(parts, clocks, known, strict=True):
        places = np.searchsorted(times, clock.values[rows], "right") - 1
        steps = np.diff(places)
        if not (np.all(steps > 0) or np.all(steps < 0)):
            raise KoopnetError(
                f"{source}: the channels have different times, and those in {clock.label} repeat or start again, so "
                f"they cannot be matched. Choose one clock and its channels with {flag('time')} and {flag('columns')}"
            )
        if len(rows) < len(clock.values) and any(
            np.isfinite(np.delete(column.values, rows)).any() for column in part.sheet.columns if column.is_numeric
        ):
            clock.problem = clock.problem or f"{clock.label}: some rows have values but no time. Complete or empty them"
        for column in part.sheet.columns:
            spread = np.full(len(times), None if column.values.dtype.kind != "f" else np.nan, column.values.dtype)
            spread[places] = column.values[rows]
            column.values = times if column is clock else spread
    return times


@dataclass(eq=False)
class _Bundle:
    """Files that make up one run."""

    given: list[tuple[Sheet, Options]]
    parts: list[Part] = field(default_factory=list)


def join_files(given: list[tuple[Sheet, Options]]) -> list[tuple[Sheet, Options]]:
    """Sheets of one clock with different channels, joined. The others stay runs."""
    if len({frozenset(map(_key, sheet.columns)) for sheet, _ in given}) < 2:
        return given
    are_declared = len({tuple(c.channel for c in sheet.columns if c.channel) for sheet, _ in given} - {()}) > 1
    options = given[0][1]
    if options.columns and not are_declared and all(roles.has(sheet, options.columns) for sheet, _ in given):
        return given
    bundles: list[_Bundle] = []
    for sheet, options in given:
        part = Part(*roles.with_time(sheet, options))
        for column in part.sheet.columns if are_declared else ():
            column.name = column.channel or column.name
        bundle = next((each for each in bundles if all(_can_join(other, part) for other in each.parts)), None)
        if bundle is None:
            bundles.append(bundle := _Bundle([]))
        bundle.given.append((sheet, options))
        bundle.parts.append(part)
    if are_declared and len(bundles) == len(given):
        given[0][0].doubts.append(
            "the files declare different channels, but their times differ, so they are not joined"
        )
    return [_joined(bundle) if len(bundle.parts) > 1 else bundle.given[0] for bundle in bundles]


def _key(column: Column) -> str:
    return (column.channel or column.name).casefold()


def _channels(part: Part) -> dict[str, Column]:
    return {
        _key(column): column
        for column in part.sheet.columns
        if column.is_numeric
        and column is not part.time
        and not (column.aside or roles.is_counter(column))
        and (column.name or not np.isnan(column.values).all())
    }


def _can_join(one: Part, other: Part) -> bool:
    ours, theirs = _channels(one), _channels(other)
    if "" in ours or "" in theirs or ours.keys() <= theirs.keys() or theirs.keys() <= ours.keys():
        return False
    for key in ours.keys() & theirs.keys():
        is_equal = np.array_equal(ours[key].values, theirs[key].values, equal_nan=True)
        if not (is_equal and (naming.suggests_run(key) or roles.only_value(ours[key]) is not None)):
            return False
    if one.time is None or other.time is None:
        bases = [(part.time, len(part.sheet), part.sheet.dt, part.sheet.origin) for part in (one, other)]
        return bases[0] == bases[1]
    a, b = one.time.values, other.time.values
    if _is_same_clock(a, b):
        return True
    return a.dtype.kind == b.dtype.kind and len(np.intersect1d(a, b)) > _OVERLAP * max(len(a), len(b))


def _joined(bundle: _Bundle) -> tuple[Sheet, Options]:
    options, parts = bundle.given[0][1], bundle.parts
    if options.columns and all(roles.has(part.sheet, options.columns) for part in parts):
        chosen = [roles.find(part.sheet, key, "columns") for part in parts for key in options.columns]
        options = replace(options, columns=tuple(column.name for column in chosen))
    seen = {_key(column): column for column in parts[0].sheet.columns}
    for part in parts[1:]:
        part.sheet.columns = [c for c in part.sheet.columns if c is part.time or not _is_copy(c, seen.get(_key(c)))]
    sources = " + ".join(part.sheet.source for part in parts)
    sheet = side_by_side(parts, sources)
    if parts[0].time is None and sheet.dt is None:
        sheet.doubts.append("the files have different variables and equally many rows, so they were joined as one run")
    else:
        sheet.notes.append(f"joined as channels of one run: {listing(part.sheet.source for part in parts)}")
    sheet.columns = [column for column in sheet.columns if column.is_time or column.aside != "the time again"]
    sheet.renumber()
    return sheet, replace(options, time=None)


def _is_copy(column: Column, other: Column | None) -> bool:
    if other is None or other.is_numeric != column.is_numeric:
        return False
    return np.array_equal(column.values, other.values, equal_nan=column.is_numeric)
