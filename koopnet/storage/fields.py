"""The stored form of a field's POD, which a model and its generator share."""

import math
from collections.abc import Callable

import numpy as np

from koopnet.data.pod import Pod
from koopnet.storage.header import DamageError, Entry

# As many as a NumPy array has, less those that count times and snapshots.
MOST_AXES = 30


def encode_pod(pod: Pod | None) -> tuple[dict[str, object] | None, dict[str, np.ndarray]]:
    if pod is None:
        return None, {}
    header: dict[str, object] = {"shape": list(pod.shape), "rank": pod.rank, "amplitudes": len(pod.amplitudes)}
    sizes = np.array([pod.share, pod.lost, pod.noise])  # an array, since JSON has no NaN
    return header, {"mean": pod.mean, "modes": pod.modes, "amplitudes": pod.amplitudes, "shares": sizes}


def decode_pod(entry: Entry, array: Callable[..., np.ndarray], variables: int) -> Pod | None:
    """`array(name, *shape)` gives a stored array. The first of the `variables` are the coordinates."""
    if entry.is_null:
        return None
    shape = [size.whole(1) for size in entry["shape"].items()]
    if not 0 < len(shape) <= MOST_AXES:
        raise entry["shape"].wrong(f"a list of 1 to {MOST_AXES} sizes")
    rank = entry["rank"].whole(1, min(variables, math.prod(shape) - 1))
    mean, modes = array("mean", *shape), array("modes", rank, *shape)
    amplitudes, (share, lost, noise) = array("amplitudes", entry["amplitudes"].whole(rank)), array("shares", 3).tolist()
    if np.isinf(mean).any() or np.isnan(mean).all() or not np.isfinite(modes).all():
        raise DamageError("the field's mean or modes hold NaN or infinity")
    if not (np.isfinite(amplitudes).all() and 0 <= share <= 1 and 0 <= lost <= 1) or noise < 0:
        raise DamageError("the field's amplitudes, shares or noise are out of range")
    return Pod(mean, modes, amplitudes, share, lost, noise)
