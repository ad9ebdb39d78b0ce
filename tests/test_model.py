"""A model's forms agree with each other, and with closed forms."""

import numpy as np
import pandas as pd
import pytest
import sympy
from records import OMEGA, rig, swing, swinging
from scipy.integrate import solve_ivp
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from truth import assert_equations, noisy

import koopnet
from koopnet import (
    BlowUpError,
    Chebyshev,
    Fourier,
    Functions,
    Gaussians,
    Hermite,
    KoopnetError,
    Model,
    Monomials,
    systems,
)

EQUATIONS = {
    "S": {"1": 0.2, "I*cos(2*S)": -1.0, "gauss1(I)": 0.4},
    "I": {"T3(S)": 0.3, "lambda": -0.5, "sin(S)*He2(I)": 0.1},
    "lambda": {"S*lambda**2": -0.2, "I": 1.0},
}
BASES = [Chebyshev(3) + Fourier(2), Hermite(2) + Gaussians([0.5], 0.7), Monomials(2)]
START, T = np.array([0.3, -0.4, 0.8]), np.linspace(0, 1.5, 7)


@pytest.fixture(scope="module")
def model():
    return Model(EQUATIONS, dictionary=BASES)


def test_rhs_jacobian_and_derivative_equal_the_symbolic_ones(model):
    symbols = [sympy.Symbol(name) for name in model.names]
    field = sympy.Matrix(list(model.to_sympy().values()))
    at = dict(zip(symbols, START, strict=True))
    np.testing.assert_allclose(model.rhs(0, START), np.array(field.subs(at), float).ravel())
    np.testing.assert_allclose(model.derivative([START, START])[1], model.rhs(0, START))
    np.testing.assert_allclose(model.jacobian(0, START), np.array(field.jacobian(symbols).subs(at), float))


def test_simulate_predict_solve_ivp_and_score_agree(model):
    truth = solve_ivp(model.rhs, T[[0, -1]], START, "Radau", T, jac=model.jacobian, rtol=1e-11, atol=1e-12).y.T
    np.testing.assert_allclose(model.simulate(START, T), truth, atol=1e-8)
    np.testing.assert_allclose(model.simulate(truth[-1], T[::-1]), truth[::-1], atol=1e-7)
    np.testing.assert_allclose(model.predict(START, T), truth, atol=1e-8)
    np.testing.assert_allclose(model.predict(truth[1:], -T[1]), truth[:-1], atol=1e-8)
    assert model.score(truth, T) == pytest.approx(1, abs=1e-12)


def test_terms_make_the_same_model_again(model):
    assert Model(model.terms(), dictionary=model.dictionary).terms() == model.terms()


def test_own_functions_run_too():
    model = Model({"x": {"exp(x)": -1.0}}, dictionary=Functions({"exp": np.exp}))
    np.testing.assert_allclose(model.simulate(0.0, T)[:, 0], -np.log(1 + T), atol=1e-9)
    np.testing.assert_allclose(model.predict([0.0], 1.0), [-np.log(2)], atol=1e-9)
    np.testing.assert_allclose(model.jacobian(0, [1.0]), [[-np.e]], rtol=1e-8)


def test_printing():
    model = Model({"theta": {"a_b%": 1.0}, "a_b%": {"1": -2e-7, "sin(theta)*a_b%**2": 2.5}, "x1": {}})
    assert str(model) == "theta' = a_b%\na_b%' = -2e-07 + 2.5 sin(theta)*a_b%**2\nx1' = 0"
    assert r"\frac{d \text{a\_b\%}}{dt} &= -2 \times 10^{-7} + 2.5\,\sin(\theta)\,\text{a\_b\%}^{2}" in model.to_latex()
    assert r"\nope" not in Model({r"$\nope$": {"1": 1.0}}).to_latex()


def test_latex_tells_similar_names_apart_and_takes_primes():
    latex = Model({"x1": {"x_1": 1.0}, "x_1": {"y'**2": 1.0}, "y'": {}}).to_latex()
    assert r"\frac{d \text{x1}}{dt} &= \text{x\_1}" in latex
    assert r"&= {y'}^{2}" in latex


