"""Two linear blocks in series, with a static curve between them: the start of a Wiener-Hammerstein model.

The first block is a filter of unit gain, whose output is v. The second is driven by v and by a few kinks of v, each
with its own residues, so that only the two denominators and the dead time are iterated. They start from each way to
share out the poles of a linear model, and then grow by one lag at a time. Either may have no pole, which
puts the curve at the input or in the sensor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from koopnet.dictionary.expressions import UNIT, variable
from koopnet.dynamics.inputs import Interpolation
from koopnet.identify.linear.modes import Fitter, Modes
from koopnet.identify.linear.orders import SLOW
from koopnet.identify.linear.structure import LOW_ORDER, StateSpace, Structure, in_derivatives
from koopnet.identify.request.task import Task
from koopnet.optimiser import LevenbergMarquardt, Linearised, minimise

# The kinks, in standard deviations of v from its mean.
KNOTS = np.array([-1.2, -0.4, 0.4, 1.2])
# So many of the first splits are refined. A block grows while that divides the error by this much.
STARTS, GROWTH = 3, 1.2
# Which of the two blocks have poles: in a Wiener model, a Hammerstein model, and one of both kinds.
KINDS = (True, False), (False, True), (True, True)
LINEAR = Interpolation("linear")


@dataclass(frozen=True, eq=False)
class Series:
    """Each block as the coefficients of its denominator 1 + c₁ s + c₂ s² + …, with s in steps, and the input."""

    blocks: tuple[np.ndarray, ...]
    how: Interpolation


def _poles(coefficients: np.ndarray, fitter: Fitter) -> np.ndarray:
    roots = np.roots([*coefficients[::-1], 1.0]).astype(complex)
    return fitter.bounded(roots[roots.imag >= 0] / fitter.data.usual_step)


def _denominator(poles: np.ndarray) -> np.ndarray:
    return np.atleast_1d(np.poly(np.append(poles, poles[poles.imag != 0].conj())).real)


def _first_states(series: Series, fitter: Fitter) -> np.ndarray:
    """Return v and its derivatives, (N, order), less the input's mean."""
    if not len(series.blocks[0]):
        return fitter.curves((series.how,))[:, :, 0].copy()
    poles = _poles(series.blocks[0], fitter)
    poles *= 1 + 1e-4 * np.arange(len(poles))  # equal poles have no residues
    denominator = _denominator(poles)
    residues = denominator[-1] / np.polyval(np.polyder(denominator), poles) * (1 + (poles.imag != 0))
    orders = np.arange(len(denominator) - 1)
    return (fitter.responses(poles, (series.how,))[:, :, 0] @ (residues * poles ** orders[:, None]).T).real


def _second_block(series: Series, fitter: Fitter, driving: np.ndarray) -> Modes:
    poles, how = _poles(series.blocks[1], fitter), (LINEAR,) * driving.shape[1]
    smooth = len(series.blocks[0]) > 0 or series.how.kind != "held"
    curves = np.stack([driving, smooth * np.diff(driving, axis=0, append=driving[-1:])], axis=2)
    return fitter.driven_by(how, curves).solved(Modes(poles, np.ones((1, len(poles)), dtype=complex), how))


def _residuals(series: Series, fitter: Fitter) -> np.ndarray:
    v = _first_states(series, fitter)[:, :1]
    driving = np.hstack([v := v / (v.std() + 1e-300), np.abs(v - KNOTS)])
    if len(series.blocks[1]):
        return _second_block(series, fitter, driving).residuals
    columns = np.nan_to_num(np.column_stack([driving, np.ones(len(v))])) * fitter.seen
    return fitter.values - columns @ np.linalg.lstsq(columns, fitter.values)[0]


def _refined(series: Series, fitter: Fitter) -> tuple[float, Series]:
    """Fit the logarithms of the coefficients and of any dead time, with derivatives by finite differences."""
    first, second = map(len, series.blocks)

    def at(values: np.ndarray) -> Series:
        *blocks, lag = np.split(np.exp(np.clip(values, -60, 60)), [first, first + second])
        return Series(tuple(blocks), replace(series.how, dead_time=min(float(lag.sum()), fitter.clock.max() / 2)))

    def evaluate(values: np.ndarray) -> Linearised[None] | None:
        left = _residuals(at(values), fitter).ravel()
        slopes = [(left - _residuals(at(values + step), fitter).ravel()) / 1e-4 for step in 1e-4 * np.eye(len(values))]
        return Linearised(values, left @ left, np.transpose(slopes), left, None) if np.isfinite(slopes).all() else None

    start = evaluate(np.log([*np.concatenate(series.blocks), *filter(None, [series.how.dead_time])]))
    if start is None:
        return np.inf, series
    method = LevenbergMarquardt(evaluate, lambda misfit: 0.01 * misfit, 1e-3)
    found = minimise(method, start, 12, lambda: fitter.trace.exhausted)[0]
    return float(np.sqrt(found.misfit / len(found.residual))), at(found.values)


