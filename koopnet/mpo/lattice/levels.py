"""Solving a task on ever finer grids and larger bonds, until its answer stops changing."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError, warn
from koopnet.mpo.lattice.block import Block
from koopnet.mpo.lattice.direct import Chain
from koopnet.mpo.lattice.regions import EXACT
from koopnet.mpo.lattice.systems import Diffusion, Jumps, System
from koopnet.mpo.lattice.tasks import Level, Settling, mixing
from koopnet.mpo.rare.axes import Axis
from koopnet.mpo.rare.limits import TooLargeError
from koopnet.mpo.rare.sweeps import Sweep
from koopnet.train.chains import Cores, multiplied, overlap
from koopnet.train.rounding import Limits, rounded

# A sparse LU takes seconds if the states that cut the lattice in two are this many. It holds at most so many states.
MOST_CUT, MOST_STATES = 1100, 300_000
# With a start, the matrix of this many states is built and searched for those that can be reached.
MOST_SEARCHED = 4_000_000
# The cells of a plane's grid, of one axis of a train, and the weights in all cores, beyond which a level takes minutes.
MOST_PLANE, MOST_CELLS, MOST_WEIGHTS = 150_000, 200, 1_000_000
# Each level multiplies the bond and the cells of the roughest axes by the first, and other cells by the second.
GROWTH, SLIGHT = 1.4, 1.15
FIRST_BOND, FIRST_CUTOFF, CUTOFF_STEP, LEAST_CUTOFF = 6, 1e-3, 0.03, 1e-14
# An open end moves out by the first share of the range, or by the second if its cells matter to the answer.
WIDENING, FAR_WIDENING = 0.01, 0.2
# In a train, an axis counts as rough only if its sixth differences pass this many tolerances.
SMOOTH = 100.0
# The first grid has this many cells to the width of a well.
FIRST_FINENESS = 1.4
MOST_SWEEPS = 6
# If a cell at an open end has this share of the answer, the end decides it, and the true answer may be infinite.
CROWDED = 0.003
# In the full gauge of a diffusion's marginals, projections of an oscillator have false modes in the far corners.
TEMPERING = 2.0
# Two levels may agree by chance, so the error is at least this share of the change before the last.
MEMORY = 0.15
# If the changes have twice fallen by this factor, those still to come add up to less than half of the last.
STEADY = 3.5
# The weights of wells mean nothing until the rate between them changes by less than this share.
RESOLVED = 0.3
# Sweeps keep track of this many wells, beside the first.
MOST_WELLS = 3
# Mean-field states are different wells if some marginal differs by this total variation after so many sweeps.
DISTINCT, MEAN_FIELD_SWEEPS = 0.6, 12


@dataclass(frozen=True, eq=False)
class Answer:
    """The last two levels, the errors of the figures, the key of `REMEDIES` that limits them, and the history."""

    fine: Level
    coarse: Level
    errors: np.ndarray
    relative: np.ndarray
    limit: str
    history: Sequence[Level]

    def sweeps(self, figure: int) -> tuple[Sweep, ...]:
        return tuple(
            Sweep(level.bond, max(axis.count for axis in level.density.axes), float(abs(level.values[figure].real)))
            for level in self.history
        )


def answer(
    task: Settling, tolerance: float, max_bond: int, distance: Callable[[Level, Level], float] | None = None
) -> Answer:
    """Refine until the task's values are within the tolerance; or with a `distance`, until the density is."""
    history: list[Level] = []
    changes: list[Any] = [np.inf] * 3
    limit = "rounding"
    try:
        for fine in (_whole if is_small(task.system) else _swept)(task, tolerance, max_bond):
            history.append(fine)
            coarse, exact = history[-2:][0], isinstance(task.system, Jumps) and not fine.bond
            scales = np.ones(1) if distance else task.scales(fine.values) + np.finfo(float).tiny
            if len(history) > 1:
                changes.append(distance(coarse, fine) if distance else np.abs(fine.values - coarse.values))
            edge = _beyond(task.system, fine).max()
            errors = (fine.doubt if distance else fine.errors) + scales * (edge if edge < CROWDED else np.inf)
            steady = (STEADY * changes[-1] < changes[-2]) & (STEADY * changes[-2] < changes[-3]) & (len(history) > 3)
            if task.sets and fine.bond and isinstance(task.system, Diffusion):  # edges of sets are good to a cell
                errors = errors + changes[-1] + changes[-2]
            elif not exact:
                errors = errors + np.maximum(changes[-1], MEMORY * changes[-2]) / (1 + steady)
            if not (shift := abs(coarse.gap - fine.gap) / (fine.gap or np.nan)) < RESOLVED:
                errors = np.maximum(errors, shift * scales)
            errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
            if (errors <= tolerance * scales).all():
                break
    except TooLargeError as stop:
        if len(history) < 3:
            raise
        limit = stop.limit
        errors = np.where((changes[-1] > changes[-2]) & (changes[-2] > changes[-3]), np.inf, errors)  # it diverges
    return Answer(fine, coarse, errors, errors / scales, limit, history)


