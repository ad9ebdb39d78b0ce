"""Units of time and of sampling rate, however they are spelled."""

import re
import unicodedata

# For each unit, its other spellings and the seconds in it. Those of the calendar have no fixed length.
_UNITS: dict[str, tuple[str, float | None]] = {
    "fs": ("femtoseconds?", 1e-15),
    "ps": ("picoseconds?|psecs?", 1e-12),
    "ns": ("nanoseconds?|nsecs?|nanos", 1e-9),
    "µs": ("microseconds?|[uμ]s|[uμ]secs?|micros", 1e-6),
    "ms": ("milliseconds?|msecs?|millis", 1e-3),
    "s": ("seconds?|secs?|sekunden?|secondes?|segundos?", 1.0),
    "min": ("minutes?|mins|minuten", 60.0),
    "h": ("hours?|hrs?|stunden?", 3600.0),
    "days": ("day|d|tage?", 86400.0),
    "weeks": ("week", 604800.0),
    "months": ("month", None),
    "years": ("year|yrs?|jahre?", None),
}
TIME_UNITS = tuple(_UNITS)
_SPELLING = re.compile("|".join(f"({unit}|{others})" for unit, (others, _) in _UNITS.items()))
_RATE = re.compile(r"([mkKMG]?) ?(?i:hz|hertz|fps|sps|(?:s|sa|samples?|frames?|1)? ?(?:/|per) ?s(?:ec(?:ond)?)?)")
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def time_unit(text: str) -> str | None:
    """The usual spelling of a unit of time; None for anything else."""
    match = _SPELLING.fullmatch(unicodedata.normalize("NFKC", text).strip(" .()[]").lower())
    return list(_UNITS)[match.lastindex - 1] if match and match.lastindex else None


def measures_time(text: str) -> bool:
    """Whether a unit can only be one of time: S, mS and H are siemens and henries."""
    return time_unit(text) is not None and (len(text) > 2 or text.islower())


def unit_in_name(name: str) -> str | None:
    """The unit that ends the name of a time column, as in `time_ms` or `Year`."""
    return time_unit(re.split(r"[\s_./:-]+|(?<=[a-z])(?=[A-Z])", name)[-1])


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time; None if it is unknown, or a month or a year."""
    known = time_unit(unit)
    return None if known is None else _UNITS[known][1]


def hertz_in(unit: str) -> float | None:
    """The samples a second in a unit of rate, such as kHz or MSa/s; None for anything else."""
    match = _RATE.fullmatch(unit.strip(" .()[]"))
    return _PREFIXES[match[1]] if match else None
