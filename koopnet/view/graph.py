"""The interaction graph, in the order of the variables: on a circle or, if that would be a tangle, as a matrix."""

import cmath
import math
from collections.abc import Sequence
from itertools import combinations, groupby
from typing import Any

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.scene import NAME, SMALL, Label, Line, Polygon, Role, Scene
from koopnet.drawing.showing import show
from koopnet.dynamics.field import Field

STATE, INPUT = Role("variable", style.SKY), Role("input", style.YELLOW, "square")
KINDS = {
    "linear, positive": Line((), 1.3, style.BLUE),
    "linear, negative": Line((), 1.3, style.VERMILION, dashed=True),
    "nonlinear": Line((), 0.8, style.GREY),
}
# In points: the smallest circle, and the distance between neighbours on a small and on a crowded one.
SMALLEST, ROOMY, CROWDED = 42.0, 50.0, 22.0
# Neighbours move closer to keep the circle's radius within this, which fits a page.
PREFERRED = 200.0
# A larger graph is drawn as its adjacency matrix, whose side is this many points.
MOST_NODES, MOST_EDGES, SIDE = 40, 400, 320.0
_SEGMENTS = 20


def edge_kinds(field: Field) -> dict[tuple[int, int], str]:
    """{(driver, driven): a key of `KINDS`}. Only a linear term has a sign that holds everywhere."""
    kinds: dict[tuple[int, int], str] = {}
    for (driven, term), weight in field.entries().items():
        for driver in sorted(field.dictionary.variables(term)):
            if term == field.dictionary.state_term(driver):
                kinds.setdefault((driver, driven), "linear, positive" if weight > 0 else "linear, negative")
            else:
                kinds[driver, driven] = "nonlinear"
    return kinds


def graph_scene(field: Field) -> Scene:
    names, kinds = style.short_names(field.dictionary.names), edge_kinds(field)
    n, scene = len(names), Scene("Which variable drives which")
    pitch = min(max(2 * math.pi * PREFERRED / n, CROWDED), ROOMY)
    ring, radius = max(n * pitch / (2 * math.pi), SMALLEST), min(pitch / 6, 7.0)
    ways = [cmath.rect(1, (math.pi if n == 2 else math.pi / 2) - 2 * math.pi * i / n) for i in range(n)]
    for (a, b), kind in kinds.items():
        if a == b:
            turns = np.exp(1j * np.linspace(-np.pi, np.pi, 2 * _SEGMENTS))
            curve = ways[a] * (ring + 1.6 * radius + 1.15 * radius * turns)
        else:
            curve = _chord(ring * ways[a], ring * ways[b], ring, (b, a) in kinds)
        _arrow(scene, curve, ring * ways[a], ring * ways[b], radius, KINDS[kind])
    for i, way in enumerate(ways):
        scene.node((ring * way.real, ring * way.imag), STATE if i < field.states else INPUT, radius)
    scene.labels += _names(names, ways, [ring + radius * (2.8 if (i, i) in kinds else 1.2) + 4 for i in range(n)])
    roles: list[Role | tuple[str, Line]] = [STATE, INPUT] if field.inputs else []
    return scene.captioned(roles + [(kind, line) for kind, line in KINDS.items() if kind in kinds.values()])


def _chord(start: complex, stop: complex, ring: float, mutual: bool) -> np.ndarray:
    """A curve that sags inwards, clear of the nodes that it passes, and keeps left of its reverse."""
    length, middle = abs(stop - start), (start + stop) / 2
    control = middle * (1 - 0.8 * length / ring * (1 - length / (2 * ring)) ** 2)
    if mutual:
        control += 1j * (stop - start) / length * min(0.3 * length, 18.0)
    t = np.linspace(0, 1, _SEGMENTS)
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * stop


def _outside(curve: np.ndarray, center: complex, distance: float) -> np.ndarray:
    """The curve up to where it last comes this near to `center`."""
    distances = np.abs(curve - center)
    last = min(int(np.flatnonzero(distances > distance)[-1]), len(curve) - 2)
    share = (distances[last] - distance) / (distances[last] - distances[last + 1])
    return np.append(curve[: last + 1], curve[last] + share * (curve[last + 1] - curve[last]))


def _arrow(scene: Scene, curve: np.ndarray, start: complex, stop: complex, radius: float, look: Line) -> None:
    head = 0.85 * radius
    curve = _outside(_outside(curve[::-1], start, radius)[::-1], stop, radius + 0.8)
    tip, shaft = curve[-1], _outside(curve, curve[-1], head)
    across = 0.38j * (tip - shaft[-1])
    corners = [tip, shaft[-1] + across, shaft[-1] - across]
    scene.lines.append(Line([(z.real, z.imag) for z in shaft.tolist()], look.width, look.color, look.dashed))
    scene.shapes.append(Polygon([(z.real, z.imag) for z in corners], look.color, False))


def _names(names: Sequence[str], ways: Sequence[complex], distances: Sequence[float]) -> list[Label]:
    """Level names outside the circle or, if any two would touch, names along the radii."""
    level, radial = [], []
    for name, way, distance in zip(names, ways, distances, strict=True):
        x, y, right = distance * way.real, distance * way.imag, way.real > -1e-9
        anchor = 0.5 if abs(way.real) < 1e-9 else 0.0 if right else 1.0
        level.append(Label(name, (x, y + 0.5 * NAME * way.imag), NAME, anchor))
        angle = math.degrees(cmath.phase(way if right else -way))
        radial.append(Label(name, (x, y), NAME, 0.0 if right else 1.0, angle))
    boxes = [label.box for label in level]
    touching = (a[0] < b[2] + 3 and b[0] < a[2] + 3 and a[1] < b[3] and b[1] < a[3] for a, b in combinations(boxes, 2))
    return radial if any(touching) else level


def matrix_scene(field: Field) -> Scene:
    """A row for each equation and a column for each variable that may drive it."""
    names, kinds = style.short_names(field.dictionary.names), edge_kinds(field)
    cell, scene = SIDE / len(names), Scene("Which variable drives which")
    width, height = SIDE, cell * field.states
    scene.lines.append(Line([(0, 0), (width, 0), (width, -height), (0, -height), (0, 0)], 0.5, style.GREY))
    for row in range(field.states):
        left, top, bottom = 0.0, -row * cell, -(row + 1) * cell
        for kind, run in groupby(kinds.get((column, row)) for column in range(len(names))):
            right = left + cell * len(list(run))
            if kind is not None:
                corners = [(left, top), (right, top), (right, bottom), (left, bottom)]
                scene.shapes.append(Polygon(corners, KINDS[kind].color, False))
            left = right
    for k in range(0, len(names), math.ceil(2 * SMALL / cell)):
        scene.labels.append(Label(names[k], ((k + 0.5) * cell, 3), SMALL, 0.0, 90.0))
        if k < field.states:
            scene.labels.append(Label(names[k], (-3, -(k + 0.5) * cell), SMALL, 1.0))
    roles = [Role(kind, line.color, "square") for kind, line in KINDS.items() if kind in kinds.values()]
    return scene.captioned(roles, "A column drives a row.")


def interactions_scene(field: Field) -> Scene:
    tangled = len(field.dictionary.names) > MOST_NODES or len(edge_kinds(field)) > MOST_EDGES
    return matrix_scene(field) if tangled else graph_scene(field)


def draw_interactions(field: Field, *, ax: Any = None) -> Any:
    return show(interactions_scene(field), ax)
