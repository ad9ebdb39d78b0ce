"""One run of data, and a model's forecasts of it, for the plots that compare the two."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from koopnet.checks import whole_number
from koopnet.data.runs import in_order
from koopnet.errors import BlowUpError, KoopnetError
from koopnet.fitted.bands import bands
from koopnet.fitted.courses import course
from koopnet.fitted.forecasting import forecast
from koopnet.fitted.result import Result
from koopnet.fitted.running import Runner

# A plot cannot resolve more rows than this, and simulating them all could take minutes.
MOST_ROWS = 10_000
MOST_RESTARTS = 1000
# A band takes a forecast for each estimate, so it is only drawn for up to this many.
MOST_BANDED = 30
# A state is estimated from about one turn, but from at least and at most this many rows, and a quarter of the run.
LEAST_PAST, MOST_PAST = 30, 1000


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The first rows of one run, with a column for each state and then each input. A hidden state's is NaN."""

    times: np.ndarray
    values: np.ndarray
    runs: int
    rows: int

    def until(self, time: float) -> "Excerpt":
        kept = self.times <= time
        return replace(self, times=self.times[kept], values=self.values[kept])

    @property
    def omissions(self) -> list[str]:
        """How this is less than all the data."""
        said = [f"1 of {self.runs} runs"] if self.runs > 1 else []
        return said + ([f"first {len(self.times):,} of {self.rows:,} rows"] if len(self.times) < self.rows else [])


@dataclass(frozen=True, eq=False)
class Forecasts:
    """All states at `times`, with a row of NaN after each stretch; and the times of any blow-ups.

    `past` has the estimated states at the rows up to the first forecast, and none if that starts from a measured row.
    `band` has the limits of 95% at `times`, if those are known.
    """

    times: np.ndarray
    states: np.ndarray
    failures: list[float]
    past: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None


def excerpt(result: Result, x: Any, t: Any, u: Any, run: int) -> Excerpt:
    field, runs = result.field, Runner(result).runs(x, t, u=u)
    given = list(range(field.states)) if len(runs.names) == field.states else result.measured
    runs = in_order(runs, [field.names[i] for i in given], field.input_names)
    if whole_number(run, "run") >= len(runs.runs):
        raise KoopnetError(f"run is {run}, but the runs are numbered from 0 to {len(runs.runs) - 1}")
    chosen, rows = runs.runs[run], slice(MOST_ROWS)
    inputs = np.asarray(chosen.u[rows])
    values = np.hstack([np.full((len(inputs), field.states), np.nan), inputs])
    values[:, given] = np.asarray(chosen.x[rows])
    times = chosen.t * np.arange(len(values)) if isinstance(chosen.t, float) else chosen.t[rows]
    return Excerpt(times, values, len(runs.runs), len(chosen.x))


def _filled(result: Result, data: Excerpt) -> np.ndarray:
    """The values without gaps: measured states interpolated, and inputs held."""
    filled, field = data.values.copy(), result.field
    for k, (name, column) in enumerate(zip(field.dictionary.names, filled.T, strict=True)):
        if k in result.hidden:
            continue
        if not len(known := np.flatnonzero(np.isfinite(column))):
            raise KoopnetError(f"{name} has no value in this run, so a simulation cannot start. Choose another run=.")
        if k < field.states:
            column[:] = np.interp(data.times, data.times[known], column[known])
        else:
            column[:] = column[known[np.maximum(np.searchsorted(known, np.arange(len(column)), "right") - 1, 0)]]
    return filled


def _window(result: Result, times: np.ndarray) -> int:
    """The rows from which a state is estimated. Without a fitted record, a row is taken as it was measured."""
    if (record := result.record) is None:
        return 1
    turn = 2 * np.pi * record.dt / (np.median(record.moves[result.measured]) or 1.0)
    late = max((how.dead_time for how in result.interpolation), default=0.0)
    step = np.median(np.diff(times))
    rows = min(np.clip(turn / step, LEAST_PAST, MOST_PAST) + late / step, len(times) / 4)
    return int(min(max(rows, 2 * result.field.states * bool(result.hidden), 1), len(times) - 1))


