"""Equations written as text: their states, right sides and unknown constants."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from koopnet.dictionary.expansion import linear_in
from koopnet.dictionary.expressions import TIME, ZERO, Expression, constant, number, power, product, total, variable
from koopnet.dictionary.formulas import time_name
from koopnet.dictionary.parsing import EARLIER, MINUS, MOST_NODES, Parser, Source, unquoted
from koopnet.dictionary.statements import STEP, Left, Statement, blanked, left_side, statements, stripped
from koopnet.errors import KoopnetError, listing

MOST_STATEMENTS, MOST_DELAY = 2000, 100
_OPEN = re.compile(r"(?:\+|^)\s{0,80}(?:\.\.\.|…)$")
# Stands for the derivative that an implicit equation is solved for.
_SOUGHT = constant(-1)


@dataclass
class Unknown:
    """A constant to be fitted, the place where it first stands, and what the user said of it."""

    name: str
    at: int
    guess: float | None = None
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True, eq=False)
class Formula:
    """Variable k of the expressions is the k-th of the states, the inputs and any further symbols.

    Attributes:
        sides: each state's rate, or in a `discrete` formula its next value.
        open: the states whose equations end in "+ ...", or that have none.
        stated: the states whose equation is written or goes without saying.
        unknowns: by the index of their constant.
        initial: for some states, a time and the value there.
        unused: the definitions that depend on variables, and that no equation needs; each with its place.
        derived: the named quantities that are functions of the unknowns.
    """

    source: Source
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    sides: tuple[Expression, ...]
    open: frozenset[int]
    stated: frozenset[int]
    unknowns: tuple[Unknown, ...]
    discrete: bool
    initial: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    unused: Mapping[str, tuple[Expression, int]] = field(default_factory=dict)
    derived: Mapping[str, Expression] = field(default_factory=dict)

    def substituted(self, index: int, value: Expression) -> "Formula":
        """Replace one unknown by a function of the others, which makes it a derived quantity."""
        indices = [k - (k > index) for k in range(len(self.unknowns))]

        def changed(node: Expression) -> Expression:
            return node.mapped(lambda part: value if part == constant(index) else part).renumbered(indices)

        derived = {**self.derived, self.unknowns[index].name: value}
        return replace(
            self,
            sides=tuple(map(changed, self.sides)),
            unknowns=self.unknowns[:index] + self.unknowns[index + 1 :],
            derived={name: changed(own) for name, own in derived.items()},
        )


def builtin(name: str, variables: Sequence[str]) -> Expression | None:
    """The meaning of a name that nothing else has taken."""
    return TIME if name == time_name(variables) else number(math.pi) if name in ("pi", "π") else None


class Reader:
    """Left sides are read first, so that a name may be used above its definition.

    The `states` are the data's `columns`, then the others that have an equation, and then derivatives.
    """

    def __init__(self, text: str, columns: Sequence[str] | None, inputs: Sequence[str] = ()) -> None:
        self.columns, self.inputs = tuple(columns or ()), tuple(inputs)
        given = [*self.columns, *inputs]
        self.source = Source(blanked(Source(text, given)), given)
        self.equations: dict[str, tuple[Left, Statement]] = {}
        self.definitions: dict[str, tuple[Left, Statement]] = {}
        self.initial: dict[str, tuple[Left, Statement]] = {}
        self.hints: list[Statement] = []
        for count, statement in enumerate(statements(self.source)):
            if count == MOST_STATEMENTS:
                raise self._error(statement, f"there are more than {MOST_STATEMENTS:,} statements")
            self._file(statement, any_name=columns is None)
        if not self.equations:
            raise KoopnetError("""the text has no equation. Write one for each variable, as in "x' = -k*x".""")
        self.discrete = any(left.kind == "next" for left, _ in self.equations.values())
        self.links = self._delays() if self.discrete else self._links()
        named = [name.rstrip("'") if name.rstrip("'") in self.links else name for name in self.equations]
        self.states = tuple(dict.fromkeys([*self.columns, *named, *sorted([*self.links, *self.equations], key=_order)]))
        self.unknowns: dict[str, tuple[Expression, Unknown]] = {}
        self.read: dict[str, Expression | None] = {}
        self.open = {name for name in self.states if name not in self.equations and name not in self.links}

    def _error(self, statement: Statement, message: str) -> KoopnetError:
        return self.source.error(self._place(statement), message)

    def _place(self, statement: Statement) -> int:
        return stripped(self.source, statement.spans[0])[1]

    def _file(self, statement: Statement, *, any_name: bool) -> None:
        if "=" not in statement.signs:
            self.hints.append(statement)
            return
        if len(statement.signs) > 1:
            raise self.source.error(
                statement.spans[1][1], "a statement has one sign, so the one before is unfinished or lacks a semicolon"
            )
        left = left_side(self.source, statement.spans[0], any_name=any_name)
        own = {"value": self.definitions, "initial": self.initial}.get(left.kind, self.equations)
        if left.name in self.inputs:
            raise self._error(statement, f"{left.name} is an input, so it has no equation")
        if left.name in own or (own is not self.initial and left.name in self.equations.keys() | self.definitions):
            raise self._error(statement, f"{left.name} is given twice")
        if left.kind == "value" and left.name in self.columns:
            raise self._error(
                statement,
                f"{left.name} is a column of the data, so it needs a rate, {left.name}' =. If it measures a function "
                "of the states, get its rate by the chain rule, and let it replace one of them",
            )
        first = next(iter(self.equations.values()), (left,))[0]
        if own is self.equations and (left.kind == "next") != (first.kind == "next"):
            raise self._error(statement, "differential equations and the steps of a map cannot be mixed")
        own[left.name] = left, statement

    def _delays(self) -> dict[str, str]:
        """{x[-2]: x[-1], x[-1]: x} for each x[k-2] in a map: an earlier value is a state that takes over the next."""
        links: dict[str, str] = {}
        for name in (*self.columns, *self.equations, *self.inputs):
            for match in re.finditer(rf"(?<!\w){re.escape(name)}`?{EARLIER}", self.source.text):
                if (lag := int(match["lag"])) > MOST_DELAY:
                    raise self.source.error(match.start(), f"a delay can be at most {MOST_DELAY} steps")
                links |= {f"{name}[-{k}]": f"{name}[-{k - 1}]" if k > 1 else name for k in range(1, lag + 1)}
        return links

    def _links(self) -> dict[str, str]:
        """{x: x'} for each state whose equation goes without saying, because that of x' is given."""
        links = {}
        for name, (_, statement) in self.equations.items():
            if _order(name) > 8:
                raise self._error(statement, "this derivative is of too high an order")
            while name.endswith("'") and name[:-1] and name[:-1] not in self.equations:
                if name in self.columns and name[:-1] not in self.columns:
                    break
                if name[:-1] in (*self.inputs, *self.definitions):
                    raise self._error(statement, f"{name[:-1]} is an input or a definition, so it has no equation")
                links[name[:-1]], name = name, name[:-1]
        return links

    def _parsed(self, start: int, stop: int, sought: str = "") -> Expression:
        def meaning(name: str, at: int) -> Expression:
            return _SOUGHT if name == sought else self._meaning(name, at)

        if self.discrete:
            return Parser(self.source, start, stop, meaning, rf"{STEP}\]").whole()
        return Parser(self.source, start, stop, meaning).whole()

    def _meaning(self, name: str, at: int) -> Expression:
        name = name if name in self.source.names else self.alike.get(unicodedata.normalize("NFKC", name), name)
        if name in self.variables:
            return self.variables[name]
        if name in self.definitions:
            return self._right(name, at)
        if name.endswith("'"):
            if self.discrete or name[:-1] not in self.equations:
                raise self.source.error(at, f"{name} is neither a state nor given by an equation")
            found = self._right(name[:-1], at)
            if name[:-1] in self.open:
                raise self.source.error(at, f"{name} cannot stand in another equation, since its own ends in ...")
            return found
        known = builtin(name, list(self.variables))
        return known or self.unknowns.setdefault(name, (constant(len(self.unknowns)), Unknown(name, at)))[0]

    def _right(self, name: str, at: int) -> Expression:
        """The value of a definition, or the right side of a state's equation."""
        if name not in self.read:
            self.read[name] = None
            left, statement = self.definitions.get(name) or self.equations[name]
            text, start = stripped(self.source, statement.spans[1])
            sought = name + "'" if left.kind == "implicit" else ""
            if (ending := _OPEN.search(text)) and name in self.equations:
                self.open.add(name)
                text = text[: ending.start()]
            found = self._parsed(start, start + len(text), sought) if text or not ending else ZERO
            self.read[name] = self._solved(statement, found, sought) if sought else found
        if (known := self.read[name]) is None:
            raise self.source.error(at, f"{name} is defined by way of itself")
        return known

    def _solved(self, statement: Statement, right: Expression, sought: str) -> Expression:
        parts = linear_in(total(right, product(MINUS, self._parsed(*statement.spans[0], sought))), _SOUGHT)
        if parts is None or parts[0] == ZERO:
            raise self._error(statement, f"this cannot be solved for {sought}, which must enter it linearly")
        divisor = power(product(MINUS, parts[0]), MINUS)
        return self.source.checked(product(parts[1], divisor), statement.spans[0][0])

    def _number(self, span: tuple[int, int]) -> float:
        if (found := self._parsed(*span)).kind != "number":
            raise self.source.error(stripped(self.source, span)[1], "a number must stand here")
        return found.value

    def _hint(self, statement: Statement, unknowns: Mapping[str, Unknown]) -> None:
        """K ~ 2 is a guess, and 0 < K < 10 are bounds. One hint may serve a list of names."""
        texts = [stripped(self.source, span)[0] for span in statement.spans]
        lists = [[unquoted(word.strip()) for word in text.split(",")] for text in texts]
        places = [k for k, names in enumerate(lists) if unknowns.keys() >= set(names)]
        if len(places) != 1:
            raise self._error(
                statement,
                "a guess or a bound sets unknown constants against numbers, as in K ~ 2 or 0 < K < 10. "
                f"The unknowns are: {listing(unknowns) or 'none'}",
            )
        for k, sign in enumerate(statement.signs):
            value = self._number(statement.spans[k + (k >= places[0])])
            for unknown in map(unknowns.__getitem__, lists[places[0]]):
                if sign == "~":
                    unknown.guess = value
                elif (sign == "<") == (k >= places[0]):
                    unknown.high = min(unknown.high, value)
                else:
                    unknown.low = max(unknown.low, value)
                if unknown.low >= unknown.high:
                    raise self._error(statement, f"the bounds leave no room for {unknown.name}. To fix it, write =")
                if unknown.guess is not None and not unknown.low <= unknown.guess <= unknown.high:
                    raise self._error(statement, f"the guess for {unknown.name} lies outside its bounds")

    def formula(self, symbols: Sequence[str] = ()) -> Formula:
        """The right sides are read. They may also use these `symbols`."""
        self.variables = {name: variable(k) for k, name in enumerate([*self.states, *self.inputs, *symbols])}
        self.source = Source(self.source.text, [*self.variables, *self.definitions])
        self.alike = {unicodedata.normalize("NFKC", name): name for name in self.source.names}
        sides = tuple(
            self._right(name, 0) if name in self.equations else self.variables.get(self.links.get(name, ""), ZERO)
            for name in self.states
        )
        if sum(self.source.size(side)[0] for side in sides) > 10 * MOST_NODES:
            raise KoopnetError(f"written out, the equations have more than {10 * MOST_NODES:,} operations")
        unknowns = {name: unknown for name, (_, unknown) in self.unknowns.items()}
        unused = {name: self._right(name, 0) for name in [name for name in self.definitions if name not in self.read]}
        for name, value in unused.items():
            if value.constants:
                raise self._error(self.definitions[name][1], f"{name} is defined, but no equation uses it")
        for statement in self.hints:
            self._hint(statement, unknowns)
        initial = {}
        for name, (left, statement) in self.initial.items():
            if name not in self.states:
                raise self._error(statement, f"{name} is not a state, so it has no initial value")
            initial[self.states.index(name)] = left.time, self._number(statement.spans[1])
        return Formula(
            self.source,
            self.states,
            self.inputs,
            sides,
            frozenset(map(self.states.index, self.open)),
            frozenset(map(self.states.index, [*self.equations, *self.links])),
            tuple(unknowns.values()),
            self.discrete,
            initial,
            {
                name: (value, self._place(self.definitions[name][1]))
                for name, value in unused.items()
                if value.kind != "number"
            },
        )


def _order(name: str) -> int:
    return len(name) - len(name.rstrip("'"))
