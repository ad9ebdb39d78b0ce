"""Vectors of times: whether one is a time axis, and how to undo its rounding."""

from fractions import Fraction

import numpy as np

# Rows that decide whether a column behaves like time.
_GLANCE = 5000
# Steps that agree this closely are equal but for floating-point error.
_EXACT = 1e-6
# A time axis may restart or skip, but this share of its steps is ordinary.
_ORDINARY = 0.7
# A jittered clock keeps its steps within this fraction of the usual one.
_JITTER = 0.4
# Successive steps of a smooth variable are correlated near 1; those of a jittered clock at 0 or below.
_SMOOTH = 0.3
# Fewer steps than this cannot tell jitter from a trend.
_FEWEST_JITTERED = 8
# Printed times with fewer units in a step than this are taken as exact: 1, 2, 1 is a gap, not 4/3.
_UNITS_IN_STEP = 2.5
# Whole numbers need more, since days and counts are often exact and uneven.
_UNITS_IN_WHOLE_STEP = 10
# With more digits than this, rounding is below what any fit can feel.
_MOST_DIGITS = 13
# A least-squares line is not the closest in the worst case, so it gets this much more room.
_LINE_SLACK = 1.25
# Allowing this share of a step more cannot hide jitter that matters.
_NEGLIGIBLE = 1e-3
# A clock that ticks fewer times than this does not fix the step of the rows.
_FEWEST_TICKS = 3
# Each leaves two thirds of an interval, so that these leave 1e-14 of it.
_TRISECTIONS = 80


def _steps(t: np.ndarray) -> np.ndarray:
    head = t[:_GLANCE]
    return np.diff(head[np.isfinite(head)])


def is_monotonic(t: np.ndarray) -> bool:
    """Whether the values run one way, apart from repeats and occasional restarts."""
    steps = _steps(t)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if down and up:  # a restart is a jump; a variable that turns round does so in ordinary steps
        against = np.abs(steps[steps < 0] if up >= down else steps[steps > 0])
        along = np.abs(steps[steps > 0] if up >= down else steps[steps < 0])
        if min(up, down) > 2 and np.median(against) < 1.5 * np.median(along) and against.size > 0.05 * up:
            return False
    return bool(up + down > 0 and max(up, down) >= _ORDINARY * (up + down))


def repeats(t: np.ndarray) -> bool:
    """Whether most rows have the value of the row before."""
    steps = _steps(t)
    return bool(2 * np.count_nonzero(steps == 0) >= len(steps))


def usual_step(t: np.ndarray) -> float:
    """The signed median step at the head of a column."""
    steps = _steps(t)
    return float(np.median(steps[steps != 0])) if steps.any() else 0.0


def spacing(t: np.ndarray) -> str | None:
    """'even' for a grid (with gaps, restarts and rounding), 'jittered' for a clock near one, else None."""
    steps, step = _steps(t), usual_step(t)
    if len(steps) < 2 or not step or not np.isfinite(step) or not is_monotonic(t):
        return None
    ratios = steps / step
    ordinary = ratios[np.abs(ratios - 1) < _JITTER]
    if len(ordinary) < max(2, _ORDINARY * len(ratios)):
        return None
    forward = ratios[ratios > 0]
    if np.abs(forward - np.rint(forward)).max() < _EXACT:
        return "even"
    if len(ordinary) >= _FEWEST_JITTERED:
        wobble = ordinary - ordinary.mean()
        if wobble[1:] @ wobble[:-1] > _SMOOTH * (wobble @ wobble) and np.ptp(ordinary) > _EXACT:
            return None if _first_run_grid(t, ratios, step) is None else "even"
    if _first_run_grid(t, ratios, step) is not None:
        return "even"
    return "jittered" if len(ordinary) >= _FEWEST_JITTERED else None


def _first_run_grid(t: np.ndarray, ratios: np.ndarray, step: float) -> tuple[np.ndarray, float] | None:
    end = int(np.argmax(ratios <= 0)) if (ratios <= 0).any() else len(ratios)
    head = t[:_GLANCE]
    return restore_grid(head[np.isfinite(head)][: end + 1][:: 1 if step > 0 else -1])


def grid_positions(t: np.ndarray) -> np.ndarray | None:
    """The number of usual steps from the first of these increasing times to each, if all differ."""
    steps = np.diff(t)
    if not len(steps):
        return np.zeros(len(t))
    middle = np.quantile(steps, 0.5, method="lower")
    counts = np.rint(steps / steps[np.abs(steps / middle - 1) <= 0.5].mean())
    return np.concatenate([[0.0], np.cumsum(counts)]) if counts.min() >= 1 else None


