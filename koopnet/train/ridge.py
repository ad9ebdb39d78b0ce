"""Polynomials of a few collective coordinates, as one train.

A slow function of many variables often depends on them through a few sums u = Σ g_k(x_k). Sweeps would need
thousands of weights to find that. But by the binomial theorem all polynomials of u share one train, whose bond
holds the powers of the partial sums, and only their coefficients are left to fit.
"""

from itertools import product

import numpy as np
import scipy

from koopnet.train.als import Train
from koopnet.train.learning import Sample

# (coordinates, degree), each of bond 56 or less.
SHAPES = ((1, 3), (1, 5), (1, 9), (2, 3), (2, 5), (2, 7), (2, 9), (3, 3), (3, 5))


def exponents(coordinates: int, degree: int) -> np.ndarray:
    """(polynomials, coordinates), the constant first."""
    return np.array([powers for powers in product(range(degree + 1), repeat=coordinates) if sum(powers) <= degree])


def monomials(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """(len(powers), …), from the coordinates' values (coordinates, …)."""
    result, slots = np.ones((len(powers), *values.shape[1:])), {tuple(row): k for k, row in enumerate(powers)}
    for row, own in zip(result[1:], powers[1:], strict=True):
        last = np.flatnonzero(own)[-1]
        np.multiply(result[slots[tuple(own - (np.arange(len(own)) == last))]], values[last], out=row)
    return result


def ridge_train(sample: Sample, weights: np.ndarray, powers: np.ndarray) -> Train:
    """The monomials of the coordinates weightsᵀ · singles, on the open last bond.

    A power of g_k that its variable's basis lacks is replaced by its projection on that basis.
    """
    slots = {tuple(row): k for k, row in enumerate(powers)}
    added = powers - powers[:, None]
    places = np.array([[slots.get(tuple(step), 0) for step in row] for row in added])
    binomials = scipy.special.comb(powers, powers[:, None]).prod(axis=2)
    cores = []
    for variable, site in enumerate(sample.sites):
        functions = site[:, 0, : sample.fitted]
        own = monomials(weights[sample.owners == variable].T @ functions[1:], powers)
        projected = np.linalg.lstsq(functions @ functions.T, functions @ own.T)[0]
        cores.append((binomials * projected[:, places]).transpose(1, 0, 2))
    return Train(tuple(range(len(cores))), [cores[0][:1], *cores[1:]])
