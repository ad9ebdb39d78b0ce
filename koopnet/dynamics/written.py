"""Equations that the user writes down in full: as text, or as {name: {term: weight}}."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from koopnet.checks import finite_number
from koopnet.dictionary.bases import Basis
from koopnet.dictionary.design import Formula
from koopnet.dictionary.expansion import Factors, Summands, Terms, expanded, functions_in, least_bases, summed
from koopnet.dictionary.expressions import Expression, product, total, variable
from koopnet.dictionary.functions import Function
from koopnet.dictionary.parsing import NUMBER
from koopnet.dictionary.product import Dictionary, DictionaryLike, checked_names
from koopnet.dictionary.reading import Reader
from koopnet.dictionary.term_reading import members, read_term
from koopnet.dictionary.terms import Equations, Term
from koopnet.dynamics.field import WRITTEN_BASIS, Field
from koopnet.dynamics.inputs import KINDS, Interpolation
from koopnet.dynamics.polynomials import Polynomial, is_monomial
from koopnet.errors import KoopnetError, listing
from koopnet.readers.columns.units import time_unit

_INPUT = re.compile(rf"^input (.+): ({'|'.join(KINDS)})(?:, after a dead time of ({NUMBER}))?\s*$", re.MULTILINE)
_STEP = re.compile(rf"^time of one step: ({NUMBER})\s*$", re.MULTILINE)
_OBSERVED = re.compile(r"^observed: (.+?)\s*$", re.MULTILINE)
_DIFFUSION = re.compile(r"^diffusion of ([^=\n]+?): (.+)$", re.MULTILINE)
_TIME_UNIT = re.compile(r"^unit of time: (\w+)\s*$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Written:
    """A field, and what else a printed model says. The attributes are those of `Result`."""

    equations: Field
    interpolation: tuple[Interpolation, ...] = ()
    sensors: Mapping[int, Polynomial] = field(default_factory=dict)
    relations: Mapping[int, Polynomial] = field(default_factory=dict)
    time_unit: str | None = None
    outputs: Mapping[int, Expression] = field(default_factory=dict)


def written(
    equations: Equations | str, dictionary: DictionaryLike | None, input_names: Sequence[str], also: Iterable[str] = ()
) -> Written:
    """Read the user's equations. If a dictionary has to be chosen for them, it includes the terms in `also`."""
    if not isinstance(equations, str) and (not isinstance(equations, Mapping) or not equations):
        raise KoopnetError(
            """equations must look like "x'' = -9.81*sin(x)", or like {"x": {"v": 1.0}, "v": {"sin(x)": -9.81}}"""
        )
    if isinstance(input_names, str) or not isinstance(input_names, Iterable):
        raise KoopnetError(f"input_names must be a list of names, not {input_names!r}")
    if isinstance(equations, str):
        return _of_text(equations, dictionary, tuple(input_names), also)
    return Written(_of_terms(equations, dictionary, [*equations, *input_names], also))


def printed_diffusion(text: str, names: Sequence[str], dictionary: DictionaryLike | None) -> dict[str, Any] | None:
    """Read the lines "diffusion of x and y: …" that a random process prints, in the form that `diffusion=` takes."""
    found: dict[str, Any] = {}
    for pair, entry in _DIFFUSION.findall(text):
        splits = [(pair[: at.start()], pair[at.end() :]) for at in re.finditer(" and ", pair)]
        first, second = next((own for own in splits if set(own) <= set(names)), (pair, pair))
        rate, basis = "_" * (1 + max(map(len, names))), dictionary if isinstance(dictionary, Basis) else None
        field = written(f"{rate}' = {entry}", basis, names).equations
        found.setdefault(first, {})[second] = field.spelled(field.weights)[rate]
    return found or None


def _functions(dictionary: Dictionary, terms: Iterable[Term]) -> list[tuple[int, Function]]:
    return [(v, dictionary.bases[v].functions[k]) for term in terms for v, k in dictionary.split(term)[0]]


def _bound(dictionary: DictionaryLike, names: Sequence[str]) -> Dictionary:
    bound = Dictionary(dictionary, names)
    for basis in bound.bases:
        basis(0.0)  # refuses Gaussians that still wait for data
    return bound


def _of_terms(equations: Equations, dictionary: DictionaryLike | None, names: list[str], also: Iterable[str]) -> Field:
    """Build a field from {name: {term: weight}}. A term may be an expression, unless a given dictionary has none."""
    bound = _bound(WRITTEN_BASIS if dictionary is None else dictionary, names)
    if dictionary is not None and not getattr(dictionary, "atoms", ()):
        return Field.of(bound, len(equations), bound.parse_equations(equations))
    if not all(isinstance(row, Mapping) for row in equations.values()):
        raise KoopnetError('equations must look like {"x1": {"x1*x2": -0.12}}')
    keys, own = dict.fromkeys(key for row in equations.values() for key in row), members(bound)
    terms = Terms(bound, list(own.values()))
    read = {key: read_term(key, bound, terms, [*names, *own]) for key in keys}
    found = terms.dictionary
    if dictionary is None:
        used = _functions(found, [*read.values(), *map(bound.parse, also)])
        found = Dictionary(least_bases(used, len(names)), names).with_atoms(found.atoms)
        places = {(v, WRITTEN_BASIS.functions.index(f)): found.bases[v].functions.index(f) for v, f in used}
        read = {key: tuple((v, places.get((v, k), k)) for v, k in term) for key, term in read.items()}
    entries: dict[tuple[int, Term], float] = {}
    for i, (name, row) in enumerate(equations.items()):
        for key, weight in row.items():
            more = finite_number(weight, f"the weight of {key!r} in {name!r}")
            entries[i, read[key]] = entries.get((i, read[key]), 0.0) + more
    return Field.of(found, len(equations), entries)


