"""Finding the cones: terms are proposed by what they explain of a residual, and stay if they are significant."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import scipy

from koopnet.data.pairs import Pairs, blocks
from koopnet.dictionary.product import Dictionary, products
from koopnet.dictionary.terms import Term, divisors
from koopnet.koopman.estimation.cones import Cone, Entry, Local
from koopnet.koopman.estimation.screening import Screen, forward_selection
from koopnet.koopman.local.integrals import Integrals
from koopnet.koopman.local.sums import Solution, block_size

# A term that makes up less than this share of an entry may be the error of whatever integrator made the data.
FAINTEST = 1e-5
# One round proposes up to this many terms for a cone, out of a shortlist of this length. It leaves for a later round
# those that score less than this share of the best: most of them only stand in for a greater depth.
PROPOSALS, SHORTLIST, MINOR = 16, 32, 0.05
# While other terms may be missing, a term is kept from this many standard errors.
PLAUSIBLE = 2.5
# The screen, which looks at far more terms, offers those from this many.
OFFERED = 3.3
# A cone with the same terms is searched again only if its residual has shrunk to this share.
SHRUNK = 0.9
# A cone stops growing at this many terms, or at one for so many pairs.
MOST_TERMS, PAIRS_PER_TERM = 64, 10
# The diffusion has up to this many entries off its diagonal for each variable.
MOST_CORRELATIONS = 8
# The errors allow for up to this many terms that a cone has left out.
MOST_RIVALS = 12
# The expected share of false terms among those of one kind.
FALSE_DISCOVERIES = 0.02

# The order of a term's entry, its degree, and how many other variables the two hold that are neighbours, and are not.
Kind = tuple[int, int, int, int]


def cone_with(dictionary: Dictionary, cone: Cone, terms: Iterable[Term]) -> Cone:
    """The cone with these terms and their divisors too, at a weight of zero."""
    new = [term for term in dictionary.closure([(), *terms]) if term not in cone.terms]
    return replace(cone, terms=(*cone.terms, *new), weights=np.append(cone.weights, np.zeros(len(new))))


def is_symmetric(local: Local) -> bool:
    """Whether most instruments are nearer to the middle of a step than to its start."""
    return bool(np.mean([cone.end_share for cone in local.drifts]) > 1 / 4)


class Significance:
    """The number of standard errors from which a term counts, by the procedure of Benjamini and Hochberg (1995).

    Terms of one kind are tested together. For those that would bring a new neighbour, and with it a larger bond, only
    the finds near the limit lower it: couplings that are all plain to see give no reason to expect faint ones.
    All limits are multiplied by `strictness`.
    """

    def __init__(self, local: Local, solutions: Sequence[Solution], strictness: float) -> None:
        self.strictness = strictness
        self.dictionary, self.states = local.standard.dictionary, len(local.drifts)
        self.choices = max(sum(f.degree == 1 for f in basis.functions) for basis in self.dictionary.bases)
        scores = [np.abs(s.cone.weights) / np.linalg.norm(s.error_root(), axis=0) for s in solutions]
        plain = _quantile(1 / (self.states * len(self.dictionary.names)))
        self.neighbours = [
            {v for term, score in zip(cone.terms, own, strict=True) if score > plain for v, _ in term}
            for cone, own in zip(local.drifts, scores, strict=False)
        ]
        self.scores: dict[Kind, list[float]] = defaultdict(list)
        for cone, own in zip(local.cones, scores, strict=True):
            for slot in _optional(self.dictionary, cone.entry, cone.terms):
                self.scores[self._kind(cone.entry, cone.terms[slot])].append(own[slot])
        self._limit, self._odds = cache(self._limit_of), cache(self._odds_of)

    def __call__(self, entry: Entry, term: Term) -> float:
        return self.strictness * self._limit(self._kind(entry, term))

    def _kind(self, entry: Entry, term: Term) -> Kind:
        others, degree = {*entry, *dict(term)} - {entry[0]}, self.dictionary.degree(term)
        near = len(others & self.neighbours[entry[0]]) if len(entry) + degree > 2 else 0  # else it is why they are near
        return len(entry), degree, near, len(others) - near

    def odds(self, entry: Entry, term: Term) -> float:
        """The odds that a term is real if its weight is found to be zero, from the finds of its kind (empirical Bayes).

        A weight of z standard errors multiplies them by exp(z²/2).
        """
        return self._odds(self._kind(entry, term))

    def missed(self) -> float:
        """The share of the drifts' terms that chance has kept below their limits (Horvitz and Thompson's estimate)."""
        margins = [score - self._limit(kind) for kind, own in self.scores.items() if kind[0] == 1 for score in own]
        return float(np.mean(1 / scipy.special.ndtr(np.maximum([*margins, np.inf], 0)) - 1))

    def _candidates(self, kind: Kind) -> int:
        _, degree, near, far = kind
        ways = sum(math.comb(len(own), near) for own in self.neighbours) * self.choices**degree
        return ways * math.comb(len(self.dictionary.names), far)

    def _odds_of(self, kind: Kind) -> float:
        finds = self.scores[kind]
        return (len(finds) + 1) / max(self._candidates(kind) - len(finds), 1) / np.median([*finds, self._limit(kind)])

    def _limit_of(self, kind: Kind) -> float:
        candidates, far = self._candidates(kind), kind[3]
        strictest = _quantile(1 / max(candidates, 1))
        scores = np.sort([score for score in self.scores[kind] if not far or score < 2 * strictest])[::-1]
        limits = _quantile(np.minimum(np.arange(1, len(scores) + 1) / max(candidates, 1), 1))
        return float(limits[scores > limits].min(initial=strictest))


def _quantile(share: Any) -> Any:
    """The score at which chance alone brings `FALSE_DISCOVERIES` for each find, if this share of tests are finds."""
    return -scipy.special.ndtri(FALSE_DISCOVERIES * share / 2)


def _optional(dictionary: Dictionary, entry: Entry, terms: Sequence[Term]) -> list[int]:
    """The places of the terms that a cone may lose.

    The divisors of a term stay with it, so that the result does not depend on where the variables have their origin.
    """
    needed = {part for term in terms for part in divisors(term, dictionary.bases) if part != term}
    needed.update(dictionary.up_to(1, entry) if len(entry) == 1 else [()] * (entry[0] == entry[1]))
    return [slot for slot, term in enumerate(terms) if term not in needed]


class Sample:
    """Some of the pairs, in memory.

    Attributes:
        share: of all pairs.
        chained: the numbers of the pairs that end where a later one begins, and the numbers of those.
    """

    def __init__(self, pairs: Pairs, size: int, seed: int) -> None:
        self.x, self.y = pairs.chained_sample(size, seed)
        self.share = len(self.x) / len(pairs)
        # Along a run each snapshot serves in two pairs, which halves the work.
        at_hand = self.share == 1 and all(type(segment.run.x) is np.ndarray for segment in pairs.segments)
        self.pairs = pairs if at_hand else pairs.alone(self.x, self.y)
        states = len(pairs.names) - pairs.inputs
        places = {row[:states].tobytes(): k for k, row in enumerate(self.x)}
        following = np.array([places.get(row[:states].tobytes(), k) for k, row in enumerate(self.y)])
        earlier = np.flatnonzero(following > np.arange(len(following)))
        self.chained = earlier, following[earlier]

    def residuals(self, local: Local) -> np.ndarray:
        """(cones, pairs)."""
        integrals = Integrals(local)
        return np.hstack([integrals(block)[3] for block in blocks(self.pairs.segments, block_size(integrals))])

    def persistence(self, residuals: np.ndarray) -> np.ndarray:
        """The correlation of each residual with that of the next step, or zero where that may be chance.

        It is −1/2 for measurement noise, zero for process noise, and positive for terms that are missing.
        """
        first, second = (residuals[:, part] for part in self.chained)
        products = first * second
        totals, sizes = products.sum(axis=1), np.sqrt(np.sum(first**2, axis=1) * np.sum(second**2, axis=1))
        return np.divide(totals, sizes, out=np.zeros(len(totals)), where=totals**2 > 16 * np.sum(products**2, axis=1))

    def explained_by_variables(self, local: Local) -> float:
        """The mean share of the drifts' residuals that all variables together explain, beyond what chance would."""
        shares, (count, width) = np.array([[cone.end_share] for cone in local.drifts]), self.x.shape
        starts, steps = (self.x - local.standard.shift) / local.standard.scale, (self.y - self.x) / local.standard.scale
        residuals, typical = self.residuals(local)[: len(shares)], starts + shares.mean() * steps
        moments = residuals @ starts + shares * (residuals @ steps)
        explained = np.sum(moments * (moments @ np.linalg.pinv(typical.T @ typical, 1e-10, hermitian=True)), axis=1)
        inside = np.mean([len({v for term in cone.terms for v, _ in term}) for cone in local.drifts])
        chance = (min(width, count) - inside) / count
        excess = float(np.mean(explained / (np.sum(residuals**2, axis=1) + 1e-300))) - chance
        return excess if excess > 0.1 * chance + 5 * np.sqrt(2 * width / len(residuals)) / count else 0.0


