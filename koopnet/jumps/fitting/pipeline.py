"""The steps of `fit_jumps`: find the neighbours, select the terms, check on held-out pairs, and refit on all."""

import math
from collections.abc import Callable

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.jumps.fitting import checking
from koopnet.jumps.fitting.library import Library, Model
from koopnet.jumps.fitting.likelihood import Likelihood, Point, inverse
from koopnet.jumps.fitting.moments import Moments
from koopnet.jumps.fitting.neighbours import neighbours
from koopnet.jumps.fitting.report import Checks, Estimate, reported
from koopnet.jumps.fitting.search import Search
from koopnet.jumps.fitting.windows import EXACT_STATES, Windows
from koopnet.jumps.process import Process
from koopnet.jumps.snapshots import MISSING, Pairs, Snapshots

FEWEST_PAIRS = 10
# A gap this many times as long as nine tenths of the intervals is taken as a break in the record.
LONGEST_GAP = 30
# The pairs are cut into this many stretches, and every fifth is held out.
STRETCHES = 100
# Sites with more levels than this leave no room for a window, so their moments are fitted.
MOST_WINDOW_LEVELS = 6
# The first model of counts comes from about half this many moments.
FIRST_MOMENTS = 150_000
# Simulations take about this many jumps, but between these numbers of copies of the data.
JUMPS, FEWEST_COPIES, MOST_COPIES = 2e6, 3, 24
# The correction is made again while it changes the rates by more than this share, up to so many times.
SETTLED, MOST_CORRECTIONS = 0.04, 4
# With up to this many values the terms are selected again on all pairs, since a fifth more data may show more.
SMALL = 200_000
# The most constants whose observed information is taken by differences.
MOST_DIFFERENCES = 50


