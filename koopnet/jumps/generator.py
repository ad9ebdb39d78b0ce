"""The generator of a jump process as an MPO on the indicators of each site's levels."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from koopnet.jumps.process import Process, Table
from koopnet.train.chains import Cores
from koopnet.train.sums import Product, operator_sum


def generator_cores(process: Process, order: Sequence[int]) -> Cores:
    """L[x, y] is the rate from x to y, and each row sums to zero. The k-th core belongs to the site `order[k]`."""
    place = {site: k for k, site in enumerate(order)}
    products: dict[Product, float] = defaultdict(float)
    for jump in process.jumps:
        for term in jump.terms:
            for steps, factor in ((dict(jump.change), 1.0), ({}, -1.0)):
                operators = sorted((place[site], (table, steps.get(site, 0))) for site, table in term.factors)
                products[tuple(operators)] += factor * term.weight

    def matrix(k: int, operator: tuple[Table, int] | None) -> np.ndarray:
        size = process.levels[order[k]]
        return np.eye(size) if operator is None else np.array(operator[0])[:, None] * np.eye(size, k=operator[1])

    shapes = [(process.levels[site],) * 2 for site in order]
    return operator_sum(products, shapes, matrix, "Pass order=process.site_order(), or use fewer levels.")


def site_order(process: Process) -> list[int]:
    """Of the given order and three that keep neighbours close, the one whose bonds the fewest jumps cross."""
    import networkx as nx

    from koopnet.koopman.exact.liouvillian import orderings

    groups, graph = [list(jump.sites) for jump in process.jumps], nx.empty_graph(len(process.names))
    graph.add_edges_from((a, b) for sites in groups for a in sites for b in sites if a < b)

    def crossings(order: list[int]) -> tuple[int, int]:
        place, counts = np.argsort(order), np.zeros(len(order), int)
        for sites in groups:
            counts[place[sites].min() : place[sites].max()] += 1
        return counts.max(), counts.sum()

    return min(orderings(graph), key=crossings)
