"""The one place that imports quimb, which is slow enough to put off until a network is needed."""

import os
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState


def quimb() -> ModuleType:
    """`quimb.tensor`."""
    try:
        import quimb.tensor
    except (RuntimeError, OSError):  # numba has nowhere to store quimb's compiled code
        os.environ["QUIMB_NUMBA_CACHE"] = "off"
        import quimb.tensor

    return quimb.tensor


def mps(cores: Sequence[np.ndarray], site_ind_id: str = "k{}") -> "MatrixProductState":
    """An open-boundary MPS from (left, n, right) cores whose outer bonds have size 1. Arrays are shared."""
    arrays = list(cores)
    arrays[-1] = arrays[-1][..., 0]
    arrays[0] = arrays[0][0]
    return quimb().MatrixProductState(arrays, shape="lpr", site_ind_id=site_ind_id)
