"""The sums that the user wants conserved, and what they ask of a formula's constants."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from koopnet.dictionary.design import Formula, Unknown
from koopnet.dictionary.expansion import Summands, expanded, linear_in, summed
from koopnet.dictionary.expressions import ZERO, Expression, constant, number, power, product, total, variable
from koopnet.dictionary.parsing import Parser, Source
from koopnet.errors import KoopnetError, listing
from koopnet.statespace.model.constraints import independent


def read_sums(conserve: Any, names: Sequence[str]) -> np.ndarray | None:
    """(sums, len(names)): the weights of independent sums, from texts such as "S + 2*I"; None if there are none."""
    texts = [conserve] if isinstance(conserve, str) else conserve
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise KoopnetError(f'conserve must be a list of sums such as ["S + I + R"], not {conserve!r}')
    weights = np.array([_weights(text, list(names)) for text in texts]).reshape(-1, len(names))
    return weights[independent(weights.T)] if texts else None


def _weights(text: str, names: list[str]) -> np.ndarray:
    source, weights = Source(text, names), np.zeros(len(names))

    def meaning(name: str, at: int) -> Expression:
        if name not in names:
            raise source.error(at, f"{name} is not among the variables, which are {listing(names, 12)}")
        return variable(names.index(name))

    try:
        if "=" in text and not any("=" in name for name in names):
            raise source.error(text.index("="), "give the sum alone. Each run's total is found from the data")
        summands = expanded(Parser(source, 0, len(text), meaning).whole())
    except KoopnetError as error:
        raise KoopnetError(f"conserve, {error}") from None
    for weight, factors in summands:
        if len(factors) > 1 or any(node.kind != "variable" or power != 1 for node, power in factors):
            raise KoopnetError(f"conserve takes sums of variables with numbers as weights, and {text!r} is not one")
        weights[[node.index for node, _ in factors]] += weight
    if not weights.any() or not np.isfinite(weights).all():
        raise KoopnetError(f"conserve has {text!r}, which is no sum of variables")
    return weights


def conserving(formula: Formula, sums: Sequence[Mapping[str, float]]) -> Formula:
    """Tie the constants of a formula so that it conserves these sums.

    The weights of each term must cancel over the equations of a sum. Where they do not as written, the last constant
    that enters them linearly is solved for, and replaced throughout. An open equation balances the terms that it lacks.
    """
    for weights in sums:
        while (imbalance := _imbalance(formula, weights)) is not None:
            formula = _solved_for_one(formula, imbalance, weights)
    return formula


def _varying(factors: Iterable[tuple[Expression, int]]) -> frozenset[tuple[Expression, int]]:
    return frozenset(factor for factor in factors if factor[0].has("variable", "time"))


def _imbalance(formula: Formula, weights: Mapping[str, float]) -> Expression | None:
    """Return the total weight of one term that does not cancel, or None if the sum is conserved."""
    places = {formula.states.index(name): number(weight) for name, weight in weights.items()}
    parts = [product(weight, formula.sides[i]) for i, weight in places.items()]
    parts += [product(number(-1), weight, variable(i)) for i, weight in places.items() if formula.discrete]
    points = np.random.default_rng(0).uniform(0.5, 1.5, (8, len(formula.states + formula.inputs) + 1))
    values = np.array([part(points, np.linspace(0.7, 1.3, len(formula.unknowns)) ** np.e) for part in parts])
    if (np.abs(values.sum(axis=0)) <= 1e-9 * np.abs(values).sum(axis=0)).all():
        return None
    groups: dict[frozenset[tuple[Expression, int]], Summands] = {}
    written = [{_varying(own) for _, own in expanded(formula.sides[i])} for i in formula.open & places.keys()]
    for weight, factors in expanded(total(*parts)):
        varying = _varying(factors)
        if all(varying in own for own in written):
            groups.setdefault(varying, []).append((weight, tuple(f for f in factors if f not in varying)))
    return summed(max(groups.values(), key=len)) if groups else None


def _keeps_bounds(formula: Formula, unknown: Unknown, value: Expression) -> bool:
    """Say whether the bounds of an unknown still hold if it has this value. One linear in another passes them on."""
    if len(value.constants) == 1 and (parts := linear_in(value, constant(k := min(value.constants)))) is not None:
        other, (slope, offset) = formula.unknowns[k], (part.frozen([]).value for part in parts)
        low, high = sorted((bound - offset) / slope for bound in (unknown.low, unknown.high))
        if (low := max(other.low, low)) >= (high := min(other.high, high)):
            return False
        other.low, other.high = low, high
        return True
    rng, box = np.random.default_rng(0), np.array([(own.low, own.high) for own in formula.unknowns]).T
    draws = np.clip(np.sinh(rng.uniform(-15, 15, (200, len(box.T)))), *box)
    values = np.array([value.frozen(draw).value for draw in draws])
    return not ((values < unknown.low) | (values > unknown.high)).any()


def _solved_for_one(formula: Formula, imbalance: Expression, weights: Mapping[str, float]) -> Formula:
    for k in sorted(imbalance.constants, reverse=True):
        unknown, parts = formula.unknowns[k], linear_in(imbalance, constant(k))
        if parts is None or parts[1] == ZERO:  # to set a constant to zero would delete a term that the user wrote
            continue
        if unknown.each or any(k in pair for pair in formula.orders):
            continue
        value = product(number(-1), parts[1], power(parts[0], number(-1)))
        if _keeps_bounds(formula, unknown, value):
            return formula.substituted(k, value)
    raise KoopnetError(
        f"equations of this form cannot conserve the sum of {listing(weights)} within their bounds. Change them, "
        'end one of them in "+ ...", or leave conserve= out.'
    )
