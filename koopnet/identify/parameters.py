"""The one parameter vector θ, and what each of its entries means."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import Term

# (row, term). With d states, row i < d is the equation of state i: x_i' = Σ θ · term(x, u). Row d + i is its
# sensor, which reads x_i + Σ θ · term(u): the constant term is an offset, and an input is direct feedthrough.
Key = tuple[int, Term]
Entries = dict[Key, float]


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
        """Every weight that is not zero, free or fixed."""
        return {key: w for key, w in (*zip(self.keys, self.values.tolist(), strict=True), *self.fixed.items()) if w}

    def at(self, values: np.ndarray) -> "Parameters":
        return replace(self, values=values)

    def widened(self, keys: Iterable[Key]) -> "Parameters":
        """The same model, with these further parameters at zero."""
        zeros = dict.fromkeys(keys, 0.0)
        return self.of(zeros | self.entries, self.fixed) if zeros else self

    def pruned(self) -> "Parameters":
        """The same model, without the parameters that are zero."""
        return self.of(self.entries, self.fixed)
