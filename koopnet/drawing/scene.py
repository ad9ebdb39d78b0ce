"""A diagram as plain shapes, measured in points with y upwards. `canvas` and `svg` each render one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from koopnet.drawing.style import BLACK, INK, text_width

Point = tuple[float, float]
Box = tuple[float, float, float, float]  # left, bottom, right, top

# Type sizes. The smallest is still above the 6 to 7 points that journals ask for.
TITLE, NAME, SMALL = 10.5, 9.0, 7.5
# A line of text, ascenders and descenders included, in ems.
LINE = 1.25
MARGIN = 4.0
# Captions under a narrower drawing wrap at this width.
NARROWEST = 260.0

# Outlines of about the area of the unit circle.
_OUTLINES = {
    "square": [(-0.9, -0.9), (0.9, -0.9), (0.9, 0.9), (-0.9, 0.9)],
    "diamond": [(-1.25, 0.0), (0.0, -1.25), (1.25, 0.0), (0.0, 1.25)],
    "hexagon": [(1.1 * math.cos(k * math.pi / 3), 1.1 * math.sin(k * math.pi / 3)) for k in range(6)],
}


@dataclass(frozen=True)
class Role:
    """How one kind of node looks. Shape repeats what colour says, for print in grey."""

    meaning: str
    fill: str
    shape: str = "circle"
    symbol: str = ""


@dataclass(frozen=True)
class Line:
    points: Sequence[Point]
    width: float = 1.0
    color: str = INK
    dashed: bool = False


@dataclass(frozen=True)
class Disc:
    center: Point
    radius: float
    fill: str
    outlined: bool = True


@dataclass(frozen=True)
class Polygon:
    points: Sequence[Point]
    fill: str
    outlined: bool = True


@dataclass(frozen=True)
class Label:
    """Text centred in height on `at`. `anchor` is the share of its width before that point; `angle` is in degrees."""

    text: str
    at: Point
    size: float = NAME
    anchor: float = 0.5
    angle: float = 0.0
    color: str = INK

    @property
    def box(self) -> Box:
        width, half = text_width(self.text, self.size), LINE * self.size / 2
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        corners = [(u, v) for u in (-self.anchor * width, (1 - self.anchor) * width) for v in (-half, half)]
        return _around([(self.at[0] + u * cos - v * sin, self.at[1] + u * sin + v * cos) for u, v in corners])


def _around(points: Sequence[Point]) -> Box:
    xs, ys = zip(*points, strict=True)
    return min(xs), min(ys), max(xs), max(ys)


@dataclass(eq=False)
class Scene:
    """Lines lie under shapes, and shapes under labels."""

    title: str = ""
    lines: list[Line] = field(default_factory=list)
    shapes: list[Disc | Polygon] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)

    def node(self, at: Point, role: Role, radius: float, symbol: str | None = None) -> None:
        """A node in the look of its role, bearing the role's symbol unless another is given."""
        outlined = radius >= 3  # or the outline would hide the colour
        if role.shape == "circle":
            self.shapes.append(Disc(at, radius, role.fill, outlined))
        else:
            corners = [(at[0] + radius * x, at[1] + radius * y) for x, y in _OUTLINES[role.shape]]
            self.shapes.append(Polygon(corners, role.fill, outlined))
        if text := role.symbol if symbol is None else symbol:
            size = min(NAME, 1.2 * radius, 1.75 * radius / text_width(text, 1.0))
            self.labels.append(Label(text, at, size, color=BLACK))

    @property
    def box(self) -> Box:
        """The bounds of everything, with a margin."""
        points = [point for line in self.lines for point in line.points]
        for shape in self.shapes:
            if isinstance(shape, Disc):
                points += [(shape.center[0] + r, shape.center[1] + r) for r in (-shape.radius, shape.radius)]
            else:
                points += shape.points
        for label in self.labels:
            box = label.box
            points += [box[:2], box[2:]]
        left, bottom, right, top = _around(points)
        return left - MARGIN, bottom - MARGIN, right + MARGIN, top + MARGIN

    def captioned(self, keys: Sequence[Role | tuple[str, Line]], note: str = "") -> "Scene":
        """Set the title above the drawing, and below it a key to these roles and lines, then a note."""
        left, bottom, right, top = self.box
        middle, room = (left + right) / 2, max(right - left - 2 * MARGIN, NARROWEST)
        parts = [self.title] if text_width(self.title, TITLE) <= room else self.title.rsplit(": ", 1)
        for row, text in enumerate(reversed([line for part in parts for line in _wrapped(part, TITLE, room)])):
            self.labels.append(Label(text, (middle, top + 9 + row * 1.35 * TITLE), TITLE))
        meanings = [key.meaning if isinstance(key, Role) else key[0] for key in keys]
        sample, gap, y = 18.0, 10.0, bottom - 8
        widths = [sample + text_width(meaning, SMALL) + gap for meaning in meanings]
        for members in _rows(widths, room + gap):
            x = middle - (sum(widths[i] for i in members) - gap) / 2
            for i in members:
                if isinstance(key := keys[i], Role):
                    self.node((x + 9, y), key, 4.0, "")
                else:
                    self.lines.append(Line([(x, y), (x + 14, y)], key[1].width, key[1].color, key[1].dashed))
                self.labels.append(Label(meanings[i], (x + sample, y), SMALL, 0.0))
                x += widths[i]
            y -= 1.7 * SMALL
        for row, text in enumerate(_wrapped(note, SMALL, room)):
            self.labels.append(Label(text, (middle, y - row * 1.4 * SMALL), SMALL))
        return self


def _rows(widths: Sequence[float], room: float) -> list[list[int]]:
    """Positions grouped into the fewest rows that fit the room, each about as long as the others."""
    rows = _filled(widths, room)
    while len(rows) > 1 and room > max(widths) and len(tighter := _filled(widths, room := room - SMALL)) == len(rows):
        rows = tighter
    return rows


def _filled(widths: Sequence[float], room: float) -> list[list[int]]:
    rows: list[list[int]] = []
    used = math.inf
    for i, width in enumerate(widths):
        if used + width > room:
            rows.append([])
            used = 0.0
        rows[-1].append(i)
        used += width
    return rows


def _wrapped(text: str, size: float, room: float) -> list[str]:
    words = text.split(" ") if text else []
    widths = [text_width(word + " ", size) for word in words]
    return [" ".join(words[i] for i in row) for row in _rows(widths, room + size)]
