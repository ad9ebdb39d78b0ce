"""Pictures of chains, sweeps, marginals and committors show the right numbers, and can be read."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from dense import wells
from pictures import AWKWARD, HOSTILE, legible

import koopnet
from koopnet import mpo, plot
from koopnet.train.chains import state_cores
from koopnet.view.chains import entropies


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_entropies_are_those_of_the_dense_unfoldings():
    state = qtn.MPS_rand_state(5, 3, phys_dim=3, seed=0)
    squares = [np.linalg.svd(state.to_dense().reshape(3**k, -1), compute_uv=False) ** 2 for k in range(1, 5)]
    exact = [-np.sum(p * np.log2(p + 1e-300)) for p in squares]
    assert entropies(state_cores(state, "state")) == pytest.approx(exact)


@pytest.mark.parametrize("sites", [1, 4, 40])
def test_a_chain_of_any_length_is_legible(sites):
    names = [*AWKWARD, *map(str, range(30))][:sites]
    texts = legible(plot.chain(wells(nx.path_graph(sites), 0.1).liouvillian(), names))
    assert HOSTILE[0] in texts and any(text.startswith("MPO of") for text in texts)


def test_marginals_are_the_densities_under_their_own_names():
    model = koopnet.Model({name: {name: -1.0} for name in [HOSTILE[1], "_q"]}, diffusion=2.0)
    ax = plot.marginals(mpo.stationary(model))
    x, density = ax.lines[1].get_data()
    assert density == pytest.approx(np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), abs=1e-6)
    assert {HOSTILE[1], " _q"} <= set(legible(ax))
    assert "variable" in legible(plot.marginals(mpo.stationary(wells(nx.path_graph(8), 0.5))))


def test_committors_and_sweeps_on_a_dark_page():
    found = mpo.committor(wells(nx.path_graph(3), 0.2), {"x2": (None, -0.8)}, {"x2": (0.8, None)})
    with plt.style.context("dark_background"):
        line, image, sweeps = plot.committor(found, "x2"), plot.committor(found), plot.sweeps(found)
    x, q = line.lines[-1].get_data()
    assert np.interp([-0.9, 0, 0.9], x, q) == pytest.approx([0, 0.5, 1], abs=0.01)
    assert {"x1", "x3", "mean committor"} <= set(legible(image))
    assert len(sweeps.lines[0].get_xdata()) == len(found.sweeps) - 1 and "bond 3, basis 8" in legible(sweeps)
    assert {text.get_color() for text in sweeps.texts} == {"white"}


def test_the_results_of_a_jump_process_are_drawn_too():
    process = koopnet.JumpProcess([({"a": 1}, 3.0), ("a -> b", 1.0), ("b -> 0", 1.0)], {"a": 15, "b": 15})
    assert plot.marginals(mpo.stationary(process)).lines[0].get_ydata()[0] == pytest.approx(np.exp(-3), rel=1e-3)
    found = mpo.committor(process, "a + b < 2", "a + b > 11")
    assert {"a", "b", "committor"} <= set(legible(plot.committor(found)))
    with pytest.raises(koopnet.KoopnetError, match="no sweeps"):
        plot.sweeps(found)


def test_the_wrong_object_is_refused():
    for picture in (plot.chain, plot.sweeps, plot.marginals, plot.committor):
        with pytest.raises(koopnet.KoopnetError, match="not Model"):
            picture(wells(nx.path_graph(1), 0.1))
    with pytest.raises(koopnet.KoopnetError, match="3 sites"):
        plot.chain(qtn.MPS_rand_state(3, 2), ["a"])
    assert not plt.get_fignums()
