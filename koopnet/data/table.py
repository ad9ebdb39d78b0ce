"""Named, timed runs: what a file or a data frame holds."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """Runs ready for `fit` and `estimate_generator`, with an account of how they were read.

    Attributes:
        x: one float64 array (rows, variables) for each run; NaN marks a missing value.
        t: one increasing float64 array of times for each run.
        names: the variables.
        u: one array (rows, inputs) for each run, or None.
        input_names: the inputs.
        units: the unit of each column that declares one.
        notes: what was taken, and what was left out and why.
    """

    x: list[np.ndarray]
    t: list[np.ndarray]
    names: tuple[str, ...]
    u: list[np.ndarray] | None = None
    input_names: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
