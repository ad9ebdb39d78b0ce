"""Drift and diffusion of simulated random processes."""

import numpy as np
import pytest
from scipy.signal import lfilter

import koopnet
from koopnet import Dictionary, Fourier, KoopnetError, KoopnetWarning, Monomials, mpo

DT = 0.1


def simulate(drift, sigma, d, steps, runs=400, seed=0):
    """Runs of dx = drift dt + sigma dW by Heun's method on the drift, after a time 3 to settle."""
    rng, x, h, path = np.random.default_rng(seed), np.zeros((d, runs)), DT / 10, []
    for _ in range(steps + 31):
        for _ in range(10):
            kick = sigma(x) * rng.normal(0, np.sqrt(h), x.shape)
            x = x + kick + h / 2 * (drift(x) + drift(x + h * drift(x) + kick))
        path.append(x.T)
    return np.array(path[30:]).swapaxes(0, 1)


def ornstein_uhlenbeck(count, seed=0, rate=1.0):
    """Exact samples of dx = −rate x dt + dW."""
    decay = np.exp(-rate * DT)
    return lfilter([np.sqrt((1 - decay**2) / (2 * rate))], [1, -decay], np.random.default_rng(seed).normal(size=count))


@pytest.fixture(scope="module")
def wells():
    sigma = np.array([[0.7], [0.5]])
    return simulate(lambda x: np.array([x[0] - x[0] ** 3, -2 * x[1]]), lambda _: sigma, 2, 1000, 200)


@pytest.fixture(scope="module")
def model(wells):
    return koopnet.fit(wells, DT, names=["x", "y"], stochastic=True)


def test_a_double_well_beside_an_ornstein_uhlenbeck_process(model):
    assert model.terms() == {"x": pytest.approx({"x": 1, "x**3": -1}, rel=0.1), "y": pytest.approx({"y": -2}, rel=0.1)}
    assert model.diffusion() == {
        "x": {"x": pytest.approx({"1": 0.49}, rel=0.1), "y": {}},
        "y": {"x": {}, "y": pytest.approx({"1": 0.25}, rel=0.1)},
    }
    np.testing.assert_allclose(model.generator.diffusion([0.5, 0.1]), np.diag([0.49, 0.25]), atol=0.025)


def test_the_rates_of_the_hermite_eigenfunctions(model, wells):
    x, modes = wells[::10].reshape(-1, 2), model.generator.modes()
    for order in (1, 2):
        hermite = np.polynomial.HermiteE.basis(order)(x[:, 1] / 0.25)
        assert max(modes, key=lambda mode: abs(mode(x) @ hermite)).rate == pytest.approx(-2 * order, rel=0.05)


def test_a_given_dictionary_limits_the_drift_but_not_its_accuracy(wells):
    model = koopnet.fit(wells[:60, :, :1], DT, dictionary=Monomials(3), stochastic=True)
    assert model.terms()["x1"] == pytest.approx({"x1": 1, "x1**3": -1}, rel=0.1)


def test_standard_errors_match_the_scatter_between_data_sets():
    models = [koopnet.fit(ornstein_uhlenbeck(5000, seed), DT, stochastic=True) for seed in range(16)]
    assert all(set(model.terms()["x1"]) == {"x1"} for model in models)
    scores = [(model.terms()["x1"]["x1"] + 1) / model.standard_errors()["x1"]["x1"] for model in models]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_noise_that_depends_on_the_state():
    model = koopnet.fit(simulate(lambda x: -x, lambda x: np.sqrt(0.2 + 0.1 * x**2), 1, 300), DT, stochastic=True)
    assert model.diffusion()["x1"]["x1"] == pytest.approx({"1": 0.2, "x1**2": 0.1}, rel=0.15)


