"""Prior knowledge may name any term that the search can find, and switches nothing else off."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter, lsim
from truth import assert_equations, flat, noisy

import koopnet
from koopnet import KoopnetWarning, Model
from koopnet.dictionary.expressions import number, product, total, variable
from koopnet.statespace.model.prior import Prior

T = 0.1 * np.arange(150)


def orbit(rhs, start, t=T):
    return solve_ivp(lambda s, x: rhs(s, *x), t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T


POSITION = noisy(orbit(lambda t, x, v: [v, -4 * x - 0.2 * v], [1, 0])[:, 0], 0.003)
SPRING = {"x": {"x'": 1}, "x'": {"x": -4, "x'": -0.2}}
SUBSTRATE = [orbit(lambda t, s: [0.6 - 1.5 * s / (0.3 + s)], [start], T[:60]) for start in (0.02, 2.0, 4.0)]
SWING = noisy(orbit(lambda t, a, w: [w, -3 * np.sin(a) - 0.2 * w], [2.5, 0]), 0.003)
PENDULUM = {"a": {"w": 1}, "w": {"sin(a)": -3, "w": -0.2}}


def of_position(**given):
    return koopnet.fit(POSITION, T, names=["x"], dictionary=koopnet.Monomials(3), **given)


def test_options_that_rule_nothing_out_change_nothing():
    plain, model = of_position(), of_position(threshold=0, forbid=[], fixed={}, allow={}, conserve=[])
    assert_equations(model, SPRING, 0.01)
    assert (model.terms(), model.trace) == (plain.terms(), plain.trace)


@pytest.mark.parametrize(
    "given",
    [
        {"forbid": ["x**3", "sin(x)"], "max_terms": 4, "threshold": 0.1, "graph": [("x", "x")]},
        {"allow": ["x", "x'", "x**3"]},
        {"allow": {"x'": ["x", "x'", "x*x'"]}},
        {"fixed": {"x'": {"x": -4}}},
        {"fixed": SPRING},
    ],
)
def test_a_hidden_state_is_found_beside_knowledge_and_may_be_named_in_it(given):
    assert_equations(of_position(**given), SPRING, 0.01)


def test_a_list_without_the_derivative_rules_the_hidden_state_out_and_the_trace_says_so():
    with pytest.warns(KoopnetWarning, match="the options rule out"):
        model = koopnet.fit(POSITION, T, names=["x"], allow=["x", "x**3"])
    assert model.hidden_names == ()
    assert "hidden states: skipped" in model.trace


@pytest.mark.parametrize("given", [{"allow": ["w", "a", "sin(a)"]}, {"fixed": {"w": {"sin(a)": -3}}}])
def test_a_sine_may_be_allowed_or_fixed(given):
    assert flat(koopnet.fit(SWING, T, names=["a", "w"], **given).terms()) == pytest.approx(flat(PENDULUM), rel=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_a_forbidden_function_is_forbidden_with_any_constants():
    model = koopnet.fit(SWING[:60], T[:60], names=["a", "w"], forbid=["sin(a)"])
    assert not [term for _, term in flat(model.terms()) if term.startswith("sin(") and "*sin" not in term]
    assert model.derivative([1.0, 0.0]) == pytest.approx([0, -3 * np.sin(1)], abs=0.1)


@pytest.mark.parametrize(
    "given", [{"forbid": ["s**5"]}, {"allow": ["1", "s", "s/(s + K)"]}, {"allow": ["1", "s/(0.3 + s)"]}]
)
def test_a_quotient_is_found_beside_a_ban_or_from_a_list(given):
    model = koopnet.fit(SUBSTRATE, 0.1, names=["s"], **given)
    assert len(model.terms()["s"]) == 2
    assert model.derivative([30.0]) == pytest.approx(0.6 - 45 / 30.3, rel=1e-5)


def test_the_terms_of_a_fit_can_be_given_back_as_they_are_spelled():
    found = koopnet.fit(SUBSTRATE, 0.1, names=["s"]).terms()
    assert koopnet.fit(SUBSTRATE, 0.1, names=["s"], allow=found).terms()["s"] == pytest.approx(found["s"], rel=1e-6)


def test_a_listed_term_may_have_a_form_that_the_search_does_not_know():
    runs = [orbit(lambda t, s: [1 - 2 * np.arctan(3 * s)], [start], T[:40]) for start in (-2.0, 3.0)]
    model = koopnet.fit(runs, 0.1, names=["s"], allow=["1", "s", "atan(k*s)"])
    assert model.derivative([30.0]) == pytest.approx(1 - 2 * np.arctan(90), rel=1e-5)


@pytest.mark.parametrize("given", [{"hidden": 1}, {"forbid": ["x[-1]**2"]}])
def test_a_map_with_a_delay_gets_terms_beyond_polynomials(given):
    x = [0.3, 0.5]
    for _ in range(100):
        x.append(x[-1] * np.exp(1.2 * (1 - x[-2])))
    model = koopnet.fit(np.array(x), names=["x"], discrete=True, **given)
    assert len(model.terms()["x"]) == 1
    assert model.predict([2.0, 5.0], 1)[0] == pytest.approx(2 * np.exp(-4.8), rel=1e-5)


def test_a_sensor_with_feedthrough_does_not_rule_out_other_terms():
    u = np.repeat(np.random.default_rng(0).normal(0, 2, 30), 5)
    truth = Model("x' = u - 3*tanh(x)", input_names=["u"]).simulate([0], T, u=u[:, None])[:, 0] + 0.5 * u
    model = koopnet.fit(noisy(truth, 0.001), T, u=u, names=["x"])
    assert any("tanh" in term or "exp" in term for term in model.terms()["x"])
    np.testing.assert_allclose(model.forecast(truth[:5], T, u)[:, 0], truth, atol=0.01)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_feedthrough_is_kept_beside_knowledge_unless_it_brings_a_forbidden_term():
    u = np.repeat(np.random.default_rng(0).normal(size=15), 10)
    y = lsim(([2], [1, 0.5]), u, T, interp=False)[1] + 0.8 * u
    model = koopnet.fit(noisy(y, 0.001), T, u=u, names=["y"], forbid=["y**2"])
    np.testing.assert_allclose(model.forecast(y[:5], T, u)[:, 0], y, atol=0.01)
    model = koopnet.fit(noisy(y, 0.001), T, u=u, names=["y"], allow=["y"])
    assert set(model.terms()["y"]) <= {"y"}


EPIDEMIC = noisy(orbit(lambda t, s, i, r: [-2 * s * i, 2 * s * i - 0.5 * i, 0.5 * i], [0.95, 0.05, 0], T[:100]), 0.01)


def test_a_conserved_sum_ties_the_constants_of_a_formula():
    text = "S' = -a*S*I; I' = b*S*I - g*I; R' = h*I"
    model = koopnet.fit(EPIDEMIC, 0.1, names=list("SIR"), equations=text, conserve="S + I + R")
    tied = koopnet.fit(EPIDEMIC, 0.1, names=list("SIR"), equations=text.replace("b*", "a*").replace("h*", "g*"))
    for found, wanted in ((model.parameters(), tied.parameters()), (model.parameter_errors(), tied.parameter_errors())):
        assert found == pytest.approx(wanted | {"b": wanted["a"], "h": wanted["g"]}, rel=1e-3)
    assert model.parameters()["b"] == pytest.approx(2, rel=0.02)


@pytest.mark.filterwarnings("ignore:the data cannot tell some terms apart")
def test_an_open_equation_balances_what_a_formula_takes_from_a_sum():
    text = "S' = -b*S*I; I' = b*S*I - g*I; R' = ..."
    model = koopnet.fit(EPIDEMIC, 0.1, names=list("SIR"), equations=text, conserve="S + I + R")
    assert model.terms()["R"] == pytest.approx({"I": model.parameters()["g"]})
    assert model.parameters()["g"] == pytest.approx(0.5, rel=0.02)


def paths(text, seed=0):
    return Model(text, diffusion=0.5).simulate([1.0], 0.1 * np.arange(400), paths=40, seed=seed)


@pytest.mark.parametrize(
    ("truth", "text", "wanted"),
    [
        ("x' = x - x**3", "x' = a*x - b*x^3", {"a": 1, "b": 1}),
        ("x' = x - x**3", "x' = a*x + ...", {"a": 1}),
        ("x' = -1.5*tanh(2*x)", "x' = -a*tanh(b*x)", {"a": 1.5, "b": 2}),
    ],
)
def test_the_formula_of_a_drift_is_fitted_within_its_errors(truth, text, wanted):
    model = koopnet.fit(paths(truth), 0.1, names=["x"], equations=text, stochastic=True)
    for name, value in wanted.items():
        assert abs(model.parameters()[name] - value) < 3 * model.parameter_errors()[name] < 0.6 * value
    assert model.diffusion()["x"]["x"] == pytest.approx({"1": 0.5}, rel=0.05)


def test_a_wrong_formula_of_a_drift_is_not_trusted():
    with pytest.warns(KoopnetWarning, match="cannot express"):
        koopnet.fit(paths("x' = x - x**3"), 0.1, names=["x"], equations="x' = -a*x", stochastic=True)


def driven(weights, delay=0):
    """x[k+1] = Σ weights[j] x[k − j] + u[k − delay], read with noise, and its input."""
    u = np.random.default_rng(0).normal(size=400)
    x = lfilter([0] * (delay + 1) + [1], np.append(1, -np.array(weights)), u)
    return {"x": noisy(x, 0.003), "u": u, "names": ["x"], "input_names": ["u"], "discrete": True}


def test_a_fixed_delay_does_not_end_the_search_for_longer_ones():
    model = koopnet.fit(**driven([0.5, -0.3, 0.5]), fixed={"x": {"x[-1]": -0.3}})
    assert model.terms()["x"] == pytest.approx({"x": 0.5, "x[-1]": -0.3, "x[-2]": 0.5, "u": 1}, abs=0.005)


def test_a_fixed_derivative_does_not_end_the_search_for_higher_ones():
    x = noisy(orbit(lambda t, x, v, a: [v, a, -1.2 * x - 4.06 * v - 0.5 * a], [1, 0, -2])[:, 0], 0.001)
    model = koopnet.fit(x, T, names=["x"], dictionary=koopnet.Monomials(1), fixed={"x": {"x'": 1}})
    assert model.terms()["x''"] == pytest.approx({"x": -1.2, "x'": -4.06, "x''": -0.5}, rel=0.02)


@pytest.mark.parametrize("hidden", [None, 3])
def test_a_long_delay_that_is_allowed_by_name_is_tried(hidden):
    model = koopnet.fit(**driven([0.5], delay=3), allow=["x", "u[-3]"], hidden=hidden)
    assert model.terms()["x"] == pytest.approx({"x": 0.5, "u[-3]": 1}, abs=0.005)


def test_a_bracket_cannot_bring_back_a_forbidden_term():
    dictionary = koopnet.Dictionary(koopnet.Monomials(2), ["x", "v"])
    prior = Prior(dictionary, 2, forbidden=frozenset({(1, ((1, 1),))}))
    bracket = total(number(1), product(number(-1), variable(1)))
    assert [prior.permits_product(i, (), [bracket]) for i in (0, 1)] == [True, False]


def epidemic(equations):
    return koopnet.fit(EPIDEMIC, 0.1, names=["S", "I", "R"], conserve="S + I + R", equations=equations)


def test_a_constant_that_a_sum_ties_keeps_its_bounds():
    with pytest.warns(KoopnetWarning):
        model = epidemic("S' = -a*S*I; I' = 2*b*S*I - g*I; R' = g*I; 0 < b < 0.9")
    assert model.parameters()["b"] == pytest.approx(0.9)
    assert "at_bound" in model.diagnostics or model.verdict == "failed"


@pytest.mark.filterwarnings("ignore:the data cannot tell some terms apart")
@pytest.mark.parametrize("rest", ["I' = b*S*I - g*I + ...; R' = g*I", "I' = b*S*I - g*I; R' = ..."])
def test_a_sum_holds_beside_an_open_equation_and_leaves_all_determined(rest):
    model = epidemic("S' = -a*S*I; " + rest)
    assert model.parameters() == pytest.approx({"a": 2, "b": 2, "g": 0.5}, rel=0.03)
    assert np.isfinite(model.covariance().to_numpy()).all()


def test_a_random_drift_reports_bounds_and_flat_directions_as_a_flow_does():
    kicks = np.random.default_rng(0).normal(size=(10, 300))
    paths = list(lfilter([0.3], [1, -np.exp(-0.1)], kicks)[:, :, None])
    with pytest.warns(KoopnetWarning):
        bounded = koopnet.fit(paths, 0.1, names=["x"], stochastic=True, equations="x' = -a*x; 0 < a < 0.8")
    assert "at_bound" in bounded.diagnostics
    with pytest.warns(KoopnetWarning):
        flat = koopnet.fit(paths, 0.1, names=["x"], stochastic=True, equations="x' = -a*b*x")
    assert flat.parameter_errors() == {"a": np.inf, "b": np.inf}
    assert flat.standard_errors()["x"]["x"] == pytest.approx((2 / 300) ** 0.5, rel=0.3)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"equations": "a' = w + ...; w' = -k*sin(a)", "forbid": {"w": ["w"]}}, "forbid= speaks of the equation of w"),
        ({"allow": ["w/(w + K)"], "dictionary": koopnet.Monomials(1) + koopnet.Fourier(1)}, "monomial bases"),
        ({"x": SWING * [1, np.nan], "fixed": {"a'": {"a": -3}}}, "cannot name a derivative"),
        ({"x_dot": SWING, "t": None, "fixed": {"a'": {"a": -3}}}, "which the fixed terms need"),
        ({"y": SWING, "t": 0.1, "hidden": 1}, "lone pairs"),
    ],
)
def test_knowledge_that_cannot_be_used_is_refused(given, cause):
    given = {"x": SWING, "t": T, **given}
    with pytest.raises(koopnet.KoopnetError, match=cause):
        koopnet.fit(given.pop("x"), given.pop("t"), names=["a", "w"], **given)
