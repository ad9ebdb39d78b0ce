"""Static curves that may be added to a structure, and a score test of where each would help most.

A site is a variable that acts linearly somewhere: an input, a state that a sensor reads, or a state that drives its own
block or the next. A curve at a site replaces v by v + c φ(v) there.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product as pairs

import numpy as np

from koopnet.dictionary.expressions import UNIT, Expression, call, constant, number, power, product, total, variable
from koopnet.identify.linear.free_run import FreeRun
from koopnet.identify.linear.structure import Structure
from koopnet.linalg import triangle
from koopnet.statespace import budget
from koopnet.statespace.inference import kalman

# A family of curves, as a function of the variable and of the constants.
Shape = Callable[..., Expression]
# The score test takes each curve as straight between so many quantiles of its variable.
KNOTS = 30


def _less(v: Expression, k: Expression) -> Expression:
    return total(v, product(number(-1), k))


def _square(v: Expression) -> Expression:
    return power(v, number(2))


def _bend(v: Expression, width: Expression) -> Expression:
    """A hyperbola, which is |v| with its kink rounded off."""
    return power(total(_square(v), _square(width)), number(0.5))


def _saturating(v: Expression, width: Expression) -> Expression:
    return call("tanh", product(v, power(width, number(-1))))


def _clipped(v: Expression, low: Expression, high: Expression) -> Expression:
    """A saturation or, beside v itself, a dead zone."""
    return _less(call("abs", _less(v, low)), call("abs", _less(v, high)))


def _shapes(knots: np.ndarray, spread: float, in_a_loop: bool) -> Iterator[tuple[Shape, list[tuple[float, ...]]]]:
    """Yield each family with a grid of its constants. Inside a loop, powers could make free runs blow up."""
    inner, widths = knots[1:-1].tolist(), (spread * np.geomspace(0.1, 3, 12)).tolist()
    yield (lambda z, k: call("abs", _less(z, k))), list(pairs(inner))
    yield (lambda z, k, w: _saturating(_less(z, k), w)), list(pairs(inner, widths))
    yield (lambda z, k, w: _bend(_less(z, k), w)), list(pairs(inner, widths[2:]))
    yield _clipped, [(low, high) for low, high in pairs(inner, inner) if high > low + spread / 4]
    if knots[0] > 0:
        yield (lambda z: power(z, number(0.5))), [()]
    elif knots[-1] > 0:
        yield _saturating, list(pairs(widths))
        yield (lambda z: product(z, call("abs", z))), [()]
    if not in_a_loop:
        yield _square, [()]
        yield (lambda z: power(z, number(3))), [()]
        yield (
            (lambda z, w: call("exp", product(z, power(w, number(-1))))),
            [(w * s,) for w in widths[8:] for s in (1, -1)],
        )


def _sites(structure: Structure, stems: list[str], inputs: range) -> dict[tuple[int, str], dict[int, float]]:
    """Return, for each variable and each block that it acts on, its weight in that block's equations."""
    sites: dict[tuple[int, str], dict[int, float]] = {}
    for (row, term), weight in structure.weights.items():
        link = (row, term) in structure.fixed and term.index not in inputs
        high = (
            term.kind == "variable"
            and term.index >= inputs.stop
            and structure.names[term.index - inputs.stop].endswith("''")
        )
        if term.kind == "variable" and weight and not link and not high:
            sites.setdefault((term.index, "" if term.index in inputs else stems[row]), {})[row] = weight
    return sites


def _effects(run: FreeRun, values: np.ndarray, knots: np.ndarray, weights: dict[int, float], held: bool) -> np.ndarray:
    """Return how the residuals change with the height of a curve at each knot, as columns like those of a Jacobian."""
    (around, filtered, _), data = run.linearised, run.likelihood.data
    now = np.column_stack([np.interp(values, knots, own) for own in np.eye(len(knots))])
    integrals = (now if held else (now + np.roll(now, -1, axis=0)) / 2) * data.durations[:, None]
    forcing, direct = np.zeros((2, len(values), data.states, len(knots)))
    for row, weight in weights.items():
        target, own = (direct, now) if row in run.structure.outputs else (forcing, integrals)
        target[:, run.posed.places[row]] = weight * own
    forcing = (forcing + around.linear.transitions @ forcing) / 2  # the trapezoidal rule for the effect over a step
    run.posed.task.trace.spend(forcing.size * (20 + data.states) + budget.factoring(len(values), 3 * len(knots)))
    return kalman.responses(around.linear, filtered, forcing, direct)[:, data.measured, :-1].reshape(-1, len(knots))


def with_curves(run: FreeRun, *, loops: bool) -> Iterator[tuple[float, Structure]]:
    """Yield the structure with each family's best curve at each site, after the error that it promises.

    Without `loops`, no curve acts on the block of its own variable.
    """
    structure, task, rows = run.structure, run.posed.task, run.linearised[2]
    stems = structure.stems(task)
    inputs, first = range(task.data.states, len(task.dictionary.names)), len(structure.constants)
    for (v, block), weights in _sites(structure, stems, inputs).items():
        if len(np.unique(structure.points[:, v])) < 3 or (block == stems[v] and not loops) or task.trace.exhausted:
            continue
        values = run.likelihood.data.input_means[:, v - inputs.start] if v in inputs else structure.points[:, v]
        knots, spread = np.unique(np.quantile(values, np.linspace(0, 1, KNOTS))), float(values.std())
        effects = _effects(run, values, knots, weights, v in inputs)
        known = np.linalg.qr(np.column_stack([rows[:, :-1], effects.sum(axis=1)]))[0]  # with an offset, which is free
        effects = np.column_stack([effects, rows[:, -1]])
        factor = triangle(effects - known @ (known.T @ effects))
        for shape, grid in (own for own in _shapes(knots, spread, block == stems[v]) if own[1]):
            term = shape(variable(v), *map(constant, range(first, first + len(grid[0]))))
            constants = dict(enumerate(np.repeat(grid, len(knots), axis=0).T, first))
            heights = term(np.tile(knots[:, None], (len(grid), v + 1)), constants).reshape(len(grid), -1)  # type: ignore[arg-type]
            columns = np.nan_to_num(heights @ factor[:, :-1].T, posinf=0.0)
            gains = (columns @ factor[:, -1]) ** 2 / (np.sum(columns**2, axis=1) + 1e-300)
            error = np.sqrt(max(np.sum(factor[:, -1] ** 2) - gains.max(), 0) / len(rows))
            if not (added := {(row, term): 0.0 for row in weights}).keys() <= structure.weights.keys():
                own, last = grid[gains.argmax()], max(weights, key=lambda row: (row not in structure.outputs, row))
                longer = replace(
                    structure, constants=structure.constants + own, units=structure.units + (spread / 2,) * len(own)
                )
                yield float(error), longer.having(added | {(last, UNIT): 0.0})


def with_round_kink(structure: Structure) -> Structure | None:
    """Round off the first kink, if there is one."""
    if (kink := next((term for _, term in structure.weights if term.kind == "abs"), None)) is None:
        return None
    bend, unit = _bend(kink.parts[0], constant(len(structure.constants))), structure.units[min(kink.constants)]
    weights = {(row, bend if term == kink else term): weight for (row, term), weight in structure.weights.items()}
    return replace(
        structure, weights=weights, constants=(*structure.constants, unit / 2), units=(*structure.units, unit)
    )
