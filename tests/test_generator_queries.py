"""Every way of reading a generator agrees with its dense matrix."""

import copy
import itertools
import pickle

import edmd
import numpy as np
import opt_einsum
import pytest
from scipy.linalg import expm

import koopnet
from koopnet import Fourier, KoopnetError, KoopnetWarning, Legendre, Monomials, systems

BASES = [Monomials(2), Monomials(1) + Fourier(1), Legendre(2)]
NAMES = ["S", "theta", "lambda"]
X, Y = edmd.scattered(3, 800)


@pytest.fixture(scope="module", params=[{"cutoff": 0}, {"keep_degree": 2, "max_bond": 24}], ids=["whole", "filled"])
def generator(request):
    return koopnet.estimate_generator(X, 0.05, y=Y, names=NAMES, dictionary=BASES, **request.param)


def labels():
    own = [basis.labels(name) for basis, name in zip(BASES, NAMES, strict=True)]
    return ["*".join(part for part in parts if part != "1") or "1" for parts in itertools.product(*own)]


def state_rows(generator):
    return generator.to_dense()[[labels().index(name) for name in NAMES]]


def test_amplitudes_batches_and_rows(generator):
    dense, terms = generator.to_dense(), labels()
    rows = ["1", "S", "sin(theta)", "S*lambda"]
    expected = dense[[terms.index(row) for row in rows]]
    np.testing.assert_allclose([[generator.coefficient(r, t) for t in terms] for r in rows], expected, atol=1e-10)
    np.testing.assert_allclose(generator.coefficients(rows, terms), expected, atol=1e-10)
    np.testing.assert_allclose([np.ravel(generator.vector_field(r).to_dense()) for r in rows], expected, atol=1e-10)
    assert generator.coefficient("lambda * S", "theta*S^2") == generator.coefficient("S*lambda", "S**2*theta")


@pytest.mark.parametrize("threshold", [1e-7, 1e-4, 1e-2, 0.3, 100])
def test_search_finds_exactly_the_entries_above_the_threshold(generator, threshold):
    for found, row in zip(generator.terms(threshold).values(), state_rows(generator), strict=True):
        expected = {term: weight for term, weight in zip(labels(), row, strict=True) if abs(weight) > threshold}
        assert found == pytest.approx(expected, abs=1e-10)


def test_errors_cover_every_coefficient(generator):
    truth = {"S": {"1": 0.3, "S**2*sin(theta)*P2(lambda)": -2.0}, "theta": {}, "lambda": {"theta": 0.1}}
    known = np.array([[row.get(term, 0.0) for term in labels()] for row in truth.values()])
    miss = state_rows(generator) - known
    assert generator.rmse(truth) == pytest.approx(np.sqrt(np.mean(miss**2)))
    assert generator.nrmse(truth) == pytest.approx(np.sqrt(np.mean(miss**2)) / 0.8)
    linear = [labels().index(term) for term in ["1", *NAMES, "sin(theta)", "cos(theta)"]]
    assert generator.rmse(truth, degree=1) == pytest.approx(np.sqrt(np.mean(miss[:, linear] ** 2)))
    assert generator.rmse(generator.terms(0.0)) < 1e-11  # an inner product would leave 1e-8


def test_functions_of_the_state(generator):
    dense, psi = generator.to_dense(), edmd.features(BASES, X[:7])
    rows = [labels().index(name) for name in NAMES]
    np.testing.assert_allclose(generator.derivative(X[:7]), psi @ dense[rows].T, atol=1e-9)
    expected = [psi @ expm(t * dense)[rows].T for t in (0.0, 0.05, 0.4)]
    np.testing.assert_allclose(generator.predict(X[:7], [0.0, 0.05, 0.4]), expected, atol=1e-8)
    np.testing.assert_allclose(generator.predict(X[0], 0.05), Y[0], atol=1e-4)
    before, after = generator.eigenfunctions(X), generator.eigenfunctions(Y)
    np.testing.assert_allclose(np.mean(np.abs(before) ** 2, axis=0), 1.0)
    np.testing.assert_allclose(np.mean(before.conj() * after, axis=0), np.exp(0.05 * generator.eigenvalues))
    residuals = np.linalg.norm(after - before * np.exp(0.05 * generator.eigenvalues), axis=0)
    assert (np.diff(residuals) > -1e-6).all()


def test_paths_come_from_opt_einsum_and_can_be_replaced(generator):
    info, value = generator.contraction_info(), generator.coefficient("S", "theta")
    assert "FLOP" in str(info) and info.opt_cost <= generator.contraction_info(optimize="greedy").opt_cost
    assert generator.contraction_info() is info
    outer_first = [(0, 6), *[(0, 1)] * 5]
    for optimize in ("greedy", "opt_einsum:dp", opt_einsum.RandomGreedy(max_repeats=2), info.path, outer_first):
        assert generator.coefficient("S", "theta", optimize=optimize) == pytest.approx(value)
    with pytest.raises(KoopnetError, match="opt_einsum cannot use"):
        generator.coefficient("S", "theta", optimize="fastest")


