"""Which variable drives which."""

import networkx as nx

from koopnet.dynamics.field import Field


def interaction_graph(field: Field) -> nx.DiGraph:
    """An edge a → b wherever a stands in b's equation, holding those `terms`. Nodes say if they are an `input`."""
    names = field.dictionary.names
    graph = nx.DiGraph()
    graph.add_nodes_from((name, {"input": i >= field.states}) for i, name in enumerate(names))
    for (equation, term), weight in field.entries().items():
        for variable in sorted(field.dictionary.variables(term)):
            graph.add_edge(names[variable], names[equation])
            graph.edges[names[variable], names[equation]].setdefault("terms", {})[field.dictionary.label(term)] = weight
    return graph
