"""The generator as an operator, states, and their evolution, against dense algebra and closed forms."""

import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse.linalg import eigs
from scipy.stats import qmc

import koopnet
from koopnet import Dictionary, Fourier, Gaussians, KoopnetError, KoopnetWarning, Model, Monomials, mpo
from koopnet.train.chains import operator_cores, state_cores
from koopnet.train.rounding import Limits, rounded_product

LORENZ = koopnet.systems.lorenz63()


@pytest.fixture(scope="module")
def generator():
    x = LORENZ.trajectory(1500, 0.01)
    return koopnet.estimate_generator(x, 0.01, dictionary=[Monomials(2), Monomials(3), Monomials(2)], keep_degree=3)


def dense(state):
    return np.asarray(state.to_dense()).ravel()


def random_state(shape, seed=0, dtype=float):
    rng, bonds = np.random.default_rng(seed), [1, *[3] * (len(shape) - 1), 1]
    cores = [rng.normal(size=(a, n, b)) for a, n, b in zip(bonds, shape, bonds[1:], strict=False)]
    cores[0] = cores[0] + 1j * rng.normal(size=cores[0].shape) if dtype is complex else cores[0]
    return koopnet.tensors.mps(cores)


def assert_close(found, expected, tolerance=1e-10):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("norm", ["frobenius", "equations"])
def test_the_mpo_is_the_generator(generator, norm):
    operator = generator.to_mpo(norm=norm, cutoff=0.0)
    assert isinstance(operator, qtn.MatrixProductOperator)
    assert_close(operator.to_dense(), generator.to_dense(), 1e-8)
    assert operator.discarded_weight < 1e-20


@pytest.mark.parametrize("bond", [1, 3, 6])
def test_the_mpo_reports_what_it_discards(generator, bond):
    with pytest.warns(KoopnetWarning, match="discards"):
        operator = generator.to_mpo(max_bond=bond)
    exact, miss = generator.to_dense(), operator.to_dense() - generator.to_dense()
    rows = [generator.dictionary.index(name) for name in generator.names]
    assert operator.max_bond() == bond
    assert operator.discarded_weight == pytest.approx(np.sum(miss**2) / np.sum(exact**2), rel=1e-5)
    errors = np.linalg.norm(miss[rows], axis=1) / np.linalg.norm(exact[rows], axis=1)
    assert operator.equation_error == pytest.approx(errors.max(), rel=1e-5)


def test_a_tiny_discarded_weight_does_not_hide_ruined_equations():
    x = koopnet.systems.lorenz96(6).trajectory(1500, 0.01, settle=5)
    generator = koopnet.estimate_generator(x, 0.01, keep_degree=3)
    with pytest.warns(KoopnetWarning, match="norm='equations'"):
        plain = generator.to_mpo(max_bond=24)
    assert plain.discarded_weight < 1e-4 < 0.1 < plain.equation_error
    assert generator.to_mpo(max_bond=24, norm="equations").equation_error < 1e-3


