"""Long tables, with a row for each time and name, as a column for each name."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.assembly import roles
from koopnet.readers.columns.sheet import Column, Options, Sheet, flag, quoted

_NAMES = re.compile(
    r"_?(?:name|var|variable|channel|sensor|signal|tag|quantity|param|parameter|measurement|metric|species|key"
    r"|field|kanal)(?:[ _.]?(?:name|id))?",
    re.IGNORECASE,
)
_VALUES = re.compile(r"_?(?:value|val|reading|wert|messwert|valeur|valor)", re.IGNORECASE)
_UNITS = re.compile(r"units?|uom|einheit", re.IGNORECASE)
# More names than this are identifiers of rows, and would make a table that is nearly all gaps.
_MOST_NAMES = 1000


def widen(sheet: Sheet, options: Options) -> tuple[Sheet, Options]:
    """The sheet with a column for each name, if it is long: by its titles, or as `columns` asks for the names."""
    asked = [str(key) for key in (*(options.columns or ()), *options.inputs) if not roles.has(sheet, [key])]
    labels = [c for c in sheet.columns if c.values.dtype == object or (c.is_numeric and _NAMES.fullmatch(c.name))]
    if options.literal or not labels or (not asked and (options.columns or options.inputs)):
        return sheet, options
    if not asked and not any(_NAMES.fullmatch(c.name) or _VALUES.fullmatch(c.name) for c in sheet.columns):
        return sheet, options
    long, time = roles.with_time(sheet, options)
    run = roles.find(long, options.run, "run") if options.run is not None else None
    inputs = [roles.find(long, key, "inputs") for key in options.inputs if str(key) not in asked]
    if time is None or not (pair := _name_and_value(long, time, [run, *inputs], asked)):
        return sheet, options
    is_sure = bool(asked or _NAMES.fullmatch(pair[0].name))
    if options.choose and not is_sure:  # it would have asked for the names
        return sheet, options
    if (wide := _pivot(long, time, *pair, run, inputs, options.replicates, is_sure=is_sure)) is None:
        return sheet, options
    names = tuple(key if str(key) in asked else roles.find(long, key, "inputs").name for key in options.inputs)
    return wide, replace(options, time=None, run=None if run is None else run.name or 1, inputs=names)


def _titles(column: Column) -> tuple[np.ndarray, list[str]]:
    """The number of each row's name, and the names."""
    codes = roles.run_codes(column)
    firsts = column.values[np.unique(codes, return_index=True)[1]]
    return codes, [f"{column.name}{name:g}" if column.is_numeric else naming.tidy(name) for name in firsts]


def _name_and_value(
    sheet: Sheet, time: Column, taken: list[Column | None], asked: list[str]
) -> tuple[Column, Column] | None:
    free = [c for c in sheet.columns if c not in (time, *taken) and not (c.aside or c.is_dated or roles.is_counter(c))]
    labels = [c for c in free if _NAMES.fullmatch(c.name) and roles.is_discrete(c)]
    numbers = [c for c in free if c.is_numeric and c not in labels and not naming.suggests_run(c.name)]
    values = [c for c in numbers if _VALUES.fullmatch(c.name)] or [c for c in numbers if not np.isnan(c.values).all()]
    if len(values) != 1:
        return None
    if asked or _VALUES.fullmatch(values[0].name):
        texts = [c for c in free if not c.is_numeric and c not in labels and not _UNITS.fullmatch(c.name)]
        labels += [c for c in texts if asked or not naming.suggests_run(c.name)]
    for label in labels:
        codes, titles = _titles(label)
        if not 1 < len(titles) <= min(len(sheet) / 2, _MOST_NAMES):
            continue
        known = {text.casefold() for title in titles for text in (title, naming.split_titles([title])[0][0])}
        if asked and not known.intersection(map(str.casefold, asked)):
            continue
        # Remarks and states change as time goes on; names share their times, or take turns.
        times = roles.as_floats(time)
        takes_turns = label.name and _NAMES.fullmatch(label.name) and np.mean(np.diff(codes) != 0) > 0.5
        if asked or takes_turns or 4 * len(np.unique(times)) <= 3 * len(times) or _overlap(times, codes, label):
            return label, values[0]
    return None


def _overlap(times: np.ndarray, codes: np.ndarray, label: Column) -> bool:
    """Whether a column that is titled as names has all of them over one span of time."""
    spans = [(np.fmin.reduce(t), np.fmax.reduce(t)) for t in (times[codes == k] for k in range(codes.max() + 1))]
    return bool(_NAMES.fullmatch(label.name)) and max(low for low, _ in spans) < min(high for _, high in spans)


