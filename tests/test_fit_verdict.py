"""Each diagnostic that `fit` can give, the verdict, and the rules of the search that earn their place."""

import functools
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import lfilter
from truth import assert_equations, noisy

import koopnet
from koopnet import Model, systems
from koopnet.api.records import result_of
from koopnet.fitted.diagnostics import WORDING

sys.path.insert(0, str(Path(__file__).parents[1] / "examples" / "benchmarks"))
from random_systems import compared, random_system

T = 0.1 * np.arange(200)
VAN_DER_POL = systems.van_der_pol()
X = VAN_DER_POL.simulate([0.1, 0], T)
SPIRAL = np.exp(-0.1 * T)[:, None] * np.c_[np.cos(2 * T), np.sin(2 * T)]


def runs(equations, starts, t=T):
    return [Model(equations).simulate(start, t) for start in starts]


def fit(*data, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = koopnet.fit(*data, **keywords)
    assert [str(each.message) for each in caught] == model.warnings
    assert (model.verdict == "trusted") == (not model.warnings)
    assert len(model.warnings) <= (1 if model.verdict == "failed" else 3)
    return model


def loosely():
    return solve_ivp(lambda _, x: VAN_DER_POL.rhs(x), T[[0, -1]], [0.1, 0], t_eval=T, rtol=1e-4, atol=1e-7).y.T


def spoiled():
    x = noisy(X, 0.005)
    x[[20, 60, 110], [0, 1, 0]] += 2
    return x


def quotient():
    """With b hidden, a'' holds a'² / (1 + a²)."""
    equations = {"a": {"b": 1, "a**2*b": 0.6}, "b": {"a": -1, "b": -0.1}}
    return [noisy(run[:, 0], 0.001) for run in runs(equations, ([1, 0], [0, -0.8]))]


def weak_damping():
    t = 0.1 * np.arange(300)
    return fit(noisy(np.exp(-0.05 * t)[:, None] * np.c_[np.cos(2 * t), np.sin(2 * t)], 0.05), t)


def a_term_on_the_edge():
    """The noise leaves the saturation of this growth barely visible, so some draws in a few put it in doubt."""
    fits = (fit(noisy(1 / (1 + 5 * np.exp(-T[:40])), 0.06, seed), T[:40]) for seed in range(40))
    return next(model for model in fits if "further_term" in model.diagnostics)


def held_to_a_stricter_limit():
    with mock.patch("koopnet.identify.report.verdict.NEAR_NOISE", 0.5):
        return fit(noisy(X, 0.01), T)


def on_a_small_budget():
    with mock.patch("koopnet.statespace.budget.SEARCH_WORK", 1e7):
        return fit(noisy(X, 0.01), T)


@functools.cache
def controlled(swing, **keywords):
    """Fit a'' = 30 a − 0.5 a' + 4 (u + pushes), which a PD controller holds at a set point that moves by ± swing."""
    random, x, last, rows = np.random.default_rng(0), np.zeros(2), 0.0, []
    step = expm(0.02 * np.array([[0, 1, 0], [30, -0.5, 4], [0, 0, 0]]))[:2]
    for target in np.repeat(random.choice([-swing, swing], 12), 25):
        a = x[0] + random.normal(0, 0.001)
        rows.append((a, u := -20 * (a - target) - 100 * (a - last)))
        x, last = step @ [*x, u + random.normal(0, 0.3)], a
    return fit(np.array(rows)[:, 0], 0.02, u=np.array(rows)[:, 1], **keywords)


PUSHES = np.random.default_rng(0).normal(size=400)
STIFF = {"a": {"a": -1}, "b": {"b": -1e3, "a**2": 1e3}}
CASES = {
    "misfit": lambda: fit(X, T, allow=["x1", "x2"]),
    "small_misfit": lambda: fit(loosely(), T),
    "outliers": lambda: fit(spoiled(), T),
    "dependent_terms": lambda: fit(noisy(np.c_[np.cos(T), np.sin(T)], 0.01), T),
    "competing_term": lambda: fit(noisy(1 / (1 + np.exp(-T[:25])), 0.02), T[:25]),
    "further_term": a_term_on_the_edge,
    "uncertain_weights": weak_damping,
    "series": lambda: fit(
        runs({"a": {"v": 1}, "v": {"sin(a)": -1}}, ([1, 0], [2, 0], [2.5, 0])), T, dictionary=koopnet.Monomials(5)
    ),
    "competing_law": lambda: fit(noisy(Model("s' = 1 - tanh(2*s - 1) - 0.1*s").simulate([-1], T)[:, 0], 0.01), T),
    "patchwork": lambda: fit(Model("s' = -atan(s**3 + s - 1)").simulate([1.5], T[:60])[:, 0], T[:60]),
    "surrogate": lambda: fit(quotient(), T),
    "differenced": lambda: fit(np.c_[X[:, 0], np.gradient(X[:, 0], T)], T),
    "loose_relation": lambda: fit(np.c_[noisy(SPIRAL[:, 0], 0.001), SPIRAL[:, 0] ** 2 + 0.02 * np.sin(0.3 * T)], T),
    "fast_decay": lambda: fit(runs(STIFF, ([1, 0], [2, 1], [-1, 3]), T[:50]), 0.1),
    "aliasing": lambda: fit(
        noisy(np.c_[np.cos(40 * T), np.sin(40 * T)], 0.01), T, fixed={"x1": {"x2": -40}, "x2": {"x1": 40}}
    ),
    "no_convergence": lambda: fit(noisy(np.exp(-T[:30]), 0.01), T[:30], fixed={"x1": {"x1**2": 20}}, allow=[]),
    "unidentifiable": lambda: fit(np.exp(-T[:30]), 0.1, equations="x1' = -a*b*x1"),
    "at_bound": lambda: fit(np.exp(-T[:30]), 0.1, equations="x1' = -k*x1; k < 0.99"),
    "competing_values": lambda: fit(np.exp(-2 * T[:30]), 0.1, equations="x1' = -(k - 1)*(4 - k)*x1"),
    "too_few_values": lambda: fit(X[:4].T, 0.1),
    "equilibrium": lambda: fit(np.ones((30, 2)), 0.1),
    "loud_noise": lambda: fit(np.random.default_rng(0).normal(size=(200, 2)), 0.1),
    "unrecorded": lambda: fit(np.cumsum(np.random.default_rng(0).normal(size=200)), 0.1),
    "ruled_out": lambda: fit(X[:, 0], T, hidden=0),
    "wrong_formula": lambda: fit(X[:, 0], T, equations="x1' = -k*x1"),
    "stopped": lambda: fit(noisy(X, 0.01), T, time_limit=0),
    "budget": on_a_small_budget,
    "random_steps": lambda: fit(lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=200)), discrete=True),
    "like_a_map": lambda: fit(Model({"x": {"x": 3.9, "x**2": -3.9}}, discrete=True).simulate([0.3], range(100)), 1),
    "random_force": lambda: fit(lfilter([1], [1, -1.6, 0.9], PUSHES), 1),
    "step_test": lambda: fit(noisy(1 - np.exp(-T[:60]), 0.01), 0.1, u=np.full(60, 2.0)),
    "controller": lambda: controlled(0),
    "closed_loop": lambda: controlled(0.05, equations="x1'' = g*x1 - c*x1' + b*u1"),
    "unstable": lambda: controlled(0.05, equations="x1'' = g*x1 - c*x1' + b*u1"),
    "poor_forecast": held_to_a_stricter_limit,
}


