"""Equations as LaTeX and SymPy expressions. Names are never parsed, only quoted."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.formulas import LEAF, POWER, Piece, time_name
from koopnet.dictionary.functions import Function
from koopnet.dictionary.notation import PRINTED_DIGITS, SYMBOLS, Notation
from koopnet.dynamics.field import Field
from koopnet.errors import require

# {name: (variable, order)} for the states that are derivatives of another, as x'' is of x.
Derivatives = Mapping[str, tuple[str, int]]

# A variable of a map, and its step.
STEPPED = re.compile(r"(.+)(\[k(?:[+-][0-9]+)?\])", re.DOTALL)

GREEK = frozenset(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "  # noqa: SIM905
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split()
)
_LATEX_SPECIALS = {
    **{symbol: "\\" + symbol for symbol in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def right_sides(field: Field, notation: Notation) -> dict[str, Any]:
    """{name: its equation's right side}."""
    return {name: notation.expression(field.dictionary, field.equation(i)) for i, name in enumerate(field.names)}


def identifiers(names: Sequence[str]) -> dict[str, str]:
    """Spell each name with ASCII letters, digits and underscores alone, and keep them distinct from each other."""
    found = {name: name for name in names if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)}
    for name in (name for name in names if name not in found):
        plain = re.sub(r"[^A-Za-z0-9]+", "_", name.replace("'", "_dot")).strip("_")
        plain = plain if plain[:1].isalpha() else f"v_{plain}"
        while plain in (*found.values(), time_name(names)):
            plain += "_"
        found[name] = plain
    return found


def latex_name(name: str) -> str:
    """Return a name in LaTeX: x1 as x_{1} and theta as θ, with any primes, and anything else as text."""
    if stepped := STEPPED.fullmatch(name):
        return latex_name(stepped[1]) + stepped[2]
    match = re.fullmatch(r"([A-Za-z]+)_?([0-9]*)('*)", name)
    if match and (len(match[1]) == 1 or match[1] in GREEK):
        symbol = ("\\" if match[1] in GREEK else "") + match[1] + (f"_{{{match[2]}}}" if match[2] else "")
        return f"{{{symbol}{match[3]}}}" if match[3] else symbol  # in braces, so that it can take a power
    return _latex_text(name)


def _latex_text(text: str) -> str:
    return r"\text{" + "".join(_LATEX_SPECIALS.get(symbol, symbol) for symbol in text) + "}"


class Latex(Notation):
    """LaTeX notation. Names that would look alike as symbols, such as x1 and x_1, are set as text."""

    times = space = r"\,"
    call_binding = POWER

    def __init__(self, names: Sequence[str], derivatives: Derivatives, digits: int = PRINTED_DIGITS) -> None:
        super().__init__(digits)
        counts, self.derivatives = Counter(map(latex_name, names)), derivatives
        self.symbols = {n: latex_name(n) if counts[latex_name(n)] == 1 else _latex_text(n) for n in names}

    def _derivative(self, name: str, more: int) -> str:
        variable, order = self.derivatives.get(name, (name, 0))
        symbol, order = self.symbols[variable], order + more
        return rf"\frac{{{self.raised('d', order)} {symbol}}}{{{self.raised('dt', order)}}}" if order else symbol

    def variable(self, name: str) -> str:
        return self._derivative(name, 0)

    def rate(self, name: str) -> str:
        return self._derivative(name, 1)

    def raised(self, operand: str, order: int) -> str:
        return operand + (f"^{{{order}}}" if order > 1 else "")

    def power(self, name: str, order: int) -> str:
        symbol = self.variable(name)
        return self.raised(rf"\left({symbol}\right)" if order > 1 and name in self.derivatives else symbol, order)

    def wave(self, kind: str, order: int, name: str) -> str:
        return rf"\{kind}({'' if order == 1 else order}{self.variable(name)})"

    def call(self, function: str, name: str) -> str:
        return super().call(_latex_text(function), name)

    def member(self, function: Function, name: str) -> str:
        return rf"\mathrm{{{SYMBOLS[function.kind]}}}_{{{function.order}}}({self.variable(name)})"

    def scientific(self, mantissa: str, exponent: str) -> str:
        return rf"{mantissa} \times 10^{{{int(exponent)}}}"

    def operand(self, name: str) -> Piece:
        return Piece(self.variable(name), POWER if name in self.derivatives else LEAF)

    def symbol(self, name: str) -> str:
        return latex_name(name)

    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)"

    def multiplied(self, factors: Sequence[str]) -> str:
        return factors[0] + "".join((r" \cdot " if f[0].isdigit() else self.times) + f for f in factors[1:])

    def quotient(self, above: Piece, below: Piece) -> str:
        return rf"\frac{{{above.text}}}{{{below.text}}}"

    def exponentiated(self, base: str, exponent: Piece) -> str:
        return f"{base}^{{{exponent.text}}}"

    def applied(self, function: str, argument: str) -> str:
        if function in ("sqrt", "abs"):
            return rf"\sqrt{{{argument}}}" if function == "sqrt" else rf"\left|{argument}\right|"
        head = {"sign": r"\operatorname{sign}", "atan": r"\arctan", "log": r"\ln"}.get(function, "\\" + function)
        return head + self.bracketed(argument)


