"""Data and forecasts of many variables, as space-time images."""

from typing import Any

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.axes import TICK_SIZE, color_bar, is_dark
from koopnet.dynamics.field import wrapped
from koopnet.errors import require
from koopnet.fitted.result import Result
from koopnet.view.forecasts import Excerpt, Forecasts

# In inches.
SIZE = 7.0, 5.0
# About the pixels across a figure.
COLUMNS = 1000
# The ends of the colour scale, in standard deviations.
RANGE = 3.0
# The gap between two images, as a share of one.
GAP = 0.08
# In characters.
LONGEST_NAME = 12


def _colors(ax: Any) -> Any:
    """A diverging map whose centre is near the background, so that no difference looks like nothing."""
    if not is_dark(ax):
        return style.DIVERGING
    maps = require("matplotlib.colors", "plot").LinearSegmentedColormap
    return maps.from_list("dark diverging", ["#D0ECFF", style.BLUE, "#202020", style.VERMILION, "#FFE0C0"])


def images(ax: Any, result: Result, data: Excerpt, found: Forecasts, what: str) -> None:
    """The measured variables, their forecasts and the difference, stacked. `found` is at the data's times."""
    field, measured = result.field, result.measured
    values, ahead = data.values[:, : field.states].copy(), np.full((len(data.times), field.states), np.nan)
    known = np.isfinite(found.times)
    # Reversed, so that a row at which one forecast ends and the next starts shows the end.
    ahead[np.searchsorted(data.times, found.times[known])[::-1]] = found.states[known][::-1]
    difference, angles = ahead - values, field.angles()
    for part in (values, ahead, difference):
        part[:, angles] = wrapped(part[:, angles])
    center, spread = np.nanmean(values[:, measured], axis=0), np.nanstd(values[:, measured], axis=0)
    spread[spread == 0] = 1.0
    grid = np.linspace(data.times[0], data.times[-1], COLUMNS)
    rows = np.interp(grid, data.times, np.arange(len(data.times))).round().astype(int)
    bands = {"data": values[:, measured] - center, what: ahead[:, measured] - center}
    look = {"cmap": _colors(ax), "vmin": -RANGE, "vmax": RANGE, "aspect": "auto", "interpolation": "nearest"}
    for k, band in enumerate((bands := bands | {"difference": difference[:, measured]}).values()):
        image = ax.imshow((band / spread)[rows].T, extent=(grid[0], grid[-1], k + 1 - GAP, k), **look)
    ax.set_ylim(len(bands) - GAP, 0)
    text = {"parse_math": False, "usetex": False}
    names = style.short_names(result.names, LONGEST_NAME)
    labels = [f"{band}\n{names[0]} … {names[-1]}" for band in bands]
    ax.set_yticks(np.arange(len(bands)) + (1 - GAP) / 2, labels, fontsize=TICK_SIZE, **text)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    color_bar(ax, image, "standard deviations of each variable", "both")
