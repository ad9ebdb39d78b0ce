"""Many variables: finding the few terms that matter among all quadratic ones, with one shared Gram matrix."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np
from scipy.linalg import blas

from koopnet.data.pairs import Pairs
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.framing import DENSE_COPIES, PAIRS_PER_TERM
from koopnet.memory import count_text, reserve
from koopnet.train.frame import Frame

# The quadratic terms of 200 variables. Their Gram matrix takes 3 GB, and minutes.
MOST_SCREENED = 20_400
ROWS_AT_ONCE = 1000
SCREENED_PAIRS = 10_000
# For the frame, each equation gets up to this many terms, while one explains this share of its variance.
FRAME_TERMS = 12
FRAME_SHARE = 1e-3
# Elements in one train of a screened frame (320 MB), and its rank, beyond which Lie derivatives are left out.
FRAME_ELEMENTS = 40_000_000
FRAME_RANK = 600


class Screen:
    """Regressions of anything on every term up to degree two, averaged over the two ends of each step."""

    def __init__(self, dictionary: Dictionary, starts: np.ndarray, ends: np.ndarray) -> None:
        count = dictionary.count(2)
        remedy = "Pass graph=, saying which variable may drive which, or reduce the variables first."
        if count > MOST_SCREENED:
            raise KoopnetError(
                f"{len(dictionary.names)} variables have {count_text(count)} quadratic terms, and at most "
                f"{MOST_SCREENED:,} can be screened. {remedy} Rows are snapshots: is the array transposed?"
            )
        reserve(count * (count + 3 * ROWS_AT_ONCE), f"screening {count:,} terms", remedy)
        self.terms = dictionary.up_to(2)
        self.slots = {term: slot for slot, term in enumerate(self.terms)}
        standard = Standardizer.on(dictionary, starts)
        self.factors = standard.factors(starts), standard.factors(ends)
        self.gram = np.zeros((count, count), order="F")  # only its upper triangle is filled
        for _, values in self._blocks():
            blas.dsyrk(1.0, values.T, 1.0, self.gram, trans=1, overwrite_c=True)

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, self.factors[0][0].shape[1], ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            first, second = (products(self.terms, [factor[:, rows] for factor in end]) for end in self.factors)
            first += second
            yield rows, first

    def select(
        self, targets: np.ndarray, known: Sequence[Iterable[Term]], most: int, share: float
    ) -> list[dict[Term, float]]:
        """For each column of `targets`, up to `most` terms beyond the `known` ones, by forward selection.

        Each comes with the share of the column's variance that it explains, which is at least `share`.
        """
        targets = targets - targets.mean(axis=0)
        dots = sum(values @ targets[rows] for rows, values in self._blocks())
        sizes, chosen = np.diag(self.gram), []
        for dot, total, own in zip(np.transpose(dots), np.sum(targets**2, axis=0), known, strict=True):
            given = [0, *(self.slots[term] for term in own if term in self.slots)]
            left, dot, found = sizes.copy(), dot.copy(), {}
            rows = np.zeros((len(given) + most, len(sizes)))  # of a partial Cholesky factor
            for k in range(len(rows)):
                gains = np.where(left > 1e-11 * sizes, dot**2 / np.maximum(left, 1e-300), 0.0)
                slot = given[k] if k < len(given) else int(gains.argmax())
                if k >= len(given):
                    if not gains[slot] > share * total:
                        break
                    found[self.terms[slot]] = float(gains[slot] / total)
                if left[slot] > 1e-11 * sizes[slot]:
                    column, root = np.concatenate([self.gram[:slot, slot], self.gram[slot, slot:]]), np.sqrt(left[slot])
                    rows[k] = (column - rows[:k, slot] @ rows[:k]) / root
                    dot -= rows[k] * (dot[slot] / root)
                    left -= rows[k] ** 2
            chosen.append(found)
        return chosen


def neighbours(graph: Any, dictionary: Dictionary, states: int) -> list[frozenset[int]]:
    """For each state, itself and the variables with an edge to it. Inputs that the graph omits drive all."""
    try:
        edges = graph if isinstance(graph, nx.Graph) else nx.DiGraph(graph)
    except (nx.NetworkXError, TypeError, ValueError):
        raise KoopnetError("graph must be a networkx graph, or a list of (driver, driven) pairs of names") from None
    positions: dict[Any, int] = {name: i for i, name in enumerate(dictionary.names)}
    positions |= {i: i for i in range(len(dictionary.names))}
    if unknown := [node for node in edges if node not in positions]:
        raise KoopnetError(
            f"the graph's nodes {listing(map(repr, unknown))} are neither variables ({listing(dictionary.names)}) "
            "nor their positions, counted from 0"
        )
    everywhere = set(range(states, len(dictionary.names))) - {positions[node] for node in edges}
    drivers = [{i} | everywhere for i in range(states)]
    for source, target in edges.to_directed().edges():
        if positions[target] < states:
            drivers[positions[target]].add(positions[source])
    return [frozenset(own) for own in drivers]


def screened_terms(pairs: Pairs, dictionary: Dictionary, graph: Any, seed: int, *, noisy: bool = False) -> list[Term]:
    """The terms for a frame in many variables, from the user's graph or else from the data."""
    states = len(dictionary.names) - pairs.inputs
    if graph is not None:
        drivers = neighbours(graph, dictionary, states)
        return frame_terms(dictionary, [dictionary.up_to(2, own) for own in drivers], room(pairs))
    x, y = pairs.sample(SCREENED_PAIRS, seed)
    placed = dictionary.placed(x)
    chance = 2 * np.log(dictionary.count(2) * states) / len(x) if noisy else 0.0  # the largest share that noise gives
    found = Screen(placed, x, y).select((y - x)[:, :states], [()] * states, FRAME_TERMS, max(FRAME_SHARE, chance))
    return frame_terms(dictionary, found, room(pairs))


