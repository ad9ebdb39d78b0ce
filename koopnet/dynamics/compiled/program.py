"""Terms and fields laid out as flat arrays, and the compiled code that evaluates them."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from koopnet.dictionary.functions import Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.compiled.kernels import compiled, inlined, inner, shared
from koopnet.dynamics.compiled.tape import GRADIENTS, NUMBER, Tape, add_jacobian, run_tape
from koopnet.errors import KoopnetError

POWER, SERIES, SINE, COSINE, GAUSSIAN, SPLINE = range(6)
# Compiled code cannot call a user's function, so it gets a cubic spline of it. With this many knots spread
# evenly, and as many again where the data lie, a smooth function is matched to about 1e-13.
KNOTS = 1 << 14


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C through as itself: during compiled code, numba turns it into a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if cause is None or isinstance(cause, Exception):
            raise
        raise cause from None


class Terms(NamedTuple):
    """Terms as products of atoms: the distinct functions of one variable, and then the `tape` of any expressions."""

    atoms: np.ndarray  # (atoms, 4): variable, kind, order or length, offset in `numbers`
    numbers: np.ndarray  # the expressions' constants come first
    factors: np.ndarray  # (terms, 1 + most factors): how many, then the atoms; unsigned, so indexing is quick

    def at(self, constants: np.ndarray) -> "Terms":
        """Return the same terms with these values of the expressions' constants."""
        if not len(constants):
            return self
        return self._replace(numbers=np.concatenate([constants, self.numbers[len(constants) :]]))


class Program(NamedTuple):
    """A field: for each non-zero weight, its equation and its row in `terms.factors`."""

    terms: Terms
    places: np.ndarray  # (entries, 2)
    weights: np.ndarray


class Compiler:
    """Lays out terms of one dictionary. `points` (m, variables) say where users' functions must be tabulated."""

    def __init__(self, dictionary: Dictionary, points: np.ndarray | None = None) -> None:
        self.dictionary, self.points = dictionary, points
        self._atoms: dict[tuple[int, int], tuple[int, int, np.ndarray]] = {}
        self.terms = functools.lru_cache(8)(self._terms)
        self.constants = 1 + max((k for atom in dictionary.atoms for k in atom.constants), default=-1)

    def _terms(self, terms: tuple[Term, ...]) -> Terms:
        wanted = sorted({factor for term in terms for factor in term})
        expressions = {index: self.dictionary.atoms[index] for variable, index in wanted if variable == ATOM}
        used = {factor: slot for slot, factor in enumerate(wanted) if factor[0] != ATOM}
        rows, numbers, offset = [], [np.zeros(self.constants)], self.constants
        for variable, index in used:
            if (variable, index) not in self._atoms:
                self._atoms[variable, index] = self._atom(variable, self.dictionary.bases[variable].functions[index])
            kind, order, own = self._atoms[variable, index]
            rows.append((variable, kind, order, offset))
            numbers.append(own)
            offset += len(own)
        if expressions:
            tape = Tape(list(expressions.values()), len(self.dictionary.names), len(rows), offset)
            rows += [(variable, POWER, 1, 0) for variable in tape.variables] + tape.rows
            used |= {(ATOM, index): slot for index, slot in zip(expressions, tape.results, strict=True)}
            numbers.append(np.array(tape.numbers))
        atoms = np.array(rows, dtype=np.int64).reshape(-1, 4)
        factors = np.zeros((len(terms), 1 + max(map(len, terms), default=0)), dtype=np.uint32)
        for row, term in zip(factors, terms, strict=True):
            row[: 1 + len(term)] = len(term), *(used[factor] for factor in term)
        return Terms(atoms, np.concatenate(numbers), factors)

    def program(self, entries: Mapping[tuple[int, Term], float], constants: np.ndarray | None = None) -> Program:
        """Lay out the field with these {(equation, term): weight}, and these values of the constants in its terms."""
        slots: dict[Term, int] = {}
        places = np.array([(i, slots.setdefault(term, len(slots))) for i, term in entries], dtype=np.uint32)
        terms = self.terms(tuple(slots))
        terms = terms if constants is None else terms.at(constants)
        return Program(terms, places.reshape(-1, 2), np.array(list(entries.values()), dtype=float))

    def _atom(self, variable: int, function: Function) -> tuple[int, int, np.ndarray]:
        if function.kind in ("power", "sin", "cos"):
            return {"power": POWER, "sin": SINE, "cos": COSINE}[function.kind], function.order, np.zeros(0)
        if function.is_polynomial:
            return SERIES, function.order + 1, function.power_series()[::-1]
        if function.kind == "gauss":
            return GAUSSIAN, 0, np.array([function.center, function.width, function.period / math.pi])
        assert self.points is not None
        seen = self.points[:, variable]
        low, high = (bound[variable] for bound in reach(self.points))
        knots = np.unique([np.linspace(low, high, KNOTS), np.nanquantile(seen, np.linspace(0, 1, KNOTS))])
        knots = knots[np.diff(knots, prepend=-np.inf) > 1e-6 * np.minimum(np.abs(knots), high - low)]
        values = function(knots)
        knots, values = knots[np.isfinite(values)], values[np.isfinite(values)]
        if len(knots) < 4:
            raise KoopnetError(f"the basis function {function.name!r} is not finite on these data")
        return SPLINE, len(knots), np.concatenate([knots, scipy.interpolate.CubicSpline(knots, values).c.T.ravel()])


