"""Tables of experiments reach a formula whole: replicates, subjects, doses and limits of detection."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.cli import fit as command
from koopnet.cli import main, parser, syntax
from koopnet.readers.frames import table_from_frames

SUBJECTS = """subject,weight,dose,time,parent,product,sd
a,70,4,0,0,,0.1
a,70,4,1,2.5,,0.2
a,70,4,1,2.5,,0.2
a,70,4,1,2.7,,0.2
a,70,4,3,1.1,,0.1
b,80,4,0.5,1.9,0.3,0.2
c,60,4,0,0,0,0.1
c,60,4,2,1.5,0.8,0.3
"""


@pytest.fixture
def write(tmp_path):
    def call(text, name="data.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return call


def taken(path, *flags):
    """The table and the keywords that the command hands to `fit`."""
    options = parser.parse(["fit", path, *flags])
    reading = {key: value for key in command.READING if (value := getattr(options, key)) is not None}
    return command._table(options, reading, syntax.equations(options.equations))


def test_a_table_of_subjects_is_kept_whole(write):
    table = koopnet.read(write(SUBJECTS), columns=["parent", "product"], inputs="dose", replicates=True)
    assert [t.tolist() for t in table.t] == [[0, 1, 1, 1, 3], [0.5], [0, 2]]
    assert table.x[0][:, 0].tolist() == [0, 2.5, 2.5, 2.7, 1.1]
    assert np.isnan(table.x[0][:, 1]).all()
    assert (table.labels, np.unique(np.vstack(table.u)).tolist()) == (("a", "b", "c"), [4])
    frame = pd.read_csv(write(SUBJECTS))[["subject", "time", "parent"]]
    assert [len(t) for t in table_from_frames([frame], None, replicates=True).t] == [5, 1, 2]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 6), st.integers(0, 3)), min_size=2, max_size=11))
def test_no_row_is_lost_or_moved(rows):
    frame = pd.DataFrame([(s, t / 3, x / 7) for s, t, x in rows], columns=["who", "time", "x"])
    with koopnet.errors.ignoring():
        table = koopnet.read(frame, time="time", run="who", columns="x", replicates=True)
    found = [
        (t, x) for times, values in zip(table.t, table.x, strict=True) for t, x in zip(times, values[:, 0], strict=True)
    ]
    assert sorted(found) == sorted(zip(frame.time, frame.x, strict=True))
    assert all((np.diff(t) >= 0).all() for t in table.t)


def test_a_dose_in_the_first_row_holds_for_its_run(write):
    text = "id,amt,t,c\nA,4,0,1\nA,.,1,2\nA,.,3,1.5\nB,2,0,0.5\nB,.,2,1\n"
    assert [u[:, 0].tolist() for u in koopnet.read(write(text), inputs="amt", replicates=True).u] == [[4] * 3, [2] * 2]


def test_uneven_times_are_not_put_on_a_grid(write):
    path = write("t,x\n0,1\n0.333,2\n0.667,4\n1,5\n1.333,5.5\n")
    assert koopnet.read(path, replicates=True).t[0][1] == 0.333 != koopnet.read(path).t[0][1]


def test_files_may_measure_different_variables(write):
    paths = [write("t,a,b\n0,1,2\n1,2,3.5\n3,4,4\n", "1.csv"), write("t,b\n0.5,7\n2,8\n", "2.csv")]
    table = koopnet.read(paths, replicates=True)
    np.testing.assert_array_equal(table.x[1], [[np.nan, 7], [np.nan, 8]])


def test_a_long_table_keeps_replicates_inputs_and_limits(write):
    rows = "".join(f"{t},{name},5,{value}\n" for t, name, value in ["0A9", "0A8", "0B1", "1A4", "1B3", "2A2"])
    table, _ = taken(write(f"time,name,dose,value\n{rows}2,B,5,<1\n"), "--equations", "A' = -k*A; B' = k*A/dose")
    np.testing.assert_array_equal(table.x[0], [[9, 1], [8, np.nan], [4, 3], [2, 1]])
    assert (table.t[0].tolist(), table.input_names, table.limits) == ([0, 0, 1, 2], ("dose",), {"B": 1})


@pytest.mark.parametrize("text", ["t,c\n0,<0.02\n1,3\n2,1\n4,< 0.05\n", "t;c\n0;<0,02\n1;3,0\n2;1\n4;≤0,05\n"])
def test_a_limit_of_detection_is_read_and_recorded(write, text):
    table = koopnet.read(write(text), replicates=True)
    assert (table.x[0][:, 0].tolist(), table.limits) == ([0.02, 3, 1, 0.05], {"c": 0.05})
    with pytest.warns(KoopnetWarning, match="2 values below a limit"):
        koopnet.read(write(text))


@pytest.mark.parametrize("word", ["BLQ", "BQL", "<LOQ", "< LLOQ", "<LOD", "ND", "n.d."])
def test_a_value_below_an_unstated_limit_is_not_dropped_in_silence(write, word):
    with pytest.warns(KoopnetWarning, match="line 2.*as in <0.05"):
        table = koopnet.read(write(f"t,c,BLQ\n0,{word},1\n1,3,0\n2,1,0\n4,{word},1\n6,{word},1\n"), replicates=True)
    assert (table.names, np.isnan(table.x[0][:, 0]).sum()) == (("c", "BLQ"), 3)


def test_several_columns_tell_the_runs_apart(write):
    rows = [f"{s},{c},{t},{t + c + (s == 'R') / 7:.3f}\n" for t in range(4) for s in "DR" for c in (0, 0.5)]
    labels = ("D, 0", "D, 0.5", "R, 0", "R, 0.5")
    table = koopnet.read(write("strain,conc,time,value\n" + "".join(rows)), run=["strain", "conc"])
    assert (table.names, table.labels, table.x[1][:, 0].tolist()) == (("value",), labels, [0.5, 1.5, 2.5, 3.5])
    table, _ = taken(write("strain,conc,time,value\n" + "".join(sorted(rows))), "--equations", "y' = r*y")
    assert (table.names, table.labels) == (("y",), labels)


def test_the_command_takes_the_columns_that_the_formula_names(write):
    table, keywords = taken(write(SUBJECTS), "--equations", "dparent/dt = dose*exp(-t) - k*parent # not weight")
    assert (table.names, table.input_names, len(table.x), keywords) == (("parent",), ("dose",), 3, {})
    table, _ = taken(write("t,x,y\n0,1,2\n1,2,5\n2,4,3\n"), "--equations", "x' = -k*y + ...")
    assert (table.names, table.input_names) == (("x", "y"), ())


def test_a_dose_that_differs_at_one_time_tells_the_runs_apart(write):
    rows = "".join(f"{t},{dose},{dose / (1 + t)}\n" for t in range(3) for dose in (0.5, 2))
    table, _ = taken(write("t,dose,c\n" + rows), "--equations", "c' = -k*c*c/dose")
    assert [u[:, 0].tolist() for u in table.u] == [[0.5] * 3, [2] * 3]


def test_each_column_is_a_run_of_a_formula_that_names_none(write):
    table, _ = taken(write("time,A1,A2\n0,0.05,0.06\n1,0.09,0.11\n2,0.16,0.19\n"), "--equations", "n' = r*n")
    assert (table.names, table.labels, table.x[1][:, 0].tolist()) == (("n",), ("A1", "A2"), [0.06, 0.11, 0.19])


def test_the_forms_of_noise(write):
    def noise(text):
        formula = "parent' = -k*parent*dose; product' = k*parent"
        table, keywords = taken(write(SUBJECTS), "--equations", formula, "--noise", text)
        assert table.input_names == ("dose",)
        return keywords["noise"]

    assert [noise("relative"), noise("0.1"), noise("parent=1,product=2")] == [
        "relative",
        0.1,
        {"parent": 1, "product": 2},
    ]
    assert noise("parent=sd,product=2")[2].tolist() == [[0.1, 2], [0.3, 2]]
    for wrong, message in {"parent=sd": "for each of parent, product", "poisson": "--noise", "1,2": "once"}.items():
        with pytest.raises(KoopnetError, match=message):
            noise(wrong)


def test_one_command_gives_a_rate_for_each_column(write, capsys):
    t = np.arange(12.0)
    curves = 2 / (1 + 19 * np.exp(-np.outer(t, [0.5, 0.8]))) + 1e-4 * np.random.default_rng(0).normal(size=(12, 2))
    path = write(pd.DataFrame({"time": t, "wild": curves[:, 0], "mutant": curves[:, 1]}).to_csv(index=False))
    flags = ["fit", path, "--equations", "n' = r*n*(1 - n/K); each(r)", "--noise", "0.0001"]
    assert main(flags) == 0
    rates = re.findall(r"r\[\d\] \((\w+)\): (\S+)", capsys.readouterr().out)
    assert {name: round(float(rate), 3) for name, rate in rates} == {"wild": 0.5, "mutant": 0.8}
    assert main([*flags, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["intervals"]["K"] == pytest.approx([2, 2], abs=1e-3)
    assert report["aic"] == pytest.approx(2 * 5 - 2 * report["log_likelihood"])


HOURS = np.array([0.5, 1, 2, 4, 8, 12, 24])


def clock_table(hours):
    return "time,C\n" + "".join(f"{int(h):02}:{int(h % 1 * 60):02}:00,{np.exp(-h / 5)}\n" for h in hours)


def test_first_values_hold_at_the_zero_of_elapsed_times():
    noise = np.random.default_rng(0).normal(1, 0.002, len(HOURS))
    frame = pd.DataFrame({"time": pd.to_timedelta(HOURS, unit="h"), "C": 100 / 20 * np.exp(-HOURS / 5) * noise})
    model = koopnet.fit(frame, equations="C' = -k*C; C(0) = 100/V")
    assert float(re.search(r"parameter V: (\S+)", str(model))[1]) == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize("hours", [HOURS, HOURS[:2], HOURS[2:-1], HOURS[4:], 2 * HOURS[4:]])
def test_elapsed_times_keep_their_zero_for_a_formula(write, hours):
    frame = pd.DataFrame({"time": pd.to_timedelta(hours, unit="h"), "C": np.exp(-hours)})
    for source in (frame, write(clock_table(hours)), write(frame.to_csv(index=False), "pandas.csv")):
        np.testing.assert_array_equal(koopnet.read(source, replicates=True).t, [3600 * hours])
        np.testing.assert_array_equal(koopnet.read(source).t, [3600 * (hours - hours[0])])


def test_elapsed_times_that_start_again_do_not_pass_midnight(write):
    table = koopnet.read(write(clock_table([*HOURS, *HOURS])), replicates=True)
    np.testing.assert_array_equal(table.t, [3600 * HOURS] * 2)


def test_times_of_day_and_dates_say_where_their_zero_is(write):
    with pytest.warns(KoopnetWarning, match="first values hold, is at its earliest row, 8:30:00"):
        table = koopnet.read(write(clock_table(8 + HOURS[:-1])), replicates=True)
    np.testing.assert_array_equal(table.t, [3600 * (HOURS[:-1] - 0.5)])
    frame = pd.DataFrame({"time": pd.Timestamp("2024-01-31") + pd.to_timedelta(HOURS, unit="h"), "C": HOURS**2})
    assert "from the earliest, which is the t = 0 of any first values" in str(koopnet.read(frame, replicates=True))
