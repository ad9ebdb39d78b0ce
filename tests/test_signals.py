"""Telling signals from the other columns of a simulated instrument's export."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import koopnet
from koopnet.cli import main
from koopnet.data import signals
from koopnet.data.runs import normalize

T = 0.1 * np.arange(800)


def swing(rng, noise=0.003):
    return np.exp(-0.03 * T) * np.cos(3 * T) + noise * rng.normal(size=len(T))


def lagged(u, rng):
    y = signal.lfilter([0, 0.1], [1, -0.9], u)
    return y + 0.01 * y.std() * rng.normal(size=len(u))


def export(seed):
    rng = np.random.default_rng(seed)
    x, padded = swing(rng), lambda values: np.append(values, np.full(len(T) - len(values), np.nan))
    columns = {"x": x, "count": 7.0 + 3 * np.arange(len(T)), "packet": np.arange(len(T)) % 64.0, "mm": 1000 * x - 5}
    columns |= {
        "v": np.gradient(x, T),
        "idle": 0.005 * rng.integers(0, 3, len(T)),
        "one": 1 + 2e-16 * rng.normal(size=len(T)),
    }
    return pd.DataFrame(columns | {"f": padded(np.fft.rfftfreq(len(T), 0.1)), "size": padded(np.abs(np.fft.rfft(x)))})


def found(*columns):
    return {each.name: each for each in signals.findings([T], [np.column_stack(columns)], "abcd"[: len(columns)])}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-4, 4), st.floats(-1e3, 1e3))
def test_each_kind_of_column_is_named_in_any_units(seed, decades, start):
    frame = export(seed)
    factors = np.where(frame.columns == "packet", 1, 10**-decades)
    reasons = signals.findings([start + T * 10**decades], [frame.to_numpy() * factors], list(frame))
    words = {"count": "counter", "packet": "counter", "mm": "copy of x", "v": "differencing x", "idle": "idle"}
    words |= {"one": "round-off", "f": "axis", "size": "spectrum"}
    assert {each.name: words[each.name] in each.reason for each in reasons} == dict.fromkeys(words, True)


@pytest.mark.parametrize("noise", [0, 0.003, 0.1])
def test_measured_signals_are_left_alone(noise):
    rng = np.random.default_rng(0)
    velocity = np.gradient(swing(rng, 0), T) + max(3 * noise, 1e-3) * rng.normal(size=len(T))
    warming = np.round(20 + 10 * (1 - np.exp(-T / 30)) + noise * rng.normal(size=len(T)))  # mostly held, by rounding
    assert found(swing(rng, noise), velocity, warming, 1e-9 * np.sin(T)) == {}
    assert signals.late_start(T, swing(rng, noise)[:, None]) is None


def test_switched_pulsed_and_random_inputs():
    rng = np.random.default_rng(0)
    steps, noise = np.repeat(rng.normal(size=20), 40), rng.normal(size=len(T))
    pulses = 0.001 * noise + np.isin(np.arange(len(T)), [50, 300, 600])
    for u in (steps, pulses):
        assert {name: each.is_input for name, each in found(u, lagged(u, rng)).items()} == {"a": True}
    assert found(noise, lagged(noise, rng)) == {}  # it is no idle channel
    assert [each.name for each in signals.drivers(T, np.c_[lagged(noise, rng), noise], "yu")] == ["u"]
    assert signals.drivers(T, np.c_[lagged(noise, rng), rng.normal(size=len(T))], "yu") == []


def test_the_end_of_a_transient_and_of_a_rest():
    rng = np.random.default_rng(0)
    growing = np.sin(3 * T) / np.sqrt(1 + np.exp(20 - T)) + 0.01 * rng.normal(size=len(T))
    start, reason = signals.late_start(T, growing[:, None])
    assert (21 < start < 32, "transient" in reason) == (True, True)
    start, reason = signals.late_start(T, np.append(1 + 0.003 * rng.normal(size=200), swing(rng)[:600])[:, None])
    assert (20 <= start < 21.5, "rest" in reason) == (True, True)


def test_the_suggestion_names_the_call():
    hint = signals.column_suggestion(normalize(export(0)[["x", "idle"]], 0.1), 1.0)
    assert "columns=['x']" in hint
    assert signals.column_suggestion(normalize(swing(np.random.default_rng(0)), 0.1), 1.0) is None


def test_the_command_chooses_and_its_flags_repeat_the_choice(tmp_path, capsys):
    rng, path = np.random.default_rng(0), str(tmp_path / "rig.csv")
    u = np.repeat(rng.normal(size=20), 40)
    pd.DataFrame({"t": T, "set point": u, "level, top": lagged(u, rng), "spare": rng.normal(size=len(T))}).to_csv(path)

    def report(*flags):
        assert main(["fit", path, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    first = report()
    assert (first["variables"], first["inputs"], first["verdict"]) == (["level, top"], ["set point"], "trusted")
    repeat, undo = (shlex.split(note.partition(": ")[2]) for note in first["data"]["notes"][-2:])
    assert report(*repeat)["equations"] == first["equations"]
    assert undo == ["--columns", 'set point,"level, top",spare']


def test_a_table_that_is_trusted_keeps_its_columns(tmp_path, capsys):
    np.savetxt(path := tmp_path / "a.csv", np.c_[T, 2 * T + 1, np.exp(-T / 20)], delimiter=",", header="t,x,y")
    assert main(["fit", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["variables"] == list(koopnet.read(path).names) == ["x", "y"]
