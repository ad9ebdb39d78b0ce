"""Discrete maps, against orbits made by plain loops."""

import json
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from truth import assert_equations, noisy

import koopnet
from koopnet import KoopnetError, Model, cli, mpo, plot
from koopnet.dictionary.expressions import call, constant, product, variable
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled.program import Compiler
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.model.parameters import Constant, Parameters, Weight
from koopnet.statespace.steps.maps import Map

HENON = {"x": {"1": 1.0, "y": 1.0, "x**2": -1.4}, "y": {"x": 0.3}}


def orbit(step, start, count):
    rows = [np.array(start, dtype=float)]
    while len(rows) < count:
        rows.append(np.array(step(*rows[-1])))
    return np.array(rows)


X = orbit(lambda x, y: [1 - 1.4 * x * x + y, 0.3 * x], [0.1, 0.1], 300)


def fit(x, *t, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", koopnet.KoopnetWarning)
        return koopnet.fit(x, *t, discrete=True, **keywords)


@pytest.fixture(scope="module")
def henon():
    return fit(X, names=["x", "y"])


@pytest.fixture(scope="module")
def delayed():
    return fit(noisy(X[:, 0], 0.005), names=["x"])


def test_a_chaotic_map_is_exact_and_prints_with_its_steps(henon):
    assert_equations(henon, HENON, 1e-10)
    assert (henon.verdict, henon.discrete) == ("trusted", True)
    assert henon.score(X) == pytest.approx(1)
    assert str(henon) == "x[k+1] = 1 + y[k] - 1.4 x[k]**2\ny[k+1] = 0.3 x[k]"
    assert r"x[k+1] &= 1 + y[k] - 1.4\,x[k]^{2}" in henon.to_latex()
    assert "<mi>k</mi><mo>+</mo><mn>1</mn>" in henon._repr_html_()


@pytest.mark.parametrize("form", ["run", "holes", "rows left out", "pairs"])
def test_noisy_data_give_the_weights_within_their_errors(form):
    x, rng = noisy(X, 0.02), np.random.default_rng(1)
    kept = np.flatnonzero(rng.random(len(x)) > 0.2)
    data, keywords = {
        "run": ((x,), {}),
        "holes": ((np.where(rng.random(x.shape) < 0.15, np.nan, x),), {}),
        "rows left out": ((x[kept], 0.5 * kept), {}),
        "pairs": ((x[:-1],), {"y": noisy(X[1:], 0.02, 5)}),
    }[form]
    model = fit(*data, names=["x", "y"], **keywords)
    assert_equations(model, HENON, 0.02)
    errors = model.standard_errors()
    assert all(abs(model.terms()[i][term] - w) < 4 * errors[i][term] for i in HENON for term, w in HENON[i].items())
    assert model.noise()["x"] == pytest.approx(0.02 * X[:, 0].std(), rel=0.25)


def test_a_variable_that_was_not_measured_comes_back_as_a_delay(delayed):
    assert_equations(delayed, {"x": {"1": 1, "x[-1]": 0.3, "x**2": -1.4}, "x[-1]": {"x": 1}}, 0.01)
    assert delayed.hidden_names == ("x[-1]",)
    assert len(str(delayed).splitlines()) == 1
    assert "x[k-1]" in str(delayed)
    assert delayed.forecast(X[:20, 0], np.arange(24))[:, 0] == pytest.approx(X[:24, 0], abs=0.03)
    assert delayed.score(X[:, 0]) > 0.999


def test_a_printed_map_reads_back(delayed):
    text = "y[k+1] = 0.5 y[k] + 2 u[k-1] - y[k-2]**2\ntime of one step: 0.5"
    model = Model(text, input_names=["u"])
    assert sorted(str(model).replace(" - ", " + -").split()) == sorted(text.replace(" - ", " + -").split())
    assert model.predict([1, 2, 3, 4], 0.5, u=[7]) == pytest.approx([0.5 + 8 - 9, 1, 2, 7])
    assert_equations(Model(str(delayed)), delayed.terms(), 1e-4)


def test_inputs_and_their_delays_are_those_of_a_linear_filter():
    u = np.random.default_rng(0).normal(size=120)
    y = lfilter([0, 0.4, 0.3], [1, -0.7], u)
    model = fit(y, u=u, names=["y"], input_names=["u"])
    assert_equations(model, {"y": {"y": 0.7, "u": 0.4, "u[-1]": 0.3}, "u[-1]": {"u": 1}}, 1e-9)
    assert model.simulate([0, 0], np.arange(120), u=u)[:, 0] == pytest.approx(y, abs=1e-9)


def test_a_missing_function_is_not_taken_for_chance_or_for_a_delay():
    x = orbit(lambda x: [x * np.exp(2.8 * (1 - x))], [0.5], 300)
    model = fit(x, dictionary=koopnet.Monomials(3))
    assert not model.hidden_names
    assert model.verdict != "trusted"
    assert "random_steps" not in model.diagnostics
    assert "x1[k+1] has powers" in fit(x, dictionary=koopnet.Monomials(5)).diagnostics["series"]


def test_in_many_variables_noise_is_still_told_from_a_missing_term():
    x = noisy(X, 0.003)
    with mock.patch("koopnet.statespace.budget.affords_likelihood", return_value=False):
        logistic = fit(noisy(orbit(lambda x: [3.9 * x * (1 - x)], [0.3], 300), 0.003))
        assert "misfit" not in logistic.diagnostics
        assert fit(x, forbid={"x1": ["x2"]}, dictionary=koopnet.Monomials(2)).verdict != "trusted"


def test_smoothing_removes_noise_across_rows_that_are_left_out():
    kept = np.delete(np.arange(100), [20, 51, 52])
    x = noisy(X, 0.02)[kept]
    assert np.std(fit(x, kept).smooth(x, kept) - X[kept]) < 0.5 * np.std(x - X[kept])


def test_fixed_points_are_judged_by_the_modulus(henon):
    x = (np.sqrt(0.49 + 5.6) - 0.7) / 2.8
    point = henon.equilibria()[-1]
    assert point.state == pytest.approx({"x": x, "y": 0.3 * x})
    assert point.eigenvalues == pytest.approx(sorted(np.roots([1, 2.8 * x, -0.3]), key=abs)[::-1])
    assert not point.stable
    (flipping,) = fit(orbit(lambda x: [1 - 0.8 * x], [3.0], 40)).equilibria()
    assert (flipping.stable, flipping.frequencies[0]) == (True, pytest.approx(0.5))


def test_the_generator_holds_the_koopman_eigenvalues():
    runs = [orbit(lambda x, y: [0.9 * x, -0.5 * y + x * x], start, 15) for start in ([1, 2], [-2, 1], [0.5, -1])]
    values = np.exp(fit(runs).generator.eigenvalues)
    assert max(np.abs(values - wanted).min() for wanted in (0.9, -0.5, 0.81)) < 1e-8


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_a_written_linear_map_runs_as_the_powers_of_its_matrix(seed, gaps):
    a, times = np.random.default_rng(seed).normal(size=(2, 2)), np.cumsum([0, *gaps])
    model = Model({i: dict(zip("ab", row, strict=True)) for i, row in zip("ab", a, strict=True)}, discrete=True)
    truth = np.array([np.linalg.matrix_power(a, k) @ [1, 2] for k in times])
    assert model.simulate([1, 2], times + 7) == pytest.approx(truth)
    assert model.predict([1, 2], times) == pytest.approx(truth)
    assert model.jacobian(0, [1, 2]) == pytest.approx(a)


def test_the_step_carries_constants_inside_terms():
    atom = call("exp", product(constant(0), variable(0)))
    dictionary = koopnet.Dictionary(koopnet.Monomials(1), ["x"]).with_atoms([atom])
    x = np.array([[0.7], [1.0]])
    data = Observations(x, x, np.array([1.0, 0.0]), (), np.zeros((2, 0, 1)), np.ones((2, 1)), kind="map")
    theta = Parameters.of({Weight(0, ((0, 1), (ATOM, 0))): 3.0, Constant(0): -2.0}, {})
    found, decay = Map(Compiler(dictionary)).linearized(data, theta, x, 0.0), np.exp(-1.4)
    assert found.ends[0, 0] == pytest.approx(2.1 * decay)
    assert found.transitions[0, 0, 0] == pytest.approx((3 - 4.2) * decay)
    assert found.sensitivities[0, 0] == pytest.approx([0.7 * decay, 1.47 * decay])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.rhs(0, [0, 0]), "is a map"),
        (lambda m: m.derivative([0, 0]), "is a map"),
        (lambda m: m.liouvillian(), "is a map"),
        (lambda m: m.simulate([0, 0], [0, 1], paths=2), "is a map"),
        (mpo.stationary, "is a map"),
        (lambda m: m.simulate([0, 0], [0, 0.5]), "whole steps"),
        (lambda m: m.predict([0, 0], -1), "backwards"),
        (lambda m: m.simulate([0, 0], [0, 1e300]), "shorter time"),
        (lambda m: m.simulate([9, 9], np.arange(50)), "blows up"),
        (lambda m: m.predict([9, 9], 50), "blows up"),
        (lambda m: fit(X, np.cumsum(1 + 0.5 * (np.arange(300) % 2))), "whole steps"),
        (lambda m: fit(X, stochastic=True), "a map lacks"),
        (lambda m: fit(np.c_[X, np.full(300, np.nan)]), "delays"),
        (lambda m: Model("x' = -x", discrete=True), "steps of a map"),
        (lambda m: Model(HENON, discrete=True, diffusion=1), "a map has none"),
    ],
)
def test_what_only_a_flow_has_is_refused(henon, call, words):
    with pytest.raises(KoopnetError, match=words):
        call(henon)


