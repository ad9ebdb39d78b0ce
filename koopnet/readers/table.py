"""Named, timed runs: what a file or a data frame holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from koopnet.errors import listing
from koopnet.terminal import printed

# Names printed in full: a few lines of a terminal.
_MOST_NAMES = 30
# Steps that differ by less than this share would print alike.
_EVEN = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Runs ready for `fit` and `estimate_generator`, with an account of how they were read.

    Attributes:
        x: one float64 array (rows, variables) for each run; NaN marks a missing value. For a field, the
            snapshots (rows, *shape) as the file has them.
        t: one increasing float64 array of times for each run. With `replicates`, times may repeat.
        names: the variables; none for a field.
        u: one array (rows, inputs) for each run, or None.
        input_names: the inputs.
        units: the unit of each column that declares one.
        notes: what was taken, and what was left out and why.
        time_unit: the unit of `t`, such as "s", "ms", "h" or "days"; None if the source does not tell.
        limits: the largest limit of detection of each variable that has cells such as "<0.05". `x` holds the limits.
        labels: for each run, its values in the columns that tell the runs apart; empty if there are no such columns.
    """

    x: list[np.ndarray]
    t: list[np.ndarray]
    names: tuple[str, ...]
    u: list[np.ndarray] | None = None
    input_names: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    time_unit: str | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    labels: tuple[str, ...] = ()

    __str__ = printed

    def __repr__(self) -> str:
        lengths = [len(t) for t in self.t]
        runs = f"runs: {len(lengths)}, of {listing(lengths)} rows"
        if len(lengths) == 1:
            runs += f", from t = {self.t[0][0]:g} to {self.t[0][-1]:g}" if lengths[0] else ""
        lines = [f"variables: {self._with_units(self.names)}"]
        if self.x and not self.names:
            lines = [f"field: {' × '.join(f'{size:,}' for size in self.x[0].shape[1:])} values"]
        if self.input_names:
            lines.append(f"inputs: {self._with_units(self.input_names)}")
        return "\n".join([*lines, runs, f"interval: {_intervals(self.t)}", *self.notes])

    def _with_units(self, names: tuple[str, ...]) -> str:
        return listing((f"{n} [{self.units[n]}]" if n in self.units else n for n in names), _MOST_NAMES)


@np.errstate(all="ignore")
def _intervals(times: list[np.ndarray]) -> str:
    """One account for all runs, unless each is even and their steps differ."""
    times = [t[np.diff(t, prepend=np.nan) != 0] for t in times]
    steps = [np.diff(t) for t in times if len(t) > 1]
    if len(steps) > 1 and all(np.ptp(step) <= _EVEN * step[0] for step in steps):
        distinct = dict.fromkeys(f"{step[0]:g}" for step in steps)
        return listing(distinct) + " in different runs" * (len(distinct) > 1)
    return _interval(times)


def _interval(times: list[np.ndarray]) -> str:
    steps = np.concatenate([np.empty(0), *map(np.diff, times)])
    if not len(steps):
        return "none"
    usual = float(np.quantile(steps, 0.5, method="lower"))
    if np.ptp(steps) <= _EVEN * usual:
        return f"{usual:g}"
    multiples = steps / usual
    if np.abs(multiples / np.maximum(np.rint(multiples), 1) - 1).max() <= _EVEN:
        gaps = int(np.count_nonzero(multiples > 1.5))
        return f"{usual:g}, with {gaps} gap{'s' * (gaps != 1)} of up to {steps.max():g}"
    return f"uneven, from {steps.min():g} to {steps.max():g} (median {usual:g})"
