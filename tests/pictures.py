"""What the tests of pictures share: small models, awkward names, and a reader of rendered text."""

import functools
import itertools
import warnings

import matplotlib
import numpy as np
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.transforms import Affine2D

import koopnet
from koopnet.api.records import model_of
from koopnet.fitted.result import Result

matplotlib.use("agg")

HOSTILE = ["<b>x</b>", r"$\nope$", "a_b%"]
AWKWARD = [
    *HOSTILE,
    "outlet temperature after the second heat exchanger",
    "W" * 12,
    "_q",
    "two\nlines",
    "ω",
    "a&b",
    "x",
]
DT = 0.02


def system(d):
    return koopnet.systems.van_der_pol() if d == 2 else koopnet.systems.lorenz96(d)


@functools.cache
def data(d):
    return system(d).trajectory(400, DT, settle=2.0)


def quietly(call, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", koopnet.KoopnetWarning)
        return call(*args, **options)


@functools.cache
def generator(d, awkward=False):
    """All terms for two variables, a filled frame for ten, and a linear one beyond."""
    options = {"keep_degree": 4} if d == 2 else {"keep_degree": 1, "max_bond": 24} if d == 10 else {"keep_degree": 1}
    return quietly(koopnet.estimate_generator, data(d), DT, names=AWKWARD[:d] if awkward else None, **options)


def true_terms(d, awkward=False):
    if not awkward:
        return system(d).terms
    names = {"1": "1"} | dict(zip(system(d).names, AWKWARD, strict=False))
    return {
        names[name]: {"*".join(names[factor] for factor in term.split("*")): w for term, w in row.items()}
        for name, row in system(d).terms.items()
    }


def as_fitted(model, **found):
    """Written equations dressed as a fit, which would take far longer."""
    return model_of(Result(model._field, **found))


def model(d, awkward=False):
    written = koopnet.Model(true_terms(d, awkward))
    errors = 0.01 * np.abs(written._field.weights)
    return as_fitted(written, errors=errors, estimate=generator(d, awkward)._estimate)


def drawn_texts(figure):
    """(text, outline in pixels, size in points) of everything that a rendering really writes."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[id(text)] = text

    Text.draw = record
    try:
        figure.draw_without_rendering()
    finally:
        Text.draw = draw
    renderer, outlines = figure.canvas.get_renderer(), []
    for text in found.values():
        box, angle = text.get_window_extent(renderer), text.get_rotation()
        level = text.set_rotation(0) or text.get_window_extent(renderer)
        text.set_rotation(angle)
        place = Affine2D().translate(-0.5, -0.5).scale(level.width, 0.9 * level.height).rotate_deg(angle)
        outline = Path.unit_rectangle().transformed(place.translate(*box.get_points().mean(axis=0)))
        outlines.append((text.get_text(), outline, text.get_fontsize()))
    return outlines


def legible(picture, smallest=6.5):
    """The texts of a figure, which must lie within it, clear of each other, and be large enough to read."""
    figure = picture.figure.figure
    texts = drawn_texts(figure)
    boxes = [(text, path, path.vertices.min(axis=0), path.vertices.max(axis=0)) for text, path, _ in texts]
    assert not [text for text, _, low, high in boxes if (low < -0.5).any() or (high > figure.bbox.max + 0.5).any()]
    assert not [
        (a[0], b[0])
        for a, b in itertools.combinations(boxes, 2)
        if (a[2] < b[3]).all() and (b[2] < a[3]).all() and a[1].intersects_path(b[1])
    ]
    assert min(size for _, _, size in texts) >= smallest
    return [text for text, _, _ in texts]
