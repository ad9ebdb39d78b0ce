"""The lines above a table's rows that give its names and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.columns import vectors
from koopnet.readers.columns.cells import kind_of
from koopnet.readers.columns.dates import looks_dated
from koopnet.readers.columns.sheet import Sheet, counted, flag, quoted
from koopnet.readers.text import margins
from koopnet.readers.text.dialect import MARKER, MOST_CELLS, SPACE, is_comment, kinds_of, split_line

# Group names, names, units and one more: the most rows that a header has.
HEADER_ROWS = 4
# In a comment, longer words are more likely prose than too few names.
_SYMBOL = 3
# A title with a description in quotes before its symbol, and perhaps a keyword that opens the line: "Time" t / s
_DESCRIBED = re.compile(r'(?:\w+=)?\s*"[^"]+" +([^"\s][^"]*)')
_PROSE = frozenset({"the", "of", "from", "by", "with", "for", "and", "on", "at", "is", "data", "=", ":"})


@dataclass
class Layout:
    """The shape of a table.

    Attributes:
        start: the index of the first line of data.
        width: the most cells on a line of data in the sample.
        filled: the columns up to the last that holds anything.
        occupied: those of the first columns that hold anything. Above the others there may be settings.
        titles: the header's cells, if there is one.
        units: the cells of the row of units, if there is one.
        repeatable: patterns for the lines that may come again before each run.
        used: the lines that gave the titles and the units.
        symbols: the titles without their descriptions, if they have any.
        sizes: the columns that each name of the header stands for, if the rows held vectors.
        first_line: the number in the file of the line with index 0.
    """

    start: int
    width: int
    filled: int
    occupied: frozenset[int]
    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    repeatable: list[str] = field(default_factory=list)
    used: list[int] = field(default_factory=list)
    symbols: list[str] = field(default_factory=list)
    sizes: Sequence[int] = ()
    first_line: int = 1

    def over_data(self, cells: list[str]) -> list[str]:
        return [cell for j, cell in enumerate(cells[:MOST_CELLS]) if j in self.occupied]


def filled_width(row: list[str]) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _header_cells(line: str, separator: str, layout: Layout) -> list[str]:
    """A cell for each column, if there is a way. The name of a vector goes to each of its components."""
    cells = _split_header(line, separator, layout.filled)
    if layout.sizes and filled_width(cells) != layout.filled:
        names = _split_header(line, separator, len(layout.sizes))
        if filled_width(names) == len(layout.sizes):
            return [title for name, size in zip(names, layout.sizes, strict=False) for title in _spread(name, size)]
    return cells


def _spread(title: str, size: int) -> list[str]:
    if size == 1 or (naming.is_unit(title) and not title.isalnum()):
        return [title] * size
    return vectors.component_titles(*naming.split_titles([title])[0], size)


def _split_header(line: str, separator: str, filled: int) -> list[str]:
    """The line split in whichever way gives `filled` cells, else in the data's way."""
    if is_comment(line):
        line = MARKER.sub("", line)
    own = split_line(line, separator)
    words = split_line(line, SPACE)
    if separator != SPACE and filled_width(own) > 1:
        return [naming.tidy(cell) for cell in own]
    with_units = re.findall(r'"[^"]*"|[^\s(\["]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))*\S*|[(\[][^)\]]*[)\]]', line)
    ways = [split_line(line, mark) for mark in "\t,;" if mark in line]
    ways += [re.split(r"\s{2,}", line.strip()), [word.strip('"') for word in with_units], words]
    if separator != SPACE:  # a title has words too; only a comment is likely to be written in another style
        ways = [own, *(ways if any(map(naming.says_time, words[:1] + ways[0][:1])) else [])]
    fitting = next((way for way in ways if filled_width(way) == filled), None)
    return [naming.tidy(cell) for cell in fitting or (own if separator != SPACE else ways[-2])]