def fitted(snapshots: Snapshots, rng: np.random.Generator, show: Callable[[str], None]) -> Process:
    levels, counts = snapshots.space.levels, snapshots.counts
    is_small, by_moments = math.prod(levels) <= EXACT_STATES, max(levels) > MOST_WINDOW_LEVELS and any(counts)
    pairs = _pairs(snapshots, complete=is_small or by_moments)
    library = Library(snapshots, pairs, neighbours(pairs, levels, counts))
    held_out = np.arange(len(pairs)) * min(STRETCHES, len(pairs)) // len(pairs) % 5 == 2

    if by_moments:
        search = Search(library, Moments(library, pairs), show)
        stride = pairs.x.size * (len(levels) + 3) // FIRST_MOMENTS + 1
        search.likelihood.use(~held_out & (np.arange(len(pairs)) % stride == 0))
        model = search.from_reactions()
        search.likelihood.use(~held_out)
    if is_small or not by_moments:
        search = Search(library, Windows(library, pairs), show)
        search.likelihood.use(~held_out)
        model = search.run(model if by_moments else _counted(library), each_site=is_small)
    copies = _copies(library.process(model), pairs)
    if not is_small:
        model = _corrected(search, model, copies, rng)

    show("checking")
    tested = pairs[held_out][:: held_out.sum() * len(levels) // SMALL + 1]
    simulated = checking.successors(library.process(model), tested, max(copies // 2, 2), rng)
    search.likelihood.use(np.ones(len(pairs), bool))
    model = search.finished(search.run(model) if pairs.x.size <= SMALL else model)
    estimate, log_likelihood = _estimates(search.likelihood, model, copies)
    model, wider = estimate.model, _widened(search, estimate, copies)
    # No rate was fitted to the step before a pair, so all pairs can check for memory.
    sample = pairs[:: pairs.x.size // SMALL + 1]
    again = checking.successors(library.process(model), sample, max(copies // 3, 1), rng)
    checks = Checks(
        tested,
        simulated,
        checking.misfit(library, tested, simulated, memory=False),
        checking.misfit(library, sample, again, memory=True),
        checking.forgetful(library, pairs[:: pairs.x.size // (5 * SMALL) + 1]),
    )
    return reported(library, estimate, wider, log_likelihood, checks)


def _corrected(search: Search, model: Model, copies: int, rng: np.random.Generator) -> Model:
    """The best model once simulations have removed the bias of an approximate likelihood."""
    library, likelihood = search.library, search.likelihood
    for _ in range(MOST_CORRECTIONS):
        search.show("simulating")
        before = library.process(model)
        likelihood.correct(model, checking.successors(before, library.pairs, copies, rng))
        search.dispersion = (1 + 1 / copies) * _dispersion(likelihood, model)
        model = search.run(model)
        if _distance(before, library.process(model), library.pairs) < SETTLED:
            break
    return model


def _estimates(likelihood: Likelihood, model: Model, copies: int) -> tuple[Estimate, float]:
    """The final constants with their covariance, and the log-likelihood if it is exact."""
    point, covariance, step = _covariance(likelihood, model, copies)
    if isinstance(likelihood, Moments):  # its linearisations converge slowly, and a Newton step completes them
        model = dict(zip(model, np.maximum(point.values + step, point.values / 2).tolist(), strict=True))
    return Estimate(model, covariance), point.value if likelihood.exact else math.nan


def _widened(search: Search, estimate: Estimate, copies: int) -> Estimate:
    """The same rates as a wider model. Rules that were chosen for their fit would give too small errors."""
    if (model := search.widened(estimate.model)).keys() == estimate.model.keys():
        return estimate
    point, covariance, _ = _covariance(search.likelihood, model, copies)
    # The data say next to nothing of a state that they hardly visit, and its rate is then uncertain by its own size.
    shrink = np.where(point.values, np.fmin(point.values / np.sqrt(np.abs(np.diag(covariance)) + 1e-300), 1.0), 1.0)
    return Estimate(model, shrink * covariance * shrink[:, None])


def _covariance(likelihood: Likelihood, model: Model, copies: int) -> tuple[Point, np.ndarray, np.ndarray]:
    """The point, the covariance of its constants, and Newton's step from it."""
    point, spread = _inverse_information(likelihood, model)
    if likelihood.exact:
        return point, (spread + spread.T) / 2, spread @ point.score
    return point, spread @ likelihood.scatter(model) @ spread.T * (1 + 1 / copies), spread @ point.score


def _pairs(snapshots: Snapshots, *, complete: bool) -> Pairs:
    pairs = snapshots.pairs(complete=complete)
    if len(pairs) < FEWEST_PAIRS:
        whole = " without a missing value" * bool(complete and (snapshots.rows == MISSING).any())
        raise KoopnetError(
            f"the data have {len(pairs)} pairs of consecutive snapshots{whole}, which are too few to find and check "
            f"rates. At least {FEWEST_PAIRS} are needed. Rows are snapshots and columns are variables."
        )
    pairs = pairs[pairs.dt <= LONGEST_GAP * np.quantile(pairs.dt, 0.9)]
    if not ((pairs.x != pairs.y) & (pairs.x != MISSING) & (pairs.y != MISSING)).any():
        raise KoopnetError("no variable ever changes from one snapshot to the next, so the data show no jumps")
    return pairs


def _counted(library: Library) -> Model:
    """The first guess: each site jumps by itself, as often as its changes are counted."""
    pairs, rates = library.pairs[:: len(library.pairs) // 50_000 + 1], {}
    x, steps = pairs.x.T.copy(), np.where(pairs.y == MISSING, 0, pairs.y - pairs.x).T.copy()
    alone = {atom.moved[0] for atom in library.plain if len(atom.change) == 1}  # other sites keep a sum
    for atom in library.plain:
        first, last = atom.moved[0], atom.moved[-1]
        if first == last or (alone.isdisjoint(atom.moved) and last in library.neighbours.lattice[first]):
            exposed = np.all([x[site] != MISSING for site in atom.moved], axis=0) * pairs.dt
            exposed = exposed * math.prod(np.array(table)[x[site]] for site, table in library.tables(atom))
            changed = np.all([steps[site] == step for site, step in atom.change], axis=0) & (exposed > 0)
            rates[atom] = changed.sum() / max(exposed.sum(), 1e-300)
    model = {group: float(np.mean([rates[atom] for atom in group])) for group in library.families(rates)}
    model |= {frozenset([atom]): rates[atom] for atom in sorted(rates.keys() - frozenset().union(*model))}
    return {group: value for group, value in model.items() if value}


def _total_rates(process: Process, pairs: Pairs) -> dict[object, np.ndarray]:
    sample = pairs[:: len(pairs) // 500 + 1]
    return {jump.change: jump.rates(sample.filled) * sample.dt for jump in process.jumps}


def _copies(process: Process, pairs: Pairs) -> int:
    work = len(pairs) * (len(process.names) + sum(rates.mean() for rates in _total_rates(process, pairs).values()))
    return int(np.clip(JUMPS / work, FEWEST_COPIES, MOST_COPIES))


def _distance(first: Process, second: Process, pairs: Pairs) -> float:
    """The summed difference of two processes' rates in the data's states, as a share of their sum."""
    old, new = _total_rates(first, pairs), _total_rates(second, pairs)
    difference = sum(np.sum(abs(old.get(change, 0) - new.get(change, 0))) for change in old | new)
    return float(difference / max(sum(map(np.sum, old.values())), 1e-300))


def _dispersion(likelihood: Likelihood, model: Model) -> float:
    """How much more the score scatters than the information says, on average over the constants."""
    ratio = np.sum(inverse(likelihood.at(model).information) * likelihood.scatter(model)) / max(len(model), 1)
    return max(float(ratio), 1.0)


def _inverse_information(likelihood: Likelihood, model: Model) -> tuple[Point, np.ndarray]:
    """The point, and the inverse of the observed information, by differences of the score with nothing held fixed.

    The information from the scores stands in for many constants, for windows, and where the differences fail.
    """

    def at(each: Model) -> Point:
        likelihood.linearise(each)
        return likelihood.at(each)

    point = at(model)
    spread = inverse(point.information)
    if not 0 < len(model) <= MOST_DIFFERENCES or not (likelihood.exact or isinstance(likelihood, Moments)):
        return point, spread
    steps = 1e-3 / np.sqrt(np.maximum(point.diagonal, 1e-6 / np.where(point.values, point.values, 1.0) ** 2))
    shifted = [at(model | {group: model[group] + step}).score for group, step in zip(model, steps, strict=True)]
    slopes = (point.score - shifted).T / steps
    likelihood.linearise(model)
    ratios = np.linalg.eigvals(spread @ slopes).real if np.isfinite(slopes).all() else np.zeros(1)
    return point, np.linalg.inv(slopes) if ratios.min() > 0.02 else spread
