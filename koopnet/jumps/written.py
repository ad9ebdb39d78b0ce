"""A jump process from the changes, reactions and rate formulas that a user writes."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.dictionary.expressions import UNIT, Expression, call, number, product, total, variable
from koopnet.dictionary.parsing import MINUS, Parser, Source
from koopnet.dictionary.product import checked_names
from koopnet.dictionary.separation import multiplied_out
from koopnet.errors import KoopnetError, listing
from koopnet.jumps.process import Change, Factors, Label, Process, Term, gathered, indicator, multiplied, within_levels
from koopnet.jumps.rules import change_text

# An MPO's core holds the square of this many numbers for each pair of bond states.
MOST_LEVELS = 10_000
# A rate that depends on no more states than this is tabulated whole, so that no term of it is negative.
SMALL_TABLE = 64
# The largest table of a function of several variables that no identity separates, and of the check of a rate's sign.
LARGEST_TABLE = 1 << 20
# A rate with more states than that is checked in this many random ones.
CHECKED_STATES = 4096
# A negative rate this small beside the largest is the rounding error of a zero.
ROUNDING = 1e-13

_ARROW = re.compile(r"<-+>|<=+>|⇌|↔|-+>|=+>|→|⟶")
_NOTHING = ("", "0", "∅", "Ø")
_CONDITION = re.compile(r"\[([^\[\]=]+)==?([^\[\]=]+)\]")


def written(jumps: Any, levels: Any) -> Process:
    """The process of [(change or reaction, rate)] on the variables {name: number of levels, or their labels}."""
    if not isinstance(levels, Mapping):
        raise KoopnetError(f'levels must give the number of states of each variable, as {{"a": 40}}, not {levels!r}')
    process = Process(checked_names(list(levels)), tuple(labels_of(name, given) for name, given in levels.items()))
    if isinstance(jumps, str) or not np.iterable(jumps):
        raise KoopnetError('jumps must be a list of pairs, such as ({"a": -1}, "0.5*a") or ("A + B -> C", 0.5)')
    terms, rules = [], []
    for count, entry in enumerate(jumps.items() if isinstance(jumps, Mapping) else jumps, 1):
        try:
            if not isinstance(entry, tuple | list) or len(entry) != 2:
                raise KoopnetError(f"a jump is a pair of a change and a rate, not {entry!r}")
            for change, guard, rate, rule in (_reactions if isinstance(entry[0], str) else _changes)(process, *entry):
                guard = multiplied(guard, within_levels(change, process.levels))
                if stuck := [process.names[site] for site, table in guard if not any(table)]:
                    raise KoopnetError(f"it can never happen, because {stuck[0]} has too few levels for it")
                terms += [(change, term) for term in _terms(process, rate, guard)]
                rules.append(rule)
        except KoopnetError as error:
            raise KoopnetError(f"jump {count}: {error}") from None
    if not rules:
        raise KoopnetError("the list of jumps is empty")
    return replace(process, jumps=gathered(terms), rules=tuple(rules))


def labels_of(name: str, given: Any) -> tuple[Label, ...]:
    """The labels of a variable's levels, from their number or from a list of them."""
    if isinstance(given, str) or not np.iterable(given):
        given = range(whole_number(given, f"the number of levels of {name}", 1))
    if not 0 < len(given) <= MOST_LEVELS:
        raise KoopnetError(f"{name} has {len(given):,} levels, and it can have from 1 to {MOST_LEVELS:,}")
    kind = int if all(isinstance(label, Integral) for label in given) else str
    if (kind is str and not all(isinstance(label, str) for label in given)) or len(set(given)) < len(given):
        raise KoopnetError(f"the states of {name} must differ, and be all texts or all whole numbers: {listing(given)}")
    return tuple(map(kind, given))


# A change, the factors that multiply its rate, the formula for the rest of the rate, and its rule as text.
Read = tuple[Change, Factors, Expression, tuple[str, str]]


