"""What a source's settings say of its table: the time base, and the channels' names and units."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from koopnet import naming
from koopnet.readers.columns import cells, units
from koopnet.readers.columns.sheet import Sheet, flag

_SAMPLING = "(?:sampl(?:e|ing)|logging|log|recording|acquisition|output|save|frame|abtast)"
# The names of an interval or a rate, without spaces, the surest first: `Ts` may be a settling time or a
# temperature. The last two need not be about time at all.
_KEYS = [
    (re.compile(pattern), is_rate)
    for pattern, is_rate in (
        (rf"{_SAMPLING}(?:intervall?|period|spacing|step)|(?:time|t)(?:interval|increment|incr?|delta)", False),
        (rf"{_SAMPLING}(?:rate|frequency|frequenz|freq)|(?:samples|frames)persec(?:ond)?|srate|fps", True),
        (r"dt|deltat|δt|timestep", False),
        (r"fs", True),
        (r"ts|sampl(?:e|ing)time", False),
        (r"(?:x|horizontal|scan|data)?(?:intervall?|increment)|xincr?|deltax|xdelta", False),
        (r"(?:scan|data)?rate", True),
    )
]
_SOLVER, _VAGUE = 2, 5
_START = re.compile(r"(?:t|x|time)?start|starttime|t0|(?:t|x|h|time)(?:zero|origin|org|offset)")
_THINNING = re.compile(r"stride|decimation|downsampl\w*|\w*every")
_X_UNIT = re.compile(r"(?:horizontal|h|x|xaxis|time)units?")
_Y_UNIT = re.compile(r"(?:vertical|v|y|yaxis)units?")
_CHANNEL = re.compile(r"(?:channel|signal|trace|waveform)(?:name)?")
_INPUT = re.compile(r"(?:ch|chan|channel|c|ai|math|ref) ?\d{1,3}", re.IGNORECASE)
_QUANTITY = re.compile(r"([-+−]?[.,]?\d[\d.,']*(?: \d{3})*(?:[eE][-+]?\d+)?) ?(\D*|1/s)")
_KEY_UNIT = re.compile(r"(.+?)(?: ?[(\[](.*)[)\]]|(?: in | ?/ ?|[_ ])(\w+))")
# Two statements of one interval agree within this, as each may be rounded.
_AGREEMENT = 0.01
# A start so large that it leaves less than this share of a step resolved is a date, and is not added.
_RESOLUTION = 1e-7


@dataclass(frozen=True)
class Setting:
    """A key, and the cells or the number that follow it."""

    key: str
    values: tuple[str, ...]


@dataclass(frozen=True)
class _Interval:
    rank: int
    dt: float
    unit: str
    key: str


def apply_time_base(sheet: Sheet, settings: Iterable[Setting], decimal: str = ".", vague: bool = True) -> list[str]:
    """Give the sheet the interval and the start that the settings state, and return the keys that did.

    `vague` admits keys such as `Increment`, which in a file of arrays could mean anything.
    """
    settings = list(settings)
    axis = next((each.values[0] for each in settings if _X_UNIT.fullmatch(_plain(each.key))), "")
    if axis and not units.time_unit(axis):
        return []
    sheet.time_unit = sheet.time_unit or axis
    found = [each for setting in settings if (each := _interval(setting, axis, decimal))]
    found = [each for each in found if vague or each.rank < _VAGUE]
    if not found:
        return []
    best = min(found, key=lambda each: each.rank)
    rivals = [each for each in found if abs(each.dt / best.dt - 1) > _AGREEMENT]
    if same := next((each for each in rivals if each.key == best.key), None):
        sheet.hints.append(f"'{best.key}' is stated as {best.dt:g} and as {same.dt:g}, so neither was used")
        return []
    sheet.dt, sheet.time_unit, sheet.dt_key = best.dt, best.unit, best.key
    used = [best.key]
    for setting in settings:
        if (start := _start(setting, best, axis, decimal)) is not None:
            sheet.origin = start
            used.append(setting.key)
            break
    thinning = next((each.key for each in settings if _thins(each)), None)
    remedy = f"{flag('dt')} sets another"
    if rival := next((each for each in rivals if each.rank < _VAGUE), None):
        sheet.dt_doubt = (
            f"'{best.key}' gives the interval {best.dt:g}, though '{rival.key}' gives {rival.dt:g}; {remedy}"
        )
    elif best.rank >= _SOLVER and thinning:
        sheet.dt_doubt = f"'{best.key}' was taken as the interval, though '{thinning}' may multiply it; {remedy}"
    elif best.rank >= _VAGUE and not best.unit and sheet.origin is None:
        sheet.dt_doubt = f"'{best.key}' was taken to give the interval, {best.dt:g}; {remedy}"
    return used


def names_interval(key: str) -> bool:
    """Whether this is the key of a sampling interval or rate."""
    return any(pattern.fullmatch(name) for name, _ in _readings(key) for pattern, _ in _KEYS)


def _plain(key: str) -> str:
    return re.sub(r"[\W_]+", "", key.casefold())


def _thins(setting: Setting) -> bool:
    return bool(_THINNING.fullmatch(_plain(setting.key))) and cells.to_number(setting.values[0]) not in (0, 1, None)


def _readings(key: str) -> list[tuple[str, str]]:
    """The key as a name alone, and as a name that ends in a unit."""
    match = _KEY_UNIT.fullmatch(key)
    unit = (match[2] or match[3] or "") if match else ""
    has_unit = match and (match[2] is not None or units.time_unit(unit) or units.hertz_in(unit))
    return [(_plain(key), ""), *([(_plain(match[1]), unit)] if match and has_unit else [])]


def _quantity(setting: Setting, decimal: str) -> tuple[float, str] | None:
    first, following = (*setting.values, "")[:2]
    if clock := re.fullmatch(r"(\d{1,3}):(\d\d):(\d\d(?:\.\d+)?)", first):
        return (int(clock[1]) * 60 + int(clock[2])) * 60 + float(clock[3]), "s"
    if not (match := _QUANTITY.fullmatch(first)):
        return None
    number = cells.to_number(match[1], cells.decimal_mark([match[1]]) or decimal)
    is_unit = naming.is_unit(following) or units.time_unit(following) or units.hertz_in(following)
    unit = match[2].strip() or (following if is_unit and following != "1" else "")
    return (number, unit) if number is not None and math.isfinite(number) else None


def _interval(setting: Setting, axis: str, decimal: str) -> _Interval | None:
    """The interval that a setting states: in seconds if it names a unit of fixed length."""
    for name, key_unit in _readings(setting.key):
        rank = next((rank for rank, (pattern, _) in enumerate(_KEYS) if pattern.fullmatch(name)), None)
        if rank is None or (quantity := _quantity(setting, decimal)) is None or quantity[0] <= 0:
            continue
        number, unit = quantity[0], quantity[1] or key_unit
        if _KEYS[rank][1]:
            factor = units.hertz_in(unit or ("Hz" if re.search("fps|persec", name) else ""))
            if factor is None and (unit or rank >= _VAGUE):
                continue
            dt, unit = 1 / (number * (factor or 1)), "s" if factor else ""
        elif unit and not units.time_unit(unit):
            continue
        elif seconds := units.seconds_in(unit):
            dt, unit = float(f"{number * seconds:.15g}"), "s"
        else:
            dt, unit = number, unit or axis
        if 0 < dt < math.inf:
            return _Interval(rank, dt, unit, setting.key)
    return None


def _start(setting: Setting, interval: _Interval, axis: str, decimal: str) -> float | None:
    for name, key_unit in _readings(setting.key):
        if _START.fullmatch(name) and ":" not in setting.values[0] and (quantity := _quantity(setting, decimal)):
            start, unit = quantity[0], quantity[1] or key_unit or axis
            if unit:
                own, wanted = units.seconds_in(unit), units.seconds_in(interval.unit or unit)
                if not own or not wanted:
                    return None
                start *= own / wanted
            return start if math.ulp(start) < _RESOLUTION * interval.dt else None
    return None


def apply_channels(sheet: Sheet, settings: Iterable[Setting]) -> None:
    """Give the last columns the names and units that the settings list, where the header has none."""
    filled = [c for c in sheet.columns if c.is_numeric and not c.aside and not np.isnan(c.values[:1000]).all()]
    for setting in settings:
        key, values = _plain(setting.key), setting.values
        if len(filled) - len(values) not in (0, 1):
            continue
        for column, value in zip(filled[-len(values) :], values, strict=True):
            if _Y_UNIT.fullmatch(key):
                column.unit = column.unit or value
            elif _CHANNEL.fullmatch(key) or (key == "source" and _INPUT.fullmatch(value)):
                column.channel = naming.tidy(f"{setting.key} {value}" if value.isdecimal() else value)
                column.name = column.name or column.channel


def apply_group_row(sheet: Sheet, row: list[str]) -> None:
    """Take the channels from a row such as `CH1,,CH2,` above a header that repeats its names."""
    names = [column.name for column in sheet.columns]
    if len(set(names)) < len(names) and all(map(_INPUT.fullmatch, filter(None, row))):
        channel = ""
        for column, cell in zip(sheet.columns, [*row, *[""] * len(names)], strict=False):
            channel = cell or channel
            if not naming.suggests_time(column.name):
                column.channel = channel
