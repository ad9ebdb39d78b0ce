"""The runs of every source, in one unit of time."""

from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import roles, splitting
from koopnet.readers.assembly.source import Source
from koopnet.readers.columns import timing, units
from koopnet.readers.columns.sheet import flag


def split_runs(sources: list[Source]) -> tuple[str | None, dict[str, str]]:
    """Fill in the runs. Returns the unit of time if it is known, and the time column's as the source spells it."""
    dated = [source.time.values for source in sources if source.time and source.time.is_dated]
    date_unit = timing.date_unit(dated, sources[0].options.calendar) if dated else ""
    found: dict[str, str] = {}
    named = {}
    for source in sources:
        sheet, time, dt = source.sheet, source.time, source.options.dt
        declared = sheet.time_unit if time is None else date_unit if time.is_dated else time.unit
        _account(source, declared)
        if time and time.name and declared and not dt:
            named = {time.name: declared}
        if unit := _unit(source, declared, date_unit):
            found.setdefault(units.time_unit(unit) or unit, f"{unit} in {sheet.source}")
        source.runs = splitting.split(sheet, time, source.label, date_unit, source.options)
    if len({unit.casefold() for unit in found}) > 1:
        if all(source.options.dt for source in sources):
            return None, named
        raise KoopnetError(f"the times are in different units: {listing(found.values())}. Convert them to one")
    return units.time_unit(next(iter(found), "")), named


def _unit(source: Source, declared: str, date_unit: str) -> str:
    """The unit of the source's times. An interval that the user gives has it only if it is the source's own."""
    sheet, time, dt = source.sheet, source.time, source.options.dt
    if source.options.dt_unit:
        return source.options.dt_unit
    if time is None:
        return declared if not dt or (sheet.dt and abs(sheet.dt / dt - 1) <= roles.AGREEMENT) else ""
    if dt and not roles.agrees(time, dt * ((units.seconds_in(date_unit) or 1) if time.is_dated else 1)):
        return ""
    is_stated = not sheet.dt or roles.agrees(time, sheet.dt)
    return declared or units.unit_in_name(time.name) or (sheet.time_unit if is_stated else "")


def _account(source: Source, unit: str) -> None:
    sheet, time, dt = source.sheet, source.time, source.options.dt
    if time is None:
        origin = "given" if dt else f"that '{sheet.dt_key}' states" if sheet.dt_key else "that the source states"
        note = f"time: no column; the interval {origin}, {dt or sheet.dt:g} {'' if dt else unit}".strip()
        if dt and sheet.dt and abs(sheet.dt / dt - 1) > roles.AGREEMENT:
            sheet.doubts.append(f"the source states an interval of {sheet.dt:g}, but {dt:g} was given and used")
        elif sheet.dt_doubt and not dt:
            sheet.doubts.append(sheet.dt_doubt)
    else:
        note = f"time: {time.label}" + (f", in {unit}" if unit and not dt else "")
        if time.values.dtype.kind == "M" and not dt:
            note += " from the earliest" + ", which is the t = 0 of any first values" * source.options.replicates
        note += ", set to the interval given" if dt else ""
        is_open = sheet.dt and not (dt or unit or source.options.time or units.unit_in_name(time.name))
        if is_open and sheet.dt and not roles.agrees(time, sheet.dt) and roles.counts_rows(time.values):
            sheet.doubts.append(
                f"{time.label} was taken as the time, but may only count the rows: the source states an interval "
                f"of {sheet.dt:g}. Give that with {flag('dt')}, or confirm the column with {flag('time')}"
            )
    sheet.notes.insert(0, note)
