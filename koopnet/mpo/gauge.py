"""The norm in which states are truncated.

Among raw moments the highest powers are the largest, so a plain SVD keeps them and loses the means. After each
variable is centred and divided by a length well above its spread, a moment's size falls with its degree, and
an SVD keeps the means first, then the covariances, and so on.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.dictionary.bases import Basis
from koopnet.dictionary.product import Dictionary
from koopnet.train.chains import Cores, gauged

# A variable's length is this many standard deviations, so each degree weighs that much less than the one before.
SPREADS = 30.0
# It is also at least this share of the mean, or undoing the gauge would magnify rounding errors.
MEANS = 0.25


def marginals(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each site, the entries of a state in which every other site holds the constant."""
    rights = [np.ones(1)]
    for core in cores[:0:-1]:
        rights.append(core[:, 0] @ rights[-1])
    left, found = np.ones(1), []
    for core, right in zip(cores, reversed(rights), strict=True):
        found.append(left @ (core @ right))
        left = left @ core[:, 0]
    return found


@functools.lru_cache(maxsize=256)
def _polynomials(basis: Basis) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Where a basis's polynomials stand, the matrix that makes them from 1, x, x², …, and its inverse."""
    indices = [index for index, function in enumerate(basis.functions) if function.is_polynomial]
    series = np.array(
        [np.pad(basis.functions[i].power_series(), (0, len(indices) - 1 - k)) for k, i in enumerate(indices)]
    )
    return indices, series, solve_triangular(series, np.eye(len(series)), lower=True)


def _power_moments(basis: Basis, marginal: np.ndarray) -> np.ndarray:
    """E[1], E[x], E[x²], … from the means of a basis's functions."""
    indices, _, powers = _polynomials(basis)
    return powers @ marginal[indices]


@functools.lru_cache(maxsize=64)
def _binomials(size: int) -> np.ndarray:
    return np.array([[float(math.comb(k, j)) for j in range(size)] for k in range(size)])


def _affine(size: int, offset: float, slope: float) -> np.ndarray:
    """The matrix that makes the powers of offset + slope · x from those of x."""
    k = np.arange(size)
    return _binomials(size) * offset ** np.maximum(k[:, None] - k, 0) * slope**k


def location(dictionary: Dictionary, means: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's mean and variance from the `marginals`; zero where its basis does not hold them."""
    moments = [_power_moments(basis, mean) for basis, mean in zip(dictionary.bases, means, strict=True)]
    centers = np.array([m[1] if len(m) > 1 else 0.0 for m in moments])
    return centers, np.array([m[2] - m[1] ** 2 if len(m) > 2 else 0.0 for m in moments])


@dataclass(frozen=True, eq=False)
class Gauge:
    """Moments become T m and coefficients T⁻ᵀ c, with one lower triangular T for each site.

    The matrices may run on beyond the states' sites, over the higher powers that an operator reaches.
    """

    forward: Sequence[np.ndarray]
    inverse: Sequence[np.ndarray]

    @classmethod
    def plain(cls, dictionary: Dictionary) -> "Gauge":
        units = [np.eye(n) for n in dictionary.shape]
        return cls(units, units)

    def dual(self) -> "Gauge":
        """The gauge of the observables."""
        return Gauge([matrix.T for matrix in self.inverse], [matrix.T for matrix in self.forward])

    def enter(self, cores: Cores) -> Cores:
        return gauged(cores, [m[: c.shape[1], : c.shape[1]] for m, c in zip(self.forward, cores, strict=True)])

    def leave(self, cores: Cores) -> Cores:
        return gauged(cores, [m[: c.shape[1], : c.shape[1]] for m, c in zip(self.inverse, cores, strict=True)])

    def operator(self, cores: Cores, shape: Sequence[int]) -> Cores:
        """T L T⁻¹ cut down to `shape`, so that what is dropped are centred powers."""
        return [
            (forward[:n] @ core.transpose(0, 3, 1, 2) @ inverse[:, :n]).transpose(0, 2, 3, 1)
            for forward, core, inverse, n in zip(self.forward, cores, self.inverse, shape, strict=True)
        ]


def centered(
    dictionary: Dictionary,
    means: Sequence[np.ndarray],
    *,
    least: np.ndarray | float = 0.0,
    spreads: float = SPREADS,
    wide: Dictionary | None = None,
) -> Gauge:
    """The gauge for a distribution with these `marginals`.

    Each variable's length is `spreads` standard deviations, and at least `least`. `wide` continues the bases.
    """
    centers, variances = location(dictionary, means)
    lengths = np.maximum(np.maximum(spreads * np.sqrt(np.abs(variances)), MEANS * np.abs(centers)), least)
    lengths[lengths == 0] = lengths.max() or 1.0
    forwards, inverses = [], []
    for basis, mean, center, length in zip((wide or dictionary).bases, means, centers, lengths, strict=True):
        shifts = np.concatenate([mean, np.zeros(len(basis) - len(mean))])
        sizes = spreads * np.maximum(np.abs(shifts), 1.0)  # waves and Gaussians are of order one
        forward, inverse = np.diag(1 / sizes), np.diag(sizes)
        forward[:, 0], inverse[:, 0] = -shifts / sizes, shifts
        indices, series, powers = _polynomials(basis)
        forward[np.ix_(indices, indices)] = _affine(len(indices), -center / length, 1 / length) @ powers
        inverse[np.ix_(indices, indices)] = series @ _affine(len(indices), center, length)
        forwards.append(forward)
        inverses.append(inverse)
    return Gauge(forwards, inverses)
