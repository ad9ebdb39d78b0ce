"""Iterative modes and Krylov rows equal the dense step, or give way to it."""

import edmd
import numpy as np
import pytest

import koopnet
from koopnet import KoopnetWarning, Monomials, systems
from koopnet.koopman.estimation import amuset, krylov

SYSTEM = systems.lorenz96(8)
X = np.random.default_rng(0).normal(2, 3, (2500, 8))
Y = edmd.flow(SYSTEM.rhs, X, 0.02)
DENSE = koopnet.estimate_generator(X, 0.02, y=Y, keep_degree=3)


def without_dense_step(monkeypatch):
    def refuse(*_):
        raise AssertionError("the dense step was taken")

    monkeypatch.setattr(amuset, "logarithm", refuse)


def assert_agree(found, dense, count, x=X):
    slowest = dense.eigenvalues[np.argsort(np.abs(np.expm1(dense.eigenvalues * dense.dt)))]
    assert len(found.eigenvalues) in (count, count + 1)
    assert edmd.spectral_distance(slowest[: len(found.eigenvalues)], found.eigenvalues) < 1e-8
    assert edmd.spectral_distance(found.eigenvalues.conj(), found.eigenvalues) < 1e-12
    assert edmd.relative(found.derivative(x), dense.derivative(x)) < 1e-8


@pytest.mark.parametrize("count", [1, 6, 11])
def test_slowest_modes_and_equations_without_a_decomposition(monkeypatch, count):
    without_dense_step(monkeypatch)
    found = koopnet.estimate_generator(X, 0.02, y=Y, keep_degree=3, modes=count)
    assert_agree(found, DENSE, count)
    same = np.abs(np.subtract.outer(found.eigenvalues, DENSE.eigenvalues)).argmin(axis=1)
    assert edmd.relative(found.eigenfunctions(X), DENSE.eigenfunctions(X)[:, same]) < 1e-7
    xi, pinv, whole = (np.asarray(p.to_dense()).reshape(3**8, -1) for p in (found.xi, found.xi_pinv, DENSE.xi))
    np.testing.assert_allclose(pinv.T @ xi, np.eye(len(same)), atol=1e-8)
    assert edmd.relative(xi, whole[:, same]) < 1e-7
    assert found.coefficient("x1", "x2*x8") == pytest.approx(DENSE.coefficient("x1", "x2*x8"), abs=1e-8)
    assert found.rmse(SYSTEM.terms) == pytest.approx(DENSE.rmse(SYSTEM.terms), abs=1e-9)
    assert found.terms(0.1)["x3"] == pytest.approx(DENSE.terms(0.1)["x3"])


@pytest.mark.filterwarnings("ignore:the frame leaves")
def test_other_rows_and_the_whole_operator_are_completed_on_demand(tmp_path):
    koopnet.estimate_generator(X, 0.02, y=Y, keep_degree=3, modes=5).save(tmp_path / "partial")
    found = koopnet.load(tmp_path / "partial")
    assert found.coefficient("x1**2", "x1") == pytest.approx(DENSE.coefficient("x1**2", "x1"))
    assert edmd.relative(edmd.block(found), edmd.block(DENSE)) < 1e-10
    assert edmd.relative(found.vector_field("x1*x2").to_dense(), DENSE.vector_field("x1*x2").to_dense()) < 1e-10
    assert edmd.relative(found.network["SIGMA"].data, DENSE.network["SIGMA"].data) < 1e-10
    assert edmd.relative(found.predict(X[:5], 0.1), DENSE.predict(X[:5], 0.1)) < 1e-10
    assert edmd.relative(found.diffusion(X[:5]), DENSE.diffusion(X[:5])) < 1e-6
    assert len(found.eigenvalues) in (5, 6)


def test_large_ranks_iterate_by_default_and_updates_keep_to_it(monkeypatch):
    monkeypatch.setattr(amuset, "DENSE_RANK", 100)
    monkeypatch.setattr(amuset, "DEFAULT_MODES", 7)
    without_dense_step(monkeypatch)
    found = koopnet.estimate_generator(X[:1500], 0.02, y=Y[:1500], keep_degree=3)
    assert_agree(found.updated(X[1500:], 0.02, y=Y[1500:]), DENSE, len(found.eigenvalues))
    assert len(found.eigenvalues) in (7, 8)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"keep_degree": 3, "standardize": False},
        {"keep_degree": 2, "max_bond": 110},
        {"keep_degree": 0, "max_bond": 110},
    ],
    ids=str,
)
def test_any_frame_serves(monkeypatch, options):
    dense = koopnet.estimate_generator(X, 0.02, y=Y, **options)
    without_dense_step(monkeypatch)
    assert_agree(koopnet.estimate_generator(X, 0.02, y=Y, modes=5, **options), dense, 5)


def test_dependent_terms_are_left_out_first(monkeypatch):
    x, y = (np.column_stack([a, a[:, 0] - a[:, 1]]) for a in (X, Y))
    dense = edmd.quietly(x, 0.02, y=y, keep_degree=3)
    without_dense_step(monkeypatch)
    assert_agree(edmd.quietly(x, 0.02, y=y, keep_degree=3, modes=5), dense, 5, x)


def test_without_convergence_the_dense_step_is_taken_and_named(monkeypatch):
    monkeypatch.setattr(krylov, "MOST_STEPS", 4)
    with pytest.warns(KoopnetWarning, match="did not converge"):
        assert_agree(koopnet.estimate_generator(X, 0.02, y=Y, keep_degree=3, modes=5), DENSE, 5)


def test_aliasing_is_still_caught():
    step = np.diag(np.linspace(0.5, 0.9, 8))
    step[:2, :2] = [[np.cos(3.0), np.sin(3.0)], [-np.sin(3.0), np.cos(3.0)]]
    found = edmd.quietly(X, 1.0, y=X @ step.T, keep_degree=3, modes=3)
    assert any("aliasing" in message for message in found.warnings)
    assert found.coefficient("x1", "x2") == pytest.approx(3.0)


def test_small_problems_are_solved_densely_and_cut():
    x, y = edmd.scattered(2, 300)
    dense, found = (koopnet.estimate_generator(x, 0.05, y=y, dictionary=Monomials(2), modes=k) for k in (99, 3))
    assert len(dense.eigenvalues) == 9
    assert_agree(found, dense, 3, x)
    assert edmd.relative(found.to_dense(), dense.to_dense()) < 1e-12