def restore_grid(t: np.ndarray, likely_step: float | None = None) -> tuple[np.ndarray, float] | None:
    """The even grid, and its step, of which increasing times are the rounded print; None if there is none.

    A grid counts only if every time is within half a unit of its last digit of it, so real jitter stays.
    """
    if len(t) < 4:
        return None
    steps = np.diff(t)
    noise = 4 * np.spacing(np.abs(t).max())
    if np.ptp(steps) <= max(noise, 1e-9 * steps[0]) or (k := grid_positions(t)) is None:
        return None
    slope = (t[-1] - t[0]) / k[-1]
    if np.abs(t - t[0] - k * slope).max() <= max(noise, 1e-9 * slope):
        return None
    error = _rounding_error(t, slope)
    if error is None:
        return None
    fewest = _UNITS_IN_WHOLE_STEP if error.min() > 0.49 else _UNITS_IN_STEP
    if slope < fewest * 2 * error.max():
        return None
    error = error + noise
    centred = k - k.mean()
    slope = float(centred @ (t - t[0]) / (centred @ centred))
    if not np.isfinite(slope) or slope <= 0:
        return None
    simple = [float(Fraction(slope).limit_denominator(10**power)) for power in range(8)]
    trials = [(step, 1.0) for step in dict.fromkeys([likely_step, *simple]) if step]
    for step, slack in [*trials, (slope, _LINE_SLACK)]:
        offsets = t - k * step
        low, high = (offsets - slack * error).max(), (offsets + slack * error).min()
        if low <= high:
            origins = (np.rint(t[0] / step) * step, t[0], (low + high) / 2)
            return next(origin for origin in origins if low <= origin <= high) + k * step, step
    return None


def coarse_grid(t: np.ndarray, likely_step: float | None = None) -> tuple[np.ndarray, float] | None:
    """The even grid, and its step, for times printed so coarsely that they repeat; None if none fits them all.

    Of the steps that fit, this takes the likely one, or else the one with the fewest digits in it or in its rate.
    """
    ticks = np.flatnonzero(np.diff(t))
    if len(ticks) < _FEWEST_TICKS:
        return None
    k = np.unique(np.concatenate([[0, len(t) - 1], ticks, ticks + 1]))  # the rows that bound the line
    low, high = 0.0, 2 * (t[-1] - t[0]) / (len(t) - 1)
    printed = _rounding_error(t[k], high / 2)
    error = np.maximum(np.diff(t)[ticks].min() / 2, 0 if printed is None else printed)
    error = error + 4 * np.spacing(np.abs(t).max())
    elapsed = t[k] - t[0]

    def misfit(step: float) -> float:
        return float((elapsed - k * step - error).max() - (elapsed - k * step + error).min())

    for _ in range(_TRISECTIONS):  # the misfit is convex
        left, right = low + (high - low) / 3, high - (high - low) / 3
        low, high = (low, right) if misfit(left) < misfit(right) else (left, high)
    if not 0 < high < np.inf:
        return None
    trials = [likely_step] if likely_step else []
    for digits in range(1, _MOST_DIGITS):
        trials += [float(f"{high:.{digits}g}"), 1 / float(f"{1 / high:.{digits}g}")]
    step = next((step for step in trials if misfit(step) <= _NEGLIGIBLE * step), None)
    return None if step is None else (t[0] + np.arange(len(t)) * step, step)


def _rounding_error(t: np.ndarray, step: float) -> np.ndarray | None:
    """Half a unit in the last place of each time, be it printed to decimals, to digits, or as float32."""
    size = np.where(t == 0, step, np.abs(t))
    decade = 10.0 ** np.floor(np.log10(size))
    errors = []
    top = float(decade.max())
    for scale in (np.full(len(t), top), decade):
        for digits in range(_MOST_DIGITS):
            unit = scale * 10.0**-digits
            if _are_multiples(t[-50:], unit[-50:]) and _are_multiples(t, unit):
                errors.append(unit / 2)
                break
    if not errors and np.array_equal(t, single := t.astype(np.float32)):
        errors.append(np.spacing(np.abs(single)).astype(float))
    if not errors:
        return None
    error = np.max(errors, axis=0)
    # A float32 that was then printed has been rounded twice.
    single = t.astype(np.float32)
    coarse = np.spacing(np.abs(single)).astype(float)
    if np.all(np.abs(t - single) <= error) and coarse.max() < _NEGLIGIBLE * step:
        error = error + coarse
    return error


def _are_multiples(t: np.ndarray, unit: np.ndarray) -> bool:
    units = t / unit
    return bool(np.all(np.abs(units - np.rint(units)) <= 2e-15 * np.abs(units)))


def date_unit(columns: list[np.ndarray], calendar: bool = True) -> str:
    """The unit in which to count these datetime64 or timedelta64 columns: days or s, or by the `calendar`."""
    known = [np.unique(values[~np.isnat(values)][:_GLANCE]) for values in columns]
    day = np.timedelta64(1, "D")
    steps = np.concatenate([np.diff(values) / day for values in known])
    if not len(steps) or steps.min() < 23 / 24:  # the day on which clocks go forward is short
        return "s"
    if calendar and steps.min() >= 28 and all(values.dtype.kind == "M" for values in known):
        months = [values.astype("M8[M]") for values in known]
        if all(
            np.ptp(values - month) < day or np.ptp(values - (month + np.timedelta64(1, "M"))) < day
            for values, month in zip(known, months, strict=True)
            if len(values)
        ):
            apart = np.concatenate([np.diff(month).astype(int) for month in months])
            return "months" if (apart % 12).any() else "years"
    return "days"


def count_from_first(values: np.ndarray, unit: str) -> np.ndarray:
    """Dates or durations as floats, NaN where missing. Dates count from the earliest."""
    missing = np.isnat(values)
    if missing.all():
        return np.full(len(values), np.nan)
    if unit in ("months", "years"):
        months = values.astype("M8[M]")
        return (months - months[~missing].min()) / np.timedelta64(1 if unit == "months" else 12, "M")
    if values.dtype.kind == "M":
        values = values - values[~missing].min()
    return values / np.timedelta64(1, "s" if unit == "s" else "D")
