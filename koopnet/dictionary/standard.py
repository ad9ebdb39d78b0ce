"""Standardised bases: the same span, centred and scaled on the data."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.dictionary.product import Dictionary

# A spread below this share of the mean is rounding: the variable is constant.
CONSTANT_SPREAD = 1e-12


def center_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation along the last axis; a constant's size stands in for its deviation."""
    size = np.nanmax(np.abs(values), axis=-1, keepdims=True)
    size[size == 0] = 1.0
    unit = values / size  # so that squares stay in range
    spread = np.nanstd(unit, axis=-1)
    return np.nanmean(unit, axis=-1) * size[..., 0], np.where(spread > CONSTANT_SPREAD, spread, 1.0) * size[..., 0]


@dataclass(frozen=True, eq=False)
class Standardizer:
    """ψ̃_i = T_i ψ_i for each variable.

    A polynomial of degree k becomes z^k with z = (x − shift) / scale. Each function but the constant then
    has its entry of `means` subtracted and is divided by its entry of `spreads`. Without `active`, T = I.
    """

    dictionary: Dictionary
    active: bool
    shift: np.ndarray
    scale: np.ndarray
    means: tuple[np.ndarray, ...]
    spreads: tuple[np.ndarray, ...]

    @classmethod
    def on(cls, dictionary: Dictionary, x: np.ndarray, active: bool = True) -> "Standardizer":
        """Standardise on the (m, d) sample x."""
        zeros, ones = (tuple(np.full(n, value) for n in dictionary.shape) for value in (0.0, 1.0))
        shift, scale = center_and_scale(x.T)
        plain = cls(dictionary, active, shift, scale, zeros, ones)
        if not active:
            return plain
        means, spreads = zip(*map(center_and_scale, plain.factors(x)), strict=True)
        for mean, spread, basis in zip(means, spreads, dictionary.bases, strict=True):
            mean[0] = 0.0
            for index, function in enumerate(basis.functions):
                if function.is_polynomial and spread[index] < math.sqrt(CONSTANT_SPREAD):
                    spread[index] = 1.0  # powers of a constant variable's rounding errors stay negligible
        return cls(dictionary, active, shift, scale, means, spreads)

    def damped(self, variance: float) -> "Standardizer":
        """With each variable's functions, but the constant, scaled so that their variances add up to this."""
        scales = [np.sqrt([1.0] + [(len(own) - 1) / variance] * (len(own) - 1)) for own in self.spreads]
        return replace(self, spreads=tuple(own * scale for own, scale in zip(self.spreads, scales, strict=True)))

    def factors(self, x: np.ndarray) -> list[np.ndarray]:
        """ψ̃_i(x_i), shape (n_i, m), evaluated without the cancellation that T_i ψ_i would suffer."""
        if not self.active:
            return self.dictionary.factors(x)
        factors = []
        for i, (basis, column) in enumerate(zip(self.dictionary.bases, np.ascontiguousarray(x.T), strict=True)):
            values = np.empty((len(basis), len(column)))
            with np.errstate(all="ignore"):
                z, power = (column - self.shift[i]) / self.scale[i], np.ones(len(column))
                for row, function in zip(values, basis.functions, strict=True):
                    if function.is_polynomial:  # a basis holds them in order of degree, without gaps
                        row[:], power = power, power * z
                    else:
                        row[:] = function(column)
            self.dictionary.finite(i, values, column)
            factors.append((values - self.means[i][:, None]) / self.spreads[i][:, None])
        return factors

    def matrices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """(T_i, T_i⁻¹) for each variable. Both are lower triangular."""
        pairs = []
        for i, basis in enumerate(self.dictionary.bases):
            forward = np.eye(len(basis))
            if self.active:
                rows = [k for k, function in enumerate(basis.functions) if function.is_polynomial]
                own, powers = np.zeros((2, len(rows), len(rows)))
                z, power = np.array([-self.shift[i], 1.0]) / self.scale[i], np.ones(1)
                for degree, k in enumerate(rows):
                    own[degree, : degree + 1] = basis.functions[k].power_series()
                    powers[degree, : degree + 1], power = power, np.convolve(power, z)
                forward[np.ix_(rows, rows)] = solve_triangular(own, powers.T, lower=True, trans="T").T
                forward[:, 0] -= self.means[i]
                forward /= self.spreads[i][:, None]
            pairs.append((forward, solve_triangular(forward, np.eye(len(basis)), lower=True)))
        return pairs
