"""A fit ends in bounded work, or when it is told to, and says so."""

import json
import signal
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from truth import assert_equations, noisy

import koopnet
from koopnet import Dictionary, KoopnetError, Monomials, progress, systems
from koopnet.cli import main
from koopnet.data.runs import normalize
from koopnet.statespace import budget
from koopnet.statespace.data.sampling import observe
from koopnet.statespace.data.solver_error import interpolation_error
from koopnet.statespace.trace import Trace

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")

VAN_DER_POL = systems.van_der_pol()
X = noisy(VAN_DER_POL.trajectory(200, 0.1), 0.01)


def epidemic(_, x):
    return np.array([-3e-4 * x[0] * x[1], (3e-4 * x[0] - 0.1) * x[1], 0.1 * x[1]])


def traced(*arguments, **keywords):
    """The model, and the trace of its fit."""
    traces = []
    with mock.patch("koopnet.api.fit.Trace", lambda *own: traces.append(Trace(*own)) or traces[0]):
        return koopnet.fit(*arguments, **keywords), traces[0]


def test_a_stage_ends_at_its_own_limit_or_its_share_of_the_outer_one():
    shown = []
    trace = Trace(shown.append, allowance=2.0)
    with trace.stage("all", 50):
        with trace.stage("part", share=0.25):
            trace.spend(24)
            assert not trace.exhausted
            trace.spend(1)
            assert trace.exhausted
        with trace.stage("greedy", 1000):
            assert trace.left == 75
        assert not trace.exhausted
    assert shown == ["all", "all, part", "all, greedy"]
    assert trace.lines == ["all, part: cut short by the budget of work"]


def test_a_hopeless_search_keeps_to_its_budget_and_repeats_itself(monkeypatch):
    monkeypatch.setattr(budget, "SEARCH_WORK", limit := budget.UNIT / 2)
    walk = np.random.default_rng(0).normal(size=(200, 3)).cumsum(axis=0)
    (model, trace), (again, other) = traced(walk, 0.1), traced(walk, 0.1)
    assert model.verdict == "failed"
    assert limit < trace.work == other.work < 2.5 * limit
    assert (model.trace, model.terms()) == (again.trace, again.terms())


def test_cross_validation_without_work_for_trial_steps_still_judges_the_fit(monkeypatch):
    t = np.linspace(0, 12, 60)
    s = noisy(solve_ivp(lambda _, s: -1.5 * s / (2 + s), (0, 12), [10], t_eval=t, rtol=1e-9).y.T, 0.01)
    model, trace = traced(s, t, names=["s"], equations="s' = -V*s/(K + s) + ...")
    monkeypatch.setattr("koopnet.identify.candidates.validation.REFIT_WORK", 0)
    hurried, shorter = traced(s, t, names=["s"], equations="s' = -V*s/(K + s) + ...")
    assert shorter.work < trace.work
    assert (hurried.verdict, hurried.parameters()) == (model.verdict, model.parameters())


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 150), st.sampled_from([None, 1]))
def test_a_search_can_be_stopped_anywhere(polls, hidden):
    answers = iter([""] * polls)
    with mock.patch("koopnet.api.fit.stopping") as stopping:
        stopping().__enter__.return_value = lambda: next(answers, "here")
        model, trace = traced(X[:100, 0], 0.1, hidden=hidden)
    assert bool(trace.stopped) == any("stopped here" in message for message in model.warnings)
    assert not trace.stopped or model.verdict != "trusted"
    assert hidden is None or len(model.hidden_names) == hidden


def test_no_time_gives_a_first_estimate_and_enough_time_changes_nothing():
    model = koopnet.fit(X, 0.1, time_limit=0)
    assert "time limit of 0 s" in model.warnings[0]
    assert model.terms()["x1"]["x2"] == pytest.approx(1, rel=0.1)
    assert koopnet.fit(X, 0.1, time_limit=1e4).terms() == koopnet.fit(X, 0.1).terms()


@pytest.mark.parametrize("limit", [-1, np.nan, "5", True])
def test_a_time_limit_is_a_number_of_seconds(limit):
    with pytest.raises(KoopnetError, match="time_limit must be"):
        koopnet.fit(X, 0.1, time_limit=limit)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_on_the_command_line_gives_the_equations_so_far_and_a_second_quits(presses, tmp_path, capsys):
    np.savetxt(path := tmp_path / "x.csv", X, delimiter=",", header="a,b", comments="")
    waiting = [signal.SIGINT] * presses

    def press(_):
        while waiting:
            signal.raise_signal(waiting.pop())

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with mock.patch("koopnet.api.fit.steps_of", lambda _: press):
            assert main(["fit", str(path), "--dt", "0.1", "--json"]) == 130
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    out, err = capsys.readouterr()
    assert "stopped by Ctrl-C" in json.loads(out)["warnings"][0] if presses == 1 else not out
    assert "Press Ctrl-C again" in err


