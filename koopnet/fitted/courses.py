"""The course of one run under a formula that was fitted classically: from its first values and through its doses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from koopnet.errors import KoopnetError, listing, warn
from koopnet.experiments.courses import FINE
from koopnet.experiments.descent import Trials, descended
from koopnet.experiments.estimates import DEPENDENT, Estimates
from koopnet.experiments.experiment import FINAL, Experiment
from koopnet.linalg import upper

# Rows belong to another experiment if their root mean square distance from the course is this many errors.
CONFLICT = 5.0
# The most fitted runs whose constants are tried as starts for a new one.
STARTS = 8


@dataclass(frozen=True, eq=False)
class Course:
    """A run at given times, with its parameters. `source` has the fitted parameter that each is, or −1 for its own."""

    fitted: Estimates
    run: Experiment
    values: np.ndarray
    source: np.ndarray
    skipped: int = 0

    @property
    def states(self) -> np.ndarray:
        return self.run.states(self.values)[self.skipped :]

    @cached_property
    def _linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states, their derivatives by the fitted parameters, and the variance from the run's own noise."""
        run, own = self.run, self.source < 0
        states, slopes = (part[0] for part in run.courses(run.constants(self.values[None]), FINE, slopes=True))
        slopes = np.nan_to_num(run.by_parameter(slopes.swapaxes(0, 1), run.run).swapaxes(0, 1))
        variances = np.zeros(states.shape)
        if own.any():  # they were fitted to the given rows, and so follow the other parameters
            rows = slopes[run.seen] * run.noise(states[run.seen][None], 0.0).slopes[0, :, None]
            norms = np.linalg.norm(rows[:, own], axis=0) + 1e-300
            inverse = np.linalg.pinv(rows[:, own] / norms, DEPENDENT) / norms[:, None]
            left = slopes - slopes[:, :, own] @ (inverse @ rows)
            sizes = np.abs(self.values[own]) + 1e-300
            unsettled = np.abs(left[:, :, own]) @ sizes > 1e-3 * (np.abs(slopes[:, :, own]) @ sizes).max(axis=0)
            variances = np.where(unsettled, np.inf, np.sum((slopes[:, :, own] @ upper(inverse.T).T) ** 2, 2))
            slopes = left
        return states, slopes[:, :, ~own] @ np.eye(len(self.fitted.values))[self.source[~own]], variances

    def _errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states, their standard errors, and the degrees of freedom of those."""
        states, slopes, variances = self._linear
        gradients = slopes.reshape(states.size, -1)
        errors, freedom = (own(gradients).reshape(states.shape) for own in (self.fitted.errors, self.fitted.freedom))
        return states, np.sqrt(errors**2 + variances), freedom

    def bands(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of the noiseless course at each time, by the delta method and Student's t."""
        states, errors, freedom = (part[self.skipped :] for part in self._errors())
        reach = scipy.special.stdtrit(freedom, (1 + level) / 2) * errors
        positive = np.not_equal(self.run.laws, "constant") & (states > 0)  # then the band is taken in the logarithm
        with np.errstate(all="ignore"):
            low, high = (np.where(positive, states * np.exp(s * reach / states), states + s * reach) for s in (-1, 1))
        return low, high

    @property
    def conflicts(self) -> bool:
        """Whether the given rows lie much farther from the course than its errors and their noise allow."""
        if not len(self.run.seen[0]):
            return False
        states, errors, _ = (part[self.run.seen] for part in self._errors())
        weighted = self.run.noise(states[None], 0.0)
        return not np.mean(weighted.residuals**2 / (1 + np.nan_to_num(weighted.slopes * errors) ** 2)) < CONFLICT**2


