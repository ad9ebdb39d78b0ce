"""Standard errors and tests by the wild bootstrap, which repeats the linearised fit on residuals with random signs.

The covariance of the weights is a dense matrix too large to compute, whereas each repetition costs one solve. The
bootstrap also captures what the objective's approximate error model leaves out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopnet.identify.network.variational import Smoothed

# The number of repetitions for selecting terms. Standard errors use twice as many, and are then accurate to 12%.
REPETITIONS = 16
# A dispersion below this changes no standard error by much.
SIZEABLE = 1.5


@dataclass(frozen=True, eq=False)
class Replicates:
    """The bootstrap repetitions, which show how noise alone changes the fit.

    Attributes:
        changes: (repetitions, weights), the changes of the weights.
        defects: (d, 1 + repetitions, N), those of the fit and then of each repetition, times their stiffness.
        left: (d,), the fraction of the noise variance that stays in the residuals.
        converged: whether every solve converged.
    """

    changes: np.ndarray
    defects: np.ndarray
    left: np.ndarray
    converged: bool

    @cached_property
    def _ratios(self) -> np.ndarray:
        squares = np.einsum("ikn,ikn->ik", self.defects, self.defects, dtype=float)
        return squares / np.maximum(squares[:, 1:].mean(axis=1, keepdims=True), 1e-12 * squares[:, :1] + 1e-300)

    @property
    def dispersion(self) -> np.ndarray:
        """For each equation, its squared defects as a multiple of those that noise explains."""
        return self._ratios[:, 0]

    @property
    def systematic(self) -> bool:
        """Whether any equation's dispersion is both sizeable and beyond chance."""
        return bool((self.dispersion > np.maximum(SIZEABLE, np.exp(6 * self._ratios[:, 1:].std(axis=1)))).any())


def replicates(found: Smoothed, random: np.random.Generator) -> Replicates | None:
    """Run the bootstrap. Return None if the work budget runs out first."""
    if (trace := found.path.problem.trace).exhausted:
        return None
    path, around = found.path, found.linearized()
    normal, seen = around.normal, np.isfinite(path.data.values).T
    noise_precision, sizes = (
        normal.noise_precision * seen,
        (path.misfits / np.sqrt(found.left[:, None])).astype(np.float32),
    )
    defects = np.empty((len(seen), 1 + REPETITIONS, seen.shape[1]), np.float32)
    defects[:, 0] = normal.process_precision * (path.defects + normal.defects(around.solved()))
    changes, kept, converged = np.empty((REPETITIONS, len(path.theta))), np.zeros(len(seen)), True
    for k in range(REPETITIONS):
        if trace.exhausted:
            return None
        noise = sizes * (2 * random.integers(2, size=seen.shape, dtype=np.int8) - 1)
        solution = around.solve(noise)
        changes[k], defects[:, 1 + k] = around.change(solution), normal.process_precision * normal.defects(solution)
        kept += np.sum(noise_precision * (noise - solution.states) ** 2, axis=1) / REPETITIONS
        converged &= solution.converged
        trace.spend(25 * noise.size)
        trace.tick()
    left = np.clip(kept / (np.sum(noise_precision * sizes**2, axis=1) + 1e-300), 0.05, 1.0)
    factors = np.sqrt(found.left / left)  # the residuals were scaled by the expected fraction, not the measured one
    defects[:, 1:] *= factors[:, None, None]
    return Replicates(changes * factors[path.theta.equations], defects, left, converged)