def is_small(system: System) -> bool:
    """Whether sparse matrices are the better method."""
    if isinstance(system, Diffusion):
        return len(system.sites) <= 2
    states = math.prod(counts := [axis.count for axis in system.grid])
    if system.start is not None and states > MOST_SEARCHED:
        raise KoopnetError(f"start= needs a process whose levels allow at most {MOST_SEARCHED:,} states")
    return system.start is not None or (states <= MOST_STATES and states <= MOST_CUT * max(counts))


def _whole(task: Settling, tolerance: float, _: int) -> Iterator[Level]:
    system, axes = task.system, _first_axes(task)
    while isinstance(system, Diffusion):
        yield (level := task.whole(Chain(system.operator(axes).matrix(), axes, None)))
        axes = _finer(system, level, tolerance)
        if math.prod(axis.count for axis in axes) > MOST_PLANE or max(axis.count for axis in axes) > 20 * MOST_CELLS:
            raise TooLargeError("out of reach: the grid is too fine")
    yield task.whole(Chain(system.operator(axes).matrix(), axes, system.start))


def _first_axes(task: Settling) -> Sequence[Axis]:
    """The first grid, which is widened until it reaches well into each of the task's sets."""
    system = task.system
    axes = system.extent.axes(FIRST_FINENESS) if isinstance(system, Diffusion) else system.grid
    for label, region in zip("ab", task.sets, strict=False):
        for attempt in itertools.count():
            if overlap(cores := region.cores(axes), cores)[0] > 0.5:
                break
            if isinstance(system, Jumps) or attempt > 8:
                raise KoopnetError(f"{label} holds no state that the process comes near. Enlarge it.")
            moved = [bool(region.conditions) or not region.within(i, axis.points).any() for i, axis in enumerate(axes)]
            axes = _resized(system, axes, FAR_WIDENING * np.outer(moved, [1, 1]), np.where(moved, SLIGHT, 1.0))
    return axes


def _beyond(system: System, level: Level) -> np.ndarray:
    """(d, 2), the share of the answer in the cells at each open end. Values that swing about zero are error."""
    if isinstance(system, Jumps):
        return np.zeros(1)
    shares = np.array([[share[:2].min(), share[-2:].min()] for share in level.importance]).clip(0.0)
    ends = [[axis.low, axis.high] for axis in level.density.axes]
    return shares * (ends != system.walls[system.order]) * ~system.periodic[system.order, None]


def _finer(system: Diffusion, level: Level, tolerance: float, smooth: float = 0.0) -> list[Axis]:
    roughness = np.array([np.abs(np.diff(share, 6)).sum() for share in level.importance])
    growths = np.where(roughness > max(roughness.max() / 10, smooth * tolerance), GROWTH, SLIGHT)
    far = _beyond(system, level) > max(tolerance / 100, level.doubt / 10)
    return _resized(system, level.density.axes, np.where(far, FAR_WIDENING, WIDENING), growths)


def _resized(system: Diffusion, axes: Sequence[Axis], widenings: np.ndarray, growths: np.ndarray) -> list[Axis]:
    resized = []
    for axis, shares, growth, walls in zip(axes, widenings, growths, system.walls[system.order], strict=True):
        low, high = np.clip([axis.low, axis.high] + (not axis.periodic) * shares * [-axis.length, axis.length], *walls)
        count = math.ceil(axis.count * max(growth, SLIGHT * (high - low) / axis.length if growth > 1 else 1.0))
        resized.append(replace(axis, low=float(low), high=float(high), count=count))
    return resized


