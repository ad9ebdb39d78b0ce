"""The conserved sums that a result states."""

import numpy as np

from koopnet.fitted.result import Invariant, Result
from koopnet.identify.candidates.candidate import Candidate
from koopnet.statespace.data.exact_sums import exact_sums, holds
from koopnet.statespace.model.constraints import independent


def invariants(candidate: Candidate, result: Result, smoothed: np.ndarray) -> tuple[Invariant, ...]:
    """List the user's sums and those found in the data, with totals from the data if exact, else from the fit."""
    task = candidate.task.whole
    data, given = task.data, [[own.get(name, 0.0) for name in task.names] for own in task.spec.knowledge.sums]
    found = [row for row in exact_sums(data) if np.count_nonzero(row) > 2 or not row[list(result.relations)].any()]
    weights = np.array([*given, *found]).reshape(-1, data.states)
    weights, stated = weights[independent(weights.T)], []
    for row, exact in zip(weights, holds(data, weights), strict=True):
        states, run = (data.values, data.run) if exact else (smoothed[:, : data.states], candidate.data.run)
        parts = states[:, row != 0] * row[row != 0]
        known = np.isfinite(parts).all(axis=1)
        runs = np.unique(run[known], return_inverse=True)[1]
        totals = np.bincount(runs, parts[known].sum(axis=1)) / np.bincount(runs)
        digits = (6 if exact else 3) - int(np.floor(np.log10(np.abs(parts[known]).max(initial=1e-300))))
        low, high = (round(float(total), digits) + 0.0 for total in (totals.min(), totals.max()))
        stated.append(Invariant({i: float(row[i]) for i in np.flatnonzero(row).tolist()}, low, high))
    return tuple(stated)
