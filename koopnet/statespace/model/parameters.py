"""The parameter vector θ of a model, with a typed key for each entry that says what it is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopnet.dictionary.terms import Term


class Weight(NamedTuple):
    """The weight of a term in an equation: x_i' = Σ weight · term(x, u)."""

    equation: int
    term: Term


@dataclass(frozen=True, order=True)
class SensorWeight:
    """The weight of a term of the inputs that a sensor adds to its state. The term 1 makes it an offset."""

    state: int
    term: Term


@dataclass(frozen=True, order=True)
class Constant:
    """The constant that expressions know by this index."""

    index: int


Key = Weight | SensorWeight | Constant
Entries = dict[Key, float]
# The candidate library: the keys that selection may give a value.
Library = tuple[Key, ...]


def in_order(keys: Iterable[Key]) -> tuple[Key, ...]:
    """Sort keys: weights by equation and term, then the weights of sensors, and then constants."""
    return tuple(sorted(keys, key=lambda key: (isinstance(key, Constant), isinstance(key, SensorWeight), key)))


def as_entries(weights: Mapping[tuple[int, Term], float]) -> Entries:
    """Give typed keys to weights in the form {(equation, term): weight}, as a `Field` has them."""
    return {Weight(*key): weight for key, weight in weights.items()}


def weights_in(keys: Iterable[Key]) -> list[Weight]:
    return [key for key in keys if isinstance(key, Weight)]


@dataclass(frozen=True, eq=False)
class Parameters:
    """The free parameters, as `values` for the `keys` that `in_order` sorts, and the parameters that are `fixed`."""

    keys: tuple[Key, ...]
    values: np.ndarray
    fixed: Entries

    @classmethod
    def of(cls, entries: Entries, fixed: Entries) -> "Parameters":
        keys = in_order(key for key in entries if key not in fixed)
        return cls(keys, np.array([entries[key] for key in keys], dtype=float), fixed)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def entries(self) -> Entries:
        """Every constant, and every weight that is not zero, whether free or fixed."""
        pairs = (*zip(self.keys, self.values.tolist(), strict=True), *self.fixed.items())
        return {key: value for key, value in pairs if value or isinstance(key, Constant)}

    @cached_property
    def weights(self) -> dict[tuple[int, Term], float]:
        """The entries that are weights in equations."""
        return {key: value for key, value in self.entries.items() if isinstance(key, Weight)}

    @cached_property
    def sensors(self) -> dict[SensorWeight, float]:
        """The entries that are weights of sensors."""
        return {key: value for key, value in self.entries.items() if isinstance(key, SensorWeight)}

    @cached_property
    def free_weights(self) -> list[Weight]:
        """The leading keys, which are those of weights in equations."""
        return weights_in(self.keys)

    @cached_property
    def equations(self) -> np.ndarray:
        """The equation of each of the `free_weights`."""
        return np.array([key.equation for key in self.free_weights], dtype=np.int64)

    @cached_property
    def free_constants(self) -> list[Constant]:
        """The last keys, which are those of constants."""
        return [key for key in self.keys if isinstance(key, Constant)]

    @cached_property
    def is_constant(self) -> np.ndarray:
        """For each free value, whether it is a constant inside terms."""
        return np.arange(len(self)) >= len(self) - len(self.free_constants)

    @cached_property
    def constants(self) -> np.ndarray:
        """The values of the constants, free or fixed, by their index."""
        found = {key.index: value for key, value in self.entries.items() if isinstance(key, Constant)}
        return np.array([found.get(k, 0.0) for k in range(1 + max(found, default=-1))])

    def at(self, values: np.ndarray) -> "Parameters":
        return replace(self, values=values)

    def including(self, keys: Iterable[Key]) -> "Parameters":
        """Return the same model with these further free parameters, which are zero."""
        zeros = dict.fromkeys(keys, 0.0)
        return self.of(zeros | self.entries, self.fixed) if zeros else self

    def pruned(self) -> "Parameters":
        """Return the same model without the free weights that are zero."""
        return self.of(self.entries, self.fixed)

    def frozen(self) -> "Parameters":
        """Return the same model with nothing free."""
        return self.of({}, self.entries)
