"""Handing a scene to matplotlib, which is only imported then."""

from typing import Any

from koopnet.errors import require
from koopnet.view.scene import Scene


def show(scene: Scene, ax: Any) -> Any:
    """Paint a scene, or say that matplotlib is missing."""
    require("matplotlib", "plot")
    from koopnet.view.canvas import paint

    return paint(scene, ax)
