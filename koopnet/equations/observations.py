"""The snapshots that equations are fitted to: all runs in one array, bounded in size, with angles unwrapped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from koopnet.data.runs import Run, Runs
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import center_and_scale
from koopnet.equations.program import reach
from koopnet.errors import KoopnetError

# Equations are fitted to at most this many values, or this many rows if that is more.
MOST_VALUES = 100_000
LEAST_ROWS = 10_500
# Longer records are sampled in stretches of this many steps, spread evenly over them.
STRETCH = 500
# Rather than that, rows are skipped while a step moves the state by less than this many standard deviations.
FINE_STEP = 0.05
# Correlated errors are escaped by skipping rows, up to steps of this many standard deviations and down to this many.
COARSE_STEP = 0.5
LEAST_COARSE_STEPS = 200
# A step this many times the longest of its neighbours, and the usual one of its run, is a gap that ends the run.
GAP = 5.0
# Noise below this share of the change over a step does not bias a regression on single steps.
NEGLIGIBLE_NOISE = 1e-3
# A window that averages noise spans the time in which the state moves this many standard deviations.
WINDOW_MOVE = 0.7


def deviation(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column about zero, from its median size, so that outliers do not count."""
    return np.median(np.abs(values), axis=0) / 0.6745


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows in time order, run after run.

    Attributes:
        values: (N, d), NaN where missing.
        points: (N, d + inputs), with missing states interpolated.
        durations: (N,), the time to the next row, or 0 where that belongs to another run.
        wrapped: the variables whose jumps of 2π were removed.
    """

    values: np.ndarray
    points: np.ndarray
    durations: np.ndarray
    wrapped: tuple[int, ...]
    _moves: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def states(self) -> int:
        return self.values.shape[1]

    @cached_property
    def steps(self) -> np.ndarray:
        """The rows that have a successor."""
        return np.flatnonzero(self.durations)

    @cached_property
    def count(self) -> int:
        """The observed values, less one initial state for each run."""
        return max(int(np.isfinite(self.values).sum()) - self.states * (len(self.values) - len(self.steps)), 1)

    @cached_property
    def scale(self) -> np.ndarray:
        """The standard deviation of each state; for an unwrapped angle, at most a radian."""
        scale = center_and_scale(self.values.T)[1]
        scale[list(self.wrapped)] = np.minimum(scale[list(self.wrapped)], 1.0)
        return scale

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return reach(self.points)

    @cached_property
    def regressed_steps(self) -> np.ndarray:
        """The steps with nothing missing at either end; or all, if those are under a third or go into windows."""
        whole = np.isfinite(self.values).all(axis=1)
        steps = self.steps[whole[self.steps] & whole[self.steps + 1]]
        return steps if 3 * len(steps) >= len(self.steps) and self.lag == 1 else self.steps

    def spans(self, length: int) -> np.ndarray:
        """The rows from which `length` steps stay within one run."""
        breaks = np.concatenate([[0], np.cumsum(self.durations == 0)])
        return np.flatnonzero(breaks[length:] == breaks[:-length])

    def move(self, lag: int) -> np.ndarray:
        """The root mean square change of each state over `lag` steps, in standard deviations."""
        if lag not in self._moves:
            rows, x = self.spans(lag), self.points[:, : self.states]
            self._moves[lag] = np.sqrt(np.mean(((x[rows + lag] - x[rows]) / self.scale) ** 2, axis=0))
        return self._moves[lag]

    def _roughness(self, order: int) -> np.ndarray:
        """The white noise, in standard deviations, that would give the differences of this order their size."""
        if not len(rows := self.spans(order)):
            return np.full(self.states, np.inf)
        differences = np.diff(self.points[:, : self.states] / self.scale, order, axis=0)[rows]
        return deviation(differences) / math.sqrt(math.comb(2 * order, order))

    @cached_property
    def roughness(self) -> np.ndarray:
        """An upper bound on each state's noise, in standard deviations."""
        return self._roughness(6)

    @cached_property
    def lag(self) -> int:
        """The steps in a window over which noise averages out; 1 for clean or coarse data."""
        lag = 1
        noisy = self._roughness(10) > 0.6 * self.roughness  # a smooth signal's falls with the order; noise's does not
        if (noisy & (self.roughness > NEGLIGIBLE_NOISE * self.move(1))).any():
            while 2 * len(self.spans(longer := lag + 1 + lag // 3)) > len(self.steps) and 40 * longer < len(self.steps):
                if (self.move(longer) ** 2 - 2 * self.roughness**2).max() > WINDOW_MOVE**2:
                    break
                lag = longer
        return lag

    def coarsened(self) -> "Observations | None":
        """Every k-th row, for the largest k that still follows the motion; None if that is 1.

        Errors that are correlated from one row to the next, as after a filter, are independent at a longer lag.
        """
        inputs = self.points[:, self.states :]
        if (inputs[self.steps] != inputs[self.steps + 1]).any():
            return None
        stride = 1
        while len(self.spans(2 * stride)) > max(len(self.steps) / 2, 2 * stride * LEAST_COARSE_STEPS):
            if self.move(2 * stride).max() > COARSE_STEP:
                break
            stride *= 2
        if stride == 1:
            return None
        run = np.concatenate([[0], np.cumsum(self.durations[:-1] == 0)])
        rows = np.flatnonzero((np.arange(len(run)) - np.searchsorted(run, run)) % stride == 0)
        durations = np.add.reduceat(self.durations, rows) * np.append(np.diff(run[rows]) == 0, False)
        return Observations(self.values[rows], self.points[rows], durations, self.wrapped)

    def windows(self, lag: int) -> sparse.csr_array:
        """Overlapping sine windows of 2·lag − 1 steps, as a matrix that acts on `steps`."""
        length = 2 * lag - 1
        starts = np.searchsorted(self.steps, self.spans(length)[:: max(lag // 2, 1)])
        weights = np.tile(np.sin(np.pi * np.arange(1, length + 1) / (length + 1)), len(starts))
        columns = (starts[:, None] + np.arange(length)).ravel()
        return sparse.csr_array((weights, columns, length * np.arange(len(starts) + 1)), (len(starts), len(self.steps)))


def observe(runs: Runs, dictionary: Dictionary) -> Observations:
    """Lay out the runs. A state whose basis has sines is an angle, and may come wrapped."""
    d = len(runs.names)
    angles = [i for i, basis in enumerate(dictionary.bases[:d]) if any(f.kind == "sin" for f in basis.functions)]
    room = max(MOST_VALUES // d, LEAST_ROWS)
    data = _assemble(runs, angles, room, 1)
    excess = sum(run.steps for run in runs.runs) / room
    if excess > 1 and not runs.input_names and all(run.y is None for run in runs.runs):
        stride = 1
        while stride < excess and len(data.spans(2 * stride)) > len(data.steps) // 2:
            if (data.move(2 * stride) ** 2 - 2 * data.roughness**2).max() > FINE_STEP**2:
                break
            stride *= 2
        data = _assemble(runs, angles, room, stride) if stride > 1 else data
    return data


def _pieces(runs: Runs, room: int, stride: int) -> Iterator[tuple[Run, int, int]]:
    """(run, first step, last step + 1): everything, or even stretches that hold about `room` rows."""
    edges = np.cumsum([0, *(run.steps for run in runs.runs)])
    length, total = STRETCH * stride, int(edges[-1])
    if total <= room * stride:
        yield from ((run, 0, run.steps) for run in runs.runs)
        return
    for start in np.linspace(0, total - length, room // STRETCH).astype(int):
        for k in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, start + length)):
            yield runs.runs[k], int(max(start - edges[k], 0)), int(min(start + length, edges[k + 1]) - edges[k])


def _rows(run: Run, start: int, stop: int, stride: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, inputs and durations of these steps of a run."""
    if run.y is not None:
        x, y, u = (np.asarray(part[start:stop], dtype=float) for part in (run.x, run.y, run.u))
        durations = np.zeros((len(x), 2))
        durations[:, 0] = run.t if isinstance(run.t, float) else run.t[start:stop]
        return np.hstack([x, y]).reshape(-1, x.shape[1]), np.repeat(u, 2, axis=0), durations.ravel()
    x, u = (np.array(np.asarray(part[start : stop + 1])[::stride], dtype=float) for part in (run.x, run.u))
    rows = np.arange(len(x)) if u.size else np.flatnonzero(np.isfinite(x).any(axis=1))
    if isinstance(run.t, float):
        durations = np.diff(rows) * (stride * run.t)
    else:
        durations = np.diff(np.asarray(run.t[start : stop + 1])[::stride][rows])
    if len(durations) > 2:
        padded = np.pad(durations, 1)
        usual = np.maximum(np.maximum(padded[:-2], padded[2:]), np.median(durations))
        durations = np.where(durations > GAP * usual, 0.0, durations)
    return x[rows], u[rows], np.append(durations, 0.0)[: len(rows)]


def _assemble(runs: Runs, angles: list[int], room: int, stride: int) -> Observations:
    parts = [_rows(*piece, stride) for piece in _pieces(runs, room, stride)]
    values, inputs, durations = (np.concatenate(part) for part in zip(*parts, strict=True))
    for name, column in zip(runs.names + runs.input_names, np.hstack([values, inputs]).T, strict=True):
        if not np.isfinite(column).any():
            raise KoopnetError(f"{name} has no values at all. Leave that column out.")
    durations[~np.isfinite(inputs).all(axis=1)] = 0.0
    run = np.concatenate([[0], np.cumsum(durations[:-1] == 0)])
    seen = np.zeros((run[-1] + 1, values.shape[1]), dtype=bool)
    np.logical_or.at(seen, run, np.isfinite(values))
    usable = (seen.all(axis=1) & (np.bincount(run) > 1))[run]  # nothing can start from a state that is never seen
    if not usable.any():
        raise KoopnetError(
            "no run has two consecutive snapshots and a value of every variable, so nothing can be fitted"
        )
    values, inputs, durations, run = values[usable], inputs[usable], durations[usable], run[usable]
    wrapped = tuple(i for i in angles if _unwrap(values[:, i], run))
    if inputs.size:
        inputs = np.where(np.isfinite(inputs), inputs, np.nanmean(inputs, axis=0))
    return Observations(values, np.hstack([_interpolated(values, durations, run), inputs]), durations, wrapped)


def _unwrap(angle: np.ndarray, run: np.ndarray) -> bool:
    """Remove jumps of 2π in place, if every run stays within one turn and there are any."""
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


def _interpolated(values: np.ndarray, durations: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Missing values from their neighbours in the same run."""
    filled, times = values.copy(), np.concatenate([[0.0], np.cumsum(durations[:-1])])
    for k, i in {(run[row], i) for row, i in np.argwhere(np.isnan(values))}:
        rows = slice(*np.searchsorted(run, [k, k + 1]))
        known = np.isfinite(values[rows, i])
        filled[rows, i] = np.interp(times[rows], times[rows][known], values[rows, i][known])
    return filled
