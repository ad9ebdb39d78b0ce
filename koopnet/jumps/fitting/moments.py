"""A quasi-likelihood for counts whose states are too many to list: the mean and covariance of each next snapshot.

The linear noise approximation (van Kampen; Fearnhead, Giagos and Sherlock 2014) follows a mean path from each
snapshot. While those paths are held fixed, both moments are linear in the constants, so the quasi-likelihood is a
weighted sum of squares. Simulations correct what the approximation gets wrong.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from koopnet.jumps.fitting.library import Group, Library, Model
from koopnet.jumps.fitting.likelihood import Point
from koopnet.jumps.process import Table
from koopnet.jumps.snapshots import Pairs

# Added to each variance in the weights. It stands for the heavy tails of a count that seldom changes.
LEAST_VARIANCE = 0.25
# The mean path takes steps of about this share of the fastest relaxation time, and between these numbers of them.
STEP, FEWEST_STEPS, MOST_STEPS = 0.4, 3, 24
# Pairs are taken in chunks whose arrays hold about this many numbers.
CHUNK = 1 << 19


class Moments:
    exact, tolerance = False, 0.5

    def __init__(self, library: Library, pairs: Pairs) -> None:
        self.library, self.pairs, (m, self.d) = library, pairs, pairs.x.shape
        self.upper = np.triu_indices(self.d)
        self.scale = np.where(self.upper[0] == self.upper[1], math.sqrt(0.5), 1.0)
        self.bias = np.zeros((m, self.d)), np.zeros((m, self.d, self.d))
        self.model: Model = {}
        self.top = np.array(library.levels) - 1.0
        self.cached: tuple[dict[Group, int], np.ndarray, np.ndarray] | None = None

    def use(self, rows: np.ndarray) -> None:
        self.rows = np.flatnonzero(rows)
        self.linearise(self.model)

    def linearise(self, model: Model) -> float:
        self.model, self.cached = model, None
        sample = self.pairs[:: len(self.pairs) // 500 + 1]
        speeds = abs(np.linalg.eigvals(self._field(sample.x.astype(float))[1])).max(axis=1) * sample.dt
        self.steps = int(np.clip(np.ceil(np.quantile(speeds, 0.95) / STEP), FEWEST_STEPS, MOST_STEPS))
        self.chunks = [self._linearised(rows) for rows in self._split(self.rows)]
        return sum(chunk.value for chunk in self.chunks)

    def correct(self, model: Model, simulated: np.ndarray) -> None:
        self.linearise(model)
        for rows in self._split(np.arange(len(self.pairs))):
            _, _, mean, covariance = self._paths(rows)
            misses = simulated[:, rows] - mean
            self.bias[0][rows] = misses.mean(axis=0)
            self.bias[1][rows] = np.einsum("rmi,rmj->mij", misses, misses) / len(misses) - covariance
        self.linearise(model)

    def at(self, model: Model, candidates: Sequence[Group] = ()) -> Point:
        groups, p, values = [*model, *candidates], len(model), np.array(list(model.values()))
        if candidates or self.cached is None or not self.cached[0].keys() >= model.keys():
            products, diagonal = np.zeros((p + 1, len(groups))), np.zeros(len(groups))
            for chunk in self.chunks:
                own, batch = self._design(chunk, groups[:p]), CHUNK // chunk.target.size + 1
                left = np.vstack([own, chunk.target.ravel()])
                for start in [0, *range(p, len(groups), batch)] if p else range(0, len(groups), batch):
                    part = own if start < p else self._design(chunk, groups[start : start + batch])
                    products[:, start : start + len(part)] += left @ part.T
                    diagonal[start : start + len(part)] += np.einsum("ij,ij->i", part, part)
            gram, target = products[:p], products[p]
            self.cached = {group: k for k, group in enumerate(model)}, gram[:, :p], target[:p]
        else:
            places = [self.cached[0][group] for group in model]
            gram, target = self.cached[1][np.ix_(places, places)], self.cached[2][places]
            diagonal = np.diag(gram)
        return Point(model, values @ (target[:p] - gram[:, :p] @ values / 2), target - values @ gram, gram, diagonal)

    def longest_step(self, group: Group) -> float:
        return math.inf

    def scatter(self, model: Model) -> np.ndarray:
        values, found = np.array(list(model.values())), np.zeros((len(model), len(model)))
        for chunk in self.chunks:
            design = self._design(chunk, list(model)).reshape(len(model), *chunk.target.shape)
            scores = np.einsum("pmr,mr->mp", design, chunk.target + chunk.bias - np.tensordot(values, design, 1))
            found += scores.T @ scores
        return found

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, min(len(rows) * self.d**2 // (CHUNK // 16) + 1, len(rows)))

    def _field(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's drift, its Jacobian and the diffusion matrix at (m, d) points between the levels."""
        m, value = len(points), _Interpolation(points)
        drift, jacobian, diffusion = np.zeros((m, self.d)), np.zeros((m, self.d, self.d)), np.zeros((m, self.d, self.d))
        for group, constant in self.model.items():
            for atom in group:
                tables = self.library.tables(atom)
                rate = constant * math.prod(value(*factor) for factor in tables)
                for site, table in tables:
                    slope = constant * value.slope(site, table) * math.prod(value(*f) for f in tables if f[0] != site)
                    for i, step in atom.change:
                        jacobian[:, i, site] += step * slope
                for i, step in atom.change:
                    drift[:, i] += step * rate
                    for j, other in atom.change:
                        diffusion[:, i, j] += step * other * rate
        return drift, jacobian, diffusion

    def _paths(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By the midpoint rule: the mean path at the middle of each step, (m, steps, d); the matrices that carry a
        disturbance from there to the end, (m, steps, d, d); and the mean and covariance at the end."""
        mean, h, unit = self.pairs.x[rows].astype(float), self.pairs.dt[rows, None] / self.steps, np.eye(self.d)
        middles, halves, kicks = [], [], []
        drift, jacobian, _ = self._field(mean)
        for _ in range(self.steps):
            middles.append(np.clip(mean + h / 2 * drift, 0, self.top))
            drift, jacobian, diffusion = self._field(middles[-1])
            turn = jacobian * h[..., None] / 2
            turn /= np.maximum(np.einsum("mii->m", abs(turn))[:, None, None] / self.d, 1)  # stable, however long
            halves.append(unit + turn + turn @ turn / 2)
            kicks.append(diffusion * h[..., None])
            mean = np.clip(mean + h * drift, 0, self.top)
            drift = drift + (jacobian @ (mean - middles[-1])[..., None])[..., 0]
        carriers, later, covariance = [], unit, np.zeros((len(rows), self.d, self.d))
        for half, kick in zip(halves[::-1], kicks[::-1], strict=True):
            carriers.append(later @ half)
            covariance += carriers[-1] @ kick @ carriers[-1].transpose(0, 2, 1)
            later = carriers[-1] @ half
        return np.stack(middles, axis=1), np.stack(carriers[::-1], axis=1), mean, covariance

    def _linearised(self, rows: np.ndarray) -> "_Chunk":
        middles, carriers, mean, covariance = self._paths(rows)
        miss, h = self.pairs.y[rows] - mean, self.pairs.dt[rows, None, None] / self.steps
        # Before there is a model, the weights come from the plain changes.
        spread = covariance if self.model else np.diag((miss**2).mean(axis=0)) * h / h.mean()
        whiten = np.linalg.inv(
            np.linalg.cholesky(spread * (1 + 1e-9 * np.eye(self.d)) + LEAST_VARIANCE * np.eye(self.d))
        )

        def whitened(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            second = (whiten @ second @ whiten.transpose(0, 2, 1))[:, *self.upper] * self.scale
            return np.hstack([(whiten @ first[..., None])[..., 0], second])

        residual = whitened(miss, miss[:, :, None] * miss[:, None] - covariance)
        bias = whitened(self.bias[0][rows], self.bias[1][rows])
        # The trace of the second residual is the Gaussian misfit, less a constant.
        misfit = ((residual - bias)[:, self.d :] @ (self.scale < 1)).sum() / math.sqrt(0.5)
        misfit -= 2 * np.sum(bias[:, : self.d] * (residual - bias)[:, : self.d])
        value = np.log(np.einsum("mii->mi", whiten)).sum() - misfit / 2
        chunk = _Chunk(
            _Interpolation(middles),
            np.moveaxis(whiten[:, None] @ carriers, -1, 0).copy(),
            h,
            residual - bias,
            bias,
            value,
        )
        explained = np.array(list(self.model.values())) @ self._design(chunk, list(self.model))
        return chunk._replace(target=chunk.target + explained.reshape(residual.shape))

    def _design(self, chunk: "_Chunk", groups: Sequence[Group]) -> np.ndarray:
        """(groups, pairs · moments): what each group's constant adds to the whitened moments."""
        by_change, design = defaultdict(list), np.zeros((len(groups), *chunk.target.shape))
        for k, group in enumerate(groups):
            for atom in group:
                by_change[atom.change].append((k, atom))
        for change, own in by_change.items():
            effect = np.sum([step * chunk.carriers[site] for site, step in change], axis=0)
            effects = np.concatenate(
                [effect, effect[..., self.upper[0]] * effect[..., self.upper[1]] * self.scale], axis=2
            )
            rates = np.stack([math.prod(chunk.path(*f) for f in self.library.tables(atom)) for _, atom in own], axis=1)
            for (k, _), column in zip(own, (rates * chunk.step @ effects).transpose(1, 0, 2), strict=True):
                design[k] += column
        return design.reshape(len(groups), chunk.target.size)


class _Chunk(NamedTuple):
    """Some pairs, linearised.

    Attributes:
        path: the mean paths, at the middles of their steps of length `step`.
        carriers: (d, m, steps, d): the whitened effect on the next snapshot of one more of each count.
        target: (m, moments): what all constants together should give, after the `bias` was taken off.
        value: the Gaussian log-likelihood.
    """

    path: "_Interpolation"
    carriers: np.ndarray
    step: np.ndarray
    target: np.ndarray
    bias: np.ndarray
    value: float


class _Interpolation:
    """One-site tables at points that lie between the levels."""

    def __init__(self, points: np.ndarray) -> None:
        self.below = np.moveaxis(points, -1, 0).astype(int, order="C")
        self.share = np.moveaxis(points, -1, 0) - self.below

    def __call__(self, site: int, table: Table) -> np.ndarray:
        return _arrays(table)[0][self.below[site]] + self.share[site] * self.slope(site, table)

    def slope(self, site: int, table: Table) -> np.ndarray:
        return _arrays(table)[1][self.below[site]]


@functools.lru_cache(4096)
def _arrays(table: Table) -> tuple[np.ndarray, np.ndarray]:
    steps = np.diff(table)
    return np.array(table), np.r_[steps, steps[-1:].sum()]
