"""The snapshots that equations are fitted to: all runs in one array, with estimates of their noise and time scales."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from koopnet.dictionary.standard import center_and_scale
from koopnet.dynamics.compiled.program import reach
from koopnet.dynamics.inputs import Interpolation, over_steps, with_clock
from koopnet.statespace.data.solver_error import interpolation_error
from koopnet.statespace.model.measurement import FirstState, Growth, Measurement, evaluated
from koopnet.statespace.model.parameters import Parameters, SensorWeight

# A residual below this many standard deviations is an integrator's error: no term is added to explain it.
EXACT = 1e-8
# The largest effective sample size when the residuals are systematic, as those of incomplete equations are.
SYSTEMATIC_VALUES = 400
# Windows and thinned steps span at most the time in which the state moves this many standard deviations.
COARSE_MOVE = 0.7
# A state that stays exactly the same over this fraction of the steps may be coarsely rounded.
REPEATING = 0.05
# Noise below this fraction of the change over a step does not bias a regression on single steps.
NEGLIGIBLE_NOISE = 1e-3


def deviation(values: np.ndarray) -> np.ndarray:
    """Estimate each column's standard deviation about zero robustly, from its median absolute value."""
    return np.median(np.abs(values), axis=0) / 0.6745


class Units(NamedTuple):
    """The scales that a part of a record inherits from the whole, so that both are judged alike."""

    measured: np.ndarray
    scale: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    rounding: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """The data of a fit, as rows in time order, run after run.

    Attributes:
        values: (N, d), NaN where missing, and throughout for a hidden state.
        points: (N, d + inputs), with missing states estimated.
        durations: (N,), the time to the next row, or 0 where that belongs to another run.
        wrapped: the angles whose jumps of 2π were removed, or that only have periodic functions.
        inputs: (N, inputs, powers), each input over the step that follows, as `dynamics.compiled.flow` takes them.
        profile: (N, d), each value's noise variance relative to its variable's.
        interpolation: how `inputs` were made from the samples.
        measurement: what each column's sensor reads, and the laws of noise that `profile` was made by.
        times: (N,), by the data's own clock; None for lone pairs, which have none.
        first, known: the first values that are known, and (N, d) the rows and states at which they hold.
        lost: the times of the snapshots that were left out, since no fit could use them.
        every: integral matching takes one step in so many.
        derived: the states whose values are the rest of an exact total, and so tell the likelihood nothing new.
        kind: what leads from a row to the next: a "flow", a "map", or Euler's step along measured "rates".
        given_units: those of the record that these rows belong to; None if they are their own.
        given_steps: the single steps to regress on, if they are not left to `regressed_steps`.
    """

    values: np.ndarray
    points: np.ndarray
    durations: np.ndarray
    wrapped: tuple[int, ...]
    inputs: np.ndarray
    profile: np.ndarray
    interpolation: tuple[Interpolation, ...] = ()
    measurement: Measurement = field(default_factory=Measurement)
    every: int = 1
    times: np.ndarray | None = None
    kind: str = "flow"
    derived: tuple[int, ...] = ()
    first: FirstState = field(default_factory=FirstState)
    known: np.ndarray | None = None
    lost: tuple[float, ...] = ()
    given_units: Units | None = None
    given_steps: np.ndarray | None = None
    _moves: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("values", "points", "durations", "inputs", "profile"):  # other layouts recompile the kernels
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @property
    def states(self) -> int:
        return self.values.shape[1]

    @property
    def discrete(self) -> bool:
        return self.kind == "map"

    def changes(self, steps: np.ndarray) -> np.ndarray:
        """Return the regression targets at these steps: the change of state or, for a map, the next state."""
        return self.points[steps + 1, : self.states] - self.points[steps, : self.states] * (not self.discrete)

    @cached_property
    def measured(self) -> np.ndarray:
        """For each column, whether it has any value."""
        if self.given_units:
            return self.given_units.measured
        return np.isfinite(self.values).any(axis=0)

    @cached_property
    def run(self) -> np.ndarray:
        """The run that each row belongs to."""
        return np.concatenate([[0], np.cumsum(self.durations[:-1] == 0)])

    def first_values(self, theta: Parameters) -> np.ndarray:
        """Return the known first values at their rows, and NaN everywhere else, with shape (N, d)."""
        found, at = np.full_like(self.values, np.nan), self.at(self.points[:, : self.states])
        if self.known is not None:
            own = evaluated(list(self.first.values.values()), at, 0, theta.frozen())
            found[:, list(self.first.values)] = own.values
            found[~self.known] = np.nan
        return found

    def sensed(self, states: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Append to the states of these rows the inputs as the sensors get them, after any dead time, and the time."""
        return np.column_stack([states, self.inputs[rows, :, 0], *([] if self.times is None else [self.times[rows]])])

    def readings(self, theta: Parameters, states: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return what the sensors would read at these states of these rows, without noise."""
        if not (outputs := self.measurement.outputs):
            return states
        points, found = self.sensed(states, rows), states.copy()
        found[:, list(outputs)] = evaluated(list(outputs.values()), points, 0, theta.frozen()).values
        return found

    @cached_property
    def position(self) -> np.ndarray:
        """Each row's number within its run."""
        return np.arange(len(self.run)) - np.searchsorted(self.run, self.run)

    @cached_property
    def usual_run(self) -> int:
        """The typical length of a run: the median over all rows of the length of their run."""
        return int(np.median(np.bincount(self.run)[self.run]))

    def taken(self, rows: np.ndarray | slice, durations: np.ndarray) -> "Observations":
        """Return these rows, with these steps between them, in the standard units of the whole record."""
        parts = {name: getattr(self, name)[rows] for name in ("values", "points", "inputs", "profile")}
        optional = {name: getattr(self, name) for name in ("times", "known")}
        parts |= {name: array[rows] for name, array in optional.items() if array is not None}
        return replace(self, durations=durations, given_units=self.units, given_steps=None, **parts)

    @property
    def units(self) -> Units:
        return Units(self.measured, self.scale, self.box, self.rounding)

    def with_hidden(self, estimates: np.ndarray) -> "Observations":
        """Add a column of NaN for each further state, with these first estimates, (N, states), among the points."""
        return replace(
            self,
            values=np.hstack([self.values, np.full_like(estimates, np.nan)]),
            points=np.hstack([self.points[:, : self.states], estimates, self.points[:, self.states :]]),
            profile=np.hstack([self.profile, np.ones_like(estimates)]),
            given_units=None,
        )

    def added_by(self, sensors: Mapping[SensorWeight, float], rows: slice = slice(None)) -> np.ndarray:
        """Return the offsets and the multiples of the inputs that these sensors add to the states, (rows, d)."""
        added = np.zeros_like(self.values[rows])
        for key, weight in sensors.items():
            added[:, key.state] += weight * (self.inputs[rows, key.term[0][0] - self.states, 0] if key.term else 1.0)
        return added

    def with_inputs(self, how: Sequence[Interpolation]) -> "Observations":
        inputs = over_steps(self.points[:, self.states :], self.durations, how)
        return replace(self, inputs=inputs, interpolation=tuple(how))

    @cached_property
    def clocked_inputs(self) -> np.ndarray:
        """`inputs`, and time as a last one."""
        assert self.times is not None
        return with_clock(self.inputs, self.times, self.durations)

    def at(self, states: np.ndarray) -> np.ndarray:
        """Append the inputs, and the time if there is one, to these states, so that terms can be evaluated there."""
        return np.column_stack([states, self.points[:, self.states :], *([] if self.times is None else [self.times])])

    @property
    def input_means(self) -> np.ndarray:
        """(N, inputs): each input's mean over the step that follows."""
        return self.inputs @ (1 / np.arange(1, self.inputs.shape[2] + 1))

    @property
    def growth(self) -> tuple[Growth, ...]:
        """How each state's noise grows with it."""
        return self.measurement.noise + (Growth(),) * (self.states - len(self.measurement.noise))

    def with_growth(self, laws: Sequence[Growth], levels: np.ndarray) -> "Observations":
        """Return the data with noise variances that follow these laws at the signal `levels`, (N, d)."""
        profile = np.column_stack([law(x) for law, x in zip(laws, levels.T, strict=True)])
        return replace(self, measurement=replace(self.measurement, noise=tuple(laws)), profile=profile)

    @cached_property
    def levels(self) -> np.ndarray:
        """The signal levels: each value is averaged with its neighbours, so that it does not set its own variance."""
        x, rows = self.points[:, : self.states], np.arange(len(self.points))
        return (x[rows - (self.position > 0)] + 2 * x + x[rows + (self.durations > 0)]) / 4

    def cut(self, length: int) -> "Observations":
        """Cut each run into equal stretches of at most this many rows."""
        lengths = np.bincount(self.run)[self.run]
        stretch = self.position * -(-lengths // length) // lengths
        return self.taken(slice(None), self.durations * (np.diff(stretch, append=0) == 0))

    @cached_property
    def steps(self) -> np.ndarray:
        """The rows that have a successor."""
        return np.flatnonzero(self.durations)

    @cached_property
    def usual_step(self) -> float:
        return float(np.median(self.durations[self.steps]))

    @cached_property
    def informative(self) -> np.ndarray:
        """`values`, with NaN for the derived states."""
        return np.where(np.isin(range(self.states), self.derived), np.nan, self.values) if self.derived else self.values

    @cached_property
    def count(self) -> int:
        """The number of observed values, less the first values that must be estimated."""
        states = self.states - len(self.derived) - len(self.measurement.outputs)
        free = states * (len(self.values) - len(self.steps)) - (0 if self.known is None else int(self.known.sum()))
        return max(int(np.isfinite(self.informative).sum()) - free, 1)

    @cached_property
    def scale(self) -> np.ndarray:
        """The standard deviation of each state; for an unwrapped angle, at most a radian."""
        if self.given_units:
            return self.given_units.scale
        scale = center_and_scale(np.where(self.measured, self.values, self.points[:, : self.states]).T)[1]
        scale[list(self.wrapped)] = np.minimum(scale[list(self.wrapped)], 1.0)
        return scale

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.given_units.box if self.given_units else reach(self.points)

    @cached_property
    def regressed_steps(self) -> np.ndarray:
        """The steps for regression: those with no missing values, or all if such are too few or windows are used."""
        if self.given_steps is not None:
            return self.given_steps
        whole = np.isfinite(self.values[:, self.measured]).all(axis=1)
        steps = self.steps[whole[self.steps] & whole[self.steps + 1]]
        enough = 3 * len(steps) >= len(self.steps) or (self.discrete and len(steps) > 10 * self.states)
        return (steps if enough and self.lag == 1 else self.steps)[:: self.every]

    def spans(self, length: int) -> np.ndarray:
        """Return the rows from which `length` steps stay within one run."""
        breaks = np.concatenate([[0], np.cumsum(self.durations == 0)])
        return np.flatnonzero(breaks[length:] == breaks[:-length])

    def move(self, lag: int) -> np.ndarray:
        """Return the root mean square change of each state over `lag` steps, in standard deviations."""
        if lag not in self._moves:
            rows, x = self.spans(lag), self.points[:, : self.states]
            self._moves[lag] = np.sqrt(np.mean(((x[rows + lag] - x[rows]) / self.scale) ** 2, axis=0))
        return self._moves[lag]

    @cached_property
    def rounding(self) -> np.ndarray:
        """The noise, in standard deviations, of a state that is rounded to so few digits that it often repeats."""
        if self.given_units:
            return self.given_units.rounding
        changes = np.abs(self.values[self.steps + 1] - self.values[self.steps]) / self.scale
        quanta = np.zeros(self.states)
        for i in np.flatnonzero((np.mean(changes == 0, axis=0) > REPEATING) & (changes > 0).any(axis=0)):
            own = changes[changes[:, i] > 0, i]
            multiples = own[own < 10 * own.min()] / own.min()  # unlike rest, rounding gives integer multiples
            quanta[i] = own.min() * (np.median(np.abs(multiples - multiples.round())) < 0.05)
        return quanta / 12**0.5

    def roughness_at(self, order: int) -> np.ndarray:
        """Return the level of white noise, in standard deviations, that would explain differences of this order."""
        if not len(rows := self.spans(order)):
            return np.full(self.states, np.inf)
        differences = np.diff(self.points[:, : self.states] / self.scale, order, axis=0)[rows]
        return np.maximum(deviation(differences) / math.sqrt(math.comb(2 * order, order)), self.rounding)

    @cached_property
    def roughness(self) -> np.ndarray:
        """An upper bound on each state's noise, in standard deviations."""
        return self.roughness_at(6)

    @cached_property
    def solver_error(self) -> float:
        """The error of a step, in standard deviations, if a solver interpolated the rows; otherwise 0."""
        return interpolation_error(self.values / self.scale, self.run) if self.measured.all() else 0.0

    @cached_property
    def lag(self) -> int:
        """The number of steps in a window over which noise averages out; 1 for clean or coarse data."""
        lag = 1
        if self.given_steps is not None:
            return lag
        if self.discrete and self.move(1).max() > COARSE_MOVE:  # a map's jumps would pass for noise
            return lag
        noisy = self.roughness_at(10) > 0.6 * self.roughness  # only noise keeps its roughness at high orders
        if (noisy & (self.roughness > NEGLIGIBLE_NOISE * self.move(1))).any():
            while 2 * len(self.spans(longer := lag + 1 + lag // 3)) > len(self.steps) and 40 * longer < len(self.steps):
                if (self.move(longer) ** 2 - 2 * self.roughness**2).max() > COARSE_MOVE**2:
                    break
                lag = longer
        return lag

    @cached_property
    def turn(self) -> int:
        """The steps in a typical period: four times the decorrelation lag of the fastest measured variable."""
        lag, noise = 1, np.minimum(self.roughness, self.move(1) / 2) ** 2
        while 2 * len(self.spans(longer := lag + 1 + lag // 8)) > len(self.steps):
            if (self.move(lag) ** 2 > 1.8 + 0.2 * noise)[self.measured].any():
                break
            lag = longer
        return 4 * lag

    @cached_property
    def input_noise(self) -> np.ndarray:
        """The white noise on each input, in its own units. An input that is rough throughout counts as exact."""
        inputs = self.points[:, self.states :]
        if not len(rows := self.spans(6)):
            return np.zeros(inputs.shape[1])
        noise = deviation(np.diff(inputs, 6, axis=0)[rows]) / math.sqrt(math.comb(12, 6))
        return noise * (noise < 0.1 * inputs.std(axis=0))

    @cached_property
    def feedback(self) -> np.ndarray:
        """For each input, whether it is a linear function of the states, to within the noise of both."""
        x, inputs = (part - part.mean(axis=0) for part in np.hsplit(self.points, [self.states]))
        if not inputs.size or len(x) < 10 * self.states:
            return np.zeros(inputs.shape[1], dtype=bool)
        gains = np.linalg.lstsq(x / self.scale, inputs)[0]
        noise = np.hypot(self.input_noise, np.linalg.norm(gains.T * np.minimum(self.roughness, 0.05), axis=1))
        return (inputs - x / self.scale @ gains).std(axis=0) < np.minimum(
            1.5 * noise + EXACT * inputs.std(axis=0), 0.1 * inputs.std(axis=0)
        )

    @cached_property
    def feedthrough(self) -> dict[SensorWeight, float]:
        """First estimates of direct feedthrough, for variables whose kinks match those of the inputs."""
        rows, gains = self.spans(2), np.zeros((self.inputs.shape[1], self.states))
        if gains.size and len(rows) > 10 * len(gains) and not self.discrete:
            slopes = (
                np.diff(self.points, axis=0) / np.where(self.durations[:-1] > 0, self.durations[:-1], np.inf)[:, None]
            )
            bends, corners = np.hsplit(slopes[rows + 1] - slopes[rows], [self.states])
            corners = corners * (np.sum(corners[1:] * corners[:-1], axis=0) < 0.5 * np.sum(corners**2, axis=0))
            gains = np.linalg.lstsq(corners, bends)[0]
            gains *= (np.sum((bends - corners @ gains) ** 2, axis=0) < 0.1 * np.sum(bends**2, axis=0)) & self.measured
        places = np.argwhere(gains * ~self.feedback[:, None]).tolist()
        return {SensorWeight(i, ((self.states + k, 1),)): float(gains[k, i]) for k, i in places}

    def without_sensor_terms(self, sensors: Mapping[SensorWeight, float]) -> "Observations":
        """Return the data with the offsets and feedthrough of these sensors subtracted."""
        if not sensors:
            return self
        added = self.added_by(sensors)
        points = self.points - np.pad(added, ((0, 0), (0, self.inputs.shape[1])))
        return replace(self, values=self.values - added, points=points)

    @cached_property
    def driven(self) -> bool:
        """Whether some input changes within a run."""
        return bool((self.points[self.steps, self.states :] != self.points[self.steps + 1, self.states :]).any())

    @cached_property
    def varying_inputs(self) -> list[int]:
        """The inputs that change within a run, other than by feedback. A map needs no interpolation, so has none."""
        inputs = self.points[:, self.states :]
        varying = (inputs[self.steps] != inputs[self.steps + 1]).any(axis=0) & ~self.feedback
        return [] if self.discrete else np.flatnonzero(varying).tolist()

    def thinned(self) -> "Observations | None":
        """Return every k-th row, for the largest k that still resolves the motion, or None if that k is 1.

        Errors that are correlated from one row to the next, as after a filter, are independent at a longer lag.
        """
        if self.discrete or self.driven:
            return None
        stride = 1
        while len(self.spans(2 * stride)) > max(len(self.steps) / 2, 2 * stride * 200):
            if self.move(2 * stride).max() > COARSE_MOVE:
                break
            stride *= 2
        if stride == 1:
            return None
        rows = np.flatnonzero(self.position % stride == 0)
        return self.taken(rows, np.add.reduceat(self.durations, rows) * np.append(np.diff(self.run[rows]) == 0, False))

    def windows(self, lag: int) -> "scipy.sparse.csr_array":
        """Return overlapping sine windows of 2·lag − 1 steps, as a matrix that acts on `steps`."""
        length = 2 * lag - 1
        starts = np.searchsorted(self.steps, self.spans(length)[:: max(lag // 2, 1)])
        holes = np.cumsum(np.isnan(self.values[np.append(0, self.steps)]) & self.measured, axis=0)
        missing = (holes[starts + length] - holes[starts]).max(axis=1) / length
        starts = starts[missing <= max(0.25, np.median(missing))]  # beyond that, interpolation is too crude
        weights = np.tile(np.sin(np.pi * np.arange(1, length + 1) / (length + 1)), len(starts))
        columns = (starts[:, None] + np.arange(length)).ravel()
        return scipy.sparse.csr_array(
            (weights, columns, length * np.arange(len(starts) + 1)), (len(starts), len(self.steps))
        )
