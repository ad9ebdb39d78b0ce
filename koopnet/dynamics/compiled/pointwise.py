"""A field and its Jacobian at single points, as solvers ask for them."""

from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled.program import Compiler, Program, evaluate
from koopnet.dynamics.field import Field


class RightHandSide:
    """A field and its Jacobian at single points: compiled, unless it calls a user's function."""

    def __init__(self, field: Field) -> None:
        self.field, self.states = field, field.states
        bases = field.dictionary.bases
        self.functions = [[(v, bases[v].functions[k]) for v, k in term if v != ATOM] for term in field.terms]
        self.program: Program | None = None
        self.arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None
        if all(function.kind != "user" for term in self.functions for _, function in term):
            self.program = program = Compiler(field.dictionary).program(field.entries())
            self.arrays = (*program.terms, program.places, program.weights)

    def value(self, point: np.ndarray) -> np.ndarray:
        if self.arrays is not None:
            return evaluate(*self.arrays, point, self.states, False)[0]
        return self.field(point[None])[0]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        if self.arrays is not None:
            return evaluate(*self.arrays, point, self.states, True)
        slopes = np.zeros((len(self.functions), len(point)))
        for row, term in zip(slopes, self.functions, strict=True):
            for by, _ in term:
                row[by] = np.prod([(f.derivative if v == by else f)(point[v : v + 1]) for v, f in term])
        if not self.field.dictionary.atoms:
            return self.field.weights @ slopes[:, : self.states]
        # The product rule, between each term's functions of one variable and its atoms.
        terms, weights, arrays = self.field.terms, self.field.weights, self._atoms
        own = np.array([np.prod([f(point[v : v + 1]) for v, f in term]) for term in self.functions])
        size = max(len(terms), self.states)
        values = evaluate(*arrays, point, size, False)[0, : len(terms), None]
        gradients = evaluate(*arrays, point, size, True)[: len(terms), : self.states]
        return weights @ (slopes[:, : self.states] * values + own[:, None] * gradients)

    @cached_property
    def _atoms(self) -> tuple[np.ndarray, ...]:
        """The program whose equation k is the product of term k's atoms."""
        entries = {(k, tuple(f for f in term if f[0] == ATOM)): 1.0 for k, term in enumerate(self.field.terms)}
        program = Compiler(self.field.dictionary).program(entries)
        return (*program.terms, program.places, program.weights)
