"""Trains fitted to the dynamics, against known laws, exact Markov chains and dense EDMD."""

import edmd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import logm
from scipy.signal import lfilter
from switches import slowest, timescale, trapped

import koopnet
from koopnet import Fourier, KoopnetError, KoopnetWarning, Monomials
from koopnet.koopman.reading.network import dense_train
from koopnet.train import ridge
from koopnet.train.als import Train
from koopnet.train.frame import Frame
from koopnet.train.joining import joined
from koopnet.train.learning import Sample
from koopnet.train.ordering import in_dictionary_order

QUICK = settings(max_examples=25, deadline=None, derandomize=True, database=None)
DT = 0.002


def driven(law, d, m=1500, seed=0):
    """Pairs of x1' = law(x), with the other variables decaying."""
    x = np.random.default_rng(seed).uniform(-1, 1, (m, d))
    return x, edmd.flow(lambda v: np.vstack([law(v), -v[1:]]), x, DT)


def random_cores(rng, shape, bond):
    bonds = [1, *[bond] * (len(shape) - 1), 1]
    return [rng.normal(size=(a, n, b)) for a, n, b in zip(bonds, shape, bonds[1:], strict=False)]


@QUICK
@given(st.lists(st.integers(2, 3), min_size=1, max_size=5), st.integers(1, 3), st.integers(0, 2), st.integers(0, 99))
def test_a_joined_frame_is_orthonormal_and_holds_the_functions(shape, count, degree, seed):
    rng = np.random.default_rng(seed)
    dictionary = koopnet.Dictionary([Monomials(n - 1) for n in shape], list("abcde")[: len(shape)])
    functions = [random_cores(rng, shape, 2) for _ in range(count)]
    frame = joined(Frame.exact(shape, dictionary.up_to(degree)), functions)
    u, x = dense_train(frame.cores()), rng.normal(size=(7, len(shape)))
    np.testing.assert_allclose(u.T @ u, np.eye(frame.rank), atol=1e-12)
    for cores in functions:
        np.testing.assert_allclose(u @ (u.T @ dense_train(cores)), dense_train(cores), atol=1e-9)
    np.testing.assert_allclose(
        frame.project(dictionary.factors(x)).T, edmd.features(dictionary.bases, x) @ u, atol=1e-9
    )


@QUICK
@given(st.permutations(range(5)), st.integers(0, 99))
def test_swapping_sites_keeps_the_function(order, seed):
    shape = [2 + variable % 2 for variable in order]
    cores = random_cores(np.random.default_rng(seed), shape, 2)
    back = in_dictionary_order(Train(tuple(order), cores), 0.0)
    expected = dense_train(cores).reshape(shape).transpose(np.argsort(order))
    np.testing.assert_allclose(dense_train(back.cores).ravel(), expected.ravel(), atol=1e-10)


def test_a_ridge_train_holds_the_powers_of_its_sums():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 2, 300))
    sample = Sample.of([Monomials(3)(column) for column in x], 300)
    weights = np.linalg.lstsq(sample.singles(slice(None))[:, 0].T, (x - x.mean(axis=(1, 2))[:, None, None])[:, 0].T)[0]
    weights = weights @ rng.normal(size=(4, 2))
    (u, v), powers = np.tensordot(weights.T, sample.singles(slice(None)), 1), ridge.exponents(2, 3)
    found = ridge.ridge_train(sample, weights, powers).values(sample.sites)
    np.testing.assert_allclose(found, [u**a * v**b for a, b in powers], atol=1e-8)


@settings(QUICK, max_examples=8)
@given(st.lists(st.integers(0, 11), min_size=3, max_size=7, unique=True), st.integers(0, 99))
def test_a_product_of_any_variables_is_found_with_its_amplitude(sources, seed):
    slopes = np.random.default_rng(seed).choice([-0.8, 0.6], len(sources))
    x, y = driven(lambda v: np.prod(1 + slopes[:, None] * v[sources], axis=0) - v[5], 12, seed=seed)
    generator = koopnet.estimate_generator(x, DT, y=y, dictionary=Monomials(1), keep_degree=1, learn=True)
    term = "*".join(f"x{k + 1}" for k in sources)
    assert generator.coefficient("x1", term) == pytest.approx(slopes.prod(), abs=1e-3)
    assert generator.rank == 14 and max(generator.bond_sizes) <= 15


