"""Equations as plain text, LaTeX and SymPy expressions. Names are never parsed, only quoted."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from koopnet.dictionary.functions import POLYNOMIALS, Function
from koopnet.dynamics.field import Field
from koopnet.errors import require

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


def signed_sum(weights: Sequence[float], labels: Sequence[str], number: Callable[[float], str], space: str) -> str:
    """w₁ label₁ + w₂ label₂ …, where the constant's label is empty and a weight that prints as 1 is left out."""
    text = ""
    for weight, label in zip(weights, labels, strict=True):
        size = number(abs(weight))
        text += (" - " if weight < 0 else " + ") if text else ("-" if weight < 0 else "")
        text += size if not label else label if size == "1" else f"{size}{space}{label}"
    return text or "0"


def plain(field: Field, digits: int) -> list[str]:
    """One line for each equation."""
    labels = [field.dictionary.label(term) if term else "" for term in field.terms]
    return [
        f"{name}' = "
        + signed_sum(
            row[row != 0].tolist(),
            [s for s, w in zip(labels, row, strict=True) if w],
            f"{{:.{digits}g}}".format,
            " ",
        )
        for name, row in zip(field.dictionary.names, field.weights, strict=False)
    ]


def latex_name(name: str) -> str:
    """x1 as x_{1} and theta as θ; anything else as text."""
    match = re.fullmatch(r"([A-Za-z]+)_?([0-9]*)", name)
    if match and (len(match[1]) == 1 or match[1] in GREEK):
        return ("\\" if match[1] in GREEK else "") + match[1] + (f"_{{{match[2]}}}" if match[2] else "")
    return _latex_text(name)


def _latex_text(text: str) -> str:
    return r"\text{" + "".join(_LATEX_SPECIALS.get(symbol, symbol) for symbol in text) + "}"


def _latex_factor(function: Function, x: str) -> str:
    if function.kind == "power":
        return x if function.order == 1 else f"{x}^{{{function.order}}}"
    if function.kind in ("sin", "cos"):
        return rf"\{function.kind}({'' if function.order == 1 else function.order}{x})"
    if function.kind == "user":
        return f"{_latex_text(function.name)}({x})"
    symbol = POLYNOMIALS[function.kind][1] if function.is_polynomial else "gauss"
    return rf"\mathrm{{{symbol}}}_{{{function.order}}}({x})"


def latex(field: Field, digits: int) -> str:
    """An `aligned` environment, for use in math mode."""

    def number(value: float) -> str:
        mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
        return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa

    names, bases = [latex_name(name) for name in field.dictionary.names], field.dictionary.bases
    labels = [r"\,".join(_latex_factor(bases[v].functions[i], names[v]) for v, i in term) for term in field.terms]
    lines = [
        rf"\frac{{d {name}}}{{dt}} &= "
        + signed_sum(row[row != 0].tolist(), [s for s, w in zip(labels, row, strict=True) if w], number, r"\,")
        for name, row in zip(names, field.weights, strict=False)
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def symbolic(field: Field) -> dict[str, Any]:
    """{name: SymPy expression}. A user's function becomes an undefined function of its name."""
    sympy = require("sympy", "sympy")
    series = {"legendre": sympy.legendre, "chebyshev": sympy.chebyshevt, "hermite": sympy.hermite_prob}

    def factor(function: Function, x: Any) -> Any:
        if function.kind == "power":
            return x**function.order
        if function.is_polynomial:
            return series[function.kind](function.order, x)
        if function.kind == "gauss":
            return sympy.exp(-(((x - function.center) / function.width) ** 2) / 2)
        if function.kind == "user":
            return sympy.Function(function.name)(x)
        return (sympy.sin if function.kind == "sin" else sympy.cos)(function.order * x)

    symbols, bases = [sympy.Symbol(name) for name in field.dictionary.names], field.dictionary.bases
    terms = [sympy.Mul(*(factor(bases[v].functions[i], symbols[v]) for v, i in term)) for term in field.terms]
    return {
        name: sympy.Add(*(sympy.Float(float(w)) * term for w, term in zip(row, terms, strict=True) if w))
        for name, row in zip(field.dictionary.names, field.weights, strict=False)
    }
