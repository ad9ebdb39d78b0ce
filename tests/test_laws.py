"""Terms beyond polynomials, found with nothing given. The truth is written in NumPy and integrated by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from truth import noisy

import koopnet
from koopnet import KoopnetWarning, Model
from koopnet.identify.nonlinear.law import Undefined, projected

T = np.linspace(0, 10, 120)
LAWS = {
    "quotient": (lambda t, x: [0.6 - 1.5 * x[0] / (0.3 + x[0])], [[0.02], [2.0]]),
    "hill": (lambda t, x: [3 / (1 + (x[0] / 1.4) ** 2.6) - 0.4 * x[0]], [[0.1], [5.0]]),
    "logarithm": (lambda t, x: [0.3 * x[0] * np.log(4 / x[0])], [[0.2], [9.0]]),
    "root": (lambda t, x: [1 - 0.7 * np.sqrt(x[0])], [[0.3], [7.0]]),
    "sigmoid": (lambda t, x: [2 / (1 + np.exp(3 * x[0] - 1)) - 0.3 * x[0]], [[-2.0], [4.0]]),
    "difference": (lambda t, x: [1 + 0.4 * np.sin(x[1] - x[0]), 2 + 0.3 * np.sin(x[0] - x[1])], [[0, 1], [2, -1]]),
    "kink": (lambda t, x: [x[1], -1.5 * x[0] - 0.8 * abs(x[0] - 0.4) - 0.1 * x[1]], [[2, 0]]),
    "friction": (lambda t, x: [x[1], -2 * x[0] - 0.1 * np.sign(x[1])], [[2, 0]]),
    "forcing": (lambda t, x: [x[1], -x[0] - 0.3 * x[1] + 0.5 * np.sin(2.3 * t + 0.4)], [[2, 0]]),
    "drift": (lambda t, x: [x[1], -(1 + 0.1 * t) * x[0]], [[2, 0]]),
}


def runs_of(rhs, starts, t=T):
    return [solve_ivp(rhs, t[[0, -1]], x0, "DOP853", t, rtol=1e-11, atol=1e-13).y.T for x0 in starts]


@pytest.mark.parametrize("name", LAWS)
def test_each_kind_of_law_holds_beyond_its_data(name):
    rhs, starts = LAWS[name]
    runs = runs_of(rhs, starts)
    model = koopnet.fit(runs, [T] * len(runs))
    far = 2 * np.abs(np.vstack(runs)).max(axis=0) * [1, 0.3][: len(starts[0])]
    assert model.rhs(17.0, far) == pytest.approx(rhs(17.0, far), rel=1e-5)
    assert model.verdict == "trusted" and not model.hidden_names
    assert Model(str(model)).rhs(1.0, far) == pytest.approx(rhs(1.0, far), rel=1e-3)
    if name == "difference":
        assert set(model.terms()["x1"]) == {"1", "sin(x1 - x2)"}


def test_constants_have_standard_errors():
    model = koopnet.fit([noisy(run, 0.002, k) for k, run in enumerate(runs_of(*LAWS["forcing"]))], [T])
    values, errors = model.parameters(), model.parameter_errors()
    for name, truth in (("omega in sin(omega*t + phi)", 2.3), ("phi in sin(omega*t + phi)", 0.4)):
        assert abs(values[name] - truth) < 4 * errors[name] < 0.05


def test_a_late_clock_keeps_its_phase_in_print():
    rhs, starts = LAWS["forcing"]
    model = koopnet.fit(runs_of(rhs, starts)[0], T + 1e7 + 345)
    assert Model(str(model)).rhs(1e7 + 348, [0, 0]) == pytest.approx(rhs(3, [0, 0]), abs=1e-3)


def test_a_noisy_quotient_is_not_doubted_for_its_other_spelling():
    runs = runs_of(*LAWS["quotient"]) + np.random.default_rng(0).normal(0, 0.001, (2, len(T), 1))
    model = koopnet.fit(list(runs), [T] * 2, names=["s"])
    assert model.verdict == "trusted" and model.parameters() == {"K in 1/(s + K)": pytest.approx(0.3, rel=0.03)}


def test_a_flux_has_one_constant_in_both_equations_and_may_be_conserved():
    def rhs(t, x):
        return np.array([-1, 1]) * (1.2 * x[0] / (0.8 + x[0]) - 0.3 * x[1])

    runs = runs_of(rhs, [[5, 0], [0.2, 3], [9, 4], [0.1, 1], [8, 0]])
    runs = list(runs + np.random.default_rng(0).normal(0, 0.001, (5, len(T), 2)))
    model = koopnet.fit(runs, [T] * 5, names=["S", "P"], conserve=["S + P"])
    assert model.parameters() == {"K in 1/(S + K)": pytest.approx(0.8, rel=0.02)}
    assert model.terms()["S"] == {term: -weight for term, weight in model.terms()["P"].items()}


def test_a_pendulum_from_its_angle_alone():
    runs = runs_of(lambda t, x: [x[1], -4 * np.sin(x[0]) - 0.1 * x[1]], [[2.6, 0]], t := np.linspace(0, 20, 300))
    model = koopnet.fit(noisy(runs[0][:, 0], 0.001), t, names=["a"])
    assert model.terms()["a'"] == pytest.approx({"sin(a)": -4, "a'": -0.1}, rel=0.01)


@pytest.mark.parametrize("turn", [360, 4096])
def test_a_pendulum_keeps_its_sine_in_any_unit_of_angle(turn):
    (run,) = runs_of(lambda t, x: [x[1], -4 * np.sin(x[0]) - 0.1 * x[1]], [[2.4, 0]])
    unit = turn / (2 * np.pi)
    model = koopnet.fit(unit * noisy(run, 0.005), T, names=["a", "v"])
    assert len(model.terms()["v"]) == 2
    # Far beyond the data, where a polynomial that fits them is useless.
    assert model.derivative([1.25 * turn, 0])[1] == pytest.approx(-4 * unit, rel=0.01)


def test_a_wrapped_angle_is_recognised():
    (run,) = runs_of(lambda t, x: [x[1], 1.7 - np.sin(x[0]) - 0.6 * x[1]], [[0, 0]])
    run[:, 0] = (run[:, 0] + np.pi) % (2 * np.pi) - np.pi
    model = koopnet.fit(run, T, names=["a", "v"])
    assert model.terms()["v"] == pytest.approx({"1": 1.7, "sin(a)": -1, "v": -0.6})


def test_a_free_oscillation_is_not_spelled_out_by_the_clock():
    with pytest.warns(KoopnetWarning, match="cannot tell"):  # its energy is conserved
        model = koopnet.fit(noisy(np.cos(2 * T + 0.3), 0.001), T, names=["x"])
    assert model.terms()["x'"] == pytest.approx({"x": -4}, rel=1e-3)


def test_a_map_and_measured_derivatives():
    x = [0.3]
    for _ in range(150):
        x.append(x[-1] * np.exp(2.8 * (1 - x[-1])))
    model = koopnet.fit(np.array(x), discrete=True)
    assert model.simulate([4.0], [0, 1])[1, 0] == pytest.approx(4 * np.exp(-8.4), rel=1e-6)
    s = np.linspace(0.1, 5, 60)
    assert koopnet.fit(s, x_dot=-2 * s / (0.7 + s)).derivative([50.0]) == pytest.approx(-100 / 50.7)


def test_a_formula_gets_the_term_that_it_lacks():
    runs = runs_of(*LAWS["quotient"])
    model = koopnet.fit(runs, [T] * 2, names=["s"], equations="s' = 0.6 + ...")
    assert model.derivative([30.0]) == pytest.approx(0.6 - 45 / 30.3)


def test_a_dictionary_limits_the_search_and_the_series_is_called_one():
    runs = runs_of(lambda t, x: [0.4 * x[0] - 0.24 * x[0] / (x[0] + 50) - 0.004 * x[0] ** 2], [[21.0], [44.0]])
    with pytest.warns(KoopnetWarning, match="series"):
        model = koopnet.fit(runs, [T] * 2, dictionary=koopnet.Monomials(5))
    assert not model.parameters()


def test_doubts_about_such_terms_advise_no_keyword_that_refuses_them():
    runs = runs_of(*LAWS["quotient"]) + np.random.default_rng(0).normal(0, 0.01, (2, len(T), 1))
    with pytest.warns(KoopnetWarning):
        model = koopnet.fit(list(runs), [T] * 2)
    assert model.diagnostics["competing_term"].endswith("settle it with the law's form as equations=.")


@pytest.mark.parametrize("name", ["logarithm", "hill", "root"])
def test_a_schedule_of_lengthening_steps_hides_no_law(name):
    """A path of high order through such times swings far outside the data."""
    (rhs, ((low,), (high,))), t = LAWS[name], 0.4 * np.array([0, 1, 2, 4, 6, 8, 10, 15, 20, 30])
    model = koopnet.fit(runs_of(rhs, np.geomspace(low, high, 4)[:, None], t), [t] * 4)
    assert model.rhs(0, [2 * high]) == pytest.approx(rhs(0, [2 * high]), rel=1e-5)


def held_steps(rhs, u, dt, delay):
    """A motor's speed under an input that is held, and acts `delay` steps late."""
    x = [0.0]
    for k in range(len(u) - 1):
        x.append(solve_ivp(rhs, (0, dt), x[-1:], args=(u[max(k - delay, 0)],), rtol=1e-8, atol=1e-9).y[0, -1])
    return np.array(x)


