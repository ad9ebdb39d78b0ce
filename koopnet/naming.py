"""What a column's title says: its name, its unit, and the role that the name suggests."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_TIME_UNITS = r"[munpfµμ]?s|m?secs?|(?:milli|micro|nano)?seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|years?"
_UNIT = (
    rf"(?:{_TIME_UNITS}|[kMGcmunpµμ]?(?:m|g|V|A|N|Pa|Hz|W|J|K|mol|M|[lL]|Ω|[oO]hms?|bar|eV|cal|rad|Nm)"
    r"|°[CF]?|deg(?:rees?|C|F)?|C|%|-|1|rpm|psi|ppm|dB|Å|a\.?u\.?|(?i:volts?)|counts?|met(?:er|re)s?|units?"
    r"|(?i:seconds?|amp(?:ere)?s?|sequence|samples))"
)
_POWER = rf"{_UNIT}(?:\^?-?\d|[²³])?"
_KNOWN_UNIT = re.compile(rf"{_POWER}(?:[ */·.]{_POWER}){{0,4}}")
_BRACKETED = re.compile(r"(.*?)( ?)(?:\(([^()]*)\)|\[([^\[\]]*)\])")

_TIME = r"time|timestamp|time stamp|datetime|date time|date|zeit|datum|temps|tiempo|fecha|tempo|tijd|tid|czas"
_TIME += "|время|дата|时间|時間|時刻|시간"
_PLAIN_TIME = re.compile(rf"(?:elapsed ?)?(?:{_TIME}|t)(?: (?:in )?(?:{_TIME_UNITS}))?")
_LIKELY_TIME = re.compile(
    rf"(?:.* )?(?:{_TIME})(?: .*)?|t .*|times|tspan|tout|tvec|elapsed.*|years?|yr|jahr|months?|weeks?|days?"
    r"|hours?|minutes?|secs?|seconds?|ms|millis|micros|epoch|m?jd"
)
_COUNTER = re.compile(
    r"(?:index|idx|i|k|n|no|nr|#|id|row|sample|step|time ?step|frame|iter|iteration|scan|record|sequence|seq"
    r"|point|(?:unnamed|level|index)(?: \d+)+)"
    r"(?: (?:no|nr|number|index|id|#))?"
)
_RUN = re.compile(
    r"(?:run|trial|traj|trajectory|experiment|exp|replicate|replica|rep|subject|episode|series|batch|segment"
    r"|track|sweep|shot|case|sim|simulation|group|id)(?: ?(?:id|no|nr|number|index|idx|name))?|.* id"
)


def tidy(text: object) -> str:
    """A title without stray spaces and control characters, its accents composed."""
    text = " ".join(unicodedata.normalize("NFC", str(text)).split())
    return "".join(letter for letter in text if letter.isprintable())


def title_of(label: object) -> str:
    """The title of a data frame's column, whose label may be anything, and a tuple for several levels."""
    if isinstance(label, tuple):
        return "_".join(filter(None, map(title_of, label)))
    return "" if label is None else tidy(label)


def bare_names(labels: Sequence[object]) -> list[tuple[str, str]]:
    """The name and the unit in each of a data frame's labels."""
    return split_titles([title_of(label) for label in labels])


def _words(name: str) -> str:
    return re.sub(r"[\s_./:-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def says_time(name: str) -> bool:
    """Whether the name can mean nothing but time. A capital T may be a temperature."""
    return name != "T" and bool(_PLAIN_TIME.fullmatch(_words(name)))


def suggests_time(name: str) -> bool:
    """Whether the name means time if the values behave like it."""
    words = _words(name)
    return bool(_PLAIN_TIME.fullmatch(words) or (_LIKELY_TIME.fullmatch(words) and not suggests_counter(name)))


def suggests_counter(name: str) -> bool:
    """Whether the name is one that row numbers go by. Capital I, K and N are usually quantities."""
    return name not in ("I", "K", "N") and bool(_COUNTER.fullmatch(_words(name)))


def suggests_run(name: str) -> bool:
    return bool(_RUN.fullmatch(_words(name)))


def is_unit(text: str) -> bool:
    """Whether a header cell is in brackets or spells a common unit."""
    return bool(_KNOWN_UNIT.fullmatch(text)) or text[:1] + text[-1:] in ("()", "[]")


def split_titles(titles: Sequence[str]) -> list[tuple[str, str]]:
    """The name and the unit in each title. `x[0]` and `log(x)` are names, as are titles that would clash."""
    pairs = [_split(title) for title in titles]
    uses = Counter(name for name, _ in set(pairs))
    return [
        pair if uses[pair[0]] == 1 or says_time(pair[0]) else (title, pair[1])
        for title, pair in zip(titles, pairs, strict=True)
    ]


def _split(title: str) -> tuple[str, str]:
    if match := _BRACKETED.fullmatch(title):
        name, space, in_round, in_square = match.groups()
        unit = (in_round or in_square or "").strip()
        if name and unit == "t":
            return name, ""
        if name and (space or (not unit.isdigit() and (in_square or is_unit(unit) or says_time(name)))):
            return name, unit
    name, slash, unit = (part.strip() for part in title.partition("/"))
    if name and slash and is_unit(unit) and (" / " in title or says_time(name)):
        return name, unit
    return title, ""
