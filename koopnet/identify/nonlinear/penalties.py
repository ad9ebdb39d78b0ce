"""The penalties in a law's score: the extended BIC, with every choice in the grammar counted as a candidate."""

import functools
import math
from collections.abc import Iterable

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.terms import Term
from koopnet.identify.nonlinear.law import Law, Product
from koopnet.identify.nonlinear.shapes import CYCLES
from koopnet.statespace.model.parameters import Weight
from koopnet.statespace.model.prior import Prior

# The kinds of function to choose among, and the distinct values of a constant that a search tries.
FAMILIES, STARTS = 10, 3


class Penalties:
    """The penalties of the laws for one equation. A term that the prior rules out has an infinite penalty."""

    def __init__(self, prior: Prior, equation: int = 0) -> None:
        self.most_terms, self._variables = min(int(prior.limits[equation]), 30), len(prior.dictionary.names)
        self._monomial = functools.cache(lambda term: prior.penalties([Weight(0, term)], 3)[0] - math.log(3))
        self.permits = functools.cache(lambda term: prior.permits_product(equation, *term))
        self.atom = functools.cache(self._atom)

    def _atom(self, atom: Expression) -> float:
        """Return the penalty for choosing the atom's function among the families, and its variables among all."""
        choices = 0.0
        for node in set(atom.nodes()):
            if node.kind == "variable":
                choices += math.log(self._variables)
            elif node.kind == "time":
                choices += math.log(CYCLES)
            elif node.kind == "sum" and node is not atom:
                choices += 2 * max(sum(part.has("variable", "time") for part in node.parts) - 1, 0)
        return 2 * (math.log(FAMILIES) + choices)

    def constant(self, values: float) -> float:
        return math.log(values) + 2 * math.log(STARTS)

    def monomial(self, term: Term, values: float) -> float:
        return math.log(values) + self._monomial(term)

    def term(self, term: Product, values: float) -> float:
        """Return the penalty of one term. On a tie, x/(x + K) is preferred to 1/(x + K)."""
        saturates = any(atom.kind == "power" and atom.variables & dict(term[0]).keys() for atom in term[1])
        return self.monomial(term[0], values) + len(term[1]) - 0.3 * saturates

    def inside(self, atoms: Iterable[Expression], values: float) -> float:
        """Return the penalty of distinct atoms and their constants. A Hill term's numerator costs nothing extra."""
        atoms = list(atoms)
        inner = {node for atom in atoms for part in atom.parts for node in part.nodes()}
        constants = {k for atom in atoms for k in atom.constants}
        return sum(self.atom(atom) for atom in atoms if atom not in inner or not atom.constants) + len(
            constants
        ) * self.constant(values)

    def of(self, law: Law, values: float) -> float:
        if not all(map(self.permits, law.terms)):
            return math.inf
        return sum(self.term(term, values) for term in law.terms) + self.inside(law.atoms, values)