@pytest.mark.long
def test_friction_that_sticks_is_found_as_a_jump():
    rng = np.random.default_rng(1)
    u = rng.uniform(-4, 4, 25).repeat(25) * (np.arange(625) % 200 < 150)
    x = held_steps(lambda t, x, v: -3 * x - 10 * np.tanh(x / 0.01) + 25 * v, u, 0.02, 0)
    model = koopnet.fit(x + rng.normal(0, 0.1, len(x)), 0.02, u=u)
    assert model.terms()["x1"] == pytest.approx({"x1": -3, "u1": 25, "sign(x1)": -10}, rel=0.03)


def test_a_formula_gets_the_dead_time_of_its_input():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 20).repeat(8)
    x = held_steps(lambda t, x, v: -2 * x + 3 * v, u, 0.1, 3)
    model = koopnet.fit(x + rng.normal(0, 0.005, len(x)), 0.1, u=u, equations="x1' = -a*x1 + b*u1")
    assert model.parameters() == pytest.approx({"a": 2, "b": 3, "dead time of u1": 0.3}, rel=0.01)
    assert "after a dead time of" in str(model)


@pytest.mark.parametrize("sigmoid", ["1/(1 + exp(20*x))", "1/(1 + exp(20*x))**2", "x/cosh(20*x)"])
def test_a_denominator_may_overflow(sigmoid):
    assert Model(f"x' = -1 + {sigmoid}").simulate([100], [0, 1])[-1] == pytest.approx([99])


def test_a_term_too_small_to_square_is_undefined():
    matrix = np.random.default_rng(0).normal(size=(20, 3)) * [1e-170, 1, 1e150]
    with np.errstate(all="ignore"), pytest.raises(Undefined):
        projected(matrix, 1, np.array([0]), np.ones((1, 1)))
