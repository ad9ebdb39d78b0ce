"""The form of a term: what stays the same however its factors are ordered and its constants are numbered."""

from collections import Counter
from collections.abc import Sequence

from koopnet.dictionary.expressions import Expression, constant, product, variable, whole_exponent
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term

# The factors from the bases that are no powers, and all other factors with their whole exponents.
Form = tuple[Term, frozenset[tuple[Expression, int]]]


def form_of(dictionary: Dictionary, term: Term, atoms: Sequence[Expression], *, loose: bool = False) -> Form:
    """Return the form of a term times these atoms.

    A `loose` form also ignores the numbers and constants that are factors or summands, so that sin(x), sin(2*x) and
    sin(a*x + b) have the same one.
    """
    functions = {v: dictionary.bases[v].functions[k] for v, k in term}
    powers = Counter({variable(v): function.order for v, function in functions.items() if function.kind == "power"})
    whole = _canonical(product(*atoms), loose)
    for factor in whole.parts if whole.kind == "product" else (whole,):
        exponent = whole_exponent(factor) if factor.kind == "power" else None
        powers.update({factor: 1} if exponent is None else {factor.parts[0]: exponent})
    return tuple(f for f in term if functions[f[0]].kind != "power"), frozenset(powers.items())


def _canonical(node: Expression, loose: bool) -> Expression:
    if node.kind == "constant" or (loose and not node.has("variable", "time")):
        return constant(0)
    parts = [_canonical(part, loose) for part in node.parts]
    if node.kind == "power" and whole_exponent(node) is not None:
        parts[1] = node.parts[1]
    if node.kind in ("sum", "product"):
        parts = sorted(part for part in parts if not loose or part != constant(0))
        return parts[0] if len(parts) == 1 else Expression(node.kind, tuple(parts))
    return Expression(node.kind, tuple(parts), node.value)
