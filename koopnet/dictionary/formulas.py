"""Writing an expression as people do: with differences, quotients and roots, and no more brackets than it needs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from koopnet.dictionary.expressions import TIME, Expression, number, power, product

if TYPE_CHECKING:
    from koopnet.dictionary.notation import Notation

# How tightly a piece of text binds.
SUM, PRODUCT, POWER, LEAF = range(4)
# The origin of a late clock is written with this many digits, since a few would lose the phase.
CLOCK_DIGITS = 15


class Piece(NamedTuple):
    text: str
    binding: int


class Numeral(str):
    """A written term that starts with a number, so that a weight cannot just stand before it. 1/x has x `below`."""

    below: Piece | None = None


def time_name(names: Sequence[str]) -> str:
    """What time is called beside these variables: t, or if that is taken time, time_, time__ and so on."""
    name = "time" if "t" in names else "t"
    while name in names:
        name += "_"
    return name


def _signed(node: Expression) -> tuple[bool, Expression]:
    """Whether it is written with a minus, and what follows that."""
    first = node.parts[0] if node.kind == "product" else node
    negative = first.kind == "number" and first.value < 0
    return negative, product(number(-1), node) if negative else node


def _factors(node: Expression) -> tuple[Expression, ...]:
    return node.parts if node.kind == "product" else (node,)


def _is_divisor(node: Expression) -> bool:
    return node.kind == "power" and node.parts[1].kind == "number" and node.parts[1].value < 0


@dataclass(frozen=True)
class Writer:
    """Walks expressions for a notation. Variables and constants are called by their entries in the two lists."""

    notation: "Notation"
    names: Sequence[str]
    constants: Sequence[str] = ()

    def term(self, written: Sequence[str], atoms: Sequence[Expression]) -> str:
        """The product of factors that are written already and of these atoms, fit to follow a weight."""
        factors = [factor for atom in atoms for factor in _factors(atom)]
        above, below = self._fraction([Piece(text, POWER) for text in written], factors)
        text = self._within(self._quotient(above, below), PRODUCT)
        first = next((factor for factor in factors if not _is_divisor(factor)), None)
        if written or (first and (first.parts[0] if first.kind == "power" else first).kind != "number"):
            return text
        numeral = Numeral(text)
        numeral.below = None if first else below
        return numeral

    def piece(self, node: Expression) -> Piece:
        notation = self.notation
        if node.kind == "sum" or _signed(node)[0]:
            return self._sum(node.parts if node.kind == "sum" else (node,))
        if node.kind == "number":
            simple = re.fullmatch(r"[\d.]+", f"{node.value:.{notation.digits}g}")
            return Piece(notation.number(node.value), LEAF if simple else POWER)
        if node.kind == "variable":
            return notation.operand(self.names[node.index])
        if node.kind in ("time", "constant"):
            name = time_name(self.names) if node.kind == "time" else self.constants[node.index]
            return Piece(notation.symbol(name), LEAF)
        if node.kind == "product" or _is_divisor(node):
            return self._quotient(*self._fraction([], _factors(node)))
        operand = self.piece(node.parts[0])
        if node.kind != "power":
            return Piece(notation.applied(node.kind, operand.text), notation.call_binding)
        if node.parts[1] == number(0.5):
            return Piece(notation.applied("sqrt", operand.text), notation.call_binding)
        return Piece(notation.exponentiated(self._within(operand, LEAF), self.piece(node.parts[1])), POWER)

    def _within(self, piece: Piece, binding: int) -> str:
        return self.notation.within(piece, binding)

    def _sum(self, parts: Sequence[Expression]) -> Piece:
        summands = [_signed(part) for part in parts]
        if summands[0][0] and not summands[-1][0] and parts[-1].kind == "number":  # 1 - x reads better than -x + 1
            summands.insert(0, summands.pop())
        writer = self
        if TIME in parts and self.notation.digits < CLOCK_DIGITS:
            writer = replace(self, notation=self.notation.with_digits(CLOCK_DIGITS))
        elif parts[-1].kind == "number" and len(parts) > 1:
            writer = replace(self, notation=self.notation.for_offset(parts[-1].value))
        signed = (
            self.notation.sign(negative=negative, first=not k) + self._within(writer.piece(size), PRODUCT)
            for k, (negative, size) in enumerate(summands)
        )
        return Piece("".join(signed), SUM)

    def _fraction(self, written: list[Piece], factors: Sequence[Expression]) -> tuple[Piece, Piece | None]:
        """The numerator, and the denominator if there is one."""
        above = [self.piece(factor) for factor in factors if not _is_divisor(factor)]
        below = [self.piece(power(f.parts[0], number(-f.parts[1].value))) for f in factors if _is_divisor(f)]
        return self._product(written + above), self._product(below) if below else None

    def _product(self, pieces: Sequence[Piece]) -> Piece:
        one = Piece(self.notation.number(1.0), LEAF)
        if len(kept := [piece for piece in pieces if piece != one]) < 2:
            return kept[0] if kept else one
        return Piece(self.notation.multiplied([self._within(piece, PRODUCT) for piece in kept]), PRODUCT)

    def _quotient(self, above: Piece, below: Piece | None) -> Piece:
        return above if below is None else Piece(self.notation.quotient(above, below), PRODUCT)
