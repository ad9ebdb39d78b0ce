"""Telling the user of `fit` that their data look like snapshots of a jump process."""

import numpy as np

from koopnet.data.runs import Runs

# Only this many rows are looked at.
GLANCE = 2000
# Spins, occupations and stages take no more values than this; an epidemic's counts take more.
MOST_VALUES = 12
# Each value must recur this often on average, or the data may be a few rounded points of a smooth curve.
LEAST_USES = 10


def jump_suggestion(runs: Runs) -> str | None:
    """A sentence that names `fit_jumps`, if every variable takes only a few whole values again and again."""
    parts: list[np.ndarray] = []
    rows = 0
    for run in runs.runs:
        if rows >= GLANCE or not isinstance(run.x, np.ndarray):  # a stream of chunks cannot be read twice
            break
        parts.append(run.x[: GLANCE - rows])
        rows += len(parts[-1])
    most = 0
    for column in np.concatenate(parts).T if parts else ():
        values = np.unique(column[column == column]).astype(float)
        if (values % 1).any() or (most := max(most, len(values))) > min(MOST_VALUES, rows / LEAST_USES):
            return None
    if most < 2:
        return None
    return (
        f"every variable takes at most {most} whole values, as the states of a jump process do. To find its jumps and "
        "their rates, use koopnet.fit_jumps (--jumps on the command line)."
    )
