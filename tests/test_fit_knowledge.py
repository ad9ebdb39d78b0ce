"""What the user knows in advance, and what `fit` admits it does not."""

import numpy as np
import pytest
from scipy.linalg import expm
from truth import assert_equations, flat, noisy

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Model, Monomials, systems

SYSTEM = systems.van_der_pol(0.5)


@pytest.fixture(scope="module")
def x():
    return noisy(SYSTEM.trajectory(150, 0.3, x0=[0.1, 0]), 0.005)


def warned(pattern, *data, **keywords):
    with pytest.warns(KoopnetWarning) as caught:
        model = koopnet.fit(*data, **keywords)
    assert model.warnings == [str(warning.message) for warning in caught]
    assert any(pattern in message for message in model.warnings), model.warnings
    assert all(message in str(model) for message in model.warnings)
    return model


def test_fixed_weights_are_kept_exactly(x):
    model = koopnet.fit(x, 0.3, fixed={"x1": {"x2": 1.0}, "x2": {"x1": -1.0}}, allow={"x1": []})
    assert_equations(model, SYSTEM.terms, 0.01)
    assert model.terms()["x1"] == {"x2": 1.0}
    assert model.standard_errors()["x2"]["x1"] == 0 < model.standard_errors()["x2"]["x2"]


def test_allowed_terms_are_the_only_candidates(x):
    assert_equations(koopnet.fit(x, 0.3, allow=["1", "x1", "x2", "x2*x1**2"]), SYSTEM.terms, 0.01)
    model = warned("misfit", x, 0.3, allow=["x1", "x2"])
    assert {("x1", "x2"), ("x2", "x1")} <= flat(model.terms()).keys()
    assert {term for _, term in flat(model.terms())} == {"x1", "x2"}


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_forbidden_terms_thresholds_and_limits_hold(x):
    assert "x1**2*x2" not in koopnet.fit(x, 0.3, forbid={"x2": ["x1**2*x2"]}, dictionary=Monomials(2)).terms()["x2"]
    assert flat(koopnet.fit(x, 0.3, threshold=0.7).terms()).keys() == {("x1", "x2"), ("x2", "x1")}
    assert flat(koopnet.fit(x, 0.3, max_terms=1).terms()).keys() == {("x1", "x2"), ("x2", "x1")}
    t = 0.1 * np.arange(60)
    decays = koopnet.fit(
        np.exp(-np.outer(t, [1, 1])) * [1, 2], t, graph=[("x1", "x2")], forbid={"x2": ["x2"]}, dictionary=Monomials(1)
    )
    assert_equations(decays, {"x1": {"x1": -1}, "x2": {"x1": -2}}, 1e-8)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_the_term_limit_holds_on_exact_data():
    t = 0.1 * np.arange(60)
    spiral = np.exp(-0.1 * t)[:, None] * np.c_[np.sin(2 * t), np.cos(2 * t)]
    assert [len(row) for row in koopnet.fit(spiral, t, max_terms=1).terms().values()] == [1, 1]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fixed": {"z": {"x1": 1}}}, "'z' is not a variable"),
        ({"fixed": {"x1": {"x1": np.nan}}}, "finite"),
        ({"fixed": {"x1": {"x2": 1}}, "forbid": ["x2"]}, "both fixed and forbidden"),
        ({"fixed": {"x1": {"x2": 1, "1": 1}}, "max_terms": 1}, "more fixed terms"),
        ({"allow": "x1"}, "list of terms"),
        ({"forbid": ["tan(x3)"]}, "not a term"),
        ({"allow": ["k*x1"]}, "not a term"),
        ({"allow": ["x1/k"]}, "not a term"),
        ({"fixed": {"x1": {"sin(k*x1)": 1}}}, "no variable"),
        ({"fixed": {"x1": {"x1''": 1}}, "hidden": 0}, "need 2"),
        ({"threshold": -1}, "at least 0"),
        ({"graph": [("x1", "y")]}, "'y' are neither variables"),
        ({"u": np.ones(7)}, "u has 7 rows"),
        ({"stochastic": True, "hidden": 1}, "must be 0"),
        ({"keep_degree": 2, "max_bond": 3}, "max_bond"),
    ],
)
def test_mistakes_name_their_cause(x, keywords, cause):
    with pytest.raises(KoopnetError, match=cause):
        koopnet.fit(x, 0.3, **keywords)


def test_a_conserved_quantity_is_named():
    truth = {"S": {"S*I": -2.0}, "I": {"S*I": 2.0, "I": -0.5}, "R": {"I": 0.5}}
    t = np.linspace(0, 12, 80)
    runs = [Model(truth).simulate(start, t) for start in ([0.95, 0.05, 0], [0.5, 0.3, 0.2])]
    assert_equations(warned("R = 1 - S - I", runs, t, names=list(truth)), truth, 1e-7)


def test_a_hidden_variable_shows_as_misfit():
    assert warned("misfit", systems.lorenz63().trajectory(400, 0.03)[:, :2], 0.03, hidden=0).verdict != "trusted"


def test_a_missing_function_is_suspected():
    t = 0.1 * np.arange(200)
    runs = [Model({"a": {"v": 1}, "v": {"sin(a)": -1}}).simulate([a, 0], t) for a in (1, 2, 3)]
    warned("series of a function", runs, t, dictionary=Monomials(5))


def test_outliers_are_weighted_down_and_counted(x):
    spoiled = x.copy()
    spoiled[[20, 60, 61, 110], [0, 1, 0, 1]] += 2.0
    assert_equations(warned("weighted down", spoiled, 0.3), SYSTEM.terms, 0.02)


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        (np.random.default_rng(0).normal(size=(200, 2)), "to noise"),
        (np.full((30, 2), 3.0), "equilibrium"),
        (np.array([[0, 1], [1, 0.5], [1.4, -0.3]]), "too few"),
    ],
)
def test_data_without_dynamics_say_so(data, pattern):
    model = warned(pattern, data, 0.1)
    assert np.isfinite(list(flat(model.terms()).values())).all()


def test_a_decay_faster_than_the_sampling_is_only_a_bound():
    t = np.linspace(0, 5, 100)
    stiff = Model({"a": {"a": -1}, "b": {"b": -1e3, "a**2": 1e3}})
    warned("over within a step", [stiff.simulate(start, t) for start in ([1, 0], [2, 1], [-1, 3])], t)


@pytest.mark.long
def test_one_short_run_of_many_variables_settles_nothing():
    rates, t = np.linspace(0.5, 2, 25), np.linspace(0, 8, 80)
    chain, start = np.diag(rates[:-1], -1) - np.diag(rates), np.random.default_rng(0).random(25)
    warned("cannot tell some terms apart", np.array([expm(chain * s) @ start for s in t]), t, keep_degree=1)


def test_an_offset_fakes_no_relation():
    model = koopnet.fit(SYSTEM.trajectory(100, 0.2, x0=[0.1, 0]) + np.array([300, 0]), 0.2)
    assert model.terms()["x2"]["x1**2*x2"] == pytest.approx(-0.5, rel=1e-5)
