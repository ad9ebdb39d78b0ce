"""Initial estimates of the unknowns: Levenberg-Marquardt from many random starts, of which the best continue."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from koopnet.dictionary.design import Formula
from koopnet.dictionary.expansion import linear_in
from koopnet.dictionary.expressions import constant
from koopnet.identify.formulas.draws import Draws, Scales, peaks
from koopnet.identify.formulas.slopes import GradientMatching
from koopnet.optimiser import Status, minimise
from koopnet.statespace.model.parameters import Constant, Entries

DRAWS = 256
# For each stage, the number of trials that continue, and their iterations.
STAGES = ((32, 6), (10, 30))
# A value is optimised as sinh(z). That is logarithmic above this fraction of its first size, and linear through zero.
LINEAR_BELOW = 0.05
# After two constants are swapped, the other values may grow by this factor to compensate.
EXCHANGED_GROWTH = 100.0
# Misfits that agree to this relative tolerance are a tie.
TIE = 2e-3
# The most numbers in the arrays of one evaluation.
BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Estimate:
    """A minimum of the mean squared misfit of the slopes, or the user's guess."""

    slopes: GradientMatching
    trial: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    misfit: float

    @property
    def constants(self) -> np.ndarray:
        return self.trial[: self.slopes.count]

    @property
    def entries(self) -> Entries:
        found: Entries = {Constant(k): value for k, value in enumerate(self.constants.tolist())}
        return found | dict(zip(self.slopes.further, self.weights.tolist(), strict=True))

    def is_like(self, other: "Estimate") -> bool:
        close = np.abs(self.constants - other.constants) <= 0.05 * np.abs(self.constants)
        return (
            self.slopes is other.slopes
            and bool(close.all())
            and self.misfit < 2 * other.misfit < 4 * self.misfit + 1e-30
        )


def phases(formula: Formula) -> list[int]:
    """List the unbounded constants that are only ever added to the argument of a sine or a cosine."""

    def is_phase(k: int) -> bool:
        nodes = [node for side in formula.expressions for node in side.nodes()]
        parts = [linear_in(node.parts[0], constant(k)) for node in nodes if node.kind in ("sin", "cos")]
        return nodes.count(constant(k)) == sum(abs(a.value) == 1 and a.kind == "number" for a, _ in filter(None, parts))

    return [k for k, own in enumerate(formula.unknowns) if own.low == -np.inf == -own.high and is_phase(k)]


def implausibility(formula: Formula, constants: np.ndarray) -> tuple[float, int]:
    """Return a sort key for equally good values: their distance from the guesses, then the number of negatives."""
    guessed = [(value, own.guess) for value, own in zip(constants, formula.unknowns, strict=True) if own.guess]
    distance = sum(abs(value - guess) / (abs(value) + abs(guess)) for value, guess in guessed)
    return round(distance, 1), int(np.sum(np.delete(constants, phases(formula)) < 0))


