"""The rows of a text table as columns: pandas parses them, once their layout is known."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.columns import cells, vectors
from koopnet.readers.columns.sheet import BESIDE, Column, Options, Sheet, counted, flag, quoted
from koopnet.readers.text import blocks, dialect, parsing, rewriting
from koopnet.readers.text.dialect import SPACE

# More lines than this below the data are not a footer.
_FOOTER_LINES = 20
# A comment after the cells. A pattern that starts with a literal is searched many times faster.
_INLINE = re.compile(rb"#(?<=[ \t]#) ")
_FORTRAN = re.compile(r"[-+]?\d*\.\d*[dD][-+]?\d+")


@dataclass(frozen=True)
class Body:
    """The rows of a table: `data[offset:]`, which starts at line `first_line` (from 1) of the file.

    `beside` lists the columns that are no part of the table, and `solid` spans of `data` that hold only rows.
    """

    data: bytes
    offset: int
    first_line: int
    separator: str
    width: int
    repeatable: Sequence[str] = ()
    comment: str = dialect.COMMENT
    beside: frozenset[int] = frozenset()
    solid: Sequence[tuple[int, int]] = ()


def read_body(body: Body, titles: Sequence[str], units: Sequence[str], sheet: Sheet, options: Options) -> str:
    """Parse the rows into the sheet's columns. Returns the decimal mark."""
    data, offset, skipped = _without_extras(body, sheet)
    sample = [dialect.split_line(line, body.separator) for line in blocks.sample(data, offset)[: blocks.TYPICAL]]
    if not sample:
        raise KoopnetError(f"{sheet.source} has no rows of numbers. Check that the export finished")
    words = [cell for row in sample for j, cell in enumerate(row[: dialect.MOST_CELLS]) if j not in body.beside]
    decimal = options.decimal or cells.decimal_mark(words)
    if decimal is None and body.separator == ";" and any("," in word for word in words):
        decimal = ","  # the reason for semicolons
    if decimal == ",":
        sheet.notes.append("numbers have a decimal comma")
    if any(map(_FORTRAN.fullmatch, words)) and all(cells.to_number(word) is not None for word in words):
        data = data.translate(bytes.maketrans(b"dD", b"eE"))

    # The line of each row is its own number plus the lines skipped before it.
    rows_before = np.array(skipped, dtype=int) - np.arange(len(skipped))

    def place(row: int) -> str:
        return f"line {body.first_line + row + np.searchsorted(rows_before, row, 'right')}"

    sheet.place = place
    width = body.width if body.separator == SPACE else max(body.width, len(titles))
    columns = parsing.parse(data, offset, body.separator, width, decimal, sheet)
    if sheet.rest is None:
        columns = [np.full(len(values), np.nan) if j in body.beside else values for j, values in enumerate(columns)]
        columns = parsing.check_lengths(data, offset, body.separator, columns, sheet)
    elif data is body.data and not body.beside and len(columns[0]) > blocks.SAMPLE_LINES:
        columns = parsing.parse_rest(sheet.rest, body.first_line - 1, body.separator, decimal, columns)
    else:
        raise parsing.NotPlainError
    titles = [*titles, *[""] * len(columns)][: len(columns)]
    units = [*units, *[""] * len(columns)][: len(columns)]
    for index, (values, title, (name, unit)) in enumerate(
        zip(columns, titles, naming.split_titles(titles), strict=True)
    ):
        is_stated = units[index] not in ("", "-") and not naming.is_unit(unit)  # brackets may hold a remark
        column = Column(name, values, units[index] if is_stated else unit, title, index + 1)
        parts = vectors.expand(column, place) if values.dtype == object else []
        if index in body.beside:
            column.aside = BESIDE
        elif values.dtype == object and not parts:
            cells.interpret(column, place, options, decimal)
        sheet.columns += parts or [column]
    sheet.renumber()
    while len(sheet.columns) > 1 and not sheet.columns[-1].name and sheet.columns[-1].is_empty:
        sheet.columns.pop()  # trailing separators
    if any(titles):
        _check_unnamed(sheet)
    if body.separator == ";" and decimal is None:
        _question_points(sample, sheet)
    return decimal or "."


