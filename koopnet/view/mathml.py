"""Equations as MathML, which browsers typeset without scripts. Names are never parsed, only quoted."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape

from koopnet.dictionary.formulas import LEAF, POWER, Piece
from koopnet.dictionary.functions import Function
from koopnet.dictionary.notation import SYMBOLS, Notation
from koopnet.drawing.style import printable
from koopnet.dynamics.text import GREEK, STEPPED, Derivatives

# A product whose names have more characters than this may break over lines.
_LONGEST_UNBROKEN = 30
_MATH = '<math displaystyle="true">'
_THIN = '<mspace width="0.17em"></mspace>'
_DOT = '<mo lspace="0.15em" rspace="0.15em">·</mo>'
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
    if stepped := STEPPED.fullmatch(name):
        shift = stepped[2][2:-1] and f"<mo>{stepped[2][2].replace('-', '−')}</mo><mn>{stepped[2][3:-1]}</mn>"
        return (
            f'<mrow>{_symbol(stepped[1])}<mo stretchy="false">[</mo><mi>k</mi>{shift}<mo stretchy="false">]</mo></mrow>'
        )
    match = re.fullmatch(r"([^\W\d_]+)_?([0-9]*)", name)
    if not match or len(letter := _letter(match[1])) > 1 or name.endswith("_"):
        return _text(name)
    return f"<msub><mi>{letter}</mi><mn>{match[2]}</mn></msub>" if match[2] else f"<mi>{letter}</mi>"


def symbols(names: Sequence[str]) -> list[str]:
    """x1 as x₁ and theta as θ. Any other name stays text, as do those that would look alike."""
    spelled = [_symbol(name) for name in names]
    return [s if spelled.count(s) == 1 else _text(name) for name, s in zip(names, spelled, strict=True)]


def _math(content: str) -> str:
    return f"{_MATH}{content}</math>"


class MathML(Notation):
    """One <math> for each summand, since browsers break lines only between them."""

    space = _THIN
    call_binding = POWER
    # Ends a sum of which only some terms are shown.
    dots = "<wbr>" + _math('<mo form="infix">+</mo><mo>⋯</mo>')

    def __init__(self, names: Sequence[str], derivatives: Derivatives | None = None) -> None:
        super().__init__()
        self.symbols, self.derivatives = dict(zip(names, symbols(names), strict=True)), derivatives or {}
        self.symbols |= {name: self._fraction(*of) for name, of in self.derivatives.items()}

    def _fraction(self, name: str, order: int) -> str:
        d = '<mi mathvariant="normal">d</mi>'
        top = self.raised(d, order) + (_THIN if self.symbols[name].startswith("<mtext") else "") + self._operand(name)
        return f"<mfrac><mrow>{top}</mrow><mrow>{d}{self.raised('<mi>t</mi>', order)}</mrow></mfrac>"

    def _operand(self, name: str) -> str:
        """A name as one operand: in brackets if it holds spaces or signs."""
        symbol = self.symbols[name]
        plain = name in self.derivatives or re.fullmatch(r"\w+", re.sub(STEPPED, r"\1", name))
        return symbol if plain else f"<mrow>{_OPEN}{symbol}{_CLOSE}</mrow>"

    def variable(self, name: str) -> str:
        return self.symbols[name]

    def rate(self, name: str) -> str:
        variable, order = self.derivatives.get(name, (name, 0))
        return self._fraction(variable, order + 1)

    def raised(self, operand: str, order: int) -> str:
        return operand if order == 1 else f"<msup>{operand}<mn>{order}</mn></msup>"

    def displaced(self, name: str, origin: float, order: int) -> str:
        difference = f"{self._operand(name)}<mo>{'+' if origin < 0 else '−'}</mo>{self.number(abs(origin))}"
        return self.raised(f"<mrow>{_OPEN}{difference}{_CLOSE}</mrow>", order)

    def power(self, name: str, order: int) -> str:
        if order == 1:
            return self._operand(name)
        if (symbol := self.symbols[name]).startswith("<msub>"):
            return f"<msubsup>{symbol.removeprefix('<msub>').removesuffix('</msub>')}<mn>{order}</mn></msubsup>"
        if name in self.derivatives:
            return self.raised(f"<mrow><mo>(</mo>{symbol}<mo>)</mo></mrow>", order)
        return self.raised(self._operand(name), order)

    def wave(self, kind: str, order: int, name: str) -> str:
        argument = self.symbols[name] if order == 1 else f"<mn>{order}</mn>{_THIN}{self._operand(name)}"
        return f"<mi>{kind}</mi>{_OPEN}{argument}{_CLOSE}"

    def call(self, function: str, name: str) -> str:
        return _text(function) + _OPEN + self.symbols[name] + _CLOSE

    def member(self, function: Function, name: str) -> str:
        head = f"<msub>{_text(SYMBOLS[function.kind])}<mn>{function.order}</mn></msub>"
        return head + _OPEN + self.symbols[name] + _CLOSE

    def product(self, factors: Sequence[str], names: Sequence[str]) -> str:
        words = any("<mtext>" in self.symbols[name] for name in names)
        times = _DOT if words else _THIN
        return (times + f"</math><wbr>{_MATH}" * (sum(map(len, names)) > _LONGEST_UNBROKEN)).join(factors)

    def number(self, size: float) -> str:
        return f"<mn>{text}</mn>" if "<" not in (text := super().number(size)) else text

    def measured(self, entries: Iterable[tuple[str, float, float]]) -> str:
        """Σ (weight ± error) · term for written terms, with the digits that the error leaves. NaN is no error."""
        summands: list[str] = []
        for term, weight, error in entries:
            size = self.number(abs(weight))
            if error > 10.0**-self.digits * abs(weight):
                place = 1 - math.floor(math.log10(error)) if math.isfinite(error) else self.digits
                spread = self.number(round(error, place)) if math.isfinite(error) else "<mi>∞</mi>"
                size = f"{_OPEN}{self.number(round(abs(weight), place))}<mo>±</mo>{spread}{_CLOSE}"
            body = self.space.join(part for part in (size, term) if part != self.number(1.0)) or size
            summands.append(self.summand(body, negative=weight < 0, first=not summands))
        return self.join(summands) or self.sum([])

    def scientific(self, mantissa: str, exponent: str) -> str:
        power = str(int(exponent)).replace("-", "−")
        return f"<mn>{mantissa}</mn><mo>×</mo><msup><mn>10</mn><mn>{power}</mn></msup>"

    def sign(self, *, negative: bool, first: bool) -> str:
        return "<mo>−</mo>" * negative if first else f'<mo form="infix">{"−" if negative else "+"}</mo>'

    def summand(self, body: str, *, negative: bool, first: bool) -> str:
        return _math(self.sign(negative=negative, first=first) + body)

    def operand(self, name: str) -> Piece:
        return Piece(self._operand(name), POWER if name in self.derivatives else LEAF)

    def symbol(self, name: str) -> str:
        return _symbol(name)

    def bracketed(self, text: str) -> str:
        return (
            f"<mrow><mo>(</mo>{text}<mo>)</mo></mrow>" if "<mfrac>" in text else f"<mrow>{_OPEN}{text}{_CLOSE}</mrow>"
        )

    def multiplied(self, factors: Sequence[str]) -> str:
        words = any("<mtext>" in factor for factor in factors)
        return factors[0] + "".join(
            (_DOT if words or re.match("(<msup>|<mrow>)*<mn>", factor) else _THIN) + factor for factor in factors[1:]
        )

    def quotient(self, above: Piece, below: Piece) -> str:
        return f"<mfrac><mrow>{above.text}</mrow><mrow>{below.text}</mrow></mfrac>"

    def exponentiated(self, base: str, exponent: Piece) -> str:
        return f"<msup>{base}<mrow>{exponent.text}</mrow></msup>"

    def applied(self, function: str, argument: str) -> str:
        if function == "sqrt":
            return f"<msqrt>{argument}</msqrt>"
        if function == "abs":
            return f"<mrow><mo>|</mo>{argument}<mo>|</mo></mrow>"
        return f"<mi>{ {'atan': 'arctan', 'log': 'ln'}.get(function, function) }</mi>{self.bracketed(argument)}"

    def join(self, summands: Sequence[str]) -> str:
        return "<wbr>".join(summands)

    def equals(self, left: str) -> str:
        """The left side of an equation, with its equals sign."""
        return _math(f'{left}<mo form="infix">=</mo>')

    def derivative(self, name: str) -> str:
        return self.equals(self.rate(name))

    def covariance(self, first: str, second: str) -> str:
        """The left side for one entry of a diffusion matrix."""
        product = "<mi>σ</mi><msup><mi>σ</mi><mtext>T</mtext></msup>"
        index = f"<mrow>{self.symbols[first]}<mo>,</mo>{_THIN}{self.symbols[second]}</mrow>"
        return self.equals(f"<msub><mrow>{_OPEN}{product}{_CLOSE}</mrow>{index}</msub>")
