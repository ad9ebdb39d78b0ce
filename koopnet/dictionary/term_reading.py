"""Reading one term, which may hold any expression of the variables."""

import re

from koopnet.dictionary.expansion import Terms
from koopnet.dictionary.expressions import Expression, constant, product, variable, whole_exponent
from koopnet.dictionary.parsing import Parser, Source
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.reading import builtin
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing


def members(dictionary: Dictionary) -> dict[str, tuple[int, int]]:
    """The functions of the bases that no expression spells, by their labels."""
    return {
        function.label(name): (v, k)
        for v, (name, basis) in enumerate(zip(dictionary.names, dictionary.bases, strict=True))
        for k, function in enumerate(basis.functions)
        if function.kind not in ("power", "sin", "cos")
    }


def read_term(key: str, bound: Dictionary, terms: Terms, names: list[str], *, unknowns: bool = False) -> Term:
    """Read a term in these `names`: the variables of the dictionary `bound`, and then its `members`.

    The leading factors go to the bases, and the rest make one atom, so that the term keeps its spelling. With
    `unknowns`, any other name inside a function or a bracket is an unknown constant.
    """
    try:
        return bound.parse(key)
    except KoopnetError as error:
        if not isinstance(key, str) or not re.search(r"[(/^]|\*\*|\bt(ime)?_*\b", key):
            raise
        refusal = str(error)
    source, constants = Source(key, names), dict[str, Expression]()

    def meaning(name: str, at: int) -> Expression:
        if (found := variable(names.index(name)) if name in names else builtin(name, names)) is None:
            if unknowns and not name.endswith("'"):
                return constants.setdefault(name, constant(len(constants)))
            raise source.error(at, f"{name} is not among the variables, which are {listing(bound.names, 12)}")
        return found

    try:
        node = Parser(source, 0, len(key), meaning).whole()
    except KoopnetError as error:
        raise KoopnetError(f"{refusal}. Nor is it an expression: {error}") from None
    parts, leading = list(node.parts if node.kind == "product" else [node]), dict[int, tuple[Expression, int]]()
    if not node.has("variable", "time") or any(part.constants and not part.has("variable", "time") for part in parts):
        raise KoopnetError(refusal)
    while parts:
        exponent = whole_exponent(parts[0]) if parts[0].kind == "power" else None
        factor = (parts[0].parts[0], exponent) if exponent else (parts[0], 1)
        if (place := terms.place(*factor)) is None or place[0] in leading:
            break
        leading[place[0]], parts = factor, parts[1:]
    return terms.term((*leading.values(), *([(product(*parts), 1)] if parts else [])))
