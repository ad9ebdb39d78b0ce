"""Named arrays as sheets: which are the data, and which their times."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet import naming
from koopnet.errors import KoopnetError, listing
from koopnet.readers.arrays import fields, nesting
from koopnet.readers.columns import settings, timing
from koopnet.readers.columns.series import complex_parts, to_column
from koopnet.readers.columns.settings import Setting
from koopnet.readers.columns.sheet import Column, Options, Sheet, flag

# An array with this many times more columns than rows has its variables in rows.
_WIDE = 4
_NAME_LISTS = ("names", "columns", "labels", "variables", "feature_names")


@dataclass(frozen=True, eq=False)
class _Entry:
    """A named variable of the file: a vector or a matrix for each run."""

    name: str
    runs: list[np.ndarray]

    @property
    def is_matrix(self) -> bool:
        return any(run.ndim == 2 for run in self.runs)

    def __str__(self) -> str:
        shape = "×".join(map(str, self.runs[0].shape))
        return f"{self.name} ({f'{len(self.runs)} of ' if len(self.runs) > 1 else ''}{shape})"


def _runs(value: Any, is_record: bool) -> list[np.ndarray]:
    """The vectors or matrices in a value; none if it is anything else."""
    if isinstance(value, list):
        parts = [_runs(item, is_record) for item in value if not (isinstance(item, np.ndarray) and not item.size)]
        return [run for part in parts for run in part] if all(parts) else []
    if not isinstance(value, np.ndarray) or value.size < 2:
        return []
    if value.dtype.kind not in ("biufcmMUS" if is_record else "biufcmM"):
        return []
    value = value.squeeze()
    if value.ndim == 3:
        return list(value)
    return [value] if value.ndim < 3 else []


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _is_time(entry: _Entry, options: Options, names: list[str]) -> bool:
    if entry.is_matrix and not all(len(run) > 1 and np.all(run == run[0]) for run in entry.runs):
        return False
    if options.time is not None:
        return options.time in (entry.name, _short(entry.name))
    name, first = _short(entry.name), entry.runs[0]
    if first.dtype.kind in "mM":
        return True
    if first.dtype.kind not in "iuf" or entry.is_matrix:
        return False
    if naming.says_time(name):
        return True
    is_named = naming.suggests_time(name) or bool(re.fullmatch(r"(?i)(?:t|time)\d+|ts", name))
    has_better = any(naming.says_time(_short(other)) for other in names)
    return is_named and not has_better and timing.spacing(first.astype(float)) is not None


def array_sheets(contents: Mapping[str, Any], source: str, options: Options, is_record: bool = False) -> list[Sheet]:
    """Decide which variables are the data and which their times, and make a sheet of each run."""
    values = dict(nesting.flatten(contents))
    entries = [_Entry(name, runs) for name, value in values.items() if (runs := _runs(value, is_record))]
    with np.errstate(all="ignore"):
        times = [entry for entry in entries if _is_time(entry, options, [each.name for each in entries])]
    times = [_Entry(e.name, [run[0] if run.ndim == 2 else run for run in e.runs]) for e in times]
    lengths = [len(time.runs[0]) for time in times]
    if options.field is not False and (found := fields.field_in(values, lengths, source, options)):
        return _field_sheets(values, *found, source, options)
    data = [entry for entry in entries if entry.name not in {time.name for time in times}]
    if not data:
        held = listing(f"{name or 'an array'} {getattr(value, 'shape', '')}".strip() for name, value in values.items())
        raise KoopnetError(
            f"{source} holds no numeric vector or matrix of variables{f', only: {held}' if held else ''}. "
            "Save an array of shape (rows, variables)"
        )
    groups = _chosen(data, times, source, options) if options.variable else _groups(data, times, source)
    used = {entry.name for group in groups for entry in group}
    sheets = []
    for group in groups:
        time = _time_for(group[0], times)
        used.add(time.name if time else "")
        for index in range(len(group[0].runs)):
            label = group[0].name if len(groups) > 1 or len(group[0].runs) > 1 else ""
            label += f"{{{index + 1}}}" if len(group[0].runs) > 1 else ""
            sheet = Sheet(f"{source}, {label}" if label else source)
            sheet.family = f"{source} ({group[0].name})" if len(groups) > 1 else source
            _fill(sheet, group, index, time, values, options)
            used |= _apply_names(sheet, values) | _apply_interval(sheet, values, group[0], index)
            sheets.append(sheet)
    taken = listing(entry for group in groups for entry in group)
    left = listing((name for name in values if name not in used and name.rpartition(".")[0] not in used - {""}), 20)
    films = options.field is None and any(map(fields.looks_like_film, values.values()))
    for sheet in sheets:
        if films:
            sheet.doubts[:] = [
                f"the 3-D array was taken as runs. If it holds snapshots of a field, pass {flag('field')}"
            ]
        if "" not in values and not is_record:
            sheet.notes.append(f"took {taken}" + (" as runs" if len(groups) > 1 else ""))
        if left:
            sheet.notes.append(f"left out {left}; {flag('variable')} chooses others")
    return sheets


def _field_sheets(
    values: Mapping[str, Any], names: list[str], snapshots: np.ndarray, source: str, options: Options
) -> list[Sheet]:
    """One sheet with the field's times, which are found as those of any other array."""
    values = {name: value for name, value in values.items() if name not in names}
    plain = replace(options, field=False, variable=(names[0],), transpose=None)
    (sheet,) = array_sheets(values | {names[0]: fields.tags(len(snapshots))}, source, plain)
    sheet.snapshots = snapshots
    sheet.notes = [f"took {listing(names)} as a field"] * bool(names[0]) + [n for n in sheet.notes if n[:4] != "took"]
    if options.transpose is None and len(sheet.columns) == 1 and len(snapshots) > _WIDE * snapshots[0].size:
        sheet.doubts.append(f"the {len(snapshots):,} rows were taken as times; {flag('transpose')} turns them")
    return [sheet]


