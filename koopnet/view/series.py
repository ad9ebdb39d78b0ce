"""The plot of data beside a simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopnet.checks import finite_number
from koopnet.drawing import style
from koopnet.drawing.axes import POINTS_PER_INCH, TICK_SIZE, axes_for, finished, is_dark, room
from koopnet.dynamics.field import Field, wrapped
from koopnet.errors import KoopnetError
from koopnet.fitted.result import Result
from koopnet.readers.table import Table
from koopnet.view import spacetime
from koopnet.view.equations import derivatives
from koopnet.view.forecasts import Excerpt, Forecasts, forecasts

# Coarse data get a simulation at about this many times, so that it is a smooth curve.
SMOOTH = 600
# Lanes in a new figure, and in points their usual and their least height.
MOST_LANES, LANE, LEAST_LANE = 10, 46.0, 32.0
# The share of a lane that its curves fill.
FILL = 0.76
# A lane widens by at most this share of the data's range on each side to follow the simulation.
SLACK = 0.5
# A band is drawn if it is anywhere wider than this share of its lane.
VISIBLE = 0.01
# The drift of a random process soon comes to rest, so it is restarted this often.
DRIFT_WINDOWS = 25


def usual_lanes(result: Result) -> list[int]:
    """The measured variables, the inputs, and the hidden states that are no mere derivatives. None if too many."""
    field = result.field
    unseen = [i for i in result.hidden if field.names[i] not in derivatives(result)]
    lanes = [*result.measured, *range(field.states, field.states + field.inputs), *unseen]
    return lanes if len(result.measured) <= MOST_LANES else []


def _wrapped_like(field: Field, variable: int, measured: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """The curve, wrapped as the data are if the variable is an angle that comes wrapped."""
    known = measured[np.isfinite(measured)]
    if variable not in field.angles() or not (np.abs(np.diff(known)) > np.pi).any() or np.ptp(known) > 2.2 * np.pi:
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
    data: Excerpt,
    source: Any,
    *,
    variables: Sequence[str] | None = None,
    restart: float | None = None,
    ax: Any = None,
) -> Any:
    """The picture of `plot.simulation`. The units are those of `source`, if that is a table."""
    random, omissions = result.diffusion is not None, data.omissions
    if restart is not None and not finite_number(restart, "restart", 0.0):
        raise KoopnetError("restart must be a positive time")
    if restart is None and random:
        restart = float(np.ptp(data.times)) / DRIFT_WINDOWS
    if variables is None:
        usual = usual_lanes(result)
        shown = usual[: MOST_LANES if ax is None else max(int(room(ax)[1] / LEAST_LANE), 1)]
        omissions += [f"first {len(shown)} of {len(usual)} variables"] if len(shown) < len(usual) else []
    else:
        shown = [
            result.field.dictionary.variable(v) for v in ([variables] if isinstance(variables, str) else variables)
        ]
        if not shown:
            raise KoopnetError("variables is empty. Name at least one, or leave it out.")
    found = forecasts(result, data, restart, -(-SMOOTH // len(data.times)) if shown and not result.field.step else 1)
    what = "drift" if random else "simulation"
    again = [f"restarted every {style.number_text(restart)}"] if restart else []
    units, time_unit = (source.units, source.time_unit) if isinstance(source, Table) else ({}, None)
    if shown:
        ax = axes_for(ax, 6.4, max(1.0 + len(shown) * LANE / POINTS_PER_INCH, 3.0))
        label = _lanes(ax, result, data, found, shown, units, ", ".join([what, *again]))
    else:
        ax, label, omissions = axes_for(ax, *spacetime.SIZE), "", again + omissions
        spacetime.images(ax, result, data, found, what)
    for k, time in enumerate(found.failures):
        legend = None if k else f"blow-up at t = {style.number_text(time, 4)}"
        ax.axvline(time, color=style.VERMILION, linestyle="--", linewidth=1.0, label=legend)
    time_unit = result.time_unit or time_unit
    clock = "time" + (f" [{style.shortened(time_unit, 12)}]" if time_unit else "")
    return finished(ax, clock + (f" ({'; '.join(omissions)})" if omissions else ""), label, columns=4)


def _lanes(
    ax: Any, result: Result, data: Excerpt, found: Forecasts, shown: list[int], units: dict[str, str], what: str
) -> str:
    """Draw each variable in its lane, and return the label of the y axis."""
    field, lanes, ticks = result.field, len(shown), []
    units = dict.fromkeys(result.hidden_names, "hidden") | units
    names = [
        f"{label} [{style.shortened(units[name], 12)}]" if name in units else label
        for name, label in zip(field.dictionary.names, style.short_names(field.dictionary.names), strict=True)
    ]
    dots = {"color": style.ORANGE, "markersize": float(np.clip(60 / len(data.times) ** 0.5, 1.6, 5.0))}
    blue = style.SKY if is_dark(ax) else style.BLUE
    # Each goes to the first line of its kind.
    labels = {"data": "data", "-": what, ":": "estimated state", "input": "input", "band": "95% band"}
    for lane, variable in enumerate(shown):
        measured, curves = data.values[:, variable], {}
        if variable < field.states:
            curves = {":": (data.times[: len(found.past)], found.past), "-": (found.times, found.states)}
            curves = {k: (t, _wrapped_like(field, variable, measured, x[:, variable])) for k, (t, x) in curves.items()}
        if seen := np.isfinite(measured).any():
            edges = [own[:, variable] for own in found.band] if curves and found.band else []
            low, high = _range(measured, np.concatenate([curves["-"][1], *edges]) if curves else measured)
        else:
            low, high = _range(_usual_values(result, found, variable), curves["-"][1])
        # A lone variable is drawn in its own units.
        gain, middle, level = (1.0, 0.0, 0) if lanes == 1 else (FILL / (high - low), (low + high) / 2, -lane)
        heights = level + gain * (measured - middle)
        if not curves:
            held = not result.interpolation or result.interpolation[variable - field.states].kind == "held"
            look = {"drawstyle": "steps-post" if held else "default", "color": style.GREEN, "linewidth": 1.0}
            ax.plot(data.times, heights, label=labels.pop("input", None), **look)
        elif seen:
            ax.plot(data.times, heights, "o", markeredgewidth=0, label=labels.pop("data", None), **dots)
        for dashes, (times, curve) in curves.items():
            if len(times):
                heights = level + gain * (np.where((curve >= low) & (curve <= high), curve, np.nan) - middle)
                ax.plot(times, heights, dashes, color=blue, linewidth=1.0, label=labels.pop(dashes, None))
        if curves and found.band is not None and variable not in field.angles():
            lower, upper = (level + gain * (own[:, variable].clip(low, high) - middle) for own in found.band)
            if np.nanmax(upper - lower, initial=0.0) > VISIBLE * gain * (high - low):
                ax.fill_between(
                    found.times, lower, upper, color=blue, alpha=0.2, linewidth=0, label=labels.pop("band", None)
                )
        ticks += [(level + gain * (value - middle), text) for value, text in _round_values(low, high)]
        if lane % 2:
            ax.axhspan(level - 0.5, level + 0.5, color=style.GREY, alpha=0.1, linewidth=0)
    ax.margins(x=0.01)
    if lanes == 1:
        return names[shown[0]]
    look = {"fontsize": TICK_SIZE + 1, "parse_math": False, "usetex": False}
    ax.set_yticks(-np.arange(lanes), [names[variable] for variable in shown], **look)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(0.5 - lanes, 0.5)
    ax.secondary_yaxis("right").set_yticks(*zip(*ticks, strict=True), **look | {"fontsize": TICK_SIZE - 1.5})
    return ""


def _usual_values(result: Result, found: Forecasts, hidden: int) -> np.ndarray:
    """What stands for a hidden state's data in setting its scale: its estimates, here and in the fit."""
    assert result.record is not None
    solution = found.states if result.estimates is not None and not found.failures else found.past
    return np.concatenate([result.record.states[:, hidden], solution[:, hidden]])
