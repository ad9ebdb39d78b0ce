"""The search for equations: which drafts to make and refine, in what order, and when to stop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopnet.identify.candidates import Pool, Prior
from koopnet.identify.collocation import Collocation, Draft
from koopnet.identify.drafts import ROUNDS, Drafter
from koopnet.identify.logarithm import logarithm_start
from koopnet.identify.observations import Observations
from koopnet.identify.residuals import Residuals, residuals
from koopnet.identify.selection import select, survey
from koopnet.identify.shooting import Fit, Shooting

# The likelihood costs rows · d² · (weights + d) for each stage; beyond this, drafts are final.
MOST_WORK = 2e8
# Pools of up to this many terms are drafted before anything is refined; larger ones only when that fails.
QUICK_TERMS = 130
# A draft whose miss is within this factor of the best one's is refined before those of higher degree.
COMPETITIVE = 2.0
# Further attempts end once this many in a row have not lowered the score by this much for each value.
FRUITLESS = 4
PROGRESS = 0.05
# One such attempt is enough for dense equations, which are slow to refine, if they miss by under this share of a step.
CLOSE = 0.1
# A systematic misfit counts as one independent value for each standard deviation that the state travels, within
# these limits for each state. A term that carries this share of the signal's variance is worth having regardless.
SYSTEMATIC_VALUES = (50, 200)
EVIDENT_SHARE = 1e-4
# A systematic misfit below this share of a step is an integrator's error. Spurious terms can mimic much of that,
# so it counts as so few values that a term must explain most of it.
NUMERICAL = 1e-3
NUMERICAL_VALUES = 10
# Larger misses in up to this share of the steps are faults in the data, not in the equations.
FEW_OUTLIERS = 0.1
# More terms than this in the average equation may be fitting a systematic error until it looks like noise.
DENSE = 6
# They are given up for half as many, if those miss by less than twice as much, plus this share of a step.
SLIGHT = 0.03


@dataclass(frozen=True, eq=False)
class Refined:
    """The outcome of a search by likelihood."""

    shooting: Shooting
    fit: Fit
    residuals: Residuals

    @classmethod
    def of(cls, shooting: Shooting, fit: Fit) -> "Refined":
        return cls(shooting, fit, residuals(shooting, fit))

    @property
    def explains(self) -> bool:
        """Whether nothing is left but an integrator's error or independent noise."""
        return (self.fit.converged and self.residuals.white) or self.numerical

    @property
    def close(self) -> bool:
        """Whether the fit follows the motion, so that another attempt can change details at most."""
        return not self.residuals.failures and self.shooting.relative_error(self.fit) < CLOSE

    @property
    def dense(self) -> bool:
        return len(self.fit.entries) > DENSE * self.shooting.data.states

    @property
    def numerical(self) -> bool:
        """Whether the misfit is tiny but not white, as an integrator's error is."""
        shooting, left = self.shooting, self.residuals
        tiny = shooting.relative_error(self.fit) < NUMERICAL and not left.failures and np.isfinite(self.fit.score)
        throughout = left.worst_miss < NUMERICAL or left.outliers < FEW_OUTLIERS * len(shooting.data.steps)
        return bool(tiny and throughout and (shooting.exact(self.fit) or not left.white))


@dataclass(frozen=True, eq=False)
class Drafted:
    """The outcome of a search in too many variables for the likelihood."""

    collocation: Collocation
    draft: Draft


