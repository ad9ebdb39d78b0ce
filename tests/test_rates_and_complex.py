"""Two more forms of data: measured derivatives, and complex values."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.io import savemat
from truth import assert_equations

import koopnet
from koopnet import KoopnetError

X = np.random.default_rng(0).uniform(-2, 2, (200, 2))
RATES = np.c_[X[:, 1], -X[:, 0] - 0.2 * X[:, 1] - X[:, 0] ** 3]
DUFFING = {"x1": {"x2": 1}, "x2": {"x1": -1, "x2": -0.2, "x1**3": -1}}


def quiet_fit(*data, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", koopnet.KoopnetWarning)
        return koopnet.fit(*data, **keywords)


def test_exact_derivatives_give_exact_equations_in_any_unit_of_time():
    model = koopnet.fit([X[:80], X[80:]], x_dot=[1e6 * RATES[:80], 1e6 * RATES[80:]])
    assert_equations(model, {i: {term: 1e6 * w for term, w in row.items()} for i, row in DUFFING.items()}, 1e-10)
    assert model.verdict == "trusted"
    with pytest.raises(KoopnetError, match="fitted to derivatives"):
        _ = model.generator


def test_noisy_derivatives_give_the_weights_and_errors_of_least_squares():
    u = np.random.default_rng(2).normal(size=200)
    rates = RATES + np.c_[0 * u, 0.5 * u] + np.random.default_rng(1).normal(0, 0.05, X.shape)
    rates[3, 0] = np.nan
    model = koopnet.fit(X, x_dot=rates, u=u)
    design = np.c_[X, u, X[:, 0] ** 3]
    weights, (left,) = np.linalg.lstsq(design, rates[:, 1])[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * left / 196)
    assert list(model.terms()["x2"].values()) == pytest.approx(weights, abs=0.2 * errors.min())
    assert list(model.standard_errors()["x2"].values()) == pytest.approx(errors, rel=0.1)
    assert model.noise() == pytest.approx({"x1": 0.05, "x2": 0.05}, rel=0.15)
    assert "derivatives are off by" in model._repr_html_()


def test_a_term_that_the_derivatives_need_is_missed_aloud():
    assert quiet_fit(X, x_dot=RATES, dictionary=koopnet.Monomials(2)).verdict != "trusted"
    assert quiet_fit(X, x_dot=np.random.default_rng(3).normal(size=X.shape)).verdict == "failed"


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x_dot": RATES[1:]}, "each value needs"),
        ({"x_dot": [RATES, RATES]}, "x_dot has 2"),
        ({"x_dot": RATES * [1, np.nan]}, "no value for x2"),
        ({"x_dot": RATES * np.inf}, "infinity"),
        ({"x_dot": RATES, "y": X}, "with y="),
        ({"x_dot": RATES, "discrete": True}, "with discrete="),
    ],
)
def test_derivatives_that_do_not_fit_are_refused(keywords, words):
    with pytest.raises(KoopnetError, match=words):
        koopnet.fit(X, **keywords)


T = 0.1 * np.arange(60)


def landau(t, z):
    return (0.5 + 2j) * z - (1 + 0.3j) * abs(z) ** 2 * z


Z = [solve_ivp(landau, T[[0, -1]], [z], "DOP853", T, rtol=1e-12, atol=1e-13).y[0] for z in (0.1 + 0j, 1.5j, -1 + 0.4j)]


def test_a_complex_law_is_fitted_in_parts_and_answers_in_kind():
    model = koopnet.fit(Z, 0.1, names=["z"])
    assert model.names == ("z_re", "z_im")
    assert model.derivative(2 * Z[0])[:, 0] == pytest.approx(landau(0, 2 * Z[0]))
    assert model.rhs(0, np.array([1j])) == pytest.approx([landau(0, 1j)])
    assert model.simulate(1.5j, T)[:, 0] == pytest.approx(Z[1])
    assert model.forecast(Z[2][:5], T)[:, 0] == pytest.approx(Z[2])
    assert model.smooth(Z[2], 0.1)[:, 0] == pytest.approx(Z[2])
    assert model.score(Z, 0.1) == pytest.approx(1)
    assert model.predict([1.0, 0.0], 0.1).dtype == float
    with pytest.raises(KoopnetError, match="complex"):
        koopnet.Model(DUFFING).predict([1j, 2], 0.1)


def test_complex_pairs_inputs_and_derivatives():
    z, u = X @ [1, 1j], X[::-1] @ [1j, 1]
    model = koopnet.fit(z, y=0.5j * z + (1 - 2j) * u, u=u, discrete=True)
    assert model.input_names == ("u1_re", "u1_im")
    assert model.predict(1j, 1, u=2j) == pytest.approx([-0.5 + (1 - 2j) * 2j])
    assert koopnet.fit(z, x_dot=landau(0, z)).derivative(3j) == pytest.approx([landau(0, 3j)])


def test_the_generator_of_complex_data():
    z = np.exp(np.outer(T, [-0.1 + 2j, -0.3 - 1j]))
    generator = koopnet.estimate_generator(z, 0.1, dictionary=koopnet.Monomials(1), keep_degree=1)
    assert max(np.abs(generator.eigenvalues - rate).min() for rate in (-0.1 + 2j, -0.3 - 1j)) < 1e-8
    assert generator.predict(z[0], 1.0) == pytest.approx(z[10])


def test_files_and_frames_hold_complex_columns(tmp_path):
    np.save(tmp_path / "z.npy", np.c_[Z[0], Z[1]])
    savemat(tmp_path / "z.mat", {"t": T, "z": Z[0]})
    table = koopnet.read(tmp_path / "z.npy", dt=0.1)
    assert table.names == ("x1_re", "x1_im", "x2_re", "x2_im")
    assert (table.x[0] == np.c_[Z[0].real, Z[0].imag, Z[1].real, Z[1].imag]).all()
    for source in (tmp_path / "z.mat", pd.DataFrame({"t": T, "z": Z[0]})):
        table = koopnet.read(source)
        assert table.names == ("z_re", "z_im")
        assert (table.x[0] @ [1, 1j] == Z[0]).all()
