"""Linearising, validating and running a finished model, against closed forms and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Model, plot
from koopnet.cli import main
from koopnet.dynamics.solvers.cycles import cycle_period
from koopnet.dynamics.solvers.simulate import RightHandSide

OMEGA = np.array([0.0, 0.1, 0.5, 2.0])
LAG = "y' = -0.5 y + 0.75 u + 0.5 u'\ninput u: held, after a dead time of 1"


def lag_response(omega):
    return (1 / (2j * omega + 1) + 0.5) * np.exp(-1j * omega)


def record(seed, gain=1.0):
    """A lag of two seconds under a stepped input."""
    u = np.repeat(np.random.default_rng(seed).normal(size=30), 10)
    lag = signal.cont2discrete(([gain], [2.0, 1]), 0.1)
    return pd.DataFrame({"t": 0.1 * np.arange(300), "y": signal.lfilter(lag[0].ravel(), lag[1], u), "u": u})


@pytest.fixture(scope="module")
def fitted():
    return koopnet.fit(koopnet.read(record(0), inputs="u"))


def test_the_response_has_the_feedthrough_and_the_dead_time():
    linear = Model(LAG, input_names=["u"]).linearize()
    np.testing.assert_allclose(linear.frequency_response(OMEGA)[:, 0, 0], lag_response(OMEGA))
    np.testing.assert_allclose([linear.A.item(), linear.D.item(), *linear.dead_times], [-0.5, 0.5, 1])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_the_matrices_are_the_derivatives_anywhere(point):
    q, p, f, g = point
    model = Model("q' = p; p' = -sin(q) - p*g + f**2; y = q*q + f*p\nobserved: y", input_names=["f", "g"])
    state = {"q": q, "p": p, "y": q * q + f * p}
    linear = model.linearize([state[name] for name in model.terms()], [f, g])
    y = linear.output_names.index("y")
    np.testing.assert_allclose(np.hstack([linear.A, linear.B]), [[0, 1, 0, 0], [-np.cos(q), -g, 2 * f, -p]], atol=1e-12)
    np.testing.assert_allclose([*linear.C[y], *linear.D[y]], [2 * q, f, p, 0], atol=1e-12)


def test_the_default_point_is_the_stable_equilibrium():
    linear = Model("x' = u*x - x**3", input_names=["u"]).linearize(u=[4])
    assert (abs(linear.x[0]), linear.poles[0]) == pytest.approx((2, -8))
    with pytest.warns(KoopnetWarning, match="no isolated equilibrium"):
        Model("x' = 1 + x**2").linearize()
    integrator = Model("x' = 2 u", input_names=["u"]).linearize().frequency_response([0, 4])[:, 0, 0]
    np.testing.assert_allclose(integrator, [np.nan, -0.5j])


def test_the_response_of_a_map():
    linear = Model("x[k+1] = 0.5*x[k] + 2*u[k-1]", input_names=["u"]).linearize()
    expected = signal.freqz([0, 0, 2], [1, -0.5], OMEGA)[1]
    np.testing.assert_allclose(linear.frequency_response(OMEGA)[:, 0, 0], expected)


def test_the_hand_over_to_python_control():
    pytest.importorskip("control")
    linear = Model(LAG, input_names=["u"]).linearize()
    with pytest.raises(KoopnetError, match="pade="):
        linear.to_control()
    system = linear.to_control(pade=5)
    np.testing.assert_allclose(system(1j * OMEGA), lag_response(OMEGA), rtol=1e-5)
    assert (system.input_labels, system.output_labels) == (["u"], ["y"])


def test_the_bode_plot_unwraps_a_dead_time():
    omega = np.array([0.1, 10.0, 100.0])
    gain, phase = plot.bode(Model(LAG, input_names=["u"]), omega)
    np.testing.assert_allclose(gain.lines[0].get_xydata().T, [omega / (2 * np.pi), np.abs(lag_response(omega))])
    np.testing.assert_allclose(phase.lines[0].get_ydata(), np.degrees(np.angle(1 / (2j * omega + 1) + 0.5) - omega))


def test_equilibria_under_another_input(fitted):
    assert fitted.equilibria(u=[0.4])[0].state["y"] == pytest.approx(0.4)
    with pytest.warns(KoopnetWarning, match="extrapolation"):
        assert fitted.equilibria(u=[50])[0].state["y"] == pytest.approx(50)


def test_validation_measures_the_free_run(fitted):
    assert fitted.validate(record(1)).relative_errors["y"] < 1e-6
    other = record(1, gain=1.2)
    found = fitted.validate(koopnet.read(other))
    assert found.errors["y"] == pytest.approx(np.sqrt(np.mean((other.y - record(1).y)[50:] ** 2)), rel=0.1)
    assert found.useful_time == np.inf > fitted.validate(record(1, gain=-1)).useful_time
    assert fitted.validate(other, restart=0.5).errors["y"] < found.errors["y"] / 2


def test_a_free_run_that_blows_up_is_infinitely_wrong():
    with pytest.warns(KoopnetWarning, match="blows up"):
        found = Model("x' = x**2").validate(1 + np.arange(20.0), 0.3)
    assert (found.errors["x"], "blows up" in str(found)) == (np.inf, True)


def test_forecast_takes_a_table(fitted):
    whole = record(2)
    future = whole.assign(y=whole.y.where(whole.t < 10))
    past = koopnet.read(whole, stop=5)
    for found in (fitted.forecast(whole), fitted.forecast(future), fitted.forecast(past, whole.t, whole.u)):
        np.testing.assert_allclose(found[:, 0], whole.y, atol=1e-6)


def test_the_commands_validate_and_simulate_a_record(fitted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fitted.save("m.koopnet")
    (data := record(3)).rename(columns={"y": "level"}).to_csv("log.csv", index=False)
    assert main(["validate", "m.koopnet", "log.csv"]) == 2
    assert main(["validate", "m.koopnet", "log.csv", "--columns", "level", "--json", "--plot", "v.png"]) == 0
    assert json.loads(capsys.readouterr().out)["errors"]["y"] < 1e-6
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")
    assert main(["simulate", "m.koopnet", "--record", "log.csv", "--x0", "0", "-o", "run.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("run.csv"), data[["t", "y"]], atol=1e-6)
    assert main(["simulate", "m.koopnet", "--record", "log.csv", "-o", "run.csv"]) == 0
    assert pd.read_csv("run.csv").y[0] == pytest.approx(data.u[0])


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("x' = v; v' = -x + v - x*x*v", 6.66329),  # van der Pol's oscillator, whose equilibrium has the period 7.255
        ("x' = v; v' = -x - 0.01 v", None),
        ("x' = 10 y - 10 x; y' = 28 x - y - x*z; z' = x*y - 2.667 z", None),
    ],
)
def test_the_period_of_a_steady_cycle(text, period):
    field = Model(text)._field
    found = cycle_period(
        RightHandSide(field), np.ones(field.states), 5.0 if field.states == 2 else 0.7, np.ones(field.states)
    )
    assert found == (period and pytest.approx(period, rel=1e-5))
