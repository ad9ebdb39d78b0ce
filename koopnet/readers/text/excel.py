"""Excel workbooks. Each worksheet goes through the reader of text, so it gets the same treatment."""

import datetime
import io
import warnings
from typing import Any

from koopnet.errors import KoopnetError, listing, require
from koopnet.readers.columns.sheet import Key, Options, Sheet, flag
from koopnet.readers.text.tables import as_csv, read_text

# A worksheet with fewer rows of numbers than this is a cover or a list of settings.
_FEWEST_ROWS = 3


def read_xlsx(data: bytes, source: str, options: Options) -> list[Sheet]:
    """The worksheets asked for, or else the only one with data."""
    openpyxl = require("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it does not keep
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = [_find(book.worksheets, key, source) for key in options.sheet]
            pages = pages or [page for page in book.worksheets if page.sheet_state == "visible"]
            grids = {page.title: _rows(page) for page in pages}
    except KoopnetError:
        raise
    except Exception as error:  # a damaged archive fails in any of the zip, XML and cell layers
        raise KoopnetError(f"{source} is a damaged workbook ({error}). Save it again, or as CSV") from error
    chosen = list(grids)
    if not options.sheet and len(grids) > 1:
        chosen = [title for title, rows in grids.items() if _rows_of_numbers(rows) >= _FEWEST_ROWS] or chosen
        if len(chosen) > 1:
            raise KoopnetError(
                f"{source} has several worksheets: {listing(chosen, 20)}. Choose one, or several as runs, "
                f"with {flag('sheet')}"
            )
    if not chosen:
        raise KoopnetError(f"{source} has no visible worksheet. Name one with {flag('sheet')}")
    sheets = []
    for title in chosen:
        sheet = Sheet(f"{source}, sheet '{title}'" if len(book.worksheets) > 1 else source)
        if len(chosen) < len(grids):
            sheet.notes.append(f"took sheet '{title}'; the others hold no table")
        sheets.append(read_text(as_csv(grids[title]), sheet, options, separator=","))
    return sheets


def _find(pages: list[Any], key: Key, source: str) -> Any:
    for page in pages:
        if page.title.casefold() == str(key).casefold():
            return page
    if str(key).isdecimal() and 1 <= int(key) <= len(pages):
        return pages[int(key) - 1]
    titles = listing((page.title for page in pages), 20)
    raise KoopnetError(f"{source} has no worksheet {key!r}. Give {flag('sheet')} one of: {titles}")


def _rows(page: Any) -> list[list[object]]:
    page.reset_dimensions()  # some programs declare a wrong size
    rows = [[_cell(value) for value in row] for row in page.iter_rows(values_only=True)]
    for row in rows:
        while row and row[-1] == "":
            row.pop()
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) if row else row for row in rows]


def _cell(value: object) -> object:
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    return "" if value is None else value


def _rows_of_numbers(rows: list[list[object]]) -> int:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows)