def discover(data: Observations, prior: Prior, top_degree: int, advance: Callable[[], object]) -> Refined | Drafted:
    """The best equations of total degree up to `top_degree`."""
    drafter = Drafter(data, prior, top_degree, advance)
    affordable = MOST_WORK / (data.values.size * data.states) - data.states  # weights
    drafts = _first_drafts(drafter, everything=affordable < 4 * data.states)
    best = min((draft for _, draft in drafts), key=lambda draft: draft.score)
    if affordable < max(4 * data.states, min(len(draft.entries) for _, draft in drafts)):
        collocation = Collocation(data, drafter.compiler, drafter.own_pool(best.entries))
        return _thresholded(drafter, Drafted(collocation, collocation.run(best.entries, ROUNDS, best.miss)))

    refinements = _refinements(drafter, drafts)
    found = next(refinements)
    if not found.explains and found.residuals.systematic and (coarser := data.coarsened()) is not None:
        sparse = Drafter(coarser, prior, top_degree, advance)
        own = drafter.own_pool(found.fit.entries) if not sparse.levels else max(sparse.levels.items())[1]
        hint = own, sparse.draft(own, found.fit.entries, 0)
        other = _best(_refinements(sparse, [hint, *_first_drafts(sparse, everything=False)]))
        if other.explains:  # then the first attempt may simply have failed, and every row is worth having
            pool = other.shooting.pool
            found = next(_refinements(drafter, [(pool, drafter.draft(pool, other.fit.entries, 0))]))
        found = found if found.explains else other
    elif not found.explains:
        found = _best(refinements, found)
    return _thresholded(drafter, _sparser(drafter, _cautious(found)))


def _first_drafts(drafter: Drafter, everything: bool) -> list[tuple[Pool, Draft]]:
    """A draft for each degree until one is complete: only the quick ones, unless `everything` is asked for."""
    drafts: list[tuple[Pool, Draft]] = []
    for pool in drafter.levels.values():
        if drafts and len(pool.terms) > QUICK_TERMS and not everything:
            return drafts
        drafts.append((pool, drafter.draft(pool)))
        if drafter.complete(drafts[-1][1]):
            return drafts
    if not drafts or (everything and drafter.can_grow):
        drafts.append(drafter.grown(drafts[-1][1] if drafts else None))
    return drafts


def _attempts(drafter: Drafter, drafts: list[tuple[Pool, Draft]]) -> Iterator[tuple[Pool, Draft]]:
    """Drafts in the order in which they are worth refining. The later ones are only made if they are reached."""
    best = min((draft for _, draft in drafts), key=lambda draft: draft.miss)
    ranked = sorted(drafts, key=lambda drafted: drafted[1].miss > COMPETITIVE * best.miss)
    later = [pool for pool in drafter.levels.values() if all(pool is not own for own, _ in drafts)]
    yield ranked[0]
    yield from ((pool, drafter.draft(pool)) for pool in later[:1])
    if drafter.levels and drafter.can_grow:
        yield drafter.grown(best)
    for degree, pool in list(drafter.levels.items())[:2]:
        if (start := logarithm_start(drafter.data, drafter.dictionary, degree)) is not None:
            yield pool, drafter.draft(pool, start)
        yield from ranked[degree - 1 : degree]
    yield from ranked[3:]
    yield from ((pool, drafter.draft(pool)) for pool in later[1:])


def _refinements(drafter: Drafter, drafts: list[tuple[Pool, Draft]]) -> Iterator[Refined]:
    """Each attempt refined on its own pool and then, unless it is exact or beaten, on the widest."""
    seen: set[frozenset] = set()
    best = np.inf
    widest = max(drafter.levels.items())[1] if drafter.levels else None
    for pool, draft in _attempts(drafter, drafts):
        shooting = Shooting(drafter.data, drafter.compiler, pool)
        fit = _selected(shooting, shooting.settle(shooting.start(draft)), seen)
        promising = fit.score < best - 1 and not shooting.exact(fit)
        if promising and widest and widest is not pool and {term for _, term in fit.entries} <= set(widest.terms):
            shooting = Shooting(drafter.data, drafter.compiler, widest)
            fit = _selected(shooting, fit, seen)
        best = min(best, fit.score)
        drafter.advance()
        yield Refined.of(shooting, fit)


def _selected(shooting: Shooting, fit: Fit, seen: set[frozenset]) -> Fit:
    """The best subset, unless only an integrator's error is left, on which `_cautious` must choose."""
    precise = shooting.relative_error(fit) < NUMERICAL and not shooting.exact(fit)
    return fit if precise and Refined.of(shooting, fit).numerical else select(shooting, fit, seen)


