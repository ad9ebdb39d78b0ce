"""The compiled parts of `fit`, each against a dense computation."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from koopnet import Dictionary, Fourier, Monomials
from koopnet.dynamics.flow import sensitivities, stepper
from koopnet.dynamics.program import Compiler
from koopnet.identify import kalman
from koopnet.identify.subsets import Regression, Rules
from koopnet.linalg import triangle

seeds = given(st.integers(0, 10**6))
quick = settings(max_examples=20, deadline=None, derandomize=True)


@quick
@seeds
def test_the_search_finds_the_best_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(60, 7)) + 2 * rng.normal(size=(60, 1))
    b = a @ (rng.normal(size=7) * (rng.random(7) < 0.4)) + 0.3 * rng.normal(size=60)
    rules = Rules(rng.uniform(4, 9, 7), np.arange(7) % 2, np.array([2, 3]), 60.0, 0.0)

    def score(subset):
        rest = b - a[:, subset] @ np.linalg.lstsq(a[:, subset], b)[0]
        return 60 * np.log(rest @ rest) + rules.penalties[subset].sum()

    subsets = [
        list(s) for k in range(6) for s in itertools.combinations(range(7), k) if sum(c % 2 == 0 for c in s) <= 2
    ]
    problem = Regression.of(triangle(np.c_[a, b]), rules)
    best = problem.search([np.arange(0), np.arange(7)])[0]
    assert best.tolist() == min(subsets, key=score)
    np.testing.assert_allclose(problem.solve(best)[best], np.linalg.lstsq(a[:, best], b)[0])


@pytest.mark.parametrize("tolerance", [1e-6, 1e-11])
def test_sensitivities_are_the_derivatives_of_the_flow(tolerance):
    dictionary = Dictionary(Monomials(2) + Fourier(1), ["a", "v"])
    terms = [dictionary.parse(text) for text in ("v", "sin(a)", "a**2*v")]

    def flow(z):
        def rhs(_, x):
            return z[2:].reshape(2, 3) @ [x[1], np.sin(x[0]), x[0] ** 2 * x[1]]

        return solve_ivp(rhs, (0, 0.7), z[:2], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    z, compiler = np.array([1.0, 0.5, 1.0, 0, 0, 0.2, -2.0, -0.3]), Compiler(dictionary)
    ends, by_start, by_weight, _ = sensitivities(
        compiler.program(dict(zip(itertools.product(range(2), terms), z[2:], strict=True))),
        stepper(tolerance, np.ones(2), (np.full(2, -9.0), np.full(2, 9.0)), 100),
        compiler.terms(tuple(terms)),
        np.tile(np.arange(3), 2),
        np.array([0, 3, 6]),
        z[None, :2],
        np.zeros((1, 0, 1)),
        np.array([0.7]),
    )
    slopes = np.array([(flow(z + step) - flow(z - step)) / 2e-5 for step in 1e-5 * np.eye(8)]).T
    np.testing.assert_allclose(ends[0], flow(z), atol=10 * tolerance)
    np.testing.assert_allclose(np.c_[by_start[0], by_weight[0]], slopes, atol=max(100 * tolerance, 1e-7))


@quick
@seeds
def test_the_smoother_solves_the_dense_least_squares_problem(seed):
    rng, n, d = np.random.default_rng(seed), 7, 2
    residuals, spread = 0.3 * rng.normal(size=(n, d)), np.array([1, 2, 0, 1, 0.5, 1, 0])
    residuals[4, 0] = np.nan
    model = kalman.Linear(residuals, 0.3 * rng.normal(size=(n, d)), rng.normal(size=(n, d, d)), spread, np.ones((n, d)))
    noise, process, forcing = rng.uniform(0.5, 1, d), rng.uniform(0.5, 1, d), rng.normal(size=(n, d, 1))

    unit, rows = np.eye(n * d + 1), []  # the unknowns are the corrections and one weight
    for j, i in itertools.product(range(n), range(d)):
        if not np.isnan(residuals[j, i]):
            rows.append(np.append(unit[j * d + i], residuals[j, i]) / np.sqrt(noise[i]))
        if spread[j]:
            row = unit[(j + 1) * d + i] - model.transitions[j, i] @ unit[j * d : (j + 1) * d] - forcing[j, i] * unit[-1]
            rows.append(np.append(row, model.defects[j, i]) / np.sqrt(process[i] * spread[j]))
    dense = np.array(rows)

    passed = kalman.forward(model, noise, process, True)
    corrections, rest = np.linalg.lstsq(dense[:, :-2], dense[:, -1])[:2]
    np.testing.assert_allclose(kalman.backward(model, passed)[0].ravel(), corrections, atol=1e-5)
    assert kalman.misfit(passed) == pytest.approx(rest[0], abs=1e-5)
    design, target = kalman.responses(model, passed, forcing).reshape(-1, 2).T
    assert design @ target / (design @ design) == pytest.approx(
        np.linalg.lstsq(dense[:, :-1], dense[:, -1])[0][-1], abs=1e-5
    )
