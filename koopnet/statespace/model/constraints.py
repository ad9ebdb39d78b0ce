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

from koopnet.dictionary.expansion import expanded
from koopnet.dictionary.expressions import Expression, variable
from koopnet.dictionary.parsing import Parser, Source
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing
from koopnet.statespace.model.parameters import Entries, Key, Parameters

# A share this small is rounding.
ROUNDING = 1e-9
# Beyond so many sets of variables, only the first are looked at for circuits.
MOST_SUBSETS = 2000


def parsed(conserve: Any, names: Sequence[str]) -> np.ndarray | None:
    """(sums, len(names)): the weights of independent sums, from texts such as "S + 2*I"; None if there are none."""
    texts = [conserve] if isinstance(conserve, str) else conserve
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise KoopnetError(f'conserve must be a list of sums such as ["S + I + R"], not {conserve!r}')
    weights = np.array([_weights(text, list(names)) for text in texts]).reshape(-1, len(names))
    return weights[independent(weights.T)] if texts else None


def _weights(text: str, names: list[str]) -> np.ndarray:
    source, weights = Source(text, names), np.zeros(len(names))

    def meaning(name: str, at: int) -> Expression:
        if name not in names:
            raise source.error(at, f"{name} is not among the variables, which are {listing(names, 12)}")
        return variable(names.index(name))

    try:
        if "=" in text and not any("=" in name for name in names):
            raise source.error(text.index("="), "give the sum alone. Each run's total is found from the data")
        summands = expanded(Parser(source, 0, len(text), meaning).whole())
    except KoopnetError as error:
        raise KoopnetError(f"conserve, {error}") from None
    for weight, factors in summands:
        if len(factors) > 1 or any(node.kind != "variable" or power != 1 for node, power in factors):
            raise KoopnetError(f"conserve takes sums of variables with numbers as weights, and {text!r} is not one")
        weights[[node.index for node, _ in factors]] += weight
    if not weights.any() or not np.isfinite(weights).all():
        raise KoopnetError(f"conserve has {text!r}, which is no sum of variables")
    return weights


def independent(matrix: np.ndarray) -> list[int]:
    """The columns that the earlier ones do not span."""
    kept, basis = list[int](), np.zeros((len(matrix), 0))
    for k, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(rest)) > ROUNDING * np.linalg.norm(column):
            kept, basis = [*kept, k], np.column_stack([basis, rest / size])
    return kept


def _solved(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For independent columns. Elimination keeps whole numbers whole, so that a flux has exactly opposite signs."""
    rows = independent(matrix.T)
    found = np.linalg.solve(matrix[rows], target[rows])
    return found * (np.abs(found) * np.linalg.norm(matrix, axis=0) > ROUNDING * np.linalg.norm(target))


def circuits(matrix: np.ndarray) -> list[np.ndarray]:
    """The null vectors of least support, each with a 1 in its last place."""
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
    """θ = offset + mixing · z. Flux k stands for the weight `leads[k]`; those that θ holds have z = that weight."""

    offset: np.ndarray
    mixing: np.ndarray
    leads: np.ndarray
    values: np.ndarray

    def weights(self, z: np.ndarray) -> np.ndarray:
        """θ, with an exact zero wherever fluxes cancel."""
        found, sizes = self.offset + self.mixing @ z, np.abs(self.offset) + np.abs(self.mixing) @ np.abs(z)
        return found * (np.abs(found) > 1e-14 * sizes)


@dataclass(frozen=True, eq=False)
class Sums:
    """`weights` is (sums, states). For a map, which must hand each state on, `carried` has the states' own terms."""

    weights: np.ndarray
    carried: Mapping[Term, int] = field(default_factory=dict)
    _circuits: dict[tuple[int, ...], list[np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    @property
    def members(self) -> list[int]:
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    def groups(self, keys: Sequence[Key]) -> dict[Term, list[int]]:
        """For each term, where its weights in the members' equations stand among the keys."""
        found, members = defaultdict[Term, list[int]](list), set(self.members)
        for p, (row, term) in enumerate(keys):
            if row in members:
                found[term].append(p)
        return found

    def owed(self, entries: Entries, share: float = 1e-12) -> dict[Term, np.ndarray]:
        """For each term that these weights leave out of balance, what further weights must add to each sum.

        An imbalance within this `share` of the weights does not count.
        """
        parts = [(term, self.weights[:, i]) for term, i in self.carried.items()]
        parts += [(term, -w * self.weights[:, i]) for (i, term), w in entries.items() if i < self.weights.shape[1]]
        totals, sizes = defaultdict[Term, Any](float), defaultdict[Term, Any](float)
        for term, part in parts:
            totals[term], sizes[term] = totals[term] + part, sizes[term] + np.abs(part)
        return {term: total for term, total in totals.items() if (np.abs(total) > share * sizes[term]).any()}

    def can_pay(self, rows: Sequence[int], debt: np.ndarray) -> bool:
        """Whether weights in these equations can add this to the sums."""
        return len(rows) not in independent(np.column_stack([self.weights[:, rows], debt]))

    def fluxes(self, theta: Parameters, *, rivals: bool = False, within: bool = False) -> Fluxes:
        """A basis of the fluxes among these keys, in which the largest weights follow from the others.

        With `rivals`, also every other circuit that brings in a weight that is zero; with `within`, every other.
        """
        size, groups, owed = len(theta), self.groups(theta.keys), self.owed(theta.fixed)
        offset, tied = np.zeros(size), {p for places in groups.values() for p in places}
        columns = [(p, [p], np.ones(1), theta.values[p]) for p in range(size) if p not in tied]
        for term, places in groups.items():
            ranked = sorted(places, key=lambda p: -abs(theta.values[p] * self.weights[:, theta.keys[p][0]]).max())
            pivots = [ranked[k] for k in independent(self.weights[:, theta.rows[ranked]])]
            matrix, supports = self.weights[:, theta.rows[pivots]], set()
            if term in owed:
                offset[pivots] = _solved(matrix, owed[term])
            for p in (p for p in places if p not in pivots):
                vector = np.append(-_solved(matrix, self.weights[:, theta.rows[p]]), 1.0)
                columns.append((p, [*pivots, p], vector, theta.values[p]))
                supports.add(frozenset(np.array([*pivots, p])[vector != 0].tolist()))
            rows = tuple(theta.rows[places].tolist())
            if (rivals or within) and rows not in self._circuits:
                self._circuits[rows] = circuits(self.weights[:, rows])
            for vector in self._circuits[rows] if rivals or within else ():
                support = np.array(places)[vector != 0].tolist()
                if frozenset(support) not in supports and (within or not theta.values[support].all()):
                    columns.append((support[-1], places, vector, 0.0))
        mixing = np.zeros((size, len(columns)))
        for k, (_, places, vector, _) in enumerate(columns):
            mixing[places, k] = vector
        leads, values = (
            np.array([c[0] for c in columns], dtype=np.int64),
            np.array([c[3] for c in columns], dtype=float),
        )
        return Fluxes(offset, mixing, leads, values)
