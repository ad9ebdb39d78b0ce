"""The solution of a formula in each run, from its first values and through its doses, with its derivatives."""

from collections.abc import Sequence

import numpy as np

from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.design import Event, Formula
from koopnet.dictionary.expansion import linear_in
from koopnet.dictionary.expressions import TIME, ZERO, Expression, constant, number, power, product, variable
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled import implicit
from koopnet.dynamics.compiled.program import Compiler, Program
from koopnet.dynamics.inputs import Interpolation, on_nodes, with_clock
from koopnet.errors import KoopnetError

# The integrator's relative tolerance during a search, and for final results, which are then right to about 1e-10.
ROUGH, FINE = 1e-3, 1e-7
# The steps that a rough solution may take in each interval, and beyond those in a whole run.
STEPS, SPARE_STEPS = 12, 150
# Times that differ by less than this share of the usual step are taken as one.
SAME_TIME = 1e-6
# The relative step of the finite differences that stand in for sensitivities where a state sets off a jump.
DIFFERENCE = 1e-4
MOST_MAP_STEPS = 10_000_000


class Courses:
    """The runs of a formula, at given times and under given inputs. A map's steps take the time `step`.

    Each run has K constants: the formula's unknowns, and then the first values of the states in `free`. `uses`,
    (runs, K), says which of them matter. A hidden state that drives nothing measured starts from zero.
    """

    def __init__(
        self,
        formula: Formula,
        columns: Sequence[int],
        clocks: Sequence[np.ndarray],
        inputs: Sequence[np.ndarray],
        how: Sequence[Interpolation],
        step: float,
        patience: float,
    ) -> None:
        self.formula, self.patience, self.work = formula, patience, 0.0
        self.moving = [i for i in range(len(formula.states)) if i not in formula.outputs]
        gaps = np.concatenate([np.diff(np.unique(clock)) for clock in clocks])
        slack = SAME_TIME * float(np.median(gaps)) if len(gaps) else 0.0
        self.starts, given = zip(*(formula.start(clock[0], slack) for clock in clocks), strict=True)
        felt, count = formula.drivers(set(columns)), len(formula.unknowns)
        lacking = [felt.intersection(self.moving) - {event.state for event in own} for own in given]
        self.free = sorted(set().union(*lacking))
        self.uses = np.array([[True] * count + [i in own for i in self.free] for own in lacking], dtype=bool)
        events, nodes, rows, curves, done = [], [], [], [], 0
        for start, first, unknown, clock, values in zip(self.starts, given, lacking, clocks, inputs, strict=True):
            own = [event._replace(time=start) for event in first]
            own += [Event(i, start, constant(count + self.free.index(i))) for i in sorted(unknown)]
            own += [dose for dose in formula.doses if start - slack <= dose.time <= clock[-1] + slack]
            times = _nodes(clock, [start, *(event.time for event in own)], step, slack)
            events += [(done + np.abs(times - event.time).argmin(), event) for event in own]
            rows.append(done + np.searchsorted(times, clock - (step / 2)))
            curves.append(on_nodes(times, clock, values, how))
            nodes.append(times)
            done += len(times)
        self.times, self.rows = np.concatenate(nodes), np.concatenate(rows)
        run = np.repeat(np.arange(len(nodes)), [len(own) for own in nodes])
        durations = np.concatenate([np.append(np.diff(own), 0.0) for own in nodes])
        kept = np.repeat(np.append(False, durations[:-1] > 0)[:, None], len(self.moving), axis=1)
        clocked = with_clock(np.concatenate(curves), self.times, durations)
        self.intervals = implicit.Intervals(durations, clocked, kept, run, formula.discrete)
        self.event_nodes = np.array([node for node, _ in events], dtype=np.int64)
        self._event_states = np.array([self.moving.index(event.state) for _, event in events], dtype=np.int64)
        amounts = list(dict.fromkeys(event.amount for _, event in events))
        self._event_amounts = np.array([amounts.index(event.amount) for _, event in events], dtype=np.int64)
        self._rates = self._compiled([formula.sides[i] for i in self.moving])
        self._amounts, self._outputs = self._compiled(amounts), self._compiled(list(formula.outputs.values()))
        jumps = {node.parts[0] for side in formula.sides for node in side.nodes() if node.kind == "sign"}
        steady = {len(formula.states) + k for k in range(len(how)) if not any(np.ptp(own[:, k]) for own in inputs)}
        lines = {z: linear_in(z, TIME) for z in jumps if z.has("time") and z.variables <= steady and not step}
        roots = {z: product(number(-1), own[1], power(own[0], number(-1))) for z, own in lines.items() if own}
        self._switches, self._firsts = self._compiled(sorted(set(roots.values()))), np.unique(run, return_index=True)[1]
        self._jumps = not step and any(z.constants or z.variables & {*self.moving} for z in jumps - roots.keys())
        self._spare = SPARE_STEPS + 40 * len(jumps) + 10 * len({dose.time for dose in formula.doses})

    def _compiled(self, expressions: Sequence[Expression]) -> Program:
        """Lay out expressions as they are written, since multiplied out they might cancel."""
        formula = self.formula
        order = [*self.moving, *range(len(formula.states), len(formula.states + formula.inputs))]
        atoms = [e.mapped(lambda n: variable(order.index(n.index)) if n.kind == "variable" else n) for e in expressions]
        last = constant(self.uses.shape[1] - 1) if self.uses.size else ZERO  # which makes room for all constants
        dictionary = Dictionary(Monomials(1), [f"x{k}" for k in order]).with_atoms([*atoms, last])
        return Compiler(dictionary).program({(k, ((ATOM, k),)): 1.0 for k in range(len(atoms))})

    def __call__(self, constants: np.ndarray, tolerance: float, *, slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return all states and outputs at the given rows, (trials, rows, states), for constants (trials, runs, K).

        With `slopes`, the second array has their derivatives by the K constants as a last axis.
        """
        if not (slopes and self._jumps):
            return self._solved(np.ascontiguousarray(constants), tolerance, slopes)
        count, sizes = constants.shape[2], DIFFERENCE * np.where(constants == 0, 1.0, np.abs(constants))
        moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])[:, None, None] * sizes
        found = self._solved((constants + moves).reshape(-1, *constants.shape[1:]), min(tolerance, 1e-6), False)[0]
        found = found.reshape(len(moves), len(constants), *found.shape[1:])
        changes = np.moveaxis(found[1 : count + 1] - found[count + 1 :], 0, -1)
        return found[0], changes / (2 * sizes[:, self.intervals.run[self.rows], None])

    def _points(self, states: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        beside = self.intervals.inputs[nodes, :, 0]
        return np.concatenate([states, np.broadcast_to(beside, (len(states), *beside.shape))], axis=2)

    def _switching(self, constants: np.ndarray, states: np.ndarray, sloped: bool) -> implicit.Switches | None:
        """Return the times at which the equations jump, as at the end of a lag."""
        if not (count := len(self._switches.weights)):
            return None
        points, runs = self._points(states[:, self._firsts], self._firsts), np.arange(len(self._firsts))
        times, slopes = implicit.readings(self._switches, points, constants, runs, count, slopes=sloped)
        order = np.argsort(times := np.where(np.isfinite(times), times, 1e300), axis=2)
        return implicit.Switches(np.sort(times), np.take_along_axis(slopes[..., count:], order[..., None], 2).copy())

    def _solved(self, constants: np.ndarray, tolerance: float, sloped: bool) -> tuple[np.ndarray, np.ndarray]:
        trials, d, m = len(constants), len(self.moving), constants.shape[2] * sloped
        run, at, kinds = self.intervals.run, self.event_nodes, len(self._amounts.weights)
        states, slopes = np.zeros((trials, len(run), d)), np.zeros((trials, len(run), d, m))
        amounts, by = implicit.readings(
            self._amounts, self._points(states[:, at], at), constants, run[at], kinds, slopes=sloped
        )
        own, place = (slice(None), np.arange(len(at)), self._event_amounts), (at, self._event_states)
        np.add.at(np.moveaxis(states, 0, 2), place, amounts[own].T)
        np.add.at(np.moveaxis(slopes, 0, 2), place, by[own][:, :, kinds:].swapaxes(0, 1))
        more = self.patience * (ROUGH / tolerance) ** 0.25 * (1 + 3 * (tolerance < ROUGH))
        accuracy = implicit.Accuracy(np.zeros(d), tolerance, int(STEPS * more), int(self._spare * more))
        switches = self._switching(constants, states, sloped)
        steps = implicit.march(self._rates, None, self.intervals, accuracy, constants, states, slopes, switches)
        self.work += steps * implicit.step_work(self._rates, d, m) + 5 * slopes.size
        states, slopes = states[:, self.rows], slopes[:, self.rows]
        if not (outputs := list(self.formula.outputs)):
            return states, slopes
        values, by = implicit.readings(
            self._outputs,
            self._points(states, self.rows),
            constants,
            run[self.rows],
            width := max(d, len(outputs)),
            slopes=sloped,
        )
        by, order = by[:, :, : len(outputs)], np.argsort([*self.moving, *outputs])
        by = by[..., :d] @ slopes + by[..., width:] if sloped else by
        values = np.concatenate([states, values[:, :, : len(outputs)]], axis=2)
        return values[:, :, order], np.concatenate([slopes, by], axis=2)[:, :, order]


def _nodes(clock: np.ndarray, events: list[float], step: float, slack: float) -> np.ndarray:
    """Return the times between which a run is integrated: those of its rows and events, or all steps of a map."""
    if not step:
        return np.union1d(clock, [time for time in events if np.abs(clock - time).min() > slack])
    counts = (np.array([*events, clock[-1]]) - events[0]) / step
    if np.abs(counts - counts.round()).max() > 0.01 or counts[-1] > MOST_MAP_STEPS:
        raise KoopnetError(f"the first values and doses of a map must lie on its steps, which take a time of {step:g}")
    return events[0] + step * np.arange(round(counts[-1]) + 1)
