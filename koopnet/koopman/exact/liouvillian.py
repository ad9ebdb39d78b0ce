"""The generator of known equations, F·∇ + ½ a:∇∇, as an MPO, and an order of sites that keeps it small."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from koopnet.dictionary.product import Dictionary, DictionaryLike, checked_names
from koopnet.dynamics.field import Diffusion, Field
from koopnet.dynamics.separable import Separable, coupling, own_dictionary, separable
from koopnet.errors import KoopnetError, listing, warn
from koopnet.koopman.exact.algebra import is_expressed, local_operator
from koopnet.koopman.exact.projection import Box, equation_errors
from koopnet.train.chains import as_mpo
from koopnet.train.sums import Product, cover, operator_sum

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

# Sweeps of exchanges between neighbouring sites; nearly all the gain comes in the first two.
MOST_SWEEPS = 4
# The first orders are compared at about this many bonds, evenly spread.
JUDGED_BONDS = 128
# A projection with a relative error above this is worth a warning.
NOTABLE_ERROR = 1e-3


def _products(parts: Separable) -> dict[Product, float]:
    """The operator's summands. A factor is (variable, (index of the multiplying function, order of derivative))."""
    products = {}
    for (by, term), weight in parts.weights.items():
        indices = dict.fromkeys(by, 0) | dict(term)
        products[tuple((v, (indices[v], by.count(v))) for v in sorted(indices))] = weight / by.count(by[0])
    return products


def liouvillian(
    field: Field,
    diffusion: Diffusion | None,
    dictionary: DictionaryLike | None,
    order: Sequence[str] | None,
    points: np.ndarray | None = None,
    bounds: Any = None,
) -> "MatrixProductOperator":
    """L with dψ/dt = L ψ, up to the products that leave the dictionary; `local_operator` has the rules for those.

    Inputs are sites that do not change. Without `order`, the sites follow a `Dictionary`'s names, or the model's.
    Atoms that must be projected are so over `bounds`, or over the range of the fitted `points`.
    The MPO carries its `dictionary`, and the `projection_error` of the equations.
    """
    own = field.dictionary
    bound = _bound(field, diffusion, dictionary)
    box = Box.of(bound, points, bounds)
    parts = separable(field, diffusion, functools.cache(box.series))
    if order is None:
        named = isinstance(dictionary, Dictionary) and set(dictionary.names) == set(own.names)
        order = dictionary.names if isinstance(dictionary, Dictionary) and named else own.names
    variables = _variables(own, order)
    sites = {variable: site for site, variable in enumerate(variables)}
    local = _Sites(bound, parts, box, frozenset(v for atom in own.atoms for v in atom.variables))
    products = {
        tuple(sorted((sites[variable], name) for variable, name in product)): weight
        for product, weight in _products(parts).items()
    }
    shapes = [(bound.shape[variable],) * 2 for variable in variables]
    remedy = "Pass order=model.site_order(), or use smaller bases."
    operator = as_mpo(operator_sum(products, shapes, lambda site, name: local.matrix(variables[site], name), remedy))
    if local.incomplete:
        cure = (
            "Pass bounds=, the range over which to project them."
            if own.atoms
            else "Add them to the basis, or join Gaussians to it, on which they are projected."
        )
        warn(
            f"the rows that hold {listing(local.incomplete)} are incomplete: products or derivatives of "
            f"{'the terms' if own.atoms else 'your own functions'} lie outside the dictionary, and were dropped. {cure}"
        )
    errors = equation_errors(field, diffusion, parts, box, local.held) if local.projects() else {}
    if (error := max(errors.values(), default=0.0)) > NOTABLE_ERROR:
        row = max(errors, key=errors.__getitem__)
        warn(
            f"the dictionary does not hold the terms of the {'equation' if len(row) == 1 else 'diffusion'} of "
            f"{own.names[row[0]]}, and their projection has a relative error of {error:.2g}. Use larger bases, or "
            "narrower bounds=."
        )
    operator.dictionary = Dictionary([bound.bases[variable] for variable in variables], order)
    operator.projection_error = error
    return operator