def _best(refinements: Iterator[Refined], best: Refined | None = None) -> Refined:
    """The best of these, taken until one explains the data or several in a row bring nothing."""
    best, idle = best or next(refinements), 0
    while (
        not best.explains
        and idle < (1 if best.dense and best.close else FRUITLESS)
        and (found := next(refinements, None)) is not None
    ):
        idle = 0 if found.fit.score < best.fit.score - PROGRESS * best.shooting.data.count else idle + 1
        best = found if found.fit.score < best.fit.score else best
    return best


def _caution(found: Refined) -> float:
    """The factor on the price of a term that makes up for a systematic misfit, beside which anything is significant."""
    shooting, data = found.shooting, found.shooting.data
    values = np.clip(len(data.steps) * data.move(1).mean(), *np.multiply(SYSTEMATIC_VALUES, data.states))
    values = NUMERICAL_VALUES * data.states if found.numerical else values
    signal = np.sum(survey(shooting, found.fit, wide=False).problem.matrix[:, -1] ** 2)
    price = shooting.pool.prices(data.count).max()
    return max(found.residuals.memory, min(data.count / values, EVIDENT_SHARE * signal / price))


def _cautious(found: Refined) -> Refined:
    """Select again at higher prices, if the misfit is systematic."""
    shooting, fit = found.shooting, found.fit
    if shooting.exact(fit) or not np.isfinite(fit.score):
        return found
    caution = _caution(found) if found.residuals.process_share or found.numerical else found.residuals.memory
    if caution <= 1 and not found.numerical:
        return found
    shooting = Shooting(shooting.data, shooting.compiler, shooting.pool, caution)
    return Refined.of(shooting, select(shooting, shooting.settle(fit), set()))


def _sparser(drafter: Drafter, found: Refined) -> Refined:
    """For dense equations, look again from the first degree up, at the prices of a systematic misfit."""
    data, size = found.shooting.data, len(found.fit.entries)
    if not found.dense or found.shooting.exact(found.fit) or not np.isfinite(found.fit.score):
        return found
    caution, again = _caution(found), Drafter(data, drafter.prior, drafter.top, drafter.advance)

    def error(fit: Fit) -> float:
        """Of the median state, as a share of its change over a step: one that barely moves should not decide."""
        return float(np.median(np.sqrt(fit.noise + fit.process) / (data.scale * data.move(1))))

    for pool in [again.prior.pool([again.dictionary.up_to(1)] * data.states), *again.levels.values()]:
        if len(pool.terms) <= QUICK_TERMS:
            shooting = Shooting(data, again.compiler, pool, caution)
            fit = select(shooting, shooting.settle(shooting.start(again.draft(pool))), set())
            if 2 * len(fit.entries) <= size and error(fit) < SLIGHT + 2 * error(found.fit) and np.isfinite(fit.score):
                return Refined.of(shooting, fit)
    return found


def _thresholded(drafter: Drafter, found: Refined | Drafted) -> Refined | Drafted:
    """Drop the fitted weights below the user's threshold and refit the rest, until none is below it."""
    prior = drafter.prior
    while True:
        entries = found.fit.entries if isinstance(found, Refined) else found.draft.entries
        kept = {key: w for key, w in entries.items() if abs(w) >= prior.threshold or key in prior.fixed}
        if len(kept) == len(entries):
            return found
        pool = drafter.own_pool(kept)
        pool = replace(pool, free=pool.active(pool.weights(kept)))
        if isinstance(found, Refined):
            shooting = Shooting(found.shooting.data, drafter.compiler, pool)
            found = Refined.of(shooting, shooting.settle(replace(found.fit, entries=kept)))
        else:
            collocation = Collocation(drafter.data, drafter.compiler, pool)
            found = Drafted(collocation, collocation.run(kept, ROUNDS))
