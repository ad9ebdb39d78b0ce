"""The format's name and version, and typed access to a header that nobody has vouched for."""

import reprlib
import sys
import textwrap
from dataclasses import dataclass
from typing import Any

from koopnet.errors import KoopnetError

FORMAT = "koopnet"
# Raised whenever a reader that skips what it does not know would misread a file.
VERSION = 4
# Whole numbers stay within what NumPy can index with.
LARGEST_WHOLE = 2**62


class DamageError(KoopnetError):
    """A file that breaks the format. The message is a clause, for the caller to put in its context."""


@dataclass(frozen=True)
class Entry:
    """A value in the header, and where it stands. Each method returns it as one type, or refuses it."""

    value: Any
    place: str = ""

    def __getitem__(self, key: str) -> "Entry":
        if not isinstance(self.value, dict):
            raise self.wrong("an object")
        place = f"{self.place}.{key}" if self.place else key
        if key not in self.value:
            raise DamageError(f"the header has no {place}")
        return Entry(self.value[key], place)

    def get(self, key: str, default: Any) -> "Entry":
        """A key that version 1 lacks."""
        absent = isinstance(self.value, dict) and key not in self.value
        return Entry(default, f"{self.place}.{key}") if absent else self[key]

    def wrong(self, expected: str) -> DamageError:
        shown = textwrap.shorten(reprlib.repr(self.value), 60, placeholder=" …")
        return DamageError(f"the header's {self.place} must be {expected}, but is {shown}")

    @property
    def is_null(self) -> bool:
        return self.value is None

    def items(self, length: int | None = None) -> list["Entry"]:
        if not isinstance(self.value, list) or length not in (None, len(self.value)):
            raise self.wrong("a list" if length is None else f"a list of {length}")
        return [Entry(item, f"{self.place}[{k}]") for k, item in enumerate(self.value)]

    def whole(self, least: int = 0, most: int = LARGEST_WHOLE) -> int:
        if type(self.value) is not int or not least <= self.value <= most:
            raise self.wrong(f"a whole number from {least}" + (f" to {most}" if most < LARGEST_WHOLE else ""))
        return self.value

    def number(self) -> float:
        if type(self.value) not in (int, float) or not abs(self.value) <= sys.float_info.max:
            raise self.wrong("a finite number")
        return float(self.value)

    def positive(self) -> float:
        if self.number() <= 0:
            raise self.wrong("positive")
        return self.number()

    def not_negative(self) -> float:
        if self.number() < 0:
            raise self.wrong("zero or positive")
        return self.number()

    def choice(self, words: tuple[str, ...]) -> str:
        if self.value not in words:
            raise self.wrong(f"one of {', '.join(words)}")
        return self.text()

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.wrong("true or false")
        return self.value

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("text")
        return self.value

    def texts(self) -> tuple[str, ...]:
        return tuple(item.text() for item in self.items())
