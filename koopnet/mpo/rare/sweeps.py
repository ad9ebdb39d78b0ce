"""One-site sweeps (ALS) that minimise a quadratic form over a train."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from koopnet.errors import KoopnetError
from koopnet.mpo.rare.forms import Environments
from koopnet.mpo.rare.functions import Train, tabulated

# Sweeps stop once one gains less than this share of the tolerance, or after so many.
SWEEP_SHARE, MOST_SWEEPS = 0.1, 8
# Added to a matrix's diagonal, as a share of it: the rounding of its entries.
RIDGE = 1e-15
# An entry below this quantile of the diagonal is small by cancellation, and has the rounding error of a larger one.
SMALL_ENTRY = 0.03


class Sweep(NamedTuple):
    """The state after one sweep."""

    bond: int
    basis: int
    value: float


class Problem(Protocol):
    """What is minimised, on one discretisation. Its first environment is that of ⟨f g⟩."""

    environments: list[Environments]
    rounding: float  # the relative error that rounding may have left; each solution raises it

    def solve(self, i: int, basis: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
        """The best core at site i, and the minimum."""

    def rates(self, train: Train, minimum: float) -> np.ndarray:
        """The figures that must converge."""


def factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower Cholesky factor, and the least addition to the diagonal that let it be taken."""
    diagonal = np.abs(matrix.diagonal())
    ridge = RIDGE * (diagonal + np.quantile(diagonal, SMALL_ENTRY))
    while np.isfinite(ridge).all():
        np.fill_diagonal(matrix, diagonal + ridge)
        try:
            return cholesky(matrix.T, lower=True, check_finite=False), ridge
        except LinAlgError:
            ridge = 30 * ridge + np.finfo(float).tiny
    raise KoopnetError("out of reach: the sweeps overflow. Use stronger noise, or narrow the ranges with bounds=.")


def _shift(problem: Problem, train: Train, i: int, rightwards: bool, extra: np.ndarray) -> np.ndarray:
    """Pass site i's functions on to the next, with `extra` (bond, n, ·) added, scaled to at most unit mean square.

    Returns the weights of those on the new bond.
    """
    cores, basis, mass = train.cores, train.bases[i].table, problem.environments[0]
    core = cores[i] if rightwards else cores[i].T
    both = np.concatenate([core, extra], axis=2)
    unitary, upper = np.linalg.qr(both.reshape(-1, both.shape[2]))
    unitary = unitary.reshape(*core.shape[:2], -1)
    if rightwards:
        grams = mass.lefts[i][:, :, 0].sum(axis=0)
    else:
        grams = np.einsum("kq,kqab->qab", mass.gibbs.joints[i], mass.rights[i][:, :, 0])
    values, vectors = np.linalg.eigh(grams)
    roots = np.sqrt(np.abs(values))[:, :, None] * vectors.swapaxes(1, 2)
    weighted = (roots @ np.tensordot(basis[0], unitary, (1, 1))).reshape(-1, len(upper))
    # A triangular change keeps the functions of rare states apart from common ones, which would be lost beside them.
    # The identity keeps it from magnifying functions that are small by cancellation, with their rounding errors.
    root = np.linalg.qr(np.vstack([weighted, np.eye(len(upper))]), mode="r")
    new, upper = unitary @ solve_triangular(root, np.eye(len(root))), root @ upper
    passed, j = upper[:, : core.shape[2]], i + 1 if rightwards else i - 1
    cores[i], cores[j] = (new, np.tensordot(passed, cores[j], 1)) if rightwards else (new.T, cores[j] @ passed.T)
    table = tabulated(basis, cores[i])
    for environment in problem.environments:
        environment.absorb(i, table, rightwards)
    return upper[:, core.shape[2] :]


def _pass(
    problem: Problem, train: Train, rightwards: bool, solve: bool, growth: int, rng: np.random.Generator, plain: bool
) -> float:
    """From one end to the other. Each bond grows by `growth` smooth random functions, or first by 1 if `plain`."""
    sites = list(range(len(train.cores)))[:: 1 if rightwards else -1]
    constant, minimum, problem.rounding = np.ones(1), math.nan, 0.0
    for i in sites:
        if solve:
            train.cores[i], minimum = problem.solve(i, train.bases[i].table, train.cores[i])
        if i != sites[-1]:
            bond, size = train.cores[i].shape[0 if rightwards else 2], train.cores[i].shape[1]
            extra = rng.standard_normal((bond, size, growth)) / (1.0 + np.arange(size)[:, None])
            if growth and plain:
                extra[:, :, 0] *= 1e-8  # decides only where the bond holds the constant already
                extra[:, 0, 0] += constant
            weights = _shift(problem, train, i, rightwards, extra)
            constant = weights[:, 0] if growth and plain else constant
    return minimum


def minimised(
    problem: Problem, start: Train, growth: int, tolerance: float, sweeps: list[Sweep], most: int = MOST_SWEEPS
) -> tuple[Train, float, float]:
    """Sweep from `start` with its bonds grown. Returns the train, the minimum, and the last sweeps' relative gain."""
    train, rng = Train(start.bases, list(start.cores)), np.random.default_rng(len(sweeps))
    _pass(problem, train, False, False, growth - growth // 2, rng, start.bond == 1)
    minima = [math.inf]
    for sweep in range(most):
        minima.append(_pass(problem, train, sweep % 2 == 0, True, 0 if sweep else growth // 2, rng, start.bond == 1))
        sweeps.append(Sweep(train.bond, min(core.shape[1] for core in train.cores), float(minima[-1])))
        gain = abs(minima[-2] / minima[-1] - 1)
        if gain < max(SWEEP_SHARE * tolerance, problem.rounding) and (sweep > 1 or not growth):  # new ones start slowly
            break
    return train, minima[-1], gain
