"""The candidate terms of the rates, and which of them are one rule at different sites.

A model is a sum of terms with constants that are not negative, so that no rate can be. The search grows it from
plain jumps by trying the terms that differ from one of the model's in one factor.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from koopnet.jumps.fitting.neighbours import Neighbours
from koopnet.jumps.process import Change, Factors, Process, Table, Term, gathered
from koopnet.jumps.snapshots import MISSING, MOST_CODES, Pairs, Snapshots

# The kinds of factor: [x = a]; x(x − 1)… with a factors; [x ≥ a]; max(a − x, 0); and x^b / (a^b + x^b), which falls
# with x if b is negative. The last two are the derivatives of that Hill function by a and by b.
EQUAL, FALLING, AT_LEAST, ROOM, HILL, BY_THRESHOLD, BY_POWER = range(7)
# A rate's table over the sites that it depends on is tried whole if it has no more cells than this.
MOST_CELLS = 32
# The largest step of one count in one jump, and the steepest Hill function.
LARGEST_STEP, STEEPEST = 4, 8
# The thresholds of Hill functions lie on a grid of this many points for each doubling.
HILL_GRID = 16
# A rate is shared by at least this many sites. Fewer counts than the second number are taken as different species.
FEWEST_SHARING, FEWEST_SHARING_COUNTS = 3, 6


class Factor(NamedTuple):
    site: int
    kind: int
    a: float
    b: int = 0


# A factor without its site.
Shape = tuple[int, float, int]


class Atom(NamedTuple):
    """One term of one jump's rate, without its constant. The factors are sorted."""

    change: Change
    factors: tuple[Factor, ...]

    @property
    def moved(self) -> list[int]:
        return [site for site, _ in self.change]

    @property
    def context(self) -> list[int]:
        """The sites on which it depends and which it does not change."""
        return sorted({factor.site for factor in self.factors}.difference(self.moved))

    @property
    def bare(self) -> "Atom":
        """Without its factors on other sites."""
        moved = self.moved
        return self.with_factors(factor for factor in self.factors if factor.site in moved)

    def with_factors(self, factors: Iterable[Factor]) -> "Atom":
        return Atom(self.change, tuple(sorted(factors)))


# The atoms that share one constant, and the constant of each such group.
Group = frozenset[Atom]
Model = dict[Group, float]


