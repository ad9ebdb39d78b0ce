"""A density as a train of cosine series, or Fourier series for angles, and the Fokker-Planck operator on those."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopnet.dynamics.field import Diffusion, Field
from koopnet.errors import KoopnetError
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.gibbs import SAMPLES_AT_ONCE, drawn
from koopnet.train.chains import Cores, gauged
from koopnet.train.rounding import Limits, rounded
from koopnet.train.sums import Product, operator_sum

# Samples are drawn on this many cells for each wave, and spread evenly within a cell.
CELLS_PER_WAVE = 8


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre's rule on (0, 1) for the product of two of `count` waves and a smooth function."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * count + 32)
    return (nodes + 1) / 2, weights / 2


def quadrature(axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights that sum to one, and there the values and slopes of as many waves as the axis has cells."""
    nodes, weights = _rule(axis.count)
    return (x := axis.low + axis.length * nodes), weights, axis.waves(axis.count, x)


def fokker_planck(field: Field, diffusion: Diffusion, order: Sequence[int], axes: Sequence[Axis]) -> Cores:
    """The MPO of ⟨∇φ · (F ρ − ½ ∇·(A ρ))⟩ for waves φ and ρ. In this weak form, no probability crosses a wall."""
    site = {variable: i for i, variable in enumerate(order)}
    summands = [(i, -1, term, weight) for (i, term), weight in field.entries().items()]
    summands += [(a, b, term, -w / 2) for (i, j, term), w in diffusion.items() for a, b in {(i, j), (j, i)} if w]
    products: dict[Product, float] = defaultdict(float)
    for i, j, term, weight in summands:
        indices = dict.fromkeys({i, j} - {-1}, 0) | dict(term)
        products[tuple(sorted((site[v], (index, v == i, v == j)) for v, index in indices.items()))] += weight

    @functools.cache
    def matrix(i: int, name: tuple[int, bool, bool] | None) -> np.ndarray:
        if name is None:
            return np.eye(axes[i].count)
        (x, weights, (values, slopes)), function = (
            quadrature(axes[i]),
            field.dictionary.bases[order[i]].functions[name[0]],
        )
        factor = function(x)[:, None]
        trial = function.derivative(x)[:, None] * values + factor * slopes if name[2] else factor * values
        if not np.isfinite(trial).all():
            raise KoopnetError(
                f"the equations are not defined over the whole range of {field.names[order[i]]}. Give bounds=."
            )
        return ((slopes if name[1] else values).T * weights) @ trial

    return operator_sum(products, [(axis.count,) * 2 for axis in axes], matrix, "Use fewer variables.")


@dataclass(frozen=True, eq=False)
class Cosines:
    """ρ(x) = Π_i Σ_n series[i][:, n, :] · wave_n(x_i) / length_i. An axis has as many waves as cells."""

    axes: Sequence[Axis]
    series: Cores

    @cached_property
    def _ends(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The integrals over all sites before each one, and over all after it."""
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for first, last in zip(self.series[:-1], self.series[:0:-1], strict=True):
            lefts.append(lefts[-1] @ first[:, 0])
            rights.append(last[:, 0] @ rights[-1])
        return lefts, rights[::-1]

    def mean(self, factors: Mapping[int, Callable[[np.ndarray], np.ndarray]]) -> float:
        carried = np.ones(1)
        for i, (axis, core) in enumerate(zip(self.axes, self.series, strict=True)):
            if i in factors:
                x, weights, waves = quadrature(axis)
                carried = carried @ ((weights * factors[i](x)) @ waves[0] @ core)
            else:
                carried = carried @ core[:, 0]
        return float(carried[0])

    def marginal(self, i: int, x: np.ndarray) -> np.ndarray:
        (lefts, rights), axis = self._ends, self.axes[i]
        return axis.waves(axis.count, x)[0] @ (lefts[i] @ (self.series[i] @ rights[i])) / axis.length

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each variable given those before it. Where the series is negative, it is taken as zero."""
        x = np.empty((count, len(self.axes)))
        for block in np.split(x, range(SAMPLES_AT_ONCE, count, SAMPLES_AT_ONCE)):
            carried = np.ones((len(block), 1))
            for i, (axis, core, right) in enumerate(zip(self.axes, self.series, self._ends[1], strict=True)):
                cells = replace(axis, count=CELLS_PER_WAVE * axis.count)
                waves = axis.waves(axis.count, cells.points)[0]
                chosen = drawn(np.maximum(carried @ (core @ right) @ waves.T, np.finfo(float).tiny), rng)
                block[:, i] = cells.points[chosen] + cells.step * rng.uniform(-0.5, 0.5, len(block))
                carried = np.einsum("mnb,mn->mb", np.tensordot(carried, core, 1), waves[chosen])
                carried /= np.abs(carried).max(axis=1, keepdims=True)
        return x

    def cores(self, limits: Limits) -> Cores:
        """The probabilities of the cells."""
        values = [axis.waves(axis.count, axis.points)[0] / axis.count for axis in self.axes]
        return rounded(gauged(self.series, values), limits).state()

    def on(self, axes: Sequence[Axis]) -> "Cosines":
        """The nearest series on a box that holds this one."""
        changes = []
        for old, new in zip(self.axes, axes, strict=True):
            x, weights, waves = quadrature(old)
            changes.append((new.waves(new.count, x)[0].T * weights) @ waves[0])
        return Cosines(axes, gauged(self.series, changes))
