"""Expressions multiplied out into weights and terms. What a basis holds goes to it, and the rest become atoms."""

import math
from collections.abc import Iterable, Mapping, Sequence

from koopnet.dictionary.bases import Basis, Fourier, Monomials
from koopnet.dictionary.expressions import (
    UNIT,
    ZERO,
    Constants,
    Expression,
    number,
    power,
    product,
    total,
    whole_exponent,
)
from koopnet.dictionary.functions import Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term
from koopnet.errors import KoopnetError

# Brackets stay shut where opening them would give more summands than this.
MOST_SUMMANDS = 64
# They also stay shut if their offsets multiply to more than the first of these, and each is over the second.
MOST_CANCELLATION, FAR = 1e8, 30.0
# Multiplying out takes a time that grows as the square of this.
MOST_FACTORS = 200
# The highest power and harmonic that a basis is made for.
MOST_POWER, MOST_HARMONIC = 12, 6

# Distinct factors with their whole exponents, in the order of writing.
Factors = tuple[tuple[Expression, int], ...]
Summands = list[tuple[float, Factors]]


def expanded(node: Expression, constants: Constants | None = None) -> Summands:
    """Write the expression as Σ weight · Π factor ** exponent, with like summands added up.

    A bracket with a large offset, as in (T - 1000)^5, stays shut, since its terms would cancel to rounding.
    With `constants`, that goes for an offset that is an unknown too.
    """
    if node.kind == "number":
        return [(node.value, ())] if node.value else []
    if node.kind == "sum":
        return _collected(summand for part in node.parts for summand in expanded(part, constants))
    if node.kind == "product":
        found: Summands = [(1.0, ())]
        far = _offset(node, constants) > MOST_CANCELLATION
        for part in node.parts:
            own = _whole(part) if far and _offset(part, constants) > FAR else expanded(part, constants)
            found = _multiplied(
                found, own if len(found) * len(own) <= MOST_SUMMANDS or len(found) == 1 else _shut(part)
            )
        return found
    if node.kind == "power" and (exponent := whole_exponent(node)) is not None:
        if _offset(node, constants) > MOST_CANCELLATION:
            return _whole(node)
        base = expanded(node.parts[0], constants)
        if len(base) == 1 and all(abs(k * exponent) < 1000 for _, k in base[0][1]):
            weight = power(number(base[0][0]), number(exponent)).value
            return _collected([(weight, tuple((factor, k * exponent) for factor, k in base[0][1]))])
        if 0 < exponent <= MOST_POWER and math.comb(len(base) + exponent - 1, exponent) <= MOST_SUMMANDS:
            found = base
            for _ in range(exponent - 1):
                found = _multiplied(found, base)
            return found
        return _whole(node)
    return _shut(node)


def _offset(node: Expression, constants: Constants | None) -> float:
    """Return the size of the largest summand if this is multiplied out, for brackets whose values are about 1."""
    if node.kind == "product":
        return math.prod(min(_offset(part, constants), 1e30) for part in node.parts)
    if node.kind == "power":
        return min(_offset(node.parts[0], constants), 1e30) ** min(max(whole_exponent(node) or 0, 0), 10)
    if node.kind != "sum" or not node.has("variable", "time") or (node.constants and constants is None):
        return 1.0
    parts = (node if constants is None else node.frozen(constants)).parts
    weights = [
        part.parts[0].value if part.kind == "product" and part.parts[0].kind == "number" else 1.0
        for part in parts
        if part.kind != "number"
    ]
    return max(
        sum(abs(part.value) for part in parts if part.kind == "number") / max(map(abs, weights), default=1.0), 1.0
    )


def _whole(node: Expression) -> Summands:
    exponent = whole_exponent(node) if node.kind == "power" else None
    return _shut(node) if exponent is None else [(1.0, ((node.parts[0], exponent),))]


def _shut(node: Expression) -> Summands:
    return [(1.0, ((node, 1),))]


def _collected(summands: Iterable[tuple[float, Factors]]) -> Summands:
    found: dict[frozenset[tuple[Expression, int]], tuple[float, Factors]] = {}
    for weight, factors in summands:
        before, first = found.get(key := frozenset(factors), (0.0, factors))
        found[key] = before + weight, first
        if not math.isfinite(before + weight):
            raise KoopnetError("multiplied out, the equations have a weight that is not a finite number")
    return [summand for summand in found.values() if summand[0]]


def _multiplied(first: Summands, second: Summands) -> Summands:
    def joined(a: Factors, b: Factors) -> Factors:
        exponents = dict(a)
        for factor, k in b:
            exponents[factor] = exponents.get(factor, 0) + k
        if len(exponents) > MOST_FACTORS:
            raise KoopnetError(f"a term has more than {MOST_FACTORS} distinct factors, which is the limit")
        return tuple((factor, k) for factor, k in exponents.items() if k)

    return _collected((v * w, joined(a, b)) for v, a in first for w, b in second)


