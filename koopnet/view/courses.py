"""The picture of a classical fit that a notebook shows: the data, the solution and its band, for each column."""

from functools import partial

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.scene import SMALL, Disc, Label, Line, Point, Polygon, Scene
from koopnet.experiments.estimates import Estimates
from koopnet.fitted.courses import of_fitted_run

# The most columns and runs that are drawn, the most dots for each, and the points on a curve.
MOST_COLUMNS, MOST_RUNS, MOST_DOTS, POINTS = 4, 4, 150, 120
# A panel's width and height, the room above and below its data, and the gap to the next, in points.
WIDTH, HEIGHT, MARGIN, GAP = 240.0, 130.0, 7.0, 62.0
COLORS = style.BLUE, style.VERMILION, style.GREEN, style.PURPLE


def courses_scene(estimates: Estimates, level: float = 0.95) -> Scene:
    experiment, scene = estimates.experiment, Scene(f"Data, and the solution with its {level:.0%} band")
    runs, curves = experiment.runs[:MOST_RUNS], []
    for r, rows in enumerate(runs):
        own = experiment.times[rows]
        times = np.unique(
            own if experiment.step else [*own[:: len(own) // MOST_DOTS + 1], *np.linspace(own[0], own[-1], POINTS)]
        )
        inputs = [
            how.curve(*_distinct(own, u))(times)
            for how, u in zip(experiment.how, experiment.inputs[rows].T, strict=True)
        ]
        course = of_fitted_run(estimates, r, times, np.reshape(inputs, (len(inputs), len(times))).T)
        curves.append((times, course.states, *course.bands(level)))
    shown = slice(runs[-1].stop)
    first, last = experiment.times[shown].min(), experiment.times[shown].max()
    for k, i in enumerate(experiment.columns[:MOST_COLUMNS]):
        values = np.concatenate([experiment.values[shown, i], *(own[1][:, i] for own in curves)])
        low, high = np.nanmin(values), np.nanmax(values)
        left, bottom = k % 2 * (WIDTH + GAP), -(k // 2) * (HEIGHT + GAP / 2)

        placed = partial(_placed, (left, bottom), (first, last), (low, high))
        scene.lines.append(Line([(left, bottom + HEIGHT), (left, bottom), (left + WIDTH, bottom)], 0.6))
        scene.labels.append(
            Label(style.shortened(experiment.formula.states[i], 16), (left - 8, bottom + HEIGHT / 2), angle=90)
        )
        for value, height in ((low, MARGIN), (high, HEIGHT - MARGIN)):
            scene.labels.append(Label(style.number_text(value), (left - 3, bottom + height), SMALL, 1.0))
        for time, anchor in ((first, 0.0), (last, 1.0)):
            scene.labels.append(Label(style.number_text(time, 4), (left + anchor * WIDTH, bottom - 7), SMALL, anchor))
        for rows, (times, states, lower, upper), color in zip(runs, curves, COLORS, strict=False):
            outline = placed(times, lower[:, i]) + placed(times, upper[:, i])[::-1]
            scene.shapes += [Polygon(outline, f"{color}33", outlined=False)] * bool(outline)
            scene.lines.append(Line(placed(times, states[:, i]), 1.2, color))
            dots = placed(experiment.times[rows], experiment.measured[rows, i])
            scene.shapes += [Disc(at, 1.8, color, outlined=False) for at in dots[:: len(dots) // MOST_DOTS + 1]]
    keys = [(f"run {r + 1}", Line([], 1.2, color)) for r, color in enumerate(COLORS[: len(runs)])] * (len(runs) > 1)
    counts = (("runs", len(runs), len(experiment.runs)), ("columns", MOST_COLUMNS, len(experiment.columns)))
    return scene.captioned(
        keys, " ".join(f"First {some} of {every} {what}." for what, some, every in counts if some < every)
    )


def _placed(corner: Point, span: Point, extent: Point, t: np.ndarray, y: np.ndarray) -> list[Point]:
    """Place values in the panel at this corner, which shows this span of time and this extent of values."""
    across = (t - span[0]) / (span[1] - span[0] or 1.0) * WIDTH
    up = np.clip((y - extent[0]) / (extent[1] - extent[0] or 1.0) * (HEIGHT - 2 * MARGIN) + MARGIN, 0, HEIGHT)
    return [(corner[0] + a, corner[1] + b) for a, b in zip(across.tolist(), up.tolist(), strict=True) if np.isfinite(b)]


def _distinct(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return at least two distinct times with their values, from which a curve can be made."""
    rows = np.unique(times, return_index=True)[1]
    return (times[rows], values[rows]) if len(rows) > 1 else (times[0] + np.arange(2.0), values[[0, 0]])
