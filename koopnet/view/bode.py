"""The Bode plot: gain and phase against frequency."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.axes import WIDTH, finished, room
from koopnet.errors import KoopnetError, require

# More curves than this cannot be told apart.
MOST_CURVES = 12


def frequencies(poles: np.ndarray, dead_times: np.ndarray, step: float) -> np.ndarray:
    """Angular frequencies from a decade below the slowest mode to one above the fastest, with each damped peak."""
    rates = np.log(poles[poles != 0]) / step if step else poles
    corners = np.abs(rates[np.abs(rates) > 1e-9 * np.abs(rates).max(initial=0.0)])
    corners = corners if len(corners) else 1 / np.array([dead_times.max() or step or 1.0])
    high = np.pi / step if step else 10 * corners.max()
    omega = np.append(
        np.geomspace(min(corners.min(), high) / 10, high, 600), rates.imag[np.abs(rates.real) > 1e-6 * np.abs(rates)]
    )
    return np.unique(omega[(omega >= omega[0]) & (omega <= high)])


def bode(
    omega: np.ndarray, gains: np.ndarray, lags: np.ndarray, labels: Sequence[str], time_unit: str | None, ax: Any
) -> Any:
    """Draw the columns of `gains`. Their dead times, `lags`, are taken out while the phase is unwrapped."""
    if ax is None:
        figure = require("matplotlib.pyplot", "plot").figure(figsize=(WIDTH, 4.6), layout="constrained")
        ax = figure.subplots(2, 1, sharex=True)
    if np.shape(ax) != (2,):
        raise KoopnetError("ax must be two matplotlib Axes, for the gain and the phase, as from plt.subplots(2)[1]")
    upper, lower = ax
    room(upper), room(lower)
    delays = omega[:, None] * lags
    phases = np.degrees(np.unwrap(np.angle(np.nan_to_num(gains) * np.exp(1j * delays)), axis=0) - delays)
    colors = (style.BLUE, style.ORANGE, style.GREEN, style.VERMILION, style.PURPLE, style.SKY)
    for k, label in enumerate(labels[:MOST_CURVES]):
        look = {"color": colors[k % len(colors)], "linestyle": "-" if k < len(colors) else "--", "linewidth": 1.3}
        upper.loglog(omega / (2 * np.pi), np.abs(gains[:, k]), label=label, **look)
        lower.semilogx(omega / (2 * np.pi), phases[:, k], **look)
    if np.ptp(phases) < 720:
        lower.yaxis.set_major_locator(
            require("matplotlib.ticker", "plot").MultipleLocator(45 if np.ptp(phases) < 300 else 90)
        )
    for each in ax:
        each.grid(color=style.GREY, alpha=0.25, linewidth=0.5)
    unit = {"s": "Hz", "ms": "kHz", None: "cycles per unit of time"}.get(time_unit, f"1/{time_unit}")
    omitted = f" (first {MOST_CURVES} of {len(labels)} responses)" * (len(labels) > MOST_CURVES)
    return finished(upper, "", "gain"), finished(lower, f"frequency [{unit}]{omitted}", "phase [degrees]")
