"""The one normaliser: whatever users pass as x, t, y and u becomes checked runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from koopnet import complexes
from koopnet.checks import column_order
from koopnet.data import times
from koopnet.data.labelled import Labelled, is_labelled, labelled
from koopnet.data.parts import aligned, input_arrays, is_reordered, named_inputs, parts_of
from koopnet.data.rows import columns, first_flaws, matrix
from koopnet.dictionary.product import checked_names
from koopnet.errors import KoopnetError, listing, warn
from koopnet.readers import read
from koopnet.readers.columns import units
from koopnet.readers.frames import is_frame, table_from_frames
from koopnet.readers.table import Table

# Screening the d²/2 quadratic terms is what limits the number of variables.
MOST_VARIABLES = 1000
# A list of 1-D arrays that outnumber their entries by this much looks like the rows of one run.
ROWS_AS_RUNS = 10
# Steps this many times those of a fit suggest another unit of time: units are 12 or more apart, but for weeks.
OTHER_UNIT = 10.0


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory, or a batch of lone pairs. The arrays may be the caller's, of any real dtype.

    x, y and u may also be Dask arrays or streams of chunks. Read those as np.asarray(x[start:stop]), in
    increasing order, or through `koopnet.data.rows`.

    Attributes:
        x: (m, d).
        t: the sampling interval, or m times; for lone pairs, the interval or m intervals.
        y: (m, d) successors of lone snapshots, or None.
        u: (m, inputs), each row held until the next sample. It has no columns without inputs.
        gaps: whether any value is missing.
    """

    x: Any
    t: float | np.ndarray
    y: Any
    u: Any
    gaps: bool

    @property
    def steps(self) -> int:
        """The number of consecutive pairs."""
        return len(self.x) if self.y is not None else max(len(self.x) - 1, 0)

    def times(self) -> np.ndarray:
        """The time of each row of a trajectory. Given only an interval, its clock starts at zero."""
        return self.t * np.arange(len(self.x)) if isinstance(self.t, float) else self.t

    def intervals(self) -> np.ndarray:
        """The length of each step."""
        if isinstance(self.t, float):
            return np.broadcast_to(self.t, self.steps)
        return self.t if self.y is not None else np.diff(self.t)


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of the same variables. `named` and `inputs_named` say whether the names are more than defaults.

    `step` is the time that one step takes if they come from a map, and 0 if from a flow. With `rates`, each successor
    was made from a measured derivative, as x + t ẋ. `limits` has the limits of detection that a table stated.
    """

    runs: tuple[Run, ...]
    names: tuple[str, ...]
    input_names: tuple[str, ...] = ()
    named: bool = True
    inputs_named: bool = True
    time_unit: str | None = None
    step: float = 0.0
    rates: bool = False
    limits: Mapping[str, float] = field(default_factory=dict)


def normalize(
    x: Any,
    t: Any = None,
    *,
    y: Any = None,
    u: Any = None,
    names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    missing: bool = False,
    calendar: bool = True,
    replicates: bool = False,
) -> Runs:
    """Check the user's data. NaN is an error unless `missing` allows it. `calendar` lets dates count in months.

    With `replicates`, several rows may share a time, and a run may be a single row.
    """
    parts, unit, unnamed, unnamed_inputs = parts_of(x, "x"), None, False, False
    if (real := complexes.split_runs(both := parts + ([] if y is None else parts_of(y, "y")))) is not both:
        parts, y, unnamed = real[: len(parts)], real[len(parts) :] or None, names is None
        names = complexes.names_of(names, parts[0].shape[1] // 2, "x")
    if u is not None and any(map(complexes.is_complex, parts_of(u, "u"))):
        inputs_of_runs = parts_of(u, "u")
        lone = len(parts) > 1 and len(inputs_of_runs) == 1  # one value or row for each run
        u = complexes.split_runs([np.reshape(row, (1, -1)) for row in u] if lone and np.iterable(u) else inputs_of_runs)
        input_names, unnamed_inputs = complexes.names_of(input_names, u[0].shape[1] // 2, "u"), input_names is None
    if u is None and y is None and input_names and all(map(is_frame, parts)) and (t is None or isinstance(t, str)):
        x, t, parts = read(parts, time=t, inputs=input_names, replicates=replicates), None, []
    if any(map(is_frame, parts)) and y is None:
        if not all(map(is_frame, parts)):
            raise KoopnetError("x mixes data frames and arrays. Pass all runs in one form.")
        if u is not None and any(is_reordered(part, t) for part in parts):
            raise KoopnetError("the frame's rows are reordered or dropped on reading, so u would not line up with them")
        x, t, unit = (
            table_from_frames(parts, t, calendar=calendar, replicates=replicates),
            None,
            times.unit_of_runs(t, len(parts)),
        )
    limits = x.limits if isinstance(x, Table) else {}
    if isinstance(x, Table):
        if t is not None:
            raise KoopnetError("a table from read() has its own times. Pass dt= or time= to read(), and no t here.")
        if x.u is not None:
            if u is not None:
                raise KoopnetError(f"the table already has the inputs {listing(x.input_names)}; do not pass u too")
            u = [Labelled(matrix(part, "u"), x.input_names) for part in x.u]
        parts, t, unit = (
            [Labelled(matrix(part, "x"), x.names) for part in x.x],
            list(x.t),
            units.time_unit(x.time_unit or "") or unit,
        )
    if u is not None:
        u, input_names = named_inputs(u, input_names)

    clock = t if isinstance(t, str) else None
    given = [labelled(part, "x" if len(parts) == 1 else f"run {k + 1} of x", clock) for k, part in enumerate(parts)]
    if (t is None or clock) and y is None and all(part.clock is not None for part in given):
        t, unit = times.counted([part.clock for part in given], calendar)
    if t is None:
        raise KoopnetError("t is missing. Pass the sampling interval, or the time of each row.")
    successors = [] if y is None else [labelled(part, "y") for part in parts_of(y, "y")]
    if y is not None and len(successors) != len(given):
        raise KoopnetError(f"x has {len(given)} runs and y has {len(successors)}")
    xs, ys, names = aligned(given, successors, names, "x", bare=is_labelled(parts[0]) and not is_frame(parts[0]))
    _check_widths(xs, "variables")
    if names is None and np.isscalar(t) and _rows_as_runs(parts):
        warn(
            f"x is a list of {len(xs)} arrays of {len(xs[0])} numbers, and was taken as runs of one variable. "
            "If they are the snapshots of one run, pass np.array(x). If they are runs, names= silences this."
        )
    named = names is not None and not unnamed
    names = _names(names, xs[0].shape[1], "x", "names")
    us = input_arrays(u, xs, len(input_names) if isinstance(input_names, list | tuple) else 0)
    _check_widths(us, "inputs")
    if u is None and input_names:
        raise KoopnetError("input_names was given without u. Only a data frame with its own times can hold its inputs.")
    inputs = () if u is None else _names(input_names, us[0].shape[1], "u", "input_names")
    checked_names(names + inputs)

    runs = []
    for k, (xk, tk, yk, uk) in enumerate(zip(xs, times.of_each(t, xs), ys, us, strict=True)):
        place = f"run {k + 1}, " if len(xs) > 1 else ""
        gaps = _has_gaps(xk, names, place, missing)
        if yk is not None:
            if yk.shape != xk.shape:
                raise KoopnetError(f"{place}y has shape {yk.shape} and x has {xk.shape}; each x needs one successor")
            gaps |= _has_gaps(yk, names, f"{place}y, ", missing)
        gaps |= _has_gaps(uk, inputs, f"{place}u, ", missing)
        runs.append(Run(xk, times.checked(tk, len(xk), yk is not None, place, replicates=replicates), yk, uk, gaps))
    if not any(run.steps for run in runs) and not (replicates and len(runs) > 1):
        raise KoopnetError(
            f"there are no two consecutive snapshots: x has shape {xs[0].shape}. "
            "Rows are snapshots and columns are variables."
        )
    kept, unit = (
        tuple(run for run in runs if run.steps or (replicates and len(run.x))),
        unit or times.unit_of_runs(t, len(xs)),
    )
    return Runs(kept, names, inputs, named, input_names is not None and not unnamed_inputs, unit, limits=limits)


def averaged(runs: Runs) -> Runs:
    """Return the runs with the mean of any replicates, and without those of one row."""

    def mean(run: Run) -> Run:
        if isinstance(run.t, float) or run.intervals().all():
            return run
        times, first, group = np.unique(run.t, return_index=True, return_inverse=True)
        x = np.asarray(run.x[:], dtype=float)
        parts = np.nan_to_num(x).T, np.isfinite(x).T
        sums, counts = (np.array([np.bincount(group, column) for column in own]).T for own in parts)
        return replace(run, x=sums / np.where(counts, counts, np.nan), t=times, u=np.asarray(run.u[:])[first])

    return replace(runs, runs=tuple(run for run in map(mean, runs.runs) if run.steps))


def in_unit(unit: str | None, step: float | None, x: Any, t: Any, **keywords: Any) -> Runs:
    """`normalize` for other data than those of a fit, whose unit of time and usual step are given if known."""
    runs = normalize(x, t, calendar=unit is None or unit in times.CALENDAR, **keywords)
    if unit is None and step and runs.time_unit:
        own = float(np.median(runs.runs[0].intervals()[:1000]))
        if not 1 / OTHER_UNIT < own / step < OTHER_UNIT:
            warn(
                f"these data have steps of {own:.4g} {runs.time_unit}, and the fit had steps of {step:.4g} in a unit "
                "that it was not told. If that is another unit, pass t as numbers in it."
            )
    if (factor := times.factor(runs.time_unit, unit)) != 1:
        runs = replace(runs, runs=tuple(replace(run, t=run.t * factor) for run in runs.runs))
    return replace(runs, time_unit=unit or runs.time_unit)


def in_order(runs: Runs, names: Sequence[str], input_names: Sequence[str] | None = None) -> Runs:
    """The runs with the variables `names` in that order, and likewise the inputs if those are given."""

    def order(given: tuple[str, ...], wanted: Sequence[str], named: bool, stem: str) -> list[int]:
        default = given == _names(None, len(given), stem, "names") and set(given) != set(wanted)
        return column_order(given, wanted, stem, named=named and not default)

    def taken(rows: Any, places: list[int]) -> Any:
        return rows if rows is None or places == list(range(rows.shape[1])) else columns(rows, places)

    if input_names is None:
        input_names = runs.input_names
    if bool(input_names) != bool(runs.input_names):
        raise KoopnetError(
            f"this model needs u, for {listing(input_names)}" if input_names else "this model has no inputs u"
        )
    states = order(runs.names, names, runs.named, "x")
    inputs = order(runs.input_names, input_names, runs.inputs_named, "u") if input_names else []
    moved = [replace(r, x=taken(r.x, states), y=taken(r.y, states), u=taken(r.u, inputs)) for r in runs.runs]
    return replace(runs, runs=tuple(moved), names=tuple(names), input_names=tuple(input_names))


def _rows_as_runs(parts: list[Any]) -> bool:
    shapes: set[tuple[int, ...]] = {getattr(part, "shape", ()) for part in parts}
    return len(shapes) == 1 and len(shape := shapes.pop()) == 1 and len(parts) >= ROWS_AS_RUNS * shape[0]


def _check_widths(arrays: list[np.ndarray], what: str) -> None:
    rows, width = arrays[0].shape
    if width > MOST_VARIABLES:
        raise KoopnetError(
            f"the data have {width:,} {what} and {rows:,} snapshots, and the limit is {MOST_VARIABLES:,} {what}. "
            "Rows are snapshots: if the array is transposed, pass its .T; otherwise reduce it first, as by POD."
        )
    for k, array in enumerate(arrays):
        if array.shape[1] != width:
            raise KoopnetError(f"run {k + 1} has {array.shape[1]} {what} and run 1 has {width}. Rows are snapshots.")


def _names(names: Sequence[str] | None, width: int, stem: str, keyword: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{stem}{i + 1}" for i in range(width))
    listed = checked_names(names)
    if len(listed) != width:
        raise KoopnetError(f"{keyword} has {len(listed)} entries, but {stem} has {width} columns. Rows are snapshots.")
    return listed


def _has_gaps(array: Any, names: Sequence[str], place: str, missing: bool) -> bool:
    flaw, infinity = first_flaws(array)
    if fault := infinity if missing else flaw:
        row, column, value = fault
        remedy = "Mark a missing value with NaN." if missing else "Split the run there, or use koopnet.fit."
        raise KoopnetError(f"{place}row {row}: {names[column]} is {value}. {remedy}")
    return flaw is not None