class _Sites:
    """The matrices of each variable. Those `inside` atoms are projected where the box has a range for them."""

    def __init__(self, dictionary: Dictionary, parts: Separable, box: Box, inside: frozenset[int]) -> None:
        self.dictionary, self.parts, self.box, self.inside = dictionary, parts, box, inside
        self.incomplete: dict[str, None] = {}
        self._local, self.matrix = functools.cache(local_operator), functools.cache(self._matrix)

    def _rows(self, variable: int, index: int, order: int) -> tuple[np.ndarray, list[int]]:
        span = self.box.spans.get(variable) if variable in self.inside else None
        return self._local(self.dictionary.bases[variable], self.parts.functions[variable][index], order, span)

    def _matrix(self, variable: int, name: tuple[int, int] | None) -> np.ndarray:
        basis, label = self.dictionary.bases[variable], self.dictionary.names[variable]
        if name is None:
            return np.eye(len(basis))
        factor, (values, inexact) = self.parts.functions[variable][name[0]], self._rows(variable, *name)
        if not is_expressed(basis, factor):
            cause = f"the equations hold {factor.label(label)}, which {basis} cannot express"
            if variable not in self.inside:  # it would vanish from every row
                raise KoopnetError(
                    f"{cause}. Join its basis to that of {label}, as in Monomials(2) + Fourier(1), or leave the "
                    "dictionary out to use the model's own."
                )
            if factor.kind != "user" or 0 in self._rows(variable, name[0], 0)[1]:
                self.box.require(frozenset([variable]), cause)
        if not np.isfinite(values).all():
            raise KoopnetError(f"the equations are not defined over the whole range of {label}. Give narrower bounds=.")
        if not (variable in self.inside and variable in self.box.spans):
            self.incomplete.update(dict.fromkeys(basis.functions[row].label(label) for row in inexact))
        return values

    def projects(self) -> bool:
        """Whether the equations themselves are projected, and not only the rows of higher terms."""
        factors = {factor for _, term in self.parts.weights for factor in term if factor[0] in self.inside}
        return any(0 in self._rows(variable, index, 0)[1] for variable, index in factors)

    def held(self, variable: int, index: int, x: np.ndarray) -> np.ndarray:
        """The values of what stands for a function in the equations."""
        matrix, inexact = self._rows(variable, index, 0)
        with np.errstate(all="ignore"):
            return (
                matrix[0] @ self.dictionary.bases[variable](x)
                if 0 in inexact
                else self.parts.functions[variable][index](x)
            )


def _bound(field: Field, diffusion: Diffusion | None, dictionary: DictionaryLike | None) -> Dictionary:
    """The bases in the model's order. Inputs that are left out keep the model's own."""
    own, d = own_dictionary(field, diffusion), field.states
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


def site_order(field: Field, diffusion: Diffusion | None) -> list[str]:
    """The best of several orders of the graph of variables that share a summand, improved by exchanging neighbours."""
    names = field.dictionary.names
    products = [product for product in _products(separable(field, diffusion, coupling)) if len(product) > 1]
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
        for k, variable in enumerate(order):
            left.add(variable)
            crossing = _crossing(crossing.union(touching[variable]), left)
            if k % (len(order) // JUDGED_BONDS + 1) == 0:
                bonds.append(_bond(crossing, left))
        return bonds

    def cost(order: list[int]) -> tuple[int, int]:
        bonds = profile(order)
        return max(bonds), sum(bonds)

    order = min(orderings(graph), key=cost)
    for _ in range(MOST_SWEEPS):
        before, left, crossing = order.copy(), set[int](), set[Product]()
        for k in range(len(order) - 1):  # an exchange alters only the bond between the two
            near = _linked(order[k : k + 2], crossing, touching)
            here, there = (_bond(near.union(touching[v]), left | {v}) for v in order[k : k + 2])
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


def _linked(variables: list[int], crossing: set[Product], touching: Mapping[int, list[Product]]) -> set[Product]:
    """The crossing products that share a variable with a product of these, or with one that does, and so on.

    The others add the same to a bond on whichever side these variables stand.
    """
    reached = list({v for variable in variables for product in touching[variable] for v, _ in product})
    seen, found = set(reached), set[Product]()
    for variable in reached:
        for product in crossing.intersection(touching[variable]):
            found.add(product)
            reached += [v for v, _ in product if v not in seen]
            seen.update(v for v, _ in product)
    return found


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