def test_a_frame_needs_no_times_and_keeps_those_it_has():
    frame = pd.DataFrame(X, columns=["x", "y"])
    assert_equations(fit(frame), HENON, 1e-9)
    model = fit(frame.assign(time=1990 + 2 * np.arange(300)))
    assert model.simulate(X[0], [2000, 2002, 2006]) == pytest.approx(X[[0, 1, 3]])


def test_the_command_line_fits_saves_draws_and_runs_a_map(tmp_path, capsys):
    np.savetxt(data := tmp_path / "orbit.csv", X, delimiter=",", header="x,y", comments="")
    saved = str(tmp_path / "map.koopnet")
    assert not cli.main(["fit", str(data), "--discrete", "--save", saved])
    assert "Fixed point at x = 0.63135, y = 0.18941 (unstable)" in capsys.readouterr().out
    assert not cli.main(["show", saved, "--json"])
    assert json.loads(capsys.readouterr().out)["step"] == 1
    assert not cli.main(["simulate", saved, "--x0", "0.1,0.1", "--stop", "5"])
    assert np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")[:, 1:] == pytest.approx(X[:6])


def test_a_plot_shows_whole_steps(delayed):
    ax = plot.simulation(delayed, X[:60, 0], restart=4)
    times = np.concatenate([line.get_xdata() for line in ax.lines])
    assert (times[np.isfinite(times)] % 1 == 0).all()
    (side,) = plot.coefficients(delayed).child_axes
    assert [label.get_text() for label in side.get_yticklabels()] == ["x[k+1]"]
    pytest.importorskip("matplotlib.pyplot").close("all")