def _changes(process: Process, given: Any, rate: Any) -> Iterator[Read]:
    change, origins = process.change(given)
    guard = multiplied((site, indicator(level, process.levels[site])) for site, level in origins.items())
    yield change, guard, _formula(process, rate), (change_text(process, change, origins), _text(rate))


def _reactions(process: Process, text: str, rate: Any) -> Iterator[Read]:
    """A constant is multiplied by a(a − 1)… for each reactant (mass action), and a formula is the whole propensity."""
    if len(arrows := _ARROW.findall(text)) != 1:
        raise KoopnetError(
            f"a reaction has one arrow, as in 'A + B -> C' or '2 A <-> B', and {text!r} has {len(arrows)}"
        )
    left, right = (side.strip() for side in _ARROW.split(text))
    directions = [(left, right, rate)]
    if arrows[0][0] in "<⇌↔":
        if not isinstance(rate, tuple | list) or len(rate) != 2:
            raise KoopnetError(f"{text!r} is reversible, so it needs a pair of rates: (forward, backward)")
        directions = [(left, right, rate[0]), (right, left, rate[1])]
    for reactants, products, given in directions:
        used, made = _species(process, reactants), _species(process, products)
        change, _ = process.change({name: made.get(name, 0) - used.get(name, 0) for name in used | made})
        formula, guard, spelled = _formula(process, given), [], [_text(given)]
        for name, count in used.items():
            ways = np.prod([np.maximum(process.values(process.site(name)) - k, 0) for k in range(count)], axis=0)
            guard.append((process.site(name), ways > 0 if formula.variables else ways))
            spelled += [] if formula.variables else [f"({name} - {k})" if k else name for k in range(count)]
        yield change, multiplied(guard), formula, (f"{reactants or 0} -> {products or 0}", "*".join(spelled))


def _species(process: Process, side: str) -> dict[str, int]:
    """{name: how many molecules} on one side of a reaction. A plus sign that ends a name, as in H+, belongs to it."""
    found: dict[str, int] = {}
    if side in _NOTHING and side not in process.names:
        return found
    for part in re.split(r"\s\+\s" if any("+" in name for name in process.names) else r"\+", side):
        match = None if part.strip() in process.names else re.fullmatch(r"\s*([1-9]\d?)\s*\*?(.+)", part)
        name = (match[2] if match else part).strip()
        found[name] = found.get(name, 0) + (int(match[1]) if match else 1)
    return found


def _text(rate: Any) -> str:
    return " ".join(rate.split()) if isinstance(rate, str) else f"{rate:.6g}"


def _formula(process: Process, rate: Any) -> Expression:
    """The rate as an expression of the sites. [x=label] is 1 if the variable x is in that state, and otherwise 0."""
    if not isinstance(rate, str):
        return number(finite_number(rate, "its rate", 0))
    conditions = {match[0]: (match[1].strip(), match[2].strip()) for match in _CONDITION.finditer(rate)}
    source = Source(rate, [*(name for name in process.names if name in rate), *conditions])

    def meaning(name: str, at: int) -> Expression:
        if name in process.names:
            return variable(process.site(name))
        if name in conditions:
            site, label = process.site(conditions[name][0]), conditions[name][1]
            level = process.level(site, {str(each): each for each in process.labels[site]}.get(label, label))
            distance = total(variable(site), number(-process.values(site)[level]))
            return total(UNIT, product(MINUS, call("abs", call("sign", distance))))
        if name in ("pi", "π"):
            return number(math.pi)
        cause = "a rate cannot depend on time" if name == "t" else f"{name} is not a variable. Write its value"
        raise source.error(at, f"{cause}. The variables are {listing(process.names)}")

    return Parser(source, 0, len(rate), meaning).whole()


