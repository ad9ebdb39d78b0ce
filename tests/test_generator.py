"""The generator against dense EDMD, the paper's experiments and measured data."""

from pathlib import Path

import edmd
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import koopnet
from koopnet import Chebyshev, Fourier, Functions, Gaussians, Hermite, KoopnetError, Legendre, Monomials, systems

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the outside data are absent")
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)

MIXED = [
    [Monomials(4)],
    [Legendre(3), Monomials(1) + Fourier(1)],
    [Chebyshev(2), Monomials(1) + Gaussians([-0.5, 0.6], 0.5), Hermite(2)],
    [Monomials(2), Monomials(1) + Functions({"tanh": lambda v: np.tanh(2 * v)}), Hermite(1), Legendre(2)],
]
UNTRUNCATED = [
    {},
    {"cutoff": 0},
    {"cutoff": 0, "keep_degree": 1},
    {"cutoff": 0, "keep_degree": 0},
    {"cutoff": 0, "keep_degree": 0, "standardize": False},
    {"keep_degree": 99, "standardize": False},
]


@pytest.mark.parametrize("options", UNTRUNCATED, ids=str)
@pytest.mark.parametrize("bases", MIXED, ids=lambda bases: f"d={len(bases)}")
def test_untruncated_network_is_the_logarithm_of_dense_edmd(bases, options):
    x, y = edmd.scattered(len(bases), 1500)
    generator = edmd.quietly(x, 0.05, y=y, dictionary=bases, **options)
    truth = edmd.generator(bases, x, y, 0.05)
    assert edmd.relative(generator.to_dense(), truth) < 1e-8
    assert edmd.relative(generator.network.to_dense(), truth) < 1e-8
    assert edmd.spectral_distance(generator.eigenvalues, np.linalg.eigvals(truth)) < 1e-6
    assert generator.size == sum(tensor.size for tensor in generator.network)

    xi, pinv = (np.asarray(part.to_dense()).reshape(len(truth), -1) for part in (generator.xi, generator.xi_pinv))
    np.testing.assert_allclose(pinv.T @ xi, np.eye(len(truth)), atol=1e-8)
    assert edmd.relative(xi @ generator.sigma.data @ pinv.T, truth) < 1e-8
    assert isinstance(generator.xi, qtn.MatrixProductState) and len(bases) + 1 == generator.xi.L


@pytest.mark.parametrize("options", [{"keep_degree": 2}, {"keep_degree": 2, "max_bond": 25}], ids=str)
def test_truncated_eigentensor_has_its_inverse(options):
    x, y = edmd.scattered(4, 1500)
    generator = koopnet.estimate_generator(x, 0.05, y=y, **options)
    xi, pinv = (np.asarray(part.to_dense()).reshape(81, -1) for part in (generator.xi, generator.xi_pinv))
    assert generator.rank == options.get("max_bond", 15)
    np.testing.assert_allclose(pinv.T @ xi, np.eye(generator.rank), atol=1e-9)
    assert edmd.relative(xi @ generator.sigma.data @ pinv.T, generator.to_dense()) < 1e-9


def test_protected_degree_is_edmd_on_those_terms():
    x, y = edmd.scattered(4, 1000)
    generator = koopnet.estimate_generator(x, 0.05, y=y, keep_degree=2)
    low = np.flatnonzero(np.indices((3,) * 4).sum(axis=0).ravel() <= 2)
    step = edmd.koopman(*(edmd.features([Monomials(2)] * 4, points)[:, low] for points in (x, y)))
    expected = np.zeros((len(low), 81))
    expected[:, low] = edmd.logm(step) / 0.05
    assert edmd.relative(generator.to_dense()[low], expected) < 1e-9


def test_van_der_pol_gives_the_matrix_in_the_paper():
    generator = koopnet.estimate_generator(systems.van_der_pol().trajectory(1000, 0.1), 0.1)
    found = generator.coefficients(["1", "x1", "x1**2", "x2"], ["1", "x1", "x1**2", "x2", "x1*x2", "x1**2*x2"]).T
    printed = [[0, 0, 0.01, 0], [0, 0, 0, -1], [0, 0, 0, 0], [0, 1, 0, 1], [0, 0, 2, 0], [0, 0, 0, -1]]
    np.testing.assert_allclose(found, printed, atol=0.005)


def test_lotka_volterra_beats_the_paper():
    system = systems.lotka_volterra()
    generator = koopnet.estimate_generator([system.trajectory(5000, 0.1, x0=[a] * 4) for a in (3, 5, 8)], 0.1)
    assert generator.rmse(system.terms) <= 1e-5
    assert generator.nrmse(system.terms) < 8.05e-5


@pytest.mark.parametrize("seed", range(3))
def test_lorenz96_beats_the_paper_from_any_start(seed):
    system = systems.lorenz96()
    x = system.trajectory(20_000, 1e-3, x0=np.random.default_rng(seed).normal(2, 4, 10), settle=10)
    generator = koopnet.estimate_generator(x, 1e-3)
    assert generator.rmse(system.terms, degree=2) <= 1e-6
    assert generator.size <= 1.1e6
    found = generator.terms(1e-3)
    assert {name: set(row) for name, row in found.items()} == {name: set(row) for name, row in system.terms.items()}


def test_the_algorithm_as_printed_loses_the_state_and_says_so():
    system = systems.lorenz96(7)
    x = system.trajectory(2000, 1e-2, settle=10)
    with pytest.warns(koopnet.KoopnetWarning, match="out of the frame"):
        generator = koopnet.estimate_generator(x, 1e-2, keep_degree=0, standardize=False, max_bond=100)
    with pytest.warns(koopnet.KoopnetWarning, match="does not hold x1"):
        assert generator.nrmse(system.terms, degree=2) > 0.3


