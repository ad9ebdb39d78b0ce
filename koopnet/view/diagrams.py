"""The tensor networks of a generator, as scenes."""

from dataclasses import replace

from koopnet.dictionary.terms import Term
from koopnet.drawing import style
from koopnet.drawing.chain import (
    LEG,
    PAGE,
    RADIUS,
    ROW,
    Columns,
    add_bond,
    add_legs,
    add_names,
    add_row,
    columns,
    footnote,
    stroke,
)
from koopnet.drawing.scene import NAME, SMALL, Disc, Label, Line, Role, Scene
from koopnet.drawing.style import count_label, counted, text_width
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading.local_operator import LocalOperator
from koopnet.view.labels import Labels

# The cores of a larger MPO are not built for a picture, which then shows bounds on its bonds.
LARGEST_MPO = 100_000_000

SNAPSHOTS = Role("basis at the snapshots", style.GREEN, symbol="Ψ")
UPPER = Role("Ξ: observables", style.SKY, symbol="Ξ")
LOWER = Role("Ξ⁺: terms", style.ORANGE, "square", "Ξ⁺")
CENTER = Role("Σ: centre", style.PURPLE, "diamond", "Σ")
CORE = Role("core of the MPO", style.PURPLE, "square", "W")
FRAME = Role("frame", style.SKY, symbol="U")
INVERSE = Role("pseudo-inverse of Φ = UᵀΨ(X)", style.PURPLE, "hexagon", "Φ⁺")
PICKED = Role("picks a factor", style.YELLOW)
UNPICKED = Role("picks the constant", style.WHITE)


def _snapshot_index(scene: Scene, layout: Columns, y: float, count: int) -> float:
    """The index j that a row of nodes at y shares, running on to `layout.end`. Returns its height."""
    low = y - 22
    scene.lines.append(Line([(0, y), (0, low), (layout.end, low)], stroke(count)))
    for x in list(layout.places.values())[1:]:
        scene.lines.append(Line([(x, y), (x, low)], stroke(count)))
        scene.shapes.append(Disc((x, low), 3.0, style.INK, False))
    scene.labels.append(Label(f"j: {counted(count, 'snapshot')}", (layout.end / 2 - RADIUS, low - 11), SMALL))
    return low


def data_scene(estimate: Estimate, width: float = PAGE) -> Scene:
    """Ψ(X), whose factors all share the snapshot index."""
    dictionary, count = estimate.standard.dictionary, estimate.moments.count
    names = style.short_names(dictionary.names)
    layout = columns(names, (), width)
    scene = Scene(
        f"Data tensor Ψ(X): {count_label(dictionary.size)} × {count_label(count)}, "
        f"in {counted(sum(dictionary.shape) * count, 'element')}"
    )
    add_row(scene, layout, 0, SNAPSHOTS)
    add_legs(scene, layout, 0, LEG, dictionary.shape)
    add_names(scene, layout, LEG, 1, names)
    _snapshot_index(scene, layout, 0, count)
    return scene.captioned([SNAPSHOTS], footnote(layout))


def train_scene(estimate: Estimate, inverse: bool, width: float = PAGE) -> Scene:
    """Ξ or Ξ⁺: a site for each variable, then the mode site."""
    dictionary, bonds, modes = estimate.standard.dictionary, estimate.frame.bonds, len(estimate.log.eigenvalues)
    names, side, core = style.short_names(dictionary.names), -1 if inverse else 1, LOWER if inverse else UPPER
    layout, sizes = columns(names, bonds, width), [count_label(dictionary.size), count_label(modes)]
    scene = Scene(f"{'Left' if inverse else 'Right'} eigentensor {core.symbol}: {' × '.join(sizes[::side])}")
    if estimate.log.schur:
        scene.title = f"Schur vectors {core.symbol}: {' × '.join(sizes[::side])}"
    mode = Role("mode site", style.PURPLE, "hexagon", "V⁺" if inverse else "V")
    add_row(scene, layout, 0, core, bonds, side)
    add_legs(scene, layout, 0, side * LEG, dictionary.shape)
    add_names(scene, layout, side * LEG, side, names)
    add_bond(scene, (layout.end - layout.pitch, 0), (layout.end, 0), bonds[-1], side)
    scene.node((layout.end, 0), mode, RADIUS)
    add_bond(scene, (layout.end + RADIUS, 0), (layout.end + layout.pitch - RADIUS / 2, 0), modes, side)
    scene.labels.append(Label("mode", (layout.end + layout.pitch, 0), NAME, 0.0))
    return scene.captioned([replace(core, meaning="core"), mode], footnote(layout))


