"""The data tensor Ψ(X) as a quimb network. Importing this module imports quimb."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.memory import reserve
from koopnet.tensors import mps, quimb

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState, TensorNetwork
else:
    TensorNetwork = quimb().TensorNetwork

SNAPSHOTS = "j"


class _Hypergraph(TensorNetwork):
    """A network in which more than two tensors may share an index. By itself quimb needs `output_inds` for that."""

    def contract(self, tags: Any = ..., output_inds: Any = None, **options: Any) -> Any:
        if output_inds is None:
            part = self if tags is all or tags is ... else self.select(tags, options.get("which", "any"))
            cut = [index for index, own in part.ind_map.items() if len(own) < len(self.ind_map[index])]
            output_inds = [index for index in dict.fromkeys([*self.outer_inds(), *cut]) if index in part.ind_map]
        return super().contract(tags, output_inds, **options)

    def draw(self, *args: Any, **options: Any) -> Any:
        return super().draw(*args, **{"output_inds": self.outer_inds(), **options})


class DataTensor(_Hypergraph):
    """One (n, m) tensor for each variable, all sharing the snapshot index "j", which is open.

    quimb takes a shared index for a summed one. Here it stays open in `outer_inds`, `norm`, `contract` and `draw`,
    and in `self & other` until `other` brings a "j" of its own.
    """

    def _link_inds(self, inds: Any, tid: int) -> None:
        super()._link_inds(inds, tid)
        if SNAPSHOTS in inds:
            self._inner_inds.discard(SNAPSHOTS)
            self._outer_inds.discard(SNAPSHOTS)
            self._outer_inds.add(SNAPSHOTS)  # last

    def _unlink_inds(self, inds: Any, tid: int) -> None:
        super()._unlink_inds(inds, tid)
        if SNAPSHOTS in self.ind_map:
            self._inner_inds.discard(SNAPSHOTS)
            self._outer_inds.add(SNAPSHOTS)

    def combine(self, other: Any, **options: Any) -> "TensorNetwork":
        summed = SNAPSHOTS in getattr(other, "ind_map", getattr(other, "inds", ()))
        return (_Hypergraph if summed else DataTensor)((self, other), **options)

    def __matmul__(self, other: Any) -> Any:
        return self.combine(other).contract()

    def to_mps(self) -> "MatrixProductState":
        """The same tensor as an exact MPS, whose last site is the snapshot index. Bonds grow up to m."""
        names = [f"k{i}" for i in range(self.num_tensors)]
        factors = [self[f"I{i}"].transpose(name, SNAPSHOTS).data for i, name in enumerate(names)]
        count, bond, size = factors[0].shape[1], 1, 0
        for factor in factors:
            size, bond = size + 3 * bond * len(factor) * count, min(bond * len(factor), count)
        reserve(size, "the data tensor as an MPS", "Pass fewer snapshots, or use koopnet.global_svd, which truncates.")
        cores, carried = [], np.full((1, count), 10.0**self.exponent)
        for factor in factors:
            unitary, carried = np.linalg.qr((carried[:, None] * factor).reshape(-1, count))
            cores.append(unitary.reshape(-1, len(factor), len(carried)))
        return mps([*cores, carried[:, :, None]])


@functools.cache
def check_open_index() -> None:
    """Refuse a quimb in which the snapshot index does not stay open.

    quimb has no public way to say that a shared index is open, so `DataTensor` edits its private sets. If those
    change, contractions would be wrong without an error. A small case with a known answer shows that.
    """
    ones = [quimb().Tensor(np.ones((2, 3)), (f"k{i}", SNAPSHOTS)) for i in range(2)]
    try:
        tensor = DataTensor(ones)
        sound = (
            SNAPSHOTS in tensor.outer_inds()
            and np.isclose(tensor.H @ tensor, 12)
            and np.isclose(tensor.norm() ** 2, 12)
        )
    except (AttributeError, TypeError, ValueError):
        sound = False
    if not sound:
        raise KoopnetError("this version of quimb cannot keep the snapshot index open. Use global_svd, or quimb 1.16.")
