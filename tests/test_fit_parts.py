"""The parts of `fit`, each against a dense computation."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline

from koopnet import Dictionary, Fourier, Monomials
from koopnet.dynamics import polynomials
from koopnet.dynamics.compiled.program import Compiler
from koopnet.dynamics.inputs import Interpolation, over_steps
from koopnet.linalg import triangle
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.inference import kalman
from koopnet.statespace.inference.subsets import Regression, Rules
from koopnet.statespace.model.parameters import Parameters, SensorWeight, Weight
from koopnet.statespace.steps.flow import Flow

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


def test_the_covariance_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(40, 3)) * [1, 1e3, 1e-3], rng.normal(size=40)
    rules = Rules(np.ones(3), np.zeros(3, dtype=int), np.array([3]), 40.0, 0.0)
    spread = Regression.of(triangle(np.c_[a, b]), rules).spread(np.arange(3))
    np.testing.assert_allclose(spread @ spread.T, np.linalg.lstsq(a, b)[1] / 37 * np.linalg.inv(a.T @ a), rtol=1e-8)


@pytest.mark.parametrize(("error", "atol"), [(1e-3, 1e-4), (1e-8, 1e-7)])
@pytest.mark.parametrize("kind", ["held", "linear", "cubic"])
def test_a_step_and_its_derivatives_with_an_input_an_offset_and_feedthrough(kind, error, atol):
    dictionary = Dictionary(Monomials(2) + Fourier(1), ["a", "v", "u"])
    keys = [(Weight, 0, "v"), *((Weight, 1, text) for text in ("sin(a)", "a**2*v", "a*u"))]
    keys += [(SensorWeight, 0, "1"), (SensorWeight, 1, "u")]
    times, u = np.array([0, 0.7, 1.1, 2.0]), np.array([0.3, -1.0, 0.5, 2.0])
    drive = {"held": lambda t: u[0], "linear": lambda t: np.interp(t, times, u), "cubic": CubicSpline(times, u)}[kind]

    def end(z):
        def rhs(t, x):
            return [z[2] * x[1], z[3] * np.sin(x[0]) + z[4] * x[0] ** 2 * x[1] + z[5] * x[0] * drive(t)]

        start = z[:2] - [z[6], z[7] * u[0]]
        return solve_ivp(rhs, (0, 0.7), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1] + [z[6], z[7] * u[1]]

    z = np.array([1.0, 0.5, 1.0, -2.0, -0.3, 0.8, 0.2, -0.4])
    states = z[:2] + np.arange(4)[:, None] * [1, -1]
    data = Observations(states, np.c_[states, u], np.diff(times, append=2.0), (), np.zeros(0), np.ones((4, 2)))
    entries = {key(row, dictionary.parse(text)): w for (key, row, text), w in zip(keys, z[2:], strict=True)}
    theta = Parameters.of(entries, {})
    found = Flow(Compiler(dictionary)).linearized(data.with_inputs([Interpolation(kind)]), theta, states, error)
    slopes = np.array([(end(z + step) - end(z - step)) / 2e-5 for step in 1e-5 * np.eye(8)]).T
    columns = [theta.keys.index(key) for key in entries]
    np.testing.assert_allclose(found.ends[0], end(z), atol=atol)
    np.testing.assert_allclose(np.c_[found.transitions[0], found.sensitivities[0][:, columns]], slopes, atol=atol)


@pytest.mark.parametrize("kind", ["held", "linear", "cubic"])
def test_a_delayed_input_keeps_its_moments_over_each_step(kind):
    times, u = 0.5 * np.arange(8), np.random.default_rng(0).normal(size=8)
    how = Interpolation(kind, 0.65)
    curve, found = how.curve(times, u), over_steps(u[:, None], np.diff(times, append=3.5), [how])[:, 0]
    for step, power in itertools.product(range(7), range(4)):
        wanted = quad(lambda s, j=step, p=power: s**p * curve(max(0.5 * (j + s) - 0.65, 0)), 0, 1, points=[0.3])[0]
        assert found[step] @ (1 / (np.arange(4) + power + 1)) == pytest.approx(wanted, abs=1e-10)


def linear_model(seed, n=7, d=2):
    rng = np.random.default_rng(seed)
    residuals, spread = 0.3 * rng.normal(size=(n, d)), np.array([1, 2, 0, 1, 0.5, 1, 0])
    residuals[4, 0] = np.nan
    parts = residuals, 0.3 * rng.normal(size=(n, d)), rng.normal(size=(n, d, d)), spread, rng.uniform(0.5, 2, (n, d))
    model = kalman.Linear(*parts)
    if seed % 2:  # sensors that mix the states, and a second run whose first state is partly known
        model = model._replace(
            readouts=np.eye(d) + 0.4 * rng.normal(size=(n, d, d)), known=np.arange(n * d).reshape(n, d) == 3 * d
        )
    return model, rng.uniform(0.5, 1, d), rng.uniform(0.5, 1, d), rng.normal(size=(n, d, 1))


def dense_parts(model):
    """Return H and the known first values, with their defaults written out."""
    n, d = model.residuals.shape
    return (
        (model.readouts, model.known)
        if len(model.readouts)
        else (np.tile(np.eye(d), (n, 1, 1)), np.zeros((n, d), bool))
    )


@quick
@seeds
def test_the_smoother_solves_the_dense_least_squares_problem(seed):
    model, noise, process, forcing = linear_model(seed)
    (n, d), spread, profile = model.residuals.shape, model.spread, model.profile
    unit, rows = np.eye(n * d + 1), []  # the unknowns are the corrections and one weight
    (readouts, known), direct = dense_parts(model), forcing[::-1] * (seed % 2)
    for j, i in itertools.product(range(n), range(d)):
        if not np.isnan(model.residuals[j, i]):
            row = readouts[j, i] @ unit[j * d : (j + 1) * d] + direct[j, i] * unit[-1]
            rows.append(np.append(row, model.residuals[j, i]) / np.sqrt(noise[i] * profile[j, i]))
        if known[j, i]:
            rows.append(1e4 * np.append(unit[j * d + i] - forcing[j - 1, i] * unit[-1], model.defects[j - 1, i]))
        if spread[j]:
            row = unit[(j + 1) * d + i] - model.transitions[j, i] @ unit[j * d : (j + 1) * d] - forcing[j, i] * unit[-1]
            rows.append(np.append(row, model.defects[j, i]) / np.sqrt(process[i] * spread[j] * profile[j + 1, i]))
    dense = np.array(rows)

    filtered = kalman.forward(model, noise, process, True)
    corrections, rest = np.linalg.lstsq(dense[:, :-2], dense[:, -1])[:2]
    np.testing.assert_allclose(kalman.backward(model, filtered)[0].ravel(), corrections, atol=1e-5)
    assert kalman.misfit(filtered) == pytest.approx(rest[0], abs=1e-5)
    design, target = kalman.responses(model, filtered, forcing, direct).reshape(-1, 2).T
    assert design @ target / (design @ design) == pytest.approx(
        np.linalg.lstsq(dense[:, :-1], dense[:, -1])[0][-1], abs=1e-5
    )


def dense_deviance(model, noise, process, start):
    """−2 log of the joint normal density of the residuals, whose runs begin with the variances `start`."""
    n, d = model.residuals.shape
    mean, mixing, variances = np.zeros((n, d)), np.eye(n * d).reshape(n, d, -1), start * model.profile
    readouts, known = dense_parts(model)
    mean[known], variances[known] = np.roll(model.defects, 1, axis=0)[known], 0.0
    for j in np.flatnonzero(model.spread):
        mean[j + 1] = model.transitions[j] @ mean[j] + model.defects[j]
        mixing[j + 1] += model.transitions[j] @ mixing[j]
        variances[j + 1] = process * model.spread[j] * model.profile[j + 1]
    seen, mean, mixing = np.isfinite(model.residuals), np.einsum("nik,nk->ni", readouts, mean), readouts @ mixing
    covariance = mixing[seen] * variances.ravel() @ mixing[seen].T + np.diag((noise * model.profile)[seen])
    rest = (model.residuals - mean)[seen]
    return rest @ np.linalg.solve(covariance, rest) + np.linalg.slogdet(covariance)[1]


@quick
@seeds
def test_the_likelihood_and_its_slopes_in_the_variances(seed):
    model, noise, process, _ = linear_model(seed)
    variances, start = np.array([noise, process]), kalman.DIFFUSE * (noise + process)
    filtered = kalman.forward(model, noise, process, True)
    assert kalman.deviance(filtered) == pytest.approx(dense_deviance(model, noise, process, start), abs=1e-5)
    steps = 1e-2 * np.eye(4).reshape(4, 2, 2)
    slopes = [
        dense_deviance(model, *(variances + s), start) - dense_deviance(model, *(variances - s), start) for s in steps
    ]
    quadratic, trace = kalman.backward(model, filtered)[1].swapaxes(0, 1)
    np.testing.assert_allclose((trace - quadratic).ravel(), np.array(slopes) / 2e-2, atol=3e-3)


@pytest.mark.parametrize("jumps", [True, False])
def test_an_outlier_costs_its_logarithm_and_leaves_the_other_states_alone(jumps):
    values = 0.1 * np.random.default_rng(0).normal(size=(40, 1))
    level = kalman.Linear(values, 0 * values, np.ones((40, 1, 1)), np.append(np.ones(39), 0), np.ones((40, 1)))

    def filtered(size):
        model = level._replace(residuals=values + size * (np.arange(40) == 20)[:, None])
        found = kalman.forward(model, np.array([0.01]), np.array([1e-8]), jumps)
        return found, np.delete(kalman.backward(model, found)[0], 20)

    (small, states), (large, _) = filtered(10.0), filtered(100.0)
    assert set(np.flatnonzero(small.inflation > 1)) == ({20, 21} if jumps else {20})
    assert np.abs(states).max() < 0.05  # least squares would put them at 0.25
    tail = (1 + kalman.TAIL) * np.log(100) * (1 + jumps)
    assert kalman.deviance(large) - kalman.deviance(small) == pytest.approx(tail, rel=0.02)


@quick
@seeds
def test_polynomials_are_shifted_and_differentiated(seed):
    rng, terms = np.random.default_rng(seed), Dictionary(Monomials(3), list("xyu")).up_to(3)
    f, g = (dict(zip(terms, rng.normal(size=len(terms)), strict=True)) for _ in range(2))
    x, shift = rng.normal(size=(5, 3)), {(): 0.7, ((2, 1),): -1.5}
    moved = x + np.outer(polynomials.evaluate(shift, x), [0, 1, 0])
    np.testing.assert_allclose(
        polynomials.evaluate(polynomials.shifted(f, {1: shift}), x), polynomials.evaluate(f, moved)
    )
    step = 1e-6 * np.outer(polynomials.evaluate(g, x), [1, 0, 0])
    slope = (polynomials.evaluate(f, x + step) - polynomials.evaluate(f, x - step)) / 2e-6
    np.testing.assert_allclose(
        polynomials.evaluate(polynomials.lie_derivative(f, {0: g}), x), slope, rtol=1e-5, atol=1e-6
    )


def test_cuts_leave_equal_stretches_in_the_same_units():
    x = np.arange(25.0)[:, None] ** 2
    data = Observations(x, x, np.r_[np.ones(14), 0, np.ones(9), 0], (), np.zeros((25, 0, 1)), np.ones((25, 1)))
    assert np.bincount(data.cut(6).run).tolist() == [5, 5, 5, 5, 5]
    assert data.taken(slice(5), np.r_[np.ones(4), 0]).scale == pytest.approx(x.std())
