"""The clock of a map, which knows only whole steps."""

from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.data.labelled import is_labelled, labelled
from koopnet.data.runs import Runs
from koopnet.errors import KoopnetError, UntimedError
from koopnet.readers.frames import is_frame, table_from_frames
from koopnet.readers.table import Table

# A time may miss its step by this share of one, as time stamps do.
JITTER = 0.05


def whole_steps(durations: np.ndarray, step: float) -> np.ndarray:
    """How many steps of a map each duration is."""
    counts = np.round(durations / step)
    if (wrong := (np.abs(durations / step - counts) > JITTER) | ((counts == 0) & (durations != 0))).any():
        raise KoopnetError(
            f"a map moves in whole steps, here of {step:.6g}, and t has an interval of {durations[wrong][0]:.6g}. "
            "Give times that are whole steps apart; a step without a row counts as missing."
        )
    if (counts < 0).any():
        raise KoopnetError("a map cannot be run backwards. Give rising times.")
    return counts.astype(np.int64)


def untimed(x: Any, t: Any, step: float = 1.0) -> Any:
    """t, or `step` if neither that nor the data give times."""
    first = x[0] if isinstance(x, list | tuple) and len(x) else x
    if t is not None or isinstance(first, Table):
        return t
    if is_frame(first):
        try:
            table_from_frames([first], None)
        except UntimedError:
            return step
        return None
    return None if is_labelled(first) and labelled(first, "x").clock is not None else step


def as_map(runs: Runs) -> Runs:
    """The runs as those of a map, whose step is their shortest usual interval."""
    intervals = np.concatenate([run.intervals()[: 1 if isinstance(run.t, float) else None] for run in runs.runs])
    if not len(intervals := intervals[intervals > 0]):  # replicates
        raise KoopnetError("all rows of each run have one time, so the step of the map is not known")
    step = float(np.median(intervals[intervals < 1.5 * np.quantile(intervals, 0.1, method="lower")]))
    whole_steps(intervals, step)
    return replace(runs, step=step)
