"""The states of any record under a finished model: the iterated Kalman smoother, and the filter."""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np

from koopnet.data.steps import whole_steps
from koopnet.dynamics import polynomials
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.inputs import Interpolation, over_steps
from koopnet.fitted.result import Result
from koopnet.statespace.data.observations import Observations, Units
from koopnet.statespace.data.sampling import interpolated, unwrap
from koopnet.statespace.inference import kalman, variances
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.measurement import Measurement
from koopnet.statespace.model.parameters import Entries, Parameters, SensorWeight, as_entries
from koopnet.statespace.model.prior import Prior
from koopnet.statespace.steps.maps import step_for

# The prior of a hidden state's first value is at most so many standard deviations wide, which a short past needs.
FARTHEST = 3.0
# The fewest rows from which a record's own noise is estimated.
NOISE_ROWS = 25


def nearest_states(result: Result, measured: np.ndarray) -> np.ndarray:
    """Complete rows of the measured variables with the hidden states of the nearest row in the fitted record."""
    assert result.record is not None and result.scale is not None
    known, scale = result.record.states[:, result.measured], result.scale[result.measured]
    distances = sum(np.nan_to_num((measured[:, [i]] - known[:, i]) / scale[i]) ** 2 for i in range(len(scale)))
    states = result.record.states[np.argmin(distances, axis=1)]
    states[:, result.measured] = measured
    return states


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The smoothed states of one run, (rows, d). `rows` selects those rows of the fit that the caller asked for."""

    result: Result
    likelihood: Likelihood
    fit: Fit
    rows: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))

    @property
    def states(self) -> np.ndarray:
        return self._related(self.fit.states[self.rows].copy(), np.arange(len(self.fit.states))[self.rows])

    def _related(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        data = self.likelihood.data
        self.result.observed(states, data.inputs[rows, :, 0], data.at(self.fit.states)[rows, -1])
        for column, relation in self.result.relations.items():
            states[:, column] = polynomials.evaluate(relation, states)
        return states

    def predictions(self) -> np.ndarray:
        """Predict each next row, (rows − 1, d), from the measured values and the filtered hidden states."""
        data, linear = self.likelihood.data, self.likelihood.linearized(self.fit).linear
        filtered = self.likelihood.filtered(linear, self.fit.variances)
        states = self.fit.states + filtered.means + np.einsum("nid,ni->nd", filtered.gains, filtered.innovations)
        states = self._related(np.where(np.isnan(data.values), states, data.values), rows := np.arange(len(states)))
        ends = self.likelihood.problem.step.linearized(data, self.fit.theta, states, 0.0).ends
        return self._related(ends[rows[self.rows][1:] - 1], rows[self.rows][1:])


def smoothed(
    result: Result, values: np.ndarray, times: np.ndarray, inputs: np.ndarray, *, free_from: int | None = None
) -> Smoothed:
    """Estimate the likeliest states of a run. `values` has a column for every state, NaN where it was not measured.

    `inputs` and `times` may go on beyond the values. With `free_from`, only the states from that row on
    are estimated, and they are those of a free run.

    The process error starts large, which makes the problem nearly linear, and falls to the model's own.
    """
    if (step := result.field.step) and (counts := whole_steps(np.diff(times[: len(values)]), step)).sum() > len(counts):
        rows = np.concatenate([[0], np.cumsum(counts)])  # a step of a map that has no row is a row of NaN
        whole, held = np.full((rows[-1] + 1, values.shape[1]), np.nan), np.append(counts, 1)
        whole[rows], clock = values, np.interp(np.arange(len(whole)), rows, times[: len(rows)])
        first = None if free_from is None else int(rows[free_from])
        found = smoothed(result, whole, clock, np.repeat(inputs[: len(rows)], held, axis=0), free_from=first)
        return replace(found, rows=rows[free_from:] - (first or 0))
    likelihood, record = _likelihood(result, values, times, inputs), result.record
    if free_from:
        part = likelihood.data.taken(slice(free_from, None), likelihood.data.durations[free_from:])
        likelihood, values = Likelihood(replace(likelihood.problem, data=part)), values[free_from:]
    data = likelihood.data
    fit = Fit(
        _parameters(result),
        likelihood.problem.step.filled(data, _parameters(result)),
        np.array([np.minimum(data.roughness, 0.1), data.move(1)]) ** 2 + 1e-12
        if len(values) > 1
        else np.ones((2, data.states)),
    )
    if len(values) < 2:
        return Smoothed(result, likelihood, fit)
    if record is None:  # then the variances must come from these data
        return Smoothed(result, likelihood, optimise(likelihood, fit))
    final = record.variances * [[1.0], [free_from is None]]
    seen = data.measured & (record.moves > 0)  # motion far larger than the fitted one must not pass for outliers
    larger = np.max(data.move(1)[seen] / record.moves[seen] / 3, initial=1.0) ** 2
    final *= larger
    if (
        len(values) >= NOISE_ROWS and not result.field.step
    ):  # nor must noise that is plainly louder than in the fitted data
        louder = np.minimum(data.roughness, data.roughness_at(10)) ** 2 / data.profile.mean(axis=0)
        noisy = data.measured & (data.roughness_at(10) > 0.6 * data.roughness) & (louder > 4 * final.sum(axis=0))
        final[0] = np.where(noisy, louder, final[0])
    final[0, ~data.measured] = min(final[0, data.measured].max(), FARTHEST**2 * larger / kalman.DIFFUSE)
    final = np.maximum(final, variances.RANGE * final.max())
    for loosened in 100.0 ** -np.arange(12):
        own = np.maximum(final, loosened * larger * record.moves**2 * [[1e-4], [1.0]])
        fit = _iterated(likelihood, replace(fit, variances=own))
        if (own == final).all():
            break
    return Smoothed(result, likelihood, fit)


def variances_along(
    result: Result, values: np.ndarray, times: np.ndarray, inputs: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return the variances of a forecast's `states`, from the noise of its first `values` and from process error.

    This is the recursion of Rauch, Tung and Striebel, about the forecast and with the model's weights taken as exact.
    """
    assert result.record is not None
    padded = np.vstack([values, np.full((len(times) - len(values), values.shape[1]), np.nan)])
    likelihood, own = _likelihood(result, padded, times, inputs), result.record.variances.copy()
    own[0, list(result.hidden)] = own[0, result.measured].max()
    fit = Fit(_parameters(result), states, np.maximum(own, variances.RANGE * own.max()))
    linear = likelihood.linearized(fit).linear
    linear = linear._replace(residuals=0 * linear.residuals, defects=0 * linear.defects)
    filtered, scale = likelihood.filtered(linear, fit.variances), likelihood.data.scale
    found = filtered.covariances - np.einsum("nir,ni,nic->nrc", filtered.gains, filtered.variances, filtered.gains)
    for j in np.flatnonzero(linear.spread[: len(values) - 1])[::-1]:
        ahead, units = filtered.covariances[j + 1], np.outer(scale, scale)
        gain = found[j] @ linear.transitions[j].T @ (np.linalg.pinv(ahead / units, hermitian=True) / units)
        found[j] += gain @ (found[j + 1] - ahead) @ gain.T
    if len(linear.readouts):
        found = linear.readouts @ found @ linear.readouts.swapaxes(1, 2)
    return np.abs(np.diagonal(found, axis1=1, axis2=2))