@pytest.mark.parametrize("standardize", [True, False])
def test_correlated_noise_away_from_the_origin(standardize):
    mixing = np.array([[1.0, 0.0], [30.0, 40.0]])
    x = np.column_stack([ornstein_uhlenbeck(40_000, seed) for seed in (0, 1)]) @ mixing.T + [10, -200]
    model = koopnet.fit(x, DT, stochastic=True, standardize=standardize, dictionary=koopnet.Legendre(1))
    assert model.diffusion()["x2"]["x1"] == pytest.approx({"1": 30}, rel=0.05)
    np.testing.assert_allclose(model.generator.diffusion(x).mean(axis=0), mixing @ mixing.T, rtol=0.03)


@pytest.mark.parametrize("basis", [Fourier(1), Monomials(1) + Fourier(1)])
def test_a_wrapped_angle(basis):
    angles = simulate(lambda x: 0.5 - np.sin(x), lambda _: 1.0, 1, 400, 100) % (2 * np.pi)
    model = koopnet.fit(angles, DT, dictionary=basis, stochastic=True)
    assert model.terms()["x1"] == pytest.approx({"1": 0.5, "sin(x1)": -1}, rel=0.1)
    assert model.diffusion()["x1"]["x1"] == pytest.approx({"1": 1}, rel=0.05)


def test_inputs_and_missing_values():
    levels = np.linspace(-2, 2, 8)
    runs = [level + ornstein_uhlenbeck(4000, seed) for seed, level in enumerate(levels)]
    runs[0][::50] = np.nan
    model = koopnet.fit(runs, DT, u=list(levels), stochastic=True)
    assert model.terms()["x1"] == pytest.approx({"x1": -1, "u1": 1}, rel=0.1)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_do_not_matter(unit):
    x = ornstein_uhlenbeck(10_000)
    plain, scaled = (koopnet.fit(z, DT, stochastic=True) for z in (x, unit * x))
    assert scaled.terms()["x1"] == pytest.approx(plain.terms()["x1"])
    strength, rate = scaled.diffusion()["x1"]["x1"]["1"] / unit**2, scaled.terms()["x1"]["x1"]
    assert strength == pytest.approx(plain.diffusion()["x1"]["x1"]["1"])
    dictionary = Dictionary(Monomials(2), ["x1"])
    (state,) = mpo.evolve_distribution(scaled, dictionary, mpo.point(dictionary, 0.0), 1.0).states
    variance = mpo.mean_and_variance(dictionary, state)[1][0] / unit**2
    assert variance == pytest.approx(strength * np.expm1(2 * rate) / (2 * rate))


@pytest.mark.filterwarnings("ignore:the data cannot tell")
@pytest.mark.parametrize(("means", "seed"), [((5, 10), 3), ((100, 300), 3), ((100, 300), 5)])
def test_the_lowest_degrees_win_on_a_narrow_range(means, seed):
    x = np.column_stack([ornstein_uhlenbeck(50_000, seed), ornstein_uhlenbeck(50_000, seed + 99, 2)]) + means
    model = koopnet.fit(x, DT, stochastic=True)
    for name, mean, rate in zip(model.names, means, (1, 2), strict=True):
        assert model.terms()[name] == pytest.approx({"1": rate * mean, name: -rate}, rel=0.05)
        assert model.diffusion()[name][name] == pytest.approx({"1": 1}, rel=0.05)


@pytest.mark.filterwarnings("ignore:the data cannot tell")
@pytest.mark.parametrize("seed", range(3))
def test_logistic_growth_is_found_or_named_as_a_rival(seed):
    x = 2 + simulate(lambda x: -x - x**2 / 2, lambda x: 0.3 * (x + 2), 1, 500, 100, seed)
    model = koopnet.fit(x, DT, names=["x"], stochastic=True)
    assert set(model.terms()["x"]) == {"x", "x**2"} or "from x, x**2 in the drift of x" in model.warnings[0]


def test_a_dictionary_too_small_for_the_diffusion_warns(wells):
    with pytest.warns(KoopnetWarning, match="diffusion of x1 that this generator gives"):
        koopnet.estimate_generator(wells[:50], DT, dictionary=Monomials(3), stochastic=True)
    generator = koopnet.estimate_generator(wells, DT, dictionary=Monomials(6), keep_degree=6, stochastic=True)
    assert generator.diffusion([0.5, 0.1])[0, 0] == pytest.approx(0.49, rel=0.1)


