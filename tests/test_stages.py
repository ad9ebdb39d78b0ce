"""The list of stages, the rule that compares models, the optimiser, and the covariance that a fit keeps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit, least_squares
from truth import noisy

import koopnet
from koopnet.api.records import result_of
from koopnet.data.runs import normalize
from koopnet.identify import stages
from koopnet.identify.candidates.compare import best_of, better, likelier
from koopnet.identify.request.specification import specified
from koopnet.identify.request.task import Task
from koopnet.optimiser import LevenbergMarquardt, Linearised, Status, minimise
from koopnet.statespace.inference.optimise import Newton, optimise
from koopnet.statespace.trace import Trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # `fit` silences these around its search

T = 0.1 * np.arange(120)
X = noisy(koopnet.systems.van_der_pol().simulate([0.1, 0], T), 0.01)


def task_of(x, hidden=0, equations=None, **knowledge):
    runs = normalize(x, T)
    return Task.of(
        specified(runs, knowledge, None if equations else koopnet.Monomials(3), equations, hidden), runs, 1000, Trace()
    )


@pytest.mark.parametrize("equations", [None, "x1' = x2; x2' = m*(1 - x1^2)*x2 - x1"])
def test_every_stage_runs_or_gives_its_reason(equations):
    best = stages.search(task := task_of(X, equations=equations))
    skipped = [name for line in task.trace.lines if "skipped" in line for name in line.partition(":")[0].split("; ")]
    assert list(best.history) == [stage.name for stage in stages.STAGES]
    assert skipped == [name for name, ran in best.history.items() if not ran]


@pytest.fixture(scope="module")
def models():
    """The true terms; the same with a needless one; linear equations; and equations that lack a restoring force."""
    true = stages.search(task_of(X))
    padded = true.theta.including([key for key in true.library if key not in true.theta.keys][:1])
    padded = replace(true, fit=optimise(true.likelihood, replace(true.fit, theta=padded)))
    return true, padded, *(stages.search(task_of(X, allow=terms)) for terms in (["x1", "x2"], ["x2"]))


def test_the_rule_orders_models_by_noise_then_size_then_forecasts(models):
    for k, one in enumerate(models):
        assert [better(one, other) for other in models] == [j > k for j in range(len(models))]
    assert best_of(reversed(models)) is models[0]


def test_a_margin_and_an_undefined_fit_count_in_the_likelihood(models):
    true, padded = models[:2]
    assert likelier(true, padded) and not likelier(true, padded, margin=50)
    assert likelier(padded, replace(true, fit=replace(true.fit, score=np.inf)))


def test_the_optimiser_says_why_it_ended(models):
    true = models[0]
    far = replace(true.fit, theta=true.theta.at(1.5 * true.theta.values))
    assert optimise(true.likelihood, far).status is Status.CONVERGED
    assert optimise(true.likelihood, far, iterations=1).status is Status.OUT_OF_STEPS
    stopped = replace(true.likelihood, problem=replace(true.problem, trace=Trace(stop=lambda: "by the user")))
    assert optimise(stopped, far).status is Status.INTERRUPTED


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_levenberg_marquardt_reaches_the_minimum_that_scipy_does(seed):
    random, t = np.random.default_rng(seed), np.linspace(0, 3, 20)
    truth = random.uniform(0.5, 2, 2) * [1e4, 1]
    y = truth[0] * (np.exp(-truth[1] * t) + 0.01 * random.normal(size=20))

    def evaluate(p):
        residual, decay = y - p[0] * np.exp(-p[1] * t), np.exp(-p[1] * t)
        return Linearised(p, residual @ residual, np.c_[decay, -p[0] * t * decay], residual, None)

    found, status = minimise(LevenbergMarquardt(evaluate, lambda misfit: 1e-12 * misfit), evaluate(3 * truth), 100)
    assert status is Status.CONVERGED
    wanted = least_squares(lambda p: evaluate(p).residual, truth, x_scale=truth, xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(found.values, wanted, rtol=1e-6)


def test_a_step_holds_a_parameter_at_its_bound_and_keeps_a_linear_constraint():
    rows, room = np.c_[np.eye(3), [1.0, 3.0, -2.0]], np.array([[-np.inf, -np.inf, 0.0], [np.inf] * 3])
    np.testing.assert_allclose(Newton(rows, np.array([[1.0, 0], [1, 0], [0, 1]]), room).step(), [2, 2, 0])


def test_the_covariance_of_a_formula_is_that_of_least_squares_and_is_saved(tmp_path):
    def solution(t, rate, level, start):
        return level + (start - level) * np.exp(-rate * t)

    x = noisy(solution(T, 0.4, 3.0, 0.5), 0.01)
    model = koopnet.fit(x, T, names=["x"], equations="x' = k*(level - x)")
    found, wanted = model.covariance().to_numpy(), curve_fit(solution, T, x, [1, 1, 1])[1][:2, :2]
    sizes = [np.sqrt(np.diag(matrix)) for matrix in (found, wanted)]
    np.testing.assert_allclose(*sizes, rtol=1e-4)
    np.testing.assert_allclose(found / np.outer(sizes[0], sizes[0]), wanted / np.outer(sizes[1], sizes[1]), atol=0.05)
    assert list(model.covariance()) == ["k", "level"]
    model.save(tmp_path / "model.koopnet")
    again = koopnet.load(tmp_path / "model.koopnet")
    assert again.covariance().equals(model.covariance())
    parametric = result_of(again).parametric
    faster = parametric.field(np.r_[0, 0, 0.6 - parametric.constants[0], 0, 0])
    assert faster(np.array([[1.0]]))[0, 0] == pytest.approx(0.6 * (model.parameters()["level"] - 1))


def test_the_covariance_of_found_terms_matches_their_errors():
    model = koopnet.fit(X, T)
    errors = {f"{term} in {name}'": e for name, row in model.standard_errors().items() for term, e in row.items()}
    assert dict(zip(model.covariance(), np.diag(model.covariance()) ** 0.5, strict=True)) == pytest.approx(errors)
    with pytest.raises(koopnet.KoopnetError, match="no covariance"):
        koopnet.Model("x' = -x").covariance()


def test_an_undetermined_constant_has_no_covariance():
    with pytest.warns(koopnet.KoopnetWarning, match="cannot tell"):
        found = koopnet.fit(noisy(1 + np.exp(-T), 0.01), T, equations="x1' = c - a*b*x1").covariance()
    assert np.isinf(found.loc["a", "a"]) and np.isnan(found.loc["a", "c"]) and 0 < found.loc["c", "c"] < 1e-3
