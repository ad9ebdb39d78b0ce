"""Snapshot pairs (x_j, y_j) at one interval, read in blocks so that the data are never copied whole."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.data.rows import complete_rows, take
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


def embedded(rows: np.ndarray, delays: Sequence[int]) -> np.ndarray:
    """Delay coordinates: each row that has a full history, followed by the rows `delays` earlier."""
    if not delays:
        return rows
    return np.hstack([rows[max(delays) - delay : len(rows) - delay] for delay in (0, *delays)])


@dataclass(frozen=True, eq=False)
class Segment:
    """The pairs that one run gives: those that start at `rows`, or at every row if that is None.

    With `delays`, a snapshot is followed by those so many rows earlier, and a pair starts at the earliest of them.
    """

    run: Run
    lag: int
    rows: np.ndarray | None
    delays: tuple[int, ...] = ()

    @property
    def span(self) -> int:
        """The steps from the first row that a pair reads to the last."""
        return self.lag + max(self.delays, default=0)

    def __len__(self) -> int:
        return max(self.run.steps - self.span + 1, 0) if self.rows is None else len(self.rows)

    def take(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(x, y) of these pairs, in increasing order, each with the inputs held over the step as its last columns."""
        run, rows = self.run, indices if self.rows is None else self.rows[indices]
        if run.y is None:  # one reading serves both ends
            starts = rows[:, None] + (self.span - self.lag - np.array([0, *self.delays]))
            wanted = np.union1d(starts, starts + self.lag)
            points = take(run.x, wanted)
            before, after = (
                points[np.searchsorted(wanted, end)].reshape(len(rows), -1) for end in (starts, starts + self.lag)
            )
        else:
            before, after = take(run.x, rows), take(run.y, rows)
        held = take(run.u, rows)
        return np.hstack([before, held], dtype=float), np.hstack([after, held], dtype=float)

    def block(self, start: int, stop: int) -> Block:
        run, first = self.run, np.arange(stop - start)
        if self.rows is None and run.y is None and not run.u.size and self.lag <= len(first):
            points = embedded(np.asarray(run.x[start : stop + self.span], dtype=float), self.delays)
            return Block(points, first, first + self.lag)
        return Block(np.vstack(self.take(first + start)), first, first + len(first))

    def before(self, row: int) -> int:
        """How many of the pairs start before this row."""
        return min(row, len(self)) if self.rows is None else int(np.searchsorted(self.rows, row))


@dataclass(frozen=True, eq=False)
class Pairs:
    """All pairs at the interval `dt`, numbered in the order of the data.

    Attributes:
        names: the variables, then their delayed copies or the inputs.
        inputs: how many of them are inputs.
        notes: warnings about pairs that were left out or are unevenly spaced.
    """

    segments: tuple[Segment, ...]
    dt: float
    names: tuple[str, ...]
    inputs: int = 0
    notes: tuple[str, ...] = ()

    @property
    def lag(self) -> int:
        return self.segments[0].lag

    @property
    def delays(self) -> tuple[int, ...]:
        return self.segments[0].delays

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    def sample(self, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """(x, y) of one pair from each of `size` equal stretches, or of all if there are no more.

        Neighbouring pairs are alike, so a free draw, with its clumps and holes, would cover an orbit less well.
        """
        return self._take(self._spread(size, seed))

    def chained_sample(self, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Like `sample`, but half of the pairs are those that continue the others, where the run goes on."""
        chosen = self._spread(size if len(self) <= size else size // 2, seed)
        return self._take(np.union1d(chosen, np.minimum(chosen + self.lag, len(self) - 1)))

    def alone(self, x: np.ndarray, y: np.ndarray) -> "Pairs":
        """Other lone pairs of the same variables, with the inputs as their last columns."""
        states = len(self.names) - self.inputs
        run = Run(x[:, :states], self.dt, y[:, :states], x[:, states:], False)
        return Pairs((Segment(run, 1, None),), self.dt, self.names, self.inputs)

    def _spread(self, size: int, seed: int) -> np.ndarray:
        total = len(self)
        bounds = np.arange(min(size, total) + 1) * total // min(size, total)
        return np.random.default_rng(seed).integers(bounds[:-1], bounds[1:])

    def _take(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = np.cumsum([0, *map(len, self.segments)])
        groups = np.split(chosen, np.searchsorted(chosen, edges[1:-1]))
        taken = [s.take(g - edge) for s, g, edge in zip(self.segments, groups, edges, strict=False) if len(g)]
        return np.vstack([x for x, _ in taken]), np.vstack([y for _, y in taken])


def blocks(segments: Iterable[Segment], size: int) -> Iterator[Block]:
    """The pairs in order, `size` at a time. Short runs share a block."""
    waiting: list[Block] = []
    room = size
    for segment in segments:
        position = 0
        while position < len(segment):
            count = min(room, len(segment) - position)
            waiting.append(segment.block(position, position + count))
            position, room = position + count, room - count
            if room == 0:
                yield _joined(waiting)
                waiting, room = [], size
    if waiting:
        yield _joined(waiting)


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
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


def _even_steps(run: Run, dt: float, tolerance: float, lag: int) -> tuple[np.ndarray, int, float]:
    """The rows from which `lag` steps are all near dt; how many steps are not; and how far the others stray."""
    deviation = run.intervals() / dt
    deviation -= 1  # in place, as there may be a hundred million
    uneven = np.abs(deviation, out=deviation) > tolerance
    spread = float(deviation.max(initial=0.0, where=~uneven))
    if lag == 1:
        return ~uneven, int(np.count_nonzero(uneven)), spread
    breaks = np.concatenate([[0], np.cumsum(uneven)])
    return breaks[lag:] == breaks[:-lag], int(breaks[-1]), spread


def pairs_of(runs: Runs, lag: int = 1, delays: tuple[int, ...] = ()) -> Pairs:
    """The complete pairs that are `lag` steps of the commonest interval apart, with the rows `delays` steps earlier."""
    dt, tolerance = commonest_interval(runs)
    segments, uneven, jitter, reach = [], 0, 0.0, max(delays, default=0)
    for run in runs.runs:
        if lag + reach > 1 and (run.y is not None or run.u.size):
            asked = "delays need" if delays else "lag above 1 needs"
            raise KoopnetError(f"{asked} trajectories without inputs: lone pairs cannot be chained")
        if isinstance(run.t, float) and not run.gaps and abs(run.t / dt - 1) <= tolerance:
            segments.append(Segment(run, lag, None, delays))
            jitter = max(jitter, abs(run.t / dt - 1))
            continue
        usable, left_out, spread = _even_steps(run, dt, tolerance, lag + reach)
        uneven, jitter = uneven + left_out, max(jitter, spread)
        if run.gaps:
            whole = complete_rows(run.x)
            after = whole[lag:] if run.y is None else complete_rows(run.y)
            before = whole & complete_rows(run.u)
            for delay in (0, *delays):
                usable &= before[reach - delay :][: len(usable)] & after[reach - delay :][: len(usable)]
        segments.append(Segment(run, lag, None if usable.all() else np.flatnonzero(usable), delays))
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
    if not used and delays:
        raise KoopnetError(f"no run has the {lag + reach + 1} even rows that one pair with delays needs. Use fewer.")
    if not used:
        raise KoopnetError(f"no two complete snapshots are {lag * dt:.6g} apart, so there are no pairs for a generator")
    names = runs.names + tuple(f"{name}[-{delay}]" for delay in delays for name in runs.names) + runs.input_names
    return Pairs(used, lag * dt, names, len(runs.input_names), tuple(notes))
