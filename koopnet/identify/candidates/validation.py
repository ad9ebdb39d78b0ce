"""Cross-validation by free runs: forecasts of stretches that the weights were not fitted to."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from koopnet.identify.initial.matching import IntegralMatching, Match
from koopnet.identify.network.refinement import Matched
from koopnet.linalg import triangle
from koopnet.statespace.budget import REFIT_WORK, ROWS_PER_TERM, SEARCH_ROWS
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import Newton
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.inference.residuals import Residuals
from koopnet.statespace.model.parameters import Parameters

# The weights are refitted this many times, each without the stretches that follow this many origins.
FOLDS, ORIGINS_PER_FOLD = 6, 4
# A forecast that blows up counts as off by this many standard deviations, as does any that is worse.
LOST = 2.0
# Forecasts are useful up to this error, in standard deviations, and useless beyond this share of a constant's.
USEFUL, USELESS = 0.2, 0.6
# The Levenberg-Marquardt dampings of a fold's refit, in turn.
DAMPINGS = 1e-8, 1e-5, 1e-3, 1e-1
# The weight of all rows in a fold's refit, if it is anchored. Its square is their share of the information.
ANCHOR = 0.15
# From so many states on, the linear model rounds uneven steps more coarsely, since each length takes an inverse.
MANY_STATES = 100
# The number of a forecast in the plan, its weights, and its first state.
Beginning = tuple[int, Parameters, np.ndarray]


@dataclass(frozen=True, eq=False)
class Validation:
    """Errors are root mean squares over the measured values up to a horizon, in standard deviations.

    Attributes:
        horizons: in steps, doubling.
        errors: (origins, horizons), of the model; NaN where the run ends well before the horizon.
        constant: (horizons,), of the mean of the past.
        linear: computes the same for the linear equations, in the same states, that predict single steps best.
        reference: the place in `horizons` of about one turn.
    """

    horizons: np.ndarray
    errors: np.ndarray
    constant: np.ndarray
    linear: Callable[[], np.ndarray]
    reference: int

    @property
    def overall(self) -> np.ndarray:
        return _rms(self.errors)

    @property
    def useless(self) -> bool:
        """Whether forecasts are little better than a constant, both over a turn and at the shortest horizon."""
        errors, turn = self.overall, self.reference
        return bool(
            errors[turn] > USELESS * self.constant[turn] and errors[0] > min(USELESS * self.constant[0], USEFUL)
        )

    @property
    def loss(self) -> float:
        """The geometric mean of the errors from one turn on, by which models are compared."""
        return float(np.exp(np.log(self.overall[self.reference :] + 1e-12).mean()))


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(errors**2, axis=0))


@dataclass(frozen=True, eq=False)
class Plan:
    """Each forecast sees at least `window` rows up to its origin, and runs until just before its stop."""

    origins: np.ndarray
    stops: np.ndarray
    window: int
    turn: int

    @classmethod
    def of(cls, data: Observations, most_turns: float = np.inf) -> "Plan":
        lengths = np.bincount(data.run)[data.run]
        usual = data.usual_run
        window = max(min(max(data.turn, 30), usual // 4), 1)
        turn = max(min(data.turn, (usual - window) // 2, len(lengths) // (FOLDS + 2)), 1)
        reach = int(min(max(len(lengths) // (2 * FOLDS), turn), most_turns * turn))
        # Under a changing input the first rows are like any others, and are better spent on estimating the state.
        lead = max(window, usual // (2 * FOLDS) * data.driven)
        rows = np.flatnonzero((data.position >= lead - 1) & (data.position + turn < lengths))
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, FOLDS * ORIGINS_PER_FOLD).astype(int))]
        return cls(rows, rows + np.minimum(reach + 1, lengths[rows] - data.position[rows]), window, turn)

    def held_out(self, fold: np.ndarray, rows: int) -> np.ndarray:
        mask = np.zeros(rows, dtype=bool)
        for k in fold:
            mask[self.origins[k] + 1 : self.stops[k]] = True
        return mask

    def windows(self, data: Observations, fold: np.ndarray, past: int) -> tuple[np.ndarray, Observations]:
        """The rows that these forecasts see, and those as runs of their own. They see up to `past` rows."""
        length = max(self.window, min(int(np.max(self.stops - self.origins)), past))
        back = np.concatenate([np.arange(min(length, data.position[row] + 1))[::-1] for row in self.origins[fold]])
        rows = self.origins[fold][np.cumsum(back == 0) - (back == 0)] - back
        return rows, data.taken(rows, data.durations[rows] * (back > 0))


def validate(
    likelihood: Likelihood, fit: Fit, data: Observations, noise: Residuals | None, past: int = 0, growth: float = 0.0
) -> Validation:
    """Forecast from each origin with the same terms, but with weights and a state that never saw what follows.

    `data` are those of the fit, before any cuts for multiple shooting. If the fit leaves only `noise`, short forecasts
    are enough, and none is judged by an outlier. Each state is estimated from a turn, or from up to `past` rows.
    An unstable plant is only forecast while errors, at this `growth` in a step, rise by a factor of e.
    """
    if noise is not None and noise.outliers:
        data = replace(data, values=np.where(noise.outlying[:, None], np.nan, data.values), given_units=data.units)
    plan = Plan.of(data, np.inf if noise is None else 2)
    if growth:
        turn = int(np.clip(1 / growth, 1, plan.turn))
        plan = replace(plan, turn=turn, stops=plan.origins + turn + 1)
    return _forecasts(
        likelihood.problem, data, plan, fit.states, fit.errors.min(), _by_folds(likelihood, fit, data, plan, past)
    )


def validate_match(problem: Problem, matched: Matched, fit: Fit) -> Validation:
    """Do the same in many variables, where each forecast averages over so many that one fold will do."""
    plan = Plan.of(problem.data, 2)
    fold = np.arange(len(plan.origins))[:: FOLDS // 2]
    held_out = plan.held_out(fold, len(fit.states))
    if matched.refinement is None:
        theta, states = _rematched(problem, matched.match, held_out), fit.states
    else:
        path = matched.refinement.without(held_out)
        theta, states = path.theta, path.states
    begun = [(k, theta, states[plan.origins[k]]) for k in fold]
    return _forecasts(problem, problem.data, plan, fit.states, matched.match.typical, begun)


def _forecasts(
    problem: Problem, data: Observations, plan: Plan, states: np.ndarray, error: float, begun: Iterable[Beginning]
) -> Validation:
    which, thetas, starts = zip(*begun, strict=True)
    origins, stops = plan.origins[list(which)], plan.stops[list(which)]
    runs = [
        data.readings(theta, problem.step.free_run(data, theta, x, slice(a, b), error), slice(a, b))
        for theta, x, a, b in zip(thetas, starts, origins, stops, strict=True)
    ]
    shorter = plan.turn >> np.arange(2, 0, -1)
    horizons = np.unique(
        [
            *shorter[shorter > 0],
            *(plan.turn << np.arange(int(np.log2(1.5 * np.max(stops - origins - 1) / plan.turn)) + 1)),
        ]
    )
    reference = int(np.searchsorted(horizons, plan.turn))

    def errors(forecasts: list[np.ndarray]) -> np.ndarray:
        return np.array([_errors(data, origin, run, horizons) for origin, run in zip(origins, forecasts, strict=True)])

    means = [
        np.tile(data.points[a + 1 - plan.window : a + 1, : data.states].mean(axis=0), (b - a, 1))
        for a, b in zip(origins, stops, strict=True)
    ]

    def linear() -> np.ndarray:
        run = _linear_model(data, states)
        lines = [run(x, slice(a, b)) for x, a, b in zip(starts, origins, stops, strict=True)]
        return _rms(errors(lines))

    return Validation(horizons, errors(runs), _rms(errors(means)), linear, reference)


def _by_folds(likelihood: Likelihood, fit: Fit, data: Observations, plan: Plan, past: int) -> Iterator[Beginning]:
    fit, trace, count = replace(fit, around=likelihood.linearized(fit)), likelihood.problem.trace, len(plan.origins)
    limit = trace.work + (0.0 if trace.stopped else REFIT_WORK * trace.allowance)
    anchor, shift = None, np.zeros(len(fit.theta))
    if past:
        around = likelihood.linearized(fit)
        anchor = triangle(np.nan_to_num(likelihood.rows(around, likelihood.filtered(around.linear, fit.variances))))
        # Subspace poles are not this likelihood's optimum, so they only move by what leaving out a fold changes.
        shift, anchor[:, -1] = Newton(anchor).step(DAMPINGS[0]) * (not fit.tight), 0.0
    for fold in np.array_split(np.arange(count), min(FOLDS, count)):
        theta = _refitted(likelihood, fit, plan.held_out(fold, len(fit.states)), limit, anchor)
        theta = theta.at(theta.values - shift)
        for k, state in zip(
            fold, _filtered_states(likelihood, fit, theta, *plan.windows(data, fold, past)), strict=True
        ):
            yield k, theta, state


def _refitted(
    likelihood: Likelihood, fit: Fit, held_out: np.ndarray, limit: float, anchor: np.ndarray | None
) -> Parameters:
    """One Gauss-Newton step on the other rows, damped so that what they cannot tell stays as it is.

    Dampings are tried only until the trace's work passes `limit`. `anchor` is the QR factor of the problem on all rows.
    A small share of it holds in place whatever only the held-out rows show, such as a limit that is reached once.
    """
    around = likelihood.linearized(fit)
    linear = around.linear._replace(
        residuals=np.where(held_out[:, None], np.nan, around.linear.residuals), spread=around.linear.spread * ~held_out
    )
    rows = likelihood.rows(replace(around, linear=linear), likelihood.filtered(linear, fit.variances))
    rows = rows if anchor is None else np.vstack([rows, ANCHOR * anchor])
    newton = Newton(np.nan_to_num(rows, posinf=0, neginf=0), likelihood.problem.prior.basis(around.theta))
    box = likelihood.problem.prior.box(around.theta)

    def misfit(own: kalman.Linear) -> float:
        own = own._replace(residuals=linear.residuals, spread=own.spread * ~held_out)
        return likelihood.misfit(own, likelihood.filtered(own, fit.variances))

    def stepped(damping: float) -> Parameters:
        return around.theta.at(np.clip(around.theta.values + newton.step(damping), *box))

    if not around.theta.is_constant.any():
        return stepped(DAMPINGS[0])
    # Constants inside terms can be far from linear, so their step is damped until it does help on those rows.
    for theta in map(stepped, DAMPINGS[:-1]):
        if likelihood.problem.trace.work > limit:
            break
        if misfit(likelihood.linearized(replace(fit, theta=theta)).linear) < 1.01 * misfit(linear) + 1:
            return theta
    return stepped(DAMPINGS[-1])


def _filtered_states(
    likelihood: Likelihood, fit: Fit, theta: Parameters, rows: np.ndarray, windows: Observations
) -> np.ndarray:
    """The state at each origin from its window alone, by the filter linearised about the fitted states."""
    fit = Fit(theta.frozen(), fit.states[rows], fit.variances)
    if not len(windows.steps):
        return np.where(np.isnan(windows.values), fit.states, windows.values)
    likelihood = replace(likelihood, problem=replace(likelihood.problem, data=windows))
    linear = likelihood.linearized(fit).linear
    states = fit.states + kalman.backward(linear, likelihood.filtered(linear, fit.variances))[0]
    return states[windows.durations == 0]


def _rematched(problem: Problem, match: Match, held_out: np.ndarray) -> Parameters:
    data = problem.data
    rest = data.taken(slice(None), data.durations * ~(held_out | np.roll(held_out, -1)))
    if len(rest.steps) < 2:
        return match.theta
    if data.lag == 1 and rest.lag == 1:
        rest = replace(
            rest,
            every=max(
                len(rest.steps) // max(SEARCH_ROWS // 4, ROWS_PER_TERM * max(map(len, match.offers))), data.every
            ),
        )
    matching = IntegralMatching(replace(problem, data=rest), match.offers)
    return matching.refitted(*matching.evaluate(match.theta, match.typical))


def _errors(data: Observations, origin: int, run: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    values = data.values[origin + 1 : origin + len(run)]
    squares = np.where(np.isnan(values), 0.0, np.nan_to_num(((run[1:] - values) / data.scale) ** 2, nan=np.inf))
    rows = np.minimum(horizons, len(values)) - 1
    means = np.cumsum(squares.sum(axis=1))[rows] / np.maximum(np.cumsum(np.isfinite(values).sum(axis=1))[rows], 1)
    return np.where(horizons <= 1.5 * len(values), np.minimum(np.sqrt(means), LOST), np.nan)


def _linear_model(data: Observations, states: np.ndarray) -> Callable[[np.ndarray, slice], np.ndarray]:
    """x' = A x + B u + c by the trapezoidal rule, fitted and run. It is exact for a linear system in even steps.

    Where the data are no flow, the rule is Euler's.
    """
    d, steps, center = data.states, data.steps, states.mean(axis=0)
    z, inputs = (states - center) / data.scale, data.input_means
    drive = np.column_stack([inputs / (np.abs(inputs).max(axis=0) + 1e-300), np.ones(len(z))])
    unit, implicit = data.usual_step, 0.5 * (data.kind == "flow")
    lengths = data.durations / unit
    design = np.hstack([z[steps] + implicit * (z[steps + 1] - z[steps]), drive[steps]]) * lengths[steps, None]
    weights = np.linalg.lstsq(np.nan_to_num(design.T @ design), np.nan_to_num(design.T @ (z[steps + 1] - z[steps])))[0]
    forcing = drive @ weights[d:] * lengths[:, None]
    inverse = lru_cache(32)(lambda h: np.linalg.pinv(np.eye(d) - h * implicit * weights[:d].T))

    def run(start: np.ndarray, rows: slice) -> np.ndarray:
        distinct, which = np.unique(lengths[rows][:-1].round(3 if d < MANY_STATES else 1), return_inverse=True)
        inverses = [inverse(length) for length in distinct.tolist()]
        path = [(start - center) / data.scale]
        for k, push in zip(which, forcing[rows], strict=False):
            path.append(path[-1] + inverses[k] @ (distinct[k] * path[-1] @ weights[:d] + push))
        return np.array(path) * data.scale + center

    return run