def _swept(task: Settling, tolerance: float, max_bond: int) -> Iterator[Level]:
    """Functions and densities share the bonds, which may therefore be twice `max_bond`."""
    system, axes = task.system, _first_axes(task)
    wells, roots, asked = _wells(system, axes), {}, task.spectral
    if isinstance(system, Jumps) and (root := system.boltzmann(0.5)) and (inverse := system.boltzmann(-0.5)):
        task.system, roots = system.symmetric(), {1: root, -1: inverse}
    elif task.conserving:
        task.spectral = max(task.spectral, min(len(wells), 1 + MOST_WELLS))
    operators = task.operators(axes)
    if task.conserving:
        blocks = [started(wells, task.spectral + task.extra, True, roots)]
    else:  # a tilt may favour another phase, which sweeps from the present one would never find
        corners = [[np.eye(axis.count)[end] + 0.01 / axis.count for axis in axes] for end in (0, -1)]
        blocks = [
            started([well], 1, False, roots) for well in wells[: 1 + MOST_WELLS] + corners * isinstance(system, Jumps)
        ]
    least = FIRST_BOND + 2 * blocks[0].count + max(map(len, roots.get(1, [[]])))
    bond, most = min(least, max_bond), max(2 * max_bond, least)
    for level in itertools.count():
        limits = Limits(max(bond, 2 * blocks[0].count + 2), max(FIRST_CUTOFF * CUTOFF_STEP**level, LEAST_CUTOFF))
        figures = [_converged(task, block, operators, limits, tolerance) for block in blocks]
        blocks = [blocks[int(np.argmax([np.nan_to_num(own[:1].real, nan=-np.inf).sum() for own in figures]))]]
        found = task.measured(blocks[0], axes)
        if task.spectral > asked and mixing(blocks[0]):  # the wells were an artefact of the mean field
            task.spectral, wells = asked, [[found.density.masses(i).clip(0.0) for i in range(len(axes))]]
            blocks = [started(wells, asked + task.extra, True, roots)]
            continue
        if level == 2 and task.conserving and len(wells) > task.spectral and not roots and not mixing(blocks[0]):
            warn(
                f"the process has at least {len(wells)} metastable wells, and the sweeps keep track of "
                f"{task.spectral}. The weights of the others may be wrong by more than the stated error."
            )
        yield found
        if found.bond >= most:
            raise TooLargeError("out of reach: the bond is at its limit. Raise max_bond.", "max_bond")
        if sum(core.size for core in blocks[0].cores) * GROWTH**2 > MOST_WEIGHTS or level > 12:
            raise TooLargeError("out of reach: the train is too large")
        bond = min(math.ceil(GROWTH * max(found.bond, least)), most)
        if isinstance(system, Diffusion):
            before, axes = axes, _finer(system, found, tolerance, 0.0 if task.sets else SMOOTH)
            if max(axis.count for axis in axes) > MOST_CELLS:
                raise TooLargeError("out of reach: the grid is too fine")
            blocks = [
                blocks[0].moved([old.interpolation(new.points)[0] for old, new in zip(before, axes, strict=True)])
            ]
            operators = task.operators(axes)


def _converged(
    task: Settling, block: Block, operators: Sequence[Cores], limits: Limits, tolerance: float
) -> np.ndarray:
    """Sweep until the figures and the marginals are steady, or the bonds keep them from becoming so."""
    block.pose(operators, task.step, limits, TEMPERING if isinstance(task.system, Diffusion) else 1.0)
    figures, squares, last = task.figures(*block.first()), np.concatenate(block.squares), np.inf
    for turn in range(MOST_SWEEPS):
        block.there_and_back()
        (before, earlier), figures, squares = (
            (figures, squares),
            task.figures(*block.first()),
            np.concatenate(block.squares),
        )
        change = np.r_[np.abs(figures - before) / (task.scales(figures) + 1e-300), np.abs(squares - earlier)].max()
        if change < tolerance / 3 or (turn > 1 and last / 2 < change < 0.1):
            break
        last = change
    return figures


