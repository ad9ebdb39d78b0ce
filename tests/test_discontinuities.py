"""Kinks, jumps and sticking, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

from koopnet import Model

T = np.linspace(0, 4, 21)
FRICTION = "x' = v; v' = -x - 0.1*sign(v)"


def rubbing(t, x0=1.05, friction=0.1):
    """Each half turn is harmonic about ±friction, until the spring is too weak to move the mass."""
    turns = np.minimum(t // np.pi, last := np.ceil((x0 - friction) / (2 * friction)))
    way, swing = (-1) ** turns, x0 - 2 * friction * turns - friction
    phase = np.where(turns < last, t - np.pi * turns, 0.0)
    return np.column_stack([way * (friction + swing * np.cos(phase)), -way * swing * np.sin(phase)])


def assert_runs(model, x0, t, truth):
    truth = np.reshape(truth, (len(t), -1))
    assert model.simulate(x0, t) == pytest.approx(truth, rel=1e-8, abs=1e-9)
    assert model.predict(x0, t[-1] - t[0], time=t[0]) == pytest.approx(truth[-1], rel=1e-8, abs=1e-9)


def test_dry_friction_comes_to_rest_and_stays():
    model, t = Model(FRICTION), np.linspace(0, 30, 61)
    assert_runs(model, [1.05, 0], t, rubbing(t))
    assert (model.simulate([1.05, 0], t)[-10:, 1] == 0).all()
    assert model.forecast(rubbing(t[:3]), t) == pytest.approx(rubbing(t), abs=1e-9)
    assert model.predict(rubbing(t), 2.0) == pytest.approx(rubbing(t + 2), abs=1e-9)
    assert model.score(rubbing(t), t) == pytest.approx(1, abs=1e-12)
    assert model.simulate(rubbing(t[8:9])[0], t[8::-1]) == pytest.approx(rubbing(t[8::-1]), abs=1e-9)


@pytest.mark.parametrize("force", ["1.01*sin(t)", "u"])
def test_a_mass_at_rest_slips_for_as_long_as_a_brief_force_allows(force):
    start = np.arcsin(1 / 1.01)

    def speed(t):
        return 1.01 * (np.cos(start) - np.cos(t)) - (t - start)

    stop = brentq(speed, np.pi / 2, 3)
    travel = 1.01 * (np.cos(start) * (stop - start) - np.sin(stop) + np.sin(start)) - (stop - start) ** 2 / 2
    model = Model(f"x' = v; v' = {force} - sign(v)", input_names=["u"] * (force == "u"))
    u = (lambda t: 1.01 * np.sin(t)) if force == "u" else None
    assert model.simulate([0, 0], [0, 4], u=u)[-1] == pytest.approx([travel, 0], abs=1e-11)


def test_a_held_force_breaks_the_mass_loose():
    model, t = Model("v' = u - sign(v)", input_names=["u"]), np.arange(12.0)
    u = [0.5, -0.9, 3, 0, 0.5, 0.5, 0.5, 0.5, -2, 4, 0, 0]
    assert model.simulate([0], t, u=u)[:, 0] == pytest.approx([0, 0, 0, 2, 1, 0.5, 0, 0, 0, -1, 2.4, 1.4], abs=1e-9)


CASES = {
    "a draining tank": ("h' = -sqrt(h)", [1], np.maximum(1 - T / 2, 0) ** 2),
    "two tanks that level out": (
        "a' = -0.5*sign(a - b)*sqrt(abs(a - b)); b' = 0.5*sign(a - b)*sqrt(abs(a - b))",
        [2, 1],
        1.5 + np.outer(np.maximum(1 - T / 2, 0) ** 2, [0.5, -0.5]),
    ),
    "a kink": ("x' = -1 - abs(x)", [np.e - 1], np.where(T < 1, np.exp(1 - T) - 1, 1 - np.exp(T - 1))),
    "a square wave": ("x' = sign(sin(20*t))", [0], np.arccos(np.cos(20 * T)) / 20),
    "sliding round a circle": (
        "x' = -y - x*sign(x**2 + y**2 - 1); y' = x - y*sign(x**2 + y**2 - 1)",
        [np.e, 0],
        np.maximum(np.exp(1 - T), 1)[:, None] * np.column_stack([np.cos(T), np.sin(T)]),
    ),
    "a relay that tracks a moving target, and loses it": (
        "x' = -sign(x - 0.25*t**2)",
        [0],
        np.where(T < 2, T**2 / 4, T - 1),
    ),
    "two surfaces at once": (
        "x' = -sign(x) + 0.5*sign(y); y' = -sign(y)",
        [0.5, 2],
        np.column_stack([np.maximum(0.5 - T / 2, 0), np.maximum(2 - T, 0)]),
    ),
    "one surface written twice": ("x' = 1.5 - sign(x) + sign(-2*x)", [1], np.maximum(1 - T / 2, 0)),
    "a jump inside a jump": ("x' = sign(sign(t - 1) + 0.5)", [1], np.abs(T - 1)),
    "a surface that is only touched": ("x' = v; v' = 1.5 - 0.5*sign(x)", [0, 0], np.column_stack([T**2 / 2, T])),
    "rest on a surface of second order": ("x' = v; v' = 0.5 - sign(x)", [0, 0], np.zeros((len(T), 2))),
    "rest where both sides lead away": ("x' = sign(x)", [0], 0 * T),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    text, x0, truth = CASES[name]
    assert_runs(Model(text), x0, T, truth)


def test_infinitely_many_switches_in_a_finite_time_end_at_rest():
    model = Model("x' = v; v' = -2*sign(x) - 1.5*sign(v)")
    assert model.predict([1, 0], 20) == pytest.approx([0, 0], abs=1e-9)


def test_random_paths_resolve_a_jump():
    ends = Model("v' = -sign(v)", diffusion=1.0).simulate([0], [0, 6], paths=4000, seed=0)[:, -1, 0]
    assert np.abs(ends).mean() == pytest.approx(0.5, rel=0.06)  # the density is exp(−2|v|)
