"""Text rewritten so that each line is a row and each separator parts two cells. Lines keep their numbers."""

import csv
import io
import re
from collections.abc import Sequence

from koopnet.errors import KoopnetError
from koopnet.readers.columns import vectors
from koopnet.readers.columns.sheet import Sheet
from koopnet.readers.text import dialect

# Stands for a line that was folded into the one above.
FOLDED = b"\f"
# A quote that stays open for more lines than this is a slip, not a cell.
_MOST_FOLDED = 50
_NEITHER = bytes(set(range(256)) - set(b'"\n'))
_CLOSED = rb'[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+'
_BROKEN = rb'(?<![^\n,;\t| ])"(?:[^"\n]|"")*+(?:\n(?:[^"\n]|"")*+){1,%d}+"(?=[\n,;\t| ])' % _MOST_FOLDED
_BROKEN_ROW = re.compile(rb"^(?![ \t]*[#%%!])(?:%s%s)++%s$" % (_CLOSED, _BROKEN, _CLOSED), re.MULTILINE)
# Fixed-width output leaves no space before a minus sign: 1.25-0.50.
TOUCHING = re.compile(rb"(\.\d++(?:[eEdD][-+]\d++)?+)(?=-\d*+\.\d)")
_BARE_VECTOR = re.compile(rf'"[^"\n]*"|(?<![\w)\]])({vectors.VECTOR.pattern})'.replace(r"\s", r" \t"))


def fold_quoted(data: bytes) -> bytes:
    """Each row with line breaks inside its quotes as one line."""
    if (last := data.rfind(b'"')) < 0:
        return data
    end = data.find(b"\n", last) + 1
    if b'"' not in data[:end].translate(None, _NEITHER).replace(b'""', b""):  # every line closes its quotes
        return data
    head, changes = _BROKEN_ROW.subn(
        lambda row: row[0].replace(b"\n", b" ") + (b"\n" + FOLDED) * row[0].count(b"\n"), data[:end]
    )
    return head + data[end:] if changes else data


def _is_bare(match: re.Match[str]) -> bool:
    return bool(match[1]) and vectors.is_vector(match[1])


def masked(line: str) -> str:
    """The line with one number in place of each vector that stands in brackets but not in quotes."""
    return _BARE_VECTOR.sub(
        lambda match: f"{len(vectors.components(match[1]))}e0" if _is_bare(match) else match[0], line
    )


def vector_sizes(line: str, separator: str) -> list[int]:
    """The numbers in each cell of a row with such vectors."""
    marked = _BARE_VECTOR.sub(
        lambda match: "\0" * len(vectors.components(match[1])) if _is_bare(match) else match[0], line
    )
    return [max(1, cell.count("\0")) for cell in dialect.split_line(marked, separator)]


def unbracketed(data: bytes, separator: str) -> bytes:
    """The components of each such vector as cells."""
    text = _BARE_VECTOR.sub(
        lambda match: separator.join(vectors.components(match[1])) if match[1] else match[0], data.decode()
    )
    return text.encode()


def transposed(data: bytes, separator: str, sheet: Sheet) -> bytes:
    """The columns as comma-separated lines."""
    lines = [line for line in data.decode().split("\n") if not (dialect.is_blank(line) or dialect.is_comment(line))]
    rows = [dialect.split_line(line, separator) for line in lines]
    if len({len(row) for row in rows}) > 1:
        raise KoopnetError(f"{sheet.source}: its rows differ in length, so it cannot be transposed. Pad them")
    return as_csv(list(zip(*rows, strict=True)))


def as_csv(rows: Sequence[Sequence[object]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue().encode(errors="replace") or b"\n"
