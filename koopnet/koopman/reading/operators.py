"""The generator as an operator: on an MPS, on dense vectors, and as an MPO. A local one is an MPO already."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.dictionary.standard import Standardizer
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.cones import Local
from koopnet.koopman.reading.network import Trains
from koopnet.linalg import one_thread
from koopnet.memory import reserve
from koopnet.tensors import mps
from koopnet.train.chains import Cores, as_mpo, closed, operator_cores, overlap, scaled, state_cores
from koopnet.train.fusing import fused
from koopnet.train.rounding import Limits, left_canonical, rounded

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator, MatrixProductState
    from scipy.sparse.linalg import LinearOperator

# The default cutoff of an MPO, which discards rounding errors alone.
ROUNDING = 1e-13
# A relative error above this is worth a warning.
NOTABLE_ERROR = 1e-3
# With norm="equations", a row weighs this much less for each degree; undoing more than the least would
# magnify rounding errors.
ROW_DAMPING = 0.01
LEAST_DAMPING = 1e-6


def transposed(parts: Trains) -> Trains:
    return Trains(parts.lower, parts.center.T, parts.upper)


def _shape(parts: Trains) -> list[int]:
    return [core.shape[1] for core in parts.upper]


def apply(parts: Trains | Cores, state: Any, transpose: bool = False) -> "MatrixProductState":
    """L · state or Lᵀ · state, exactly. Its bonds are the frame's, or the MPO's times the state's."""
    if isinstance(parts, Trains):
        parts = transposed(parts) if transpose else parts
        vector = parts.center @ overlap(parts.lower, state_cores(state, "state", _shape(parts)))
        return mps([core.astype(vector.dtype) for core in closed(parts.upper, vector)], state.site_ind_id)
    return mps(_product(parts, state, "state", transpose), state.site_ind_id)


def _product(operator: Cores, state: Any, name: str, transpose: bool = False) -> Cores:
    sites = zip(operator, state_cores(state, name, [w.shape[1] for w in operator]), strict=True)
    rule = "ajib,cjd->acibd" if transpose else "aijb,cjd->acibd"
    return [np.einsum(rule, w, core).reshape(len(w) * len(core), core.shape[1], -1) for w, core in sites]


def expectation(parts: Trains | Cores, observable: Any, distribution: Any) -> float | complex:
    """observableᵀ · L · distribution."""
    if not isinstance(parts, Trains):
        rate = _product(parts, observable, "observable", transpose=True)
        return overlap(rate, state_cores(distribution, "distribution", [core.shape[1] for core in rate])).item()
    row = overlap(parts.upper, state_cores(observable, "observable", _shape(parts)))
    column = overlap(parts.lower, state_cores(distribution, "distribution", _shape(parts)))
    return (row @ parts.center @ column).item()


def to_mpo(estimate: Estimate, parts: Trains, limits: Limits, norm: str) -> "MatrixProductOperator":
    """L as an MPO that carries its `discarded_weight` and its `equation_error`."""
    with one_thread():
        if _is_frobenius(norm):
            cores, weight = fused(parts.upper, parts.center, parts.lower, limits)
        else:
            cores, weight = _fused_for_equations(estimate, limits)
        return _judged(cores, weight, _equation_error(estimate, parts, cores), limits, norm)


def local_to_mpo(local: Local, exact: "MatrixProductOperator", limits: Limits, norm: str) -> "MatrixProductOperator":
    """The same for the `exact` MPO of a local generator, which is only cut if the limits ask for it."""
    cores, weight, error = operator_cores(exact, "the MPO"), 0.0, 0.0
    plain, dictionary = _is_frobenius(norm), exact.dictionary
    if limits.cutoff > ROUNDING or max(map(len, cores)) > (limits.max_bond or math.inf):
        gauges = dict(zip(local.standard.dictionary.names, _damped_gauges(local.standard), strict=True))
        sides = [
            (np.eye(w.shape[1]),) * 2 if plain else gauges[n] for n, w in zip(dictionary.names, cores, strict=True)
        ]
        inside = _gauged(cores, [(np.linalg.inv(left), np.linalg.inv(right)) for left, right in sides])
        with one_thread():
            cut = rounded([w.reshape(len(w), -1, w.shape[-1]) for w in inside], limits)
            shaped = [w.reshape(len(w), n, n, -1) for w, n in zip(cut.state(), dictionary.shape, strict=True)]
            whole, cores, weight = cores, _gauged(shaped, sides), cut.error**2
            for name in local.standard.dictionary.names[: len(local.drifts)]:
                k = dictionary.variable(name)
                digits = dictionary.digits(((k, dictionary.bases[k].state_index or 1),))
                a, b = ([w[:, digit] for w, digit in zip(ws, digits, strict=True)] for ws in (whole, cores))
                if size := overlap(a, a)[0]:
                    error = max(error, math.sqrt(abs(1 + (overlap(b, b)[0] - 2 * overlap(a, b)[0]) / size)))
    operator = _judged(cores, weight, error, limits, norm)
    operator.dictionary = dictionary
    return operator


