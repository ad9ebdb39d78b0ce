"""The step of a differential equation from one snapshot to the next, with its derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from koopnet.dictionary.expressions import SWITCHES
from koopnet.dictionary.terms import Term
from koopnet.dynamics.compiled import flow, implicit
from koopnet.dynamics.compiled.program import Compiler, Program, evaluate
from koopnet.memory import reserve
from koopnet.statespace.budget import CALL, FEWER_TERMS, WORK
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Parameters, SensorWeight, Weight
from koopnet.statespace.steps.interface import Successors

# A step fails if it needs more Runge-Kutta substeps than allowed. Wrong equations are often stiff, so between these
# limits the allowance follows the budget, until the fit is close. Models with hidden states start from the least.
SUBSTEPS = 15, 300
# The further substeps that are allowed for locating a jump or a kink.
SWITCH_STEPS = 40
# The number of steps in the pilot, which shows whether a larger allowance of substeps would be too costly.
PILOT_STEPS = 40
# Steps that fail go to the implicit integrator, with so many substeps each, if most of a sample of them are stiff and
# end within so many standard deviations of the data.
IMPLICIT_STEPS, STIFF_SAMPLE, CLOSE = 300, 5, 0.01
NEARLY_EXACT = 1e-6


class Flow:
    """The step of a differential equation, by explicit Runge-Kutta methods, or an implicit one where it is stiff.

    `spend` is told of the work done."""

    def __init__(self, compiler: Compiler, spend: Callable[[float], None] = lambda work: None) -> None:
        self.compiler, self.spend, self.timed = compiler, spend, compiler.dictionary.timed
        self.switches = any(atom.has(*SWITCHES) for atom in compiler.dictionary.atoms)
        self.stiff = False
        self._last: tuple[Any, ...] = (None,) * 4  # a cache, since successive free runs use the same equations

    def filled(self, data: Observations, theta: Parameters) -> np.ndarray:
        return data.points[:, : data.states]

    def _inputs(self, data: Observations) -> np.ndarray:
        return data.clocked_inputs if self.timed else data.inputs

    def _compiled(self, data: Observations, theta: Parameters, error: float) -> tuple[Program, flow.Stepper]:
        """Return the program and a stepper, whose tolerance is about a thousandth of the fit's `error`."""
        if self._last[0] is not data or self._last[1] is not theta or self._last[2] != error:
            self._last = data, theta, error, self._stepping(data, theta, error)
        program, method = self._last[3]
        return program, method._replace(evaluations=np.zeros(1))

    def _stepping(self, data: Observations, theta: Parameters, error: float) -> tuple[Program, flow.Stepper]:
        program = self.compiler.program(theta.weights, theta.constants)
        tolerance, share = min(max(1e-3 * error, 1e-12), 1e-5), WORK / 1e4 / len(data.values)
        share = share if data.measured.all() else min(share, SUBSTEPS[0])
        least, most = (int(np.clip(n, *SUBSTEPS)) for n in (share, share / min(1.0, 1e4 * error + 1e-9)))

        def stepper() -> flow.Stepper:
            substeps = most + SWITCH_STEPS * self.switches
            return flow.stepper(tolerance, data.scale, data.box, substeps, lenient=self.switches)

        most = least if self.stiff else most
        while most > least and self._foreseen(data, program, stepper()) > WORK:
            most = max(most // 3, least)
        return program, stepper()

    def _foreseen(self, data: Observations, program: Program, method: flow.Stepper) -> float:
        """Estimate the work of linearising all steps from a pilot on a few, since stiffness usually affects most."""
        rows, d = data.steps[:: len(data.steps) // PILOT_STEPS + 1], data.states
        starts, terms = data.points[rows, :d], program.terms._replace(factors=program.terms.factors[:0])
        flow.path_integrals(program, method, terms, starts, starts, self._inputs(data)[rows], data.durations[rows])
        self._charge(program, method, 0.0)
        each = 170 + 18 * d * d + 20 * len(program.weights)
        return float(method.evaluations[0] * each * len(data.steps) / max(len(rows), 1))

    def _charge(self, program: Program, method: flow.Stepper, rest: float) -> None:
        """Record the work of the stepper's evaluations of the field, plus `rest`."""
        each = 70 + 4 * len(program.weights) + 5 * len(program.terms.atoms)
        self.spend(2 * CALL + float(method.evaluations[0] * each + rest))

    def _stiff(
        self, data: Observations, program: Program, method: flow.Stepper, states: np.ndarray, failed: np.ndarray
    ) -> np.ndarray:
        """Return the rows of the `failed` steps if these equations have proved stiff, and otherwise none.

        Wrong equations are often stiff too, and not worth the work. So a linearly implicit Euler step from the row
        must also end about at the next one.
        """
        d, found = data.states, []
        if self.stiff and self._last[2] < NEARLY_EXACT:  # then even the bursts between the stiff stretches are worth it
            return failed
        rows = failed[:0] if self.switches else failed[:: len(failed) // STIFF_SAMPLE + 1]
        for row in rows:
            point, h = np.append(states[row], self._inputs(data)[row, :, 0]), data.durations[row]
            rate, slopes = (evaluate(*program.terms, *program[1:], point, d, own) for own in (False, True))
            if np.isfinite(slopes).all() and np.linalg.eigvals(h * slopes).real.min() < -method.most_steps:
                change = np.linalg.lstsq(np.eye(d) - h * slopes, h * rate[0])[0]
                found.append(np.linalg.norm((states[row] + change - states[row + 1]) / data.scale) < CLOSE)
        self.spend(len(rows) * CALL / 3)
        self.stiff |= (stiff := bool(2 * sum(found) > len(rows)))
        return failed if stiff else failed[:0]

    def _implicit(
        self,
        data: Observations,
        program: Program,
        method: flow.Stepper,
        starts: np.ndarray,
        rows: np.ndarray,
        parameters: implicit.Parameters | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Integrate over the steps of these rows, each from its own start or, if one is given, all in turn.

        Return the ends and, with `parameters`, their derivatives by the start and by those.
        """
        d, chained = data.states, len(starts) < len(rows)
        nodes = np.append(rows, rows[-1]) if chained else np.repeat(rows, 2)
        first = np.arange(len(nodes)) % (len(nodes) if chained else 2) == 0
        m = 0 if parameters is None else d + len(parameters.columns)
        states, slopes = np.zeros((1, len(nodes), d)), np.zeros((1, len(nodes), d, m))
        states[0, first], slopes[0, first] = starts, np.eye(d, m)
        durations, kept = data.durations[nodes] * ~np.roll(first, -1), np.repeat(~first[:, None], d, axis=1)
        intervals = implicit.Intervals(durations, self._inputs(data)[nodes], kept, 0 * nodes, False)
        absolute = (
            0.1 * data.scale * np.maximum(method.tolerance / data.scale, 1e-11) ** (2 / 3)
        )  # as Hairer and Wanner convert it
        accuracy = implicit.Accuracy(absolute, 0.0, IMPLICIT_STEPS, 0)
        steps = implicit.march(program, parameters, intervals, accuracy, np.zeros((1, 1, 0)), states, slopes)
        self.spend(CALL + steps * implicit.step_work(program, d, m))
        ends, slopes = states[0, ~first], slopes[0, ~first]
        failed = ~((ends >= method.low[:d]) & (ends <= method.high[:d])).all(axis=1)
        ends[failed], slopes[failed] = np.nan, 0.0
        return ends, slopes

    def linearized(self, data: Observations, theta: Parameters, states: np.ndarray, error: float) -> Successors:
        d, bias, slots = data.states, data.added_by(theta.sensors), dict[Term, int]()
        terms = [key.term if isinstance(key, Weight) else () for key in theta.keys]
        columns = np.array([slots.setdefault(term, len(slots)) for term in terms], dtype=np.int64)
        constants = np.array([key.index for key in theta.free_constants], dtype=np.int64)
        edges = np.searchsorted(theta.equations, np.arange(d + 1))
        # The derivatives, and the copies that the filter makes of them.
        reserve(3 * states.size * (d + len(columns)), f"the derivatives by {len(columns):,} weights", FEWER_TERMS)
        program, method = self._compiled(data, theta, error)
        parameters = implicit.Parameters(
            self.compiler.terms(tuple(slots)).at(theta.constants), columns, edges, constants
        )
        starts, inputs = states - bias, self._inputs(data)
        ends, transitions, sensitivities, stages = flow.sensitivities(
            program, method, *parameters, starts, inputs, data.durations
        )
        if len(rows := self._stiff(data, program, method, starts, data.steps[np.isnan(ends[data.steps, 0])])):
            ends[rows], slopes = self._implicit(data, program, method, starts[rows], rows, parameters)
            transitions[rows], sensitivities[rows] = slopes[:, :, :d], slopes[:, :, d:]
        for p, key in enumerate(theta.keys):
            if isinstance(key, SensorWeight):
                values = data.added_by({key: 1.0})[:, key.state]
                sensitivities[:, :, p] = -transitions[:, :, key.state] * values[:, None]
                sensitivities[:-1, key.state, p] += values[1:]
        each = 90 + d * (18 * d + len(theta) / 10) + 5 * len(slots) + 11 * len(program.weights)
        self._charge(program, method, stages * each + 5 * sensitivities.size)
        ends[:-1] += bias[1:]
        return Successors(ends, transitions, sensitivities)

    def free_run(
        self, data: Observations, theta: Parameters, start: np.ndarray, rows: slice, error: float
    ) -> np.ndarray:
        bias, (program, method) = data.added_by(theta.sensors, rows), self._compiled(data, theta, error)
        states = flow.trajectory(program, method, start - bias[0], self._inputs(data)[rows], data.durations[rows][:-1])
        self._charge(program, method, 4000 * len(states))  # includes the baseline forecasts
        if (last := int(np.isfinite(states[:, 0]).sum()) - 1) < len(states) - 1 and last >= 0:
            ahead = np.arange(len(data.values))[rows][last:-1]
            if len(self._stiff(data, program, method, data.points[:, : data.states], ahead[:1])):
                states[last + 1 :] = self._implicit(data, program, method, states[last : last + 1], ahead)[0]
        return states + bias

    def integrals(
        self, data: Observations, theta: Parameters, terms: tuple[Term, ...], error: float
    ) -> tuple[np.ndarray, np.ndarray]:
        steps, states = data.regressed_steps, data.points[:, : data.states]
        program, method = self._compiled(data, theta, error)
        ends, integrals = flow.path_integrals(
            program,
            method,
            self.compiler.terms(terms).at(theta.constants),
            states[steps],
            states[steps + 1],
            self._inputs(data)[steps],
            data.durations[steps],
        )
        if len(rows := self._stiff(data, program, method, states, steps[failed := np.isnan(ends[:, 0])])):
            ends[failed] = self._implicit(data, program, method, states[rows], rows)[0]
        self._charge(program, method, 1.5 * len(terms) * method.evaluations[0] + 10 * integrals.size)
        return ends, integrals
