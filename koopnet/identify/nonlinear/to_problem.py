"""Between laws and the likelihood, whose dictionary holds their atoms and whose parameters hold their constants."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from koopnet.dictionary.expressions import Expression
from koopnet.dictionary.notation import Notation
from koopnet.dictionary.terms import ATOM, Term
from koopnet.dynamics.field import Field
from koopnet.identify.candidate import Refined
from koopnet.identify.nonlinear.law import Law, Product, renumbered
from koopnet.identify.nonlinear.penalties import Prices
from koopnet.identify.report.competing import COMPETING
from koopnet.identify.task import Task
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.model.parameters import Entries, constant_key

# The part of each equation that is fitted. A constant that two of them share has one index.
Laws = Mapping[int, Law]
# The likelihood may add polynomials, and multiples of a law's atoms, up to these degrees.
DEGREE, MULTIPLIER = 3, 1


def field_of(found: Refined, entries: Entries) -> Field:
    """The field of these weights, with the fit's constants."""
    dictionary, d = found.problem.prior.dictionary, found.problem.data.states
    atoms = (atom.frozen(found.theta.constants) for atom in dictionary.atoms)
    return Field.of(dictionary.with_atoms(atoms), d, {key: w for key, w in entries.items() if key[0] < d})


def spelled(found: Refined) -> list[str]:
    """Each equation's right side, briefly."""
    field = field_of(found, found.theta.entries)
    return [Notation(3).expression(field.dictionary, field.equation(i)) for i in range(field.states)]


def laws_of(found: Refined) -> dict[int, Law]:
    theta, atoms = found.theta, found.problem.prior.dictionary.atoms
    laws = {}
    for i in range(found.problem.data.states):
        terms = [term for row, term in theta.keys if row == i]
        products = [
            (tuple(f for f in term if f[0] != ATOM), tuple(atoms[k] for v, k in term if v == ATOM)) for term in terms
        ]
        laws[i] = replace(
            Law.of(products, dict(enumerate(theta.constants.tolist()))), weights=theta.values[theta.rows == i]
        )
    return laws


def joined(laws: Laws, others: Laws) -> dict[int, Law]:
    """With some equations replaced by laws whose constants are their own."""
    laws = dict(laws)
    for i, law in others.items():
        laws[i] = renumbered(law, 1 + max((k for own in laws.values() for k in own.constants), default=0))
    return laws


@dataclass(frozen=True, eq=False)
class Poser:
    """Poses laws in place of the fitted terms of `base`. What the user gave stays."""

    task: Task
    base: Refined

    def posed(self, laws: Laws, start: Fit, *, conserving: bool = False) -> Refined:
        """Not yet optimised, and with the states and variances of `start`. Any sums bind it only if `conserving`."""
        problem, given = self.base.problem, self.base.theta
        prior, d = problem.prior, problem.data.states
        constants = {k: value for law in laws.values() for k, value in law.constants.items()}
        indices = {k: index for index, k in enumerate(constants, len(given.constants))}
        atoms = dict.fromkeys(atom for law in laws.values() for atom in law.atoms)
        slots: dict[Expression, int] = {atom: k for k, atom in enumerate(atoms, len(prior.dictionary.atoms))}

        def term(product: Product) -> Term:
            return (*product[0], *sorted((ATOM, slots[atom]) for atom in product[1]))

        entries = {key: start.theta.entries.get(key, value) for key, value in given.entries.items() if key[0] >= d}
        entries |= {constant_key(d, indices[k]): value for k, value in constants.items()}
        library = list(self.base.library)
        for i, law in laws.items():
            entries |= {(i, term(own)): weight for own, weight in zip(law.terms, law.weights.tolist(), strict=True)}
            if i not in prior.allowed:
                plain = [own for own in library[i] if prior.dictionary.degree(own) <= DEGREE]
                multipliers = [own for own in plain if prior.dictionary.degree(own) <= MULTIPLIER]
                multiples = [term((own, group)) for _, group in law.terms if group for own in multipliers]
                library[i] = tuple(dict.fromkeys([*plain, *map(term, law.terms), *multiples]))
        dictionary = prior.dictionary.with_atoms(
            [*prior.dictionary.atoms, *(atom.renumbered(indices) for atom in atoms)]
        )
        price = Prices(prior).inside(atoms, problem.data.count) + sum(
            len(own[1]) for law in laws.values() for own in law.terms
        )
        price += COMPETING * bool(atoms)  # beforehand, polynomials count as ten times as probable
        posed = self.task.posed(
            problem.data,
            replace(prior, dictionary=dictionary, price=prior.price + price, sums=prior.sums if conserving else None),
        )
        fit = Fit(prior.parameters(entries), start.states, start.variances)
        return Refined(
            Likelihood(replace(posed, sensors=problem.sensors)),
            fit,
            tuple(library),
            "likelihood, from the weak form's terms",
        )