class Search:
    """Proposes terms from the residuals on a sample. `drivers` are the variables that each drift may hold."""

    def __init__(self, local: Local, sample: Sample, drivers: Sequence[frozenset[int]] | None) -> None:
        self.sample, self.drivers, self.dictionary = sample, drivers, local.standard.dictionary
        # For each cone that was searched, the size of its residual then and the scores of the terms that were found.
        self.found: dict[tuple[Entry, frozenset[Term]], tuple[float, dict[Term, float]]] = {}
        # Process noise is correlated with the end of a step, so the screen then looks at the start alone.
        self.ends = sample.y if is_symmetric(local) else sample.x
        self.factors = [
            [factor.astype(np.float32) for factor in local.standard.factors(end)]
            for end in ([sample.x] if self.ends is sample.x else [sample.x, sample.y])
        ]

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.dictionary, self.sample.x, self.ends)

    def grown(self, local: Local, floors: Mapping[int, float], limit: Significance, quick: bool) -> Local:
        """The generator with the terms that are proposed for some cones.

        `floors` has their numbers, each with the root mean square that a new term must add to the entry.
        A `quick` round leaves out the diffusion, and the look at all products, whose cost grows as the cube of d.
        """
        cones, residuals, count = list(local.cones), self.sample.residuals(local), len(self.sample.x)
        room, states, offers = min(MOST_TERMS, count // PAIRS_PER_TERM), len(local.drifts), {}
        sizes = np.linalg.norm(residuals, axis=1)
        numbers = [k for k in floors if len(cones[k].terms) < room and sizes[k] and (k < states or not quick)]
        stale = [k for k in numbers if not sizes[k] > SHRUNK * self.found.get(_key(cones[k]), (np.inf, {}))[0]]
        if self.drivers is None and (drifts := [k for k in stale if k < states]):
            known = [cones[k].terms for k in drifts]
            found = self.screen.select(
                residuals[drifts].T, known, PROPOSALS, OFFERED**2 / count, drifts, thorough=not quick
            )
            offers = dict(zip(drifts, found, strict=True))
        for k in stale:
            cone, near = cones[k], set().union(*(self._variables(cones[v]) for v in cones[k].entry))
            scores = self._scores(
                cone, residuals[k], [*offers.get(k, ())], near, min(PROPOSALS, room - len(cone.terms))
            )
            self.found[_key(cone)] = np.inf if quick else sizes[k], scores
        for k in numbers:
            scores = self.found[_key(cones[k])][1]
            least = max(MINOR * max(scores.values(), default=0.0), floors[k] * count / sizes[k])
            new = [term for term, score in scores.items() if score > max(least, limit(cones[k].entry, term))]
            cones[k] = cone_with(self.dictionary, cones[k], new)
        if len(cones) > states and not quick:
            cones += _correlations(local, residuals[:states], limit)
        return replace(local, cones=tuple(cones))

    def _variables(self, drift: Cone) -> frozenset[int]:
        return self.drivers[drift.entry[0]] if self.drivers else frozenset(v for term in drift.terms for v, _ in term)

    def _scores(
        self, cone: Cone, residual: np.ndarray, offers: list[Term], near: set[int], most: int
    ) -> dict[Term, float]:
        """The terms that forward selection takes, each with its weight in standard errors of white noise.

        It chooses among the offers and the best products of a known term with a function of a near variable. Those
        products are how a cone reaches terms of any degree.
        """
        residual = residual / np.linalg.norm(residual)
        near = near | {v for term in offers for v, _ in term}
        singles = [((v, k),) for v in sorted(near) for k in range(1, len(self.dictionary.bases[v]))]
        heads = list(dict.fromkeys([*cone.terms, *offers, *(s for s in singles if self.dictionary.degree(s) == 1)]))
        scores = np.abs((self._values(heads) * residual.astype(np.float32)) @ self._values(singles).T)
        shortlist = dict.fromkeys([*cone.terms, *offers, *(s for s in singles if s[0][0] in cone.entry)])
        shortlist |= {tuple((v, 1) for v, _ in term): None for term in shortlist}  # the plainest like each
        length = len(shortlist) + SHORTLIST
        for place in np.argsort(-scores, axis=None).tolist():
            head, (factor,) = heads[place // len(singles)], singles[place % len(singles)]
            if factor[0] not in dict(head):
                shortlist[tuple(sorted((*head, factor)))] = None
            if len(shortlist) == length:
                break
        terms, given = list(shortlist), len(cone.terms)
        values = np.vstack([self._values(terms), residual])
        found, left = forward_selection(values, terms, given, most, PLAUSIBLE**2 / len(residual))
        if not found:
            return {}
        chosen = values[[*range(given), *map(terms.index, found)]]
        inverse = np.linalg.pinv(chosen @ chosen.T, hermitian=True)[given:]
        errors = np.sqrt(np.diag(inverse[:, given:]) * np.mean(left**2)) + 1e-300
        return dict(zip(found, np.abs(inverse @ (chosen @ residual)) / errors, strict=True))

    def _values(self, terms: Sequence[Term]) -> np.ndarray:
        """(terms, pairs), summed over the ends that the screen looks at."""
        return reduce(np.add, (products(terms, factors) for factors in self.factors))


def _key(cone: Cone) -> tuple[Entry, frozenset[Term]]:
    return cone.entry, frozenset(cone.terms)


def with_rivals(dictionary: Dictionary, cone: Cone, limit: Significance) -> Cone:
    """The cone with the likeliest terms that it lacks: its own terms times one more of its variables."""
    singles = [(v, k) for v in {v for term in cone.terms for v, _ in term} for k in range(1, dictionary.shape[v])]
    rivals = {tuple(sorted((*term, one))) for term in cone.terms for one in singles if one[0] not in dict(term)}
    ranked = sorted(rivals.difference(cone.terms), key=lambda term: (-limit.odds(cone.entry, term), term))
    return cone_with(dictionary, cone, ranked[:MOST_RIVALS])


def _correlations(local: Local, shocks: np.ndarray, limit: Significance) -> list[Cone]:
    """New entries of the diffusion, for the pairs of variables whose residuals are significantly correlated."""
    states, known = len(local.drifts), {cone.entry for cone in local.cones}
    scores = np.triu(np.abs(shocks @ shocks.T) / np.sqrt(shocks**2 @ shocks.T**2 + np.finfo(float).tiny), 1)
    entries = sorted(map(tuple, np.argwhere(scores > limit((0, 1), ())).tolist()), key=lambda pair: -scores[pair])
    return [Cone(entry, ((),), np.zeros(1)) for entry in entries[: MOST_CORRELATIONS * states] if entry not in known]


def pruned(dictionary: Dictionary, solution: Solution, limit: Callable[[Entry, Term], float]) -> Cone:
    """The cone without its insignificant terms, by backward elimination. A correlation may be left with none."""
    cone, terms, root = solution.cone, list(solution.cone.terms), solution.inverse_root()
    rows, inverse = np.vstack([cone.weights, solution.error_root()]), root.T @ root
    while slots := _optional(dictionary, cone.entry, terms):
        errors = np.linalg.norm(rows[1:, slots], axis=0) * [limit(cone.entry, terms[slot]) for slot in slots]
        floors = FAINTEST * solution.size * np.sqrt(np.abs(np.diag(inverse)[slots]))
        scores = np.nan_to_num(np.abs(rows[0, slots]) / np.maximum(errors, floors))
        if scores.min() >= 1:
            break
        slot = slots[scores.argmin()]
        kept, shares = np.arange(len(terms)) != slot, inverse[slot] / inverse[slot, slot]  # the others take up its part
        rows, inverse = ((m - np.outer(m[:, slot], shares))[:, kept] for m in (rows, inverse))
        inverse = inverse[kept]
        del terms[slot]
    return replace(cone, terms=tuple(terms), weights=rows[0])
