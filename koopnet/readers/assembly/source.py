"""A sheet with the roles of its columns: those that the options name, then the time and the runs."""

from collections import Counter
from dataclasses import dataclass, replace

from koopnet import naming
from koopnet.errors import KoopnetError, UntimedError, listing
from koopnet.readers.assembly import events, roles, stamps
from koopnet.readers.assembly.splitting import Run
from koopnet.readers.columns import timing
from koopnet.readers.columns.sheet import Column, Options, Sheet, counted, flag, quoted


@dataclass(eq=False)
class Source:
    """A sheet with the roles of its columns."""

    sheet: Sheet
    options: Options
    time: Column | None
    label: Column | None
    variables: list[Column]
    inputs: list[Column]
    runs: list[Run]


def cast(sheet: Sheet, options: Options) -> Source:
    """Find the columns that the options name, then the time and the runs."""
    stamps.join_dates(sheet, None if options.time is None else roles.find(sheet, options.time, "time"))
    variables = [_find_variable(sheet, key, "columns", options) for key in options.columns or ()]
    inputs = [_find_variable(sheet, key, "inputs", options) for key in options.inputs]
    variables = [column for column in variables if column not in inputs]
    taken = variables + inputs
    if options.run is not None and (run := roles.find(sheet, options.run, "run")) not in inputs:
        taken.append(run)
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
        raise UntimedError(
            f"{sheet.source} has no time column{f' among {names}' if names else ''}. Give the sampling "
            f"interval with --dt, or the column with --time (dt= or time= in koopnet.read; t= in fit)"
        )
    if time is not None:
        vouch(sheet, time, doubts=options.dt is None)
    if len(set(taken)) < len(taken):
        twice = next(column for column, uses in Counter(taken).items() if uses > 1)
        raise KoopnetError(f"{sheet.source}: {twice.label} is asked for twice. Give each column one role")
    variables = [column for column in variables if column is not time]
    if time is not None and not options.literal:
        events.drop_foreign_rows(sheet, time, variables + inputs if variables else [], inputs)
    label = roles.run_column(sheet, options, time, taken)
    if label is None and time is not None and options.replicates:
        label = roles.input_of_runs(time, inputs)
    return Source(sheet, options, time, label, variables, inputs, [])


def chosen(parts: list[tuple[Sheet, Options]]) -> list[tuple[Sheet, Options]]:
    """The sheets, with the variables and the inputs that the options' `choose` picks in their options."""
    options = parts[0][1]
    if options.choose is None or options.names is not None:
        return parts
    titles: dict[str, None] = {}
    labels: dict[str, None] = {}
    for sheet, own in parts:
        copy, time = roles.with_time(sheet, own)
        for column in copy.columns:
            if column.is_numeric and column is not time:
                titles |= dict.fromkeys(filter(None, [column.name, column.channel]))
            elif column.values.dtype == object:
                labels |= dict.fromkeys(map(naming.tidy, filter(None, dict.fromkeys(column.values))))
    if (picked := options.choose(list(titles), list(labels))) is None:
        return parts
    return [(sheet, replace(own, columns=picked[0] or None, inputs=picked[1])) for sheet, own in parts]


def apply_names(sheet: Sheet, options: Options) -> Options:
    """Rename the columns if there is a name for each. Returns the options that are left to apply."""
    if not len(sheet):
        raise KoopnetError(f"{sheet.source} has no rows of data")
    placed = [column for column in sheet.columns if column.position]
    if sheet.loose_names and options.names is None and options.time is None and options.columns is None:
        raise KoopnetError(
            f"{sheet.source}: the header has {counted(len(sheet.loose_names), 'name')} "
            f"({listing(sheet.loose_names)}) for {len(placed)} columns. Name all {len(placed)} with "
            f"{flag('names')}, or pick columns by position with --time and --columns"
        )
    if options.names is None or len(options.names) != len(placed):
        return options
    for column, title, (name, unit) in zip(placed, options.names, naming.split_titles(options.names), strict=True):
        column.name, column.title, column.unit, column.channel = name, title, unit or column.unit, ""
    sheet.loose_names = ()
    return replace(options, names=None)


def _find_variable(sheet: Sheet, key: str | int, keyword: str, options: Options) -> Column:
    """As `roles.find`, but unnamed columns also answer to the x1, x2, … that a plain reading calls them."""
    if isinstance(key, str) and key[:1] == "x" and key[1:].isdecimal():
        unnamed = [
            column for column in sheet.columns if column.position and not column.title and column.name == column.channel
        ]
        if unnamed and all(column.name != key for column in sheet.columns):
            trial = Sheet(sheet.source, sheet.columns, dt=sheet.dt, dt_key=sheet.dt_key)
            time = roles.time_column(trial, options, [])
            unnamed = [c for c in unnamed if c is not time and c.is_numeric and not c.aside]
            if 1 <= int(key[1:]) <= len(unnamed):
                plain = unnamed[: int(key[1:])]
                if options.run is None and not any(timing.repeats(column.values) for column in plain):
                    plain[-1].title = key
                    return plain[-1]
    return roles.find(sheet, key, keyword)


def vouch(sheet: Sheet, column: Column, doubts: bool = True) -> None:
    """Raise or record what is wrong with a column, now that it is to be used."""
    if column.problem:
        raise KoopnetError(f"{sheet.source}, {column.problem}")
    if column.doubt and doubts:
        sheet.doubts.append(column.doubt)
