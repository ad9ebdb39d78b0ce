"""The one parameter vector θ, and what each of its entries means."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import ATOM, Term

# (row, term). With d states, row i < d is the equation of state i: x_i' = Σ θ · term(x, u). Row d + i is its
# sensor, which reads x_i + Σ θ · term(u): the constant term is an offset, and an input is direct feedthrough.
# Row 2 d holds the constants inside terms.
Key = tuple[int, Term]
Entries = dict[Key, float]

_INNER = ATOM + 1


def constant_key(states: int, index: int) -> Key:
    """The key of the constant that expressions know by this index."""
    return 2 * states, ((_INNER, index),)


def constant_index(key: Key) -> int | None:
    """The index of a constant inside terms; None for the key of a weight."""
    return key[1][0][1] if key[1] and key[1][0][0] == _INNER else None


@dataclass(frozen=True, eq=False)
class Parameters:
    """The free `values`, one for each of `keys` and ordered by row, and the weights `fixed` in advance."""

    keys: tuple[Key, ...]
    values: np.ndarray
    fixed: Entries

    @classmethod
    def of(cls, entries: Entries, fixed: Entries) -> "Parameters":
        keys = tuple(sorted(key for key in entries if key not in fixed))
        return cls(keys, np.array([entries[key] for key in keys], dtype=float), fixed)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.array([row for row, _ in self.keys], dtype=np.int64)

    @cached_property
    def entries(self) -> Entries:
        """Every constant, and every weight that is not zero, free or fixed."""
        pairs = (*zip(self.keys, self.values.tolist(), strict=True), *self.fixed.items())
        return {key: value for key, value in pairs if value or constant_index(key) is not None}

    @cached_property
    def inner(self) -> np.ndarray:
        """For each free value, whether it is a constant inside terms. Those come last."""
        return np.array([constant_index(key) is not None for key in self.keys], dtype=bool)

    @cached_property
    def constants(self) -> np.ndarray:
        """The constants, free or fixed, by their index."""
        found = {k: value for key, value in self.entries.items() if (k := constant_index(key)) is not None}
        return np.array([found.get(k, 0.0) for k in range(1 + max(found, default=-1))])

    def at(self, values: np.ndarray) -> "Parameters":
        return replace(self, values=values)

    def widened(self, keys: Iterable[Key]) -> "Parameters":
        """The same model, with these further parameters at zero."""
        zeros = dict.fromkeys(keys, 0.0)
        return self.of(zeros | self.entries, self.fixed) if zeros else self

    def pruned(self) -> "Parameters":
        """The same model, without the parameters that are zero."""
        return self.of(self.entries, self.fixed)
