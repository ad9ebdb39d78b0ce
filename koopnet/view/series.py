"""The plot of data beside a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from koopnet.checks import finite_number, whole_number
from koopnet.data.runs import in_order, normalize
from koopnet.drawing import style
from koopnet.drawing.axes import POINTS_PER_INCH, TICK_SIZE, axes_for, finished, room
from koopnet.dynamics.field import Field, wrapped
from koopnet.dynamics.simulate import RightHandSide, simulate
from koopnet.errors import BlowUpError, KoopnetError
from koopnet.identify.result import Result
from koopnet.readers.table import Table

# A plot cannot resolve more rows than this, and simulating them all could take minutes.
MOST_ROWS = 10_000
# Coarse data get a simulation at about this many times, so that it is a smooth curve.
SMOOTH = 600
# Lanes in a new figure, and in points their usual and their least height.
MOST_LANES, LANE, LEAST_LANE = 10, 46.0, 32.0
# The share of a lane that its curves fill.
FILL = 0.76
# A lane widens by at most this share of the data's range on each side to follow the simulation.
SLACK = 0.5
# The drift of a random process soon comes to rest, so it is restarted this often.
DRIFT_WINDOWS = 25
MOST_RESTARTS = 1000


@dataclass(frozen=True, eq=False)
class Record:
    """The first rows of one run, with its columns in the model's order: states, then inputs."""

    times: np.ndarray
    values: np.ndarray
    excerpt: list[str]  # how this is less than all the data


def record(field: Field, x: Any, t: Any, u: Any, run: int) -> Record:
    runs = in_order(normalize(x, t, u=u, missing=True), field.names, field.input_names)
    if whole_number(run, "run") >= len(runs.runs):
        raise KoopnetError(f"run is {run}, but the runs are numbered from 0 to {len(runs.runs) - 1}")
    chosen, rows = runs.runs[run], slice(MOST_ROWS)
    states, inputs = np.asarray(chosen.x[rows]), np.asarray(chosen.u[rows])
    times = chosen.t * np.arange(len(states)) if isinstance(chosen.t, float) else chosen.t[rows]
    excerpt = [f"1 of {len(runs.runs)} runs"] if len(runs.runs) > 1 else []
    excerpt += [f"first {MOST_ROWS:,} of {len(chosen.x):,} rows"] if len(chosen.x) > MOST_ROWS else []
    return Record(times, np.hstack([states, inputs], dtype=float), excerpt)


def _filled(field: Field, data: Record) -> np.ndarray:
    """The values without gaps: states interpolated, and inputs held."""
    filled = data.values.copy()
    for k, (name, column) in enumerate(zip(field.dictionary.names, filled.T, strict=True)):
        if not len(known := np.flatnonzero(np.isfinite(column))):
            raise KoopnetError(f"{name} has no value in this run, so a simulation cannot start. Choose another run=.")
        if k < len(field.names):
            column[:] = np.interp(data.times, data.times[known], column[known])
        else:
            column[:] = column[known[np.maximum(np.searchsorted(known, np.arange(len(column)), "right") - 1, 0)]]
    return filled


