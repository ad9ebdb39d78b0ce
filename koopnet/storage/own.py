"""The user's own functions. A file keeps their names and a few values, by which they are known again."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet.dictionary.bases import Basis
from koopnet.dictionary.functions import Function
from koopnet.dictionary.product import Dictionary
from koopnet.errors import KoopnetError

# Of both signs and several sizes, and none so round that two different functions would agree there.
PLACES = (-1.37, -0.41, 0.13, 0.59, 1.21)
# Another machine's math library moves the last digits, even of single precision; an edit moves more.
AGREEMENT = 1e-6

Samples = list[tuple[float, float]]


@dataclass(frozen=True)
class Wanted:
    """A function that a file names, in the basis of `names[variable]`."""

    names: tuple[str, ...]
    variable: int
    name: str
    samples: Samples


Supply = Callable[[Wanted], Function]


def samples(function: Function, center: float, spread: float) -> Samples:
    """(x, f(x)) at a few places around the data, leaving out those where f is not defined."""
    pairs = [(x, _value(function, x)) for x in (float(center + spread * place) for place in PLACES)]
    return [(x, value) for x, value in pairs if math.isfinite(x) and math.isfinite(value)]


def _value(function: Function, x: float) -> float:
    try:
        return float(function(np.array([x, x]))[0])
    except Exception:  # the user's code may refuse a place outside its domain in any way
        return math.nan


def stand_in(wanted: Wanted) -> Function:
    """A function that can be named and not called, which is enough to print a model."""
    return Function("user", name=wanted.name)


def supply_from(dictionary: Any, path: str) -> Supply:
    """Look functions up by name in `dictionary`, and refuse those whose values have changed."""
    if isinstance(dictionary, Dictionary):
        dictionary = dict(zip(dictionary.names, dictionary.bases, strict=True))
    listed = dictionary.values() if isinstance(dictionary, Mapping) else dictionary
    if not isinstance(dictionary, Basis | None) and not (
        isinstance(dictionary, Mapping | Sequence) and all(isinstance(basis, Basis) for basis in listed)
    ):
        raise KoopnetError(
            'dictionary must be a basis, or a list or dict of them, such as koopnet.Functions({"tanh": np.tanh})'
        )

    def supply(wanted: Wanted) -> Function:
        variable, basis = wanted.names[wanted.variable], dictionary
        if isinstance(dictionary, Mapping):
            basis = dictionary.get(variable)
        elif isinstance(dictionary, Sequence):
            basis = dictionary[wanted.variable] if wanted.variable < len(dictionary) else None
        for function in basis.functions if isinstance(basis, Basis) else ():
            if function.kind == "user" and function.name == wanted.name:
                _check_same(function, wanted.samples, variable, path)
                return replace(stand_in(wanted), call=function.call, slope=function.slope)
        raise KoopnetError(
            f"{path} uses your own function {wanted.name!r} of {variable}, and a model file holds no code. Pass the "
            f"basis again: koopnet.load(path, dictionary=koopnet.Functions({{{wanted.name!r}: ...}}))."
        )

    return supply


def _check_same(function: Function, saved: Samples, variable: str, path: str) -> None:
    size = float(np.median([abs(value) for _, value in saved])) if saved else 0.0
    for x, value in saved:
        if not abs((now := _value(function, x)) - value) <= AGREEMENT * max(size, abs(value)):
            raise KoopnetError(
                f"{function.name!r} is not the function with which {path} was saved: at {variable} = {x:.6g} it gave "
                f"{value:.9g}, and now gives {now:.9g}. Pass the original function, or fit again."
            )
