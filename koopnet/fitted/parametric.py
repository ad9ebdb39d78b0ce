"""A fitted model's equations with their constants as symbols, and the covariance of all that was estimated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.field import Field


@dataclass(frozen=True, eq=False)
class Parametric:
    """The estimates are the non-zero weights of `equations`, in the order of its `entries`, and then the constants.

    Attributes:
        equations: the equations as the sensors read them. Their atoms hold `constant(k)` for each constant k.
        constants, names: the value and the name of each constant.
        spread: (estimates, any), a square root S of the estimates' covariance S Sᵀ.
        undetermined: (estimates,), true for those that the data do not determine, whatever `spread` says.
        outputs: any observation equations, with the same constants. `equations` has no terms for those columns.
    """

    equations: Field
    constants: np.ndarray
    names: tuple[str, ...]
    spread: np.ndarray
    undetermined: np.ndarray
    outputs: Mapping[int, Expression] | None = None

    @property
    def labels(self) -> list[str]:
        """The name of each estimate. A weight is called after its term and equation, as in "x*y in z'"."""
        field, mark = self.equations, "[k+1]" if self.equations.step else "'"
        letters = [name.partition(" in ")[0] for name in self.names]
        spelled = (f"{field.dictionary.label(term, letters)} in {field.names[i]}{mark}" for i, term in field.entries())
        return [*spelled, *self.names]

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each estimate."""
        return np.where(self.undetermined, np.inf, np.linalg.norm(self.spread, axis=1))

    def weights(self, change: np.ndarray | float = 0.0) -> dict[tuple[int, Term], float]:
        """Return the weights of `field`. An atom of constants alone becomes part of its term's weight."""
        entries, atoms = self.equations.entries(), self.equations.dictionary.atoms
        values = np.append(list(entries.values()), self.constants) + change
        slots, found = {k: slot for slot, k in enumerate(self._varying)}, dict[tuple[int, Term], float]()
        for (i, term), weight in zip(entries, values.tolist(), strict=False):
            for k in (k for v, k in term if v == ATOM and k not in slots):
                weight *= atoms[k].frozen(values[len(entries) :]).value
            key = i, tuple((v, slots[k] if v == ATOM else k) for v, k in term if v != ATOM or k in slots)
            found[key] = found.get(key, 0.0) + weight
        return found

    @property
    def _varying(self) -> list[int]:
        atoms, used = self.equations.dictionary.atoms, {k for t in self.equations.terms for v, k in t if v == ATOM}
        return [k for k in sorted(used) if atoms[k].has("variable", "time")]

    def field(self, change: np.ndarray | float = 0.0) -> Field:
        """Return the equations with numbers for their constants, after this change in the estimates."""
        own, constants = self.equations, self._constants(change)
        dictionary = own.dictionary.with_atoms(own.dictionary.atoms[k].frozen(constants) for k in self._varying)
        return replace(Field.of(dictionary, own.states, self.weights(change)), step=own.step)

    def observed(self, change: np.ndarray | float = 0.0) -> dict[int, Expression]:
        """Return the observation equations likewise."""
        return {i: output.frozen(self._constants(change)) for i, output in (self.outputs or {}).items()}

    def _constants(self, change: np.ndarray | float) -> np.ndarray:
        return self.constants + (change + np.zeros(len(self.spread)))[len(self.spread) - len(self.constants) :]

    def propagated(
        self, function: Callable[[np.ndarray], list[float]], flat: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of a function of a change in the estimates, and their standard errors to first order.

        The columns of `flat` are unidentifiable directions. A value that changes along any has an infinite error.
        """
        values = np.array(function(np.zeros(len(self.spread))))

        def slopes(directions: np.ndarray, step: float) -> np.ndarray:
            moved = [function(step * column) for column in directions.T]
            return (np.reshape(moved, (len(moved), len(values))) - values) / step

        errors = np.linalg.norm(slopes(self.spread, 1e-4), axis=0)
        errors[(np.abs(slopes(flat, 1e-6)) > 1e-3 * np.abs(values)).any(axis=0)] = np.inf
        return values, errors

    def weight_errors(self, flat: np.ndarray) -> np.ndarray:
        """Return the standard errors of the weights of `field`, shaped like those weights."""
        field, weights, found = self.field(), self.weights(), self.errors
        if self.equations.dictionary.atoms:
            found = self.propagated(lambda change: list(self.weights(change).values()), flat)[1]
        errors, slots = np.zeros_like(field.weights), {term: k for k, term in enumerate(field.terms)}
        for (i, term), error in zip(weights, found, strict=False):
            if weights[i, term]:
                errors[i, slots[term]] = error
        return errors
