"""The implicit integrator, for stiff equations and long gaps: Radau IIA of order 5, with sensitivities.

The method and its estimate of the error are those of Hairer and Wanner, "Solving ordinary differential equations II",
section IV.8. The sensitivities solve the linearised collocation equations, so they are the exact derivatives of the
computed steps. SciPy's solvers call Python at each stage and give no sensitivities, which is too slow for a search.
"""

from typing import NamedTuple

import numpy as np

from koopnet.dynamics.compiled.flow import set_inputs
from koopnet.dynamics.compiled.kernels import in_place, inner
from koopnet.dynamics.compiled.program import Program, Terms, field_jacobian, field_value, term_values, workspace

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = NODES[:, None] ** np.arange(4)
MATRIX = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])
# The collocation polynomial has the coefficients DENSE @ stages, for the powers 1 to 3.
DENSE = np.linalg.inv(_POWERS[:, 1:])
ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
# The real eigenvalue of the inverse of `MATRIX`.
REAL_ROOT = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)
NEWTON_STEPS = 8
# Steps end and begin this share of an interval away from a jump in time.
SWITCH_MARGIN = 1e-9
# No state is followed more closely than this share of the widest range of any, or this share of its own value.
SMALLEST_SHARE, ROUNDING = 1e-7, 1e-14


class Accuracy(NamedTuple):
    """The limits of the integrator. The error estimate is of order 3, so the true error is far below the tolerance."""

    absolute: np.ndarray  # for each state
    relative: float  # of the state's size, or of its range so far if that is less, so that its zero does not matter
    steps: int  # allowed for each interval
    spare: int  # further steps that the intervals of a run share


class Parameters(NamedTuple):
    """What the last columns of the sensitivities belong to, as `flow.sensitivities` describes it."""

    terms: Terms
    columns: np.ndarray
    edges: np.ndarray
    constants: np.ndarray


class Intervals(NamedTuple):
    """N nodes, each followed by an interval. A duration of 0 ends a run."""

    durations: np.ndarray  # (N,)
    inputs: np.ndarray  # (N, inputs, powers), as in `flow`
    kept: np.ndarray  # (N, d): whether the state at the node carries on from the interval before
    run: np.ndarray  # (N,): the row of constants that holds
    discrete: bool  # each interval is one step of a map


class Switches(NamedTuple):
    """The times at which the equations jump, in rising order, with their derivatives. Time is then the last input."""

    times: np.ndarray  # (trials, runs, J)
    slopes: np.ndarray  # (trials, runs, J, m)


class _Room(NamedTuple):
    point: np.ndarray
    stages: np.ndarray  # (3, d): the increments of the state
    before: np.ndarray  # (3, d): the coefficients of the last step's polynomial
    rates: np.ndarray  # (4, d): at the stages, and at the start
    jacobians: np.ndarray  # (3, d, d + constants)
    forcing: np.ndarray  # (3, d, m)
    matrix: np.ndarray  # (3 d, 3 d)
    pivots: np.ndarray
    sides: np.ndarray  # (3 d, m or 1)
    extent: np.ndarray  # (3, d): the least and greatest value so far, and the allowed error
    work: np.ndarray
    term_work: np.ndarray


def march(
    program: Program,
    parameters: Parameters | None,
    intervals: Intervals,
    accuracy: Accuracy,
    constants: np.ndarray,
    states: np.ndarray,
    slopes: np.ndarray,
    switches: Switches | None = None,
) -> int:
    """Integrate from node to node for each of several trials, and return the number of steps tried.

    `constants` is (trials, runs, K). `states` (trials, N, d) and `slopes` (trials, N, d, m) come in with what is added
    at each node, such as a first value or a dose, and leave with the solution there. It is NaN after a failure.
    Without `parameters`, the m columns belong to the constants.
    """
    d, m = slopes.shape[2:]
    if parameters is None:
        none = program.terms._replace(atoms=program.terms.atoms[:0], factors=program.terms.factors[:0])
        parameters = Parameters(none, np.zeros(m, np.int64), np.zeros(d + 1, np.int64), np.arange(m))
    switches = switches or Switches(np.zeros((*constants.shape[:2], 0)), np.zeros((*constants.shape[:2], 0, m)))
    directions = d + (int(parameters.constants[-1]) + 1 if len(parameters.constants) else 0)
    room = _Room(
        np.zeros(d + intervals.inputs.shape[1]),
        *(np.zeros(shape) for shape in ((3, d), (3, d), (4, d), (3, d, directions), (3, d, m), (3 * d, 3 * d))),
        np.zeros(3 * d, dtype=np.int64),
        np.zeros((3 * d, max(m, 1))),
        np.zeros((3, d)),
        workspace(program.terms, directions),
        workspace(parameters.terms),
    )  # type: ignore[call-arg]
    program = program._replace(terms=program.terms._replace(numbers=program.terms.numbers.copy()))
    return _march(
        program,
        parameters,
        intervals,
        switches,
        accuracy,
        constants,
        states,
        slopes,
        np.zeros(d),
        np.zeros((d, m)),
        room,
    )


