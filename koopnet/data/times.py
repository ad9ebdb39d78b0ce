"""Times as numbers, and the conversion between their units."""

from typing import Any

import numpy as np

from koopnet import naming, xarrays
from koopnet.checks import finite_array, real_array
from koopnet.data.rows import is_dask, is_dask_frame, is_lazy, matrix
from koopnet.errors import KoopnetError, warn
from koopnet.readers.columns import timing, units

# The mean lengths in the Gregorian calendar, in seconds.
CALENDAR = {"months": 2_629_746.0, "years": 31_556_952.0}


def unit_of(t: Any) -> str | None:
    """The unit in which `numbers` gives t: seconds for dates and durations, or the one in a series' title."""
    if hasattr(t, "total_seconds") or getattr(getattr(t, "dtype", None), "kind", "") in ("m", "M"):
        return "s"
    if str(getattr(t, "dtype", "")).startswith(("Date", "Duration")):  # polars
        return "s"
    if xarrays.is_xarray(t) and (stated := units.time_unit(t.attrs.get("units", "").partition(" since ")[0])):
        return stated
    if not isinstance(title := getattr(t, "name", None), str) or is_dask(t):
        return None
    name, unit = naming.bare_names([title])[0]
    return units.time_unit(unit) if unit else units.unit_in_name(name)


def _array(t: Any) -> Any:
    """t in memory, with any dates and durations in NumPy's types."""
    if is_dask(t) or is_dask_frame(t):
        t = t.compute()
    elif is_lazy(t):
        t = np.asarray(matrix(t, "t"))
    if hasattr(t, "total_seconds") and not np.ndim(t):
        return t.to_timedelta64() if hasattr(t, "to_timedelta64") else np.timedelta64(t)
    if hasattr(t, "to_numpy"):  # pandas or polars; an index with a time zone only converts when told to
        return t.to_numpy("datetime64[ns]") if getattr(getattr(t, "dtype", None), "tz", None) else t.to_numpy()
    return t


def _kind(t: Any) -> str:
    return t.dtype.kind if isinstance(t, np.ndarray | np.generic) else ""


def holds_dates(given: Any) -> bool:
    """Whether times, or the columns or the index of a frame, or any of a list of those, are dates."""
    if isinstance(given, list | tuple):
        return any(map(holds_dates, given[:1]))
    clocks = [given, getattr(given, "index", None), *(given.coords.values() if xarrays.is_xarray(given) else ())]
    types = [getattr(clock, "dtype", "") for clock in clocks]
    types += list(getattr(given, "dtypes", ())) if hasattr(given, "columns") else []
    return any(str(each).lower().startswith(("date", "period")) for each in types)


def numbers(t: Any) -> np.ndarray:
    """t as real numbers. Dates count from the first."""
    if _kind(t := _array(t)) in ("m", "M"):
        t = (t - np.ravel(t)[0] if _kind(t) == "M" else t) / np.timedelta64(1, "s")
    return real_array(t, "t")


def counted(clocks: list[Any], calendar: bool) -> tuple[list[Any], str | None]:
    """The runs' own series of times, with dates counted as `read` counts them; and their unit."""
    arrays = [_array(clock) for clock in clocks]
    if not all(_kind(array) in ("m", "M") for array in arrays):
        return arrays, shared_unit(clocks)
    unit = timing.date_unit(arrays, calendar)
    return [timing.count_from_first(array, unit) for array in arrays], unit


def shared_unit(ts: list[Any]) -> str | None:
    """The unit that the times of any of the runs state."""
    if len(found := {unit for t in ts if (unit := unit_of(t))}) > 1:
        raise KoopnetError(f"the times are in different units: {', '.join(sorted(found))}. Convert them to one.")
    return next(iter(found), None)


