"""Columns that are not independent states: functions of the others, rounding noise, and finite differences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.dynamics.polynomials import Polynomial, is_monomial
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.linalg import independent_columns, triangle
from koopnet.statespace.budget import SHARED_TERMS
from koopnet.statespace.data.observations import EXACT, NEGLIGIBLE_NOISE, SYSTEMATIC_VALUES, Observations
from koopnet.statespace.inference.subsets import Regression, Rules

# A column is a function of the others if a polynomial in them leaves less than this fraction of its spread.
LEFT_OVER = 0.2


@dataclass(frozen=True, eq=False)
class Relation:
    """column = polynomial(the other columns and inputs), up to a `residual` in standard deviations.

    It is `tight` if noise accounts for that.
    """

    column: int
    polynomial: Polynomial
    errors: Polynomial
    residual: float
    tight: bool


def without_rounding_noise(data: Observations) -> tuple[Observations, list[int]]:
    """Zero each column that is white noise at the rounding level of another. Return the data and those columns."""
    sizes = np.abs(data.points[:, : data.states]).max(axis=0)
    noise = (sizes < 1e-12 * sizes.max()) & (sizes > 0)
    if not noise.any() or len(data.spans(3)) < 10:
        return data, []
    white = np.all([np.abs(data.move(lag) ** 2 - 2) < 0.8 for lag in (1, 2, 3)], axis=0)
    if white.all() or not (noise := noise & white).any():
        return data, []
    points = data.points.copy()
    points[:, np.flatnonzero(noise)] = 0.0
    return replace(data, values=data.values * ~noise, points=points), np.flatnonzero(noise).tolist()


def relations(data: Observations, dictionary: Dictionary) -> list[Relation]:
    """List the columns that are polynomials of the rest. Of two that determine each other, the later is listed."""
    found: list[Relation] = []
    if is_monomial(dictionary):
        for column in reversed(range(data.states)):
            gone = [column, *(relation.column for relation in found)]
            needed = any(v == column for relation in found for term in relation.polynomial for v, _ in term)
            others = [v for v in range(data.states) if v not in gone]
            if others and not needed and (relation := _relation(data, dictionary, column, others)).residual < LEFT_OVER:
                found.append(relation)
    return found


def exact_relations(data: Observations, dictionary: Dictionary) -> list[Relation]:
    """List the columns that are exactly linear in earlier ones, as the last part of a conserved total is."""
    x = data.points[:, : data.states]
    moving = np.flatnonzero(np.ptp(x, axis=0))
    if not is_monomial(dictionary) or len(x) < 10 * (data.states + 1):
        return []
    factor = triangle((x - x.mean(axis=0))[:, moving] / data.scale[moving])
    kept = moving[independent_columns(factor, np.full(len(moving), EXACT * np.sqrt(len(x))))].tolist()
    return [_relation(data, dictionary, column, kept, 1) for column in moving.tolist() if kept and column not in kept]


def _relation(data: Observations, dictionary: Dictionary, column: int, others: list[int], top: int = 4) -> Relation:
    degree = max(
        (k for k in range(1, top + 1) if dictionary.count(k, others) <= min(SHARED_TERMS, len(data.values) / 10)),
        default=0,
    )
    terms: list[Term] = dictionary.up_to(degree, others)
    factor = triangle(np.column_stack([dictionary.evaluate(terms, data.points).T, data.points[:, column]]))
    values, size = float(min(len(data.values), SYSTEMATIC_VALUES)), len(data.values) * data.scale[column] ** 2
    penalties = np.log(values) + 2 * np.log([dictionary.count(max(dictionary.degree(t), 1), others) for t in terms])
    regression = Regression.of(
        factor, Rules(penalties, np.zeros(len(terms), dtype=np.int64), np.array([len(terms)]), values, 1e-16 * size)
    )
    chosen = regression.search([np.arange(0), np.arange(len(terms))])[0]
    weights, errors = regression.solve(chosen), regression.errors(chosen)
    residual = float(np.linalg.norm(factor[:, :-1] @ weights - factor[:, -1]) / np.sqrt(size))
    # Noise differs between rows that are neighbours in the other columns, whereas an error in the function does not.
    rows = slice(None, None, len(data.values) // 2000 + 1)
    left, places = (
        (dictionary.evaluate(terms, data.points[rows]).T @ weights - data.points[rows, column]) / data.scale[column],
        data.points[rows][:, others] / data.scale[others],
    )
    scatter = np.std(left - left[scipy.spatial.KDTree(places).query(places, 2)[1][:, 1]]) / np.sqrt(2)
    tight = bool(residual < min(3 * np.linalg.norm(data.roughness), 1.5 * scatter) + NEGLIGIBLE_NOISE)
    return Relation(
        column,
        {terms[k]: float(weights[k]) for k in chosen},
        {terms[k]: float(errors[k]) for k in chosen},
        residual,
        tight,
    )


def differences(data: Observations, names: Sequence[str]) -> Iterator[Diagnostic]:
    """Warn of columns that match a finite difference of another far more closely than its truncation error."""
    if len(rows := data.spans(2)[:2000]) < 10 or data.states > 20:
        return
    x, (before, after) = data.points[:, : data.states], data.durations[[rows, rows + 1], None]
    backward, forward = (x[rows + 1] - x[rows]) / before, (x[rows + 2] - x[rows + 1]) / after
    central = (backward * after + forward * before) / (before + after)
    for formula in (central, forward, backward):
        own_error = np.median(
            np.abs(np.diff(central, 2, axis=0) / 6 if formula is central else forward - central), axis=0
        )
        gaps = np.median(np.abs(x[rows + 1, :, None] - formula[:, None, :]), axis=0)
        for velocity, position in np.argwhere(gaps < 0.02 * np.minimum(own_error, data.scale[:, None])):
            yield Diagnostic.of("differenced", velocity=names[velocity], position=names[position])
