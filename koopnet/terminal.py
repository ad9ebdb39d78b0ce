"""Text that a console can show, whatever its encoding."""

import sys
from typing import TextIO

_ASCII = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "×": "x",
    "·": "*",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "…": "...",
    "²": "^2",
    "ᵀ": "^T",
    "π": "pi",
}


def encodable(text: str, stream: TextIO | None) -> str:
    """The text with a stand-in for whatever the stream cannot encode."""
    if text.isascii():
        return text
    encoding = getattr(stream, "encoding", None) or "utf-8"
    lacking = [symbol for symbol in set(text) if not symbol.encode(encoding, "ignore")]
    return text.translate({ord(symbol): _ASCII.get(symbol, ascii(symbol)[1:-1]) for symbol in lacking})


def printed(value: object) -> str:
    """A `__str__`: the value's repr, as standard output can show it."""
    return encodable(repr(value), sys.stdout)
