"""The reduced Koopman matrix M, with φ(y) ≈ M φ(x), by least squares on the moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.koopman.estimation.moments import Moments
from koopnet.linalg import independent_columns, scaled_condition, triangle

# A feature nearer than this to the span of those before it, as a share of its size, is a combination of
# them: accurately integrated data are good to about 1e-11, and rounding leaves a few digits below that.
DEPENDENT = 1e-9
# A feature this near that span is a combination of them plus noise, if this share of the remainder is new at
# every step. White noise gives 1.
SLIGHT = 0.03
UNPREDICTABLE = 0.8


@dataclass(frozen=True, eq=False)
class Reduced:
    """The least-squares problem on the k features that are independent on the data, out of r.

    Attributes:
        kept: those features.
        expand: (r, k), every feature as a combination of the kept ones.
        factor: the 2k × 2k moments of the kept features.
    """

    kept: np.ndarray
    expand: np.ndarray
    factor: np.ndarray

    @cached_property
    def change(self) -> np.ndarray:
        """M − I, (k, k)."""
        k = len(self.kept)
        return solve_triangular(self.gram_root, self.factor[:k, k:]).T

    @property
    def gram_root(self) -> np.ndarray:
        """R such that the combination w of features has the norm |R w| on the data."""
        return self.factor[: len(self.kept), : len(self.kept)]

    @property
    def condition(self) -> float:
        """An estimate of the condition number of the features, each scaled to unit norm."""
        return scaled_condition(self.gram_root)

    def noise_share(self, observables: np.ndarray) -> float:
        """The share of these rows (·, k) of M − I that lies along relations which only noise keeps from being exact.

        Such a relation is a feature that the earlier ones nearly span, and whose remainder cannot be predicted.
        """
        k, root = len(self.kept), self.gram_root
        sizes = np.linalg.norm(root, axis=0)
        slight = np.flatnonzero(np.abs(np.diag(root)) < SLIGHT * sizes)
        remainders = solve_triangular(root, np.eye(k)[:, slight], check_finite=False)  # each of unit norm on the data
        noisy = np.linalg.norm(self.factor[k:, k:] @ remainders, axis=0) > UNPREDICTABLE
        parts = self.factor[:k, k:] @ observables.T
        whole = sizes[:, None] * solve_triangular(root, parts, check_finite=False)
        spurious = sizes[:, None] * (remainders[:, noisy] @ parts[slight[noisy]])
        return float(np.linalg.norm(spurious) / (np.linalg.norm(whole) + DEPENDENT * sizes[0]))

    def misfit(self, observables: np.ndarray) -> np.ndarray:
        """For each row of `observables` (·, k), the share of its change over a step that M does not predict."""
        k = len(self.kept)
        change = self.factor[:, k:] @ observables.T
        floor = DEPENDENT * np.linalg.norm(self.gram_root @ observables.T, axis=0) + np.finfo(float).tiny
        return np.linalg.norm(change[k:], axis=0) / np.maximum(np.linalg.norm(change, axis=0), floor)


def independent_features(moments: Moments, protected: int, standardized: bool) -> np.ndarray:
    """The features that are not combinations of earlier ones; low degrees come first, so they are kept."""
    root = moments.factor[: moments.rank, : moments.rank]
    sizes = np.linalg.norm(root, axis=0)
    if standardized:  # then the protected terms are of order one, unless they are rounding errors
        sizes[:protected] = np.maximum(sizes[:protected], sizes[0])
    if (np.abs(np.diag(root)) > DEPENDENT * sizes).all():
        return np.arange(moments.rank)
    return independent_columns(root, DEPENDENT * sizes)


def reduce(moments: Moments, kept: np.ndarray) -> Reduced:
    """The problem for M on the features `kept`."""
    r, k = moments.rank, len(kept)
    factor, expand = moments.factor, np.eye(r)[:, kept]
    if k < r:
        dropped = np.setdiff1d(np.arange(r), kept)
        factor = triangle(factor[:, np.concatenate([kept, r + kept, dropped])])
        expand[dropped] = solve_triangular(factor[:k, :k], factor[:k, 2 * k :]).T
        factor = factor[: 2 * k, : 2 * k]
    return Reduced(kept, expand, factor)


def held_out_errors(fitted: Moments, held: Moments, kept: np.ndarray, ranks: list[int], rows: np.ndarray) -> np.ndarray:
    """For each rank, the relative error on `held` of the step of the features `rows`, from the first `rank`."""
    columns = np.concatenate([kept, fitted.rank + rows])
    complete = len(kept) == fitted.rank
    fit = fitted.factor[:, columns] if complete else triangle(fitted.factor[:, columns])
    test, errors = held.factor[:, columns], np.full(len(ranks), np.inf)
    sizes = np.maximum(np.linalg.norm(fit[:, len(kept) :], axis=0), DEPENDENT * abs(fit[0, 0]))
    sizes *= np.sqrt(len(rows) * held.count / max(fitted.count, 1))
    for index, rank in enumerate(ranks):
        k = int(np.searchsorted(kept, rank))
        if np.diag(fit)[:k].all():
            weights = solve_triangular(fit[:k, :k], fit[:k, len(kept) :])
            errors[index] = np.linalg.norm((test[:, len(kept) :] - test[:, :k] @ weights) / sizes)
    return errors
