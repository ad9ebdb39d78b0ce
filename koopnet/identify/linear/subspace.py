"""The modes of a record without inputs, by subspace identification.

The future of the record is regressed on its past. The leading singular vectors of that prediction span the modes, and
shifting them by one row gives the poles. Unlike a free run, this also suits motion that drifts or that noise drives.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from koopnet.identify.linear.modes import MOST_ORDER, Modes
from koopnet.statespace.data.observations import Observations

# The record is averaged down to this many samples in a period. The past and the future each have at most `LAGS` of
# them, and `WIDTH` values.
PER_TURN, LAGS, WIDTH = 16, 40, 80
MOST_WINDOWS = 1500
# Each state must divide the forecast error by this factor, and errors much below `TOLERATED` count as equal.
PER_STATE, TOLERATED = 1.1, 0.02
# A harmonic's frequency is within this share of a whole multiple of the lowest one.
HARMONIC = 0.005


def _windows(data: Observations, stride: int, length: int) -> np.ndarray:
    """Return stretches of `length` averages over `stride` even steps, as rows of (windows, length · columns)."""
    found, span, spacing = [np.zeros((0, length, data.states))], stride * length, len(data.values) // MOST_WINDOWS + 1
    for rows in np.split(np.arange(len(data.values)), np.flatnonzero(data.position == 0)[1:]):
        clock = np.append(0.0, np.cumsum(data.durations[rows[:-1]])) / data.usual_step
        if span <= len(even := np.arange(clock[-1] + 0.5)) <= 10 * len(rows):
            values = np.transpose([np.interp(even, clock, own) for own in data.points[rows, : data.states].T])
            sums = np.cumsum(np.pad(values / data.scale, ((1, 0), (0, 0))), axis=0)
            means = (sums[stride:] - sums[:-stride]) / stride
            found.append(sliding_window_view(means, span - stride + 1, 0)[::spacing, :, ::stride].transpose(0, 2, 1))
    return np.concatenate(found).reshape(-1, length * data.states)


def predictive_modes(data: Observations) -> Modes | None:
    """Return the poles and shapes that forecast a few periods best, or None if the runs are too short."""
    stride, width = max(min(data.turn, data.usual_run // 2) // PER_TURN, 1), data.states
    lags = min(LAGS, WIDTH // width, data.usual_run // (5 * stride), len(data.values) // (15 * width))
    if lags < 3 or len(windows := _windows(data, stride, 2 * lags)) < 3 * lags * width:
        return None
    past, future = np.hsplit(windows - windows.mean(axis=0), 2)
    sizes, directions = np.linalg.eigh(past.T @ past)
    basis = past @ (directions / np.sqrt(np.maximum(sizes, 0) + 1e-13 * sizes[-1] + 1e-300))
    moments = basis.T @ future
    explained, vectors = (own[..., ::-1] for own in np.linalg.eigh(moments.T @ moments))
    most, ahead = min(MOST_ORDER, (lags - 1) * width), 1 / np.arange(1, lags + 1)
    left = np.sum(future**2, axis=0)[:, None] - np.cumsum(explained[:most] * vectors[:, :most] ** 2, axis=1)
    errors = np.log(left.reshape(lags, width, most).mean(axis=1) / len(future) + TOLERATED**2) / 2
    order = 1 + int(np.argmin(np.average(errors, 0, ahead) + np.log(PER_STATE) * np.arange(most)))  # each octave alike
    factors, mixing = np.linalg.eig(np.linalg.lstsq(vectors[:-width, :order], vectors[width:, :order])[0])
    poles = np.log(factors + 1e-300 + 0j) / (stride * data.usual_step)
    kept = ((factors.imag > 0) | ((factors.imag == 0) & (factors.real > 0))) & ~_harmonics(poles, data)
    return Modes(poles[kept], (vectors[:width, :order] @ mixing)[:, kept] + 0j, ()) if kept.any() else None


def _harmonics(poles: np.ndarray, data: Observations) -> np.ndarray:
    """Find the harmonics of a steady oscillation. They give its waveform, and are no modes of their own."""
    steady = (poles.imag > 0) & (np.abs(poles.real) < HARMONIC * poles.imag)
    multiples = poles.imag / poles.imag[steady].min(initial=np.inf)
    lasting = np.abs(poles.real) * data.usual_run * data.usual_step < 1
    return lasting & (multiples > 1.5) & (np.abs(multiples - multiples.round()) < HARMONIC * multiples)