def test_one_variable():
    x = np.linspace(-1, 1, 50)
    generator = koopnet.estimate_generator(x, 0.1, y=x * np.exp(-0.1))
    np.testing.assert_allclose(generator.to_mpo().to_dense(), np.diag([0, -1, -2]), atol=1e-9)
    state = mpo.point(generator.dictionary, 2.0)
    np.testing.assert_allclose(dense(generator.apply(state)), [0, -2, -8], atol=1e-9)
    for operator in (generator, generator.to_mpo(), Model({"x1": {"x1": -1.0}})):
        run = mpo.evolve_distribution(operator, generator.dictionary, state, 1.0)
        np.testing.assert_allclose(dense(run.states[0]), [1, 2 / np.e, 4 / np.e**2], rtol=1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
def test_apply_expectation_and_linear_operator(generator, dtype):
    matrix, (a, b) = generator.to_dense(), (random_state(generator.dictionary.shape, k, dtype) for k in (0, 1))
    a.equalize_norms_(1.0)  # moves a factor into quimb's exponent
    b[1].transpose_(*b[1].inds[::-1])  # as quimb's own algorithms do
    assert_close(dense(generator.apply(a)), matrix @ dense(a))
    assert_close(dense(generator.apply(b, transpose=True)), matrix.T @ dense(b))
    assert generator.expectation(a, b) == pytest.approx(dense(a) @ matrix @ dense(b))
    assert mpo.expectation(a, b) == pytest.approx(dense(a) @ dense(b))
    operator, block = generator.to_linear_operator(), np.column_stack([dense(a), dense(b)])
    assert_close(operator @ dense(a), matrix @ dense(a))
    assert_close(operator.T @ block, matrix.T @ block)
    assert_close(operator.H @ dense(b), matrix.T @ dense(b))


def test_arpack_finds_the_generators_eigenvalues(generator):
    found = eigs(generator.to_linear_operator(), 2, v0=np.ones(generator.dictionary.size), return_eigenvectors=False)
    assert np.abs(found).max() == pytest.approx(np.abs(generator.eigenvalues).max(), rel=1e-6)


def test_observables_and_points():
    dictionary = Dictionary([Monomials(2), Fourier(1), Monomials(1)], ["a", "b", "c"])
    f = mpo.observable(dictionary, {"1": 3.0, "a**2*c": 2.0, "c*a*a": 1.0, "sin(b)": -1.0, "a*cos(b)*c": 1e-20})
    assert mpo.expectation(f, mpo.point(dictionary, [2, 0.5, 5])) == pytest.approx(63 - np.sin(0.5))
    assert dense(f)[dictionary.index("a*cos(b)*c")] == 1e-20
    assert not dense(mpo.observable(dictionary, {})).any()


def test_gaussian_moments_match_quadrature():
    basis = koopnet.Hermite(5) + Fourier(2) + Gaussians([0.0, 1.0]) + koopnet.Functions({"tanh": np.tanh})
    z = np.linspace(-10, 10, 4001)
    expected = basis(0.3 + 0.8 * z) @ np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    np.testing.assert_allclose(dense(mpo.gaussian(Dictionary(basis, ["x"]), 0.3, 0.8)), expected, atol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(1, 100))
def test_samples_are_the_mean_of_their_points(d, count):
    dictionary, x = Dictionary(Monomials(2), list("abcd"[:d])), np.random.default_rng(count).normal(3, 1, (count, d))
    expected = np.mean([dense(mpo.point(dictionary, row)) for row in x], axis=0)
    assert_close(dense(mpo.samples(dictionary, x, cutoff=0.0)), expected, 1e-9)


def test_truncated_samples_keep_their_low_moments_or_say_so():
    dictionary, x = Dictionary(Monomials(3), list("abcdefgh")), np.random.default_rng(0).normal(50, 2, (200, 8))
    state = mpo.samples(dictionary, x, max_bond=16)
    assert state.max_bond() == 16
    np.testing.assert_allclose(mpo.mean_and_variance(dictionary, state), [x.mean(0), x.var(0)], rtol=1e-4)
    with pytest.warns(KoopnetWarning, match="correlations"):
        mpo.samples(dictionary, x, max_bond=1)


def test_long_trains_stay_in_range():
    dictionary = Dictionary(Monomials(2), [f"x{k}" for k in range(120)])
    state = mpo.gaussian(dictionary, 1e4, 10.0)  # its norm is 1e960
    assert mpo.expectation(mpo.observable(dictionary, "x7*x119"), state) == pytest.approx(1e8)
    model = Model({name: {name: -1.0} for name in dictionary.names})
    means, variances = mpo.mean_and_variance(
        dictionary, mpo.evolve_distribution(model, dictionary, state, 1e-3).states[0]
    )
    np.testing.assert_allclose(
        [means, variances / np.exp(-2e-3)], np.tile([[1e4 * np.exp(-1e-3)], [100]], 120), rtol=1e-3
    )


def test_a_sketched_product_is_nearly_optimal_and_knows_its_error():
    operator, state = qtn.MPO_rand(7, 6, phys_dim=3, seed=0), qtn.MPS_rand_state(7, 9, phys_dim=3, seed=1)
    for tensor in (*operator, *state):
        for bond in set(tensor.inds) & {*operator.inner_inds(), *state.inner_inds()}:
            tensor.multiply_index_diagonal_(bond, 0.5 ** np.arange(tensor.ind_size(bond)))
    exact = best = operator.to_dense() @ dense(state)
    for site in range(1, 7):
        u, s, vh = np.linalg.svd(best.reshape(3**site, -1), full_matrices=False)
        best = (u[:, :4] * s[:4] @ vh[:4]).ravel()
    found = rounded_product(
        operator_cores(operator, ""), state_cores(state, ""), Limits(4, 0.0), np.random.default_rng(0)
    )
    error = np.linalg.norm(dense(koopnet.tensors.mps(found.state())) - exact) / np.linalg.norm(exact)
    assert error < 1.2 * np.linalg.norm(best - exact) / np.linalg.norm(exact)
    assert found.error == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("sign", [1, -1])
def test_evolution_is_the_matrix_exponential(generator, sign):
    dictionary, times = generator.dictionary, sign * np.array([0.0, 0.004, 0.01])
    start, f = mpo.gaussian(dictionary, LORENZ.start, 2.0), random_state(dictionary.shape, dtype=complex)
    for operator in (generator, Model(LORENZ.terms).liouvillian(dictionary)):
        with warnings.catch_warnings(action="ignore", category=KoopnetWarning):  # the closure is not the point here
            forward = mpo.evolve_distribution(operator, dictionary, start, times, cutoff=1e-15)
        backward = mpo.evolve_observable(operator, dictionary, f, times, around=start, cutoff=1e-14)
        for time, moments, coefficients in zip(times, forward.states, backward.states, strict=True):
            step = expm(time * np.asarray(operator.to_dense()))
            assert_close(dense(moments), step @ dense(start), 1e-7)
            assert_close(dense(coefficients), step.T @ dense(f), 1e-6)


def test_the_truncation_error_is_reported():
    model = Model(koopnet.systems.lorenz96(5).terms)
    dictionary = Dictionary(Monomials(2), model.names)
    operator, f = model.liouvillian(dictionary), mpo.observable(dictionary, "x3")
    with pytest.warns(KoopnetWarning, match="truncation error"):
        run = mpo.evolve_observable(operator, dictionary, f, 0.2, max_bond=3)
    exact = expm(0.2 * operator.to_dense().T) @ dense(f)
    error = np.linalg.norm(dense(run.states[0]) - exact) / np.linalg.norm(exact)
    assert run.bond_sizes[0] == 3
    assert error / 2 < run.truncation_errors[0] < 20 * error


def test_a_linear_ensemble_is_exact_for_long():
    model, matrix = Model({"q": {"p": 1.0}, "p": {"q": -4.0, "p": -0.2}}), np.array([[0, 1], [-4, -0.2]])
    dictionary = Dictionary(Monomials(2), ["p", "q"])
    run = mpo.evolve_distribution(model, dictionary, mpo.gaussian(dictionary, [0, 3], [0.1, 0.2]), 5.0)
    flow = expm(5 * matrix)
    expected = [(flow @ [3, 0])[::-1], (flow**2 @ [0.04, 0.01])[::-1]]
    np.testing.assert_allclose(mpo.mean_and_variance(dictionary, run.states[0]), expected, rtol=1e-4)


def test_a_point_follows_its_trajectory():
    model = Model({"x": {"x": 1.0, "x**2": -0.01}})
    dictionary = Dictionary(Monomials(4), ["x"])
    run = mpo.evolve_distribution(model, dictionary, mpo.point(dictionary, 10.0), [2.0, 5.0])
    means = [mpo.mean_and_variance(dictionary, state)[0][0] for state in run.states]
    np.testing.assert_allclose(means, 100 / (1 + 9 * np.exp(-run.times)), rtol=1e-3)


def test_an_observable_is_accurate_around_a_distribution():
    model = Model(LORENZ.terms)
    dictionary = Dictionary(Monomials(4), model.names)
    around, x = mpo.gaussian(dictionary, LORENZ.start, 1.0), LORENZ.start + 0.5
    run = mpo.evolve_observable(model, dictionary, mpo.observable(dictionary, "x2"), 0.03, around=around)
    expected = LORENZ.simulate(x, [0, 0.03])[-1, 1]
    assert mpo.expectation(run.states[0], mpo.point(dictionary, x)) == pytest.approx(expected, rel=1e-4)


def test_a_lorenz96_ensemble_of_twenty_variables_matches_monte_carlo():
    system = koopnet.systems.lorenz96(20)
    center, h = system.trajectory(1, 0.1, settle=3)[-1], 0.01
    x = (center + 0.5 * qmc.MultivariateNormalQMC(np.zeros(20), rng=0).random(2**13)).T
    for _ in range(5):
        a = system.rhs(x)
        b = system.rhs(x + h / 2 * a)
        c = system.rhs(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + system.rhs(x + h * c))
    dictionary = Dictionary(Monomials(3), system.names)
    start = mpo.gaussian(dictionary, center, 0.5)
    run = mpo.evolve_distribution(Model(system.terms), dictionary, start, 0.05, max_bond=10)
    np.testing.assert_allclose(mpo.mean_and_variance(dictionary, run.states[0]), [x.mean(1), x.var(1)], rtol=0.01)


def test_a_failing_closure_is_reported():
    model = Model({"x": {"x": 1.0, "x**2": -1.0}})
    dictionary = Dictionary(Monomials(3), ["x"])
    with pytest.warns(KoopnetWarning, match="closure"):
        mpo.evolve_distribution(model.liouvillian(dictionary), dictionary, mpo.gaussian(dictionary, 0.8, 0.1), 1.0)


def test_a_narrow_ensemble_is_accurate_or_reported():
    model, dictionary = Model({"x": {"x": 1.0, "x**2": -0.01}}), Dictionary(Monomials(3), ["x"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = mpo.evolve_distribution(model, dictionary, mpo.gaussian(dictionary, 10.0, 0.01), 2.0)
    exact = (0.01 * np.exp(2) / (0.9 + 0.1 * np.exp(2)) ** 2) ** 2
    assert caught or mpo.mean_and_variance(dictionary, run.states[0])[1][0] == pytest.approx(exact, rel=0.02)


def test_a_stiff_run_is_stopped():
    dictionary, model = Dictionary(Monomials(1), ["x", "y"]), Model({"x": {"y": 1e9}, "y": {"x": -1e9}})
    with pytest.raises(KoopnetError, match="stiff"):
        mpo.evolve_observable(model, dictionary, mpo.observable(dictionary, "x"), 1.0)


def test_bad_requests(generator):
    dictionary = generator.dictionary
    other = Dictionary(Monomials(2), dictionary.names)
    start = mpo.point(dictionary, LORENZ.start)
    for call, message in [
        (lambda: generator.to_mpo(max_bond=0), "max_bond"),
        (lambda: generator.to_mpo(cutoff=1.0), "cutoff"),
        (lambda: generator.to_mpo(norm="max"), "norm"),
        (lambda: generator.apply(np.ones(36)), "MatrixProductState"),
        (lambda: generator.apply(mpo.point(other, LORENZ.start)), "site 1 of state has size 3, not 4"),
        (lambda: generator.apply(qtn.MPS_rand_state(3, 2, cyclic=True)), "open ends"),
        (lambda: mpo.point(Monomials(2), [1, 2]), "must be a Dictionary"),
        (lambda: mpo.gaussian(dictionary, [1, 2], 1), "shape"),
        (lambda: mpo.gaussian(dictionary, 0, -1), "negative"),
        (lambda: mpo.samples(dictionary, np.zeros((0, 3))), "no rows"),
        (lambda: mpo.evolve_distribution(generator, dictionary, start, [0.2, 0.1]), "in order"),
        (lambda: mpo.evolve_distribution(generator, dictionary, mpo.observable(dictionary, "x1"), 1), "observable"),
        (lambda: mpo.evolve_distribution(generator, other, mpo.point(other, LORENZ.start), 1), "generator.dictionary"),
        (lambda: mpo.evolve_distribution(Model({"a": {}}), dictionary, start, 1), "the model's are a"),
    ]:
        with pytest.raises(KoopnetError, match=message):
            call()


@pytest.mark.parametrize("built", [{"order": ["b", "a"]}, {"dictionary": koopnet.Hermite(2)}])
def test_a_liouvillian_of_another_dictionary_is_refused(built):
    dictionary = koopnet.Dictionary(koopnet.Monomials(2), ["a", "b"])
    operator = koopnet.Model("a' = -a; b' = a - 2*b").liouvillian(**{"dictionary": dictionary, **built})
    for evolve, state in (
        (mpo.evolve_distribution, mpo.gaussian(dictionary, [1, 0], 0.1)),
        (mpo.evolve_observable, mpo.observable(dictionary, "a")),
    ):
        with pytest.raises(koopnet.KoopnetError, match=r"operator\.dictionary"):
            evolve(operator, dictionary, state, 0.1)
