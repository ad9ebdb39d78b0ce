"""A model's free run beside a record that it was not fitted to."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopnet.checks import finite_number, name_order, places
from koopnet.data.fields import projected
from koopnet.dynamics.field import wrapped
from koopnet.errors import KoopnetError, ignoring, listing, warn
from koopnet.fitted.result import Result
from koopnet.fitted.running import Runner
from koopnet.readers import read
from koopnet.readers.frames import is_frame
from koopnet.readers.table import Table
from koopnet.terminal import printed
from koopnet.view.forecasts import MOST_ROWS, Excerpt, forecasts

# A forecast is useful until its root mean square error so far is this share of the spread.
USEFUL = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How far a model's free runs are from the data. The first rows of each run only set its state, and do not count.

    Attributes:
        errors: {name: the root mean square error}, which is infinite if a free run blew up.
        relative_errors: the same as shares of each variable's standard deviation. A constant forecast has about 1.
        useful_time: the least time until a free run's error so far reached half of that; infinite if none did.
        forecasts: for each run, (rows, variables), with NaN after a blow-up.
    """

    errors: dict[str, float]
    relative_errors: dict[str, float]
    useful_time: float
    forecasts: list[np.ndarray]
    _shown: tuple[Result, list[Excerpt], Any, float | None] = dataclasses.field(kw_only=True)

    __str__ = printed

    def __repr__(self) -> str:
        lines = [
            f"{name}: the free run is off by {error:.3g}, or {100 * self.relative_errors[name]:.3g}% of the spread"
            if error < np.inf
            else f"{name}: {'the free run blows up' if error > 0 else 'no value to compare'}"
            for name, error in self.errors.items()
        ]
        span = f"for a time of {self.useful_time:.3g}" if self.useful_time < np.inf else "throughout"
        return "\n".join([*lines, f"The error stays below half of the spread {span}."])

    def draw(self, *, run: int = 0, ax: Any = None) -> Any:
        """Plot one run beside its free run, with the errors below, and return the matplotlib Axes."""
        from koopnet.view.series import simulation

        result, runs, source, restart = self._shown
        if run not in range(len(runs)):
            raise KoopnetError(f"run is {run!r}, but the runs are numbered from 0 to {len(runs) - 1}")
        data = replace(runs[run], times=runs[run].times[:MOST_ROWS], values=runs[run].values[:MOST_ROWS])
        ax = simulation(result, data, source, restart=restart, ax=ax)
        shares = listing((f"{100 * share:.3g}%" for share in self.relative_errors.values()), 4)
        ax.xaxis.label.set_text(f"{ax.get_xlabel()}\nerror of the free run: {shares} of the spread")
        return ax


def _records(result: Result, x: Any, t: Any, u: Any) -> list[Excerpt]:
    """The runs, with a column for each state and input. Those of a table or a frame are found by their names."""
    field, runner = result.field, Runner(result)
    x, t = projected(result.pod, x, t, None, result.names)[:2]
    if is_frame(x) and u is None and field.inputs and (t is None or isinstance(t, str | float | int)):
        clock: dict[str, Any] = {"time" if isinstance(t, str) else "dt": t}
        x, t = (
            read(x, columns=result.names, inputs=field.input_names, replicates=result.estimates is not None, **clock),
            None,
        )
    if isinstance(x, Table) and u is None:
        found = places(x.names + x.input_names, result.names + field.input_names)
        if None not in found:
            whole = [np.hstack(parts)[:, found] for parts in zip(x.x, *[x.u] * bool(x.u), strict=True)]  # type: ignore[list-item, index]
            width = len(result.names)
            inputs = [run[:, width:] for run in whole] if field.inputs else None
            x = replace(
                x, x=[run[:, :width] for run in whole], u=inputs, names=result.names, input_names=field.input_names
            )
    runs = runner.ordered(runner.runs(x, t, u=u)).runs
    columns = (np.hstack([runner.with_hidden_columns(np.asarray(run.x[:])), np.asarray(run.u[:])]) for run in runs)
    return [Excerpt(run.times(), own, len(runs), len(own)) for run, own in zip(runs, columns, strict=True)]


def _free_run(result: Result, data: Excerpt, restart: float | None) -> tuple[np.ndarray, float]:
    """The full state at each row, and the time after which it is a forecast. A blow-up warns, and leaves NaN."""
    found, curve = forecasts(result, data, restart), np.full((len(data.times), result.field.states), np.nan)
    curve[: len(found.past)] = found.past
    reached = np.flatnonzero(np.isfinite(found.times))[::-1]  # where stretches meet, the end of the earlier counts
    curve[np.searchsorted(data.times, found.times[reached])] = found.states[reached]
    warn(*(f"the free run blows up at t = {time:.6g}" for time in found.failures[:1]))
    return curve[np.searchsorted(data.times, data.times)], float(found.times[0])


def validated(result: Result, x: Any, t: Any, u: Any, restart: float | None) -> Validation:
    """Run the model freely through each run, from the state that its first rows imply."""
    if restart is not None and not finite_number(restart, "restart", 0.0):
        raise KoopnetError("restart must be a positive time")
    runs, columns = _records(result, x, t, u), result.measured
    curves, residuals = [], []
    for data in runs:
        curve, origin = _free_run(result, data, restart)
        free, residual = data.times > origin, curve - data.values[:, : result.field.states]
        angles = result.field.angles()
        residual[:, angles] = wrapped(residual[:, angles])
        residual[np.isnan(curve) & np.isfinite(data.values[:, : result.field.states])] = np.inf
        curves.append(curve[:, columns])
        residuals.append((data.times[free] - origin, residual[free][:, columns]))
    with ignoring(RuntimeWarning), np.errstate(all="ignore"):
        spread = np.nanstd(np.vstack([data.values[:, columns] for data in runs]), axis=0)
        errors = np.sqrt(np.nanmean(np.vstack([own for _, own in residuals]) ** 2, axis=0))
        useful = min(_useful_time(times, own / np.where(spread > 0, spread, np.nan)) for times, own in residuals)
        shares = errors / spread
    named = (dict(zip(result.names, own.tolist(), strict=True)) for own in (errors, shares))
    return Validation(next(named), next(named), useful, curves, _shown=(result, runs, x, restart))


def table_forecasts(
    result: Result, table: Any, t: Any, u: Any, forecast: Callable[..., np.ndarray]
) -> list[np.ndarray]:
    """`forecast(past, t, u)` for each run of a table. Given t, the table holds only the past."""
    if t is not None:
        if len(table.x) != 1:
            raise KoopnetError(f"with t, the table must be one run, and it has {len(table.x)}")
        found = name_order(table.names, result.names, "the table")
        return [forecast(table.x[0] if found is None else table.x[0][:, found], t, u)]
    curves = []
    for data in _records(result, table, None, u):
        x, inputs = data.values[:, result.measured], data.values[:, result.field.states :]
        known = 1 + np.flatnonzero(np.isfinite(x).any(axis=1)).max(initial=0)
        is_whole = known == len(x) > 1
        curves.append(
            _free_run(result, data, None)[0][:, result.measured]
            if is_whole
            else forecast(x[:known], data.times, inputs if inputs.size else None)
        )
    return curves


def _useful_time(times: np.ndarray, shares: np.ndarray) -> float:
    sums, counts = np.nansum(shares**2, axis=1).cumsum(), (~np.isnan(shares)).sum(axis=1).cumsum()
    return float(times[sums > counts * USEFUL**2].min(initial=np.inf))
