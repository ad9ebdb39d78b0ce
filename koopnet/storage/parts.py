"""What models and generators both store: folders of arrays, terms and dictionaries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.dictionary.bases import MOST_FUNCTIONS, Basis
from koopnet.dictionary.functions import IDENTITY, ONE, POLYNOMIALS, Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import ATOM, Term
from koopnet.errors import KoopnetError
from koopnet.readers.columns.units import TIME_UNITS
from koopnet.storage import own
from koopnet.storage.header import DamageError, Entry
from koopnet.storage.own import Supply, Wanted

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]

REAL, COMPLEX = np.dtype("<f8"), np.dtype("<c16")
# Longer than any column's title. Telling the terms of a name apart takes more than linear time in its length.
LONGEST_NAME = 500
# Returns the array of this name, having checked that it has this shape and type.
Fetch = Callable[[str, tuple[int, ...], np.dtype], np.ndarray]


@dataclass(frozen=True)
class Folder:
    """The arrays of one part of the file."""

    fetch: Fetch
    name: str

    def unchecked(self, name: str, *shape: int, dtype: np.dtype = REAL) -> np.ndarray:
        array = self.fetch(f"{self.name}/{name}", shape, dtype)
        return array.astype(dtype.newbyteorder("="), copy=False)

    def finite(self, name: str, *shape: int, dtype: np.dtype = REAL) -> np.ndarray:
        if not np.isfinite(array := self.unchecked(name, *shape, dtype=dtype)).all():
            raise DamageError(f"{self.name}/{name} holds NaN or infinity")
        return array

    def positive(self, name: str, *shape: int) -> np.ndarray:
        if not ((array := self.finite(name, *shape)) > 0).all():
            raise DamageError(f"{self.name}/{name} holds a number that is not positive")
        return array

    def not_negative(self, name: str, *shape: int, finite: bool = True) -> np.ndarray:
        if ((array := (self.finite if finite else self.unchecked)(name, *shape)) < 0).any():
            raise DamageError(f"{self.name}/{name} holds a negative number")
        return array


def decode_time_unit(entry: Entry) -> str | None:
    unit = entry.get("time_unit", None)
    return None if unit.is_null else unit.choice(TIME_UNITS)


def decode_terms(entry: Entry, shape: Sequence[int], atoms: int = 0) -> tuple[Term, ...]:
    terms = tuple(decode_term(item, shape, atoms) for item in entry.items())
    if len(set(terms)) < len(terms):
        raise entry.wrong("a list of distinct terms")
    return terms


def decode_term(entry: Entry, shape: Sequence[int], atoms: int) -> Term:
    factors, first = [], 0
    for factor in entry.items():
        place, index = factor.items(2)
        if atoms and place.value == "atom":
            factors.append((ATOM, index.whole(0, atoms - 1)))
            first = len(shape)
            continue
        variable = place.whole(first, len(shape) - 1)
        factors.append((variable, index.whole(1, shape[variable] - 1)))
        first = variable + 1
    return tuple(factors)


def decode_dictionary(entry: Entry, supply: Supply) -> Dictionary:
    variables = entry.items()
    names = tuple(_name(variable["name"]) for variable in variables)
    bases = [_basis(variable, names, i, supply) for i, variable in enumerate(variables)]
    try:
        return Dictionary(bases, names)
    except KoopnetError as error:
        raise entry.wrong("variables whose names and functions can be told apart") from error


def _name(entry: Entry) -> str:
    if not entry.text().strip() or len(entry.text()) > LONGEST_NAME:
        raise entry.wrong(f"a name of 1 to {LONGEST_NAME} characters")
    return entry.text()


def _basis(entry: Entry, names: tuple[str, ...], variable: int, supply: Supply) -> Basis:
    listed = entry["functions"]
    functions = [_decode_function(item, names, variable, supply) for item in listed.items()]
    polynomials = [function for function in functions if function.is_polynomial]
    if (
        functions[:1] != [ONE]
        or polynomials[1:2] not in ([], [IDENTITY])
        or [function.order for function in polynomials] != list(range(len(polynomials)))
    ):
        raise listed.wrong("a list that starts with the constant, and whose polynomials are 1, x, … without gaps")
    return Basis(functions, entry["basis"].text())


def _decode_function(entry: Entry, names: tuple[str, ...], variable: int, supply: Supply) -> Function:
    kind = entry["kind"].text()
    if kind in POLYNOMIALS:
        return Function(kind, entry["order"].whole(0, MOST_FUNCTIONS))
    if kind in ("sin", "cos"):
        return Function(kind, entry["order"].whole(1, MOST_FUNCTIONS))
    if kind == "gauss":
        if (period := entry.get("period", 0.0)).number() < 0:
            raise period.wrong("zero or positive")
        center, width = entry["center"].number(), entry["width"].positive()
        return Function(kind, entry["order"].whole(1), center, width, period=period.number())
    if kind == "user":
        samples = [(x.number(), y.number()) for x, y in (pair.items(2) for pair in entry["samples"].items())]
        return supply(Wanted(names, variable, _name(entry["name"]), samples))
    raise entry["kind"].wrong("a known kind of function")


def under(folder: str, arrays: Arrays) -> Arrays:
    """Little-endian and contiguous. Rows or columns stay the fast axis, since BLAS rounds the two differently."""
    return {
        f"{folder}/{name}": array.astype(array.dtype.newbyteorder("<"), order="K", copy=not array.flags.forc)
        for name, array in arrays.items()
    }


def encode_term(term: Term) -> list[list[int | str]]:
    return [["atom" if variable == ATOM else int(variable), int(index)] for variable, index in term]


def encode_dictionary(dictionary: Dictionary, data: Standardizer | None) -> list[Header]:
    """`data` says where the variables lay, if that is known."""
    variables = []
    for i, (name, basis) in enumerate(zip(dictionary.names, dictionary.bases, strict=True)):
        around = (0.0, 1.0) if data is None else (data.shift[i], data.scale[i])
        functions = [_encode_function(function, *around) for function in basis.functions]
        variables.append({"name": name, "basis": basis.text, "functions": functions})
    return variables


def _encode_function(function: Function, center: float, spread: float) -> Header:
    if function.kind == "user":
        return {"kind": "user", "name": function.name, "samples": own.samples(function, center, spread)}
    entry: Header = {"kind": function.kind, "order": int(function.order)}
    if function.kind == "gauss":
        assert not function.relative, "Gaussians are placed before anything is fitted on them"
        entry |= {"center": float(function.center), "width": float(function.width), "period": float(function.period)}
    return entry
