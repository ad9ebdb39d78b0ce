"""How the lines of a text table divide into cells."""

import csv
import re
from collections import Counter

from koopnet.readers.columns import vectors
from koopnet.readers.columns.cells import kind_of
from koopnet.readers.columns.dates import looks_dated

SPACE = " "  # stands for any run of spaces and tabs
# A spreadsheet's #N/A in the first column is a cell, not a comment.
COMMENT = r"(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])|%|//|!|```)"
_IS_COMMENT = re.compile(rf"\s*\"?{COMMENT}")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# Cells that are classified on each line, so that very wide tables cost no more.
MOST_CELLS = 200
# A separator is on this share of the lines; the rest may be titles or totals.
_PRESENT = 0.6
MARKER = re.compile(r"^\s*(?:[#%!]+|//)\s*(?:(?:columns?|fields?|variables?)\s*[:=]\s*)?", re.IGNORECASE)
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|std|stdev|min|max|count):?",
    re.IGNORECASE,
)


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0\f')


def is_footer(line: str, separator: str, usual_first: str) -> bool:
    """Whether a line below the data is a remark or a row of totals."""
    cells = split_line(line, separator)[:MOST_CELLS]
    kinds = kinds_of(cells)
    if "text" not in kinds:
        return False
    first = kinds.index("text")
    if "value" not in kinds[:first] and _TOTAL.fullmatch(cells[first]):
        return True
    is_remark = "value" not in kinds or (separator == SPACE and kinds.count("text") > kinds.count("value"))
    return is_remark and first == 0 and (usual_first != "text" or len(cells) == 1)


def uncommented(line: str) -> str:
    """The line without a comment after its cells."""
    return line if "# " not in line or '"' in line or is_comment(line) else re.split(r"(?<=\d)[ \t]+# ", line)[0]


def is_comment(line: str) -> bool:
    return bool(_IS_COMMENT.match(line))


def split_line(line: str, separator: str) -> list[str]:
    """The cells, unquoted and trimmed."""
    if separator == SPACE:
        return [inside or word for inside, word in _WORD.findall(line)] if '"' in line else line.split()
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [cell.strip('"') for cell in cells]
    return [cell.strip() for cell in cells]


def kinds_of(cells: list[str]) -> list[str]:
    """'value', 'empty' or 'text' for each of the first cells. A vector is a value."""
    return [
        "value" if (kind := kind_of(cell)) == "text" and vectors.is_vector(cell) else kind
        for cell in cells[:MOST_CELLS]
    ]


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that makes values of most of these lines of data."""
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    best, best_score = None, 0.0
    for separator in "\t;|,":
        if sum(len(split_line(line, separator)) > 1 for line in lines) < _PRESENT * len(lines):
            continue
        if separator == "," and decimal == "," and not any('"' in line for line in lines):
            continue
        score = _share_of_values(lines, separator)
        # A comma that only splits numbers in two must not beat the semicolon between them.
        if score > best_score and (best is None or separator != "," or score == 1 or best_score < 0.5):
            best, best_score = separator, score
    if best is None:
        # One column of quoted or spaced values, such as "1 234,5", is still one column.
        return SPACE
    is_spaced = best_score < 1 and _share_of_values(lines, SPACE) == 1
    if is_spaced and not any(map(looks_dated, split_line(lines[0], best)[:MOST_CELLS])):
        return SPACE
    return SPACE if best == "\t" and _is_padded(lines) else best


def _share_of_values(lines: list[str], separator: str) -> float:
    kinds = Counter(kind for line in lines for kind in kinds_of(split_line(line, separator)))
    return kinds["value"] / max(1, kinds["value"] + kinds["text"])


def _is_padded(lines: list[str]) -> bool:
    """Whether tabs are repeated to line the columns up: equally many values, in changing places."""
    rows = [split_line(line.rstrip(), "\t") for line in lines]
    filled = {sum(map(bool, row)) for row in rows}
    return len(filled) == 1 and len({len(row) for row in rows}) > 1 and len(lines) > 2 and min(filled) > 1
