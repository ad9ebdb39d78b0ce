"""The generator's quimb networks, in the user's units and basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from koopnet.koopman.estimation.amuset import Estimate
from koopnet.memory import reserve
from koopnet.tensors import mps, quimb

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState, TensorNetworkGenOperator


@dataclass(frozen=True, eq=False)
class Trains:
    """L = upper · center · lowerᵀ. Cores are (left, n, right), read-only, and the last bond has the frame's rank.

    upper = T⁻¹U is indexed by the row (the observable); lower = TᵀU by the column (the term).
    """

    upper: list[np.ndarray]
    center: np.ndarray
    lower: list[np.ndarray]


def trains(estimate: Estimate) -> Trains:
    """The dense cores, with the standardisation undone by one n × n matrix a site."""
    reserve(2 * estimate.frame.size, "the generator's cores", "Lower keep_degree or max_bond.")
    matrices = estimate.standard.matrices()
    upper = estimate.frame.cores([inverse for _, inverse in matrices])
    lower = estimate.frame.cores([forward.T for forward, _ in matrices])
    return Trains([frozen(core) for core in upper], frozen(estimate.log.center), [frozen(core) for core in lower])


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. quimb shares arrays even between copies, so a write would corrupt the generator."""
    view = array.view()
    view.flags.writeable = False
    return view


def with_mode_site(cores: Sequence[np.ndarray], matrix: np.ndarray, site_ind_id: str = "k{}") -> "MatrixProductState":
    """cores · matrix as an MPS of d + 1 sites, whose last is the matrix's column index."""
    return mps([*cores, frozen(matrix)[:, :, None]], site_ind_id)


def closed(cores: Sequence[np.ndarray], vector: np.ndarray) -> "MatrixProductState":
    """cores · vector as an MPS of d sites."""
    return mps([*cores[:-1], (cores[-1] @ vector)[:, :, None]])


def operator(parts: Trains) -> "TensorNetworkGenOperator":
    """The two trains and their centre as one operator network, with upper indices k{i} and lower b{i}."""
    qtn, d = quimb(), len(parts.upper)
    tensors = []
    for side, tag, cores in (("k", "XI", parts.upper), ("b", "XI_PINV", parts.lower)):
        for i, core in enumerate(cores):
            inds = (f"{side}_{i}", f"{side}{i}", f"{side}_{i + 1}")
            tensors.append(qtn.Tensor(core if i else core[0], inds if i else inds[1:], [f"I{i}", tag]))
    tensors.append(qtn.Tensor(parts.center, (f"k_{d}", f"b_{d}"), [f"I{d - 1}", "SIGMA"]))
    return qtn.TensorNetwork(tensors).view_as(
        qtn.TensorNetworkGenOperator,
        sites=range(d),
        site_tag_id="I{}",
        upper_ind_id="k{}",
        lower_ind_id="b{}",
    )


class Chain:
    """The operator network with all its outer indices fixed: a chain of matrices, ready for any amplitude."""

    def __init__(self, network: "TensorNetworkGenOperator") -> None:
        def slices(tag: str, site: int) -> list[np.ndarray]:
            array = network[tag, f"I{site}"].data
            return list(array.swapaxes(0, 1) if site else array)

        self.upper = [slices("XI", site) for site in network.sites]
        self.lower = [[matrix.T for matrix in slices("XI_PINV", site)] for site in network.sites]
        self.center = network["SIGMA"].data
        bonds = [matrices[0].shape[-1] for matrices in self.upper]
        self.bonds = (*bonds, *bonds[::-1])

    def at(self, row: Sequence[int], column: Sequence[int]) -> list[np.ndarray]:
        upper = [matrices[digit] for matrices, digit in zip(self.upper, row, strict=True)]
        lower = [matrices[digit] for matrices, digit in zip(self.lower, column, strict=True)]
        return [*upper, self.center, *reversed(lower)]


def dense_train(cores: Sequence[np.ndarray]) -> np.ndarray:
    """The (n^d, r) matrix of a train."""
    matrix = np.ones((1, 1))
    for core in cores:
        matrix = np.tensordot(matrix, core, 1).reshape(-1, core.shape[2])
    return matrix
