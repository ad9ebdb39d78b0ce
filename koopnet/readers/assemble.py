"""Sheets into a `Table`: choose the variables, match them across sources, and give an account."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from koopnet.errors import KoopnetError, listing, warn
from koopnet.readers import naming, roles, splitting, stamps, timing
from koopnet.readers.gathering import gather
from koopnet.readers.sheet import Column, Options, Sheet, counted, flag, quoted
from koopnet.readers.splitting import Run
from koopnet.readers.table import Table

# Rows compared before two whole columns are.
_GLANCE = 64
# A fault repeated in each of a thousand runs must not bury the other warnings.
_MOST_WARNINGS = 12


@dataclass(eq=False)
class _Source:
    """A sheet with the roles of its columns."""

    sheet: Sheet
    options: Options
    time: Column | None
    label: Column | None
    variables: list[Column]
    inputs: list[Column]
    runs: list[Run]


def assemble(sheets: list[Sheet], choices: list[Options]) -> Table:
    """One table from several sheets, each with its options. Doubts are issued as warnings."""
    options = choices[0]
    # Values near the ends of the float range overflow in the heuristics, which then just say no.
    with np.errstate(all="ignore"):
        sources = [_cast(sheet, choice) for sheet, choice in zip(sheets, choices, strict=True)]
        time_unit = _split_runs(sources)
        for source in sources:
            _choose_variables(source)
        _match(sources)
        if options.columns is None and not options.literal:
            _drop_redundant(sources)
        names, input_names = _final_names(sources[0])
        units = _units(sources, names + input_names)
        x = [gather(source.sheet, source.runs, source.variables) for source in sources]
        u = [gather(source.sheet, source.runs, source.inputs) for source in sources] if input_names else None

    notes, doubts = _account(sheets, "notes"), _account(sheets, "doubts")
    times = [run.t for source in sources for run in source.runs]
    if not times:
        raise KoopnetError(f"{doubts[-1]}. Change {flag('start')} or {flag('stop')}")
    if not all(np.isfinite(t).all() and np.all(np.diff(t) > 0) for t in times):
        raise KoopnetError(f"{sheets[0].source}: the times are beyond floating point. Rescale them")
    warn(*doubts[:_MOST_WARNINGS])
    if len(doubts) > _MOST_WARNINGS:
        warn(f"{len(doubts) - _MOST_WARNINGS} more doubts about the data are in the table's notes")
    return Table(
        x=[run for runs in x for run in runs],
        t=times,
        names=names,
        u=None if u is None else [run for runs in u for run in runs],
        input_names=input_names,
        units=time_unit | units,
        notes=(*notes, *doubts),
    )


def _cast(sheet: Sheet, options: Options) -> _Source:
    """Find the columns that the options name, then the time and the runs."""
    if not len(sheet):
        raise KoopnetError(f"{sheet.source} has no rows of data")
    _apply_names(sheet, options)
    stamps.join_dates(sheet, None if options.time is None else roles.find(sheet, options.time, "time"))
    variables = [_find_variable(sheet, key, "columns", options) for key in options.columns or ()]
    inputs = [_find_variable(sheet, key, "inputs", options) for key in options.inputs]
    variables = [column for column in variables if column not in inputs]
    taken = variables + inputs
    if options.run is not None:
        taken.append(roles.find(sheet, options.run, "run"))
    time = roles.time_column(sheet, options, taken)
    if time is None and options.dt is None and sheet.dt is None:
        # "time,x,y" among the columns means the time as time, not as a variable
        time = roles.time_column(sheet, options, [c for c in taken if not naming.says_time(c.name)])
        variables = [column for column in variables if column is not time]
        if time is None:
            roles.declared_interval(sheet)
    if time is None and options.dt is None and sheet.dt is None:
        for column in sheet.columns:
            if naming.says_time(column.name) and column.values.dtype == object:
                raise KoopnetError(
                    f"{sheet.source}: {column.label} holds text such as {quoted(column.values[0])}. Write times "
                    f"as numbers or like 2024-01-31 12:00:00, or give the interval with {flag('dt')}"
                )
        names = listing(column.name for column in sheet.columns if column.name)
        raise KoopnetError(
            f"{sheet.source} has no time column{f' among {names}' if names else ''}. Give the sampling "
            f"interval with --dt, or the column with --time (dt= or time= in koopnet.read; t= in fit)"
        )
    if time is not None:
        _vouch(sheet, time, doubts=options.dt is None)
    if len(set(taken)) < len(taken):
        twice = next(column for column, uses in Counter(taken).items() if uses > 1)
        raise KoopnetError(f"{sheet.source}: {twice.label} is asked for twice. Give each column one role")
    variables = [column for column in variables if column is not time]
    label = roles.run_column(sheet, options, time, taken)
    return _Source(sheet, options, time, label, variables, inputs, [])


def _apply_names(sheet: Sheet, options: Options) -> None:
    placed = [column for column in sheet.columns if column.position]
    if options.names is not None and len(options.names) == len(placed):
        for column, title, (name, unit) in zip(placed, options.names, naming.split_titles(options.names), strict=True):
            column.name, column.title, column.unit = name, title, unit or column.unit
        sheet.loose_names = ()
    elif sheet.loose_names and options.names is None and options.time is None and options.columns is None:
        raise KoopnetError(
            f"{sheet.source}: the header has {counted(len(sheet.loose_names), 'name')} "
            f"({listing(sheet.loose_names)}) for {len(placed)} columns. Name all {len(placed)} with "
            f"{flag('names')}, or pick columns by position with --time and --columns"
        )


def _find_variable(sheet: Sheet, key: str | int, keyword: str, options: Options) -> Column:
    """As `roles.find`, but unnamed columns also answer to the x1, x2, … that a plain reading calls them."""
    if isinstance(key, str) and key[:1] == "x" and key[1:].isdecimal():
        unnamed = [column for column in sheet.columns if column.position and not column.name]
        if unnamed and all(column.name != key for column in sheet.columns):
            trial = Sheet(sheet.source, sheet.columns, dt=sheet.dt)
            time = roles.time_column(trial, options, [])
            unnamed = [c for c in unnamed if c is not time and c.is_numeric and not c.aside]
            if 1 <= int(key[1:]) <= len(unnamed):
                plain = unnamed[: int(key[1:])]
                if options.run is None and not any(timing.repeats(column.values) for column in plain):
                    plain[-1].title = key
                    return plain[-1]
    return roles.find(sheet, key, keyword)


def _vouch(sheet: Sheet, column: Column, doubts: bool = True) -> None:
    """Raise or record what is wrong with a column, now that it is to be used."""
    if column.problem:
        raise KoopnetError(f"{sheet.source}, {column.problem}")
    if column.doubt and doubts:
        sheet.doubts.append(column.doubt)


def _split_runs(sources: list[_Source]) -> dict[str, str]:
    """Fill in the runs, with one unit of time for all. Returns that unit under the time column's name."""
    dated = [source.time.values for source in sources if source.time and source.time.is_dated]
    date_unit = timing.date_unit(dated) if dated else ""
    units: dict[str, str] = {}
    named = {}
    for source in sources:
        sheet, time, dt = source.sheet, source.time, source.options.dt
        unit = sheet.time_unit if time is None else date_unit if time.is_dated else time.unit
        if time is None:
            origin = "given" if dt else "that the source states"
            note = f"time: no column; the interval {origin}, {dt or sheet.dt:g} {'' if dt else unit}".strip()
        else:
            note = f"time: {time.label}" + (f", in {unit}" if unit and not dt else "")
            note += " from the earliest" if time.values.dtype.kind == "M" and not dt else ""
            note += ", set to the interval given" if dt else ""
        if time is None and dt and sheet.dt and abs(sheet.dt / dt - 1) > roles.AGREEMENT:
            sheet.doubts.append(f"the source states an interval of {sheet.dt:g}, but {dt:g} was given and used")
        sheet.notes.insert(0, note)
        if unit and not dt:
            units.setdefault(_same_unit(unit), f"{unit} in {sheet.source}")
            named = {time.name: unit} if time and time.name else {}
        source.runs = splitting.split(sheet, time, source.label, date_unit, source.options)
    if len(units) > 1:
        raise KoopnetError(f"the times are in different units: {listing(units.values())}. Convert them to one")
    return named


