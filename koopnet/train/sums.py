"""A sum of products of one-site operators as an exact MPO with small bonds.

Each bond is a minimum vertex cover of the graph that joins the left part of every product to its right part
(Ren, Li, Jiang and Shuai 2020). No SVD is taken, so a weight of 1e-30 beside one of 1e30 is kept to the last digit.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from koopnet.memory import reserve
from koopnet.train.chains import Cores

# (site, the name of its operator) for each site that does not hold the identity, in order of site.
Product = tuple[tuple[int, Any], ...]
# A core as {(left state, right state, operator's name or None for the identity): weight}.
Links = dict[tuple[Hashable, Hashable, Hashable], float]
# The two states that every bond may have: no product has begun, and one is complete.
BEFORE, AFTER = "before", "after"


def cover(edges: Iterable[tuple[Hashable, Hashable]]) -> set[Hashable]:
    """The left ends in a smallest set of left and right ends that meets every edge."""
    graph = nx.Graph(((0, left), (1, right)) for left, right in edges)
    lefts = [node for node in graph if node[0] == 0]
    matching = nx.bipartite.hopcroft_karp_matching(graph, lefts)
    reached = [node for node in lefts if node not in matching]  # König: follow alternating paths from these
    seen = set(reached)
    for node in reached:
        for partner in (matching[right] for right in graph[node]):
            if partner not in seen:
                seen.add(partner)
                reached.append(partner)
    return {node[1] for node in lefts if node not in seen}


def _automaton(products: Mapping[Product, float], sites: int) -> list[Links]:
    starting: dict[int, dict[tuple[Hashable, Product], float]] = defaultdict(dict)
    for product, weight in products.items():
        starting[product[0][0] if product else 0][BEFORE, product] = weight
    last_start, complete, tables = max(starting, default=0), False, []
    pending: dict[tuple[Hashable, Product], float] = {}  # (state on the bond, the rest of the product): weight
    for site in range(sites):
        links: Links = defaultdict(float)
        if site < last_start:
            links[BEFORE, BEFORE, None] = 1.0
        if complete:
            links[AFTER, AFTER, None] = 1.0
        edges = {}
        for (state, rest), weight in (pending | starting[site]).items():
            name, rest = (rest[0][1], rest[1:]) if rest and rest[0][0] == site else (None, rest)
            if rest:
                edges[(state, name), rest] = weight
            else:
                links[state, AFTER, name], complete = weight, True
        shared, pending = cover(edges), {}
        numbers: dict[Hashable, int] = {}
        for (left, rest), weight in edges.items():
            passed_on = left in shared  # the weight travels with the product until its right part is shared
            state = numbers.setdefault((passed_on, left if passed_on else rest), len(numbers))
            links[left[0], state, left[1]] = 1.0 if passed_on else weight
            pending[state, rest] = weight if passed_on else 1.0
        tables.append(links)
    return tables


def operator_sum(
    products: Mapping[Product, float],
    shapes: Sequence[tuple[int, int]],
    matrix: Callable[[int, Any], np.ndarray],
    remedy: str,
) -> Cores:
    """Σ weight · product, where matrix(site, name) is a named operator and matrix(site, None) stands for none."""
    if not products:
        return [np.zeros((1, *shape, 1)) for shape in shapes]
    tables = _automaton(products, len(shapes))
    bonds: list[list[Hashable]] = [[BEFORE]]
    bonds += [list(dict.fromkeys(right for _, right, _ in links)) for links in tables]
    size = sum(len(a) * n * m * len(b) for a, (n, m), b in zip(bonds, shapes, bonds[1:], strict=False))
    reserve(size, f"a network of bond {max(map(len, bonds)):,}", remedy)
    cores = []
    for site, (links, shape) in enumerate(zip(tables, shapes, strict=True)):
        lefts, rights = ({state: k for k, state in enumerate(bond)} for bond in bonds[site : site + 2])
        core = np.zeros((len(lefts), *shape, len(rights)))
        for (left, right, name), weight in links.items():
            core[lefts[left], :, :, rights[right]] += weight * matrix(site, name)
        cores.append(core)
    return cores
