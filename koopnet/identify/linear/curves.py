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
from koopnet.identify.linear.orders import independent_values, penalty
from koopnet.identify.linear.structure import Structure
from koopnet.statespace import budget
from koopnet.statespace.inference import kalman

# A family of curves, as a function of the variable and of the constants.
Shape = Callable[..., Expression]
# The quantiles of a variable at which a kink or the middle of a bend is first put.
KINKS, MIDDLES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97), (0.25, 0.5, 0.75)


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


def _shapes(v: np.ndarray, in_a_loop: bool) -> Iterator[tuple[Shape, list[tuple[float, ...]]]]:
    """Yield each family with first values of its constants. Inside a loop, powers could make free runs blow up."""
    spread, middles = float(v.std()), np.quantile(v, MIDDLES).tolist()
    widths = [spread * factor for factor in (1.5, 0.5, 0.15)]
    yield (lambda z, k: call("abs", _less(z, k))), [(k,) for k in np.quantile(v, KINKS).tolist()]
    yield (lambda z, k, w: _saturating(_less(z, k), w)), list(pairs(middles, widths))
    yield _clipped, list(pairs(np.quantile(v, KINKS[1:4]).tolist(), np.quantile(v, KINKS[-4:-1]).tolist()))
    yield (lambda z, k, w: _bend(_less(z, k), w)), [(k, spread / 2) for k in middles]
    if v.min() > 0:
        yield (lambda z: power(z, number(0.5))), [()]
    elif v.max() > 0:
        yield _saturating, [(w,) for w in widths]
        yield (lambda z: product(z, call("abs", z))), [()]
    if not in_a_loop:
        yield _square, [()]
        yield (lambda z: power(z, number(3))), [()]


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


def with_curves(run: FreeRun, *, loops: bool) -> list[tuple[float, Structure]]:
    """Return the structure with each family's best curve at each site, and the error that it promises, penalised.

    Without `loops`, no curve acts on the block of its own variable.
    """
    structure, task, places = run.structure, run.posed.task, run.posed.places
    (around, filtered, rows), data = run.linearised, run.likelihood.data
    basis, count = np.linalg.qr(rows[:, :-1])[0], independent_values(run.residuals)
    left = rows[:, -1] - basis @ (basis.T @ rows[:, -1])
    stems = [*task.dictionary.names, *(name.rstrip("'") for name in structure.names)]
    inputs, found = range(task.data.states, len(task.dictionary.names)), []
    for (v, block), weights in _sites(structure, stems, inputs).items():
        values = data.input_means[:, v - inputs.start] if v in inputs else structure.points[:, v]
        if len(np.unique(structure.points[:, v])) < 3 or (block == stems[v] and not loops) or task.trace.exhausted:
            continue
        options = [(shape, own) for shape, starts in _shapes(values, block == stems[v]) for own in starts]
        curves = [shape(variable(0), *map(number, own))(values[:, None]) for shape, own in options]
        now = np.column_stack([np.ones(len(values)), *curves])
        means = now if v in inputs else (now + np.roll(now, -1, axis=0)) / 2
        forcing, direct = np.zeros((2, len(values), data.states, now.shape[1]))
        for row, weight in weights.items():
            target, own = (direct, now) if row in structure.outputs else (forcing, means * data.durations[:, None])
            target[:, places[row]] = weight * own
        forcing += around.linear.transitions @ forcing  # the trapezoidal rule for the effect over a step
        columns = kalman.responses(around.linear, filtered, forcing / 2, direct)[:, data.measured, :-1]
        columns = columns.reshape(len(left), -1)
        task.trace.spend(forcing.size * (20 + data.states) + budget.factoring(*columns.shape))
        columns = columns - basis @ (basis.T @ columns)
        gains = (left @ columns[:, 1:]) ** 2 / (np.sum(columns[:, 1:] ** 2, axis=0) + 1e-12 * len(left))
        best: dict[Shape, tuple[float, tuple[float, ...]]] = {}
        for (shape, own), gain in zip(options, gains, strict=True):
            error = np.sqrt(max(left @ left - gain, 0) / len(left)) * np.exp(
                (1 + len(own)) * penalty(count) / count / 2
            )
            best[shape] = min(best.get(shape, (np.inf, ())), (float(error), own))
        for shape, (error, own) in best.items():
            term = shape(variable(v), *(constant(len(structure.constants) + k) for k in range(len(own))))
            added = {(row, term): 0.0 for row in weights}
            if not added.keys() <= structure.weights.keys():
                last = max(weights, key=lambda row: (row not in structure.outputs, row))
                units = (*structure.units, *[float(values.std()) / 2] * len(own))
                longer = replace(structure, constants=(*structure.constants, *own), units=units)
                found.append((error, longer.having(added | {(last, UNIT): 0.0})))
    return found


def with_round_kink(structure: Structure) -> Structure | None:
    """Round off the first kink, if there is one."""
    if (kink := next((term for _, term in structure.weights if term.kind == "abs"), None)) is None:
        return None
    bend, unit = _bend(kink.parts[0], constant(len(structure.constants))), structure.units[min(kink.constants)]
    weights = {(row, bend if term == kink else term): weight for (row, term), weight in structure.weights.items()}
    return replace(
        structure, weights=weights, constants=(*structure.constants, unit / 2), units=(*structure.units, unit)
    )
