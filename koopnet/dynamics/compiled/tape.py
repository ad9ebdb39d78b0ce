"""Expressions as a tape of operations, and the compiled code that runs and differentiates it.

A row is (first operand, operation, second operand or exponent, offset of a number), and operands are earlier rows.
In the workspace, row 0 holds the values, and rows 1 and `SECOND` their slopes by the first and second operand.
"""

import math
from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.expressions import Expression, whole_exponent
from koopnet.dynamics.compiled.kernels import inner

# The kinds below `NUMBER` are the functions of one variable in `program`.
NUMBER, CONSTANT, ADD, MULTIPLY, RAISE, WHOLE_POWER = range(16, 22)
EXP, LOG, SIN, COS, TAN, SINH, COSH, TANH, ATAN, ABS, SIGN = range(22, 33)
_CALLS = dict(
    zip(
        ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "abs", "sign"],
        range(EXP, SIGN + 1),
        strict=True,
    )
)
# Further rows of the workspace: the range of each sign's argument over a step, and the first of the gradients.
SECOND, LEAST, GREATEST, GRADIENTS = 3, 4, 5, 6


class Tape:
    """The operations of these expressions, each distinct one once. They follow a row for each of `variables`.

    Time is the variable `clock`. Rows are numbered from `start`, and `numbers` from `offset`.
    """

    def __init__(self, expressions: Sequence[Expression], clock: int, start: int, offset: int) -> None:
        leaves = sorted({n for each in expressions for n in each.nodes() if n.kind in ("variable", "time")})
        self.variables = [leaf.index if leaf.kind == "variable" else clock for leaf in leaves]
        self.rows: list[tuple[int, int, int, int]] = []
        self.numbers: list[float] = []
        self._slots = {leaf: start + k for k, leaf in enumerate(leaves)}
        self._start, self._offset = start + len(leaves), offset
        self.results = [self._slot(each) for each in expressions]

    def _row(self, first: int, operation: int, second: int = 0, offset: int = 0) -> int:
        self.rows.append((first, operation, second, offset))
        return self._start + len(self.rows) - 1

    def _slot(self, node: Expression) -> int:
        if node not in self._slots:
            self._slots[node] = self._recorded(node)
        return self._slots[node]

    def _recorded(self, node: Expression) -> int:
        if node.kind == "constant":
            return self._row(0, CONSTANT, 0, node.index)
        if node.kind == "number":
            self.numbers.append(node.value)
            return self._row(0, NUMBER, 0, self._offset + len(self.numbers) - 1)
        slot = self._slot(node.parts[0])
        if node.kind in _CALLS:
            return self._row(slot, _CALLS[node.kind])
        if node.kind == "power" and (exponent := whole_exponent(node)) is not None:
            return self._row(slot, WHOLE_POWER, exponent)
        for part in node.parts[1:]:
            slot = self._row(slot, {"sum": ADD, "product": MULTIPLY, "power": RAISE}[node.kind], self._slot(part))
        return slot


@inner
def run_tape(atoms: np.ndarray, numbers: np.ndarray, start: int, work: np.ndarray) -> None:
    """Compute the values and slopes of the tape's rows from `start` on."""
    for a in range(start, len(atoms)):
        operation, z, slope = atoms[a, 1], work[0, atoms[a, 0]], 0.0
        if operation <= CONSTANT:
            value = numbers[atoms[a, 3]]
        elif operation == ADD:
            value, slope, work[SECOND, a] = z + work[0, atoms[a, 2]], 1.0, 1.0
        elif operation == MULTIPLY:
            slope, work[SECOND, a] = work[0, atoms[a, 2]], z
            value = z * slope
        elif operation == RAISE:
            exponent = work[0, atoms[a, 2]]
            value, work[SECOND, a] = 0.0 if exponent > 0 else 1.0 if exponent == 0 else np.inf, 0.0
            if not z <= 0:
                logarithm = math.log(z)
                value = math.exp(exponent * logarithm)
                slope, work[SECOND, a] = value * exponent / z, value * logarithm
        elif operation == WHOLE_POWER:
            lower = 1.0
            for _ in range(abs(atoms[a, 2] - 1)):
                lower *= z if atoms[a, 2] > 0 else 1 / z
            value, slope = lower * z if lower else 0.0, lower * atoms[a, 2]  # a steep sigmoid has 1/∞
        elif operation == EXP:
            value = slope = math.exp(z)
        elif operation == LOG:
            value, slope = math.log(z) if z > 0 else np.nan, 1 / z
        elif operation == SIN:
            value, slope = math.sin(z), math.cos(z)
        elif operation == COS:
            value, slope = math.cos(z), -math.sin(z)
        elif operation == SINH:
            value, slope = math.sinh(z), math.cosh(z)
        elif operation == COSH:
            value, slope = math.cosh(z), math.sinh(z)
        elif operation in (TAN, TANH):
            value = math.tan(z) if operation == TAN else math.tanh(z)
            slope = 1 + value * value if operation == TAN else 1 - value * value
        elif operation == ATAN:
            value, slope = math.atan(z), 1 / (1 + z * z)
        elif operation == ABS:
            value, slope = abs(z), np.sign(z)
        else:
            value = np.sign(z)
            if work[LEAST, a] < 0 < work[GREATEST, a]:
                slope = 2 / (work[GREATEST, a] - work[LEAST, a])
        work[0, a], work[1, a] = value, slope


@inner
def spread_jumps(atoms: np.ndarray, work: np.ndarray, first: bool) -> None:
    """Extend the range of each sign's argument to include its present value. A jump's slope is spread over it.

    Over the short step that crosses a jump, this gives the sensitivities their jump (the saltation matrix).
    """
    for a in range(len(atoms)):
        if atoms[a, 1] == SIGN:
            z = work[0, atoms[a, 0]]
            work[LEAST, a] = z if first else min(z, work[LEAST, a])
            work[GREATEST, a] = z if first else max(z, work[GREATEST, a])


@inner
def add_jacobian(
    atoms: np.ndarray, factors: np.ndarray, places: np.ndarray, weights: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Add the tape's contribution to the derivatives of a field, by the states and then by the constants."""
    states, directions = out.shape
    for a in range(len(atoms)):
        operation = atoms[a, 1]
        for j in range(directions):
            if operation < NUMBER:
                slope = work[1, a] if atoms[a, 0] == j < states else 0.0
            elif operation <= CONSTANT:
                slope = 1.0 if operation == CONSTANT and states + atoms[a, 3] == j else 0.0
            else:
                slope = work[GRADIENTS + j, atoms[a, 0]]
                slope = slope * work[1, a] if slope and work[1, a] else 0.0  # a steep sigmoid has 0 · ∞
                if operation <= RAISE:
                    slope += work[SECOND, a] * work[GRADIENTS + j, atoms[a, 2]]
            work[GRADIENTS + j, a] = slope
    for e in range(len(weights)):
        i, k = places[e, 0], places[e, 1]
        for f in range(1, factors[k, 0] + 1):
            if atoms[factors[k, f], 1] >= NUMBER:
                others = weights[e]
                for g in range(1, factors[k, 0] + 1):
                    others *= work[0, factors[k, g]] if g != f else 1.0
                for j in range(directions):
                    out[i, j] += others * work[GRADIENTS + j, factors[k, f]]
