"""Times that do not advance: rows written twice, steps of an input, coarse clocks, and midnight."""

from datetime import timedelta

import numpy as np

from koopnet.readers.assembly import roles
from koopnet.readers.columns import timing
from koopnet.readers.columns.sheet import Column, Sheet, counted, flag

_HOUR, _DAY = 3600.0, 86400.0
# Times such as 0:30:00 are elapsed, and no times of day, if they start within an hour or this share of the latest.
_EARLY = 0.2
# A step within this factor of the usual one is ordinary; one beyond this factor of the longest is a doubtful gap.
_ORDINARY, _LONG = 1.5, 3
# A switched input changes in at most this share of the steps.
_SWITCHES = 0.2
# More repeated times than this share come from a coarse clock or mixed runs, not from a slip.
SLIPS = 0.05
# Fewer rows cannot show that they follow one another.
_FEWEST_ROWS = 12
# In a sequence, values change about as much within a tick of the clock as across one: within this factor.
_ALIKE = 2.5
# Neighbouring rows that differ by less than this share of what rows a tick apart do are in sequence.
_SMOOTH = 0.8
# Rows that decide how a column behaves.
_GLANCE = 10_000


def clock_seconds(sheet: Sheet, time: Column, t: np.ndarray, groups: list[np.ndarray], keeps_zero: bool) -> np.ndarray:
    """Continue clock times through midnight, and count a column of them from its earliest.

    Times that fall back to where they began start again instead. With `keeps_zero`, elapsed times keep their zero.
    """
    t, latest = t.copy(), np.nanmax(t)
    is_duration = time.is_duration or (keeps_zero and latest >= _DAY)
    for rows in groups if latest <= _DAY else ():
        steps = np.diff(t[rows])
        way = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
        steps = way * steps
        wraps = steps < -_DAY / 2
        if not wraps.any():
            continue
        forward = steps[steps > 0] if (steps > 0).any() else steps[wraps] + _DAY
        usual, across = np.median(forward), steps[wraps] + _DAY
        starts = t[rows[np.append(0, np.flatnonzero(wraps) + 1)] if way > 0 else rows[np.append(wraps, True)]]
        begins_again, is_seamless = np.ptp(starts) <= usual, np.any(across <= _ORDINARY * usual)
        if (begins_again or not is_seamless) if is_duration else (begins_again and not is_seamless):
            continue
        t[rows[1:]] += way * _DAY * np.cumsum(wraps)
        if across.max() > _LONG * forward.max():
            sheet.doubts.append(
                f"{sheet.place(int(rows[np.argmax(wraps) + 1]))}: the clock was taken to pass midnight, in a gap of "
                f"{across.max():g} s. If a new run starts there, mark the runs with a column for {flag('run')}"
            )
        else:
            sheet.notes.append("the clock passes midnight")
    if not time.position or (keeps_zero and is_duration):
        return t
    earliest = np.nanmin(t)
    if keeps_zero and earliest <= max(_HOUR, _EARLY * latest):
        sheet.notes.append(f"{time.label} was read as elapsed time: t = 0 is at 0:00:00")
        return t
    if keeps_zero:
        sheet.doubts.append(
            f"{time.label} was read as the time of day, so t = 0, where a formula's first values hold, is at its "
            f"earliest row, {timedelta(seconds=earliest)}. For another zero, write the elapsed times as numbers"
        )
    return np.round(t - earliest, 9)


def _measured(sheet: Sheet, time: Column) -> list[Column]:
    return [
        column
        for column in sheet.columns
        if column.is_numeric
        and column is not time
        and not (column.aside or roles.is_counter(column) or roles.counts_rows(column.values))
    ]


def without_doubles(sheet: Sheet, time: Column, rows: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The rows less those that add nothing to another of their time, and notes on them.

    Loggers and solvers write a time twice where an input is switched: once with each value. The later holds.
    """
    stalls = np.flatnonzero(steps == 0)
    if not len(stalls):
        return rows, []
    is_copy, is_switch = np.ones(len(stalls), dtype=bool), np.ones(len(stalls), dtype=bool)
    switched, has_state = [], False
    for column in _measured(sheet, time):
        values = column.values[rows]
        changes = (values[1:] != values[:-1]) & ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
        is_copy &= ~changes[stalls]
        allowed = _SWITCHES * len(steps) if len(stalls) <= max(1, SLIPS * len(steps)) else 0
        if changes[stalls].any() and np.count_nonzero(changes[steps != 0]) <= allowed:
            switched.append(column.label)
            is_switch &= ~np.isnan(values[stalls + 1]) | np.isnan(values[stalls])
        else:
            is_switch &= ~changes[stalls]
            has_state |= bool(changes.any())
    copies, switches = stalls[is_copy], stalls[is_switch & ~is_copy & has_state]
    notes = []
    if len(copies):
        notes.append(
            f"left out {counted(len(copies), 'row')} written twice, from {sheet.place(int(rows[copies[0] + 1]))}"
        )
    if len(switches):
        notes.append(
            f"a repeated time marks {counted(len(switches), 'step')} of {', '.join(switched)}, from "
            f"{sheet.place(int(rows[switches[0] + 1]))}: the value after the step was kept"
        )
    return np.delete(rows, np.concatenate([copies, switches])), notes


def finer_times(
    sheet: Sheet, time: Column, t: np.ndarray, rows: np.ndarray, stated: float | None
) -> tuple[np.ndarray, float] | None:
    """The even grid, and its step, of which these rows' times are too coarse a print; None if they are not."""
    if len(rows) < _FEWEST_ROWS or not _are_in_sequence(_measured(sheet, time), t[rows[:_GLANCE]], rows[:_GLANCE]):
        return None
    return timing.coarse_grid(t[rows], stated)


def _are_in_sequence(columns: list[Column], times: np.ndarray, rows: np.ndarray) -> bool:
    """Whether rows of one time follow one another, and are neither replicates nor runs that take turns."""
    ticks = np.diff(times) != 0
    counts = np.diff(np.flatnonzero(np.concatenate([[True], ticks, [True]])))
    lag = max(2, round(float(counts.mean())))
    ratios = []
    for column in columns if ticks.any() and not ticks.all() else ():
        values = column.values[rows]
        near, far = np.abs(np.diff(values)), np.abs(values[lag:] - values[:-lag])
        if np.isfinite(near[ticks]).any() and np.isfinite(near[~ticks]).any() and np.nansum(far) > 0:
            ratios.append((np.nanmean(near[~ticks]) / np.nanmean(near[ticks]), np.nanmean(near) / np.nanmean(far)))
    if not ratios:
        return False
    within, roughness = np.median(ratios, axis=0)
    return bool(1 / _ALIKE < within < _ALIKE and roughness < (1 / _SMOOTH if np.ptp(counts) else _SMOOTH))
