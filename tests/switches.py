"""Markov chains whose slowest eigenfunction is a product of many variables, with their exact timescales."""

import numpy as np
from scipy.linalg import expm


def trapped(bits, idle, steps, seed=0):
    """Angles in two wells each. All flip at rate 0.7, but seldom while the first `bits` are all in the upper well.

    Returns the angles, whether each snapshot is trapped, and the exact slowest timescale.
    """
    rng, size = np.random.default_rng(seed), 2**bits
    rates = 0.7 * np.array([[bin(a ^ b).count("1") == 1 for b in range(size)] for a in range(size)])
    rates[-1] /= size
    rates -= np.diag(rates.sum(axis=1))
    bounds, path = expm(rates).cumsum(axis=1)[:, :-1], np.zeros(steps, dtype=int)
    for k, draw in enumerate(rng.random(steps - 1)):
        path[k + 1] = np.searchsorted(bounds[path[k]], draw)
    wells = np.column_stack([(path[:, None] >> np.arange(bits)) & 1, rng.integers(2, size=(steps, idle))])
    angles = np.where(wells, 1.2, -1.9) + 0.25 * rng.normal(size=wells.shape)
    return angles, path == size - 1, -1 / np.sort(np.linalg.eigvals(rates).real)[-2]


def timescale(values):
    """From the autocorrelation of a series over one step."""
    return -1 / np.log(np.corrcoef(values[:-1], values[1:])[0, 1])


def slowest(generator):
    return max((mode for mode in generator.modes() if abs(mode.eigenvalue) > 1e-8), key=lambda mode: mode.rate)
