"""Groups of columns that each have their own times: runs if they repeat the names, else channels."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from koopnet import naming
from koopnet.readers.assembly import channels, roles, stamps
from koopnet.readers.columns import timing, units
from koopnet.readers.columns.sheet import Column, Options, Sheet, counted, flag

_WORD = re.compile(r"[^\W\d_]+")
_UNIT = re.compile(r" ?(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_PUNCTUATION = " _.:#-/"
# A tag that needs no neighbour to confirm it: the 2 of `time2`, the B of `Time B`.
_SHORT_TAG = re.compile(r"\d*|[a-z]", re.IGNORECASE)
_RUN_TAG = re.compile(r"\d*|[a-z]|latest|(?:data ?set|test|take|meas\w*|messung|versuch)\W*\d*", re.IGNORECASE)
_CHANNEL_TAG = re.compile(r"(?:ch|chan|channel|kanal|ai|sensor|probe|axis)[\W_]*\w?\d*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Clock:
    """A column of times whose title is `before`, a `word` for time, and `after`."""

    index: int
    word: str
    before: str = ""
    after: str = ""

    @property
    def tag(self) -> str:
        return f"{self.before} {self.after}".strip()


def separate(sheet: Sheet, options: Options) -> list[tuple[Sheet, Options]]:
    """A sheet for each run that stands beside the others; or one sheet, with all its channels on one clock."""
    placed = [column for column in sheet.columns if column.position]
    clocks = [] if options.literal else _titled_clocks(placed) or _untitled_clocks(placed)
    spans = _spans(placed, clocks) if len(clocks) > 1 else []
    if not spans:
        return [(sheet, options)]
    runs = [_run(sheet, placed[span], clock, span.start) for span, clock in zip(spans, clocks, strict=True)]
    keys = [key for key in (options.time, options.run, *(options.columns or ()), *options.inputs) if key is not None]
    is_shared = all(not str(key).isdecimal() and roles.has(run.sheet, [key]) for key in keys for run in runs)
    if is_shared and _are_runs(runs, clocks, placed[: spans[0].start]):
        return [(run, options) for run in _as_runs(sheet, runs, clocks)]
    if options.time is not None:
        _question_other_clocks(sheet, placed, spans, clocks, options)
        return [(sheet, options)]
    parts: list[channels.Part] = []
    for span, clock in zip(spans, clocks, strict=True):
        start = span.start if parts else 0
        part = sheet.with_columns(placed[start : span.stop])
        for column in part.columns:
            column.name = column.channel or column.name
        parts.append(channels.Part(part, part.columns[clock.index - start]))
        stamps.join_dates(part, None)
    chosen = [roles.find(sheet, key, "columns") for key in keys if roles.has(sheet, [key])]
    is_one_group = options.columns and any(set(chosen) <= set(placed[span]) for span in spans)
    return [(channels.side_by_side(parts, sheet.source, warns=not is_one_group), options)]


def _bare(column: Column) -> tuple[str, str]:
    """The title without its unit, wherever that stands; and the unit."""
    match = None if column.unit else _UNIT.search(column.name)
    unit = (match[1] or match[2] or "") if match else ""
    if match and (naming.is_unit(unit) or match[0].startswith(" ")) and not unit.isdecimal():
        return column.name.replace(match[0], "", 1).strip(), unit
    return column.name, column.unit


def _untagged(title: str, clock: _Clock) -> str | None:
    """The title without the clock's tag; None if it does not have it."""
    if not (title.startswith(clock.before) and title.endswith(clock.after)):
        return None
    return title.removeprefix(clock.before).removesuffix(clock.after).strip(_PUNCTUATION) or None


def _titled_clocks(placed: list[Column]) -> list[_Clock]:
    """The columns that one word calls times, apart from a tag that their neighbours share."""
    by_word: dict[tuple[str, str], list[_Clock]] = {}
    for index, column in enumerate(placed):
        if not (column.is_numeric or column.is_dated) or not (clock := _as_clock(column, index)):
            continue
        neighbours = [_bare(other)[0] for other in placed[max(index - 1, 0) : index + 2] if other is not column]
        is_tagged = any(_untagged(title, clock) or title == clock.tag for title in neighbours)
        if not (is_tagged or _SHORT_TAG.fullmatch(clock.tag) or naming.suggests_run(clock.tag.rstrip("0123456789 #"))):
            continue
        by_word.setdefault((clock.word, column.values.dtype.kind), []).append(clock)
    for clocks in reversed(by_word.values()):  # of a date and a time, the time
        clocks = [clock for clock in clocks if len(clocks) > 1 and _behaves(placed[clock.index], clock)]
        tags = [clock.tag for clock in clocks]
        if len(clocks) > 1 and (all(tags) or all(map(_SHORT_TAG.fullmatch, tags))):  # not time and cpu_time
            return clocks
    return []


def _as_clock(column: Column, index: int) -> _Clock | None:
    title, unit = _bare(column)
    for word in _WORD.finditer(title):
        if naming.says_time(word[0]):
            end = word.end()
            if (following := _WORD.match(title, end + 1)) and units.measures_time(following[0]):
                end = following.end()
            return _Clock(
                index, word[0].casefold(), title[: word.start()].strip(_PUNCTUATION), title[end:].strip(_PUNCTUATION)
            )
    is_clock = column.is_time or column.is_dated or units.measures_time(unit) or naming.suggests_time(title)
    if is_clock and (column.is_time or column.is_dated or timing.spacing(column.values)):
        return _Clock(index, title.casefold())
    return None


