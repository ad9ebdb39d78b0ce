"""Records in which not every state is measured. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import uniform_filter1d
from truth import assert_equations, noisy

import koopnet
from koopnet import KoopnetError, KoopnetWarning, systems

T = 0.1 * np.arange(300)


def orbit(rhs, start, t=T):
    return solve_ivp(lambda t, x: rhs(t, *x), t[[0, -1]], start, "DOP853", t, rtol=1e-11, atol=1e-12).y.T


def van_der_pol(start):
    return systems.van_der_pol().simulate(start, T)


def spring(start=(1, 0), cubic=0.0):
    return orbit(lambda t, x, v: [v, -4 * x - 0.2 * v - cubic * x**3], start)


@pytest.fixture(scope="module")
def model():
    return koopnet.fit(
        [noisy(van_der_pol(x0)[:, 0], 0.01, k) for k, x0 in enumerate(([0.1, 0], [3, 0]))], T, names=["x"]
    )


def test_a_position_alone_gives_a_second_order_equation(model):
    assert (model.names, model.hidden_names, model.verdict) == (("x",), ("x'",), "trusted")
    assert_equations(model, {"x": {"x'": 1}, "x'": {"x": -1, "x'": 1, "x**2*x'": -1}}, 0.01)
    assert str(model).startswith("x'' = -")
    assert model.noise() == {"x": pytest.approx(0.014, rel=0.15)}
    assert model.standard_errors()["x"] == {"x'": 0}


def test_forecast_and_smooth_a_fresh_run(model):
    truth = van_der_pol([-1, 2])
    seen = noisy(truth[:, 0], 0.01, 9)
    seen[[0, 7, 39]] = np.nan
    np.testing.assert_allclose(model.forecast(seen[:40], T), truth[:, :1], atol=0.06)
    np.testing.assert_allclose(model.smooth(seen, T), truth, atol=0.03)
    np.testing.assert_array_equal(model.smooth(pd.DataFrame({"x": seen}), 0.1).shape, truth.shape)
    assert [run.shape for run in model.smooth([seen, seen[:50]], 0.1)] == [(300, 2), (50, 2)]
    assert model.score(truth[:, 0], T) > 0.999


def test_calls_answer_in_the_width_of_the_state_given(model):
    truth = van_der_pol([0.1, 0])
    np.testing.assert_allclose(model.simulate(truth[0], T[:50]), truth[:50], atol=0.02)
    with pytest.warns(KoopnetWarning, match="taken as a run"):
        np.testing.assert_allclose(model.derivative(truth[:, :1]), truth[:, 1:], atol=0.03)
    with pytest.warns(KoopnetWarning, match="nearest point"):
        assert model.simulate([2.9], T).shape == (300, 1)
        assert (model.rhs(0, [1.0]).shape, model.jacobian(0, [1.0]).shape) == ((1,), (1, 1))
        assert model.predict(np.array([[1.0], [-2.0], [0.5]]), 0.1).shape == (3, 1)


def test_the_equilibrium_and_the_generator_have_the_hidden_state(model):
    (rest,) = model.equilibria()
    assert rest.state == {"x": 0, "x'": 0}
    assert rest.eigenvalues == pytest.approx([0.5 + 0.75**0.5 * 1j], abs=0.01)
    assert (rest.frequencies, rest.damping) == (pytest.approx([0.1378], abs=0.002), pytest.approx([-0.5], abs=0.01))
    assert model.generator.coefficient("x", "x'") == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("past", "t", "cause"),
    [
        (np.ones(30), T[:20], "t covers the past and the forecast"),
        (np.ones((30, 3)), T, "rows of x"),
        (np.full(30, np.nan), T, "no values"),
        (np.ones(30), 0.1, "1-D array"),
    ],
)
def test_a_bad_past_names_its_cause(model, past, t, cause):
    with pytest.raises(KoopnetError, match=cause):
        model.forecast(past, t)


def test_a_short_past_and_an_extrapolation_warn():
    linear = koopnet.fit(noisy(spring()[:, 0], 0.005), T)
    with pytest.warns(KoopnetWarning, match="too few to settle"):
        linear.forecast([0.1], T[:3])
    with pytest.warns(KoopnetWarning, match="outside the fitted range"):
        np.testing.assert_allclose(linear.forecast(100 * spring()[:30, 0], T), 100 * spring()[:, :1], atol=0.3)


def test_the_order_is_chosen_or_given():
    def rhs(t, a, v, b, w):
        return [v, -3 * a + b - 0.1 * v, w, 2 * (a - b)]

    runs = [noisy(orbit(rhs, start, 2 * T)[:, 0], 0.005) for start in ([1, 0, 0, 0], [0, 1, -1, 0])]
    found = koopnet.fit(runs, 0.2, names=["a"])
    assert found.terms()["a'''"] == pytest.approx({"a": -4, "a'": -0.2, "a''": -5, "a'''": -0.1}, rel=0.02)
    with pytest.warns(KoopnetWarning, match="options rule out"):
        assert koopnet.fit(runs, 0.2, hidden=0).verdict == "failed"
    assert koopnet.fit(runs, 0.2, hidden=3, max_terms=4).hidden_names == ("x1'", "x1''", "x1'''")
    with pytest.raises(KoopnetError, match="more than these data allow"):
        koopnet.fit(runs, 0.2, hidden=50)


def test_a_population_gets_its_growth_rate():
    def rhs(t, prey, predator):
        return [prey * (1.2 - 0.8 * predator), predator * (0.5 * prey - 0.9)]

    runs = [noisy(orbit(rhs, start)[:, 0], 0.005) for start in ([4, 1], [1, 0.5])]
    truth = {"n": {"n*h1": 1}, "h1": {"1": 1.08, "n": -0.6, "h1": -0.9, "n*h1": 0.5}}
    assert_equations(koopnet.fit(runs, T, names=["n"]), truth, 0.02)


def test_a_column_of_nan_is_a_named_state_with_known_terms():
    def rhs(t, s, i):
        return [-0.5 * s * i, 0.5 * s * i - 0.15 * i]

    truth = [orbit(rhs, start, 2 * T) for start in ([0.99, 0.01], [0.6, 0.05])]
    runs = [noisy(run, 0.005) * [np.nan, 1] for run in truth]
    known = {"fixed": {"I": {"S*I": 0.5}}, "allow": {"S": ["S*I"], "I": ["I"]}}
    found = koopnet.fit(runs, 0.2, names=["S", "I"], **known)
    assert (found.names, found.hidden_names) == (("I",), ("S",))
    assert_equations(found, {"S": {"S*I": -0.5}, "I": {"S*I": 0.5, "I": -0.15}}, 0.01)
    np.testing.assert_allclose(found.smooth(runs[0], 0.2), truth[0], atol=0.005)


def test_a_named_state_without_terms_is_a_derivative():
    found = koopnet.fit(noisy(spring(), 0.005) * [1, np.nan], T, names=["x", "v"])
    assert_equations(found, {"x": {"v": 1}, "v": {"x": -4, "v": -0.2}}, 0.01)


def test_a_function_of_another_column_and_rounding_noise_are_no_states():
    x = spring()[:, 0]
    columns = np.c_[noisy(np.c_[x, 0.3 * x**2 - 2], 0.005), 1e-17 * np.random.default_rng(1).normal(size=len(x))]
    found = koopnet.fit(columns, T, names=list("xyz"))
    assert_equations(found, {"x": {"x'": 1}, "x'": {"x": -4, "x'": -0.2}, "y": {"x*x'": 0.6}, "z": {}}, 0.01)
    assert float(str(found).partition("y = ")[2].split()[0]) == pytest.approx(-2, abs=0.01)
    np.testing.assert_allclose(found.forecast(columns[:40], T), np.c_[x, 0.3 * x**2 - 2, 0 * x], atol=0.005)
    assert found.score(columns * [1, 1, 0], T) > 0.98


@pytest.mark.parametrize("offset", [0.4, 640.0])
def test_a_sensors_offset_is_recognised(offset):
    x = spring([2, 0], cubic=1.5)[:, 0]
    found = koopnet.fit(noisy(x, 0.003) + offset, T, names=["x"])
    assert str(found).splitlines()[0].count("(x - ") == 2
    assert found.equilibria()[0].state["x"] == pytest.approx(offset, abs=1e-3)
    assert found.terms()["x'"]["x**2"] == pytest.approx(4.5 * offset, rel=0.01)
    assert 0 < found.standard_errors()["x'"]["x**2"] < 0.01 * 4.5 * offset
    np.testing.assert_allclose(found.forecast(x[:40] + offset, T)[:, 0], x + offset, atol=0.01)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_a_missing_function_is_no_reason_for_a_hidden_state():
    runs = [orbit(lambda t, a, v: [v, -np.sin(a)], [a, 0], T[:200]) for a in (1, 2, 3)]
    found = koopnet.fit(runs, 0.1, names=["a", "v"]).terms()
    assert found == {"a": pytest.approx({"v": 1}), "v": pytest.approx({"sin(a)": -1})}
    series = koopnet.fit(runs, 0.1, names=["a", "v"], dictionary=koopnet.Monomials(3))
    assert series.hidden_names == ()
    assert series.derivative([1.0, 0.5]) == pytest.approx([0.5, -np.sin(1)], abs=0.15)


def test_shooting_makes_approximate_equations_forecast():
    """The noise is filtered, so single steps are a poor guide to the damping."""
    t = 0.1 * np.arange(500)
    x = np.exp(-0.03 * t) * np.cos(2 * t)
    ripple = 0.03 * uniform_filter1d(uniform_filter1d(np.random.default_rng(0).normal(size=500), 4), 4)
    with pytest.warns(KoopnetWarning, match="approximate"):
        found = koopnet.fit(x + ripple, t, names=["x"])
    assert (found.verdict, found.hidden_names) == ("approximate", ("x'",))
    assert_equations(found, {"x": {"x'": 1}, "x'": {"x": -4.0009, "x'": -0.06}}, 0.03)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_noise_does_not_bias_the_generators_rates():
    x = np.exp(-0.05 * T)[:, None] * np.c_[np.cos(2 * T), np.sin(2 * T)]
    rates = koopnet.fit(noisy(x, 0.05), T).generator.eigenvalues
    assert np.abs(rates - (-0.05 + 2j)).min() < 0.003


def test_a_few_short_runs_do_not_rule_out_hidden_states():
    x = noisy(spring()[:, 0], 0.005)
    assert koopnet.fit([x, x[20:24], x[50:52]], 0.1).hidden_names == ("x1'",)
    with pytest.raises(KoopnetError, match="no values at all"):
        koopnet.fit(x * np.nan, 0.1)


def test_two_positions_get_a_velocity_each():
    def rhs(t, a, v, b, w):
        return [v, -3 * a + b - 0.1 * v, w, 2 * (a - b)]

    runs = [noisy(orbit(rhs, start)[:, ::2], 0.005) for start in ([1, 0, 0, 0], [0, 1, -1, 0])]
    truth = {"a": {"a'": 1}, "b": {"b'": 1}, "a'": {"a": -3, "b": 1, "a'": -0.1}, "b'": {"a": 2, "b": -2}}
    assert_equations(koopnet.fit(runs, 0.1, names=["a", "b"]), truth, 0.02)


def test_options_that_do_not_speak_of_a_hidden_state_leave_it_alone():
    x = noisy(spring(), 0.005) * [1, np.nan]
    assert_equations(koopnet.fit(x, T, threshold=1e-6), {"x1": {"x2": 1}, "x2": {"x1": -4, "x2": -0.2}}, 0.01)
    found = koopnet.fit(x[:, 0], T, hidden=1, graph=[("x1", "x1")])
    assert_equations(found, {"x1": {"x1'": 1}, "x1'": {"x1": -4, "x1'": -0.2}}, 0.01)
    with pytest.raises(KoopnetError, match="definition of its derivative"):
        koopnet.fit(x[:, 0], T, hidden=1, fixed={"x1": {"x1'": 2}})


def test_a_thinned_record_keeps_its_own_interval():
    t = 0.002 * np.arange(20_000)
    truth = np.exp(-0.05 * t)[:, None] * np.c_[np.cos(t), -np.sin(t) - 0.05 * np.cos(t)]
    found = koopnet.fit(truth * [1, np.nan], 0.002, dictionary=koopnet.Monomials(1))
    with pytest.warns(KoopnetWarning, match="steps of 0.002"):
        np.testing.assert_allclose(found.derivative(truth[:2000, :1]), truth[:2000, 1:], atol=1e-3)


def test_a_rough_function_of_coarse_data_is_not_trusted():
    t = 0.9 * np.arange(120)
    x = 2 * np.cos(t) * np.exp(-0.005 * t)
    with pytest.warns(KoopnetWarning, match="leaves 1.% of its spread"):
        koopnet.fit(noisy(np.c_[x, np.abs(x)], 0.001), t)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_a_quick_variable_in_small_units_is_not_rounding_noise():
    t = 0.2 * np.arange(100)
    x = np.exp(-0.1 * t)[:, None] * np.c_[1e5 + 0 * t, 1e-9 * np.cos(6 * t), 1e-9 * np.sin(6 * t)]
    assert koopnet.fit(x, t).terms()["x3"] == pytest.approx({"x2": 6, "x3": -0.1})


def test_no_terms_cancel_through_a_conserved_total():
    def rhs(t, s, i):
        return [-0.5 * s * i, 0.5 * s * i - 0.15 * i]

    runs = [1000 * noisy(orbit(rhs, start, 2 * T), 0.005) for start in ([0.99, 0.01], [0.6, 0.2])]
    found = koopnet.fit([np.c_[run, 1000 - run.sum(axis=1)] for run in runs], 0.2, names=list("SIR"))
    assert "R = 1000 - S - I" in str(found)
    assert found.terms()["I"] == pytest.approx({"S*I": 5e-4, "I": -0.15}, rel=0.01)
    assert found.terms()["R"]["I"] == pytest.approx(0.15, rel=0.01)
