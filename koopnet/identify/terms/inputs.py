"""The observation model: how the inputs run between samples, and how the noise grows with the signal.

Each alternative is fitted and kept if its score is lower by the penalty of a term, so a tie changes nothing.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import scipy

from koopnet.dynamics.inputs import KINDS
from koopnet.identify.candidate import Refined
from koopnet.identify.terms.selection import select
from koopnet.statespace.data.observations import Growth, Observations
from koopnet.statespace.inference.likelihood import Likelihood
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.inference.residuals import TOLERATED_MEMORY
from koopnet.statespace.model.problem import Problem

# Makes a first fit of a problem from nothing.
Restart = Callable[[Problem], Refined]


def _refitted(found: Refined, data: Observations, rounds: int = 12) -> Refined:
    likelihood = Likelihood(replace(found.problem, data=data))
    return replace(
        found,
        likelihood=likelihood,
        fit=select(likelihood, optimise(likelihood, found.fit), found.library, rounds),
    )


def _penalty(found: Refined) -> float:
    return found.likelihood.redundancy(found.fit) * float(
        found.problem.prior.penalties([(0, ())], found.problem.data.count)[0]
    )


def _changed(data: Observations, inputs: list[int], **changes: Any) -> Observations:
    return data.with_inputs(
        [replace(how, **changes) if k in inputs else how for k, how in enumerate(data.interpolation)]
    )


def _varying(data: Observations) -> list[int]:
    """The inputs that change within a run, other than by feedback. A map does not look between its steps."""
    if data.discrete:
        return []
    inputs = data.points[:, data.states :]
    return np.flatnonzero((inputs[data.steps] != inputs[data.steps + 1]).any(axis=0) & ~data.feedback).tolist()


def _cost(found: Refined) -> float:
    """The score, with a penalty for each input that is not held, has a dead time, and has one of no whole steps."""
    data = found.problem.data
    steps = np.array([how.dead_time for how in data.interpolation]) / data.usual_step
    choices = (
        sum(how.kind != "held" for how in data.interpolation)
        + np.sum(steps > 0)
        + np.sum(np.abs(steps - steps.round()) > 1e-9)
    )
    return found.fit.score + float(choices * found.problem.prior.penalties([(0, ())], data.count)[0])


def _noted(found: Refined) -> Refined:
    found.problem.trace.note(f"inputs {'; '.join(map(str, found.problem.data.interpolation))}", found.outcome)
    return found


def with_interpolation(found: Refined) -> Refined:
    """Held, linear or cubic: first for all inputs together, and then for each."""
    varying = _varying(found.problem.data) if found.problem.choose_interpolation else []
    groups, tried = [varying, *([k] for k in varying)], {found.problem.data.interpolation}
    for inputs, kind in product(groups + groups[1:], KINDS):  # one input's choice can change another's
        data = _changed(found.problem.data, inputs, kind=kind) if inputs and not found.fit.exact else found.problem.data
        if data.interpolation not in tried and not found.problem.trace.exhausted:
            tried.add(data.interpolation)
            found = min(found, _noted(_refitted(found, data, rounds=2)), key=_cost)
    return found


def with_feedthrough(found: Refined) -> Refined:
    """Let the sensors read the inputs too, if that makes up a good part of a reading. A little only mimics a delay."""
    data = found.problem.data
    sensors = found.problem.prior.feedthrough(data.measured)
    if not any(sensors) or not _varying(data) or found.explains or found.problem.sensors:
        return found
    if found.problem.trace.exhausted:
        return found
    library = found.library[: data.states] + sensors
    other = replace(found, fit=select(found.likelihood, found.fit, ((),) * data.states + sensors, 1), library=library)
    sizes = [
        abs(w) * data.points[:, term[0][0]].std() / data.scale[row - data.states]
        for (row, term), w in other.fit.theta.entries.items()
        if row >= data.states
    ]
    if max(sizes, default=0.0) < 0.05:
        return found
    other = _refitted(other, data)
    found.problem.trace.note("direct feedthrough", other.outcome)
    return with_interpolation(other)


def with_dead_times(found: Refined, restart: Restart) -> Refined:
    """Each input's dead time, from the lag at which it best explains the steps, and then by likelihood."""
    for k in _varying(found.problem.data):
        if found.explains or found.problem.trace.exhausted:
            break
        before, data, lag = found, found.problem.data, _best_lag(found, k)
        choosing = before.problem.choose_interpolation and lag
        for kind in ("held", "cubic") if choosing else [data.interpolation[k].kind]:
            delayed = _changed(data, [k], kind=kind, dead_time=data.usual_step * max(lag, 0.5))
            other = restart(replace(before.problem, data=delayed)) if lag else _refitted(before, delayed, rounds=1)
            if other.fit.score < before.fit.score - _penalty(before) and not found.fit.exact:
                found = min(found, _noted(_tuned(other, k, lag)), key=_cost)
        found = found if found is before else with_interpolation(found)
    return found


