"""Text formats that declare their own layout: GROMACS .xvg, PLUMED COLVAR and LabVIEW .lvm."""

import re
from dataclasses import dataclass, replace

from koopnet.errors import KoopnetError
from koopnet.readers.columns import cells, naming
from koopnet.readers.columns.sheet import Options, Sheet, counted, flag, quoted
from koopnet.readers.text.dialect import SPACE
from koopnet.readers.text.tables import Body, read_body

# Bytes in which a format announces itself; GROMACS starts with a page of comments.
_GLANCE = 2**16


def is_xvg(data: bytes) -> bool:
    return bool(re.search(rb"^@ *(?:title|xaxis|yaxis|TYPE|s\d+ legend)\b", data[:_GLANCE], re.MULTILINE))


def is_colvar(data: bytes) -> bool:
    return bool(re.match(rb"\s*#! *FIELDS ", data))


def is_lvm(data: bytes) -> bool:
    return bool(re.match(rb"\s*LabVIEW Measurement", data))


def _spaced_body(data: bytes, sheet: Sheet, comment: str) -> Body:
    row = re.search(rb"^[ \t]*[^\s#@&][^\n]*", data, re.MULTILINE)
    if row is None:
        raise KoopnetError(f"{sheet.source} has no rows of numbers. Check that the run wrote any")
    line = data.count(b"\n", 0, row.start()) + 1
    return Body(data, row.start(), line, SPACE, len(row[0].split()), comment=comment)


def read_xvg(data: bytes, sheet: Sheet, options: Options) -> list[Sheet]:
    """The x axis names the first column, and the legends the others."""
    body = _spaced_body(data, sheet, "[#@&]")
    head = data[: body.offset].decode()

    def setting(pattern: str) -> str:
        match = re.search(rf'^@\s*{pattern}\s+"(.*)"', head, re.MULTILINE)
        return naming.tidy(re.sub(r"\\[sSN]|\\f\{[^}]*\}", "", match[1])) if match else ""

    titles = [setting(rf"(?:s{k} legend|legend string {k})") for k in range(body.width - 1)]
    y_label = setting(r"yaxis\s+label")
    if body.width == 2 and not titles[0] and not y_label.startswith("("):
        titles = [y_label]
    y_units = re.findall(r"\(([^()]*)\)", y_label)
    units = y_units * len(titles) if len(y_units) == 1 else y_units if len(y_units) == len(titles) else []
    read_body(body, [setting(r"xaxis\s+label"), *titles], ["", *units], sheet, replace(options, decimal="."))
    if b"&" in data and re.search(rb"\n&[^\n]*\n(?:[#@][^\n]*\n|\n)*[ \t]*[-\d]", data):
        sheet.doubts.append("the sets between '&' lines were taken as runs of the same variables")
    return [sheet]


def read_colvar(data: bytes, sheet: Sheet, options: Options) -> list[Sheet]:
    """`#! FIELDS` names the columns, and comes again at each restart."""
    headers = [tuple(fields.decode().split()) for fields in re.findall(rb"#! *FIELDS ([^\n]*)", data)]
    if other := next((fields for fields in headers if fields != headers[0]), None):
        raise KoopnetError(
            f"{sheet.source}: the fields change from {quoted(' '.join(headers[0]))} to {quoted(' '.join(other))} "
            "at a restart. Split the file there"
        )
    body = _spaced_body(data, sheet, "#")
    if body.width != len(headers[0]):
        raise KoopnetError(
            f"{sheet.source}, line {body.first_line}: {counted(body.width, 'value')} for "
            f"{counted(len(headers[0]), 'field')}. Correct the '#! FIELDS' line"
        )
    read_body(body, headers[0], (), sheet, replace(options, decimal="."))
    for name in dict.fromkeys(re.findall(r"#! *SET min_(\S+)", data[: body.offset].decode())):
        sheet.notes.append(f"'{name}' is periodic; its values were left wrapped")
    return [sheet]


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
        start, step = (segment.numbers("X0") or [0.0])[0], (segment.numbers("Delta_X") or [0.0])[0]
        last = segments[-1] if segments else None
        # Delta_X is printed to six decimals, so the expected start is known only that well.
        follows = abs(start - origin - count * step) <= step / 2 + count * 5e-7
        is_timed = not rows.startswith(separator.encode())
        if (
            last
            and last.titles == segment.titles
            and last.numbers("Delta_X") == segment.numbers("Delta_X")
            and (follows or is_timed)
        ):
            gap = b"\n" * len(header)  # keeps the line numbers
            last.rows += [gap, rows]
        else:
            segments.append(segment)
        count, origin = rows.strip().count(b"\n") + 1, start
    if not segments:
        raise KoopnetError(f"{sheet.source} has no 'X_Value' line above its data. Save it again with headers")
    return segments


def _read_segment(segment: _Segment, separator: str, sheet: Sheet, options: Options) -> None:
    titles = [naming.tidy(title) for title in segment.titles]
    labels = segment.settings.get("Y_Unit_Label", [])
    units = ["" if title == "X_Value" else label for title, label in zip(titles, ["", *labels], strict=False)]
    body = Body(b"".join(segment.rows), 0, segment.first_line, separator, len(titles))
    read_body(body, titles, units, sheet, options)
    sheet.blanks = []
    if sheet.columns[-1].name == "Comment":
        sheet.columns.pop()
    steps = segment.numbers("Delta_X")
    axes = [column for column in sheet.columns if column.name == "X_Value"]
    dimension = next(filter(None, segment.settings.get("X_Dimension", [])), "Time")
    if dimension.strip() != "Time":
        sheet.doubts.append(f"the x axis is {quoted(dimension)}, not time")
    if len(set(steps)) > 1:
        raise KoopnetError(
            f"{sheet.source}: the channels have different intervals (Delta_X). Save each rate in its own file"
        )
    if axes and axes[0].is_numeric and (axes[0].values == axes[0].values).any():
        axes[0].is_time, axes[0].unit = True, "s"
        for axis in axes[1:]:
            axis.aside = "the time again"
            if axis.is_numeric and (abs(axis.values - axes[0].values) > 0).any():
                sheet.doubts.append(f"the channels' times differ; the first were used, see {flag('time')}")
    else:
        for axis in axes:
            axis.aside = "empty"
        if steps and 0 < steps[0] < float("inf"):
            sheet.dt, sheet.time_unit = steps[0], "s"