def started(wells: Sequence[Sequence[np.ndarray]], count: int, conserving: bool, roots: dict[int, Cores]) -> Block:
    """Product states: the constant and the first well, the other wells with their indicators, and random slopes."""
    mixtures = [np.mean([own / own.sum() for own in site], axis=0) for site in zip(*wells, strict=True)]
    gauges, rng = [np.sqrt(mixture + 1e-6 / len(mixture)) for mixture in mixtures], np.random.default_rng(0)
    trains = []
    for k in range(count):
        if k < len(wells):
            factors = [own / gauge for own, gauge in zip(wells[k], gauges, strict=True)]
        else:
            factors = [
                g * (1 + np.polyval(rng.normal(size=3), np.linspace(-1, 1, len(g))) / len(gauges) ** 0.5)
                for g in gauges
            ]
        trains.append([(factor / np.linalg.norm(factor))[None, :, None] for factor in factors])
    constant = [(gauge / np.linalg.norm(gauge))[None, :, None] for gauge in gauges]
    if not roots:
        return Block([constant, *trains[1:], *trains], gauges, conserving)
    if conserving:  # the functions are the same, but ρ^½ is their gauge
        trains = [
            multiplied(roots[1], [core / one for core, one in zip(train, constant, strict=True)])
            for train in (constant, *trains[1:])
        ]
    block = Block(
        [rounded(train, EXACT).cores for train in 2 * trains], [np.ones(len(gauge)) for gauge in gauges], conserving
    )
    block.roots = roots
    return block


def _wells(system: System, axes: Sequence[Axis]) -> list[list[np.ndarray]]:
    """Rough marginals of each well. Sweeps that start in one well would not notice another."""
    if isinstance(system, Diffusion):
        wells = []
        for centers, widths in zip(system.extent.wells, system.extent.widths, strict=True):
            offsets = [axis.points - center for axis, center in zip(axes, centers, strict=True)]
            chords = [2 * np.sin(x / 2) if axis.periodic else x for axis, x in zip(axes, offsets, strict=True)]
            wells.append(
                [np.exp(-0.5 * (x / max(w, a.step)) ** 2) for x, w, a in zip(chords, widths, axes, strict=True)]
            )
        return wells
    changes = [[dict(jump.change).get(v, 0) for v in system.order] for jump in system.process.jumps]
    if np.linalg.matrix_rank(changes) < sum(axis.count > 1 for axis in axes):
        raise KoopnetError(
            "the process conserves a quantity, so its fate depends on where it starts. Give start=, or eliminate a "
            "variable by the conservation law."
        )
    states, kept = _mean_field(system.operator(axes).cores()), [0]
    for k in range(1, len(states[0])):
        if all(max(np.abs(own[k] - own[j]).sum() for own in states) > 2 * DISTINCT for j in kept):
            kept.append(k)
    return [[own[k] for own in states] for k in kept]


def _mean_field(generator: Cores) -> list[np.ndarray]:
    """For each site (starts, n): the marginals to which independent sites relax from corners of the lattice."""
    d = len(generator)
    corners = np.vstack([np.zeros(d), np.ones(d), np.arange(d) % 2, 1 - np.arange(d) % 2]).astype(int)
    states = [np.eye(core.shape[1])[-own] for core, own in zip(generator, corners.T, strict=True)]
    ends = [np.ones((len(corners), 1))] * (d + 1)
    for turn in range(2 * MEAN_FIELD_SWEEPS):
        for i in range(d) if turn % 2 else reversed(range(d)):
            w = generator[i]
            if turn:  # an implicit step, long beside the fastest jumps
                rates = np.einsum("ka,anmb,kb->kmn", ends[i], w, ends[i + 1]) * (1 - np.eye(w.shape[1]))
                rates -= np.eye(w.shape[1]) * rates.sum(axis=1, keepdims=True)
                rates *= 1e3 / (np.abs(rates).max(axis=(1, 2), keepdims=True) + 1e-300)
                states[i] = np.linalg.solve(np.eye(w.shape[1]) - rates, states[i][:, :, None])[:, :, 0].clip(0.0)
            if i == (d - 1) * (turn % 2):
                break
            mean = np.einsum("kn,anb->kab", states[i], w.sum(axis=2))
            ends[i + turn % 2] = (
                (ends[i][:, None] @ mean)[:, 0] if turn % 2 else (mean @ ends[i + 1][:, :, None])[:, :, 0]
            )
    return states
