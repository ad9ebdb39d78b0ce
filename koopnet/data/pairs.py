"""Snapshot pairs (x_j, y_j) at one interval, read in blocks so that the data are never copied whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopnet.data.runs import Run, Runs
from koopnet.errors import KoopnetError

# Intervals count as equal within the first of these shares that takes in half of them: rounding in
# float64, rounding in float32 or in print, and the jitter of a clock.
INTERVAL_TOLERANCES = (1e-6, 1e-3, 2e-2)
# An exact interval shared by fewer of the steps than this is a coincidence of uneven sampling.
LEAST_SHARE = 0.05
# Unequal intervals blur the logarithm by about their spread; below this it is not worth a warning.
HARMLESS_JITTER = 1e-3


@dataclass(frozen=True, eq=False)
class Block:
    """Pairs (points[first], points[second]). Along a trajectory each point serves in two pairs."""

    points: np.ndarray
    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True, eq=False)
class Segment:
    """The pairs that one run gives: those that start at `rows`, or at every row if that is None."""

    run: Run
    lag: int
    rows: np.ndarray | None

    def __len__(self) -> int:
        return max(self.run.steps - self.lag + 1, 0) if self.rows is None else len(self.rows)

    def take(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(x, y) of these pairs, each with the inputs held over the step as its last columns."""
        run, rows = self.run, indices if self.rows is None else self.rows[indices]
        after = run.x[rows + self.lag] if run.y is None else run.y[rows]
        return np.hstack([run.x[rows], run.u[rows]], dtype=float), np.hstack([after, run.u[rows]], dtype=float)

    def block(self, start: int, stop: int) -> Block:
        first = np.arange(stop - start)
        if self.rows is None and self.run.y is None and not self.run.u.size and self.lag < len(first):
            return Block(self.run.x[start : stop + self.lag].astype(float), first, first + self.lag)
        return Block(np.vstack(self.take(first + start)), first, first + len(first))


