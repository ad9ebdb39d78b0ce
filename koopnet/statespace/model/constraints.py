"""Conserved sums Σ cᵢ xᵢ, as linear constraints on the weights: θ = θ₀ + N z.

A sum is conserved if, for each term, the weights in the equations add up to zero. So a term stands in several
equations at once, as a flux that leaves one variable and enters another. The columns of N are such fluxes: the null
vectors of least support, or circuits, of the sums' matrix.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice
from typing import Any

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.statespace.model.parameters import Parameters, Weight

# A relative size below this is rounding error.
ROUNDING = 1e-9
# The most subsets of the variables that are searched for circuits.
MOST_SUBSETS = 2000


def independent(matrix: np.ndarray) -> list[int]:
    """List the columns that the earlier ones do not span."""
    kept, basis = list[int](), np.zeros((len(matrix), 0))
    for k, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(rest)) > ROUNDING * np.linalg.norm(column):
            kept, basis = [*kept, k], np.column_stack([basis, rest / size])
    return kept


def _solved(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve for independent columns by elimination, which keeps integers exact, so that a flux cancels exactly."""
    rows = independent(matrix.T)
    found = np.linalg.solve(matrix[rows], target[rows])
    return found * (np.abs(found) * np.linalg.norm(matrix, axis=0) > ROUNDING * np.linalg.norm(target))


def circuits(matrix: np.ndarray) -> list[np.ndarray]:
    """List the null vectors of minimal support, each scaled so that its last non-zero entry is 1."""
    width, pivots = matrix.shape[1], independent(matrix)
    fundamental = [(*pivots, k) for k in range(width) if k not in pivots]
    found: dict[bytes, np.ndarray] = {}
    for *others, last in [*fundamental, *islice(combinations(range(width), len(pivots) + 1), MOST_SUBSETS)]:
        if len(independent(matrix[:, others])) == len(others):
            vector = np.zeros(width)
            vector[others], vector[last] = -_solved(matrix[:, others], matrix[:, last]), 1.0
            found.setdefault((vector != 0).tobytes(), vector / vector[np.flatnonzero(vector)[-1]])
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Fluxes:
    """θ = offset + mixing · z. Flux k is named by the weight `leads[k]`, and `values` is z at the present θ."""

    offset: np.ndarray
    mixing: np.ndarray
    leads: np.ndarray
    values: np.ndarray

    def weights(self, z: np.ndarray) -> np.ndarray:
        """Return θ, with an exact zero wherever fluxes cancel."""
        found, sizes = self.offset + self.mixing @ z, np.abs(self.offset) + np.abs(self.mixing) @ np.abs(z)
        return found * (np.abs(found) > 1e-14 * sizes)


@dataclass(frozen=True, eq=False)
class Sums:
    """Conserved sums, with `weights` (sums, states). For a map, `carried` gives the state of each linear term."""

    weights: np.ndarray
    carried: Mapping[Term, int] = field(default_factory=dict)
    _circuits: dict[tuple[int, ...], list[np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    @property
    def members(self) -> list[int]:
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def groups(self, keys: Sequence[Weight]) -> dict[Term, list[int]]:
        """Return, for each term, the positions in `keys` of its weights in the equations of the sums' members."""
        found, members = defaultdict[Term, list[int]](list), set(self.members)
        for p, (row, term) in enumerate(keys):
            if row in members:
                found[term].append(p)
        return found

    def imbalance(self, entries: Mapping[tuple[int, Term], float], share: float = 1e-12) -> dict[Term, np.ndarray]:
        """Return, for each term that these weights leave unbalanced, what further weights must add to each sum.

        An imbalance below the fraction `share` of the weights is ignored.
        """
        parts = [(term, self.weights[:, i]) for term, i in self.carried.items()]
        parts += [(term, -w * self.weights[:, i]) for (i, term), w in entries.items()]
        totals, sizes = defaultdict[Term, Any](float), defaultdict[Term, Any](float)
        for term, part in parts:
            totals[term], sizes[term] = totals[term] + part, sizes[term] + np.abs(part)
        return {term: total for term, total in totals.items() if (np.abs(total) > share * sizes[term]).any()}

    def can_balance(self, rows: Sequence[int], debt: np.ndarray) -> bool:
        """Say whether weights in these equations can add `debt` to the sums."""
        return len(rows) not in independent(np.column_stack([self.weights[:, rows], debt]))

    def fluxes(self, theta: Parameters, *, others: bool = False, within: bool = False) -> Fluxes:
        """Return a basis of the fluxes among θ's keys, in which the largest weights follow from the others.

        `others` adds every further circuit that brings in a weight that is zero, and `within` adds all further ones.
        """
        size, groups, imbalance = (
            len(theta),
            self.groups(theta.free_weights),
            self.imbalance(Parameters.of({}, theta.fixed).weights),
        )
        offset, tied = np.zeros(size), {p for places in groups.values() for p in places}
        columns = [(p, [p], np.ones(1), theta.values[p]) for p in range(size) if p not in tied]
        for term, places in groups.items():
            ranked = sorted(places, key=lambda p: -abs(theta.values[p] * self.weights[:, theta.equations[p]]).max())
            pivots = [ranked[k] for k in independent(self.weights[:, theta.equations[ranked]])]
            matrix, supports = self.weights[:, theta.equations[pivots]], set()
            if term in imbalance:
                offset[pivots] = _solved(matrix, imbalance[term])
            for p in (p for p in places if p not in pivots):
                vector = np.append(-_solved(matrix, self.weights[:, theta.equations[p]]), 1.0)
                columns.append((p, [*pivots, p], vector, theta.values[p]))
                supports.add(frozenset(np.array([*pivots, p])[vector != 0].tolist()))
            rows = tuple(theta.equations[places].tolist())
            if (others or within) and rows not in self._circuits:
                self._circuits[rows] = circuits(self.weights[:, rows])
            for vector in self._circuits[rows] if others or within else ():
                support = np.array(places)[vector != 0].tolist()
                if frozenset(support) not in supports and (within or not theta.values[support].all()):
                    columns.append((support[-1], places, vector, 0.0))
        columns.sort(key=lambda column: column[0] >= len(theta.free_weights))  # weights come first, as in θ
        mixing = np.zeros((size, len(columns)))
        for k, (_, places, vector, _) in enumerate(columns):
            mixing[places, k] = vector
        leads, values = (
            np.array([c[0] for c in columns], dtype=np.int64),
            np.array([c[3] for c in columns], dtype=float),
        )
        return Fluxes(offset, mixing, leads, values)
