"""The variables of several sources, in one order, with their final names and units."""

from dataclasses import replace

import numpy as np

from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import roles
from koopnet.readers.assembly.source import Source
from koopnet.readers.columns.sheet import Options, Sheet, counted, flag


def add_absent_columns(parts: list[tuple[Sheet, Options]]) -> None:
    """Give each sheet an empty column for any variable that only the others measure."""
    measured = {c.name: c for sheet, _ in parts for c in sheet.columns if c.name and c.position and c.is_numeric}
    for sheet, options in parts:
        absent = [c for name, c in measured.items() if name not in options.inputs and not roles.has(sheet, [name])]
        if any(column.name for column in sheet.columns) and len(parts) > 1:
            empty = np.full(len(sheet), np.nan)
            sheet.columns += [replace(c, values=empty, position=0, is_time=False, limits=None) for c in absent]


def match(sources: list[Source]) -> None:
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
                    value = roles.only_value(column) if is_extra else None
                    if value is not None and (each is source or value != value):
                        each.variables.remove(column)
                        each.sheet.notes.append(f"left out {column.label}: {'constant' if value == value else 'empty'}")
            if len(source.variables) < len(theirs) or len(first.variables) < len(ours):
                return match(sources)
            raise KoopnetError(
                f"the variables differ: {first.sheet.source} has {_spelled(first)}, but {source.sheet.source} "
                f"has {_spelled(source)}. Choose shared ones with {flag('columns')}, or set {flag('names')}"
            )
    return None


def _spelled(source: Source) -> str:
    return listing(column.name or column.label for column in source.variables)


def final_names(source: Source) -> tuple[tuple[str, ...], tuple[str, ...]]:
    sheet, given = source.sheet, source.options.names
    columns, d = source.variables + source.inputs, len(source.variables)
    width = sum(column.position > 0 for column in sheet.columns)
    names = [
        column.name or column.title or (f"x{index + 1}" if index < d else f"u{index - d + 1}")
        for index, column in enumerate(columns)
    ]
    if given is not None:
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
    if "1" in names:  # in equations, that is the constant term
        names = [f"ch{name}" if name.isdecimal() else name for name in names]
        sheet.notes.append("channels that are called 1, 2, … were named ch1, ch2, …")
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


def final_limits(sources: list[Source], names: tuple[str, ...]) -> dict[str, float]:
    """The largest limit of detection of each variable that has one."""
    limits: dict[str, float] = {}
    for source in sources:
        for name, column in zip(names, source.variables + source.inputs, strict=True):
            if column.limits is not None and (count := np.count_nonzero(np.isfinite(column.limits))):
                limit = float(np.nanmax(column.limits))
                is_used = source.options.replicates and column in source.variables
                if column in source.variables:
                    limits[name] = max(limit, limits.get(name, limit))
                (source.sheet.notes if is_used else source.sheet.doubts).append(
                    f"{column.label} has {counted(int(count), 'value')} below a limit of detection, such as <{limit:g}"
                    + ("" if is_used else ". Without a formula, the limit is taken as the value")
                )
    return limits


def final_units(sources: list[Source], names: tuple[str, ...]) -> dict[str, str]:
    units: dict[str, str] = {}
    for source in sources:
        for name, column in zip(names, source.variables + source.inputs, strict=True):
            if column.unit and units.setdefault(name, column.unit) != column.unit:
                source.sheet.doubts.append(
                    f"'{name}' is in {column.unit} here but in {units[name]} before; nothing was converted"
                )
    return units