def room(pairs: Pairs) -> int:
    """The rank that a frame of chosen terms may have on these pairs."""
    return min(FRAME_RANK, len(pairs) // PAIRS_PER_TERM)


def frame_terms(dictionary: Dictionary, equations: Sequence[Iterable[Term]], most: int = FRAME_RANK) -> list[Term]:
    """Every first-degree term, the terms of these equations and, if `most` holds them all, their Lie derivatives'.

    A part of the derivatives closes nothing, and only adds to the variance of the coefficients.
    """
    own = [dictionary.closure(terms) for terms in equations]
    base = dictionary.closure([*dictionary.up_to(1), *(term for terms in own for term in terms)])
    reserve(DENSE_COPIES * len(base) ** 2, f"a generator of rank {len(base):,}", "Pass a sparser graph=.")
    if len(base) >= most:
        return base
    derived = {
        product
        for term in base
        for position, (variable, _) in enumerate(term)
        for other in (own[variable] if variable < len(own) else ())
        if (product := _lie_term(dictionary, term, position, other)) is not None
    }
    terms = dictionary.closure([*base, *derived])
    fits = len(terms) <= most and Frame.exact(dictionary.shape, terms).size <= FRAME_ELEMENTS
    return terms if fits else base


def _lie_term(dictionary: Dictionary, term: Term, position: int, other: Term) -> Term | None:
    """The leading term of `other` times the derivative of `term` by one factor, if that is a polynomial here."""
    degrees = {term[position][0]: -1}
    for variable, index in (*term, *other):
        function = dictionary.bases[variable].functions[index]
        if not function.is_polynomial:
            return None
        degrees[variable] = degrees.get(variable, 0) + function.order
    factors = []
    for variable, degree in sorted(degrees.items()):
        indices = [k for k, f in enumerate(dictionary.bases[variable].functions) if f.is_polynomial]
        if degree >= len(indices):
            return None
        factors += [(variable, indices[degree])] if degree else []
    return tuple(factors)
