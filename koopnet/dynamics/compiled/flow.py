"""The flow of a field over many intervals: end points, integrals of terms along the way, and sensitivities.

`inputs` is (intervals, inputs, powers): each input as a polynomial in the share of the interval that has passed.
Where terms depend on time, that is the last input.
"""

from typing import NamedTuple

import numpy as np

from koopnet.dynamics.compiled.kernels import in_place, inlined, inner
from koopnet.dynamics.compiled.program import Program, Terms, field_jacobian, field_value, taped, term_values, workspace
from koopnet.dynamics.compiled.tableaus import EIGHTH, FIFTH
from koopnet.dynamics.compiled.tape import spread_jumps

# Below this tolerance the eighth-order method needs fewer evaluations than the fifth-order one.
HIGH_ORDER_BELOW = 3e-7
# A lenient stepper that has only this many steps left crosses the rest of the interval in that many equal steps.
FORCED_STEPS = 16


class Stepper(NamedTuple):
    """A `Tableau` and its limits."""

    a: np.ndarray
    c: np.ndarray
    error: np.ndarray
    exponent: float
    tolerance: np.ndarray  # for each state
    relative: float  # a further tolerance, relative to each state's size
    low: np.ndarray  # a path that leaves [low, high] has failed
    high: np.ndarray
    most_steps: int
    lenient: bool  # for a field that jumps: where the motion sticks, no step can meet the tolerance
    evaluations: np.ndarray  # (1,): counts the evaluations of the field


def stepper(
    tolerance: float,
    scale: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    most_steps: int,
    relative: float = 0.0,
    *,
    lenient: bool = False,
) -> Stepper:
    """Choose the Dormand-Prince method for this tolerance, which is relative to each state's `scale`."""
    method = EIGHTH if tolerance < HIGH_ORDER_BELOW else FIFTH
    return Stepper(*method, tolerance * scale, relative, *box, most_steps, lenient, np.zeros(1))


class Path(NamedTuple):
    """The workspace for one interval: each step's length, and its stage points followed by its end point."""

    lengths: np.ndarray
    points: np.ndarray  # (steps, stages + 1, states + inputs)
    slopes: np.ndarray
    work: np.ndarray


def _path(program: Program, method: Stepper, width: int, directions: int) -> Path:
    stages = len(method.a)
    return Path(
        np.empty(method.most_steps),
        np.empty((method.most_steps, stages, width)),
        np.empty((stages, len(method.tolerance))),
        workspace(program.terms, directions),
    )


@inlined
def set_inputs(inputs: np.ndarray, n: int, share: float, point: np.ndarray) -> None:
    for k in range(inputs.shape[1]):
        value = 0.0
        for power in range(inputs.shape[2] - 1, -1, -1):
            value = value * share + inputs[n, k, power]
        point[len(point) - inputs.shape[1] + k] = value