def _iterated(likelihood: Likelihood, fit: Fit) -> Fit:
    """Run Gauss-Newton on the states alone, shortening any step after which more integrations fail."""
    around = likelihood.linearized(fit)
    for _ in range(10):
        for share in (1.0, 0.5, 0.1):
            trial = likelihood.stepped(fit, around, np.zeros(0), share)
            if likelihood.failures((following := likelihood.linearized(trial)).linear) <= likelihood.failures(
                around.linear
            ):
                break
        else:
            break
        change = np.abs(trial.states - fit.states) / likelihood.data.scale
        fit, around = trial, following
        if change.max() < max(fit.errors.min(), 1e-10):
            break
    return fit


def _parameters(result: Result) -> Parameters:
    """Return the weights of the equations without the sensors' additions, and the sensors' weights, all fixed."""
    sensors: Entries = {
        SensorWeight(i, term): weight for i, added in result.sensors.items() for term, weight in added.items()
    }
    return Parameters.of({}, as_entries(result.behind_sensors().entries()) | sensors)


def _likelihood(result: Result, values: np.ndarray, times: np.ndarray, inputs: np.ndarray) -> Likelihood:
    field, record, rows = result.field, result.record, len(values)
    values, run = values.copy(), np.zeros(rows, dtype=int)
    values[:, list(result.relations)] = np.nan
    for angle in field.angles():
        if np.isfinite(values[:, angle]).any():
            unwrap(values[:, angle], run)
    durations = np.append(np.diff(times), 0.0)
    usual = np.zeros(field.states) if record is None else record.states.mean(axis=0)
    states = interpolated(values, durations[:rows], run) + np.where(np.isnan(values).all(axis=0), usual, 0.0)
    how = result.interpolation or [Interpolation()] * field.inputs
    curves = over_steps(inputs, durations, how)[:rows]
    if result.outputs and record is not None:
        states = nearest_states(result, states[:, result.measured])
    data = Observations(
        values,
        np.hstack([states, inputs[:rows]]),
        np.append(durations[: rows - 1], 0.0),
        (),
        curves,
        np.ones_like(values),
        measurement=Measurement(result.outputs),
        times=times[:rows],
        kind="map" if field.step else "flow",
    )
    span = data.points
    if record is not None:
        data = data.with_growth(record.growth, data.levels)
        span = np.vstack([span, np.hstack([record.states, record.inputs])])
        everywhere = np.full(span.shape[1], -np.inf), np.full(span.shape[1], np.inf)
        assert result.scale is not None
        data = replace(data, given_units=Units(data.measured, result.scale, everywhere, np.zeros(field.states)))
    dictionary = result.behind_sensors().dictionary
    known = Prior(dictionary, field.states)
    return Likelihood(Problem(data, step_for(data, Compiler(dictionary, span)), known, 0))
