"""An account of the lines that are no part of the table."""

from koopnet.readers.columns.sheet import Sheet, counted, flag, quoted
from koopnet.readers.text import blocks, dialect
from koopnet.readers.text.blocks import Block, Shape, Stretch
from koopnet.readers.text.dialect import SPACE
from koopnet.readers.text.header import HEADER_ROWS

# A table left out that has this share of the size of the one taken is worth a warning.
_RIVAL = 0.5


def account_for_the_rest(
    data: bytes, found: list[Stretch], taken: list[Block], anchor: Stretch, shape: Shape, sheet: Sheet, warns: bool
) -> None:
    """Note what stands below the table, and warn of anything left out that could be the data, or part of them."""
    below = blocks.plain(blocks.sample(data, taken[-1].end))
    if below:
        more = f" and {counted(len(below) - 1, 'more line')}" if len(below) > 1 else ""
        more = " and all that follows" if len(below) >= blocks.SAMPLE_LINES else more
        sheet.notes.append(f"left out {quoted(below[0])}{more} below the data")
    if any(data.count(b"\n", block.above, block.start) > HEADER_ROWS for block in taken[1:]):
        sheet.notes.append(f"left out the lines between the {len(taken)} blocks that have the same header")
    if not warns:
        return
    if below and data.startswith(below[0].encode(), taken[-1].end) and _could_be_a_row(below[0], shape):
        sheet.doubts.append(
            f"line {blocks.line_number(data, taken[-1].end)}, {quoted(below[0])}, was taken as a summary, not as data"
        )
    ahead = iter(taken)
    block = next(ahead)
    size = sum(each.size for each in found if taken[0].start < each.end <= taken[-1].end)
    for stretch in found:
        while stretch.start >= block.end and block is not taken[-1]:
            block = next(ahead)
        if stretch.start < block.end and stretch.end > block.start:
            continue
        is_next = stretch.start >= block.end and not blocks.plain(blocks.lines_above(data, block.end, stretch.start))
        line = data[stretch.start : data.find(b"\n", stretch.start)].decode()
        is_as_wide = is_next and len(dialect.split_line(line, shape.separator)) == shape.width > 2
        is_like = stretch.is_labelled == anchor.is_labelled and (stretch.size > 0 or is_as_wide)
        if blocks.is_one_line(data, stretch):
            is_row = is_like and is_next and (len(below) == 1 or stretch.numbers > 1)
            is_rival = is_row and not any(dialect.is_footer(line, shape.separator, "text") for line in below[:1])
        else:
            is_table = stretch.numbers == anchor.numbers or (stretch.numbers > 1 and not stretch.is_labelled)
            is_akin = is_like and (
                is_next or (is_table and (blocks.fits(data, stretch, shape) or blocks.is_timed(data, stretch)))
            )
            is_rival = is_akin or (stretch.size >= _RIVAL * size > 0 and not stretch.is_labelled)
        if is_rival:
            doubt = (
                f"the table from line {blocks.line_number(data, taken[0].start)} was read, and the numbers from line "
                f"{blocks.line_number(data, stretch.start)} were left out. "
                f"{flag('header_line')} chooses a table by its header"
            )
            sheet.doubts.append(doubt)
            sheet.hints.append(doubt)
            return


def _could_be_a_row(line: str, shape: Shape) -> bool:
    values, texts, _ = shape.count(line)
    is_full = texts == 1 and values == len(shape.dense) - 1 > (shape.separator == SPACE)
    return is_full and not dialect.is_footer(line, shape.separator, "value")