def _origins(result: Result, data: Excerpt, window: int, restart: float | None) -> list[int]:
    """The rows at which forecasts start: complete ones, with a window behind them."""
    rows = np.arange(window - 1, len(data.times) - 1)
    complete = rows[np.isfinite(data.values[rows][:, result.measured]).all(axis=1)]
    rows = complete if len(complete) else rows
    if restart is None:
        return [int(rows[0])]
    stretches = np.floor((data.times[rows] - data.times[rows[0]]) / restart + 1e-9)
    if len(rows := rows[np.unique(stretches, return_index=True)[1]]) > MOST_RESTARTS:
        raise KoopnetError(f"restart={restart:g} makes {len(rows):,} stretches, and the limit is {MOST_RESTARTS:,}")
    return [int(row) for row in rows]


def _without_replicates(data: Excerpt) -> Excerpt:
    rows = np.unique(data.times, return_index=True)[1]
    return replace(data, times=data.times[rows], values=data.values[rows])


def _solution(result: Result, data: Excerpt, parts: int) -> Forecasts | None:
    """The one solution of a classical fit through the whole run, unless its formula says nothing of this run."""
    assert result.estimates is not None
    d, single = result.field.states, _without_replicates(data)
    if np.isnan(single.values[:, d:]).any() or len(single.times) < 2:
        return None
    between = np.interp(
        np.flatnonzero(np.arange((len(single.times) - 1) * parts) % parts) / parts,
        np.arange(len(single.times)),
        single.times,
    )
    inputs = [
        how.curve(single.times, u)(between) for how, u in zip(Runner(result).how, single.values[:, d:].T, strict=True)
    ]
    rows = np.vstack([data.values, np.column_stack([np.full((len(between), d), np.nan), *inputs])])
    order = np.argsort(times := np.append(data.times, between), kind="stable")
    if (found := course(result.estimates, rows[order, :d], times[order], rows[order, d:])) is None:
        return None
    return Forecasts(times[order], found.states, [], np.empty((0, d)), found.bands(0.95))


def forecasts(result: Result, data: Excerpt, restart: float | None, parts: int = 1) -> Forecasts:
    """Free runs, each from the state that the rows up to its start imply, at `parts` times in each step."""
    if result.estimates is not None and restart is None and (solution := _solution(result, data, parts)):
        return solution
    data = _without_replicates(data)
    d, times, filled, window = result.field.states, data.times, _filled(result, data), _window(result, data.times)
    runner = Runner(replace(result, hidden=()))  # takes and gives every state, with NaN for what was not measured
    inputs = [how.curve(times, column) for how, column in zip(runner.how, filled[:, d:].T, strict=True)]
    clocks, curves, failures, past, band = [], [], [], [], None
    for first, last in pairwise([*_origins(result, data, window, restart), len(times) - 1]):
        seen = slice(first + 1 - window, first + 1)
        rows = first + np.arange((last - first) * parts + 1) / parts
        clock = np.unique(np.interp(rows, np.arange(len(times)), times))
        whole = np.concatenate([times[seen][:-1], clock])
        u = np.column_stack([curve(whole) for curve in inputs]) if inputs else None
        values = data.values[seen, :d]
        values = values if window > 1 and np.isfinite(values).sum() >= d else filled[seen, :d]
        try:
            before, states = np.split(forecast(runner, values, whole, u), [window - 1])
            if (
                restart is None
                and result.record
                and result.parametric
                and result.parametric.spread.shape[1] <= MOST_BANDED
            ):
                low, high = (
                    np.vstack([own[window - 1 :], np.full(d, np.nan)]) for own in bands(runner, values, whole, u, 0.95)
                )
                band = low, high
        except BlowUpError as error:
            before, states = np.full((window - 1, d), np.nan), error.states
            failures.append(error.time)
        past.append([np.full((seen.start, d), np.nan), before, states[:1]])
        clocks += [clock[: len(states)], np.full(1, np.nan)]
        curves += [states, np.full((1, d), np.nan)]
    estimated = np.vstack(past[0]) if window > 1 else np.empty((0, d))
    return Forecasts(np.concatenate(clocks), np.vstack(curves), failures, estimated, band)
