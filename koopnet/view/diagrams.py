"""The tensor networks in textbook layouts: sites from left to right, sizes on the lines, names on the legs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

from koopnet.dictionary.terms import Term
from koopnet.errors import listing
from koopnet.view import style
from koopnet.view.labels import factor_text, term_text
from koopnet.view.scene import NAME, SMALL, Disc, Label, Line, Point, Role, Scene
from koopnet.view.style import count_label, counted, text_width

if TYPE_CHECKING:
    from koopnet.dictionary.product import Dictionary
    from koopnet.koopman.amuset import Estimate

BASIS = Role("basis of one variable", style.GREEN, symbol="ψ")
SNAPSHOTS = Role("basis at the snapshots", style.GREEN, symbol="Ψ")
UPPER = Role("Ξ: observables", style.SKY, symbol="Ξ")
LOWER = Role("Ξ⁺: terms", style.ORANGE, "square", "Ξ⁺")
CENTER = Role("Σ: centre", style.PURPLE, "diamond", "Σ")
FRAME = Role("frame", style.SKY, symbol="U")
INVERSE = Role("pseudo-inverse of Φ = UᵀΨ(X)", style.PURPLE, "hexagon", "Φ⁺")
PICKED = Role("picks a factor", style.YELLOW)
UNPICKED = Role("picks the constant", style.WHITE)

# In points. A dozen sites fill the width of a page.
PAGE = 560.0
RADIUS, LEG, ROW = 9.0, 26.0, 48.0
# Beyond this width a name is slanted, so that long names do not stretch the train.
WIDEST_LEVEL = 52.0
# The mode site or centre, and the captions beside it.
_END = 70.0
_SLANT = 45.0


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


def _bond(scene: Scene, start: Point, stop: Point, size: int, side: int = 1) -> None:
    """A level line, with its size above it or, for side −1, below."""
    scene.lines.append(Line([start, stop], stroke(size)))
    scene.labels.append(Label(str(size), ((start[0] + stop[0]) / 2, start[1] + side * 7.5), SMALL))


def _dots(scene: Scene, at: Point) -> None:
    scene.shapes += [Disc((at[0] + step, at[1]), 1.0, style.INK, False) for step in (-5, 0, 5)]


def _row(scene: Scene, layout: Columns, y: float, role: Role, bonds: Sequence[int] = (), side: int = 1) -> None:
    """A node at each site, joined if there are bonds."""
    for x in layout.places.values():
        scene.node((x, y), role, RADIUS)
    for left, right, _ in layout.gaps:
        _dots(scene, ((left + right) / 2, y))
    for (a, left), (b, right) in pairwise(layout.places.items() if bonds else ()):
        if b == a + 1:
            _bond(scene, (left, y), (right, y), bonds[a], side)
            continue
        for x, way, size in ((left, 1, bonds[a]), (right, -1, bonds[b - 1])):
            scene.lines.append(Line([(x, y), (x + way * (layout.pitch - RADIUS - 2), y)], stroke(size)))
            scene.labels.append(Label(str(size), (x + way * layout.pitch / 2, y + side * 7.5), SMALL))


def _legs(scene: Scene, layout: Columns, y: float, length: float, sizes: Sequence[int]) -> None:
    """An upright line from each site, with its size."""
    for site, x in layout.places.items():
        scene.lines.append(Line([(x, y), (x, y + length)], stroke(sizes[site])))
        scene.labels.append(Label(str(sizes[site]), (x + 3, y + math.copysign(19.5, length)), SMALL, 0.0))


def _names(
    scene: Scene, layout: Columns, y: float, side: int, names: Sequence[str], faint: Collection[int] = ()
) -> None:
    """The names, above y or, for side −1, below."""
    for site, x in layout.places.items():
        color = style.GREY if site in faint else style.INK
        if layout.slanted:
            scene.labels.append(Label(names[site], (x, y + side * 6), NAME, 0.0, side * _SLANT, color))
        else:
            scene.labels.append(Label(names[site], (x, y + side * 8), NAME, color=color))


def _note(layout: Columns, text: str = "Numbers are the sizes of indices.") -> str:
    hidden = sum(count for _, _, count in layout.gaps)
    return text + (f" Dots stand for {counted(hidden, 'more site')}." if hidden else "")


def dictionary_scene(dictionary: "Dictionary", width: float = PAGE) -> Scene:
    """ψ(x), a product of one vector for each variable."""
    names = style.short_names(dictionary.names)
    layout, scene = columns(names, (), width), Scene(f"Dictionary ψ(x): {counted(dictionary.size, 'term')}")
    _row(scene, layout, 0, BASIS)
    _legs(scene, layout, 0, -LEG, dictionary.shape)
    _names(scene, layout, -LEG, -1, names)
    for (a, left), (b, right) in pairwise(layout.places.items()):
        if b == a + 1:
            scene.labels.append(Label("⊗", ((left + right) / 2, 0)))
    bases = list(dict.fromkeys(style.shortened(str(basis), 40) for basis in dictionary.bases))
    return scene.captioned([BASIS], _note(layout, f"{listing(bases, 3)}. Numbers are the sizes of indices."))


def _snapshot_index(scene: Scene, layout: Columns, y: float, count: int) -> float:
    """The index j that a row of nodes at y shares, running on to `layout.end`. Returns its height."""
    low = y - 22
    scene.lines.append(Line([(0, y), (0, low), (layout.end, low)], stroke(count)))
    for x in list(layout.places.values())[1:]:
        scene.lines.append(Line([(x, y), (x, low)], stroke(count)))
        scene.shapes.append(Disc((x, low), 3.0, style.INK, False))
    scene.labels.append(Label(f"j: {counted(count, 'snapshot')}", (layout.end / 2 - RADIUS, low - 11), SMALL))
    return low


def data_scene(estimate: "Estimate", width: float = PAGE) -> Scene:
    """Ψ(X), whose factors all share the snapshot index."""
    dictionary, count = estimate.standard.dictionary, estimate.moments.count
    names = style.short_names(dictionary.names)
    layout = columns(names, (), width)
    scene = Scene(
        f"Data tensor Ψ(X): {count_label(dictionary.size)} × {count_label(count)}, "
        f"in {counted(sum(dictionary.shape) * count, 'element')}"
    )
    _row(scene, layout, 0, SNAPSHOTS)
    _legs(scene, layout, 0, LEG, dictionary.shape)
    _names(scene, layout, LEG, 1, names)
    _snapshot_index(scene, layout, 0, count)
    return scene.captioned([SNAPSHOTS], _note(layout))


def train_scene(estimate: "Estimate", inverse: bool, width: float = PAGE) -> Scene:
    """Ξ or Ξ⁺: a site for each variable, then the mode site."""
    dictionary, bonds, modes = estimate.standard.dictionary, estimate.frame.bonds, len(estimate.log.eigenvalues)
    names, side, core = style.short_names(dictionary.names), -1 if inverse else 1, LOWER if inverse else UPPER
    layout, sizes = columns(names, bonds, width), [count_label(dictionary.size), count_label(modes)]
    scene = Scene(f"{'Left' if inverse else 'Right'} eigentensor {core.symbol}: {' × '.join(sizes[::side])}")
    if estimate.log.schur:
        scene.title = f"Schur vectors {core.symbol}: {' × '.join(sizes[::side])}"
    mode = Role("mode site", style.PURPLE, "hexagon", "V⁺" if inverse else "V")
    _row(scene, layout, 0, core, bonds, side)
    _legs(scene, layout, 0, side * LEG, dictionary.shape)
    _names(scene, layout, side * LEG, side, names)
    _bond(scene, (layout.end - layout.pitch, 0), (layout.end, 0), bonds[-1], side)
    scene.node((layout.end, 0), mode, RADIUS)
    _bond(scene, (layout.end + RADIUS, 0), (layout.end + layout.pitch - RADIUS / 2, 0), modes, side)
    scene.labels.append(Label("mode", (layout.end + layout.pitch, 0), NAME, 0.0))
    return scene.captioned([replace(core, meaning="core"), mode], _note(layout))


def reduced_scene(estimate: "Estimate", width: float = PAGE) -> Scene:
    """M = Uᵀ Ψ(Y) (Uᵀ Ψ(X))⁺."""
    dictionary, bonds = estimate.standard.dictionary, estimate.frame.bonds
    names, rank = style.short_names(dictionary.names), bonds[-1]
    layout, scene = columns(names, bonds, width), Scene(f"Reduced matrix M = UᵀΨ(Y) Φ⁺: {rank:,} × {rank:,}")
    successors = replace(SNAPSHOTS, meaning="basis at the successors Y")
    _row(scene, layout, 0, FRAME, bonds)
    _legs(scene, layout, 0, -39, dictionary.shape)
    _names(scene, layout, RADIUS + 3, 1, names)
    _row(scene, layout, -39, successors)
    low, tip = _snapshot_index(scene, layout, -39, estimate.moments.count), layout.end + layout.pitch
    scene.node((layout.end, low), INVERSE, RADIUS + 1)
    _bond(scene, (layout.end - layout.pitch, 0), (tip, 0), rank)
    _bond(scene, (layout.end + RADIUS, low), (tip, low), rank)
    return scene.captioned([FRAME, successors, INVERSE], _note(layout))


def _ladder(scene: Scene, layout: Columns, estimate: "Estimate") -> None:
    """Both trains and their centre, with bare legs."""
    bonds, last = estimate.frame.bonds, layout.end - layout.pitch
    for side, role in ((1, UPPER), (-1, LOWER)):
        y = side * ROW / 2
        _row(scene, layout, y, role, bonds, side)
        _legs(scene, layout, y, side * LEG, estimate.standard.dictionary.shape)
        scene.lines.append(Line([(last, y), (layout.end, y), (layout.end, 0)], stroke(bonds[-1])))
        scene.labels.append(Label(str(bonds[-1]), (last + layout.pitch / 2 + 2, y + side * 7.5), SMALL))
    scene.node((layout.end, 0), CENTER, RADIUS + 1)


def network_scene(estimate: "Estimate", width: float = PAGE) -> Scene:
    """L = Ξ Σ Ξ⁺, folded so that rows point up and columns down."""
    dictionary, frame = estimate.standard.dictionary, estimate.frame
    names, size = style.short_names(dictionary.names), count_label(dictionary.size)
    layout = columns(names, frame.bonds, width)
    scene = Scene(f"Generator L = Ξ Σ Ξ⁺: {size} × {size}, in {counted(2 * frame.size + frame.rank**2, 'element')}")
    _ladder(scene, layout, estimate)
    for side in (1, -1):
        _names(scene, layout, side * (ROW / 2 + LEG), side, names)
    return scene.captioned([UPPER, CENTER, LOWER], _note(layout))


def query_scene(estimate: "Estimate", row: Term, term: Term, value: float, width: float = PAGE) -> Scene:
    """One coefficient: the generator with a unit vector on every leg."""
    dictionary, cap = estimate.standard.dictionary, 6.0
    names = style.short_names(dictionary.names)
    sides = {1: dict(row), -1: dict(term)}
    labels = {
        side: [factor_text(dictionary, i, picked[i], names) if i in picked else name for i, name in enumerate(names)]
        for side, picked in sides.items()
    }
    longer = [max(pair, key=lambda text: text_width(text, NAME)) for pair in zip(*labels.values(), strict=True)]
    layout = columns(longer, estimate.frame.bonds, width, [*sides[1], *sides[-1]])
    observable = term_text(dictionary, row, names)
    scene = Scene(
        f"Coefficient of {term_text(dictionary, term, names)} in d({observable})/dt: {style.number_text(value, 5)}"
    )
    _ladder(scene, layout, estimate)
    for side, picked in sides.items():
        y = side * (ROW / 2 + LEG + cap)
        for site, x in layout.places.items():
            scene.node((x, y), PICKED if site in picked else UNPICKED, cap, str(picked.get(site, 0)))
        _names(scene, layout, y + side * (cap + 1), side, labels[side], set(layout.places) - set(picked))
    note = "Unit vectors show their index; other numbers are sizes."
    return scene.captioned([UPPER, CENTER, LOWER, PICKED, UNPICKED], _note(layout, note))
