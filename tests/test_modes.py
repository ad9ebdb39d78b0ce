"""Modes, residuals and implied timescales, against closed forms and direct sums over the data."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

import koopnet
from koopnet import Gaussians, KoopnetError, KoopnetWarning, Monomials, mpo

COLVAR = Path(__file__).parents[2] / "shared" / "data" / "muller_brown.COLVAR"
DT = 0.1


def slow_manifold(count, seed, dt=DT):
    """a' = −0.1 a, b' = a² − b. Only 1, a, a² and b − 1.25 a² are eigenfunctions in Monomials(2)."""
    x = np.random.default_rng(seed).uniform(-2, 2, (count, 2))
    a, b = x.T
    return x, np.column_stack(
        [a * np.exp(-0.1 * dt), (b - 1.25 * a**2) * np.exp(-dt) + 1.25 * a**2 * np.exp(-0.2 * dt)]
    )


@pytest.fixture(scope="module")
def generator():
    x, y = slow_manifold(2000, 0)
    return koopnet.estimate_generator(x, DT, y=y, names=["a", "b"], keep_degree=2)


def test_the_residual_separates_true_modes_from_spurious_ones(generator):
    assert len(generator.modes()) == 6
    assert (np.diff(generator.modes().residuals) > -1e-12).all()
    trusted = generator.modes(max_residual=1e-8)
    np.testing.assert_allclose(np.sort(trusted.rates), [-1, -0.2, -0.1, 0], atol=1e-9)
    np.testing.assert_allclose(np.sort(trusted.timescales), [1, 5, 10, np.inf])
    np.testing.assert_array_equal(generator.eigenvalues[trusted.indices], trusted.eigenvalues)


@pytest.mark.parametrize(("seed", "dt"), [(0, DT), (1, DT), (1, 0.3)])
def test_residuals_are_sums_over_the_pairs(generator, seed, dt):
    x, y = slow_manifold(2000, seed, dt)
    frames = [pd.DataFrame({"b": z[:, 1], "a": z[:, 0]}) for z in (x, y)]
    for mode in generator.modes(frames[0], dt, y=frames[1]) if seed else generator.modes():
        direct = np.linalg.norm(mode(y) - np.exp(mode.eigenvalue * dt) * mode(x)) / np.linalg.norm(mode(x))
        assert mode.residual == pytest.approx(direct, abs=1e-10)


def test_eigenfunctions_and_koopman_modes(generator):
    modes, x = generator.modes(), np.array([0.3, -1.2])
    np.testing.assert_allclose(sum(mode.koopman_mode * mode(x) for mode in modes), x, atol=1e-10)
    (fast,) = modes[np.abs(modes.eigenvalues + 1) < 1e-8]
    weights, index = np.ravel(fast.eigenfunction.to_dense()), generator.dictionary.index
    assert weights[index("a**2")] / weights[index("b")] == pytest.approx(-1.25)
    assert mpo.expectation(fast.eigenfunction, mpo.point(generator.dictionary, x)) == pytest.approx(fast(x))


def test_frequencies_are_in_cycles():
    step, x = expm(DT * np.array([[-0.5, 3], [-3, -0.5]])), np.random.default_rng(0).normal(size=(100, 2))
    modes = koopnet.estimate_generator(x, DT, y=x @ step.T, dictionary=Monomials(1), keep_degree=1).modes()
    np.testing.assert_allclose(modes[1:].frequencies, [1.5 / np.pi, -1.5 / np.pi])
    assert modes[-1].timescale == pytest.approx(2)
    assert "0.47746" in repr(modes)


def test_few_pairs_make_residuals_doubtful_and_other_data_expose_them():
    x, y = slow_manifold(7, 0)
    with pytest.warns(KoopnetWarning, match="uncertain"):
        generator = koopnet.estimate_generator(x, DT, y=y, keep_degree=2)
    with pytest.warns(KoopnetWarning, match="other data"):
        own = generator.modes()
    x, y = slow_manifold(500, 1)
    assert generator.modes(x, DT, y=y).residuals.max() > 2 * own.residuals.max()


def test_implied_timescales_are_flat_only_for_a_markov_process():
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -np.exp(-DT)], rng.normal(size=200_000))
    flat = koopnet.implied_timescales(x, DT, lags=[4, 1], count=2)
    np.testing.assert_allclose(flat.lag_times, [0.1, 0.4])
    np.testing.assert_allclose(flat.timescales, [[1, 0.5]] * 2, rtol=0.05)
    noisy = koopnet.implied_timescales(x + x.std() * rng.normal(size=len(x)), DT, lags=[1, 4], count=1)
    np.testing.assert_allclose(noisy.timescales[:, 0], 1 / (1 + np.log(2) / flat.lag_times), rtol=0.05)


def test_a_fast_mode_on_outlying_starts_does_not_outrank_slow_ones():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=5000), [9.0] * 5)
    y = np.exp(-DT) * x * (x < 9) + np.sqrt(-np.expm1(-2 * DT)) * rng.normal(size=len(x))
    basis = Monomials(1) + Gaussians([9.0], 1.0)
    with warnings.catch_warnings(action="ignore", category=KoopnetWarning):  # the outliers' mode dies within a step
        modes = koopnet.estimate_generator(x, DT, y=y, dictionary=basis, stochastic=True).modes()
    assert modes[1].rate == pytest.approx(-1, rel=0.2)
    assert modes[2].residual < modes[1].residual


def test_the_train_beats_total_degree_on_a_thin_attractor():
    x = koopnet.systems.lorenz96(10, 4.0).trajectory(2000, 0.05, settle=50)
    errors = []
    for options in ({"keep_degree": 2}, {"keep_degree": 1, "max_bond": 66}):
        with warnings.catch_warnings(action="ignore", category=KoopnetWarning):  # neither can give the equations
            generator = koopnet.estimate_generator(x[:1000], 0.05, **options)
        assert generator.rank == 66
        errors.append(np.linalg.norm(generator.predict(x[1000:-1], 0.05) - x[1001:]))
    assert errors[1] < errors[0] / 10


@pytest.mark.skipif(not COLVAR.exists(), reason="the Müller-Brown trajectory is not here")
def test_the_slowest_eigenfunction_separates_the_muller_brown_wells():
    table = koopnet.read(COLVAR)
    x = table.x[0][:, :2]
    with pytest.warns(KoopnetWarning):  # motion within a well is faster than the sampling
        generators = [
            koopnet.estimate_generator(x, 1.0, dictionary=Gaussians(6), stochastic=True),
            koopnet.fit(x, 1.0, dictionary=Gaussians(5), stochastic=True).generator,
            koopnet.fit(x, 1.0, stochastic=True).generator,
        ]
        assert koopnet.fit(table, stochastic=True).generator.modes()[1].timescale > 20
    for generator in generators:
        slow = generator.modes()[1]
        upper, lower = (slow(x[np.hypot(*(x - well).T) < 0.3]).real for well in ([-0.558, 1.442], [0.623, 0.028]))
        assert upper.mean() * lower.mean() < 0
        assert upper.max() + 1 < lower.min() or lower.max() + 1 < upper.min()
        assert 30 < slow.timescale < 50


def test_bad_requests(generator):
    x = np.random.default_rng(0).normal(size=(50, 2))
    for call, message in [
        (lambda: generator.modes(count=0), "count"),
        (lambda: generator.modes(max_residual=-1), "max_residual"),
        (lambda: generator.modes(t=0.1), "x is missing"),
        (lambda: generator.modes(x[:, 0], 0.1), "2 variables"),
        (lambda: koopnet.implied_timescales(x, 0.1, lags=3), "list of numbers"),
        (lambda: koopnet.implied_timescales(x, 0.1, lags=[0.5]), "whole number"),
        (lambda: koopnet.implied_timescales(x, 0.1, lags=[1, 60]), "no pairs"),
    ]:
        with pytest.raises(KoopnetError, match=message):
            call()
