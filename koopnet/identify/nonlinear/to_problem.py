"""Conversions between laws and likelihood problems, where atoms join the dictionary and constants the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.notation import Notation
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.field import Field
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import COMPETING
from koopnet.identify.nonlinear.law import Law, Product, renumbered
from koopnet.identify.nonlinear.penalties import Penalties
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.model.parameters import Constant, Entries, Parameters, Weight
from koopnet.statespace.model.prior import keys_of, offers_in

# The part of each equation that is fitted. A constant that two of them share has one index.
Laws = Mapping[int, Law]
# The likelihood may add polynomials, and multiples of a law's atoms, up to these degrees.
DEGREE, MULTIPLIER = 3, 1


def field_of(found: Candidate, theta: Parameters | None = None) -> Field:
    """Return the fitted field, or that of other weights with the fitted constants."""
    dictionary, d = found.problem.prior.dictionary, found.problem.data.states
    atoms = (atom.frozen(found.theta.constants) for atom in dictionary.atoms)
    return Field.of(dictionary.with_atoms(atoms), d, (found.theta if theta is None else theta).weights)


def spelled(found: Candidate) -> list[str]:
    """Return each equation's right side as short text."""
    field = field_of(found)
    return [Notation(3).expression(field.dictionary, field.equation(i)) for i in range(field.states)]


def laws_of(found: Candidate) -> dict[int, Law]:
    theta, atoms = found.theta, found.problem.prior.dictionary.atoms
    laws = {}
    for i in range(found.problem.data.states):
        terms = [term for row, term in theta.free_weights if row == i]
        products = [
            (tuple(f for f in term if f[0] != ATOM), tuple(atoms[k] for v, k in term if v == ATOM)) for term in terms
        ]
        laws[i] = replace(
            Law.of(products, dict(enumerate(theta.constants.tolist()))),
            weights=theta.values[found.prior.groups(theta) == i],
        )
    return laws


def joined(laws: Laws, others: Laws) -> dict[int, Law]:
    """Replace some equations' laws by `others`, whose constants are renumbered so that none is shared."""
    laws = dict(laws)
    for i, law in others.items():
        laws[i] = renumbered(law, 1 + max((k for own in laws.values() for k in own.constants), default=0))
    return laws


@dataclass(frozen=True, eq=False)
class CandidateBuilder:
    """Builds candidates in which laws replace the fitted terms of `base`. Terms that the user fixed are kept."""

    base: Candidate

    def posed(self, laws: Laws, start: Fit, *, conserving: bool = False) -> Candidate:
        """Return an unoptimised candidate with the states and variances of `start`. Sums bind it if `conserving`."""
        problem, given = self.base.problem, self.base.theta
        prior, d = problem.prior, problem.data.states
        given_atoms = {atom: k for k, atom in enumerate(prior.dictionary.atoms)}
        atoms = dict.fromkeys(atom for law in laws.values() for atom in law.atoms if atom not in given_atoms)
        constants = {
            k: v for law in laws.values() for k, v in law.constants.items() if any(k in a.constants for a in atoms)
        }
        indices = {k: index for index, k in enumerate(constants, len(given.constants))}
        slots: dict[Expression, int] = given_atoms | {atom: k for k, atom in enumerate(atoms, len(given_atoms))}

        def term(product: Product) -> Term:
            return (*product[0], *sorted((ATOM, slots[atom]) for atom in product[1]))

        others = {key: value for key, value in given.entries.items() if not isinstance(key, Weight)}
        entries: Entries = {key: start.theta.entries.get(key, value) for key, value in others.items()}
        entries |= {Constant(indices[k]): value for k, value in constants.items()}
        offers, degree = list(offers_in(self.base.library, d)), prior.dictionary.degree
        for i, law in laws.items():
            entries |= {Weight(i, term(own)): w for own, w in zip(law.terms, law.weights.tolist(), strict=True)}
            plain = [own for own in offers[i] if degree(own) <= DEGREE or i in prior.allowed]
            multipliers = [own for own in plain if degree(own) <= MULTIPLIER and ATOM not in dict(own)]
            multiples = [(own, group) for _, group in law.terms if group for own in multipliers]
            multiples = [own for own in multiples if prior.permits_product(i, *own)]
            offers[i] = tuple(dict.fromkeys([*plain, *map(term, law.terms), *map(term, multiples)]))
        dictionary = prior.dictionary.with_atoms([*given_atoms, *(atom.renumbered(indices) for atom in atoms)])
        penalty = Penalties(prior).inside(atoms, problem.data.count)
        penalty += sum(atom in atoms for law in laws.values() for own in law.terms for atom in own[1])
        penalty += COMPETING * bool(atoms)  # prior odds of ten to one in favour of polynomials
        sums = prior.sums if conserving else None
        wider = replace(prior, dictionary=dictionary, form_penalty=prior.form_penalty + penalty, sums=sums)
        posed = replace(self.base.task.posed(problem.data, wider), feedthrough=problem.feedthrough)
        return replace(
            self.base,
            likelihood=Likelihood(posed),
            fit=Fit(prior.parameters(entries), start.states, start.variances),
            library=keys_of(tuple(offers)) + tuple(key for key in self.base.library if not isinstance(key, Weight)),
            method="likelihood, from the weak form's terms",
        )