def reach(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the box in which a path between snapshots may move: their range, and three times it on either side."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    span = np.where(high > low, high - low, np.where(high == 0, 1.0, np.abs(high)))
    return low - 3 * span, high + 3 * span


@inner
def _special(kind: int, order: int, at: int, numbers: np.ndarray, x: float) -> tuple[float, float]:
    """The value and slope of an atom that is not a power."""
    if kind == SINE:
        return math.sin(order * x), order * math.cos(order * x)
    if kind == COSINE:
        return math.cos(order * x), -order * math.sin(order * x)
    if kind == GAUSSIAN:
        z, turn = x - numbers[at], 1.0
        if numbers[at + 2]:  # the diameter of a periodic Gaussian's circle
            z, turn = numbers[at + 2] * math.sin(z / numbers[at + 2]), math.cos(z / numbers[at + 2])
        z /= numbers[at + 1]
        value = math.exp(-0.5 * z * z)
        return value, -value * z * turn / numbers[at + 1]
    if kind == SPLINE:
        low, high = 0, order - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if numbers[at + middle] <= x else (low, middle)
        x, at, order = x - numbers[at + low], at + order + 4 * low, 4
    value = slope = 0.0
    for k in range(order):
        value, slope = value * x + numbers[at + k], slope * x + value
    return value, slope


@inlined
def term_values(terms: Terms, x: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out[k] = term k at x. `work` is left holding the atoms' values and slopes."""
    atoms, factors = terms.atoms, terms.factors
    for a in range(len(atoms)):
        if atoms[a, 1] >= NUMBER:
            run_tape(atoms, terms.numbers, a, work)
            break
        z, order = x[atoms[a, 0]], atoms[a, 2]
        if atoms[a, 1] == POWER:
            lower = 1.0
            for _ in range(order - 1):
                lower *= z
            work[0, a], work[1, a] = lower * z, lower * order
        else:
            work[0, a], work[1, a] = _special(atoms[a, 1], order, atoms[a, 3], terms.numbers, z)
    for k in range(len(factors)):
        value = 1.0
        for f in range(np.uint64(1), np.uint64(factors[k, 0] + 1)):
            value *= work[0, factors[k, f]]
        out[k] = value


@shared
def taped(terms: Terms) -> bool:
    """Whether any term has an expression."""
    return len(terms.atoms) > 0 and terms.atoms[len(terms.atoms) - 1, 1] >= NUMBER


@shared
def workspace(terms: Terms, directions: int = 0) -> np.ndarray:
    """Allocate rows 0 and 1 for the atoms, row 2 for the terms, and more for a tape's slopes in `directions`."""
    return np.zeros((GRADIENTS + directions if taped(terms) else 3, max(len(terms.atoms), len(terms.factors))))


@inlined
def field_value(program: Program, x: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out = F(x)."""
    term_values(program.terms, x, work, work[2])
    for i in range(len(out)):
        out[i] = 0.0
    for e in range(len(program.weights)):
        out[program.places[e, 0]] += program.weights[e] * work[2, program.places[e, 1]]


@inlined
def field_jacobian(program: Program, x: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """out[i, j] = ∂F_i/∂x_j for the states j, and in any further columns the derivatives by the constants."""
    atoms, factors = program.terms.atoms, program.terms.factors
    term_values(program.terms, x, work, work[2])
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    if taped(program.terms):
        add_jacobian(atoms, factors, program.places, program.weights, work, out)
    for e in range(len(program.weights)):
        i, k = program.places[e, 0], program.places[e, 1]
        for f in range(1, factors[k, 0] + 1):
            if atoms[factors[k, f], 0] < len(out) and atoms[factors[k, f], 1] < NUMBER:
                value = program.weights[e]
                for g in range(1, factors[k, 0] + 1):
                    value *= work[1 if g == f else 0, factors[k, g]]
                out[i, atoms[factors[k, f], 0]] += value


@compiled
def evaluate(
    atoms: np.ndarray,
    numbers: np.ndarray,
    factors: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    states: int,
    jacobian: bool,
) -> np.ndarray:
    """F(x) as one row, or the Jacobian. It takes plain arrays, which Python passes faster than tuples."""
    program = Program(Terms(atoms, numbers, factors), places, weights)
    out, work = np.zeros((states if jacobian else 1, states)), workspace(program.terms, states if jacobian else 0)
    if jacobian:
        field_jacobian(program, x, work, out)
    else:
        field_value(program, x, work, out[0])
    return out
