"""From the chosen candidate to a `Result`: its equations in the user's coordinates, their errors, and the verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from koopnet.data.runs import Run, Runs
from koopnet.dictionary.expressions import Expression, product
from koopnet.dictionary.notation import PLAIN
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics import polynomials
from koopnet.dynamics.field import Field
from koopnet.dynamics.inputs import Interpolation
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.outputs import with_outputs
from koopnet.fitted.parametric import Parametric
from koopnet.fitted.result import Record, Result
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.coordinates import Coordinates, Weights
from koopnet.identify.formulas.named import parameters_of
from koopnet.identify.linear.search import LinearSearch
from koopnet.identify.nonlinear.simplify import lettered
from koopnet.identify.report.diagnose import Diagnosed, diagnose
from koopnet.identify.report.evidence import evidence
from koopnet.identify.report.invariants import invariants
from koopnet.identify.report.maps import in_steps, like_a_map
from koopnet.identify.report.modes import characteristics
from koopnet.identify.report.verdict import judge, usefulness
from koopnet.identify.request.columns import differences
from koopnet.statespace.data.observations import NEGLIGIBLE_NOISE
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.likelihood import Likelihood
from koopnet.statespace.model.measurement import Growth
from koopnet.statespace.model.parameters import Constant, Parameters

# The fraction of a standard error that is the finite-difference step for carrying errors to other coordinates.
NUDGE = 1e-4


class Assembly:
    """Builds the result of one candidate."""

    def __init__(self, candidate: Candidate, linear: LinearSearch | None = None) -> None:
        self.linear = linear
        self.candidate, self.theta, self.data = candidate, candidate.theta, candidate.data
        self.task, self.coordinates = candidate.task.whole, Coordinates(candidate)
        self.weights, self.sensors = self.coordinates.weights(self.theta), self.coordinates.sensors(self.theta)

    def result(self) -> Result:
        task, data, place = self.task, self.data, self.coordinates
        parametric, flat = self._parametric()
        parameters, measured = parameters_of(parametric, task.spec.formula, flat), list(range(task.data.states))
        if self.candidate.modal:
            parameters = (*characteristics(parametric, measured, flat), *parameters)
        left_over = {relation.column: relation.residual for relation in self.candidate.task.relations}
        noise = self._for_all(self.diagnosed.noise * data.measured, lambda i: left_over[i] * task.data.scale[i])
        errors = parametric.weight_errors(flat)
        result = Result(
            parametric.field(),
            errors if np.isfinite(self.diagnosed.errors).all() else np.where(errors > 0, np.inf, errors),
            noise / (task.data.usual_step if task.runs.rates else 1.0),
            self._for_all(data.scale, lambda i: task.data.scale[i]),
            hidden=tuple(place.places[i] for i in np.flatnonzero(~data.measured)),
            interpolation=data.interpolation,
            sensors=self.sensors,
            relations={column: {} for column in task.zeroed} | place.relations,
            record=self._record(left_over),
            parameters=parameters,
            parametric=parametric,
            evidence=evidence(self.candidate),
        )
        result = with_outputs(result, parametric.observed())
        implied = {relation.column: relation.polynomial for relation in self.candidate.implied}
        verdict, doubts = judge(self.candidate, self.diagnosed.noise, self._doubts(), self.linear)
        result = replace(
            result.judged(verdict, doubts),
            invariants=invariants(self.candidate, result, self.points),
            relations={**result.relations, **implied},
            notes=usefulness(self.candidate, verdict),
            trace=tuple(task.trace.lines),
        )
        if task.runs.step:
            result = replace(result, warnings=tuple(in_steps(text, result.field.names) for text in result.warnings))
        return result

    @cached_property
    def dictionary(self) -> Dictionary:
        """The dictionary of the result. A hidden state is named as a derivative only if it is one."""
        found, given = self.coordinates.dictionary, self.task.dictionary.names
        names, fresh = list(found.names), (f"h{k}" for k in range(1, 3 * len(found.names)) if f"h{k}" not in given)
        for h in range(self.task.data.states, 0 if self.data.discrete else self.coordinates.states):
            if self.candidate.modal and not names[h].endswith("'"):  # a mode or a block has a name of its own
                continue
            rows = ({term: w for (row, term), w in self.weights.items() if row == i} for i in range(h))
            sources = [i for i, row in enumerate(rows) if row == {((h, 1),): 1.0} and not any(self.sensors.get(i, {}))]
            names[h] = next((names[i] + "'" for i in sources if names[i] + "'" not in given), None) or next(fresh)
        return Dictionary(found.bases, names).with_atoms(found.atoms)

    @cached_property
    def diagnosed(self) -> Diagnosed:
        inner = self.candidate.prior.dictionary
        names = [self.dictionary.names[place] for place in self.coordinates.places]
        atoms = (atom.frozen(self.theta.constants) for atom in inner.atoms)
        return diagnose(self.candidate, Dictionary(inner.bases, names).with_atoms(atoms))

    def _parametric(self) -> tuple[Parametric, np.ndarray]:
        """Return the equations with their covariance, and the unidentifiable directions of their parameters."""
        theta, place, count = self.theta, self.coordinates, len(self.theta.constants)
        equations = Field.of(self.dictionary, place.states, self.weights)
        equations, keys = replace(equations, step=self.data.usual_step * self.data.discrete), list(equations.entries())

        def estimates(weights: Weights, constants: np.ndarray) -> np.ndarray:
            return np.append([weights.get(key, 0.0) for key in keys], constants)

        def change(moved: Parameters) -> np.ndarray:
            return estimates(place.weights(moved), moved.constants) - estimates(self.weights, theta.constants)

        root, lags = np.nan_to_num(self.diagnosed.spread, posinf=0.0, neginf=0.0), self.diagnosed.dead_times
        rows: dict[object, int] = {key: p for p, key in enumerate(theta.keys)}
        own = np.array([rows.get(key, -1) for key in (*keys, *map(Constant, range(count)))], dtype=np.int64)
        spread = np.vstack([root, np.zeros((1, root.shape[1]))])[own]
        if self.sensors or place.relations:
            columns = [change(theta.at(theta.values + NUDGE * column)) for column in root.T]
            for each in self.candidate.task.relations:
                for term, error in each.errors.items():
                    other = {each.column: each.polynomial | {term: each.polynomial[term] + NUDGE * error}}
                    moved = place.weights(theta, place.relations | other)
                    columns.append(estimates(moved, theta.constants) - estimates(self.weights, theta.constants))
            spread = np.reshape(columns, (len(columns), len(own))).T / NUDGE
        nudged = (
            {key: v + 1e-6 * way.get(key, 0.0) for key, v in theta.entries.items()} for way in self.candidate.flat
        )
        changes = [change(Parameters.of(moved, {})) / 1e-6 for moved in nudged]
        flat = np.reshape(changes, (len(changes), len(own))).T
        unknown = np.append(~np.isfinite(self.diagnosed.errors), False)[own] | (flat != 0).any(axis=1)
        constants, names = theta.constants, self._constant_names(equations)
        if lags is not None:  # the dead times are further constants, which stand in no equation
            delayed = {
                name: how.dead_time
                for name, how in zip(equations.input_names, self.data.interpolation, strict=True)
                if how.dead_time
            }
            constants, names = (
                np.append(constants, list(delayed.values())),
                (*names, *map("dead time of {}".format, delayed)),
            )
            spread = np.vstack([spread, np.pad(np.nan_to_num(lags), ((0, 0), (0, spread.shape[1] - lags.shape[1])))])
            flat, unknown = np.pad(flat, ((0, len(lags)), (0, 0))), np.append(unknown, ~np.isfinite(lags).all(axis=1))
        return Parametric(equations, constants, names, spread, unknown, self.data.measurement.outputs or None), flat

    def _constant_names(self, equations: Field) -> tuple[str, ...]:
        """Name each constant as the user did, or else by a letter and the first atom that holds it."""
        names, used = dict(self.candidate.prior.named), {k for t in equations.terms for v, k in t if v == ATOM}
        atoms, readings = [equations.dictionary.atoms[k] for k in sorted(used)], dict[int, tuple[Expression, str]]()
        for i, output in self.data.measurement.outputs.items():  # a constant that multiplies a term is its weight
            for summand in output.parts if output.kind == "sum" else [output]:
                weight, *rest = summand.parts if summand.kind == "product" else [summand]
                atoms.append(product(*rest))
                readings |= {weight.index: (atoms[-1], equations.names[i])} if weight.kind == "constant" else {}
        for atom in atoms:
            letters = lettered(atom, self.dictionary.names) if atom.constants - names.keys() else {}
            spelling = [letters.get(k, "") for k in range(len(self.theta.constants))]
            for k in letters.keys() - names.keys():
                names[k] = f"{letters[k]} in {PLAIN.formula(atom, self.dictionary.names, spelling)}"
        spelling = [names.get(k, "").partition(" in ")[0] for k in range(len(self.theta.constants))]
        for k, (term, name) in readings.items():
            names[k] = f"{PLAIN.formula(term, self.dictionary.names, spelling)} in {name}"
        listed = [names.get(k, "") for k in range(len(self.theta.constants))]
        return tuple(
            f"{own} ({n + 1})" if own and (n := listed[:k].count(own)) else own for k, own in enumerate(listed)
        )

    def _doubts(self) -> list[Diagnostic]:
        task, doubts = self.task, list(self.diagnosed.diagnostics)
        for relation in self.candidate.task.relations:
            if not relation.tight:
                doubts.append(
                    Diagnostic.of("loose_relation", name=task.names[relation.column], share=relation.residual)
                )
        for k, excited in self.candidate.controllers:
            doubts.append(Diagnostic.of("closed_loop" if excited else "controller", name=task.runs.input_names[k]))
        if any(doubt.code == "random_force" for doubt in doubts):
            doubts = [doubt for doubt in doubts if doubt.code != "misfit"]
        if self.candidate.modal and self.linear is not None and self.linear.spikes:
            doubts.append(Diagnostic.of("outliers", count=self.linear.spikes, steps=len(self.data.steps)))
        if self.candidate.growth:
            doubts.append(Diagnostic.of("unstable", time=self.data.usual_step / self.candidate.growth))
        if task.data.kind == "flow" and (doubts or len(self.theta) > 2 * task.data.states):
            doubts = [*islice(differences(task.data, task.names), 1), *doubts]
        return [*like_a_map(task, self.candidate.validation.overall[0]), *doubts] if doubts else []

    def _for_all(self, values: np.ndarray, dependent: Callable[[int], float]) -> np.ndarray:
        """Extend values for the searched states to all states, with `dependent(column)` for each dependent column."""
        place = self.coordinates
        wide = np.zeros((*values.shape[:-1], place.states))
        wide[..., place.places[: self.data.states]] = values
        for column in place.relations:
            wide[..., column] = dependent(column)
        return wide

    @cached_property
    def points(self) -> np.ndarray:
        """(N, states + inputs): the estimated states in the user's coordinates, and the inputs."""
        states = self.data.readings(self.theta, self.candidate.fit.states)
        states = self._for_all(states + self.coordinates.origins, lambda _: 0.0)
        points = np.hstack([states, self.data.inputs[:, :, 0]])
        for column, relation in self.coordinates.relations.items():
            points[:, column] = polynomials.evaluate(relation, points)
        return points

    def _record(self, left_over: dict[int, float]) -> Record:
        data, points, d = self.data, self.points, self.coordinates.states
        extremes = [*points.argmin(axis=0), *points.argmax(axis=0)][:100]
        rows = np.unique([*extremes, *np.linspace(0, len(points) - 1, 200 - len(extremes)).astype(int)])
        interval = float(np.median(self.task.runs.runs[0].intervals()[:1000]))  # the interval before any thinning
        unit, growth = data.usual_step, dict(zip(self.coordinates.places, data.growth, strict=False))
        inputs, share = points[:, d:], interval / unit if interval < 0.6 * unit else 1.0
        return Record(
            points[rows, :d],
            inputs[rows] + inputs.mean(axis=0) - inputs[rows].mean(axis=0),
            unit * share,
            self._for_all(data.move(1), lambda i: self.task.data.move(1)[i]) * share,
            self._for_all(self._variances(), lambda i: left_over[i] ** 2) * [[1.0], [share]],
            tuple(growth.get(i, Growth()) for i in range(d)),
            unit * self.candidate.stretch,
        )

    def _variances(self) -> np.ndarray:
        """Return the noise and process variances. After shooting, estimate those that a filter needs on a whole run."""
        candidate = self.candidate
        if candidate.matched:
            return np.array([(self.diagnosed.noise / self.data.scale) ** 2] * 2) + variances.LEAST
        fit = candidate.fit
        if candidate.likelihood.deterministic and candidate.modal:
            # The likeliest variances would follow each ripple with the modes, so the states may only drift slowly.
            return fit.variances[[0, 0]] * [[1.0], [1 / min(candidate.stretch, 10 * self.data.turn)]]
        if candidate.likelihood.deterministic:
            likelihood = Likelihood(replace(candidate.problem, data=self.data))
            fit = replace(fit, variances=fit.variances[[0, 0]] * [[1.0], [0.01]])
            linear = likelihood.linearized(fit).linear
            for _ in range(3):
                fit = variances.updated(likelihood, fit, linear)[0]
        return np.nan_to_num(fit.variances, nan=1.0)

    def runs_for_generator(self, result: Result) -> Runs:
        """Return the user's runs or, where noise or the inputs would bias their generator, the smoothed steps.

        Each such step is a pair, as it would be read with the inputs held at their means over it.
        """
        candidate, data, d = self.candidate, self.candidate.problem.data, result.field.states
        terms = [((d + k, 1),) for k in range(result.field.inputs)]
        gains = np.reshape(
            [[self.sensors.get(i, {}).get(term, 0.0) for i in range(d)] for term in terms], (len(terms), d)
        )
        noisy = (np.sqrt(candidate.fit.variances[0]) > NEGLIGIBLE_NOISE * self.data.move(1)).any()
        biased = noisy or (candidate.matched and candidate.matched.refinement) or gains.any()
        biased = biased or any(how != Interpolation() for how in result.interpolation)
        usable = result.verdict is not None and result.verdict.word != "failed"
        if self.task.runs.rates or not (result.hidden or (biased and usable)):
            return self.task.runs
        inputs, points = data.input_means[data.steps], self.points
        starts, ends = (points[rows, :d] + (inputs - points[rows, d:]) @ gains for rows in (data.steps, data.steps + 1))
        run = Run(starts, data.durations[data.steps], ends, inputs, gaps=False)
        return Runs((run,), result.field.names, result.field.input_names)
