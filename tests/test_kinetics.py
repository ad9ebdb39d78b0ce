"""Reversible estimates, singular functions, sets and periodic Gaussians, against dense and closed forms."""

from functools import partial

import edmd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh, subspace_angles
from scipy.signal import lfilter

import koopnet
from koopnet import Fourier, Gaussians, KoopnetError, KoopnetWarning, Monomials

QUICK = settings(max_examples=10, deadline=None, derandomize=True, database=None)
BASES = [Monomials(2), Fourier(1)]


def walks(seed, m=600):
    return lfilter([0.4], [1, -0.9], np.random.default_rng(seed).normal(size=(m, 2)), axis=0)


def centred(values):
    return values - values.mean(axis=0)


@QUICK
@given(st.integers(0, 99))
def test_a_reversible_estimate_solves_the_symmetric_eigenproblem(seed):
    x = walks(seed)
    a, b = (edmd.features(BASES, end) for end in (x[:-1], x[1:]))
    expected = np.log(np.abs(eigh(a.T @ b + b.T @ a, a.T @ a + b.T @ b)[0])) / 0.1
    whole = edmd.quietly(x, 0.1, dictionary=BASES, cutoff=0, reversible=True)
    parts = edmd.quietly(x[:300], 0.1, dictionary=BASES, cutoff=0, reversible=True).updated(x[299:], 0.1)
    for generator in (whole, parts):
        assert not generator.eigenvalues.imag.any()
        np.testing.assert_allclose(np.sort(generator.eigenvalues.real), np.sort(expected), atol=1e-8)


@pytest.mark.parametrize("estimate", [koopnet.estimate_generator, partial(koopnet.implied_timescales, lags=[1])])
def test_a_process_that_circulates_is_not_taken_as_reversible(estimate):
    kicks = np.random.default_rng(0).normal(size=(5000, 2)) @ [1, 1j]
    z = lfilter([1], [1, -0.9 * np.exp(0.2j)], kicks)
    with pytest.warns(KoopnetWarning, match="not reversible: they circulate in the plane of x1 and x2"):
        estimate(np.column_stack([z.real, z.imag]), 0.1, keep_degree=1, reversible=True)


@QUICK
@given(st.integers(0, 99), st.sampled_from([100, 3000]), st.sampled_from([1, 10]))
def test_a_reversible_process_is_not_said_to_circulate(seed, rows, lag):
    rng = np.random.default_rng(seed)
    modes = [lfilter([1], [1, -keep], rng.normal(size=rows + 500))[500:] for keep in (0.5, 0.9, 0.99)]
    generator = edmd.quietly(
        np.transpose(modes) @ rng.normal(size=(3, 3)), 0.1, keep_degree=1, lag=lag, reversible=True
    )
    assert not any("not reversible" in message for message in generator.warnings)


@QUICK
@given(st.integers(0, 99))
def test_heavy_tails_are_no_circulation(seed):
    z = lfilter([0.436], [1, -0.9], np.random.default_rng(seed).normal(size=(3000, 4)), axis=0)
    for x, basis in ((z * np.exp(z[:, :1]), Monomials(1)), (z[:, 0] ** 2, Gaussians(12))):
        generator = edmd.quietly(x, 0.1, dictionary=basis, keep_degree=1, reversible=True)
        assert not any("not reversible" in message for message in generator.warnings)


def test_delays_are_not_reversible():
    with pytest.raises(KoopnetError, match="not reversible"):
        koopnet.estimate_generator(walks(0), 0.1, delays=2, reversible=True)


@QUICK
@given(st.integers(0, 99), st.integers(1, 4))
def test_singular_functions_are_the_canonical_correlations(seed, count):
    x, other = walks(seed), walks(seed + 100)
    y = 1 + np.roll(x, -1, axis=0)[:, ::-1]  # neither stationary nor reversible
    found = edmd.quietly(x, 0.1, y=y, dictionary=BASES, cutoff=0, stochastic=True).singular_functions(count)
    a, b = (centred(edmd.features(BASES, end)[:, 1:]) for end in (x, y))
    np.testing.assert_allclose(found.values, np.cos(subspace_angles(a, b))[::-1][:count], atol=1e-9)
    f, g = found.initial(x), found.final(y)
    np.testing.assert_allclose([f.T @ f / 600, f.T @ g / 600], [np.eye(count), np.diag(found.values)], atol=1e-9)
    assert found.score(x, 0.1, y=y) == pytest.approx(1 + np.sum(found.values**2))
    angles = subspace_angles(centred(found.initial(other[:-1])), centred(found.final(other[1:])))
    assert found.score(other, 0.1) == pytest.approx(1 + np.sum(np.cos(angles) ** 2))


