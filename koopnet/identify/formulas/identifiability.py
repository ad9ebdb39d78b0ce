"""Structural identifiability: unknowns that no amount of such data would determine.

Examples are a and b in a*b*x, and the scale of a hidden state. The test is on the rank of the sensitivities of the
measured values, with the first state of each stretch left free.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from koopnet.dictionary.design import Formula
from koopnet.errors import listing
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.candidates.candidate import Candidate
from koopnet.linalg import triangle
from koopnet.statespace.inference.likelihood import Fit
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.parameters import Constant, Parameters

# A singular value of the normalised sensitivities below `DEPENDENT` counts as zero. `ACCURACY` is asked of the solver.
DEPENDENT, ACCURACY = 1e-8, 1e-8
# A parameter is not part of a null direction if its component there is below this.
APART = 1e-4
# A stretch has the rows of one period, within these limits. Over longer ones chaos would swamp all but one direction.
STRETCH = 30, 500


def with_flat_directions(candidate: Candidate) -> Candidate:
    """Find the unidentifiable directions, fix one unknown for each, and warn of them."""
    formula, fit = candidate.task.spec.formula, candidate.fit
    assert formula is not None
    if len(fit.theta.fixed) > len(candidate.prior.fixed):  # the first fit has already fixed some unknowns
        fit = replace(fit, theta=candidate.prior.parameters(fit.theta.entries), around=None)
    null, keys = null_directions(candidate.problem, fit), fit.theta.keys
    if (fit := held(fit, null)) is not candidate.fit:
        candidate = replace(candidate, fit=optimise(candidate.likelihood, fit))
    flat = tuple({key: float(step) for key, step in zip(keys, direction, strict=True) if step} for direction in null)
    names = [own.name for k, own in enumerate(formula.unknowns) if any(Constant(k) in direction for direction in flat)]
    if not names:
        return replace(candidate, flat=flat)
    others = (own for own in candidate.doubts if own.code != "competing_values")
    return replace(candidate, flat=flat, doubts=(unidentifiable(formula, names, len(null)), *others))


def unidentifiable(formula: Formula, names: list[str], count: int) -> Diagnostic:
    """Warn of unknowns that move along so many flat directions, and of one that may be a misspelt variable."""
    variables = {name.casefold(): name for name in (*formula.states, *formula.inputs)}
    slips = (f" Or does {name} mean the variable {own}?" for name in names if (own := variables.get(name.casefold())))
    return Diagnostic.of("unidentifiable", names=listing(names), count=count, hint=next(slips, ""))


def held(fit: Fit, null: np.ndarray) -> Fit:
    """Return the fit with one unknown fixed for each null direction, along which an optimiser would only drift."""
    theta = fit.theta
    if not (shares := null * theta.is_constant / (np.abs(theta.values) + 1e-100)).any():
        return fit
    shares = shares / (np.abs(shares).max(axis=1, keepdims=True) + 1e-300)
    _, upper, pivots = qr(shares, pivoting=True)
    still = {theta.keys[p]: float(theta.values[p]) for p in pivots[: np.sum(np.abs(np.diag(upper)) > 1e-12)]}
    return replace(fit, theta=Parameters.of(theta.entries, theta.fixed | still), around=None)


def null_directions(problem: Problem, fit: Fit) -> np.ndarray:
    """Return the unidentifiable directions as (directions, parameters), scaled to the sizes of the parameters."""
    count = len(fit.theta)
    if not count or not np.isfinite(fit.theta.values).all():
        return np.zeros((0, count))
    rows, sizes = _sensitivities(problem, fit)
    if len(rows) < count or not np.isfinite(rows).all():
        return np.zeros((0, count))
    sizes[sizes == 0] = 1.0
    sums, free = problem.prior.sums, np.eye(count)
    if sums is not None and not sums.imbalance(fit.theta.weights):  # only changes that keep the sums count
        free = np.linalg.qr(sums.fluxes(fit.theta).mixing * sizes[:, None])[0]
    _, values, right = np.linalg.svd(triangle(rows / sizes @ free))
    null = right[values < DEPENDENT] @ free.T
    null = np.where(np.abs(null) > APART, null, 0.0) / sizes
    natural = np.where(fit.theta.values == 0, 1 / sizes, np.abs(fit.theta.values))
    return null / np.abs(null / natural).max(axis=1, keepdims=True)


def _sensitivities(problem: Problem, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the sensitivities with the effect of the first states projected out, and their norms before that."""
    data, theta, d = problem.data, fit.theta, problem.data.states
    if data.measured.all():
        ends, _, forcing = problem.step.linearized(data, theta, fit.states, ACCURACY)
        rows = (forcing / data.scale[:, None])[np.isfinite(ends[:, 0])].reshape(-1, len(theta))
        return rows, np.linalg.norm(rows, axis=0)
    data = data.cut(int(np.clip(data.turn, *STRETCH)))
    edges = np.searchsorted(data.run, np.arange(data.run[-1] + 2))
    stretches = list(map(slice, edges[:-1], edges[1:]))
    states = np.vstack([problem.step.free_run(data, theta, fit.states[own][0], own, ACCURACY) for own in stretches])
    reached = np.isfinite(states).all(axis=1)
    states = np.where(reached[:, None], states, fit.states)
    ends, transitions, forcing = problem.step.linearized(data, theta, states, ACCURACY)
    reached &= (data.position == 0) | np.roll(np.isfinite(ends[:, 0]), 1)
    slopes = np.zeros((len(states), d, d + len(theta)))
    slopes[data.position == 0, :, :d] = np.diag(data.scale)
    slopes[False if data.known is None else data.known] = 0.0
    for position in range(1, data.position.max() + 1):
        before = np.flatnonzero(data.position == position) - 1
        slopes[before + 1] = transitions[before] @ slopes[before]
        slopes[before + 1, :, d:] += forcing[before]
    seen, slopes = np.isfinite(data.values) & reached[:, None], np.nan_to_num(slopes) / data.scale[:, None]
    left, whole = [], []
    for own in stretches:
        by_state, by_theta = np.hsplit(slopes[own][seen[own]], [d])
        by_state = by_state / (np.linalg.norm(by_state, axis=0) + 1e-300)
        left.append(by_theta - by_state @ np.linalg.lstsq(by_state, by_theta, rcond=DEPENDENT)[0])
        whole.append(by_theta)
    return np.vstack(left), np.linalg.norm(np.vstack(whole), axis=0)
