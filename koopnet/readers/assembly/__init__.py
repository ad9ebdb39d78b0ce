"""Sheets of any format into a `Table`, with an account of each choice."""

import numpy as np

from koopnet.errors import KoopnetError, listing, warn
from koopnet.readers.assembly.channels import join_files
from koopnet.readers.assembly.clocks import split_runs
from koopnet.readers.assembly.gathering import fill_settings, gather
from koopnet.readers.assembly.groups import separate
from koopnet.readers.assembly.labels import join_labels, run_labels
from koopnet.readers.assembly.long import widen
from koopnet.readers.assembly.matching import add_absent_columns, final_limits, final_names, final_units, match
from koopnet.readers.assembly.source import apply_names, cast, chosen
from koopnet.readers.assembly.variables import choose_variables, drop_empty_runs, drop_redundant
from koopnet.readers.columns.sheet import Options, Sheet, flag
from koopnet.readers.table import Table

# A fault repeated in each of a thousand runs must not bury the other warnings.
_MOST_WARNINGS = 12


def assemble(sheets: list[Sheet], choices: list[Options]) -> Table:
    """One table from several sheets, each with its options. Doubts are issued as warnings."""
    try:
        return _table(sheets, choices)
    except KoopnetError as error:
        if hint := next((hint for sheet in sheets for hint in sheet.hints), None):
            raise KoopnetError(f"{error}. Note that {hint}") from error
        raise


def _rectangles(sheets: list[Sheet], choices: list[Options]) -> list[tuple[Sheet, Options]]:
    """The sheets rearranged so that each has one clock, and a column for each variable."""
    named = [(sheet, apply_names(sheet, options)) for sheet, options in zip(sheets, choices, strict=True)]
    parts = chosen([join_labels(*run) for pair in named for run in separate(*pair)])
    parts = join_files([widen(*part) for part in parts])
    if choices[0].replicates:
        add_absent_columns(parts)
    return parts


def _table(sheets: list[Sheet], choices: list[Options]) -> Table:
    options = choices[0]
    # Values near the ends of the float range overflow in the heuristics, which then just say no.
    with np.errstate(all="ignore"):
        sources = [cast(*pair) for pair in _rectangles(sheets, choices)]
        sheets = [source.sheet for source in sources]
        time_unit, time_column = split_runs(sources)
        for source in sources:
            choose_variables(source)
            drop_empty_runs(source)
            if options.replicates:
                fill_settings(source)
        match(sources)
        if options.columns is None and not options.literal:
            drop_redundant(sources)
        names, input_names = final_names(sources[0])
        units = final_units(sources, names + input_names)
        limits = final_limits(sources, names + input_names)
        x = [gather(source, source.variables) for source in sources]
        u = [gather(source, source.inputs) for source in sources] if input_names else None

    notes, doubts = account(sheets, "notes"), account(sheets, "doubts")
    times = [run.t for source in sources for run in source.runs]
    if not times:
        raise KoopnetError(f"{doubts[-1]}. Change {flag('start')} or {flag('stop')}")
    if not all(np.isfinite(t).all() and (options.replicates or np.all(np.diff(t) > 0)) for t in times):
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
        units=time_column | units,
        notes=(*notes, *doubts),
        time_unit=time_unit,
        limits=limits,
        labels=run_labels(sources),
    )


def account(sheets: list[Sheet], kind: str) -> list[str]:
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