def _same_unit(unit: str) -> str:
    spellings = {"sec": "s", "second": "s", "seconds": "s", "d": "days", "day": "days"}
    return spellings.get(unit.casefold(), unit.casefold())


def _choose_variables(source: _Source) -> None:
    """Unless they were named, the variables are the numeric columns that have no other job."""
    sheet = source.sheet
    if source.options.columns is not None:
        used = {source.time, source.label, *source.variables, *source.inputs}
        if rest := [column.label for column in sheet.columns if column not in used and column.position]:
            sheet.notes.append(f"left out, as not asked for: {listing(rest)}")
    else:
        for column in sheet.columns:
            if column in (source.time, source.label) or column in source.inputs:
                continue
            if not (reason := _reason_to_leave(source, column)):
                source.variables.append(column)
            elif column.position or column.name:
                is_doubtful = reason.startswith(("mostly text", "a second"))
                (sheet.doubts if is_doubtful else sheet.notes).append(f"left out {column.label}: {reason}")
    for column in source.variables + source.inputs:
        _vouch(sheet, column)
        if not column.is_numeric:
            raise KoopnetError(
                f"{sheet.source}: {column.label} holds {'times' if column.is_dated else 'text'}, not numbers. "
                f"Choose others with {flag('inputs' if column in source.inputs else 'columns')}"
            )
    if not source.variables:
        raise KoopnetError(
            f"{sheet.source} has no numeric column to take as a variable ({'; '.join(sheet.notes + sheet.doubts)})"
        )


