"""A scene on matplotlib Axes. Type and strokes scale with the drawing, so that no size of Axes makes labels collide."""

from typing import Any

from matplotlib import patches, rcParams
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.text import Text

from koopnet.drawing.axes import POINTS_PER_INCH, new_axes, room
from koopnet.drawing.scene import Disc, Scene
from koopnet.drawing.style import INK

# In roomy Axes a drawing grows by at most this factor; larger type would shout beside the other panels.
MOST_ZOOM = 1.25
_ALIGNMENTS: dict[float, Any] = {0.0: "left", 0.5: "center", 1.0: "right"}


def _zoom(ax: Any) -> float:
    """Points on the page for each unit of the scene."""
    (left, _), (right, _) = ax.transData.transform([(0, 0), (1, 0)])
    return float(abs(right - left) * POINTS_PER_INCH / ax.figure.dpi)


class _ScaledText(Text):
    natural = 1.0

    def draw(self, renderer: Any) -> None:
        if (size := max(self.natural * _zoom(self.axes), 1.0)) != self.get_fontsize():
            self.set_fontsize(size)
        super().draw(renderer)


class _ScaledLines(LineCollection):
    natural: tuple[float, ...] = ()

    def draw(self, renderer: Any) -> None:
        zoom = _zoom(self.axes)
        self.set_linewidth([width * zoom for width in self.natural])
        super().draw(renderer)


def paint(scene: Scene, ax: Any) -> Any:
    """Draw on `ax`, or on a new figure of the scene's own size, and return the Axes."""
    left, bottom, right, top = scene.box
    width, height = right - left, top - bottom
    if ax is None:
        ax = new_axes(width / POINTS_PER_INCH, height / POINTS_PER_INCH, layout="none")
        ax.set_position((0, 0, 1, 1))

    def color(name: str) -> Any:
        return rcParams["text.color"] if name == INK else name

    if scene.lines:
        lines = _ScaledLines(
            [line.points for line in scene.lines],
            colors=[color(line.color) for line in scene.lines],
            linestyles=[(0, (3.0, 2.0)) if line.dashed else "solid" for line in scene.lines],
            joinstyle="round",
            zorder=1,
        )
        lines.natural = tuple(line.width for line in scene.lines)
        ax.add_collection(lines)
    shapes = PatchCollection(
        [
            patches.Circle(s.center, s.radius) if isinstance(s, Disc) else patches.Polygon(s.points)
            for s in scene.shapes
        ],
        facecolors=[color(shape.fill) for shape in scene.shapes],
        edgecolors=[color(INK) if shape.outlined else "none" for shape in scene.shapes],
        linewidths=0.7,
        zorder=2,
    )
    ax.add_collection(shapes)
    for label in scene.labels:
        text = _ScaledText(
            *label.at,
            label.text,
            color=color(label.color),
            fontsize=label.size,
            fontfamily=[*rcParams["font.family"], "DejaVu Sans"],  # matplotlib's own font has all our symbols
            horizontalalignment=_ALIGNMENTS[label.anchor],
            verticalalignment="center",
            rotation=label.angle,
            rotation_mode="anchor",
            parse_math=False,
            usetex=False,
        )
        text.natural = label.size
        text.set_in_layout(False)
        ax.add_artist(text)

    across, down = room(ax)
    spare = max(min(across / width, down / height) / MOST_ZOOM - 1, 0.0) / 2
    ax.set(xlim=(left - spare * width, right + spare * width), ylim=(bottom - spare * height, top + spare * height))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