def _is_frobenius(norm: str) -> bool:
    if norm not in ("frobenius", "equations"):
        raise KoopnetError(f"norm must be 'frobenius' or 'equations', not {norm!r}")
    return norm == "frobenius"


def _judged(cores: Cores, weight: float, error: float, limits: Limits, norm: str) -> "MatrixProductOperator":
    if error > NOTABLE_ERROR or weight > max(NOTABLE_ERROR**2, len(cores) * limits.cutoff**2):
        remedy = "Raise max_bond or lower cutoff" + (", or pass norm='equations'" if norm == "frobenius" else "")
        warn(
            f"the MPO discards {weight:.2g} of the generator's squared norm, and the rows of the equations have a "
            f"relative error of up to {error:.2g}. {remedy}. apply() is exact, and so is a model's liouvillian()."
        )
    operator = as_mpo(cores)
    operator.discarded_weight, operator.equation_error = weight, error
    return operator


def _fused_for_equations(estimate: Estimate, limits: Limits) -> tuple[Cores, float]:
    """Truncate in the standardised basis, with the rows damped by their degree."""
    frame, dampings = estimate.frame, [np.diag(w) for w in _dampings(estimate.standard)]
    cores, weight = fused(frame.cores(dampings), estimate.log.center, frame.cores(), limits)
    return _gauged(cores, _damped_gauges(estimate.standard)), weight


def _dampings(standard: Standardizer) -> list[np.ndarray]:
    degrees = [np.array([f.degree for f in basis.functions]) for basis in standard.dictionary.bases]
    return [np.maximum(ROW_DAMPING**own, LEAST_DAMPING) for own in degrees]


def _damped_gauges(standard: Standardizer) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each site, the matrices on its row and its column that lead from the damped basis back to the user's."""
    return [
        (inverse / w, forward) for w, (forward, inverse) in zip(_dampings(standard), standard.matrices(), strict=True)
    ]


def _gauged(cores: Cores, sides: Sequence[tuple[np.ndarray, np.ndarray]]) -> Cores:
    sites = zip(cores, sides, strict=True)
    return [np.einsum("ij,ajkb,kl->ailb", left, core, right, optimize=True) for core, (left, right) in sites]


def _equation_error(estimate: Estimate, parts: Trains, cores: Cores) -> float:
    """The largest relative error of a variable's row. Being expanded in inner products, it resolves about 1e-7."""
    dictionary = estimate.standard.dictionary
    lower, carried, log_scale = left_canonical(parts.lower)
    errors = [0.0]
    for k, basis in enumerate(dictionary.bases[: len(cores) - estimate.inputs]):
        digits = dictionary.digits(((k, basis.state_index or 1),))
        vector = reduce(np.matmul, (core[:, digit] for core, digit in zip(parts.upper, digits, strict=True)))[0]
        exact = carried @ (vector @ parts.center)
        if size := float(np.linalg.norm(exact)):
            row = [core[:, digit] for core, digit in zip(cores, digits, strict=True)]
            row = scaled(row, -log_scale - math.log(size))
            errors.append(math.sqrt(abs(overlap(row, row)[0] - 2 * overlap(lower, row) @ exact / size + 1)))
    return max(errors)


def linear_operator(parts: Trains | Cores, size: int) -> "LinearOperator":
    """L on dense vectors in `np.kron` order."""
    from scipy.sparse.linalg import LinearOperator

    widest, remaining = size, size
    for core in parts.upper if isinstance(parts, Trains) else parts:
        remaining //= core.shape[1] if isinstance(parts, Trains) else 1
        widest = max(widest, remaining * core.shape[-1])
    reserve(4 * widest, "a dense vector of all terms", "Use apply(), which works on an MPS.")

    def product(vectors: np.ndarray, transpose: bool) -> np.ndarray:
        if not np.isfinite(vectors).all():
            raise KoopnetError("the vector holds NaN or infinity")
        if isinstance(parts, Trains):
            trains = transposed(parts) if transpose else parts
            return _expand(trains.upper, trains.center @ _contract(trains.lower, np.asarray(vectors)))
        carried = np.asarray(vectors).reshape(1, -1)  # (the sites done, then the bond, the sites to do and the columns)
        for core in parts:
            matrix = core.transpose((2, 3, 0, 1) if transpose else (1, 3, 0, 2)).reshape(-1, len(core) * core.shape[1])
            carried = (matrix @ carried.reshape(len(carried), matrix.shape[1], -1)).reshape(
                len(carried) * core.shape[1], -1
            )
        return carried

    forward, backward = (lambda v: product(v, False)), (lambda v: product(v, True))
    return LinearOperator((size, size), forward, backward, forward, float, backward)


def _contract(cores: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """trainᵀ · vectors, (r, columns)."""
    for core in cores:
        vectors = core.reshape(-1, core.shape[2]).T @ vectors.reshape(core.shape[0] * core.shape[1], -1)
    return vectors


def _expand(cores: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """train · vectors, (n^d, columns)."""
    columns = vectors.shape[1]
    for core in reversed(cores):
        vectors = core.reshape(-1, core.shape[2]) @ vectors.reshape(core.shape[2], -1)
    return vectors.reshape(-1, columns)
