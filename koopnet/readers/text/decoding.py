"""Any text file's bytes as UTF-8 with plain line ends."""

import codecs
import re

from koopnet.errors import KoopnetError
from koopnet.readers.columns.sheet import Sheet, flag, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that show whether a file is text, and of what width.
_GLANCE = 4096
# Text has no control characters but the odd colour code or padding; random bytes have a tenth.
_CONTROL_SHARE = 0.05
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")


def to_utf8(data: bytes, encoding: str | None, sheet: Sheet) -> bytes:
    """The text, each line ending in one newline. What had to be assumed is noted in the sheet."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data[:_GLANCE])
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise KoopnetError(
                f"{sheet.source} cannot be read as {encoding} ({error}). Name its encoding with {flag('encoding')}"
            ) from error
    head = data[:_GLANCE]
    if len(_CONTROL.findall(head)) > max(2, _CONTROL_SHARE * len(head)):
        raise KoopnetError(
            f"{sheet.source} is neither text nor .xlsx, .npy, .npz, .mat, HDF5 or Parquet. Export it as one of those"
        )
    if not data.isascii():
        data = _repair(data.replace(codecs.BOM_UTF8, b""), sheet)
    if b"\r" in data:
        if re.search(rb"\r(?![\r\n])", data):  # old Macs
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        else:  # several times faster, and right for the \r\r\n of a file translated twice
            data = data.replace(b"\r", b"")
    if b"\0" in data:  # padding; between digits it is damage, which must not vanish
        data = re.sub(rb"(?<=[\d.])\0+(?=[\d.])", "\ufffd".encode(), data).replace(b"\0", b"")
    if b"\x1b" in data:  # colour codes in a captured terminal
        data = re.sub(rb"\x1b\[[\d;]*m", b"", data)
    if data.endswith(b"\x1a"):  # DOS's end of file
        data = data[:-1]
    return data if data.endswith(b"\n") else data + b"\n"


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows as a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _repair(data: bytes, sheet: Sheet) -> bytes:
    """Read whatever is not UTF-8 as Windows-1252. Numbers are the same in every code page."""
    text = data.decode(errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]+")
    if not stray.search(text):
        return data

    def western(match: re.Match[str]) -> str:
        return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

    # Western text has its accents singly; other scripts come out as runs of them.
    if word := re.search("[\udc80-\udcff]{2,}", text):
        sheet.doubts.append(
            f"the text is not UTF-8 and was read as Windows-1252, which gives {quoted(western(word))}. Numbers "
            f"are not affected; for the names, give the code page (cp1251, gbk, cp932…) with {flag('encoding')}"
        )
    else:
        sheet.notes.append(f"the text is not UTF-8 and was read as Windows-1252; {flag('encoding')} sets another")
    return stray.sub(western, text).encode()
