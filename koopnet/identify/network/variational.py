"""Weak-constraint 4D-Var: the states at all rows and the weights, fitted together by Gauss-Newton steps.

The objective sums the squared misfits of the measured values, and the squared defects of the steps. A defect is the
residual of integral matching between two estimated states, so it is exactly zero on a true path. Its derivative is
taken by the midpoint rule, which has only the entries of the Jacobian of the equations: the graph.
Everything here is in standard deviations, with time last.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from koopnet.dictionary.terms import Term
from koopnet.identify.initial.matching import ROWS_AT_ONCE
from koopnet.identify.network.normal import Graph, Normal, Solution
from koopnet.linalg import triangle
from koopnet.optimiser import Status, minimise
from koopnet.statespace.budget import CALL, factoring
from koopnet.statespace.data.observations import EXACT, Observations, deviation
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.parameters import Parameters

# A step may be off by this share of the noise that the dynamics carry into it. That is not an estimate of a process
# error: it bounds the condition number, and so the steps of conjugate gradients, at a small loss of precision.
SLACK = 0.08
# The process variance is this multiple of the mean squared defect. Noise alone leaves at most a quarter of that
# variance in the defects, so the estimate decays to zero unless the equation is incomplete.
PROCESS_FACTOR = 3.0
# No variance is below this fraction of those it is combined with, or single precision would lose it.
RANGE = 1e-5
# A misfit of more than this many standard deviations of the noise is weighted down.
OUTLYING = 4.0
# A missing value is tied to its last estimate with this fraction of the precision. That damps the step without bias.
MISSING_TRUST = 1e-3
# The iteration has converged when a step lowers the objective by less than the first fraction, and the mean squared
# change of the weights is less than the second fraction of their variance.
SETTLED_GAIN, SETTLED = 0.003, 0.1
MOST_ITERATIONS = 30


def moved_to(data: Observations, states: np.ndarray) -> Observations:
    """Return the data with these states, (N, d) in their own units, and with every step used in the regression."""
    points = np.hstack([states, data.points[:, data.states :]])
    return replace(data, points=points, given_units=data.units, given_steps=data.steps)


@dataclass(frozen=True, eq=False)
class Path:
    """Weights and states, (N, d) in their own units. `error` is about the size of the noise."""

    problem: Problem
    theta: Parameters
    states: np.ndarray
    error: float

    @property
    def data(self) -> Observations:
        return self.problem.data

    @cached_property
    def misfits(self) -> np.ndarray:
        """The measured values less the states, (d, N). They are zero where a value is missing."""
        return np.ascontiguousarray(np.nan_to_num((self.data.values - self.states) / self.data.scale).T)

    @cached_property
    def _integrals(self) -> dict[Term, np.ndarray]:
        """Each term's integral over the step after each row."""
        terms = tuple(dict.fromkeys(term for _, term in (*self.theta.free_weights, *self.theta.weights)))
        found = self.problem.step.integrals(moved_to(self.data, self.states), self.theta, terms, self.error)[1]
        rows = np.zeros((len(terms), len(self.states)))
        for start in range(0, len(found), ROWS_AT_ONCE):
            rows[:, self.data.steps[start : start + ROWS_AT_ONCE]] = found[start : start + ROWS_AT_ONCE].T
        return dict(zip(terms, rows, strict=True))

    @cached_property
    def defects(self) -> np.ndarray:
        defects = np.ascontiguousarray(np.diff(self.states, axis=0, append=0.0).T) * (self.data.durations > 0)
        for (i, term), weight in self.theta.weights.items():
            defects[i] -= weight * self._integrals[term]
        self.problem.trace.spend(CALL + 40 * defects.size + (3000 + len(self.states)) * len(self.theta.weights))
        return defects / self.data.scale[:, None]

    @cached_property
    def midpoints(self) -> np.ndarray:
        """(states + inputs, N): the middle of the step after each row."""
        following = np.arange(len(self.states)) + (self.data.durations > 0)
        return np.vstack([(self.states + self.states[following]).T / 2, self.data.input_means.T])

    def couplings(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted (equation, state) pairs of the Jacobian, and each entry times half of each time step."""
        data, bases, points = self.data, self.problem.prior.dictionary.bases, self.midpoints
        value = cache(lambda v, k: bases[v].functions[k](points[v]))
        slope = cache(lambda v, k: bases[v].functions[k].derivative(points[v]))
        pairs = sorted({(i, v) for i, term in self.theta.weights for v, _ in term if v < data.states})
        slots, entries = {pair: e for e, pair in enumerate(pairs)}, np.zeros((len(pairs), points.shape[1]), np.float32)
        for (i, term), weight in self.theta.weights.items():
            for v, k in (factor for factor in term if factor[0] < data.states):
                entry = weight * data.scale[v] / data.scale[i] / 2 * data.durations * slope(v, k)
                for other in (factor for factor in term if factor[0] != v):
                    entry *= value(*other)
                entries[slots[i, v]] += entry
        self.problem.trace.spend((1e4 + 6 * points.shape[1]) * sum(len(term) for _, term in self.theta.weights))
        return np.array(pairs, dtype=np.int64).reshape(-1, 2), entries

    def linearized(self, noise: np.ndarray, process: np.ndarray, kept: np.ndarray | bool = True) -> "Linearized":
        """Linearise about this path, with variances as in `Smoothed`. Only steps from the rows `kept` count."""
        data, (pairs, couplings), states = self.data, self.couplings(), np.arange(self.data.states + 1)
        inflow = 4 * np.einsum("en,en->e", couplings, couplings) / len(data.steps) * noise[pairs[:, 1]]
        moves = np.mean((np.diff(self.states, axis=0)[data.steps] / data.scale) ** 2, axis=0)
        slack = SLACK**2 * (np.bincount(pairs[:, 0], inflow, data.states) + moves * noise) + RANGE * noise
        lengths = np.where((data.durations > 0) & kept, data.durations / data.usual_step, np.inf)
        process_precision = 1 / np.outer(np.maximum(slack, process), np.maximum(lengths, 0.1))
        noise_precision = 1 / np.maximum(noise[:, None], (self.misfits / OUTLYING) ** 2)
        noise_precision *= np.where(np.isnan(data.values.T), MISSING_TRUST, 1.0)

        edges = np.searchsorted(self.theta.equations, states)
        columns, bases = np.empty((len(self.theta), len(self.states)), np.float32), []
        for i, (first, stop) in enumerate(pairwise(edges)):
            own = np.reshape(
                [self._integrals[term] for _, term in self.theta.free_weights[first:stop]], (-1, len(lengths))
            )
            bases.append(_orthonormal(own * np.sqrt(process_precision[i]) / data.scale[i]))
            columns[first:stop] = bases[-1].T @ own / data.scale[i]
            self.problem.trace.spend(factoring(*own.T.shape) + 60 * len(lengths))
        graph = Graph(np.searchsorted(pairs[:, 0], states), pairs[:, 1].copy(), couplings, edges, columns)
        return Linearized(
            self, Normal(graph, noise_precision.astype(np.float32), process_precision.astype(np.float32)), bases
        )


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Return W such that Wᵀ rows is orthonormal, except in directions in which the rows are linearly dependent."""
    if not len(rows):
        return np.zeros((0, 0))
    sizes = np.linalg.norm(rows, axis=1) + np.finfo(float).tiny
    _, values, right = np.linalg.svd(np.nan_to_num(triangle(rows.T) / sizes))
    return right.T / np.maximum(values, 1e-9) / sizes[:, None]


@dataclass(frozen=True, eq=False)
class Linearized:
    """The least-squares problem around a path. `bases` turn each equation's φ into its weights."""

    path: Path
    normal: Normal
    bases: list[np.ndarray]

    def change(self, solution: Solution) -> np.ndarray:
        """Return the change that a solution makes to the weights."""
        parts = np.split(solution.weights, self.normal.graph.weight_edges[1:-1])
        return np.concatenate([basis @ part for basis, part in zip(self.bases, parts, strict=True)])

    def solve(self, misfits: np.ndarray, defects: np.ndarray | None = None) -> Solution:
        solution = self.normal.solve(misfits, defects)
        self.path.problem.trace.spend(solution.work)
        return solution

    def solved(self) -> Solution:
        return self.solve(self.path.misfits, self.path.defects)

    def stepped(self, solution: Solution, share: float = 1.0) -> Path:
        path = self.path
        theta = path.theta.at(path.theta.values + share * self.change(solution))
        error = float(np.sqrt(np.mean((path.misfits - share * solution.states) ** 2)))
        return Path(path.problem, theta, path.states + share * path.data.scale * solution.states.T, error)

    def objective(self, path: Path) -> float:
        return float(
            np.sum(self.normal.noise_precision * path.misfits**2)
            + np.sum(self.normal.process_precision * path.defects**2)
        )


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A path, each state's `noise` variance, and the fraction of that variance which is `left` in the residuals.

    `process` is each equation's process variance. It keeps an incomplete equation from biasing the states.
    """

    path: Path
    noise: np.ndarray
    process: np.ndarray
    left: np.ndarray
    converged: bool = False

    def linearized(self, kept: np.ndarray | bool = True) -> Linearized:
        return self.path.linearized(self.noise, self.process, kept)

    def updated(self) -> "Smoothed":
        """Re-estimate the variances from the path. With process error, the noise is left for the bootstrap to set."""
        noise = np.where(self.lacking, self.noise, self.measured_noise())
        process = PROCESS_FACTOR * np.sum(self.path.defects**2, axis=1) / len(self.path.data.steps)
        return replace(self, noise=bounded(noise), process=process)

    @property
    def error(self) -> float:
        return float(np.sqrt(np.max(self.noise + self.process)))

    @property
    def lacking(self) -> np.ndarray:
        """For each equation, whether its process variance is more than 1% of the noise variance."""
        return self.process > 0.01 * self.noise

    @property
    def exact(self) -> bool:
        """Whether no more than an integrator's error is left."""
        return bool(self.error < EXACT)

    def measured_noise(self) -> np.ndarray:
        """Estimate the noise variances from the residuals, with outliers clipped."""
        squares, seen = self.path.misfits**2, np.isfinite(self.path.data.values).T
        typical = np.array([deviation(row[own]) for row, own in zip(self.path.misfits, seen, strict=True)]) ** 2
        limits = OUTLYING**2 * np.maximum(self.noise, typical)
        return bounded(np.minimum(squares, limits[:, None]).sum(axis=1) / seen.sum(axis=1) / self.left)


def bounded(noise: np.ndarray) -> np.ndarray:
    return np.maximum(noise, max(RANGE * noise.max(), (0.1 * EXACT) ** 2))


def optimise(start: Smoothed) -> Smoothed:
    """Take steps, and update the noise after each, until the weights move by a small part of their errors."""
    found, status = minimise(_Backtracking(), start, MOST_ITERATIONS + 1, lambda: start.path.problem.trace.exhausted)
    return replace(found, converged=status is Status.CONVERGED)


class _Backtracking:
    """The `Method` of Gauss-Newton steps that are shortened until the objective falls."""

    settled = False

    def examine(self, found: Smoothed) -> tuple[Smoothed, Status | None]:
        return found, Status.CONVERGED if self.settled else None

    def descend(self, found: Smoothed) -> Smoothed | None:
        around = found.linearized()
        solution, before = around.solved(), around.objective(found.path)
        # The derivatives are approximate, so near its end the iteration need not descend.
        trials = (around.stepped(solution, share) for share in (1.0, 0.5, 0.2, 0.05))
        if (path := next((trial for trial in trials if around.objective(trial) < 1.01 * before), None)) is None:
            return None
        found = replace(found, path=path).updated()
        path.problem.trace.tick()
        small = solution.gain < SETTLED_GAIN * before and np.sum(solution.weights**2) <= SETTLED * len(path.theta)
        self.settled = bool(found.exact or small)
        return found
