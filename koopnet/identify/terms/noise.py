"""The stages for noise that grows with the signal, and for noise that is correlated from row to row."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import likelier
from koopnet.identify.terms.refinement import afresh, refitted
from koopnet.statespace.data.observations import Growth
from koopnet.statespace.inference.residuals import TOLERATED_MEMORY


def growth_obstacle(candidate: Candidate) -> str | None:
    """Return any reason to skip the stage. A systematic misfit also grows with the signal, and would mimic noise."""
    if candidate.data.usual_run < 3:
        return "the runs are too short"
    if not candidate.fit.converged or candidate.numerical:
        return "the misfit is not mainly noise"
    left = candidate.residuals
    return "the misfit is not mainly noise" if left.memory > TOLERATED_MEMORY or left.process_share > 0.7 else None


def with_noise_growth(candidate: Candidate) -> Candidate:
    """Try noise whose variance grows with the signal: linearly, as for counts, or quadratically, as relative noise."""
    best = candidate
    for _ in range(3):  # innovations from a poor first fit overstate the floor of the noise
        data = best.data
        if best.fit.exact or best.numerical or (growth := tuple(_likeliest_growth(best))) == data.growth:
            break
        if best.task.trace.exhausted:
            break
        grown = data.with_growth(growth, data.levels)
        fresh, other = afresh(best, replace(best.problem, data=grown)), refitted(best, grown)
        other = other if likelier(other, fresh) else fresh
        if not other.residuals.systematic:  # the fitted states are then better levels than the noisy data
            other = refitted(other, data.with_growth(growth, other.fit.states))
        other.noted(f"noise {', '.join(map(str, growth))}")
        if not likelier(other, best, 0.0 if best is candidate else best.prior.penalty((), data.count)):
            break
        best = other
    return candidate if best is candidate or best.residuals.systematic else best


def thinning_obstacle(candidate: Candidate) -> str | None:
    if not candidate.residuals.systematic:
        return "the residuals are not correlated"
    return "no rows can be skipped" if candidate.data.thinned() is None else None


def on_thinned_data(candidate: Candidate) -> Candidate:
    """Skip rows, since noise that is correlated from row to row, as after a filter, is independent further apart."""
    data = candidate.data.thinned()
    assert data is not None
    candidate.task.trace.note("residuals are correlated", f"trying {len(data.values)} of the rows")
    other = afresh(candidate, replace(candidate.problem, data=data))
    return replace(other, method=f"{other.method}, on thinned data") if other.explains else candidate


def _likeliest_growth(candidate: Candidate) -> Iterator[Growth]:
    """Yield each state's variance function: the present one, unless another makes its innovations far likelier."""
    data, fit = candidate.problem.data, candidate.fit
    assert fit.linear is not None
    filtered = candidate.likelihood.filtered(fit.linear, fit.variances)
    for i, present in enumerate(data.growth):
        rows = np.flatnonzero((filtered.variances[:, i] > 0) & (data.position >= data.states // data.measured.sum()))
        rows = rows[:: len(rows) // 2000 + 1]
        squares = (filtered.innovations[rows, i]) ** 2
        levels = np.abs(data.levels[rows, i])
        if len(rows) < 20 or not levels.any():
            yield present
            continue
        top = float(levels.max())
        laws = [
            present,
            Growth(),
            *(Growth(power, top * 10.0**-k, top) for power, k in product((1, 2), range(1, 8))),
        ]
        profiles = np.array([law(levels) for law in laws])
        # The Laplace likelihood is used, so that a few outliers do not pass for growing noise.
        deviances = 2 * len(rows) * np.log(np.mean(np.sqrt(squares / profiles), axis=1) + 1e-300) + np.log(
            profiles
        ).sum(axis=1)
        yield laws[int(np.argmin(deviances + math.log(len(rows)) * 2 * (np.arange(len(laws)) > 0)))]
