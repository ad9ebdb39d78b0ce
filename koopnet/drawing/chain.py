"""Chains of sites in the textbook layout: left to right, with sizes on the lines and names on the legs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from koopnet.drawing import style
from koopnet.drawing.axes import room
from koopnet.drawing.scene import NAME, SMALL, Disc, Label, Line, Point, Role, Scene
from koopnet.drawing.style import counted, text_width
from koopnet.errors import listing

BASIS = Role("basis of one variable", style.GREEN, symbol="ψ")

# In points. A dozen sites fill the width of a page.
PAGE = 560.0
RADIUS, LEG, ROW = 9.0, 26.0, 48.0
# Beyond this width a name is slanted, so that long names do not stretch the train.
WIDEST_LEVEL = 52.0
# The mode site or centre, and the captions beside it.
_END = 70.0
_SLANT = 45.0
# A drawing may shrink to this share of its size to fit the user's Axes; beyond that, sites are left out.
LEAST_ZOOM = 0.8


def drawing_width(ax: Any) -> float:
    return PAGE if ax is None else room(ax)[0] / LEAST_ZOOM


@dataclass(frozen=True)
class Columns:
    """The sites that there is room for, and where each stands."""

    places: dict[int, float]
    pitch: float
    slanted: bool

    @property
    def end(self) -> float:
        """The place after the last site."""
        return max(self.places.values()) + self.pitch

    @property
    def gaps(self) -> list[tuple[float, float, int]]:
        """The places on each side of every stretch that is left out, and its length."""
        return [(self.places[a], self.places[b], b - a - 1) for a, b in pairwise(self.places) if b - a > 1]


def columns(labels: Sequence[str], bonds: Sequence[int], width: float, needed: Collection[int] = ()) -> Columns:
    """All sites if they fit in `width`; otherwise both ends, and those that are `needed`."""
    d, widest = len(labels), max(text_width(label, NAME) for label in labels)
    pitch = max(2 * RADIUS + 8 + text_width(str(max(bonds, default=1)), SMALL), 40.0)
    slanted = widest > WIDEST_LEVEL or (widest + 8 > pitch and d * (widest + 8) + _END > width)
    pitch = pitch if slanted else max(pitch, widest + 8)
    fitting = int((width - _END) / pitch)
    shown = {0, d - 1, *needed}
    for site in sorted(range(d), key=lambda i: min(i, d - 0.5 - i)):
        if d <= fitting or len(shown) < max(fitting - 1, 3):
            shown.add(site)
    shown |= {i for i in range(d) if {i - 1, i + 1} <= shown}  # dots would take the room of that one site
    places, x = {}, 0.0
    for site in sorted(shown):
        x += 0.0 if site == 0 else pitch if site - 1 in shown else 2 * pitch
        places[site] = x
    return Columns(places, pitch, slanted)


def stroke(size: int) -> float:
    """The width of a line that carries an index of this size."""
    return 0.7 + 0.5 * math.log10(size)


def add_bond(scene: Scene, start: Point, stop: Point, size: int, side: int = 1) -> None:
    """A level line, with its size above it or, for side −1, below."""
    scene.lines.append(Line([start, stop], stroke(size)))
    scene.labels.append(Label(str(size), ((start[0] + stop[0]) / 2, start[1] + side * 7.5), SMALL))


def _dots(scene: Scene, at: Point) -> None:
    scene.shapes += [Disc((at[0] + step, at[1]), 1.0, style.INK, False) for step in (-5, 0, 5)]


def add_row(scene: Scene, layout: Columns, y: float, role: Role, bonds: Sequence[int] = (), side: int = 1) -> None:
    """A node at each site, joined if there are bonds."""
    for x in layout.places.values():
        scene.node((x, y), role, RADIUS)
    for left, right, _ in layout.gaps:
        _dots(scene, ((left + right) / 2, y))
    for (a, left), (b, right) in pairwise(layout.places.items() if bonds else ()):
        if b == a + 1:
            add_bond(scene, (left, y), (right, y), bonds[a], side)
            continue
        for x, way, size in ((left, 1, bonds[a]), (right, -1, bonds[b - 1])):
            scene.lines.append(Line([(x, y), (x + way * (layout.pitch - RADIUS - 2), y)], stroke(size)))
            scene.labels.append(Label(str(size), (x + way * layout.pitch / 2, y + side * 7.5), SMALL))


def add_legs(scene: Scene, layout: Columns, y: float, length: float, sizes: Sequence[int]) -> None:
    """An upright line from each site, with its size."""
    for site, x in layout.places.items():
        scene.lines.append(Line([(x, y), (x, y + length)], stroke(sizes[site])))
        scene.labels.append(Label(str(sizes[site]), (x + 3, y + math.copysign(19.5, length)), SMALL, 0.0))


def add_names(
    scene: Scene, layout: Columns, y: float, side: int, names: Sequence[str], faint: Collection[int] = ()
) -> None:
    """The names, above y or, for side −1, below."""
    for site, x in layout.places.items():
        color = style.GREY if site in faint else style.INK
        if layout.slanted:
            scene.labels.append(Label(names[site], (x, y + side * 6), NAME, 0.0, side * _SLANT, color))
        else:
            scene.labels.append(Label(names[site], (x, y + side * 8), NAME, color=color))


def footnote(layout: Columns, text: str = "Numbers are the sizes of indices.") -> str:
    hidden = sum(count for _, _, count in layout.gaps)
    return text + (f" Dots stand for {counted(hidden, 'more site')}." if hidden else "")


def dictionary_scene(
    variables: Sequence[str], shape: Sequence[int], bases: Sequence[str], width: float = PAGE
) -> Scene:
    """ψ(x), a product of one vector for each variable."""
    names = style.short_names(variables)
    layout, scene = columns(names, (), width), Scene(f"Dictionary ψ(x): {counted(math.prod(shape), 'term')}")
    add_row(scene, layout, 0, BASIS)
    add_legs(scene, layout, 0, -LEG, shape)
    add_names(scene, layout, -LEG, -1, names)
    for (a, left), (b, right) in pairwise(layout.places.items()):
        if b == a + 1:
            scene.labels.append(Label("⊗", ((left + right) / 2, 0)))
    kinds = list(dict.fromkeys(style.shortened(basis, 40) for basis in bases))
    return scene.captioned([BASIS], footnote(layout, f"{listing(kinds, 3)}. Numbers are the sizes of indices."))
