"""The likelihood of snapshots from the generator of a small window around each site.

The probability of the next snapshot is a product over the sites of that of one site's level, given the levels of
a few sites before it and its whole window one step earlier (Vecchia 1988). Each factor comes from exp(dt L) of the
window, in which a rate that depends on sites outside is averaged over them. A small system is one window, and its
likelihood is exact. Uniformisation (Jensen 1953) gives the exponential and its derivatives for all intervals at once.

Windows that are alike and have the same rates share one exponential, so a uniform lattice needs only a few.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from koopnet.dynamics.compiled.kernels import in_place
from koopnet.jumps.fitting.library import Atom, Group, Library, Model
from koopnet.jumps.fitting.likelihood import Point
from koopnet.jumps.process import product_at
from koopnet.jumps.snapshots import MISSING, Pairs

# The most states of a system whose likelihood is exact, of a window in a larger one, and of its core.
EXACT_STATES, WINDOW_STATES, CORE_STATES = 256, 128, 16
# Windows shrink until this share of the pairs has no missing value in them.
LEAST_COMPLETE = 0.25
# Windows take uneven intervals as this many values. Simulation corrects for that, as it does for their edges.
TIME_BINS = 8
# Averages over the outside of a window are taken on this many snapshots.
SAMPLE = 4000
# Windows count as alike if the mean levels of their sites differ by less than this.
ALIKE = 0.15
# The probability of a transition that the model forbids, so that the search can see what it lacks.
FLOOR = 1e-12
# A state that would be left more often than this in the longest interval is slowed down to that.
MOST_EVENTS = 2000
# Derivatives are propagated in blocks of about this many numbers, which stay in the cache.
BLOCK = 1 << 15


@dataclass(eq=False)
class Window:
    """Its first `core` sites are predicted. Unless the window is the whole system, it scores only the last of those.

    Attributes:
        kind: the same for windows that are alike.
        cells: (3, n): the interval, the window's state and the core's next state of each transition that is counted.
        index: each pair's cell, or n if it has a missing value.
        exposure: for each cell, what its probability must be multiplied by to give its count in simulations.
    """

    sites: list[int]
    core: int
    shape: list[int]
    kind: int
    cells: np.ndarray
    index: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray

    @functools.cached_property
    def place(self) -> dict[int, int]:
        return {site: position for position, site in enumerate(self.sites)}


class Windows:
    tolerance = math.inf

    def __init__(self, library: Library, pairs: Pairs) -> None:
        self.library, self.pairs, levels = library, pairs, library.levels
        self.exact, self.sample = math.prod(levels) <= EXACT_STATES, pairs.filled[:: len(pairs) // SAMPLE + 1]
        self.times, self.bins = _intervals(pairs.dt, math.inf if self.exact else TIME_BINS)
        self.x, self.y, self.means = pairs.x.T.copy(), pairs.y.T.copy(), self.sample.mean(axis=0)
        self.usual = float(pairs.dt.mean())
        self.windows: list[Window] = []
        self.kinds: list[Window] = []
        self.holding: dict[int, list[int]] = defaultdict(list)
        self.predicting: dict[int, list[int]] = defaultdict(list)
        self.known, whole = (self.x != MISSING).mean(axis=1), (list(range(len(levels))), len(levels))
        for sites, core in [whole] if self.exact else map(self._layout, library.neighbours.order):
            self._add(sites, core)
        self.numbers: dict[Hashable, int] = {}
        self.entries: list[np.ndarray] = []  # for each atom as a window sees it: rows of (from, to, rate)
        self._of_group = functools.cache(self._group_in_windows)
        self.simulated: tuple[list[np.ndarray], np.ndarray] | None = None

    def _layout(self, site: int) -> tuple[list[int], int]:
        """A site's window, and the size of its core: the nearest sites before it in the order, and then itself."""
        near, levels = self.library.neighbours, self.library.levels

        def around(sites: Sequence[int], links: Sequence[Sequence[int]]) -> list[int]:
            found = dict.fromkeys(j for i in sites for j in links[i] if j not in sites)
            return sorted(found, key=lambda j: (abs(near.offset(site, j)), near.offset(site, j)))

        first = around([site], near.lattice)
        ranked = [site, *(first or near.near[site])]
        core = [j for j in ranked if near.place[j] <= near.place[site]][:4]
        if near.chain and levels[site] == 2:
            core = (core + [j for j in around(core[1:], near.lattice) if near.place[j] < near.place[site]])[:3]
        core = core[: max(int(np.sum(np.cumprod([levels[j] for j in core]) <= CORE_STATES)), 1)]
        ranked = list(dict.fromkeys(ranked + core))
        for links in (near.lattice, near.lattice, near.lattice, near.near):
            ranked += around(ranked[:12], links)[:12] if len(ranked) < 12 else []
        if near.chain:  # the window is centred on its core
            middle, rest = np.mean([near.offset(site, j) for j in core]), ranked[1 + len(first) :]
            ranked[1 + len(first) :] = sorted(rest, key=lambda j: abs(near.offset(site, j) - middle))
        small = np.cumprod([float(levels[j]) for j in ranked]) <= WINDOW_STATES * (1 if len(first) <= 2 else 2)
        complete = np.cumprod(self.known[ranked] ** (1 + np.isin(ranked, core))) >= LEAST_COMPLETE
        sites = ranked[: max(min(small.sum(), max(complete.sum(), 1 + len(first))), 1)]
        core = [j for j in core[::-1] if j in sites]
        return core + [j for j in sites if j not in core], len(core)

    def _add(self, sites: list[int], core: int) -> None:
        shape, empty = [self.library.levels[site] for site in sites], np.zeros(0)
        sizes = len(self.times), math.prod(shape), math.prod(shape[:core])
        index = (self.bins * sizes[1] + _states(self.x, sites, shape)) * sizes[2] + _states(self.y, sites[:core], shape)
        if self.exact:
            cells, index = np.unique(index, return_inverse=True)
        else:
            cells = np.arange(math.prod(sizes))
            index[np.minimum(self.x[sites].min(axis=0), self.y[sites[:core]].min(axis=0)) == MISSING] = len(cells)
        window = Window(
            sites, core, shape, 0, np.array(np.unravel_index(cells, sizes)), index.astype(np.int32), empty, empty
        )
        for window.kind, other in enumerate([*self.kinds, window]):  # noqa: B020
            if (other.shape, other.core) == (shape, core) and abs(
                self.means[other.sites] - self.means[sites]
            ).max() < ALIKE:
                break
        self.kinds += [window] * (window.kind == len(self.kinds))
        for site in sites:
            self.holding[site].append(len(self.windows))
        for site in sites[:core]:
            self.predicting[site].append(len(self.windows))
        self.windows.append(window)

    def _number(self, k: int, atom: Atom) -> int:
        """The place in `entries` of the atom as window k sees it."""
        window = self.windows[k]
        key = (
            window.kind,
            *sorted([(window.place.get(site, -1), own) for site, own in self.library.doings(atom).items()]),
        )
        if (number := self.numbers.setdefault(key, len(self.entries))) == len(self.entries):
            self.entries.append(self._transitions(window, atom))
        return number

    def _transitions(self, window: Window, atom: Atom) -> np.ndarray:
        """The atom's rates between the window's states, with its factors outside averaged given those inside."""
        states, tables, place = _all_states(tuple(window.shape)), self.library.tables(atom), window.place
        inside = [site for site, _ in tables if site in place]
        rates = product_at(tuple((place[site], table) for site, table in tables if site in place), states)
        if outside := tuple((site, table) for site, table in tables if site not in place):
            shape, values = [window.shape[place[site]] for site in inside], product_at(outside, self.sample)
            seen = _states(self.sample.T, inside, shape)
            sums, uses = np.bincount(seen, values, math.prod(shape)), np.bincount(seen, None, math.prod(shape))
            rates *= ((sums + values.mean()) / (uses + 1))[_states(states.T, [place[site] for site in inside], shape)]
        shift = sum(step * math.prod(window.shape[place[site] + 1 :]) for site, step in atom.change if site in place)
        sources = np.flatnonzero(rates)
        return np.column_stack([sources, sources + shift, rates[sources]])

    def _group_in_windows(self, group: Group, is_candidate: bool) -> list[tuple[int, tuple[int, ...]]]:
        """A lone candidate is tested where it changes a core. The other windows would add little."""
        found = defaultdict(list)
        for atom in group:
            windows = self.predicting if is_candidate and len(group) == 1 else self.holding
            for k in {k for site, _ in atom.change for k in windows[site]}:
                found[k].append(self._number(k, atom))
        return [(window, tuple(sorted(numbers))) for window, numbers in found.items()]

    def _solved(
        self, model: Model, candidates: Sequence[Group] = ()
    ) -> Iterator[tuple[list[tuple[Window, np.ndarray]], np.ndarray, np.ndarray]]:
        """For each set of like windows: each with the numbers of its groups; and for their cells, the probability
        and the derivatives of its logarithm by those groups' constants."""
        contents: list[list[tuple[bool, tuple[int, ...], float, int]]] = [[] for _ in self.windows]
        for k, (group, value) in enumerate([*model.items(), *((group, 0.0) for group in candidates)]):
            for place, numbers in self._of_group(group, is_candidate := k >= len(model)):
                contents[place].append((is_candidate, numbers, value, k))
        alike = defaultdict(list)
        for window, content in zip(self.windows, contents, strict=True):
            _, local, values, groups = zip(*sorted(content), strict=True) if content else ((),) * 4
            alike[window.kind, local, values].append((window, np.array(groups, dtype=int)))
        for (kind, local, values), members in alike.items():
            window, parts = self.kinds[kind], [self.entries[number] for numbers in local for number in numbers]
            owners = np.repeat([k for k, numbers in enumerate(local) for _ in numbers], [len(p) for p in parts])
            entries = np.concatenate([np.zeros((0, 3)), *parts])
            found = _exponential(window, entries, owners.astype(int), np.array(values), self.times)
            found[:, 0] += FLOOR
            probability, slopes = found[:, 0], found[:, 1:] / found[:, :1]
            if not self.exact:
                own = window.shape[window.core - 1]
                given = np.repeat(found.reshape(-1, own, found.shape[1]).sum(axis=1), own, axis=0)
                probability, slopes = probability / given[:, 0], slopes - given[:, 1:] / given[:, :1]
            yield members, probability, slopes

    def use(self, rows: np.ndarray) -> None:
        self.rows = rows
        for k, window in enumerate(self.windows):
            size = window.cells.shape[1]
            window.counts = np.bincount(window.index[rows], minlength=size + 1)[:size].astype(float)
            window.exposure = np.zeros(size)
            if self.simulated is not None:
                probability, successors = self.simulated[0][k], self.simulated[1]
                width, kept = math.prod(window.shape[: window.core]), rows & (window.index < size)
                for drawn in successors:
                    index = window.index // width * width + _states(drawn, window.sites[: window.core], window.shape)
                    window.exposure += np.bincount(index[kept], minlength=size) / len(successors) / probability

    def linearise(self, model: Model) -> float:
        """Nothing is held fixed, so there is nothing to compare."""
        return 0.0

    def correct(self, model: Model, simulated: np.ndarray) -> None:
        found = {window: probability for members, probability, _ in self._solved(model) for window, _ in members}
        self.simulated = [found[window] for window in self.windows], simulated.transpose(0, 2, 1).copy()
        self.use(self.rows)

    def at(self, model: Model, candidates: Sequence[Group] = ()) -> Point:
        """Σ count · log(probability) − exposure · probability. The second part has the score of the simulations."""
        p, size = len(model), len(model) + len(candidates)
        value, score, information, diagonal = 0.0, np.zeros(size), np.zeros((p, size)), np.zeros(size)
        for members, probability, slopes in self._solved(model, candidates):
            pooled: dict[bytes, list[Window]] = defaultdict(list)
            for window, groups in members:
                pooled[groups.tobytes()].append(window)
            for key, windows in pooled.items():
                groups = np.frombuffer(key, dtype=int)
                counts = np.sum([window.counts for window in windows], axis=0)
                expected = np.sum([window.exposure for window in windows], axis=0) * probability
                value += counts @ np.log(probability) - expected.sum()
                score[groups] += (counts - expected) @ slopes
                weighted, own = slopes * counts[:, None], np.count_nonzero(groups < p)
                information[np.ix_(groups[:own], groups)] += slopes[:, :own].T @ weighted
                diagonal[groups] += np.einsum("ij,ij->j", slopes, weighted)
        return Point(model, value, score, information, diagonal)

    def longest_step(self, group: Group) -> float:
        """The constant at which the group's jump happens about once in an interval."""
        largest = math.prod(max(table) or 1.0 for _, table in self.library.tables(next(iter(group))))
        return 1 / (largest * self.usual)

    def scatter(self, model: Model) -> np.ndarray:
        rows = np.flatnonzero(self.rows)[:: self.rows.sum() // max(10_000, 10 * len(model)) + 1]
        scores = np.zeros((len(rows), len(model)))
        for members, _, slopes in self._solved(model):
            padded = np.vstack([slopes, np.zeros(slopes.shape[1])])
            for window, groups in members:
                scores[:, groups] += padded[window.index[rows]]
        scores -= scores.mean(axis=0)
        return scores.T @ scores * self.rows.sum() / len(rows)


def _intervals(dt: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The different intervals, and which of them each pair has. If there are too many, they are binned."""
    keys, bins = np.unique(np.round(np.log(dt), 7), return_inverse=True)
    if len(keys) > most:
        low, high = np.quantile(np.log(dt), [0.02, 0.98])
        edges = np.linspace(low, high, int(most) + 1)[1:-1]
        bins = np.unique(np.searchsorted(edges, np.log(dt)), return_inverse=True)[1]
    return np.bincount(bins, dt) / np.bincount(bins), bins


def _states(columns: np.ndarray, sites: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """The number of the joint state of these sites in each column of (d, m) levels."""
    index = np.zeros(columns.shape[1], np.int32)
    for site, size in zip(sites, shape, strict=False):
        index *= size
        index += columns[site]
    return index


@functools.lru_cache(64)
def _all_states(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1).T


def _exponential(
    window: Window, entries: np.ndarray, owners: np.ndarray, values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(cells, 1 + constants): each cell's entry of exp(t L), and its derivatives.

    L has the rate `values[owner] * rate` for each of the `entries` (from, to, rate).
    """
    size, cores = math.prod(window.shape), math.prod(window.shape[: window.core])
    ends, columns = np.unique(window.cells[2], return_inverse=True)  # only these columns are needed
    cells, width = np.vstack([window.cells[:2], columns]), len(ends)
    reaching = np.flatnonzero(np.isin(np.arange(size) // (size // cores), ends))
    links = np.column_stack([entries[:, :2].astype(int), owners])
    exits = np.bincount(links[:, 0], entries[:, 2] * values[owners], size)
    rates = entries[:, 2] / np.maximum(exits * times.max() / MOST_EVENTS, 1)[links[:, 0]]
    matrix = np.bincount(links[:, 0] * size + links[:, 1], rates * values[owners], size * size).reshape(size, size)
    speed = max(matrix.sum(axis=1).max(), 1 / times.max())
    found, events = np.zeros((window.cells.shape[1], 1 + len(values))), speed * times.max()
    steps = np.arange(int(events + (4 + 2 * (size == cores)) * (math.sqrt(events) + 1)))[:, None]
    weights = np.exp(xlogy(steps, speed * times) - speed * times - gammaln(steps + 1))
    matrix = matrix / speed + np.diag(1 - matrix.sum(axis=1) / speed)
    sources, targets = np.nonzero(matrix)
    chain = np.searchsorted(sources, np.arange(size + 1)), targets.copy(), matrix[sources, targets]
    block = max(BLOCK // (size * width), 8) - 1
    for start in range(0, max(len(values), 1), block):
        count, (low, high) = min(block, len(values) - start), np.searchsorted(owners, [start, start + block])
        powers, sums = np.zeros((2, size, width * (1 + count))), np.zeros((len(found), 1 + count))
        powers[0, reaching, np.searchsorted(ends, reaching // (size // cores)) * (1 + count)] = 1.0
        own = links[low:high] - [0, 0, start - 1]
        _uniformise(*chain, own, rates[low:high] / speed, weights, cells, powers, sums)
        found[:, 0], found[:, 1 + start : 1 + start + count] = sums[:, 0], sums[:, 1:]
    return found


@in_place
def _uniformise(
    starts: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    links: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    cells: np.ndarray,
    powers: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add Σ weights[k] Uᵏ and its derivatives to `sums`, where the first three arguments are U in sparse rows.

    powers[0] holds, for each state and each next state of the core, the value and then the derivatives.
    """
    size, length, count = powers.shape[1], powers.shape[2], sums.shape[1]
    for k in range(len(weights)):
        old, new = powers[k % 2], powers[1 - k % 2]
        for cell in range(len(sums)):
            weight, row = weights[k, cells[0, cell]], old[cells[1, cell], cells[2, cell] * count :]
            for j in range(count if weight > 1e-20 else 0):
                sums[cell, j] += weight * row[j]
        for state in range(size):
            out = new[state]
            for j in range(length):
                out[j] = 0.0
            last = starts[state + 1] - 1
            for first in range(starts[state], last + 1, 4):  # four rows at once, which is twice as fast as one
                second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
                a, b, c, d = old[targets[first]], old[targets[second]], old[targets[third]], old[targets[fourth]]
                p, q = chances[first], chances[second] * (second > first)
                r, s = chances[third] * (third > second), chances[fourth] * (fourth > third)
                for j in range(length):
                    out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
        for link in range(len(links)):
            before, after, out = old[links[link, 0]], old[links[link, 1]], new[links[link, 0], links[link, 2] :]
            for j in range(0, length, count):
                out[j] += rates[link] * (after[j] - before[j])
