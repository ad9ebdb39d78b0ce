"""Which variables are neighbours, from how the change of one goes with the state and the change of another.

The result only arranges the search: it orders the sites, shapes the windows and says which terms to try. The
likelihood decides which terms there are.
"""

from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.special import chdtri

from koopnet.jumps.snapshots import MISSING, Pairs

# The regression takes no more pairs than this, which show a correlation of 0.02.
MOST_PAIRS = 40_000
# A link is taken as indirect if two links through a third site are both this many times as strong (Margolin et al.
# 2006). The margin spares true triangles.
INDIRECT = 1.3
# A link weaker than this share of the strongest at both its ends is no part of the lattice.
WEAK = 0.3
# The lattice is a chain if two links for each site hold this share of the strength of all.
CHAIN = 0.88
# So many variables, or fewer, all count as each other's neighbours. It is also the most neighbours off the lattice.
FEW = 4
MOST_LINKS = 16


@dataclass(frozen=True, eq=False)
class Neighbours:
    """How the sites are arranged.

    Attributes:
        lattice: each site's direct neighbours.
        near: those and the other sites that go with it, the strongest first.
        order: of the sites, along the lattice if that is a `chain`: a path or a ring.
        place: each site's position in that order.
    """

    lattice: tuple[tuple[int, ...], ...]
    near: tuple[tuple[int, ...], ...]
    order: tuple[int, ...]
    place: tuple[int, ...]
    chain: bool

    def offset(self, site: int, other: int) -> int:
        """How many places after `site` the other stands, the shorter way round."""
        size = len(self.order)
        return (self.place[other] - self.place[site] + (size - 1) // 2) % size - (size - 1) // 2


def neighbours(pairs: Pairs, levels: tuple[int, ...], counts: tuple[bool, ...]) -> Neighbours:
    strength, d = _strengths(pairs[:: len(pairs) // MOST_PAIRS + 1], levels, counts), len(levels)
    ranked = [[int(j) for j in np.argsort(-row, kind="stable") if j != i] for i, row in enumerate(strength)]
    graph, peaks = nx.empty_graph(d), strength.max(axis=1)
    for i, j in zip(*np.nonzero(np.triu(strength > WEAK * np.minimum.outer(peaks, peaks))), strict=True):
        if np.minimum(strength[i], strength[j]).max() < INDIRECT * strength[i, j] and j in ranked[i][:MOST_LINKS]:
            graph.add_edge(int(i), int(j))
    path, order = nx.empty_graph(d), list(range(d))
    for i, j in sorted(graph.edges, key=strength.__getitem__, reverse=True):
        if max(path.degree[i], path.degree[j]) < 2:
            path.add_edge(i, j)
    kept, whole = (sum(strength[edge] for edge in each.edges) for each in (path, graph))
    if chain := kept >= CHAIN * whole and path.number_of_edges() >= d / 2:
        graph = path
        ends = (min(part, key=lambda site: (graph.degree[site], site)) for part in nx.connected_components(graph))
        order = [site for end in ends for site in nx.dfs_preorder_nodes(graph, end, sort_neighbors=sorted)]
    near = (
        [j for rank, j in enumerate(ranked[i]) if j in graph[i] or d <= FEW + 1 or (rank < FEW and strength[i, j])]
        for i in range(d)
    )
    lattice = tuple(tuple(sorted(graph[site])) for site in range(d))
    return Neighbours(lattice, tuple(map(tuple, near)), tuple(order), tuple(np.argsort(order).tolist()), bool(chain))


def features(rows: np.ndarray, levels: tuple[int, ...], counts: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each count or two-valued state, and each other state's indicator, with NaN where missing; and their sites."""
    columns = [
        (site, k) for site, size in enumerate(levels) for k in ([-1] if counts[site] or size < 3 else range(size))
    ]
    sites, wanted = np.transpose(columns)
    values = np.where(wanted < 0, rows[:, sites], rows[:, sites] == wanted).astype(np.float32)
    values[rows[:, sites] == MISSING] = np.nan
    return values, sites


def standardised(values: np.ndarray) -> np.ndarray:
    """Columns of mean 0 and, unless they are constant, of length 1. A missing value becomes the mean."""
    known = ~np.isnan(values)
    values = np.where(known, values, 0)
    values = (values - values.sum(axis=0, dtype=float) / np.maximum(known.sum(axis=0), 1)) * known
    return values / np.maximum(np.sqrt(np.einsum("ij,ij->j", values, values)), 1e-3)


def _strengths(pairs: Pairs, levels: tuple[int, ...], counts: tuple[bool, ...]) -> np.ndarray:
    """(d, d): the root of the summed squares of the partial correlations of two sites; 0 where it may be chance."""
    (before, sites), (after, _), m = features(pairs.x, levels, counts), features(pairs.y, levels, counts), len(pairs)
    states, changes = standardised(before), standardised(np.hstack([after - before, abs(after - before)]))
    gram, cross = states.T @ states, states.T @ changes
    inverse = np.linalg.inv(gram + (1e-3 + len(gram) / m) * np.eye(len(gram)))  # a ridge, for many sites and few rows
    slopes = inverse @ cross
    left = changes.T @ changes - 2 * cross.T @ slopes + slopes.T @ gram @ slopes
    left = (left + left.T) / 2
    spread = np.sqrt(np.maximum(np.diag(left), 1e-9))
    driven = slopes / spread / np.sqrt(np.maximum(np.einsum("ij,ij->i", inverse @ gram, inverse), 1e-9))[:, None]
    of_state = np.equal.outer(np.arange(len(levels)), sites).astype(float)
    of_change = np.hstack([of_state, of_state])
    squares = of_state @ driven**2 @ of_change.T
    squares += squares.T + of_change @ (left / np.outer(spread, spread)) ** 2 @ of_change.T
    freedom = 8 * np.outer(*[of_state.sum(axis=1)] * 2)
    np.fill_diagonal(squares, 0)
    if len(levels) > 20:  # most links are then chance, and show how large that is
        squares /= max(np.median(m * squares / chdtri(freedom, 0.5)), 1)
    d, sizes = len(levels), np.sqrt(np.maximum(squares - freedom / m, 0))
    found = sizes * (m * squares > chdtri(freedom, 0.01 / d**2))
    # In a lattice whose columns are in order, links that are too weak to be seen alone show along a diagonal.
    rows, columns = np.arange(d)[:, None], (np.arange(d)[:, None] + np.arange(d)) % d
    usual = np.median(sizes[rows, columns], axis=0)
    seen = np.minimum(m * squares / freedom, 2.5)[rows, columns].mean(axis=0) > 1.1 + 3.5 / np.sqrt(d)
    likely = usual * (seen & (sizes[rows, columns] > usual - 5 / np.sqrt(m)))
    found[rows, columns] = np.maximum(found[rows, columns], likely)
    return found
