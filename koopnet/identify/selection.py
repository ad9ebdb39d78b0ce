"""Adding, dropping and exchanging terms by likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from koopnet.identify import kalman
from koopnet.identify.collocation import Collocation
from koopnet.identify.shooting import Fit, Shooting, Tangent
from koopnet.identify.subsets import Regression

# The most weights in one linearised problem, and the most entries in its matrix (400 MB).
MOST_WEIGHTS = 520
MOST_ENTRIES = 50_000_000
EXACT_ENTRIES = 3_000_000
MOST_ROUNDS = 12
# Equations that are far off, and gain less than this for each value in a round, are not going to arrive.
SLOW_GAIN = 0.05
# Backward elimination starts from all terms up to each degree, while they are at most this many.
MOST_ELIMINATED = 150
# Over long stretches the flow is far from linear in the weights, which can hide a much sparser subset. So the
# search is repeated with a process error of this share of the noise variance, which shortens them.
SLACK = 0.1
# Subsets that are refined in a round before it is given up.
TRIALS = 3


@dataclass(frozen=True, eq=False)
class Survey:
    """The problem for all candidates, linearised about a fit. `active` are the columns of the fit's own terms."""

    tangent: Tangent
    problem: Regression
    active: np.ndarray


def survey(shooting: Shooting, fit: Fit, *, wide: bool = True) -> Survey:
    """Linearise in the fit's own terms and, if `wide`, in as many other candidates as there is room for."""
    active = shooting.pool.active(shooting.pool.weights(fit.entries))
    varied = _shortlist(shooting, fit, active) if wide else active
    return _surveyed(shooting, fit, shooting.tangent(fit, varied), np.flatnonzero(active[varied]))


def _surveyed(shooting: Shooting, fit: Fit, tangent: Tangent, active: np.ndarray) -> Survey:
    passed = kalman.forward(tangent.linear, fit.noise, fit.process)
    return Survey(tangent, shooting.regression(fit, tangent, passed), active)


def _shortlist(shooting: Shooting, fit: Fit, active: np.ndarray) -> np.ndarray:
    """All free weights or, if they are too many, those that a regression on single steps finds most promising."""
    data, pool = shooting.data, shooting.pool
    room = min(MOST_WEIGHTS, MOST_ENTRIES // data.values.size)
    if pool.free.sum() <= room:
        return pool.free
    steps, varied = Collocation(data, shooting.compiler, pool), active.copy()
    miss = float(np.sqrt(np.mean((fit.noise + fit.process) / data.scale**2)))
    for i, problem in enumerate(steps.regressions(*steps.follow(pool.weights(fit.entries), miss))):
        free = np.flatnonzero(pool.free[i])
        promise = problem.moves(np.flatnonzero(active[i, free]))[1][:, :-1].min(axis=0)
        varied[i, free[np.argsort(promise, kind="stable")[: max((room - active.sum()) // data.states, 1)]]] = True
    return varied


def select(shooting: Shooting, fit: Fit, seen: set[frozenset]) -> Fit:
    """From a settled fit, move to better subsets until none is found. `seen` collects those already tried."""
    for _ in range(MOST_ROUNDS):
        if not np.isfinite(fit.score):
            break
        seen.add(frozenset(fit.entries))
        for trial in _proposals(shooting, fit):
            if frozenset(trial.entries) not in seen:
                seen.add(frozenset(trial.entries))
                exact = shooting.exact(fit)
                trial = shooting.settle(trial, np.inf if exact else fit.score)
                if trial.score < fit.score or (exact and shooting.exact(trial)):
                    gain, fit = fit.score - trial.score, trial
                    if shooting.leeway(fit) > 1 and gain < SLOW_GAIN * shooting.data.count:
                        return fit
                    break
        else:
            break
    return fit


def _proposals(shooting: Shooting, fit: Fit) -> Iterator[Fit]:
    """Other subsets that the linearised problem prefers, each with its weights and states."""
    exact = shooting.exact(fit)
    # Exact equations can only lose terms, or trade them for simpler ones, which is not worth a large problem.
    around = survey(shooting, fit, wide=not exact or shooting.pool.free.sum() * fit.states.size < EXACT_ENTRIES)
    yield from _better(shooting, fit, around, TRIALS)
    if not exact and (fit.process < SLACK * fit.noise).any():
        slack = replace(fit, process=np.maximum(fit.process, SLACK * fit.noise))
        loose = _surveyed(shooting, slack, around.tangent, around.active)
        yield from (trial for trial in _better(shooting, slack, loose, 1) if len(trial.entries) < len(fit.entries))


def _better(shooting: Shooting, fit: Fit, around: Survey, most: int) -> Iterator[Fit]:
    pool, problem, varied = shooting.pool, around.problem, around.tangent.varied
    costs = np.broadcast_to(pool.costs, varied.shape)[varied]
    degrees = [np.flatnonzero(costs <= cost) for cost in np.unique(costs)]
    starts = [around.active, np.arange(0), *(columns for columns in degrees if len(columns) <= MOST_ELIMINATED)]
    now, current = problem.score(around.active), pool.weights(fit.entries)[varied]
    for subset in problem.search(starts)[:most]:
        if problem.score(subset) < now - 1e-3:
            weights = pool.fixed.copy()
            weights[varied] = problem.solve(subset)
            moved = shooting.stepped(fit, around.tangent, weights[varied] - current)
            yield replace(moved, entries=pool.entries(weights))
