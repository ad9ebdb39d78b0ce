"""The order of a learned train's sites: one that keeps coupled variables together, and the way back from it."""

from collections.abc import Mapping, Sequence

import numpy as np

from koopnet.train.als import Train
from koopnet.train.rounding import Limits, rounded, svd

# Another order is worth its own sweeps if it shortens the couplings to this share.
SHORTER = 0.6
# Back in the dictionary's order a train may have this bond. Each cut may cost this share of its residual.
MOST_BOND, CUT_SHARE = 64, 0.03


def narrower_order(variables: Sequence[int], couplings: Mapping[tuple[int, int], float]) -> list[int] | None:
    """The spectral order of the graph of couplings, if the variables' own is much worse."""
    if len(couplings) < 2:
        return None
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(variables)
    graph.add_weighted_edges_from((a, b, np.sqrt(score)) for (a, b), score in couplings.items())

    def length(order: Sequence[int]) -> float:
        places = {variable: place for place, variable in enumerate(order)}
        return float(sum(weight * abs(places[a] - places[b]) for a, b, weight in graph.edges(data="weight")))

    order = nx.spectral_ordering(graph, method="tracemin_lu", seed=0)
    return order if length(order) < SHORTER * length(variables) else None


def in_dictionary_order(train: Train, loss: float) -> Train:
    """The same function with its variables rising, by swaps of neighbours."""
    variables, cores = list(train.variables), train.cores
    limits = Limits(MOST_BOND, CUT_SHARE * np.sqrt(min(loss, 1.0)) / len(cores))
    while variables != sorted(variables):
        cores = rounded(cores, limits).state()  # right-orthogonal, so that each cut below is the best one
        for k in range(len(cores) - 1):
            block = np.tensordot(cores[k], cores[k + 1], 1)
            if variables[k] > variables[k + 1]:
                block, variables[k], variables[k + 1] = block.swapaxes(1, 2), variables[k + 1], variables[k]
            u, s, vh = svd(block.reshape(len(block) * block.shape[1], -1))
            rank = limits.keep(s)[0]
            cores[k] = u[:, :rank].reshape(*block.shape[:2], rank)
            cores[k + 1] = (s[:rank, None] * vh[:rank]).reshape(rank, *block.shape[2:])
    return Train(tuple(variables), cores)
