"""Colours, and the spelling of names and numbers in pictures."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
BLUE, SKY, GREEN, YELLOW, ORANGE, VERMILION = "#0072B2", "#56B4E9", "#009E73", "#F0E442", "#E69F00", "#D55E00"
PURPLE = "#CC79A7"
# Mid grey has a contrast above 3 on both white and black.
GREY, WHITE, BLACK = "#808080", "#FFFFFF", "#000000"
VERDICT_COLORS = {"trusted": GREEN, "approximate": ORANGE, "failed": VERMILION}
# Stands for the colour of the surrounding text, so that a picture suits a dark page too.
INK = "currentColor"
# Both are monotone in lightness on each side of their centre, and have no red-green axis.
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

# Longer labels would take more room than the picture that they label.
LONGEST_LABEL = 28

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
# Upper bounds on the widths of DejaVu Sans, in ems. It is among the widest of the usual fonts.
_WIDTHS = {
    **dict.fromkeys("ijlIJ.,:;' |·/\\", 0.34),
    **dict.fromkeys("frt()[]-!⁰¹²³⁴⁵⁶⁷⁸⁹", 0.42),
    **dict.fromkeys("mwMW%@…—⋯", 1.0),
}


def printable(text: str) -> str:
    """Text on one line, without the control characters that fonts and XML refuse."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn", "Zl", "Zp") else c for c in text)


def shortened(text: str, most: int = LONGEST_LABEL) -> str:
    """Printable text of at most `most` characters. The middle goes, since names tend to differ at an end."""
    head = most // 2
    return printable(text if len(text) <= most else f"{text[:head]}…{text[head + 1 - most :]}")


def short_names(names: Sequence[str], most: int = LONGEST_LABEL) -> list[str]:
    """Shortened names. Those that would then read alike get their position."""
    labels = [shortened(name, most) for name in names]
    counts = Counter(labels)
    return [label if counts[label] == 1 else f"{label} ({i})" for i, label in enumerate(labels, 1)]


def text_width(text: str, size: float) -> float:
    """About the width of text in points, and seldom less, without asking a font."""

    def em(symbol: str) -> float:
        if symbol in _WIDTHS:
            return _WIDTHS[symbol]
        if unicodedata.east_asian_width(symbol) in "WF":
            return 1.05
        return 0.64 if symbol.isascii() and (symbol.islower() or symbol in "0123456789_*$") else 0.84

    return size * sum(map(em, text))


def superscript(number: int) -> str:
    return str(number).translate(_SUPERSCRIPTS)


def number_text(value: float, digits: int = 3) -> str:
    """A number with a true minus sign, and a power of ten for an exponent."""
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < 5:
        mantissa, exponent = f"{float(f'{mantissa}e{exponent}'):.0f}", ""
    return mantissa.replace("-", "−") + (f"×10{superscript(int(exponent))}" if exponent else "")


def count_label(count: int) -> str:
    """A count of any size, also one beyond the range of a float."""
    if count < 10**9:
        return f"{count:,}"
    mantissa, _, exponent = f"{Decimal(count):.1e}".partition("e")
    return f"{mantissa}×10{superscript(int(exponent))}"


def counted(count: int, noun: str) -> str:
    return f"{count_label(count)} {noun}{'s' * (count != 1)}"


def complex_text(value: complex, digits: int = 3) -> str:
    real = number_text(value.real, digits)
    return f"{real} {'+' if value.imag > 0 else '−'} {number_text(abs(value.imag), digits)}i" if value.imag else real