class Library:
    """The atoms that these data could show."""

    def __init__(self, snapshots: Snapshots, pairs: Pairs, neighbours: Neighbours) -> None:
        self.space, self.counts, self.neighbours = snapshots.space, snapshots.counts, neighbours
        self.levels, self.pairs = self.space.levels, pairs
        self.kinds = [
            "" if count else str(labels) for count, labels in zip(self.counts, self.space.labels, strict=True)
        ]
        self.least_family = max(len(self.levels) / 2, FEWEST_SHARING_COUNTS if any(self.counts) else FEWEST_SHARING)
        self.shares = len(self.levels) >= self.least_family
        self.tables, self.signature = functools.cache(self._tables), functools.cache(self._signature)
        self.doings, self._within_two = functools.cache(self._doings), functools.cache(self._two_links_from)
        self.related, self._shapes = functools.cache(self._related), functools.cache(self._shapes_of)
        self._reachable, self._cells = functools.cache(self._reachable_from), functools.cache(self._cells_of)
        self.plain = self._plain()
        self.reactions = self._reactions()

    def process(self, model: Model) -> Process:
        terms = (
            (atom.change, Term(value, self.tables(atom), k))
            for k, (group, value) in enumerate(model.items())
            for atom in sorted(group)
        )
        return Process(self.space.names, self.space.labels, gathered(terms), time_unit=self.space.time_unit)

    def _tables(self, atom: Atom) -> Factors:
        return tuple((site, _table(self.levels[site], *role)) for site, role in self.doings(atom).items())

    def _doings(self, atom: Atom) -> dict[int, tuple[int, tuple[Shape, ...]]]:
        """{site: its step and the shapes of its factors}, for the atom's sites in rising order."""
        steps = dict(atom.change)
        sites = sorted({*steps, *(factor.site for factor in atom.factors)})
        return {site: (steps.get(site, 0), tuple(f[1:] for f in atom.factors if f.site == site)) for site in sites}

    def _moves(self, site: int) -> list[tuple[int, tuple[Factor, ...]]]:
        """The steps that one site may take, each with the factors of its simplest rate."""
        size = self.levels[site]
        if not self.counts[site]:
            pairs = np.argwhere(self._reachable(self.kinds[site] if self.shares else site)).tolist()
            return [(b - a, (Factor(site, EQUAL, a),)) for a, b in pairs if a != b]
        steps = [step for step in range(-2, LARGEST_STEP + 1) if 0 < abs(step) < size]
        by_mass_action = self.space.labels[site][0] == 0
        return [(step, (Factor(site, FALLING, -step),) * (step < 0 and by_mass_action)) for step in steps]

    def _reachable_from(self, which: int | str) -> np.ndarray:
        """Which levels the data show to lead to which, at one site or at all of one kind.

        Without this, a return from a last stage could be fitted only to make up for subjects who stay behind.
        """
        sites = [site for site, kind in enumerate(self.kinds) if which in (site, kind)]
        x, y, size = self.pairs.x[:, sites], self.pairs.y[:, sites], self.levels[sites[0]]
        seen, moved = np.zeros((size, size), bool), (x != y) & (x != MISSING) & (y != MISSING)
        seen[x[moved], y[moved]] = True
        for level in range(size):
            seen |= np.outer(seen[:, level], seen[level])
        return seen

    def _plain(self) -> list[Atom]:
        """Jumps of one site, of two neighbours or of three counts, which keep every sum that the data keep."""
        near, sites = self.neighbours.near, range(len(self.levels))
        sets = {(i,) for i in sites} | {tuple(sorted((i, j))) for i in sites for j in near[i]}
        if any(self.counts):
            triples = ((i, j, k) for i in sites for j, k in itertools.combinations(near[i], 2) if k in near[j])
            sets |= {tuple(sorted(triple)) for triple in triples}
        known = ((self.pairs.x != MISSING) & (self.pairs.y != MISSING)).all(axis=1)
        steps = (self.pairs.y - self.pairs.x)[known][:: known.sum() // 20_000 + 1].astype(float)
        sizes, directions = np.linalg.eigh(steps.T @ steps)
        conserved = directions[:, (sizes < 1e-6) & (len(steps) > 2 * len(sizes))]
        atoms = []
        for chosen in sorted(sets):
            for moves in itertools.product(*map(self._moves, chosen)):
                change, factors = [step for step, _ in moves], tuple(f for _, own in moves for f in own)
                if self._is_plausible(chosen, change, factors) and (abs(change @ conserved[list(chosen)]) < 1e-8).all():
                    atoms.append(Atom(tuple(zip(chosen, change, strict=True)), factors))
        return atoms

    def _reactions(self) -> list[Atom]:
        """The likeliest atoms of counts: single steps, conversions, and two molecules that join or part.

        Their rates follow mass action, with a catalyst if that keeps them of second order, or are constant while any
        molecule is left. A single count may also step at up to third order in itself.
        """
        found = []
        for atom in self.plain if any(self.counts) else ():
            steps, first = sorted(step for _, step in atom.change), atom.moved[0]
            if steps in ([1], [-1]) or steps[0] < 0 < steps[-1]:
                found.append(atom)
            if steps in ([1], [-1], [-1, 1]):
                for site in {*atom.moved, *self.neighbours.near[first]} - {factor.site for factor in atom.factors}:
                    catalysts = [Factor(site, FALLING, 1)] if self.counts[site] else self._shapes(site)
                    found += [atom.with_factors([*atom.factors, catalyst]) for catalyst in catalysts]
                found.append(
                    atom.with_factors(f._replace(kind=AT_LEAST) if f.kind == FALLING else f for f in atom.factors)
                )
            if steps in ([1], [-1]) and self.counts[first]:
                found += [atom.with_factors([Factor(first, FALLING, order)]) for order in (2, 3)]
        return list(dict.fromkeys(found))

    def _is_plausible(self, sites: tuple[int, ...], steps: list[int], factors: tuple[Factor, ...]) -> bool:
        """Reactions move at most three molecules. Two sites of many states each can only swap them."""
        if len(sites) == 1:
            return True
        if any(self.counts[site] for site in sites):
            return len(sites) == sum(map(abs, steps)) == 2 or (
                sum(map(abs, steps)) == 3 and min(steps) < 0 < max(steps)
            )
        if len(sites) == 2 and self.levels[sites[0]] * self.levels[sites[1]] > 16:
            return steps[0] == -steps[1] == factors[1].a - factors[0].a
        return len(sites) == 2

    def _shapes_of(self, site: int) -> list[Factor]:
        """The factors by which a rate may depend on this site."""
        if not self.counts[site]:
            return [Factor(site, EQUAL, level) for level in range(self.levels[site])]
        seen = self.pairs.filled[:, site]
        thresholds = sorted({_on_grid(max(value, 1)) for value in np.quantile(seen, [0.15, 0.5, 0.85])})
        found = [Factor(site, FALLING, 1), Factor(site, AT_LEAST, 1), Factor(site, ROOM, int(seen.max()))]
        found += [Factor(site, EQUAL, level) for level in range(seen.max() + 1 if seen.max() < MOST_CODES else 1)]
        return found + [Factor(site, HILL, a, b) for a in thresholds for b in (1, 3, -1, -3)]

    def _related(self, atom: Atom) -> list[Atom]:
        """The atoms with one factor more, one less, or another in the place of one."""
        moved, step = atom.moved, dict(atom.change)
        free = [f for f in atom.factors if self.counts[f.site] or f.site not in moved]
        rests = [[f for f in atom.factors if f != left_out] for left_out in free]
        found = [atom.with_factors(rest) for rest in rests]
        for factor, rest in zip(free, rests, strict=True):
            found += [atom.with_factors([*rest, other]) for other in self._shapes(factor.site) + _nudged(factor)]
        taken = {f.site for f in atom.factors if f.kind != FALLING}
        for site in {*moved, *(j for i in moved for j in self._reach(i, atom))} - taken:
            found += [atom.with_factors([*atom.factors, other]) for other in self._shapes(site)]
        # A count that falls must have a factor that vanishes at zero, or the rule would hide that it stops there.
        return [
            other
            for other in dict.fromkeys(found)
            if len({factor[:2] for factor in other.factors}) == len(other.factors)
            and all(step[i] > 0 or self.space.labels[i][0] or any(f.site == i for f in other.factors) for i in moved)
        ]

    def _reach(self, site: int, atom: Atom) -> set[int]:
        """The sites that an atom may come to depend on. On a chain, only the first may be beyond a neighbour."""
        near = self.neighbours
        if near.chain and atom.context and len(self.levels) > 2 * len(near.near[site]):
            return set(near.lattice[site])
        return {*near.near[site], *(self._within_two(site) if near.chain else ())}

    def tables_of(self, atoms: Iterable[Atom], *, around: bool = False) -> Iterator[dict[Atom, list[Atom]]]:
        """For each jump of coded states whose whole table is small, {cell: the atoms that hold in it}.

        The table is over the sites on which the atoms depend, and with `around` over all the jump's neighbours too.
        """
        by_jump = defaultdict(list)
        for atom in atoms:
            by_jump[atom.bare].append(atom)
        for jump, own in by_jump.items():
            context = {site for atom in own for site in atom.context}
            context.update(j for i in jump.moved for j in self.neighbours.lattice[i] if around and j not in jump.moved)
            coded = not any(self.counts[site] for site in [*context, *jump.moved])
            if coded and math.prod(self.levels[site] for site in context) <= MOST_CELLS:
                cells = self._cells(jump, tuple(sorted(context)))
                yield {cell: [atom for atom in own if held.issuperset(atom.factors)] for cell, held in cells}

    def _cells_of(self, jump: Atom, context: tuple[int, ...]) -> list[tuple[Atom, set[Factor]]]:
        cells = (jump.factors + factors for factors in itertools.product(*map(self._shapes, context)))
        return [(jump.with_factors(cell), set(cell)) for cell in cells]

    def roles(self, atom: Atom) -> dict[int, Any] | None:
        """Where each of its sites stands in the lattice, seen from the jump; None if one is not near it.

        On a chain that is the offset from the first changed site. Elsewhere it is which changed sites it adjoins.
        """
        lattice, moved = self.neighbours.lattice, atom.moved
        if self.neighbours.chain:
            first = min(moved, key=lambda site: self.neighbours.offset(moved[0], site))
            reached = set(moved[:1] if len(moved) == 1 else ()).union(*map(self._within_two, moved))
            offsets: dict[int, Hashable] = {site: self.neighbours.offset(first, site) for site in moved + atom.context}
            return offsets if offsets.keys() <= reached else None
        moved = sorted(moved, key=self.doings(atom).__getitem__)
        roles: dict[int, Hashable] = {s: tuple(s in lattice[i] for i in moved) for s in moved + atom.context}
        return roles if all(any(s in lattice[i] for i in moved) or [s] == moved for s in roles) else None

    def _two_links_from(self, site: int) -> set[int]:
        lattice = self.neighbours.lattice
        return {*lattice[site], *(k for j in lattice[site] for k in lattice[j])} - {site}

    def _signature(self, atom: Atom) -> Hashable:
        """Equal for atoms that are the same rule at different sites. An atom that can have no like is its own."""
        if not self.shares or (roles := self.roles(atom)) is None:
            return atom
        return tuple(sorted((roles[site], doing, self.kinds[site]) for site, doing in self.doings(atom).items()))

    def families(self, atoms: Iterable[Atom]) -> Iterator[Group]:
        """The sets of these atoms that are one rule, and that stand at half the sites or more."""
        found = defaultdict(list)
        for atom in atoms:
            found[self.signature(atom)].append(atom)
        return (frozenset(own) for own in found.values() if len(own) >= self.least_family)


@functools.lru_cache(4096)
def _table(levels: int, step: int, shapes: tuple[Shape, ...]) -> Table:
    """The product of one site's factors, which is zero where the step would leave its levels."""
    x = np.arange(levels, dtype=float)
    values = ((x + step >= 0) & (x + step < levels)).astype(float)
    for kind, a, b in shapes:
        if kind == FALLING:
            values *= np.prod([np.maximum(x - k, 0) for k in range(int(a))], axis=0)
        elif kind >= HILL:
            hill = ((x / a) ** b if b > 0 else 1.0) / (1 + (x / a) ** abs(b))
            values *= hill * [1.0, (1 - hill) * -b / a, (1 - hill) * np.log(x / a + (x == 0))][kind - HILL]
        else:
            values *= x == a if kind == EQUAL else x >= a if kind == AT_LEAST else np.maximum(a - x, 0)
    return tuple(values.tolist())


def hill_slopes(group: Group) -> list[Group]:
    """The derivatives of a rule that holds one Hill function, by its threshold and by its power."""
    if sum(factor.kind == HILL for factor in min(group).factors) != 1:
        return []
    return [
        frozenset(a.with_factors(f._replace(kind=kind) if f.kind == HILL else f for f in a.factors) for a in group)
        for kind in (BY_THRESHOLD, BY_POWER)
    ]


def _on_grid(threshold: float) -> float:
    return float(f"{2 ** (round(HILL_GRID * math.log2(threshold)) / HILL_GRID):.3g}")


def _nudged(factor: Factor) -> list[Factor]:
    """The same kind of factor with slightly other constants."""
    site, kind, a, b = factor
    if kind == HILL:
        thresholds = [_on_grid(a * 2 ** (k / HILL_GRID)) for k in (-8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8)]
        return [Factor(site, kind, k, n) for k in thresholds for n in (b - 1, b, b + 1) if 0 < abs(n) <= STEEPEST]
    if kind == ROOM:
        return [Factor(site, kind, size) for size in {a - 1, a + 1, round(0.95 * a), round(1.05 * a), round(1.2 * a)}]
    return [Factor(site, kind, a + 1)] * (kind != EQUAL and a < 3)
