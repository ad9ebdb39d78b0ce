"""Terms: products of one basis function for each variable, and their spelling."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations

from koopnet.dictionary.bases import Basis
from koopnet.errors import KoopnetError, listing

# (variable, index in its basis) for each factor that is not the constant, in variable order.
Term = tuple[tuple[int, int], ...]
# The factor (ATOM, k) is a dictionary's expression k. Such factors come last, and a term may have several.
ATOM = 1 << 30
Equations = Mapping[str, Mapping[str, float]]


def _squeezed(text: str) -> str:
    return re.sub(r"\s*([*()])\s*", r"\1", text.strip().replace("^", "**"))


class UnknownTerm(KoopnetError):
    """The text spells no term of the dictionary."""


class Spelling:
    """Reads terms by looking their factors up, so that nothing is evaluated and any name is allowed."""

    def __init__(self, names: Sequence[str], bases: Sequence[Basis]) -> None:
        self.names, self.bases = names, bases
        self.labels = [basis.labels(name) for name, basis in zip(names, bases, strict=True)]
        self.factors: dict[str, Term] = {"1": ()}
        for variable, labels in enumerate(self.labels):
            for index, label in enumerate(labels[1:], 1):
                if _squeezed(label) in self.factors:
                    raise self._ambiguous(label)
                self.factors[_squeezed(label)] = ((variable, index),)
        self.longest = max(label.count("*") for label in self.factors) + 1
        for label in self.factors:
            if "*" in label and self._split(label.split("*"), whole=False) is not None:
                raise self._ambiguous(label)

    @staticmethod
    def _ambiguous(label: str) -> KoopnetError:
        return KoopnetError(f"{label!r} would spell two different terms. Rename the variable with names=.")

    def write(self, term: Term) -> str:
        return "*".join(self.labels[variable][index] for variable, index in term) or "1"

    def read(self, text: str) -> Term:
        """The term that `text` spells, its factors in any order."""
        if not isinstance(text, str):
            raise KoopnetError(f"a term is text such as {self.write(((0, len(self.bases[0]) - 1),))!r}, not {text!r}")
        factors = self._split(_squeezed(text).split("*"))
        if factors is None:
            raise UnknownTerm(
                f"{text!r} is not a term of this dictionary. Terms are products, joined by *, of: "
                + listing((label for labels in self.labels for label in labels[1:]), 12)
            )
        chosen: dict[int, int] = {}
        for variable, index in factors:
            if variable in chosen:
                index = self._product(variable, chosen[variable], index, text)
            chosen[variable] = index
        return tuple(sorted(chosen.items()))

    def _split(self, pieces: list[str], whole: bool = True) -> Term | None:
        """Group pieces into known factors; a factor may itself hold a *, as x**2 and sin(2*x) do."""
        read: dict[int, Term] = {0: ()}
        for stop in range(1, len(pieces) + 1):
            for start in range(max(stop - self.longest, 0), stop):
                factor = self.factors.get("*".join(pieces[start:stop]))
                if start in read and factor is not None and (whole or stop - start < len(pieces)):
                    read[stop] = read[start] + factor
                    break
        return read.get(len(pieces))

    def _product(self, variable: int, first: int, second: int, text: str) -> int:
        functions = self.bases[variable].functions
        a, b = functions[first], functions[second]
        for index, function in enumerate(functions):
            if a.kind == b.kind == function.kind == "power" and function.order == a.order + b.order:
                return index
        raise UnknownTerm(
            f"{text!r} is not a term of this dictionary: it multiplies two functions of "
            f"{self.names[variable]}, and their product is not in {self.bases[variable]}"
        )


def divisors(term: Term, bases: Sequence[Basis]) -> Iterator[Term]:
    """The terms that appear when the factors of `term` are centred and scaled, itself included."""
    if not term:
        yield ()
        return
    variable, index = term[-1]
    functions = bases[variable].functions if variable != ATOM and bases[variable].functions[index].is_polynomial else ()
    lower = [i for i, f in enumerate(functions) if f.is_polynomial and 0 < f.order < functions[index].order]
    for head in divisors(term[:-1], bases):
        yield head
        for i in [*lower, index]:
            yield (*head, (variable, i))


def terms_of_degree(degree: int, bases: Sequence[Basis], variables: Iterable[int]) -> Iterator[Term]:
    """Every term of exactly this total degree in these variables."""

    def spread(chosen: tuple[int, ...], left: int) -> Iterator[Term]:
        if not chosen:
            if left == 0:
                yield ()
            return
        for index, function in enumerate(bases[chosen[0]].functions):
            if 0 < function.degree <= left - len(chosen) + 1:
                for tail in spread(chosen[1:], left - function.degree):
                    yield ((chosen[0], index), *tail)

    ordered = sorted(variables)
    for count in range(min(degree, len(ordered)) + 1):
        for chosen in combinations(ordered, count):
            yield from spread(chosen, degree)
