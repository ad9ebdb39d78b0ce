"""Expressions of one variable, as members of a basis."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from koopnet.dictionary.expressions import Expression

if TYPE_CHECKING:
    from koopnet.dictionary.functions import Function


@dataclass(frozen=True)
class Curve:
    """What a `Function` of the kind "user" calls, if it is an expression in variable 0 times `others` of a basis.

    A `piece` is a factor in the series that stands in for a function of several variables.
    """

    expression: Expression
    others: tuple["Function", ...] = ()
    piece: bool = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return math.prod((f(x) for f in self.others), start=self.expression(np.reshape(x, (-1, 1))).reshape(x.shape))

    @property
    def is_periodic(self) -> bool:
        return turns(self.expression, 0) == 0 and all(function.is_periodic for function in self.others)


def turns(node: Expression, variable: int) -> float:
    """By how many full turns the expression grows when the variable makes one; NaN if that is no constant."""
    if variable not in node.variables or node.kind == "variable":
        return float(variable in node.variables)
    each = [turns(part, variable) for part in node.parts]
    if node.kind == "sum":
        return sum(each)
    if node.kind == "product" and len(each) == 2 and node.parts[0].kind == "number":
        return node.parts[0].value * each[1]
    if node.kind in ("sin", "cos", "tan"):
        return 0.0 if (each[0] * (2 if node.kind == "tan" else 1)).is_integer() else np.nan
    return np.nan if any(each) else 0.0
