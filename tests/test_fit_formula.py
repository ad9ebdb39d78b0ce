"""Fitting the user's own formula, against data that SciPy integrates."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Model
from koopnet.cli import main

sys.path.insert(0, str(Path(__file__).parents[1] / "examples" / "benchmarks"))
from formulas import trial

SATURATING = "s' = -V*s/(K + s)"
T = np.linspace(0, 12, 40)


def orbit(rhs, start, t, noise=0.0):
    x = solve_ivp(rhs, t[[0, -1]], start, "DOP853", t, rtol=1e-11, atol=1e-13).y.T
    return x + noise * x.std(axis=0) * np.random.default_rng(0).normal(size=x.shape)


def substrate(t, rate, half, start, noise=0.0):
    return orbit(lambda _, s: -rate * s / (half + s), [start], t, noise)[:, 0]


S = substrate(T, 1.5, 2, 10, 0.005)


def test_values_and_errors_are_those_of_least_squares_on_the_solution():
    s = substrate(t := np.linspace(0, 12, 200), 1.5, 2, 10, 0.005)
    model = koopnet.fit(s, t, names=["s"], equations=SATURATING)
    values, covariance = curve_fit(substrate, t, s, [1.5, 2, 10])
    assert list(model.parameters().values()) == pytest.approx(values[:2], rel=2e-3)
    assert list(model.parameter_errors().values()) == pytest.approx(np.diag(covariance)[:2] ** 0.5, rel=0.1)
    assert model.verdict == "trusted"
    assert Model(str(model)).simulate([10], T) == pytest.approx(model.simulate([10], T), abs=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")  # some draws barely determine a constant
def test_most_random_formulas_in_random_units_need_no_guesses():
    assert sum(bool(trial(seed)["counts"]["right"]) for seed in range(6)) >= 5


def test_a_bound_holds_and_the_rest_is_fitted_around_it():
    with pytest.warns(KoopnetWarning):
        model = koopnet.fit(S, T, names=["s"], equations=SATURATING + "; K > 2.1")
    rate = curve_fit(lambda t, rate, start: substrate(t, rate, 2.1, start), T, S, [1.5, 10])[0][0]
    assert model.parameters() == {"V": pytest.approx(rate, rel=2e-3), "K": 2.1}
    assert "K = 2.1" in model.diagnostics["at_bound"]


def test_what_the_data_cannot_determine_has_an_infinite_error_and_spoils_nothing_else():
    plain = koopnet.fit(S, T, names=["s"], equations=SATURATING)
    with pytest.warns(KoopnetWarning, match="cannot tell the values of a, b:"):
        model = koopnet.fit(S, T, names=["s"], equations="s' = -a*b*s/(K + s)")
    expected = {"a": np.inf, "b": np.inf, "K": plain.parameter_errors()["K"]}
    assert model.parameter_errors() == pytest.approx(expected, rel=0.02)
    assert [*model.standard_errors()["s"].values()] == pytest.approx([plain.parameter_errors()["V"]], rel=0.02)


def test_an_epidemic_from_its_cases_alone():
    t = np.linspace(0, 100, 41)
    cases = orbit(lambda _, x: [-3e-4 * x[0] * x[1], (3e-4 * x[0] - 0.1) * x[1]], [990, 10], t, 0.005)[:, 1]
    cases[[7, 20]] = np.nan
    model = koopnet.fit(cases, t, names=["I"], equations="S' = -b*S*I; I' = b*S*I - g*I")
    assert model.hidden_names == ("S",)
    assert model.parameters() == pytest.approx({"b": 3e-4, "g": 0.1}, rel=0.03)


def test_a_dose_fixes_the_scale_of_a_hidden_state_and_a_guess_settles_which_rate_is_which():
    t, text = np.linspace(0, 24, 30), "A' = -ka*A; C' = ka*A/V - ke*C"
    c = 4 * (np.exp(-0.2 * t) - np.exp(-1.2 * t))
    with pytest.warns(KoopnetWarning, match="cannot tell the values of V:"):
        model = koopnet.fit(c, t, names=["C"], equations=text)
    assert model.standard_errors()["C"]["A"] == np.inf > model.standard_errors()["C"]["C"]
    with pytest.warns(KoopnetWarning, match="others that fit as well"):
        koopnet.fit(c, t, names=["C"], equations=text + "; A(0) = 100")
    model = koopnet.fit(c, t, names=["C"], equations=text + "; A(0) = 100; ka ~ 0.3")
    assert model.parameters() == pytest.approx({"ka": 0.2, "V": 5, "ke": 1.2})


def test_the_search_adds_what_is_missing_beside_a_shared_constant():
    t = np.linspace(0, 15, 100)
    x = orbit(lambda _, x: np.array([-2, 1.2]) * x[0] * x[1] / (0.5 + x[0]) + [1, -0.7 * x[1]], [3, 0.2], t, 0.001)
    model = koopnet.fit(x, t, names=["x", "y"], equations="f = x*y/(K + x); x' = -a*f + ...; y' = b*f + ...")
    assert model.parameters() == pytest.approx({"a": 2, "K": 0.5, "b": 1.2}, rel=0.01)
    assert [len(row) for row in model.terms().values()] == [2, 2]
    assert (model.terms()["x"]["1"], model.terms()["y"]["y"]) == pytest.approx((1, -0.7), rel=0.01)


def test_a_wrapped_angle_driven_by_an_input_in_an_implicit_equation():
    t = np.linspace(0, 10, 120)
    u = np.sin(2 * t) + np.cos(3.3 * t)
    angle = orbit(lambda s, x: [x[1], (np.interp(s, t, u) - 0.2 * x[1] - 8 * np.sin(x[0])) / 2], [0, 6], t, 1e-5)[:, 0]
    text = "J*θ'' + c*θ' + k*sin(θ) = u"
    model = koopnet.fit(np.angle(np.exp(1j * angle)), t, u=u, names=["θ"], input_names=["u"], equations=text)
    assert model.parameters() == pytest.approx({"J": 2, "c": 0.2, "k": 8}, rel=1e-3)
    assert "input u: linear" in repr(model)


def test_a_map_with_a_delay():
    x = [0.3, 0.5]
    for _ in range(60):
        x.append(x[-1] * np.exp(1.2 * (1 - x[-2] / 40)))
    model = koopnet.fit(np.array(x), names=["N"], equations="N[k+1] = N[k]*exp(r*(1 - N[k-1]/K))")
    assert model.discrete
    assert model.parameters() == pytest.approx({"r": 1.2, "K": 40})


def test_a_wrong_formula_is_not_trusted():
    with pytest.warns(KoopnetWarning, match="to search for what it lacks"):
        model = koopnet.fit(S, T, names=["s"], equations="s' = -k*s")
    assert (model.verdict, list(model.diagnostics)) == ("approximate", ["misfit"])
    assert 0.1 < model.parameters()["k"] < 0.4  # the true rate over s runs from 0.125 to 0.75


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"equations": {"s": {"s": 1}}}, "must be text"),
        ({"hidden": 1}, "the equations have 0"),
        ({"stochastic": True, "equations": "s'' = -k*s"}, "no state can be hidden"),
        ({"fixed": {"s": {"s": 1}}}, "no equation ends in"),
        ({"fixed": {"s": {"s": 1}}, "equations": "s' = k*s + ..."}, "both fixed and written"),
        ({"max_terms": 1, "equations": "s' = k*s + m + ..."}, "more terms than max_terms"),
        ({"forbid": ["s"]}, "no equation ends in"),
        ({"discrete": True}, "next values"),
        ({"equations": "S' = -k*S"}, "names of the data: s"),
        ({"equations": "s = a*exp(-k*t)"}, "no equation that gives a rate"),
        ({"equations": "s' = k - k - s"}, "cancels"),
        ({"equations": "s'' = -k*s; s'(1) = 0"}, "no run starts"),
        ({"equations": "s' = -k*t", "y": S, "t": 0.1}, "lone pairs"),
        ({"equations": "s'' = -k*s", "y": S, "t": 0.1}, "lone pairs"),
    ],
)
def test_mistakes_name_their_cause(keywords, cause):
    with pytest.raises(KoopnetError, match=cause):
        koopnet.fit(S, **{"t": T, "names": ["s"], "equations": SATURATING, **keywords})


def test_the_command_takes_text_or_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("assay.csv", np.c_[T, S], delimiter=",", header="time (s),s (mM)", comments="")
    Path("law.txt").write_text(f"# Michaelis and Menten\r\n{SATURATING}\r\nV, K > 0\r\n", "utf-8-sig")
    for given in (SATURATING, "law.txt"):
        assert not main(["fit", "assay.csv", "--equations", given, "--json"])
        assert "1.50" in json.dumps(json.loads(capsys.readouterr().out)["parameters"]["V"])
    assert main(["fit", "assay.csv", "--equations", "lwa.txt"])
    assert "cannot be read as a file" in capsys.readouterr().err
    assert main(["fit", "assay.csv", "--equations", "law.txt", "--save", "law.txt"])


def test_a_variable_in_the_wrong_case_is_pointed_out():
    t = np.linspace(0, 3, 30)
    with pytest.warns(koopnet.KoopnetWarning, match="does s mean the variable S"):
        koopnet.fit(np.exp(-t), t, names=["S"], equations="S' = -k*s*S")


HOURS = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 24])
ORAL = "G' = -ka*G; C' = ka*G/V - ke*C; G(0) = 100"


def bateman(t, ka, ke, volume):
    return 100 / volume * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


@pytest.mark.parametrize("seed", range(3))
def test_rates_that_can_change_places_are_told(seed):
    t = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    x = bateman(t, 0.15, 1.2, 2.5) + np.random.default_rng(seed).normal(0, 0.1, len(t))
    with pytest.warns(koopnet.KoopnetWarning, match="cannot tell these values from others"):
        koopnet.fit(x, t, names=["C"], equations=ORAL)


@pytest.mark.filterwarnings("ignore:the equations fit the data but do not carry over")
def test_the_last_sample_of_a_schedule_is_used():
    x = bateman(HOURS, 1.2, 0.05, 20) + np.random.default_rng(0).normal(0, 0.03, len(HOURS))
    model = koopnet.fit(x, HOURS, names=["C"], equations=ORAL + "; ka > 0.5")
    assert model.parameters()["ke"] == pytest.approx(0.05, rel=0.05)


def test_a_snapshot_that_cannot_be_used_is_told():
    t = np.append(np.linspace(0, 3, 20), 1000)
    with pytest.warns(koopnet.KoopnetWarning, match="leaves out 1 of the snapshots, the first at t = 1000"):
        assert koopnet.fit(np.exp(-t), t).terms() == {"x1": {"x1": pytest.approx(-1)}}


def test_a_dead_time_is_found_on_an_uneven_schedule():
    t = np.array([0, 2, 4, 6, 8, 10, 11, 12, 13, 14, 16, 18, 20, 23, 26, 30, 31, 32, 33, 34, 36, 38, 40, 45, 50, 60.0])
    rise = [np.where(t > start, 1 - np.exp(-0.2 * (t - start)), 0) for start in (14, 34)]
    x = rise[0] - rise[1] + np.random.default_rng(0).normal(0, 0.003, len(t))
    model = koopnet.fit(x, t, u=1.0 * ((t >= 10) & (t < 30)), equations="x1' = k*(u1 - x1)")
    assert "held, after a dead time of 4" in str(model) and model.parameters()["k"] == pytest.approx(0.2, rel=0.02)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_a_searched_fit_far_from_zero_keeps_its_errors_and_prints_enough_digits():
    t = np.linspace(0, 10, 80)
    x = orbit(lambda _, x: 0.8 * x * (1 - x / 5), [0.2], t, 0.006)
    text = "x' = a + b*x + c*x^2 + ..."
    near, far = (koopnet.fit(x + zero, t, names=["x"], equations=text, max_terms=3) for zero in (0, 101325))
    assert far.parameter_errors()["c"] == pytest.approx(near.parameter_errors()["c"], rel=0.2)
    assert Model(str(far)).derivative([101327.5]) == pytest.approx([1], abs=0.02)


def test_a_forecast_allows_for_a_past_that_is_noisier_than_the_fitted_data():
    t = 0.1 * np.arange(250)
    x = orbit(lambda _, x: [x[1], -0.2 * x[1] - x[0]], [2, 0], t)[:, :1]
    noise = np.random.default_rng(1).normal(size=(2, *x.shape))
    model = koopnet.fit(x + 0.003 * noise[0], t, names=["x"], equations="x'' = -k*x - c*x'")
    assert model.forecast((x + 0.03 * noise[1])[:80], t)[80:] == pytest.approx(x[80:], abs=0.02)