def factor(given: str | None, wanted: str | None) -> float:
    """What times in one unit are multiplied by to be in another; 1 if either is unknown."""
    if given is None or wanted is None or given == wanted:
        return 1.0
    if given in CALENDAR and wanted not in CALENDAR:
        warn(
            f"the times count {given}, which differ in length, and were converted to {wanted} by the mean length. "
            "Pass the dates themselves, as in a data frame."
        )
    first, second = (CALENDAR.get(unit) or units.seconds_in(unit) for unit in (given, wanted))
    if not (first and second):
        raise KoopnetError(f"times in {given} cannot be converted to {wanted}. Pass them as numbers in {wanted}.")
    return first / second


def in_unit(t: Any, unit: str | None, *, dates: bool = True) -> np.ndarray:
    """Numbers, durations or (with `dates`) dates, as finite floats in a model's unit. Plain numbers already are."""
    given, t = unit_of(t), _array(t)
    if _kind(t) == "M" and not (dates and np.ndim(t) == 1):
        raise KoopnetError("t must be a length of time here, not a date. Subtract the date of the start.")
    if _kind(t) in ("m", "M") and unit is None:
        raise KoopnetError(
            "t holds dates or durations, but this model does not know its unit of time. "
            "Pass numbers in the unit of its equations."
        )
    if _kind(t) == "M":
        (t,), given = counted([t], unit in CALENDAR)
    return finite_array(numbers(t), "t") * factor(given, unit)


def unit_of_runs(t: Any, runs: int) -> str | None:
    """The unit that t states, which may be a list with an entry for each of so many runs."""
    return shared_unit(list(t) if isinstance(t, list | tuple) and len(t) == runs else [t])


def of_each(t: Any, xs: list[np.ndarray]) -> list[Any]:
    """One entry for each run: a list with as many entries as runs is taken apart, anything else is shared."""
    if isinstance(t, list | tuple) or (isinstance(t, np.ndarray) and t.ndim == 2 and t.shape[1] > 1):
        if len(t) == len(xs) and (len(xs[0]) != len(t) or np.ndim(t[0]) > 0):
            return list(t)
        if len(t) and np.ndim(t[0]) > 0:
            raise KoopnetError(f"x has {len(xs)} runs, but t has {len(t)} time arrays")
    return [t] * len(xs)


def checked(t: Any, rows: int, lone: bool, place: str, *, replicates: bool = False) -> float | np.ndarray:
    """The t of one run as `Run` holds it. `lone` says that the rows are pairs, and `place` starts an error."""
    values = numbers(t)
    if values.dtype.kind in "iu" and values.size > 1 and not lone and np.abs(values).max() > 2**53:
        values = values.astype(np.int64) - np.int64(values.flat[0])  # epoch nanoseconds would lose digits
    values = values.astype(float, copy=False)
    if values.ndim == 0:
        if not 0 < values < np.inf:
            raise KoopnetError(f"{place}the sampling interval must be a positive number, not {t!r}")
        return float(values)
    if values.shape not in ((rows,), (rows, 1)):
        hint = " Rows are snapshots: x may be transposed." if values.ndim == 1 else ""
        raise KoopnetError(f"{place}t has shape {values.shape}, but x has {rows} rows.{hint}")
    values = values.ravel()
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise KoopnetError(f"{place}row {bad[0]}: the time is {values[bad[0]]}. Drop that row.")
    if lone:
        if len(bad := np.flatnonzero(values <= 0)):
            raise KoopnetError(
                f"{place}row {bad[0]}: with y=, t holds the interval from each x to its y, which must be positive"
            )
    elif len(bad := np.flatnonzero(values[1:] < values[:-1] if replicates else values[1:] <= values[:-1])):
        before, after = values[bad[0] : bad[0] + 2]
        if before == after:
            raise KoopnetError(f"{place}row {bad[0] + 1}: the time {after:g} repeats. Drop or average repeated rows.")
        raise KoopnetError(
            f"{place}row {bad[0] + 1}: time goes from {before:g} back to {after:g}. "
            "If these are separate runs, pass them as a list."
        )
    return values