def _splits(model: Modes, fitter: Fitter) -> Iterator[Series]:
    if (model.poles.real * fitter.clock.max() > -SLOW).any():  # such a mode only follows a drift
        return
    poles, every = model.poles * fitter.data.usual_step, range(len(model.poles))
    for share in (list(own) for count in range(len(poles) + 1) for own in combinations(every, count)):
        blocks = _denominator(poles[share]), _denominator(np.delete(poles, share))
        if max(map(len, blocks)) <= LOW_ORDER + 1:
            yield Series(tuple(own[:-1][::-1] / own[-1] for own in blocks), model.how[0])


def _longer(series: Series, step: float) -> Iterator[Series]:
    """Yield the series with one more lag in either block, which takes its time from any dead time."""
    lag = max(series.how.dead_time / 2, step)
    how = replace(series.how, dead_time=series.how.dead_time - lag if series.how.dead_time > 1.2 * lag else 0.0)
    for k, block in enumerate(series.blocks):
        if 0 < len(block) < LOW_ORDER:
            longer = np.convolve([1, *block], [1, lag / step])[1:]
            yield Series(tuple(longer if j == k else own for j, own in enumerate(series.blocks)), how)


def _grown(starts: list[Series], fitter: Fitter, bar: float) -> tuple[float, Series]:
    """Refine the best few starts, and let the best of those grow if its error is below the `bar`."""
    starts.sort(key=lambda series: np.nan_to_num(_residuals(series, fitter).std(), nan=np.inf))
    error, best = min((_refined(series, fitter) for series in starts[:STARTS]), key=_cost)
    while error < bar and not fitter.trace.exhausted:
        options = [_refined(series, fitter) for series in _longer(best, fitter.data.usual_step)]
        if (longer := min([(error, best), *options], key=_cost))[1] is best:
            break
        error, best = longer
    return error, best


def _cost(fit: tuple[float, Series]) -> float:
    return fit[0] * GROWTH ** sum(map(len, fit[1].blocks))


def in_series(task: Task, fitter: Fitter, models: list[Modes]) -> list[Structure]:
    """Return the pairs of blocks between which a curve explains much, still without that curve."""
    starts, bar = [series for model in models for series in _splits(model, fitter)], 0.9 * models[0].error
    # The first block's first state is not fitted, so its transient is left out.
    later = Fitter(fitter.after(-3 / models[0].poles.real.max()), task.trace)
    kinds = ([own for own in starts if tuple(map(bool, map(len, own.blocks))) == kind] for kind in KINDS)
    fits = [_grown(own, later, bar) for own in kinds if own]
    for error, own in fits:
        task.trace.note("blocks in series", f"orders {len(own.blocks[0])} and {len(own.blocks[1])}, off by {error:.2%}")
    return [_written(fit[1], task, fitter) for fit in fits if fit[0] < bar and _cost(fit) < 1.5 * min(map(_cost, fits))]


def _written(series: Series, task: Task, fitter: Fitter) -> Structure:
    states, denominator = _first_states(series, fitter), _denominator(_poles(series.blocks[0], fitter))
    if len(series.blocks[1]):
        found = in_derivatives(StateSpace.of(_second_block(series, fitter, states[:, :1]), fitter), task, (series.how,))
    else:
        slope, offset = np.polyfit(states[:, 0] + fitter.levels[0], task.data.points[:, 0], 1).tolist()
        weights = {(0, variable(1)): slope, (0, UNIT): offset}
        found = Structure((), weights, frozenset(), frozenset({0}), task.data.points, (series.how,))
    if not len(series.blocks[0]):
        return found
    first, last = found.points.shape[1], found.points.shape[1] + states.shape[1] - 1
    found, states[:, 0] = found.renamed(1, first), states[:, 0] + fitter.levels[0]
    for k, values in enumerate(states.T):
        found = found.with_state("v" + "'" * k, values)
    links = {(row, variable(row + 1)): 1.0 for row in range(first, last)} | {(last, variable(1)): denominator[-1]}
    found = found.having(links | {(last, variable(last - k)): -weight for k, weight in enumerate(denominator[1:])})
    return replace(found, fixed=found.fixed | links.keys())