@dataclass(frozen=True, eq=False)
class Pairs:
    """All pairs at the interval `dt`, numbered in the order of the data.

    Attributes:
        names: the variables, then the inputs.
        inputs: how many of them are inputs.
        notes: warnings about pairs that were left out or are unevenly spaced.
    """

    segments: tuple[Segment, ...]
    dt: float
    names: tuple[str, ...]
    inputs: int = 0
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    def sample(self, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """(x, y) of `size` pairs drawn without replacement, or of all if there are no more."""
        total = len(self)
        chosen = np.arange(total) if total <= size else np.sort(np.random.default_rng(seed).choice(total, size, False))
        edges = np.cumsum([0, *map(len, self.segments)])
        groups = np.split(chosen, np.searchsorted(chosen, edges[1:-1]))
        taken = [s.take(g - edge) for s, g, edge in zip(self.segments, groups, edges, strict=False) if len(g)]
        return np.vstack([x for x, _ in taken]), np.vstack([y for _, y in taken])

    def blocks(self, size: int, ranges: list[range]) -> Iterator[Block]:
        """The pairs whose numbers are in `ranges`, at most `size` at a time."""
        edges = np.cumsum([0, *map(len, self.segments)])
        waiting: list[Block] = []
        room = size
        for wanted in ranges:
            position = wanted.start
            while position < wanted.stop:
                k = int(np.searchsorted(edges, position, "right")) - 1
                count = int(min(room, wanted.stop - position, edges[k + 1] - position))
                waiting.append(self.segments[k].block(position - edges[k], position - edges[k] + count))
                position, room = position + count, room - count
                if room == 0:
                    yield _joined(waiting)
                    waiting, room = [], size
        if waiting:
            yield _joined(waiting)


def _joined(blocks: list[Block]) -> Block:
    offsets = np.cumsum([0, *(len(block.points) for block in blocks)])
    return Block(
        np.vstack([block.points for block in blocks]),
        np.concatenate([block.first + offset for block, offset in zip(blocks, offsets, strict=False)]),
        np.concatenate([block.second + offset for block, offset in zip(blocks, offsets, strict=False)]),
    )


def commonest_interval(runs: Runs) -> tuple[float, float]:
    """The commonest step, and the relative tolerance within which steps count as equal to it."""
    groups = [
        (np.array([run.t]), np.array([run.steps]))
        if isinstance(run.t, float)
        else np.unique(run.intervals(), return_counts=True)
        for run in runs.runs
    ]
    steps, counts = (np.concatenate(part) for part in zip(*groups, strict=True))
    order = np.argsort(steps)
    steps, counts = steps[order], counts[order]
    totals, found = np.concatenate([[0], np.cumsum(counts)]), []
    for tolerance in INTERVAL_TOLERANCES:
        stops = np.searchsorted(steps, steps * (1 + 2 * tolerance), "right")
        start = int(np.argmax(totals[stops] - totals[:-1]))
        window = slice(start, stops[start])
        dt = steps[start] + np.average(steps[window] - steps[start], weights=counts[window])
        found.append((counts[window].sum(), float(dt), 2 * tolerance))
    best = max(count for count, _, _ in found)
    count, dt, tolerance = next(entry for entry in found if entry[0] > 0.75 * best)
    exact = tolerance == 2 * INTERVAL_TOLERANCES[0] and count > 1
    if count < (LEAST_SHARE if exact else 0.5) * totals[-1]:
        raise KoopnetError(
            f"the sampling is uneven: only {count} of {totals[-1]} steps are near the commonest interval, {dt:.4g}. "
            "The generator needs pairs at one interval; koopnet.fit finds equations without it."
        )
    return dt, tolerance


def pairs_of(runs: Runs, lag: int = 1) -> Pairs:
    """The complete pairs that are `lag` steps of the commonest interval apart."""
    dt, tolerance = commonest_interval(runs)
    segments, uneven, jitter = [], 0, 0.0
    for run in runs.runs:
        if lag > 1 and (run.y is not None or run.u.size):
            raise KoopnetError("lag above 1 needs trajectories without inputs: lone pairs cannot be chained")
        if isinstance(run.t, float) and not run.gaps and abs(run.t / dt - 1) <= tolerance:
            segments.append(Segment(run, lag, None))
            jitter = max(jitter, abs(run.t / dt - 1))
            continue
        deviation = np.abs(run.intervals() / dt - 1)
        even = deviation <= tolerance
        uneven, jitter = uneven + int(np.count_nonzero(~even)), max(jitter, deviation[even].max(initial=0.0))
        breaks = np.concatenate([[0], np.cumsum(~even)])
        usable = breaks[lag:] == breaks[:-lag]
        if run.gaps:
            whole = np.isfinite(run.x).all(axis=1)
            after = whole[lag:] if run.y is None else np.isfinite(run.y).all(axis=1)
            usable &= (whole & np.isfinite(run.u).all(axis=1))[: len(usable)] & after
        segments.append(Segment(run, lag, None if usable.all() else np.flatnonzero(usable)))
    notes = []
    if uneven:
        notes.append(
            f"{uneven} of {sum(run.steps for run in runs.runs)} steps are not at the commonest interval, {dt:.6g}, "
            "and were left out of the generator. koopnet.fit uses them all for the equations."
        )
    if jitter > HARMLESS_JITTER:
        notes.append(
            f"the intervals differ from {dt:.6g} by up to {jitter:.1%}, and the generator treats them as equal. "
            "koopnet.fit uses each step's own length for the equations."
        )
    used = tuple(segment for segment in segments if len(segment))
    if not used:
        raise KoopnetError(f"no two complete snapshots are {lag * dt:.6g} apart, so there are no pairs for a generator")
    return Pairs(used, lag * dt, runs.names + runs.input_names, len(runs.input_names), tuple(notes))
