"""Users' snapshots of whole-number or labelled states, from arrays, frames or files, as pairs of rows of levels."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet.data.parts import parts_of
from koopnet.data.runs import Runs, normalize
from koopnet.errors import KoopnetError, listing
from koopnet.jumps.process import Label, Process
from koopnet.jumps.written import MOST_LEVELS, labels_of
from koopnet.naming import suggests_run, suggests_time
from koopnet.readers.assembly import assemble, roles
from koopnet.readers.columns.sheet import Options, Sheet
from koopnet.readers.files import file_sheets
from koopnet.readers.frames import is_frame, timed_sheet
from koopnet.readers.table import Table

MISSING = -1
# Whole numbers are counts, and not codes of states, if they take more values than this, or half as many beyond it,
MOST_CODES = 12
# or if they take at least four values from zero on and the largest is rarer than this.
THIN_TAIL = 0.01
# A text column with more different entries than this holds remarks or identifiers.
MOST_LABELS = 100
# While the data are read as numbers, the k-th text stands as FIRST_CODE + 2k, which no reader takes for a counter.
FIRST_CODE = 2**40
_BLANKS = ("", "NA", "N/A", "nan", "NaN", "None", "<NA>", "?")


@dataclass(frozen=True, eq=False)
class Pairs:
    """Consecutive snapshots as (m, d) levels, with MISSING where there is no value.

    Attributes:
        x, y, dt: the first and the second snapshot of each pair, and the time between them.
        filled: x with the nearest earlier value, or else the next, in place of each that is missing.
        earlier: the snapshot before x, which is all MISSING at the start of a run.
    """

    x: np.ndarray
    y: np.ndarray
    dt: np.ndarray
    filled: np.ndarray
    earlier: np.ndarray

    def __len__(self) -> int:
        return len(self.dt)

    def __getitem__(self, rows: Any) -> "Pairs":
        return Pairs(*(array[rows] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Snapshots:
    """All rows of all runs as levels, with the time and the run of each. `space` is a process without jumps.

    `counts` says of each site whether its levels count something, or only tell states apart.
    """

    space: Process
    counts: tuple[bool, ...]
    rows: np.ndarray
    times: np.ndarray
    runs: np.ndarray

    def pairs(self, *, complete: bool) -> Pairs:
        """Each row and the next of its run. Empty rows are skipped, and with `complete` all that lack a value."""
        known = self.rows != MISSING
        kept = np.flatnonzero(known.all(axis=1) if complete else known.any(axis=1))
        linked = self.runs[kept[:-1]] == self.runs[kept[1:]]
        first, second = kept[:-1][linked], kept[1:][linked]
        earlier = np.where(np.r_[False, second[:-1] == first[1:]][: len(first), None], self.rows[np.roll(first, 1)], -1)
        filled = self.rows
        if not known.all():
            latest = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], known.argmax(axis=0)))
            filled = np.take_along_axis(self.rows, latest, axis=0)
        return Pairs(
            self.rows[first], self.rows[second], self.times[second] - self.times[first], filled[first], earlier
        )


class Coder:
    """Replaces texts by numbers, so that the readers and `normalize` can take labelled states."""

    def __init__(self) -> None:
        self.codes: dict[str, float] = {}

    def number(self, value: Any) -> float:
        if (text := str(value).strip()) in _BLANKS:
            return np.nan
        try:
            return float(value)
        except (TypeError, ValueError):
            return self.codes.setdefault(text, FIRST_CODE + 2 * len(self.codes))

    def numbers(self, part: Any) -> Any:
        """An array or a nested list with numbers in place of its texts. Anything else is returned as it is."""
        if not isinstance(part, list | tuple) and getattr(getattr(part, "dtype", None), "kind", "f") not in "OU":
            return part
        cells = np.asarray(part, dtype=object)
        return np.array([self.number(cell) for cell in cells.flat], dtype=float).reshape(cells.shape)

    def table(self, sheets: list[Sheet], choices: list[Options]) -> Table:
        """The readers' table, in which the text columns that do not tell runs apart are variables too."""
        choices = [_as_panel(sheet, options) for sheet, options in zip(sheets, choices, strict=True)]
        for sheet, options in zip(sheets, choices, strict=True):
            run = None if options.run is None else roles.find(sheet, options.run, "run")
            for column in (column for column in sheet.columns if column.values.dtype == object and column is not run):
                is_state = not (suggests_run(column.name) or suggests_time(column.name) or roles.is_counter(column))
                if column.name in (options.columns or ()) or (is_state and roles.run_codes(column).max() < MOST_LABELS):
                    column.values, column.problem, column.aside = self.numbers(column.values), "", ""
        return assemble(sheets, choices)

    def read(self, paths: Sequence[Any], options: Options) -> Table:
        sheets = [sheet for path in paths for sheet in file_sheets(os.path.expanduser(os.fsdecode(path)), options)]
        return self.table(sheets, [options] * len(sheets))

    def runs(self, x: Any, t: Any = None, names: Any = None, columns: Any = None, run: Any = None) -> Runs:
        """Check whatever `fit_jumps` was given as data."""
        parts = parts_of(x, "x")
        listed = parts[0] if isinstance(parts[0], list | tuple) else parts
        chosen: dict[str, Any] = {"run": run, "columns": [columns] if isinstance(columns, str) else columns}
        if isinstance(x, str | os.PathLike) or all(
            isinstance(p, str | os.PathLike) and os.path.isfile(p) for p in listed
        ):
            if not (t is None or isinstance(t, str) or (np.ndim(t) == 0 and 0 < t < np.inf)):
                raise KoopnetError("with a file, t is the name of its time column or a positive interval")
            chosen["time" if isinstance(t, str) else "dt"] = t
            x, t = self.read(listed, Options(**chosen)), None
        elif all(map(is_frame, parts)):
            times = t if isinstance(t, list | tuple) and len(t) == len(parts) else [t] * len(parts)
            sources = [f"frame {k + 1}" for k in range(len(parts))] if len(parts) > 1 else ["the frame"]
            sheets, choices = zip(*map(timed_sheet, parts, times, sources), strict=True)
            x, t = self.table(list(sheets), [replace(options, **chosen) for options in choices]), None
        elif columns is not None or run is not None:
            raise KoopnetError("columns= and run= choose among the columns of a file or a data frame, and x is neither")
        elif not isinstance(x, Table):
            x = self.numbers(x) if parts[0] is x else [self.numbers(part) for part in parts]
        return normalize(x, t, names=names, missing=True)

    def snapshots(self, runs: Runs, levels: Mapping[str, Any] | None = None) -> Snapshots:
        """The rows as levels. `levels` gives some variables' number of levels, or their list of states."""
        if runs.input_names:
            raise KoopnetError(f"a jump process has no inputs. Take {listing(runs.input_names)} as variables instead.")
        if not isinstance(levels := levels or {}, Mapping) or levels.keys() - set(runs.names):
            raise KoopnetError(f"levels must be {{name: number or list of states}}, for some of {listing(runs.names)}")
        values = np.concatenate([np.asarray(run.x[:]) for run in runs.runs]).T.astype(float, order="C")
        labels, counts, rows = [], [], np.full(values.shape, MISSING, np.int16)
        for site, name in enumerate(runs.names):
            known = ~np.isnan(values[site])
            found, uses = np.unique(values[site, known], return_counts=True)
            seen = self._labels(name, found)
            own, is_count = _states(name, seen, uses, levels.get(name))
            places = {label: level for level, label in enumerate(own)}
            if absent := [label for label in seen if label not in places]:
                raise KoopnetError(f"{name} has the state {absent[0]!r}, which is not among its levels={listing(own)}")
            rows[site, known] = np.array([places[label] for label in seen])[np.searchsorted(found, values[site, known])]
            labels.append(own)
            counts.append(is_count)
        space = Process(runs.names, tuple(labels), time_unit=runs.time_unit)
        numbers = np.repeat(np.arange(len(runs.runs)), [len(run.x) for run in runs.runs])
        times = np.concatenate([run.times() for run in runs.runs])
        return Snapshots(space, tuple(counts), np.ascontiguousarray(rows.T), times, numbers)

    def _labels(self, name: str, values: np.ndarray) -> list[Label]:
        if not values.size:
            raise KoopnetError(f"{name} has no values. Leave it out.")
        if (fractions := values[values % 1 != 0]).size:
            raise KoopnetError(
                f"{name} has values that are not integers, such as {fractions[0]:g}, and a jump process needs counts "
                "or labelled states. Leave it out with columns=, or round or bin it. For continuous variables use "
                "koopnet.fit, with stochastic=True if they are random."
            )
        texts = {code: text for text, code in self.codes.items()}
        if any(value in texts for value in values):
            return [texts.get(value, f"{value:.0f}") for value in values]
        return [int(value) for value in values]


