"""Expressions: trees of sums, products, powers and elementary functions, for the factors that no basis holds."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Values = np.ndarray
Constants = Sequence[float] | Mapping[int, float] | np.ndarray

# Each function, and its derivative from the argument and the value.
FUNCTIONS: dict[str, tuple[Callable[[Values], Values], Callable[[Values, Values], Values]]] = {
    "exp": (np.exp, lambda z, f: f),
    "log": (np.log, lambda z, f: 1 / z),
    "sin": (np.sin, lambda z, f: np.cos(z)),
    "cos": (np.cos, lambda z, f: -np.sin(z)),
    "tan": (np.tan, lambda z, f: 1 + f * f),
    "sinh": (np.sinh, lambda z, f: np.cosh(z)),
    "cosh": (np.cosh, lambda z, f: np.sinh(z)),
    "tanh": (np.tanh, lambda z, f: 1 - f * f),
    "atan": (np.arctan, lambda z, f: 1 / (1 + z * z)),
    "abs": (np.abs, lambda z, f: np.sign(z)),
    "sign": (np.sign, lambda z, f: 0 * z),
}
# The functions that are not smooth where their argument is zero.
SWITCHES = ("abs", "sign")


@dataclass(frozen=True, order=True)
class Expression:
    """A node. A difference is a sum with a negative factor, and a quotient a product with a negative power.

    Attributes:
        kind: of a leaf, "number", "variable", "time", or "constant" for an unknown that is being fitted;
            otherwise "sum", "product", "power" or a key of `FUNCTIONS`.
        parts: the operands.
        value: a number's value, or the index of a variable or a constant.
    """

    kind: str
    parts: tuple["Expression", ...] = ()
    value: float = 0

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.kind, self.parts, self.value))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Expression, (self.kind, self.parts, self.value)  # the hash of text differs between processes

    @property
    def index(self) -> int:
        return int(self.value)

    def nodes(self) -> Iterator["Expression"]:
        """Every node, each after its parts."""
        for part in self.parts:
            yield from part.nodes()
        yield self

    @functools.cached_property
    def variables(self) -> frozenset[int]:
        return frozenset(node.index for node in self.nodes() if node.kind == "variable")

    @functools.cached_property
    def constants(self) -> frozenset[int]:
        return frozenset(node.index for node in self.nodes() if node.kind == "constant")

    def has(self, *kinds: str) -> bool:
        return any(node.kind in kinds for node in self.nodes())

    def mapped(self, change: Callable[["Expression"], "Expression"]) -> "Expression":
        """Rebuilt from the leaves up, with `change` applied to each node and numbers folded."""
        node = build(self.kind, [part.mapped(change) for part in self.parts]) if self.parts else self
        return change(node) if node.kind in (self.kind, "number") else node  # else it is a part, changed already

    def frozen(self, constants: Constants) -> "Expression":
        """With these values as numbers in place of its constants."""
        return self.mapped(lambda node: number(constants[node.index]) if node.kind == "constant" else node)

    def renumbered(self, indices: Mapping[int, int] | Sequence[int]) -> "Expression":
        """With the constant indices[k] in place of each constant k."""
        return self.mapped(lambda node: constant(indices[node.index]) if node.kind == "constant" else node)

    def __call__(self, points: np.ndarray, constants: Constants = ()) -> Values:
        """The values at (m, variables) points. If it depends on time, that is their last column."""
        with np.errstate(all="ignore"):
            return _values(self, points, constants) + np.zeros(len(points))


def number(value: float) -> Expression:
    return Expression("number", (), float(value) + 0.0)


def variable(index: int) -> Expression:
    return Expression("variable", (), int(index))


def constant(index: int) -> Expression:
    return Expression("constant", (), int(index))


TIME, ZERO, UNIT = Expression("time"), number(0), number(1)


def _flattened(kind: str, operands: Sequence[Expression]) -> tuple[list[float], list[Expression]]:
    parts = [part for each in operands for part in (each.parts if each.kind == kind else (each,))]
    return [part.value for part in parts if part.kind == "number"], [part for part in parts if part.kind != "number"]


def total(*summands: Expression) -> Expression:
    """The sum, with its numbers added up and last."""
    numbers, rest = _flattened("sum", summands)
    rest += [number(offset)] if (offset := sum(numbers)) or not rest else []
    return rest[0] if len(rest) == 1 else Expression("sum", tuple(rest))


def product(*factors: Expression) -> Expression:
    """The product, with its numbers multiplied and first."""
    numbers, rest = _flattened("product", factors)
    if not (scale := functools.reduce(operator.mul, numbers, 1.0)):
        return ZERO
    rest = [number(scale), *rest] if scale != 1 or not rest else rest
    return rest[0] if len(rest) == 1 else Expression("product", tuple(rest))


def power(base: Expression, exponent: Expression) -> Expression:
    if exponent in (ZERO, UNIT):
        return UNIT if exponent == ZERO else base
    return _folded(Expression("power", (base, exponent)))


def call(function: str, argument: Expression) -> Expression:
    return _folded(Expression(function, (argument,)))


def build(kind: str, parts: Sequence[Expression]) -> Expression:
    """A node of this kind, which is not a leaf's."""
    if kind in ("sum", "product"):
        return (total if kind == "sum" else product)(*parts)
    return power(*parts) if kind == "power" else call(kind, *parts)


