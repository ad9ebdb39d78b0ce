"""The example systems agree with their own written terms, and are integrated accurately."""

import numpy as np
import pytest

from koopnet import Dictionary, Fourier, KoopnetError, Monomials, systems

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("system", "basis"),
    [
        (systems.van_der_pol(2.5), Monomials(2)),
        (systems.lotka_volterra(), Monomials(2)),
        (systems.lotka_volterra(RNG.normal(size=3), RNG.normal(size=(3, 3))), Monomials(2)),
        (systems.lorenz63(), Monomials(2)),
        (systems.lorenz96(4), Monomials(2)),
        (systems.lorenz96(11, 5.0), Monomials(2)),
        (systems.kuramoto(RNG.normal(size=4), RNG.normal(size=(4, 4))), Fourier(1)),
    ],
)
def test_terms_spell_the_vector_field(system, basis):
    dictionary = Dictionary(basis, system.names)
    x = np.random.default_rng(1).normal(size=(6, len(system.names)))
    written = [
        np.array(list(row.values())) @ dictionary.evaluate([dictionary.parse(term) for term in row], x)
        for row in system.terms.values()
    ]
    np.testing.assert_allclose(system.rhs(x.T), written, atol=1e-12)
    np.testing.assert_allclose(system.rhs(x[0]), np.array(written)[:, 0], atol=1e-12)
    assert all(dictionary.label(dictionary.parse(term)) == term for row in system.terms.values() for term in row)


def test_trajectories_match_a_closed_form():
    t = 2.0 + 0.1 * np.arange(201)
    x = systems.van_der_pol(0.0).trajectory(200, 0.1, x0=[1.0, 0.0], settle=2.0)
    np.testing.assert_allclose(x, np.column_stack([np.cos(t), -np.sin(t)]), atol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: systems.lorenz96(3),
        lambda: systems.kuramoto([1.0, 2.0], np.eye(3)),
        lambda: systems.lotka_volterra([1.0, 2.0], np.eye(3)),
        lambda: systems.lorenz63().simulate([1.0, 2.0], [0.0, 1.0]),
        lambda: systems.lorenz63().trajectory(10, -0.1),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(KoopnetError):
        call()
