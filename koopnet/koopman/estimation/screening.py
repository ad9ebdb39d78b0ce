"""Many variables: finding the few terms that matter among all quadratic ones."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from koopnet.data.pairs import Pairs
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.standard import Standardizer
from koopnet.dictionary.terms import Term
from koopnet.errors import KoopnetError, listing
from koopnet.koopman.estimation.framing import DENSE_COPIES, PAIRS_PER_TERM
from koopnet.memory import count_text, reserve
from koopnet.train.frame import Frame

# The quadratic terms of 1000 angles, each with a sine and a cosine.
MOST_SCREENED = 2_010_000
# Beyond this many variables, fewer snapshots than variables are taken for a transposed array.
SUSPECT_WIDTH = 200
# Multiplications in one look at all products, seconds in single precision. It takes fewer rows to stay within them.
SWEEP_WORK, LEAST_ROWS = 1e11, 300
# The variables of an equation whose products with all others are always tried, and the candidates from each source.
ANCHORS, SHORTLIST = 10, 12
# First-degree terms are ranked by their weights in a ridge regression, which sees through their correlations.
RIDGE = 0.03
SCREENED_PAIRS = 10_000
# For the frame, each equation gets up to this many terms, while one explains this share of its variance.
FRAME_TERMS = 12
FRAME_SHARE = 1e-3
# Elements in one train of a screened frame (320 MB), and its rank, beyond which Lie derivatives are left out.
FRAME_ELEMENTS = 40_000_000
FRAME_RANK = 600


class Screen:
    """Regressions of anything on every term up to degree two, averaged over the two ends of each step.

    Terms are shortlisted by their correlation with the residual, and chosen from the shortlist by least squares, in
    turn: iterated sure independence screening (Fan and Lv 2008). No matrix has a row or a column for each product.
    """

    def __init__(self, dictionary: Dictionary, starts: np.ndarray, ends: np.ndarray) -> None:
        count, (rows, width) = dictionary.count(2), starts.shape
        remedy = "Pass graph=, saying which variable may drive which, or reduce the variables first."
        if count > MOST_SCREENED or width > max(rows, SUSPECT_WIDTH):
            raise KoopnetError(
                f"{width} variables have {count_text(count)} quadratic terms, too many to screen on {rows:,} steps. "
                f"{remedy} Rows are snapshots: is the array transposed?"
            )
        degrees = {(v, k): f.degree for v, basis in enumerate(dictionary.bases) for k, f in enumerate(basis.functions)}
        self.factors = [factor for degree in (1, 2) for factor, own in degrees.items() if own == degree]
        self.slots = {factor: slot for slot, factor in enumerate(self.factors)}
        self.variables = np.array([v for (v, _), degree in degrees.items() if degree == 1], dtype=int)
        self.factors_of: list[list[tuple[int, int]]] = [[] for _ in range(width)]
        for factor in self.factors:
            self.factors_of[factor[0]].append(factor)
        self.slots_of = [[self.slots[factor] for factor in own if degrees[factor] == 1] for own in self.factors_of]
        floats = rows * (2 * sum(dictionary.shape) + 4 * len(self.factors) + 4 * width) + 2 * len(self.variables) ** 2
        reserve(floats, f"screening {count:,} terms", remedy)
        standard = Standardizer.on(dictionary, starts)
        first, second = standard.factors(starts), standard.factors(ends)
        means = [*((first[v][k] + second[v][k]) / 2 for v, k in self.factors), np.ones(rows)]
        self.values = np.array(means, dtype=np.float32)
        self.linear = self.values[: len(self.variables)]
        self.weights = self._weights(self.linear)
        gram = (self.linear @ self.linear.T).astype(float)
        self.ridge = np.linalg.inv(gram + RIDGE * rows * np.eye(len(gram))).astype(np.float32)
        self.random = np.random.default_rng(0)

    def _weights(self, linear: np.ndarray) -> np.ndarray:
        """One over the spread of each product of two first-degree factors; zero where that is no term."""
        squares = linear**2
        sizes = squares @ squares.T
        spreads = np.sqrt(np.maximum(sizes - (linear @ linear.T) ** 2 / linear.shape[1], 1e-4 * sizes) + 1e-10)
        return (self.variables[:, None] != self.variables) / spreads

    def _product(self, first: int, second: int) -> Term:
        return tuple(sorted([self.factors[first], self.factors[second]]))

    def select(
        self,
        targets: np.ndarray,
        known: Sequence[Iterable[Term]],
        most: int,
        share: float,
        owners: Sequence[int] | None = None,
        *,
        thorough: bool = True,
    ) -> list[dict[Term, float]]:
        """For each column of `targets`, up to `most` terms beyond the `known` ones, by forward selection.

        Each comes with the share of the column's variance that it explains, which is at least `share`.
        `owners` are the variables whose rates the columns are; by default the first ones. Unless the search is
        `thorough`, it tries only the products that hold a variable which it has found already.
        """
        rates = np.ascontiguousarray((targets - targets.mean(axis=0)).T)
        rates /= np.linalg.norm(rates, axis=1, keepdims=True) + np.finfo(float).tiny
        given = [[(), *(term for term in own if self._holds(term))] for own in known]
        chosen: list[dict[Term, float]] = [{} for _ in given]
        residuals = rates.astype(np.float32)
        cheap = len(self.linear) ** 2 / 2 * rates.size < SWEEP_WORK / 10
        for sweep in (False, True, cheap) if thorough else (False, False):
            linear, squares = np.hsplit(residuals @ self.values[:-1].T, [len(self.linear)])
            singles = np.hstack([_largest(np.abs(linear @ self.ridge)), len(self.linear) + _largest(np.abs(squares))])
            products = self._among_all(residuals) if sweep else [[] for _ in given]
            for i, owner in enumerate(range(len(given)) if owners is None else owners):
                anchors = [*dict.fromkeys([owner, *(v for term in (*given[i], *chosen[i]) for v, _ in term)])]
                offers = [*chosen[i], *((self.factors[k],) for k in singles[i]), *products[i]]
                offers += self._anchored(residuals[i], anchors[:ANCHORS])
                chosen[i], residuals[i] = self._forward(rates[i], given[i], offers, most, share)
        return chosen

    def _holds(self, term: Term) -> bool:
        return 0 < len(term) <= 2 and all(factor in self.slots for factor in term)

    def _anchored(self, residual: np.ndarray, anchors: list[int]) -> list[Term]:
        """The best products of one of these variables with any other, and with each other.

        All products that hold the first are offered, since what they have in common can hide them from a correlation.
        """
        rows = np.array([slot for v in anchors for slot in self.slots_of[v]], dtype=int)
        scores = np.abs((self.linear[rows] * residual) @ self.linear.T) * self.weights[rows]
        pairs = [(a, b) for a in range(len(self.slots_of[anchors[0]])) for b in rows]
        pairs += [divmod(k, len(self.linear)) for k in _largest(scores.ravel()).tolist()]
        pairs += [(k // len(rows), rows[k % len(rows)]) for k in _largest(scores[:, rows].ravel()).tolist()]
        own = [(factor,) for factor in self.factors_of[anchors[0]]]
        return own + [self._product(rows[a], b) for a, b in pairs if self.weights[rows[a], b]]

    def _among_all(self, residuals: np.ndarray) -> list[list[Term]]:
        """For each residual, the best of all products, on as many rows as the budget allows."""
        (count, rows), linear, weights = self.linear.shape, self.linear, self.weights
        if (affordable := max(int(2 * SWEEP_WORK / (count**2 * len(residuals) + 1)), LEAST_ROWS)) < rows:
            sample = self.random.choice(rows, affordable, replace=False)
            linear, residuals = linear.take(sample, axis=1), residuals.take(sample, axis=1)
            weights, residuals = self._weights(linear), residuals - residuals.mean(axis=1, keepdims=True)
        best, partners = np.zeros((len(residuals), count)), np.zeros((len(residuals), count), dtype=int)
        for a in range(count - 1):
            scores = np.abs(residuals @ (linear[a + 1 :] * linear[a]).T) * weights[a, a + 1 :]
            best[:, a], partners[:, a] = scores.max(axis=1), a + 1 + scores.argmax(axis=1)
        return [
            [self._product(a, partners[i, a]) for a in firsts if best[i, a]] for i, firsts in enumerate(_largest(best))
        ]

    def _forward(
        self, target: np.ndarray, given: list[Term], offers: list[Term], most: int, share: float
    ) -> tuple[dict[Term, float], np.ndarray]:
        given = list(dict.fromkeys(given))
        terms = list(dict.fromkeys([*given, *offers]))
        first, second = np.array([[*map(self.slots.__getitem__, term), -1, -1][:2] for term in terms]).T
        values = np.empty((len(terms) + 1, len(target)))
        values[:-1], values[-1] = self.values[first] * self.values[second], target
        return forward_selection(values, terms, len(given), most, share)


def forward_selection(
    values: np.ndarray, terms: Sequence[Term], given: int, most: int, share: float
) -> tuple[dict[Term, float], np.ndarray]:
    """Up to `most` terms beyond the first `given`, each with the share that it explains, and the residual.

    The rows of `values` are the terms and then a target of unit norm. The terms come in order of what dropping each
    would lose, so that early decoys come last.
    """
    gram = values @ values.T
    sizes, dot, found, used = np.diag(gram)[:-1], gram[-1, :-1].copy(), {}, []
    left, rows = sizes.copy(), np.zeros((given + most, len(terms)))  # of a partial Cholesky factor
    for k in range(len(rows)):
        gains = np.where(left > 1e-11 * sizes, dot**2 / np.maximum(left, 1e-300), 0.0)
        slot = k if k < given else int(gains.argmax())
        if k >= given:
            if not gains[slot] > share:
                break
            found[terms[slot]] = float(gains[slot])
        if left[slot] > 1e-11 * sizes[slot]:
            used.append(slot)
            root = np.sqrt(left[slot])
            rows[k] = (gram[slot, :-1] - rows[:k, slot] @ rows[:k]) / root
            dot -= rows[k] * (dot[slot] / root)
            left -= rows[k] ** 2
    inverse = np.linalg.inv(gram[np.ix_(used, used)])
    weights = inverse @ gram[used, -1]
    ranking = (terms[used[k]] for k in np.argsort(-(weights**2) / np.diag(inverse)))
    return {term: found[term] for term in ranking if term in found}, values[-1] - weights @ values[used]


def _largest(scores: np.ndarray) -> np.ndarray:
    """The places of the `SHORTLIST` largest along the last axis."""
    if scores.shape[-1] <= SHORTLIST:
        return np.argsort(-scores)
    return np.argpartition(-scores, SHORTLIST)[..., :SHORTLIST]


def neighbours(graph: Any, dictionary: Dictionary, states: int) -> list[frozenset[int]]:
    """For each state, itself and the variables with an edge to it. Inputs that the graph omits drive all."""
    import networkx as nx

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
