"""The constants of a fitted model by name, and the quantities that a formula derives from them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from koopnet.dictionary.design import Formula
from koopnet.dictionary.expressions import Expression
from koopnet.errors import listing
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.parametric import Parametric
from koopnet.fitted.result import Parameter
from koopnet.statespace.model.prior import Prior


def parameters_of(parametric: Parametric, formula: Formula | None, flat: np.ndarray) -> tuple[Parameter, ...]:
    """List the named constants and derived quantities with their errors. `flat` has the unidentifiable directions."""
    first, values = len(parametric.spread) - len(parametric.constants), parametric.constants
    own = zip(parametric.names, values.tolist(), parametric.errors[first:].tolist(), strict=True)
    found = [Parameter(*each) for each in own if each[0]]

    def evaluated(expression: Expression, change: np.ndarray) -> list[float]:
        return [expression.frozen(values + change[first:]).value]

    for name, expression in formula.derived.items() if formula else ():
        value, errors = parametric.propagated(partial(evaluated, expression), flat)
        found.append(Parameter(name, float(value[0]), float(errors[0])))
    return tuple(found)


def at_bounds(prior: Prior, constants: np.ndarray) -> Iterator[Diagnostic]:
    """Warn of the constants of a formula that have ended on one of their bounds."""
    if reached := [f"{prior.named[k]} = {constants[k]:.6g}" for k, own in prior.bounds.items() if constants[k] in own]:
        yield Diagnostic.of("at_bound", values=listing(reached))