def test_a_long_train_answers_queries():
    rng = np.random.default_rng(0)
    matrix, x = np.diag(-np.arange(1, 46) / 45) + np.eye(45, k=1) * 0.01, rng.normal(size=(300, 45))
    generator = koopnet.estimate_generator(x, 0.1, y=x @ expm(0.1 * matrix).T, keep_degree=1)
    assert generator.dictionary.size == 3**45
    assert generator.coefficient("x44", "x45") == pytest.approx(0.01)
    assert generator.contraction_info().opt_cost < 4 * 90 * 46**2
    truth = {f"x{i + 1}": {f"x{j + 1}": matrix[i, j] for j in np.flatnonzero(matrix[i])} for i in range(45)}
    assert {name: set(row) for name, row in generator.terms(1e-6).items()} == {n: set(r) for n, r in truth.items()}
    assert generator.rmse(truth) < 1e-20
    with pytest.raises(KoopnetError, match=r"2\.95e21 × 2\.95e21.* GB"):
        generator.to_dense()


def test_a_row_outside_the_frame_warns():
    generator = koopnet.estimate_generator(X, 0.05, y=Y, keep_degree=2)
    for _ in range(2):  # also once the row is cached
        with pytest.warns(KoopnetWarning, match=r"does not hold x1\*x2\*x3"):
            generator.coefficient("x1*x2*x3", "x1")


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda g: g.coefficient("S", "S**3"), "not a term"),
        (lambda g: g.coefficient("nobody", "S"), "not a term"),
        (lambda g: g.coefficient(["S"], "S"), "text"),
        (lambda g: g.coefficients("S", ["S"]), "list of rows"),
        (lambda g: g.terms(-1), "threshold"),
        (lambda g: g.rmse({"S": {}}), "no equation for theta"),
        (lambda g: g.derivative([1.0, 2.0]), "shape"),
        (lambda g: g.derivative([1.0, np.nan, 2.0]), "NaN"),
        (lambda g: g.derivative([1e150, 1e150, 1e150]), "overflow"),
        (lambda g: g.predict(X[0], 1e9), "overflows"),
    ],
)
def test_bad_queries_are_refused(generator, query, message):
    with pytest.raises(KoopnetError, match=message):
        query(generator)


def test_networks_cannot_corrupt_the_generator(generator):
    before = generator.to_dense()
    for tensor in generator.network:
        with pytest.raises(ValueError, match="read-only"):
            tensor.data[...] = 0
    generator.eigenvalues[:] = 0
    generator.vector_field("S").multiply_(2.0)
    np.testing.assert_array_equal(generator.to_dense(), before)
    for twin in (pickle.loads(pickle.dumps(generator)), copy.deepcopy(generator)):
        np.testing.assert_array_equal(twin.to_dense(), before)


@pytest.mark.parametrize("options", [{"cutoff": 0}, {"cutoff": 0, "keep_degree": 0, "standardize": False}], ids=str)
def test_global_svd_is_the_svd_of_the_data_tensor(options):
    psi = edmd.features(BASES, X).T
    svd = koopnet.global_svd(X, dictionary=BASES, **options)
    u = np.asarray(svd.u.to_dense()).reshape(len(psi), -1)
    np.testing.assert_allclose(svd.s, np.linalg.svd(psi, compute_uv=False), atol=1e-10)
    np.testing.assert_allclose(u * svd.s @ svd.v.T, psi, atol=1e-10)
    np.testing.assert_allclose(u.T @ u, np.eye(len(svd.s)), atol=1e-12)
    np.testing.assert_allclose(svd.v.T @ svd.v, np.eye(len(svd.s)), atol=1e-12)


def test_amuset_gives_the_eigenvectors_of_the_koopman_matrix():
    step = edmd.koopman(edmd.features(BASES, X), edmd.features(BASES, Y))
    found = koopnet.amuset(X, Y, dictionary=BASES)
    xi = np.asarray(found.xi.to_dense()).reshape(len(step), -1)
    assert edmd.relative(step @ xi, xi * found.eigenvalues) < 1e-9
    assert edmd.spectral_distance(np.linalg.eigvals(step), found.eigenvalues) < 1e-8
    assert (np.diff(np.abs(found.eigenvalues)) <= 0).all()


def test_kuramoto_in_sines_and_cosines():
    system = systems.kuramoto([1.0, 1.7], [[0, 0.3], [0.2, 0]])
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (600, 2))
    bases = Monomials(1) + Fourier(1)
    generator = edmd.quietly(x, 0.01, y=edmd.flow(system.rhs, x, 0.01), dictionary=bases)
    for name, row in generator.terms(1e-2).items():
        assert row == pytest.approx(system.terms[name], abs=2e-3)


def test_a_row_whose_derivative_leaves_the_frame_says_so():
    generator = koopnet.estimate_generator(koopnet.systems.lorenz96(5).trajectory(1500, 0.01), 0.01, keep_degree=2)
    with pytest.warns(koopnet.KoopnetWarning, match=r"change of x2\*\*2 unpredicted"):
        generator.coefficient("x2**2", "x2")
