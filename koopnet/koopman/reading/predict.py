"""Observables at a later time, from exp(tL) ψ(x)."""

import numpy as np
from scipy.linalg import expm

from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import queries


def predict(estimate: Estimate, rows: np.ndarray, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The observables with these `queries.row_vectors` a time after each point: (*times.shape, points, rows)."""
    log = estimate.log
    on_modes = rows @ log.right
    with np.errstate(over="ignore", invalid="ignore"):
        evolved = [
            on_modes @ expm(time * log.sigma) if log.schur else on_modes * np.exp(time * log.eigenvalues)
            for time in times.ravel()
        ]
        values = queries.values_at(estimate, (np.reshape(evolved, (-1, len(log.left))) @ log.left).real, points)
    if not np.isfinite(values).all():
        raise KoopnetError(
            f"exp(tL) overflows by t = {np.abs(times).max():g}: the growth rates run from "
            f"{log.eigenvalues.real.min():.3g} to {log.eigenvalues.real.max():.3g}. Predict over a shorter time."
        )
    values = values.reshape(len(points), times.size, len(rows)).swapaxes(0, 1)
    return values if times.ndim else values[0]


def follow(field: Field, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The states a time after each point, along the flow. For a deterministic L, that is exp(tL) x without closure."""
    from koopnet.dynamics.compiled.pointwise import RightHandSide
    from koopnet.dynamics.solvers.simulate import advance_each

    rhs, flat, states = RightHandSide(field), times.ravel(), np.empty((times.size, len(points), field.states))
    for side in (flat >= 0, flat < 0):
        reached, now = points.copy(), 0.0
        for k in sorted(np.flatnonzero(side), key=lambda k: abs(flat[k])):
            states[k] = reached[:, : field.states] = advance_each(rhs, reached, np.full(len(points), flat[k] - now))
            now = flat[k]
    return states if times.ndim else states[0]
