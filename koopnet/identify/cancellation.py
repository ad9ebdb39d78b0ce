"""Terms that nearly cancel in the equation of a column that an exact invariant gives.

In an epidemic S' = -a S I and I' = b S I - c I, the rest of the total has R' = (a - b) S I + c I. That term must earn
its penalty like any other; otherwise a and b are made equal, by least squares under that constraint.
"""

from collections.abc import Callable

import numpy as np

from koopnet.identify.parameters import Entries, Parameters
from koopnet.identify.refined import Refined
from koopnet.identify.selection import candidates


def cancelled(found: Refined, derived: Callable[[np.ndarray], Entries]) -> Parameters:
    """The nearest parameters at which the insignificant `derived` weights vanish. Those are affine in the values."""
    theta, data = found.theta, found.problem.data
    if not len(theta) or (theta.rows >= data.states).any() or not np.isfinite(found.fit.score):
        return theta
    weights = derived(theta.values)
    moved = [derived(theta.values + step) for step in np.diag(theta.values)]
    slopes = np.array([[other.get(key, 0.0) - w for other in moved] for key, w in weights.items()])
    spread = candidates(found.likelihood, found.fit).regression.spread(np.arange(len(theta))) / theta.values[:, None]
    if not weights or not np.isfinite(spread).all():
        return theta
    penalty = found.likelihood.overdispersion * found.problem.prior.penalties([(0, ())], data.count)[0]
    sums, loads = np.array(list(weights.values())), slopes @ spread
    # A sum that is not far smaller than its parts could only vanish by changing the equations that were chosen.
    weak = (sums**2 < penalty * np.sum(loads**2, axis=1)) & (np.abs(sums) < 0.2 * np.abs(slopes).sum(axis=1))
    if not weak.any():
        return theta
    values = theta.values * (1 - spread @ np.linalg.lstsq(loads[weak], sums[weak])[0])
    left = derived(values)  # what rounding has left of them
    rest = [left.get(key, 0.0) for key, gone in zip(weights, weak, strict=True) if gone]
    return theta.at(values - theta.values * np.linalg.lstsq(slopes[weak], rest)[0])
