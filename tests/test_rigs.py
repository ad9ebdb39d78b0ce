"""Linear and block-oriented models, against transfer functions that SciPy simulates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from scipy.integrate import solve_ivp
from truth import noisy

import koopnet
from koopnet import plot
from koopnet.api.records import model_of, result_of
from koopnet.data.runs import normalize
from koopnet.dynamics.inputs import Interpolation
from koopnet.identify.linear.blocks import block_models
from koopnet.identify.linear.modes import Fitter
from koopnet.identify.linear.search import LinearSearch, candidates_of
from koopnet.identify.report.assembly import Assembly
from koopnet.identify.report.maps import like_a_map
from koopnet.identify.request.columns import differences
from koopnet.identify.request.specification import specified
from koopnet.identify.request.task import Task
from koopnet.statespace.trace import Trace

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")

DT = 0.1
T = DT * np.arange(420)
U = np.random.default_rng(9).normal(size=70).repeat(6)


def response(numerator, denominator, u, late=0):
    sampled = signal.cont2discrete((numerator, denominator), DT)
    return signal.lfilter(sampled[0].ravel(), sampled[1], np.r_[np.zeros(late), u[: len(u) - late]])


def searched(x, t=DT, u=None):
    runs = normalize(x, t, u=u, missing=True)
    linear = LinearSearch(Task.of(specified(runs, {}), runs, 5000, Trace()))
    linear.extend(1.0)
    return linear


@np.errstate(all="ignore")
def linear_result(x, t=DT, u=None):
    """The linear model alone, without the search for terms."""
    linear = searched(x, t, u)
    return Assembly(next(linear.candidates()), linear).result()


@np.errstate(all="ignore")
def block_result(x, u, t=DT):
    linear = searched(x, t, u)
    return Assembly(next(candidates_of(block_models(linear)[-1], "blocks")), linear).result()


def values(result):
    return {each.name: each.value for each in result.parameters}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-30, 0), st.floats(0, 20), st.sampled_from(["held", "linear", "cubic"]))
def test_the_response_of_a_mode_is_exact_on_uneven_steps(decay, turn, kind):
    t = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.2, 12))
    runs, pole, how = normalize(np.sin(t), t, u=np.cos(3 * t)), complex(decay, turn), Interpolation(kind)
    fitter = Fitter(Task.of(specified(runs, {}), runs, 100, Trace()).data, Trace())
    curve, z = how.curve(t, fitter.samples[:, 0]), [0j]
    for k in range(len(t) - 1):
        piece = np.poly1d(curve.c[:, k])
        z.append(
            solve_ivp(
                lambda s, x, u=piece: pole * x + u(s), (0, t[k + 1] - t[k]), z[-1:], "DOP853", rtol=1e-10, atol=1e-12
            ).y[0, -1]
        )
    np.testing.assert_allclose(fitter.responses(np.array([pole]), (how,))[:, 0, 0], z, atol=1e-8)


@pytest.mark.parametrize("late", [1, 9])
def test_two_lags_give_their_times_gain_and_dead_time(late):
    found = values(linear_result(noisy(response([3], [2, 3, 1], U, late), 0.005) + 40, u=U))
    wanted = {"time constant 1": 2, "time constant 2": 1, "gain from u1 to x1": 3, "dead time of u1": DT * late}
    assert found == pytest.approx(wanted, rel=0.03)


def test_the_errors_of_a_lag_and_its_dead_time_match_their_scatter():
    fine = signal.cont2discrete(([2], [1.5, 1]), DT / 10)
    y = signal.lfilter(fine[0].ravel(), fine[1], np.r_[np.full(45, U[0]), U[:150].repeat(10)])[:1500:10]
    fits = [linear_result(noisy(y, 0.03, seed), u=U[:150]).parameters for seed in range(12)]
    wanted = {"time constant 1": 1.5, "gain from u1 to x1": 2, "dead time of u1": 0.45}
    scores = np.array([[(each.value - wanted[each.name]) / each.error for each in fit] for fit in fits])
    assert np.sqrt(np.mean(scores**2, axis=0)) == pytest.approx(1, abs=0.55)


def test_feedthrough_behind_a_dead_time():
    y = response([1, 1.5], [2, 1], U, 10)
    found = model_of(linear_result(noisy(y, 0.005), u=U)).linearize().frequency_response([0.1, 2.0])[:, 0, 0]
    s = 1j * np.array([0.1, 2.0])
    np.testing.assert_allclose(found, (s + 1.5) / (2 * s + 1) * np.exp(-s), rtol=0.01)


@pytest.fixture(scope="module")
def three_modes():
    parts = np.transpose([response([w], [1, 0.08 * w, w * w], U) for w in (1.5, 3.5, 6)])
    y = parts @ [[1, 0.5], [1, -1], [-2, 1.5]]
    return y, model_of(linear_result(noisy(y, 0.01), u=U))


def test_two_sensors_share_three_modes(three_modes):
    y, model = three_modes
    found = [[model.parameters()[f"{name} of mode {k}"] for k in (1, 2, 3)] for name in ("frequency", "damping ratio")]
    np.testing.assert_allclose(found, [np.array([1.5, 3.5, 6]) / (2 * np.pi), [0.04] * 3], rtol=0.02)
    assert (model.verdict, len(model.hidden_names)) == ("trusted", 6)
    np.testing.assert_allclose(model.forecast(y[:30], T, U), y, atol=0.02 * y.std())
    assert model.log_likelihood == pytest.approx(-len(y) * np.sum(np.log(0.01 * y.std(axis=0)) + 1.419), rel=0.03)


def test_modes_are_printed_saved_and_drawn(three_modes, tmp_path):
    y, model = three_modes
    assert str(model).startswith("q1'' = ")
    assert "q1 in x1" in model.covariance() and "q1 in x1" not in str(model)
    model.save(tmp_path / "modes.koopnet")
    assert str(koopnet.load(tmp_path / "modes.koopnet")) == str(model)
    written = koopnet.Model(str(model), input_names=["u1"])
    assert set(written.terms()) == set(model.terms())
    labels = [label.get_text() for label in plot.simulation(model, y, T, u=U).get_yticklabels()]
    assert {"x2", "q3 [hidden]"} <= set(labels)


def test_spikes_are_left_out_and_told():
    y = noisy(response([4], [1, 0.4, 4], U), 0.01)
    y[[50, 200, 333]] += 5
    result = linear_result(y, u=U)
    assert values(result)["frequency of mode 1"] == pytest.approx(3.96**0.5 / (2 * np.pi), rel=0.002)
    assert result.codes == ("outliers",)


def test_a_step_test_gives_its_gain():
    model = koopnet.fit(noisy(20 + response([0.7], [8, 6, 1], np.full(300, 50.0)), 0.005), DT, u=np.full(300, 50.0))
    assert model.parameters()["gain from u1 to x1"] == pytest.approx(0.7, rel=0.01)
    assert "step_test" in model.diagnostics


def test_a_steady_tone_is_one_mode_whatever_its_harmonics():
    phase = 0.21 * np.arange(900)
    model = koopnet.fit(noisy(np.sin(phase) + 0.06 * np.sin(3 * phase + 1) + 0.04 * np.cos(5 * phase), 0.005), 1.0)
    assert model.terms() == {"x1": {"x1'": 1.0}, "x1'": {"x1": pytest.approx(-(0.21**2), rel=1e-3)}}


def test_a_random_force_leaves_the_frequency_and_the_damping():
    pole = np.exp(-0.05 + 0.6j)
    y = signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, np.random.default_rng(0).normal(size=2000))
    result = linear_result(y, 1.0)
    assert values(result)["frequency of mode 1"] == pytest.approx(0.6 / (2 * np.pi), rel=0.03)
    assert values(result)["damping ratio of mode 1"] == pytest.approx(0.083, rel=0.3)
    assert (result.verdict.word, result.codes[0]) == ("approximate", "random_force")


def test_a_forced_lag_gets_no_hidden_state():
    y = solve_ivp(lambda t, x: -0.5 * x + np.sin(1.3 * t + 0.5), (0, 30), [2], t_eval=T[:300], rtol=1e-9).y[0]
    result = linear_result(noisy(y, 0.05))
    assert not result.hidden
    assert values(result)["time constant 1"] == pytest.approx(2, rel=0.05)
    assert values(result)["omega in sin(omega*t)"] == pytest.approx(1.3, rel=0.002)


@pytest.mark.parametrize(
    "rig",
    [
        lambda u: np.tanh(response([2], [1, 2, 1.5], u, 3)),
        lambda u: response([4], [1, 1, 4], u - np.clip(u, -0.5, 0.5)),
        lambda u: response([1], [1.5, 1], np.maximum(response([9], [1, 2, 9], u), 0.2)),
    ],
    ids=["sensor", "input", "between"],
)
def test_a_curve_is_found_in_its_place_and_holds_under_new_inputs(rig):
    model, new = model_of(block_result(noisy(rig(U), 0.005), U)), 0.8 * U[::-1]
    assert np.std((model.forecast(rig(new)[:40], T, new)[:, 0] - rig(new))[60:]) < 0.02 * rig(U).std()
    assert sum(map(len, model.terms().values())) <= 12


def test_hysteresis_gets_a_state_of_its_own():
    def rates(t, x):
        _, v, z = x
        return [v, -2 * x[0] - 0.2 * v - 2 * z + force(t), v - 0.8 * abs(v) * z + 0.3 * v * abs(z)]

    def force(t):
        return np.sin(np.multiply.outer(t, [0.5, 1.1, 1.7, 2.3, 3.1]) + np.arange(5) ** 2).sum(axis=-1)

    y = solve_ivp(rates, (0, T[-1]), [0, 0, 0], t_eval=T, rtol=1e-8, atol=1e-9).y[0]
    field = block_result(noisy(y, 0.002), force(T)).field
    wanted = {"x1'": 1, "z*abs(x1')": -0.8, "x1'*abs(z)": 0.3}
    assert field.spelled(field.weights)["z"] == pytest.approx(wanted, rel=0.05)


def test_a_driven_verdict_is_that_of_long_free_runs_beside_the_best_linear_model():
    verdict = result_of(koopnet.fit(noisy(response([4], [1, 0.4, 4], U), 0.01), DT, u=U, hidden=0)).verdict
    assert verdict.linear == pytest.approx(0.01, rel=0.3)
    assert verdict.error > 0.3
    assert verdict.horizon > T[-1] / 20


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_sensor_that_reads_its_input_is_no_controller(noise):
    u = np.random.default_rng(5).normal(size=200)
    assert koopnet.fit(noisy(response([1, 0], [1, 2], u), noise), DT, u=u).verdict == "trusted"


def test_an_idle_channel_is_given_no_false_cause():
    idle = 0.01 * np.round(0.6 * np.random.default_rng(0).normal(size=100))
    runs = normalize(idle, 1e-3)
    task = Task.of(specified(runs, {}), runs, 100, Trace())
    assert [*differences(task.data, task.names), *like_a_map(task, 1.0)] == []
