"""Multiplying and differentiating within the basis of one variable, and what becomes of the rest."""

import functools

import numpy as np

from koopnet.dictionary.bases import Basis
from koopnet.dictionary.curves import Curve
from koopnet.dictionary.functions import ONE, POLYNOMIALS, Function
from koopnet.dictionary.separation import exponentials

WAVES = ("sin", "cos")
# Quadrature nodes for each function of a basis with Gaussians.
NODES_PER_FUNCTION = 20
# A product this near the span of a basis lies in it; derivatives by differences are no better.
IN_SPAN = 1e-6
# The fourth root of the machine epsilon balances rounding and truncation in a second difference.
SECOND_DIFFERENCE_STEP = 1e-4
# Where a user's functions are compared. Positive, so that logarithms and roots are defined.
TRIAL_POINTS = np.geomspace(0.05, 8.0, 200)
# An expression may have its kink or its saturation anywhere, so it is compared at these too.
FAR_POINTS = np.geomspace(1e-9, 1e9, 200)
# Gauss-Legendre's rule for a projection over a given range: so many nodes also resolve a kink. Functions that are
# dependent to within the second number there are taken to be so: huge weights would multiply up across the sites.
RANGE_NODES, DEPENDENT = 256, 1e-7


def local_operator(
    basis: Basis, factor: Function, order: int, span: tuple[float, float] | None = None
) -> tuple[np.ndarray, list[int]]:
    """M with factor · dᵒʳᵈᵉʳφ_a/dxᵒʳᵈᵉʳ ≈ Σ_b M[a, b] φ_b, and the rows that no rule below gives exactly.

    Polynomials and waves are expanded in their own family, and the members outside the basis are dropped, as is
    a polynomial times a wave. A basis with Gaussians closes on nothing, so there every product is projected.
    A product with a user's function or a curve is kept if it lies in the span. Otherwise its row is among those
    returned: projected over `span` if that is given, as a polynomial times a wave then is too, and else dropped.
    """
    if any(function.kind == "gauss" for function in basis.functions):
        return _projected(basis, factor, order), [0] if isinstance(factor.call, Curve) else []
    matrix, dropped = np.zeros((len(basis), len(basis))), []
    for a, function in enumerate(basis.functions):
        if function.is_polynomial and function.order < order:
            continue
        if span and not is_expressed(basis, factor) and factor.kind != "user":
            dropped.append(a)
        elif function.is_polynomial and factor.is_polynomial:
            matrix[a] = _polynomial_row(basis, factor, function, order)
        elif function.is_polynomial and function.order == order and factor in basis.functions:
            matrix[a, basis.functions.index(factor)] = function.series().deriv(order)(0.0)
        elif function.kind in WAVES and (factor.kind in WAVES or factor == ONE):
            matrix[a] = _wave_row(basis, factor, function, order)
        elif "user" in (function.kind, factor.kind):
            if (row := _exact_row(basis, factor, function, order)) is None:
                dropped.append(a)
            else:
                matrix[a] = row
        elif span:
            dropped.append(a)
    if span and dropped:
        matrix[dropped] = _over(span, basis, factor, [basis.functions[a] for a in dropped], order)
    return matrix, dropped


def is_expressed(basis: Basis, factor: Function) -> bool:
    """Whether the basis has the factor's kind of function."""
    return factor == ONE or any(
        f.kind == "gauss"
        or f.is_named_like(factor)
        or (f.is_polynomial and factor.is_polynomial)
        or {f.kind, factor.kind} <= set(WAVES)
        for f in basis.functions[1:]
    )


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(RANGE_NODES)
    return (nodes + 1) / 2, np.sqrt(weights)


def _over(
    span: tuple[float, float], basis: Basis, factor: Function, functions: list[Function], order: int
) -> np.ndarray:
    """The rows of these functions, by least squares over the span; NaN if a function is not defined on all of it."""
    x, roots = span[0] + (span[1] - span[0]) * _rule()[0], _rule()[1]
    with np.errstate(all="ignore"):
        values, targets = basis(x) * roots, np.array([factor(x) * derivative(f, x, order) * roots for f in functions])
    if not (np.isfinite(values).all() and np.isfinite(targets).all()):
        return np.full((len(functions), len(basis)), np.nan)
    return _fitted(values, targets, DEPENDENT)


