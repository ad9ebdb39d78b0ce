"""Cells of text as numbers, however they are spelled."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from koopnet.naming import is_unit
from koopnet.readers.columns.dates import looks_dated, parse_dates
from koopnet.readers.columns.sheet import Column, Options, flag, quoted

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "nat", "null"}
    | {"none", "missing", "<na>"}
)
# What laboratories write for a value below a limit of detection or quantification, without stating that limit.
_UNDETECTED = re.compile(r"n\.?d\.?|b(?:l?lo?q|ql|dl|lo?d)|< ?(?:l?lo[qd]|m?dl)", re.IGNORECASE)
_BELOW = re.compile(r"(?:<=?|≤) ?(?=[-+.,]?\d)")
# Spreadsheet errors, Fortran's overflow stars, and the not-a-numbers of Microsoft's C library.
_FAILED = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])|\*{3,}|#{3,}|[-+]?1\.#(?:IND|QNAN|INF)0*|-?nan\(ind\)")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\0": None})
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
_COMMON = re.compile(r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?", re.ASCII)  # with either mark
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand and more, or one and a bit
_WITH_UNIT = re.compile(r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?) ?([^-\d\s.,].{0,11})")
# Cells looked at to tell what a column holds: enough to outvote a few stray ones.
_GLANCE = 200


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The cell's value: NaN if it is marked as missing, None if it is no number. "<0.05" gives its limit."""
    if decimal == "." and _PLAIN.fullmatch(cell) and cell.isascii():
        return float(cell)
    if decimal == "," and _COMMON.fullmatch(cell) and "." not in cell:
        return float(cell.replace(",", "."))
    if not cell.isascii() or "\0" in cell:
        if any(unicodedata.category(letter) == "No" for letter in cell):  # 10² is not 102
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    cell = cell.strip()
    if cell.lower() in MISSING or _FAILED.fullmatch(cell) or _UNDETECTED.fullmatch(cell):
        return np.nan
    if below := _BELOW.match(cell):
        cell = cell[below.end() :]
    if cell[0] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1] == "-":
        cell = "-" + cell[:-1]
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", cell)
    if decimal == ",":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if match := _FORTRAN.fullmatch(cell):
        cell = "e".join(part for part in match.groups() if part)
    return float(cell) if cell.isascii() and _PLAIN.fullmatch(cell) else None


def kind_of(cell: str) -> str:
    """'value' for a number or a date, 'empty' for a missing one, else 'text'."""
    if _COMMON.fullmatch(cell):
        return "value"
    number = to_number(cell)
    if number is None:
        number = to_number(cell, ",")
    if number is not None:
        return "empty" if number != number else "value"
    return "value" if looks_dated(cell) or _strip_unit(cell) else "text"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells which can be read only one way use."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark in votes if to_number(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def _strip_unit(cell: str) -> tuple[str, str] | None:
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and is_unit(match[2]) else None


def interpret(column: Column, place: Callable[[int], str], options: Options, usual_decimal: str | None = None) -> None:
    """Turn a column of text into numbers or dates if that is what it holds, else tidy its labels."""
    import pandas as pd

    codes, distinct = pd.factorize(column.values)
    cells = [str(cell).strip() for cell in distinct]

    def spread(values: np.ndarray, missing: object) -> np.ndarray:
        return np.append(values, np.array([missing], dtype=values.dtype))[codes]

    def where(index: int) -> str:
        return f"{place(int(np.argmax(codes == index)))}, {column.label}"

    stride = max(1, len(cells) // _GLANCE)
    glance = [cell for cell in cells[::stride] if cell.lower() not in MISSING and not _UNDETECTED.fullmatch(cell)]
    if 2 * sum(map(looks_dated, glance)) > len(glance):
        dates = parse_dates(cells, options.dayfirst, MISSING)
        column.values, column.doubt = spread(dates.values, "NaT"), dates.doubt
        column.is_duration = " day" in glance[0]
        if dates.problem:
            column.problem = f"{where(dates.culprit)}: {dates.problem}"
        return

    if glance and _strip_unit(glance[0]):
        parts = [_strip_unit(cell) for cell in cells]
        if len(units := {part[1] for part in parts if part}) == 1:
            cells = [part[0] if part else cell for part, cell in zip(parts, cells, strict=True)]
            column.unit = units.pop()
    if not glance or any(kind_of(cell) == "value" for cell in glance):
        own = options.decimal or decimal_mark(cell for cell in cells[::stride])
        mark = own or usual_decimal or "."
        numbers = [to_number(cell, mark) for cell in cells]
        values = spread(np.array([np.nan if value is None else value for value in numbers]), np.nan)
        is_bad = np.array([value is None for value in numbers], dtype=bool)
        good, bad = np.count_nonzero(~np.isnan(values)), np.count_nonzero(spread(is_bad, False))
        if good >= bad:
            column.values = values
            if any(below := [bool(_BELOW.match(cell)) for cell in cells]):
                column.limits = np.where(spread(np.array(below), False), values, np.nan)
            if undetected := [index for index, cell in enumerate(cells) if _UNDETECTED.fullmatch(cell)]:
                column.doubt = (
                    f"{where(undetected[0])}: {quoted(cells[undetected[0]])} states no limit, so such cells were taken "
                    "as missing, which can bias a fit. Write the limit in their place, as in <0.05"
                )
            if bad:
                index = int(np.argmax(is_bad))
                column.problem = (
                    f"{where(index)}: {quoted(cells[index])} is not a number. Correct or empty the cell, "
                    f"or leave the column out with {flag('columns')}"
                )
                if to_number(cells[index], "," if mark == "." else ".") is not None:
                    column.problem += f". The decimal mark was taken to be '{mark}': see {flag('decimal')}"
            elif not own:
                _question_mark(column, cells, mark, usual_decimal, where)
            return
        column.aside = f"mostly text, with {good} of {good + bad} cells numeric"
    labels = [unicodedata.normalize("NFKC", cell).strip("\0") or None for cell in cells]
    column.values = spread(np.array(labels, dtype=object), None)


def _question_mark(column: Column, cells: list[str], mark: str, usual: str | None, where: Callable[[int], str]) -> None:
    """Object to a column in which nothing tells a decimal mark from a thousands separator."""
    for index, cell in enumerate(cells):
        if mark not in cell and _EITHER.fullmatch(cell):
            choice = f"Give the decimal mark with {flag('decimal')}"
            if usual is None:
                column.problem = f"{where(index)}: '{cell}' may have a decimal comma or thousands. {choice}"
            else:
                column.doubt = f"{where(index)}: '{cell}' was read as {to_number(cell, mark):g}. {choice}"
            return
