"""Dense EDMD and its matrix logarithm: the independent truth for the tensor-network code."""

import warnings

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import logm

import koopnet


def features(bases, x):
    """Ψ(X) as an (m, n^d) matrix in np.kron order."""
    values = np.ones((len(x), 1))
    for basis, column in zip(bases, x.T, strict=True):
        values = (values[:, :, None] * basis(column).T[:, None, :]).reshape(len(x), -1)
    return values


def koopman(before, after):
    sizes = np.linalg.norm(before, axis=0)
    return (np.linalg.lstsq(before / sizes, after)[0] / sizes[:, None]).T


def generator(bases, x, y, dt):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return logm(koopman(features(bases, x), features(bases, y))) / dt


def flow(rhs, x, dt):
    """The successors of the rows of x, for a vector field on (d, m) arrays."""
    shape = x.T.shape
    solution = solve_ivp(
        lambda _, v: rhs(v.reshape(shape)).ravel(), (0, dt), x.T.ravel(), "DOP853", rtol=1e-12, atol=1e-14
    )
    return solution.y[:, -1].reshape(shape).T


def scattered(d, m, dt=0.05, seed=0):
    """Pairs of a random quadratic system, from points spread over a box."""
    rng = np.random.default_rng(seed)
    linear, quadratic = rng.normal(size=(d, d)) / np.sqrt(d), rng.normal(size=(d, d)) / (2 * np.sqrt(d))
    x = rng.uniform(-1, 1.2, (m, d))
    return x, flow(lambda v: 0.3 + linear @ v + v * (quadratic @ v), x, dt)


def relative(found, truth):
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth)


def spectral_distance(found, truth):
    """How far the furthest of `found` lies from any of `truth`."""
    return np.abs(np.subtract.outer(found, truth)).min(axis=1).max()


def block(estimated, degree=2):
    """The rows and columns of a generator up to a total degree."""
    terms = [estimated.dictionary.label(term) for term in estimated.dictionary.up_to(degree)]
    return estimated.coefficients(terms, terms)


def quietly(*args, **keywords):
    """`estimate_generator`, with its warnings left in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", koopnet.KoopnetWarning)
        return koopnet.estimate_generator(*args, **keywords)
