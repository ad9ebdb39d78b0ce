"""The user's prior knowledge of the terms, parsed once and then applied to whichever states the search tries."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.bases import Basis
from koopnet.dictionary.expansion import Terms, expanded
from koopnet.dictionary.expressions import Expression, call, number, power, product, variable
from koopnet.dictionary.forms import form_of
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.term_reading import members, read_term
from koopnet.dictionary.terms import ATOM, Equations, Term
from koopnet.errors import KoopnetError
from koopnet.identify.request.sums import read_sums
from koopnet.koopman.estimation.screening import neighbours
from koopnet.statespace.model.constraints import Sums
from koopnet.statespace.model.parameters import Entries, Weight
from koopnet.statespace.model.prior import Link, Prior

TermLists = Sequence[str] | Mapping[str, Sequence[str]]
# In place of an equation's name, this marks a list of terms that is for every equation.
EVERY = ""
# The most derivatives or delays of one variable that an option may name.
MOST_NAMED = 15


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The options `fixed`, `allow`, `forbid`, `graph`, `conserve`, `threshold` and `max_terms`.

    Equations are known by name. Terms are those of `symbols`, which has the given states, then the `implied` ones,
    and then the inputs.

    Attributes:
        implied: the derivatives such as x', or delays such as x[-1], that the options name though no column does.
            Each maps to the variable that it comes from, and its order.
        drivers: for each state, the names of the variables that may stand in its equation; None if any may.
        sums: {name: weight} for each conserved sum.
    """

    symbols: Dictionary
    implied: Mapping[str, tuple[str, int]]
    fixed: Mapping[tuple[str, Term], float]
    allowed: Mapping[str, Sequence[Term]]
    forbidden: Mapping[str, Sequence[Term]]
    drivers: Mapping[str, set[str]] | None
    sums: Sequence[Mapping[str, float]]
    threshold: float
    max_terms: int | None

    @property
    def given(self) -> list[str]:
        """The options that rule out anything."""
        options = {"fixed": self.fixed, "allow": self.allowed, "forbid": any(self.forbidden.values())}
        options |= {"graph": self.drivers, "conserve": self.sums, "threshold": self.threshold}
        return [name for name, value in (options | {"max_terms": self.max_terms}).items() if value]

    def _orders(self, pairs: Iterable[tuple[str, Term]]) -> dict[str, int]:
        """Return the highest derivative or delay of each variable that these equations and terms name."""
        orders: dict[str, int] = {}
        for equation, term in pairs:
            for name in {equation, *(self.symbols.names[v] for v in self.symbols.variables(term))} & {*self.implied}:
                source, order = self.implied[name]
                orders[source] = max(order, orders.get(source, 0))
        return orders

    @property
    def required(self) -> dict[str, int]:
        """For each variable, how many derivatives or delays the fixed terms need."""
        return self._orders(key for key, weight in self.fixed.items() if weight)

    @property
    def listed(self) -> dict[str, int]:
        """For each variable, the highest derivative or delay that is allowed or fixed by name."""
        return self._orders([*((name, term) for name, terms in self.allowed.items() for term in terms), *self.fixed])

    def offers(self, source: str, order: int) -> bool:
        """Say whether any equation could hold this derivative or delay of a variable, or a later one."""
        return EVERY not in self.allowed or self.listed.get(source, 0) >= order

    def may_link(self, name: str) -> bool:
        """Say whether the equation of this state may become the definition of its derivative."""
        derivative = name + "'"
        term = self.symbols.state_term(self.symbols.variable(derivative)) if derivative in self.implied else None
        if (name, term) in self.fixed:
            return self.fixed[name, term or ()] == 1
        return term not in self.forbidden.get(name, ()) and term in self.allowed.get(name, [term])

    def prior(
        self, dictionary: Dictionary, states: int, angles: tuple[int, ...] = (), links: Sequence[Link] = ()
    ) -> Prior:
        """Apply the knowledge to a model of these variables. What it says of any other variable is left out."""
        binding, names = _Binding(self.symbols, dictionary), dictionary.names[:states]
        linked, copies = {link.equation for link in links}, {i for i, _, hidden in links if i == hidden}
        fixed: Entries = {Weight(link.equation, link.term): 1.0 for link in links}
        banned = [(i, term) for i, name in enumerate(names) for term in self.forbidden.get(name, ())]
        banned += [(i, term) for term in self.forbidden.get(EVERY, ()) for i in range(states)]
        for (name, term), weight in self.fixed.items():
            if name in names and binding.has(term):
                fixed |= {Weight(names.index(name), binding.term(term)): weight} if weight else {}
                banned += [] if weight else [(names.index(name), term)]
        products = [(i, *binding.split(term)) for i, term in banned if binding.has(term)]
        allowed, patterns = dict[int, list[Term]](), dict[int, list[Expression]]()
        for i, name in enumerate(names):
            if (listed := self.allowed.get(name, None if i in linked else self.allowed.get(EVERY))) is not None:
                listed = [term for term in listed if binding.has(term)]
                patterns[i] = [binding.expression(term) for term in listed if binding.has_unknowns(term)]
                allowed[i] = [binding.term(term) for term in listed if not binding.has_unknowns(term)]
        dictionary = dictionary.with_atoms(binding.atoms)
        inputs = Prior(dictionary, states).input_terms
        listed_inputs = {binding.term(t) for t in self.allowed.get(EVERY, ()) if len(t) == 1 and binding.is_plain(t)}
        drivers = self._drivers(dictionary, states, links)
        for i in linked - allowed.keys():  # inputs may enter a chain at any link, which gives every linear system
            own = [t for t in inputs if (drivers is None or t[0][0] in drivers[i]) and i not in copies]
            allowed[i] = [t for t in own if EVERY not in self.allowed or t in listed_inputs]
        sums = [[own.get(name, 0.0) for name in names] for own in self.sums if own.keys() <= {*names}]
        return Prior(
            dictionary,
            states,
            fixed,
            {i: dictionary.ordered(terms) for i, terms in allowed.items()},
            patterns,
            frozenset((i, term) for i, term, atoms in products if not atoms),
            frozenset((i, form_of(dictionary, term, atoms, loose=True)) for i, term, atoms in products if atoms),
            drivers,
            tuple(links),
            angles,
            self.threshold,
            self.max_terms,
            sums=Sums(np.array(sums)) if sums else None,
        )

    def _drivers(self, dictionary: Dictionary, states: int, links: Sequence[Link]) -> list[frozenset[int]] | None:
        """A hidden state drives whatever the variable that it comes from drives, and has that variable's drivers."""
        if self.drivers is None:
            return None
        places = {name: v for v, name in enumerate(dictionary.names)}
        found = [{places[n] for n in self.drivers.get(name, {name}) if n in places} for name in places][:states]
        for equation, term, hidden in links:
            source = term[0][0] if equation == hidden else equation
            found[hidden] |= found[source] if source < states else set()
            found = [own | {hidden} if source in own else own for own in found]
        return list(map(frozenset, found))


