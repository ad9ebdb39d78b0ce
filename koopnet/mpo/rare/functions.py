"""A function of the state as a train, on bases that suit the stationary density."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.mpo.rare.axes import Axis, Panels
from koopnet.mpo.rare.gibbs import Gibbs
from koopnet.train.chains import Cores

# A grid has at least this many cells for each wave, so that it integrates their products with the density.
CELLS_PER_WAVE = 2
# The weight that chooses a basis never falls below this share, which keeps the functions bounded in the tails.
FLOOR = 1e-6
# Functions are normalised as if no cell were less likely than this. Larger values on rare cells would multiply along
# the train, and their rounding errors with them.
LEAST_MASS = 1e-3


@dataclass(frozen=True, eq=False)
class SiteBasis:
    """Combinations (waves, n) of an axis's waves, orthonormal under the `masses` of its cells. The first is one."""

    axis: Axis
    masses: np.ndarray
    combinations: np.ndarray

    @classmethod
    def of(cls, axis: Axis, masses: np.ndarray, size: int) -> "SiteBasis":
        """The slowest eigenfunctions of the marginal at twice the noise, which resolve both wells and barriers.

        On panels all functions stay, since a kink is not slow.
        """
        weights = np.sqrt(masses / masses.max()) + FLOOR
        waves = axis.waves(max(axis.count // CELLS_PER_WAVE, size), axis.points)
        span = _slowest(waves, weights / weights.sum())[:, : None if isinstance(axis, Panels) else size]
        masses = (masses + LEAST_MASS) / (masses + LEAST_MASS).sum()
        return cls(axis, masses, span @ _slowest(waves @ span, masses))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Values and slopes, (2, len(x), n)."""
        return self.axis.waves(len(self.combinations), x) @ self.combinations

    @cached_property
    def table(self) -> np.ndarray:
        return self(self.axis.points)

    @property
    def size(self) -> int:
        return self.combinations.shape[1]

    def fit(self, values: np.ndarray) -> np.ndarray:
        """The weights (n, ·) of the functions with these values (q, ·) on the grid."""
        return (self.table[0].T * self.masses) @ values


@dataclass(frozen=True)
class Nodes:
    """The basis whose weights are a function's values at the points of an axis."""

    axis: Axis

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.axis.interpolation(x)


def _slowest(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormal combinations by rising mean square slope. Square roots keep the digits of small weights."""
    values, slopes = np.sqrt(weights)[:, None] * table
    upper = np.asarray(np.linalg.qr(values, mode="r"))
    inverse = solve_triangular(upper * np.sign(upper[0, 0]), np.eye(len(upper)))
    inverse[:, 1:] = inverse[:, 1:] @ np.linalg.svd(slopes @ inverse[:, 1:], full_matrices=False)[2][::-1].T
    return inverse


def bases_for(gibbs: Gibbs, size: int) -> list[SiteBasis]:
    return [SiteBasis.of(axis, gibbs.masses(i), size | axis.periodic) for i, axis in enumerate(gibbs.axes)]


Basis = TypeVar("Basis", SiteBasis, Nodes)


@dataclass(frozen=True, eq=False)
class Train(Generic[Basis]):
    """f(x) = Π_i Σ_n cores[i][:, n, :] · bases[i](x_i)[n]."""

    bases: Sequence[Basis]
    cores: Cores

    @staticmethod
    def product(bases: Sequence[SiteBasis], factors: Sequence[np.ndarray] | None = None) -> "Train[SiteBasis]":
        """A product of functions with these values on the grids; by default the constant one."""
        if factors is None:
            return Train(bases, [np.eye(basis.size, 1)[None] for basis in bases])
        return Train(bases, [basis.fit(factor[:, None])[None] for basis, factor in zip(bases, factors, strict=True)])

    @property
    def bond(self) -> int:
        return max(map(len, self.cores))

    def tables(self, axes: Sequence[Axis]) -> list[np.ndarray]:
        """Each core's values and slopes on a grid."""
        return [
            tabulated(basis(axis.points), core) for basis, core, axis in zip(self.bases, self.cores, axes, strict=True)
        ]

    def on(self, bases: Sequence[SiteBasis]) -> "Train[SiteBasis]":
        """The nearest function on other bases."""
        changes = (new.fit(old(new.axis.points)[0]) for old, new in zip(self.bases, bases, strict=True))
        return Train(bases, [change @ core for change, core in zip(changes, self.cores, strict=True)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The values at (m, d) points in the order of the sites."""
        carried = np.ones((len(points), 1))
        for basis, core, x in zip(self.bases, self.cores, points.T, strict=True):
            carried = np.einsum("mnb,mn->mb", np.tensordot(carried, core, 1), basis(x)[0])
        return carried[:, 0]


def tabulated(table: np.ndarray, core: np.ndarray) -> np.ndarray:
    """A core's values and slopes, (2, q, left, right)."""
    return np.tensordot(table, core, (2, 1))