def test_in_python_ctrl_c_is_left_alone():
    before = signal.getsignal(signal.SIGINT)
    with progress.stopping(None) as stop:
        assert signal.getsignal(signal.SIGINT) is before
        assert not stop()


def test_the_bar_says_what_is_being_tried():
    ticker = mock.MagicMock()
    with mock.patch("koopnet.api.fit.bar", return_value=ticker):
        koopnet.fit(X, 0.1)
    assert {"integral matching", "a first fit"} <= {
        call.args[0] for call in ticker.__enter__().set_postfix_str.mock_calls
    }


@pytest.mark.parametrize("method", ["RK23", "RK45", "DOP853", "LSODA"])
def test_a_loose_solvers_error_is_read_from_its_output(method):
    t = 0.1 * np.arange(1000)
    x = solve_ivp(epidemic, t[[0, -1]], [990, 10, 0], method, t).y.T
    ends = x[:-1].T + 0.1 * epidemic(0, x[:-1].T + 0.05 * epidemic(0, x[:-1].T))
    true = np.sqrt(np.mean(np.sum(((ends.T - x[1:]) / x.std(axis=0)) ** 2, axis=1)))
    assert true / 5 < interpolation_error(x / x.std(axis=0), np.zeros(len(x))) < 5 * true


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(1e-4, 0.5), st.sampled_from([0, 1e-9, 1e-2]), st.sampled_from([1, 3, 6, 17]), st.booleans())
def test_smooth_noisy_rounded_or_bouncing_motion_is_not_taken_for_a_solvers_output(step, noise, digits, bouncing):
    t = step * np.arange(2000)
    x = (t % 1 * (1 - t % 1) if bouncing else np.sin(t) + np.sin(2.3 * t))[:, None]
    assert interpolation_error(noisy(x / x.std(), noise).round(digits), np.zeros(len(t))) == 0


def test_a_loosely_integrated_epidemic_has_its_four_terms_and_keeps_its_total():
    t = 0.2 * np.arange(500)
    model, trace = traced(solve_ivp(epidemic, t[[0, -1]], [990, 10, 0], t_eval=t).y.T, t, names=list("SIR"))
    assert_equations(model, {"S": {"S*I": -3e-4}, "I": {"S*I": 3e-4, "I": -0.1}, "R": {"I": 0.1}}, 2e-3)
    assert model.terms()["S"]["S*I"] == pytest.approx(-model.terms()["I"]["S*I"], rel=1e-12)
    assert "small_misfit" in model.diagnostics
    assert trace.work < 10 * budget.UNIT


def test_equations_found_on_a_sample_are_refined_on_all_rows(monkeypatch):
    monkeypatch.setattr(budget, "SEARCH_ROWS", 500)
    x = noisy(VAN_DER_POL.trajectory(1200, 0.1), 0.02)
    model = koopnet.fit(x, 0.1)
    assert_equations(model, VAN_DER_POL.terms, 0.02)
    monkeypatch.undo()
    whole = koopnet.fit(x, 0.1, allow={name: list(terms) for name, terms in VAN_DER_POL.terms.items()})
    assert_equations(model, whole.terms(), 1e-3)
    assert model.standard_errors()["x2"] == pytest.approx(whole.standard_errors()["x2"], rel=0.05)


@pytest.mark.parametrize(("period", "jitter", "longest"), [(50, 0.3, 500), (50, 0, 7000), (6000, 0, 7000)])
def test_a_record_with_a_long_memory_is_sampled_in_long_stretches(period, jitter, longest):
    phase = np.cumsum(np.random.default_rng(0).normal(2 * np.pi / period, jitter, 60_000))
    runs = normalize(np.sin(phase), 1.0, u=np.cos(phase))
    data = observe(runs, Dictionary(Monomials(2), runs.names + runs.input_names), budget.SEARCH_ROWS)
    assert longest <= data.usual_run <= 1.5 * longest
    assert len(data.values) < 1.25 * budget.SEARCH_ROWS
    np.testing.assert_allclose(data.points, np.c_[np.sin(phase), np.cos(phase)][data.times.astype(int)])


def test_heavy_noise_does_not_hide_a_missing_term_in_the_process_error():
    truth = {"x1": {"x1*x2": 1, "x1**2*x2": -1.61}, "x2": {"x1*x2": 1, "x1*x2**2": -1.61}}
    t = np.linspace(0, 10, 512)
    x = np.array([koopnet.Model(truth).simulate(start, t) for start in ([0.3, 0.04], [0.1, 0.21])])
    x += 0.2 * x.std(axis=(0, 1)) * np.random.default_rng(2).normal(size=x.shape)
    assert_equations(koopnet.fit(list(x), t), truth, 0.15)
