"""Widening a frame so that it holds given functions exactly."""

from collections.abc import Sequence

import numpy as np

from koopnet.train.chains import Cores
from koopnet.train.frame import Frame
from koopnet.train.rounding import svd

# What a function has beyond the columns so far is rounding, if it is below this share of its norm.
ROUNDING = 1e-12


def joined(frame: Frame, functions: Sequence[Cores]) -> Frame:
    """The frame of the same terms, whose fills span whatever else the functions have to the left of each bond.

    Functions with the same left parts share their columns.
    """
    fills = []
    carried = [np.ones((1, 1))] * len(functions)  # each train's left bond, in terms of the frame's
    for k, site in enumerate(frame.sites):
        parts = [np.tensordot(own, cores[k], 1) for own, cores in zip(carried, functions, strict=True)]
        parts = [part.reshape(-1, part.shape[2]) for part in parts]
        rest = np.hstack([part / np.maximum(np.linalg.norm(part, axis=0), np.finfo(float).tiny) for part in parts])
        rest[site.rows] = 0.0
        used = np.flatnonzero(rest.any(axis=1))  # the other rows stay exactly zero, and `project` skips them
        fill = np.zeros((len(rest), 0))
        if len(used):
            vectors, values, _ = svd(rest[used])
            fill = np.zeros((len(rest), np.count_nonzero(values > ROUNDING)))
            fill[used] = vectors[:, : fill.shape[1]]
        fills.append(fill)
        carried = [np.vstack([part[site.rows], fill.T @ part]) for part in parts]
    return Frame(frame.shape, frame.terms, tuple(fills), frame.singular_values)
