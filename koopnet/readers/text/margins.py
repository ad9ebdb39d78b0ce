"""What stands round a table: the columns beside it, and the settings that they and the lines above state."""

import re
from itertools import groupby

from koopnet import naming
from koopnet.readers.columns.cells import kind_of
from koopnet.readers.columns.settings import Setting, names_interval
from koopnet.readers.text import dialect
from koopnet.readers.text.dialect import MOST_CELLS, SPACE

# `key: value` or `key = value`, of which a cell may hold several; or a key, spaces and a number.
_ASSIGNED = re.compile(r"([^:=]{1,60}?)\s*[:=]\s*(\S.*?)(?=\s+\S+\s*=|\s+[^\W\d]\w*: |$)")
_SPACED = re.compile(r"([^\W\d][^:=]{0,60}?)\s+([-+]?\.?\d.*)")
# No setting is this long.
_LONGEST_LINE = 2000


def side_columns(rows: list[list[str]], header: list[str]) -> set[int]:
    """The columns beside the table, given its first rows and the line above them.

    They stop while the table goes on, and either an empty column parts them from it or they are labels with values.
    """
    width = max(map(len, rows), default=0)
    if all(all(row[: width - 1]) and len(row) == width for row in rows):
        return set()
    grid = [[*row, *[""] * (width - len(row))] for row in [header[:width], *rows]]
    columns = [[row[j] for row in grid] for j in range(width)]
    depth = [max((k for k, cell in enumerate(column) if cell), default=0) for column in columns]
    groups = [list(js) for is_used, js in groupby(range(width), lambda j: any(columns[j])) if is_used]
    if not groups:
        return set()
    table = max(groups, key=lambda js: sum(kind_of(cell) == "value" for j in js for cell in columns[j][-10:]))
    side: set[int] = set()
    for js in groups:
        is_channel = any(_is_clock(columns[j][0]) for j in js) or (len(js) == 1 and bool(columns[js[0]][0]))
        is_short = 2 * max(depth[j] for j in js) < len(rows) and not is_channel
        if js is not table and (is_short or _is_list([columns[j] for j in js], is_apart=True)):
            side.update(js)
    for size in (3, 2):  # label, value and perhaps unit
        for js in (table[:size], table[-size:]):
            if len(table) > size and not side & set(js) and _is_list([columns[j] for j in js], is_apart=False):
                side.update(js)
    return side


def _is_clock(title: str) -> bool:
    return any(map(naming.says_time, re.findall(r"[^\W\d_]+", title)))


def _is_list(columns: list[list[str]], is_apart: bool) -> bool:
    """Whether these columns, each with the cell above it first, are labels and their values."""
    labels = [cell for cell in columns[0][1:] if cell]
    if len(columns) < 2 or not labels or len(set(labels)) < len(labels) or "value" in map(kind_of, labels):
        return False
    if any(
        cell and not label for column in columns[1:] for label, cell in zip(columns[0][1:], column[1:], strict=True)
    ):
        return False
    is_mixed = {"text", "value"} <= set(map(kind_of, columns[1][1:]))
    if columns[0][-1] and not is_mixed:
        return False
    if is_apart:
        return True
    is_titled = kind_of(columns[1][0]) == "text" and not is_mixed
    has_third = len(columns) > 2 and "value" in map(kind_of, columns[2][1:])
    return bool(columns[0][1]) and any(columns[1][1:]) and not is_titled and not has_third


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of a line of settings, which need not use the table's separator."""
    line = dialect.MARKER.sub("", line[:_LONGEST_LINE])
    if separator != ",":
        cells = re.split(r"[\t;|]|(?<!\d),|,(?!\d)" + (r"|(?<=[^\s:=])\s{2,}(?![:=\s])" * (separator == SPACE)), line)
        return [cell.strip(' "') for cell in cells]
    cells = []
    for cell in dialect.split_line(line, ","):
        if cells and re.search(r"[:=]\s*[-+]?\d+$", cells[-1]) and cell[:1].isdigit():  # rate: 1,000 Hz
            cells[-1] += f",{cell}"
        else:
            cells += [part.strip() for part in re.split(r"[\t;]", cell)]
    return cells


def _key(line: str, separator: str) -> str:
    """The key of a line that is a key and a number, perhaps with a unit; else nothing."""
    row = [cell for cell in cells_of(line, separator)[:MOST_CELLS] if cell]
    if (
        row
        and (assigned := _ASSIGNED.match(row[0]))
        and re.match(r"[-+.]?\d", assigned[2])
        and assigned[1][-1:].isalpha()
    ):
        return assigned[1]
    is_pair = dialect.kinds_of(row) in (["text", "value"], ["text", "value", "text"])
    return row[0] if is_pair and not re.search(r"\d", row[0]) else ""


def end_in_settings(lines: list[str], separator: str) -> bool:
    """Whether the last of the lines above a table's rows is a setting, and so neither a header nor a mistyped row."""
    keys = [_key(line, separator) for line in lines[-2:]]
    return bool(keys and keys[-1]) and (all(keys[:-1] or [""]) or names_interval(keys[-1]))


def settings(rows: list[list[str]]) -> list[Setting]:
    """Each key with what follows it: in its own cell, in the next cells, or in the cell below."""
    found = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for j, cell in enumerate(row[:MOST_CELLS]):
            if not cell[:1].isalpha():
                continue
            following = tuple(filter(None, row[j + 1 : MOST_CELLS]))
            if assigned := _ASSIGNED.findall(cell):
                found += [Setting(key.strip(), (value,)) for key, value in assigned]
            elif spaced := _SPACED.fullmatch(cell):
                found.append(Setting(spaced[1], (spaced[2],)))
            elif j < len(below) and kind_of(below[j]) == "value" and not (following and following[0][-1].isdigit()):
                found.append(Setting(cell, (below[j],)))
            elif following:
                found.append(Setting(cell.rstrip(":= "), following))
    return found
