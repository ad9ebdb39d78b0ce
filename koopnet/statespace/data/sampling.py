"""From the user's runs to `Observations`: bounded in size, cut at gaps, with angles unwrapped."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.data.rows import scan, take
from koopnet.data.runs import Run, Runs
from koopnet.data.steps import whole_steps
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError
from koopnet.statespace.data.observations import Observations

# Records too long for the budget are sampled in stretches of this many steps.
STRETCH = 500
# Where a larger correlation than this outlasts a third of a stretch, most stretches are joined, which forecasts need.
REMEMBERED = 0.3
# Where possible, rows are skipped instead, while a step moves the state by less than this many standard deviations.
FINE_STEP = 0.05
# A step is a gap, and ends the run, if it is this many times as long as both its neighbours and the run's median step.
GAP = 5.0
# In a run of at most this many rows, a first or last step is only a gap if it is `GAP` times all the others together.
SHORT_RUN = 30
# A run that ends at rest, unchanged to the last digit, keeps this many such rows.
RESTING_ROWS = 10


def observe(runs: Runs, dictionary: Dictionary, room: int, *, any_angle: bool = False) -> Observations:
    """Lay out up to about `room` rows. A state whose basis has sines is an angle, and may come wrapped.

    With `any_angle`, so is any state that jumps by whole turns and is smooth otherwise.
    """
    d = len(runs.names)
    angles = {
        i: all(f.is_periodic for f in basis.functions)
        for i, basis in enumerate(dictionary.bases[:d])
        if basis.is_angular
    }
    excess = sum(run.steps for run in runs.runs) / room
    landmarks = _landmarks(runs) if excess > 1 else []
    data = _assemble(runs, angles, _pieces(runs, room, 1, landmarks), 1)
    if any_angle and (found := _wrapped_states(data)):
        angles |= dict.fromkeys(found, False)
        data = _assemble(runs, angles, _pieces(runs, room, 1, landmarks), 1)
    if excess <= 1 or runs.step or any(run.y is not None for run in runs.runs):
        return data
    stride = 1
    while stride < excess and not runs.input_names and len(data.spans(2 * stride)) > len(data.steps) // 2:
        if (data.move(2 * stride) ** 2 - 2 * data.roughness**2).max() > FINE_STEP**2:
            break
        stride *= 2
    data = _assemble(runs, angles, _pieces(runs, room, stride, landmarks), stride) if stride > 1 else data
    if _remembers(data):
        return _assemble(runs, angles, _pieces(runs, room, stride, landmarks, joined=True), stride)
    return data


def _remembers(data: Observations) -> bool:
    """Say whether some state is still correlated with its past after a good part of a stretch."""
    lags = [lag for lag in range(STRETCH // 3, STRETCH // 2, 11) if 4 * len(data.spans(lag)) > len(data.steps)]
    return any((np.abs(1 - data.move(lag) ** 2 / 2)[data.move(1) > 0] > REMEMBERED).any() for lag in lags)


def _wrapped_states(data: Observations) -> list[int]:
    """List the states that lie in [−π, π] or [0, 2π], and move smoothly apart from jumps of about 2π."""
    if data.kind != "flow":
        return []
    steps, x = np.abs(data.values[data.steps + 1] - data.values[data.steps]), data.points[:, : data.states]
    jumps, low, high = steps > np.pi, x.min(axis=0), x.max(axis=0)
    smooth = ~(np.abs(steps - 2 * np.pi * jumps) > np.pi / 3).any(axis=0)
    within = ((low > -1.1 * np.pi) & (high < 1.1 * np.pi)) | ((low > -0.1 * np.pi) & (high < 2.1 * np.pi))
    return np.flatnonzero(jumps.any(axis=0) & smooth & within).tolist()


def _landmarks(runs: Runs) -> list[int]:
    """List the steps at which each input and state is extreme: rare events, which even sampling would miss."""
    found, edges = [], np.cumsum([0, *(run.steps for run in runs.runs)])
    for arrays in ([run.u for run in runs.runs if run.u.shape[1]], [run.x for run in runs.runs]):
        blocks = [(v, r + edge) for array, edge in zip(arrays, edges, strict=False) for v, r in scan(array, _extremes)]
        if blocks:
            values, rows = np.array([v for v, _ in blocks]), np.array([r for _, r in blocks])
            found += rows[values.argmax(axis=0), np.arange(rows.shape[1])].tolist()
    return found


def _extremes(block: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the maximum of each column and of its negative, and the rows at which they occur."""
    values = np.ascontiguousarray(np.transpose(block), dtype=float)
    both = np.fmax(np.vstack([values, -values]), -np.inf)
    return both.max(axis=1, initial=-np.inf), start + (both.argmax(axis=1) if both.size else np.zeros(len(both), int))