def _of_text(text: str, dictionary: DictionaryLike | None, inputs: tuple[str, ...], also: Iterable[str]) -> Written:
    how = {name: Interpolation(kind, float(delay or 0)) for name, kind, delay in _INPUT.findall(text)}
    inputs = checked_names([*inputs, *(name for name in how if name not in inputs)]) if inputs or how else ()
    reader = Reader(text, None, inputs)
    bound = None if dictionary is None else _bound(dictionary, [*reader.states, *inputs])
    own = {} if bound is None else members(bound)
    rates = {name + "'": k for k, name in enumerate(inputs) if name + "'" not in inputs}
    formula = reader.formula([*own, *rates])
    observed = _OBSERVED.findall(text)
    _refuse_unfinished(formula, observed)
    names, first = [*formula.states, *formula.unused, *inputs], len(formula.states)
    d, more = len(names) - len(inputs), len(formula.unused)

    def placed(side: Expression) -> Expression:
        """Shift the inputs to make room for unused definitions, which become relations or observation equations."""
        return side.mapped(lambda n: variable(n.index + more) if n.kind == "variable" and n.index >= first else n)

    rows = {i: expanded(placed(side)) for i, side in enumerate(formula.sides)}
    fed = {len(names) + len(own) + k: d + place for k, place in enumerate(rates.values())}
    sensors = {i: added for i, row in rows.items() if (added := _feedthrough(row, fed))}
    rows = {i: [summand for summand in row if not _holds(summand[1], fed)] for i, row in rows.items()}
    defined = {i: placed(value) for i, (value, _) in enumerate(formula.unused.values(), first)}
    outputs = {i: value for i, value in defined.items() if names[i] in observed and not own}
    relations = {i: expanded(value) for i, value in defined.items() if i not in outputs}
    for i, relation in relations.items():
        name, at = names[i], formula.unused[names[i]][1]
        if own or not all(f.kind == "variable" and f.index < first and k > 0 for _, each in relation for f, k in each):
            raise formula.source.error(at, f"no equation uses {name}. If this is its rate, write {name}' =")
        rows[i] = _rate(relation, rows)
    if bound is None or more:
        wide = Dictionary(WRITTEN_BASIS, names)
        used = [found for row in (*rows.values(), *relations.values()) for found in functions_in(row)]
        bound = Dictionary(least_bases([*used, *_functions(wide, map(wide.parse, also))], len(names)), names)
    terms, unit = Terms(bound, list(own.values())), _TIME_UNIT.search(text)
    entries = terms.entries(rows)
    polynomials = {i: {terms.term(factors): w for w, factors in relation} for i, relation in relations.items()}
    polynomials = {i: {term: own[term] for term in bound.ordered(own)} for i, own in polynomials.items()}
    if sensors and not is_monomial(terms.dictionary.with_atoms(())):
        raise KoopnetError(
            "the derivative of an input cannot stand beside bases other than powers. Pass it as an input."
        )
    return Written(
        replace(Field.of(terms.dictionary, d, entries), step=_step(text) if formula.discrete else 0.0),
        tuple(how.get(name, Interpolation()) for name in inputs) if how else (),
        sensors,
        polynomials if is_monomial(terms.dictionary) else {},
        time_unit(unit[1]) if unit else None,
        outputs,
    )


def _step(text: str) -> float:
    step = float(said[1].replace("−", "-")) if (said := _STEP.search(text)) else 1.0
    return finite_number(step, "the time of one step", 1e-300)


def _refuse_unfinished(formula: Formula, observed: list[str]) -> None:
    if formula.unknowns:
        raise formula.source.error(
            formula.unknowns[0].at,
            f"nothing gives a value to {listing(each.name for each in formula.unknowns)}. Add a line such as "
            f'"{formula.unknowns[0].name} = 2", list an input in input_names=, or find the values by '
            "fit(x, t, equations=…)",
        )
    if formula.open:
        name = formula.states[min(formula.open)]
        raise KoopnetError(f"the equation of {name} ends in ..., which only fit(x, t, equations=…) can fill")
    if formula.initial or formula.doses:
        raise KoopnetError("a written model has no initial values or doses. Pass the first state to simulate.")
    for name, (_, at) in formula.unused.items() if formula.discrete else ():
        if name not in observed:
            raise formula.source.error(at, f"no equation uses {name}. If this is its next value, write {name}[k+1] =")


def _holds(factors: Factors, variables: Iterable[int]) -> bool:
    return any(factor.variables.intersection(variables) for factor, _ in factors)


def _feedthrough(row: Summands, inputs: Mapping[int, int]) -> Polynomial:
    """Return the feedthrough: a multiple of u' in a rate is that multiple of u in the reading. `inputs` maps them."""
    found: Polynomial = {}
    for weight, factors in row:
        if _holds(factors, inputs):
            if len(factors) > 1 or factors[0][0].kind != "variable" or factors[0][1] != 1:
                raise KoopnetError(
                    "the derivative of an input can only be multiplied by a number. Pass it as an input."
                )
            found[((inputs[factors[0][0].index], 1),)] = weight
    return found


def _rate(polynomial: Summands, rows: Mapping[int, Summands]) -> Summands:
    """Return the polynomial's rate of change under the equations `rows`, by the chain rule."""
    return expanded(
        total(
            *(
                product(summed([(weight * k, (*factors, (factor, -1)))]), summed(rows[factor.index]))
                for weight, factors in polynomial
                for factor, k in factors
            )
        )
    )