@inner
def _integrate(
    program: Program, method: Stepper, start: np.ndarray, inputs: np.ndarray, n: int, duration: float, path: Path
) -> int:
    """Record the path from `start`, and return its number of steps, or 0 if it left the box or took too many."""
    a, slopes, points = method.a, path.slopes, path.points
    last, d = len(a) - 1, len(method.tolerance)
    for i in range(d):
        points[0, 0, i] = start[i]
    set_inputs(inputs, n, 0.0, points[0, 0])
    field_value(program, points[0, 0], path.work, slopes[0])
    left, h, steps, forced = duration, duration, 0, False
    for attempt in range(2 * method.most_steps):
        if (
            method.lenient
            and not forced
            and min(method.most_steps - steps, 2 * method.most_steps - attempt) <= FORCED_STEPS
        ):
            h, forced = left / FORCED_STEPS, True
        pieces = np.ceil(left / h - 1e-9)
        h = left / pieces
        method.evaluations[0] += last
        for s in range(1, last + 1):
            for i in range(d):
                points[steps, s, i] = 0.0
            for j in range(s):
                weight = h * a[s, j]
                if weight != 0.0:
                    for i in range(d):
                        points[steps, s, i] += weight * slopes[j, i]
            for i in range(d):
                points[steps, s, i] += points[steps, 0, i]
            if inputs.shape[1]:
                set_inputs(inputs, n, 1 - (left - h * method.c[s]) / duration, points[steps, s])
            field_value(program, points[steps, s], path.work, slopes[s])
        fine = coarse = 0.0
        for i in range(d):
            first = second = 0.0
            for s in range(last + 1):
                first += method.error[0, s] * slopes[s, i]
                second += method.error[1, s] * slopes[s, i]
            allowed = method.tolerance[i] + method.relative * max(abs(points[steps, 0, i]), abs(points[steps, last, i]))
            fine += (h * first / allowed) ** 2
            coarse += (h * second / allowed) ** 2
        error = fine / np.sqrt((fine + 0.01 * coarse) * d + 1e-300)
        if error <= 1.0 or forced:
            for i in range(d):
                if not method.low[i] <= points[steps, last, i] <= method.high[i]:
                    return 0
            path.lengths[steps] = h
            left, steps = left - h, steps + 1
            if pieces == 1:
                return steps
            if steps == method.most_steps:
                return 0
            for i in range(points.shape[2]):
                points[steps, 0, i] = points[steps - 1, last, i]
            for i in range(d):
                slopes[0, i] = slopes[last, i]
        if not forced:
            h *= min(5.0, max(0.2, 0.9 * (error + 1e-30) ** method.exponent)) if error < np.inf else 0.2
    return 0


def trajectory(
    program: Program, method: Stepper, start: np.ndarray, inputs: np.ndarray, durations: np.ndarray
) -> np.ndarray:
    """Return the start and the state after each interval in turn, which is NaN from the first that fails."""
    states = np.full((len(durations) + 1, len(start)), np.nan)
    states[0] = start
    width, (atoms, numbers, factors) = len(start) + inputs.shape[1], program.terms
    none = Terms(atoms[:0], numbers, factors[:0])
    room = _path(program, method, width, 0), workspace(none), np.empty(width), np.zeros(len(start))
    results = states[1:], np.zeros((len(durations), 0))  # each end is the next start
    _path_integrals(program, method, none, states[:-1], states[:-1], inputs, durations, room, results)
    return states


