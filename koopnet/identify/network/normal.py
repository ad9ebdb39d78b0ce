"""The normal equations of a smoothing problem on a graph, solved by conjugate gradients.

The unknowns are a change z of every state at every row, and a change φ of the weights. They minimise

    Σ trust · (misfit − z)²  +  Σ stiffness · (defect + z[n + 1] − z[n] − G[n] (z[n] + z[n + 1]) − B[n] φ)²

Arrays have time last and single precision, so that each inner loop is a long vector operation. Rounding only slows
the Gauss-Newton iteration around this, whose residuals are in double precision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopnet.dynamics.compiled.kernels import compiled

# The iteration ends when the residual has fallen by this factor, and the last few steps have moved the weights, which
# converge last, by no more than this share of their change.
TOLERANCE, LAST_STEPS = 0.02, 5
MOST_STEPS = 400


class Graph(NamedTuple):
    """The linearised steps in compressed rows: equation i has the couplings and weights edges[i] to edges[i + 1]."""

    coupling_edges: np.ndarray
    drivers: np.ndarray  # the state that each coupling reads
    couplings: np.ndarray  # G, (couplings, N)
    weight_edges: np.ndarray
    columns: np.ndarray  # B, (weights, N); each equation's are orthonormal under its stiffness


@compiled
def _defect(graph: Graph, i: int, z: np.ndarray, phi: np.ndarray, out: np.ndarray) -> None:
    """Write the change in the defects of equation i to `out`."""
    steps, own = z.shape[1] - 1, z[i]
    for n in range(steps):
        out[n] = own[n + 1] - own[n]
    for e in range(graph.coupling_edges[i], graph.coupling_edges[i + 1]):
        coupling, driver = graph.couplings[e], z[graph.drivers[e]]
        for n in range(steps):
            out[n] -= coupling[n] * (driver[n] + driver[n + 1])
    for p in range(graph.weight_edges[i], graph.weight_edges[i + 1]):
        column, change = graph.columns[p], phi[p]
        for n in range(steps):
            out[n] -= column[n] * change


@compiled
def _pull(graph: Graph, i: int, force: np.ndarray, z: np.ndarray, phi: np.ndarray) -> None:
    """Add the transpose of `_defect`, applied to a force that is zero at the last row."""
    steps, own = z.shape[1] - 1, z[i]
    own[0] -= force[0]
    for n in range(steps):
        own[n + 1] += force[n] - force[n + 1]
    for e in range(graph.coupling_edges[i], graph.coupling_edges[i + 1]):
        coupling, driver = graph.couplings[e], z[graph.drivers[e]]
        driver[0] -= coupling[0] * force[0]
        for n in range(steps):
            driver[n + 1] -= coupling[n] * force[n] + coupling[n + 1] * force[n + 1]
    for p in range(graph.weight_edges[i], graph.weight_edges[i + 1]):
        column, total = graph.columns[p], np.float32(0.0)
        for n in range(steps):
            total += column[n] * force[n]
        phi[p] -= total


@compiled
def _product(
    graph: Graph, process_precision: np.ndarray, z: np.ndarray, phi: np.ndarray, out: np.ndarray, out_phi: np.ndarray
) -> None:
    """Multiply (z, φ) by the defects' part of the normal matrix, and add the result to `out` and `out_phi`."""
    force = np.zeros(z.shape[1], dtype=np.float32)
    for i in range(len(z)):
        _defect(graph, i, z, phi, force)
        for n in range(len(force)):
            force[n] *= process_precision[i, n]
        _pull(graph, i, force, out, out_phi)


@compiled
def _factor(diagonal: np.ndarray, beside: np.ndarray) -> None:
    """Factor each state's tridiagonal matrix as L D Lᵀ, in place: `diagonal` becomes 1 / D and `beside` becomes L."""
    for i in range(len(diagonal)):
        for n in range(diagonal.shape[1]):
            diagonal[i, n] = 1 / diagonal[i, n]
            if n + 1 < diagonal.shape[1]:
                diagonal[i, n + 1] -= beside[i, n] ** 2 * diagonal[i, n]
            beside[i, n] *= diagonal[i, n]


