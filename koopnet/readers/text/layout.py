"""Where the data start in a text table, and which lines above them give the names and units."""

import re
from collections import Counter
from dataclasses import dataclass, field

from koopnet.errors import KoopnetError
from koopnet.readers.columns import naming
from koopnet.readers.columns.cells import kind_of
from koopnet.readers.columns.dates import looks_dated
from koopnet.readers.columns.sheet import Sheet, counted, flag, quoted
from koopnet.readers.text.dialect import MOST_CELLS, SPACE, is_comment, split_line

# Lines at the end of the sample that show what a row of data looks like.
TYPICAL = 40
# Group names, names, units and one more: the most rows that a header has.
_HEADER_ROWS = 4
# In a comment, longer words are more likely prose than too few names.
_SYMBOL = 3
# No line of names is this long, and patterns need not be built for longer ones.
_LONGEST_HEADER = 10_000
_NUMBERED_TITLE = re.compile(r"[#%]? ?[^\W\d]{1,20}[ _#]{0,2}\d{1,9}[:,;\s]{0,50}")  # Run 1
_PROSE = frozenset({"the", "of", "from", "by", "with", "for", "and", "on", "at", "is", "data", "=", ":"})
_MARKER = re.compile(r"^\s*(?:[#%!]+|//)\s*(?:(?:columns?|fields?|variables?)\s*[:=]\s*)?", re.IGNORECASE)
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|std|stdev|min|max|count):?",
    re.IGNORECASE,
)


@dataclass
class Layout:
    """The shape of a table.

    Attributes:
        start: the index of the first line of data.
        width: the most cells on a line of data in the sample.
        filled: the columns up to the last that holds anything.
        titles: the header's cells, if there is one.
        units: the cells of the row of units, if there is one.
        repeatable: patterns for the lines that may come again before each run.
    """

    start: int
    width: int
    filled: int
    titles: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    repeatable: list[str] = field(default_factory=list)


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0\f')


def is_footer(line: str, separator: str, usual_first: str) -> bool:
    """Whether a line below the data is a remark or a row of totals."""
    cells = split_line(line, separator)[:MOST_CELLS]
    kinds = [kind_of(cell) for cell in cells]
    if "text" not in kinds:
        return False
    first = kinds.index("text")
    if "value" not in kinds[:first] and _TOTAL.fullmatch(cells[first]):
        return True
    is_remark = "value" not in kinds or (separator == SPACE and kinds.count("text") > kinds.count("value"))
    return is_remark and first == 0 and (usual_first != "text" or len(cells) == 1)


def find_layout(lines: list[str], separator: str, decimal: str | None, sheet: Sheet) -> Layout:
    """The layout of the table whose first lines these are."""
    rows = {i: split_line(line, separator) for i, line in enumerate(lines) if not is_blank(line)}
    plain = [i for i in rows if not is_comment(lines[i])]
    start = _first_data_line(rows, plain, sheet)
    data = [rows[i] for i in plain if i >= start]
    if separator == SPACE:
        width = filled = _mode([len(row) for row in data])
    else:
        width = max(map(len, data))
        filled = max(_filled(row) for row in data)
    layout = Layout(start, width, filled)
    above = [i for i in rows if i < start]
    used = _read_header(layout, {i: lines[i] for i in above}, separator, data, sheet)
    if separator == "," and decimal is None and not layout.titles and not sheet.loose_names:
        _question_commas(
            data, has_one_name=bool(above) and len(rows[above[-1]]) == 1 and above[-1] in plain, sheet=sheet
        )
    skipped = [i for i in above if i not in used]
    layout.repeatable = [re.escape(lines[i].strip()) for i in used if len(lines[i]) < _LONGEST_HEADER]
    for i in skipped[-_HEADER_ROWS:]:
        if _NUMBERED_TITLE.fullmatch(title := lines[i].strip()):
            layout.repeatable.append(r"\d+".join(map(re.escape, re.split(r"\d+", title))))
    if skipped:
        sheet.notes.append(f"skipped {counted(len(skipped), 'line')} of titles or comments above the data")
    for i in skipped:
        if i in plain and _filled(rows[i]) > 1 and "text" not in map(kind_of, rows[i][:MOST_CELLS]):
            sheet.doubts.append(f"skipped line {i + 1}, {quoted(lines[i])}, which is unlike the data below")
            break
    return layout


