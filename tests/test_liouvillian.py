"""The Liouvillian against symbolic differentiation."""

import itertools

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import koopnet
from koopnet import Dictionary, Fourier, Functions, Gaussians, KoopnetError, KoopnetWarning, Model, Monomials, mpo
from koopnet.koopman.exact.liouvillian import liouvillian


def symbolic_matrix(model, degree, order=None, diffusion=None):
    names = order or model.dictionary.names
    symbols = [sympy.Symbol(name) for name in names]
    field = {sympy.Symbol(name): sympy.Poly(rhs, *symbols) for name, rhs in model.to_sympy().items()}
    powers = {p: k for k, p in enumerate(itertools.product(range(degree + 1), repeat=len(names)))}
    matrix = np.zeros((len(powers), len(powers)))
    for power, row in powers.items():
        psi = sympy.Poly.from_dict({power: 1}, *symbols)
        rate = sum((rhs * psi.diff(x) for x, rhs in field.items()), 0 * psi)
        for (a, b), value in (diffusion or {}).items():
            rate += psi.diff(a).diff(b) * sympy.Poly(value / 2, *symbols)
        for term, weight in rate.terms():
            if term in powers:
                matrix[row, powers[term]] = weight
    return matrix


def shuffled(system, seed=0):
    return Model({str(name): system.terms[name] for name in np.random.default_rng(seed).permutation(system.names)})


def rate_at(model, basis, term, x, order=None):
    """d(term)/dt at x, from the MPO."""
    operator = model.liouvillian(basis, order=order)
    dictionary = Dictionary(basis, order or model.dictionary.names)
    return mpo.expectation(mpo.observable(dictionary, term), operator.apply(mpo.point(dictionary, x)))


@pytest.mark.parametrize("system", ["van_der_pol", "lorenz63", "lotka_volterra"])
def test_equals_the_symbolic_matrix(system):
    model = Model(getattr(koopnet.systems, system)().terms)
    assert np.abs(model.liouvillian(Monomials(2)).to_dense() - symbolic_matrix(model, 2)).max() < 1e-12


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_any_polynomial_field_in_any_order_keeps_weights_of_every_size(seed, d):
    rng, names = np.random.default_rng(seed), list("abcd"[:d])
    degree = 2 if d < 4 else 1

    def term():
        return "*".join(rng.choice(names, rng.integers(4))) or "1"

    model = Model({n: {term(): 10.0 ** rng.integers(-30, 30) for _ in range(rng.integers(5))} for n in names})
    order = [str(name) for name in rng.permutation(names)]
    dense = model.liouvillian(Monomials(degree), order=order).to_dense()
    np.testing.assert_allclose(dense, symbolic_matrix(model, degree, order), rtol=1e-12, atol=0)


def test_diffusion_adds_the_second_order_term():
    model, (x, y) = Model({"x": {"x": 1.0, "x**3": -1.0}, "y": {"y": -2.0}}), sympy.symbols("x y")
    diffusion = {(0, 0, ()): 0.5, (0, 0, ((0, 2),)): 0.1, (0, 1, ((1, 1),)): 0.2}
    expected = symbolic_matrix(model, 3, diffusion={(x, x): 0.5 + 0.1 * x**2, (x, y): 0.2 * y, (y, x): 0.2 * y})
    assert np.abs(liouvillian(model._field, diffusion, Monomials(3), None).to_dense() - expected).max() < 1e-12


def test_inputs_are_sites_that_do_not_change():
    model = Model({"x": {"x*u": -1.0, "u": 2.0}}, input_names=["u"])
    np.testing.assert_array_equal(model.liouvillian(Monomials(2)).to_dense(), symbolic_matrix(model, 2))
    assert model.liouvillian({"x": Monomials(3)}).to_dense().shape == (8, 8)


@pytest.mark.parametrize("family", [koopnet.Legendre, koopnet.Chebyshev, koopnet.Hermite])
def test_orthogonal_polynomials_drop_their_own_higher_members(family):
    nodes, weights = {
        koopnet.Legendre: np.polynomial.legendre.leggauss,
        koopnet.Chebyshev: np.polynomial.chebyshev.chebgauss,
        koopnet.Hermite: np.polynomial.hermite_e.hermegauss,
    }[family](12)
    basis = family(4)
    values, slopes = basis(nodes), np.array([f.derivative(nodes) for f in basis.functions])
    galerkin = ((nodes - nodes**3) * slopes * weights) @ values.T / (values**2 @ weights)
    dense = Model({"x": {"x": 1.0, "x**3": -1.0}}).liouvillian(basis).to_dense()
    np.testing.assert_allclose(dense, galerkin, atol=1e-11)


