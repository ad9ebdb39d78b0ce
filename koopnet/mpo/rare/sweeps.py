"""One-site sweeps (ALS) that minimise a quadratic form over a train."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from koopnet.errors import KoopnetError
from koopnet.mpo.rare.forms import Environments
from koopnet.mpo.rare.functions import Train, tabulated
from koopnet.mpo.rare.limits import checkpoint
from koopnet.train.sweep import sweep

# Sweeps stop once one gains less than this share of the tolerance, or after so many.
SWEEP_SHARE, MOST_SWEEPS = 0.1, 8
# Added to a matrix's diagonal, as a share of it: the rounding of its entries.
RIDGE = 1e-15
# An entry below this quantile of the diagonal is small by cancellation, and has the rounding error of a larger one.
SMALL_ENTRY = 0.03
# Where the sweeps scatter, the error of their median is this many median deviations: about two standard errors.
SCATTER = 2.0


class Sweep(NamedTuple):
    """The state after one sweep."""

    bond: int
    basis: int
    value: float


class Problem(Protocol):
    """What is minimised, on one discretisation. Its first environment is that of ⟨f g⟩."""

    environments: list[Environments]
    variational: bool  # if not, the values scatter about the true one instead of falling towards it
    rounding: float  # the relative error that rounding may have left; each solution raises it

    def solve(self, i: int, basis: np.ndarray, core: np.ndarray) -> tuple[np.ndarray, float]:
        """The best core at site i, and the minimum."""

    def rates(self, train: Train, minimum: float) -> np.ndarray:
        """The figures that must converge."""


def ridge_of(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.abs(matrix.diagonal())
    return RIDGE * (diagonal + np.quantile(diagonal, SMALL_ENTRY))


def factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower Cholesky factor, and the least addition to the diagonal that let it be taken."""
    diagonal, ridge = np.abs(matrix.diagonal()), ridge_of(matrix)
    while np.isfinite(ridge).all():
        np.fill_diagonal(matrix, diagonal + ridge)
        try:
            return cholesky(matrix.T, lower=True, check_finite=False), ridge
        except LinAlgError:
            ridge = 30 * ridge + np.finfo(float).tiny
    raise KoopnetError("out of reach: the sweeps overflow. Use stronger noise, or narrow the ranges with bounds=.")


class _Pass:
    """One sweep's update. Each bond grows by `growth` smooth random functions, or first by 1 if `plain`."""

    def __init__(self, problem: Problem, train: Train, growth: int, rng: np.random.Generator, plain: bool) -> None:
        self.problem, self.bases, self.growth, self.rng, self.plain = problem, train.bases, growth, rng, plain
        self.constant, self.values, problem.rounding = np.ones(1), list[float](), 0.0

    def solved(self, site: int, core: np.ndarray) -> np.ndarray:
        checkpoint(f"bond {len(core)}, basis {core.shape[1]}")
        core, value = self.problem.solve(site, self.bases[site].table, core)
        self.values.append(value)
        return core

    def split(self, site: int, core: np.ndarray, rightwards: bool) -> tuple[np.ndarray, np.ndarray]:
        extra = self.rng.standard_normal((*core.shape[:2], self.growth)) / (1.0 + np.arange(core.shape[1])[:, None])
        if seeded := self.growth and self.plain:
            extra[:, :, 0] *= 1e-8  # decides only where the bond holds the constant already
            extra[:, 0, 0] += self.constant
        table = self.bases[site].table
        basis, weights = _factors(self.problem.environments[0], site, table, np.dstack([core, extra]), rightwards)
        self.constant = weights[:, core.shape[2]] if seeded else self.constant
        values = tabulated(table, basis if rightwards else basis.T)
        for environment in self.problem.environments:
            environment.absorb(site, values, rightwards)
        return basis, weights[:, : core.shape[2]]


def _factors(
    mass: Environments, i: int, basis: np.ndarray, core: np.ndarray, rightwards: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A core as functions of at most unit mean square, and their weights."""
    unitary, upper = np.linalg.qr(core.reshape(-1, core.shape[2]))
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
    return unitary @ solve_triangular(root, np.eye(len(root))), root @ upper


def first_solved(problem: Problem, start: Train) -> tuple[Train, float]:
    """The train with the best first core, and the minimum."""
    train = Train(start.bases, list(start.cores))
    sweep(train.cores, update := _Pass(problem, train, 0, np.random.default_rng(0), False), False, solve=False)
    train.cores[0] = update.solved(0, train.cores[0])
    return train, update.values[0]


def minimised(
    problem: Problem, start: Train, growth: int, tolerance: float, sweeps: list[Sweep], most: int = MOST_SWEEPS
) -> tuple[Train, float, float]:
    """Sweep from `start` with its bonds grown. Returns the train, the minimum, and the last sweeps' relative gain."""
    train, rng = Train(start.bases, list(start.cores)), np.random.default_rng(len(sweeps))
    sweep(train.cores, _Pass(problem, train, growth - growth // 2, rng, start.bond == 1), False, solve=False)
    minima = [math.inf]
    for turn in range(most if problem.variational or most < MOST_SWEEPS else 2 * most):
        sweep(
            train.cores,
            update := _Pass(problem, train, 0 if turn else growth // 2, rng, start.bond == 1),
            turn % 2 == 0,
        )
        minima.append(update.values[-1] if problem.variational else float(np.median(update.values)))
        sweeps.append(Sweep(train.bond, min(core.shape[1] for core in train.cores), float(minima[-1])))
        gain = abs(minima[-2] / minima[-1] - 1)
        if not problem.variational:  # one sweep agrees with the next by chance, so five must
            gain = float(np.ptp(minima[-5:]) / minima[-1])
        if gain < max(SWEEP_SHARE * tolerance, problem.rounding) and (turn > 1 or not growth):  # new ones start slowly
            break
    if problem.variational or len(minima) < 4:
        return train, minima[-1], gain
    value = float(np.median(later := minima[2:]))
    sweeps[-1] = Sweep(sweeps[-1].bond, sweeps[-1].basis, value)
    return train, value, float(SCATTER * np.median(np.abs(np.divide(later, value) - 1)))
