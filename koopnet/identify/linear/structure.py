"""Equations that are easy to extend and to pose as a problem, and the two forms in which a linear model is written.

A model of low order is written in the columns and their derivatives (the observability canonical form). A model of
high order is written as its modes, q'' = −ω² q − 2 ζ ω q' + u, of which each column reads a sum.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from koopnet.dictionary.expansion import Terms
from koopnet.dictionary.expressions import UNIT, ZERO, Expression, constant, number, product, total, variable
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.inputs import Interpolation
from koopnet.identify.linear.modes import Fitter, Modes
from koopnet.identify.request.task import Task
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.measurement import FirstState, Measurement
from koopnet.statespace.model.parameters import Constant, Entries, Key, Parameters, Weight
from koopnet.statespace.model.prior import Prior
from koopnet.statespace.steps.maps import step_for

# A variable, and a term in its equation.
Place = tuple[int, Expression]
# Models up to this order are written in derivatives.
LOW_ORDER = 4
# A column is a state of its own only if this share of it is independent of the other states.
INDEPENDENT = 0.05


@dataclass(frozen=True, eq=False)
class Structure:
    """Equations in the columns, then the inputs, and then the hidden states, so that a new state moves no other.

    Attributes:
        names: of the hidden states.
        weights: of each term in the rate of a state, or in the value of an output.
        fixed: the weights that only define a state or its unit.
        outputs: the columns that are no states.
        points: (N, variables), the present estimate of every variable.
        how: the interpolation and the dead time of each input.
        constants, units: the value of each constant inside terms, and a change in it that would be large.
        at_rest: whether each run starts with all hidden states at zero.
    """

    names: tuple[str, ...]
    weights: Mapping[Place, float]
    fixed: frozenset[Place]
    outputs: frozenset[int]
    points: np.ndarray
    how: tuple[Interpolation, ...]
    constants: tuple[float, ...] = ()
    units: tuple[float, ...] = ()
    at_rest: bool = False

    @property
    def used(self) -> set[int]:
        """The constants that stand in some term."""
        return {k for _, term in self.weights for k in term.constants}

    @property
    def size(self) -> int:
        """The number of values that are fitted, with one first value for each hidden state."""
        lags = sum(how.dead_time > 0 for how in self.how)
        return len(self.weights) - len(self.fixed) + len(self.used) + len(self.names) * (not self.at_rest) + lags

    def stems(self, task: Task) -> list[str]:
        """Name each variable after the one of which it is a derivative, or else after itself."""
        return [*task.dictionary.names, *(name.rstrip("'") for name in self.names)]

    def having(self, weights: Mapping[Place, float]) -> "Structure":
        """Add those of these terms that it lacks."""
        return replace(self, weights={**weights, **self.weights})

    def renamed(self, old: int, new: int) -> "Structure":
        """Let the variable `new` take the place of `old` in all equations."""

        def moved(row: int, term: Expression) -> tuple[int, Expression]:
            return new if row == old else row, term.mapped(
                lambda node: variable(new) if node == variable(old) else node
            )

        weights = {moved(*place): weight for place, weight in self.weights.items()}
        return replace(self, weights=weights, fixed=frozenset(moved(*place) for place in self.fixed))

    def with_state(self, name: str, values: np.ndarray) -> "Structure":
        return replace(self, names=(*self.names, name), points=np.column_stack([self.points, values]))


class Posed:
    """A structure as a `problem` with parameters `theta`. `keys` has the parameter of each of its weights."""

    def __init__(self, structure: Structure, task: Task) -> None:
        self.structure, self.task, width, inputs = structure, task, task.data.states, len(structure.how)
        hidden = len(structure.names)
        names = sorted(structure.names, key=lambda name: (len(stem := name.rstrip("'")), stem, name))
        self.places = [*range(width), *range(width + hidden, width + hidden + inputs)]
        self.places += [width + names.index(name) for name in structure.names]
        while clash := {name.rstrip("'") for name in set(names) & set(task.dictionary.names)}:
            names = ["h" * (name.rstrip("'") in clash) + name for name in names]
        terms = Terms(task.with_states([task.spec.hidden_basis] * hidden, names))
        values: Entries = {Constant(k): value for k, value in enumerate(structure.constants)}
        self.keys: dict[Place, Key] = {}
        readings, count = dict.fromkeys(sorted(structure.outputs), ZERO), len(values)
        for (v, term), weight in structure.weights.items():
            own = term.mapped(lambda node: variable(self.places[node.index]) if node.kind == "variable" else node)
            if v not in readings:
                factors = () if own == UNIT else own.parts if own.kind == "product" else (own,)
                self.keys[v, term] = Weight(self.places[v], terms.term(tuple((factor, 1) for factor in factors)))
            elif (v, term) in structure.fixed:
                readings[v] = total(readings[v], product(number(weight), own))
                continue
            else:
                readings[v] = total(readings[v], product(constant(count), own))
                self.keys[v, term], count = Constant(count), count + 1
            values[self.keys[v, term]] = weight
        fixed = {key: values[key] for place, key in self.keys.items() if place in structure.fixed}
        fixed |= {Constant(k): 0.0 for k in set(range(len(structure.constants))) - structure.used}
        self.theta, self.states = Parameters.of(values, fixed), structure.points[:, np.argsort(self.places)]
        self.states = np.ascontiguousarray(self.states[:, : width + hidden])
        data = task.data.with_hidden(self.states[:, width:]).with_inputs(structure.how)
        data = replace(data, measurement=Measurement(readings))
        if structure.at_rest:
            first = FirstState(dict.fromkeys(range(width, data.states), ZERO))
            data = replace(data, first=first, known=np.outer(data.position == 0, ~data.measured))
        compiler = Compiler(terms.dictionary, data.points)
        compiler.constants = count
        prior = Prior(terms.dictionary, data.states, fixed, form_penalty=count * np.log(data.count))
        self.problem = Problem(data, step_for(data, compiler, task.trace.spend), prior, 1, task.trace)

    def updated(self, theta: Parameters, states: np.ndarray, how: tuple[Interpolation, ...]) -> Structure:
        """Return the structure with these fitted values."""
        values, own = dict(zip(theta.keys, theta.values.tolist(), strict=True)), self.structure
        weights = {place: values.get(self.keys.get(place), weight) for place, weight in own.weights.items()}  # type: ignore[arg-type]
        points = np.hstack([states, self.task.data.points[:, self.task.data.states :]])[:, self.places]
        constants = tuple(theta.constants[: len(own.constants)].tolist())
        return replace(own, weights=weights, points=points, how=how, constants=constants)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = a x + b (u − levels), and y = c x + d (u − levels) + offset in the user's units. `x` is (N, order)."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    offset: np.ndarray
    levels: np.ndarray
    x: np.ndarray

    @classmethod
    def of(cls, model: Modes, fitter: Fitter) -> "StateSpace":
        """Take the real and imaginary parts of the modes as states."""
        kept = np.column_stack([np.ones(len(model.poles), dtype=bool), model.poles.imag != 0]).ravel()

        def parts(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values, dtype=complex).view(float)[:, kept]

        a = scipy.linalg.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in model.poles))[np.ix_(kept, kept)]
        scale = fitter.data.scale
        c, d = parts(model.shapes.conj()) * scale[:, None], model.feedthrough * scale[:, None]
        return cls(a, parts(model.gains.T).T, c, d, model.offset * scale, fitter.levels, parts(model.amplitudes))

    def from_rest(self) -> "StateSpace":
        """Read a free run under one constant input as the response to a step from rest, and from an input of 0."""
        first, level = self.x[0], self.levels[0]
        b, offset = (self.a @ first / level)[:, None], self.offset + self.c @ first
        return replace(self, b=b, offset=offset, levels=0 * self.levels, x=self.x - first)


def _terms(row: np.ndarray, variables: list[int], offset: float | None = None) -> dict[Expression, float]:
    found = {variable(v): weight for v, weight in zip(variables, row.tolist(), strict=True) if weight}
    return found if offset is None else found | {UNIT: float(offset)}


def in_derivatives(
    space: StateSpace, task: Task, how: tuple[Interpolation, ...], *, at_rest: bool = False
) -> Structure:
    """Write the model in columns and their derivatives. A column that is a function of other states is an output."""
    (width, order), inputs = space.c.shape, list(range(len(space.c), len(space.c) + len(how)))
    chain, rows, basis = list[tuple[int, int]](), list[np.ndarray](), np.zeros((len(space.x), 0))
    options, moves = (
        {(i, 0): row for i, row in enumerate(space.c) if task.data.move(1)[i]},
        space.x - space.x.mean(axis=0),
    )
    while len(rows) < order:
        courses = {key: moves @ row / (np.linalg.norm(moves @ row) + 1e-300) for key, row in options.items()}
        rests = {key: own - basis @ (basis.T @ own) for key, own in courses.items()}
        i, k = max(rests, key=lambda key: (min(np.linalg.norm(rests[key]), INDEPENDENT), -key[1], -key[0]))
        chain.append((i, k))
        rows.append(options.pop((i, k)))
        options[i, k + 1] = rows[-1] @ space.a
        basis = np.column_stack([basis, rests[i, k] / (np.linalg.norm(rests[i, k]) + 1e-300)])
    change = np.array(rows)
    inverse = np.linalg.pinv(change / (sizes := np.linalg.norm(change, axis=1) + 1e-300)[:, None]) / sizes
    a, b, c, offset = (
        change @ space.a @ inverse,
        change @ space.b,
        space.c @ inverse,
        space.offset - space.d @ space.levels,
    )
    outputs = {i for i in range(width) if (i, 0) not in chain or space.d[i].any() or at_rest}
    shift = np.array([-b[chain.index((i, k - 1))] @ space.levels if k else offset[i] * (not at_rest) for i, k in chain])
    hidden = [(i, k) for i, k in chain if k or i in outputs]
    states = [width + len(how) + hidden.index(key) if key in hidden else key[0] for key in chain]
    weights, fixed = dict[Place, float](), set[Place]()
    for r, (i, k) in enumerate(chain):
        terms = _terms(b[r], inputs)
        if (i, k + 1) in chain:
            terms[link := variable(states[chain.index((i, k + 1))])] = 1.0
            fixed.add((states[r], link))
        else:
            terms |= _terms(a[r], states, None if at_rest else -a[r] @ shift - b[r] @ space.levels)
        weights |= {(states[r], term): weight for term, weight in terms.items()}
    for i in outputs:
        terms = _terms(c[i], states, offset[i] - c[i] @ shift)
        if (i, 0) in chain:
            terms = {(link := variable(states[chain.index((i, 0))])): 1.0} | ({UNIT: offset[i]} if at_rest else {})
            fixed.add((i, link))
        weights |= {(i, term): weight for term, weight in (terms | _terms(space.d[i], inputs)).items()}
    stems = [f"q{i + 1}" if i in outputs else name for i, name in enumerate(task.names)]
    points = np.pad(task.data.points, ((0, 0), (0, len(hidden))))
    points[:, states] = space.x @ change.T + shift
    names = tuple(stems[i] + "'" * k for i, k in hidden)
    return Structure(names, weights, frozenset(fixed), frozenset(outputs), points, how, at_rest=at_rest)


def in_modes(model: Modes, fitter: Fitter, task: Task) -> Structure:
    """Write the model as its modes, slowest first. The main input, or else the main column, sets each mode's unit."""
    width, inputs = task.data.states, list(range(task.data.states, task.data.states + len(model.how)))
    found = Structure((), {}, frozenset(), frozenset(range(width)), task.data.points, model.how)
    weights, fixed, scale, driven = dict[Place, float](), set[Place](), task.data.scale, fitter.moving.any()
    offset = scale * (model.offset - model.feedthrough @ fitter.levels)
    for count, k in enumerate(np.argsort(np.abs(model.poles)), 1):
        pole, gains, shape, q = model.poles[k], model.gains[k], model.shapes[:, k] * scale, found.points.shape[1]
        rest = -gains @ fitter.levels / -pole if driven else 0.0  # where z rests when the inputs are zero
        z, offset = model.amplitudes[:, k] - rest, offset + (shape * rest).real
        main = int(np.argmax(np.abs(gains) * fitter.samples.std(axis=0) if driven else np.abs(shape) / scale))
        unit = (1 / (1j * pole.imag or 1) / gains[main]) if driven else shape[main]
        z, gains, shape, own = z * unit, gains * unit, shape / unit, [q, q + 1][: 1 + bool(pole.imag)]
        found = found.with_state(f"q{count}", z.real)
        if pole.imag:
            found = found.with_state(f"q{count}'", (pole * z).real)
            first = np.where(np.arange(len(gains)) == main, 0.0, gains.real)
            rates = [np.append([0, 1], first), np.append([-(abs(pole) ** 2), 2 * pole.real], (pole * gains).real)]
            slopes = shape.imag / pole.imag * (driven | (np.arange(width) != main))
            readings = np.column_stack([shape.real - slopes * pole.real, slopes])
            fixed.add((q, variable(q + 1)))
        else:
            rates, readings = [np.append(pole.real, gains.real)], shape.real[:, None]
        for v, row in (*zip(own, rates, strict=True), *enumerate(readings)):
            weights |= {(v, term): weight for term, weight in _terms(row, (own + inputs)[: len(row)]).items()}
        fixed.add(place := (own[-1], variable(inputs[main])) if driven else (main, variable(q)))
        weights[place] = 1.0
    for i in range(width):
        weights |= {(i, term): w for term, w in _terms(model.feedthrough[i] * scale[i], inputs, offset[i]).items()}
    return replace(found, weights=weights, fixed=frozenset(fixed))
