"""`draw` for a dictionary, which knows nothing of generators."""

from typing import TYPE_CHECKING, Any

from koopnet.view import diagrams
from koopnet.view.axes import room
from koopnet.view.showing import show

if TYPE_CHECKING:
    from koopnet.dictionary.product import Dictionary

# A drawing may shrink to this share of its size to fit the user's Axes; beyond that, sites are left out.
LEAST_ZOOM = 0.8


def drawing_width(ax: Any) -> float:
    return diagrams.PAGE if ax is None else room(ax)[0] / LEAST_ZOOM


def draw_dictionary(dictionary: "Dictionary", *, ax: Any = None) -> Any:
    return show(diagrams.dictionary_scene(dictionary, drawing_width(ax)), ax)