class _Binding:
    """Translates terms from the dictionary of the options to that of one model, gathering the `atoms` they need."""

    def __init__(self, symbols: Dictionary, dictionary: Dictionary) -> None:
        places = {name: v for v, name in enumerate(dictionary.names)}
        self.symbols, self.atoms = symbols, {atom: k for k, atom in enumerate(dictionary.atoms)}
        self.bases, self.terms = dictionary.bases, Terms(dictionary.with_atoms(()))
        self.places = {v: places[name] for v, name in enumerate(symbols.names) if name in places}

    def has(self, term: Term) -> bool:
        return self.symbols.variables(term) <= self.places.keys()

    def is_plain(self, term: Term) -> bool:
        return self.has(term) and ATOM not in dict(term)

    def has_unknowns(self, term: Term) -> bool:
        return any(atom.constants for atom in self.symbols.split(term)[1])

    def split(self, term: Term) -> tuple[Term, list[Expression]]:
        factors, atoms = self.symbols.split(term)
        moved = [atom.mapped(lambda n: variable(self.places[n.index]) if n.kind == "variable" else n) for atom in atoms]
        if moved and not any(atom.constants for atom in moved):  # this model's bases may hold what those did not
            ((weight, parts), *others) = expanded(product(*moved))
            if weight == 1 and not others and not factors and all(self.terms.place(*part) for part in parts):
                return self.terms.dictionary.split(self.terms.term(parts))
        placed = []
        for v, k in factors:
            own, basis = self.symbols.bases[v].functions[k], self.bases[place := self.places[v]]
            if own in basis.functions or own.kind not in ("power", "sin", "cos"):
                placed.append((place, basis.functions.index(own) if own in basis.functions else k))
            else:
                x, order = variable(place), number(own.order)
                moved.append(power(x, order) if own.kind == "power" else call(own.kind, product(order, x)))
        return tuple(sorted(placed)), moved

    def term(self, term: Term) -> Term:
        factors, atoms = self.split(term)
        return (*factors, *sorted((ATOM, self.atoms.setdefault(atom, len(self.atoms))) for atom in atoms))

    def expression(self, term: Term) -> Expression:
        """Write a term of monomials and atoms as one product."""
        factors, atoms = self.split(term)
        return product(*(power(variable(v), number(k)) for v, k in factors), *atoms)


