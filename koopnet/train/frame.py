"""The frame: a left-orthonormal train U whose bonds hold unit columns first and dense columns after."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.train import skeleton

# Fewer product states than this do not repay the factorisations of a skeleton.
SKELETON_STATES = 256
# Gathering the non-zero rows of a fill pays if they are fewer than this share.
SPARSE_SHARE = 0.5


@dataclass(frozen=True)
class Site:
    """The unit columns of one core. A slot is a term's position in `Frame.terms`."""

    before: np.ndarray  # the slots on the left bond
    after: np.ndarray  # the slots on the right bond
    rows: np.ndarray  # for each of `after`, its row in the (left · n) unfolding
    born: list[tuple[int, int, int]]  # (slot, the slot it extends, by which function)


def unit_sites(shape: Sequence[int], terms: Sequence[Term]) -> list[Site]:
    """Lay out terms, which start with the constant and include every prefix of each."""
    slots = {term: slot for slot, term in enumerate(terms)}
    births: list[list[tuple[int, int, int]]] = [[] for _ in shape]
    for slot, term in enumerate(terms[1:], 1):
        births[term[-1][0]].append((slot, slots[term[:-1]], term[-1][1]))
    sites, before = [], np.arange(min(len(terms), 1))
    for n, born in zip(shape, births, strict=True):
        entries = np.array(sorted([(slot, slot, 0) for slot in before.tolist()] + born), dtype=int).reshape(-1, 3)
        rows = np.searchsorted(before, entries[:, 1]) * n + entries[:, 2]
        sites.append(Site(before, entries[:, 0], rows, born))
        before = entries[:, 0]
    return sites


@dataclass(frozen=True, eq=False)
class Frame:
    """U, mapping a product dictionary to `rank` features.

    Attributes:
        shape: the size of each site.
        terms: the protected terms, which are the first features exactly.
        fills: for each site the dense columns of its core, shape (left · n, columns).
        singular_values: for each site, those of the rows from which the fill was chosen.
    """

    shape: tuple[int, ...]
    terms: tuple[Term, ...]
    fills: tuple[np.ndarray, ...]
    singular_values: tuple[np.ndarray, ...]

    @classmethod
    def exact(cls, shape: Sequence[int], terms: Sequence[Term]) -> "Frame":
        """The frame that holds these terms and nothing else."""
        return cls(tuple(shape), tuple(terms), (np.zeros((0, 0)),) * len(shape), (np.zeros(0),) * len(shape))

    @cached_property
    def sites(self) -> list[Site]:
        return unit_sites(self.shape, self.terms)

    @cached_property
    def held(self) -> frozenset[Term]:
        return frozenset(self.terms)

    @cached_property
    def _skeleton(self) -> list[skeleton.Step]:
        return skeleton.skeleton(self.shape, self.fills)

    @cached_property
    def _sparse(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None]:
        """For a fill whose rows are mostly zero, as a learned one's: the features that the others extend, the columns
        of the last fill that they extend, by which functions, and their weights."""
        parts: list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None] = []
        for n, site, fill in zip(self.shape, self.sites, self.fills, strict=True):
            rows, units = np.flatnonzero(fill.any(axis=1)), len(site.before)
            lefts, sparse = rows // n, self.terms and 0 < len(rows) < SPARSE_SHARE * len(fill)
            part = site.before[lefts[lefts < units]], lefts[lefts >= units] - units, rows % n, fill[rows].T
            parts.append(part if sparse else None)
        return parts

    @property
    def bonds(self) -> list[int]:
        """The size of the bond to the right of each site; the last is the rank."""
        return [len(site.after) + fill.shape[1] for site, fill in zip(self.sites, self.fills, strict=True)]

    @property
    def rank(self) -> int:
        return len(self.terms) + self.fills[-1].shape[1]

    @property
    def size(self) -> int:
        """Elements in the dense cores."""
        bonds = self.bonds
        return sum(a * n * b for a, n, b in zip([1, *bonds], self.shape, bonds, strict=False))

    def cores(self, gauges: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        """Dense (left, n, right) cores, each multiplied on its site index by its gauge.

        They are views of (n, left, right) arrays, so that fixing the site index gives a contiguous matrix.
        """
        cores, left = [], 1
        for i, (n, site, fill) in enumerate(zip(self.shape, self.sites, self.fills, strict=True)):
            gauge, units = np.eye(n) if gauges is None else gauges[i], len(site.after)
            core = np.zeros((n, left, units + fill.shape[1]))
            core[:, site.rows // n, np.arange(units)] = gauge[:, site.rows % n]
            if fill.size:
                core[:, :, units:] = np.tensordot(gauge, fill.reshape(left, n, -1), (1, 1))
            cores.append(core.transpose(1, 0, 2))
            left = core.shape[2]
        return cores

    def project(self, factors: Sequence[np.ndarray], out: np.ndarray | None = None) -> np.ndarray:
        """Uᵀ applied to m product states, given as one (n, m) array a site. Returns (rank, m), perhaps in `out`."""
        m, protected = factors[0].shape[1], len(self.terms)
        if not protected and m >= SKELETON_STATES:
            return skeleton.project(self._skeleton, factors)
        features = np.empty((self.rank, m)) if out is None else out
        features[: min(protected, 1)] = 1.0
        filled = np.ones((0 if protected else 1, m))
        for site, fill, factor, sparse in zip(self.sites, self.fills, factors, self._sparse, strict=True):
            if sparse is not None:
                units, others, indices, weights = sparse
                filled = weights @ (np.vstack([features[units], filled[others]]) * factor[indices])
            elif fill.size:
                left = np.vstack([features[site.before], filled]) if protected else filled
                filled = fill.T @ (left[:, None, :] * factor).reshape(-1, m)
            else:
                filled = filled[:0]
            for slot, parent, index in site.born:  # unit columns need no matrix product
                np.multiply(features[parent], factor[index], out=features[slot])
            if (factor[0] != 1.0).any():
                features[site.before] *= factor[0]
        features[protected:] = filled
        return features
