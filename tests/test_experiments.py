"""The classical fit of a formula, against closed forms that SciPy fits, and against certified values."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, curve_fit, least_squares, minimize

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Model

CERTIFIED = Path(__file__).parents[2] / "shared" / "data" / "certified"
HOURS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
ORAL = "G' = -ka*G; C' = ka*G/V - ke*C; G(0) = 100; C(0) = 0; ka > ke"
T = np.linspace(0, 5, 12)
QUICK = settings(max_examples=10, deadline=None, derandomize=True, database=None)


def normal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def oral(t, ka, volume, ke, dose=100):
    return dose * ka / volume / (ka - ke) * (np.exp(-ke * t.clip(0)) - np.exp(-ka * t.clip(0)))


def values(model):
    return list(model.parameters().values())


def errors(model):
    return list(model.parameter_errors().values())


BLOOD = oral(HOURS, 1.2, 20, 0.15) + 0.1 * normal(10)
DECAY = 3 * np.exp(-0.7 * T) + 0.05 * normal(12)


@pytest.fixture(scope="module")
def dosed():
    return koopnet.fit(BLOOD, HOURS, names=["C"], equations=ORAL + "; half_life = log(2)/ke")


def test_values_errors_and_likelihood_are_those_of_the_textbook(dosed):
    best, covariance = curve_fit(oral, HOURS, BLOOD, [1, 20, 0.1])
    residuals, deviations = BLOOD - oral(HOURS, *best), np.diag(covariance) ** 0.5
    assert values(dosed) == pytest.approx([*best, np.log(2) / best[2]], rel=1e-5)
    assert errors(dosed) == pytest.approx([*deviations, np.log(2) / best[2] ** 2 * deviations[2]], rel=1e-3)
    assert dosed.covariance().to_numpy() == pytest.approx(covariance, rel=1e-3)
    assert dosed.log_likelihood == pytest.approx(stats.norm.logpdf(residuals, 0, np.mean(residuals**2) ** 0.5).sum())
    assert dosed.aic == pytest.approx(8 - 2 * dosed.log_likelihood)
    assert dosed.noise()["C"] == pytest.approx((residuals @ residuals / 7) ** 0.5)
    assert dosed.verdict == "trusted"


def test_intervals_are_those_of_the_profile_and_follow_a_derived_quantity(dosed):
    def squares(ke):
        return 2 * least_squares(lambda p: oral(HOURS, *p, ke) - BLOOD, [1, 20]).cost

    best = dosed.parameters()["ke"]
    limit = squares(best) * (1 + stats.f.ppf(0.9, 1, 7) / 7)
    ends = np.array([brentq(lambda ke: squares(ke) - limit, best, far) for far in (0.05, 0.3)])
    assert np.subtract(dosed.intervals(0.9)["ke"], best) == pytest.approx(ends - best, rel=0.01)
    assert dosed.intervals(0.9)["half_life"] == pytest.approx(np.log(2) / ends[::-1], rel=2e-3)


def test_the_band_of_a_straight_line_is_that_of_linear_regression():
    y, ahead = 1 + 2 * T + 0.3 * normal(12), np.append(T, [7, 10])
    model, design = koopnet.fit(y, T, names=["y"], equations="y' = slope"), np.vander(ahead, 2)
    line, squares = np.linalg.lstsq(design[:12], y)[:2]
    leverage = np.sum(design @ np.linalg.inv(design[:12].T @ design[:12]) * design, axis=1)
    reach = stats.t.ppf(0.975, 10) * np.sqrt(squares / 10 * leverage)
    low, high = model.bands(y, ahead)
    assert (low[:, 0], high[:, 0]) == (pytest.approx(design @ line - reach), pytest.approx(design @ line + reach))


def test_bands_of_a_searched_model_cover_the_noiseless_course():
    t, true = np.linspace(0, 30, 300), Model("x' = y; y' = -x - 0.1*y")
    model = koopnet.fit(true.simulate([2, 0], t) + 0.05 * normal((300, 2)), t, names=["x", "y"])
    course = true.simulate([0, 1.5], t[:100])
    bands = np.array([model.bands(course[:10] + 0.05 * normal((10, 2), seed), t[:100]) for seed in range(30)])
    assert 0.88 < np.mean((bands[:, 0] < course) & (course < bands[:, 1])) < 0.995
    assert np.mean(bands[:, 1] - bands[:, 0]) < 0.07


def test_doses_first_values_from_inputs_and_constants_of_each_run(tmp_path):
    t, doses, volumes = np.append(HOURS, [25, 27, 30, 40]), [100, 50, 80], [20, 30, 25]

    def course(t, dose, volume):
        return sum(oral(t - at, 1.2, volume, 0.15, share * dose) for at, share in ((0, 1), (10, 0.5), (24, 0.5)))

    runs = [course(t, *own) for own in zip(doses, volumes, strict=True)]
    text = "G' = -ka*G; A' = ka*G - ke*A; C = A/V; G(0) = dose; A(0) = 0; G(10, 24) += dose/2; each(V); ka > ke"
    model = koopnet.fit(runs, t, u=doses, names=["C"], input_names=["dose"], equations=text)
    assert model.parameters() == pytest.approx({"ka": 1.2, "ke": 0.15, "V[1]": 20, "V[2]": 30, "V[3]": 25})
    model.save(tmp_path / "doses.koopnet")
    loaded, other = koopnet.load(tmp_path / "doses.koopnet"), course(t, 70, 40)
    assert repr(loaded) == repr(model)
    assert loaded.forecast(runs[1][:1], t, [50])[:, 0] == pytest.approx(runs[1])
    assert loaded.forecast(other[:3], t, [70])[:, 0] == pytest.approx(other, rel=1e-5)
    assert loaded.score(other, t, u=[70]) == pytest.approx(1)
    with pytest.raises(KoopnetError, match=r"needed, to settle V"):
        loaded.forecast(None, t, [70])


def test_a_saved_fit_keeps_its_intervals_and_bands(dosed, tmp_path):
    dosed.save(tmp_path / "oral.koopnet")
    loaded = koopnet.load(tmp_path / "oral.koopnet")
    assert (loaded.intervals(), loaded.aic) == (dosed.intervals(), dosed.aic)
    assert np.array_equal(loaded.bands(None, [0, 1, 50]), dosed.bands(None, [0, 1, 50]))
    assert "95% band" in loaded._repr_html_()


def test_rows_of_another_experiment_overrule_the_first_values(dosed):
    other = oral(HOURS, *values(dosed)[:3], dose=300)
    with pytest.warns(KoopnetWarning, match="do not follow from the formula's first values"):
        assert dosed.forecast(other[:4], HOURS)[:, 0] == pytest.approx(other, rel=1e-3)


def test_an_observation_equation_runs_and_reads_back():
    t = np.linspace(0, 6, 15)
    seen = 2 * (x := np.exp(-0.8 * t)) / (0.3 + x)
    model = koopnet.fit(seen, t, names=["y"], equations="x' = -k*x; y = top*x/(K + x); x(0) = 1")
    assert model.parameters() == pytest.approx({"k": 0.8, "top": 2, "K": 0.3})
    assert model.simulate([0, 1], t) == pytest.approx(np.c_[seen, x])
    assert model.derivative([2 / 1.3, 1]) == pytest.approx([-0.8 * 0.6 / 1.3**2, -0.8])
    assert Model(str(model)).simulate([1, 0], t) == pytest.approx(np.c_[x, seen], rel=1e-4)


def test_replicates_and_runs_that_measure_different_columns_come_from_a_long_table():
    t = np.repeat([0.5, 1, 2, 4], 3)
    a, b = np.exp(-0.6 * t) + 0.01 * normal(12), 1 - np.exp(-0.6 * t) + 0.01 * normal(12, 1)
    table = pd.concat(
        [pd.DataFrame({"subject": 1, "time": t, "A": a}), pd.DataFrame({"subject": 2, "time": t, "B": b})]
    )
    model = koopnet.fit(table, equations="A' = -k*A; B' = k*A; A(0) = 1; B(0) = 0", noise=0.01)
    best = least_squares(lambda k: np.append(np.exp(-k * t) - a, 1 - np.exp(-k * t) - b) / 0.01, [1.0])
    assert (*values(model), *errors(model)) == pytest.approx((best.x[0], 1 / np.linalg.norm(best.jac)), rel=1e-4)


@pytest.mark.parametrize("law", ["relative", "counts", "limit", "given"])
def test_each_law_of_noise_maximises_its_own_density(law):
    mean, text = 200 * np.exp(-0.9 * T), "y' = -k*y; y(0) = start"
    y, noise, density = {
        "relative": (mean * np.exp(0.2 * normal(12)), law, lambda y, f, s: stats.lognorm.logpdf(y, s, scale=f)),
        "counts": (np.random.default_rng(1).poisson(mean), law, lambda y, f, s: stats.poisson.logpmf(y, f)),
        "given": (mean + (1 + T) * normal(12), 1 + T, lambda y, f, s: stats.norm.logpdf(y, f, 1 + T)),
        "limit": (
            mean + 5 * normal(12),
            "constant",
            lambda y, f, s: np.where(y <= 15, stats.norm.logcdf(15, f, s), stats.norm.logpdf(y, f, s)),
        ),
    }[law]
    model = koopnet.fit(y, T, names=["y"], equations=text + "; limit(y) = 15" * (law == "limit"), noise=noise)
    best = minimize(lambda p: -density(y, np.exp(p[1] - p[0] * T), np.exp(p[2])).sum(), [0.9, np.log(200), 0], tol=1e-9)
    assert values(model) == pytest.approx([best.x[0], np.exp(best.x[1])], rel=1e-4)
    assert model.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_relative_noise_is_found_unasked_and_a_zero_before_the_dose_does_no_harm():
    t = np.concatenate([[0], HOURS, [36, 48, 60]])
    model = koopnet.fit(oral(t, 1.2, 20, 0.15) * np.exp(0.1 * normal(14)), t, names=["C"], equations=ORAL)
    assert "noise of C: relative" in repr(model)
    assert model.parameters()["ke"] == pytest.approx(0.15, rel=0.02)


def test_an_outlier_is_left_out_and_named_unless_the_noise_is_given():
    spiked = np.where(np.arange(12) == 4, 1e4, DECAY)
    with pytest.warns(KoopnetWarning, match=r"were left out: y at t = 1\.818"):
        model = koopnet.fit(spiked, T, names=["y"], equations="y' = -k*y")
    best = curve_fit(lambda t, k, a: a * np.exp(-k * t), np.delete(T, 4), np.delete(DECAY, 4))[0]
    assert values(model) == pytest.approx(best[:1], rel=1e-4)
    with pytest.warns(KoopnetWarning) as caught:
        koopnet.fit(spiked, T, names=["y"], equations="y' = -k*y", noise=0.05)
    assert "left out" not in str(caught[0].message)


def test_stiff_reactions_over_nine_decades_of_time():
    def rates(_, x):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    t = np.geomspace(1e-4, 1e5, 20)
    x = solve_ivp(rates, (0, 1e5), [1, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-16).y.T
    text = "A' = c*B*C - a*A; B' = a*A - c*B*C - b*B^2; C' = b*B^2; A(0) = 1; B(0) = 0; C(0) = 0"
    model = koopnet.fit(x, t, names=["A", "B", "C"], equations=text)
    assert model.parameters() == pytest.approx({"a": 0.04, "b": 3e7, "c": 1e4}, rel=1e-6)


def test_a_lag_time_has_the_values_and_errors_of_its_closed_form():
    def lagged(t, ka, lag, volume, ke):
        return oral(t - lag, ka, volume, ke)

    blood = lagged(HOURS, 1.2, 0.7, 20, 0.15) + 0.03 * normal(10, 1)
    model = koopnet.fit(blood, HOURS, names=["C"], equations=ORAL.replace("ka*G", "ka*G*step(t - lag)"))
    best, covariance = curve_fit(lagged, HOURS, blood, [1.2, 0.7, 20, 0.15])
    assert values(model) + errors(model) == pytest.approx([*best, *np.diag(covariance) ** 0.5], rel=1e-3)


def test_a_dead_time_is_fitted_with_its_error():
    def pulse(t, a, b, late):
        return b / a * (np.exp(-a * (t - 8 - late).clip(0)) - np.exp(-a * (t - 2 - late).clip(0)))

    t = np.arange(0, 16, 0.5)
    y = pulse(t, 0.5, 1, 1.2) + 0.02 * normal(32)
    model = koopnet.fit(
        y,
        t,
        u=1.0 * ((t >= 2) & (t < 8)),
        names=["y"],
        equations="x' = u1 - a*x; y = b*x; x(0) = 0",
        interpolation="held",
    )
    best, covariance = curve_fit(pulse, t, y, [0.5, 1, 1.2])
    assert list(model.parameters()) == ["a", "b", "dead time of u1"]
    assert values(model) + errors(model) == pytest.approx([*best, *np.diag(covariance) ** 0.5], rel=0.02)


def test_a_hidden_first_value_says_nothing_of_a_run_on_a_later_clock():
    t = np.append(0, HOURS)
    runs = [oral(t, 1.2, 20, 0.15), oral(t, 1.2, 20, 0.15, dose=60)]
    model = koopnet.fit(runs, [t, t + 168], names=["C"], equations=ORAL.replace("C(0) = 0; ka > ke", "ka > 0.5"))
    assert values(model) == pytest.approx([1.2, 20, 0.15])


def test_seven_values_show_a_smooth_misfit():
    t = np.array([0.0, 1, 2, 3, 4, 6, 8])
    with pytest.warns(KoopnetWarning, match="follow a pattern"):
        koopnet.fit(10 * np.exp(-0.3 * t), t, names=["A"], equations="A' = -k")


def test_one_solution_does_not_shadow_a_random_map():
    x = [20.0]
    for kick in 0.05 * normal(24, 2):
        x.append(x[-1] * np.exp(2.8 * (1 - x[-1] / 100) + kick))
    with pytest.warns(KoopnetWarning, match="random error of its own"):
        model = koopnet.fit(np.array(x), names=["N"], equations="N[k+1] = N[k]*exp(r*(1 - N[k]/K))")
    assert abs(model.parameters()["r"] - 2.8) < 2 * model.parameter_errors()["r"]


def test_deviations_of_a_frame_must_line_up_with_its_rows():
    frame, text = pd.DataFrame({"time": T, "y": DECAY}), "y' = -k*y"
    wanted = koopnet.fit(DECAY, T, names=["y"], equations=text, noise=0.05 + 0.01 * T)
    assert errors(koopnet.fit(frame, equations=text, noise=0.05 + 0.01 * frame.time)) == pytest.approx(errors(wanted))
    with pytest.raises(KoopnetError, match="would not line up"):
        koopnet.fit(frame[::-1], equations=text, noise=0.05 + 0.01 * T[::-1])


def test_a_bound_between_unknowns_holds_where_the_data_press_against_it():
    x = np.c_[DECAY, 3 * np.exp(-0.5 * T) + 0.05 * normal(12, 1)]
    with pytest.warns(KoopnetWarning, match="ends at a bound, a = b|misfit"):
        model = koopnet.fit(x, T, names=["p", "q"], equations="p' = -a*p; q' = -b*q; a < b", noise=0.2)
    best = least_squares(lambda p: (p[1:] * np.exp(-p[0] * T[:, None]) - x).ravel(), [1, 1, 1]).x[0]
    assert values(model) == pytest.approx([best, best], rel=1e-4)


def test_an_interval_is_open_where_the_data_give_only_a_limit():
    t = np.arange(2.0, 12)
    with pytest.warns(KoopnetWarning):
        model = koopnet.fit(oral(t, 30, 20, 0.15) + 0.05 * normal(10, 2), t, names=["C"], equations=ORAL)
    low, high = model.intervals()["ka"]
    assert 1 < low < 30 and high == np.inf


def test_process_error_comes_in_where_the_data_demand_it_and_is_told():
    x, kicks = [1.0], 0.1 * normal(400)
    for kick in kicks:
        x.append(x[-1] * np.exp(-0.1) + kick)
    with pytest.warns(KoopnetWarning):
        model = koopnet.fit(np.array(x), 0.1, names=["x"], equations="x' = -k*x")
    assert "demand process error" in repr(model)
    assert model.parameters()["k"] == pytest.approx(1, rel=0.4)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_short_records_are_judged_by_their_residuals_and_compared_in_a_table():
    t = np.linspace(0, 10, 16)
    curves = [np.exp(np.log(0.01) * np.exp(-0.6 * t)) + 0.004 * normal(16, seed) for seed in range(8)]
    texts = {"logistic": "y' = r*y*(1 - y/K)", "Gompertz": "y' = r*y*log(K/y)"}
    fits = [{name: koopnet.fit(y, t, names=["y"], equations=text) for name, text in texts.items()} for y in curves]
    assert [own["Gompertz"].verdict for own in fits] == ["trusted"] * 8
    assert all("pattern" in own["logistic"].diagnostics for own in fits)
    table = koopnet.compare(fits[0])
    assert list(table.index) == ["Gompertz", "logistic"]
    assert table.loc["Gompertz", "aicc"] == pytest.approx(fits[0]["Gompertz"].aic + 2 * 4 * 5 / 11)
    assert table["weight"].iloc[0] > 0.99


@QUICK
@given(
    st.sampled_from([0.0, -40.0, 273.15, 101325.0]), st.integers(-6, 6), st.integers(-6, 6), st.sampled_from([0, 2e3])
)
def test_errors_depend_on_no_zero_and_no_unit(zero, size, speed, epoch):
    plain = koopnet.fit(DECAY + 2, T, names=["y"], equations="y' = k*(rest - y)")
    unit, clock = 10.0**size, 10.0**speed
    moved = koopnet.fit((DECAY + 2 + zero) * unit, (T + epoch) * clock, names=["y"], equations="y' = k*(rest - y)")
    assert np.multiply(errors(moved), [clock, 1 / unit]) == pytest.approx(errors(plain), rel=1e-3)
    assert moved.verdict == plain.verdict


@pytest.mark.skipif(not CERTIFIED.exists(), reason="needs NIST's files")
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("Misra1a", "y' = b2*(b1 - y); y(0) = 0"),
        (
            "Lanczos3",
            "p' = -b2*p; q' = -b4*q; r' = -b6*r; y = p + q + r; p(0) = b1; q(0) = b3; r(0) = b5; b2 < b4 < b6",
        ),
    ],
)
def test_certified_values_and_errors(name, text):
    lines = (CERTIFIED / f"{name}.dat").read_text().splitlines()
    certified = {row[0]: np.array(row[4:], float) for row in map(str.split, lines[40:50]) if row[1:2] == ["="]}
    model = koopnet.fit(*np.loadtxt(lines[60:]).T, names=["y"], equations=text, noise="constant")
    for key, pair in certified.items():
        assert (model.parameters()[key], model.parameter_errors()[key]) == pytest.approx(pair, rel=1e-4)


@pytest.mark.parametrize(
    ("more", "keywords", "cause"),
    [
        ("; y(2) = 1", {}, "when no run starts"),
        ("; y(0) = 1; y(-1) += 1", {}, "comes before the first values"),
        ("; y(lag) += 1", {}, "column 12: the time of a first value or a dose must be a number"),
        ("; y += 1", {}, "a dose needs a state and a time"),
        ("; z(1) += 1", {}, "z is not a state"),
        ("; y(0) = 2*y", {}, "column 19: only numbers, unknowns and inputs"),
        ("; each(j)", {}, "The unknowns are: k"),
        ("*j; j < k; k < j", {}, "leave no room"),
        ("*j; j < k; j > 2; k < 1", {}, "leave no room"),
        ("; limit(z) = 1", {}, "z is not a column"),
        (" + ...; each(k)", {}, r"each\(…\) asks for one solution"),
        ("", {"noise": "loud"}, "noise must be one of"),
        ("", {"noise": {"z": 1}}, "noise= names z"),
        ("", {"noise": 0}, "needs a positive one"),
        ("", {"noise": np.ones(5)}, "shaped like x"),
        ("", {"noise": "relative", "x": DECAY - 1}, "needs positive values"),
        ("", {"noise": 1, "stochastic": True}, "cannot go with stochastic=True"),
        ("", {"noise": 1, "equations": None}, "needs equations= too"),
    ],
)
def test_mistakes_name_their_cause(more, keywords, cause):
    with pytest.raises(KoopnetError, match=cause):
        koopnet.fit(**{"x": DECAY, "t": T, "names": ["y"], "equations": "y' = -k*y" + more, **keywords})


STATEMENTS = st.builds(
    str.format,
    st.sampled_from(
        [
            "{0}({2}) = {1}",
            "{0}({2}) += {1}",
            "{0} = {1}",
            "{0}' = {1}",
            "each({0})",
            "{0} < {1}",
            "{0} ~ {2}",
            "limit({0}) = {2}",
        ]
    ),
    st.sampled_from(["y", "h", "k", "j", "t", "k, j"]),
    st.sampled_from(["0", "k", "j", "h", "-h*j", "y/k", "log(j)", "1/t", "(", "sqrt(-k)"]),
    st.sampled_from(["0", "1", "-1", "1, 2", "1e999", "k"]),
)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@settings(QUICK, max_examples=25)
@given(st.sampled_from(["y' = -k*y", "h' = -k*h; y = j*h"]), st.lists(STATEMENTS, max_size=3))
def test_any_design_gives_a_model_or_a_clear_refusal(first, more):
    with contextlib.suppress(KoopnetError):
        model = koopnet.fit(DECAY, T, names=["y"], equations="; ".join([first, *more]), noise="constant")
        assert model.verdict == "failed" or np.isfinite([model.log_likelihood, *values(model)]).all()