class Symbolic(Notation):
    """SymPy expressions. A user's function becomes an undefined function of its name."""

    def __init__(self, spelled: Mapping[str, str] | None = None) -> None:
        self.sympy, self.spelled = require("sympy", "sympy"), spelled or {}

    def variable(self, name: str) -> Any:
        return self.sympy.Symbol(self.spelled.get(name, name))

    def power(self, name: str, order: int) -> Any:
        return self.variable(name) ** order

    def wave(self, kind: str, order: int, name: str) -> Any:
        return getattr(self.sympy, kind)(order * self.variable(name))

    def call(self, function: str, name: str) -> Any:
        return self.sympy.Function(function)(self.variable(name))

    def member(self, function: Function, name: str) -> Any:
        if function.kind == "gauss":
            distance, diameter = self.variable(name) - function.center, function.period / math.pi
            distance = diameter * self.sympy.sin(distance / diameter) if diameter else distance
            return self.sympy.exp(-((distance / function.width) ** 2) / 2)
        family = {"legendre": "legendre", "chebyshev": "chebyshevt", "hermite": "hermite_prob"}[function.kind]
        return getattr(self.sympy, family)(function.order, self.variable(name))

    def product(self, factors: Sequence[Any], names: Sequence[str]) -> Any:
        return self.sympy.Mul(*factors)

    def bracketed(self, text: Any) -> Any:
        return text

    def with_atoms(
        self, factors: Sequence[Any], atoms: Sequence[Expression], names: Sequence[str], constants: Sequence[str] = ()
    ) -> Any:
        return self.sympy.Mul(*factors, *(self.formula(atom, names, constants) for atom in atoms))

    def formula(self, node: Expression, names: Sequence[str], constants: Sequence[str] = ()) -> Any:
        sympy = self.sympy
        if node.kind == "number":  # whole numbers and halves stay exact, so that x**2 and sqrt(x) are what they seem
            exact = abs(node.value) < 1e6 and (2.0 * node.value).is_integer()
            return sympy.Rational(int(2 * node.value), 2) if exact else self.number(node.value)
        if not node.parts:
            listed = {"variable": names, "constant": constants, "time": [time_name(names)]}[node.kind]
            return self.variable(listed[node.index])
        head = {"sum": "Add", "product": "Mul", "power": "Pow", "abs": "Abs"}.get(node.kind, node.kind)
        return getattr(sympy, head)(*(self.formula(part, names, constants) for part in node.parts))

    def number(self, size: float) -> Any:
        return self.sympy.Float(size)

    def sum(self, entries: Iterable[tuple[Any, float]]) -> Any:
        return self.sympy.Add(*(self.number(weight) * term for term, weight in entries))
