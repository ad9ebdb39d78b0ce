"""Exact random paths by Gillespie's direct method.

After a jump only the rates that read a changed site are recomputed, and the next jump is drawn from a binary tree of
partial sums (Gibson and Bruck 2000). A jump therefore costs the logarithm of the number of jumps.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from koopnet.dynamics.compiled.kernels import in_place, inlined
from koopnet.jumps.process import Jump, Process, Table

# The compiled loop returns after this many jumps, a fraction of a second, so that Ctrl-C can stop it.
JUMPS_PER_CALL = 1 << 20
# A rate that depends on no more states than this is looked up in one table.
WHOLE_TABLE = 1024


class Packed(NamedTuple):
    """A process as flat arrays. Each `*_starts` gives the range of the next array that belongs to a jump or a term."""

    term_starts: np.ndarray
    weights: np.ndarray
    factor_starts: np.ndarray
    factors: np.ndarray  # rows of (site, its levels, the start of the table in `tables` if this is its last site or −1)
    tables: np.ndarray
    change_starts: np.ndarray
    changes: np.ndarray  # rows of (site, step)
    affected_starts: np.ndarray
    affected: np.ndarray  # the nodes of the tree that a jump alters, from the leaves up


def _starts(lists: Sequence[Sequence[Any]]) -> np.ndarray:
    return np.cumsum([0, *map(len, lists)])


def _products(process: Process, jump: Jump) -> list[tuple[float, list[tuple[tuple[int, ...], Table]]]]:
    """The rate as weighted products of tables, each over some sites. A rate of few states is one whole table."""
    shape = [process.levels[site] for site in jump.sites]
    if len(jump.terms) == 1 or math.prod(shape) > WHOLE_TABLE:
        return [(term.weight, [((site,), table) for site, table in term.factors]) for term in jump.terms]
    states = np.zeros((math.prod(shape), len(process.levels)), np.int16)
    states[:, jump.sites] = np.indices(shape).reshape(len(shape), -1).T
    return [(1.0, [(jump.sites, tuple(jump.rates(states).tolist()))])]


def packed(process: Process, leaves: int) -> Packed:
    jumps, rates = process.jumps, [_products(process, jump) for jump in process.jumps]
    terms = [term for rate in rates for term in rate]
    tables: list[Table] = list(dict.fromkeys(table for _, factors in terms for _, table in factors))
    offsets = dict(zip(tables, _starts(tables).tolist(), strict=False))
    reads = [
        [(s, process.levels[s], offsets[table] if s == sites[-1] else -1) for sites, table in factors for s in sites]
        for _, factors in terms
    ]
    readers: dict[int, set[int]] = defaultdict(set)
    for k, jump in enumerate(jumps):
        for site in jump.sites:
            readers[site].update((leaves + k) >> up for up in range(leaves.bit_length()))
    affected = [sorted({node for site, _ in jump.change for node in readers[site]}, reverse=True) for jump in jumps]
    return Packed(
        _starts(rates),
        np.array([weight for weight, _ in terms], dtype=float),
        _starts(reads),
        np.array([read for own in reads for read in own], np.int64).reshape(-1, 3),
        np.array([value for table in tables for value in table], dtype=float),
        _starts([jump.change for jump in jumps]),
        np.array([move for jump in jumps for move in jump.change], np.int64).reshape(-1, 2),
        _starts(affected),
        np.array([k for each in affected for k in each], np.int64),
    )


def random_paths(
    process: Process,
    starts: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
    weights: Sequence[float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The levels at the rising `times`, (paths, len(times), d), of one path from each row of `starts`.

    Also the sum of the `weights` of the jumps since the first time, (paths, len(times)); by default their number.
    `times` may also have a row for each path.
    """
    count, (paths, d) = len(process.jumps), starts.shape
    leaves = 1 << max(count - 1, 1).bit_length()
    arrays = packed(process, leaves)
    gains = np.ones(count) if weights is None else np.array(weights, dtype=float)
    times = np.array(np.broadcast_to(times, (paths, np.shape(times)[-1])), dtype=float, order="C")
    states, totals = np.empty((*times.shape, d), np.int64), np.zeros(times.shape)
    states[:, 0] = starts
    tree, state, clock = np.zeros(2 * leaves), np.zeros(d, np.int64), np.zeros(2)
    done = 0
    while done < times.size:
        done = _advance(arrays, gains, tree, state, clock, times, done, states, totals, rng)
    return states, totals


@inlined
def _rate(process: Packed, jump: int, state: np.ndarray) -> float:
    rate = 0.0
    for term in range(process.term_starts[jump], process.term_starts[jump + 1]):
        value, index = process.weights[term], 0
        for k in range(process.factor_starts[term], process.factor_starts[term + 1]):
            index = index * process.factors[k, 1] + state[process.factors[k, 0]]
            if process.factors[k, 2] >= 0:
                value, index = value * process.tables[process.factors[k, 2] + index], 0
        rate += value
    return max(rate, 0.0)


@in_place
def _advance(
    process: Packed,
    gains: np.ndarray,
    tree: np.ndarray,
    state: np.ndarray,
    clock: np.ndarray,
    times: np.ndarray,
    done: int,
    states: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Go on after the first `done` rows of all paths, and return how many are done then.

    `clock` holds the time and the sum of the gains on the present path.
    """
    leaves, (path, row) = len(tree) // 2, divmod(done, times.shape[1])
    for _ in range(JUMPS_PER_CALL):
        if row == 0:
            clock[0], clock[1], row = times[path, 0], 0.0, 1
            for site in range(len(state)):
                state[site] = states[path, 0, site]
            for jump in range(len(gains)):
                tree[leaves + jump] = _rate(process, jump, state)
            for node in range(leaves - 1, 0, -1):
                tree[node] = tree[2 * node] + tree[2 * node + 1]
        clock[0] += -np.log(1.0 - rng.random()) / tree[1] if tree[1] > 0 else np.inf
        while row < times.shape[1] and times[path, row] <= clock[0]:
            for site in range(len(state)):
                states[path, row, site] = state[site]
            totals[path, row] = clock[1]
            row += 1
        if row == times.shape[1]:
            path, row = path + 1, 0
            if path == len(times):
                break
            continue
        node, draw = 1, rng.random() * tree[1]
        while node < leaves:
            right = (draw >= tree[2 * node]) & (tree[2 * node + 1] > 0)
            draw -= right * tree[2 * node]
            node = 2 * node + right
        jump = node - leaves
        clock[1] += gains[jump]
        for k in range(process.change_starts[jump], process.change_starts[jump + 1]):
            state[process.changes[k, 0]] += process.changes[k, 1]
        for k in range(process.affected_starts[jump], process.affected_starts[jump + 1]):
            node = process.affected[k]
            if node >= leaves:
                tree[node] = _rate(process, node - leaves, state)
            else:
                tree[node] = tree[2 * node] + tree[2 * node + 1]
    return path * times.shape[1] + row
