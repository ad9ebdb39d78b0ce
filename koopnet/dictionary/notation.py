"""How terms and sums of terms are written. `Notation` is plain text; LaTeX, SymPy, MathML and labels subclass it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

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

    def __init__(self, digits: int = PRINTED_DIGITS) -> None:
        self.digits = digits

    def factor(self, function: "Function", name: str) -> Any:
        """One function of the variable `name`."""
        if function.kind == "power":
            return self.power(name, function.order) if function.order else self.number(1.0)
        if function.kind in ("sin", "cos"):
            return self.wave(function.kind, function.order, name)
        if function.kind == "user":
            return self.call(function.name, name)
        return self.member(function, name)

    def term(self, dictionary: "Dictionary", term: "Term") -> Any:
        names = [dictionary.names[variable] for variable, _ in term]
        factors = [self.factor(dictionary.bases[v].functions[index], dictionary.names[v]) for v, index in term]
        return self.product(factors, names) if term else self.number(1.0)

    def expression(self, dictionary: "Dictionary", entries: Iterable[tuple["Term", float]]) -> Any:
        """Σ weight · term."""
        return self.sum([(self.term(dictionary, term), weight) for term, weight in entries])

    def sum(self, entries: Iterable[tuple[Any, float]]) -> Any:
        """Σ weight · term for terms that are written already. A term or weight that reads as 1 is left out."""
        parts: list[str] = []
        one = self.number(1.0)
        for term, weight in entries:
            size = self.number(abs(weight))
            body = size if term == one else term if size == one else size + self.space + term
            parts.append(self.summand(body, negative=weight < 0, first=not parts))
        return self.join(parts or [self.summand(self.number(0.0), negative=False, first=True)])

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
        difference = f"({self.variable(name)} {'+' if origin < 0 else '-'} {self.number(abs(origin))})"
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

    def summand(self, body: str, *, negative: bool, first: bool) -> str:
        return ("-" * negative if first else " - " if negative else " + ") + body

    def join(self, summands: Sequence[str]) -> str:
        return "".join(summands)


PLAIN = Notation()