def _reason_to_leave(source: _Source, column: Column) -> str:
    sheet, time, runs = source.sheet, source.time, source.runs
    if column.aside:
        return column.aside
    if column.is_dated:
        return "dates or times"
    if not column.is_numeric:
        _question_labels(source, column)
        return "text"
    if column.problem:
        return ""
    if time is not None and column.name and naming.suggests_time(column.name) and runs:
        rows, t = runs[0].rows, runs[0].t
        if column.name.casefold() == time.name.casefold() and (len(time.name) > 1 or column.name == time.name):
            if np.array_equal(column.values, time.values, equal_nan=True):
                return "the time again"
            return f"a second time column, which differs; all variables were put on that of {time.label}"
        if len(rows) > 2 and abs(np.corrcoef(column.values[rows], t)[0, 1]) > 1 - 1e-6:
            return "the time again"
    if roles.is_counter(column) and (not source.options.literal or len(column.name) > 1):
        return "row numbers"
    if source.options.literal:
        return ""
    if column.name == "t" and time is None:
        sheet.doubts.append(f"column 't' is in no order, so it was kept as a variable; see {flag('time')}")
    if len(runs) > 1 and splitting.is_constant_in_each(column.values, runs):
        firsts = np.array([column.values[run.rows[0]] for run in runs])
        if naming.suggests_run(column.name) or np.all(np.abs(np.diff(firsts)) == 1):
            return "it numbers the runs"
        sheet.notes.append(f"{column.label} changes only between runs, and was kept as a variable")
    return ""


def _question_labels(source: _Source, column: Column) -> None:
    """Warn of a text column whose blocks may be runs or variables that were not taken as such."""
    sheet = source.sheet
    if source.label is not None:
        return
    codes = roles.run_codes(column)
    blocks = np.count_nonzero(np.diff(codes)) + 1
    if not 1 < blocks == codes.max() + 1 <= len(sheet) / 4:
        return
    if source.time is None and len(source.runs) < blocks:
        sheet.doubts.append(f"{column.label} comes in {blocks} blocks. If they are runs, pass it to {flag('run')}")
    elif len(source.runs) == blocks and sum(c.is_numeric and c is not source.time for c in sheet.columns) == 1:
        sheet.doubts.append(
            f"the blocks of {column.label} were taken as runs of one variable. If they are different "
            f"variables, give each a column of its own; if not, confirm with {flag('run')}"
        )


def _match(sources: list[_Source]) -> None:
    """Put the variables of every source in the order of the first."""
    first = sources[0]
    for source in sources[1:]:
        ours, theirs = ([column.name for column in each.variables] for each in (first, source))
        if ours == theirs:
            continue
        fold = str.casefold if len({name.casefold() for name in ours}) == len(ours) else str
        by_name = {fold(column.name): column for column in source.variables}
        if len(by_name) == len(ours) == len(theirs) and set(by_name) == set(map(fold, ours)):
            source.variables = [by_name[fold(name)] for name in ours]
        elif source.options.columns is not None and len(ours) == len(theirs):
            source.sheet.doubts.append(f"columns were matched by position to those of {first.sheet.source}")
        else:
            for each, other in ((first, theirs), (source, ours)):
                for column in list(each.variables):
                    is_extra = column.name and fold(column.name) not in map(fold, other)
                    if is_extra and each is source and roles.only_value(column) is not None:
                        each.variables.remove(column)
                        each.sheet.notes.append(f"left out {column.label}: constant")
            if len(source.variables) < len(theirs):
                return _match(sources)
            raise KoopnetError(
                f"the variables differ: {first.sheet.source} has {_spelled(first)}, but {source.sheet.source} "
                f"has {_spelled(source)}. Choose shared ones with {flag('columns')}, or set {flag('names')}"
            )
    return None


