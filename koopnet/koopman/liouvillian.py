"""The generator of known equations, F·∇ + ½ a:∇∇, as an exact MPO, and an order of sites that keeps it small."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from koopnet.dictionary.bases import Basis
from koopnet.dictionary.functions import ONE, Function
from koopnet.dictionary.product import Dictionary, DictionaryLike, checked_names
from koopnet.dictionary.terms import Term
from koopnet.dynamics.field import Diffusion, Field
from koopnet.errors import KoopnetError, listing, warn
from koopnet.koopman.algebra import WAVES, local_operator
from koopnet.train.chains import as_mpo
from koopnet.train.sums import Product, cover, operator_sum

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

# Sweeps of exchanges between neighbouring sites; nearly all the gain comes in the first two.
MOST_SWEEPS = 4


def _products(field: Field, diffusion: Diffusion | None) -> dict[Product, float]:
    """The operator's summands. A factor is (variable, (index of the multiplying function, order of derivative))."""
    summands: list[tuple[tuple[int, ...], Term, float]] = [((i,), t, w) for (i, t), w in field.entries().items()]
    summands += [((i, j), term, w / 2 if i == j else w) for (i, j, term), w in (diffusion or {}).items() if w]
    products = {}
    for by, term, weight in summands:
        indices = dict.fromkeys(by, 0) | dict(term)
        products[tuple((v, (indices[v], by.count(v))) for v in sorted(indices))] = weight
    return products


def liouvillian(
    field: Field, diffusion: Diffusion | None, dictionary: DictionaryLike | None, order: Sequence[str] | None
) -> "MatrixProductOperator":
    """L with dψ/dt = L ψ, up to the products that leave the dictionary; `local_operator` has the rules for those.

    Inputs are sites that do not change. Without `order`, the sites follow a `Dictionary`'s names, or the model's.
    """
    own, bound = field.dictionary, _bound(field, dictionary)
    if order is None:
        named = isinstance(dictionary, Dictionary) and set(dictionary.names) == set(own.names)
        order = dictionary.names if isinstance(dictionary, Dictionary) and named else own.names
    variables = _variables(own, order)
    sites = {variable: site for site, variable in enumerate(variables)}
    incomplete: dict[str, None] = {}
    local = functools.cache(local_operator)

    @functools.cache
    def matrix(site: int, name: tuple[int, int] | None) -> np.ndarray:
        variable = variables[site]
        basis, label = bound.bases[variable], own.names[variable]
        if name is None:
            return np.eye(len(basis))
        factor = own.bases[variable].functions[name[0]]
        _check_family(basis, factor, label)
        values, dropped = local(basis, factor, name[1])
        incomplete.update(dict.fromkeys(basis.functions[row].label(label) for row in dropped))
        return values

    products = {
        tuple(sorted((sites[variable], name) for variable, name in product)): weight
        for product, weight in _products(field, diffusion).items()
    }
    shapes = [(bound.shape[variable],) * 2 for variable in variables]
    cores = operator_sum(products, shapes, matrix, "Pass order=model.site_order(), or use smaller bases.")
    if incomplete:
        warn(
            f"the rows that hold {listing(incomplete)} are incomplete: products or derivatives of your own functions "
            "lie outside the dictionary, and were dropped. Add them to the basis, or join Gaussians to it, on which "
            "they are projected."
        )
    return as_mpo(cores)


def _bound(field: Field, dictionary: DictionaryLike | None) -> Dictionary:
    """The bases in the model's order. Inputs that are left out keep the model's own."""
    own, d = field.dictionary, field.states
    if dictionary is None:
        return own
    if isinstance(dictionary, Dictionary):
        dictionary = dict(zip(dictionary.names, dictionary.bases, strict=True))
    if isinstance(dictionary, Mapping):
        dictionary = dict(zip(own.names[d:], own.bases[d:], strict=True)) | dict(dictionary)
    elif isinstance(dictionary, Sequence) and len(dictionary) == d:
        dictionary = [*dictionary, *own.bases[d:]]
    bound = Dictionary(dictionary, own.names)
    for basis in set(bound.bases):
        basis(1.0)  # refuses Gaussians that still wait for data
    return bound


