"""Plots of a generator's modes: eigenvalues, eigenfunctions and implied timescales."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopnet.checks import whole_number
from koopnet.drawing import style
from koopnet.drawing.axes import TICK_SIZE, axes_for, color_bar, finished, verbatim
from koopnet.errors import KoopnetError, require
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.estimation.logarithm import ZERO
from koopnet.koopman.reading import queries
from koopnet.koopman.spectra.modes import Mode, Modes

# The aliasing limit is drawn if a frequency reaches this share of it. Otherwise it would flatten the spectrum.
NEAR_LIMIT = 0.4
# Each axis reaches at least this share of the largest eigenvalue, so that rounding errors do not look like structure.
LEAST_SPAN = 0.01
# The colours span at most this ratio, or the constant mode's residual of rounding size would take them all.
RESIDUAL_RANGE = 1e6
# A mode is the constant if it changes over one step by less than this.
STILL = 1e-9
GRID = 101
# More points than this only hide each other.
MOST_POINTS = 20_000
# Without data, the plot spans this many standard deviations on each side of the mean.
REACH = 1.75
# An eigenfunction has unit mean square on the data, so on a grid larger values are extrapolation.
LARGEST_VALUE = 2.5
_PARTS = {"real": (np.real, "Re φ"), "imag": (np.imag, "Im φ"), "abs": (np.abs, "|φ|"), "phase": (np.angle, "arg φ")}


def spectrum(estimate: Estimate, *, modes: Modes | None = None, ax: Any = None) -> Any:
    """The picture of `plot.spectrum`."""
    chosen: Any = estimate.log if modes is None else modes
    if not hasattr(chosen, "residuals") or not len(chosen.residuals):
        raise KoopnetError("modes must be a selection of at least one from generator.modes(), such as modes[:10]")
    values, residuals, limit = chosen.eigenvalues, chosen.residuals, np.pi / estimate.dt
    ax, colors = axes_for(ax), require("matplotlib.colors", "plot")
    alive = values.real * estimate.dt > np.log(2 * ZERO)
    if not alive.all():
        ax.plot([], [], " ", label=f"not shown: {style.counted(int((~alive).sum()), 'mode')} lost within a step")
    if estimate.partial and modes is None:
        ax.plot([], [], " ", label=f"only the {len(values)} slowest modes were computed")
    order = [k for k in np.argsort(-residuals) if alive[k]]  # the best resolved lie on top
    high = max(float(residuals[order].max(initial=0.0)), ZERO)
    low = residuals[residuals > high / RESIDUAL_RANGE].min(initial=high / 3)
    dots = ax.scatter(
        values.real[order],
        values.imag[order],
        c=np.maximum(residuals[order], low),
        s=float(np.clip(3000 / len(values), 9, 34)),
        cmap=style.SEQUENTIAL,
        norm=colors.LogNorm(low, high),
        edgecolors=style.GREY,
        linewidths=0.3,
        zorder=3,
    )
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    label = f"aliasing limit ±{style.number_text(limit)}"
    if np.abs(values.imag).max() >= NEAR_LIMIT * limit:
        ax.axhline(limit, color=style.VERMILION, linestyle="--", linewidth=1.1, label=label)
        ax.axhline(-limit, color=style.VERMILION, linestyle="--", linewidth=1.1)
        ax.set_ylim(-1.1 * limit, 1.1 * limit)
    else:
        ax.plot([], [], color=style.VERMILION, linestyle="--", linewidth=1.1, label=f"{label}, off the scale")
    least = LEAST_SPAN * np.abs(values[alive]).max(initial=STILL * limit)
    for get, put in ((ax.get_xlim, ax.set_xlim), (ax.get_ylim, ax.set_ylim)):
        put(min(get()[0], -least), max(get()[1], least))
    ax.locator_params(axis="x", nbins=5)
    bar = color_bar(ax, dots, "residual", "min" if residuals.min() < low else "neither")
    if high < 100 * low:  # too short for powers of ten alone
        ticks = np.outer(10.0 ** (np.floor(np.log10(low)) + np.arange(3)), [1, 2, 5]).ravel()
        if high < 10 * low:
            ticks = require("matplotlib.ticker", "plot").MaxNLocator(5, steps=[1, 2, 5]).tick_values(low, high)
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        bar.set_ticks(ticks, labels=[style.number_text(tick) for tick in ticks], usetex=False)
        bar.minorticks_off()
    return finished(ax, "growth rate, Re λ", "angular frequency, Im λ")


def eigenfunction(
    estimate: Estimate,
    mode: int | Mode | None = None,
    *,
    x: ArrayLike | None = None,
    variables: Sequence[str] | None = None,
    part: str = "real",
    ax: Any = None,
) -> Any:
    """The picture of `plot.eigenfunction`."""
    dictionary, log, standard = estimate.standard.dictionary, estimate.log, estimate.standard
    if not isinstance(part, str) or part not in _PARTS:
        raise KoopnetError(f"part must be one of {', '.join(map(repr, _PARTS))}, not {part!r}")
    names = dictionary.names[:2] if variables is None else [variables] if isinstance(variables, str) else variables
    shown = [dictionary.variable(name) for name in names]
    if not 1 <= len(set(shown)) == len(shown) <= 2:
        raise KoopnetError(f"variables must name one variable or two different ones, not {variables!r}")
    if mode is None:
        mode = int(np.argmax(np.abs(log.eigenvalues) * estimate.dt > STILL))
    index = whole_number(getattr(mode, "index", mode), "mode")
    if index >= len(log.eigenvalues):
        raise KoopnetError(f"mode is {index}, but the modes run from 0 to {len(log.eigenvalues) - 1}")
    if x is None:
        grid = np.meshgrid(*(standard.shift[v] + standard.scale[v] * np.linspace(-REACH, REACH, GRID) for v in shown))
        at = np.tile(standard.shift, (grid[0].size, 1))
        at[:, shown] = np.column_stack([axis.ravel() for axis in grid])
    else:
        at = queries.states(estimate, x)[0]
        if not len(at):
            raise KoopnetError("x holds no states")
        at = at[:: -(-len(at) // MOST_POINTS)]
    take, symbol = _PARTS[part]
    values = take(queries.values_at(estimate, log.eigenfunctions[[index]], at)[:, 0])  # type: ignore[operator]

    ax, labels = axes_for(ax, 4.8), style.short_names(dictionary.names)
    held = ", other variables at their means" if x is None and len(shown) < len(labels) else ""
    verbatim(ax.set_title(f"λ = {style.complex_text(log.eigenvalues[index])}{held}", fontsize=TICK_SIZE + 1))
    if len(shown) == 1:
        ax.plot(at[:, shown[0]], values, "-" if x is None else ".", color=style.BLUE, markersize=2)
        return finished(ax, labels[shown[0]], symbol)
    top = float(np.quantile(np.abs(values), 0.99)) or 1.0  # outliers would wash out the other colours
    top = np.pi if part == "phase" else min(top, LARGEST_VALUE) if x is None else top
    bottom = 0.0 if part == "abs" else -top
    cmap = {"abs": style.SEQUENTIAL, "phase": "twilight"}.get(part, style.DIVERGING)
    look = {"cmap": cmap, "vmin": bottom, "vmax": top, "rasterized": True}
    if x is None:
        drawn = ax.pcolormesh(*grid, values.reshape(GRID, GRID), shading="gouraud", **look)
        if part != "phase" and np.ptp(values) > STILL * top:
            levels = np.linspace(bottom, top, 11)[1:-1]
            ax.contour(*grid, values.reshape(GRID, GRID), levels, colors=style.BLACK, linewidths=0.4, alpha=0.5)
    else:
        size = float(np.clip(2e4 / len(at), 5, 20))
        ax.scatter(*at[:, shown].T, s=(size**0.5 + 0.8) ** 2, color=style.GREY, linewidths=0, rasterized=True)
        drawn = ax.scatter(*at[:, shown].T, c=values, s=size, linewidths=0, **look)  # white shows on that rim
    beyond = int(values.min() < bottom) + 2 * int(values.max() > top)
    color_bar(ax, drawn, symbol, ("neither", "min", "max", "both")[beyond])
    return finished(ax, labels[shown[0]], labels[shown[1]])


def implied_timescales(lag_times: np.ndarray, timescales: np.ndarray, *, ax: Any = None) -> Any:
    """The picture of `plot.implied_timescales`."""
    ax, order = axes_for(ax), np.argsort(lag_times)
    lags, values = np.asarray(lag_times)[order], timescales[order]
    finite = np.isfinite(values) & (values > 0)
    colors = cycle([style.BLUE, style.VERMILION, style.GREEN, style.ORANGE, style.PURPLE, style.SKY])
    for k, (column, color, marker) in enumerate(zip(np.where(finite, values, np.nan).T, colors, cycle("os^Dv"))):
        label = f"mode {k + 1}" + ("" if finite[:, k].all() else " (gaps: no decay)")
        size = 4 if k % 2 else 8  # the two modes of a conjugate pair coincide
        ax.plot(lags, column, color=color, marker=marker, markersize=size, mfc="none", label=label if k < 6 else None)
    floor, span = min(lags[0], values[finite].min(initial=np.inf)) / 2, np.linspace(lags[0], lags[-1], GRID)
    ax.fill_between(span, floor, span, color=style.GREY, alpha=0.25, linewidth=0, label="faster than the lag")
    ax.set_yscale("log")
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylim(floor, 2 * max(lags[-1], values[finite].max(initial=0.0)))
    return finished(ax, "lag time", "implied timescale", columns=2)
