"""Where the table is in a text: the largest regular block of numbers, and the blocks that continue it."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from koopnet import naming
from koopnet.readers.text import dialect
from koopnet.readers.text.dialect import MOST_CELLS, kinds_of

# Rows that show what a row of data looks like.
TYPICAL = 40
# A sample has this many lines that start like data, and never more bytes than this.
SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**21
# A header stands within this many lines above its rows, and within this many bytes.
_HEADER_LINES = 8
_HEADER_BYTES = 2**16
# A table whose header names a time counts for this many times its size, since a time series is wanted.
_TIMED = 10
# The largest stretches, which are looked at closely.
_CONTENDERS = 20

_DIGIT = r"(?:[-+.(\[ ]|\xe2\x88\x92|\xe2\x80\x93|\xc2\xa0)*+(?:\d|\xef\xbc[\x90-\x99])"
_MONTH = r"(?i:(?:[a-z]{3,9},? )?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[-. ]++\d)"
_LEAD = rf'[ \t,;|"]*+(?:{_DIGIT}|{_MONTH}|(?:NaN|nan)\b)'
_ROW = rf"(?:[-\d]\d|{_LEAD}).*+\n"
_LABELLED = (
    rf'(?!{_LEAD}|[ \t]*"?{dialect.COMMENT})(?:[^ \t,;|"\n]*+[ \t,;|"]++)+?(?:{_DIGIT}|(?:NaN|nan|NA|n/a)\b).*+\n'
)
_SKIPPED = rf'(?:[ \t,;|"\f]|\xc2\xa0)*+\n|[ \t]*"?{dialect.COMMENT}.*+\n'
# A label and a number, which is the common case and quickly matched; or a label whose values are missing.
_LIKE_LABELLED = rf"[A-Za-z]\w*+[,;\t]-?\d.*+\n|[A-Za-z]\w*+[,;\t]++\n|{_LABELLED}"
_OTHERS = rf"(?P<skipped>(?:{_SKIPPED})++)|(?P<words>.*+\n)"
_STRETCH = re.compile(rf"(?P<rows>(?:{_ROW})++)|(?P<labelled>{_LABELLED}(?:{_LIKE_LABELLED})*+)|{_OTHERS}".encode())
_INTERRUPTED = re.compile(rf"(?:(?:{_SKIPPED})*+{_ROW})*+".encode())
_STEPS = re.compile(r"(?i)\W*step[\s,;|]+[a-z]")
_TOKEN = re.compile(rb'[^\s,;|"()\[\]]+')
_NUMBER = re.compile(rb"(?<![\w.:/-])(?:[-+]?\.?\d|(?:NaN|nan|NA|n/a)\b)")


@dataclass
class Stretch:
    """Like lines in `data[start:end]`: they start with a number, or with a label that numbers follow.

    `solid` lists its long spans that have no blank line or comment.
    """

    start: int
    end: int
    is_labelled: bool
    numbers: int
    size: float
    solid: list[tuple[int, int]] = field(default_factory=list)


@dataclass
class Block:
    """Rows of one shape in `data[start:end]`, under the lines that begin at `above`."""

    above: int
    start: int
    end: int


@dataclass(frozen=True)
class Shape:
    """What the table's rows have in common: which cells are mostly values, and how many cells there are."""

    separator: str
    dense: tuple[int, ...]
    width: int

    @classmethod
    def of(cls, lines: list[str], separator: str) -> "Shape":
        rows = [kinds_of(dialect.split_line(line, separator)) for line in lines]
        width = max(map(len, rows), default=0)
        values = [sum(row[j] == "value" for row in rows if j < len(row)) for j in range(width)]
        return cls(separator, tuple(j for j in range(width) if 2 * values[j] > max(values)), width)

    def count(self, line: str) -> tuple[int, int, int]:
        """How many of the dense cells of a line are values, text, and written at all."""
        cells = dialect.split_line(line, self.separator)
        cells = [cells[j] for j in self.dense if j < len(cells)]
        kinds = kinds_of(cells)
        return kinds.count("value"), kinds.count("text"), sum(map(bool, cells))

    def fits(self, line: str, is_labelled: bool) -> bool:
        cells = dialect.split_line(line, self.separator)[:MOST_CELLS]
        if len(cells) <= max(self.dense, default=0) or kinds_of(cells[self.width : self.width + 1]) == ["value"]:
            return False
        if self.dense and not cells[self.dense[0]]:
            return False
        values, texts, written = self.count(line)
        return 2 * written > len(self.dense) and (not texts if is_labelled else values >= texts)

    def could_head(self, line: str) -> bool:
        texts = self.count(line)[1]
        return texts >= max(min(2, len(self.dense)), len(self.dense) / 2) or (texts > 0 and _names_time(line))


