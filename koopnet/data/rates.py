"""Measured derivatives, laid out as the lone pairs (x, x + h ẋ) that Euler's step fits exactly."""

from dataclasses import replace
from typing import Any

import numpy as np

from koopnet import complexes
from koopnet.checks import by_name, real_array
from koopnet.data.parts import is_reordered, parts_of
from koopnet.data.runs import Run, Runs
from koopnet.errors import KoopnetError
from koopnet.memory import reserve
from koopnet.readers.frames import is_frame

# The quickest variable moves this many standard deviations in h: the pairs stay where the data are, and keep digits.
MOVE = 0.05


def with_rates(runs: Runs, x_dot: Any, x: Any, t: Any) -> Runs:
    """`runs` are the user's x and t, normalised."""
    if any(is_frame(part) and is_reordered(part, t) for part in parts_of(x, "x")):
        raise KoopnetError("the frame's rows are reordered or dropped on reading, so x_dot would not line up with them")
    parts = complexes.split_runs(parts_of(x_dot, "x_dot"), len(runs.names))
    if len(parts) != len(runs.runs):
        raise KoopnetError(f"x has {len(runs.runs)} runs of two or more rows, and x_dot has {len(parts)}")
    reserve(4 * sum(run.x.size for run in runs.runs), "the derivatives", "Pass fewer snapshots.")
    states = [np.asarray(run.x[:], dtype=float) for run in runs.runs]
    rates = [_checked(part, own, runs.names) for part, own in zip(parts, states, strict=True)]
    pooled, speeds = (np.ma.masked_invalid(np.vstack(arrays)) for arrays in (states, rates))
    times = (pooled.std(axis=0) / np.ma.sqrt((speeds**2).mean(axis=0))).filled(0.0)
    h = MOVE * float(times[times > 0].min()) if times.any() else 1.0
    pairs = (
        Run(own, h, own + h * rate, run.u, run.gaps or bool(np.isnan(rate).any()))
        for run, own, rate in zip(runs.runs, states, rates, strict=True)
    )
    return replace(runs, runs=tuple(pairs), rates=True)


def _checked(part: Any, x: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    rates = real_array(by_name(part, names, "x_dot"), "x_dot").astype(float)
    rates = rates[:, None] if rates.ndim == 1 else rates
    if rates.shape != x.shape:
        raise KoopnetError(f"x_dot has shape {rates.shape} and x has {x.shape}; each value needs its derivative")
    if np.isinf(rates).any():
        raise KoopnetError("x_dot holds infinity. Mark a missing value with NaN.")
    if (unknown := np.isnan(rates).all(axis=0) & ~np.isnan(x).all(axis=0)).any():
        raise KoopnetError(f"x_dot has no value for {names[unknown.argmax()]} in a run. Pass that as an input, in u.")
    return rates