def test_a_product_without_a_linear_trace_is_found_by_default():
    x, y = driven(lambda v: 3 * v[2] * v[7] * v[15] - v[0], 16)
    generator = koopnet.estimate_generator(x, DT, y=y)
    assert generator.keep_degree == 2 and "1 learned" in repr(generator)
    assert generator.terms(0.01)["x1"] == pytest.approx({"x1": -1, "x3*x8*x16": 3}, abs=1e-3)
    assert generator.coefficient("x1", "x2*x4*x5") == pytest.approx(0, abs=1e-9)  # searched, so there is no warning
    for options in ({"learn": False}, {"keep_degree": 2}):
        plain = edmd.quietly(x, DT, y=y, **options)
        with pytest.warns(KoopnetWarning, match="x3\\*x8\\*x16 was never a candidate in the row of x1"):
            assert plain.coefficient("x1", "x3*x8*x16") == 0
    with pytest.warns(KoopnetWarning, match="never a candidate in the row of x2:"):
        generator.coefficients(["x1", "x2"], ["x1", "x3*x8*x16"])


def test_a_shuffled_chain_is_learned_in_its_own_order(monkeypatch):
    path = np.random.default_rng(1).permutation(12)

    def law(v):
        return np.sum(np.diff(v[path], axis=0) ** 3, axis=0)

    def error():
        generator = edmd.quietly(x, DT, y=y, dictionary=Monomials(3), keep_degree=1, learn=True)
        return edmd.relative(generator.derivative(fresh)[:, 0], law(fresh.T))

    (x, y), fresh = driven(law, 12, 2000), np.random.default_rng(2).uniform(-1, 1, (200, 12))
    assert error() < 0.01
    monkeypatch.setattr("koopnet.train.learning.narrower_order", lambda *_: None)
    assert error() > 0.1


def test_noise_and_exact_frames_gain_nothing():
    x, y = driven(lambda v: v[1] * v[2], 16)
    assert "learned" not in repr(koopnet.estimate_generator(x, DT, y=y, learn=True))
    assert "learned" not in repr(edmd.quietly(x, DT, y=y + DT * np.random.default_rng(1).normal(size=y.shape)))
    walks = lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=(4000, 6)), axis=0)
    assert "learned" not in repr(edmd.quietly(walks, 1.0, stochastic=True, keep_degree=1, learn=True))


@pytest.fixture(scope="module")
def trap():
    x, inside, exact = trapped(6, 17, 24_000)
    generator = koopnet.estimate_generator(x[:12_000], 1.0, dictionary=Fourier(2), stochastic=True)
    return x, inside, exact, generator


def test_a_slow_product_is_learned(trap):
    x, inside, exact, generator = trap
    plain = edmd.quietly(x[:12_000], 1.0, dictionary=Fourier(2), stochastic=True, keep_degree=1)
    held = [timescale(slowest(g)(x[12_000:]).real) / timescale(1.0 * inside[12_000:]) for g in (generator, plain)]
    assert held[0] > 0.95 and held[1] < 0.6
    assert slowest(generator).timescale == pytest.approx(exact, rel=0.15)
    scores = [g.singular_functions(1).score(x[12_000:], 1.0) for g in (generator, plain)]
    assert scores[0] > scores[1] + 0.1
    assert abs(np.corrcoef(generator.metastable_sets(x, 2)[:, 0], inside)[0, 1]) > 0.99


def test_the_learned_frame_gives_the_logarithm_of_dense_edmd_on_its_features():
    x, y = driven(lambda v: np.prod(1 + v[1:] / 2, axis=0), 5)
    generator = koopnet.estimate_generator(x, DT, y=y, dictionary=Monomials(1), keep_degree=1, learn=True)
    span = np.asarray(generator.xi_pinv.to_dense()).reshape(32, -1)
    span = np.linalg.svd(np.hstack([span.real, span.imag]))[0][:, : generator.rank]
    before, after = (edmd.features(generator.dictionary.bases, end) @ span for end in (x, y))
    assert generator.rank == 7
    assert edmd.relative(span.T @ generator.to_dense() @ span, logm(edmd.koopman(before, after)) / DT) < 1e-6


def test_a_learned_generator_survives_a_file_and_an_update(trap, tmp_path):
    x, _, _, generator = trap
    generator.save(tmp_path / "trap")
    again = koopnet.load(tmp_path / "trap")
    assert repr(again) == repr(generator) and "learned" in repr(again.updated(x[12_000:], 1.0))
    np.testing.assert_array_equal(again.eigenfunctions(x[:5]), generator.eigenfunctions(x[:5]))