def reduced_scene(estimate: Estimate, width: float = PAGE) -> Scene:
    """M = Uᵀ Ψ(Y) (Uᵀ Ψ(X))⁺."""
    dictionary, bonds = estimate.standard.dictionary, estimate.frame.bonds
    names, rank = style.short_names(dictionary.names), bonds[-1]
    layout, scene = columns(names, bonds, width), Scene(f"Reduced matrix M = UᵀΨ(Y) Φ⁺: {rank:,} × {rank:,}")
    successors = replace(SNAPSHOTS, meaning="basis at the successors Y")
    add_row(scene, layout, 0, FRAME, bonds)
    add_legs(scene, layout, 0, -39, dictionary.shape)
    add_names(scene, layout, RADIUS + 3, 1, names)
    add_row(scene, layout, -39, successors)
    low, tip = _snapshot_index(scene, layout, -39, estimate.moments.count), layout.end + layout.pitch
    scene.node((layout.end, low), INVERSE, RADIUS + 1)
    add_bond(scene, (layout.end - layout.pitch, 0), (tip, 0), rank)
    add_bond(scene, (layout.end + RADIUS, low), (tip, low), rank)
    return scene.captioned([FRAME, successors, INVERSE], footnote(layout))


def _bonds(estimate: Estimate) -> list[int]:
    """The bond to the right of each site of the operator."""
    if estimate.local is None:
        return estimate.frame.bonds
    local = LocalOperator(estimate.local)
    return [*(local.bonds if local.size_bound <= LARGEST_MPO else map(int, local.bond_bounds[:-1])), 1]


def _operator(scene: Scene, layout: Columns, estimate: Estimate, bonds: list[int]) -> tuple[list[Role], float]:
    """Both trains and their centre, or the MPO, with bare legs. Returns their roles, and how far the legs reach."""
    if estimate.local is not None:
        add_row(scene, layout, 0, CORE, bonds)
        for side in (1, -1):
            add_legs(scene, layout, 0, side * LEG, estimate.standard.dictionary.shape)
        return [CORE], LEG
    last = layout.end - layout.pitch
    for side, role in ((1, UPPER), (-1, LOWER)):
        y = side * ROW / 2
        add_row(scene, layout, y, role, bonds, side)
        add_legs(scene, layout, y, side * LEG, estimate.standard.dictionary.shape)
        scene.lines.append(Line([(last, y), (layout.end, y), (layout.end, 0)], stroke(bonds[-1])))
        scene.labels.append(Label(str(bonds[-1]), (last + layout.pitch / 2 + 2, y + side * 7.5), SMALL))
    scene.node((layout.end, 0), CENTER, RADIUS + 1)
    return [UPPER, CENTER, LOWER], ROW / 2 + LEG


def network_scene(estimate: Estimate, width: float = PAGE) -> Scene:
    """L = Ξ Σ Ξ⁺, folded so that rows point up and columns down; or the MPO of a local generator."""
    dictionary, frame, bonds = estimate.standard.dictionary, estimate.frame, _bonds(estimate)
    names, size = style.short_names(dictionary.names), count_label(dictionary.size)
    layout = columns(names, bonds, width)
    if estimate.local is None:
        scene = Scene(f"Generator L = Ξ Σ Ξ⁺: {size} × {size}, in {counted(2 * frame.size + frame.rank**2, 'element')}")
    else:
        scene = Scene(f"Local generator L: {size} × {size}, as an MPO with bonds of at most {max(bonds):,}")
    roles, reach = _operator(scene, layout, estimate, bonds)
    for side in (1, -1):
        add_names(scene, layout, side * reach, side, names)
    return scene.captioned(roles, footnote(layout))


def query_scene(estimate: Estimate, row: Term, term: Term, value: float, width: float = PAGE) -> Scene:
    """One coefficient: the generator with a unit vector on every leg."""
    dictionary, bonds, cap = estimate.standard.dictionary, _bonds(estimate), 6.0
    names = style.short_names(dictionary.names)
    sides, notation = {1: dict(row), -1: dict(term)}, Labels(dictionary.names)
    labels = {
        side: [notation.term(dictionary, ((i, picked[i]),)) if i in picked else name for i, name in enumerate(names)]
        for side, picked in sides.items()
    }
    longer = [max(pair, key=lambda text: text_width(text, NAME)) for pair in zip(*labels.values(), strict=True)]
    layout = columns(longer, bonds, width, [*sides[1], *sides[-1]])
    observable = notation.term(dictionary, row)
    scene = Scene(
        f"Coefficient of {notation.term(dictionary, term)} in d({observable})/dt: {style.number_text(value, 5)}"
    )
    roles, reach = _operator(scene, layout, estimate, bonds)
    for side, picked in sides.items():
        y = side * (reach + cap)
        for site, x in layout.places.items():
            scene.node((x, y), PICKED if site in picked else UNPICKED, cap, str(picked.get(site, 0)))
        add_names(scene, layout, y + side * (cap + 1), side, labels[side], set(layout.places) - set(picked))
    note = "Unit vectors show their index; other numbers are sizes."
    return scene.captioned([*roles, PICKED, UNPICKED], footnote(layout, note))
