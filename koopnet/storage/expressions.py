"""Expressions as nested lists, [kind, operands...], and back."""

from typing import Any

from koopnet.dictionary.expressions import FUNCTIONS, TIME, Expression, constant, number, variable
from koopnet.storage.header import Entry

# Far beyond any formula that people write. The depth keeps the walks over a tree within Python's stack.
DEEPEST, MOST_NODES = 100, 200_000


def encode_expression(node: Expression) -> list[Any]:
    if node.kind in ("number", "variable", "constant"):
        return [node.kind, float(node.value) if node.kind == "number" else node.index]
    return [node.kind, *map(encode_expression, node.parts)]


def decode_expressions(listed: Entry, variables: int, constants: int = 0) -> list[Expression]:
    """Read expressions in so many variables. Only those of a parametric model may hold constants."""
    nodes, leaves = 0, ("number", "variable", "time", *["constant"] * bool(constants))

    def decoded(entry: Entry, depth: int) -> Expression:
        nonlocal nodes
        if (nodes := nodes + 1) > MOST_NODES or depth > DEEPEST:
            raise listed.wrong(f"expressions of at most {MOST_NODES:,} nodes in all, nested at most {DEEPEST} deep")
        if not (items := entry.items()):
            raise entry.wrong("a list that starts with a kind of expression")
        kind = items[0].choice((*leaves, "sum", "product", "power", *FUNCTIONS))
        length = max(len(items), 3) if kind in ("sum", "product") else {"time": 1, "power": 3}.get(kind, 2)
        operands = entry.items(length)[1:]
        if kind == "number":
            return number(operands[0].number())
        if kind == "variable":
            return variable(operands[0].whole(0, variables - 1))
        if kind == "constant":
            return constant(operands[0].whole(0, constants - 1))
        return Expression(kind, tuple(decoded(operand, depth + 1) for operand in operands)) if operands else TIME

    return [decoded(entry, 1) for entry in listed.items()]