def test_waves_are_the_fourier_galerkin_matrix():
    x, basis = np.linspace(0, 2 * np.pi, 32, endpoint=False), Fourier(3)
    values, slopes = basis(x), np.array([f.derivative(x) for f in basis.functions])
    galerkin = ((0.5 - np.sin(x) + 0.3 * np.cos(2 * x)) * slopes) @ values.T / np.sum(values**2, axis=1)
    dense = Model({"x": {"1": 0.5, "sin(x)": -1.0, "cos(2*x)": 0.3}}).liouvillian(basis).to_dense()
    np.testing.assert_allclose(dense, galerkin, atol=1e-13)


def test_a_pendulum_on_mixed_bases():
    model, bases = Model({"q": {"p": 1.0}, "p": {"sin(q)": -3.0}}), {"q": Fourier(2), "p": Monomials(3)}
    q, p = 0.7, -0.4
    assert rate_at(model, bases, "cos(q)*p", [p, q], ["p", "q"]) == pytest.approx(-np.sin(q) * (p**2 + 3 * np.cos(q)))


def test_gaussians_are_projected_and_give_the_rates_of_an_ornstein_uhlenbeck_process():
    model, basis = Model({"x": {"x": -1.0}}), Gaussians(np.linspace(-4, 4, 25))
    dense = liouvillian(model._field, {(0, 0, ()): 1.0}, basis, None).to_dense()
    eigenvalues = np.linalg.eigvals(dense)
    assert all(np.abs(eigenvalues + rate).min() < 0.01 for rate in range(4))


def test_own_functions_are_kept_where_they_close_and_reported_where_not():
    closed = Functions({"exp": np.exp})
    np.testing.assert_allclose(Model({"x": {"1": 2.0}}).liouvillian(closed).to_dense(), np.diag([0, 2.0]), atol=1e-7)
    model = Model({"x": {"tanh(x)": -1.0}}, dictionary=Monomials(1) + Functions({"tanh": np.tanh}))
    with pytest.warns(KoopnetWarning, match=r"tanh\(x\) are incomplete"):
        np.testing.assert_array_equal(model.liouvillian().to_dense()[1], [0, 0, -1])


def test_lorenz96_with_a_hundred_variables():
    system = koopnet.systems.lorenz96(100)
    assert Model(system.terms).liouvillian(Monomials(2)).max_bond() == 8
    model, x = shuffled(system), np.random.default_rng(1).normal(size=100)
    order = model.site_order()
    assert model.liouvillian(Monomials(2), order=order).max_bond() <= 10
    for names in (order, list(model.names)):
        at = x[[system.names.index(name) for name in names]]
        assert rate_at(model, Monomials(1), "x37", at, names) == pytest.approx(system.rhs(x)[36])


@pytest.mark.parametrize(("graph", "bond"), [(nx.grid_2d_graph(3, 12), 8), (nx.balanced_tree(2, 4), 10)])
def test_site_order_follows_grids_and_trees(graph, bond):
    nodes = [list(graph)[k] for k in np.random.default_rng(0).permutation(len(graph))]
    name = {node: f"v{k}" for k, node in enumerate(nodes)}
    model = Model({name[a]: {name[b]: 1.0 for b in graph[a]} for a in nodes} | {"alone": {}})
    assert model.liouvillian(order=model.site_order()).max_bond() <= bond < model.liouvillian().max_bond()


def test_a_dictionary_gives_its_order_to_the_sites():
    model = Model(koopnet.systems.van_der_pol().terms)
    dense = model.liouvillian(Dictionary(Monomials(2), ["x2", "x1"])).to_dense()
    np.testing.assert_allclose(dense, symbolic_matrix(model, 2, ["x2", "x1"]))


@pytest.mark.parametrize(
    ("dictionary", "order", "message"),
    [
        (None, ["q"], "leaves out p"),
        (None, ["q", "r"], "not a variable"),
        (None, ["q", "q"], "more than one"),
        (Monomials(3), None, r"sin\(q\), which Monomials\(3\) cannot express"),
        (Gaussians(4), None, "centres from data"),
    ],
)
def test_bad_requests(dictionary, order, message):
    with pytest.raises(KoopnetError, match=message):
        Model({"q": {"p": 1.0}, "p": {"sin(q)": -3.0}}).liouvillian(dictionary, order=order)
