"""Terms as pictures spell them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from koopnet.dictionary.terms import Term
from koopnet.view.style import shortened, superscript

if TYPE_CHECKING:
    from koopnet.dictionary.product import Dictionary


def factor_text(dictionary: "Dictionary", variable: int, index: int, names: Sequence[str]) -> str:
    """One factor, on the shortened `names`."""
    function, name = dictionary.bases[variable].functions[index], names[variable]
    if function.kind == "power" and function.order > 1:
        return (name if name.replace("_", "").isalnum() else f"({name})") + superscript(function.order)
    if function.kind == "user":
        return f"{shortened(function.name)}({name})"
    return function.label(name)


def term_text(dictionary: "Dictionary", term: Term, names: Sequence[str]) -> str:
    return "·".join(factor_text(dictionary, variable, index, names) for variable, index in term) or "1"
