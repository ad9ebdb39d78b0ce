"""`draw` for the parts of a generator."""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopnet.errors import KoopnetError, warn
from koopnet.koopman import queries
from koopnet.view import diagrams
from koopnet.view.dictionary import drawing_width
from koopnet.view.order import order_scene
from koopnet.view.scene import Scene
from koopnet.view.showing import show
from koopnet.view.terms import low_terms, weights_and_shares

if TYPE_CHECKING:
    from koopnet.api.generator import Generator

PARTS = ("network", "dictionary", "data", "xi", "xi_pinv", "reduced", "query", "path")


def draw_generator(
    generator: "Generator",
    part: str = "network",
    *,
    row: str | None = None,
    term: str | None = None,
    optimize: Any = None,
    ax: Any = None,
) -> Any:
    if not isinstance(part, str) or part not in PARTS:
        raise KoopnetError(f"there is no part {part!r} to draw. The parts are {', '.join(map(repr, PARTS))}.")
    for keyword, value, home in (("row", row, "query"), ("term", term, "query"), ("optimize", optimize, "path")):
        if value is not None and part != home:
            raise KoopnetError(f"{keyword}= belongs to draw({home!r}), not to draw({part!r})")
    estimate, width = generator._estimate, drawing_width(ax)
    match part:
        case "network":
            scene = diagrams.network_scene(estimate, width)
        case "dictionary":
            scene = diagrams.dictionary_scene(generator.dictionary, width)
        case "data":
            scene = diagrams.data_scene(estimate, width)
        case "xi" | "xi_pinv":
            scene = diagrams.train_scene(estimate, part == "xi_pinv", width)
        case "reduced":
            scene = diagrams.reduced_scene(estimate, width)
        case "query":
            scene = _query(generator, row, term, width)
        case _:
            info = generator.contraction_info(optimize=optimize)
            scene = order_scene(generator.names, generator.bond_sizes, info, width)
    return show(scene, ax)


def _query(generator: "Generator", row: str | None, term: str | None, width: float) -> Scene:
    """By default the first variable's row, and the term that adds most to it."""
    estimate, dictionary = generator._estimate, generator.dictionary
    observable = (dictionary.state_term(0) or ((0, 1),)) if row is None else dictionary.parse(row)
    warn(*queries.row_vectors(estimate, [observable])[1])
    terms = low_terms(estimate)[1:] if term is None else [dictionary.parse(term)]
    if not queries.solved(estimate, [observable]):
        estimate = generator._whole._estimate
    weights, shares = weights_and_shares(estimate, [observable], terms)
    best = int(np.argmax(shares[0]))
    return diagrams.query_scene(estimate, observable, terms[best], float(weights[0, best]), width)
