"""The generator as an operator: on an MPS, on dense vectors, and as an MPO."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading.network import Trains
from koopnet.linalg import one_thread
from koopnet.memory import reserve
from koopnet.tensors import mps
from koopnet.train.chains import Cores, as_mpo, closed, overlap, scaled, state_cores
from koopnet.train.fusing import fused
from koopnet.train.rounding import Limits, left_canonical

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


def apply(parts: Trains, state: Any) -> "MatrixProductState":
    """L · state, exactly. Its bonds are the frame's."""
    vector = parts.center @ overlap(parts.lower, state_cores(state, "state", _shape(parts)))
    return mps([core.astype(vector.dtype) for core in closed(parts.upper, vector)], state.site_ind_id)


def expectation(parts: Trains, observable: Any, distribution: Any) -> float | complex:
    """observableᵀ · L · distribution."""
    row = overlap(parts.upper, state_cores(observable, "observable", _shape(parts)))
    column = overlap(parts.lower, state_cores(distribution, "distribution", _shape(parts)))
    return (row @ parts.center @ column).item()


def to_mpo(estimate: Estimate, parts: Trains, limits: Limits, norm: str) -> "MatrixProductOperator":
    """L as an MPO that carries its `discarded_weight` and its `equation_error`."""
    if norm not in ("frobenius", "equations"):
        raise KoopnetError(f"norm must be 'frobenius' or 'equations', not {norm!r}")
    with one_thread():
        if norm == "frobenius":
            cores, weight = fused(parts.upper, parts.center, parts.lower, limits)
        else:
            cores, weight = _fused_for_equations(estimate, limits)
        error = _equation_error(estimate, parts, cores)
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
    bases, frame = estimate.standard.dictionary.bases, estimate.frame
    dampings = [np.maximum(ROW_DAMPING ** np.array([f.degree for f in b.functions]), LEAST_DAMPING) for b in bases]
    cores, weight = fused(frame.cores([np.diag(w) for w in dampings]), estimate.log.center, frame.cores(), limits)
    sites = zip(cores, dampings, estimate.standard.matrices(), strict=True)
    return [np.einsum("ij,ajkb,kl->ailb", inv / w, core, fwd, optimize=True) for core, w, (fwd, inv) in sites], weight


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


def linear_operator(parts: Trains, size: int) -> "LinearOperator":
    """L on dense vectors in `np.kron` order."""
    from scipy.sparse.linalg import LinearOperator

    widest, remaining = size, size
    for core in parts.upper:
        remaining //= core.shape[1]
        widest = max(widest, remaining * core.shape[2])
    reserve(4 * widest, "a dense vector of all terms", "Use apply(), which works on an MPS.")

    def product(trains: Trains, vectors: np.ndarray) -> np.ndarray:
        if not np.isfinite(vectors).all():
            raise KoopnetError("the vector holds NaN or infinity")
        return _expand(trains.upper, trains.center @ _contract(trains.lower, np.asarray(vectors)))

    forward, backward = (lambda v: product(parts, v)), (lambda v: product(transposed(parts), v))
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
