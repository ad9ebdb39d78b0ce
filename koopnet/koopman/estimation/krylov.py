"""Large ranks: the slowest modes by shift-and-invert Arnoldi, and the state's rows of the logarithm by Krylov.

Everything acts on functions in coordinates that are orthonormal on the data, v = R w for weights w. There one
step is v ↦ v + B v with B = C R⁻¹, where [R, C] is the top of the moments; B is nearly normal, and never formed.
"""

import numpy as np
import scipy
from scipy.linalg import logm, lu_factor, lu_solve, solve_triangular

from koopnet.errors import ignoring
from koopnet.koopman.estimation.logarithm import (
    ILL_CONDITIONED,
    NEAR_CUT,
    ZERO,
    Logarithm,
    assembled,
    normalized,
    rates,
)
from koopnet.koopman.estimation.reduced import Reduced
from koopnet.linalg import real_times

# A row has converged when more steps move its weights by less than this share; a mode, when its residual is.
TOLERANCE = 1e-9
# Steps between two looks at the rows, and the most steps. At 120 a row converges for angles up to about 0.9 π.
STEPS_PER_CHECK = 4
MOST_STEPS = 120
# The constant is an exact mode at zero, so the shift stands off by this share of a typical eigenvalue.
SHIFT = 1e-4
# Modes sought beyond those asked for, so that left and right vectors cover the same ones.
SPARE_MODES = 4
MOST_RESTARTS = 30


class _Step:
    """B = C R⁻¹."""

    def __init__(self, reduced: Reduced) -> None:
        k = len(reduced.kept)
        self.root, self.cross = np.ascontiguousarray(reduced.gram_root), np.ascontiguousarray(reduced.factor[:k, k:])

    def weights(self, functions: np.ndarray, trans: str = "N") -> np.ndarray:
        """R⁻¹ v, or R⁻ᵀ v, for real or complex columns."""
        if np.iscomplexobj(functions):
            return self.weights(functions.real, trans) + 1j * self.weights(functions.imag, trans)
        return solve_triangular(self.root, functions, trans=trans, check_finite=False)


def partial_logarithm(reduced: Reduced, rows: np.ndarray, dt: float, count: int, modes: int) -> Logarithm | None:
    """The slowest `modes` modes, and a centre that is exact on `rows` (·, r); None without convergence."""
    step = _Step(reduced)
    wanted = rows @ reduced.expand
    derivatives = _logarithm_rows(step, wanted)
    found = None if derivatives is None else _slowest_modes(step, modes)
    if derivatives is None or found is None:
        return None
    changes, functions, duals = found
    eigenvalues = rates(changes, dt)
    order, weights, residuals = normalized(reduced, functions, eigenvalues, count)
    functions, right = (functions * weights).T[order], (duals / weights)[:, order]
    center = np.zeros((rows.shape[1],) * 2)
    center[:, reduced.kept] = np.linalg.pinv(rows) @ derivatives / dt
    eigenvalues = eigenvalues[order]
    return assembled(reduced, center, right, np.diag(eigenvalues), functions, eigenvalues, functions, residuals[order])


def _logarithm_rows(step: _Step, rows: np.ndarray) -> np.ndarray | None:
    """rows · log(M), by one Arnoldi process a row. They run in step, so that each product serves them all."""
    starts, sizes = rows @ step.root.T, np.linalg.norm(step.root, axis=0)
    norms, most = np.linalg.norm(starts, axis=1), min(MOST_STEPS, len(sizes))
    bases = [[start / norm] for start, norm in zip(starts, np.maximum(norms, np.finfo(float).tiny), strict=True)]
    hessenbergs, result = np.zeros((len(rows), most + 1, most)), np.zeros_like(rows)
    active = np.flatnonzero(norms).tolist()
    for j in range(most):
        if not active:
            break
        images = step.cross @ step.weights(np.transpose([bases[i][j] for i in active]))
        checked, estimates = {}, []
        for i, image in zip(active, images.T, strict=True):
            basis, hessenberg, size = np.array(bases[i]), hessenbergs[i], np.linalg.norm(image)
            for _ in range(2):  # the second pass restores the orthogonality that rounding takes from the first
                overlaps = basis @ image
                image = image - overlaps @ basis
                hessenberg[: j + 1, j] += overlaps
            hessenberg[j + 1, j] = np.linalg.norm(image)
            closed = hessenberg[j + 1, j] <= np.finfo(float).eps * size or j + 1 == len(sizes)
            if not closed:
                bases[i].append(image / hessenberg[j + 1, j])
            if closed or (j + 1) % STEPS_PER_CHECK == 0:
                column = _logarithm_column(hessenberg[: j + 1, : j + 1])
                if column is not None:
                    checked[i] = closed
                    estimates.append(norms[i] * column @ basis)
                elif closed:
                    return None
        for (i, closed), row in zip(
            checked.items(), step.weights(np.reshape(estimates, (-1, len(sizes))).T).T, strict=True
        ):
            moved, result[i] = np.linalg.norm((row - result[i]) * sizes), row
            if closed or moved <= TOLERANCE * np.linalg.norm(row * sizes):
                active.remove(i)
    return None if active else result