def _question_commas(data: list[list[str]], has_one_name: bool, sheet: Sheet) -> None:
    """Refuse pairs of whole numbers that look like the two halves of numbers with a decimal comma."""
    pairs = r"[-+]?\d+(?:,\d+(?:[eE][-+]?\d+)?)?"
    if not all(re.fullmatch(rf"{pairs}(?:,{pairs})*+", ",".join(row[:MOST_CELLS])) for row in data):
        return
    is_padded = any(re.match(r"0\d", cell) for row in data for cell in row[1::2])
    if is_padded or (has_one_name and max(map(len, data)) == 2):
        raise KoopnetError(
            f"{sheet.source}: {quoted(','.join(data[0][:2]))} may be one number or two. "
            f"Give the decimal mark with {flag('decimal')}"
        )


def _mode(values: list[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def _filled(row: list[str]) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _first_data_line(rows: dict[int, list[str]], plain: list[int], sheet: Sheet) -> int:
    known: dict[int, list[str]] = {}

    def kinds(i: int) -> list[str]:
        if i not in known:
            known[i] = [kind_of(cell) for cell in rows[i][:MOST_CELLS]]
        return known[i]

    typical = [i for i in plain[-TYPICAL:] if "value" in kinds(i)]
    if not typical:
        shown = f"; its last line is {quoted(' '.join(rows[max(rows)]))}" if rows else ""
        raise KoopnetError(f"{sheet.source} has no rows of numbers{shown}. Check that the export finished")
    # Settings above the header may outnumber the rows of a short table.
    headers = [i for i in plain[-TYPICAL:] if i < typical[-1] and set(kinds(i)) == {"text"} and len(rows[i]) > 1]
    typical = [i for i in typical if i > max(headers, default=-1)]
    typical = typical[len(typical) // 3 :]
    width = _mode([len(kinds(i)) for i in typical])
    votes = Counter((j, kind) for i in typical for j, kind in enumerate(kinds(i)))
    numeric = [j for j in range(width) if votes[j, "value"] >= max(1, votes[j, "text"])]

    def count(i: int, kind: str) -> int:
        return sum(kinds(i)[j] == kind for j in numeric if j < len(kinds(i)))

    def is_whole(i: int) -> bool:
        return len(kinds(i)) > max(numeric, default=0)

    def is_clean(i: int) -> bool:
        return is_whole(i) and count(i, "value") > 0 and not count(i, "text")

    def is_words(i: int) -> bool:
        if "text" not in kinds(i) or not count(i, "value"):
            return "text" in kinds(i)
        if all(naming.is_unit(cell) for cell in rows[i][:MOST_CELLS] if cell):  # s, 1, 1
            return True
        return count(i, "text") > count(i, "value") and kinds(i)[numeric[0]] != "value"

    pairs = (k for k in range(len(plain) - 1) if is_clean(plain[k]) and is_clean(plain[k + 1]))
    first = next(pairs, next((k for k, i in enumerate(plain) if is_clean(i)), plain.index(typical[0])))
    top = first
    while top and not is_words(plain[top - 1]):
        top -= 1
    # Below a header every line is data, so that a mistyped cell in the first row is reported, not skipped.
    if not (top and count(plain[top - 1], "text") >= max(min(2, len(numeric)), len(numeric) / 2)):
        while first > top and is_whole(plain[first - 1]) and not count(plain[first - 1], "text"):
            first -= 1
        top = first
    # pandas writes 0,1,2 above the columns of a bare array
    cells = rows[plain[top]]
    labels = cells[1:] if cells[:1] == [""] else cells
    counts = len(labels) > 1 and labels == [str(j) for j in range(len(labels))] and top == 0
    if counts and len(plain) > 1 and not all(cell.lstrip("-").isdigit() for cell in rows[plain[1]]):
        return plain[1]
    return plain[top]


def _header_cells(line: str, separator: str, layout: Layout) -> list[str]:
    """The line split in whichever way gives a cell for each column, else in the data's way."""
    if is_comment(line):
        line = _MARKER.sub("", line)
    own = split_line(line, separator)
    words = split_line(line, SPACE)
    if separator != SPACE and _filled(own) > 1:
        return [naming.tidy(cell) for cell in own]
    with_units = re.findall(r'"[^"]*"|[^\s(\["]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))*\S*|[(\[][^)\]]*[)\]]', line)
    ways = [split_line(line, mark) for mark in "\t,;" if mark in line]
    ways += [re.split(r"\s{2,}", line.strip()), [word.strip('"') for word in with_units], words]
    if separator != SPACE:  # a title has words too; only a comment is likely to be written in another style
        ways = [own, *(ways if any(map(naming.says_time, words[:1] + ways[0][:1])) else [])]
    fitting = next((way for way in ways if _filled(way) == layout.filled), None)
    return [naming.tidy(cell) for cell in fitting or (own if separator != SPACE else ways[-2])]


def _read_header(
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
                and (_filled(row) > 1 or layout.filled == 1)
            )
        is_prose = any(cell.lower() in _PROSE or "=" in cell or cell.endswith(":") for cell in row)
        return _filled(row) == layout.filled and not is_prose

    def names_time(i: int) -> bool:
        return any(naming.says_time(name) for name, _ in naming.split_titles(cells[i][:MOST_CELLS]))

    def lists_units(i: int) -> bool:
        row = [cell for cell in cells[i][:MOST_CELLS] if cell]
        return 2 * sum(map(naming.is_unit, row)) > len(row) or len(set(row)) < len(row)

    block = [i for i in list(cells)[-_HEADER_ROWS:] if fits(i)] or [i for i in plain[-1:] if fits(i)]
    if any(i in plain and not lists_units(i) for i in block):
        block = [i for i in block if i in plain]
    if not block:
        block = [i for i in cells if fits(i) and names_time(i)][-1:]
    is_overruled = block and plain and plain[-1] > block[-1] and not lists_units(plain[-1])
    if not block or (is_overruled and (len(cells[plain[-1]]) > 1 or not any(map(names_time, block)))):
        return _misfit_header(layout, above, cells, plain, separator, data, sheet) if cells else []

    named = next((i for i in reversed(block) if names_time(i)), block[-1])
    if named == block[-1] and len(block) > 1 and lists_units(named) and not names_time(named):
        before = [cell for cell in cells[block[-2]] if cell]
        if len(set(before)) == len(before) >= layout.filled - 1:
            named = block[-2]
    layout.titles = [re.sub(r"^'(.+)'$", r"\1", cell) for cell in cells[named]]
    used = [named]
    if units := next((i for i in cells if i > named and (i in block or lists_units(i))), None):
        row = cells[units]
        if len(row) == layout.filled or (separator != SPACE and len(row) <= layout.width):
            layout.units = [cell.strip("()[] ") if naming.is_unit(cell) else cell for cell in row]
            used.append(units)
    if [cell for cell in layout.titles if cell] == [str(j) for j in range(sum(map(bool, layout.titles)))]:
        sheet.doubts.append(f"line {named + 1}, {quoted(above[named])}, was taken as column labels, not as data")
        layout.titles = ["index" if not title else "" for title in layout.titles]
    elif any(kind_of(title) == "value" for title in layout.titles[:MOST_CELLS]) and not names_time(named):
        sheet.doubts.append(f"line {named + 1}, {quoted(above[named])}, was taken as the header, not as data")
    return used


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
            f"line {last + 1} has {len(names)} names for {counted(layout.filled, 'column')} and was not used. "
            f"Name the columns with {flag('names')}"
        )
    elif 1 < len(names) < layout.filled and (last in plain or all(len(name) <= _SYMBOL for name in names)):
        sheet.loose_names = tuple(names)
        return [last]
    return []