def path_integrals(
    program: Program,
    method: Stepper,
    terms: Terms,
    starts: np.ndarray,
    targets: np.ndarray,
    inputs: np.ndarray,
    durations: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the end of each path, and the integral of each term along it once it is bent to end at its target.

    The residual at the target is spread linearly over the interval. A failed path ends at NaN, and its
    integrals are taken along the straight line.
    """
    (count, d), width = starts.shape, starts.shape[1] + inputs.shape[1]
    results = np.empty((count, d)), np.zeros((count, len(terms.factors)))
    room = _path(program, method, width, 0), workspace(terms), np.empty(width), np.zeros(d)
    _path_integrals(program, method, terms, starts, targets, inputs, durations, room, results)
    return results


@in_place
def _path_integrals(
    program: Program,
    method: Stepper,
    terms: Terms,
    starts: np.ndarray,
    targets: np.ndarray,
    inputs: np.ndarray,
    durations: np.ndarray,
    room: tuple[Path, np.ndarray, np.ndarray, np.ndarray],
    results: tuple[np.ndarray, np.ndarray],
) -> None:
    (count, d), stages = starts.shape, len(method.a) - 1
    (path, work, point, gap), (ends, integrals) = room, results
    for n in range(count):
        steps = 0 if np.isnan(starts[n, 0]) else _integrate(program, method, starts[n], inputs, n, durations[n], path)
        for i in range(d):
            ends[n, i] = path.points[steps - 1, stages, i] if steps else np.nan
            gap[i] = targets[n, i] - (ends[n, i] if steps else starts[n, i])
        elapsed = 0.0
        for step in range(max(steps, 1) if len(terms.factors) else 0):
            h = path.lengths[step] if steps else durations[n]
            for s in range(stages):
                weight = h * method.a[stages, s]
                if weight != 0.0:
                    share = (elapsed + h * method.c[s]) / durations[n]
                    for i in range(d):
                        point[i] = (path.points[step, s, i] if steps else starts[n, i]) + share * gap[i]
                    set_inputs(inputs, n, share, point)
                    term_values(terms, point, work, work[2])
                    for k in range(len(terms.factors)):
                        integrals[n, k] += weight * work[2, k]
            elapsed += h


def sensitivities(
    program: Program,
    method: Stepper,
    terms: Terms,
    columns: np.ndarray,
    edges: np.ndarray,
    constants: np.ndarray,
    starts: np.ndarray,
    inputs: np.ndarray,
    durations: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return each path's end, its derivatives by the start and by the parameters, and the number of stages taken.

    The shapes are (n, d), (n, d, d) and (n, d, len(columns)). Weight p, for edges[i] ≤ p < edges[i + 1], is that of
    term columns[p] in equation i. The last parameters are the `constants` of these indices. A backward sweep
    differentiates the Runge-Kutta steps themselves. A failed path ends at NaN, with zero derivatives.
    """
    (count, d), width, stages = starts.shape, starts.shape[1] + inputs.shape[1], len(method.a) - 1
    results = np.full((count, d), np.nan), np.zeros((count, d, d)), np.zeros((count, d, len(columns)))
    directions = d + (int(constants[-1]) + 1 if len(constants) else 0)
    path, values = _path(program, method, width, directions), np.empty(len(columns))
    room = path, workspace(terms), np.empty((d, directions)), np.empty((d, d)), values, np.empty((stages + 1, d, d))
    taken = _sensitivities(program, method, terms, columns, edges, constants, starts, inputs, durations, room, results)
    return *results, taken * stages


@in_place
def _sensitivities(
    program: Program,
    method: Stepper,
    terms: Terms,
    columns: np.ndarray,
    edges: np.ndarray,
    constants: np.ndarray,
    starts: np.ndarray,
    inputs: np.ndarray,
    durations: np.ndarray,
    room: tuple[Path, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    (count, d), stages, first = starts.shape, len(method.a) - 1, len(columns) - len(constants)
    (path, work, jacobian, by_slope, values, by_point), (ends, by_start, by_weight) = room, results
    a, taken = method.a, 0
    for n in range(count):
        steps = _integrate(program, method, starts[n], inputs, n, durations[n], path) if durations[n] else 0
        taken += steps if steps or not durations[n] else method.most_steps // 4
        for i in range(d if steps else 0):
            ends[n, i], by_start[n, i, i] = path.points[steps - 1, stages, i], 1.0
        for step in range(steps - 1, -1, -1):
            h = path.lengths[step]
            for s in range(stages + 1 if method.lenient and taped(program.terms) else 0):
                term_values(program.terms, path.points[step, s], path.work, path.work[2])
                spread_jumps(program.terms.atoms, path.work, s == 0)
            for r in range(d):
                for i in range(d):
                    by_point[stages, r, i] = by_start[n, r, i]
            for s in range(stages - 1, -1, -1):
                field_jacobian(program, path.points[step, s], path.work, jacobian)
                term_values(terms, path.points[step, s], work, work[2])
                for p in range(len(columns)):
                    values[p] = work[2, columns[p]]
                for r in range(d):
                    for i in range(d):
                        total = 0.0
                        for later in range(s + 1, stages + 1):
                            total += a[later, s] * by_point[later, r, i]
                        by_slope[r, i] = total = h * total
                        for p in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                            by_weight[n, r, p] += total * values[p]
                        for p in range(len(constants)):
                            by_weight[n, r, first + p] += total * jacobian[i, d + constants[p]]
                    for j in range(d):
                        total = 0.0
                        for i in range(d):
                            total += by_slope[r, i] * jacobian[i, j]
                        by_point[s, r, j] = total
                        by_start[n, r, j] += total
    return taken
