"""Weighted sums of the variables that are exactly constant in the data. Each run may have a different total."""

import numpy as np

from koopnet.linalg import triangle
from koopnet.statespace.data.observations import EXACT, Observations
from koopnet.statespace.model.constraints import circuits, independent

# Every other direction must vary this many times more. In a short, smooth record singular values decay with no gap.
GAP = 1e4
# Weights are made whole numbers if a multiple up to this does so.
MOST_MULTIPLE = 12
# The most variables among which conserved sums are sought.
MOST_STATES = 50


def _departures(data: Observations) -> np.ndarray:
    """Return the complete rows less the first complete row of their run, in standard deviations."""
    rows = np.flatnonzero(np.isfinite(data.values[:, data.measured]).all(axis=1))
    firsts = rows[np.searchsorted(data.run[rows], data.run[rows])]
    return np.nan_to_num(data.values[rows] - data.values[firsts])[rows != firsts] / data.scale


def holds(data: Observations, weights: np.ndarray) -> np.ndarray:
    """Say for each of these sums whether it is exactly constant in the data."""
    departures, scaled = _departures(data), weights * data.scale
    drift = np.linalg.norm(departures @ scaled.T, axis=0) / np.linalg.norm(scaled, axis=1)
    return (drift < EXACT * np.sqrt(len(departures))) & ~weights[:, ~data.measured].any(axis=1)


def exact_sums(data: Observations) -> np.ndarray:
    """Return a basis (sums, d) of the conserved sums, preferring non-negative weights and then few variables."""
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
    """Rescale a sum to small integer weights if those are conserved too, and otherwise to a first weight of 1."""
    weights = weights / weights[np.flatnonzero(weights)[0]]
    multiples = np.arange(1, MOST_MULTIPLE + 1)[:, None] * weights / np.abs(weights[weights != 0]).min()
    whole = multiples.round()[np.abs(multiples - multiples.round()).max(axis=1) < 1e-3]
    return next(iter(whole[holds(data, whole)]), weights)
