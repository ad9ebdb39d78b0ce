"""Sums of the variables that the data keep exactly, each run at a total of its own."""

import numpy as np

from koopnet.linalg import triangle
from koopnet.statespace.data.observations import EXACT, Observations
from koopnet.statespace.model.constraints import circuits, independent

# Every other direction must move this many times more. In a short, smooth record they fade away without such a gap.
GAP = 1e4
# Weights are made whole numbers if a multiple up to this does so.
MOST_MULTIPLE = 12
# The search for the simplest sums is not made among more variables.
MOST_STATES = 50


def _departures(data: Observations) -> np.ndarray:
    """The complete rows less the first such row of their runs, in standard deviations."""
    rows = np.flatnonzero(np.isfinite(data.values[:, data.measured]).all(axis=1))
    firsts = rows[np.searchsorted(data.run[rows], data.run[rows])]
    return np.nan_to_num(data.values[rows] - data.values[firsts])[rows != firsts] / data.scale


def holds(data: Observations, weights: np.ndarray) -> np.ndarray:
    """For each of these sums, whether the data keep it exactly."""
    departures, scaled = _departures(data), weights * data.scale
    drift = np.linalg.norm(departures @ scaled.T, axis=0) / np.linalg.norm(scaled, axis=1)
    return (drift < EXACT * np.sqrt(len(departures))) & ~weights[:, ~data.measured].any(axis=1)


def exact_sums(data: Observations) -> np.ndarray:
    """(sums, d): a basis of them. Those without negative weights are preferred, and then those of few variables."""
    departures, none = _departures(data), np.zeros((0, data.states))
    moving = np.flatnonzero(np.abs(departures).max(axis=0, initial=0.0) > GAP * EXACT)
    if not 1 < len(moving) <= MOST_STATES or len(departures) < 5 * (len(moving) + 1):
        return none
    _, sizes, directions = np.linalg.svd(triangle(departures[:, moving]) / np.sqrt(len(departures)))
    rank = int(np.sum(sizes > EXACT))
    if not 0 < rank < len(moving) or sizes[rank - 1] < GAP * max(sizes[rank], EXACT / 100):
        return none
    found: dict[bytes, np.ndarray] = {}
    blur = 100 * max(sizes[rank], 1e-15) / sizes[rank - 1]
    for vector in circuits(directions[:rank]):
        weights = np.zeros(data.states)
        weights[moving] = vector * (np.abs(vector) > blur * np.abs(vector).max()) / data.scale[moving]
        found.setdefault((weights != 0).tobytes(), _simplest(data, weights))
    ranked = sorted(found.values(), key=lambda weights: ((weights < 0).any(), np.count_nonzero(weights)))
    sums = np.array(ranked)[holds(data, np.array(ranked))]
    blurred = np.round(sums * data.scale / np.abs(sums * data.scale).max(axis=1, keepdims=True, initial=0.0), 12)
    return sums[independent(blurred.T)[: len(moving) - rank]]


def _simplest(data: Observations, weights: np.ndarray) -> np.ndarray:
    """Small whole numbers if they hold as well; otherwise with a first weight of 1."""
    weights = weights / weights[np.flatnonzero(weights)[0]]
    multiples = np.arange(1, MOST_MULTIPLE + 1)[:, None] * weights / np.abs(weights[weights != 0]).min()
    whole = multiples.round()[np.abs(multiples - multiples.round()).max(axis=1) < 1e-3]
    return next(iter(whole[holds(data, whole)]), weights)