def test_chunks_and_dask_learn_on_a_sample(monkeypatch):
    monkeypatch.setattr("koopnet.koopman.refinement.learned_functions.RANDOM_PAIRS", 5000)
    x = trapped(4, 1, 8000)[0]
    options = {"dictionary": Fourier(1), "reversible": True, "keep_degree": 1, "learn": True}
    whole = edmd.quietly(x, 1.0, **options)
    assert "learned" in repr(whole)
    for form in (koopnet.Chunks(np.array_split(x, 7)), pytest.importorskip("dask.array").from_array(x, (3000, 5))):
        np.testing.assert_allclose(edmd.quietly(form, 1.0, **options).eigenvalues, whole.eigenvalues, atol=1e-8)
    found = koopnet.implied_timescales(x, 1.0, lags=[1, 2], count=1, dictionary=Fourier(1), keep_degree=1, learn=True)
    np.testing.assert_allclose(found.timescales, slowest(whole).timescale, rtol=0.1)


def test_two_states_along_a_rotated_direction():
    rng = np.random.default_rng(0)
    state = 2.0 * (np.cumsum(rng.random(10_000) < 0.02) % 2) - 1
    x = np.column_stack([state, np.zeros((10_000, 7))]) + 0.25 * rng.normal(size=(10_000, 8))
    x = x @ np.linalg.qr(rng.normal(size=(8, 8)))[0]
    options = {"reversible": True, "keep_degree": 1, "learn": True}
    generator = edmd.quietly(x, 1.0, dictionary=Monomials(7), **options)
    assert 0.8 < slowest(generator).timescale / timescale(state) < 1  # a linear function reaches 0.4
    assert any("larger bases" in text for text in edmd.quietly(x, 1.0, dictionary=Monomials(1), **options).warnings)


def test_plain_amuset_keeps_a_slow_process_when_it_centres():
    x = trapped(5, 9, 6000)[0]
    options = {"dictionary": Fourier(1), "stochastic": True, "keep_degree": 0, "max_bond": 40}
    centred, raw = (slowest(edmd.quietly(x, 1.0, standardize=flag, **options)).timescale for flag in (True, False))
    assert centred > 0.8 * raw and centred > 2


def test_max_bond_bounds_what_is_learned():
    x, y = driven(lambda v: np.prod(1 + v[1:] / 2, axis=0), 5)
    assert max(koopnet.estimate_generator(x, DT, y=y, learn=True, max_bond=8).bond_sizes) == 7
    assert any("did not fit" in text for text in edmd.quietly(x, DT, y=y, learn=True, max_bond=6).warnings)
    assert any("too few to learn" in text for text in edmd.quietly(x[:99], DT, y=y[:99], learn=True).warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": "yes"}, "True, False or None"),
        ({"learn": True, "cutoff": 0.1}, "Pass one"),
        ({"learn": True, "graph": [("x1", "x2")]}, "Pass one"),
        ({"learn": True, "max_bond": 2}, "Raise max_bond"),
    ],
)
def test_options_that_contradict_learning(options, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.estimate_generator(np.random.default_rng(0).normal(size=(50, 2)), 1.0, **options)


@QUICK
@given(
    st.lists(st.sampled_from(["zero", "steps", "noise", "copy", "ramp", "spike"]), min_size=3, max_size=4),
    st.booleans(),
)
def test_degenerate_variables_end_in_finite_numbers_or_a_refusal(kinds, stochastic):
    rng, t = np.random.default_rng(0), np.arange(260.0)
    columns = {"zero": 0 * t, "steps": t // 90, "copy": np.sin(t / 9), "ramp": t, "spike": 1.0 * (t == 112)}
    x = np.column_stack([columns.get(kind, rng.normal(size=len(t))) for kind in kinds])
    try:
        generator = edmd.quietly(x, 1.0, keep_degree=1, learn=True, stochastic=stochastic)
    except KoopnetError:
        return
    assert np.isfinite(generator.eigenvalues).all() and np.isfinite(generator.eigenfunctions(x)).all()


def test_a_slow_product_is_found_behind_variables_that_are_slower_by_themselves():
    x, inside, _ = trapped(6, 0, 16_000)
    rng = np.random.default_rng(1)
    slower = np.where(np.cumsum(rng.random((len(x), 2)) < 0.07, axis=0) % 2, 1.2, -1.9)
    x = np.hstack([x, rng.normal(slower, 0.25)])
    generator = edmd.quietly(x[:8000], 1.0, dictionary=Fourier(1), reversible=True, keep_degree=1, learn=True)
    assert timescale(slowest(generator)(x[8000:]).real) > 0.85 * timescale(1.0 * inside[8000:])


def test_a_slow_parity_of_two_fast_variables_is_found():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], (3000, 9))
    x[:, 2] = x[:, 7] * (-1) ** np.cumsum(rng.random(3000) < 0.05)
    generator = edmd.quietly(x, 1.0, dictionary=Monomials(1), stochastic=True, keep_degree=1, learn=True)
    assert slowest(generator).timescale == pytest.approx(-1 / np.log(0.9), rel=0.2)
