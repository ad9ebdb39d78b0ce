"""Terms as pictures spell them."""

import re
from collections.abc import Sequence

from koopnet.dictionary.formulas import LEAF, Piece
from koopnet.dictionary.notation import Notation
from koopnet.drawing.style import LONGEST_LABEL, short_names, shortened, superscript

# Of the numbers inside a term.
LABEL_DIGITS = 3


class Labels(Notation):
    """Short Unicode, such as x²·sin(y), with names of at most `longest` characters."""

    times = "·"

    def __init__(self, names: Sequence[str], longest: int = LONGEST_LABEL) -> None:
        super().__init__(LABEL_DIGITS)
        self.short = dict(zip(names, short_names(names, longest), strict=True))

    def variable(self, name: str) -> str:
        return self.short[name]

    def power(self, name: str, order: int) -> str:
        x = self.short[name]
        return x if order == 1 else (x if re.fullmatch(r"\w+(\[[^][]*\])?", x) else f"({x})") + superscript(order)

    def call(self, function: str, name: str) -> str:
        return super().call(shortened(function), name)

    def exponentiated(self, base: str, exponent: Piece) -> str:
        whole = re.fullmatch("[0-9]+", exponent.text)
        return base + superscript(int(exponent.text)) if whole else f"{base}^{self.within(exponent, LEAF)}"

    def applied(self, function: str, argument: str) -> str:
        return f"|{argument}|" if function == "abs" else super().applied(function.replace("sqrt", "√"), argument)
