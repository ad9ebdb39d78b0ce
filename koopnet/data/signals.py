"""Telling the signals in a record from the other columns that instruments export, and finding where the motion starts.

Everything is judged by linear prediction and simple statistics of the values, in a small part of a fit's time.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.data.runs import Runs
from koopnet.errors import listing

# Fewer rows cannot show what a column is. More columns are a simulation's, and no instrument's channels.
LEAST_ROWS, MOST_COLUMNS = 60, 32
# A finding must hold in each of this many runs. Regressions take at most this many of the rows that are looked at.
MOST_RUNS, MOST_ROWS, GLANCE = 4, 4000, 200_000
# Linear predictions use this many rows, and those that test for an input look this many ahead.
LAGS, AHEAD = 8, 6
# Shares of a column's standard deviation: the error of a copy, and of a prediction that knows nothing or a signal well.
COPY, UNPREDICTABLE, PREDICTABLE = 1e-3, 0.95, 0.5
# An idle converter flickers between at most this many levels.
IDLE_LEVELS = 8
# A switched input holds its value for this share of the time, and switches within this many steps or again and again.
HELD, SWITCHING_STEPS = 0.75, 3
# A column at rest stays within this share of its range, and a steady amplitude within this share of itself.
QUIET = 0.05
# Chaotic variables seem to drive each other too. So inputs are looked for only after forecasts that are this far off.
POOR_FORECAST = 0.25
_SPECTRUM = re.compile(r"\b(?:fft|psd|spe[ck]tr(?:um|e))\b", re.IGNORECASE)


@dataclass(frozen=True)
class Finding:
    """A column that is no state of the system, and the `reason`. It is an input, or else it is best left out.

    It is `certain` if a fit with it as a state cannot be right. Otherwise it matters only where a fit falls short.
    """

    name: str
    reason: str
    is_input: bool = False
    certain: bool = False


def findings(times: Sequence[np.ndarray], values: Sequence[np.ndarray], names: Sequence[str]) -> list[Finding]:
    """The columns that are no signals in each of the first runs. At least one column always remains."""
    runs = list(zip(times, values, strict=True))[:MOST_RUNS]
    if not 1 < len(names) <= MOST_COLUMNS or min(len(t) for t, _ in runs) < LEAST_ROWS:
        return []
    with np.errstate(all="ignore"):
        first, *others = (list(_findings(t[:GLANCE], x[:GLANCE], names, len(runs) == 1)) for t, x in runs)
    reasons = [{each.name: each.reason for each in own} for own in others]
    found = [each for each in first if all(each.reason == own.get(each.name) for own in reasons)]
    return found if len(found) < len(names) else []


def _findings(t: np.ndarray, x: np.ndarray, names: Sequence[str], is_alone: bool) -> Iterator[Finding]:
    known = {j: rows for j in range(len(names)) if len(rows := np.flatnonzero(np.isfinite(x[:, j]))) >= LEAST_ROWS / 2}
    counters = {j for j, rows in known.items() if _is_counter(t[rows], x[rows, j])}
    axes = {known[j][-1]: names[j] for j in counters if known[j][-1] < 0.9 * len(t)}
    largest, signals = max((np.ptp(x[rows, j]) for j, rows in known.items()), default=0.0), []
    for j, rows in known.items():
        own, name = x[rows, j], names[j]
        if not (span := np.ptp(own)):
            yield Finding(name, "it holds one value, as a setting does", is_input=True, certain=is_alone)
        elif j in counters:
            yield Finding(name, "it advances in equal steps, as a counter or an axis does", certain=rows[-1] in axes)
        elif rows[-1] in axes:
            yield Finding(name, f"it is a spectrum or another table over {axes[rows[-1]]}, not over time", certain=True)
        elif _SPECTRUM.search(name.replace("_", " ")):
            yield Finding(name, "its name says that it is a spectrum")
        elif span < 1e-13 * max(largest, np.abs(own).max()):
            yield Finding(name, "it is constant but for round-off", certain=bool(span < 1e-13 * np.abs(own).max()))
        else:
            signals.append(j)
    filled = {j: _standard(np.interp(t, t[known[j]], x[known[j], j])) for j in signals}
    errors = {j: _prediction_error(_standard(x[known[j], j]), []) for j in signals}
    switched = {j for j in signals if _is_switched(t[known[j]], x[known[j], j])}
    pulsed = {j for j in signals if _is_pulsed(filled[j])}
    smooth = [j for j in signals if errors[j] < PREDICTABLE and j not in switched]
    for j in signals:
        is_coarse = len(np.unique(x[known[j], j])) <= IDLE_LEVELS
        is_noise = (is_coarse or j not in pulsed) and errors[j] > (
            PREDICTABLE if is_coarse and j not in switched else UNPREDICTABLE
        )
        if source := _source(j, filled, t, names):
            yield source
        elif smooth and is_noise and not any(_drives(filled[j], filled[i]) for i in smooth):
            is_idle = _prediction_error(filled[j], [filled[i] for i in smooth]) > PREDICTABLE
            yield from [
                Finding(names[j], "it is noise without dynamics, as on an idle channel", certain=True)
            ] * is_idle
        elif smooth and j in switched:
            yield Finding(names[j], "it switches between held values", is_input=True, certain=True)
        elif j in pulsed and set(smooth) - pulsed:
            yield Finding(names[j], "it is a train of brief pulses", is_input=True, certain=errors[j] > PREDICTABLE)


def _standard(values: np.ndarray) -> np.ndarray:
    scaled = (values - values[0]) / np.ptp(values)
    return (scaled - scaled.mean()) / scaled.std()


def _unexplained(target: np.ndarray, regressors: Sequence[np.ndarray]) -> float:
    """The standard deviation of what a linear regression leaves, corrected for the degrees of freedom that it takes."""
    rows = slice(None, None, len(target) // MOST_ROWS + 1)
    matrix = np.column_stack([np.ones(len(target)), *regressors])
    if len(matrix) < 1.5 * matrix.shape[1] or not np.isfinite(matrix).all():
        return np.nan
    residual = target - matrix @ np.linalg.lstsq(matrix[rows], target[rows])[0]
    return float(np.sqrt(residual @ residual / (len(matrix) - matrix.shape[1])))


def _windows(values: np.ndarray, length: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(values, length).T


def _prediction_error(
    own: np.ndarray, past: Sequence[np.ndarray], ahead: int = 1, given: np.ndarray | None = None
) -> float:
    """The error of predicting `own` from its past and that of other columns, and from `given` up to the same time."""
    regressors = [lag for column in (own, *past) for lag in _windows(column, LAGS + ahead)[:LAGS]]
    regressors += [] if given is None else list(_windows(given, LAGS + ahead))
    return _unexplained(own[LAGS + ahead - 1 :], regressors)


def _is_counter(t: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are a straight line in time or in the row number, or whole numbers that wrap around."""
    if not np.ptp(values):
        return False
    steps = np.diff(values)
    wraps = not (values % 1).any() and np.median(steps) != 0 and np.mean(steps == np.median(steps)) > 0.95
    clocks = (_standard(t), _standard(np.arange(len(t), dtype=float)))
    return bool(wraps or any(_unexplained(_standard(values), [clock]) < COPY / 10 for clock in clocks))


