"""Singular functions of the Koopman operator, and their score (VAMP: Wu and Noé 2020)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import whole_number
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.moments import Moments, gather
from koopnet.koopman.estimation.reduced import DEPENDENT
from koopnet.koopman.estimation.update import pairs_for
from koopnet.koopman.reading import queries
from koopnet.koopman.spectra.sets import memberships


@dataclass(frozen=True, eq=False)
class SingularFunctions:
    """Pairs of functions, f of a state and g of its successor, that are most correlated. The constant is left out.

    They need neither detailed balance nor a stationary process.

    Attributes:
        values: the correlations, falling.
    """

    values: np.ndarray
    _initial: np.ndarray = field(repr=False)
    _final: np.ndarray = field(repr=False)
    _estimate: Estimate = field(repr=False)

    def _at(self, weights: np.ndarray, x: ArrayLike) -> np.ndarray:
        at, single = queries.states(self._estimate, x)
        values = queries.values_at(self._estimate, weights.T, at)
        return values[0] if single else values

    def initial(self, x: ArrayLike) -> np.ndarray:
        """f at states x, one column for each of `values`. They are orthonormal on the starts of the fitted pairs."""
        return self._at(self._initial, x)

    def final(self, y: ArrayLike) -> np.ndarray:
        """g at successors y, orthonormal on the ends of the fitted pairs."""
        return self._at(self._final, y)

    def score(self, x: Any, t: Any = None, *, y: Any = None) -> float:
        """The VAMP-2 score on these data: one, plus the squared correlations between the spans of f and g there.

        On data that were not fitted, a higher score means a better dictionary or frame.
        """
        estimate = self._estimate
        pairs = pairs_for(estimate, x, t, y)
        warn(*pairs.notes)
        moments = gather(pairs, estimate.standard, estimate.frame, [range(len(pairs))])
        return 1.0 + float(np.sum(_canonical(estimate, moments, self._initial, self._final)[0] ** 2))

    def coherent_sets(self, x: ArrayLike) -> np.ndarray:
        """(m, len(values) + 1), the share of each initial state in each set that stays together, the largest first."""
        return memberships(self.initial(x).reshape(-1, len(self.values)), len(self.values) + 1)


def _canonical(
    estimate: Estimate, moments: Moments, initial: np.ndarray, final: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The canonical correlations between two sets of functions (r, ·), and the functions that attain them."""
    starts, changes = np.hsplit(moments.factor, 2)
    one, sides = guards.constant(estimate.frame)[0], []
    for factor, weights in ((starts, initial), (starts + changes, final)):
        values, constant = factor @ weights, factor @ one
        sizes = np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
        means = constant @ values / max(constant @ constant, np.finfo(float).tiny)
        u, s, vh = np.linalg.svd((values - np.outer(constant, means)) / sizes, full_matrices=False)
        alive = s > DEPENDENT
        sides.append((u[:, alive], (weights - np.outer(one, means)) / sizes @ (vh[alive].T / s[alive])))
    u, s, vh = np.linalg.svd(sides[0][0].T @ sides[1][0], full_matrices=False)
    return s, np.sqrt(moments.count) * sides[0][1] @ u, np.sqrt(moments.count) * sides[1][1] @ vh.T


def singular_functions(estimate: Estimate, count: int) -> SingularFunctions:
    """The `count` leading ones on the estimate's frame."""
    count, kept = whole_number(count, "count", 1), np.eye(estimate.frame.rank)
    kept = kept[:, estimate.reduced.kept]
    moments = estimate.moments.symmetrized() if estimate.reversible else estimate.moments
    values, initial, final = _canonical(estimate, moments, kept, kept)
    if count > len(values):
        raise KoopnetError(f"count is {count}, and the frame has {len(values)} singular functions. Ask for fewer.")
    return SingularFunctions(values[:count], initial[:, :count], final[:, :count], estimate)
