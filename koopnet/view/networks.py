"""`draw` for the parts of a generator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from koopnet.drawing.chain import dictionary_scene, drawing_width
from koopnet.drawing.scene import Scene
from koopnet.drawing.showing import show
from koopnet.errors import KoopnetError, warn
from koopnet.koopman.estimation.amuset import Estimate
from koopnet.koopman.reading import queries
from koopnet.koopman.reading.local_operator import LocalOperator
from koopnet.train import amplitude
from koopnet.view import diagrams
from koopnet.view.order import order_scene
from koopnet.view.terms import low_terms, weights_and_shares

PARTS = ("network", "dictionary", "data", "xi", "xi_pinv", "reduced", "query", "path")


def draw_generator(
    estimate: Estimate,
    whole: Callable[[], Estimate],
    part: str = "network",
    *,
    row: str | None = None,
    term: str | None = None,
    optimize: Any = None,
    ax: Any = None,
) -> Any:
    """`whole` gives the estimate with every mode, which only a query beyond the rows of the state needs."""
    if not isinstance(part, str) or part not in PARTS:
        raise KoopnetError(f"there is no part {part!r} to draw. The parts are {', '.join(map(repr, PARTS))}.")
    for keyword, value, home in (("row", row, "query"), ("term", term, "query"), ("optimize", optimize, "path")):
        if value is not None and part != home:
            raise KoopnetError(f"{keyword}= belongs to draw({home!r}), not to draw({part!r})")
    dictionary, bonds, width = estimate.standard.dictionary, estimate.frame.bonds, drawing_width(ax)
    match part:
        case "network":
            scene = diagrams.network_scene(estimate, width)
        case "dictionary":
            scene = dictionary_scene(dictionary.names, dictionary.shape, list(map(str, dictionary.bases)), width)
        case "data":
            scene = diagrams.data_scene(estimate, width)
        case "xi" | "xi_pinv":
            scene = diagrams.train_scene(estimate, part == "xi_pinv", width)
        case "reduced":
            scene = diagrams.reduced_scene(estimate, width)
        case "query":
            scene = _query(estimate, whole, row, term, width)
        case _:
            chain = [*bonds, *bonds[::-1]] if estimate.local is None else LocalOperator(estimate.local).bonds
            scene = order_scene(dictionary.names, chain, amplitude.plan(chain, optimize).info, width)
    return show(scene, ax)


def _query(estimate: Estimate, whole: Callable[[], Estimate], row: str | None, term: str | None, width: float) -> Scene:
    """By default the first variable's row, and the term that adds most to it."""
    dictionary = estimate.standard.dictionary
    observable = (dictionary.state_term(0) or ((0, 1),)) if row is None else dictionary.parse(row)
    warn(*queries.row_vectors(estimate, [observable])[1])
    terms = low_terms(estimate)[1:] if term is None else [dictionary.parse(term)]
    if estimate.local is None and not queries.solved(estimate, [observable]):
        estimate = whole()
    weights, shares = weights_and_shares(estimate, [observable], terms)
    best = int(np.argmax(shares[0]))
    return diagrams.query_scene(estimate, observable, terms[best], float(weights[0, best]), width)