def _pivot(
    sheet: Sheet,
    time: Column,
    label: Column,
    value: Column,
    run: Column | None,
    inputs: list[Column],
    replicates: bool,
    *,
    is_sure: bool,
) -> Sheet | None:
    """The wide sheet. Unless it `is_sure` that the labels are names, two values at one time show that they are not."""
    import pandas as pd

    codes, titles = _titles(label)
    others = [column for column in sheet.columns if column not in (time, label, value, run, *inputs)]
    unit = next((column for column in others if _UNITS.fullmatch(column.name) and not column.is_numeric), None)
    keys = pd.DataFrame({"run": 0, "time": pd.factorize(time.values, sort=True)[0], "name": codes})
    if run is None:
        labels = (c for c in others if c is not unit and not c.is_dated and not c.aside and roles.is_discrete(c))
        is_mixed = keys.duplicated().any()
        run = next((c for c in labels if _tells_runs(c, keys, is_mixed)), None)
    if run is not None:
        keys["run"] = roles.run_codes(run)
    elif keys.duplicated().any():
        keys["run"] = _restarts(keys)
    clashes = keys.duplicated() & ~keys.assign(value=value.values).duplicated() & (keys["time"] >= 0)
    if clashes.any() and not is_sure:
        return None
    if clashes.any() and not replicates:
        row = int(np.argmax(clashes))
        raise KoopnetError(
            f"{sheet.source}, {sheet.place(row)}: {quoted(titles[codes[row]])} has a second value at the same time. "
            f"If runs are mixed, name their column with {flag('run')}; otherwise remove one"
        )
    moments = keys["run"].to_numpy() * (len(sheet) + 1) + keys["time"].to_numpy() + 1
    if replicates:  # the k-th values of all names at one time share a row
        moments = moments * len(sheet) + keys.groupby(["run", "time", "name"]).cumcount().to_numpy()
    _, firsts, rows = np.unique(moments, return_index=True, return_inverse=True)
    table = np.full((len(titles), len(firsts)), np.nan)
    table[codes, rows] = value.values

    time.is_time = True
    kept = [column for column in dict.fromkeys([run, time, *inputs]) if column is not None]
    for column in inputs:
        if not pd.Series(column.values).equals(pd.Series(column.values[firsts][rows])):
            column.problem = f"{column.label}: it differs between the names at one time. Give each name its own column"
    wide = replace(sheet, columns=[replace(c, values=c.values[firsts], position=1) for c in kept], is_joined=True)
    wide.place, wide.matrix, wide.breaks, wide.blanks = lambda row: sheet.place(int(firsts[row])), None, [], []
    for code, (title, (name, own)) in enumerate(zip(titles, naming.split_titles(titles), strict=True)):
        column = replace(value, name=name, values=table[code], unit=own or value.unit, title=title, position=1)
        column.limits = None if value.limits is None else value.limits[codes == code]
        if unit is not None:
            used = [str(each) for each in dict.fromkeys(unit.values[codes == code]) if each is not None]
            column.unit = used[0] if used else column.unit
            if len(used) > 1:
                column.problem = f"{column.label}: its values are in {used[0]} and in {used[1]}. Convert them to one"
        wide.columns.append(column)
    wide.renumber()
    wide.notes.append(f"a long table: {label.label} names the variables, and {value.label} holds their values")
    for column in others:
        if column not in (run, unit):
            is_data = column.is_numeric and not (
                column.aside or roles.is_counter(column) or roles.counts_rows(column.values)
            )
            is_data = is_data and roles.only_value(column) is None
            (wide.doubts if is_data else wide.notes).append(f"left out {column.label}: no part of the long table")
    return wide


def _tells_runs(column: Column, keys: Any, is_mixed: bool) -> bool:
    codes = roles.run_codes(column)
    if not 1 < codes.max() + 1 <= len(codes) / 4:
        return False
    is_own = keys.assign(run=codes).groupby("run")["name"].nunique().max() == 1  # an id of the sensor
    is_named = naming.suggests_run(column.name)
    return not is_own and (is_named or (is_mixed and not keys.assign(run=codes).duplicated().any()))


def _restarts(keys: Any) -> np.ndarray:
    """How often each row's name has started its times again, if all names do so equally often."""
    steps = keys.groupby("name")["time"].diff()
    backs = (steps < 0) if (steps > 0).sum() >= (steps < 0).sum() else (steps > 0)
    counts = backs.groupby(keys["name"]).cumsum()
    return counts.to_numpy() * (counts.groupby(keys["name"]).max().nunique() == 1)
