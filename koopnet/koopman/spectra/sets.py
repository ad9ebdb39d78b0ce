"""Metastable and coherent sets, from the simplex that slow functions span."""

import numpy as np
import scipy

from koopnet.checks import whole_number
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation import guards
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import queries

# The corners are found on this many points, as the best of this many runs of k-means.
CLUSTERED_POINTS, RESTARTS = 20_000, 20
# Sets are blurred if the typical point belongs to its own set by less than this.
CRISP = 0.75


def memberships(values: np.ndarray, count: int) -> np.ndarray:
    """(m, count), the share of each point in each set, from functions (m, ·) that are nearly constant on the sets.

    As in PCCA+ (Deuflhard and Weber 2005) they are barycentric coordinates. The corners are the centres of clusters
    and not the outermost points, where a polynomial overshoots.
    """
    u, s, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    spanned = np.count_nonzero(s > guards.ROUNDING * np.linalg.norm(values))
    points = np.column_stack([u[:, : count - 1] * np.sqrt(len(u)), np.ones(len(u))])
    corners = points[:0]
    if spanned >= count - 1:
        corners = scipy.cluster.vq.kmeans(points[:: -(-len(points) // CLUSTERED_POINTS)], count, RESTARTS, rng=0)[0]
    if len(corners) < count or np.linalg.cond(corners) > 1 / guards.ROUNDING:
        raise KoopnetError(f"these states do not tell {count} sets apart. Pass states from all sets, or ask for fewer.")
    shares = np.maximum(points @ np.linalg.inv(corners), 0.0)
    shares /= shares.sum(axis=1, keepdims=True)
    if (typical := float(shares.max(axis=1).mean())) < CRISP:
        warn(f"the {count} sets are blurred: a state belongs to its own by {typical:.0%} on average. Ask for fewer.")
    return shares[:, np.argsort(-shares.sum(axis=0), kind="stable")]


def metastable_sets(estimate: Estimate, x: np.ndarray, count: int) -> np.ndarray:
    """`memberships` of the points x, from the `count` slowest modes."""
    log, count = estimate.log, whole_number(count, "count", 2)
    if count > len(log.eigenvalues):
        raise KoopnetError(
            f"{count} sets need {count} modes, and the generator has {len(log.eigenvalues)}. Use a larger dictionary."
        )
    chosen = np.argsort(np.abs(np.expm1(log.eigenvalues * estimate.dt)), kind="stable")[:count]
    if not guards.resolved(log, estimate.dt, estimate.moments.count / estimate.lag, stochastic=True)[chosen].all():
        warn(f"the data do not resolve the {count} slowest modes, so some sets are noise. Ask for fewer.")
    values = queries.values_at(estimate, log.eigenfunctions[chosen], x)
    return memberships(np.hstack([values.real, values.imag]), count)
