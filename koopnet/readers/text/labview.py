"""LabVIEW's .lvm files."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.columns import cells
from koopnet.readers.columns.sheet import Options, Sheet, quoted
from koopnet.readers.text.body import Body, read_body

# Bytes in which the file's own settings stand.
_GLANCE = 2**16


def is_lvm(data: bytes) -> bool:
    return bool(re.match(rb"\s*LabVIEW Measurement", data))


@dataclass
class _Segment:
    """A header of a LabVIEW file, and the rows below it."""

    settings: dict[str, list[str]]
    titles: list[str]
    rows: list[bytes]
    first_line: int

    def numbers(self, key: str) -> list[float]:
        values = (cells.to_number(cell.replace(",", ".")) for cell in self.settings.get(key, []))
        return [value for value in values if value is not None and value == value]

    def sampled(self, key: str) -> list[float]:
        """A setting of each channel that has samples. The others hold defaults."""
        values, counts = self.numbers(key), self.numbers("Samples")
        return (
            [value for value, count in zip(values, counts, strict=True) if count]
            if len(counts) == len(values)
            else values
        )


def read_lvm(data: bytes, sheet: Sheet, options: Options) -> list[Sheet]:
    """A sheet for each stretch of segments that follow on in time."""
    separator = "," if re.search(rb"^Separator[\t,]Comma", data[:_GLANCE], re.MULTILINE) else "\t"
    if b"***Start_Special***" in data:
        special = rb"\*\*\*Start_Special\*\*\*.*?\*\*\*End_Special\*\*\*[^\n]*"
        data = re.sub(special, lambda match: b"\n" * match[0].count(b"\n"), data, flags=re.DOTALL)
    if mark := re.search(rb"^Decimal_Separator[\t,]([.,])", data[:_GLANCE], re.MULTILINE):
        options = replace(options, decimal=options.decimal or mark[1].decode())
    segments = _segments(data, separator, sheet)
    sheets = []
    for index, segment in enumerate(segments):
        part = replace(sheet, columns=[], notes=list(sheet.notes), doubts=list(sheet.doubts), breaks=[], blanks=[])
        if len(segments) > 1:
            part.source = f"{sheet.source}, segment {index + 1}"
        _read_segment(segment, separator, part, options)
        sheets.append(part)
    return sheets


def _segments(data: bytes, separator: str, sheet: Sheet) -> list[_Segment]:
    segments: list[_Segment] = []
    line, count, origin = 1, 0, 0.0
    for piece in re.split(rb"(?<=\n)(?=Channels[\t,])", data) if data.count(b"\nChannels") > 1 else [data]:
        first_line, line = line, line + piece.count(b"\n")
        names = re.search(rb"^X_Value[^\n]*\n", piece, re.MULTILINE)
        if names is None:
            continue
        header = [row.split(separator) for row in piece[: names.end() - 1].decode().split("\n")]
        rows = piece[names.end() :]
        segment = _Segment({row[0]: row[1:] for row in header}, header[-1], [rows], first_line + len(header))
        if not rows.strip():
            continue
        start, step = (segment.sampled("X0") or [0.0])[0], (segment.sampled("Delta_X") or [0.0])[0]
        last = segments[-1] if segments else None
        # Delta_X is printed to six decimals, so the expected start is known only that well.
        follows = abs(start - origin - count * step) <= step / 2 + count * 5e-7
        is_timed = not rows.startswith(separator.encode())
        if (
            last
            and last.titles == segment.titles
            and last.sampled("Delta_X") == segment.sampled("Delta_X")
            and (follows or is_timed)
        ):
            gap = b"\n" * len(header)  # keeps the line numbers
            last.rows += [gap, rows]
        else:
            segments.append(segment)
        count, origin = rows.strip().count(b"\n") + 1, start
    if not segments:
        raise KoopnetError(f"{sheet.source} has no samples under an 'X_Value' line. Save it again with headers")
    return segments


def _read_segment(segment: _Segment, separator: str, sheet: Sheet, options: Options) -> None:
    titles = [naming.tidy(title) for title in segment.titles]
    body = Body(b"".join(segment.rows), 0, segment.first_line, separator, len(titles))
    read_body(body, titles, (), sheet, options)
    for column, label in zip(sheet.columns[1:], segment.settings.get("Y_Unit_Label", []), strict=False):
        column.unit = label if label.strip(" -") and column.name != "X_Value" else column.unit
    sheet.blanks = []
    if sheet.columns[-1].name == "Comment":
        sheet.columns.pop()
    dimension = next(filter(None, segment.settings.get("X_Dimension", [])), "Time")
    if dimension.strip() != "Time":
        sheet.doubts.append(f"the x axis is {quoted(dimension)}, not time")
    channels = [column for column in sheet.columns if column.name != "X_Value"]
    counts, steps = segment.numbers("Samples"), segment.numbers("Delta_X")
    for index, column in enumerate(channels):
        if column.is_empty or (len(counts) == len(channels) and not counts[index]):
            column.aside = "no samples"
    if len(steps) == len(channels):
        steps = [step for step, column in zip(steps, channels, strict=True) if column.aside != "no samples"]
    for axis, following in pairwise(sheet.columns):
        if axis.name == "X_Value" and axis.is_numeric:
            is_unused = following.aside == "no samples" and titles.count("X_Value") > 1
            if axis.is_empty or is_unused:
                axis.name, axis.aside = axis.name * (not is_unused), "empty"
            else:
                axis.is_time, axis.unit = True, "s"
    if any(column.is_time for column in sheet.columns):
        return
    if len(set(steps)) > 1:
        raise KoopnetError(
            f"{sheet.source}: the channels have different intervals (Delta_X) and no times. Save each rate in its "
            "own file, or each channel with its own X column"
        )
    if steps and 0 < steps[0] < float("inf"):
        sheet.dt, sheet.time_unit = steps[0], "s"