def _as_panel(sheet: Sheet, options: Options) -> Options:
    """The options, with the column of a panel's subjects as `run`, whatever it is called.

    It has one block of rows for each of its values, and the time goes back only where a block starts. Without it, a
    subject whose first visit is later than the last of the one before would seem to continue that run.
    """
    if not len(sheet) or (time := roles.with_time(sheet, options)[1]) is None:
        return options
    restarts, found = np.diff(roles.as_floats(time)) < 0, {}
    for column in (column for column in sheet.columns if column.position and restarts.any()):
        if column.name not in (options.columns or ()) and roles.is_discrete(column):
            starts = np.diff(codes := roles.run_codes(column)) != 0
            if starts[restarts].all() and starts.sum() == codes.max() < len(sheet) / 1.5:
                found[column.name or column.position] = codes.max()
    return replace(options, run=max(found, key=found.__getitem__)) if found and options.run is None else options


def _states(name: str, seen: list[Any], uses: np.ndarray, given: Any) -> tuple[tuple[Label, ...], bool]:
    """A variable's labels, and whether they are counts. Counts get room above the largest, so that none is cut off."""
    if given is not None:
        return (labels := labels_of(name, given)), not np.iterable(given) and len(labels) > 2
    if isinstance(seen[0], str):
        return tuple(sorted(seen)), False
    has_tail = seen[0] == 0 and len(seen) >= 4 and seen[-1] < 2 * len(seen) and uses[-1] < THIN_TAIL * uses.sum()
    if len(seen) <= (MOST_CODES if seen[-1] <= MOST_CODES else MOST_CODES / 2) and not has_tail:
        return tuple(seen), False
    room = 2 + int(np.sqrt(seen[-1] - seen[0]))
    low, high = 0 if seen[0] >= 0 else seen[0] - room, seen[-1] + room
    if high - low >= MOST_LEVELS:
        raise KoopnetError(
            f"{name} runs from {seen[0]:,} to {seen[-1]:,}, and a jump process has at most {MOST_LEVELS:,} levels. "
            "If it is no state, leave it out with columns=. Such large counts are nearly continuous, so "
            "koopnet.fit can take them, with stochastic=True."
        )
    return tuple(range(low, high + 1)), True
