"""Reading one expression from text, by recursive descent. Names are looked up, and nothing is evaluated.

sum     = product {("+" | "-") product}
product = signed {["*" | "/"] signed}
signed  = {"+" | "-"} operand ["^" signed]
operand = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import functools
import math
import re
from collections.abc import Callable, Iterable

from koopnet.dictionary.expressions import FUNCTIONS, UNIT, Expression, call, number, power, product, total
from koopnet.errors import KoopnetError, listing

# Far above what people write. They bound the time and the memory that any text can take.
MOST_CHARACTERS, MOST_NODES, MOST_DEPTH = 200_000, 20_000, 40

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LETTER = rf"[^\W{_RAISED}]"
IDENTIFIER = rf"(?!\d){_LETTER}+"
QUOTED = r"`[^`\n]+`"
PRIMES = "['′’″]"
NUMBER = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?"
# What follows a variable of a map to give an earlier value, as in x[k-2].
EARLIER = r"\[\s*[knti]\s*[-−]\s*(?P<lag>[1-9][0-9]{0,8})\s*\]"
_SIGN, _TIMES, _CARET = "[-+−–]", r"[*·×⋅/]", r"\^|\*\*"
MINUS, HALF = number(-1), number(0.5)


def leibniz(name: str) -> str:
    """The pattern of dx/dt and d²x/dt², with the groups "order" and "of"."""
    return rf"d(?:\^?(?P<order>[2-4²³⁴]))?\s*(?P<of>{name})\s*/\s*dt(?(order)\^?(?P=order))(?!\w)"


def primes(marks: str) -> str:
    return "'" * (len(marks) + marks.count("″"))


def _extreme(side: float, *arguments: Expression) -> Expression:
    """The greater (side 1) or lesser (side −1) of two: (a + b ± |a − b|) / 2."""
    a, b = arguments
    return product(HALF, total(a, b, product(number(side), call("abs", total(a, product(MINUS, b))))))


# How many arguments each function takes, and its expression.
CALLS: dict[str, tuple[int, Callable[..., Expression]]] = {
    **{name: (1, functools.partial(call, name)) for name in FUNCTIONS},
    "sqrt": (1, lambda z: power(z, HALF)),
    "ln": (1, functools.partial(call, "log")),
    "log10": (1, lambda z: product(number(1 / math.log(10)), call("log", z))),
    "arctan": (1, functools.partial(call, "atan")),
    "step": (1, lambda z: product(HALF, total(call("sign", z), UNIT))),
    "min": (2, functools.partial(_extreme, -1)),
    "max": (2, functools.partial(_extreme, 1)),
}


class Source:
    """A text, and the names that it may use. Those can be any text, so the longest that fits is taken."""

    def __init__(self, text: str, names: Iterable[str] = ()) -> None:
        if len(text) > MOST_CHARACTERS:
            raise KoopnetError(f"the equations have {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")
        self.text, self.names = text, frozenset(names)
        odd = sorted((n for n in self.names if not re.fullmatch(f"{IDENTIFIER}|{NUMBER}", n)), key=lambda n: -len(n))
        self.odd = "|".join(re.escape(n) + f"(?!{_LETTER})" * n[-1].isalnum() for n in odd) or "(?!)"
        self.name = re.compile(f"(?P<stem>{QUOTED}|{self.odd}|{IDENTIFIER})(?P<primes>{PRIMES}*)")
        self.rate = re.compile(leibniz(f"{self.odd}|{IDENTIFIER}"))
        self.sizes: dict[Expression, tuple[int, int]] = {}
        self.depth = 0

    def error(self, at: int, message: str) -> KoopnetError:
        """The message, and then the line with a mark under this place."""
        start = self.text.rfind("\n", 0, at) + 1
        line, column = self.text[start:].partition("\n")[0], at - start
        row = f"line {self.text.count(chr(10), 0, at) + 1}, " * ("\n" in self.text.strip())
        first = max(column - 60, 0)
        shown = "".join(c if c.isprintable() else " " for c in line[first : column + 30])
        return KoopnetError(f"{row}column {column + 1}: {message}\n    {shown}\n    {' ' * (column - first)}^")

    def size(self, node: Expression) -> tuple[int, int]:
        """How many nodes it has once written out, and how deep they lie."""
        if node not in self.sizes:
            parts = [self.size(part) for part in node.parts]
            self.sizes[node] = 1 + sum(n for n, _ in parts), 1 + max((depth for _, depth in parts), default=0)
        return self.sizes[node]

    def checked(self, node: Expression, at: int) -> Expression:
        nodes, depth = self.size(node)
        if nodes > MOST_NODES or depth > 2 * MOST_DEPTH:
            raise self.error(at, f"written out, this is too large: the limit is {MOST_NODES:,} operations")
        if any(part.kind == "number" and not math.isfinite(part.value) for part in (node, *node.parts)):
            raise self.error(at, "this is not a finite number")
        return node


class Parser:
    """Reads `source.text[start:stop]`. `meaning` gives the expression for a name at a place.

    A name may be followed by `argument`, which says nothing: (t) in a differential equation, and [k] in a map.
    """

    def __init__(
        self,
        source: Source,
        start: int,
        stop: int,
        meaning: Callable[[str, int], Expression],
        argument: str = r"\(\s*t\s*\)",
    ) -> None:
        self.source, self.at, self.stop, self.meaning, self.argument = source, start, stop, meaning, argument

    def whole(self) -> Expression:
        found = self._sum()
        if self._next() < self.stop:
            symbol = self.source.text[self.at]
            advice = {")": "this bracket was not opened", ",": "a comma has no place here. The decimal mark is a point"}
            raise self.source.error(self.at, advice.get(symbol, f"{symbol!r} has no meaning here"))
        return found

    def _next(self) -> int:
        """Skip any spaces, and give the place."""
        while self.at < self.stop and self.source.text[self.at].isspace():
            self.at += 1
        return self.at

    def _sees(self, pattern: str | re.Pattern[str], *, adjacent: bool = False) -> re.Match[str] | None:
        return re.compile(pattern).match(self.source.text, self.at if adjacent else self._next(), self.stop)

    def _takes(self, pattern: str | re.Pattern[str], *, adjacent: bool = False) -> str:
        match = self._sees(pattern, adjacent=adjacent)
        self.at = match.end() if match else self.at
        return match[0] if match else ""

    def _sum(self) -> Expression:
        start, summands = self._next(), [self._product()]
        while sign := self._takes(_SIGN):
            summands.append(self._product() if sign == "+" else product(MINUS, self._product()))
        return self.source.checked(total(*summands), start)

    def _product(self) -> Expression:
        start, factors, symbol = self._next(), [self._signed()], ""
        while True:
            before, symbol = symbol, self._takes(_TIMES)
            at = self._next()
            if not symbol and not self._sees(self.source.name) and not self._sees(r"\("):
                if self._sees(NUMBER):
                    raise self.source.error(at, "an operator is missing before this number")
                return self.source.checked(product(*factors), start)
            if not symbol and before == "/":
                raise self.source.error(at, "it is unclear whether this is part of the divisor. Write * or brackets")
            factors.append(self.source.checked(power(self._signed(), MINUS), at) if symbol == "/" else self._signed())

    def _signed(self) -> Expression:
        start, negative = self._next(), False
        self.source.depth += 1
        if self.source.depth > MOST_DEPTH:
            raise self.source.error(start, f"this is nested more than {MOST_DEPTH} deep")
        while sign := self._takes(_SIGN):
            negative ^= sign != "+"
        if "e" not in self.source.names and self._takes(rf"e\s*(?:{_CARET})(?!\s*{NUMBER})"):
            found = call("exp", self._signed())
        else:
            found = self._raised(self._operand(), start)
        self.source.depth -= 1
        return self.source.checked(product(MINUS, found) if negative else found, start)

    def _raised(self, base: Expression, start: int) -> Expression:
        if raised := self._takes(f"⁻?[{_RAISED}]+", adjacent=True):
            return power(base, number(float(raised.translate(str.maketrans("⁻" + _RAISED, "-0123456789")))))
        if not self._takes(_CARET):
            return base
        exponent = self._signed()
        if base.kind == "number" and base.value < 0 and not (exponent.kind == "number" and exponent.value % 1 == 0):
            raise self.source.error(start, "a negative number has no real power but a whole one")
        return power(base, exponent)

    def _operand(self) -> Expression:
        source, start = self.source, self._next()
        name, digits = self._sees(source.name), self._sees(NUMBER)
        if digits and not (name and name.end() > digits.end()):
            self.at = digits.end()
            return source.checked(number(float(digits[0].replace("−", "-"))), start)
        if (rate := self._sees(source.rate)) and rate["of"] in source.names and not (name and name[0] in source.names):
            self.at = rate.end()
            return self.meaning(rate["of"] + "'" * order_of(rate), start)
        if name:
            self.at = name.end()
            return self._named(name["stem"], primes(name["primes"]), start)
        if self._takes(r"\("):
            return self._bracketed(start, 1)[0]
        if self._sees(r"\.\.\.|…"):
            raise source.error(start, "... can only end an equation, after a +")
        raise source.error(start, "a number, a name or a bracket must stand here")

    def _bracketed(self, start: int, count: int) -> list[Expression]:
        found = [self._sum()]
        while len(found) < count:
            if not self._takes(","):
                raise self.source.error(self.at, f"this function takes {count} arguments, with a comma between")
            found.append(self._sum())
        if not self._takes(r"\)"):
            raise self.source.error(*((start, "this bracket is not closed") if self.at == self.stop else self._stray()))
        return found

    def _stray(self) -> tuple[int, str]:
        return self.at, f"a closing bracket must stand here, and not {self.source.text[self.at]!r}"

    def _named(self, stem: str, marks: str, start: int) -> Expression:
        source, known = self.source, stem.strip("`") in self.source.names
        if stem in CALLS and not marks and self._sees(r"\(", adjacent=known):
            count, function = CALLS[stem]
            self._takes(r"\(")
            arguments = self._bracketed(start + len(stem), count)
            if stem == "sqrt" and arguments[0].kind == "number" and arguments[0].value < 0:
                raise source.error(start, "a negative number has no real square root")
            return function(*arguments)
        if stem in CALLS and not known:
            raise source.error(start, f"{stem} is a function, so brackets must follow it")
        if (earlier := self._sees(EARLIER, adjacent=True)) and (
            delay := f"{unquoted(stem)}[-{earlier['lag']}]"
        ) in source.names:
            self.at = earlier.end()
            return self.meaning(delay, start)
        if not (known and self._takes(self.argument, adjacent=True)):
            if known and self._sees(r"\(\s*t\s*[-−+]|\[", adjacent=True):
                raise source.error(
                    self.at,
                    f"{stem} can only be taken at the present time: delays are not supported, but for an input's dead "
                    "time, which fit finds by itself",
                )
            if not known and stem not in ("t", "pi", "π") and self._sees(r"\(", adjacent=True):
                raise source.error(
                    start,
                    f"{stem} is not a function. For a product, write {stem}*(…). The functions are "
                    + listing(sorted(CALLS), len(CALLS)),
                )
        return self.meaning(unquoted(stem) + marks, start)


def order_of(rate: re.Match[str]) -> int:
    mark = rate["order"] or "1"
    return _RAISED.index(mark) if mark in _RAISED else int(mark)


def unquoted(name: str) -> str:
    return name[1:-1] if re.fullmatch(QUOTED, name) else name