def _folded(node: Expression) -> Expression:
    return number(node(np.zeros((1, 0)))[0]) if all(part.kind == "number" for part in node.parts) else node


def whole_exponent(node: Expression) -> int | None:
    """The exponent of a power, if it is a whole number."""
    exponent = node.parts[1]
    whole = exponent.kind == "number" and abs(exponent.value) < 1e6 and float(exponent.value).is_integer()
    return exponent.index if whole else None


@functools.lru_cache(4096)
def derivative(node: Expression, leaf: Expression) -> Expression:
    """Differentiate with respect to a variable, a constant or the time. A jump has the derivative zero."""
    if not node.parts:
        return UNIT if node == leaf else ZERO
    slopes, z = [derivative(part, leaf) for part in node.parts], node.parts[0]
    if node.kind == "sum":
        return total(*slopes)
    if node.kind == "product":
        return total(*(product(*node.parts[:k], slope, *node.parts[k + 1 :]) for k, slope in enumerate(slopes)))
    if node.kind == "power":
        n = node.parts[1]
        logarithm = call("log", total(call("abs", z), number(1e-300)))  # so that 0ⁿ log 0 is 0
        return total(product(slopes[0], n, power(z, total(n, number(-1)))), product(slopes[1], node, logarithm))
    return ZERO if slopes[0] == ZERO else product(slopes[0], _OUTER[node.kind](z, node))


# The derivative of each of `FUNCTIONS`, from its argument and itself.
_OUTER: dict[str, Callable[[Expression, Expression], Expression]] = {
    "exp": lambda z, f: f,
    "log": lambda z, f: power(z, number(-1)),
    "sin": lambda z, f: call("cos", z),
    "cos": lambda z, f: product(number(-1), call("sin", z)),
    "tan": lambda z, f: total(product(f, f), UNIT),
    "sinh": lambda z, f: call("cosh", z),
    "cosh": lambda z, f: call("sinh", z),
    "tanh": lambda z, f: total(product(number(-1), f, f), UNIT),
    "atan": lambda z, f: power(total(product(z, z), UNIT), number(-1)),
    "abs": lambda z, f: call("sign", z),
    "sign": lambda z, f: ZERO,
}


def _values(node: Expression, points: np.ndarray, constants: Constants) -> Values:
    """A fractional power takes a negative base as zero, so that a tank which has drained stays empty."""
    if node.kind in ("number", "constant"):
        return np.array(node.value if node.kind == "number" else constants[node.index], dtype=float)
    if not node.parts:
        return points[:, node.index if node.kind == "variable" else -1]
    parts = [_values(part, points, constants) for part in node.parts]
    if node.kind in ("sum", "product"):
        return functools.reduce(operator.add if node.kind == "sum" else operator.mul, parts)
    if node.kind == "power":
        return (np.maximum(parts[0], 0.0) if whole_exponent(node) is None else parts[0]) ** parts[1]
    return FUNCTIONS[node.kind][0](parts[0])