def read_header(
    layout: Layout, above: dict[int, str], separator: str, data: list[list[str]], sheet: Sheet
) -> list[int]:
    """Fill in the titles and the units. Returns the lines that gave them."""
    cells = {
        i: _header_cells(line, separator, layout)
        for i, line in above.items()
        if any(letter.isalnum() for letter in line) and not re.match(r'\s*(```|"?sep=)', line)
    }
    plain = [i for i in cells if not is_comment(above[i])]

    def fits(i: int) -> bool:
        row = cells[i]
        if i in plain and separator != SPACE:
            return (
                len(row) >= layout.filled
                and sum(map(bool, row)) >= min(2, layout.filled - 1, len(row))
                and (filled_width(row) > 1 or layout.filled == 1)
            )
        is_prose = any(cell.lower() in _PROSE or "=" in cell or cell.endswith(":") for cell in row)
        is_prose |= len(row) == 1 and ":" in row[0]
        return filled_width(row) == layout.filled and not is_prose

    def names_time(i: int) -> bool:
        row = cells[i][:MOST_CELLS]
        pairs = zip(naming.split_titles(row), [*row[1:], ""], strict=False)
        return any(naming.says_time(name) and not looks_dated(after) for (name, _), after in pairs)  # not Time,9:05

    def lists_units(i: int) -> bool:
        return _lists_units(layout.over_data(cells[i]))

    last_lines = [above[i] for i in plain[-HEADER_ROWS:]]
    if not any(map(names_time, plain[-HEADER_ROWS:])) and margins.end_in_settings(last_lines, separator):
        cells, plain = {i: row for i, row in cells.items() if i not in plain}, []

    # A last line that names only the time belongs to the line of names above it.
    *_, before, last = None, None, *cells
    if before is not None and last is not None and filled_width(cells[last]) == 1 and names_time(last):
        corner, *others = cells[before]
        if (
            layout.filled > 1
            and filled_width(cells[before]) == layout.filled
            and not names_time(before)
            and all(others)
        ):
            layout.titles = [cells[last][0], *(corner + name if name[0].isdigit() else name for name in others)]
            return [before, last]

    block = [i for i in list(cells)[-HEADER_ROWS:] if fits(i)] or [i for i in plain[-1:] if fits(i)]
    is_commented = bool(block) and block[-1] not in plain and names_time(block[-1])
    is_commented = is_commented and not any(i in plain and (i == plain[-1] or names_time(i)) for i in block)
    if any(i in plain and not lists_units(i) for i in block) and not is_commented:
        block = [i for i in block if i in plain]
    if not block:
        block = [i for i in cells if fits(i) and names_time(i)][-1:]
    is_overruled = block and plain and plain[-1] > block[-1] and not lists_units(plain[-1])
    if not block or (is_overruled and (len(cells[plain[-1]]) > 1 or not any(map(names_time, block)))):
        return _misfit_header(layout, above, cells, plain, separator, data, sheet) if cells else []

    named = next((i for i in reversed(block) if names_time(i)), block[-1])
    if named == block[-1] and len(block) > 1 and lists_units(named) and not names_time(named):
        names = [cell for cell in cells[block[-2]] if cell]
        if len(set(names)) == len(names) >= layout.filled - 1 or all(map(naming.is_unit, filter(None, cells[named]))):
            named = block[-2]
    if lists_units(named) and 0 not in layout.occupied and cells[named][0] and not names_time(named):
        return []  # a label, and a setting for each column
    _set_titles(layout, cells[named], above[named], separator)
    used = [named]
    if units := next((i for i in cells if i > named and (i in block or lists_units(i))), None):
        row = cells[units]
        if len(row) == layout.filled or (separator != SPACE and len(row) <= max(layout.width, len(cells[named]))):
            _set_units(layout, row)
            used.append(units)
    place = f"line {named + layout.first_line}, {quoted(above[named])},"
    if [cell for cell in layout.titles if cell] == [str(j) for j in range(sum(map(bool, layout.titles)))]:
        sheet.doubts.append(f"{place} was taken as column labels, not as data")
        layout.titles = ["index" if not title else "" for title in layout.titles]
    elif "value" in kinds_of(layout.over_data(layout.titles)) and not names_time(named) and not layout.units:
        sheet.doubts.append(f"{place} was taken as the header, not as data. Confirm with {flag('header_line')}")
    return used