def _is_switched(t: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are mostly held exactly, with large moves between that are abrupt or that repeat."""
    moving = np.diff(values) != 0
    starts, ends = np.flatnonzero(np.diff(moving, prepend=False, append=False)).reshape(-1, 2).T
    sizes = np.abs(values[ends] - values[starts]) / np.ptp(values)
    if np.diff(t)[~moving].sum() < HELD * np.ptp(t) or np.quantile(sizes, 0.75) < 0.2 or ends[-1] <= SWITCHING_STEPS:
        return False
    return bool(np.median(ends - starts) <= SWITCHING_STEPS or (len(sizes) > 2 and np.median(sizes) > 0.95))


def _is_pulsed(values: np.ndarray) -> bool:
    """Whether nearly all of the variance lies in one row in a hundred, and those are not the first."""
    energy = (values - np.median(values)) ** 2
    strongest = np.argsort(-energy)[: len(energy) // 100]
    return bool(energy[strongest].sum() > 0.95 * energy.sum() and energy[0] < QUIET * energy.max())


def _source(j: int, columns: dict[int, np.ndarray], t: np.ndarray, names: Sequence[str]) -> Finding | None:
    """How column j was computed from another, if it was. That is certain if they share noise.

    A measured velocity has noise of its own. One that software took from a position shares that position's noise, so
    differences of the position explain it better than its own neighbours do.
    """
    own, around, inner = columns[j], _windows(columns[j], 2 * LAGS + 1), slice(LAGS, -LAGS)
    noise = _unexplained(around[LAGS], [*around[:LAGS], *around[LAGS + 1 :]])
    for i in (i for i in columns if i < j):
        if _unexplained(own, [columns[i]]) < COPY:
            return Finding(names[j], f"it is a copy of {names[i]}, on another scale", certain=noise > 3 * COPY)
    for i in (i for i in columns if i != j):
        x, slopes = _windows(columns[i], 2 * LAGS + 1), [np.gradient(columns[i], t - t[0])[inner]]
        clock = _windows(t, 2 * LAGS + 1)
        spans = [(LAGS - 1, LAGS), (LAGS, LAGS + 1), *((LAGS - k, LAGS + k) for k in (1, 2, 3))]
        slopes += [(x[b] - x[a]) / (clock[b] - clock[a]) for a, b in spans]
        step = np.median(np.diff(t))  # scales the slopes to the size of the regression's constant
        if noise > 1e-9 and _unexplained(own[inner], [step * slope for slope in slopes]) < min(noise / 5, 5 * COPY):
            return Finding(names[j], f"it was computed by differencing {names[i]}", certain=noise > 3 * COPY)
    return None


def _coarse(columns: Sequence[np.ndarray], pace: np.ndarray) -> list[np.ndarray]:
    """Average the columns over blocks, of which three pass before the autocorrelation of `pace` falls to a half."""
    correlation = np.fft.irfft(np.abs(np.fft.rfft(pace, 2 * len(pace))) ** 2)[: len(pace)]
    block = int(np.clip(np.argmax(correlation < correlation[0] / 2) // 3, 1, max(len(pace) // (3 * LEAST_ROWS), 1)))
    return [column[: len(column) // block * block].reshape(-1, block).mean(axis=1) for column in columns]


def _remaining(cause: np.ndarray, effect: np.ndarray) -> float:
    """The share of the error in forecasting the `effect` that remains if the course of the `cause` is known."""
    return _prediction_error(effect, [], AHEAD, cause) / np.float64(_prediction_error(effect, [], AHEAD))


def _drives(cause: np.ndarray, effect: np.ndarray) -> bool:
    return bool(_remaining(*_coarse([cause, effect], effect)) < 0.8)


def drivers(t: np.ndarray, x: np.ndarray, names: Sequence[str]) -> list[Finding]:
    """The columns that seem to drive others, by Granger's test over several steps.

    Such a column cannot be forecast, not even with the other's past, while its course explains the other's. A velocity
    does all that for its position, and is no input.
    """
    t, x = t[:GLANCE], x[:GLANCE]
    if not 1 < len(names) <= MOST_COLUMNS / 4 or len(t) < LEAST_ROWS or not (np.isfinite(x).sum(axis=0) > 1).all():
        return []
    even, found = np.linspace(t[0], t[-1], len(t)), {}
    with np.errstate(all="ignore"):
        columns = [_standard(np.interp(even, t[np.isfinite(own)], own[np.isfinite(own)])) for own in x.T]
        for j, i in (pair for pair in np.ndindex(len(names), len(names)) if pair[0] != pair[1]):
            cause, effect = _coarse([columns[j], columns[i]], columns[i])
            if not np.isfinite(cause + effect).all() or abs(np.corrcoef(cause, np.gradient(effect))[0, 1]) > 0.95:
                continue
            alone, helped = (_prediction_error(cause, past, AHEAD) / cause.std() for past in ([], [effect]))
            forward = _remaining(cause, effect)
            if helped > max(0.8 * alone, QUIET) and forward < min(PREDICTABLE, _remaining(effect, cause) / 1.3):
                found[j] = i
    reason = "its course explains that of {}, and nothing forecasts it"
    return [
        Finding(names[j], reason.format(names[i]), is_input=True) for j, i in found.items() if j not in found.values()
    ]


def late_start(t: np.ndarray, x: np.ndarray) -> tuple[float, str] | None:
    """The time at which a start-up transient or a rest before release ends, and which of the two it is."""
    whole = np.isfinite(x).all(axis=1)
    if whole.sum() < 2 * LEAST_ROWS or not np.ptp(x[whole], axis=0).all():
        return None
    t, x = t[whole], np.column_stack([_standard(column) for column in x[whole].T])
    late = x[-len(x) // 3 :] - x[-len(x) // 3 :].mean(axis=0)
    peaks = np.abs(np.fft.rfft(late, 8 * len(late), axis=0)).argmax(axis=0) / 8  # in turns of the late rows
    turns = min(peaks[late.std(axis=0) > QUIET], default=peaks.max())
    row, reason = 0, "a start-up transient, before the oscillation is steady"
    if turns >= 6:
        blocks = x[len(x) % (size := round(2 * len(late) / turns)) :].reshape(-1, size, x.shape[1])
        sizes = np.hstack([blocks.std(axis=1), blocks.mean(axis=1)])
        steady = sizes[-len(sizes) // 3 :]
        amplitude = np.tile(np.median(steady, axis=0)[: x.shape[1]].clip(min=4 * QUIET), 2)
        off = np.abs(sizes - np.median(steady, axis=0))
        if (steady.std(axis=0) < QUIET * amplitude).all() and (off > 4 * QUIET * amplitude).any():
            unsteady = (off > np.maximum(4 * steady.std(axis=0), QUIET / 5 * amplitude)).any(axis=1)
            last = np.flatnonzero((off > 4 * QUIET * amplitude).any(axis=1))[-1]
            row = len(x) % size + size * int(last + np.argmin(np.append(unsteady[last:], False)))
    if not row:
        moved = (np.abs(x - np.median(x[:LAGS], axis=0)) / np.ptp(x, axis=0)).max(axis=1)
        row, reason = int(np.argmax(moved > QUIET)), "a rest before the motion starts"
        onset = int(np.argmax(moved > 2 * QUIET)) - row  # a smooth start takes about as long for its second stretch
        reach = np.abs(x - np.median(x, axis=0)).max(axis=1)
        peak = int(np.argmax(reach > (1 - QUIET) * reach.max()))
        release = peak + int(np.argmax(reach[peak:] < (1 - 2 * QUIET) * reach.max()))
        row = 0 if row < max(2 * LAGS, len(x) / 100, 5 * onset) else max(row, release if turns >= 2 else 0)
    if not 0 < row < len(t) - LEAST_ROWS:
        return None
    digits = 1 - int(np.floor(np.log10(t[row] - t[row - 1])))
    return round(float(t[row - 1] + t[row]) / 2, digits), reason


def column_suggestion(runs: Runs, error: float) -> str | None:
    """A sentence that names the call without the columns that are no states, or from the true start of the motion.

    It is meant for a fit that is not trusted, and `error` is that of its verdict.
    """
    first = runs.runs[:MOST_RUNS]
    if runs.step or any(run.y is not None or not isinstance(run.x, np.ndarray) for run in first):
        return None
    times, values = [run.times() for run in first], [np.asarray(run.x, dtype=float) for run in first]
    if len(runs.names) > MOST_COLUMNS or not all(np.diff(t).all() for t in times):
        return None
    found = findings(times, values, runs.names)
    if not (found or runs.input_names or error < POOR_FORECAST):
        found = drivers(times[0], values[0], runs.names)
    if found:
        kept = [name for name in runs.names if name not in {each.name for each in found}]
        inputs = [*runs.input_names, *(each.name for each in found if each.is_input)]
        reasons = listing((f"{each.name} ({each.reason})" for each in found), 3)
        return (
            f"some columns may be no states: {reasons}. Try koopnet.read(…, columns={kept}"
            f"{f', inputs={inputs}' * bool(inputs)}), or pass those arrays{' as x and u' * bool(inputs)}."
        )
    if len(runs.runs) == 1 and not runs.input_names and (start := late_start(times[0], values[0])):
        return f"the record begins with {start[1]}. Try the rows from t = {start[0]} on (start= in koopnet.read)."
    return None
