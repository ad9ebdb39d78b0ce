"""The stages that choose how the inputs act: their interpolation, their dead times, and direct feedthrough."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import scipy

from koopnet.dynamics.inputs import KINDS
from koopnet.identify.candidates.candidate import Candidate
from koopnet.identify.candidates.compare import likelier
from koopnet.identify.terms.refinement import afresh, refitted
from koopnet.identify.terms.selection import select
from koopnet.statespace.data.observations import Observations

# Feedthrough below this many standard deviations of a reading only mimics a delay.
LEAST_FEEDTHROUGH = 0.05


def _changed(data: Observations, inputs: list[int], **changes: Any) -> Observations:
    return data.with_inputs(
        [replace(how, **changes) if k in inputs else how for k, how in enumerate(data.interpolation)]
    )


def _kept(best: Candidate, other: Candidate) -> Candidate:
    other.noted(f"inputs {'; '.join(map(str, other.data.interpolation))}")
    return other if likelier(other, best) else best


def with_interpolation(best: Candidate) -> Candidate:
    """Try held, linear and cubic inputs: first all inputs together, and then each by itself."""
    varying = best.data.varying_inputs if best.task.spec.interpolation is None else []
    groups, tried = [varying, *([k] for k in varying)], {best.data.interpolation}
    for inputs, kind in product(groups + groups[1:], KINDS):  # one input's choice can change another's
        data = _changed(best.data, inputs, kind=kind) if inputs and not best.fit.exact else best.data
        if data.interpolation not in tried and not best.task.trace.exhausted:
            tried.add(data.interpolation)
            best = _kept(best, refitted(best, data, rounds=2))
    return best


def with_feedthrough(candidate: Candidate) -> Candidate:
    """Let the sensors read the inputs directly, if that accounts for a sizeable part of a reading."""
    data, sensors = candidate.data, candidate.prior.feedthrough(candidate.data.measured)
    fit = select(candidate.likelihood, candidate.fit, sensors, 1)
    sizes = (
        abs(w) * data.points[:, key.term[0][0]].std() / data.scale[key.state] for key, w in fit.theta.sensors.items()
    )
    if max(sizes, default=0.0) < LEAST_FEEDTHROUGH:
        return candidate
    other = refitted(replace(candidate, fit=fit, library=candidate.library + sensors), data)
    return with_interpolation(other.noted("direct feedthrough"))


def with_dead_times(best: Candidate) -> Candidate:
    """Find each input's dead time: from the lag at which it best explains the steps, and then by likelihood."""
    for k in best.data.varying_inputs:
        if best.explains or best.task.trace.exhausted:
            break
        before, data, lag = best, best.data, _best_lag(best.data, k)
        # A rough dead time is only tuned if it improves the score by the penalty of one term.
        bar = before.fit.score - before.likelihood.redundancy(before.fit) * before.prior.penalty((), data.count)
        for kind in ("held", "cubic") if lag and not best.task.spec.interpolation else [data.interpolation[k].kind]:
            delayed = _changed(data, [k], kind=kind, dead_time=data.usual_step * max(lag, 0.5))
            other = afresh(before, replace(before.problem, data=delayed)) if lag else refitted(before, delayed, 1)
            if other.fit.score < bar and not best.fit.exact:
                best = _kept(best, _tuned(other, k, lag))
        best = best if best is before else with_interpolation(best)
    return best


def _tuned(best: Candidate, k: int, lag: int) -> Candidate:
    """Find the likeliest dead time near `lag` steps. It is a whole number of steps if that is as likely."""
    rough, trace = best, best.task.trace

    def at(steps: float, rounds: int = 0) -> Candidate:
        return refitted(rough, _changed(rough.data, [k], dead_time=float(rough.data.usual_step * steps)), rounds)

    def score(steps: float) -> float:
        return rough.fit.score if trace.exhausted else at(steps).fit.score

    if rough.fit.exact or trace.exhausted:
        return rough
    bounds = max(lag / 2 - 1, 0), 1.5 * lag + 1
    # A systematic misfit blurs the dead time, and each digit costs several fits.
    precision = 0.03 * (bounds[1] - bounds[0]) if rough.likelihood.redundancy(rough.fit) > 1 and lag > 3 else 0.003
    steps = scipy.optimize.minimize_scalar(score, bounds=bounds, options={"xatol": precision}).x
    for other in (at(steps, 12), at(round(steps), 12)):
        best = other if likelier(other, best) else best
    return best


def _best_lag(data: Observations, k: int) -> int:
    """Return the lag, up to about half a period, at which the input best explains the steps, given the states."""
    most = min(max(data.turn // 2, 10), int(np.bincount(data.run).max()) // 4)
    rows = data.steps[data.position[data.steps] >= most][:5000]
    if len(rows) < 2 * data.states + 10:
        return 0
    states = data.points[:, : data.states] / data.scale  # fitted hidden states would have absorbed the delay
    lengths = data.durations[rows, None] / data.usual_step
    basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), states[rows] + states[rows + 1]]) * lengths)[0]
    lags = np.unique(np.linspace(0, most, 200).round().astype(int))
    clock = np.append(0.0, np.cumsum(data.durations)[:-1]) / data.usual_step
    # The step in which each delayed midpoint lies, within the same run.
    earlier = np.searchsorted(clock, clock[rows, None] + lengths / 2 - lags, side="right") - 1
    earlier = np.maximum(earlier, (rows - data.position[rows])[:, None])
    mean = (
        data.points[:, data.states + k]
        + (data.interpolation[k].kind != "held") * np.diff(data.points[:, data.states + k], append=0) / 2
    )
    changes, inputs = (
        part - basis @ (basis.T @ part) for part in (states[rows + 1] - states[rows], mean[earlier] * lengths)
    )
    correlations = (changes.T @ inputs) ** 2 / (
        np.outer(np.sum(changes**2, axis=0), np.sum(inputs**2, axis=0)) + 1e-300
    )
    return int(lags[np.argmin(np.log(1 + 1e-12 - correlations).sum(axis=0))])
