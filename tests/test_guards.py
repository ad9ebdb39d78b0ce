"""Each way in which the logarithm can fail ends in a sound result, or in a message with cause and remedy."""

import subprocess
import sys
import warnings

import edmd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import koopnet
from koopnet import Fourier, KoopnetError, KoopnetWarning, Monomials, systems

POINTS = np.random.default_rng(0).normal(size=(300, 2))


def warned(message, *args, **keywords):
    """The generator, having checked that a warning says `message` and that it keeps the warnings it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        generator = koopnet.estimate_generator(*args, **keywords)
    assert [str(warning.message) for warning in caught] == generator.warnings
    assert all(warning.category is KoopnetWarning and warning.filename == __file__ for warning in caught)
    assert any(message in text for text in generator.warnings), generator.warnings
    assert np.isfinite(generator.to_dense()).all() and np.isfinite(generator.eigenvalues).all()
    return generator


def linear(message, step):
    return warned(message, POINTS, 1.0, y=POINTS @ np.transpose(step), keep_degree=1)


def rotation(angle):
    return [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def test_a_zero_eigenvalue_spares_the_other_rows():
    generator = linear("are zero", [[0.5, 0], [0, 0]])
    assert generator.coefficient("x1", "x1") == pytest.approx(np.log(0.5))
    assert generator.coefficient("x2", "x2") < -25


def test_a_negative_eigenvalue_keeps_its_imaginary_part_in_the_spectrum():
    generator = linear("imaginary part that does not cancel", [[0.5, 0], [0, -0.8]])
    assert edmd.spectral_distance([np.log(0.8) + 1j * np.pi], generator.eigenvalues) < 1e-12
    assert generator.coefficient("x2", "x2") == pytest.approx(np.log(0.8))


def test_a_half_turn_is_on_the_cut():
    linear("Sample more finely", rotation(np.pi))


def test_angles_near_pi_warn_of_aliasing():
    assert linear("aliasing", rotation(3.0)).coefficient("x1", "x2") == pytest.approx(3.0)


def test_the_default_degree_keeps_clear_of_the_cut():
    system = systems.lorenz96(5)
    x = system.trajectory(3000, 0.1, settle=5)
    forced = warned("Sample more finely", x, 0.1, keep_degree=5)
    chosen = warned("branch cut", x, 0.1)  # although higher degrees predict a step far better
    assert chosen.keep_degree == 3
    assert chosen.rmse(system.terms) < 0.1 * forced.rmse(system.terms)


def test_the_default_degree_stops_before_terms_are_nearly_dependent():
    system = systems.lorenz63()
    generator = warned("nearly dependent", system.trajectory(3000, 0.01, settle=5), 0.01, dictionary=Monomials(5))
    assert len(generator.warnings) == 1 and generator.rmse(system.terms) < 1e-6


def test_the_default_degree_does_not_overfit():
    rng = np.random.default_rng(0)
    x = rng.standard_t(5, (500, 3))
    y = 0.9 * x + 1e-3 * rng.normal(size=x.shape)
    chosen, whole = (edmd.quietly(x, 0.1, y=y, dictionary=Monomials(4), keep_degree=k) for k in (None, 12))
    fresh = rng.standard_t(5, (2000, 3))
    misses = [np.linalg.norm(g.derivative(fresh) - np.log(0.9) / 0.1 * fresh) for g in (chosen, whole)]
    assert chosen.keep_degree < 12 and misses[0] < 0.1 * misses[1]


def test_a_defective_matrix_goes_through_schur():
    generator = linear("Schur", [[1, 1], [0, 1]])
    assert generator.terms(1e-6) == {"x1": {"x2": pytest.approx(1.0)}, "x2": {}}
    np.testing.assert_allclose(generator.predict([1.0, 2.0], 2.5), [6.0, 2.0])
    xi, pinv = (np.asarray(part.to_dense()).reshape(9, -1) for part in (generator.xi, generator.xi_pinv))
    np.testing.assert_allclose(pinv.T @ xi, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(xi @ generator.sigma.data @ pinv.T, generator.to_dense(), atol=1e-12)


def test_a_nilpotent_step_is_never_passed_off_as_a_flow():
    try:
        generator = edmd.quietly(POINTS, 1.0, y=POINTS @ [[0, 0], [1, 0]], keep_degree=1)
    except KoopnetError as error:
        assert "Sample more finely" in str(error)
    else:
        assert any("within one step" in message for message in generator.warnings)


def test_a_dictionary_without_the_state_has_a_spectrum_and_no_equations():
    angle = 0.7 * 0.1 * np.arange(300)
    generator = koopnet.estimate_generator(angle, 0.1, dictionary=Fourier(1))
    assert generator.coefficient("sin(x1)", "cos(x1)") == pytest.approx(0.7)
    for query in (generator.terms, lambda: generator.coefficient("x1", "1"), lambda: generator.derivative([0.0])):
        with pytest.raises(KoopnetError, match=r"does not hold the state x1.*Monomials\(1\)"):
            query()
    with pytest.raises(KoopnetError, match="only the constant"):
        koopnet.estimate_generator(angle, 0.1, dictionary=Monomials(0))


def test_fewer_snapshots_than_terms():
    x, y = edmd.scattered(3, 12)
    warned("fewer snapshots than terms (12 pairs for 27)", x, 0.05, y=y, cutoff=0)
    assert warned("too few snapshots", x, 0.05, y=y).keep_degree == 1
    transposed = edmd.quietly(systems.lorenz63().trajectory(40, 0.01).T, 0.01, keep_degree=1)
    assert any("transposed" in message for message in transposed.warnings)


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"cutoff": 0}], ids=str)
@pytest.mark.parametrize("level", [0.0, 0.1, -3e4])
def test_an_equilibrium_has_no_motion(level, options):
    generator = warned("x1 is constant", np.full((100, 2), level), 0.1, **options)
    assert generator.terms(1e-12) == {"x1": {}, "x2": {}}


@pytest.mark.parametrize("options", [{"keep_degree": 0}, {"keep_degree": 0, "standardize": False, "cutoff": 1e-6}])
def test_plain_amuset_says_that_it_lost_the_state_at_an_equilibrium(options):
    warned("out of the frame", np.full((100, 2), 2.0), 0.1, **options)


def test_a_conserved_quantity_is_named_and_the_field_holds_on_it():
    t = 0.05 * np.arange(400)
    x = np.column_stack([np.cos(t), -np.sin(t)])
    generator = warned("x2**2 is a combination of x1**2. ", x, t)
    np.testing.assert_allclose(generator.derivative(x), x[:, ::-1] * [1, -1], atol=1e-7)
    assert edmd.spectral_distance([0, 1j, -1j, 2j, -2j], generator.eigenvalues) < 1e-8


def test_a_repeated_variable():
    x = systems.van_der_pol().trajectory(500, 0.02)
    generator = warned("x3 is a combination of x1", np.column_stack([x, 2 * x[:, 0]]), 0.02)
    np.testing.assert_allclose(
        generator.derivative([*x[9], 2 * x[9, 0]])[[0, 2]], x[9, 1] * np.array([1, 2]), rtol=1e-3
    )


def test_noise_is_reported_unless_the_process_is_random():
    x = systems.van_der_pol().trajectory(2000, 0.02) + np.random.default_rng(0).normal(0, 0.01, (2001, 2))
    warned("unpredicted", x, 0.02)
    walk = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=5000))
    warned("unpredicted", walk, 0.1)
    assert not koopnet.estimate_generator(walk, 0.1, stochastic=True).warnings


def test_overflow_is_refused():
    with pytest.raises(KoopnetError, match="overflow"):
        koopnet.estimate_generator(1e100 * POINTS, 0.1, standardize=False)


@pytest.mark.parametrize("scale", [1e-200, 1e-90, 1e-30, 1e30, 1e90, 1e200])
def test_extreme_units_give_right_equations_or_a_refusal(scale):
    x, y = edmd.scattered(2, 200)
    expected = edmd.quietly(x, 0.05, y=y).coefficient("x1", "x2")
    try:
        generator = koopnet.estimate_generator(x * scale, 0.05, y=y * scale)
    except KoopnetError as error:
        assert "Rescale" in str(error) and abs(np.log10(scale)) > 50
    else:
        assert generator.coefficient("x1", "x2") == pytest.approx(expected)
        assert np.isfinite(generator.to_dense()).all()


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from([0.0, 1.0, -1.0, 2.0, 0.5, 1e-9, 1e6]), min_size=4, max_size=60),
    st.integers(1, 3),
    st.sampled_from([None, 0, 1, 3]),
    st.sampled_from([{}, {"cutoff": 0}, {"cutoff": 1e-3}, {"max_bond": 5}, {"modes": 1}]),
    st.booleans(),
)
def test_degenerate_data_end_in_finite_numbers_or_a_refusal(values, d, degree, options, standardize):
    x = np.reshape(values[: len(values) // d * d], (-1, d))
    try:
        generator = edmd.quietly(x, 0.1, keep_degree=degree, standardize=standardize, **options)
    except KoopnetError:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KoopnetWarning)
        assert np.isfinite(generator.to_dense()).all() and np.isfinite(generator.eigenvalues).all()


REFUSALS = """
import resource, time
import numpy as np
import koopnet
from koopnet import Monomials, amuset, estimate_generator, global_svd

resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
x = np.random.default_rng(0).normal(size=(20_000, 30))
for request in (
    lambda: estimate_generator(x, 0.1, dictionary=Monomials(50), cutoff=0),
    lambda: estimate_generator(x, 0.1, dictionary=Monomials(50), cutoff=0, keep_degree=0),
    lambda: estimate_generator(x, 0.1, dictionary=Monomials(50), keep_degree=50),
    lambda: estimate_generator(x, 0.1, dictionary=Monomials(50), keep_degree=1500),
    lambda: estimate_generator(x, 0.1, dictionary=Monomials(50), max_bond=10**30),
    lambda: estimate_generator(x, 0.1, dictionary=Monomials(50), keep_degree=0),
    lambda: estimate_generator(x, 0.1, keep_degree=4),
    lambda: estimate_generator(x.T, 0.1),
    lambda: global_svd(x, dictionary=Monomials(50), cutoff=0),
    lambda: amuset(x, x, dictionary=Monomials(50), cutoff=0, keep_degree=0),
):
    start = time.process_time()
    try:
        request()
    except koopnet.KoopnetError as error:
        print(time.process_time() - start, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the address-space limit is Linux's")
def test_what_cannot_fit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread's buffer counts against the limit
    lines = subprocess.run([sys.executable, "-c", REFUSALS], capture_output=True, text=True, check=True).stdout
    assert len(lines.splitlines()) == 10
    for line in lines.splitlines():
        assert float(line.split()[0]) < 2
        assert ("GB" in line and "max_bond" in line) or ("20,000 variables" in line and "transposed" in line)


def test_a_conserved_quantity_hidden_by_rounding():
    t = 0.05 * np.arange(2000)
    generator = warned("that noise sets", np.column_stack([np.cos(t), np.sin(t)]).round(3), 0.05)
    assert generator.coefficient("x1", "x2") == pytest.approx(-1, abs=0.01)


def test_rounding_lowers_the_degree_on_a_short_run():
    x = systems.lorenz96(10).trajectory(4000, 0.001, settle=10).round(5)
    generator = edmd.quietly(x, 0.001)
    assert "degree 3 and above were left out" in generator.warnings[0] and "rounding" in generator.warnings[0]
    assert generator.coefficient("x2", "x1*x3") == pytest.approx(1, abs=0.02)


def test_coefficients_that_a_short_orbit_leaves_open_are_called_uncertain():
    system = systems.lorenz96(20)
    with pytest.warns(KoopnetWarning, match="uncertain by"):
        generator = koopnet.estimate_generator(system.trajectory(600, 0.02, settle=5), 0.02)
    misses = [row["1"] - 8 for row in generator.terms(0).values()]
    errors = [row["1"] for row in generator.standard_errors(0).values()]
    assert np.std(misses) > 0.1 and 0.5 < np.mean(errors) / np.std(misses) < 20


def test_standard_errors_of_a_random_process_match_the_closed_form():
    walks = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(5000, 12)), axis=0) * np.geomspace(1, 1e3, 12)
    errors = koopnet.estimate_generator(walks, 0.1, stochastic=True, keep_degree=1).standard_errors()
    expected = np.sqrt((1 - 0.9**2) / 5000) / (0.9 * 0.1)
    assert np.mean([row[name] for name, row in errors.items()]) == pytest.approx(expected, rel=0.25)
    with pytest.raises(KoopnetError, match="no error estimate"):
        edmd.quietly(walks[:, :2], 0.1, keep_degree=0).standard_errors()