def _tuned(found: Refined, k: int, lag: int) -> Refined:
    """The likeliest dead time near `lag` steps; a whole number of steps if that is as likely."""
    data = found.problem.data

    def at(steps: float, rounds: int = 0) -> Refined:
        return _refitted(found, _changed(data, [k], dead_time=float(data.usual_step * steps)), rounds)

    def score(steps: float) -> float:
        return found.fit.score if found.problem.trace.exhausted else at(steps).fit.score

    if found.fit.exact or found.problem.trace.exhausted:
        return found
    bounds = max(lag / 2 - 1, 0), 1.5 * lag + 1
    # A systematic misfit blurs the dead time, and each digit costs several fits.
    precision = 0.03 * (bounds[1] - bounds[0]) if found.likelihood.redundancy(found.fit) > 1 and lag > 3 else 0.003
    steps = scipy.optimize.minimize_scalar(score, bounds=bounds, options={"xatol": precision}).x
    return min(found, at(steps, 12), at(round(steps), 12), key=_cost)


def _best_lag(found: Refined, k: int) -> int:
    """The lag, up to half a turn, of the input's greatest partial correlation with the steps, given the states."""
    data = found.problem.data
    most = min(max(data.turn // 2, 10), int(np.bincount(data.run).max()) // 4)
    rows = data.steps[data.position[data.steps] >= most][:5000]
    if len(rows) < 2 * data.states + 10:
        return 0
    states = data.points[:, : data.states] / data.scale  # fitted hidden states would have taken up the delay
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


def with_noise_growth(found: Refined, restart: Restart) -> Refined:
    """Noise that is relative, or that of counts. A systematic misfit also grows with the signal, and is not noise."""
    best = found
    if (
        not found.fit.converged
        or found.residuals.memory > TOLERATED_MEMORY
        or found.residuals.process_share > 0.7
        or found.problem.data.usual_run < 3
    ):
        return found
    for _ in range(3):  # innovations from a poor first fit overstate the floor
        data = best.problem.data
        if best.fit.exact or best.numerical or (growth := tuple(_likeliest_growth(best))) == data.growth:
            break
        if found.problem.trace.exhausted:
            break
        grown = data.with_growth(growth, data.levels)
        other = min(restart(replace(best.problem, data=grown)), _refitted(best, grown), key=lambda own: own.fit.score)
        if not other.residuals.systematic:  # then the fitted states are better levels than the noisy data
            other = _refitted(other, data.with_growth(growth, other.fit.states))
        found.problem.trace.note(f"noise {', '.join(map(str, growth))}", other.outcome)
        if not other.fit.score < best.fit.score - _penalty(best):
            break
        best = other
    return found if best is found or best.residuals.systematic else best


def _likeliest_growth(found: Refined) -> Iterator[Growth]:
    """For each state, the present law, or another under which its innovations are far likelier."""
    data, fit = found.problem.data, found.fit
    assert fit.linear is not None
    filtered = found.likelihood.filtered(fit.linear, fit.variances)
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
        # Laplace's likelihood rather than Gauss's, so that a few outliers do not pass for a law.
        deviances = 2 * len(rows) * np.log(np.mean(np.sqrt(squares / profiles), axis=1) + 1e-300) + np.log(
            profiles
        ).sum(axis=1)
        yield laws[int(np.argmin(deviances + math.log(len(rows)) * 2 * (np.arange(len(laws)) > 0)))]
