"""Stepwise selection of the terms of the rates, and of which sites share their constants.

Each round tries the candidates by score tests, adds the best, and removes or joins constants by Wald tests. No step is
kept unless the likelihood itself bears it out.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable

import numpy as np
from scipy.special import chdtri

from koopnet.jumps.fitting.library import EQUAL, FALLING, HILL, Atom, Factor, Group, Library, Model, hill_slopes
from koopnet.jumps.fitting.likelihood import Likelihood, Point, inverse, maximum
from koopnet.jumps.process import Change

# A constant must raise twice the log-likelihood by this, plus twice the logarithm of the number of terms like it that
# could have been tried. That is Bonferroni's correction, near enough.
PENALTY = 3.0
# The penalty of a constant whose rule holds at most other sites too, as in Akaike's criterion.
EXPECTED_PENALTY = 2.0
# Sites are given constants of their own if equal ones would scatter so widely with this probability,
UNEQUAL = 1e-4
# and share one again if with this. Up to this share of them may be exceptions.
EQUAL_AGAIN, EXCEPTIONS = 0.01, 0.25
# Of candidates that change the same sites, a round takes those within this share of the best one's gain.
RIVAL = 0.25
# A model replaces another only if it is better by this much.
WORTHWHILE = 0.5
# The errors come from whole tables only if those have at most this many constants in all.
MOST_WIDENED = 2000
MOST_ROUNDS, MOST_SUMS = 60, 4


class Search:
    """`dispersion` multiplies all penalties, where the score scatters more than the information says."""

    def __init__(self, library: Library, likelihood: Likelihood, show: Callable[[str], None]) -> None:
        self.library, self.likelihood, self.show, self.dispersion = library, likelihood, show, 1.0
        self.reactions = set(library.reactions)
        # Twice the number of shared rules, since each is tried in several rounds.
        self.rules = 2 * len({library.signature(atom) for atom in library.plain})

    def refit(self, model: Model) -> Point:
        return maximum(self.likelihood, self.likelihood.at(model))

    def from_reactions(self) -> Model:
        """A first model of counts, for which a greedy start would go astray: the best of four sums of simple terms.

        They are reactions of at most first order, and all simple reactions; each also with regulated production.
        """
        library, highest = self.library, -math.inf
        best: Model = {}
        births = [atom for atom in library.plain if [step for _, step in atom.change] == [1]]
        regulated = [
            new for atom in births for new in library.related(atom) if any(f.kind == HILL for f in new.factors)
        ]
        first_order = [atom for atom in library.reactions if _order(atom) <= 1]
        for atoms in filter(
            None, (first_order, first_order + regulated, library.reactions, library.reactions + regulated)
        ):
            model = self.run(self._best_sum(sorted(atoms), best), among=set(atoms))
            criterion = 2 * self.likelihood.linearise(model) - self._penalties(model, list(model)).sum()
            if criterion > highest:
                best, highest = model, criterion
        return best

    def _best_sum(self, atoms: list[Atom], guide: Model) -> Model:
        """Non-negative least squares on these atoms, which takes in those with the best scores a few times over."""
        model = guide
        for _ in range(MOST_SUMS):
            self.likelihood.linearise(model)
            model = self.refit(model).model
            present = frozenset().union(*model)
            candidates = [frozenset([atom]) for atom in atoms if atom not in present]
            squares, shifts, _ = self._tests(model, candidates)
            if not (best := [k for k in np.argsort(-squares) if shifts[k] > 0 and squares[k] > 2 * PENALTY]):
                break
            model = self.refit(_with(model, [candidates[k] for k in best[: 20 + 10 * len(self.library.levels)]])).model
        return model

    def run(self, model: Model, *, each_site: bool = True, among: set[Atom] | None = None) -> Model:
        """The best model near this one, with new terms from `among` if that is given.

        Unless `each_site`, only rules that many sites share are tried.
        """
        tried: set[Group] = set()
        last, least = model, -math.inf
        for _ in range(MOST_ROUNDS):
            self.show(f"{len(model)} rates")
            if not (level := self.likelihood.linearise(model)) >= least:  # the linearised likelihood has misled
                if not model.keys() - last.keys() - tried:
                    return last
                tried.update(model.keys() - last.keys())
                model, level = last, self.likelihood.linearise(last)
            last, least = model, level - self._penalties(model, list(model)).sum()
            start = self.likelihood.at(model)
            point = self._pruned(maximum(self.likelihood, start))
            if point.value - start.value > self.likelihood.tolerance:
                model = point.model
                continue
            uniform = 2 * sum(len(group) for group in point.model if len(group) > 1) > sum(map(len, point.model))
            better = self._grown(point, tried, among, each_site=False) if uniform else None
            if better is None and (each_site or not uniform):
                better = self._grown(point, tried, among, each_site=True)
            if better is None:
                return point.model
            model = better.model
        return model

    def _penalties(self, model: Model, groups: list[Group]) -> np.ndarray:
        sites, found = len(self.library.levels), []
        usual = Counter(self.library.signature(atom) for group in model if len(group) == 1 for atom in group)
        for group in groups:
            atom = next(iter(group))
            if len(group) == 1 and group in model and usual[self.library.signature(atom)] >= self.library.least_family:
                found.append(EXPECTED_PENALTY)
                continue
            # A rule that holds at only some sites was picked from many such sets.
            is_everywhere = len(group) > 1 and len(group) >= (1 - EXCEPTIONS) * sites - 1
            ways: float = self.rules if is_everywhere else len(self.library.plain) * len(group) ** 2
            if sites == 1 and not self.library.counts[0]:
                ways = 1  # most transitions between a few stages are real
            elif atom in self.reactions:
                ways = len(self.reactions) / len(group) * 2 ** (_order(atom) - 1)
            else:
                ways *= math.prod(self._ways(atom, factor) for factor in atom.factors) * (20 if self.reactions else 1)
            found.append(PENALTY + 2 * math.log(ways))
        return self.dispersion * np.array(found)

    def _ways(self, atom: Atom, factor: Factor) -> int:
        """How many factors could have stood in this one's place."""
        own = factor.site in atom.moved
        if factor.kind == (FALLING if self.library.counts[factor.site] else EQUAL):
            return 1 if own and (factor.kind == EQUAL or (factor.site, -factor.a) in atom.change) else 2
        return 10

    def _criterion(self, point: Point) -> float:
        return 2 * point.value - self._penalties(point.model, list(point.model)).sum()

    def _grown(self, point: Point, tried: set[Group], among: set[Atom] | None, *, each_site: bool) -> Point | None:
        """A better model with more or other terms, or with constants for single sites; None if there is none."""
        library, model = self.library, point.model
        present = sorted(atom for group in model for atom in group)
        nearby = [
            *library.plain,
            *library.reactions,
            *(other for atom in {*present, *(atom.bare for atom in present)} for other in library.related(atom)),
        ]
        nearby += [cell for cells in library.tables_of(present, around=not each_site) for cell in cells]
        absent = sorted((among or set(nearby)).difference(present))
        members = [atom for group in model if len(group) > 1 for atom in sorted(group)]
        alone = members + (absent if each_site else [])
        candidates = [frozenset([atom]) for atom in alone] + ([] if each_site else list(library.families(absent)))
        if not candidates:
            return None
        squares, shifts, savings = self._tests(model, candidates)
        savings[: len(members)], shifts[: len(members)] = 0, 1  # a site's own constant may lie on either side
        # Where a jump is rare, the score test is far weaker than the likelihood ratio.
        gains = squares * (2 if self.likelihood.exact else 1) + savings
        gains -= self._penalties(model, candidates) + WORTHWHILE
        gains[shifts <= 0] = 0
        # Sites that differ must be told apart before shared terms are added that only make up for it.
        if (shared_gain := gains[len(alone) :].max(initial=0)) <= 0 and not each_site:
            return None
        gains[: len(members)] *= gains[: len(members)] > shared_gain
        own_squares = dict(zip(members, squares / self.dispersion, strict=False))
        if unequal := self._unequal(point, own_squares, shared_gain, tried):
            tried.update(unequal)
            table, jumps = self._tabulated(model, 1), {atom.change for group in unequal for atom in group}
            parts = [frozenset([atom]) for group in table for atom in sorted(group) if atom.change in jumps]
            return self._pruned(self.refit(_with(table, parts)))
        ranked = [k for k in np.argsort(-gains, kind="stable") if gains[k] > 0 and candidates[k] not in tried]
        starts = {candidates[k]: 0.01 * float(shifts[k]) for k in ranked}  # at zero, a sum of terms would stay there
        chosen = self._apart([candidates[k] for k in ranked], gains[ranked])
        for groups in [chosen] * bool(chosen) + [[candidates[k]] for k in ranked[:4] if [candidates[k]] != chosen]:
            trial = self._pruned(self.refit(_with(model, groups, starts)))
            if trial.model.keys() != model.keys() and self._criterion(trial) > self._criterion(point) + WORTHWHILE:
                return trial
            tried.update(groups if len(groups) == 1 else ())
        return None

    def _tests(self, model: Model, candidates: list[Group]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each candidate, if it were added: its squared z-score, its constant, and the penalties that would be
        saved because one or two of the model's terms become needless."""
        point, p = self.likelihood.at(model, candidates), len(model)
        covariance, cross = inverse(point.information[:, :p]), point.information[:, p:]
        slopes = covariance @ cross
        left = point.diagonal[p:] - np.einsum("ij,ij->j", cross, slopes)
        score = point.score[p:] - point.score[:p] @ slopes
        held = left <= 1e-7 * point.diagonal[p:]
        shifts, score = score / np.where(held, np.inf, left), np.where(held, 0.0, score)
        left[held] = np.inf
        if p:  # a candidate that is a sum of the model's terms can take over until one of them is zero
            shares = slopes / np.maximum(point.values, 1e-300)[:, None]
            for k in np.flatnonzero(held & (shares.max(axis=0) > 0)):
                first = shares[:, k].argmax()
                shifts[k], left[k] = 1 / shares[first, k], slopes[first, k] ** 2 / covariance[first, first]
        squares = np.maximum(point.values[:, None] - slopes * shifts, 0) ** 2
        squares /= np.diag(covariance)[:, None] + slopes**2 / left
        penalties = self._penalties(model, list(model))
        savings = np.maximum(np.minimum(penalties, point.values**2 / np.diag(covariance))[:, None] - squares, 0)
        return score * shifts, shifts, np.sort(savings, axis=0)[-2:].sum(axis=0)

    def _unequal(self, point: Point, squares: dict[Atom, float], rival: float, tried: set[Group]) -> list[Group]:
        """The groups whose sites scatter too widely for one constant, by more than the gain of a `rival` step.

        There are none while a few exceptions account for most of the scatter.
        """
        ordered, found = np.sort(list(squares.values())), []
        if ordered[-(len(ordered) // 20) - 1 :].sum() >= 0.6 * ordered.sum() or ordered.sum() < rival:
            return []
        strengths = point.values**2 / np.diag(inverse(point.information))
        for group, strength in zip(point.model, strengths, strict=True):
            # A rule that is barely seen at all sites together cannot have a constant at each.
            if len(group) > 1 and group not in tried and strength > 2 * PENALTY * len(group):
                own = np.array([squares[atom] for atom in group])
                # Neighbours' scores are correlated, so they count as half as many.
                if np.minimum(own, 6).sum() / 2 > chdtri(len(own) / 2, UNEQUAL) or np.median(own) > 6:
                    found.append(group)
        return found

    def _apart(self, ranked: list[Group], gains: np.ndarray) -> list[Group]:
        """The best candidate for each jump, unless a much better one changes the same sites."""
        best: dict[int, float] = {}
        chosen: dict[Atom, Group] = {}
        for group, gain in zip(ranked, gains, strict=True):
            sites = {site for atom in group for site in atom.moved}
            around = sites.union(*(self.library.neighbours.lattice[site] for site in sites))
            atom = min(group)
            if gain > RIVAL * max(best.get(site, 0.0) for site in around):
                origins = (f for f in atom.factors if f.kind == EQUAL and f.site in atom.moved)
                chosen.setdefault(atom.with_factors(origins), group)
            best = dict.fromkeys(sites, gain) | best
        return list(chosen.values())

    def _pruned(self, point: Point) -> Point:
        """Without the constants that do not earn their penalty, and with one constant for sites that agree."""
        needed: set[Group] = set()
        while point.model:
            if (joined := self._joined(point)).keys() != point.model.keys() and not joined.keys() <= needed:
                needed.update(joined.keys() - point.model.keys())
                trial, fewer = self.refit(joined), len(point.model) - len(joined)
                if 2 * (point.value - trial.value) < self.dispersion * chdtri(fewer, UNEQUAL):
                    point = trial
            if not (weak := self._weak(point, needed)):
                break
            while True:
                model = _without(self.likelihood, point, weak)
                allowed = self._penalties(point.model, weak).sum() / 2
                trial = self.likelihood.at(model)
                if point.value - trial.value < 10 * allowed:
                    trial = maximum(self.likelihood, trial)
                if point.value - trial.value < allowed:
                    point = trial
                    break
                if len(weak) == 1:
                    needed.update(weak)
                    break
                weak = weak[: len(weak) // 2]
        return point

    def _weak(self, point: Point, needed: set[Group]) -> list[Group]:
        """Backward elimination on the quadratic model, the weakest first."""
        groups, values, covariance, found = list(point.model), point.values, inverse(point.information), list[Group]()
        penalties = self._penalties(point.model, groups)
        penalties[[group in needed for group in groups]] = -np.inf
        while True:
            margins = penalties - np.maximum(values, 0) ** 2 / np.maximum(np.diag(covariance), 1e-100)
            if margins[k := margins.argmax()] <= 0:
                return found
            found.append(groups[k])
            slopes, penalties[k] = covariance[k] / covariance[k, k], -np.inf
            values, covariance = values - slopes * values[k], covariance - np.outer(slopes, covariance[k])

    def _joined(self, point: Point) -> Model:
        """With one constant for the groups of each rule, if they agree but for a few exceptions.

        A jump of which one term differs from site to site keeps its constants apart in the others too.
        """
        groups, values = list(point.model), point.values
        by_rule: dict[Hashable, list[int]] = defaultdict(list)
        for k, group in enumerate(groups):
            by_rule[self.library.signature(next(iter(group)))].append(k)
        covariance = self.dispersion * inverse(point.information)
        joined, unequal = {}, set[Change]()
        for own in by_rule.values():
            sizes = np.array([len(groups[k]) for k in own])
            if len(own) > 1 and sizes.sum() >= self.library.least_family:
                if agreed := self._agreement(values[own], covariance[np.ix_(own, own)], sizes):
                    joined[frozenset().union(*(groups[own[k]] for k in agreed[0]))] = agreed[1]
                elif sizes.max() == 1:
                    unequal.update(atom.change for k in own for atom in groups[k])
        joined = {group: mean for group, mean in joined.items() if min(group).change not in unequal}
        taken = frozenset().union(*joined)
        return {group: value for group, value in point.model.items() if not group <= taken} | joined

    def _agreement(
        self, values: np.ndarray, covariance: np.ndarray, sizes: np.ndarray
    ) -> tuple[list[int], float] | None:
        """Which of these constants agree once the outliers are left out, and their mean; None if too few do."""
        own, limit = list(range(len(values))), PENALTY + 2 * math.log(len(self.library.plain))
        while len(own) > 1 and sizes[own].sum() >= (1 - EXCEPTIONS) * sizes.sum():
            weights = inverse(covariance[np.ix_(own, own)])
            mean = max(weights.sum(axis=0) @ values[own] / weights.sum(), values[own].min())
            pulls = weights @ (values[own] - mean)
            squares = pulls**2 / np.maximum(np.diag(weights) - weights.sum(axis=0) ** 2 / weights.sum(), 1e-300)
            if squares.max() <= limit:
                agree = pulls @ (values[own] - mean) < max(chdtri(len(own) - 1, EQUAL_AGAIN), limit)
                return (own, mean) if agree else None
            del own[min(np.flatnonzero(squares > 0.999 * squares.max()), key=lambda k: sizes[own[k]])]
        return None

    def finished(self, model: Model) -> Model:
        """With whole tables in place of sums of terms that are nearly whole tables."""
        return self.refit(self._tabulated(self._pruned(self.refit(model)).model, 1)).model

    def widened(self, model: Model) -> Model:
        """The same rates with the freedom that the choice of rules has taken from them: tables, and Hill constants."""
        table = self._tabulated(model, MOST_WIDENED)
        slopes = [slope for group in model for slope in hill_slopes(group)]
        return (table if len(table) <= MOST_WIDENED else model) | dict.fromkeys(slopes, 0.0)

    def _tabulated(self, model: Model, spare: int) -> Model:
        """The same rates, with a constant for each state of the sites that a jump depends on, for each kind of jump
        where that takes at most `spare` more constants."""
        numbers, values = {atom: k for k, group in enumerate(model) for atom in group}, list(model.values())
        kinds: dict[frozenset[int], dict[Atom, list[Atom]]] = defaultdict(dict)
        for cells in self.library.tables_of(sorted(numbers)):
            kinds[frozenset(numbers[atom] for atoms in cells.values() for atom in atoms)] |= cells
        table, replaced = Model(), set[Atom]()
        for used, cells in kinds.items():
            alike = defaultdict(list)
            for cell, atoms in cells.items():
                alike[self.library.signature(cell), tuple(sorted(numbers[atom] for atom in atoms))].append(cell)
            own = {frozenset(same): sum(values[k] for k in sources) for (_, sources), same in alike.items() if sources}
            if len(own) <= len(used) + spare:
                table |= own
                replaced.update(*cells.values())
        return table | {group - replaced: value for group, value in model.items() if group - replaced}


def _order(atom: Atom) -> float:
    return sum(factor.a if factor.kind == FALLING else 1 for factor in atom.factors)


def _with(model: Model, groups: list[Group], starts: Model | None = None) -> Model:
    """The model with these groups too. One that is part of a group of the model is taken out of it."""
    values, taken = {atom: value for group, value in model.items() for atom in group}, frozenset().union(*groups)
    kept = {group - taken: value for group, value in model.items() if group - taken}
    return kept | {group: values.get(next(iter(group)), (starts or {}).get(group, 0.0)) for group in groups}


def _without(likelihood: Likelihood, point: Point, groups: list[Group]) -> Model:
    """The model without these groups, and with the other constants where the quadratic model puts them."""
    gone = np.array([group in groups for group in point.model])
    pull = point.information[np.ix_(~gone, gone)] @ point.values[gone]
    kept, others = point.values[~gone], [group for group in point.model if group not in groups]
    most = 2 * (kept + np.array([likelihood.longest_step(group) for group in others])) + point.values[gone].max()
    values = np.clip(kept + inverse(point.information[np.ix_(~gone, ~gone)]) @ pull, 0.1 * kept, most)
    return dict(zip(others, values.tolist(), strict=True))
