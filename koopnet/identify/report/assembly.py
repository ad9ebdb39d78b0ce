"""From the chosen model to a `Result`: equations of the user's own columns, as the sensors read them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.expressions import Expression, number, product, total, variable
from koopnet.dictionary.notation import PLAIN
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics import polynomials
from koopnet.dynamics.field import Field
from koopnet.dynamics.polynomials import Polynomial
from koopnet.fitted.result import Parameter, Record, Result
from koopnet.identify.candidate import Refined
from koopnet.identify.compare import Choice
from koopnet.identify.nonlinear.simplify import lettered
from koopnet.identify.report.diagnose import Diagnosed, diagnose
from koopnet.identify.task import Task
from koopnet.statespace.data.noise import Growth
from koopnet.statespace.inference import variances
from koopnet.statespace.inference.likelihood import Likelihood
from koopnet.statespace.model.parameters import Entries, Parameters, constant_index


class Assembly:
    """The search may have left columns out, moved origins and added states. The result has the task's columns in
    their order, then the added states, then the inputs; `places` says where each of the search's variables goes."""

    def __init__(self, task: Task, choice: Choice) -> None:
        self.task, self.choice, self.theta = task, choice, choice.model.found.theta
        self.inner, self.data = choice.model.found.problem.prior.dictionary, choice.model.data
        d, self.columns = self.data.states, choice.task.data.states
        self.states = d + len(choice.relations)
        gone = [relation.column for relation in choice.relations]
        self.places = [v for v in range(self.states + len(self.inner.names) - d) if v not in gone]
        self.relations = {relation.column: relation.polynomial for relation in choice.relations}

    @cached_property
    def weights(self) -> Entries:
        return self.entries(self.theta.values, self.relations)

    @cached_property
    def own(self) -> Diagnosed:
        names = [self.dictionary.names[place] for place in self.places]
        atoms = (atom.frozen(self.theta.constants) for atom in self.inner.atoms)
        return diagnose(self.choice.model.found, Dictionary(self.inner.bases, names).with_atoms(atoms))

    @cached_property
    def atoms(self) -> dict[int, Expression]:
        """The atoms that are more than a coefficient, by their index and in the user's coordinates."""
        sensors = self.sensors(self.theta.entries)

        def placed(node: Expression) -> Expression:
            if node.kind != "variable":
                return node
            place = self.places[node.index]
            added = sensors.get(place, {}).items()
            return total(variable(place), *(product(number(-w), *(variable(v) for v, _ in term)) for term, w in added))

        used = {k for row, term in self.theta.entries for v, k in term if v == ATOM}
        return {
            k: self.inner.atoms[k].mapped(placed) for k in sorted(used) if self.inner.atoms[k].has("variable", "time")
        }

    def _rows(self, entries: Entries) -> list[Polynomial]:
        """For the algebra of polynomials, atom k is the variable ATOM + k. One of constants alone joins the weight."""
        rows: list[Polynomial] = [{} for _ in range(2 * self.data.states)]
        constants = Parameters.of(entries, {}).constants
        for (row, term), weight in entries.items():
            if row < len(rows):
                factors = Counter[int]()
                for v, k in term:
                    if v == ATOM and not self.inner.atoms[k].has("variable", "time"):
                        weight *= self.inner.atoms[k].frozen(constants).value
                    else:
                        factors[ATOM + k if v == ATOM else self.places[v]] += 1 if v == ATOM else k
                key = tuple(sorted(factors.items()))
                rows[row][key] = rows[row].get(key, 0.0) + weight
        return rows

    def _term(self, term: Term) -> Term:
        """From the form of `_rows` to the result's."""
        slots = {ATOM + k: slot for slot, k in enumerate(self.atoms)}
        return tuple(f for v, k in term for f in ([(ATOM, slots[v])] * k if v >= ATOM else [(v, k)]))

    def sensors(self, entries: Entries) -> dict[int, Polynomial]:
        origins = np.pad(self.choice.origins, (0, self.data.states - self.columns))
        rows = zip(self.places, self._rows(entries)[self.data.states :], origins.tolist(), strict=False)
        return {
            place: added for place, row, origin in rows if (added := polynomials.total([*row.items(), ((), origin)]))
        }

    def entries(self, values: np.ndarray, relations: dict[int, Polynomial]) -> Entries:
        """The weights in the user's coordinates, for these values of the parameters."""
        entries = self.theta.at(values).entries
        sensors, rows = self.sensors(entries), self._rows(entries)[: self.data.states]
        equations = {
            place: polynomials.shifted(row, sensors, -1) for place, row in zip(self.places, rows, strict=False)
        }
        equations |= {column: polynomials.lie_derivative(relation, equations) for column, relation in relations.items()}
        return {(i, self._term(term)): weight for i, equation in equations.items() for term, weight in equation.items()}

    def errors(self, entries: Entries) -> Entries:
        """Standard errors, carried through the change of coordinates to first order."""
        theta = self.theta
        if not self.relations and not self.sensors(theta.entries) and not self.inner.atoms:
            return dict(zip(theta.keys, self.own.errors.tolist(), strict=True))
        moved = [
            self.entries(theta.values + 1e-4 * column, self.relations) for column in np.nan_to_num(self.own.spread.T)
        ]
        moved += [
            self.entries(
                theta.values,
                self.relations | {each.column: each.polynomial | {term: each.polynomial[term] + 1e-4 * error}},
            )
            for each in self.choice.relations
            for term, error in each.errors.items()
        ]
        sound = np.isfinite(self.own.errors).all()
        return {
            key: 1e4 * float(np.linalg.norm([other.get(key, 0.0) - w for other in moved])) if sound else np.inf
            for key, w in entries.items()
        }

    @cached_property
    def dictionary(self) -> Dictionary:
        """A hidden state is named as a derivative only if it is one. Bases grow to hold the equations of relations."""
        d, given, entries = self.task.data.states, self.task.dictionary, self.weights
        added = slice(self.columns, self.data.states)
        names = [*given.names[:d], *self.inner.names[added], *given.names[d:]]
        bases = [*given.bases[:d], *self.inner.bases[added], *given.bases[d:]]
        fresh = (name for k in range(1, 3 * len(names)) if (name := f"h{k}") not in given.names)
        for h in range(d, d if self.data.discrete else self.states):
            equal = [
                i for i in range(h) if {term: w for (row, term), w in entries.items() if row == i} == {((h, 1),): 1.0}
            ]
            equal = [
                i
                for i in equal
                if not any(self.sensors(self.theta.entries).get(i, {})) and names[i] + "'" not in given.names
            ]
            names[h] = names[equal[0]] + "'" if equal else next(fresh)
        for v, index in {factor for _, term in entries for factor in term if factor[0] != ATOM}:
            bases[v] = bases[v] if index < len(bases[v]) else Monomials(index)
        return Dictionary(bases, names).with_atoms(atom.frozen(self.theta.constants) for atom in self.atoms.values())

    def widened(self, values: np.ndarray, dependent: Callable[[int], float]) -> np.ndarray:
        """One value for each of the result's states, from those of the search's."""
        wide = np.zeros((*values.shape[:-1], self.states))
        wide[..., self.places[: self.data.states]] = values
        for column in self.relations:
            wide[..., column] = dependent(column)
        return wide

    def smoothed(self) -> np.ndarray:
        """(N, states + inputs): the estimated states in the user's coordinates, and the inputs."""
        found, data = self.choice.model.found, self.data
        states = found.fit.states if isinstance(found, Refined) else found.states
        states = states + np.pad(self.choice.origins, (0, data.states - self.columns))
        points = np.hstack([self.widened(states, lambda _: 0.0), data.inputs[:, :, 0]])
        for column, relation in self.relations.items():
            points[:, column] = polynomials.evaluate(relation, points)
        return points

    def result(self, interval: float) -> tuple[Result, np.ndarray]:
        """The result without its verdict, and `smoothed`. `interval` is the user's, before any thinning."""
        data, whole, theta = self.data, self.task.data, self.theta
        entries = self.weights
        field = replace(Field.of(self.dictionary, self.states, entries), step=data.usual_step * data.discrete)
        errors, slots = np.zeros_like(field.weights), {term: k for k, term in enumerate(field.terms)}
        for (equation, term), error in self.errors(entries).items():
            if term in slots:
                errors[equation, slots[term]] = error
        residuals = {relation.column: relation.residual for relation in self.choice.relations}
        points = self.smoothed()
        extremes = [*points.argmin(axis=0), *points.argmax(axis=0)][:100]
        rows = np.unique([*extremes, *np.linspace(0, len(points) - 1, 200 - len(extremes)).astype(int)])
        unit, growth = data.usual_step, dict(zip(self.places, data.growth, strict=False))
        inputs, share = points[:, self.states :], interval / unit if interval < 0.6 * unit else 1.0
        record = Record(
            points[rows, : self.states],
            inputs[rows] + inputs.mean(axis=0) - inputs[rows].mean(axis=0),
            unit * share,
            self.widened(data.move(1), lambda i: whole.move(1)[i]) * share,
            self.widened(self._variances(), lambda i: residuals[i] ** 2) * [[1.0], [share]],
            tuple(growth.get(i, Growth()) for i in range(self.states)),
            unit * self.choice.model.stretch,
        )
        result = Result(
            field,
            errors,
            self.widened(self.own.noise * data.measured, lambda i: residuals[i] * whole.scale[i]),
            self.widened(data.scale, lambda i: whole.scale[i]),
            hidden=tuple(self.places[i] for i in np.flatnonzero(~data.measured)),
            interpolation=data.interpolation,
            sensors=self.sensors(theta.entries),
            relations=self.relations,
            record=record,
            parameters=tuple(self._constants()),
        )
        return result, points

    def _constants(self) -> Iterator[Parameter]:
        """Those that the search found, each named by a letter and the first atom that holds it."""
        given, errors = self.choice.model.found.problem.prior.named, self.own.errors[self.theta.inner].tolist()
        for key, error in zip(compress(self.theta.keys, self.theta.inner), errors, strict=True):
            atom = next((own for own in self.atoms.values() if constant_index(key) in own.constants), None)
            if atom is not None and not atom.constants & given.keys():
                letters = lettered(atom, self.dictionary.names)
                spelled = PLAIN.formula(
                    atom, self.dictionary.names, [letters.get(k, "") for k in range(max(letters) + 1)]
                )
                yield Parameter(f"{letters[constant_index(key) or 0]} in {spelled}", self.theta.entries[key], error)

    def _variances(self) -> np.ndarray:
        """After shooting, the process error that a filter needs to follow a whole record with these weights."""
        found = self.choice.model.found
        if not isinstance(found, Refined):
            return np.array([(self.own.noise / self.data.scale) ** 2] * 2) + variances.LEAST
        if not found.likelihood.deterministic:
            return np.nan_to_num(found.fit.variances, nan=1.0)
        likelihood = Likelihood(replace(found.problem, data=self.data))
        fit = replace(found.fit, variances=found.fit.variances[[0, 0]] * [[1.0], [0.01]])
        linear = likelihood.linearized(fit).linear
        for _ in range(3):
            fit = variances.updated(likelihood, fit, linear)[0]
        return np.nan_to_num(fit.variances, nan=1.0)
