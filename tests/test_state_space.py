"""The state-space library by itself: outputs and first states, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from koopnet import Dictionary, Monomials
from koopnet.data.runs import normalize
from koopnet.dictionary.expressions import (
    FUNCTIONS,
    call,
    constant,
    derivative,
    number,
    power,
    product,
    total,
    variable,
)
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.compiled.program import Compiler
from koopnet.statespace.data.sampling import observe
from koopnet.statespace.inference.likelihood import Fit, Likelihood
from koopnet.statespace.inference.optimise import optimise
from koopnet.statespace.inference.problem import Problem
from koopnet.statespace.model.measurement import FirstState, Measurement
from koopnet.statespace.model.parameters import Constant, Weight
from koopnet.statespace.model.prior import Prior
from koopnet.statespace.steps.flow import Flow

X, T = variable(0), np.linspace(0, 4, 25)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_of_expressions_match_differences(name):
    node = product(call(name, total(product(constant(0), X), number(0.2))), power(X, constant(0)))
    at, step = np.array([[0.7]]), 1e-6
    assert derivative(node, X)(at, [1.3]) == pytest.approx((node(at + step, [1.3]) - node(at - step, [1.3])) / 2 / step)
    by_constant = (node(at, [1.3 + step]) - node(at, [1.3 - step])) / 2 / step
    assert derivative(node, constant(0))(at, [1.3]) == pytest.approx(by_constant)


def readings(p):
    """Two decays from the same start, as a saturating sensor reads them."""
    x = p[1] * np.exp(-np.outer([p[0], p[0]], T))
    return x / (1 + p[2] * x)


def test_an_output_and_a_first_value_give_the_least_squares_fit():
    y = readings([0.8, 3.0, 0.4]) + 0.005 * np.random.default_rng(0).normal(size=(2, len(T)))
    dictionary = Dictionary(Monomials(1), ["x", "y"]).with_atoms([constant(0)])
    data = observe(normalize([np.c_[np.nan * T, run] for run in y], T, missing=True), dictionary, 100)
    sensor = product(X, power(total(product(constant(2), X), number(1)), number(-1)))
    data = replace(
        data,
        points=np.c_[y.ravel(), y.ravel()],
        measurement=Measurement({1: sensor}),
        first=FirstState({0: constant(1)}),
        known=np.c_[data.position == 0, np.zeros(y.size, dtype=bool)],
    )
    prior = Prior(dictionary, 2, {Weight(0, ((0, 1), (ATOM, 0))): -1.0})
    likelihood = Likelihood(Problem(data, Flow(Compiler(dictionary)), prior, 1), deterministic=True)
    theta = prior.parameters({Constant(0): 0.7, Constant(1): 2.0, Constant(2): 0.2})
    guessed = np.c_[np.tile(2.0 * np.exp(-0.7 * T), 2), y.ravel()]
    fit = optimise(likelihood, Fit(theta, guessed, np.full((2, 2), 0.01)), iterations=100)
    wanted = least_squares(lambda p: (readings(p) - y).ravel(), [1, 1, 0.1])
    errors = 0.005 * np.diag(np.linalg.inv(wanted.jac.T @ wanted.jac)) ** 0.5
    assert fit.converged
    assert (np.abs(fit.theta.values - wanted.x) < 0.5 * errors).all()
    np.testing.assert_allclose(data.readings(fit.theta, fit.states)[:, 1], readings(wanted.x).ravel(), atol=0.003)
