"""Conserved sums: those that the user gives, and those that the data keep."""

import json
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint
from scipy.optimize import least_squares
from truth import assert_equations

import koopnet
from koopnet import KoopnetError, Model, cli
from koopnet.statespace.model.constraints import circuits

T = np.arange(0, 80, 2.0)
SIR = {"S": {"S*I": -6e-5}, "I": {"I": -0.1, "S*I": 6e-5}, "R": {"I": 0.1}}
STARTS = np.array([[4980.0, 20, 0], [3000, 100, 500], [6000, 10, 2000]])


def epidemic(start, infection=6e-5, recovery=0.1, waning=0.0):
    def rhs(x, t):
        return np.array([[-1, 0, 1], [1, -1, 0], [0, 1, -1]]) @ [
            infection * x[0] * x[1],
            recovery * x[1],
            waning * x[2],
        ]

    return odeint(rhs, start, T, rtol=1e-12, atol=1e-10)


RUNS = np.array([epidemic(start) for start in STARTS])
NOISY = RUNS + np.random.default_rng(0).normal(0, 20, RUNS.shape)


def fit(x, t=2.0, names="SIR", **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", koopnet.KoopnetWarning)
        return koopnet.fit(list(x), t, names=list(names), **keywords)


def test_fluxes_and_their_errors_are_those_of_least_squares_on_the_two_rates():
    model = fit(NOISY, conserve=["S + I + R"])
    terms, errors = model.terms(), model.standard_errors()
    assert_equations(model, SIR, 0.02)
    assert (terms["S"]["S*I"], terms["I"]["I"]) == (-terms["I"]["S*I"], -terms["R"]["I"])
    assert model.verdict == "trusted"

    def misses(p):
        return (NOISY - [epidemic(1000 * start, 1e-4 * p[0], p[1]) for start in p[2:].reshape(3, 3)]).ravel() / 20

    best = least_squares(misses, [0.6, 0.1, *STARTS.ravel() / 1000], diff_step=1e-5, max_nfev=2)
    spread = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))[:2] * [1e-4, 1]
    assert (np.abs([terms["I"]["S*I"], terms["R"]["I"]] - best.x[:2] * [1e-4, 1]) < 0.5 * spread).all()
    assert [errors["S"]["S*I"], errors["R"]["I"]] == pytest.approx(spread, rel=0.2)


def test_weighted_sums_that_share_a_variable():
    truth = Model("A' = -2*A**2 + 0.6*B; B' = A**2 - 0.3*B - B*C; C' = -B*C; D' = B*C")
    runs = np.array([truth.simulate(start, T / 20) for start in ([2, 0, 1, 0], [0, 1.5, 2, 1], [1, 3, 0.5, 0.2])])
    runs += np.random.default_rng(0).normal(0, 0.005, runs.shape)
    model = fit(runs, 0.1, "ABCD", conserve=["A + 2 B + 2 D", "C + D", "2*(C + D)"])
    assert_equations(model, truth.terms(), 0.03)
    assert np.abs(model.derivative(10 * runs[0]) @ np.transpose([[1, 2, 0, 2], [0, 0, 1, 1]])).max() < 1e-12


def test_a_fixed_weight_is_balanced_and_a_map_hands_its_states_on():
    assert fit(NOISY, conserve="S+I+R", fixed={"R": {"I": 0.1}}).terms()["I"]["I"] == -0.1
    truth = Model("a[k+1] = 0.9*a[k] + 0.02*b[k]**2; b[k+1] = b[k] + 0.1*a[k] - 0.02*b[k]**2")
    runs = np.array([truth.simulate(start, np.arange(30)) for start in ([5, 0], [0, 8], [1, 1])])
    model = fit(runs + np.random.default_rng(0).normal(0, 0.01, runs.shape), 1, "ab", conserve="a+b", discrete=True)
    assert_equations(model, truth.terms(), 0.02)
    assert model.predict([7, 9], 5).sum() == pytest.approx(16, rel=1e-14)


def test_sums_hold_where_the_likelihood_is_too_dear():
    with mock.patch("koopnet.statespace.budget.affords_likelihood", return_value=False):
        model = fit(RUNS + (NOISY - RUNS) / 20, conserve="S + I + R")
    assert np.abs(model.derivative(RUNS[0]).sum(axis=1)).max() < 1e-9
    assert model.terms()["R"]["I"] == pytest.approx(0.1, rel=0.02)


def test_no_terms_cancel_through_an_exact_total_of_noisy_counts():
    x = epidemic(STARTS[0], 1.2e-4, 0.2, 0.06) + np.random.default_rng(0).normal(0, 5, (len(T), 3))
    x[:, 2] = 5000 - x[:, 0] - x[:, 1]
    model = fit([x])
    truth = {"S": {"S*I": -1.2e-4, "R": 0.06}, "I": {"S*I": 1.2e-4, "I": -0.2}, "R": {"I": 0.2, "R": -0.06}}
    assert_equations(model, truth, 0.03)
    assert "S + I + R = 5000" in str(model)
    assert "S + I + R = 5000" in model._repr_html_()
    assert_equations(Model(str(model)), model.terms(), 1e-4)


def test_exact_sums_are_stated_in_their_simplest_form_and_kept_in_files(tmp_path, capsys):
    enzyme = Model("S' = -2*S*E + 0.5*C; E' = -2*S*E + 1.5*C; C' = 2*S*E - 1.5*C; P' = 0.5*C")
    fit([enzyme.simulate([2, 1, 0, 0], T / 10)], 0.2, "SECP").save(path := str(tmp_path / "enzyme.koopnet"))
    cli.main(["show", path, "--json"])
    stated = json.loads(capsys.readouterr().out)["invariants"]
    assert [each["text"] for each in stated] == ["E + C = 1", "S + C + 2 P = 2"]
    assert "conserved" not in str(fit(NOISY))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(-2, 2), min_size=5, max_size=5), min_size=1, max_size=3))
def test_circuits_span_the_null_space_and_none_holds_another(rows):
    matrix = np.array(rows, dtype=float)
    found = np.array(circuits(matrix))
    assert np.abs(matrix @ found.T).max() < 1e-12
    assert np.linalg.matrix_rank(found) == 5 - np.linalg.matrix_rank(matrix)
    supports = [set(np.flatnonzero(vector)) for vector in found]
    assert not any(a < b for a in supports for b in supports)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"conserve": ["S + Q"]}, "Q is not among the variables"),
        ({"conserve": ["S*I"]}, "sums of variables"),
        ({"conserve": ["S - S"]}, "no sum"),
        ({"conserve": ["S + I + R = 5000"]}, "the sum alone"),
        ({"conserve": [[1, 1, 1]]}, "list of sums"),
        ({"conserve": "S + I", "equations": "S' = -b*S*I; I' = b*S*I - g*I; R' = g*I"}, "cannot conserve"),
        ({"conserve": "S + I + R", "fixed": {"R": {"I": 0.1}}, "allow": ["S*I"]}, "balance"),
    ],
)
def test_sums_that_make_no_sense_are_refused(keywords, words):
    with pytest.raises(KoopnetError, match=words):
        fit(RUNS, **keywords)
