"""Adding, dropping and exchanging terms by likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from koopnet.equations import kalman
from koopnet.equations.collocation import Collocation
from koopnet.equations.shooting import Fit, Shooting, Tangent
from koopnet.equations.subsets import Regression

# The most weights in one linearised problem, and the most entries in its matrix (400 MB).
MOST_WEIGHTS = 520
MOST_ENTRIES = 50_000_000
MOST_ROUNDS = 12
# Subsets that are refined in a round before it is given up.
TRIALS = 3


@dataclass(frozen=True, eq=False)
class Survey:
    """The problem for all candidates, linearised about a fit. `active` are the columns of the fit's own terms."""

    tangent: Tangent
    passed: kalman.Gains
    problem: Regression
    active: np.ndarray


def survey(shooting: Shooting, fit: Fit, *, wide: bool = True) -> Survey:
    """Linearise in the fit's own terms and, if `wide`, in as many other candidates as there is room for."""
    active = shooting.pool.active(shooting.pool.weights(fit.entries))
    varied = _shortlist(shooting, fit, active) if wide else active
    tangent = shooting.tangent(fit, varied)
    passed = kalman.forward(tangent.linear, fit.noise, fit.process)
    problem = shooting.regression(fit, tangent, passed)
    return Survey(tangent, passed, problem, np.flatnonzero(active[varied]))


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


def select(shooting: Shooting, fit: Fit, seen: set[frozenset], *, wide: bool = True) -> Fit:
    """From a settled fit, move to better subsets until none is found. `seen` collects those already tried."""
    pool = shooting.pool
    for _ in range(MOST_ROUNDS):
        if not np.isfinite(fit.score):
            break
        seen.add(frozenset(fit.entries))
        around = survey(shooting, fit, wide=wide)
        problem, varied = around.problem, around.tangent.varied
        costs = np.broadcast_to(pool.costs, varied.shape)[varied]
        starts = [around.active, np.arange(0)]
        starts += [np.flatnonzero(costs <= cost) for cost in np.unique(costs) if np.sum(costs <= cost) <= 150]
        subsets = problem.search(starts, thorough=True)
        now, current = problem.score(around.active), pool.weights(fit.entries)[varied]
        for subset in subsets[:TRIALS]:
            if problem.score(subset) > now - 1e-3:
                return fit
            weights = pool.fixed.copy()
            weights[varied] = problem.solve(subset)
            entries = pool.entries(weights)
            if frozenset(entries) in seen:
                continue
            seen.add(frozenset(entries))
            trial = replace(shooting.stepped(fit, around.tangent, weights[varied] - current), entries=entries)
            trial = shooting.settle(trial, fit.score)
            if trial.score < fit.score or (shooting.exact(trial) and shooting.exact(fit)):
                fit = trial
                break
        else:
            break
    return fit