def _lists_units(cells: list[str]) -> bool:
    row = [cell for cell in cells[:MOST_CELLS] if cell]
    return 2 * sum(map(naming.is_unit, row)) > len(row) or len(set(row)) < len(row)


def _set_titles(layout: Layout, cells: list[str], line: str, separator: str) -> None:
    layout.titles = [re.sub(r"^'(.+)'$", r"\1", cell) for cell in cells]
    described = [_DESCRIBED.fullmatch(cell.strip()) for cell in line.rstrip().split(separator)]
    if separator != SPACE and all(described):
        layout.symbols = [naming.tidy(match[1]) for match in described if match]


def _set_units(layout: Layout, cells: list[str]) -> None:
    layout.units = [cell.strip("()[] ") if naming.is_unit(cell) else cell for cell in cells]


def given_header(layout: Layout, above: dict[int, str], separator: str, sheet: Sheet) -> list[int]:
    """The titles from the first line, and the units from a line between it and the rows."""
    cells = _header_cells(above[0], separator, layout) if 0 in above else []
    if len(cells) < layout.filled or (separator == SPACE and len(cells) > layout.filled):
        raise KoopnetError(
            f"{sheet.source}, line {layout.first_line}: {quoted(above.get(0, ''))} has {counted(len(cells), 'name')} "
            f"for {counted(layout.filled, 'column')}. Give {flag('header_line')} the line of names"
        )
    _set_titles(layout, cells, above[0], separator)
    for i in list(above)[1:HEADER_ROWS]:
        row = _header_cells(above[i], separator, layout)
        if len(row) >= layout.filled and _lists_units(layout.over_data(row)):
            _set_units(layout, row)
            return [0, i]
    return [0]


def _misfit_header(
    layout: Layout,
    above: dict[int, str],
    cells: dict[int, list[str]],
    plain: list[int],
    separator: str,
    data: list[list[str]],
    sheet: Sheet,
) -> list[int]:
    """The line above the data does not have a name for each column: a title, or a header to ask about."""
    last = plain[-1] if plain else max(cells)
    names = [cell for cell in cells[last] if cell]
    occupied = sorted({j for row in data for j, cell in enumerate(row) if cell})
    if any(kind_of(name) == "value" or name.lower() in _PROSE or "=" in name for name in names):
        return []
    if len(names) == len(occupied) and last in plain and separator != SPACE:  # repeated to line up
        layout.titles = [""] * layout.filled
        for j, name in zip(occupied, names, strict=True):
            layout.titles[j] = name
        return [last]
    if len(names) == layout.filled - 1 and last in plain:
        # R leaves its row names without a title; and a space splits a timestamp in two
        is_numbered = all(row[0] == str(k + 1) for k, row in enumerate(data)) and above[last].startswith('"')
        is_split = separator == SPACE and all(map(looks_dated, data[0][:2])) and len(data[0]) > 1
        if is_numbered or is_split:
            layout.titles = ["", *names]
            return [last]
    if (
        len(names) > layout.filled
        and last in plain
        and any(naming.says_time(n) for n, _ in naming.split_titles(names[:2]))
    ):
        sheet.doubts.append(
            f"line {last + layout.first_line} has {len(names)} names for {counted(layout.filled, 'column')} "
            f"and was not used. Name the columns with {flag('names')}"
        )
    elif 1 < len(names) < layout.filled and (last in plain or all(len(name) <= _SYMBOL for name in names)):
        sheet.loose_names = tuple(names)
        return [last]
    return []
