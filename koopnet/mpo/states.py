"""Observables as MPS of coefficients, and distributions as MPS of moments."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike

from koopnet.checks import finite_array, finite_number, points
from koopnet.dictionary.functions import Function
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing, warn
from koopnet.linalg import one_thread
from koopnet.memory import reserve
from koopnet.mpo.gauge import centered, location, marginals
from koopnet.tensors import mps
from koopnet.train.chains import Cores, added, overlap, state_cores
from koopnet.train.rounding import Limits, rounded
from koopnet.train.sums import operator_sum

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

DEFAULT_BOND = 32
DEFAULT_CUTOFF = 1e-10
# Gauss-Hermite nodes for the mean of a user's function.
NODES = 101
# Samples join the state at least this many at a time.
SAMPLES_AT_ONCE = 32
# A variance is about 0.001 in the centred norm, so above this error a covariance may be off by 1% of one.
NOTABLE_ERROR = 1e-5


def checked_dictionary(dictionary: Any) -> Dictionary:
    if not isinstance(dictionary, Dictionary):
        raise KoopnetError(
            f"dictionary must be a Dictionary, which names the sites, not {dictionary!r}. Use generator.dictionary, "
            "or koopnet.Dictionary(koopnet.Monomials(3), model.names)."
        )
    for basis in set(dictionary.bases):
        with np.errstate(all="ignore"):
            basis(1.0)  # refuses Gaussians that still wait for data
    return dictionary


def distribution_cores(dictionary: Dictionary, distribution: Any, name: str = "distribution") -> Cores:
    """The cores of a real MPS of moments whose total mass, E[1], is positive."""
    cores = state_cores(distribution, name, dictionary.shape)
    if any(np.iscomplexobj(core) for core in cores) or not marginals(cores)[0][0] > 0:
        raise KoopnetError(
            f"{name} must hold the moments E[ψ], which are real with E[1] > 0. Is it an observable? "
            "koopnet.mpo.point, gaussian and samples make distributions."
        )
    return cores


def observable(dictionary: Dictionary, terms: str | Mapping[str, float]) -> "MatrixProductState":
    """The coefficients of one term, such as "x1*x2", or of a sum {term: weight}."""
    dictionary = checked_dictionary(dictionary)
    if not isinstance(terms, str | Mapping):
        raise KoopnetError(f'terms must look like "x1*x2" or {{"x1": 2.0, "x1*x2": -1.0}}, not {terms!r}')
    weights: dict[Term, float] = {}
    for text, weight in ({terms: 1.0} if isinstance(terms, str) else terms).items():
        term = dictionary.parse(text)
        weights[term] = weights.get(term, 0.0) + finite_number(weight, f"the weight of {text!r}")
    units = [np.eye(n)[:, :, None] for n in dictionary.shape]
    cores = operator_sum(weights, [(n, 1) for n in dictionary.shape], lambda i, k: units[i][k or 0], "Use fewer terms.")
    return mps([core[:, :, 0] for core in cores])


def point(dictionary: Dictionary, x: ArrayLike) -> "MatrixProductState":
    """The distribution that is certain to be at x: ψ(x), a product state."""
    at, _ = points(x, checked_dictionary(dictionary).names)
    if len(at) != 1:
        raise KoopnetError(f"point takes one state, not {len(at)}; samples takes many")
    return mps([factor[None] for factor in dictionary.factors(at)])


def gaussian(dictionary: Dictionary, mean: ArrayLike, std: ArrayLike) -> "MatrixProductState":
    """Independent normal variables, a product state. `mean` and `std` are one number, or one for each variable."""
    d, columns = len(checked_dictionary(dictionary).names), []
    for name, value in (("mean", mean), ("std", std)):
        if (array := finite_array(value, name)).shape not in ((), (d,)):
            raise KoopnetError(f"{name} must be a number or have shape ({d},), not {array.shape}")
        columns.append(np.broadcast_to(array, d))
    if (columns[1] < 0).any():
        raise KoopnetError(f"std must not be negative, and it holds {columns[1].min():g}")
    cores = []
    for i, (basis, center, spread) in enumerate(zip(dictionary.bases, *columns, strict=True)):
        with np.errstate(all="ignore"):
            means = np.array([[_normal_mean(function, center, spread)] for function in basis.functions])
        if not np.isfinite(means).all():
            label = dictionary.label(((i, int(np.argmin(np.isfinite(means)))),))
            raise KoopnetError(f"{label} is not finite everywhere that this Gaussian reaches. Use samples instead.")
        cores.append(means[None])
    return mps(cores)


def _normal_mean(function: Function, center: float, spread: float) -> float:
    """In closed form, or by a quadrature that is exact for polynomials."""
    if function.order == 0 and function.is_polynomial:
        return 1.0
    if function.kind in ("sin", "cos"):
        return float(function(np.array(center))) * np.exp(-0.5 * (function.order * spread) ** 2)
    if function.kind == "gauss" and not function.period:
        width = np.hypot(function.width, spread)
        return function.width / width * np.exp(-0.5 * ((center - function.center) / width) ** 2)
    nodes, weights = hermegauss(function.order // 2 + 1 if function.is_polynomial else NODES)
    felt = weights > np.finfo(float).eps ** 2
    return function(center + spread * nodes[felt]) @ weights[felt] / weights.sum()


def samples(
    dictionary: Dictionary, x: ArrayLike, *, max_bond: int | None = DEFAULT_BOND, cutoff: float = DEFAULT_CUTOFF
) -> "MatrixProductState":
    """The empirical distribution of the rows of x. Truncation keeps low moments first.

    The MPS has the attribute `truncation_error`, an estimate of its relative error in the centred, damped norm.
    """
    at, limits = points(x, checked_dictionary(dictionary).names)[0], Limits(max_bond, cutoff)
    if not len(at):
        raise KoopnetError("x has no rows, and a distribution needs at least one sample")
    factors = dictionary.factors(at)
    gauge = centered(dictionary, [factor.mean(axis=1) for factor in factors])
    factors = [forward @ factor for forward, factor in zip(gauge.forward, factors, strict=True)]
    with one_thread():
        cores, error = _mean_of_products(factors, limits)
    if error > NOTABLE_ERROR:
        warn(
            f"truncation changes these samples' moments by {error:.1e} in the centred norm, in which a variance is "
            "at most 0.001, so their correlations are not all kept. Raise max_bond or lower cutoff."
        )
    state = mps(gauge.leave(cores))
    state.truncation_error = error
    return state


def _mean_of_products(factors: list[np.ndarray], limits: Limits) -> tuple[Cores, float]:
    """The mean of m product states, added in blocks to a running sum that has some room to spare."""
    cores: Cores = []
    count, log_norm, error = factors[0].shape[1], 0.0, 0.0
    roomy = Limits(limits.max_bond and 2 * limits.max_bond, limits.cutoff / count)
    size = max(SAMPLES_AT_ONCE, limits.max_bond or 0)
    for start in range(0, count, size):
        block = [f[:, start : start + size].T[:, :, None] * np.eye(min(size, count - start))[:, None] for f in factors]
        block[0] = block[0].sum(axis=0, keepdims=True) / count
        block[-1] = block[-1].sum(axis=2, keepdims=True)
        bond = size + max((len(core) for core in cores), default=0)
        reserve(3 * bond**2 * sum(map(len, factors)), f"a state of bond {bond:,}", "Set or lower max_bond.")
        total = rounded(added([cores, block], [1.0, 1.0]) if cores else block, roomy)
        error = np.hypot(error * np.exp(log_norm - total.log_norm), total.error)
        cores, log_norm = total.state(), total.log_norm
    total = rounded(cores, limits)
    return total.state(), float(np.hypot(error, total.error))


def expectation(observable: "MatrixProductState", distribution: "MatrixProductState") -> float | complex:
    """The mean of an observable under a distribution, c·m. Nothing is conjugated."""
    coefficients = state_cores(observable, "observable")
    moments = state_cores(distribution, "distribution", [core.shape[1] for core in coefficients])
    return overlap(coefficients, moments).item()


def mean_and_variance(dictionary: Dictionary, distribution: "MatrixProductState") -> tuple[np.ndarray, np.ndarray]:
    """Each variable's mean and variance, in the order of the dictionary's names."""
    cores = distribution_cores(checked_dictionary(dictionary), distribution)
    degrees = [sum(function.is_polynomial for function in basis.functions) - 1 for basis in dictionary.bases]
    if short := [name for name, degree in zip(dictionary.names, degrees, strict=True) if degree < 2]:
        raise KoopnetError(
            f"the dictionary lacks the square of {listing(short)}, so it holds no variance. Join Monomials(2) to the "
            "basis, or take the mean of any term with expectation."
        )
    return location(dictionary, [mean / mean[0] for mean in marginals(cores)])
