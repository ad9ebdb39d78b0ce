"""Gradient matching: how well constants fit the slopes of the smoothed data, for many trial values at once.

Constants that enter linearly are solved for (variable projection). A hidden state that is a derivative comes from
the smoothing spline. Any other is integrated with the smoothed states driving it, so it keeps in step with them.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np

from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.design import Formula
from koopnet.dictionary.expansion import linear_in
from koopnet.dictionary.expressions import SWITCHES, ZERO, Expression, constant, variable
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled import flow, maps
from koopnet.dynamics.compiled.program import Compiler
from koopnet.identify.initial.spline import derivatives
from koopnet.statespace import budget
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.parameters import Parameters, Weight
from koopnet.statespace.steps.flow import SUBSTEPS, SWITCH_STEPS

# The number of steps that are matched, and the most runs that they come from if hidden states are integrated.
STEPS, RUNS = 300, 6
# For that integration, the rows are thinned to about this many a period.
PER_TURN = 40
# An undefined slope is given this residual, in units of the slopes' root mean square.
UNDEFINED = 3.0


class Smoothed:
    """The data with each `known` state smoothed. Time is the last column of `points`."""

    def __init__(self, data: Observations, formula: Formula) -> None:
        self.data, self.formula, d = data, formula, data.states
        self.points, self.known = data.at(data.points[:, :d]), data.measured.copy()
        self.linked: list[int] = []
        self.firsts = data.first_values(Parameters.of({}, {}))
        for i in np.flatnonzero(data.measured).tolist() if data.usual_run > 5 and not formula.discrete else ():
            chain = [i]
            while (side := formula.sides[chain[-1]]).kind == "variable" and chain[-1] not in formula.open:
                if side.index >= d or self.known[side.index]:
                    break
                chain.append(side.index)
                self.known[side.index] = True
            self.points[:, chain] = derivatives(data, data.values[:, i], len(chain))[:, :-1]
            self.points[:, i] = np.clip(self.points[:, i], np.nanmin(data.values[:, i]), np.nanmax(data.values[:, i]))
            self.linked += chain[:-1]
        self.matched = [i for i in np.flatnonzero(self.known).tolist() if i not in self.linked]
        self.hidden = np.flatnonzero(~self.known).tolist()

    def between(self, rows: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return the midpoints of these steps and the slopes there. For a map, return their starts and ends."""
        data, d, starts, ends = self.data, self.data.states, self.points[rows], self.points[rows + stride]
        if self.formula.discrete:
            return starts, ends[:, :d]
        spanned = rows[:, None] + np.arange(stride)
        lengths, middles = data.durations[spanned].sum(axis=1, keepdims=True), (starts + ends) / 2
        areas = (data.input_means * data.durations[:, None])[spanned].sum(axis=1)
        middles[:, d : d + areas.shape[1]] = areas / lengths
        return middles, (ends - starts)[:, :d] / lengths

    @cached_property
    def _driven(self) -> Compiler:
        """The hidden states' equations, with every other variable as an input."""
        names = self.formula.states + self.formula.inputs
        order = [*self.hidden, *(v for v in range(len(names)) if v not in self.hidden)]
        atoms = [
            self.formula.sides[h].mapped(lambda n: variable(order.index(n.index)) if n.kind == "variable" else n)
            for h in self.hidden
        ]
        return Compiler(Dictionary(Monomials(1), [f"x{k}" for k in order]).with_atoms(atoms))

    def driver(self, rows: np.ndarray, stride: int) -> "Driver":
        data, steps = self.data, rows[:-1]
        others = [v for v in range(self.points.shape[1]) if v not in self.hidden]
        inputs = np.stack([self.points[steps], np.diff(self.points[rows], axis=0)], axis=2)
        held = slice(data.states, data.points.shape[1])
        inputs[:, held, 0], inputs[:, held, 1] = self.between(steps, stride)[0][:, held], 0.0
        lengths = data.durations[steps[:, None] + np.arange(stride)].sum(axis=1)
        return Driver(self._driven, np.ascontiguousarray(inputs[:, others]), lengths, discrete=self.formula.discrete)


