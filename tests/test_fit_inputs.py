"""Inputs that are not held, and noise that is not white or of one size. All data are simulated."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter, lsim
from truth import assert_equations, noisy

import koopnet
from koopnet import KoopnetError, KoopnetWarning, systems

T = 0.5 * np.arange(160)
LAG = {"x": {"x": -0.5, "u1": 2}}


def smooth(t):
    return np.sin(0.9 * t) + 0.6 * np.sin(0.31 * t + 1) + 0.3 * np.sin(1.7 * t)


def response(u):
    options = {"t_eval": T, "rtol": 1e-9, "atol": 1e-10, "max_step": 0.25}
    return solve_ivp(lambda t, x: -0.5 * x + 2 * u(t), T[[0, -1]], [0.0], **options).y[0]


def test_a_smooth_input_is_cubic_and_stays_so():
    x = response(smooth)
    model = koopnet.fit(noisy(x, 0.002), T, u=smooth(T), names=["x"])
    assert_equations(model, LAG, 0.003)
    assert "input u1: cubic" in str(model)
    np.testing.assert_allclose(model.simulate([0], T, u=smooth(T))[:, 0], x, atol=0.02)
    assert model.score(x, T, u=smooth(T)) > 0.9999
    np.testing.assert_allclose(model.simulate(x[8:9], T[8::-1], u=smooth(T)[8::-1])[:, 0], x[8::-1], atol=0.05)
    assert model.score(x, T, u=np.where(np.arange(len(T)) == 50, np.nan, smooth(T))) > 0.9999


def test_each_input_has_its_own_interpolation():
    ramps, steps = np.random.default_rng(0).normal(size=(2, len(T)))
    x = sum(
        lsim(([gain], [1, 0.5]), u, T, interp=linear)[1] for gain, u, linear in ((2, ramps, True), (-1, steps, False))
    )
    model = koopnet.fit(x, T, u=np.c_[ramps, steps], names=["x"])
    assert_equations(model, {"x": {"x": -0.5, "u1": 2, "u2": -1}}, 1e-8)
    assert str(model).splitlines()[1:] == ["input u1: linear"]


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_a_given_interpolation_is_kept_and_mid_step_values_fit_as_held():
    x = noisy(response(smooth), 0.01)
    assert_equations(koopnet.fit(x, T, u=smooth(T + 0.25), names=["x"], interpolation="held"), LAG, 0.02)
    assert_equations(koopnet.fit(x, T, u=smooth(T + 0.25), names=["x"]), LAG, 0.02)
    for keywords, cause in (({"u": T, "interpolation": "spline"}, "one of"), ({"interpolation": "cubic"}, "none")):
        with pytest.raises(KoopnetError, match=cause):
            koopnet.fit(x, T, **keywords)


def test_a_switch_stays_held_exact_and_quiet():
    u = np.tile(np.r_[np.zeros(40), np.ones(60)], 3)
    model = koopnet.fit(lfilter([0, 0.1], [1, -0.9], u), 1, u=u, names=["x"])
    assert_equations(model, {"x": {"x": np.log(0.9), "u1": -np.log(0.9)}}, 1e-9)
    assert (len(str(model).splitlines()), model.verdict) == (1, "trusted")


def test_a_dead_time_of_whole_steps_is_exact():
    u = np.r_[np.zeros(10), np.random.default_rng(0).normal(size=len(T) - 10)]
    x = lsim(([2], [1, 0.5]), np.r_[np.zeros(7), u[:-7]], T, interp=False)[1]
    model = koopnet.fit(x, T, u=u, names=["x"])
    assert_equations(model, LAG, 1e-8)
    assert "held, after a dead time of 3.5" in str(model)
    np.testing.assert_allclose(model.forecast(x[:20], T, u)[:, 0], x, atol=1e-6)
    assert model.generator.coefficient("x", "u1") == pytest.approx(2, rel=1e-6)
    assert model.equilibria()[0].state["x"] == pytest.approx(4 * np.r_[np.zeros(7), u[:-7]].mean(), rel=1e-6)
    wanted = lsim(([2], [1, 0.5]), np.r_[np.zeros(7), u[:-7]][:30], T[:30])[1]  # a function is taken as it is
    np.testing.assert_allclose(model.simulate([0], T[:30], u=interp1d(T, u))[:, 0], wanted, atol=1e-4)


def test_a_dead_time_between_steps():
    x = response(lambda t: smooth(max(t - 1.3, 0)))
    model = koopnet.fit(noisy(x, 0.003), T, u=smooth(T), names=["x"])
    assert_equations(model, LAG, 0.01)
    assert float(str(model).rpartition(" ")[2]) == pytest.approx(1.3, abs=0.01)
    np.testing.assert_allclose(model.simulate([0], T, u=smooth)[30:, 0], x[30:], atol=0.03)


def test_a_notch_filter_has_feedthrough_and_its_poles():
    t, u = 0.1 * np.arange(400), np.repeat(np.random.default_rng(0).normal(size=20), 20)
    y = lsim(([1, 0, 9], [1, 1, 9]), u, t)[1]
    model = koopnet.fit(noisy(y, 0.002), t, u=u)
    assert model.equilibria()[0].eigenvalues == pytest.approx([-0.5 + 8.75**0.5 * 1j], rel=0.01)
    np.testing.assert_allclose(model.forecast(y[:30], t, u)[:, 0], y, atol=0.01)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize("law", ["relative", "as of counts"])
def test_noise_that_grows_with_the_signal(law):
    t, rng = np.linspace(0, 30, 150), np.random.default_rng(0)
    n = 1e5 / (1 + 1e4 * np.exp(-0.5 * t))
    model = koopnet.fit(n * rng.lognormal(0, 0.05, 150) if law == "relative" else rng.poisson(n), t, names=["n"])
    assert_equations(model, {"n": {"n": 0.5, "n**2": -5e-6}}, 0.02)
    assert f"noise of n: {law}" in str(model)


def test_coloured_noise_brings_no_terms_and_no_states():
    system = systems.van_der_pol()
    x = np.array([system.trajectory(1500, 0.01, x0=start) for start in ([0.1, 0], [3, 0])])
    model = koopnet.fit(x + 0.03 * uniform_filter1d(np.random.default_rng(0).normal(size=x.shape), 5, axis=1), 0.01)
    assert_equations(model, system.terms, 0.01)
    assert model.hidden_names == ()


def test_an_input_that_is_feedback_is_named():
    t = 0.05 * np.arange(200)
    x = koopnet.Model({"q": {"v": 1}, "v": {"q": -7, "v": -1}}).simulate([1, 0], t)
    with pytest.warns(KoopnetWarning, match="cannot tell"):
        model = koopnet.fit(noisy(x, 0.01), t, u=noisy(x @ [-3, -0.25], 0.01, 1))
    gain = model.diagnostics["dependent_terms"].partition("u1 ≈ ")[2].split()[0]
    assert float(gain) == pytest.approx(-3, rel=0.01)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_a_function_of_a_reading_follows_its_jumps():
    t, u = 0.5 * np.arange(120), np.repeat(np.random.default_rng(0).normal(size=20), 6)
    x = lsim(([1], [1, 0.5]), u, t, interp=False)[1] + 0.8 * u
    both = np.c_[x, x**2]
    model = koopnet.fit(noisy(both, 0.001), t, u=u, dictionary=koopnet.Monomials(2), interpolation="held")
    np.testing.assert_allclose(model.forecast(both[:10], t, u), both, atol=0.03)
    assert model.score(both, t, u=u) > 0.999
    assert model.generator.coefficient("x1", "u1") == pytest.approx(1.4, rel=0.01)
