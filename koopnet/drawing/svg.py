"""A scene as inline SVG, which needs no library, script or style sheet."""

from collections.abc import Sequence
from html import escape

from koopnet.drawing.scene import Disc, Point, Scene
from koopnet.drawing.style import INK, printable

# A browser's text is larger than a paper's.
PIXELS_PER_POINT = 1.4
_ANCHORS = {0.0: "start", 0.5: "middle", 1.0: "end"}


def _points(points: Sequence[Point]) -> str:
    return " ".join(f"{x:.1f},{-y:.1f}" for x, y in points)


def svg(scene: Scene) -> str:
    """One <svg> element. It shrinks to its container, and takes its ink from the surrounding text."""
    left, bottom, right, top = scene.box
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="{escape(printable(scene.title))}" '
        f'viewBox="{left:.1f} {-top:.1f} {right - left:.1f} {top - bottom:.1f}" '
        f'width="{PIXELS_PER_POINT * (right - left):.0f}" style="max-width:100%;height:auto;white-space:pre" '
        'font-family="Helvetica, Arial, sans-serif"><g fill="none" stroke-linejoin="round">'
    ]
    for line in scene.lines:
        dashes = ' stroke-dasharray="3 2"' * line.dashed
        parts.append(
            f'<polyline points="{_points(line.points)}" stroke="{line.color}" stroke-width="{line.width:.1f}"{dashes}/>'
        )
    parts.append('</g><g stroke-width="0.7">')
    for shape in scene.shapes:
        paint = f'fill="{shape.fill}"' + f' stroke="{INK}"' * shape.outlined
        if isinstance(shape, Disc):
            parts.append(
                f'<circle cx="{shape.center[0]:.1f}" cy="{-shape.center[1]:.1f}" r="{shape.radius:.1f}" {paint}/>'
            )
        else:
            parts.append(f'<polygon points="{_points(shape.points)}" {paint}/>')
    parts.append("</g>")
    for label in scene.labels:
        turn = f" rotate({-label.angle:.1f})" if label.angle else ""
        parts.append(
            f'<text transform="translate({_points([label.at])}){turn}" dy="0.35em" font-size="{label.size:.1f}" '
            f'text-anchor="{_ANCHORS[label.anchor]}" fill="{label.color}">{escape(label.text)}</text>'
        )
    return "".join(parts) + "</svg>"
