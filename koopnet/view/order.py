"""The order in which opt_einsum contracts one coefficient, as a tree beside the cost of each step."""

import math
from collections.abc import Sequence
from typing import Any

from opt_einsum.helpers import flop_count

from koopnet.drawing import style
from koopnet.drawing.chain import PAGE, stroke
from koopnet.drawing.scene import LINE, NAME, SMALL, Disc, Label, Line, Polygon, Role, Scene
from koopnet.drawing.style import count_label, counted, text_width
from koopnet.view.diagrams import CENTER, CORE, LOWER, UPPER

# In points: the tallest tree, the longest bar, and the bars with their figures.
TALLEST, BAR, COSTS = 240.0, 70.0, 150.0


def step_costs(info: Any) -> list[int]:
    """The floating-point operations of each step of a PathInfo, as opt_einsum counts them."""
    costs = []
    for positions, summed, equation, *_ in info.contraction_list:
        indices = set(equation.partition("->")[0]) - {","}
        costs.append(int(flop_count(indices, bool(summed), len(positions), info.size_dict)))
    return costs


def order_scene(names: Sequence[str], bonds: Sequence[int], info: Any, width: float = PAGE) -> Scene:
    """The chain along the top, and below it one row for each step.

    `bonds` are those between its tensors. It is Ξ … Σ … Ξ⁺, or an MPO if it has one tensor for each name.
    """
    costs, d, count = step_costs(info), len(names), len(bonds) + 1
    roles = [CORE] * d if count == d else [*[UPPER] * d, CENTER, *[LOWER] * d]
    scene = Scene(
        f"Contraction order of one coefficient: {counted(int(info.opt_cost), 'operation')}, "
        f"largest intermediate {count_label(int(info.largest_intermediate))}"
    )
    pitch = min(max(width - COSTS, COSTS) / count, 38.0)
    radius = min(0.3 * pitch, 8.0)
    _chain(scene, style.short_names(names), roles, bonds, pitch, radius)

    drop, top = min(TALLEST / len(costs), 16.0), -radius - 8
    stride = math.ceil(LINE * SMALL * 1.1 / drop)
    dearest, bars = costs.index(max(costs)), (count - 1) * pitch + radius + 34
    pieces = [(i * pitch, 0.0) for i in range(count)]
    for step, (positions, cost) in enumerate(zip(info.path, costs, strict=True)):
        y = top - step * drop
        joined = [pieces.pop(position) for position in sorted(positions, reverse=True)]
        x = sum(place for place, _ in joined) / len(joined)
        scene.lines += [Line([start, (start[0], y), (x, y)], 0.7, style.GREY) for start in joined]
        scene.shapes.append(Disc((x, y), min(2.2, 0.45 * drop), style.VERMILION, False))
        pieces.append((x, y))
        end, half = bars + max(BAR * (cost / max(costs)), 0.4), 0.36 * drop
        corners = [(bars, y - half), (end, y - half), (end, y + half), (bars, y + half)]
        scene.shapes.append(Polygon(corners, style.VERMILION, False))
        if (step - dearest) % stride == 0:
            scene.labels.append(Label(str(step + 1), (bars - 5, y), SMALL, 1.0))
            near = max(costs[max(step - stride // 2, 0) : step + stride // 2 + 1])  # clear of the bars beside it
            scene.labels.append(Label(count_label(cost), (bars + BAR * (near / max(costs)) + 4, y), SMALL, 0.0))
    scene.labels += [Label("step", (bars - 5, top + 14), SMALL, 1.0), Label("operations", (bars, top + 14), SMALL, 0.0)]
    return scene.captioned(list(dict.fromkeys(roles)), "Each dot is one product; the order runs downwards.")


def _chain(
    scene: Scene, names: Sequence[str], roles: Sequence[Role], bonds: Sequence[int], pitch: float, radius: float
) -> None:
    """The tensors in a row, with as many names and bond sizes as fit."""
    d = len(names)
    level = max(text_width(name, NAME) for name in names) + 4 <= pitch
    stride, y = 1 if level else math.ceil(1.2 * LINE * NAME / pitch), radius + 7
    size_stride = math.ceil((text_width(str(max(bonds, default=1)), SMALL) + 3) / pitch)
    for i, role in enumerate(roles):
        site, x = min(i, 2 * d - i), i * pitch
        scene.node((x, 0), role, radius, None if radius > 7 else "")
        if site < d and site % stride == 0 and 2 * (d - site) >= stride:
            at = (x, y + (12 if level else 7))
            scene.labels.append(Label(names[site], at) if level else Label(names[site], at, NAME, 0.0, 90.0))
        if i < len(bonds):
            scene.lines.append(Line([(x, 0), (x + pitch, 0)], min(stroke(bonds[i]), radius)))
            if (i - d) % size_stride == 0:
                scene.labels.append(Label(str(bonds[i]), (x + pitch / 2, y), SMALL))