def test_a_constant_variable():
    with pytest.warns(KoopnetWarning):
        model = koopnet.fit(np.column_stack([ornstein_uhlenbeck(10_000), np.full(10_000, 3.0)]), DT, stochastic=True)
    assert model.terms() == {"x1": pytest.approx({"x1": -1}, rel=0.15), "x2": {}}
    assert model.diffusion()["x2"] == {"x1": {}, "x2": {}}


def test_a_fitted_process_spreads_a_point(model):
    dictionary = Dictionary({"x": Monomials(6), "y": Monomials(2)}, model.names)
    run = mpo.evolve_distribution(model, dictionary, mpo.point(dictionary, [1, 1]), 0.1)
    means, variances = mpo.mean_and_variance(dictionary, run.states[0])
    assert [means[1], variances[1]] == pytest.approx([np.exp(-0.2), 0.25 / 4 * (1 - np.exp(-0.4))], rel=0.03)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (ornstein_uhlenbeck(20_000) + np.random.default_rng(1).normal(0, 0.3, 20_000), "measurement noise"),
        (np.round(ornstein_uhlenbeck(20_000) / 0.4) * 0.4, "coarse rounding"),
        (ornstein_uhlenbeck(20_000, rate=20.0), "interval is too long"),
        (np.random.default_rng(0).normal(size=2000).cumsum(), "stands out from the noise"),
        (ornstein_uhlenbeck(600), "uncertain"),
    ],
)
def test_doubts(x, message):
    with pytest.warns(KoopnetWarning):
        model = koopnet.fit(x, DT, stochastic=True)
    assert any(message in warning for warning in model.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_a_timescale_that_measurement_noise_shortens_gets_a_warning(seed):
    x = ornstein_uhlenbeck(20_000, seed)
    clean = koopnet.estimate_generator(x, DT, reversible=True)
    assert not clean.warnings
    assert np.sort(clean.modes().timescales)[-2] == pytest.approx(1, rel=0.15)
    with pytest.warns(KoopnetWarning) as caught:
        koopnet.estimate_generator(x + np.random.default_rng(9).normal(0, 0.3, len(x)), DT, reversible=True)
    assert "measurement noise" in str(caught[0].message)


def test_bad_requests():
    x = ornstein_uhlenbeck(500)
    with pytest.raises(KoopnetError, match="too few"):
        koopnet.fit(x[:5], DT, stochastic=True)
    with pytest.raises(KoopnetError, match="uneven"):
        koopnet.fit(x, np.random.default_rng(0).random(500).cumsum(), stochastic=True)
    with pytest.raises(KoopnetError, match=r"Monomials\(2\)"):
        koopnet.estimate_generator(x, DT, dictionary=Monomials(1), stochastic=True).diffusion(0.0)
    with pytest.raises(KoopnetError, match="keep_degree"):
        koopnet.estimate_generator(x, DT, keep_degree=1, stochastic=True).diffusion(0.0)


def test_cubic_terms_and_the_diffusion_where_not_all_terms_fit_the_frame():
    def drift(x):
        return np.vstack([2 * (x[:4] - x[:4] ** 3), -x[4] - x[4] * x[5] ** 2, -x[5:]])

    x = simulate(drift, lambda x: np.vstack([np.sqrt(0.5 + 0.5 * x[:1] ** 2), 1 + 0 * x[1:]]), 11, 100)
    model = koopnet.fit(x, DT, stochastic=True)
    terms, diffusion = model.terms(), model.diffusion()
    assert model.generator.rank < 150
    assert terms["x2"] == pytest.approx({"x2": 2, "x2**3": -2}, rel=0.1)
    assert terms["x5"] == pytest.approx({"x5": -1, "x5*x6**2": -1}, rel=0.15)
    assert [list(terms[name]) for name in model.names[5:]] == [[name] for name in model.names[5:]]
    varying = {(a, b, term) for a, row in diffusion.items() for b in row for term in row[b] if term != "1"}
    assert varying == {("x1", "x1", "x1**2")}