def _behaves(column: Column, clock: _Clock) -> bool:
    values = roles.as_floats(column)
    if clock.word == "t" and clock.tag:  # t1 and t2 may be temperatures
        return timing.spacing(values) is not None
    return timing.is_monotonic(values) or bool(np.isnan(values).all())


def _untitled_clocks(placed: list[Column]) -> list[_Clock]:
    """Without a header: evenly spaced columns that begin alike, and part the table into equal groups."""
    if any(column.name or not column.is_numeric for column in placed) or len(placed) < 4:
        return []
    alike = [index for index, column in enumerate(placed) if column.values[0] == placed[0].values[0]]
    for size in (index for index in alike if index > 1 and len(placed) % index == 0):
        starts = range(0, len(placed), size)
        if all(index in alike and timing.spacing(placed[index].values) == "even" for index in starts):
            return [_Clock(index, "") for index in starts]
    return []


def _spans(placed: list[Column], clocks: list[_Clock]) -> list[slice]:
    """The columns of each group, which may begin some way before its clock. Nothing if one has no variable."""

    def stem(index: int) -> str:
        return re.sub(r"[\d\W_]+", "", placed[index].name)

    room = min(clocks[0].index, *(b.index - a.index - 1 for a, b in pairwise(clocks)))
    lead = 0
    while lead < room and len({stem(clock.index - lead - 1) for clock in clocks}) == 1:
        lead += 1
    if clocks[-1].index == len(placed) - 1 and room and not _is_same_time(placed, clocks):
        lead = room
    spans = [slice(a, b) for a, b in pairwise([*(clock.index - lead for clock in clocks), len(placed)])]
    return (
        spans
        if all(sum(c.is_numeric for c in placed[span]) > placed[clocks[0].index].is_numeric for span in spans)
        else []
    )


def _is_same_time(placed: list[Column], clocks: list[_Clock]) -> bool:
    first = placed[clocks[0].index].values
    return all(np.array_equal(first, placed[clock.index].values, equal_nan=True) for clock in clocks)


def _run(sheet: Sheet, columns: list[Column], clock: _Clock, start: int) -> channels.Part:
    """The group under the names that it has without its tag."""
    run = sheet.with_columns(columns)
    for column in run.columns:
        title, column.unit = _bare(column)
        column.name = _untagged(title, clock) or title
    time = run.columns[clock.index - start]
    time.is_time = True
    return channels.Part(run, time)


def _variables(run: channels.Part) -> dict[str, Column]:
    return {c.name: c for c in run.sheet.columns if c.is_numeric and c is not run.time and not roles.is_counter(c)}


def _are_runs(runs: list[channels.Part], clocks: list[_Clock], leading: list[Column]) -> bool:
    if any(c.is_numeric and not c.aside and not roles.is_counter(c) and roles.only_value(c) is None for c in leading):
        return False
    first, *others = map(_variables, runs)
    shared = set(first).intersection(*others) - ({""} if clocks[0].word else set())
    if not shared or any(_CHANNEL_TAG.fullmatch(text) for text in (*shared, *(clock.tag for clock in clocks))):
        return False
    return all(
        (other[name].unit, other[name].channel) == (first[name].unit, first[name].channel)
        for name in shared
        for other in others
    )


def _as_runs(sheet: Sheet, runs: list[channels.Part], clocks: list[_Clock]) -> list[Sheet]:
    """Each group without the rows that are empty in it."""
    account = f"{counted(len(runs), 'group')} of columns, each with its own times, were taken as runs"
    tags = [clock.tag for clock in clocks]
    is_plain = clocks[0].word and all(
        _RUN_TAG.fullmatch(tag) or naming.suggests_run(tag.rstrip("0123456789 #")) for tag in tags
    )
    sheets = []
    for number, run in enumerate(runs, 1):
        part = run.sheet
        part.columns = [c for c in part.columns if c.name or not c.is_empty]
        filled = np.any([np.isfinite(c.values) for c in part.columns if c.is_numeric or c.is_dated], axis=0)
        if not filled.all():
            part.keep_rows(np.flatnonzero(filled))
        part.source, part.family = f"{sheet.source}, group {number}", sheet.family or sheet.source
        part.notes.append(f"runs: {account}")
        part.doubts = []
        part.renumber()
        if len(part):
            sheets.append(part)
    if sheets:
        sheets[0].doubts = list(sheet.doubts)
        if not is_plain:
            sheets[0].doubts.append(f"{account}. If they are channels, name all the columns with {flag('names')}")
    return sheets or [replace(sheet)]


def _question_other_clocks(
    sheet: Sheet, placed: list[Column], spans: list[slice], clocks: list[_Clock], options: Options
) -> None:
    """The user named one clock: a column that has another warns if it is used."""
    time = roles.find(sheet, options.time or 0, "time")
    if not (time.is_numeric or time.is_dated) or all(placed[clock.index] is not time for clock in clocks):
        return
    for span, clock in zip(spans, clocks, strict=True):
        own = placed[clock.index]
        if own is not time:
            own.aside = "the times of other columns"
        if not np.array_equal(own.values, time.values, equal_nan=True):
            for column in placed[span]:
                column.doubt = (
                    f"{column.label} has its own times in column {own.position}, but was put on those of column "
                    f"{time.position}. Without {flag('time')}, each group of columns keeps its own"
                )
