"""The runs of every source, in one unit of time."""

from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import roles, splitting
from koopnet.readers.assembly.source import Source
from koopnet.readers.columns import timing


def split_runs(sources: list[Source]) -> dict[str, str]:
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
