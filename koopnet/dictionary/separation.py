"""Terms as sums of products of functions of one variable, as far as identities make them so."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product as combinations

from koopnet.dictionary.curves import Curve
from koopnet.dictionary.expressions import (
    UNIT,
    Expression,
    call,
    number,
    power,
    product,
    total,
    variable,
    whole_exponent,
)
from koopnet.dictionary.functions import ONE, Function
from koopnet.dictionary.notation import EXACT

# A weight, and factors that cannot be taken apart any further.
Summand = tuple[float, tuple[Expression, ...]]
# The function of each variable that has one, in their order.
Factors = tuple[tuple[int, Function], ...]
# Whatever would multiply out to more summands, or to a higher power or harmonic, is left whole.
MOST_SUMMANDS, HIGHEST = 512, 24


def multiplied_out(node: Expression) -> list[Summand]:
    """Sums, products and powers, and the addition theorems of sines and exponentials."""
    if node.kind == "number":
        return [(node.value, ())]
    return _taken_apart(node) or [(1.0, (node,))]


def _taken_apart(node: Expression) -> list[Summand] | None:
    kind, parts = node.kind, node.parts
    if kind == "sum":
        return [summand for part in parts for summand in multiplied_out(part)]
    if kind == "product":
        return _times(map(multiplied_out, parts))
    if kind == "power" and (exponent := whole_exponent(node)) is not None:
        if parts[0].kind == "product":
            return _times(multiplied_out(power(factor, parts[1])) for factor in parts[0].parts)
        if len(base := multiplied_out(parts[0])) == 1 and exponent < 0:
            return [(power(number(base[0][0]), parts[1]).value, tuple(power(f, parts[1]) for f in base[0][1]))]
        polynomial = all(factor.kind == "variable" or _wave(factor) for _, each in base for factor in each)
        return (
            _times([base] * exponent) if 0 < exponent <= HIGHEST and (polynomial or len(node.variables) > 1) else None
        )
    if kind in ("sin", "cos"):
        return _waves(kind, parts[0])
    if len(node.variables) < 2:
        return None
    if kind in ("abs", "sign") and parts[0].kind == "product":
        return _times(multiplied_out(call(kind, factor)) for factor in parts[0].parts)
    if kind == "log" and parts[0].kind == "product":
        return multiplied_out(total(*(call("log", call("abs", factor)) for factor in parts[0].parts)))
    if kind == "power" and parts[0].kind == "product" and parts[1].kind == "number" and parts[1].value > 0:
        # A negative base counts as zero, so the two halves have the same sign or add nothing.
        halves = parts[0].parts[0], product(*parts[0].parts[1:])
        alike = (product(*(power(product(number(sign), half), parts[1]) for half in halves)) for sign in (1, -1))
        return multiplied_out(total(*alike))
    if kind in ("sinh", "cosh"):
        falling = product(number(-1 if kind == "sinh" else 1), call("exp", product(number(-1), parts[0])))
        return multiplied_out(product(number(0.5), total(call("exp", parts[0]), falling)))
    if kind == "power" and parts[0].kind == "number" and parts[0].value > 0:
        return multiplied_out(call("exp", product(number(math.log(parts[0].value)), parts[1])))
    if kind == "exp" and (split := _by_variable(parts[0])):
        (first, *others), offset = split  # the offset alone might overflow
        return [(1.0, tuple(call("exp", each) for each in (total(first, number(offset)), *others)))]
    return None


def _times(sums: Iterable[list[Summand]]) -> list[Summand] | None:
    found: dict[tuple[Expression, ...], float] = {(): 1.0}
    for summands in sums:
        before, found = found, defaultdict(float)
        for (factors, weight), (more, others) in combinations(before.items(), summands):
            found[tuple(sorted(factors + others))] += weight * more
        if len(found) > MOST_SUMMANDS:
            return None
    return [(weight, factors) for factors, weight in found.items()]


def _by_variable(node: Expression) -> tuple[list[Expression], float] | None:
    """One expression for each variable, and a number, whose sum this is."""
    groups: dict[frozenset[int], list[Expression]] = defaultdict(list)
    for weight, factors in multiplied_out(node):
        groups[(summand := product(number(weight), *factors)).variables].append(summand)
    offset = total(*groups.pop(frozenset(), [])).value
    return ([total(*group) for group in groups.values()], offset) if max(map(len, groups), default=0) == 1 else None


def _harmonic(argument: Expression) -> int:
    """k if the argument is a whole multiple k of a variable, and otherwise 0."""
    slope, *rest = argument.parts if argument.kind == "product" else (UNIT, argument)
    whole = slope.kind == "number" and abs(slope.value) <= HIGHEST and slope.value == round(slope.value)
    return round(slope.value) if whole and [part.kind for part in rest] == ["variable"] else 0


def _wave(node: Expression) -> int:
    return _harmonic(node.parts[0]) if node.kind in ("sin", "cos") else 0


def _waves(kind: str, argument: Expression) -> list[Summand] | None:
    """The real or the imaginary part of exp(i offset) Π (cos a + i sin a)."""
    if (split := _by_variable(argument)) is None:
        return None
    angles, offset = split
    if 2 ** len(angles) > MOST_SUMMANDS or (len(angles) == 1 and not _harmonic(angles[0])):
        return None
    found = []
    for chosen in combinations(("cos", "sin"), repeat=len(angles)):
        weight = complex(math.cos(offset), math.sin(offset)) * (1, 1j, -1, -1j)[chosen.count("sin") % 4]
        found.append((weight.imag if kind == "sin" else weight.real, tuple(map(call, chosen, angles))))
    return [summand for summand in found if summand[0]]


@functools.lru_cache(4096)  # a basis tells its functions apart by identity
def curve(expression: Expression, others: tuple[Function, ...] = (), piece: bool = False) -> Function:
    own = Curve(expression, others, piece)
    return Function("user", name=EXACT.factor(Function("user", call=own), "x"), call=own)


def exponentials(waves: Iterable[tuple[str, int]]) -> dict[int, complex]:
    """{k: c} with the product of these waves = Σ c exp(ikx)."""
    found: dict[int, complex] = {0: 1.0}
    for kind, order in waves:
        before, found, half = found, defaultdict(complex), 0.5 if kind == "cos" else -0.5j
        for k, weight in before.items():
            found[k + order] += weight * half
            found[k - order] += weight * half.conjugate()
    return found


def _merged(own: Sequence[Function], nodes: Sequence[Expression], piece: bool) -> list[tuple[float, Function]]:
    """The product of functions and expressions of variable 0: in powers or waves if it can be, or as one curve."""
    if not nodes and not piece:
        return [(1.0, own[0])]
    if not piece and all(node.kind == "variable" for node in nodes) and all(f.is_polynomial for f in own):
        series = own[0].power_series() if own else [1.0]
        return [(float(c), Function("power", k + len(nodes))) for k, c in enumerate(series) if c]
    if not piece and all(map(_wave, nodes)) and all(f.kind in ("sin", "cos") for f in own):
        waves = exponentials([*((f.kind, f.order) for f in own), *((node.kind, _wave(node)) for node in nodes)])
        found = [(c.real, ONE) if not k else (2 * c.real, Function("cos", k)) for k, c in waves.items() if k >= 0]
        found += [(-2 * c.imag, Function("sin", k)) for k, c in waves.items() if k > 0]
        return [summand for summand in found if summand[0]]
    x = variable(0)
    degree = sum(f.order for f in own if f.kind == "power") + nodes.count(x)
    sines = [call(f.kind, product(number(f.order), x)) for f in own if f.kind in ("sin", "cos")]
    expression = product(power(x, number(degree)), *sorted([*sines, *(node for node in nodes if node != x)]))
    return [(1.0, curve(expression, tuple(f for f in own if f.kind not in ("power", "sin", "cos")), piece))]


def separated(
    own: Factors, factors: Sequence[Expression], pieces: Iterable[int] = ()
) -> Iterator[tuple[float, Factors]]:
    """The product of functions from the bases and of `factors`, each of one variable, as a sum with one function for
    each variable. The variables `pieces` get curves that are marked as such."""
    nodes: dict[int, list[Expression]] = {v: [] for v, _ in own}
    for factor in factors:
        (v,) = factor.variables
        nodes.setdefault(v, []).append(factor.mapped(lambda node: variable(0) if node.kind == "variable" else node))
    sums = [_merged([f for place, f in own if place == v], nodes[v], v in pieces) for v in sorted(nodes)]
    for chosen in combinations(*sums):
        functions = zip(sorted(nodes), (function for _, function in chosen), strict=True)
        yield math.prod(weight for weight, _ in chosen), tuple((v, f) for v, f in functions if f != ONE)