def step_work(program: Program, states: int, columns: int) -> float:
    """Return the work of one step, which is about its time in nanoseconds."""
    size, passes = len(program.terms.atoms) + len(program.weights), 1 + bool(columns)
    return 600 + passes * (size * (40 + 5 * (states + columns)) + 5 * states**3) + 15 * states**2 * (columns + 4)


@inner
def _factor(matrix: np.ndarray, size: int, pivots: np.ndarray) -> None:
    """Replace the leading block by its LU factors. LAPACK's overhead would exceed the work at these sizes."""
    for k in range(size):
        pivots[k] = k
        for r in range(k + 1, size):
            if abs(matrix[r, k]) > abs(matrix[pivots[k], k]):
                pivots[k] = r
        for c in range(k, size):
            matrix[k, c], matrix[pivots[k], c] = matrix[pivots[k], c], matrix[k, c]
        for r in range(k + 1, size):
            if matrix[r, k] != 0.0:
                matrix[r, k] = share = matrix[r, k] / matrix[k, k]
                for c in range(np.uint64(k + 1), np.uint64(size)):
                    matrix[r, c] -= share * matrix[k, c]


@inner
def _solve(matrix: np.ndarray, size: int, pivots: np.ndarray, sides: np.ndarray, count: int) -> None:
    """Replace the first `count` columns of `sides` by the solutions, given the factors."""
    for p in range(count):
        for k in range(size):
            known = sides[pivots[k], p]
            sides[pivots[k], p] = sides[k, p]
            sides[k, p] = known
            for r in range(np.uint64(k + 1), np.uint64(size if known else 0)):
                sides[r, p] -= matrix[r, k] * known
        for k in range(size - 1, -1, -1):
            value = sides[k, p]
            for c in range(np.uint64(k + 1), np.uint64(size)):
                value -= matrix[k, c] * sides[c, p]
            sides[k, p] = value / matrix[k, k]


@inner
def _rates(program: Program, room: _Room, row: int) -> None:
    field_value(program, room.point, room.work, room.rates[row])


@inner
def _linearise(program: Program, parameters: Parameters, slopes: np.ndarray, room: _Room, s: int, count: int) -> None:
    """Compute the Jacobian at the point, and the rates of the first `count` columns of the sensitivities."""
    (d, m), (terms, columns, edges, constants), jacobian = slopes.shape, parameters, room.jacobians[s]
    field_jacobian(program, room.point, room.work, jacobian)
    if count:
        term_values(terms, room.point, room.term_work, room.term_work[2])
        for i in range(d):
            for p in range(m):
                total = 0.0
                for j in range(d):
                    total += jacobian[i, j] * slopes[j, p]
                room.forcing[s, i, p] = total
            for p in range(edges[i], edges[i + 1]):
                room.forcing[s, i, m - len(columns) + p] += room.term_work[2, columns[p]]
            for p in range(len(constants)):
                room.forcing[s, i, m - len(constants) + p] += jacobian[i, d + constants[p]]


@inner
def _place(x: np.ndarray, inputs: np.ndarray, n: int, share: float, room: _Room, s: int) -> None:
    """Set the point to stage s, or to the start of the step if s is 3."""
    for i in range(len(x)):
        room.point[i] = x[i] + (room.stages[s, i] if s < 3 else 0.0)
    set_inputs(inputs, n, share, room.point)