# These cases leave nothing useful, so their diagnostic is given as the cause of a failed fit.
FAILING = {"no_convergence", "too_few_values", "equilibrium", "loud_noise", "unrecorded", "ruled_out", "like_a_map"}
FAILING |= {"wrong_formula", "controller"}


@pytest.mark.parametrize("code", CASES)
def test_each_diagnostic_is_given_where_it_is_due(code):
    model = CASES[code]()
    longest = max((piece.rpartition("}")[2] for piece in WORDING[code].split("{")), key=len)
    assert any(longest in message for message in model.warnings), model
    assert (model.verdict == "failed") == (code in FAILING)
    assert ("failed" if code in FAILING else code) in model.diagnostics


def test_no_diagnostic_lacks_a_case():
    assert set(WORDING) == {*CASES, "failed"}


def test_a_trusted_fit_states_the_noise_and_beats_its_baselines():
    verdict = result_of(fit(noisy(X, 0.02), T)).verdict
    assert (verdict.word, verdict.error) == ("trusted", pytest.approx(0.02, rel=0.3))
    assert 1 < verdict.horizon < 7  # a good part of the cycle's period of 6.7
    assert 10 * verdict.error < verdict.linear < 2 * verdict.constant
    assert Model({"x": {"x": -1}}).verdict is None


def test_an_integrators_error_draws_no_warning():
    x = solve_ivp(lambda _, x: VAN_DER_POL.rhs(x), T[[0, -1]], [0.1, 0], t_eval=T, rtol=1e-7, atol=1e-9).y.T
    assert fit(x, T).verdict == "trusted"


def test_lone_pairs_of_half_a_state_fail():
    assert fit(SPIRAL[:-1, 0], 0.1, y=SPIRAL[1:, 0]).verdict == "failed"


def test_a_transposed_array_is_called_that():
    assert "transposed" in fit(X[:20].T, 0.1).warnings[0]


@pytest.mark.parametrize("seed", range(500, 506))
def test_random_systems_coarse_and_noisy(seed):
    system = random_system(seed)
    exact, error = compared(fit(system.observed(8, 0.01), 8 * system.dt), system)
    assert exact
    assert error < 0.02


def test_under_three_samples_a_turn_need_the_logarithm():
    system = systems.lorenz63()
    model = fit(system.trajectory(150, 0.3, settle=2), 0.3, dictionary=koopnet.Monomials(2), hidden=0)
    assert_equations(model, system.terms, 1e-8)


def test_a_cubic_term_in_many_variables_comes_from_a_grown_library():
    names = [f"x{i + 1}" for i in range(11)]
    truth = {a: {b: 1.0, a: -0.3} for a, b in zip(names, [*names[1:], names[0]], strict=True)}
    truth["x1"]["x1**3"] = -1.0
    x = np.random.default_rng(0).uniform(-1, 1, (400, 11))
    assert_equations(fit(x, 0.1, y=Model(truth).predict(x, 0.1)), truth, 1e-7)


@pytest.mark.long
def test_a_dense_law():
    rng, d = np.random.default_rng(0), 14
    system = systems.kuramoto(rng.normal(0, 2, d), rng.uniform(0.05, 0.15, (d, d)) * (1 - np.eye(d)))
    x = [system.trajectory(10, 0.2, x0=rng.uniform(0, 7, d)) for _ in range(30)]
    model = fit(x, 0.2, dictionary=koopnet.Fourier(1))
    assert_equations(model, system.terms, 1e-6)
    assert model.verdict == "trusted"