def course(fitted: Estimates, past: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> Course | None:
    """Find the course of a run whose first rows are `past`, which has a column for every state.

    If those rows begin a fitted run, the course is that run's. Otherwise the first values that the formula leaves
    open, and the constants of each run, are fitted to them. Return None where the formula says nothing of either, or
    the past gives a hidden state: a Kalman smoother then does better.
    """
    old, formula = fitted.experiment, fitted.experiment.formula
    designed = formula.doses or formula.varies
    if np.isfinite(np.delete(past, old.columns, axis=1)).any() and not designed:
        return None
    values = np.vstack([past, np.full((len(times) - len(past), past.shape[1]), np.nan)])
    matches = [r for r, rows in enumerate(old.runs) if _begins(old, rows, values, times)]
    if len(matches) == 1 or (matches and (old.index == old.index[0]).all()):
        return of_fitted_run(fitted, matches[0], times, inputs)
    if not (designed or formula.initial or formula.outputs):
        return None
    found = _refitted(fitted, _single(fitted, times, values, inputs), None)
    if (start := found.run.courses.starts[0]) < times[0] and any(
        np.ptp(old.inputs[rows], axis=0).any() for rows in old.runs
    ):
        warn(
            f"the run starts at t = {start:.6g}, and its inputs are only given from {times[0]:.6g} on, so they were "
            "taken as constant before that. Unless they were, give t and u from the start, with NaN in past."
        )
    if formula.initial and found.conflicts:
        warn(
            "the given rows do not follow from the formula's first values, as if they came from another experiment "
            "or ran on another clock. So the first state was estimated from those rows."
        )
        found = _refitted(fitted, replace(found.run, formula=replace(formula, initial=())), found.states[0])
    if np.isinf(found._linear[2][:, old.columns]).any():
        names = listing(np.array(found.run.names)[found.source < 0])
        warn(f"the given rows are too few to settle {names}, so the forecast is only a guess. Give more rows.")
    return found


def of_fitted_run(fitted: Estimates, r: int, times: np.ndarray, inputs: np.ndarray) -> Course:
    """Return the course of the fitted run r at other times, none of which precedes its first row."""
    old = fitted.experiment
    late = int(times[0] > (first := old.times[old.runs[r].start]))
    times, inputs = np.append([first] * late, times), np.concatenate([inputs[:late], inputs])
    run = _single(fitted, times, np.full((len(times), len(old.laws)), np.nan), inputs)
    source = _sources(old, run, r)
    return Course(fitted, run, fitted.values[source], source, late)


def _begins(old: Experiment, rows: slice, values: np.ndarray, times: np.ndarray) -> bool:
    """Say whether all these values were measured in the run of these rows, from its start on."""

    def listed(clock: np.ndarray, table: np.ndarray) -> set[tuple[float, int, float]]:
        return {(float(f"{clock[row]:.12g}"), i, table[row, i]) for row, i in np.argwhere(np.isfinite(table)).tolist()}

    given, first = listed(times, values), old.times[rows.start]
    reached = np.isclose(times[0], first, rtol=1e-12, atol=0) or (
        times[0] > first and not np.ptp(old.inputs[rows], axis=0).any()
    )
    return bool(reached) and given <= listed(old.times[rows], old.measured[rows])


def _single(fitted: Estimates, times: np.ndarray, values: np.ndarray, inputs: np.ndarray) -> Experiment:
    """Return the experiment of one run, whose noise is known from the fit."""
    values = np.where(np.equal(fitted.experiment.laws, "relative") & (values <= 0), np.nan, values)
    levels = np.where(fitted.levels > 0, fitted.levels, fitted.levels.max())
    deviations = np.broadcast_to(np.maximum(levels, 1e-6 * fitted.experiment.units), values.shape)
    run = np.zeros(len(times), dtype=np.int64)
    parts: dict[str, Any] = {"times": times, "measured": values, "inputs": inputs, "deviations": deviations}
    return replace(
        fitted.experiment, **parts, run=run, ignored=(), patience=100.0, given_spreads=fitted.experiment.spreads
    )


def _sources(old: Experiment, run: Experiment, r: int) -> np.ndarray:
    """Return, for each parameter of a single run, the same one of the fitted run r, or −1 if that has none."""
    count, free = len(old.formula.unknowns), old.courses.free
    firsts = [old.index[r, count + free.index(i)] if i in free else -1 for i in run.courses.free]
    return np.array([*old.index[r, :count], *firsts], dtype=np.int64)


def _refitted(fitted: Estimates, run: Experiment, first: np.ndarray | None) -> Course:
    """Fit what belongs to one run alone. `first` is a guess of its first state."""
    old, unknowns, free = fitted.experiment, run.formula.unknowns, run.courses.free
    source = np.where([not own.each for own in unknowns] + [False] * len(free), _sources(old, run, 0), -1)
    if (source < 0).any() and not len(run.seen[0]):
        names = listing(np.array(run.names)[source < 0])
        raise KoopnetError(f"the first rows of the run are needed, to settle {names}. Pass them as past.")
    if (source >= 0).all():
        return Course(fitted, run, fitted.values[source], source)
    row = run.values[run.seen[0].min()]
    if first is None:
        first = fitted.states[np.argmin(np.nansum(((fitted.states - row) / old.spreads) ** 2, axis=1))]
    first, starts = np.nan_to_num(np.where(np.isnan(row), first, row))[free], []
    for r in np.unique(np.linspace(0, len(old.runs) - 1, STARTS).astype(int)):
        own = _sources(old, run, r)
        starts += [np.append(fitted.values[own[: len(unknowns)]], first)]
        starts += [fitted.values[own]] * bool((own >= 0).all() and free)
    values = np.array(starts)
    units = np.append(fitted.units[old.index[0, : len(unknowns)]], 0.05 * np.abs(fitted.states).max(axis=0)[free])
    held = (own if own.each else replace(own, low=v, high=v) for own, v in zip(unknowns, values[0], strict=False))
    run = replace(run, formula=replace(run.formula, unknowns=tuple(held)))
    trials = Trials(values, np.tile(np.where(units > 0, units, 1.0), (len(values), 1)), np.zeros(len(values)))
    with np.errstate(all="ignore"):
        known = replace(run.rows(np.arange(run.seen[0].max() + 1)), patience=1.0)
        trials = descended(known, trials, FINAL, 60)[0]
    return Course(fitted, run, trials.values[np.argmin(trials.deviance.round(2))], source)
