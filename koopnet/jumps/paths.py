"""Exact random paths by Gillespie's direct method.

After a jump only the rates that read a changed site are recomputed, and the next jump is drawn from a binary tree of
partial sums (Gibson and Bruck 2000). A jump therefore costs the logarithm of the number of jumps.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from koopnet.dynamics.compiled.kernels import in_place, inlined
from koopnet.jumps.process import Process, Table

# The compiled loop returns after this many jumps, a fraction of a second, so that Ctrl-C can stop it.
JUMPS_PER_CALL = 1 << 20


class Packed(NamedTuple):
    """A process as flat arrays. Each `*_starts` gives the range of the next array that belongs to a jump or a term."""

    term_starts: np.ndarray
    weights: np.ndarray
    factor_starts: np.ndarray
    factors: np.ndarray  # rows of (site, the start of its table in `tables`)
    tables: np.ndarray
    change_starts: np.ndarray
    changes: np.ndarray  # rows of (site, step)
    affected_starts: np.ndarray
    affected: np.ndarray  # the jumps whose rates a jump alters


def _starts(lists: Sequence[Sequence[Any]]) -> np.ndarray:
    return np.cumsum([0, *map(len, lists)])


def packed(process: Process) -> Packed:
    jumps = process.jumps
    terms = [term for jump in jumps for term in jump.terms]
    tables: list[Table] = list(dict.fromkeys(table for term in terms for _, table in term.factors))
    offsets = dict(zip(tables, _starts(tables).tolist(), strict=False))
    readers = defaultdict(set)
    for k, jump in enumerate(jumps):
        for site in jump.sites:
            readers[site].add(k)
    affected = [sorted(set().union(*(readers[site] for site, _ in jump.change))) for jump in jumps]
    return Packed(
        _starts([jump.terms for jump in jumps]),
        np.array([term.weight for term in terms], dtype=float),
        _starts([term.factors for term in terms]),
        np.array([(site, offsets[table]) for term in terms for site, table in term.factors], np.int64).reshape(-1, 2),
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
    """
    arrays, count = packed(process), len(process.jumps)
    gains = np.ones(count) if weights is None else np.array(weights, dtype=float)
    states, totals = np.empty((len(starts), len(times), starts.shape[1]), np.int64), np.empty((len(starts), len(times)))
    tree, times = np.zeros(2 << max(count - 1, 1).bit_length()), np.array(times, dtype=float)
    for path, state in enumerate(np.array(starts, np.int64, order="C")):
        row, clock = 0, np.array([times[0], 0.0])
        while row < len(times):
            row = _advance(arrays, gains, tree, state, clock, times, row, states[path], totals[path], rng)
    return states, totals


@inlined
def _refresh(process: Packed, jump: int, state: np.ndarray, tree: np.ndarray) -> None:
    rate = 0.0
    for term in range(process.term_starts[jump], process.term_starts[jump + 1]):
        value = process.weights[term]
        for k in range(process.factor_starts[term], process.factor_starts[term + 1]):
            value *= process.tables[process.factors[k, 1] + state[process.factors[k, 0]]]
        rate += value
    node, rate = len(tree) // 2 + jump, max(rate, 0.0)
    if tree[node] != rate:
        tree[node] = rate
        while node > 1:
            node //= 2
            tree[node] = tree[2 * node] + tree[2 * node + 1]


@in_place
def _advance(
    process: Packed,
    gains: np.ndarray,
    tree: np.ndarray,
    state: np.ndarray,
    clock: np.ndarray,
    times: np.ndarray,
    row: int,
    states: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Fill the rows from `row` on, and return the first that is left. `clock` holds the time and the sum of gains."""
    for jump in range(len(gains)):
        _refresh(process, jump, state, tree)
    for _ in range(JUMPS_PER_CALL):
        clock[0] += -np.log(1.0 - rng.random()) / tree[1] if tree[1] > 0 else np.inf
        while times[row] <= clock[0]:
            for site in range(len(state)):
                states[row, site] = state[site]
            totals[row] = clock[1]
            row += 1
            if row == len(times):
                return row
        node, draw = 1, rng.random() * tree[1]
        while node < len(tree) // 2:
            node *= 2
            if draw >= tree[node] and tree[node + 1] > 0:
                draw -= tree[node]
                node += 1
        jump = node - len(tree) // 2
        clock[1] += gains[jump]
        for k in range(process.change_starts[jump], process.change_starts[jump + 1]):
            state[process.changes[k, 0]] += process.changes[k, 1]
        for k in range(process.affected_starts[jump], process.affected_starts[jump + 1]):
            _refresh(process, process.affected[k], state, tree)
    return row