def _spelled(source: _Source) -> str:
    return listing(column.name or column.label for column in source.variables)


def _drop_redundant(sources: list[_Source]) -> None:
    """Leave out variables that are empty, constant, or copies of another, in all sources alike."""
    kept: list[int] = []
    alike: dict[bytes, list[int]] = {}
    reasons = []
    for index, column in enumerate(sources[0].variables):
        everywhere = [source.variables[index] for source in sources]
        values = [roles.only_value(each) for each in everywhere]
        known = {value for value in values if value == value}
        stride = max(1, len(column.values) // _GLANCE)
        twins = alike.setdefault(column.values[::stride].tobytes(), [])
        twin = next((other for other in twins if _are_equal(sources, index, other)), None)
        if None not in known and len(known) <= 1:
            reason = f"constant ({known.pop():g})" if known else "empty"
        elif twin is not None:
            reason = f"a copy of {sources[0].variables[twin].label}"
        else:
            kept.append(index)
            twins.append(index)
            continue
        reasons.append(f"{column.label} is {reason}")
        for source, each in zip(sources, everywhere, strict=True):
            if each.name or reason != "empty":
                source.sheet.notes.append(f"left out {each.label}: {reason}")
    if not kept:
        raise KoopnetError(f"{sources[0].sheet.source} has no variable that changes: {listing(reasons)}")
    for source in sources:
        source.variables = [source.variables[index] for index in kept]


def _are_equal(sources: list[_Source], one: int, other: int) -> bool:
    return all(
        np.array_equal(source.variables[one].values, source.variables[other].values, equal_nan=True)
        for source in sources
    )


def _final_names(source: _Source) -> tuple[tuple[str, ...], tuple[str, ...]]:
    sheet, given = source.sheet, source.options.names
    columns, d = source.variables + source.inputs, len(source.variables)
    width = sum(column.position > 0 for column in sheet.columns)
    names = [
        column.name or column.title or (f"x{index + 1}" if index < d else f"u{index - d + 1}")
        for index, column in enumerate(columns)
    ]
    if given is not None and len(given) != width:
        if len(given) not in (d, len(columns)):
            raise KoopnetError(
                f"{flag('names')} gives {counted(len(given), 'name')}, but {sheet.source} has "
                f"{counted(width, 'column')} and {counted(d, 'variable')}. Give one for each of either"
            )
        names[: len(given)] = given
    elif sheet.loose_names:
        spare = [
            column
            for column in sheet.columns
            if column not in (source.time, source.label) and column.is_numeric and roles.only_value(column) is None
        ]
        if len(spare) == len(sheet.loose_names) and set(columns) <= set(spare):
            names = [sheet.loose_names[spare.index(column)] for column in columns]
            sheet.notes.append(f"the header's names went, in order, to {listing(c.label for c in spare)}")
        else:
            sheet.notes.append(f"the header ({listing(sheet.loose_names)}) has too few names and was not used")
    seen: set[str] = set()
    for index, name in enumerate(names):
        copy = 1
        while names[index] in seen:
            copy += 1
            names[index] = f"{name}_{copy}"
        if copy > 1:
            sheet.doubts.append(f"two columns are called '{name}'; the later is now '{names[index]}'")
        seen.add(names[index])
    return tuple(names[:d]), tuple(names[d:])


def _units(sources: list[_Source], names: tuple[str, ...]) -> dict[str, str]:
    units: dict[str, str] = {}
    for source in sources:
        for name, column in zip(names, source.variables + source.inputs, strict=True):
            if column.unit and units.setdefault(name, column.unit) != column.unit:
                source.sheet.doubts.append(
                    f"'{name}' is in {column.unit} here but in {units[name]} before; nothing was converted"
                )
    return units


def _account(sheets: list[Sheet], kind: str) -> list[str]:
    """Each note or doubt once; a note names its sources unless it holds for all."""
    holders: dict[str, dict[str, None]] = {}
    for sheet in sheets:
        for text in getattr(sheet, kind):
            holders.setdefault(text, {})[(kind == "notes" and sheet.family) or sheet.source] = None
    everyone = len({sheet.family or sheet.source for sheet in sheets})
    return [
        text if kind == "notes" and len(sources) == everyone else f"{listing(sources, 3)}: {text}"
        for text, sources in holders.items()
    ]
