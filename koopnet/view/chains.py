"""An MPS or an MPO as a chain of tensors, above the entanglement of each bond."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from koopnet.drawing import style
from koopnet.drawing.chain import LEG, RADIUS, add_legs, add_names, add_row, columns, footnote
from koopnet.drawing.scene import SMALL, Label, Line, Polygon, Role, Scene
from koopnet.drawing.style import counted, number_text
from koopnet.train.chains import Cores
from koopnet.train.rounding import left_canonical, svd, unit

STATE, OPERATOR = Role("core", style.SKY), Role("core", style.ORANGE, "square")
ENTROPY = Role("entanglement entropy of the bond, in bits", style.GREEN, "square")
# In points: the tallest bar, and the room above it for its figure.
TALLEST, HEADROOM = 40.0, 20.0
# The tallest bar stands for at least this many bits, so that rounding errors do not look like entanglement.
LEAST_BITS = 0.01


def entropies(cores: Cores) -> np.ndarray:
    """−Σ p log₂ p at each bond, for the shares p of the squared singular values. An operator counts as a vector."""
    orthonormal, carried, _ = left_canonical([core.reshape(len(core), -1, core.shape[-1]) for core in cores])
    bits = []
    for core in orthonormal[:0:-1]:
        u, s, _ = svd(unit((core @ carried).reshape(len(core), -1))[0])
        shares = s[s > 1e-150] ** 2 / np.sum(s**2)
        bits.append(abs(float(shares @ np.log2(shares))))
        carried = u * s
    return np.array(bits[::-1])


def chain_scene(cores: Cores, sites: Sequence[str], width: float) -> Scene:
    operator, bonds, names = cores[0].ndim == 4, [core.shape[-1] for core in cores], style.short_names(sites)
    layout, role = columns(names, bonds, width), OPERATOR if operator else STATE
    scene = Scene(
        f"{'MPO' if operator else 'MPS'} of {counted(len(cores), 'site')}: bonds up to {max(bonds):,}, "
        f"in {counted(sum(core.size for core in cores), 'element')}"
    )
    add_row(scene, layout, 0, role, bonds)
    add_legs(scene, layout, 0, LEG, [core.shape[1] for core in cores])
    add_names(scene, layout, LEG, 1, names)
    if operator:
        add_legs(scene, layout, 0, -LEG, [core.shape[2] for core in cores])
    if len(cores) == 1:
        return scene.captioned([role], footnote(layout))
    bits, floor = entropies(cores), -(LEG if operator else RADIUS) - HEADROOM - TALLEST
    heights = floor + TALLEST * bits / max(bits.max(), LEAST_BITS)
    for (a, left), (b, right) in pairwise(layout.places.items()):  # the bonds that dots stand for share their room
        edges = np.linspace(left + RADIUS, right - RADIUS, b - a + 1)
        top = [(x, heights[a + k]) for k in range(b - a) for x in edges[k : k + 2]]
        scene.shapes.append(Polygon([(edges[0], floor), *top, (edges[-1], floor)], ENTROPY.fill, False))
        text = number_text(round(bits[a:b].max(), 3), 2)
        scene.labels.append(Label("≤ " * (b - a > 1) + text, ((left + right) / 2, heights[a:b].max() + 6), SMALL))
    scene.lines.append(Line([(0, floor), (max(layout.places.values()), floor)], 0.6, style.GREY))
    return scene.captioned([role, ENTROPY], footnote(layout))