def simulated(field: Field, data: Record, restart: float | None) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Times, states with a row of NaN after each stretch, and the times of any blow-ups."""
    d, times, filled = len(field.names), data.times, _filled(field, data)
    starts = np.flatnonzero(np.isfinite(data.values[:-1, :d]).all(axis=1))
    starts = starts if len(starts) else np.arange(len(times) - 1)
    if restart is None:
        starts = starts[:1]
    else:
        windows = np.floor((times[starts] - times[starts[0]]) / restart + 1e-9)
        starts = starts[np.unique(windows, return_index=True)[1]]
    if len(starts) > MOST_RESTARTS:
        raise KoopnetError(f"restart={restart:g} makes {len(starts):,} stretches, and the limit is {MOST_RESTARTS:,}")
    parts, clocks, curves, failures = -(-SMOOTH // len(times)), [], [], []
    rhs = RightHandSide(field)
    for first, last in pairwise([*starts.tolist(), len(times) - 1]):
        rows = first + np.arange((last - first) * parts + 1) / parts
        clock, kept = np.unique(np.interp(rows, np.arange(len(times)), times), return_index=True)
        inputs = filled[rows[kept].astype(int), d:] if field.input_names else None
        try:
            states = simulate(rhs, filled[first, :d], clock, inputs)
        except BlowUpError as error:
            states = error.states
            failures.append(error.time)
        clocks += [clock[: len(states)], np.full(1, np.nan)]
        curves += [states, np.full((1, d), np.nan)]
    return np.concatenate(clocks), np.vstack(curves), failures


def _wrapped_like(field: Field, variable: int, measured: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """The curve, wrapped as the data are if the variable is an angle that comes wrapped."""
    known = measured[np.isfinite(measured)]
    if variable not in field.angles() or np.ptp(known) > 2.2 * np.pi or not (np.abs(np.diff(known)) > np.pi).any():
        return curve
    curve = wrapped(curve, (known.min() + known.max()) / 2)
    return np.where(np.abs(np.diff(curve, append=np.nan)) > np.pi, np.nan, curve)


def _range(measured: np.ndarray, curve: np.ndarray) -> tuple[float, float]:
    low, high = float(np.nanmin(measured)), float(np.nanmax(measured))
    slack = SLACK * (high - low or abs(high) or 1.0)
    if low == high:
        return low - slack, high + slack
    return max(np.nanmin(curve, initial=low), low - slack), min(np.nanmax(curve, initial=high), high + slack)


def _round_values(low: float, high: float) -> list[tuple[float, str]]:
    """Two round values that are well apart in this range, with their labels."""
    power = int(np.floor(np.log10((high - low) / 4)))
    step = max(k * 10.0**power for k in (1, 2, 5) if k == 1 or k * 10.0**power <= (high - low) / 4)
    digits = max(int(np.ceil(np.log10(max(abs(low), abs(high))))) - power + 1, 1)
    return [(v, style.number_text(v, digits)) for v in (np.ceil(low / step) * step, np.floor(high / step) * step)]


def simulation(
    result: Result,
    x: Any,
    t: Any = None,
    *,
    u: Any = None,
    run: int = 0,
    variables: Sequence[str] | None = None,
    restart: float | None = None,
    ax: Any = None,
) -> Any:
    """The picture of `plot.simulation`."""
    field = result.field
    data, dictionary, d = record(field, x, t, u, run), field.dictionary, len(field.names)
    random, total = result.diffusion is not None, len(dictionary.names)
    if restart is not None and not finite_number(restart, "restart", 0.0):
        raise KoopnetError("restart must be a positive time")
    if restart is None and random:
        restart = float(np.ptp(data.times)) / DRIFT_WINDOWS
    if variables is None:
        shown = list(range(min(total, MOST_LANES if ax is None else max(int(room(ax)[1] / LEAST_LANE), 1))))
    elif not (shown := [dictionary.variable(v) for v in ([variables] if isinstance(variables, str) else variables)]):
        raise KoopnetError("variables is empty. Name at least one, or leave it out.")
    clock, states, failures = simulated(field, data, restart)
    units, lanes = x.units if isinstance(x, Table) else {}, len(shown)
    names = [
        f"{label} [{style.shortened(units[name], 12)}]" if name in units else label
        for name, label in zip(dictionary.names, style.short_names(dictionary.names), strict=True)
    ]
    ax, ticks = axes_for(ax, 6.4, max(1.0 + lanes * LANE / POINTS_PER_INCH, 3.0)), []

    dots = {"color": style.ORANGE, "markersize": float(np.clip(60 / len(data.times) ** 0.5, 1.6, 5.0))}
    what = ("drift" if random else "simulation") + (
        f", restarted every {style.number_text(restart)}" if restart else ""
    )
    labels = {"data": "data", "curve": what, "input": "input"}  # each goes to the first line of its kind
    for lane, variable in enumerate(shown):
        measured = data.values[:, variable]
        curve = _wrapped_like(field, variable, measured, states[:, variable]) if variable < d else measured
        low, high = _range(measured, curve)
        # A lone variable is drawn in its own units.
        gain, middle, level = (1.0, 0.0, 0) if lanes == 1 else (FILL / (high - low), (low + high) / 2, -lane)
        heights = level + gain * (measured - middle)
        if variable < d:
            ax.plot(data.times, heights, "o", markeredgewidth=0, label=labels.pop("data", None), **dots)
            curve = level + gain * (np.where((curve >= low) & (curve <= high), curve, np.nan) - middle)
            ax.plot(clock, curve, color=style.BLUE, linewidth=1.0, label=labels.pop("curve", None))
        else:
            ax.step(
                data.times, heights, where="post", color=style.GREEN, linewidth=1.0, label=labels.pop("input", None)
            )
        ticks += [(level + gain * (value - middle), text) for value, text in _round_values(low, high)]
        if lane % 2:
            ax.axhspan(level - 0.5, level + 0.5, color=style.GREY, alpha=0.1, linewidth=0)
    for k, time in enumerate(failures):
        label = None if k else f"blow-up at t = {style.number_text(time, 4)}"
        ax.axvline(time, color=style.VERMILION, linestyle="--", linewidth=1.0, label=label)
    ax.margins(x=0.01)
    if lanes > 1:
        look = {"fontsize": TICK_SIZE + 1, "parse_math": False, "usetex": False}
        ax.set_yticks(-np.arange(lanes), [names[variable] for variable in shown], **look)
        ax.tick_params(axis="y", length=0)
        ax.set_ylim(0.5 - lanes, 0.5)
        ax.secondary_yaxis("right").set_yticks(*zip(*ticks, strict=True), **look | {"fontsize": TICK_SIZE - 1.5})
    excerpt = data.excerpt + ([f"first {lanes} of {total} variables"] if variables is None and lanes < total else [])
    return finished(ax, "time" + (f" ({'; '.join(excerpt)})" if excerpt else ""), names[shown[0]] if lanes == 1 else "")
