"""Example systems with their true terms, for trying the library and for judging a fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from koopnet.checks import finite_array, finite_number, points, whole_number
from koopnet.errors import KoopnetError

# Looser integration, rather than the method, would limit the recovered coefficients.
RELATIVE_TOLERANCE = 1e-11
ABSOLUTE_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class System:
    """dx/dt = rhs(x).

    Attributes:
        terms: the true equations, spelled as `Model.terms` spells them.
        rhs: the vector field of states of shape (d,) or (d, m).
        start: a typical initial state.
    """

    terms: dict[str, dict[str, float]]
    rhs: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, in the order of a state."""
        return tuple(self.terms)

    def simulate(self, x0: ArrayLike, t: ArrayLike) -> np.ndarray:
        """The states at the times t, from x0 at t[0], accurate to about 1e-11 a step. Shape (len(t), d)."""
        times, state = finite_array(t, "t"), points(x0, self.names, "x0")[0]
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any() or len(state) != 1:
            raise KoopnetError("simulate takes one initial state and at least two increasing times")
        solution = scipy.integrate.solve_ivp(
            lambda _, x: self.rhs(x),
            times[[0, -1]],
            state[0],
            "DOP853",
            times,
            rtol=RELATIVE_TOLERANCE,
            atol=ABSOLUTE_TOLERANCE,
        )
        if not solution.success:
            raise KoopnetError(f"the integration failed: {solution.message}")
        return np.ascontiguousarray(solution.y.T)

    def trajectory(self, steps: int, dt: float, *, x0: ArrayLike | None = None, settle: float = 0.0) -> np.ndarray:
        """steps + 1 snapshots dt apart, after a time `settle` from x0 (by default `start`) has been discarded."""
        state = self.start if x0 is None else x0
        if finite_number(settle, "settle", 0.0):
            state = self.simulate(state, [0.0, settle])[-1]
        return self.simulate(state, dt * np.arange(whole_number(steps, "steps", 1) + 1))


def _nonzero(terms: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    return {name: {term: float(w) for term, w in row.items() if w} for name, row in terms.items()}


def _product(i: int, j: int) -> str:
    return f"x{i + 1}**2" if i == j else f"x{min(i, j) + 1}*x{max(i, j) + 1}"


def van_der_pol(mu: float = 1.0) -> System:
    """x1' = x2, x2' = mu (1 − x1²) x2 − x1."""
    terms = {"x1": {"x2": 1.0}, "x2": {"x1": -1.0, "x2": mu, "x1**2*x2": -mu}}
    return System(_nonzero(terms), lambda x: np.array([x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]), np.ones(2))


def lotka_volterra(growth: ArrayLike | None = None, interactions: ArrayLike | None = None) -> System:
    """x_i' = x_i (growth_i + Σ_j interactions_ij x_j); by default the paper's food chain of four species."""
    if growth is None and interactions is None:
        growth = [0.6, 0.4, 0.2, -0.42]
        interactions = np.diag([-0.12, -0.14, -0.14], 1) + np.diag([0.12, 0.08, 0.06], -1)
    r, a = finite_array(growth, "growth"), finite_array(interactions, "interactions")
    if r.ndim != 1 or a.shape != (len(r), len(r)):
        raise KoopnetError(f"growth must be (d,) and interactions (d, d), not {r.shape} and {a.shape}")
    species = range(len(r))
    terms = {f"x{i + 1}": {f"x{i + 1}": r[i]} | {_product(i, j): a[i, j] for j in species} for i in species}
    return System(_nonzero(terms), lambda x: x * (r + x.T @ a.T).T, np.full(len(r), 3.0))


def lorenz63(sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> System:
    """x1' = sigma (x2 − x1), x2' = x1 (rho − x3) − x2, x3' = x1 x2 − beta x3."""
    terms = {
        "x1": {"x1": -sigma, "x2": sigma},
        "x2": {"x1": rho, "x2": -1.0, "x1*x3": -1.0},
        "x3": {"x3": -beta, "x1*x2": 1.0},
    }
    return System(
        _nonzero(terms),
        lambda x: np.array([sigma * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - beta * x[2]]),
        np.array([-8.0, 7.0, 27.0]),
    )


def lorenz96(d: int = 10, forcing: float = 8.0) -> System:
    """x_i' = (x_{i+1} − x_{i−2}) x_{i−1} − x_i + forcing, on a ring of d variables."""
    ring = np.arange(whole_number(d, "d", 4))
    ahead, behind, far = (ring + 1) % d, (ring - 1) % d, (ring - 2) % d
    terms = {
        f"x{i + 1}": {
            "1": forcing,
            f"x{i + 1}": -1.0,
            _product(ahead[i], behind[i]): 1.0,
            _product(far[i], behind[i]): -1.0,
        }
        for i in ring
    }
    return System(_nonzero(terms), lambda x: (x[ahead] - x[far]) * x[behind] - x + forcing, forcing + 0.1 * (ring == 0))


def kuramoto(frequencies: ArrayLike, coupling: ArrayLike) -> System:
    """x_i' = frequencies_i + Σ_j coupling_ij sin(x_j − x_i), with its terms in the basis Fourier(1)."""
    omega, k = finite_array(frequencies, "frequencies"), finite_array(coupling, "coupling")
    if omega.ndim != 1 or k.shape != (len(omega), len(omega)):
        raise KoopnetError(f"frequencies must be (d,) and coupling (d, d), not {omega.shape} and {k.shape}")
    terms = {f"x{i + 1}": {"1": rate} for i, rate in enumerate(omega)}
    for i, j in np.argwhere(k - np.diag(np.diag(k))):
        low, high, weight = min(i, j) + 1, max(i, j) + 1, k[i, j] * np.sign(j - i)
        terms[f"x{i + 1}"] |= {f"sin(x{low})*cos(x{high})": -weight, f"cos(x{low})*sin(x{high})": weight}
    return System(
        _nonzero(terms),
        lambda x: (omega + (np.cos(x) * (k @ np.sin(x)) - np.sin(x) * (k @ np.cos(x))).T).T,
        np.linspace(0, 2 * np.pi, len(omega), endpoint=False),
    )
