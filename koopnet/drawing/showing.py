"""Handing a scene to matplotlib, which is only imported then."""

from typing import Any

from koopnet.drawing.scene import Scene
from koopnet.errors import require


def show(scene: Scene, ax: Any) -> Any:
    """Paint a scene, or say that matplotlib is missing."""
    require("matplotlib", "plot")
    from koopnet.drawing.canvas import paint

    return paint(scene, ax)
