"""Rows into runs, each with increasing times."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.readers.assembly import repeats, roles
from koopnet.readers.columns import timing
from koopnet.readers.columns.sheet import Column, Options, Sheet, counted, flag, quoted

# Stretches shorter than this on average are disorder, not runs.
_SHORTEST_RUN = 3
# Times so large that their spacing exceeds this share of a step have lost digits that a fit needs.
_RESOLUTION = 1e-7
# So many times do not fit an even grid by chance: beside a truly uneven run, and otherwise.
_SURE_GRID, _LIKELY_GRID = 20, 10
# A shift of the times by this share of a step is too small to bias a fit.
_HARMLESS = 0.012


@dataclass(frozen=True, eq=False)
class Run:
    """Rows of a sheet, in order of time."""

    rows: np.ndarray
    t: np.ndarray


def split(sheet: Sheet, time: Column | None, label: Column | None, unit: str, options: Options) -> list[Run]:
    """The runs of a sheet. `unit` is the one in which dates are counted."""
    groups = [np.arange(len(sheet))]
    if label is not None:
        codes = roles.run_codes(label)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        sheet.notes.append(f"runs: told apart by {label.label}")
        if lone := [int(rows[0]) for rows in groups if len(rows) == 1 and not options.replicates]:
            sheet.doubts.append(
                f"{sheet.place(lone[0])}: no other row has {quoted(label.values[lone[0]])} in {label.label}, "
                "so it is a run of its own. Check the spelling"
            )
    if time is None:
        runs = _untimed(sheet, groups, options.dt or sheet.dt or 1.0, is_stated=options.dt is None)
    else:
        runs = _timed(sheet, time, groups, unit, options)
    runs = _crop(sheet, runs, options)
    if time is not None and options.dt is None:
        runs = _restore(sheet, runs, snaps=not options.replicates)
    return runs


def _untimed(sheet: Sheet, groups: list[np.ndarray], dt: float, is_stated: bool) -> list[Run]:
    """Rows `dt` apart, but for the gaps and restarts of a counter. `is_stated`: the source gave `dt`."""
    origin = sheet.origin if is_stated else None
    if sheet.breaks:
        groups = [part for rows in groups for part in np.split(rows, np.searchsorted(rows, sheet.breaks))]
        sheet.notes.append("runs: a new one starts wherever the header or title is repeated")
    groups = [rows for rows in groups if len(rows)]
    starts = {int(rows[0]) for rows in groups}
    if blanks := [row for row in sheet.blanks if row not in starts]:
        sheet.doubts.append(
            f"skipped a blank row or comment before {sheet.place(blanks[0])}"
            + (f" and {len(blanks) - 1} more" if len(blanks) > 1 else "")
            + ". With no time column the rows around it count as one interval apart: write NaN for a lost "
            f"sample, and mark runs with a column for {flag('run')}"
        )
    counter = next((c for c in sheet.columns if roles.is_counter(c) and timing.usual_step(c.values) > 0), None)
    if counter is not None and np.isfinite(counter.values).all():
        parts = [part for rows in groups for part in _cut(rows, np.diff(counter.values[rows]) <= 0)]
        grids = [timing.grid_positions(counter.values[rows]) for rows in parts]
        runs = [Run(rows, k * dt) for rows, k in zip(parts, grids, strict=True) if k is not None]
        if len(runs) == len(parts) and len(sheet) >= _SHORTEST_RUN * len(parts):
            if len(parts) > len(groups):
                sheet.notes.append(f"runs: a new one starts wherever {counter.label} starts again")
            if any(run.t[-1] > len(run.t) * dt - dt / 2 for run in runs):
                sheet.notes.append(f"numbers that {counter.label} skips were taken as gaps in time")
            stride = timing.usual_step(counter.values)
            if is_stated and sheet.dt_key and stride != 1:
                sheet.doubts.append(
                    f"{counter.label} advances by {stride:g} a row, so the rows were taken as {stride:g} times "
                    f"'{sheet.dt_key}' apart; {flag('dt')} sets another interval"
                )
            elif origin is None:
                return runs
            first = 1 if stride == 1 and counter.values[0] == 1 else 0  # the number of the sample at the start
            return [Run(rows, (origin or 0.0) + (counter.values[rows] - first) * dt) for rows in parts]
    return [Run(rows, (origin or 0.0) + np.arange(len(rows)) * dt) for rows in groups]


def _cut(rows: np.ndarray, after: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(after) + 1)


def _timed(sheet: Sheet, time: Column, groups: list[np.ndarray], unit: str, options: Options) -> list[Run]:
    t = timing.count_from_first(time.values, unit) if time.is_dated else time.values
    known = np.isfinite(t)
    if not known.any():
        raise KoopnetError(f"{sheet.source}: {time.label} holds no times. Name another with {flag('time')}")
    if not known.all():
        groups = [rows[known[rows]] for rows in groups]
        sheet.doubts.append(
            f"left out {counted(int((~known).sum()), 'row')} without a time, from {sheet.place(int(np.argmin(known)))}"
        )
    groups = [rows for rows in groups if len(rows)]
    if time.values.dtype.kind == "m" and unit == "s":
        t = repeats.clock_seconds(sheet, time, t, groups, keeps_zero=options.replicates)
    runs = [run for rows in groups for run in _ordered(sheet, time, t, rows, options)]
    if options.dt is None:
        return runs
    steps = np.concatenate([np.diff(run.t) for run in runs])
    step = float(np.median(steps)) if len(steps) else options.dt
    agrees = abs(step / options.dt - 1) <= roles.AGREEMENT
    if not agrees:
        (sheet.notes if time.is_dated else sheet.doubts).append(
            f"{time.label} steps by {step:g}, but the interval given is {options.dt:g}: the latter was used"
        )
    rescaled = []
    for run in runs:
        k = timing.grid_positions(run.t)
        elapsed = (run.t - run.t[0]) / step if k is None else k
        rescaled.append(Run(run.rows, (run.t[0] if agrees else 0.0) + elapsed * options.dt))
    return rescaled


def _ordered(sheet: Sheet, time: Column, t: np.ndarray, rows: np.ndarray, options: Options) -> list[Run]:
    """One group of rows, turned round or cut where time does not advance."""
    times = t[rows]
    steps = np.diff(times)
    if np.all(steps > 0):
        return [Run(rows, times)]
    if options.replicates and options.dt is None and len(np.unique(times)) < len(times):
        return _replicated(sheet, time, t, rows)
    if np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0):
        rows, steps = rows[::-1], -steps[::-1]
        sheet.notes.append("the newest row comes first, so the order was reversed")
    single, notes = repeats.without_doubles(sheet, time, rows, steps)
    is_repeating = np.count_nonzero(np.diff(t[single]) == 0) > 1
    if is_repeating and (runs := _from_coarse_clock(sheet, time, t, _cut(rows, steps < 0), options)):
        return runs
    sheet.notes += notes
    rows, times = single, t[single]
    steps = np.diff(times)
    stalls, backs = np.flatnonzero(steps == 0), np.flatnonzero(steps < 0)

    if len(stalls) > max(1, repeats.SLIPS * len(steps)):
        if options.dt is None:
            raise KoopnetError(
                f"{sheet.source}, {sheet.place(int(rows[stalls[0] + 1]))}: {time.label} repeats the time of "
                f"the row before, as do {counted(len(stalls) - 1, 'more row')}. If runs are mixed, name their "
                f"column with {flag('run')}; if the clock is too coarse, give the interval with {flag('dt')}"
            )
        sheet.doubts.append(
            f"{time.label} repeats its times, so the rows were taken as evenly spaced. "
            f"If runs are mixed, name their column with {flag('run')}"
        )
        return [Run(part, np.arange(len(part)) * options.dt) for part in _cut(rows, steps < 0)]

    if len(backs):
        first = backs[0]
        event = f"{sheet.place(int(rows[first + 1]))}: time goes from {times[first]:g} back to {times[first + 1]:g}"
        is_distinct = len(np.unique(times)) == len(times)
        usual = np.median(np.abs(steps))
        starts = times[np.append(0, backs + 1)]
        restarts = np.ptp(starts) <= usual and len(rows) >= 2 * len(starts)
        is_shuffled = len(rows) < _SHORTEST_RUN * len(starts)
        if restarts:
            sheet.notes.append("runs: a new one starts wherever time starts again")
        elif is_distinct and (is_shuffled or np.all(np.abs(np.diff(np.sort(times)) / usual - 1) < 0.25)):
            sheet.doubts.append(f"{event}. The rows were sorted by {time.label}")
            order = np.argsort(times)
            return [Run(rows[order], times[order])]
        elif is_shuffled:
            raise KoopnetError(
                f"{sheet.source}, {event}, and the rows are in no order. Name the column of times with "
                f"{flag('time')} and that of the runs with {flag('run')}"
            )
        else:
            sheet.doubts.append(f"{event}. A new run was started at each such place")
    if len(stalls):
        sheet.doubts.append(
            f"{sheet.place(int(rows[stalls[0] + 1]))}: the time {times[stalls[0]]:g} comes twice, with "
            "different values. A new run was started at each such place"
        )
    return [Run(part, t[part]) for part in _cut(rows, steps <= 0)]


def _replicated(sheet: Sheet, time: Column, t: np.ndarray, rows: np.ndarray) -> list[Run]:
    """One group of rows, some of which share a time. It is cut only where the time starts again."""
    parts = _cut(rows, np.diff(t[rows]) < 0)
    starts = [t[part[0]] for part in parts]
    if len(parts) > 1 and max(starts) < min(t[part[-1]] for part in parts):
        sheet.notes.append("runs: a new one starts wherever time starts again")
    elif len(parts) > 1:
        sheet.notes.append(f"the rows were sorted by {time.label}")
        parts = [rows[np.argsort(t[rows], kind="stable")]]
    if repeats.finer_times(sheet, time, t, parts[0], sheet.dt):
        sheet.doubts.append(
            f"rows of one time were kept as replicates, but seem to follow one another. If {time.label} is only "
            f"printed too coarsely, give the interval with {flag('dt')}"
        )
    elif not all(np.diff(t[part]).all() for part in parts):
        sheet.notes.append("rows of one time were kept as replicates")
    return [Run(part, t[part]) for part in parts]


def _from_coarse_clock(
    sheet: Sheet, time: Column, t: np.ndarray, parts: list[np.ndarray], options: Options
) -> list[Run]:
    """The parts on even grids, if their times repeat only because they were printed too coarsely."""
    runs, stated = [], options.dt or sheet.dt
    step = stated
    for rows in parts:
        if (grid := repeats.finer_times(sheet, time, t, rows, step)) is None:
            return []
        runs.append(Run(rows, grid[0]))
        step = grid[1]
    account = f"the times in {time.label} are printed too coarsely, and repeat: restored to steps of {step:.9g}"
    if step == stated:
        sheet.notes.append(account)
    else:
        sheet.doubts.append(f"{account}. If you know the interval, give it with {flag('dt')}")
    return runs


def _crop(sheet: Sheet, runs: list[Run], options: Options) -> list[Run]:
    """Keep the times from `start` to `stop`, both included even if k·dt misses them by a rounding error."""
    if options.start is None and options.stop is None:
        return runs
    start = -np.inf if options.start is None else options.start
    stop = np.inf if options.stop is None else options.stop
    kept = []
    for run in runs:
        slack = 4 * np.spacing(np.abs(run.t).max())
        part = slice(np.searchsorted(run.t, start - slack), np.searchsorted(run.t, stop + slack, "right"))
        if part.start < part.stop:
            kept.append(Run(run.rows[part], run.t[part]))
    dropped = sum(len(run.t) for run in runs) - sum(len(run.t) for run in kept)
    first, last = min(run.t[0] for run in runs), max(run.t[-1] for run in runs)
    if dropped:
        sheet.notes.append(f"left out {counted(dropped, 'row')} outside the time range {start:g} to {stop:g}")
    if not kept:
        sheet.doubts.append(f"no row is in the time range: the times run from {first:g} to {last:g}")
    return kept


def _restore(sheet: Sheet, runs: list[Run], *, snaps: bool) -> list[Run]:
    """Undo the rounding of times too large for their step, and with `snaps` that of printed times.

    A few round times fit some grid by chance. So a short run is snapped only to a step that a long run shows or the
    source states, or if that hardly moves it.
    """
    grids, step, written, grid = [], None, np.empty(0), None
    for run in runs:
        if snaps and not np.array_equal(run.t, written):  # runs often share their times
            written, grid = run.t, timing.restore_grid(run.t, step or sheet.dt) or _stated_grid(run.t, sheet.dt)
        grids.append(grid)
        step = grid[1] if grid else step
    gaps = (np.diff(run.t) for run, grid in zip(runs, grids, strict=True) if not grid and len(run.t) > 3)
    fewest = _SURE_GRID if any(np.ptp(own) > roles.AGREEMENT * own.mean() for own in gaps) else _LIKELY_GRID
    sure, restored = {sheet.dt, *(grid[1] for grid in grids if grid and len(grid[0]) >= fewest)}, []
    for run, grid in zip(runs, grids, strict=True):
        t = run.t
        if grid and (grid[1] in sure or np.abs(grid[0] - t).max() < _HARMLESS * grid[1]):
            t = grid[0].copy()
            sheet.notes.append(f"the times were rounded when written: restored to steps of {grid[1]:.9g}")
        if t[-1] > t[0] and np.spacing(abs(t[0])) > _RESOLUTION * (t[-1] - t[0]) / (len(t) - 1):
            sheet.notes.append("the times are large beside their step, so each run counts from its first")
            t = _from_zero(t)
        restored.append(Run(run.rows, t))
    return restored


def _stated_grid(t: np.ndarray, dt: float | None) -> tuple[np.ndarray, float] | None:
    """Times with too few digits to tell rounding from gaps are rounded if the stated interval fits them."""
    if (
        dt is None
        or len(t) < 2
        or np.ptp(np.diff(t)) < roles.AGREEMENT * dt
        or abs(t[-1] - t[0] - (len(t) - 1) * dt) > dt
    ):
        return None
    grid = timing.coarse_grid(t, dt)
    return grid if grid and grid[1] == dt else None


def _from_zero(t: np.ndarray) -> np.ndarray:
    elapsed = t - t[0]
    if np.diff(t).all() and (k := timing.grid_positions(t)) is not None:
        for digits in range(1, 13):
            grid = k * float(f"{elapsed[-1] / k[-1]:.{digits}g}")
            if np.abs(grid - elapsed).max() <= 2 * np.spacing(np.abs(t).max()):
                return grid
    return elapsed


def is_constant_in_each(values: np.ndarray, runs: list[Run]) -> bool:
    """Whether a column changes between runs only."""
    return all(
        values[run.rows[0]] == values[run.rows[-1]] and np.all(values[run.rows] == values[run.rows[0]]) for run in runs
    ) and any(values[a.rows[0]] != values[b.rows[0]] for a, b in pairwise(runs))