def test_a_hidden_derivative_is_written_as_one():
    assert str(swing()) == "x'' = -4 x - 0.2 x'"
    assert swing("theta").to_latex().splitlines()[1:-1] == [
        r"\frac{d^{2} \theta}{dt^{2}} &= -4\,\theta - 0.2\,\frac{d \theta}{dt}"
    ]


def test_sensors_relations_and_dead_times_are_written():
    assert str(rig()).splitlines()[:4] == [
        "x' = h1 + 0.5 u'",
        "h1' = -4 (x - 3) - 0.25 h1 + 3 u",
        "y = x**2",
        "not measured: h1",
    ]
    for piece in (r"0.5\,\frac{d u}{dt}", r"-4\,(x - 3)", "y &= x^{2}", "dead time of } 0.2"):
        assert piece in rig().to_latex()


def test_hidden_states_are_sites_nodes_and_symbols():
    model = swing()
    assert sorted(model.site_order()) == sorted(model.interaction_graph()) == ["x", "x'"]
    assert {str(symbol) for symbol in model.to_sympy()["x'"].free_symbols} == {"x", "x'"}
    rates = np.linalg.eigvals(model.liouvillian(Monomials(1)).to_dense())
    assert np.abs(rates - (-0.1 + 1j * OMEGA)).min() < 1e-12


def test_the_estimator_passes_on_hidden():
    x = swinging(0.1 * np.arange(100))
    estimator = clone(koopnet.Estimator(0.1, dictionary=Monomials(1), hidden=1)).fit(x)
    assert (estimator.model_.hidden_names, estimator.n_features_in_) == (("x1'",), 1)
    assert estimator.score(x) > 0.999
    with pytest.raises(KoopnetError, match="hidden must be"):
        estimator.set_params(hidden=-1).fit(x)


def test_score_is_r_squared_of_the_change_and_matches_columns_by_name():
    t = np.linspace(0, 3, 40)
    x = np.c_[np.exp(-t), np.exp(-2 * t)]
    slow = Model({"a": {"a": -1.0}, "b": {"b": -1.0}})
    wanted = 1 - np.mean((x[1:, 1] - np.exp(-t[1]) * x[:-1, 1]) ** 2) / np.var(np.diff(x[:, 1])) / 2
    assert slow.score(x, t) == pytest.approx(wanted)
    assert slow.score(pd.DataFrame({"b": x[:, 1], "a": x[:, 0]}), t) == pytest.approx(wanted)
    with pytest.raises(KoopnetError, match="columns b, c, and lacks a"):
        slow.score(pd.DataFrame({"b": x[:, 1], "c": x[:, 0]}), t)


def test_a_stiff_system():
    model, t = Model({"a": {"a": -1e7, "b": 1e7}, "b": {"b": -1.0}}), np.linspace(0, 10, 5)
    np.testing.assert_allclose(model.simulate([0, 1], t)[1:, 0], np.exp(-t[1:]) / (1 - 1e-7), rtol=1e-7)
    np.testing.assert_allclose(model.predict([0, 1], 1.0), np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize(("term", "time"), [("x**2", 1.0), ("x**5", 0.25), ("x", np.log(1e50))])
def test_a_blow_up_stops_with_its_time(term, time):
    t = np.linspace(0, 1000, 10_001) * 0.999
    with pytest.raises(BlowUpError, match="blows up") as caught:
        Model({"x": {term: 1.0}}).simulate([1.0], t)
    assert caught.value.time == pytest.approx(time, rel=1e-3)
    assert len(caught.value.states) == np.sum(t < caught.value.time)


def test_an_endless_simulation_is_stopped():
    with pytest.raises(BlowUpError, match="stalls"):
        Model({"a": {"b": 1e9}, "b": {"a": -1e9}}).simulate([1, 0], [0, 1e3])


def test_inputs_as_rows_parameters_or_a_function():
    model, t = Model({"x": {"u": 1.0}}, input_names=["u"]), [0.0, 1.0, 3.0]
    for u, wanted in [([1, 5, 9], [0, 1, 11]), ([1, 5], [0, 1, 11]), (2.0, [0, 2, 6]), (lambda s: 2 * s, [0, 1, 9])]:
        np.testing.assert_allclose(model.simulate(0.0, t, u=u)[:, 0], wanted, atol=1e-8)
    with pytest.raises(KoopnetError, match="needs u"):
        model.simulate(0.0, t)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.simulate([1, 2], T), "shape"),
        (lambda m: m.simulate(START, [0, 2, 1]), "all rise"),
        (lambda m: m.simulate([np.nan, 0, 0], T), "NaN"),
        (lambda m: m.simulate(START, T, u=1.0), "no inputs"),
        (lambda m: m.rhs(0, [1.0]), "shape"),
        (lambda m: m.generator, "written down"),
        (lambda m: m.standard_errors(), "written down"),
        (lambda m: Model({"x": {"y": 1.0}}), "not a term"),
    ],
)
def test_mistakes_name_their_cause(model, call, cause):
    with pytest.raises(KoopnetError, match=cause):
        call(model)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_the_estimator_works_in_a_grid_search():
    system = systems.van_der_pol()
    x = noisy(system.trajectory(200, 0.2, x0=[0.1, 0]), 0.002)
    estimator = clone(koopnet.Estimator(0.2, dictionary=Monomials(1)))
    with pytest.raises(NotFittedError):
        estimator.predict(x)
    search = GridSearchCV(estimator, {"dictionary": [Monomials(1), Monomials(2)]}, cv=2).fit(x[:-1], x[1:])
    assert search.best_params_ == {"dictionary": Monomials(2)}
    assert_equations(search.best_estimator_.model_, system.terms, 0.02)
    np.testing.assert_allclose(search.predict(x[:-1]), x[1:], atol=0.03)