def _logarithm_column(hessenberg: np.ndarray) -> np.ndarray | None:
    """log(I + H) e₁, or None if an eigenvalue is near the branch cut, where the dense guards must look."""
    changes, vectors = np.linalg.eig(hessenberg)
    logs = rates(changes.astype(complex), 1.0)
    if (np.abs(logs.imag) > NEAR_CUT * np.pi).any() or (np.abs(1 + changes) < np.sqrt(ZERO)).any():
        return None
    if np.linalg.cond(vectors) < 0.01 * TOLERANCE / np.finfo(float).eps:
        return (vectors @ (logs * np.linalg.inv(vectors)[:, 0])).real
    with ignoring():  # SciPy's estimate of its error is replaced by the test of convergence
        return logm(np.eye(len(hessenberg)) + hessenberg)[:, 0].real


def _slowest_modes(step: _Step, modes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The eigenvalues ν of M − I nearest zero, the eigenfunctions' weights (k, modes), and their duals."""
    root, cross, k = step.root, step.cross, len(step.root)
    start = np.random.default_rng(0).standard_normal(k)
    typical = np.linalg.norm(cross @ step.weights(start)) / np.linalg.norm(start)
    if not typical:
        return None
    shift = SHIFT * typical
    factors = lu_factor(cross - shift * root, overwrite_a=True, check_finite=False)  # (B − shift)⁻¹ = R (…)⁻¹
    found = []
    for product in (
        lambda v: root @ lu_solve(factors, v, check_finite=False),
        lambda v: lu_solve(factors, v @ root, trans=1, check_finite=False),
    ):
        operator = scipy.sparse.linalg.LinearOperator((k, k), product, dtype=float)
        try:
            values, vectors = scipy.sparse.linalg.eigs(
                operator, modes + SPARE_MODES, v0=start, tol=1e-3 * TOLERANCE, maxiter=MOST_RESTARTS
            )
        except scipy.sparse.linalg.ArpackError:
            return None
        changes = shift + 1 / values
        chosen = slowest(changes, modes)
        found.append((changes[chosen], vectors[:, chosen]))
    (changes, functions), (_, duals) = found
    if functions.shape != duals.shape:
        return None
    overlaps = functions.T @ duals
    if not np.linalg.svd(overlaps, compute_uv=False)[-1] * ILL_CONDITIONED > 1:
        return None
    duals, weights = duals @ np.linalg.inv(overlaps), step.weights(functions)
    for vectors, images in (
        (functions, real_times(cross, weights)),
        (duals, step.weights(real_times(cross.T, duals), "T")),
    ):
        misses = np.linalg.norm(images - vectors * changes, axis=0)
        if not (misses <= TOLERANCE * typical * np.linalg.norm(vectors, axis=0)).all():
            return None
    changes[np.abs(changes) < 0.01 * TOLERANCE * shift] = 0.0  # the constant's, which the shift has blurred
    return changes, weights, real_times(root.T, duals)


def slowest(changes: np.ndarray, modes: int) -> np.ndarray:
    """The positions of the `modes` values nearest zero, and of one more if that completes a conjugate pair."""
    order = np.lexsort((changes.real, np.abs(changes)))
    return order[: modes + int(np.count_nonzero(changes[order[:modes]].imag) % 2)]
