"""Projecting on a train of dense cores with fewer multiplications.

A core's unfolding A, of b columns, is [I; B] · G after its rows are permuted, where G is b of its own rows. G is
pushed into the next core, so only B is multiplied: with sites of size 3, two thirds of the work.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack, lu, solve_triangular

# G is applied rather than pushed on once its condition, over its size, passes this; digits would be lost.
PUSHED_CONDITION = 1e3


@dataclass(frozen=True, eq=False)
class Step:
    """One site. Row k of the permuted unfolding is left[lefts[k]] · factor[index], for (index, rows) in `groups`."""

    lefts: np.ndarray
    groups: list[tuple[int, slice]]
    rest: np.ndarray  # Bᵀ
    gauge: np.ndarray | None  # Gᵀ, where it is applied


def skeleton(shape: Sequence[int], unfoldings: Sequence[np.ndarray]) -> list[Step]:
    """The steps for cores given as (left · n, right) matrices of full column rank."""
    steps, pushed = [], None
    for site, (n, unfolding) in enumerate(zip(shape, unfoldings, strict=True)):
        size, bond = unfolding.shape
        if pushed is not None:
            unfolding = (pushed @ unfolding.reshape(len(pushed), -1)).reshape(size, bond)
        places, lower, upper = lu(unfolding, p_indices=True, check_finite=False)
        order = np.argsort(places)
        rest = solve_triangular(lower[:bond], lower[bond:].T, trans="T", lower=True, unit_diagonal=True)
        pivots, others = (np.argsort(part % n, kind="stable") for part in (order[:bond], order[bond:]))
        order = np.concatenate([order[:bond][pivots], order[bond:][others]])
        cuts = [0, *(np.flatnonzero(np.diff(order % n)) + 1), size]
        groups = [(int(order[a] % n), slice(a, b)) for a, b in pairwise(cuts)]
        gauge = unfolding[order[:bond]]
        reciprocal = lapack.dgecon(np.tril(lower[:bond], -1) + upper, np.linalg.norm(gauge, 1))[0]
        applied = site == len(shape) - 1 or not reciprocal * PUSHED_CONDITION * bond > 1
        steps.append(Step(order // n, groups, rest[np.ix_(pivots, others)], gauge.T if applied else None))
        pushed = None if applied else gauge
    return steps


def project(steps: Sequence[Step], factors: Sequence[np.ndarray]) -> np.ndarray:
    """The train applied to m product states, given as one (n, m) array a site. Returns (rank, m)."""
    m = factors[0].shape[1]
    features, space = np.ones((1, m)), np.empty((max(len(step.lefts) for step in steps), m))
    for step, factor in zip(steps, factors, strict=True):
        rows, bond = space[: len(step.lefts)], len(step.rest)
        features.take(step.lefts, axis=0, out=rows, mode="clip")  # the default mode would buffer `out`
        ones = (factor == 1.0).all(axis=1)
        for index, group in step.groups:
            if not ones[index]:
                rows[group] *= factor[index]
        features = step.rest @ rows[bond:]
        features += rows[:bond]
        if step.gauge is not None:
            features = step.gauge @ features
    return features