def test_a_linear_system_gives_its_exact_spectrum():
    matrix = np.array([[-0.1, 2.0], [-2.0, -0.1]])
    x = np.random.default_rng(0).normal(size=(200, 2))
    generator = koopnet.estimate_generator(x, 0.1, y=edmd.flow(lambda v: matrix @ v, x, 0.1), keep_degree=2)
    a = -0.1 + 2j
    expected = [0, 2 * a.real, a, a.conjugate(), 2 * a, 2 * a.conjugate()]  # exact modes come slowest first
    np.testing.assert_allclose(generator.eigenvalues, expected, atol=1e-9)


def test_lag_pairs_snapshots_further_apart():
    x = systems.van_der_pol().trajectory(600, 0.02)
    lagged = koopnet.estimate_generator(x, 0.02, lag=3)
    assert lagged.dt == pytest.approx(0.06)
    assert edmd.relative(lagged.to_dense(), edmd.generator([Monomials(2)] * 2, x[:-3], x[3:], 0.06)) < 1e-8


@quick
@given(st.integers(0, 1000), st.floats(-4, 4), st.floats(-6, 6), st.floats(-30, 30))
def test_units_of_state_and_time_only_rescale_the_result(seed, space, time, offset):
    x, y = edmd.scattered(2, 200, seed=seed)
    scale, clock = np.array([10.0**space, 10.0**-space]), 10.0**time
    plain = edmd.quietly(x, 0.05, y=y)
    scaled = edmd.quietly((x + offset) * scale, 0.05 * clock, y=(y + offset) * scale)
    assert edmd.relative(scaled.derivative((x + offset) * scale) * clock / scale, plain.derivative(x)) < 1e-8
    assert edmd.spectral_distance(scaled.eigenvalues * clock, plain.eigenvalues) < 1e-6


@quick
@given(st.integers(0, 1000), st.permutations(range(3)))
@pytest.mark.filterwarnings("ignore:the frame leaves")
def test_the_order_of_variables_and_of_pairs_does_not_matter(seed, order):
    x, y = edmd.scattered(3, 300, seed=seed)
    rows, names = np.random.default_rng(seed).permutation(300), np.array(["a", "b", "c"])
    plain = edmd.quietly(x, 0.05, y=y, names=list(names), keep_degree=3)
    moved = edmd.quietly(x[rows][:, order], 0.05, y=y[rows][:, order], names=list(names[order]), keep_degree=3)
    terms = ["1", "a", "b*c", "c**2*a"]
    np.testing.assert_allclose(moved.coefficients(terms, terms), plain.coefficients(terms, terms), atol=1e-9)


@quick
@given(st.integers(0, 1000))
def test_reversing_time_negates_the_generator_of_a_linear_system(seed):
    rng = np.random.default_rng(seed)
    matrix, x = rng.normal(size=(2, 2)), rng.normal(size=(100, 2))
    y = edmd.flow(lambda v: matrix @ v, x, 0.1)
    forward, backward = (edmd.block(edmd.quietly(a, 0.1, y=b, keep_degree=2)) for a, b in ((x, y), (y, x)))
    assert edmd.relative(-backward, forward) < 1e-7


@pytest.mark.parametrize("told", [False, True], ids=["screened", "graph"])
def test_many_variables_keep_the_terms_that_matter(told):
    d = 16 if told else 45
    system = systems.lorenz96(d)
    x = np.random.default_rng(0).normal(2, 3, (2500, d))
    graph = [((i + step) % d, i) for i in range(d) for step in (-2, -1, 1)] if told else None
    generator = koopnet.estimate_generator(x, 2e-3, y=edmd.flow(system.rhs, x, 2e-3), graph=graph)
    assert generator.rmse(system.terms, degree=2) < 1e-4
    if told:
        for options, message in (({"keep_degree": 2}, "Pass one of them"), ({"max_bond": 20}, "do not fit")):
            with pytest.raises(KoopnetError, match=message):
                koopnet.estimate_generator(x, 0.1, graph=graph, **options)


def test_progress_goes_to_standard_error_when_asked_for(capsys):
    x = systems.van_der_pol().trajectory(200, 0.1)
    koopnet.estimate_generator(x, 0.1)
    assert capsys.readouterr() == ("", "")
    koopnet.estimate_generator(x, 0.1, progress=True)
    out, err = capsys.readouterr()
    assert not out and "generator" in err and "200" in err


@needs_data
def test_cylinder_wake_has_its_harmonics():
    table = np.loadtxt(DATA / "cylinder_wake.dat")
    table = table[table[:, 0] >= 200]
    generator = edmd.quietly(table[:, 1:], table[:, 0])
    harmonics = 1.125j * np.array([1, -1, 2, -2, 3, -3, 4, -4])
    assert edmd.spectral_distance(harmonics, generator.eigenvalues) < 1e-3


@needs_data
def test_measured_pendulum_has_its_authors_stiffness():
    runs = [run.T for run in loadmat(DATA / "pendulum.mat")["Y_id"].ravel()]
    bases = {"theta": Monomials(1) + Fourier(1), "omega": Monomials(1)}
    generator = edmd.quietly(runs, 1e-3, names=["theta", "omega"], dictionary=bases)
    assert generator.coefficient("omega", "sin(theta)") == pytest.approx(64.219, rel=0.02)
