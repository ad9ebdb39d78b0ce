"""How terms and sums of terms are written. `Notation` is plain text; LaTeX, SymPy, MathML and labels subclass it."""

import copy
import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from koopnet.dictionary.curves import Curve
from koopnet.dictionary.expressions import FUNCTIONS, Expression
from koopnet.dictionary.formulas import LEAF, POWER, PRODUCT, SUM, Numeral, Piece, Writer

if TYPE_CHECKING:
    from koopnet.dictionary.functions import Function
    from koopnet.dictionary.product import Dictionary
    from koopnet.dictionary.terms import Term

PRINTED_DIGITS = 5
# The symbol of each numbered family of functions.
SYMBOLS = {"legendre": "P", "chebyshev": "T", "hermite": "He", "gauss": "gauss"}


class Notation:
    """Plain text, as terms are spelled in `Model.terms`. Names are never parsed, only quoted.

    A new kind of function gets its line in `factor`, and then appears in every notation.
    """

    times, space = "*", " "
    # A function's value takes a power without brackets, as in sin(x)**2.
    call_binding = LEAF

    def __init__(self, digits: int = PRINTED_DIGITS) -> None:
        self.digits = digits

    def with_digits(self, digits: int) -> "Notation":
        other = copy.copy(self)
        other.digits = digits
        return other

    def for_offset(self, offset: float) -> "Notation":
        """Return this notation with more digits for a large offset, whose small differences are what matters."""
        return self.with_digits(self.digits + int(min(max(math.log10(abs(offset) or 1.0) - 1, 0), 10)))

    def factor(self, function: "Function", name: str) -> Any:
        """One function of the variable `name`."""
        if function.kind == "power":
            return self.power(name, function.order) if function.order else self.number(1.0)
        if function.kind in ("sin", "cos"):
            return self.wave(function.kind, function.order, name)
        if isinstance(curve := function.call, Curve):
            text = self.with_atoms([self.factor(other, name) for other in curve.others], [curve.expression], [name])
            return text if curve.expression.kind in FUNCTIONS and not curve.others else self.bracketed(text)
        if function.kind == "user":
            return self.call(function.name, name)
        return self.member(function, name)

    def term(self, dictionary: "Dictionary", term: "Term", constants: Sequence[str] = ()) -> Any:
        """`constants` has a name for each unknown in the atoms."""
        own, atoms = dictionary.split(term)
        names = [dictionary.names[variable] for variable, _ in own]
        factors = [self.factor(dictionary.bases[v].functions[index], dictionary.names[v]) for v, index in own]
        if atoms:
            return self.with_atoms(factors, atoms, dictionary.names, constants)
        return self.product(factors, names) if term else self.number(1.0)

    def with_atoms(
        self, factors: Sequence[Any], atoms: Sequence[Expression], names: Sequence[str], constants: Sequence[str] = ()
    ) -> Any:
        """The term of these written factors and these atoms."""
        return Writer(self, names, constants).term(factors, atoms)

    def formula(self, node: Expression, names: Sequence[str], constants: Sequence[str] = ()) -> Any:
        """An expression, with these names for its variables and for its unknown constants."""
        return Writer(self, names, constants).piece(node).text

    def expression(self, dictionary: "Dictionary", entries: Iterable[tuple["Term", float]]) -> Any:
        """Σ weight · term."""
        return self.sum([(self.term(dictionary, term), weight) for term, weight in entries])

    def sum(self, entries: Iterable[tuple[Any, float]]) -> Any:
        """Σ weight · term for terms that are written already. A term or weight that reads as 1 is left out."""
        parts: list[str] = []
        one = self.number(1.0)
        for term, weight in entries:
            size = self.number(abs(weight))
            body = size if term == one else term if size == one else self._weighted(size, term)
            parts.append(self.summand(body, negative=weight < 0, first=not parts))
        return self.join(parts or [self.summand(self.number(0.0), negative=False, first=True)])

    def _weighted(self, size: str, term: str) -> str:
        if not isinstance(term, Numeral):
            return size + self.space + term
        return self.quotient(Piece(size, POWER), term.below) if term.below else self.multiplied([size, term])

    def within(self, piece: Piece, binding: int) -> str:
        """The text, in brackets unless it binds at least this tightly."""
        return piece.text if piece.binding >= binding else self.bracketed(piece.text)

    # What a notation overrides.

    def power(self, name: str, order: int) -> Any:
        return self.raised(name, order)

    def wave(self, kind: str, order: int, name: str) -> Any:
        return self.call(kind, name) if order == 1 else f"{kind}({order}*{self.variable(name)})"

    def call(self, function: str, name: str) -> Any:
        return f"{function}({self.variable(name)})"

    def member(self, function: "Function", name: str) -> Any:
        """A member of a numbered family, such as P2(x)."""
        return f"{SYMBOLS[function.kind]}{function.order}({self.variable(name)})"

    def variable(self, name: str) -> Any:
        return name

    def rate(self, name: str) -> Any:
        """The variable's derivative in time."""
        return f"{name}'"

    def displaced(self, name: str, origin: float, order: int) -> Any:
        """A power of the variable less its origin."""
        difference = (
            f"({self.variable(name)} {'+' if origin < 0 else '-'} {self.for_offset(origin).number(abs(origin))})"
        )
        return self.raised(difference, order)

    def raised(self, operand: str, order: int) -> str:
        return operand if order == 1 else f"{operand}**{order}"

    def product(self, factors: Sequence[Any], names: Sequence[str]) -> Any:
        return self.times.join(factors)

    def number(self, size: float) -> Any:
        mantissa, _, exponent = f"{size:.{self.digits}g}".partition("e")
        return self.scientific(mantissa, exponent) if exponent else mantissa

    def scientific(self, mantissa: str, exponent: str) -> str:
        return f"{mantissa}e{exponent}"

    def sign(self, *, negative: bool, first: bool) -> str:
        return "-" * negative if first else " - " if negative else " + "

    def summand(self, body: str, *, negative: bool, first: bool) -> str:
        return self.sign(negative=negative, first=first) + body

    def join(self, summands: Sequence[str]) -> str:
        return "".join(summands)

    # And for the insides of atoms.

    def operand(self, name: str) -> Piece:
        """A variable. A name that holds spaces or signs needs brackets as a sum does."""
        text = self.variable(name)
        return Piece(text, LEAF if re.fullmatch(r"[\w…]+(\[[^][]*\])?'*", text) else SUM)

    def symbol(self, name: str) -> str:
        """Time, or an unknown constant."""
        return name

    def bracketed(self, text: str) -> str:
        return f"({text})"

    def multiplied(self, factors: Sequence[str]) -> str:
        return self.times.join(factors)

    def quotient(self, above: Piece, below: Piece) -> str:
        return f"{self.within(above, PRODUCT)}/{self.within(below, POWER)}"

    def exponentiated(self, base: str, exponent: Piece) -> str:
        return f"{base}**{self.within(exponent, LEAF)}"

    def applied(self, function: str, argument: str) -> str:
        """An elementary function, or "sqrt"."""
        return function + self.bracketed(argument)


class Exact(Notation):
    """Plain text whose numbers have the fewest digits that give the floats back exactly."""

    def number(self, size: float) -> str:
        return repr(float(size)).removesuffix(".0")


PLAIN, EXACT = Notation(), Exact(17)
