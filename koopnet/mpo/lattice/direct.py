"""Sparse solvers for a lattice with few states, whose rates keep their relative accuracy however small they are.

Plain elimination loses a rate below 1e-16 of the others, because it finds each diagonal entry as a difference. So one
state in each metastable well is kept back. The other states relax quickly to those, and a sparse LU eliminates them
safely. The kept states are then eliminated without any subtraction (Grassmann, Taksar and Heyman 1985).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from koopnet.errors import KoopnetError
from koopnet.mpo.lattice.regions import Region
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.limits import TooLargeError, checkpoint

EPSILON, TINY = float(np.finfo(float).eps), 1e-290
# A well is metastable if less than this share of the jumps in it lead out. The LU then keeps about nine digits.
METASTABLE, ACCURACY = 1e-6, 1e-9
MOST_WELLS = 512
# Arnoldi's method finds the eigenvalues nearest to zero. Among this many more, one that oscillates may decay slowest.
SPARE_MODES = 8
# Modes more than this many times faster than the slowest are left to a later search, with a larger shift.
SPAN = 1e6
# The search for a largest eigenvalue factorises at most this often, and takes this many steps with each factor.
MOST_SHIFTS, STEPS = 60, 10


def factored(matrix: Any) -> Any:
    checkpoint(f"factorising {matrix.shape[0]:,} states")
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})


def off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


class Resolvent:
    """Solves (diag(Σ rates + killing) − rates) x = b. With a `ground`, x is pinned there and nothing else kills."""

    def __init__(self, rates: sparse.csr_array, killing: np.ndarray, candidates: np.ndarray | None = None) -> None:
        """`candidates` marks the states that may serve as the ground."""
        matrix = sparse.csr_array(sparse.diags_array(rates.sum(axis=1) + killing) - rates)
        self.kept = _wells(matrix, candidates)
        self.rest = np.setdiff1d(np.arange(len(killing)), self.kept)
        self.lu = factored(matrix[self.rest][:, self.rest])
        self.out, self.back = rates[self.kept][:, self.rest], rates[self.rest][:, self.kept]
        self.reduced = rates[self.kept][:, self.kept].toarray() + self.out @ self.lu.solve(self.back.toarray())
        self._eliminate(killing[self.kept] + self.out @ self.lu.solve(killing[self.rest]), candidates is not None)

    def _eliminate(self, killing: np.ndarray, grounded: bool, ground: int = 0) -> None:
        rates, pivots = self.reduced.copy(), np.zeros(len(killing))
        if grounded:
            killing[ground] = np.abs(rates[ground]).sum() or 1.0
        for k in range(len(rates)):
            pivots[k] = rates[k, k + 1 :].sum() + killing[k]
            if not pivots[k]:
                raise TooLargeError("out of reach: a rate is below the range of floating point", "rounding")
            rates[k + 1 :, k] /= pivots[k]
            rates[k + 1 :, k + 1 :] += np.outer(rates[k + 1 :, k], rates[k, k + 1 :])
            killing[k + 1 :] += rates[k + 1 :, k] * killing[k]
        self.lower, self.upper = np.eye(len(rates)) - np.tril(rates, -1), np.diag(pivots) - np.triu(rates, 1)

    def stationary(self) -> np.ndarray:
        """The stationary probabilities. The likeliest well becomes the ground, which keeps later solutions small."""
        masses = self.solve(1.0 * (np.arange(len(self.kept) + len(self.rest)) == self.kept[0]), True)
        self._eliminate(np.zeros(len(self.kept)), True, int(np.abs(masses[self.kept]).argmax()))
        return masses / masses.sum()

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        way, x = "NT"[transposed], np.zeros(len(load))
        out, back = (self.back.T, self.out.T) if transposed else (self.out, self.back)
        first, second = (self.upper.T, self.lower.T) if transposed else (self.lower, self.upper)
        if len(self.kept):
            reduced = load[self.kept] + out @ self.lu.solve(load[self.rest], way)
            x[self.kept] = solve_triangular(second, solve_triangular(first, reduced, lower=True))
        x[self.rest] = self.lu.solve(load[self.rest] + back @ x[self.kept], way)
        return x


def _wells(matrix: sparse.csr_array, candidates: np.ndarray | None) -> np.ndarray:
    """A likely state of each metastable well. A long time leaves random starts with one dimension for each."""
    n, count, paces = matrix.shape[0], 4, abs(matrix).sum(axis=1)
    lu = factored(sparse.diags_array(1 / np.where(paces, paces, 1.0)) @ matrix + METASTABLE * sparse.eye_array(n))
    while (count := 2 * count) <= MOST_WELLS:
        block = np.random.default_rng(0).standard_normal((n, min(count, n)))
        for _ in range(3):
            block, growth = np.linalg.qr(METASTABLE * lu.solve(block, "T"))
        slow = np.abs(np.diag(growth)) > 0.2
        if not slow.all() or count >= n:
            wells = qr(block[:, slow].T, mode="r", pivoting=True)[1][: slow.sum()]
            if candidates is None:
                return wells
            grounds = [*wells[candidates[wells]], np.argmax((1 + np.abs(block[:, 0])) * candidates)]
            return np.r_[grounds[0], wells[wells != grounds[0]]]
    raise TooLargeError(f"out of reach: the process has over {MOST_WELLS} metastable wells")


class Chain:
    """The generator on the `states` that count: all of them, or those that `start` can reach."""

    def __init__(self, matrix: sparse.csr_array, axes: Sequence[Axis], start: np.ndarray | None) -> None:
        self.axes, self.shape = axes, [axis.count for axis in axes]
        rates, self.states = off_diagonal(matrix), np.arange(matrix.shape[0])
        if start is not None:
            self.states = np.sort(csgraph.breadth_first_order(rates, np.ravel_multi_index(tuple(start), self.shape))[0])
        self.rates = self.restricted(rates)

    def restricted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix[self.states][:, self.states]

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """Values on `states` as an array with one axis for each site."""
        whole = np.zeros(math.prod(self.shape), vector.dtype)
        whole[self.states] = vector
        return whole.reshape(self.shape)

    @functools.cached_property
    def recurrent(self) -> np.ndarray:
        """Which states the process keeps returning to."""
        count, classes = csgraph.connected_components(self.rates, connection="strong")
        sources, targets = (classes[ends] for ends in self.rates.nonzero())
        closed = np.setdiff1d(np.arange(count), sources[sources != targets])
        if len(closed) > 1:
            raise KoopnetError(
                f"the process has {len(closed):,} sets of states that it never leaves, as when it conserves a quantity "
                "or has several absorbing states, so its fate depends on where it starts. For a jump process, start= "
                "keeps to the states that one state can reach."
            )
        return classes == closed[0]

    @functools.cached_property
    def _solved(self) -> tuple[Resolvent, np.ndarray]:
        resolvent = Resolvent(self.rates, np.zeros(len(self.states)), self.recurrent)
        return resolvent, resolvent.stationary() * self.recurrent

    @property
    def masses(self) -> np.ndarray:
        return self._solved[1]

    def poisson(self, load: np.ndarray) -> np.ndarray:
        """The solution g of −L g = load − its mean, which itself has the mean zero."""
        solution = self._solved[0].solve(load - self.masses @ load)
        return solution - self.masses @ solution

    def modes(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `count` slowest eigenvalues but zero, their errors, and their eigenfunctions as columns."""
        n, values, errors = len(self.states), np.zeros(0, complex), np.zeros(0)
        if count >= n:
            raise KoopnetError(f"the process has {n} states, so count can be {n - 1} at most")
        rights, lefts, shift, resolvent = np.ones((n, 1)), self.masses[:, None], 0.0, self._solved[0]

        def inverse(v: np.ndarray, transposed: bool) -> np.ndarray:
            own, dual = (lefts, rights) if transposed else (rights, lefts)
            v = resolvent.solve(v - (own @ (dual.T @ v)).real, transposed)
            return v - (own @ (dual.T @ v)).real

        while True:
            wanted = min(count + SPARE_MODES, n - 1) - len(values)
            (times, x), (again, y) = (
                _leading(functools.partial(inverse, transposed=t), n, wanted) for t in (False, True)
            )
            new = np.abs(times) * SPAN * (shift or 1 / abs(times[0])) > 1
            differences = np.abs(again[:, None] / times[new] - 1).min(axis=0)
            values = np.r_[values, shift - 1 / times[new]]
            errors = np.r_[errors, (differences + ACCURACY) / np.abs(times[new])]
            rights = np.hstack([rights, x[:, new]])
            if len(values) >= count:
                break
            lefts = np.hstack([lefts, y[:, new] @ np.linalg.inv(x[:, new].T @ y[:, new])])
            shift = SPAN * (shift or 1 / abs(times[0]))
            resolvent = Resolvent(self.rates, np.full(n, shift))
        rights = rights[:, 1:]
        slowest = np.lexsort((-values.imag, -values.real))[:count]
        return values[slowest], errors[slowest], rights[:, slowest]

    def activity(self, function: np.ndarray, rates: sparse.csr_array | None = None) -> np.ndarray:
        """Each state's part of the Dirichlet form ½ Σ mass · rate · |change of the function|²."""
        moves = (self.rates if rates is None else rates).tocoo()
        squares = moves.data * np.abs(function[moves.col] - function[moves.row]) ** 2
        return self.masses * np.bincount(moves.row, squares, len(function)) / 2

    def committor(self, sets: Sequence[Region], noisy: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance to reach the second set first, each state's part of the flux, and the rates there and back.

        For a diffusion, `noisy` says which sites have noise of their own.
        """
        indices = np.unravel_index(self.states, self.shape)
        points = np.column_stack([axis.points[k] for axis, k in zip(self.axes, indices, strict=True)])
        inside = [1.0 * region(points) for region in sets]
        free, rates = np.flatnonzero(inside[0] + inside[1] == 0), self.rates
        if noisy is not None:
            rates = _cut(rates, points, sets, self.axes, noisy)
        chances, visits = np.array(inside), np.array(inside) * self.masses
        if len(free):
            killing = rates[free] @ (held := inside[0] + inside[1])
            resolvent = Resolvent(rates[free][:, free], killing)
            chances[:, free] = [resolvent.solve((rates @ side)[free]) for side in inside]
            if noisy is not None:  # backwards in time, a shortened link keeps the density as it is
                extra, sizes = rates - self.rates, np.abs(self.masses) + TINY
                killing += ((sizes * held) @ extra / sizes - extra @ held)[free]
                resolvent = Resolvent(rates[free][:, free], killing)
            visits[:, free] = [resolvent.solve((side @ rates)[free], True) for side in visits]
        # Near one a chance has lost the digits of its changes, and its complement has them.
        flux = np.where(chances[1] < 0.5, *(self.activity(chance, rates) for chance in chances[::-1]))
        return chances[1], flux, flux.sum() * visits.sum() / visits.sum(axis=1)


def _cut(
    rates: sparse.csr_array, points: np.ndarray, sets: Sequence[Region], axes: Sequence[Axis], noisy: np.ndarray
) -> sparse.csr_array:
    """Shorten each diffusive link that crosses the edge of a set, so that it ends there (Shortley and Weller 1938)."""
    moves, turns = rates.tocoo(), np.array([axis.length * axis.periodic for axis in axes])
    for region in sets:
        inside = region(points)
        crossing = np.flatnonzero(inside[moves.row] != inside[moves.col])
        rows, columns = moves.row[crossing], moves.col[crossing]
        outer, inner = points[np.where(inside[rows], columns, rows)], points[np.where(inside[rows], rows, columns)]
        steps = inner - outer - turns * np.round((inner - outer) / np.where(turns, turns, np.inf))
        shares = np.full(len(crossing), 0.5)
        for halving in range(2, 14):
            shares += np.where(region(outer + shares[:, None] * steps), -1, 1) * 0.5**halving
        moves.data = moves.data.copy()
        moves.data[crossing] /= np.where(((steps == 0) | noisy).all(axis=1), shares, 1.0)
    return moves.tocsr()


def _leading(apply: Callable[[np.ndarray], np.ndarray], n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of the largest moduli."""
    if n <= 4 * count + 20:
        values, vectors = np.linalg.eig(np.transpose([apply(unit) for unit in np.eye(n)]))
    else:
        start = apply(np.random.default_rng(0).standard_normal(n))
        try:
            values, vectors = eigs(LinearOperator((n, n), apply, dtype=float), count, v0=start, tol=1e-11, maxiter=300)
        except ArpackError:
            raise TooLargeError("out of reach: the slow modes lie too close together", "sweeps") from None
    order = np.lexsort((-values.imag, -np.abs(values)))[:count]
    return values[order], vectors[:, order]


@np.errstate(all="ignore")  # an eigenvalue that grows with the range overflows, and its error stays infinite
def perron(matrix: sparse.csr_array) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The largest eigenvalue, its error, and its right and left vectors, whose product sums to one.

    Inverse iteration has a shift that comes down from an upper bound. Below the eigenvalue the vectors would change
    sign, and the shift then retreats.
    """
    n, size = matrix.shape[0], float(np.abs(matrix.diagonal()).max())
    safe = shift = float(matrix.sum(axis=1).max()) + METASTABLE * size
    right, left, value, error = np.ones(n), np.ones(n) / n, np.inf, np.inf
    for _ in range(MOST_SHIFTS):
        lu, x, y, values = factored(shift * sparse.eye_array(n) - matrix), right, left, []
        for _ in range(STEPS):
            x, y = lu.solve(x), lu.solve(y, "T")
            x, y = x / np.abs(x).max(), y / np.abs(y).max()
            values.append(y @ (matrix @ x) / (y @ x))
        if not (values[-1] < shift and np.abs(y) @ x > 0.5 * np.abs(y) @ np.abs(x) > TINY):
            shift = (shift + safe) / 2
            continue
        right, left, error, value = x, y / (y @ x), abs(values[-1] - value), values[-1]
        rounding = 4 * EPSILON * float(np.abs(left) @ (abs(matrix) @ np.abs(right)))
        if (error := error + rounding) < max(ACCURACY * abs(value), 100 * rounding):
            break
        safe, shift = shift, value + max((shift - value) / 10, 1e3 * rounding)
    return value, error, right, left
