"""Alternating least squares for one function as a train, with bonds that adapt (AMEn: Dolgov and Savostyanov 2014).

The function depends on a few variables, in an order of its own. Each environment is orthonormal on the data and
starts with the constant, so a sum of one-variable functions has bond 2, and so has a product.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.train.chains import Cores, closed
from koopnet.train.objectives import BLOCK_FLOATS, NEGLIGIBLE, Features, Objective, Optimum
from koopnet.train.rounding import svd
from koopnet.train.sweep import sweep


@dataclass(frozen=True, eq=False)
class Train:
    """A function of `variables`, in that order, with cores (left, n, right)."""

    variables: tuple[int, ...]
    cores: Cores

    @property
    def bond(self) -> int:
        return max(core.shape[2] for core in self.cores)

    def reversed(self) -> "Train":
        return Train(self.variables[::-1], [core.transpose(2, 1, 0) for core in self.cores[::-1]])

    def values(self, sites: Sequence[np.ndarray]) -> np.ndarray:
        """(last bond, 2, m), from the values (n, 2, m) of each variable's functions."""
        size, blocks = BLOCK_FLOATS // (4 * self.bond), []
        for part in (slice(start, start + size) for start in range(0, sites[0].shape[2], size)):
            left = np.ones_like(sites[0][:1, :, part])
            for variable, core in zip(self.variables, self.cores, strict=True):
                left = _advanced(left, core, sites[variable][..., part])
            blocks.append(left)
        return np.concatenate(blocks, axis=2)

    def including(self, variable: int, size: int, position: int) -> "Train":
        """The same function, with a site for one more variable before this position."""
        bond = self.cores[position - 1].shape[2] if position else 1
        variables = (*self.variables[:position], variable, *self.variables[position:])
        return Train(variables, [*self.cores[:position], identity_core(bond, size), *self.cores[position:]])


def identity_core(bond: int, size: int) -> np.ndarray:
    """The core of a variable on which a function does not depend."""
    return np.eye(bond)[:, None, :] * np.eye(size)[0][:, None]


def whitening(values: np.ndarray) -> np.ndarray:
    """W such that W · values is orthonormal. The first row of both is the constant; dependent rows are dropped."""
    flat = values.reshape(len(values), -1)
    means = flat[1:].mean(axis=1)
    centred = flat[1:] - means[:, None]
    gram = centred @ centred.T / flat.shape[1]
    scales = np.sqrt(np.diag(gram) + NEGLIGIBLE * means**2 + np.finfo(float).tiny)
    squares, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    alive = squares > 100 * NEGLIGIBLE
    rows = (vectors[:, alive] / np.sqrt(squares[alive])).T / scales
    return np.block([[np.eye(1, len(flat))], [-(rows @ means)[:, None], rows]])


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, None] * b).reshape(-1, *a.shape[1:])


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])


def _advanced(left: np.ndarray, core: np.ndarray, site: np.ndarray) -> np.ndarray:
    """The environment one site further on."""
    result = _times(core[:, 0].T, left)
    for index in range(1, len(site)):
        result += _times(core[:, index].T, left) * site[index]
    return result


def _right_environments(
    train: Train, sites: Sequence[np.ndarray], rng: np.random.Generator | None
) -> tuple[Cores, list[np.ndarray]]:
    """For each site, the orthonormal functions of the sites after it, and the cores that make them.

    With `rng` they span one more function, a random product, through which a site can find partners far away.
    """
    count = len(train.cores)
    cores, rights = list(train.cores), [np.ones((1, *sites[0].shape[1:]))]
    carried = np.ones((2, 1))  # the train's bond, then the random product, in terms of the environment
    for position in range(count - 1, 0, -1):
        site, core = sites[train.variables[position]], train.cores[position]
        factor = np.eye(len(site))[0]
        if rng is not None:
            factor[1:] = rng.normal(size=len(site) - 1) / np.sqrt(min(count - position, 4) * max(len(site) - 1, 1))
        constant = np.eye(1, len(site) * len(rights[-1])).reshape(1, len(site), -1)
        block = np.concatenate([constant, core @ carried[:-1], np.outer(factor, carried[-1])[None]])
        values = _advanced(rights[-1], block.transpose(2, 1, 0), site)
        matrix = whitening(values)
        cores[position], right = np.tensordot(matrix, block, 1), _times(matrix, values)
        carried = values[1:].reshape(len(values) - 1, -1) @ right.reshape(len(right), -1).T / right[0].size
        rights.append(right)
    return cores, rights[::-1]


