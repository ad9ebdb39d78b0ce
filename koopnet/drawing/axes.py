"""What all matplotlib pictures share: their Axes, and text that stays text."""

import math
from collections.abc import Sequence
from typing import Any

from koopnet.drawing.style import text_width
from koopnet.errors import KoopnetError, require

POINTS_PER_INCH = 72.0
# In inches. Scaled to a journal's column, 10-point type is still about 7 points.
WIDTH, HEIGHT = 5.2, 3.6
TICK_SIZE = 8.5


def new_axes(width: float = WIDTH, height: float = HEIGHT, layout: str = "constrained") -> Any:
    """The Axes of a new pyplot figure of this size in inches."""
    return require("matplotlib.pyplot", "plot").figure(figsize=(width, height), layout=layout).add_subplot()


def axes_for(ax: Any, width: float = WIDTH, height: float = HEIGHT) -> Any:
    """The user's Axes, or new ones."""
    if ax is None:
        return new_axes(width, height)
    room(ax)
    return ax


def room(ax: Any) -> tuple[float, float]:
    """The width and height of the Axes' place, in points."""
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise KoopnetError(f"ax must be one matplotlib Axes, as from plt.subplots()[1], not {type(ax).__name__}")
    place, figure = ax.get_position(original=True), ax.figure
    scale = POINTS_PER_INCH / figure.dpi
    return place.width * figure.bbox.width * scale, place.height * figure.bbox.height * scale


def is_dark(ax: Any) -> bool:
    """Whether the theme writes in a light colour. The background may be transparent, and so does not tell."""
    return sum(require("matplotlib.colors", "plot").to_rgb(ax.xaxis.label.get_color())) > 1.5


def verbatim(*texts: Any) -> None:
    """Keep mathtext and TeX from parsing these Text objects."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def name_ticks(ax: Any, places: Sequence[float], names: Sequence[str]) -> None:
    """Label the x axis with as many of these evenly spaced names as fit: level if they are short, else slanted."""
    pitch = 0.75 * room(ax)[0] / len(names)  # the layout has yet to make room for the labels
    widest = max(text_width(name, TICK_SIZE) for name in names) + TICK_SIZE / 2
    level = widest <= max(pitch, 4 * TICK_SIZE)
    stride = math.ceil((widest if level else 2 * TICK_SIZE) / pitch)
    slant = {} if level else {"rotation": 45, "horizontalalignment": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::stride], names[::stride], fontsize=TICK_SIZE, parse_math=False, usetex=False, **slant)


def finished(ax: Any, xlabel: str, ylabel: str, *, columns: int = 3) -> Any:
    """Label the axes, and set the legend above them, where it hides no data."""
    verbatim(ax.set_xlabel(xlabel), ax.set_ylabel(ylabel), ax.title)
    ax.spines[["top", "right"]].set_visible(False)
    labels = ax.get_legend_handles_labels()[1]
    if labels:
        widths = sorted((text_width(label, TICK_SIZE) + 3 * TICK_SIZE for label in labels), reverse=True)
        while columns > 1 and sum(widths[:columns]) > 0.95 * room(ax)[0]:
            columns -= 1
        legend = ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=columns,
            frameon=False,
            fontsize=TICK_SIZE,
            borderaxespad=0.2,
            borderpad=0.1,
            columnspacing=1.2,
            handlelength=1.5,
            handletextpad=0.5,
        )
        verbatim(*legend.get_texts())
    return ax


def color_bar(ax: Any, mappable: Any, label: str, extend: str = "neither") -> Any:
    bar = ax.figure.colorbar(mappable, ax=ax, aspect=28, pad=0.03, extend=extend)
    bar.set_label(label, parse_math=False, usetex=False)
    bar.outline.set_linewidth(0.5)
    return bar
