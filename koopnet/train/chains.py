"""Trains with closed ends as lists of cores: sums, inner products, and the way to and from quimb.

A state's cores are (left, n, right) and an operator's (left, row, column, right).
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.tensors import quimb

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

Cores = list[np.ndarray]


def state_cores(state: Any, name: str, shape: Sequence[int] | None = None) -> Cores:
    """The cores of a user's MPS, whose sites must have these sizes."""
    if not isinstance(state, quimb().MatrixProductState):
        raise KoopnetError(
            f"{name} must be a quimb MatrixProductState, not {type(state).__name__}. koopnet.mpo.observable, "
            "point, gaussian and samples make one."
        )
    return _cores(state, [state.site_ind], name, shape)


def operator_cores(operator: Any, name: str, shape: Sequence[int] | None = None) -> Cores:
    """The cores of a user's MPO, whose sites must have these sizes."""
    if not isinstance(operator, quimb().MatrixProductOperator):
        raise KoopnetError(
            f"{name} must be a Model, a Generator or a quimb MatrixProductOperator, such as model.liouvillian(), "
            f"not {type(operator).__name__}"
        )
    return _cores(operator, [operator.upper_ind, operator.lower_ind], name, shape)


def _cores(network: Any, legs: list[Any], name: str, shape: Sequence[int] | None) -> Cores:
    """quimb keeps a tensor's indices in any order, and a factor 10**exponent apart from the tensors."""
    if network.num_tensors != network.L or (network.L > 2 and network.cyclic):
        raise KoopnetError(f"{name} must have open ends and one tensor a site. Contract or compress it first.")
    tensors, cores = [network[i] for i in range(network.L)], []
    for i, tensor in enumerate(tensors):
        own = [leg(i) for leg in legs]
        left, right = (
            sorted(set(tensor.inds) & set(tensors[j].inds)) if 0 <= j < len(tensors) else [] for j in (i - 1, i + 1)
        )
        array = np.asarray(tensor.transpose(*left, *own, *right).data)
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        if not np.isfinite(array).all():
            raise KoopnetError(f"site {i} of {name} holds NaN or infinity")
        cores.append(array.reshape(math.prod(array.shape[: len(left)]), *map(tensor.ind_size, own), -1))
    if shape is not None:
        if len(cores) != len(shape):
            raise KoopnetError(f"{name} has {len(cores)} sites, not {len(shape)}. Build it on the same dictionary.")
        for i, (core, n) in enumerate(zip(cores, shape, strict=True)):
            if set(core.shape[1:-1]) != {n}:
                size = " × ".join(map(str, core.shape[1:-1]))
                raise KoopnetError(f"site {i} of {name} has size {size}, not {n}. Build it on the same dictionary.")
    return scaled(cores, math.log(10) * float(network.exponent)) if network.exponent else cores


def as_mpo(cores: Sequence[np.ndarray]) -> "MatrixProductOperator":
    """An open-boundary MPO whose upper indices k{i} are the rows. Arrays are shared."""
    arrays = list(cores)
    arrays[-1] = arrays[-1][..., 0]
    arrays[0] = arrays[0][0]
    return quimb().MatrixProductOperator(arrays, shape="ludr")


def scaled(cores: Sequence[np.ndarray], log_factor: float) -> Cores:
    """The train times exp(log_factor), which is shared among the cores so that none leaves the range of a float."""
    return [core * math.exp(log_factor / len(cores)) for core in cores]


def gauged(cores: Sequence[np.ndarray], matrices: Sequence[np.ndarray]) -> Cores:
    """The state with one matrix applied at each site."""
    return [matrix @ core for matrix, core in zip(matrices, cores, strict=True)]


def closed(cores: Sequence[np.ndarray], vector: np.ndarray) -> Cores:
    """A train whose last bond is open, contracted there with a vector."""
    return [*cores[:-1], (cores[-1] @ vector)[:, :, None]]


def stacked(states: Sequence[Sequence[np.ndarray]]) -> Cores:
    """The trains side by side, so that the first bond runs over them and the other bonds add."""
    cores = []
    for parts in zip(*states, strict=True):
        lefts, rights = (np.cumsum([0, *(part.shape[axis] for part in parts)]) for axis in (0, 2))
        core = np.zeros((lefts[-1], parts[0].shape[1], rights[-1]), np.result_type(*parts))
        for k, part in enumerate(parts):
            core[lefts[k] : lefts[k + 1], :, rights[k] : rights[k + 1]] = part
        cores.append(core)
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def added(states: Sequence[Sequence[np.ndarray]], weights: Sequence[complex]) -> Cores:
    """Σ weight · state, exactly: the bonds add."""
    first, *others = stacked(states)
    return [np.tensordot(np.array([weights]), first, 1), *others]


def multiplied(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> Cores:
    """The product of two states entry by entry, exactly: the bonds multiply."""
    pairs = zip(first, second, strict=True)
    return [np.einsum("anb,cnd->acnbd", a, b).reshape(len(a) * len(b), a.shape[1], -1) for a, b in pairs]


def unfolded(array: np.ndarray) -> Cores:
    """An array as an exact train. One core holds it and the others are identities, so that no digit is lost."""
    before = np.cumprod([1, *array.shape])
    middle, cores = int(np.argmax(before[1:] ** 2 >= array.size)), []
    for i, n in enumerate(array.shape):
        left, right = (min(size, array.size // size) for size in before[i : i + 2])
        cores.append(
            array.reshape(before[i], n, -1) if i == middle else np.eye(max(left, right)).reshape(left, n, right)
        )
    return cores


def overlap(train: Sequence[np.ndarray], state: Sequence[np.ndarray]) -> np.ndarray:
    """trainᵀ · state without conjugation: a vector over the train's last bond."""
    carried, exponent = np.ones((1, 1)), 0
    for core, other in zip(train, state, strict=True):
        carried = np.tensordot(core, np.tensordot(carried, other, 1), ((0, 1), (0, 1)))
        shift = math.frexp(np.abs(carried).max())[1]  # partial sums may leave the range where the result does not
        carried, exponent = carried * 2.0**-shift, exponent + shift
    with np.errstate(over="ignore", invalid="ignore"):
        vector = carried[:, 0] * np.exp2(exponent // 2) * np.exp2(exponent - exponent // 2)
    if not np.isfinite(vector).all():
        raise KoopnetError("the contraction is beyond the range of a float. Rescale the variables or the states.")
    return vector