def three_wells(m, turn):
    """An angle that leaves its well once in 50 steps, while all wells move on by `turn` places a step."""
    rng = np.random.default_rng(0)
    wells = np.cumsum(turn + (rng.random(m) < 0.02) * rng.choice([-1, 1], m)) % 3
    return (2 * np.pi / 3 * wells + 0.25 * rng.normal(size=m) + np.pi) % (2 * np.pi) - np.pi, wells


def agreement(shares, wells):
    table = np.histogram2d(shares.argmax(axis=1), wells, 3)[0]
    return table.max(axis=0).sum() / len(wells) if len(set(table.argmax(axis=0))) == 3 else 0


def test_metastable_sets_are_the_wells():
    angle, wells = three_wells(5000, 0)
    generator = koopnet.estimate_generator(angle, 1.0, dictionary=Gaussians(9, period=2 * np.pi), reversible=True)
    shares = generator.metastable_sets(angle, 3)
    assert agreement(shares, wells) > 0.99 and shares.min() >= 0 and np.allclose(shares.sum(axis=1), 1)
    with pytest.warns(KoopnetWarning, match="Ask for fewer"):
        generator.metastable_sets(angle, 5)
    for x, count, message in ((angle, 11, "need 11 modes"), (angle, 1, "at least 2"), (np.zeros(9), 3, "apart")):
        with pytest.raises(KoopnetError, match=message):
            generator.metastable_sets(x, count)


def test_coherent_sets_move_with_the_flow():
    angle, wells = three_wells(5000, 1)
    generator = edmd.quietly(angle, 1.0, dictionary=Fourier(3), stochastic=True)
    found = generator.singular_functions(2)
    assert found.values == pytest.approx([0.97, 0.97], abs=0.02)
    assert agreement(found.coherent_sets(angle), wells) > 0.99
    with pytest.raises(KoopnetError, match="has 6 singular functions"):
        generator.singular_functions(7)


@pytest.mark.parametrize("period", [2 * np.pi, 360.0])
def test_a_periodic_gaussian_is_a_von_mises_bump_everywhere(period):
    basis, x = Gaussians([0.1 * period], 0.2 * period, period=period), period * np.array([-0.7, 0.3, 0.45, 2.2])
    phase, sharpness = 2 * np.pi * (x / period - 0.1), 1 / (0.4 * np.pi) ** 2
    value = np.exp(sharpness * (np.cos(phase) - 1))
    slope = -2 * np.pi / period * sharpness * np.sin(phase) * value
    np.testing.assert_allclose([basis(x)[1], basis.functions[1].derivative(x)], [value, slope])
    model = koopnet.Model({"a": {"gauss1(a)": 1.0}}, dictionary=basis)
    np.testing.assert_allclose([(model.rhs(0, [a])[0], model.jacobian(0, [a])[0, 0]) for a in x], np.c_[value, slope])
    np.testing.assert_allclose(model.derivative(x)[:, 0], value)
    expression = model.to_sympy()["a"]
    np.testing.assert_allclose([float(expression.subs(*expression.free_symbols, a)) for a in x], value)


def test_periodic_gaussians_give_the_spectrum_of_diffusion_on_a_circle():
    from koopnet.dictionary.functions import ONE
    from koopnet.koopman.exact.algebra import local_operator

    basis = Gaussians(9, 0.7, period=2 * np.pi)
    for order, expected in ((1, [0, 1j, -1j, 2j]), (2, [0, -1, -4])):
        assert edmd.spectral_distance(expected, np.linalg.eigvals(local_operator(basis, ONE, order)[0])) < 1e-3
    for options in ({"centers": [0, 360], "period": 360}, {"centers": 3, "period": 0}):
        with pytest.raises(KoopnetError, match="period"):
            Gaussians(**options)