@inner
def _step(
    program: Program,
    parameters: Parameters,
    inputs: np.ndarray,
    n: int,
    span: tuple[float, float, float],
    accuracy: Accuracy,
    x: np.ndarray,
    slopes: np.ndarray,
    room: _Room,
) -> float:
    """Try a step from the predicted stages, and return its error as a multiple of the tolerance.

    `span` has its length, and its start and length as shares of the interval. If the error is at most 1, the stages
    hold the step, and the sensitivities have taken it.
    """
    (d, m), (h, start, share), stages, sides, allowed = slopes.shape, span, room.stages, room.sides, room.extent[2]
    error = np.inf
    for columns in range(0, m + 1, max(m, 1)):  # first for the states, and then for their sensitivities
        for s in range(3):
            _place(x, inputs, n, start + share * NODES[s], room, s)
            _linearise(program, parameters, slopes, room, s, columns)
        for r in range(3):
            for i in range(d):
                for s in range(3):
                    for j in range(d):
                        room.matrix[r * d + i, s * d + j] = -h * MATRIX[r, s] * room.jacobians[s, i, j]
                room.matrix[r * d + i, r * d + i] += 1.0
                for p in range(columns):
                    sides[r * d + i, p] = 0.0
                    for s in range(3):
                        sides[r * d + i, p] += h * MATRIX[r, s] * room.forcing[s, i, p]
        _factor(room.matrix, 3 * d, room.pivots)
        if columns:
            _solve(room.matrix, 3 * d, room.pivots, sides, m)
            for i in range(d):
                for p in range(m):
                    slopes[i, p] += sides[2 * d + i, p]
            break
        size = last = np.inf
        for _ in range(NEWTON_STEPS):
            for s in range(3):
                _place(x, inputs, n, start + share * NODES[s], room, s)
                _rates(program, room, s)
            for r in range(3):
                for i in range(d):
                    sides[r * d + i, 0] = -stages[r, i]
                    for s in range(3):
                        sides[r * d + i, 0] += h * MATRIX[r, s] * room.rates[s, i]
            _solve(room.matrix, 3 * d, room.pivots, sides, 1)
            last, size, widest = size, 0.0, 1e-290
            for i in range(d):
                for r in range(3):
                    stages[r, i] += sides[r * d + i, 0]
                allowed[i] = room.extent[1, i] - room.extent[0, i] + abs(stages[2, i])
                widest = max(widest, allowed[i])
            for i in range(d):
                level = max(abs(x[i]), abs(x[i] + stages[2, i]))
                allowed[i] = accuracy.relative * (min(level, allowed[i]) + SMALLEST_SHARE * widest)
                allowed[i] += accuracy.absolute[i] + ROUNDING * level
                for r in range(3):
                    size += (sides[r * d + i, 0] / allowed[i]) ** 2 / (3 * d)
            if size < 1e-4 or not size < last:
                break
        if not size < 0.1:
            return np.inf
        _place(x, inputs, n, start + 1e-6 * share, room, 3)  # just after any jump at the start
        _rates(program, room, 3)
        for i in range(d):
            sides[i, 0] = room.rates[3, i]
            for s in range(3):
                sides[i, 0] += ERROR[s] * stages[s, i] / h
            for j in range(d):
                room.matrix[i, j] = (REAL_ROOT / h if i == j else 0.0) - room.jacobians[0, i, j]
        _factor(room.matrix, d, room.pivots)
        _solve(room.matrix, d, room.pivots, sides, 1)
        error = 0.0
        for i in range(d):
            error += (sides[i, 0] / allowed[i]) ** 2 / d
        if not error <= 1.0:
            break
    return np.sqrt(error)


