"""Plots of rare events: the convergence of sweeps, stationary marginals, and committors."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.axes import TICK_SIZE, axes_for, color_bar, finished, name_ticks
from koopnet.errors import KoopnetError

# These stand out from both a white and a black page.
COLORS = (style.SKY, style.VERMILION, style.GREEN, style.ORANGE, style.PURPLE, style.GREY)
DASHES = ("-", "--", "-.", ":")
# A marginal is shown where it passes this share of its peak.
FAINT = 1e-4
# A change below this share is rounding.
ROUNDING = 1e-12


def sweeps(histories: Sequence[Sequence[tuple[int, int, float]]], what: str, ax: Any) -> Any:
    """Each history's distance from its last value. Over the first one stand its bond and basis, where they grow."""
    if len(histories[0]) < 2:
        raise KoopnetError("this result was solved exactly by sparse matrices, so it has no sweeps to plot")
    ax = axes_for(ax)
    for k, (history, color, marker) in enumerate(zip(histories, cycle(COLORS), cycle("os^Dv"))):
        values = np.array([value for _, _, value in history])
        gaps = np.maximum(np.abs(values[:-1] / values[-1] - 1), ROUNDING)
        label = f"{what} {style.number_text(values[-1], 4)}" if k < len(COLORS) else None
        ax.plot(np.arange(1, len(values)), gaps, color=color, marker=marker, markersize=4, linewidth=1, label=label)
    sizes = [sweep[:2] for sweep in histories[0]]
    starts = [k for k in range(len(sizes) - 1) if k == 0 or sizes[k] != sizes[k - 1]]
    look = {"fontsize": TICK_SIZE - 1, "rotation": 90, "ha": "left", "va": "top", "parse_math": False}
    for k in starts:
        ax.axvline(k + 0.5, color=style.GREY, linewidth=0.6, linestyle=":")
        text = f"bond {sizes[k][0]}, basis {sizes[k][1]}"
        ax.annotate(text, (k + 0.5, 1), (2, -3), ax.get_xaxis_transform(), "offset points", **look)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * max(high / low, 10) ** 0.75)  # room for the sizes
    ax.locator_params(axis="x", integer=True)
    return finished(ax, "sweep", "relative distance from the result")


def marginals(curves: dict[str, tuple[np.ndarray, ...]], ax: Any) -> Any:
    """Curves while their colours can be told apart, and otherwise a strip for each variable."""
    ax, names = axes_for(ax), style.short_names(list(curves))
    shown = np.concatenate([x[density > FAINT * density.max()] for x, density in curves.values()])
    if len(curves) <= len(COLORS):
        for name, (x, density), color, dashes in zip(names, curves.values(), COLORS, cycle(DASHES), strict=False):
            label = None if len(curves) == 1 else " " * name.startswith("_") + name  # matplotlib would hide it
            ax.plot(x, density, dashes, color=color, linewidth=1.4, label=label)
        ax.set(xlim=(shown.min(), shown.max()), ylim=(0, None))
        return finished(ax, names[0] if len(curves) == 1 else "value", "stationary density")
    values = np.linspace(shown.min(), shown.max(), 400)
    strips = np.array([np.interp(values, x, density / density.max(), 0, 0) for x, density in curves.values()])
    image = ax.pcolormesh(
        np.arange(len(names)), values, strips.T, cmap=style.SEQUENTIAL, vmin=0, vmax=1, rasterized=True
    )
    color_bar(ax, image, "stationary density / its peak")
    name_ticks(ax, range(len(names)), names)
    return finished(ax, "variable", "value")


def committor(grids: dict[str, np.ndarray], means: np.ndarray, averaged: bool, ax: Any) -> Any:
    """A curve over one variable or a map over two, with the line where both outcomes are as likely."""
    ax, names, label = axes_for(ax, 4.8), style.short_names(list(grids)), "mean committor" if averaged else "committor"
    if len(grids) == 1:
        ax.axhline(0.5, color=style.GREY, linewidth=0.6, linestyle=":")
        ax.plot(*grids.values(), means, color=style.SKY, marker=".", linewidth=1.4)
        ax.set_ylim(-0.03, 1.03)
        return finished(ax, names[0], label)
    values = np.ma.masked_invalid(means.T)
    filled = ax.contourf(*grids.values(), values, np.linspace(0, 1, 11) * (1 + 2e-9) - 1e-9, cmap=style.DIVERGING)
    if values.min() < 0.5 < values.max():
        ax.contour(*grids.values(), values, [0.5], colors=style.BLACK, linewidths=1.0)  # on the map's white
    color_bar(ax, filled, label).set_ticks([0, 0.5, 1])
    return finished(ax, *names)
