"""A candidate's equations in the user's coordinates: every column, from its own zero, as the sensors read it."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.expressions import Expression, number, product, total, variable
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics import polynomials
from koopnet.dynamics.polynomials import Polynomial
from koopnet.identify.candidates.candidate import Candidate
from koopnet.statespace.model.parameters import Parameters
from koopnet.statespace.model.prior import Link

Weights = dict[tuple[int, Term], float]


class Coordinates:
    """The search may have left columns out, moved origins, and added sensors and states.

    The user's variables are the columns in their order, then the added states, then the inputs. `places` says where
    each of the search's variables goes.
    """

    def __init__(self, candidate: Candidate) -> None:
        self.candidate, self.inner, self.data = candidate, candidate.prior.dictionary, candidate.data
        self.relations = {relation.column: relation.polynomial for relation in candidate.task.relations}
        self.states = self.data.states + len(self.relations)
        self.places = [v for v in range(len(self.inner.names) + len(self.relations)) if v not in self.relations]
        self.origins = np.pad(candidate.task.origins, (0, self.data.states - len(candidate.task.origins)))

    def _placed(self, term: Term) -> Term:
        """Translate a term. For the algebra of polynomials, atom k becomes the variable ATOM + k."""
        factors = Counter[int]()
        for v, k in term:
            factors[ATOM + k if v == ATOM else self.places[v]] += 1 if v == ATOM else k
        return tuple(sorted(factors.items()))

    def sensors(self, theta: Parameters) -> dict[int, Polynomial]:
        """Return what the sensors add to the states: offsets, which include the origins, and multiples of inputs."""
        added: dict[int, list[tuple[Term, float]]] = {
            self.places[i]: [((), o)] for i, o in enumerate(self.origins.tolist())
        }
        for key, weight in theta.sensors.items():
            added[self.places[key.state]].append((self._placed(key.term), weight))
        return {place: total for place, own in added.items() if (total := polynomials.total(own))}

    def weights(self, theta: Parameters, relations: Mapping[int, Polynomial] | None = None) -> Weights:
        """Return the weights for these parameters, and for these relations in place of the fitted ones."""
        sensors, rows = self.sensors(theta), {place: Polynomial() for place in self.places[: self.data.states]}
        for (i, term), weight in theta.weights.items():
            rows[self.places[i]][self._placed(term)] = weight
        rows = {place: polynomials.shifted(row, sensors, -1) if sensors else row for place, row in rows.items()}
        for column, relation in (relations or self.relations).items():
            rows[column] = polynomials.lie_derivative(relation, rows)
        return {
            (i, tuple(f for v, k in term for f in ([(ATOM, v - ATOM)] * k if v >= ATOM else [(v, k)]))): weight
            for i, row in rows.items()
            for term, weight in row.items()
        }

    @cached_property
    def atoms(self) -> list[Expression]:
        """The search's atoms as functions of the readings. Their constants are still symbols."""
        sensors = self.sensors(self.candidate.theta)

        def placed(node: Expression) -> Expression:
            if node.kind != "variable":
                return node
            added = sensors.get(place := self.places[node.index], {}).items()
            return total(variable(place), *(product(number(-w), *(variable(v) for v, _ in term)) for term, w in added))

        return [atom.mapped(placed) for atom in self.inner.atoms]

    @cached_property
    def dictionary(self) -> Dictionary:
        """The user's variables, with the search's names for the hidden states. Bases grow to hold every term."""
        task = self.candidate.task
        added = slice(task.data.states, self.data.states)
        found = task.whole.with_states(self.inner.bases[added], self.inner.names[added])
        bases = list(found.bases)
        for v, index in {f for _, term in self.weights(self.candidate.theta) for f in term if f[0] != ATOM}:
            bases[v] = bases[v] if index < len(bases[v]) else Monomials(index)
        return Dictionary(bases, found.names).with_atoms(self.atoms)

    def breaks_knowledge(self) -> bool:
        """Say whether the change of coordinates has brought terms or weights that the user's options rule out."""
        candidate, known = self.candidate, self.candidate.task.spec.knowledge
        if not known.given or not (self.relations or self.sensors(candidate.theta)):
            return False
        links = [Link(self.places[i], self._placed(t), self.places[h]) for i, t, h in candidate.prior.links]
        prior, weights = known.prior(self.dictionary, self.states, links=links), self.weights(candidate.theta)
        fixed, defining = prior.parameters({}).weights, {link.equation for link in links}
        if any(abs(weights.get(key, 0.0) - weight) > 1e-9 * abs(weight) for key, weight in fixed.items()):
            return True
        free = {key: weight for key, weight in weights.items() if key not in fixed}
        counts = np.bincount([i for i, _ in free], minlength=len(prior.limits))
        return bool(
            any(abs(w) < prior.threshold for w in free.values())
            or not all(
                prior.permits(i, term) or (i in defining and (i, term) not in prior.forbidden) for i, term in free
            )
            or (counts > prior.limits).any()
            or (prior.sums is not None and prior.sums.imbalance(weights, 1e-6))
        )
