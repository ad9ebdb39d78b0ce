"""Observables at a later time, from exp(tL) ψ(x)."""

import numpy as np
from scipy.linalg import expm

from koopnet.errors import KoopnetError
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import queries


def predict(estimate: Estimate, rows: np.ndarray, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The observables with these `queries.row_vectors` a time after each point: (*times.shape, points, rows)."""
    if times.ndim > 1:
        raise KoopnetError(f"t must be a time or a 1-D array of times, not of shape {times.shape}")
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
