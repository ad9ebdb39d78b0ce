"""The local logarithm, against the true equations, the dense logarithm and calculus by hand."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, logm, solve_continuous_lyapunov

import koopnet
from koopnet import Chunks, Fourier, KoopnetError, KoopnetWarning, Monomials, systems
from koopnet.api import generator as generator_api

RING = systems.lorenz96(8)


def flow(rhs, starts, steps, dt):
    """(runs, steps + 1, d) from starts of shape (d, runs)."""
    t = dt * np.arange(steps + 1)
    flat = lambda _, x: rhs(x.reshape(starts.shape)).ravel()  # noqa: E731
    path = solve_ivp(flat, t[[0, -1]], starts.ravel(), "DOP853", t, rtol=1e-11, atol=1e-12).y
    return path.reshape(*starts.shape, -1).transpose(1, 2, 0)


def ornstein_uhlenbeck(drift, diffusion, dt, runs, steps, seed=0):
    """Exact samples of the stationary process, (runs, steps, d)."""
    rng, step, spread = np.random.default_rng(seed), expm(dt * drift), solve_continuous_lyapunov(drift, -diffusion)
    zero = np.zeros(len(drift))
    rows = [rng.multivariate_normal(zero, spread, runs)]
    for shock in rng.multivariate_normal(zero, spread - step @ spread @ step.T, (steps - 1, runs)):
        rows.append(rows[-1] @ step.T + shock)
    return np.stack(rows, axis=1)


def scores(generator, truth):
    """The error of every coefficient in the cones, in its standard errors."""
    parse = generator.dictionary.parse_equations
    found, errors, wanted = parse(generator.terms(0)), parse(generator.standard_errors(0)), parse(truth)
    assert wanted.keys() <= found.keys()
    return np.array([(weight - wanted.get(key, 0.0)) / errors[key] for key, weight in found.items()])


@pytest.fixture(scope="module")
def runs():
    return flow(RING.rhs, np.random.default_rng(0).normal(2, 3.5, (8, 20)), 130, 0.05)


@pytest.fixture(scope="module")
def ring(runs):
    return koopnet.estimate_generator(runs[:10], 0.05, local=True, keep_degree=1)


@pytest.fixture(scope="module")
def small():
    """A diffusion of three variables with correlated noise, and its true drift and diffusion."""
    drift, diffusion = np.array([[-1, 2, 0], [-2, -1, 0], [0, 1, -2.0]]), np.array([[1, 0, 0], [0, 2, 1], [0, 1, 2.0]])
    x = ornstein_uhlenbeck(drift, diffusion, 0.3, 100, 200)
    return x, drift, diffusion, koopnet.estimate_generator(x, 0.3, local=True, stochastic=True, keep_degree=2)


def test_every_row_is_right(ring):
    assert ring.is_local and ring.warnings == [] and "cones of depth" in repr(ring)
    assert ring.nrmse(RING.terms, degree=2) < 1e-6 and ring.rmse(RING.terms) < 1e-7
    products = {"x6": 8, "x4": 8, "x4*x6": -2, "x3*x5*x6": 1, "x4**2*x5": -1, "x1*x2": 0}
    assert [ring.coefficient("x4*x6", term) for term in products] == pytest.approx(list(products.values()), abs=1e-5)
    assert ring.coefficient("x4**2", "x3*x4*x5") == pytest.approx(2, abs=1e-5)


def test_the_default_in_many_variables_is_an_mpo_whose_bond_does_not_grow(ring):
    system, order = systems.lorenz96(45), np.random.default_rng(0).permutation(45)
    x = flow(system.rhs, np.random.default_rng(0).normal(2, 3.5, (45, 40)), 20, 0.05)
    generator = koopnet.estimate_generator(x[:, :, order], 0.05, names=[system.names[i] for i in order])
    assert isinstance(generator.network, qtn.MatrixProductOperator)
    assert generator.nrmse(system.terms, degree=2) < 1e-6
    operator = generator.to_mpo(order=generator.site_order())
    assert operator.max_bond() <= ring.to_mpo().max_bond() + 2 <= 12
    assert operator.discarded_weight == operator.equation_error == 0
    assert generator.xi.L == 46 and len(generator.eigenvalues) == generator.rank


def test_dense_couplings_get_the_global_frame():
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(45, 45)) / 7, rng.normal(size=(200, 45))
    generator = koopnet.estimate_generator(x, 0.2, y=x @ expm(0.2 * matrix).T)
    assert not generator.is_local
    np.testing.assert_allclose(generator.coefficients(generator.names, generator.names), matrix, atol=1e-8)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), d=st.integers(1, 3), dt=st.floats(0.01, 0.4), offset=st.floats(-30, 30))
def test_a_linear_flow_agrees_with_the_dense_logarithm(seed, d, dt, offset):
    rng = np.random.default_rng(seed)
    x, matrix = rng.normal(size=(300, d)), rng.normal(size=(d, d))
    x, y = x + offset, x @ expm(dt * matrix).T + offset
    generator = koopnet.estimate_generator(x, dt, y=y, dictionary=Monomials(1), local=True, keep_degree=1)
    before, after = (np.column_stack([np.ones(300), end]) for end in (x, y))
    dense, terms = logm(np.linalg.lstsq(before, after)[0].T) / dt, ["1", *generator.names]
    np.testing.assert_allclose(generator.coefficients(terms, terms), dense, atol=1e-5 * np.abs(dense).max())


def test_a_diffusion_agrees_with_the_truth_and_the_dense_logarithm(small):
    x, drift, diffusion, generator = small
    np.testing.assert_allclose(generator.coefficients(generator.names, generator.names), drift, atol=0.06)
    np.testing.assert_allclose(generator.diffusion([0.3, -1, 2]), diffusion, atol=0.05)
    assert generator.coefficient("x2*x3", "1") == pytest.approx(1, abs=0.05)
    terms = [generator.dictionary.label(term) for term in generator.dictionary.up_to(2)]
    dense = koopnet.estimate_generator(x, 0.3, stochastic=True, keep_degree=2)
    difference = np.abs(generator.coefficients(terms, terms) - dense.coefficients(terms, terms))
    assert difference[:4].max() < 0.12 and difference.mean() < 0.06  # the dense rows of products are far noisier
    np.testing.assert_allclose(generator.eigenvalues, dense.eigenvalues, atol=1e-12)


def test_all_forms_of_the_operator_are_the_same_matrix(small, monkeypatch):
    generator = small[3]
    dictionary, matrix = generator.dictionary, generator.to_dense()
    terms = sorted(map(dictionary.label, dictionary.up_to(6)), key=dictionary.index)
    np.testing.assert_allclose(generator.coefficients(terms, terms), matrix, atol=1e-12)
    np.testing.assert_allclose(generator.vector_field("x1*x2").to_dense().ravel(), matrix[dictionary.index("x1*x2")])
    operator, block = generator.to_linear_operator(), np.random.default_rng(0).normal(size=(27, 2))
    np.testing.assert_allclose(operator @ block, matrix @ block, atol=1e-12)
    np.testing.assert_allclose(operator.T @ block[:, 0], matrix.T @ block[:, 0], atol=1e-12)
    a, b = (qtn.MPS_rand_state(3, 2, phys_dim=3, seed=seed) for seed in (0, 1))
    np.testing.assert_allclose(generator.apply(a).to_dense(), matrix @ a.to_dense(), atol=1e-12)
    np.testing.assert_allclose(generator.apply(a, transpose=True).to_dense(), matrix.T @ a.to_dense(), atol=1e-12)
    assert generator.expectation(a, b) == pytest.approx((a.to_dense().T @ matrix @ b.to_dense()).item())
    assert generator.size == sum(tensor.size for tensor in generator.network)
    wanted = matrix[dictionary.index("x2*x3"), dictionary.index("x1*x3")]
    assert generator.coefficient("x2*x3", "x1*x3", optimize=generator.contraction_info().path) == pytest.approx(wanted)
    monkeypatch.setattr(generator_api, "MOST_CHAIN_ELEMENTS", 1)
    assert generator.coefficient("x2*x3", "x1*x3") == pytest.approx(wanted)
    with pytest.warns(KoopnetWarning, match="discards"):
        cut = generator.to_mpo(max_bond=2)
    assert cut.discarded_weight == pytest.approx(np.sum((cut.to_dense() - matrix) ** 2) / np.sum(matrix**2))
    np.testing.assert_allclose(generator.to_mpo(cutoff=1e-12, norm="equations").to_dense(), matrix, atol=1e-6)


def test_errors_hold_the_bias_of_a_long_step(runs):
    generator = koopnet.estimate_generator(runs[:, ::3], 0.15, local=True, keep_degree=1)
    assert generator.nrmse(RING.terms, degree=2) < 1e-4
    assert 0.1 < np.abs(scores(generator, RING.terms)).max() < 4


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_errors_hold_measurement_noise(runs, share):
    noisy = runs + 3.6 * share * np.random.default_rng(1).normal(size=runs.shape)
    generator = koopnet.estimate_generator(noisy, 0.05, local=True, keep_degree=1)
    assert 0.4 < np.sqrt(np.mean(scores(generator, RING.terms) ** 2)) < 1.4


def test_process_noise_that_was_not_declared_is_named_and_does_not_bias(small):
    x, drift, _, _ = small
    with pytest.warns(KoopnetWarning, match="stochastic=True"):
        generator = koopnet.estimate_generator(x[:30], 0.3, local=True, keep_degree=1)
    np.testing.assert_allclose(generator.coefficients(generator.names, generator.names), drift, atol=0.15)


def test_noise_that_is_common_to_all_variables_is_named():
    x = ornstein_uhlenbeck(-np.eye(18), np.eye(18) + 1, 0.2, 10, 60)
    with pytest.warns(KoopnetWarning, match="only the strongest"):
        koopnet.estimate_generator(x, 0.2, dictionary=Monomials(1), local=True, stochastic=True, keep_degree=1)


def test_a_fast_decay_is_not_taken_for_long_range_couplings():
    laplacian = np.roll(np.eye(10), 1, 0) + np.roll(np.eye(10), -1, 0) - 2 * np.eye(10)
    x = np.random.default_rng(0).normal(size=(400, 10))
    generator = koopnet.estimate_generator(x, 1.0, y=x @ expm(laplacian), local=True, keep_degree=1)
    np.testing.assert_allclose(generator.coefficients(generator.names, generator.names), laplacian, atol=1e-4)


def test_a_cubic_drift_with_multiplicative_noise():
    rng, x, rows = np.random.default_rng(0), np.zeros((1000, 2)), []
    for step in range(1500):
        rows += [x] * (step % 50 == 0)
        sizes = np.sqrt(0.002 * (1 + 0.5 * x**2))
        x = x + 0.002 * (x[:, ::-1] / 2 - x**3) + sizes * rng.normal(size=x.shape)
    options = {"dictionary": Monomials(3), "local": True, "stochastic": True, "keep_degree": 1}
    generator = koopnet.estimate_generator(np.stack(rows, axis=1), 0.1, **options)
    assert np.abs(scores(generator, {"x1": {"x2": 0.5, "x1**3": -1}, "x2": {"x1": 0.5, "x2**3": -1}})).max() < 3.5
    np.testing.assert_allclose(generator.diffusion([1.0, 0.0]), np.diag([1.5, 1.0]), atol=0.06)


def test_wrapped_angles_and_a_graph():
    def rhs(x):
        return np.array([[1.0], [-2.0], [3.1]]) + 0.5 * np.sin(np.roll(x, 1, 0) - x)

    x = flow(rhs, np.random.default_rng(0).uniform(0, 7, (3, 10)), 60, 0.2) % (2 * np.pi)
    graph = [(2, 0), (0, 1), (1, 2)]
    generator = koopnet.estimate_generator(x, 0.2, dictionary=Fourier(1), graph=graph, local=True)
    wanted = {"1": -2, "sin(x1)*cos(x2)": 0.5, "cos(x1)*sin(x2)": -0.5}
    assert generator.terms()["x2"] == pytest.approx(wanted, abs=1e-5)
    assert generator.coefficient("sin(x2)", "cos(x2)") == pytest.approx(-2, abs=1e-5)
    assert generator.coefficient("sin(x2)", "sin(x1)") == pytest.approx(0.25, abs=1e-5)  # cos² is half a constant


def test_inputs_and_a_users_function(tmp_path):
    u, x = np.random.default_rng(0).uniform(-2, 2, 200), [np.zeros(2)]
    for held in u[:-1]:
        rhs = lambda x, held=held: np.array([held * (2 - x[0] / 4) - x[0], 2 * np.tanh(x[0]) - x[1]])  # noqa: E731
        x.append(flow(rhs, x[-1][:, None], 1, 0.2)[0, 1])
    rows = np.column_stack([0.2 * np.arange(200), x, u])
    np.savetxt(tmp_path / "driven.csv", rows, delimiter=",", header="t,a,b,u", comments="")
    bases = {"a": Monomials(1) + koopnet.Functions({"tanh": np.tanh}), "b": Monomials(1), "u": Monomials(1)}
    table = koopnet.read(tmp_path / "driven.csv", inputs=["u"])
    generator = koopnet.estimate_generator(table, dictionary=bases, local=True, keep_degree=1)
    assert generator.rmse({"a": {"a": -1, "u": 2, "a*u": -0.25}, "b": {"tanh(a)": 2, "b": -1}}) < 1e-5
    assert generator.coefficient("b*u", "tanh(a)*u") == pytest.approx(2, abs=1e-4)
    assert generator.coefficient("u", "a") == 0
    with pytest.warns(KoopnetWarning, match="incomplete"):
        generator.coefficient("tanh(a)", "a")


def test_predictions_follow_the_flow(ring, runs):
    np.testing.assert_allclose(ring.derivative(runs[15, 3]), RING.rhs(runs[15, 3]), atol=1e-4)
    np.testing.assert_allclose(
        ring.predict(runs[15:, 5], [0.5, -0.1, 0]), runs[15:, [15, 3, 5]].swapaxes(0, 1), atol=1e-3
    )


def test_chunks_dask_and_an_update_agree_with_the_array(runs):
    x = flow(RING.rhs, runs[0, -1:].T, 2400, 0.05)[0]
    x += 0.02 * np.random.default_rng(0).normal(size=x.shape)
    whole = koopnet.estimate_generator(x, 0.05, local=True, keep_degree=1)
    for source in (Chunks(np.array_split(x, 7)), da.from_array(x, (1100, 8))):
        found = koopnet.estimate_generator(source, 0.05, local=True, keep_degree=1)
        assert found.rmse(whole.terms(0), degree=2) < 1e-10
        assert found.standard_errors()["x3"] == pytest.approx(whole.standard_errors()["x3"], rel=1e-6)
    half = koopnet.estimate_generator(x[:1200], 0.05, local=True, keep_degree=1)
    grown = half.updated(x[1199:], 0.05)
    assert grown.is_local and grown.rmse(whole.terms(0), degree=2) < 0.1 * half.rmse(whole.terms(0), degree=2)
    assert 0.6 < np.std(scores(grown, RING.terms)) < 1.4


def test_a_file_and_a_pickle_keep_everything(small, tmp_path):
    x, _, _, generator = small
    generator.save(tmp_path / "local")
    for again in (koopnet.load(tmp_path / "local"), pickle.loads(pickle.dumps(generator))):
        assert repr(again) == repr(generator) and again.standard_errors() == generator.standard_errors()
        np.testing.assert_array_equal(again.to_dense(), generator.to_dense())
        assert again.updated(x[:2], 0.3).terms() == generator.updated(x[:2], 0.3).terms()


def test_a_file_of_version_4_opens():
    generator = koopnet.load(Path(__file__).parent / "data" / "version4-local.koopnet")
    np.testing.assert_allclose(generator.coefficients(["a", "b"], ["a", "b"]), [[-1, 0], [1, -2]], atol=0.1)
    np.testing.assert_allclose(generator.diffusion([0, 0]), [[1, 0.5], [0.5, 1]], atol=0.05)


def test_pictures_show_the_mpo(ring):
    assert "as an MPO" in ring._repr_html_()
    for part, title in {"query": "in d(x1)/dt: 1", "path": f"{ring.contraction_info().opt_cost:,} operations"}.items():
        axes = ring.draw(part, **({"term": "x2*x8"} if part == "query" else {}))
        assert any(text.get_text().endswith(title) or f"{title}," in text.get_text() for text in axes.texts)


def test_options_that_cannot_be_met_are_refused(runs):
    with pytest.raises(KoopnetError, match="local must be"):
        koopnet.estimate_generator(runs, 0.05, local="yes")
    with pytest.raises(KoopnetError, match="Leave out local or delays"):
        koopnet.estimate_generator(runs, 0.05, local=True, delays=1)
    x = runs[:, 0, :1]
    with pytest.raises(KoopnetError, match="needs a local generator"):
        koopnet.estimate_generator(x, 0.1, y=0.9 * x, keep_degree=1).to_mpo(order=["x1"])


def test_errors_allow_for_terms_that_the_noise_hides():
    """Populations stay near 1, so a product that is missed leaves its weight to one of its factors."""
    rng, ring = np.random.default_rng(0), np.roll(np.eye(16), 1, axis=1)
    links = 0.5 * (ring - ring.T) - 0.4 * np.eye(16)
    logs, rows = np.zeros((16, 16)), []
    for _ in range(2000):
        rows.append(np.exp(logs))
        logs = logs + 0.02 * (0.4 - 0.02 + rows[-1] @ links.T) + 0.2 * 0.02**0.5 * rng.normal(size=logs.shape)
    with pytest.warns(KoopnetWarning, match="barely stand out|uncertain"):
        generator = koopnet.estimate_generator(
            list(np.stack(rows[::5], axis=1)), 0.1, stochastic=True, local=True, learn=False, keep_degree=1
        )
    parse = generator.dictionary.parse_equations
    found, errors = parse(generator.terms(0)), parse(generator.standard_errors(0))
    wanted = parse(systems.lotka_volterra(np.full(16, 0.4), links).terms)
    assert wanted.keys() - found.keys()
    assert max(abs(weight - wanted.get(key, 0.0)) / errors[key] for key, weight in found.items()) < 5