def _polynomial_row(basis: Basis, factor: Function, function: Function, order: int) -> np.ndarray:
    members = [(b, f) for b, f in enumerate(basis.functions) if f.is_polynomial]
    family = POLYNOMIALS[members[-1][1].kind]

    def series(f: Function) -> np.polynomial.Polynomial:
        return f.series() if isinstance(f.series(), family) else f.series().convert(kind=family)

    rest, row = np.zeros(len(members)), np.zeros(len(basis))
    product = (series(factor) * series(function).deriv(order)).coef[: len(members)]
    rest[: len(product)] = product
    for b, member in reversed(members):  # a joined basis may hold low degrees of another family
        own = series(member).coef
        row[b] = rest[member.order] / own[-1]
        rest[: len(own)] -= row[b] * own
    return row


def _wave_row(basis: Basis, factor: Function, function: Function, order: int) -> np.ndarray:
    row = np.zeros(len(basis))
    for k, c in exponentials([(function.kind, function.order)]).items():
        for j, e in exponentials([(factor.kind, factor.order)] * (factor != ONE)).items():
            weight, harmonic = c * e * (1j * k) ** order, abs(k + j)
            cosine = Function("cos", harmonic) if harmonic else ONE
            for member, part in ((cosine, weight.real), (Function("sin", harmonic), -np.sign(k + j) * weight.imag)):
                if member in basis.functions:
                    row[basis.functions.index(member)] += part
    return row


def derivative(function: Function, x: np.ndarray, order: int) -> np.ndarray:
    """The function, or its first or second derivative, at x."""
    if order < 2:
        return function.derivative(x) if order else function(x)
    if function.is_polynomial:
        return function.series().deriv(2)(x)
    if function.kind in WAVES:
        return -(function.order**2) * function(x)
    if function.kind == "gauss":
        distance, slope = function.distance(x)  # the derivative of their product is 2 slope² − 1
        return function(x) * ((distance * slope / function.width) ** 2 + 1 - 2 * slope**2) / function.width**2
    step = SECOND_DIFFERENCE_STEP * np.maximum(np.abs(x), 0.1)
    return (function.derivative(x + step) - function.derivative(x - step)) / (2 * step)


def _fitted(values: np.ndarray, targets: np.ndarray, rcond: float | None = None) -> np.ndarray:
    """W with targets ≈ W · values, by least squares where both are defined."""
    defined = np.isfinite(values).all(axis=0) & np.isfinite(targets).all(axis=0)
    sizes = np.linalg.norm(values[:, defined], axis=1) + np.finfo(float).tiny
    return np.linalg.lstsq(values[:, defined].T / sizes, targets[:, defined].T, rcond)[0].T / sizes


def _projected(basis: Basis, factor: Function, order: int) -> np.ndarray:
    """Least squares over the range of the Gaussians' centres, within one width of a lone one, or over a period."""
    bumps = [function for function in basis.functions if function.kind == "gauss"]
    low, high = min(f.center for f in bumps), max(f.center for f in bumps)
    margin, count = bumps[0].width if low == high else 0.0, NODES_PER_FUNCTION * len(basis)
    if period := bumps[0].period:
        low, high, margin = -period / 2, period / 2, 0.0
    x = low - margin + (high - low + 2 * margin) * (np.arange(count) + 0.5) / count
    with np.errstate(all="ignore"):
        return _fitted(basis(x), np.array([factor(x) * derivative(f, x, order) for f in basis.functions]))


def _exact_row(basis: Basis, factor: Function, function: Function, order: int) -> np.ndarray | None:
    """The product's weights if it lies in the span of the basis, as the derivative of exp does."""
    curves = [f.call for f in (factor, function) if isinstance(f.call, Curve)]
    if any(curve.piece for curve in curves):
        return None
    x = np.concatenate([-TRIAL_POINTS, TRIAL_POINTS])
    with np.errstate(all="ignore"):
        values, target = basis(x), factor(x) * derivative(function, x, order)
        defined = np.isfinite(values).all(axis=0) & np.isfinite(target)
        if defined.sum() < 2 * len(basis):
            return None
        sizes = np.abs(values[:, defined]).max(axis=0)  # at least one; no point may drown the others
        values, target = values[:, defined] / sizes, target[defined] / sizes
        row = _fitted(values, target[None])[0]
        tolerance = IN_SPAN * np.linalg.norm(target)
        row[np.abs(row) * np.linalg.norm(values, axis=1) < tolerance / len(basis)] = 0.0
        if not np.linalg.norm(row @ values - target) <= tolerance:
            return None
        if curves:
            x = np.concatenate([-FAR_POINTS, FAR_POINTS])
            values, target = basis(x), factor(x) * derivative(function, x, order)
            values[row == 0] = 0.0  # those may overflow
            if (np.abs(row @ values - target) > 100 * IN_SPAN * (np.abs(row) @ np.abs(values))).any():
                return None
        return row
