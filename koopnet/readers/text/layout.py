"""The line at which a table's rows start, and what the lines above it are."""

import re
from collections import Counter
from collections.abc import Sequence

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.columns.sheet import Options, Sheet, counted, flag, quoted
from koopnet.readers.text import margins
from koopnet.readers.text.blocks import TYPICAL
from koopnet.readers.text.dialect import MOST_CELLS, SPACE, is_blank, is_comment, kinds_of, split_line
from koopnet.readers.text.header import HEADER_ROWS, Layout, filled_width, given_header, read_header

# Lines above the data in which a header is looked for.
_MOST_ABOVE = 1000
# No line of names is this long, and patterns need not be built for longer ones.
_LONGEST_HEADER = 10_000
_NUMBERED_TITLE = re.compile(r"[#%]? ?[^\W\d]{1,20}[ _#]{0,2}\d{1,9}[:,;\s]{0,50}")  # Run 1


def find_layout(
    lines: list[str], begin: int, first_line: int, separator: str, sizes: Sequence[int], options: Options, sheet: Sheet
) -> Layout:
    """The layout of the table whose rows are at about `lines[begin:]`. With `header_line`, that is the first line."""
    rows = {i: split_line(line, separator) for i, line in enumerate(lines) if not is_blank(line)}
    plain = [i for i in rows if not is_comment(lines[i])]
    is_given = options.header_line is not None
    start = _first_data_line(rows, [i for i in plain if i or not is_given], begin, sheet)
    head = [i for i in plain if start <= i < begin]
    if head and not is_given and margins.end_in_settings([lines[i] for i in head], separator):
        start = begin
    data = [rows[i] for i in plain if i >= start]
    if separator == SPACE:
        width = filled = _mode([len(row) for row in data])
    else:
        width = max(map(len, data))
        filled = max(filled_width(row) for row in data)
    occupied = frozenset(j for row in data for j, cell in enumerate(row[:MOST_CELLS]) if cell)
    layout = Layout(start, width, filled, occupied=occupied, sizes=sizes, first_line=first_line)
    above = [i for i in rows if i < start]
    if is_given:
        used = layout.used = given_header(layout, {i: lines[i] for i in above}, separator, sheet)
    else:
        used = layout.used = read_header(layout, {i: lines[i] for i in above[-_MOST_ABOVE:]}, separator, data, sheet)
    if separator == "," and options.decimal is None and not layout.titles and not sheet.loose_names:
        _question_commas(
            data, has_one_name=bool(above) and len(rows[above[-1]]) == 1 and above[-1] in plain, sheet=sheet
        )
    skipped = [i for i in above if i not in used]
    layout.repeatable = [re.escape(lines[i].strip()) for i in used if len(lines[i]) < _LONGEST_HEADER]
    for i in skipped[-HEADER_ROWS:]:
        if _NUMBERED_TITLE.fullmatch(title := lines[i].strip()):
            layout.repeatable.append(r"\d+".join(map(re.escape, re.split(r"\d+", title))))
    if count := len(skipped) + first_line - 1:
        sheet.notes.append(f"skipped {counted(count, 'line')} of titles or comments above the data")
    for i in skipped:  # numbers above a header are no part of its table
        is_numeric = i > max(used, default=-1) and i in plain and "text" not in kinds_of(rows[i])
        if is_numeric and filled_width(rows[i]) > 1 and not is_given:
            sheet.doubts.append(f"skipped line {i + first_line}, {quoted(lines[i])}, which is unlike the data below")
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


def _first_data_line(rows: dict[int, list[str]], plain: list[int], begin: int, sheet: Sheet) -> int:
    known: dict[int, list[str]] = {}

    def kinds(i: int) -> list[str]:
        if i not in known:
            known[i] = kinds_of(rows[i])
        return known[i]

    typical = [i for i in plain[-TYPICAL:] if i >= begin and "value" in kinds(i)]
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
        return i >= begin and is_whole(i) and count(i, "value") > 0 and not count(i, "text")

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
    if not (
        top
        and is_whole(plain[top - 1])
        and count(plain[top - 1], "text") >= max(min(2, len(numeric)), len(numeric) / 2)
    ):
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