def read_knowledge(
    dictionary: Dictionary,
    states: int,
    hidden_basis: Basis | None,
    *,
    fixed: Equations | None = None,
    allow: TermLists | None = None,
    forbid: TermLists | None = None,
    graph: Any = None,
    conserve: Sequence[str] | str | None = None,
    threshold: float | None = None,
    max_terms: int | None = None,
) -> Knowledge:
    """Check and parse these options of `fit`. Derivatives have the `hidden_basis`; a map has none, but has delays."""
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, Mapping) or not all(isinstance(row, Mapping) for row in fixed.values()):
        raise KoopnetError('fixed must look like {"x1": {"x1*x2": -0.12}}')
    allow, forbid = _lists(allow, "allow"), _lists(forbid, "forbid")
    graph = list(graph) if isinstance(graph, Iterator) else graph
    texts = [text for option in (fixed, allow, forbid) for name, terms in option.items() for text in (name, *terms)]
    for item in graph if isinstance(graph, Iterable) else ():
        texts += item if isinstance(item, tuple | list) else [item]
    implied = _implied({text for text in texts if isinstance(text, str)}, dictionary, states, hidden_basis is None)
    names, bases = dictionary.names, dictionary.bases
    further = [hidden_basis or bases[names.index(source)] for source, _ in implied.values()]
    symbols = Dictionary([*bases[:states], *further, *bases[states:]], [*names[:states], *implied, *names[states:]])
    own = members(symbols)
    terms = Terms(symbols, list(own.values()))

    def read(name: str, text: str, *, unknowns: bool = True) -> Term:
        if name != EVERY and symbols.variable(name) >= states + len(implied):
            raise KoopnetError(f"{name} is an input, so it has no equation")
        return read_term(text, symbols, terms, [*symbols.names, *own], unknowns=unknowns)

    weights: dict[tuple[str, Term], float] = {}
    for name, row in fixed.items():
        for text, weight in row.items():
            key = name, read(name, text)
            weights[key] = weights.get(key, 0.0) + finite_number(weight, f"the weight of {text!r} in {name!r}")
            if weight and any(atom.constants for atom in terms.dictionary.split(key[1])[1]):
                raise KoopnetError(f"fixed has {text!r}, with a name that is no variable. Fit unknowns by equations=.")
    allowed, forbidden = (
        {name: [read(name, text) for text in ("1", *listed)][1:] for name, listed in lists.items()}
        for lists in (allow, forbid)
    )
    symbols, drivers = terms.dictionary, None
    if graph is not None:
        places = zip(symbols.names, neighbours(graph, symbols, states + len(implied)), strict=False)
        drivers = {name: {symbols.names[v] for v in found} for name, found in places}
    sums = None if conserve is None else read_sums(conserve, names[:states])
    knowledge = Knowledge(
        symbols,
        implied,
        weights,
        allowed,
        forbidden,
        drivers,
        [] if sums is None else [{names[i]: float(row[i]) for i in np.flatnonzero(row)} for row in sums],
        0.0 if threshold is None else finite_number(threshold, "threshold", 0.0),
        None if max_terms is None else whole_number(max_terms, "max_terms", 1),
    )
    _check_fixed(knowledge)
    return knowledge


def _check_fixed(known: Knowledge) -> None:
    counts: dict[str, int] = {}
    for name, term in (key for key, weight in known.fixed.items() if weight):
        defines = known.symbols.label(term) == name + "'"
        if term in known.forbidden.get(name, ()) or (term in known.forbidden.get(EVERY, ()) and not defines):
            raise KoopnetError(f"{known.symbols.label(term)} is both fixed and forbidden in {name}")
        counts[name] = counts.get(name, 0) + 1
        if counts[name] > (known.max_terms or np.inf):
            raise KoopnetError(f"{name} has more fixed terms than max_terms={known.max_terms}")


def _lists(lists: TermLists | None, keyword: str) -> dict[str, list[str]]:
    """Return {equation: terms}, from a dict of lists or from one list for `EVERY` equation."""
    named = {} if lists is None else lists if isinstance(lists, Mapping) else {EVERY: lists}
    if any(isinstance(terms, str) or not isinstance(terms, Iterable) for terms in named.values()):
        raise KoopnetError(f'{keyword} must be a list of terms, or a dict of lists such as {{"x1": ["1", "x1*x2"]}}')
    return {name: list(terms) for name, terms in named.items()}


def _implied(texts: set[str], dictionary: Dictionary, states: int, discrete: bool) -> dict[str, tuple[str, int]]:
    """Find the derivatives or delays that these texts name, with all those of lower order."""
    text, found = "\n".join(text for text in texts if ("[-" if discrete else "'") in text), {}
    for name in dictionary.names[: None if discrete else states] if text else ():
        marks = re.findall(rf"(?<!\w){re.escape(name)}" + (r"\[-(\d{1,9})\]" if discrete else "('+)"), text)
        for order in range(1, 1 + min(max(map(int if discrete else len, marks), default=0), MOST_NAMED)):
            if (own := f"{name}[-{order}]" if discrete else name + "'" * order) in dictionary.names:
                break
            found[own] = name, order
    return found