def _terms(process: Process, rate: Expression, guard: Factors) -> list[Term]:
    """guard · rate as a sum of products of one-site tables. The rate is only evaluated where guard is not 0."""
    allowed = {site: np.arange(process.levels[site]) for site in sorted(rate.variables)}
    allowed |= {site: np.flatnonzero(table) for site, table in guard if site in allowed}
    _check(process, rate, allowed)
    small = math.prod(map(len, allowed.values())) <= SMALL_TABLE or len(allowed) == 1
    terms = []
    for weight, factors in [(1.0, (call("abs", rate),))] if small else multiplied_out(rate):
        joint = product(*(factor for factor in factors if len(factor.variables) != 1))
        alone = [_tabulated(process, factor, allowed) for factor in factors if len(factor.variables) == 1]
        for size, tables in _tabulated(process, joint, allowed):
            own = multiplied(guard, tables, *(each[0][1] for each in alone))
            terms.append(Term(weight * size, own))
    if not all(np.isfinite([term.weight, *table]).all() for term in terms for _, table in term.factors):
        raise KoopnetError("a factor of its rate is infinite in some state. Write the rate so that none is.")
    return terms


def _tabulated(process: Process, node: Expression, allowed: Mapping[int, np.ndarray]) -> list[tuple[float, Factors]]:
    """An exact sum of products: indicators of all sites, except that one site with over two levels keeps a table."""
    sites = sorted(node.variables, key=lambda site: len(allowed[site]))
    if (size := math.prod(len(allowed[site]) for site in sites)) > LARGEST_TABLE:
        raise KoopnetError(
            f"its rate has a function of {listing(process.names[site] for site in sites)} together, whose table would "
            f"have {size:,} entries. Write it as a sum of products of functions of fewer variables."
        )
    states = _grid([allowed[site] for site in sites])
    values = _values(process, node, sites, states)
    last = sites.pop() if len(sites) == 1 or (sites and process.levels[sites[-1]] > 2) else None
    width, found = 1 if last is None else len(allowed[last]), []
    for state, row in zip(states[::width].tolist(), values.reshape(-1, width), strict=True):
        factors = [(site, indicator(level, process.levels[site])) for site, level in zip(sites, state, strict=False)]
        if last is not None:
            factors.append((last, tuple(np.bincount(allowed[last], row, process.levels[last]).tolist())))
        found.append((float(row[0]) if last is None else 1.0, tuple(factors)))
    return found


def _grid(axes: Sequence[np.ndarray]) -> np.ndarray:
    """All combinations of one level from each axis, as rows in which the last varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)) if axes else np.zeros((1, 0), int)


def _values(process: Process, node: Expression, sites: Sequence[int], states: np.ndarray) -> np.ndarray:
    points = np.empty(states.shape)
    for column, site in enumerate(sites):
        points[:, column] = process.values(site)[states[:, column]]
    return node.mapped(lambda part: variable(sites.index(part.index)) if part.kind == "variable" else part)(points)


def _check(process: Process, rate: Expression, allowed: Mapping[int, np.ndarray]) -> None:
    sites, axes, rng = list(allowed), list(allowed.values()), np.random.default_rng(0)
    if math.prod(map(len, axes)) <= LARGEST_TABLE:
        states = _grid(axes)
    else:  # the extreme levels are where a rate is likeliest to be negative
        corners = [np.r_[axis[[0, -1]], rng.choice(axis[[0, -1]], CHECKED_STATES)] for axis in axes]
        states = np.vstack([np.transpose(corners), np.transpose([rng.choice(axis, CHECKED_STATES) for axis in axes])])
    values = _values(process, rate, sites, states)
    finite = np.isfinite(values)
    if (wrong := np.flatnonzero(~finite | (values < -ROUNDING * values[finite].max(initial=0.0)))).size:
        state = (f"{process.names[s]} = {process.labels[s][k]}" for s, k in zip(sites, states[wrong[0]], strict=True))
        remedy = "Write max(0, …) to cut it off there." if finite[wrong[0]] else "A rate must be finite in every state."
        raise KoopnetError(f"its rate is {values[wrong[0]]:.4g}{' where ' * bool(sites)}{listing(state)}. {remedy}")
