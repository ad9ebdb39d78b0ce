"""Which columns are variables, and why the others are not."""

import numpy as np

from koopnet import naming
from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import roles, splitting
from koopnet.readers.assembly.source import Source, vouch
from koopnet.readers.assembly.splitting import Run
from koopnet.readers.columns import units
from koopnet.readers.columns.sheet import BESIDE, Column, flag

# Rows compared before two whole columns are.
_GLANCE = 64
# A column whose correlation with time is within this of 1 is a clock, rounded.
_LINEAR = 1e-6


def choose_variables(source: Source) -> None:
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
            elif reason != BESIDE and (column.position or column.name):
                is_doubtful = reason.startswith(("mostly text", "a second"))
                (sheet.doubts if is_doubtful else sheet.notes).append(f"left out {column.label}: {reason}")
    for column in source.variables + source.inputs:
        vouch(sheet, column)
        if not column.is_numeric:
            raise KoopnetError(
                f"{sheet.source}: {column.label} holds {'times' if column.is_dated else 'text'}, not numbers. "
                f"Choose others with {flag('inputs' if column in source.inputs else 'columns')}"
            )
    if not source.variables:
        raise KoopnetError(
            f"{sheet.source} has no numeric column to take as a variable ({'; '.join(sheet.notes + sheet.doubts)})"
        )


def drop_empty_runs(source: Source) -> None:
    """Leave out the runs without any value, as when an instrument pads the table of a measurement that was stopped."""
    for run in list(source.runs):
        if len(source.runs) > 1 and all(
            np.isnan(c.values[run.rows[0]]) and np.isnan(c.values[run.rows]).all() for c in source.variables
        ):
            source.runs.remove(run)
            source.sheet.notes.append(f"left out a run without values, from {source.sheet.place(int(run.rows[0]))}")


def _reason_to_leave(source: Source, column: Column) -> str:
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
    if time is not None and (reason := _as_second_clock(column, time, runs, source.options.literal)):
        return reason
    if roles.is_counter(column) and (not source.options.literal or len(column.name) > 1):
        return "row numbers"
    if source.options.literal:
        return ""
    if _counts_rows(column, runs) and sum(c.is_numeric and not c.aside and c is not time for c in sheet.columns) > 1:
        return "row numbers"
    if column.name == "t" and time is None:
        sheet.doubts.append(f"column 't' is in no order, so it was kept as a variable; see {flag('time')}")
    if len(runs) > 1 and splitting.is_constant_in_each(column.values, runs):
        firsts = np.array([column.values[run.rows[0]] for run in runs])
        if naming.suggests_run(column.name) or np.all(np.abs(np.diff(firsts)) == 1):
            return "it numbers the runs"
        if source.options.replicates:
            return "it changes only between runs"
        sheet.notes.append(f"{column.label} changes only between runs, and was kept as a variable")
    return ""


def _counts_rows(column: Column, runs: list[Run]) -> bool:
    """Whether the column numbers the rows of the sheet, or of each run, whatever it is called."""
    if not runs or column.values[0] not in (0, 1):
        return False
    return roles.counts_rows(column.values) or all(roles.counts_rows(column.values[run.rows]) for run in runs)


def _as_second_clock(column: Column, time: Column, runs: list[Run], is_literal: bool) -> str:
    """Why the column is no variable, if it too tells the time: by its name or unit, and then by its values."""
    is_unnamed = not (column.name or time.name or is_literal)
    is_named = naming.suggests_time(column.name) or (units.measures_time(column.unit) and not is_literal)
    if not runs or not (is_named or is_unnamed):
        return ""
    if time.is_numeric and np.array_equal(column.values, time.values, equal_nan=True):
        return "the time again"
    if is_unnamed:
        return ""
    is_namesake = column.name.casefold() == time.name.casefold() and (len(time.name) > 1 or column.name == time.name)
    if _is_linear(column, runs) and not (is_namesake and column.unit == time.unit):
        return "the time again"
    return f"a second time column, which differs; all variables were put on that of {time.label}" if is_namesake else ""


def _is_linear(column: Column, runs: list[Run]) -> bool:
    fits = [abs(np.corrcoef(column.values[run.rows], run.t)[0, 1]) > 1 - _LINEAR for run in runs if len(run.t) > 2]
    return bool(fits) and all(fits)


def _question_labels(source: Source, column: Column) -> None:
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
            f"variables, list their names in {flag('columns')}; if not, confirm with {flag('run')}"
        )


def drop_redundant(sources: list[Source]) -> None:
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
        if not known and sources[0].sheet.keeps_empty and not column.name.startswith("Unnamed: "):
            kept.append(index)  # a state that was never measured
            continue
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
    if all(np.isnan(roles.only_value(s.variables[index]) or 0) for index in kept for s in sources):
        raise KoopnetError(
            f"{sources[0].sheet.source} has no variable that changes: {listing(reasons) or 'all are empty'}"
        )
    for source in sources:
        source.variables = [source.variables[index] for index in kept]


def _are_equal(sources: list[Source], one: int, other: int) -> bool:
    return all(
        np.array_equal(source.variables[one].values, source.variables[other].values, equal_nan=True)
        for source in sources
    )
