"""Bases, terms and values as they are typed after a flag. They are matched and looked up, never evaluated."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from koopnet.cli.parser import items, number
from koopnet.dictionary.bases import Basis, Chebyshev, Fourier, Gaussians, Hermite, Legendre, Monomials
from koopnet.dictionary.parsing import MOST_CHARACTERS
from koopnet.errors import KoopnetError, listing

T = TypeVar("T")

_SIZED = (Monomials, Legendre, Chebyshev, Hermite, Fourier, Gaussians)
_BASES: dict[str, Callable[[int], Basis]] = {kind.__name__.lower(): kind for kind in _SIZED}
# Monomials(2), or monomials:2, which needs no quotes in a shell.
_BASIS = re.compile(r"([A-Za-z]+)\s*(?:\(([^()]*)\)|:\s*([0-9]+))")
_ENTRY = re.compile(rf"(?:(?P<name>.+?)=)??\s*(?P<sum>{_BASIS.pattern}(?:\s*\+\s*{_BASIS.pattern})*)\s*(?:[,;]\s*|\Z)")
_SIZE = re.compile(r"(?:(?:degree|order|centers)\s*=\s*)?([0-9]{1,9})")
_CENTRES = re.compile(r"(?:centers\s*=\s*)?\[([^\[\]]*)\]\s*(?:,\s*(?:width\s*=)?(.+))?")
_ADVICE = (
    'Write, for example, "Monomials(3)" or "theta=Monomials(1)+Fourier(1), omega=Monomials(1)". '
    f"The bases are {listing(kind.__name__ for kind in _SIZED)}."
)


def bases(texts: Sequence[str]) -> list[tuple[str | None, Basis]]:
    """The values of --dictionary, as (variable or None, basis)."""
    entries = []
    for text in texts:
        rest = text.strip()
        while True:
            if not (match := _ENTRY.match(rest)):
                raise KoopnetError(f"--dictionary: cannot read {rest!r}. {_ADVICE}")
            first, *others = map(_basis, _BASIS.finditer(match["sum"]))
            entries.append((match["name"] and match["name"].strip(), sum(others, first)))
            if not (rest := rest[match.end() :]):
                break
    return entries


def _basis(match: re.Match[str]) -> Basis:
    kind, inside = _BASES.get(match[1].lower()), (match[2] or match[3] or "").strip()
    try:
        if kind is not None and (size := _SIZE.fullmatch(inside)):
            return kind(int(size[1]))
        if kind is Gaussians and (given := _CENTRES.fullmatch(inside)):
            return Gaussians([number(word) for word in given[1].split(",")], number(given[2]) if given[2] else None)
    except (KoopnetError, argparse.ArgumentTypeError) as error:
        raise KoopnetError(f"--dictionary: in {match[0]}, {error}") from None
    raise KoopnetError(f"--dictionary: cannot read {match[0]!r}. {_ADVICE}")


def dictionary(
    entries: Sequence[tuple[str | None, Basis]], states: Sequence[str], inputs: Sequence[str]
) -> dict[str, Basis] | None:
    """A basis for each state, and for those inputs that were given one."""
    if not entries:
        return None
    names = [*states, *inputs]
    unnamed = [basis for name, basis in entries if name is None]
    if len(unnamed) > 1:
        if len(unnamed) < len(entries) or len(unnamed) not in (len(states), len(names)):
            raise KoopnetError(
                f"--dictionary has {len(unnamed)} bases without a name, for the variables {listing(names)}. "
                "Write NAME=BASIS for each, or join bases with +."
            )
        return dict(zip(names, unnamed, strict=False))
    named = _by_name([(name, basis) for name, basis in entries if name is not None], names, "--dictionary")
    if unnamed:
        return dict.fromkeys(names, unnamed[0]) | named
    if absent := [name for name in states if name not in named]:
        raise KoopnetError(
            f"--dictionary has no basis for {listing(absent)}. Add one without a name for all the others, "
            'as in --dictionary "Monomials(2)".'
        )
    return named


def equations(given: str | None) -> str | None:
    """The value of --equations: the text of the file that it names, or else itself."""
    if given is None or ("=" in given and not os.path.isfile(given)):
        return given
    try:
        with open(given, "rb") as file:
            data = file.read(4 * MOST_CHARACTERS + 4)
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise KoopnetError(
            f"--equations {given!r} has no =, and cannot be read as a file ({error.strerror}). "
            """Put a formula in double quotes, as in --equations "x' = -k*x"."""
        ) from None
    except UnicodeError:
        raise KoopnetError(f"--equations: {given} is not text in UTF-8. Save it in that encoding.") from None
    return text.replace("\r\n", "\n")


def _by_name(pairs: Sequence[tuple[str, T]], names: Sequence[str], flag: str) -> dict[str, T]:
    found: dict[str, T] = {}
    for typed, value in pairs:
        alike = [typed] if typed in names else [name for name in names if name.casefold() == typed.casefold()]
        if len(alike) != 1:
            raise KoopnetError(f"{flag} names {typed!r}, which is not among {listing(names, 12)}")
        if alike[0] in found:
            raise KoopnetError(f"{flag} names {alike[0]} twice. Give it once.")
        found[alike[0]] = value
    return found


def _converted(convert: Callable[[str], T], text: str, flag: str) -> T:
    try:
        return convert(text)
    except argparse.ArgumentTypeError as error:
        raise KoopnetError(f"{flag}: {error}") from None


def _addressed(text: str, states: Sequence[str]) -> tuple[str | None, str]:
    """NAME:REST as (name, rest). Names may hold colons themselves, so the longest that fits is taken."""
    for name in sorted(states, key=len, reverse=True):
        if match := re.match(rf"\s*{re.escape(name)}'?\s*:", text):
            return name, text[match.end() :]
    return None, text


def term_lists(texts: Sequence[str] | None, states: Sequence[str], flag: str) -> dict[str, list[str]] | None:
    """The values of --allow or --forbid. Terms without an equation's name count for every equation."""
    if texts is None:
        return None
    lists: dict[str, list[str]] = {}
    for text in texts:
        name, rest = _addressed(text, states)
        for equation in states if name is None else [name]:
            lists.setdefault(equation, []).extend(_converted(items, rest, flag))
    return lists