def _pieces(
    runs: Runs, room: int, stride: int, landmarks: list[int], *, joined: bool = False
) -> Iterator[tuple[Run, int, int]]:
    """Yield (run, first step, last step + 1) for all data, or for about `room` rows: at landmarks, then evenly.

    If `joined`, three quarters of the room go to one long stretch, which free runs need, and half to the others.
    """
    edges = np.cumsum([0, *(run.steps for run in runs.runs)])
    length, total, count = STRETCH * stride, int(edges[-1]), room // STRETCH
    if total <= room * stride:
        yield from ((run, 0, run.steps) for run in runs.runs)
        return
    every, long = np.arange(-(-total // length)), np.arange(0)
    if joined and count >= 4:
        long = (len(every) - 3 * count // 4) // 2 + np.arange(3 * count // 4)
        count //= 2
    marked = list(dict.fromkeys(min(max(step - 1, 0), total - 1) // length for step in landmarks))[: count // 2]
    others = np.setdiff1d(every, marked)
    cells = np.union1d([*marked, *others[np.linspace(0, len(others) - 1, count - len(marked)).astype(int)]], long)
    for part in np.split(cells, np.flatnonzero((np.diff(cells) > 1) | (not len(long))) + 1):
        start, stop = int(length * part[0]), int(length * (part[-1] + 1))
        for k in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, min(stop, total))):
            yield runs.runs[k], int(max(start - edges[k], 0)), int(min(stop, edges[k + 1]) - edges[k])


def _rows(run: Run, start: int, stop: int, stride: int) -> tuple[np.ndarray, ...]:
    """Return the states, inputs, durations and times of these steps of a run."""
    if run.y is not None:
        x, y, u = (np.asarray(part[start:stop], dtype=float) for part in (run.x, run.y, run.u))
        durations = np.zeros((len(x), 2))
        durations[:, 0] = run.t if isinstance(run.t, float) else run.t[start:stop]
        return (
            np.hstack([x, y]).reshape(-1, x.shape[1]),
            np.repeat(u, 2, axis=0),
            durations.ravel(),
            np.full(2 * len(x), np.nan),
        )
    x, u = (np.array(take(part, np.arange(start, stop + 1, stride)), dtype=float) for part in (run.x, run.u))
    rows = np.arange(len(x)) if u.size else np.flatnonzero(np.isfinite(x).any(axis=1))
    moving = np.flatnonzero(np.diff(np.hstack([x, u])[rows], axis=0).any(axis=1))
    rows = rows[: moving.max(initial=0) + 1 + RESTING_ROWS]
    if isinstance(run.t, float):
        times, durations = (start + rows * stride) * run.t, np.diff(rows) * (stride * run.t)
    else:
        durations = np.diff(times := np.asarray(run.t[start : stop + 1])[::stride][rows])
    if len(durations) > 2:
        padded = np.pad(durations, 1)
        usual = np.maximum(np.maximum(padded[:-2], padded[2:]), np.median(durations))
        gaps = durations > GAP * usual
        if len(rows) <= SHORT_RUN:  # a sampling schedule may start or end with one distant sample
            gaps[[0, -1]] &= durations[[0, -1]] > GAP * (durations.sum() - durations[[0, -1]])
        durations = np.where(gaps, 0.0, durations)
    return x[rows], u[rows], np.append(durations, 0.0)[: len(rows)], times


def _assemble(runs: Runs, angles: dict[int, bool], pieces: Iterator[tuple[Run, int, int]], stride: int) -> Observations:
    parts = []
    for source, start, stop in pieces:
        own = _rows(source, start, stop, stride)
        parts.append(_on_grid(runs.step, *own) if runs.step else own)
    values, inputs, durations, times = (np.concatenate(part) for part in zip(*parts, strict=True))
    if not (measured := np.isfinite(values).any(axis=0)).any():
        raise KoopnetError("x has no values at all: every entry is NaN")
    for name, column in zip(runs.input_names, inputs.T, strict=True):
        if not np.isfinite(column).any():
            raise KoopnetError(f"{name} has no values at all. Leave that column out.")
    durations[~np.isfinite(inputs).all(axis=1)] = 0.0
    run = np.concatenate([[0], np.cumsum(durations[:-1] == 0)])
    seen = np.zeros((run[-1] + 1, values.shape[1]), dtype=bool)
    np.logical_or.at(seen, run, np.isfinite(values))
    usable = (seen[:, measured].all(axis=1) & (np.bincount(run) > 1))[
        run
    ]  # a run needs a value of every measured state
    if not usable.any():
        raise KoopnetError(
            "no run has two consecutive snapshots and a value of every variable, so nothing can be fitted"
        )
    lost = times[~usable & np.isfinite(values).any(axis=1) & np.isfinite(times)]
    values, inputs, durations, run = values[usable], inputs[usable], durations[usable], run[usable]
    if runs.step:  # a map may jump by any amount, so only a variable that fills one turn is taken as wrapped
        for i in angles:
            if measured[i] and np.nanmax(values[:, i]) - np.nanmin(values[:, i]) > 1.9 * np.pi:
                unwrap(values[:, i], run)
        angles = {}
    wrapped = tuple(i for i, periodic in angles.items() if measured[i] and (unwrap(values[:, i], run) or periodic))
    inputs = interpolated(inputs, durations, run)
    points = np.hstack([interpolated(values, durations, run), inputs])
    clock = times[usable] if np.isfinite(times).all() else None
    kind = "map" if runs.step else "rates" if runs.rates else "flow"
    curves, profile = inputs[:, :, None].copy(), np.ones_like(values)
    data = Observations(values, points, durations, wrapped, curves, profile, times=clock, kind=kind)
    return replace(data, lost=tuple(lost))


def _on_grid(
    step: float, values: np.ndarray, inputs: np.ndarray, durations: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Insert a row of NaN for each missing step of a map. A long gap ends the run, as does any gap with inputs."""
    counts = whole_steps(durations, step)
    counts *= counts <= (1 if inputs.size else GAP)
    rows = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
    later = np.arange(len(rows)) - np.searchsorted(rows, rows)
    values = np.where(later[:, None] > 0, np.nan, values[rows])
    return values, inputs[rows], step * (counts[rows] > 0), times[rows] + step * later


def unwrap(angle: np.ndarray, run: np.ndarray) -> bool:
    """Remove jumps of 2π in place, if every run spans at most about 2π. Return whether any were removed."""
    rows = np.flatnonzero(np.isfinite(angle))
    within = np.diff(run[rows]) == 0
    turns = np.where(within, np.round(np.diff(angle[rows]) / (2 * np.pi)), 0.0)
    firsts = np.flatnonzero(np.append(True, ~within))
    spans = np.maximum.reduceat(angle[rows], firsts) - np.minimum.reduceat(angle[rows], firsts)
    if not turns.any() or spans.max() > 2.2 * np.pi:  # noise may have been added after wrapping
        return False
    total = np.concatenate([[0.0], np.cumsum(turns)])
    angle[rows] -= 2 * np.pi * (total - total[np.searchsorted(run[rows], run[rows])])
    return True


def interpolated(values: np.ndarray, durations: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Fill missing values by linear interpolation within their run. A column without values becomes zero."""
    filled, times = values.copy(), np.concatenate([[0.0], np.cumsum(durations[:-1])])
    filled[:, np.isnan(values).all(axis=0)] = 0.0
    for k, i in {(run[row], i) for row, i in np.argwhere(np.isnan(filled))}:
        rows = slice(*np.searchsorted(run, [k, k + 1]))
        known = np.isfinite(values[rows, i])
        filled[rows, i] = np.interp(times[rows], times[rows][known], values[rows, i][known])
    return filled