@in_place
def _march(
    program: Program,
    parameters: Parameters,
    intervals: Intervals,
    switches: Switches,
    accuracy: Accuracy,
    constants: np.ndarray,
    states: np.ndarray,
    slopes: np.ndarray,
    x: np.ndarray,
    by: np.ndarray,
    room: _Room,
) -> int:
    (trials, nodes, d, m), (durations, inputs, kept, run, discrete) = slopes.shape, intervals
    taken, spare, passed, h, previous = 0, 0, 0, np.inf, np.inf
    for b in range(trials):
        for n in range(nodes):
            first = n == 0 or durations[n - 1] == 0.0
            if first:
                spare, passed, h, previous = accuracy.spare, 0, np.inf, np.inf
                for k in range(constants.shape[2]):
                    program.terms.numbers[k] = constants[b, run[n], k]
            for i in range(d):
                states[b, n, i] = x[i] = states[b, n, i] + (x[i] if kept[n, i] else 0.0)
                room.extent[0, i] = x[i] if first else min(room.extent[0, i], x[i])
                room.extent[1, i] = x[i] if first else max(room.extent[1, i], x[i])
                for p in range(m):
                    slopes[b, n, i, p] = by[i, p] = slopes[b, n, i, p] + (by[i, p] if kept[n, i] else 0.0)
            left, spare = durations[n], spare + accuracy.steps
            if discrete and left:
                _place(x, inputs, n, 0.0, room, 3)
                _rates(program, room, 3)
                _linearise(program, parameters, by, room, 0, m)
                for i in range(d):
                    x[i] = room.rates[3, i]
                    for p in range(m):
                        by[i, p] = room.forcing[0, i, p]
                left, taken = 0.0, taken + 1
            while left > 0.0:
                spare -= 1
                if spare < 0 or not abs(x[0]) < np.inf:
                    for i in range(d):
                        x[i] = np.nan
                    break
                until = left
                if passed < switches.times.shape[2]:
                    time = switches.times[b, run[n], passed]
                    gap = time - (inputs[n, inputs.shape[1] - 1, 0] + durations[n] - left)
                    margin = SWITCH_MARGIN * durations[n] + ROUNDING * abs(time)
                    if gap < 2 * margin:
                        if gap > -2 * margin:  # the jump in the rates, times its delay, is added to the sensitivities
                            for s in range(2):
                                _place(x, inputs, n, 1 - (left - gap - (2 * s - 1) * margin) / durations[n], room, 3)
                                _rates(program, room, s)
                            for i in range(d):
                                x[i] += gap * room.rates[0, i] + margin * room.rates[1, i]
                                for p in range(m):
                                    by[i, p] += (room.rates[0, i] - room.rates[1, i]) * switches.slopes[
                                        b, run[n], passed, p
                                    ]
                            left, previous = left - gap - margin, np.inf
                        passed += 1
                        continue
                    until = gap - margin if gap - margin < left else left
                pieces, taken = max(np.ceil(until / h - 1e-9), 1.0), taken + 1
                length = until / pieces
                for s in range(3):  # the last step's polynomial predicts the stages
                    ahead = 1 + NODES[s] * length / previous
                    for i in range(d):
                        room.stages[s, i] = 0.0
                        for k in range(3 if 1 < ahead < 12 else 0):
                            room.stages[s, i] += room.before[k, i] * (ahead ** (k + 1) - 1)
                span = length, 1 - left / durations[n], length / durations[n]
                error = _step(program, parameters, inputs, n, span, accuracy, x, by, room)
                h = length * (min(8.0, max(0.1, 0.85 * (error + 1e-30) ** -0.25)) if error < np.inf else 0.2)
                if error <= 1.0:
                    left, previous = left - length, length
                    for i in range(d):
                        x[i] += room.stages[2, i]
                        room.extent[0, i] = min(room.extent[0, i], x[i])
                        room.extent[1, i] = max(room.extent[1, i], x[i])
                        for k in range(3):
                            room.before[k, i] = 0.0
                            for s in range(3):
                                room.before[k, i] += DENSE[k, s] * room.stages[s, i]
                elif not error < np.inf:
                    previous = np.inf
    return taken


def readings(
    program: Program, points: np.ndarray, constants: np.ndarray, run: np.ndarray, rows: int, *, slopes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate a program of so many `rows` at points (trials, N, variables), with the constants of each one's run.

    Return the values, and if asked their derivatives by the first `rows` variables and then by the constants.
    """
    shape, directions = (*points.shape[:2], rows), (rows + constants.shape[2]) * slopes
    found = np.empty(shape), np.empty((*shape, directions))
    program = program._replace(terms=program.terms._replace(numbers=program.terms.numbers.copy()))
    _readings(program, points, constants, run, workspace(program.terms, directions), *found)
    return found


@in_place
def _readings(
    program: Program,
    points: np.ndarray,
    constants: np.ndarray,
    run: np.ndarray,
    work: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    for b in range(len(points)):
        for n in range(len(run)):
            for k in range(constants.shape[2]):
                program.terms.numbers[k] = constants[b, run[n], k]
            field_value(program, points[b, n], work, values[b, n])
            if slopes.shape[3]:
                field_jacobian(program, points[b, n], work, slopes[b, n])
