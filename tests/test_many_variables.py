"""Sparse networks with too many quadratic terms to try them all."""

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from truth import assert_equations, flat, noisy

import koopnet
from koopnet import KoopnetError, Monomials, systems


def runs_of(system, starts, steps, dt):
    def rhs(_, x):
        return system.rhs(x.reshape(starts.shape)).ravel()

    t = dt * np.arange(steps + 1)
    path = solve_ivp(rhs, t[[0, -1]], starts.ravel(), "DOP853", t, rtol=1e-11, atol=1e-12).y
    return path.reshape(*starts.shape, -1).transpose(1, 2, 0)


@pytest.fixture(scope="module")
def ring():
    """Lorenz-96 in 45 variables, with its columns shuffled."""
    system, rng = systems.lorenz96(45), np.random.default_rng(0)
    order = rng.permutation(45)
    runs = runs_of(system, rng.normal(2, 3.5, (45, 60)), 25, 0.02)[:, :, order]
    return runs, [system.names[i] for i in order], system.terms


def test_equations_generator_and_liouvillian_in_the_users_order(ring):
    runs, names, truth = ring
    model = koopnet.fit(runs, 0.02, names=names, dictionary=Monomials(2))
    assert_equations(model, truth, 1e-6)
    assert list(model.terms()) == list(model.generator.names) == names
    assert model.generator.coefficient("x5", "x4*x6") == pytest.approx(1, abs=1e-6)
    assert model.generator.coefficient("x4*x6", "x6") == pytest.approx(8, abs=1e-5)
    with pytest.warns(koopnet.KoopnetWarning, match="never a candidate"):
        assert model.generator.coefficient("x5", "x20*x31") == 0
    assert model.liouvillian(order=model.site_order()).max_bond() <= 10


def test_the_generator_screens_its_own_terms(ring):
    runs, names, truth = ring
    generator = koopnet.estimate_generator(runs, 0.02, names=names, local=False)
    assert generator.rank < generator.dictionary.count(2)
    found, wanted = map(generator.dictionary.parse_equations, (generator.terms(0.3), truth))
    assert found == pytest.approx(wanted, rel=0.05)


@pytest.mark.long
def test_the_user_may_give_the_graph(ring):
    runs, names, truth = ring
    graph = koopnet.Model(truth).interaction_graph()
    assert_equations(
        koopnet.fit(runs, 0.02, names=names, dictionary=Monomials(2), graph=graph, keep_degree=1), truth, 1e-6
    )
    generator = koopnet.estimate_generator(runs, 0.02, names=names, graph=graph)
    assert generator.coefficient("x5", "x3*x4") == pytest.approx(-1, abs=0.02)


def test_noise_in_many_variables_gives_honest_errors(ring):
    runs, names, truth = ring
    model = koopnet.fit(noisy(runs, 0.003), 0.02, names=names, dictionary=Monomials(2), keep_degree=1)
    assert_equations(model, truth, 0.05)
    wanted, errors = model.dictionary.parse_equations(truth), model.dictionary.parse_equations(model.standard_errors())
    scores = [(w - wanted[key]) / errors[key] for key, w in model.dictionary.parse_equations(model.terms()).items()]
    assert 0.7 < np.std(scores) < 1.4


def test_a_random_food_web():
    rng, links = np.random.default_rng(0), np.triu(nx.to_numpy_array(nx.gnm_random_graph(30, 50, seed=0)))
    a = links * rng.uniform(0.3, 0.8, (30, 30)) - links.T * rng.uniform(0.3, 0.8, (30, 30)) - 0.3 * np.eye(30)
    system = systems.lotka_volterra(-a @ rng.uniform(0.8, 1.2, 30), a)
    model = koopnet.fit(runs_of(system, rng.uniform(0.3, 2, (30, 30)), 50, 0.1), 0.1, keep_degree=1)
    assert_equations(model, system.terms, 1e-6)
    assert len(flat(model.terms())) == 160


def test_fewer_snapshots_than_variables_are_not_screened():
    with pytest.raises(KoopnetError, match=r"300 variables have 45,451 quadratic terms.*graph="):
        koopnet.fit(np.random.default_rng(0).normal(size=(100, 300)), 0.1)
