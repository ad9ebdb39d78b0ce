"""Excel workbooks. Each worksheet goes through the reader of text, so it gets the same treatment."""

import datetime
import io
import re
import zipfile
from typing import Any

from koopnet.errors import KoopnetError, ignoring, listing, require
from koopnet.readers.columns.sheet import Key, Options, Sheet, counted, damage_named, flag
from koopnet.readers.text.rewriting import as_csv
from koopnet.readers.text.tables import read_text

# A worksheet with fewer rows of numbers than this is a cover or a list of settings.
_FEWEST_ROWS = 3
# The end of a formula's cell with no value, or with the 0 that some libraries write in place of one.
_NO_VALUE = re.compile(rb"(?:</f>|<f [^<>]*/>)\s*(?:<v\s*/>|<v>0?</v>)?\s*</c>")


def read_xlsx(data: bytes, source: str, options: Options) -> list[Sheet]:
    """The worksheets asked for, or else the only one with data."""
    openpyxl = require("openpyxl", "excel")
    with damage_named(source), ignoring():  # about styles and extensions that it does not keep
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = [_find(book.worksheets, key, source) for key in options.sheet]
        pages = pages or [page for page in book.worksheets if page.sheet_state == "visible"]
        grids = {page.title: _rows(page) for page in pages}
        unsaved = _unsaved(openpyxl, data, pages)
    chosen = list(grids)
    if not options.sheet and len(grids) > 1:
        numeric = [title for title, rows in grids.items() if _rows_of_numbers(rows) >= _FEWEST_ROWS]
        chosen = numeric or list(unsaved) or chosen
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
        if title in unsaved:
            sheet.doubts.append(unsaved[title])
            sheet.hints.append(unsaved[title])
        try:
            sheets.append(read_text(as_csv(grids[title]), sheet, options, separator=","))
        except KoopnetError as error:
            raise (KoopnetError(f"{error}. Note that {unsaved[title]}") if title in unsaved else error) from None
    return sheets


def _unsaved(openpyxl: Any, data: bytes, pages: list[Any]) -> dict[str, str]:
    """A message for each worksheet with formulas that were never calculated, as when a script wrote them."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        texts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if not any((b"<f>" in text or b"<f " in text) and _NO_VALUE.search(text) for text in texts):
            return {}
    book, messages = openpyxl.load_workbook(io.BytesIO(data), read_only=True), {}
    for page in pages:
        written = book[page.title]
        written.reset_dimensions()
        pairs = (
            pair for rows in zip(written.iter_rows(), page.iter_rows(), strict=True) for pair in zip(*rows, strict=True)
        )
        results = [saved for cell, saved in pairs if cell.data_type == "f"]
        lacking = [cell for cell in results if cell.value is None and cell.data_type == "n"]
        if len(results) >= _FEWEST_ROWS and all(cell.value == 0 for cell in results):
            lacking = results
        if lacking:
            messages[page.title] = (
                f"no calculated value is saved for {counted(len(lacking), 'formula')}, from cell "
                f"{lacking[0].coordinate}. Open the workbook in a spreadsheet program, recalculate, and save it"
            )
    return messages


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
