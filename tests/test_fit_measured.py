"""Measured data against their published fits. The files are not part of the project, so these may skip."""

import numpy as np
import pytest
from scipy.io import loadmat
from truth import assert_equations, shared

import koopnet
from koopnet import Fourier, Model, Monomials

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
PENDULUM = {"names": ["a", "w"], "dictionary": [Monomials(1) + Fourier(1), Monomials(1)]}


def test_lynx_and_hare():
    published = {"Hare": {"Hare": 0.55, "Hare*Lynx": -0.028}, "Lynx": {"Lynx": -0.80, "Hare*Lynx": 0.024}}
    assert_equations(model := koopnet.fit(koopnet.read(shared("lynx_hare.csv"))), published, 0.25)
    assert model.verdict != "failed"


def test_pendulum():
    data = loadmat(shared("pendulum.mat"))
    model = koopnet.fit([run.T for run in data["Y_id"].ravel()], 0.001, **PENDULUM)
    assert model.terms()["w"]["sin(a)"] == pytest.approx(64.219, rel=0.01)
    assert model.terms()["w"]["w"] < 0
    assert model.verdict != "failed"

    def forecast_error(equations):
        seconds = [run.T[start : start + 1001] for run in data["Y_vad"].ravel() for start in range(0, 8001, 1000)]
        misses = [(equations.simulate(x[0], 0.001 * np.arange(1001)) - x) / x.std(axis=0) for x in seconds]
        return np.sqrt(np.mean(np.square(misses)))

    assert forecast_error(model) < 1.1 * forecast_error(Model({"a": {"w": 1}, "w": {"sin(a)": 64.219, "w": -0.0672}}))


def test_pendulum_with_gaps():
    rows = np.loadtxt(shared("pendulum_gaps.txt"), comments="%")
    model = koopnet.fit(rows[:, 2:], rows[:, 1], **PENDULUM)
    assert model.terms()["w"]["sin(a)"] == pytest.approx(-1.28, rel=0.1)
    assert model.verdict != "failed"


def test_the_poles_of_a_simulated_circuit():
    model = koopnet.fit(koopnet.read(shared("ltspice_rlc.txt"), inputs=["V(n001)"]))
    (pole,) = model.equilibria()[0].eigenvalues
    assert (pole.real, pole.imag) == pytest.approx((-5000, 31225), rel=0.02)
    assert model.verdict != "failed"


def test_a_pendulums_angle_alone():
    rows = np.loadtxt(shared("pendulum_gaps.txt"), comments="%")
    model = koopnet.fit(rows[:, 2], rows[:, 1], names=["a"], dictionary=Monomials(1) + Fourier(1))
    assert model.terms()["a'"]["sin(a)"] == pytest.approx(-1.28, rel=0.1)
    assert model.verdict != "failed"