def sample(data: bytes, start: int = 0, end: int | None = None) -> list[str]:
    """The lines from `start` on: enough rows to judge by."""
    lines, rows = [], 0.0
    for position, line in _lines(data, start, end):
        lines.append(line)
        rows += 1 if re.match(r'[\s,;"]*[-+.]?\d', line) else 0 if dialect.is_comment(line) else 0.1
        if rows >= SAMPLE_LINES or (position - start > _SAMPLE_BYTES and rows >= 3):
            break
    return lines if any(line.strip() for line in lines) else []


def _lines(data: bytes, start: int, end: int | None) -> Iterator[tuple[int, str]]:
    stream = io.BytesIO(data)
    stream.seek(start)
    for line in stream:
        if end is not None and start >= end:
            return
        yield start, line[:-1].decode()
        start += len(line)


def _line_at(data: bytes, position: int) -> bytes:
    """The line that holds this byte, or the one before if that is blank."""
    position -= position > 0 and data[position - 1 : position + 1] == b"\n\n"
    return data[data.rfind(b"\n", 0, position) + 1 : data.find(b"\n", position)]


def starts_like_a_row(line: str) -> bool:
    return bool(re.match(_LEAD.encode(), line.encode()))


def line_number(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def plain(lines: list[str]) -> list[str]:
    return [dialect.uncommented(line) for line in lines if not (dialect.is_blank(line) or dialect.is_comment(line))]


def lines_above(data: bytes, start: int, end: int) -> list[str]:
    """The last lines of `data[start:end]` that are not blank."""
    if end - start > _HEADER_BYTES:
        start = data.rfind(b"\n", 0, end - _HEADER_BYTES) + 1
    return [line for line in data[start:end].decode().split("\n") if not dialect.is_blank(line)][-_HEADER_LINES:]


def _names_time(line: str) -> bool:
    """Whether a line has a title such as `Time (s)`, and is no setting such as `Time: 9:05`."""
    words = re.findall(r"[^\W\d_]+", line[:1000])
    return any(map(naming.says_time, words)) and not re.search(r"\d[:/.-]\d|=\s*[-+.]?\d", line)


def stretches(data: bytes, start: int) -> list[Stretch]:
    """The lines with numbers, from `start` on. Blank lines and comments do not part like ones."""
    found: list[Stretch] = []
    is_open, interruptions = False, 0
    while match := _STRETCH.match(data, start):
        start = match.end()
        if match.lastgroup in ("skipped", "words"):
            is_open &= match.lastgroup == "skipped"
            continue
        is_labelled = match.lastgroup == "labelled"
        line = _line_at(data, (match.start() + match.end() - 1) // 2)
        numbers = len(_NUMBER.findall(line))
        weight = float(numbers)
        if is_labelled:  # a label with one number is a setting, and one with few numbers is prose
            after = len(_NUMBER.findall(re.split(rb"[,;\t|=]|: ", line, maxsplit=1)[-1]))
            weight = max(after - 1, 0) * (numbers / max(1, len(_TOKEN.findall(line)))) ** 2
        is_continued = is_open and (found[-1].is_labelled, found[-1].numbers) == (is_labelled, numbers)
        interruptions += is_continued
        if is_continued and interruptions > SAMPLE_LINES and (rest := _INTERRUPTED.match(data, start)):
            start = rest.end()  # blank lines and comments are this file's habit, and part no tables
        size = weight * (start - match.start()) / (len(line) + 1)
        if is_continued:
            found[-1].end, found[-1].size = start, found[-1].size + size
        else:
            found.append(Stretch(match.start(), start, is_labelled, numbers, size))
        if match.lastgroup == "rows" and match.end() - match.start() > _HEADER_BYTES:
            found[-1].solid.append(match.span())
        is_open = True
    return found


def is_one_line(data: bytes, stretch: Stretch) -> bool:
    return data.find(b"\n", stretch.start) + 1 == stretch.end


def is_timed(data: bytes, stretch: Stretch) -> bool:
    """Whether the header names a time or steps. Rows that each have their own label are a summary, as of timings."""
    labels = (
        [re.split(r"[\s,;|]", row.strip())[0] for row in typical_rows(data, stretch)] if stretch.is_labelled else []
    )
    if labels and len(set(labels)) == len(labels) < TYPICAL // 2:
        return False
    return any(_names_time(line) or _STEPS.match(line) for line in lines_above(data, 0, stretch.start)[-3:])


def largest(data: bytes, found: list[Stretch]) -> Stretch:
    """The stretch with the most numbers; of equals, the first."""

    def merit(stretch: Stretch) -> tuple[bool, float, int]:
        size = max(stretch.size, 1) * (_TIMED if is_timed(data, stretch) else 1)
        return not is_one_line(data, stretch) or stretch.size > TYPICAL, round(size), stretch.end - stretch.start

    if len(found) == 1:
        return found[0]
    return max(sorted(found, key=lambda each: (-each.size, each.start - each.end))[:_CONTENDERS], key=merit)


def first(data: bytes, found: list[Stretch]) -> Stretch:
    """The rows under a given header: the first stretch, but for a line of units."""
    return next((each for each in found[:2] if not (each.is_labelled and is_one_line(data, each))), found[0])


def typical_rows(data: bytes, stretch: Stretch) -> list[str]:
    rows = plain(sample(data, stretch.start, stretch.end))
    return rows[len(rows) // 3 :][-TYPICAL:]


def blocks(data: bytes, found: list[Stretch], anchor: Stretch, shape: Shape, top: int) -> list[Block]:
    """The stretches shaped like the anchor, joined unless a header parts them.

    Other words between such rows stay among them, so that they are reported and no rows are lost.
    """
    result: list[Block] = []
    repeated = None  # the lines between two runs, once they have been judged
    for stretch in found:
        between = (
            data[result[-1].end : stretch.start] if result and stretch.start - result[-1].end < _HEADER_BYTES else b""
        )
        if between == repeated and stretch.numbers == anchor.numbers:
            result.append(Block(result[-1].end, stretch.start, stretch.end))
            continue
        if stretch is not anchor and not fits(data, stretch, shape):
            continue
        if result and not _has_header(data, result[-1].end, stretch.start, shape, anchor.is_labelled):
            result[-1].end = stretch.end
        else:
            result.append(Block(result[-1].end if result else top, stretch.start, stretch.end))
            repeated = between or None
    added: dict[bytes, int] = {}
    for block, following in zip(result, [*result[1:], None], strict=True):
        between = data[block.end : following.start] if following else b""
        if between not in added:
            added[between] = (
                _end_of_rows(data, block.end, following.start if following else len(data), shape) - block.end
            )
        block.end += added[between]
        if following:
            following.above = block.end
    return result


def fits(data: bytes, stretch: Stretch, shape: Shape) -> bool:
    places = (stretch.end - 1, (stretch.start + stretch.end) // 2, stretch.start)
    lines = (dialect.uncommented(_line_at(data, place).decode()) for place in places)
    return any(shape.fits(line, stretch.is_labelled) for line in lines)


def _has_header(data: bytes, start: int, end: int, shape: Shape, is_labelled: bool) -> bool:
    """One line of words squeezed between rows is more likely damage, unless it names the time."""
    headers = [line for line in plain(lines_above(data, start, end)) if shape.could_head(line)]
    return bool(headers) and (is_labelled or data.count(b"\n", start, end) > 1 or _names_time(headers[0]))


def _end_of_rows(data: bytes, end: int, limit: int, shape: Shape) -> int:
    """Take in the adjoining rows that lack their numbers, or whose first number is mistyped."""
    is_parted = False
    for position, line in _lines(data, end, limit):
        if dialect.is_blank(line) or dialect.is_comment(line):
            is_parted |= dialect.is_blank(line)
            continue
        values, texts, written = shape.count(line)
        is_adjoining = position == end
        is_mistyped = texts == 1 and values == len(shape.dense) - 1 > 0 and re.match(r'[\s"]*\S?[.,]?\d', line)
        is_lacking = not texts and (written > values or len(dialect.split_line(line, shape.separator)) > 1)
        cells = dialect.split_line(line, shape.separator)
        is_row = values and (not is_parted or (len(cells) == shape.width and sum(map(bool, cells)) > 1))
        is_attached = is_adjoining or written == len(shape.dense) or (is_row and cells[shape.dense[0]])
        if not (is_lacking and is_attached) and not (is_mistyped and is_adjoining):
            break
        end = data.find(b"\n", position) + 1
    return end
