"""A vector field as weights on dictionary terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.bases import Fourier, Monomials
from koopnet.dictionary.curves import turns
from koopnet.dictionary.expressions import TIME, Expression, call, number, product, total
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term

# Written equations without a dictionary are read in this basis, which is then cut to what they use.
WRITTEN_BASIS = Monomials(12) + Fourier(6)

# The matrix σσᵀ of dx = F dt + σ dW, as {(i, j, term): weight} for i ≤ j.
Diffusion = Mapping[tuple[int, int, Term], float]


@dataclass(frozen=True, eq=False)
class Field:
    """dx_i/dt = Σ_k weights[i, k] · terms[k](x, u).

    With a `step`, which is the time that one takes, it is a map: the sum is x_i after the step.

    The dictionary's variables are the d states and then the inputs; `weights` is (d, len(terms)).
    """

    dictionary: Dictionary
    terms: tuple[Term, ...]
    weights: np.ndarray
    step: float = 0.0

    @classmethod
    def of(cls, dictionary: Dictionary, states: int, entries: Mapping[tuple[int, Term], float]) -> "Field":
        """The field with these non-zero {(equation, term): weight}, its terms in order of degree."""
        terms = dictionary.ordered(term for (_, term), weight in entries.items() if weight)
        slots = {term: slot for slot, term in enumerate(terms)}
        weights = np.zeros((states, len(terms)))
        for (equation, term), weight in entries.items():
            if weight:
                weights[equation, slots[term]] = weight
        return cls(dictionary, tuple(terms), weights)

    @property
    def states(self) -> int:
        return len(self.weights)

    @property
    def inputs(self) -> int:
        return len(self.dictionary.names) - self.states

    @property
    def names(self) -> tuple[str, ...]:
        return self.dictionary.names[: self.states]

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.dictionary.names[self.states :]

    @cached_property
    def timed(self) -> bool:
        """Whether the equations depend on time. Points then have it as a last column."""
        return self.dictionary.timed

    def has(self, *kinds: str) -> bool:
        """Whether an atom holds a node of one of these kinds."""
        return any(atom.has(*kinds) for atom in self.dictionary.atoms)

    def mapped(self, change: Callable[[Expression], Expression]) -> "Field":
        """Return the field with `change` applied to every node of the atoms."""
        return replace(self, dictionary=self.dictionary.with_atoms(a.mapped(change) for a in self.dictionary.atoms))

    def at(self, time: float) -> "Field":
        """Return the field with time fixed at this value."""
        return self.mapped(lambda node: number(time) if node == TIME else node)

    def since(self, epoch: float) -> "Field":
        """Return the field with time counted from `epoch`. Each phase is reduced once, so that it adds no rounding."""

        def moved(node: Expression) -> Expression:
            inner = node.parts[-1] if node.parts and node.has("time") else node
            if (
                node.kind == "product"
                and len(node.parts) == 2
                and node.parts[0].kind == "number"
                and inner.kind == "sum"
            ):
                return total(*(product(node.parts[0], part) for part in inner.parts))
            if node.kind in ("sin", "cos", "tan") and inner.kind == "sum" and inner.parts[-1].kind == "number":
                return call(node.kind, total(*inner.parts[:-1], number(np.angle(np.exp(1j * inner.parts[-1].value)))))
            return total(TIME, number(epoch)) if node == TIME else node

        return self.mapped(moved)

    def clocked(self, points: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        """Append the time to a point, or to rows of points, if the equations depend on it."""
        if not self.timed:
            return points
        return (
            np.concatenate([points, np.array([time])])
            if points.ndim == 1
            else np.column_stack([points, np.broadcast_to(time, len(points))])
        )

    def entries(self) -> dict[tuple[int, Term], float]:
        """{(equation, term): weight} for the non-zero weights."""
        return {(int(i), self.terms[k]): float(self.weights[i, k]) for i, k in np.argwhere(self.weights)}

    def equation(self, state: int) -> list[tuple[Term, float]]:
        """The terms of one equation, with their weights."""
        return [(self.terms[k], float(self.weights[state, k])) for k in np.flatnonzero(self.weights[state])]

    def angles(self, diffusion: Diffusion | None = None) -> list[int]:
        """List the angles: states in a sine, or with sines in their basis, in which all terms are periodic."""
        bases, factors = self.dictionary.bases, set().union(*self.terms, *(term for _, _, term in diffusion or ()))
        own, atoms = self.dictionary.split(tuple(factors))
        aperiodic = {variable for variable, index in own if not bases[variable].functions[index].is_periodic}
        aperiodic |= {variable for atom in atoms for variable in atom.variables if turns(atom, variable) != 0}
        inside = {variable for atom in atoms for variable in atom.variables}
        return [i for i in range(self.states) if (bases[i].is_angular or i in inside) and i not in aperiodic]

    def spelled(self, values: np.ndarray) -> dict[str, dict[str, float]]:
        """Turn an array shaped like `weights` into {name: {term: value}}, wherever there is a weight."""
        labels = [self.dictionary.label(term) for term in self.terms]
        rows: dict[str, dict[str, float]] = {name: {} for name in self.names}
        for i, k in np.argwhere(self.weights):
            row = rows[self.dictionary.names[i]]  # an atom and a basis function may have the same label
            row[labels[k]] = row.get(labels[k], 0.0) + float(values[i, k])
        return rows

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The field at (m, states + inputs) points, shape (m, states). Only the functions in use are called."""
        values, bases, atoms = np.ones((len(self.terms), len(points))), self.dictionary.bases, self.dictionary.atoms
        with np.errstate(all="ignore"):
            factors = {
                (v, k): atoms[k](points) if v == ATOM else bases[v].functions[k](points[:, v])
                for v, k in set().union(*self.terms)
            }
            for row, term in zip(values, self.terms, strict=True):
                for factor in term:
                    row *= factors[factor]
            return (self.weights @ values).T


def wrapped(angle: np.ndarray, center: float = 0.0) -> np.ndarray:
    """Wrap the angle to within π of `center`."""
    return (angle - center + np.pi) % (2 * np.pi) - np.pi + center
