"""The network diagrams and the interaction graph: what they say, and that it can be read."""

import itertools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from pictures import DT, HOSTILE, data, drawn_texts, generator, legible, model, quietly
from records import rig

import koopnet
from koopnet.drawing import chain, style
from koopnet.view import diagrams, graph, order
from koopnet.view.networks import PARTS

SIZES = [(2, False), (10, True), (40, False)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("place", [(0.51, 0.5), (1.2, 0.1)])
def test_the_check_of_legibility_sees_a_collision_and_a_cut(place):
    figure = plt.figure()
    text = figure.text(0.5, 0.5, "slanted name", rotation=45)
    figure.text(0.56, 0.5, "parallel name", rotation=45)
    assert len(legible(text)) == 2
    figure.text(*place, "another name", rotation=45)
    with pytest.raises(AssertionError):
        legible(text)


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(("d", "awkward"), SIZES)
def test_every_part_is_legible_and_names_its_legs(part, d, awkward):
    found = generator(d, awkward)
    texts = legible(found.draw(part))
    expected = HOSTILE if awkward else found.names if d <= 10 else ["x1"]
    assert set(expected) <= set(texts)
    if part not in ("dictionary", "data"):
        assert {str(size) for size in (found.bond_sizes if d <= 10 else [found.rank])} <= set(texts)


@pytest.mark.parametrize(("d", "awkward"), SIZES)
def test_the_interaction_graph_is_legible(d, awkward):
    assert set(HOSTILE if awkward else model(d).names) <= set(legible(model(d, awkward).draw()))


def test_a_crowd_of_long_names_turns_along_the_radii():
    names = [f"concentration of species {k}" for k in range(40)]
    ring = koopnet.Model({name: {names[k - 1]: 1.0} for k, name in enumerate(names)})
    assert set(names) <= set(legible(ring.draw()))


def test_sites_that_do_not_fit_are_counted_and_wide_axes_show_all():
    texts = legible(generator(40).draw("xi"))
    shown = set(texts) & set(generator(40).names)
    assert {"x1", "x40"} <= shown
    assert f"Dots stand for {40 - len(shown)} more sites" in " ".join(texts)
    ax = plt.subplots(figsize=(26, 3))[1]
    assert generator(40).draw("xi", ax=ax) is ax
    assert set(generator(40).names) <= set(legible(ax, 5.5))


@pytest.mark.parametrize("size", [(2.5, 2), (5, 3), (14, 10)])
def test_type_scales_with_the_axes_even_after_a_resize(size):
    figure, ax = plt.subplots()
    generator(10).draw(ax=ax)
    figure.set_size_inches(size)
    assert "x10" in legible(ax, 2)


def test_a_dictionary_draws_before_it_has_seen_data():
    bases = [koopnet.Gaussians(6), koopnet.Fourier(2), koopnet.Monomials(1)]
    texts = legible(koopnet.Dictionary(bases, HOSTILE).draw())
    assert {*HOSTILE, "7", "5", "2", "Dictionary ψ(x): 70 terms"} <= set(texts)


def test_names_stay_text_when_the_user_has_switched_tex_on(tmp_path):
    with plt.rc_context({"svg.fonttype": "none"}):
        ax = plt.subplots()[1]
        with plt.rc_context({"text.usetex": True}):
            koopnet.Dictionary(koopnet.Monomials(1), HOSTILE).draw(ax=ax)
        ax.figure.savefig(tmp_path / "a.svg")
    assert r">$\nope$<" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_query_shows_its_coefficient_and_its_sites_however_long_the_train():
    found = generator(40)
    texts = legible(found.draw("query", row="x20", term="x21"))
    assert {"x20", "x21"} <= set(texts)
    title = next(text for text in texts if text.startswith("Coefficient of x21 in d(x20)/dt: "))
    shown = float(title.split(": ")[1].replace("−", "-"))
    assert shown == pytest.approx(found.coefficients(["x20"], ["x21"])[0, 0], rel=1e-4)


def test_the_default_query_is_the_leading_term_and_needs_no_state():
    assert "Coefficient of x2 in d(x1)/dt" in " ".join(legible(generator(2).draw("query")))
    angles = quietly(koopnet.estimate_generator, data(2), DT, dictionary=koopnet.Fourier(1))
    assert "d(sin(x1))/dt" in " ".join(legible(angles.draw("query")))


@pytest.mark.parametrize("optimize", [None, "greedy", [(0, 1, 2, 3, 4)]])
def test_the_steps_of_a_path_add_up_to_opt_einsums_cost(optimize):
    info = generator(2).contraction_info(optimize=optimize)
    assert sum(order.step_costs(info)) == info.opt_cost
    assert f"{int(info.opt_cost):,} operations" in " ".join(legible(generator(2).draw("path", optimize=optimize)))


def test_arrows_are_the_edges_of_the_networkx_graph():
    pendulum = koopnet.Model(
        {"a": {"b": 2.0}, "b": {"sin(a)": -1.0, "b": -0.1, "u": 1.0, "b*u": 1.0}}, input_names=["u"]
    )
    assert graph.edge_kinds(pendulum._field) == {
        (1, 0): "linear, positive",
        (0, 1): "nonlinear",
        (1, 1): "nonlinear",
        (2, 1): "nonlinear",
    }
    assert set(pendulum.interaction_graph().edges) == {("b", "a"), ("a", "b"), ("b", "b"), ("u", "b")}
    assert pendulum.interaction_graph().edges["u", "b"]["terms"] == {"u": 1.0, "b*u": 1.0}


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 12, 40, 100])
def test_an_arrow_joins_its_own_two_nodes_and_touches_no_other(n):
    names = [f"v{k}" for k in range(n)]
    equations = {name: {"v0": 1.0} for name in names} | {"v0": dict.fromkeys(names[:4], 1.0)}
    field = koopnet.Model(equations)._field
    scene, edges = graph.graph_scene(field), list(graph.edge_kinds(field))
    heads, nodes = scene.shapes[: len(edges)], scene.shapes[len(edges) : len(edges) + n]
    centers, radius = np.array([node.center for node in nodes]), nodes[0].radius
    for (a, b), line, head in zip(edges, scene.lines, heads, strict=False):
        assert np.linalg.norm(centers - line.points[0], axis=1).argmin() == a
        assert np.linalg.norm(centers - head.points[0], axis=1).argmin() == b
        others = np.delete(centers, [a, b], axis=0)
        assert (np.linalg.norm(others[:, None] - np.array(line.points), axis=2) > radius).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.text(min_size=1, max_size=60), min_size=1, max_size=30, unique=True), st.integers(150, 900))