def _time_for(entry: _Entry, times: list[_Entry]) -> _Entry | None:
    """The vector of times with the right lengths; of several, the one whose name ends or starts alike."""

    def fits(time: _Entry) -> bool:
        runs = time.runs * len(entry.runs) if len(time.runs) == 1 else time.runs
        return len(runs) == len(entry.runs) and all(len(t) in x.shape for t, x in zip(runs, entry.runs, strict=True))

    def likeness(time: _Entry) -> tuple[bool, int]:
        pairs = zip(reversed(time.name), reversed(entry.name), strict=False)
        ending = next((k for k, (a, b) in enumerate(pairs) if a != b), 0)
        return time.name.rpartition(".")[0] == entry.name.rpartition(".")[0], ending

    return max(filter(fits, times), key=likeness, default=None)


def _lengths(entry: _Entry, times: list[_Entry]) -> tuple[int, ...]:
    if time := _time_for(entry, times):
        return tuple(len(run) for run in time.runs) * (len(entry.runs) // len(time.runs))
    return tuple(max(run.shape) for run in entry.runs)


def _by_length(data: list[_Entry], times: list[_Entry]) -> list[list[_Entry]]:
    groups: dict[object, list[_Entry]] = {}
    for entry in data:
        groups.setdefault((_time_for(entry, times), _lengths(entry, times)), []).append(entry)
    return list(groups.values())


def _width(group: list[_Entry], times: list[_Entry]) -> int:
    return sum(entry.runs[0].size // _lengths(entry, times)[0] for entry in group)


def _groups(data: list[_Entry], times: list[_Entry], source: str) -> list[list[_Entry]]:
    """The variables that make up the data, if the file leaves no doubt. Each group stands side by side."""
    groups = _by_length(data, times)
    timed = [group for group in groups if _time_for(group[0], times)]
    if timed:
        groups = timed
    else:  # parameters and initial states are much shorter than the data
        longest = max(max(_lengths(group[0], times)) for group in groups)
        groups = [group for group in groups if _WIDE * max(_lengths(group[0], times)) > longest]
    are_runs = len(groups) == 1 or (timed and len({_width(group, times) for group in groups}) == 1)
    are_channels = timed and not any(entry.is_matrix for group in groups for entry in group)
    if not (are_runs or are_channels) or any(
        len(group) > 1 and any(entry.is_matrix for entry in group) for group in groups
    ):
        raise KoopnetError(
            f"{source} holds several arrays that could be the data: {listing(data, 20)}. "
            f"Choose one or more with {flag('variable')}"
        )
    if times and not timed and len(data) == 1 and len(times) == 1:
        raise KoopnetError(
            f"{source}: the times {times[0]} do not fit {data[0]}. Correct them, or pick the data with "
            f"{flag('variable')} and give the interval with {flag('dt')}"
        )
    return groups


def _chosen(data: list[_Entry], times: list[_Entry], source: str, options: Options) -> list[list[_Entry]]:
    """The variables asked for: side by side if they differ in width, else matrices are runs."""
    chosen = []
    for key in (key.strip("/").replace("/", ".") for key in options.variable):
        found = [e for e in data if e.name == key] or [
            e
            for e in data
            if key.casefold() in (e.name.casefold(), _short(e.name).casefold()) or e.name.startswith(f"{key}.")
        ]
        if not found and not any(key == time.name for time in times):
            raise KoopnetError(f"{source} has no array '{key}'. Give {flag('variable')} one of: {listing(data, 20)}")
        chosen += found
    if not chosen:
        raise KoopnetError(f"{source}: only times were chosen. Give {flag('variable')} one of: {listing(data, 20)}")
    are_alike = len({_width([entry], times) for entry in chosen}) == 1
    if are_alike and all(entry.is_matrix for entry in chosen) and not options.inputs:
        return [[entry] for entry in chosen]
    return _by_length(chosen, times)


def _fill(
    sheet: Sheet, group: list[_Entry], index: int, time: _Entry | None, values: Mapping[str, Any], options: Options
) -> None:
    t = None if time is None else time.runs[index if len(time.runs) > 1 else 0]
    rows = len(t) if t is not None else max(group[0].runs[index].shape) if len(group) > 1 else None
    for entry in group:
        array = entry.runs[index]
        matrix = array[:, None] if array.ndim == 1 else _upright(array, rows, sheet, options)
        if len(group) == 1 and matrix.dtype == np.float64:
            sheet.matrix = matrix
        name = naming.tidy(_short(entry.name))
        for j in range(matrix.shape[1]):
            title = name if array.ndim == 1 else f"{name}{j + 1}" if len(group) > 1 else ""
            title = "" if re.fullmatch(r"arr_\d+", name) else title
            if matrix.dtype.kind == "c":
                whole = Column(title, np.empty(0), _unit(values, entry.name), title)
                for part in complex_parts(matrix[:, j], whole, f"x{j + 1}"):
                    sheet.columns.append(replace(part, position=len(sheet.columns) + 1))
                continue
            sheet.columns.append(_column(matrix[:, j], title, len(sheet.columns) + 1, options))
            sheet.columns[-1].unit = _unit(values, entry.name)
    if time is not None and t is not None:
        column = _column(t, naming.tidy(_short(time.name)), 0, options)
        column.is_time, column.aside, column.unit = True, "the time", _unit(values, time.name)
        sheet.columns.append(column)
    if len({len(column.values) for column in sheet.columns}) > 1:
        raise KoopnetError(f"{sheet.source}: the arrays differ in length as they are turned. See {flag('transpose')}")


def _column(values: np.ndarray, name: str, position: int, options: Options) -> Column:
    column = Column(name, values, title=name, position=position)
    if values.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            column.values = np.asarray(values, dtype=float)
        return column
    if values.dtype.kind in "mM":
        column.values = values.astype(f"{values.dtype.kind}8[{'ns' if 'ns' in values.dtype.name else 'us'}]")
        column.is_duration = values.dtype.kind == "m"
        return column
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    return to_column(values.astype(complex) if values.dtype.kind == "c" else values, column, options)


def _upright(array: np.ndarray, rows: int | None, sheet: Sheet, options: Options) -> np.ndarray:
    """The matrix with a row for each time."""
    height, width = array.shape
    turn = options.transpose
    if turn is None:
        turn = height != rows if rows is not None else width >= _WIDE * height
        if width >= height and (rows is None or height == width) and not turn:
            sheet.doubts.append(
                f"the {height} rows were taken as times and the {width} columns as variables; "
                f"{flag('transpose')} turns them"
            )
    if turn:
        sheet.notes.append("the variables are in rows, and were turned into columns")
    return array.T if turn else array


def _apply_names(sheet: Sheet, values: Mapping[str, Any]) -> set[str]:
    """Apply the file's list of names, if it has one that fits. Returns the variable used."""
    placed = [column for column in sheet.columns if column.position]
    for name, value in values.items():
        if _short(name).casefold() in _NAME_LISTS and not any(column.name for column in placed):
            texts = list(value.ravel()) if isinstance(value, np.ndarray) else value
            if isinstance(texts, list) and len(texts) == len(placed) and all(isinstance(t, str) for t in texts):
                titles = [naming.tidy(text) for text in texts]
                for column, title, pair in zip(placed, titles, naming.split_titles(titles), strict=True):
                    column.title, (column.name, column.unit) = title, pair
                return {name}
    return set()


def _apply_interval(sheet: Sheet, values: Mapping[str, Any], entry: _Entry, index: int) -> set[str]:
    """Apply the time base that the numbers nearest to the entry state. Returns the variables used."""
    numbers = {}
    for name, value in values.items():
        if isinstance(value, list) and len(value) == len(entry.runs):  # one for each run
            value = value[index]
        if (
            isinstance(value, np.ndarray | np.number | int | float)
            and np.size(value) == 1
            and np.asarray(value).dtype.kind in "iuf"
        ):
            numbers[name] = repr(np.asarray(value).item())
    path = entry.name.split(".")
    for depth in range(len(path), -1, -1):
        near = [name for name in numbers if name.split(".")[:depth] == path[:depth]]
        stated = [Setting(_short(name), (numbers[name], _unit(values, name))) for name in near]
        if keys := settings.apply_time_base(sheet, stated, vague=False):
            sheet.dt_key = ""
            return {name for name in near if _short(name) in keys}
    return set()


def _unit(values: Mapping[str, Any], name: str) -> str:
    """The unit that an attribute gives an array."""
    unit = values.get(f"{name}.units", values.get(f"{name}.unit"))
    return naming.tidy(unit.partition(" since ")[0]) if isinstance(unit, str) else ""
