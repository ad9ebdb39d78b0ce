"""Terms as pictures spell them."""

import re
from collections.abc import Sequence

from koopnet.dictionary.notation import Notation
from koopnet.drawing.style import LONGEST_LABEL, short_names, shortened, superscript


class Labels(Notation):
    """Short Unicode, such as x²·sin(y), with names of at most `longest` characters."""

    times = "·"

    def __init__(self, names: Sequence[str], longest: int = LONGEST_LABEL) -> None:
        super().__init__()
        self.short = dict(zip(names, short_names(names, longest), strict=True))

    def variable(self, name: str) -> str:
        return self.short[name]

    def power(self, name: str, order: int) -> str:
        x = self.short[name]
        return x if order == 1 else (x if re.fullmatch(r"\w+(\[[^][]*\])?", x) else f"({x})") + superscript(order)

    def call(self, function: str, name: str) -> str:
        return super().call(shortened(function), name)
