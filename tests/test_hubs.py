"""A graph is followed however many drivers a variable has."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import koopnet


@pytest.mark.parametrize("drivers", [24, 45])
def test_a_hub_gets_its_linear_terms_and_products_among_too_many_variables_to_screen(drivers):
    def rates(_, flat):
        x = flat.reshape(-1, 205)
        change = -x
        change[:, 0] += 0.3 * x[:, -drivers:].sum(axis=1) + 0.5 * x[:, -1] * x[:, -2]
        return change.ravel()

    x = np.random.default_rng(0).normal(size=(450, 205))
    y = solve_ivp(rates, (0, 0.05), x.ravel(), rtol=1e-12, atol=1e-12).y[:, -1].reshape(x.shape)
    hub = range(205 - drivers, 205)
    terms = koopnet.fit(x, 0.05, y=y, graph=[(i, 0) for i in hub], dictionary=koopnet.Monomials(2)).terms()
    assert terms.pop("x1") == pytest.approx({"x1": -1, "x204*x205": 0.5} | {f"x{i + 1}": 0.3 for i in hub})
    assert all(own == pytest.approx({name: -1}) for name, own in terms.items())