def _without_extras(body: Body, sheet: Sheet) -> tuple[bytes, int, list[int]]:
    """The body less comments, blank rows, repeated headers and a footer; and the lines taken from it."""
    data, offset = body.data, body.offset
    if offset == 0 and re.match(rb'[ \t,;|"\f]*[\n#%!/`]', data):
        data, offset = b"\n" + data, 1
    hash_at = data.find(b"#", offset)
    if hash_at >= 0 and _INLINE.search(data, hash_at) and data.find(b'"', offset) < 0:
        data = data[:offset] + re.sub(rb"(?<=\d)[ \t]+# [^\n]*", b"", data[offset:])
    solid = body.solid if data is body.data else ()
    data = _without_footer(data, offset, body, sheet)
    header = "|".join(body.repeatable) or "(?!)"
    blank = '(?P<blank>(?:[ \t,;|"\f]|\xa0)*+)'
    extra = rf"\n(?![-\d])(?:{blank}|[ \t]*+(?:(?P<header>{header})[ \t]*|{body.comment}[^\n]*))(?=\n)"
    skipped: list[int] = []
    pieces, comments = [], 0
    position, line = max(offset - 1, 0), 0 if offset else 1
    pattern = re.compile(extra.encode())
    spans = zip([position, *(end - 1 for _, end in solid)], [*(start for start, _ in solid), len(data)], strict=True)
    for match in chain(*(pattern.finditer(data, max(start, position), end) for start, end in spans)):
        line += data.count(b"\n", position, match.start())
        pieces.append(memoryview(data)[position : match.start()])
        row = line - len(skipped)
        skipped.append(line)
        if match.lastgroup == "header":
            sheet.breaks.append(row)
        elif match.lastgroup == "blank":
            if match[0][1:] != rewriting.FOLDED:
                sheet.blanks.append(row)
        else:
            comments += not match[0].strip().startswith(b"```")
            sheet.blanks.append(row)
        position, line = match.end(), line + 1
    if not skipped:
        return data, offset, []
    end = line - len(skipped) + (position < len(data) - 1)  # a blank after the last row is no gap
    sheet.blanks = sorted({row for row in sheet.blanks if 0 < row < end})
    if comments:
        sheet.notes.append(f"skipped {counted(comments, 'comment')} among the data")
    pieces.append(memoryview(data)[position:])
    return b"".join(pieces), min(offset, 1), skipped


def _without_footer(data: bytes, offset: int, body: Body, sheet: Sheet) -> bytes:
    first = dialect.split_line(data[offset : data.find(b"\n", offset)].decode(), body.separator)
    usual_first = cells.kind_of(first[0]) if first else "empty"
    end = cut = len(data)
    for _ in range(_FOOTER_LINES):
        start = data.rfind(b"\n", 0, end - 1) + 1
        if start <= offset:
            break
        line = data[start : end - 1].decode()
        if not (dialect.is_blank(line) or re.match(rf"\s*{body.comment}", line)):
            if line.count('"') % 2 or not dialect.is_footer(line, body.separator, usual_first):
                break
            sheet.notes.append(f"left out {quoted(line)} below the data")
            cut = start
        end = start
    return data[:cut]


def _check_unnamed(sheet: Sheet) -> None:
    """Under a header, a first column with no name is an index, and a last one is suspect."""
    first, last = sheet.columns[0], sheet.columns[-1]
    if not first.name and first.is_numeric and len(sheet) > 1:
        is_whole = np.isfinite(first.values).all() and np.all(first.values == np.rint(first.values))
        if is_whole and np.median(np.diff(first.values)) == 1:
            first.aside = "row numbers"
    if not last.name and last.is_numeric and np.isnan(last.values).mean() > 0.5 and len(sheet.columns) > 1:
        row = int(np.argmin(np.isnan(last.values)))
        last.problem = (
            f"{sheet.place(row)}: a number stands beyond the last named column, so the row may be shifted. "
            f"Correct the line, or choose the variables with {flag('columns')}"
        )


def _question_points(sample: list[list[str]], sheet: Sheet) -> None:
    """With semicolons, 987 beside 1.234 and no other point or comma may well be thousands."""
    for index, column in enumerate(sheet.columns):
        words = [row[index] for row in sample if index < len(row)]
        if column.is_numeric and any("." in word for word in words) and any(word.isdigit() for word in words):
            column.doubt = f"points in {column.label} were read as decimal points. Confirm with {flag('decimal')}"