def test_shortened_names_stay_distinct_and_level_ones_keep_apart(names, width):
    labels = style.short_names(names)
    assert len(set(labels)) == len(names)
    layout = chain.columns(labels, [1000], width)
    assert {0, len(names) - 1} <= set(layout.places)
    assert len(layout.places) + sum(count for _, _, count in layout.gaps) == len(names)
    for (a, left), (b, right) in itertools.pairwise(layout.places.items()):
        assert layout.slanted or style.text_width(labels[a] + labels[b], 9.0) / 2 < right - left


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISIONS = {
    "protan": [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    "deutan": [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    "tritan": [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.303900]],
}


@pytest.mark.parametrize("vision", VISIONS)
def test_roles_that_meet_differ_in_shape_or_in_colour_as_the_colour_blind_see_it(vision):
    def seen(role):
        return np.clip(VISIONS[vision] @ np.array(to_rgb(role.fill)) ** 2.2, 0, 1) ** (1 / 2.2)

    for roles in (
        [diagrams.UPPER, diagrams.CENTER, diagrams.LOWER, diagrams.PICKED, diagrams.UNPICKED],
        [diagrams.FRAME, diagrams.SNAPSHOTS, diagrams.INVERSE],
        [graph.STATE, graph.INPUT],
    ):
        for a, b in itertools.combinations(roles, 2):
            assert a.shape != b.shape or np.linalg.norm(seen(a) - seen(b)) > 0.2


def test_ink_follows_a_dark_style():
    with plt.style.context("dark_background"):
        ax = generator(2).draw()
    assert {text.get_color() for text in ax.texts if text.get_text() == "x1"} == {"white"}
    assert drawn_texts(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"part": "Xi"}, "The parts are"),
        ({"part": "xi", "row": "x1"}, r"belongs to draw\('query'\)"),
        ({"part": "query", "term": "x9"}, "not a term"),
        ({"ax": np.empty(2)}, "one matplotlib Axes"),
    ],
)
def test_bad_requests_are_refused_before_a_figure_opens(options, message):
    with pytest.raises(koopnet.KoopnetError, match=message):
        generator(2).draw(**options)
    assert not plt.get_fignums()


def test_without_matplotlib_the_html_works_and_pictures_name_the_extra():
    script = """
import sys
sys.modules["matplotlib"] = None
import koopnet
found = koopnet.estimate_generator(koopnet.systems.van_der_pol().trajectory(300, 0.02), 0.02)
assert "<svg" in found._repr_html_() and "quimb" not in sys.modules
for call in (found.draw, lambda: koopnet.plot.spectrum(found), lambda: koopnet.plot.bonds(found, ax=1)):
    try:
        call()
    except koopnet.KoopnetError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.count("'plot' extra") == 3


def test_the_interaction_graph_has_the_hidden_states():
    assert {"x", "y", "h1", "u"} <= set(legible(rig().draw()))


def test_a_large_graph_is_its_adjacency_matrix():
    model = koopnet.Model(koopnet.systems.lorenz96(50).terms)
    cell, filled = graph.SIDE / 50, set()
    for shape in graph.interactions_scene(model._field).shapes:
        (left, top), (right, _) = np.rint(np.array(shape.points[:2]) / cell).astype(int)
        filled |= {(f"x{column + 1}", f"x{1 - top}") for column in range(left, right) if top > -50}
    assert filled == set(model.interaction_graph().edges)
