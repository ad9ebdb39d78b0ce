"""One figure of a fit: the verdict, data beside forecasts, coefficients and spectrum."""

import textwrap
from typing import Any

import numpy as np

from koopnet.data.fields import projected
from koopnet.drawing import style
from koopnet.drawing.axes import POINTS_PER_INCH, TICK_SIZE
from koopnet.errors import KoopnetError, require
from koopnet.fitted.result import Result
from koopnet.view import fields, series, weights
from koopnet.view.equations import verdict_line
from koopnet.view.forecasts import excerpt
from koopnet.view.spectra import spectrum

# In inches: the figure without the coefficients' labels, the least height of a row, and a row's labels.
WIDTH, LEAST_HEIGHT, LABELS = 9.5, 3.0, 1.0
# The lower panels grow to label this many coefficients.
MOST_ROWS = 40
# In points; a little less than alone, to leave room for the other panels.
LANE = 38.0
# The space-time images are as high as this many lanes.
IMAGE_LANES = 7
# Forecasts are told apart while there are at most this many, of at least this many steps.
MOST_FORECASTS, LEAST_STEPS = 25, 4


def summary(result: Result, x: Any, t: Any = None, *, u: Any = None) -> Any:
    """The picture of `plot.summary`."""
    field, terms = result.field, weights.model_rows(result, None)
    x, t = projected(result.pod, x, t, None, result.names)[:2]
    data, restart = excerpt(result, x, t, u, 0), None  # refuses data of another model before a figure is opened
    if result.verdict is not None and result.verdict.horizon > 0:
        restart = max(result.verdict.horizon, LEAST_STEPS * float(np.median(np.diff(data.times))))
        data = data.until(max(data.times[0] + MOST_FORECASTS * restart, data.times[1]))
    lanes, rows = min(len(series.usual_lanes(result)) or IMAGE_LANES, series.MOST_LANES), len(terms)
    heights = [
        max(LABELS + height / POINTS_PER_INCH, LEAST_HEIGHT)
        for height in (LANE * lanes, weights.ROW * rows * (rows <= MOST_ROWS))
    ]
    heights += [LEAST_HEIGHT] if result.pod else []
    width = WIDTH + weights.label_room(field.dictionary, terms) * (rows <= MOST_ROWS)
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(width, sum(heights)), layout="constrained")
    if result.verdict is not None:
        title = verdict_line(result.verdict).replace(" (", "\n(")
        figure.suptitle(title, x=0.01, ha="left", fontsize=TICK_SIZE + 1.5, parse_math=False, usetex=False)
    # Apart, so that the rows' labels do not share margins.
    upper, lower, *below = figure.subfigures(len(heights), 1, height_ratios=heights)
    if result.pod:
        fields.panels(below[0], result.pod, result.estimate)
    ax = upper.add_subplot()
    try:
        series.simulation(result, data, x, restart=restart, ax=ax)
    except KoopnetError as error:
        _excuse(ax, f"No simulation: {error}")
    left, right = lower.subplots(1, 2, gridspec_kw={"bottom": 0.6 / heights[1], "top": 1 - 0.3 / heights[1]})
    weights.coefficients(field.dictionary, terms, False, discrete=bool(field.step), ax=left)
    if result.estimate is None:
        _excuse(right, f"No spectrum: {result.absence}")
    else:
        spectrum(result.estimate, ax=right)
        right.set_xlabel(right.get_xlabel() + ", of the Koopman generator")  # which are easily taken for poles
    return figure


def _excuse(ax: Any, text: str) -> None:
    """Say in an empty panel why it is empty."""
    lines = textwrap.fill(style.printable(text), 44, max_lines=10)
    ax.text(0.5, 0.5, lines, ha="center", va="center", fontsize=TICK_SIZE, parse_math=False, usetex=False)
    ax.set_axis_off()