def _drawn(slopes: GradientMatching, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return random trials in the layout that `GradientMatching` expects, and the order of magnitude of each entry."""
    smoothed, n, step = slopes.smoothed, slopes.count, slopes.smoothed.data.usual_step
    matched, hidden = smoothed.matched, smoothed.hidden

    def frequencies() -> Iterator[float]:
        points, changes = smoothed.between(smoothed.data.steps)
        return peaks(points[:, -1], np.delete(points[:, :-1], hidden, axis=1), changes[:, matched], step)

    rate = np.exp(np.mean(np.log(slopes.sizes[matched] / (slopes.points[:, matched].std(axis=0) + 1e-300))))
    rates = (1.0, 1.0) if slopes.formula.discrete else (rate, rate)
    scales = Scales(slopes.points, hidden, {i: slopes.sizes[i] for i in matched}, rates, frequencies, step)
    values = Draws(slopes.formula, scales, rng)(count)
    trials = np.hstack([values[:, :n], *[values[:, n:]] * len(slopes.stretches)])
    sizes = np.where(trials == 0, 1.0, np.abs(trials))
    if hidden:
        given = np.concatenate([smoothed.firsts[rows[0], hidden] for rows in slopes.stretches])
        trials[:, n:] *= rng.uniform(0, 1.5, trials[:, n:].shape)
        trials[:, n:] = np.where(slopes.searched[n:], trials[:, n:], np.nan_to_num(given))
    return trials, sizes


def estimates(slopes: GradientMatching, rng: np.random.Generator, growth: float) -> list[Estimate]:
    """Return distinct estimates, best first. No value grows by more than the factor `growth` from its draw."""
    trials, sizes = _drawn(slopes, rng, DRAWS if slopes.searched.any() else 16)
    misfits = _misfits(slopes, trials, sizes)
    # The draws that fit best at first often lie in one flat region, so half of those kept are taken in random order.
    order = np.argsort(misfits, kind="stable")
    order = np.array(list(dict.fromkeys([*order[: STAGES[0][0] // 2], *np.sort(order[: 3 * len(order) // 4])])))
    for count, iterations in STAGES:
        trials, sizes = trials[order[:count]], sizes[order[:count]]
        trials, misfits = _descended(slopes, trials, sizes, iterations, growth)
        order = _varied(trials[:, slopes.searched], misfits)
    found = [_estimate(slopes, trial, size) for trial, size in zip(trials, sizes, strict=True)]
    tied = misfits.min() * (1 + TIE) + 1e-20
    distinct: list[Estimate] = []
    for each in sorted(
        found, key=lambda own: (max(own.misfit, tied), implausibility(slopes.formula, own.constants), own.misfit)
    ):
        distinct += [each] * (not any(map(each.is_like, distinct)))
    return distinct


def exchanged(best: Estimate, constants: np.ndarray) -> list[Estimate]:
    """Return the two best starts in which a pair of `constants` is swapped, as the rates of a chain can be.

    The other values are refitted. The pair is fixed, since slopes are too rough to tell such minima apart.
    """
    slopes = best.slopes
    pairs = np.array(list(islice(combinations(range(slopes.count), 2), STAGES[0][0])), dtype=int).reshape(-1, 2)
    trials, sizes = (np.tile(row, (len(pairs), 1)) for row in (best.trial, best.sizes))
    trials[:, : slopes.count], held = constants, np.zeros(trials.shape, dtype=bool)
    np.put_along_axis(trials, pairs, constants[pairs[:, ::-1]], axis=1)
    np.put_along_axis(held, pairs, values=True, axis=1)
    low, high = np.reshape([(own.low, own.high) for own in slopes.formula.unknowns], (-1, 2)).T
    if not (inside := ((low <= trials[:, : slopes.count]) & (trials[:, : slopes.count] <= high)).all(axis=1)).any():
        return []
    sizes = np.maximum(sizes, np.abs(trials))[inside]
    trials, misfits = _descended(slopes, trials[inside], sizes, STAGES[1][1], EXCHANGED_GROWTH, held[inside])
    return [_estimate(slopes, trials[k], sizes[k]) for k in np.argsort(misfits, kind="stable")[:2]]


def _varied(values: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """Order the trials from best to worst, but put last any that is close to a better one."""
    order = np.argsort(misfits, kind="stable")
    close = (np.abs(values[order, None] - values[order]) <= 0.3 * np.abs(values[order])).all(axis=2)
    return order[np.argsort(np.tril(close, -1).any(axis=1), kind="stable")]


def guessed(best: Estimate) -> Estimate | None:
    """Return the user's guesses as an estimate, or None unless every unknown that is not solved for has one."""
    slopes, trial = best.slopes, best.trial.copy()
    guesses = {k: own.guess for k, own in enumerate(slopes.formula.unknowns) if k not in slopes.columns}
    if not guesses or None in guesses.values():
        return None
    trial[list(guesses)] = list(guesses.values())
    return _estimate(slopes, trial, best.sizes)


def plainest(formula: Formula, points: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Return equivalent constants with fewer negatives, where a sign has no effect or a phase can absorb it."""
    turning = phases(formula)

    def values(own: np.ndarray) -> np.ndarray:
        return np.array([side(points, own) for side in formula.expressions])

    before = values(constants)
    for k in [k for k, value in enumerate(constants) if value < 0 and k not in turning]:
        moves = [(p, sign, turn) for p in turning for sign, turn in ((-1.0, 0.0), (1.0, np.pi), (-1.0, np.pi))]
        for phase, sign, turn in [(k, 1.0, 0.0), *moves]:
            other = constants.copy()
            other[k] *= -1
            other[phase] = sign * other[phase] + turn
            plainer = other[k] <= formula.unknowns[k].high and implausibility(formula, other) < implausibility(
                formula, constants
            )
            if plainer and np.allclose(values(other), before, rtol=1e-9, atol=0):
                constants = other
                break
    constants = constants.copy()
    constants[turning] = (constants[turning] + np.pi) % (2 * np.pi) - np.pi
    return constants


def _estimate(slopes: GradientMatching, trial: np.ndarray, sizes: np.ndarray) -> Estimate:
    (residuals,), (solved,) = slopes(trial[None], sizes[None])
    trial, points = trial.copy(), slopes.points[:: len(slopes.points) // 10 + 1].copy()
    points[:, slopes.smoothed.hidden] = np.linspace(0.7, 1.9, len(points))[:, None]
    trial[list(slopes.columns)] = solved[: len(slopes.columns)]
    trial[: slopes.count] = plainest(slopes.formula, points, trial[: slopes.count])
    return Estimate(slopes, trial, sizes, solved[len(slopes.columns) :], float(np.mean(residuals**2)))


def _residuals(slopes: GradientMatching, trials: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    batch = max(BATCH // (len(slopes.targets) * (1 + len(slopes.columns) + len(slopes.further))), 1)
    return np.vstack([slopes(trials[k : k + batch], sizes[k : k + batch])[0] for k in range(0, len(trials), batch)])


def _misfits(slopes: GradientMatching, trials: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.mean(_residuals(slopes, trials, sizes) ** 2, axis=1)


def _descended(
    slopes: GradientMatching,
    trials: np.ndarray,
    sizes: np.ndarray,
    iterations: int,
    growth: float,
    fixed: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the trials and their misfits after these iterations. The entries that are `fixed` stay as they are."""
    batch = _Batch(slopes, trials, sizes, growth, fixed)
    trials = minimise(batch, trials, iterations, lambda: slopes.problem.trace.exhausted)[0]
    return trials, batch.misfits


class _Batch:
    """The Levenberg-Marquardt `Method` for many trials at once. Each tries two dampings a step, until it stalls."""

    def __init__(
        self, slopes: GradientMatching, trials: np.ndarray, sizes: np.ndarray, growth: float, fixed: np.ndarray | None
    ) -> None:
        self.slopes, self.sizes, self.free = slopes, sizes, np.flatnonzero(slopes.searched)
        unknowns, more = slopes.formula.unknowns, trials.shape[1] - len(slopes.formula.unknowns)
        low = np.maximum(np.array([own.low for own in unknowns] + [-np.inf] * more), -growth * sizes)
        high = np.minimum(np.array([own.high for own in unknowns] + [np.inf] * more), growth * sizes)
        self.low, self.high = (
            np.where(False if fixed is None else fixed, trials, own)[:, self.free] for own in (low, high)
        )
        self.residuals = _residuals(slopes, trials, sizes)
        self.misfits = np.mean(self.residuals**2, axis=1)
        self.dampings, self.idle = np.full(len(trials), 0.1), np.zeros(len(trials))

    def examine(self, trials: np.ndarray) -> tuple[np.ndarray, Status | None]:
        return trials, None if len(self.free) and (self.idle < 3).any() else Status.STALLED

    def _moved(
        self, trials: np.ndarray, which: np.ndarray, steps: np.ndarray, *, bounded: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the new trials and their residuals, for steps of shape (trials, alternatives, free entries)."""
        free, units = self.free, LINEAR_BELOW * self.sizes[which][:, self.free]
        values = units[:, None] * np.sinh(np.arcsinh(trials[which][:, free] / units)[:, None] + steps)
        new = np.repeat(trials[which, None], steps.shape[1], axis=1)
        new[:, :, free] = np.clip(values, self.low[which, None], self.high[which, None]) if bounded else values
        sizes = np.repeat(self.sizes[which], steps.shape[1], axis=0)
        return new, _residuals(self.slopes, new.reshape(-1, new.shape[2]), sizes).reshape(*steps.shape[:2], -1)

    def descend(self, trials: np.ndarray) -> np.ndarray:
        which = np.flatnonzero(self.idle < 3)
        residuals, misfits, at = self.residuals[which], self.misfits[which], trials[which][:, self.free, None]
        delta = 1e-4 if self.slopes.drivers else 1e-6  # an integrator's steps make the misfit slightly rough
        nudges = np.tile(delta * np.eye(len(self.free)), (len(which), 1, 1))
        jacobians = (self._moved(trials, which, nudges, bounded=False)[1] - residuals[:, None]) / delta
        gradients = jacobians @ residuals[:, :, None]
        held = np.where(gradients > 0, at <= self.low[which, :, None], at >= self.high[which, :, None])
        norms = np.sqrt(len(self.slopes.targets) * misfits[:, None, None]) + 1e-150
        left, values, right = np.linalg.svd(np.nan_to_num(jacobians * ~held / norms), full_matrices=False)
        along = (right @ (residuals[:, :, None] / norms))[:, :, 0] * values
        tried = self.dampings[which, None] * [0.03, 1.0]
        steps = -(along[:, None] / (values[:, None] ** 2 + tried[:, :, None])) @ left.swapaxes(1, 2)
        steps /= np.maximum(np.abs(steps).max(axis=2, keepdims=True) / 2, 1)
        new, found = self._moved(trials, which, steps, bounded=True)
        best = np.arange(len(which)), np.mean(found**2, axis=2).argmin(axis=1)
        reached = np.mean(found[best] ** 2, axis=1)
        better, trials = reached < misfits, trials.copy()
        self.idle[which] = np.where(reached < (1 - TIE / 10) * misfits, 0, self.idle[which] + np.where(better, 1, 0.6))
        self.dampings[which] = np.where(better, np.maximum(tried[best], 1e-12), 30 * self.dampings[which])
        moved = which[better]
        trials[moved], self.residuals[moved], self.misfits[moved] = (
            new[best][better],
            found[best][better],
            reached[better],
        )
        return trials
