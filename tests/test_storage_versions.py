"""Files of every version of the format load for good. Never rewrite those in tests/data: add new ones."""

import json
from pathlib import Path

import numpy as np
import pytest
from records import forced, rig, swinging
from test_storage import assert_identical

import koopnet
from koopnet.storage.header import VERSION

DATA = Path(__file__).parent / "data"
# All were made from simulated data. The expected results are those of the objects before they were saved.
EXPECTED = json.loads((DATA / "version1.json").read_text())
AT = np.array(EXPECTED["at"])


def assert_terms(found, expected):
    assert {name: list(row) for name, row in found.items()} == {name: list(row) for name, row in expected.items()}
    for name, row in expected.items():
        assert found[name] == pytest.approx(row, rel=1e-9)


def assert_generator(generator, expected):
    at = AT[:, : len(generator.names)]
    assert [[z.real, z.imag] for z in generator.eigenvalues.tolist()] == expected["eigenvalues"]
    assert (generator.warnings, generator.bond_sizes) == (expected["warnings"], expected["bond_sizes"])
    assert_terms(generator.terms(0.05), expected["terms"])
    np.testing.assert_allclose(generator.derivative(at), expected["derivative"], rtol=1e-9)
    np.testing.assert_allclose(generator.predict(at, 0.2), expected["predict"], rtol=1e-8)
    np.testing.assert_allclose(generator.eigenfunctions(at).real, expected["eigenfunctions"], atol=1e-9)


def test_the_current_version_has_kept_files():
    assert list(DATA.glob(f"version{VERSION}-*.koopnet"))


def test_a_version_1_model():
    """x' = v, v' = −4 sin(x) − 0.2 v + force, with noise."""
    model, expected = koopnet.load(DATA / "version1-model.koopnet"), EXPECTED["model"]
    assert (model.terms(), model.standard_errors()) == (expected["terms"], expected["standard_errors"])
    assert (model.noise(), model.input_names) == (expected["noise"], ("force",))
    x, v, force = AT.T
    truth = np.c_[v, -4 * np.sin(x) - 0.2 * v + force]
    np.testing.assert_allclose(model.derivative(AT[:, :2], u=force), truth, atol=0.01)
    assert_generator(model.generator, expected["generator"])


def test_a_version_1_model_has_held_inputs_no_hidden_states_and_no_verdict(tmp_path):
    model, t = koopnet.load(DATA / "version1-model.koopnet"), 0.2 * np.arange(8)
    assert (model.hidden_names, model.verdict, model.diagnostics, model.trace) == ((), None, {}, "")
    u, held = np.cos(3 * t), [np.array([0.5, 0.0])]
    for force in u[:-1]:
        held.append(model.predict(held[-1], 0.2, u=[force]))
    model.save(tmp_path / "again")
    for each in (model, koopnet.load(tmp_path / "again")):
        np.testing.assert_allclose(each.simulate(held[0], t, u=u), held, atol=1e-7)
        np.testing.assert_allclose(each.forecast(held[:2], t, u), held, atol=1e-7)


def test_a_version_2_model_with_a_hidden_state():
    """Fitted to the position alone of x'' = −4 x − 0.2 x', with noise."""
    model, t = koopnet.load(DATA / "version2-hidden.koopnet"), 0.1 * np.arange(80)
    expected = json.loads((DATA / "version2-hidden.json").read_text())
    assert (model.terms(), model.standard_errors()) == (expected["terms"], expected["standard_errors"])
    assert (model.hidden_names, model.verdict, model.trace) == (("x'",), "trusted", expected["trace"])
    assert [[z.real, z.imag] for z in model.generator.eigenvalues.tolist()] == expected["eigenvalues"]
    np.testing.assert_allclose(model.forecast(swinging(t[:30], 1.0), t)[:, 0], swinging(t, 1.0), atol=0.01)


def test_a_version_2_model_with_every_part_of_an_observation():
    assert_identical(rig(), koopnet.load(DATA / "version2-rig.koopnet"))


def test_a_version_3_model_with_expressions_and_parameters():
    model = koopnet.load(DATA / "version3-forced.koopnet")
    assert model.parameters() == {"K in 1/(s + K)": 2.25, "<w>": 1.4}
    assert model.standard_errors() == forced().standard_errors()
    assert model.rhs(2.0, [1.0, 3.0]) == pytest.approx([-1.5 / 3.25 + 0.5 * np.sin(3.1), 0.75])


def test_a_version_1_random_process():
    """dx = −x dt + √2 dW."""
    model, expected = koopnet.load(DATA / "version1-stochastic.koopnet"), EXPECTED["stochastic"]
    assert (model.terms(), model.diffusion()) == (expected["terms"], expected["diffusion"])
    assert model.diffusion()["x1"]["x1"]["1"] == pytest.approx(2, rel=0.1)


def test_a_version_2_generator():
    """Learned, with a delay and periodic Gaussians."""
    generator, expected = (
        koopnet.load(DATA / "version2-learned.koopnet"),
        json.loads((DATA / "version2-learned.json").read_text()),
    )
    assert [[z.real, z.imag] for z in generator.eigenvalues.tolist()] == expected["eigenvalues"]
    assert (list(generator.names), generator.bond_sizes) == (expected["names"], expected["bond_sizes"])
    assert "1 learned" in repr(generator)
    np.testing.assert_allclose(generator.eigenfunctions(expected["run"]).real, expected["eigenfunctions"], atol=1e-9)


@pytest.mark.parametrize("name", ["generator", "schur"])
def test_a_version_1_generator(name):
    """Van der Pol's, on a filled frame with every kind of function; and one with a Schur logarithm."""
    own = koopnet.Functions({"tanh": np.tanh})
    assert_generator(koopnet.load(DATA / f"version1-{name}.koopnet", dictionary=own), EXPECTED[name])


def test_a_version_4_experiment():
    """Two subjects, with volumes of 20 and 30, took 100 at the times 0 and 12. The rates are 1.2 and 0.15."""
    model, t = koopnet.load(DATA / "version4-experiment.koopnet"), np.array([0.5, 6, 20])
    truth = {"ka": 1.2, "ke": 0.15, "V[1]": 20, "V[2]": 30, "half": np.log(2) / 0.15}
    assert model.parameters() == pytest.approx(truth, rel=0.05)
    assert all(low < model.parameters()[name] < high < 1.2 * low for name, (low, high) in model.intervals().items())
    since = (t - np.array([[0], [12]])).clip(0)
    blood = 100 / 25 * 1.2 / 1.05 * np.sum(np.exp(-0.15 * since) - np.exp(-1.2 * since), axis=0)
    np.testing.assert_allclose(model.forecast(blood[:1], t, [100])[:, 0], blood, rtol=0.05)
