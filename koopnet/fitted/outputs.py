"""Observation equations. A column that is a function of the states has a place among them, and a rate of its own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from koopnet.dictionary.expansion import Summands, Terms, expanded
from koopnet.dictionary.expressions import TIME, Expression, call, derivative, number, power, product, total, variable
from koopnet.dictionary.functions import Function
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result


def with_outputs(result: Result, outputs: Mapping[int, Expression]) -> Result:
    """Add observation equations for states that have no terms yet. Their rates follow by the chain rule."""
    if not outputs:
        return result
    field, terms = result.field, Terms(result.field.dictionary)
    sides = {variable(i): _right_side(field, i) for i in range(field.states)}
    rows: dict[int, Summands] = {}
    for i, output in outputs.items():
        if field.step:
            later = sides | {TIME: total(TIME, number(field.step))}
            rate = output.mapped(lambda node, later=later: later.get(node, node))  # type: ignore[misc]
        else:
            rate = total(derivative(output, TIME), *(product(derivative(output, x), f) for x, f in sides.items()))
        polynomial = all(factor.kind == "variable" for _, own in expanded(output) for factor, _ in own)
        rows[i] = expanded(rate) if polynomial or not rate.parts else [(1.0, ((rate, 1),))]
    entries = field.entries() | terms.entries(rows)
    wider, errors = replace(Field.of(terms.dictionary, field.states, entries), step=field.step), None
    if result.errors is not None:
        errors = np.zeros_like(wider.weights)
        errors[:, [wider.terms.index(term) for term in field.terms]] = result.errors
        errors[list(outputs)] = np.nan
    return replace(result, field=wider, errors=errors, outputs=dict(outputs))


def _right_side(field: Field, state: int) -> Expression:
    bases, atoms = field.dictionary.bases, field.dictionary.atoms
    return total(
        *(
            product(number(weight), *(atoms[k] if v == ATOM else _factor(bases[v].functions[k], v) for v, k in term))
            for term, weight in field.equation(state)
        )
    )


def _factor(function: Function, index: int) -> Expression:
    if function.kind == "power":
        return power(variable(index), number(function.order))
    if function.kind in ("sin", "cos"):
        return call(function.kind, product(number(function.order), variable(index)))
    raise KoopnetError("an observation equation cannot stand beside bases other than powers, sines and cosines")
