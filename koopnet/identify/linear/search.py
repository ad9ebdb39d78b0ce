"""The linear model as a candidate of the search, and as the yardstick of the verdict."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from koopnet.dictionary.expressions import TIME, call, constant, product
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.validation import LOST, USELESS, Plan
from koopnet.identify.linear import orders
from koopnet.identify.linear.free_run import FreeRun, fitted, pruned
from koopnet.identify.linear.modes import MOST_ORDER, Fitter, Modes
from koopnet.identify.linear.structure import LOW_ORDER, Posed, StateSpace, Structure, in_derivatives, in_modes
from koopnet.identify.linear.subspace import predictive_modes
from koopnet.identify.request.task import Task
from koopnet.optimiser import Status
from koopnet.statespace import budget
from koopnet.statespace.data.observations import SYSTEMATIC_VALUES, Observations
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.inference.residuals import TOLERATED_MEMORY

# The search for modes needs runs of so many rows, and its work grows with the square of the columns.
LEAST_ROWS, MOST_COLUMNS = 20, 10
# If modes leave more than this of stretches of two periods, in standard deviations, something random drives them.
RANDOM = 0.15
# A spike bends the record by so many times more than any other row near it does.
SPIKE = 8.0


def applies(task: Task) -> bool:
    """Say whether the data are runs of a flow to which modes can be fitted."""
    data = task.data
    small = data.states <= MOST_COLUMNS and data.inputs.shape[1] <= MOST_COLUMNS and data.run[-1] < 100
    return data.kind == "flow" and small and data.usual_run >= LEAST_ROWS and bool(data.measured.all())


def _without_spikes(data: Observations) -> Observations:
    """Leave out each lone value that is far off the line through its neighbours, unless an input is so too."""
    bends = np.pad(np.diff(data.points, 2, axis=0) / 2, ((7, 7), (0, 0)))
    around = np.abs(sliding_window_view(bends, 13, axis=0))
    lone = around[:, :, 6] > SPIKE * np.delete(around, [5, 6, 7], axis=2).max(axis=2)
    lone &= ((data.position > 1) & (data.durations > 0))[:, None]
    lone &= (around[:, :, 5] > around[:, :, 6] / 3) & (around[:, :, 7] > around[:, :, 6] / 3)
    spikes = lone[:, : data.states] & ~lone[:, data.states :].any(axis=1, keepdims=True)
    if not (spikes := spikes & (around[:, : data.states, 6] > 0.1 * data.scale)).any():
        return data
    points = data.points + np.pad(spikes, ((0, 0), (0, data.inputs.shape[1]))) * bends[6:-6]
    return replace(data, values=np.where(spikes, np.nan, data.values), points=points, given_units=data.units)


class LinearSearch:
    """The linear models of one task. `table` has the model of each order so far, and `running` the best of them."""

    def __init__(self, task: Task) -> None:
        self.trace = task.trace
        self._begin(replace(task, data=_without_spikes(task.data)))
        self.spikes = int(np.sum(np.isnan(self.data.values) & ~np.isnan(task.data.values)))
        self.driven = bool(self.fitter.moving.any())
        self.validated: Candidate | None = None

    def _begin(self, task: Task) -> None:
        self.task, self.data, self.fitter = task, task.data, Fitter(task.data, task.trace)
        self.table: list[Modes] = []
        self.running: Modes | None = None
        self._orders: Iterator[list[Modes]] | None = None

    def extend(self, share: float) -> None:
        """Go on to higher orders, for this share of a search's work, and choose the model whose free run is best."""
        limit, known = self.trace.work + share * budget.SEARCH_WORK * self.trace.allowance, self.table
        most = MOST_ORDER if self.driven else max(LOW_ORDER, self.predictive.order if self.predictive else 0)
        with self.trace.stage("linear models"):
            while self.trace.work < limit and not self.trace.exhausted:
                self._orders = self._orders or orders.by_order(self.fitter, self.task.spec.interpolation, most)
                if (table := next(self._orders, None)) is None:
                    break
                self.table = table
                if lag := self._unknown_start(table[-1]):
                    self.trace.note("the first rows are left out", "they answer to inputs from before the record")
                    self._begin(replace(self.task, data=self.fitter.after(lag)))
            if self.table and self.table is not known:
                self.running = orders.chosen(self.fitter, self.table, self.task.spec.interpolation)

    def _unknown_start(self, model: Modes) -> float:
        """Return the longest dead time, if the runs are far off until then. Earlier inputs are unknown."""
        lag = max((how.dead_time for how in model.how), default=0.0) + self.data.usual_step / 2
        early = self.fitter.clock < lag
        off = lag > self.data.usual_step and np.mean(model.residuals[early] ** 2) > 5 * model.error**2
        return lag if off and self.fitter.seen[self.data.position == 0].any() else 0.0

    @cached_property
    def predictive(self) -> Modes | None:
        """For a record without inputs, the modes that forecast best, as they fit stretches of one period."""
        if self.driven or (found := predictive_modes(self.data)) is None:
            return None
        return replace(found, poles=self.fitter.bounded(found.poles), how=self.data.interpolation)

    @cached_property
    def piecewise(self) -> Modes | None:
        """The `predictive` modes, fitted to stretches of a few periods."""
        if self.predictive is None:
            return None
        return Fitter(self.data.cut(self._stretch(self.predictive)), self.trace).solved(self.predictive)

    def _stretch(self, model: Modes) -> int:
        return max(2 * self.data.turn, 10 * model.order, len(self.data.values) // 100)

    def structure(self, model: Modes) -> Structure:
        if model.order > LOW_ORDER:
            return in_modes(model, self.fitter, self.task)
        return in_derivatives(StateSpace.of(model, self.fitter), self.task, model.how)

    def free_run(self, model: Modes, stretch: int = 0) -> FreeRun:
        """Write the model as equations. In derivatives they are refined, and lose the terms that they do not need."""
        if model.order > LOW_ORDER:
            return fitted(self.structure(model), self.task, 0, stretch=stretch)
        # A zero can mimic a short delay, so terms are dropped again with the dead times free, which are then rounded.
        run = pruned(fitted(self.structure(model), self.task, stretch=stretch), orders.NEGLIGIBLE)
        if not model.direct and any(how.dead_time for how in model.how):
            run = pruned(fitted(run.structure, self.task, lags=True), orders.NEGLIGIBLE)
        read = {v for row, term in run.structure.weights if row in run.structure.outputs for v in term.variables}
        if model.direct and read.isdisjoint(range(self.data.states, self.data.points.shape[1])):
            return self.free_run(self.fitter.solved(replace(model, direct=False)))  # the columns can then be states
        step = self.data.usual_step
        how = tuple(replace(own, dead_time=step * round(own.dead_time / step)) for own in run.structure.how)
        if how == run.structure.how:
            return run
        whole = fitted(replace(run.structure, how=how), self.task)
        return whole if orders.gain(whole.residuals, run.residuals, -1) > 0 else run

    def forced(self, model: Modes) -> FreeRun | None:
        """Read one steady oscillation beside modes that die away as a periodic force on those, which takes no state."""
        duration, rest = self.fitter.clock[-1], model.poles.real * self.fitter.clock[-1] < -orders.SLOW
        waves, alone = model.poles[~rest], self.data.points.shape[1] == len(self.fitter.runs) == 1
        if not (
            alone
            and len(waves) == 1
            and rest.any()
            and abs(waves[0].real) * duration < 0.1 < abs(waves[0].imag) * duration
        ):
            return None
        part = replace(model, poles=model.poles[rest], shapes=model.shapes[:, rest], gains=model.gains[rest])
        found = in_derivatives(
            StateSpace.of(replace(part, amplitudes=model.amplitudes[:, rest]), self.fitter), self.task, ()
        )
        last, phase = found.points.shape[1] - 1, product(constant(0), TIME)
        found = replace(found, constants=(abs(waves[0].imag),), units=(1 / duration,))
        force = {(last, call(name, phase)): 0.0 for name in ("sin", "cos")}
        return pruned(fitted(found.having(force), self.task), orders.NEGLIGIBLE)

    @property
    def is_steady(self) -> bool:
        """Whether the record is one oscillation, whose amplitude holds throughout."""
        assert self.piecewise is not None
        sizes = np.abs(self.piecewise.amplitudes)
        return sizes.shape[1] == 1 and bool(np.ptp(sizes) < 0.1 * sizes.mean())

    @property
    def is_step_test(self) -> bool:
        levels = self.fitter.levels
        return not self.driven and len(self.fitter.runs) == len(levels) == 1 and bool(levels[0])

    def step_assumption(self) -> Diagnostic:
        return Diagnostic.of("step_test", name=self.task.dictionary.names[-1], level=self.fitter.levels[0])

    def step_response(self) -> FreeRun | None:
        """Read one run under one constant input as a step test, if a stable model of low order describes it."""
        if not self.is_step_test:
            return None
        best, duration = None, self.fitter.clock[-1]
        for model in (model for model in self.table[: LOW_ORDER - 1] if (model.poles.real * duration < -1).all()):
            structure = in_derivatives(
                StateSpace.of(model, self.fitter).from_rest(), self.task, model.how, at_rest=True
            )
            run = pruned(fitted(structure, self.task), orders.NEGLIGIBLE)
            best = run if best is None or run.improves_on(best, orders.NEGLIGIBLE) else best
        return best

    def candidates(self) -> Iterator[Candidate]:
        """Yield the model whose free run is best or, where that is no use as it stands, those that forecast best."""
        if (running := self.running) is None:
            return
        if self.driven or orders.is_white(running.residuals):
            if (forced := self.forced(running)) and orders.is_white(forced.residuals):
                yield from candidates_of(forced, "a linear model under a periodic force")
                return
            yield from candidates_of(self.free_run(running), f"the linear model of order {running.order}")
        elif (piecewise := self.piecewise) is not None:
            name = f"the linear model of order {piecewise.order}"
            if (whole := self.fitter.refined(piecewise)).error < min(USELESS, 1.5 * piecewise.error):
                yield from candidates_of(self.free_run(whole), name)
            elif piecewise.error < RANDOM:  # the frequencies drift, so the free runs are kept short
                stretch = self._stretch(piecewise)
                model = Fitter(self.data.cut(stretch), self.trace).refined(piecewise, 20)
                yield from candidates_of(self.free_run(model, stretch), name)
            elif piecewise.poles.imag.any():
                yield from self._with_process_error(piecewise, name)

    def _with_process_error(self, model: Modes, name: str) -> Iterator[Candidate]:
        """Keep the subspace poles, and fit only variances and states. Gauss-Newton steps would remove the damping."""
        posed = Posed(self.structure(replace(model, offset=self.fitter.solved(model).offset)), self.task)
        likelihood, data = Likelihood(posed.problem), posed.problem.data
        noise = np.clip(data.roughness, 1e-3 * model.error, model.error)
        fit = Fit(posed.theta, posed.states, np.array([noise**2, np.full(data.states, model.error**2 / data.turn)]))
        around = likelihood.linearized(fit)
        for _ in range(4):
            fit = variances.updated(likelihood, fit, around.linear)[0]
        fit = likelihood.stepped(fit, around, np.zeros(len(fit.theta)))
        if np.isfinite((fit := _scored(likelihood, fit)).score):
            found = Candidate(self.task, likelihood, fit, (), f"{name}, with process error", modal=True).noted()
            if found.residuals.memory <= TOLERATED_MEMORY:
                yield found.with_doubts(Diagnostic.of("random_force"))

    def forecast_error(self, horizon: float) -> float:
        """Return the error of the modes' forecasts over this time, from the origins of a cross-validation.

        If no linear candidate was `validated`, nothing is held out. Each first state is then fitted to the rows
        before the origin: to as many, of three choices, as serves best.
        """
        if self.validated is not None:
            held_out = self.validated.validation
            return float(np.interp(horizon / self.data.usual_step, held_out.horizons, held_out.overall))
        if self.driven and not self.table:
            self.extend(budget.FIRST_LINEAR)
        data, fitter, plan = self.data, self.fitter, Plan.of(self.data)
        if (model := self.running if self.driven else self.predictive) is None:
            return np.inf
        model = model if self.driven else fitter.solved(model)
        left = model.residuals if self.driven else (fitter.values - model.offset) * fitter.seen
        stops = np.minimum(plan.stops, plan.origins + 1 + max(round(horizon / data.usual_step), 1))
        errors = [
            [
                fitter.extrapolation_error(model, left, row, stop, past)
                for row, stop in zip(plan.origins, stops, strict=True)
            ]
            for past in (plan.window // 4, plan.window, 4 * plan.window)
        ]
        return float(np.sqrt(np.mean(np.fmin(errors, LOST) ** 2, axis=1)).min())


def _scored(likelihood: Likelihood, fit: Fit) -> Fit:
    around = likelihood.linearized(fit)
    return variances.updated(likelihood, replace(fit, around=around, status=Status.CONVERGED), around.linear)[0]


def candidates_of(run: FreeRun, method: str) -> Iterator[Candidate]:
    """Yield the free run as a candidate, unless it cannot be integrated."""
    if run.error == np.inf:
        return
    task, data, theta = run.posed.task, run.likelihood.data, run.fit.theta
    noise = np.pad(np.mean(run.residuals**2, axis=0), (0, data.states - task.data.states), "maximum") + variances.LEAST
    fit = Fit(theta, run.fit.states, np.array([noise, variances.RANGE * noise]))
    whole = replace(run.likelihood.problem, data=run.posed.problem.data.with_inputs(data.interpolation))
    if orders.is_white(run.residuals):
        likelihood, stretch = Likelihood(whole), 0
        fit = optimise(likelihood, fit)
    else:
        excess = run.residuals.size / min(orders.independent_values(run.residuals), SYSTEMATIC_VALUES)
        likelihood, stretch = replace(run.likelihood, overdispersion=excess), run.stretch
        fit = _scored(likelihood, fit)
    if np.isfinite(fit.score):
        found = Candidate(task, Likelihood(whole), fit, (), method, modal=True)
        yield (replace(found, likelihood=likelihood, unshot=found, stretch=stretch) if stretch else found).noted()