@pytest.mark.parametrize("height", [1.0, 1e3])
def test_a_pulse_given_as_a_function_is_not_missed(height):
    model, t = Model({"x": {"x": -1.0, "u": 1.0}}, input_names=["u"]), np.linspace(0, 20, 201)
    x = model.simulate([0.0], t, u=lambda s: height * (5 <= s < 6))
    assert x[[50, 60, 70], 0] == pytest.approx(
        height * (1 - np.exp(-1)) * np.array([0, 1, np.exp(-1)]), abs=1e-7 * height
    )


def test_tiny_states_keep_their_digits():
    logistic = Model({"x": {"x": 1.0, "x**2": -1.0}})
    assert logistic.simulate([1e-60], [0, 60 * np.log(10), 200])[1:, 0] == pytest.approx([0.5, 1], rel=1e-6)
    assert Model({"x": {"x": -1.0}}).predict([[1e-12], [1.0]], 5.0)[0] == pytest.approx(
        1e-12 * np.exp(-5), rel=1e-8, abs=0
    )


def test_a_prediction_does_not_depend_on_the_other_rows():
    model = Model({"x": {"sqrt(x)": -1.0}}, dictionary=Functions({"sqrt": np.sqrt}))
    assert model.predict([[1.0], [1e5]], 1.0)[0] == pytest.approx(0.25)


def test_frames_are_matched_by_name_and_arrays_by_position():
    model = Model({"x2": {"x2": -1.0, "b": 1.0}, "x1": {"x1": -2.0}}, input_names=["a", "b"])
    x, u = pd.DataFrame({"x1": [1.0, 2.0], "x2": [3.0, 4.0]}), pd.DataFrame({"b": [1.0, 1.0], "a": [0.0, 0.0]})
    np.testing.assert_allclose(model.derivative(x, u=u), [[-2, -2], [-3, -4]])
    run = model.simulate(x.iloc[0], T, u=u.iloc[0])
    np.testing.assert_allclose(run, np.c_[1 + 2 * np.exp(-T), np.exp(-2 * T)], atol=1e-8)
    assert model.score(run, T, u=(0.0, 1.0)) == pytest.approx(1)
    with pytest.raises(KoopnetError, match="lacks x2"):
        model.predict(x.rename(columns={"x2": "y"}), 1.0, u=u)


def test_sympy_can_be_turned_into_c():
    model = Model("x'' = -x - x'*`a b` + x_dot", input_names=["a b", "x_dot"])
    sides = model.to_sympy(identifiers=True)
    assert list(sides) == ["x", "x_dot_"]
    assert sympy.ccode(sympy.nsimplify(sides["x_dot_"])) == "-a_b*x_dot_ - x + x_dot"
