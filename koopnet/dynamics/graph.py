"""Which variable drives which."""

import networkx as nx

from koopnet.dynamics.field import Field


def interaction_graph(field: Field) -> nx.DiGraph:
    """Return a graph with an edge a → b, holding the `terms`, wherever a is in b's equation. Nodes flag an `input`."""
    names = field.dictionary.names
    graph = nx.DiGraph()
    graph.add_nodes_from((name, {"input": i >= field.states}) for i, name in enumerate(names))
    for (equation, term), weight in field.entries().items():
        for variable in sorted(field.dictionary.variables(term)):
            graph.add_edge(names[variable], names[equation])
            graph.edges[names[variable], names[equation]].setdefault("terms", {})[field.dictionary.label(term)] = weight
    return graph
