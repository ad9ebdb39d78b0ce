"""The outputs of molecular dynamics, which declare their layout: GROMACS .xvg and PLUMED COLVAR."""

import re
import string
from dataclasses import replace

from koopnet import naming
from koopnet.errors import KoopnetError
from koopnet.readers.columns.sheet import Options, Sheet, counted, quoted
from koopnet.readers.text.body import Body, read_body
from koopnet.readers.text.dialect import SPACE

# Bytes in which a format announces itself; GROMACS starts with a page of comments.
_GLANCE = 2**16
# The columns of errors that follow x, and each y, in Grace's kinds of set.
_ERRORS = re.compile(r"^@\s*(?:TYPE|s0 type)\s+(?:xy|bar)((?:d[xy])+)\s*$", re.MULTILINE | re.IGNORECASE)
_ERROR_LEGEND = re.compile(
    r"(?:std\.? ?|standard )?(?:err(?:or)?|dev(?:iation)?)\.?(?: est(?:imate|\.)?)?", re.IGNORECASE
)
_ESCAPE = re.compile(r"(\\(?:[#a-zA-Z]\{[^}]*\}|.))")
# The letters of the Symbol font, in the order of the Latin keys that give them.
_GREEK = str.maketrans(string.ascii_letters, "αβχδεφγηιϕκλμνοπθρστυϖωξψζΑΒΧΔΕΦΓΗΙϑΚΛΜΝΟΠΘΡΣΤΥςΩΞΨΖ")


def is_xvg(data: bytes) -> bool:
    return bool(re.search(rb"^@ *(?:title|xaxis|yaxis|TYPE|s\d+ legend)\b", data[:_GLANCE], re.MULTILINE))


def is_colvar(data: bytes) -> bool:
    return bool(re.match(rb"\s*#! *FIELDS ", data))


def _spaced_body(data: bytes, sheet: Sheet, comment: str) -> Body:
    row = re.search(rb"^[ \t]*[^\s#@&][^\n]*", data, re.MULTILINE)
    if row is None:
        raise KoopnetError(f"{sheet.source} has no rows of numbers. Check that the run wrote any")
    line = data.count(b"\n", 0, row.start()) + 1
    return Body(data, row.start(), line, SPACE, len(row[0].split()), comment=comment)


def _decoded(label: str) -> str:
    """A label of Grace's as plain text: Greek letters, `^` before a superscript, and no other mark-up."""
    text, is_greek, is_upper = "", False, False
    for piece in _ESCAPE.split(label):
        code = piece[1:] if piece.startswith("\\") else None
        if code is None:
            piece = (
                "".join(chr(ord(letter) + 128) if letter.isascii() else letter for letter in piece)
                if is_upper
                else piece
            )
            text += piece.translate(_GREEK) if is_greek else piece
        elif code in ("c", "C"):
            is_upper = code == "c"
        elif code == "x" or code.isdigit() or code.startswith("f{"):
            is_greek = code in ("x", "8", "f{Symbol}", "f{12}")
        elif re.fullmatch(r"#\{(?:[\da-fA-F]{2})+\}", code):
            text += bytes.fromhex(code[2:-1]).decode("latin-1")
        else:
            text += {"S": "^", "\\": "\\", "n": " "}.get(code, "")
    return naming.tidy(text)


def read_xvg(data: bytes, sheet: Sheet, options: Options) -> list[Sheet]:
    """The x axis names the first column, and the legends the others, apart from those that hold errors."""
    body = _spaced_body(data, sheet, "[#@&]")
    head = data[: body.offset].decode()

    def setting(pattern: str) -> str:
        match = re.search(rf'^@\s*{pattern}\s+"(.*)"', head, re.MULTILINE)
        return _decoded(match[1]) if match else ""

    stride = 1 + (len(errors[1]) // 2 if (errors := _ERRORS.search(head)) else 0)
    stride = stride if body.width > stride else 1
    legends = [setting(rf"(?:s{k} legend|legend string {k})") for k in range(len(range(1, body.width, stride)))]
    y_label = setting(r"yaxis\s+label")
    if len(legends) == 1 and not legends[0] and not y_label.startswith("("):
        legends = [y_label]
    y_units = re.findall(r"\(([^()]*)\)", y_label)
    units = y_units * len(legends) if len(y_units) == 1 else y_units if len(y_units) == len(legends) else []
    titles = [title for legend in legends for title in (legend, *[""] * (stride - 1))][: body.width - 1]
    read_body(body, [setting(r"xaxis\s+label"), *titles], (), sheet, replace(options, decimal="."))
    for index, column in enumerate(sheet.columns[1:]):
        if index % stride or (index and _ERROR_LEGEND.fullmatch(column.name)):
            column.aside = "error bars"
            continue
        if column.unit and column.title != y_label and not naming.is_unit(column.unit):
            column.name, column.unit = column.title, ""  # the SR of "LJ (SR)"
        column.unit = column.unit or (units[index // stride] if units else "")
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