def summed(summands: Summands) -> Expression:
    """The expression that these summands make up."""
    return total(*(product(number(w), *(power(f, number(k)) for f, k in factors)) for w, factors in summands))


def linear_in(node: Expression, leaf: Expression) -> tuple[Expression, Expression] | None:
    """(a, b) such that the expression is a · leaf + b, or None if it is not of that form."""
    if node == leaf or leaf not in node.nodes():
        return (UNIT, ZERO) if node == leaf else (ZERO, node)
    if node.kind not in ("sum", "product"):
        return None
    pairs = [pair for part in node.parts if (pair := linear_in(part, leaf)) is not None]
    slopes, rests = [a for a, _ in pairs], [b for _, b in pairs]
    if len(pairs) < len(node.parts):
        return None
    if node.kind == "sum":
        return total(*slopes), total(*rests)
    if len(holding := [k for k, a in enumerate(slopes) if a != ZERO]) > 1:
        return None
    k = max(holding, default=0)
    return product(*rests[:k], slopes[k], *rests[k + 1 :]), product(*rests)


def _function(factor: Expression, exponent: int) -> tuple[int, Function] | None:
    """The variable and its function, if this is a power of a variable or one of its harmonics."""
    if factor.kind == "variable":
        return (factor.index, Function("power", exponent)) if exponent > 0 else None
    if factor.kind in ("sin", "cos") and exponent == 1:
        (angle,) = factor.parts
        multiple, *rest = angle.parts if angle.kind == "product" else (UNIT, angle)
        if multiple.kind == "number" and multiple.value > 0 == multiple.value % 1 and len(rest) == 1:
            return (rest[0].index, Function(factor.kind, multiple.index)) if rest[0].kind == "variable" else None
    return None


def least_bases(functions: Iterable[tuple[int, Function]], variables: int, degree: int = 1) -> list[Basis]:
    """For each variable, the powers up to at least `degree` and the harmonics that hold these functions of it."""
    degrees, harmonics = [degree] * variables, [0] * variables
    for v, function in functions:
        orders, most = (degrees, MOST_POWER) if function.is_polynomial else (harmonics, MOST_HARMONIC)
        orders[v] = max(orders[v], function.order * (function.order <= most))
    return [Monomials(p) + Fourier(k) if k else Monomials(p) for p, k in zip(degrees, harmonics, strict=True)]


def functions_in(summands: Summands) -> list[tuple[int, Function]]:
    """The powers and harmonics among the factors."""
    return [found for _, factors in summands for factor in factors if (found := _function(*factor))]


class Terms:
    """Makes terms of factors, and gathers the atoms that they need.

    Variables beyond the dictionary's own stand for `members` of its bases, as (variable, index).
    """

    def __init__(self, dictionary: Dictionary, members: Sequence[tuple[int, int]] = ()) -> None:
        self._bases, self._members = dictionary, dict(enumerate(members, len(dictionary.names)))
        self._atoms = {atom: k for k, atom in enumerate(dictionary.atoms)}

    @property
    def dictionary(self) -> Dictionary:
        return self._bases.with_atoms(self._atoms)

    def term(self, factors: Factors) -> Term:
        """Unknown constants that multiply the term make one atom."""
        chosen: dict[int, int] = {}
        atoms = dict(factors)
        for factor, k in sorted(factors, key=lambda own: (own[0].kind != "variable", -own[0].value)):
            if (place := self.place(factor, k)) and place[0] not in chosen:
                chosen[place[0]] = place[1]
                del atoms[factor]
            elif members := factor.variables & self._members.keys():
                label = self._bases.label((self._members[min(members)],))
                raise KoopnetError(f"{label} belongs to a basis, so it can only be the one factor of its variable")
        powers = [power(factor, number(k)) for factor, k in atoms.items()]
        coefficient = product(*sorted(each for each in powers if not each.has("variable", "time")))
        found = [each for each in powers if each.has("variable", "time")] + [coefficient] * (coefficient != UNIT)
        indices = sorted(self._atoms.setdefault(atom, len(self._atoms)) for atom in found)
        return (*sorted(chosen.items()), *((ATOM, k) for k in indices))

    def place(self, factor: Expression, exponent: int) -> tuple[int, int] | None:
        """The variable and the index in its basis, if that holds this power of the factor."""
        if (found := _function(factor, exponent)) is None:
            return None
        v, function = found
        if v in self._members:
            return self._members[v] if function == Function("power", 1) else None
        functions = self._bases.bases[v].functions
        return (v, functions.index(function)) if function in functions else None

    def entries(self, rows: Mapping[int, Summands]) -> dict[tuple[int, Term], float]:
        """{(equation, term): weight}."""
        found: dict[tuple[int, Term], float] = {}
        for i, summands in rows.items():
            for weight, factors in summands:
                key = i, self.term(factors)
                found[key] = found.get(key, 0.0) + weight
        return found
