"""Equations as MathML, which browsers typeset without scripts. Names are never parsed, only quoted."""

import re
import unicodedata
from collections.abc import Sequence
from html import escape

from koopnet.dictionary.functions import POLYNOMIALS, Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.dynamics.text import GREEK
from koopnet.view.style import printable

# A product whose names have more characters than this may break over lines.
_LONGEST_UNBROKEN = 30
_MATH = '<math displaystyle="true">'
_THIN = '<mspace width="0.17em"></mspace>'
_OPEN, _CLOSE = '<mo stretchy="false">(</mo>', '<mo stretchy="false">)</mo>'


def _letter(word: str) -> str:
    """The Greek letter that a word spells, or the word."""
    if word not in GREEK:
        return word
    case = "SMALL" if word.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")


def _text(text: str) -> str:
    return f"<mtext>{escape(printable(text))}</mtext>"


def _symbol(name: str) -> str:
    match = re.fullmatch(r"([^\W\d_]+)_?([0-9]*)", name)
    if not match or len(letter := _letter(match[1])) > 1 or name.endswith("_"):
        return _text(name)
    return f"<msub><mi>{letter}</mi><mn>{match[2]}</mn></msub>" if match[2] else f"<mi>{letter}</mi>"


def symbols(names: Sequence[str]) -> list[str]:
    """x1 as x₁ and theta as θ. Any other name stays text, as do those that would look alike."""
    spelled = [_symbol(name) for name in names]
    return [s if spelled.count(s) == 1 else _text(name) for name, s in zip(names, spelled, strict=True)]


def _grouped(name: str, symbol: str) -> str:
    """A name as one operand: in brackets if it holds spaces or signs."""
    return symbol if re.fullmatch(r"\w+", name) else f"<mrow>{_OPEN}{symbol}{_CLOSE}</mrow>"


def _factor(function: Function, name: str, symbol: str) -> str:
    order = f"<mn>{function.order}</mn>"
    if function.kind == "power" and function.order > 1 and symbol.startswith("<msub>"):
        return f"<msubsup>{symbol.removeprefix('<msub>').removesuffix('</msub>')}{order}</msubsup>"
    if function.kind == "power":
        return _grouped(name, symbol) if function.order == 1 else f"<msup>{_grouped(name, symbol)}{order}</msup>"
    if function.kind in ("sin", "cos"):
        head = f"<mi>{function.kind}</mi>"
        symbol = symbol if function.order == 1 else order + _THIN + _grouped(name, symbol)
    elif function.kind == "user":
        head = _text(function.name)
    else:
        head = f"<msub>{_text(POLYNOMIALS[function.kind][1] if function.is_polynomial else 'gauss')}{order}</msub>"
    return head + _OPEN + symbol + _CLOSE


def _number(size: float, digits: int) -> str:
    mantissa, _, exponent = f"{size:.{digits}g}".partition("e")
    if not exponent:
        return f"<mn>{mantissa}</mn>"
    power = str(int(exponent)).replace("-", "−")
    return f"<mn>{mantissa}</mn><mo>×</mo><msup><mn>10</mn><mn>{power}</mn></msup>"


def _math(content: str) -> str:
    return f"{_MATH}{content}</math>"


def derivative(name: str, symbol: str) -> str:
    """The left side of an equation, with its equals sign."""
    top = (_THIN if symbol.startswith("<mtext") else "") + _grouped(name, symbol)
    d = '<mi mathvariant="normal">d</mi>'
    return _math(f'<mfrac><mrow>{d}{top}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac><mo form="infix">=</mo>')


def covariance(first: str, second: str) -> str:
    """The left side for one entry of a diffusion matrix, given two symbols."""
    product = "<mi>σ</mi><msup><mi>σ</mi><mtext>T</mtext></msup>"
    index = f"<mrow>{first}<mo>,</mo>{_THIN}{second}</mrow>"
    return _math(f'<msub><mrow>{_OPEN}{product}{_CLOSE}</mrow>{index}</msub><mo form="infix">=</mo>')


def signed_sum(
    dictionary: Dictionary,
    spelled: Sequence[str],
    entries: Sequence[tuple[Term, float]],
    digits: int,
    *,
    more: bool = False,
) -> str:
    """One <math> for each term, since browsers break lines only between them. `more` adds dots."""
    parts: list[str] = []
    for term, weight in entries:
        factors = [_factor(dictionary.bases[v].functions[i], dictionary.names[v], spelled[v]) for v, i in term]
        size = _number(abs(weight), digits)
        sign = "−" if weight < 0 else "+"
        lead = f'<mo form="infix">{sign}</mo>' if parts else "<mo>−</mo>" * (weight < 0)
        times = '<mo lspace="0.15em" rspace="0.15em">·</mo>' if any("<mtext>" in spelled[v] for v, _ in term) else _THIN
        if sum(len(dictionary.names[v]) for v, _ in term) > _LONGEST_UNBROKEN:
            times += f"</math><wbr>{_MATH}"
        product = times.join(factors)
        parts.append(_math(lead + (size if not term else product if size == "<mn>1</mn>" else size + _THIN + product)))
    if more:
        parts.append(_math('<mo form="infix">+</mo><mo>⋯</mo>'))
    return "<wbr>".join(parts) or _math("<mn>0</mn>")