def fixed(texts: Sequence[str] | None, states: Sequence[str]) -> dict[str, dict[str, float]] | None:
    """The values of --fixed, each NAME:TERM=WEIGHT,TERM=WEIGHT…"""
    if texts is None:
        return None
    weights: dict[str, dict[str, float]] = {}
    for text in texts:
        name, rest = _addressed(text, states)
        for term, _, weight in (item.rpartition("=") for item in _converted(items, rest, "--fixed")):
            if name is None or not term:
                raise KoopnetError(f"--fixed takes NAME:TERM=WEIGHT, with NAME among {listing(states)}, not {text!r}")
            if term.strip() in weights.setdefault(name, {}):
                raise KoopnetError(f"--fixed gives {term.strip()} in the equation of {name} twice. Give it once.")
            weights[name][term.strip()] = _converted(number, weight, "--fixed")
    return weights


def values(words: Sequence[str], names: Sequence[str], flag: str) -> list[float]:
    """One number for each name, from numbers in order or from NAME=NUMBER in any order."""
    parts = [word.rpartition("=") for word in words]
    numbers = [_converted(number, part[2], flag) for part in parts]
    if len(numbers) != len(names):
        raise KoopnetError(
            f"{flag} needs one value for each of {listing(names, 12)}, joined by commas, but has {len(numbers)}"
        )
    if not any(part[1] for part in parts):
        return numbers
    if not all(part[1] for part in parts):
        raise KoopnetError(f"{flag} names some of its values and not others. Name all of them, or none.")
    named = _by_name([(part[0].strip(), value) for part, value in zip(parts, numbers, strict=True)], names, flag)
    return [named[name] for name in names]