def _products(left: np.ndarray, right: np.ndarray) -> Features:
    return lambda part: _outer(left[..., part], right[..., part])


def _is_needed(best: Optimum, shape: tuple[int, int, int], penalty: float) -> bool:
    """Whether the site's variable lowers the loss by more than its parameters cost (Wald's test)."""
    own = np.indices(shape)[1].ravel() > 0
    inner, across = best.curvature[np.ix_(~own, ~own)], best.curvature[np.ix_(~own, own)]
    rest = best.curvature[np.ix_(own, own)] - across.T @ np.linalg.solve(inner, across)
    return bool(best.weights[own] @ rest @ best.weights[own] > penalty * best.loss * own.sum())


def _kept(best: Optimum, width: int, most: int, penalty: float) -> np.ndarray:
    """Up to `most` combinations of the left functions but the constant: those worth their parameters."""
    matrix = best.weights.reshape(-1, width)[1:]
    if not matrix.size:
        return np.zeros((0, 0))
    u, s, vh = svd(matrix)
    for rank in range(min(most, len(s))):
        tail = ((u[:, rank:] * s[rank:]) @ vh[rank:]).ravel()
        if tail @ best.curvature[width:, width:] @ tail <= penalty * best.loss * (len(matrix) + width - 2 * rank - 1):
            return u[:, :rank].T
    return u[:, :most].T


@dataclass(eq=False)
class _Fit:
    """The update of `swept`. Each core is solved for afresh on the data, so no weights are passed on."""

    sites: list[np.ndarray]
    rights: list[np.ndarray]
    objective: Objective
    max_bond: int
    penalty: float
    explores: bool

    def __post_init__(self) -> None:
        self.left, self.kept = np.ones_like(self.rights[-1]), list[int]()

    def solved(self, site: int, core: np.ndarray) -> np.ndarray:
        right, is_last = self.rights[site], site == len(self.sites) - 1
        shape, self.unfolded = (len(self.left), len(self.sites[site]), len(right)), _outer(self.left, self.sites[site])
        self.best = self.objective.optimum(_products(self.unfolded, right))
        if self.explores or (is_last and not self.kept) or _is_needed(self.best, shape, self.penalty):
            self.kept.append(site)
        elif is_last:
            self.best = self.objective.optimum(_products(self.left, right))
        return self.best.weights.reshape(len(self.left), -1, len(right))

    def split(self, site: int, core: np.ndarray, rightwards: bool) -> tuple[np.ndarray, np.ndarray]:
        right, unfolded = self.rights[site], self.unfolded
        if site in self.kept:
            rows = _kept(self.best, len(right), self.max_bond - 1, self.penalty)
            if self.explores and len(rows) < len(unfolded) - 1:
                values = np.sum(_times(core.reshape(-1, len(right)).T, unfolded) * right, axis=0)
                beyond = _outer(self.sites[site + 1], self.rights[site + 1])
                pulled = (unfolded[1:] * self.objective.descent(values)).reshape(len(unfolded) - 1, -1)
                slopes = pulled @ beyond.reshape(len(beyond), -1).T
                rows = np.vstack([rows, svd(slopes - rows.T @ (rows @ slopes))[0][:, 0]])
            block = np.block([[np.eye(1, len(unfolded))], [np.zeros((len(rows), 1)), rows]])
            matrix = whitening(values := _times(block, unfolded))
            core, self.left = (matrix @ block).T.reshape(*core.shape[:2], -1), _times(matrix, values)
        return core, np.zeros((len(self.left), len(right)))


def swept(
    train: Train,
    sites: Sequence[np.ndarray],
    objective: Objective,
    max_bond: int,
    penalty: float,
    rng: np.random.Generator | None = None,
) -> tuple[Train, float]:
    """One sweep from the first site to the last, and the loss at its end. `sites` hold the fitted pairs alone.

    A parameter must lower the loss by the share `penalty`. With `rng` the sweep explores: each bond gets one more
    function, the steepest descent across it. Without, variables that are not needed are dropped.
    """
    cores, rights = _right_environments(train, sites, rng)
    update = _Fit([sites[v] for v in train.variables], rights, objective, max_bond, penalty, rng is not None)
    sweep(cores, update)
    kept = [cores[site] for site in update.kept]
    kept = kept if len(cores) - 1 in update.kept else closed(kept, update.best.weights)
    return Train(tuple(train.variables[site] for site in update.kept), kept), update.best.loss
