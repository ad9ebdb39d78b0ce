"""Plots of what a train costs and what it keeps: bond sizes and singular values."""

import operator
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.axes import axes_for, color_bar, finished, name_ticks
from koopnet.errors import require
from koopnet.koopman.estimation.amuset import Estimate

# Singular values below this share of the largest are rounding, and are drawn at it.
FLOOR = 1e-17
# Up to this many bars or points can each be told apart.
FEW = 16


def bonds(train: Any, *, ax: Any = None) -> Any:
    """The picture of `plot.bonds`, for an `Estimate` or a quimb chain."""
    if not isinstance(train, Estimate):
        sizes, ax = np.array(train.bond_sizes()), axes_for(ax, height=3.0)
        names, places = [str(site) for site in range(len(sizes))], np.arange(len(sizes))
        ax.bar(places, sizes, color=style.BLUE)
    else:
        frame, names = train.frame, style.short_names(train.standard.dictionary.names)
        sizes = np.array(frame.bonds)
        ax = axes_for(ax, height=3.0 + 0.05 * max(map(len, names)))
        filled, places = np.array([fill.shape[1] for fill in frame.fills]), np.arange(len(sizes))
        if (sizes > filled).any():
            ax.bar(places, sizes - filled, color=style.BLUE, label="kept exactly")
        if filled.any():
            ax.bar(places, filled, bottom=sizes - filled, color=style.ORANGE, label="filled from data")
        whole = [min(size, 100 * int(sizes.max())) for size in accumulate(frame.shape, operator.mul)]
        if whole != sizes.tolist():
            ax.plot(places, whole, color=style.GREY, linestyle=":", marker=".", label="untruncated")
    ax.set(xlim=(-0.7, len(sizes) - 0.3), ylim=(0, 1.12 * sizes.max()))
    ax.locator_params(axis="y", integer=True)
    name_ticks(ax, places.tolist(), names)
    return finished(ax, "bond after site", "bond size")


def singular_values(train: Any, *, ax: Any = None) -> Any:
    """The picture of `plot.singular_values`, for an `Estimate` or a quimb chain."""
    if not isinstance(train, Estimate):
        train = train.copy()  # quimb canonicalises in place
        spectra = [np.asarray(train.singular_values(site)) for site in range(1, train.L)]
        ax = axes_for(ax)
        _by_site(ax, spectra, [len(values) for values in spectra], [str(site) for site in range(train.L - 1)])
    else:
        frame, rank = train.frame, train.frame.rank
        values = _relative(np.linalg.svd(train.moments.factor[:rank, :rank], compute_uv=False))
        ax = axes_for(ax)
        look = {"color": style.VERMILION, "linewidth": 2, "marker": "o" if rank <= 2 * FEW else None, "markersize": 4}
        ax.plot(1 + np.arange(rank), values, label="data on the frame", zorder=3, **look)
        if any(len(values) for values in frame.singular_values):
            kept = [fill.shape[1] for fill in frame.fills]
            _by_site(ax, frame.singular_values, kept, style.short_names(train.standard.dictionary.names, FEW))
            ax.plot([], [], color=style.GREY, label="kept at a site")
            if any(len(values) > count for values, count in zip(frame.singular_values, kept, strict=True)):
                ax.plot([], [], color=style.GREY, linestyle=":", label="dropped")
    ax.set_yscale("log")
    ax.set_ylim(bottom=min(ax.get_ylim()[0], 0.08), top=1.5)
    ax.locator_params(axis="x", integer=True)
    return finished(ax, "index", "singular value / largest")


def _relative(values: np.ndarray) -> np.ndarray:
    return np.maximum(values / (values.max() or 1.0), FLOOR)


def _by_site(ax: Any, spectra: Sequence[np.ndarray], kept: Sequence[int], names: Sequence[str]) -> None:
    """One curve for each site, dotted beyond what was kept, and a colour bar of the sites."""
    cm, colors = require("matplotlib.cm", "plot"), require("matplotlib.colors", "plot")
    palette = require("matplotlib", "plot").colormaps[style.SEQUENTIAL](np.linspace(0, 0.85, len(names)))  # no yellow
    for values, count, color in zip(spectra, kept, palette, strict=True):
        if len(values):
            places, shares, last = 1 + np.arange(len(values)), _relative(values), max(count - 1, 0)
            ax.plot(places[:count], shares[:count], color=color, linewidth=1, marker="." if count <= FEW else None)
            if count < len(values):
                ax.plot(places[last:], shares[last:], color=color, linewidth=0.8, linestyle=":")
    scale = cm.ScalarMappable(colors.Normalize(-0.5, len(names) - 0.5), colors.ListedColormap(palette))
    stride = -(-len(names) // 6)
    color_bar(ax, scale, "bond after site").set_ticks(
        range(0, len(names), stride), labels=names[::stride], parse_math=False, usetex=False
    )
