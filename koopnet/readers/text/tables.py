"""A text whose layout is not known, as a sheet."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.columns import settings
from koopnet.readers.columns.sheet import Options, Sheet, counted, flag
from koopnet.readers.text import blocks, dialect, leftovers, margins, rewriting
from koopnet.readers.text.blocks import Block
from koopnet.readers.text.body import Body, read_body
from koopnet.readers.text.dialect import SPACE
from koopnet.readers.text.header import HEADER_ROWS, Layout
from koopnet.readers.text.layout import find_layout
from koopnet.readers.text.parsing import NotPlainError

# A table with this many columns, and ten times as many as rows, has its variables in rows.
_WIDE = 200
# Lines at each end of a text above or below the table in which settings are looked for.
_SETTING_LINES = 300
# Texts between runs that agree in this many bytes state the same settings.
_SETTING_BYTES = 2**16


def read_text(
    data: bytes, sheet: Sheet, options: Options, separator: str | None = None, sizes: Sequence[int] = ()
) -> Sheet:
    """Fill the sheet from UTF-8 text. `sizes` are those of the vectors whose brackets were taken away."""
    if not re.search(rb"\S", data):
        raise KoopnetError(f"{sheet.source} is empty. Check that the export finished")
    data = _rewritten(data, rewriting.fold_quoted(data), sheet)
    top, below = _header_span(data, None if options.transpose else options.header_line, sheet)
    found = blocks.stretches(data, below) or [blocks.Stretch(below, len(data), True, 0, 0)]
    anchor = blocks.first(data, found) if below else blocks.largest(data, found)
    typical = blocks.typical_rows(data, anchor)
    masked = [rewriting.masked(line) for line in typical]
    if separator is None:
        declared = re.match(rb'"?sep=([,;|\t])"?[ \t]*\n', data)
        separator = declared[1].decode() if declared else dialect.find_separator(masked, options.decimal)
    if not sizes and 2 * sum(map(str.__ne__, typical, masked)) > len(typical):
        data = _rewritten(data, rewriting.unbracketed(data, separator), sheet)
        return read_text(data, sheet, options, separator, rewriting.vector_sizes(typical[-1], separator))
    if separator == SPACE and rewriting.TOUCHING.search("\n".join(_rows(data, anchor)).encode()):
        return read_text(_rewritten(data, rewriting.TOUCHING.sub(rb"\1 ", data), sheet), sheet, options, separator)
    if options.transpose:
        sheet.notes.append("read with the variables in rows; a line in a message is a column of the file")
        return read_text(rewriting.transposed(data, separator, sheet), sheet, replace(options, transpose=False), ",")
    _refuse_wide(data, typical, separator, sheet, options)

    shape = blocks.Shape.of(typical, separator)
    alike = blocks.blocks(data, found, anchor, shape, top)
    main = next(block for block in alike if block.start <= anchor.start < block.end)
    main.above = top if below else main.above
    layout, lines, beside = _layout(data, main, separator, sizes, options, sheet)
    main.start = main.above + sum(len(line.encode()) + 1 for line in lines[: layout.start])
    header = lines[layout.used[0]].strip() if layout.used else None
    taken = [block for block in alike if block is main or _has_line(data, block, header)]
    leftovers.account_for_the_rest(data, found, taken, anchor, shape, sheet, warns=not below)

    stated = _settings(data, taken, lines, layout, beside, separator)
    rows = _rewritten(data, _joined(data, taken, header or ""), sheet)
    first_line = blocks.line_number(data, taken[0].start)
    is_solid = len(taken) == 1 and not any(blocks.starts_like_a_row(lines[i]) for i in layout.used)
    body = Body(rows, taken[0].start, first_line, separator, layout.width, layout.repeatable, beside=beside)
    decimal = read_body(
        replace(body, solid=anchor.solid if is_solid else ()), layout.titles, layout.units, sheet, options
    )
    for column, (name, unit) in zip(sheet.columns, naming.split_titles(layout.symbols), strict=False):
        column.name, column.unit = name, unit
    settings.apply_time_base(sheet, stated, decimal)
    settings.apply_channels(sheet, stated)
    if layout.used and (upper := blocks.plain(lines[: layout.used[0]][-1:])):
        settings.apply_group_row(sheet, dialect.split_line(upper[0], separator))
    return sheet


def _rewritten(data: bytes, changed: bytes, sheet: Sheet) -> bytes:
    """The changed text. A change to the head of a large file means that all of it has to be looked at."""
    if changed is not data and sheet.rest is not None:
        raise NotPlainError
    return changed


def _rows(data: bytes, part: blocks.Stretch | Block) -> list[str]:
    return blocks.plain(blocks.sample(data, part.start, part.end))


def _header_span(data: bytes, line: int | None, sheet: Sheet) -> tuple[int, int]:
    """Where the header that the user named starts and ends."""
    start = end = 0
    for _ in range(line or 0):
        start, end = end, data.find(b"\n", end) + 1
        if end == len(data):
            raise KoopnetError(
                f"{sheet.source} has no rows below line {line}. Give {flag('header_line')} the line of names"
            )
    return start, end


def _refuse_wide(data: bytes, typical: list[str], separator: str, sheet: Sheet, options: Options) -> None:
    width = len(dialect.split_line(typical[-1], separator)) if typical else 0
    if options.transpose is None and width >= _WIDE and width >= 10 * (rows := data.count(b"\n")):
        raise KoopnetError(
            f"{sheet.source} has {counted(rows, 'row')} of {width} columns. If each row is a variable, pass "
            "--transpose; if each is a time, --no-transpose (transpose=True or False in koopnet.read)"
        )


def _layout(
    data: bytes, block: Block, separator: str, sizes: Sequence[int], options: Options, sheet: Sheet
) -> tuple[Layout, list[str], frozenset[int]]:
    """The block's layout, the lines that it counts, and the columns that stand beside the table."""
    above = data[block.above : block.start].decode().split("\n")[:-1]
    lines = above + blocks.sample(data, block.start, block.end)
    seen = [dialect.uncommented(line) for line in lines]
    beside: set[int] = set()
    if separator != SPACE and lines and lines[-1].count(separator) < dialect.MOST_CELLS:
        rows = [dialect.split_line(line, separator) for line in _rows(data, block)]
        titles = dialect.split_line(["", *blocks.plain(above[-HEADER_ROWS:])][-1], separator)
        beside = margins.side_columns(rows, titles)
        keys = {str(key).casefold() for key in (options.time, *(options.columns or ()), *options.inputs)}
        names = [(title, *naming.split_titles([title])[0][:1]) for title in titles]
        if any(keys & {str(j + 1), *map(str.casefold, names[j] if j < len(names) else ())} for j in beside):
            beside = set()  # the user wants one of them
    if beside:
        seen = [_without(line, beside, separator) for line in seen]
    first_line = blocks.line_number(data, block.above)
    layout = find_layout(seen, len(above), first_line, separator, sizes, options, sheet)
    if beside:
        layout.repeatable += [re.escape(lines[i].strip()) for i in layout.used]
        sheet.notes.append(f"left out {counted(len(beside), 'column')} of settings or notes beside the table")
    return layout, lines, frozenset(beside)


