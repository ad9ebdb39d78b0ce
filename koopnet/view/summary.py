"""One figure of a fit: data beside simulation, coefficients and spectrum."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.errors import KoopnetError, require
from koopnet.view import series, style, weights
from koopnet.view.axes import POINTS_PER_INCH, TICK_SIZE
from koopnet.view.spectra import spectrum

if TYPE_CHECKING:
    from koopnet.api.model import Model

# In inches: the figure without the coefficients' labels, the least height of a row, and a row's labels.
WIDTH, LEAST_HEIGHT, LABELS = 9.5, 3.0, 1.0
# The lower panels grow to label this many coefficients.
MOST_ROWS = 40
# In points; a little less than alone, to leave room for the other panels.
LANE = 38.0


def summary(model: "Model", x: Any, t: Any = None, *, u: Any = None) -> Any:
    """A matplotlib Figure of `simulation`, `coefficients` and, if the model has a generator, `spectrum`.

    x, t and u are the data in any form that `fit` takes, such as a table from `read`.
    """
    if not hasattr(model, "_evidence"):
        raise KoopnetError(f"this sums up a Model, as from koopnet.fit, not {type(model).__name__}")
    series.record(model, x, t, u, 0)  # refuses data of another model before a figure is opened
    lanes, rows = min(len(model.dictionary.names), series.MOST_LANES), int(np.count_nonzero(model._field.weights))
    heights = [
        max(LABELS + height / POINTS_PER_INCH, LEAST_HEIGHT)
        for height in (LANE * lanes, weights.ROW * rows * (rows <= MOST_ROWS))
    ]
    width = WIDTH + weights.label_room(model) * (rows <= MOST_ROWS)
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(width, sum(heights)), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=heights)  # so that the rows' labels do not share margins
    ax = upper.add_subplot()
    try:
        series.simulation(model, x, t, u=u, ax=ax)
    except KoopnetError as error:
        _excuse(ax, f"No simulation: {error}")
    left, right = lower.subplots(1, 2, gridspec_kw={"bottom": 0.6 / heights[1], "top": 1 - 0.3 / heights[1]})
    weights.coefficients(model, ax=left)
    if model._evidence.estimate is None:
        _excuse(right, f"No spectrum: {model._evidence.absence}")
    else:
        spectrum(model, ax=right)
    return figure


def _excuse(ax: Any, text: str) -> None:
    """Say in an empty panel why it is empty."""
    lines = textwrap.fill(style.printable(text), 44, max_lines=10)
    ax.text(0.5, 0.5, lines, ha="center", va="center", fontsize=TICK_SIZE, parse_math=False, usetex=False)
    ax.set_axis_off()