def _variables(dictionary: Dictionary, order: Sequence[str]) -> list[int]:
    variables = [dictionary.variable(name) for name in checked_names(order)]
    if absent := [name for k, name in enumerate(dictionary.names) if k not in set(variables)]:
        raise KoopnetError(f"order leaves out {listing(absent)}. List every variable and input once.")
    return variables


def _check_family(basis: Basis, factor: Function, name: str) -> None:
    """Refuse a factor of the equations that would vanish from every row for want of its kind of function."""
    members = basis.functions[1:]
    if factor == ONE or any(f.kind == "gauss" or f.is_named_like(factor) for f in members):
        return
    if not any((f.is_polynomial and factor.is_polynomial) or {f.kind, factor.kind} <= set(WAVES) for f in members):
        raise KoopnetError(
            f"the equations hold {factor.label(name)}, which {basis} cannot express. Join its basis to that of "
            f"{name}, as in Monomials(2) + Fourier(1), or leave the dictionary out to use the model's own."
        )


def site_order(field: Field, diffusion: Diffusion | None) -> list[str]:
    """The best of several orders of the graph of variables that share a summand, improved by exchanging neighbours."""
    names = field.dictionary.names
    products = [product for product in _products(field, diffusion) if len(product) > 1]
    graph = nx.empty_graph(len(names))
    touching = defaultdict(list)
    for product in products:
        graph.add_edges_from(combinations((variable for variable, _ in product), 2))
        for variable, _ in product:
            touching[variable].append(product)

    def profile(order: list[int]) -> list[int]:
        left: set[int] = set()
        crossing: set[Product] = set()
        bonds = []
        for variable in order:
            left.add(variable)
            crossing = _crossing(crossing.union(touching[variable]), left)
            bonds.append(_bond(crossing, left))
        return bonds

    def cost(order: list[int]) -> tuple[int, int]:
        bonds = profile(order)
        return max(bonds), sum(bonds)

    order = min(orderings(graph), key=cost)
    for _ in range(MOST_SWEEPS):
        before, left, crossing = order.copy(), set[int](), set[Product]()
        for k in range(len(order) - 1):  # an exchange alters only the bond between the two
            here, there = (_bond(crossing.union(touching[v]), left | {v}) for v in order[k : k + 2])
            if there < here:
                order[k], order[k + 1] = order[k + 1], order[k]
            left.add(order[k])
            crossing = _crossing(crossing.union(touching[order[k]]), left)
        if order == before:
            break
    return [names[variable] for variable in order]


def orderings(graph: nx.Graph) -> list[list[int]]:
    """The given order of the nodes, and three that keep neighbours close."""
    banded = list(nx.utils.reverse_cuthill_mckee_ordering(graph))
    return [list(graph), banded, _grown(graph, banded[::-1]), _by_fiedler_vector(graph)]


def _crossing(products: Iterable[Product], left: set[int]) -> set[Product]:
    return {product for product in products if any(variable not in left for variable, _ in product)}


def _bond(products: Iterable[Product], left: set[int]) -> int:
    """The states that these begun products need on the bond after the variables `left`."""
    edges = [
        (tuple(f for f in product if f[0] in left), tuple(f for f in product if f[0] not in left))
        for product in _crossing(products, left)
    ]
    shared = cover(edges)
    return len(shared) + len({right for part, right in edges if part not in shared})


def _grown(graph: nx.Graph, ranking: list[int]) -> list[int]:
    """Take next the neighbour that brings in the fewest new neighbours; this follows rings and branches to the end."""
    order: dict[int, None] = {}
    for start in ranking:
        frontier = {} if start in order else {start: None}
        while frontier:
            best = min(reversed(frontier), key=lambda v: sum(w not in order and w not in frontier for w in graph[v]))
            order[best] = frontier.pop(best)
            frontier.update((w, None) for w in graph[best] if w not in order)
    return list(order)


def _by_fiedler_vector(graph: nx.Graph) -> list[int]:
    order = []
    for component in map(sorted, nx.connected_components(graph)):
        vectors = np.linalg.eigh(nx.laplacian_matrix(graph, component).toarray())[1]
        order += [component[k] for k in np.argsort(vectors[:, min(1, len(component) - 1)], kind="stable")]
    return order