def _without(line: str, columns: set[int], separator: str) -> str:
    if dialect.is_comment(line):
        return line
    cells = ["" if j in columns else cell for j, cell in enumerate(dialect.split_line(line, separator))]
    return separator.join(f'"{cell}"' if separator in cell else cell for cell in cells)


def _has_line(data: bytes, block: Block, line: str | None) -> bool:
    return line in [each.strip() for each in blocks.lines_above(data, block.above, block.start)]


def _joined(data: bytes, taken: list[Block], header: str) -> bytes:
    """The text to the end of the last block, with only the header and blank lines between the blocks."""
    if len(taken) == 1:
        return data[: taken[0].end]
    pieces = [data[: taken[0].end]]
    for before, block in pairwise(taken):
        pieces += [header.encode(), b"\n" * data.count(b"\n", before.end, block.start), data[block.start : block.end]]
    return b"".join(pieces)


def _settings(
    data: bytes, taken: list[Block], lines: list[str], layout: Layout, beside: frozenset[int], separator: str
) -> list[settings.Setting]:
    """What is stated above, beside and below the table."""
    header = {lines[i].strip() for i in layout.used}
    spans = [(0, taken[0].start), *((block.above, block.start) for block in taken[1:]), (taken[-1].end, len(data))]
    rows = []
    for start, end in {data[start : min(end, start + _SETTING_BYTES)]: (start, end) for start, end in spans}.values():
        head = blocks.sample(data, start, end)[:_SETTING_LINES]
        for line in head + [line for line in blocks.lines_above(data, start, end) if line not in head]:
            titles = layout.occupied if line.strip() in header else ()
            rows.append(["" if j in titles else cell for j, cell in enumerate(margins.cells_of(line, separator))])
        rows.append([])
    for line in lines[max(layout.start - HEADER_ROWS, 0) :] if beside else ():
        rows.append([cell for j, cell in enumerate(dialect.split_line(line, separator)) if j in beside])
    return margins.settings(rows)
