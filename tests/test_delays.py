"""Delay coordinates, against an embedding made by hand and against known frequencies."""

import edmd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError, Monomials
from koopnet.data.pairs import blocks, pairs_of
from koopnet.data.runs import normalize

T = 0.05 * np.arange(1200)
TONES = np.exp(-0.05 * T) * np.cos(2 * T) + 0.5 * np.exp(-0.02 * T) * np.cos(3.3 * T)
RATES = [-0.05 + 2j, -0.02 + 3.3j]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 3), st.sets(st.integers(1, 6), min_size=1), st.integers(1, 40), st.sampled_from(["", "t", "x"]))
def test_no_pair_reaches_across_a_gap(lag, delays, size, gap):
    delays, t = tuple(sorted(delays)), np.arange(40.0)
    t[17:] += 5 * (gap == "t")
    x = np.column_stack([t, -t])
    x[17] *= np.nan if gap == "x" else 1
    known = set(x[:, 0])
    starts = [s for s in t if all(s - k in known and s - k + lag in known for k in (0, *delays))]
    starts = [s for s in starts if gap != "t" or s + lag < 17 or s - delays[-1] > 17]
    expected = np.array([[sign * (s - k) for k in (0, *delays) for sign in (1, -1)] for s in starts])
    pairs = pairs_of(normalize(x, t, missing=True), lag, delays)
    step = lag * np.tile([1, -1], 1 + len(delays))
    np.testing.assert_array_equal(pairs.sample(100, 0), [expected, expected + step])
    read = [(b.points[b.first], b.points[b.second]) for b in blocks(pairs.segments, size)]
    np.testing.assert_array_equal(np.concatenate(read, axis=1), [expected, expected + step])


def test_one_measured_variable_gives_both_tones():
    generator = koopnet.estimate_generator(TONES, 0.05, names=["z"], delays=6, lag=2, keep_degree=1)
    assert generator.names[:3] == ("z", "z[-2]", "z[-4]")
    assert edmd.spectral_distance(RATES, generator.eigenvalues) < 1e-7
    mode = min(generator.modes(TONES[100:], 0.05), key=lambda m: abs(m.eigenvalue - RATES[0]))
    values = mode(TONES)
    assert len(values) == len(TONES) - 12 and mode.residual < 1e-8
    np.testing.assert_allclose(values[1:] / values[:-1], np.exp(0.05 * RATES[0]), rtol=1e-6)


def test_delays_average_noise_away():
    noisy = TONES + 0.005 * np.random.default_rng(0).normal(size=len(T))
    generator = edmd.quietly(noisy, 0.05, delays=40, keep_degree=1)
    assert edmd.spectral_distance(RATES, generator.eigenvalues) < 2e-3
    assert not any("aliasing" in message for message in generator.warnings)


def test_every_form_of_data_is_embedded_alike():
    x = np.column_stack([TONES, np.random.default_rng(0).normal(size=len(T))])
    options = {"delays": [7, 2], "dictionary": [Monomials(2), Monomials(1)], "keep_degree": 1}
    by_hand = edmd.quietly(np.hstack([x[7:], x[5:-2], x[:-7]]), 0.05, keep_degree=1).eigenvalues
    forms = [x, koopnet.Chunks(np.array_split(x, 300)), pytest.importorskip("dask.array").from_array(x, (250, 2))]
    for form in forms:
        assert edmd.spectral_distance(by_hand, edmd.quietly(form, 0.05, **options).eigenvalues) < 1e-7
    with pytest.warns(koopnet.KoopnetWarning, match="unpredicted"):
        both = edmd.quietly(x[:600], 0.05, **options).updated(x[592:], 0.05)
    assert edmd.spectral_distance(by_hand, both.eigenvalues) < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": -1}, "whole number"),
        ({"delays": [0, 1]}, "each of delays"),
        ({"delays": [1200]}, "Use fewer"),
        ({"delays": 10**9}, "limit is 1,000"),
        ({"delays": 2, "y": TONES}, "lone pairs"),
    ],
)
def test_bad_delays(options, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.estimate_generator(TONES, 0.05, **options)
