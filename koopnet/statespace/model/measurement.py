"""What the sensors read, y = h(x, u) + noise, and what is known of the state at which a run begins.

Each column of the data is either a state, which its sensor reads directly, or an output: any function of the states,
the inputs and the constants. An offset or a multiple of the inputs needs no output, since the step absorbs it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from koopnet.dictionary.expressions import Expression, constant, derivative, variable
from koopnet.statespace.model.parameters import Parameters


@dataclass(frozen=True)
class Growth:
    """A variance in proportion to ((|signal| + floor) / level) ** power: 1 for counts, and 2 for relative noise."""

    power: int = 0
    floor: float = 0.0
    level: float = 1.0

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        return ((np.abs(signal) + self.floor) / self.level) ** self.power

    def __str__(self) -> str:
        return ("constant", "as of counts", "relative")[self.power]


@dataclass(frozen=True, eq=False)
class Measurement:
    """The observation equation. `outputs` has h for each column that is no state, and `noise` each column's law."""

    outputs: Mapping[int, Expression] = field(default_factory=dict)
    noise: tuple[Growth, ...] = ()


@dataclass(frozen=True, eq=False)
class FirstState:
    """The first values that are known, as functions of the inputs and the constants. Any other state starts free."""

    values: Mapping[int, Expression] = field(default_factory=dict)


class Evaluated(NamedTuple):
    """Expressions at N points, with their derivatives."""

    values: np.ndarray  # (N, expressions)
    by_state: np.ndarray  # (N, expressions, states)
    by_parameter: np.ndarray  # (N, expressions, parameters)


def evaluated(expressions: Sequence[Expression], points: np.ndarray, states: int, theta: Parameters) -> Evaluated:
    """Evaluate expressions at points whose first columns are the states."""
    shape, constants = (len(points), len(expressions)), theta.constants
    found = Evaluated(np.zeros(shape), np.zeros((*shape, states)), np.zeros((*shape, len(theta))))
    for k, expression in enumerate(expressions):
        found.values[:, k] = expression(points, constants)
        for v in (v for v in expression.variables if v < states):
            found.by_state[:, k, v] = derivative(expression, variable(v))(points, constants)
        for p, key in enumerate(theta.free_constants, len(theta) - len(theta.free_constants)):
            if key.index in expression.constants:
                found.by_parameter[:, k, p] = derivative(expression, constant(key.index))(points, constants)
    return found
