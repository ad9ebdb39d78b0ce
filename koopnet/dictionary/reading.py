"""Equations written as text: their states, right sides and unknown constants."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

from koopnet.dictionary.design import Event, Formula, Unknown
from koopnet.dictionary.expansion import linear_in
from koopnet.dictionary.expressions import TIME, ZERO, Expression, constant, number, power, product, total, variable
from koopnet.dictionary.formulas import time_name
from koopnet.dictionary.parsing import EARLIER, MINUS, MOST_NODES, Parser, Source, unquoted
from koopnet.dictionary.statements import EACH, STEP, Left, Statement, blanked, left_side, statements, stripped
from koopnet.errors import KoopnetError, listing

MOST_STATEMENTS, MOST_DELAY = 2000, 100
_OPEN = re.compile(r"(?:\+|^)\s{0,80}(?:\.\.\.|…)$")
# Stands for the derivative that an implicit equation is solved for.
_SOUGHT = constant(-1)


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
        self.doses: list[tuple[Left, Statement]] = []
        self.limits: dict[str, tuple[Left, Statement]] = {}
        self.hints: list[Statement] = []
        for count, statement in enumerate(statements(self.source)):
            if count == MOST_STATEMENTS:
                raise self._error(statement, f"there are more than {MOST_STATEMENTS:,} statements")
            self._file(statement, any_name=columns is None)
        if not self.equations:
            raise KoopnetError("""the text has no equation that gives a rate. Write one, as in "x' = -k*x".""")
        self.discrete = any(left.kind == "next" for left, _ in self.equations.values())
        self.links = self._delays() if self.discrete else self._links()
        named = [name.rstrip("'") if name.rstrip("'") in self.links else name for name in self.equations]
        self.states = tuple(dict.fromkeys([*self.columns, *named, *sorted([*self.links, *self.equations], key=_order)]))
        self.unknowns: dict[str, tuple[Expression, Unknown]] = {}
        self.read: dict[str, Expression | None] = {}
        self.open = set(self.states) - {*self.equations, *self.links, *self.definitions}

    def _error(self, statement: Statement, message: str) -> KoopnetError:
        return self.source.error(self._place(statement), message)

    def _place(self, statement: Statement) -> int:
        return stripped(self.source, statement.spans[0])[1]

    def _file(self, statement: Statement, *, any_name: bool) -> None:
        if not {"=", "+=", "-="} & set(statement.signs):
            self.hints.append(statement)
            return
        if len(statement.signs) > 1:
            raise self.source.error(
                statement.spans[1][1], "a statement has one sign, so the one before is unfinished or lacks a semicolon"
            )
        left = left_side(self.source, statement.spans[0], any_name=any_name)
        own = {"value": self.definitions, "at": self.initial, "limit": self.limits}.get(left.kind, self.equations)
        if left.name in self.inputs:
            raise self._error(statement, f"{left.name} is an input, so it has no equation")
        if not all(map(math.isfinite, left.times)):
            raise self._error(statement, "this time is not a finite number")
        if statement.signs != ["="]:
            if left.kind != "at":
                raise self._error(statement, "a dose needs a state and a time, as in G(12) += 100")
            self.doses.append((left, statement))
            return
        if len(left.times) > 1:
            raise self._error(statement, "a first value has one time. For doses, write +=")
        if left.name in own or (left.kind not in ("at", "limit") and left.name in {*self.equations, *self.definitions}):
            raise self._error(statement, f"{left.name} is given twice")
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
        if name in self.definitions:
            return self._right(name, at)
        if name in self.variables:
            return self.variables[name]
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

    def _events(self, written: Iterable[tuple[Left, Statement]]) -> Iterator[Event]:
        for left, statement in written:
            if left.name not in self.states or left.name in self.definitions:
                raise self._error(statement, f"{left.name} is not a state, so it has no first value and takes no dose")
            amount = self._parsed(*statement.spans[1])
            if states := [self.states[v] for v in amount.variables if v < len(self.states)]:
                raise self.source.error(
                    stripped(self.source, statement.spans[1])[1],
                    f"only numbers, unknowns and inputs may stand here, and {states[0]} is a state. "
                    f"To share its first value, give that a name, as in {states[0]}(0) = start",
                )
            amount = product(MINUS, amount) if statement.signs == ["-="] else amount
            yield from (Event(self.states.index(left.name), time, amount) for time in left.times)

    def _hint(self, statement: Statement, unknowns: Mapping[str, Unknown]) -> Iterator[tuple[int, int]]:
        """Apply a guess K ~ 2, bounds 0 < K < 10 or each(K) to its unknowns, and yield any bounds between two."""
        texts = [stripped(self.source, span)[0] for span in statement.spans]
        texts = texts if statement.signs else EACH.findall(texts[0])
        lists = [[unquoted(word.strip()) for word in text.split(",")] for text in texts]
        named = [[unknowns[name] for name in names] if unknowns.keys() >= set(names) else [] for names in lists]
        pairs = list(zip(statement.signs, named, named[1:], strict=False))
        if not any(named) or any(sign == "~" and left and right for sign, left, right in pairs):
            raise self._error(
                statement,
                "this must speak of unknown constants, as K ~ 2, 0 < K < 10, ka > ke and each(K) do. "
                f"The unknowns are: {listing(unknowns) or 'none'}",
            )
        for unknown in () if statement.signs else named[0]:
            unknown.each = True
        for k, (sign, left, right) in enumerate(pairs):
            for pair in itertools.product(left, right):
                first, second = (list(unknowns).index(unknown.name) for unknown in pair)
                yield (first, second) if sign == "<" else (second, first)
            if not (left and right):
                place = min((j for j, own in enumerate(named) if own), key=lambda j: abs(j - k - 0.5))
                value = self._number(statement.spans[k + (k >= place)])
                for unknown in named[place]:
                    self._set(statement, unknown, sign if k >= place else {"<": ">", ">": "<"}.get(sign, sign), value)

    def _set(self, statement: Statement, unknown: Unknown, sign: str, value: float) -> None:
        if sign == "~":
            unknown.guess = value
        elif sign == "<":
            unknown.high = min(unknown.high, value)
        else:
            unknown.low = max(unknown.low, value)
        if unknown.low >= unknown.high:
            raise self._error(statement, f"the bounds leave no room for {unknown.name}. To fix it, write =")
        if unknown.guess is not None and not unknown.low <= unknown.guess <= unknown.high:
            raise self._error(statement, f"the guess for {unknown.name} lies outside its bounds")

    def _orders(self, unknowns: Mapping[str, Unknown]) -> tuple[tuple[int, int], ...]:
        """Apply all hints, and return the bounds between unknowns. Bounds by numbers are handed on along those."""
        found = {pair: statement for statement in self.hints for pair in self._hint(statement, unknowns)}
        listed, below = list(unknowns.values()), set(found)
        while more := {(a, c) for a, b in below for other, c in found if b == other} - below:
            below |= more
        for (a, b), statement in found.items():
            if (a, a) in below:
                raise self._error(statement, f"the bounds leave no room for {listed[a].name}")
            self._set(statement, listed[a], "<", min(listed[c].high for first, c in below if first == a))
            self._set(statement, listed[b], ">", max(listed[c].low for c, last in below if last == b))
        return tuple(found)

    def formula(self, symbols: Sequence[str] = ()) -> Formula:
        """Read the right sides, which may also use these `symbols`."""
        self.variables = {name: variable(k) for k, name in enumerate([*self.states, *self.inputs, *symbols])}
        self.source = Source(self.source.text, [*self.variables, *self.definitions])
        self.alike = {unicodedata.normalize("NFKC", name): name for name in self.source.names}
        sides = tuple(
            self._right(name, 0) if name in self.equations else self.variables.get(self.links.get(name, ""), ZERO)
            for name in self.states
        )
        outputs = {i: self._right(name, 0) for i, name in enumerate(self.columns) if name in self.definitions}
        initial, doses = tuple(self._events(self.initial.values())), tuple(self._events(self.doses))
        amounts = {event.amount for event in initial + doses}
        if sum(self.source.size(side)[0] for side in (*sides, *outputs.values(), *amounts)) > 10 * MOST_NODES:
            raise KoopnetError(f"written out, the equations have more than {10 * MOST_NODES:,} operations")
        unknowns = {name: unknown for name, (_, unknown) in self.unknowns.items()}
        unused = {name: self._right(name, 0) for name in [name for name in self.definitions if name not in self.read]}
        for name, value in unused.items():
            if value.constants and (max(value.constants) >= len(unknowns) or value.has("variable", "time")):
                raise self._error(self.definitions[name][1], f"{name} is defined, but no equation uses it")
        for name, (_, statement) in self.limits.items():
            if name not in self.columns:
                raise self._error(statement, f"{name} is not a column of the data, so it has no limit of detection")
        return Formula(
            self.source,
            self.states,
            self.inputs,
            sides,
            frozenset(map(self.states.index, self.open)),
            frozenset([*map(self.states.index, [*self.equations, *self.links]), *outputs]),
            tuple(unknowns.values()),
            self.discrete,
            initial,
            doses,
            {
                name: (value, self._place(self.definitions[name][1]))
                for name, value in unused.items()
                if value.has("variable", "time")
            },
            {name: value for name, value in unused.items() if value.constants},
            outputs,
            self._orders(unknowns),
            {self.states.index(name): self._number(own.spans[1]) for name, (_, own) in self.limits.items()},
        )


def _order(name: str) -> int:
    return len(name) - len(name.rstrip("'"))