@compiled
def _substitute(inverse: np.ndarray, lower: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Solve with the factors of `_factor`. Two states are interleaved, since each recurrence is serial."""
    last = right.shape[1] - 1
    for i in range(0, len(right), 2):
        j = min(i + 1, len(right) - 1)
        a = b = np.float32(0.0)
        for n in range(last + 1):
            a, b = right[i, n] - a, right[j, n] - b
            out[i, n], out[j, n] = a * inverse[i, n], b * inverse[j, n]
            a, b = a * lower[i, n], b * lower[j, n]
        for k in range(last + 1):
            m = np.uint64(last - k)
            a, b = out[i, m] - a * lower[i, m], out[j, m] - b * lower[j, m]
            out[i, m], out[j, m] = a, b


@compiled
def _add(target: np.ndarray, factor: np.float32, other: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] += factor * other[k]


class Solution(NamedTuple):
    states: np.ndarray  # z, (d, N)
    weights: np.ndarray  # φ
    gain: float  # the decrease in the sum of squares
    converged: bool
    work: float  # in the units of `budget`


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations. Both precisions are (d, N); the noise's is positive, and the other 0 at a run's end."""

    graph: Graph
    noise_precision: np.ndarray
    process_precision: np.ndarray

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The block-Jacobi preconditioner: each state alone has a tridiagonal matrix, and the weights the identity."""
        graph, process_precision = self.graph, self.process_precision.astype(float)
        starts, ends, beside = process_precision.copy(), process_precision.copy(), -process_precision
        for i in range(len(process_precision)):
            for e in range(graph.coupling_edges[i], graph.coupling_edges[i + 1]):
                j, linear = graph.drivers[e], process_precision[i] * graph.couplings[e]
                square, own = linear * graph.couplings[e], 2 * linear * (i == j)
                starts[j] += square + own
                ends[j] += square - own
                beside[j] += square
        starts[:, 1:] += ends[:, :-1]
        _factor(diagonal := starts + self.noise_precision, beside)
        return diagonal.astype(np.float32), beside.astype(np.float32)

    def _parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return vector[: self.noise_precision.size].reshape(self.noise_precision.shape), vector[
            self.noise_precision.size :
        ]

    def defects(self, solution: Solution) -> np.ndarray:
        """Return the change that a solution makes to the defects, (d, N)."""
        change = np.zeros_like(self.noise_precision)
        for i, row in enumerate(change):
            _defect(self.graph, i, solution.states, solution.weights, row)
        return change * (self.process_precision > 0)

    def solve(self, misfits: np.ndarray, defects: np.ndarray | None = None) -> Solution:
        solution, residual, direction, image = np.zeros(
            (4, self.noise_precision.size + len(self.graph.columns)), np.float32
        )
        (z, phi), (out, out_phi), (right, right_phi) = map(self._parts, (direction, image, residual))
        right[:] = self.noise_precision * misfits
        for i, defect in enumerate(() if defects is None else defects):
            _pull(self.graph, i, (-self.process_precision[i] * defect).astype(np.float32), right, right_phi)
        sizes, path, gain = list[float](), list[np.ndarray](), 0.0
        each = 4e4 + 5 * self.noise_precision.size + 0.3 * (self.graph.couplings.size + self.graph.columns.size)
        for _ in range(MOST_STEPS):
            _substitute(*self._blocks, right, out)
            out_phi[:] = right_phi
            sizes.append(float(residual @ image))
            path = [*path[-LAST_STEPS:], self._parts(solution)[1].copy()]
            settled = np.linalg.norm(path[-1] - path[0]) <= TOLERANCE * np.linalg.norm(path[-1])
            if not sizes[-1] > 1e-12 * sizes[0] or (settled and sizes[-1] < TOLERANCE**2 * sizes[0]):
                return Solution(*self._parts(solution), gain, bool(np.isfinite(sizes[-1])), each * len(sizes))
            direction *= sizes[-1] / sizes[max(len(sizes) - 2, 0)]
            direction += image
            np.multiply(self.noise_precision, z, out=out)
            out_phi[:] = 0.0
            _product(self.graph, self.process_precision, z, phi, out, out_phi)
            length = np.float32(sizes[-1]) / (direction @ image)
            _add(solution, length, direction)
            _add(residual, -length, image)
            gain += float(length) * sizes[-1]
        return Solution(*self._parts(solution), gain, False, each * len(sizes))