class Driver:
    """Integrates the hidden states along one stretch of the smoothed data."""

    def __init__(self, compiler: Compiler, inputs: np.ndarray, lengths: np.ndarray, *, discrete: bool) -> None:
        self.compiler, self.inputs, self.lengths, self.discrete = compiler, inputs, lengths, discrete
        atoms, far = compiler.dictionary.atoms, np.full(len(compiler.dictionary.atoms), 1e100)
        self.program = compiler.program({(k, ((ATOM, k),)): 1.0 for k in range(len(atoms))})
        jumps = any(atom.has(*SWITCHES) for atom in atoms)
        most = SUBSTEPS[0] + SWITCH_STEPS * jumps
        self.method = flow.stepper(1e-5, np.ones(len(atoms)), (-far, far), most, 1e-5, lenient=jumps)
        self.needed = sorted({k for atom in atoms for k in atom.constants})

    def __call__(self, constants: np.ndarray, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        program = self.program._replace(terms=self.program.terms.at(constants[: self.compiler.constants]))
        if self.discrete:
            points = np.pad(self.inputs[:, :, 0], ((0, 1), (len(start), 0)), constant_values=np.nan)
            points[0, : len(start)], box = start, (self.method.low, self.method.high)
            return maps.iterate(program, points, np.isnan(points[:, : len(start)]), *box)[:, : len(start)]
        method = self.method._replace(tolerance=1e-5 * sizes)
        return flow.trajectory(program, method, np.ascontiguousarray(start), self.inputs, self.lengths)


class GradientMatching:
    """The gradient-matching objective. A trial holds the constants, and then each stretch's first hidden states.

    `further` lists terms whose weights are solved for along with the linear constants.
    """

    def __init__(self, problem: Problem, smoothed: Smoothed, further: Sequence[Weight] = ()) -> None:
        self.problem, self.smoothed, self.formula, data = problem, smoothed, smoothed.formula, smoothed.data
        self.count, self.further = len(self.formula.unknowns), [key for key in further if key[0] in smoothed.matched]
        self.stretches, stride = _stretches(data, self.formula) if smoothed.hidden else ([], 1)
        self.drivers = [smoothed.driver(rows, stride) for rows in self.stretches]
        steps = data.regressed_steps
        steps = np.sort(np.random.default_rng(0).permutation(steps)[: max(STEPS, 5 * len(further))])
        steps = np.concatenate([rows[:-1] for rows in self.stretches]) if self.stretches else steps
        self.points, slopes = smoothed.between(steps, stride)
        self.sizes = np.sqrt(np.mean(slopes**2, axis=0))
        self.sizes[self.sizes == 0] = 1.0
        self.targets = (slopes / self.sizes)[:, smoothed.matched].T.ravel()
        self.rests, self.columns = self._separated()
        atoms = takewhile(lambda atom: not atom.constants, problem.prior.dictionary.atoms)  # those that allow= lists
        values = problem.prior.dictionary.with_atoms(atoms).evaluate([term for _, term in self.further], self.points)
        own = np.equal.outer([i for i, _ in self.further], smoothed.matched) / self.sizes[smoothed.matched]
        self.polynomials = (own[:, :, None] * values[:, None]).reshape(len(values), len(self.targets))
        self.work = 20 * len(steps) * sum(len(list(side.nodes())) for side in self.formula.sides)

    def _separated(self) -> tuple[list[Expression], dict[int, list[Expression]]]:
        """Split the matched right sides into the part without linear constants and the coefficient of each of those."""
        smoothed, formula, columns = self.smoothed, self.formula, dict[int, list[Expression]]()

        def leaf(node: Expression) -> Expression:  # a hidden state's path varies from trial to trial, as constants do
            hidden = node.kind == "variable" and node.index in smoothed.hidden
            return constant(self.count + smoothed.hidden.index(node.index)) if hidden else node

        rests = [formula.sides[i].mapped(leaf) for i in smoothed.matched]
        barred = {k for h in smoothed.hidden for k in formula.sides[h].constants}
        for k, unknown in enumerate(formula.unknowns):
            parts = [pair for rest in rests if (pair := linear_in(rest, constant(k))) is not None]
            if len(parts) == len(rests) and k not in barred and unknown.guess is None:
                columns[k], rests = [a for a, _ in parts], [b for _, b in parts]
                barred |= {other for a in columns[k] for other in a.constants}
        return rests, columns

    @cached_property
    def searched(self) -> np.ndarray:
        """For each entry of a trial, whether the misfit depends on it and it is neither known nor solved for."""
        felt = self.formula.drivers(set(self.smoothed.matched))
        starts = [
            h in felt and np.isnan(self.smoothed.firsts[rows[0], h])
            for rows in self.stretches
            for h in self.smoothed.hidden
        ]
        return np.array([k not in self.columns for k in range(self.count)] + starts, dtype=bool)

    def _paths(self, trials: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Integrate the hidden states, giving (hidden states, trials, steps). Equal paths are computed once."""
        pieces, width = [], len(self.smoothed.hidden)
        for driver, first in zip(self.drivers, range(self.count, trials.shape[1], width), strict=True):
            own, found = slice(first, first + width), dict[bytes, np.ndarray]()
            keys = [row.tobytes() for row in np.hstack([trials[:, driver.needed], trials[:, own]])]
            for key, trial, size in zip(keys, trials, sizes, strict=True):
                if key not in found:
                    path = driver(trial[: self.count], trial[own], size[own])
                    found[key] = path[:-1] if self.formula.discrete else (path[1:] + path[:-1]) / 2
            self.problem.trace.spend(len(found) * (budget.CALL + 5 * self.work / len(self.drivers)))
            pieces.append(np.array([found[key] for key in keys]))
        return np.concatenate(pieces, axis=1).transpose(2, 0, 1)

    def __call__(self, trials: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each trial's residuals and its solved values: the linear constants, and then the further weights.

        `sizes` has the order of magnitude of each entry of the trials.
        """
        constants = [*trials[:, : self.count].T[:, :, None], *(self._paths(trials, sizes) if self.drivers else ())]
        self.problem.trace.spend(len(trials) * self.work + 5 * budget.CALL)

        def values(sides: list[Expression]) -> np.ndarray:
            found = np.zeros((len(trials), len(sides), len(self.points)))
            for k, (i, side) in enumerate(zip(self.smoothed.matched, sides, strict=True)):
                if side != ZERO:
                    found[:, k] = side(self.points, constants) / self.sizes[i]  # type: ignore[arg-type]
            return found.reshape(len(trials), -1)

        left = self.targets - values(self.rests)
        design = np.empty((len(trials), len(self.columns) + len(self.further), len(self.targets)))
        design[:, len(self.columns) :] = self.polynomials
        for k, sides in enumerate(self.columns.values()):
            design[:, k] = values(sides)
        undefined = ~((np.abs(left) < 1e100) & (np.abs(design) < 1e100).all(axis=1))
        left[undefined] = UNDEFINED
        design.swapaxes(1, 2)[undefined] = 0.0
        solved = self._solved(design, left)
        return left - (solved[:, None] @ design)[:, 0], solved

    def _solved(self, design: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Solve by least squares. A constant that breaks a bound is fixed there, and the others are refitted."""
        norms = np.linalg.norm(design, axis=2) + 1e-150
        unit = design / norms[:, :, None]
        gram, moments = unit @ unit.swapaxes(1, 2), (unit @ left[:, :, None])[:, :, 0]
        unknowns = [self.formula.unknowns[k] for k in self.columns]
        low = np.array([each.low for each in unknowns] + [-np.inf] * len(self.further))
        high = np.array([each.high for each in unknowns] + [np.inf] * len(self.further))
        pull, clipped = np.zeros_like(norms), np.zeros_like(norms)
        for _ in range(3):
            system = gram + (1e-11 + pull)[:, :, None] * np.eye(len(low))
            solved = np.linalg.solve(system, (moments + pull * clipped * norms)[:, :, None])[:, :, 0] / norms
            if ((clipped := np.clip(solved, low, high)) == solved).all():
                break
            pull[clipped != solved] = 1e8
        return clipped

    def states(self, trial: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the states (N, d) of a trial. Runs that were not matched start as the first one does."""
        data, hidden = self.smoothed.data, self.smoothed.hidden
        states = self.smoothed.points[:, : data.states].copy()
        starts = np.reshape(trial[self.count :], (len(self.stretches), len(hidden)))
        own = dict(zip((data.run[rows[0]] for rows in self.stretches), starts, strict=True))
        for run in range(data.run[-1] + 1 if hidden else 0):
            rows = np.arange(*np.searchsorted(data.run, [run, run + 1]))
            start = np.where(np.isnan(given := self.smoothed.firsts[rows[0], hidden]), own.get(run, starts[0]), given)
            path = self.smoothed.driver(rows, 1)(trial[: self.count], start, sizes[self.count :][: len(hidden)])
            reached = np.maximum.accumulate(np.arange(len(rows)) * np.isfinite(path).all(axis=1))
            states[rows[:, None], hidden] = path[reached]
        return states


def _stretches(data: Observations, formula: Formula) -> tuple[list[np.ndarray], int]:
    """Return the rows at the start of each of the longest runs, and the spacing of those rows."""
    lengths = np.bincount(data.run)
    runs = np.sort(np.argsort(-lengths, kind="stable")[:RUNS])
    stride = max(min(data.turn // PER_TURN, int(np.sum(lengths[runs])) // STEPS, lengths[runs].min() - 1), 1)
    stride = 1 if formula.discrete else int(stride)
    firsts = np.searchsorted(data.run, runs)
    room = max(STEPS // len(runs), STEPS // 3) + 1
    return [np.arange(a, a + n, stride)[:room] for a, n in zip(firsts, lengths[runs], strict=True)], stride
