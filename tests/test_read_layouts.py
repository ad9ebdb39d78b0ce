"""Instruments' exports: the table among other things, its time base, and columns that are runs or channels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from koopnet.errors import KoopnetError, KoopnetWarning
from koopnet.readers import files, read
from koopnet.readers.frames import table_from_frames

N = 24
T = np.arange(N) / 4
X = np.column_stack([np.cos(T), 2 * np.sin(T)]).round(4)


@pytest.fixture
def load(tmp_path):
    def load(*contents, **options):
        paths = [tmp_path / f"{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8")
        return read(paths, **options)

    return load


def rows(style="{t},{x},{y}", count=N):
    values = zip(range(count), T, *X.T, strict=False)
    return "".join(style.format(k=k, n=k + 1, t=t, s=2 * t, x=x, y=y, u=-x, v=-y) + "\n" for k, t, x, y in values)


def beside(table, notes, blank, left=False):
    lines = table.splitlines()
    notes = [*notes, *[blank] * len(lines)]
    return "".join((note + line if left else line + note) + "\n" for line, note in zip(lines, notes, strict=False))


def check(table, names=("x", "y"), t=T):
    assert table.names == names
    assert_array_equal(table.x, [X])
    assert_allclose(table.t, [t], rtol=1e-12, atol=1e-15)


TABLE = "time,x,y\n" + rows()
PLATE = "Results\n,1,2,3,4\n" + "".join(f"{well},0.1,0.2,0.3,0.4\n" for well in "ABCDEFGH")
SURROUNDED = {
    "settings like rows": "Date,2024-03-14,\nTime,9:05:00,\nGain,1,2\nOffset,3,4\n\n" + TABLE,
    "a calibration above": "Calibration\nraw,true\n1,1.1\n2,2.3\n3,3.2\n\n" + TABLE,
    "a wider table above": "a,b,c,d,e\n1,2,3,4,5\n6,7,8,9,1\n\nMeasurement\n" + TABLE,
    "a plate above": PLATE + "\n" + TABLE,
    "a plate below": TABLE + "\n" + PLATE,
    "many settings below": TABLE + "\n" + "".join(f"Setting {k},{k}\n" for k in range(300)),
    "statistics below": TABLE + "\nStatistics\nLowest value,1,2\nStd. Dev.,3,4\nEnd Time:,2024-03-14 10:00:00\n",
    "numbers below": TABLE + "\nPeaks\nfrequency,height\n1.5,3\n2.5,4\n",
    "prose above": "".join(f"Channel {k} has gain 5 and offset 2\n" for k in range(90)) + TABLE,
    "another separator above": "".join(f"Key {k};{k};on\n" for k in range(50)) + TABLE,
    "a date among the settings": "Date,2024-03-14,9:05\nSample\naxis (s),x,y\n" + rows(),
    "a commented header below settings": "Date,2024-03-14\nOperator: Ann\n# " + TABLE,
    "padding and results": TABLE + "0,,\n0,,\n\nResults\nA,0.1,0.2\n,0.3,0.4\n,0.5,0.6\n",
    "a counter called t": "t,clock (s),x,y\n" + rows("{k},{t},{x},{y}"),
    "a setting for each column": "Trace name,x,y\nSample rate,4,4\nV unit,V,V\nH unit,s,s\n\n" + rows(",{x},{y}"),
    "sections": "[Header]\nversion=2\n3\n[Data]\n" + TABLE + "[End]\nchecksum=77\n",
    "settings to the right": beside(TABLE, [",,mass,0.5", ",,length,2", ",,operator,Ann"], ",,,"),
    "ragged settings to the right": beside(TABLE, [",,Parameter,Value", ",,mass,0.5", ",,length,2"], ""),
    "a short table to the right": beside(TABLE, [",,peak,height", ",,1,0.5", ",,2,0.4", ",,3,0.2"], ",,,"),
    "settings to the left": beside(TABLE, ["Model,Z9,,", "Points,24,,", "Probe,10,,", "Mode,peak,,"], ",,,", True),
    "settings down most rows": beside(TABLE, [f"Key {k},{k},," for k in range(22)], ",,,", True),
    "a line break in the first row": TABLE.replace("\n", ",note\n", 1).replace(
        ",0.0\n", ',0.0,"a,\n\n# b\n3,4,5"\n', 1
    ),
    "a line break in the header": TABLE.replace("time,x", '"time\n(s)","x\n(m)"'),
    "a corner above the time": "sensor,x,y\ntime,,\n" + rows(),
    "described symbols": 'COLS="Dauer" t / s\t"Ort" x / m\t"Kraft" y / N\n' + rows("{t}\t{x}\t{y}"),
    "a counter of any name": "Pt,time,x,y\n" + rows("{n},{t},{x},{y}"),
    "counters of pandas": ",Unnamed: 0.2,level_0,time,x,y\n" + rows("{k},{k},{k},{t},{x},{y}"),
    "a unit of seconds": "Pt,axis,x,y\n,s,V,V\n" + rows("{n},{t},{x},{y}"),
    "the time in two units": "time (s),x,y,time (ms)\n" + rows("{t},{x},{y},{s}"),
    "one clock twice": "time,x,time,y\n" + rows("{t},{x},{t},{y}"),
    "long": "time,name,value\n" + rows("{t},x,{x}\n{t},y,{y}"),
    "long, in blocks": "sensor,t,reading,unit\n" + rows("x,{t},{x},m") + rows("y,{t},{y},N"),
    "long, any title": "when (s),what,value,status\n" + rows("{t},x,{x},ok\n{t},y,{y},ok"),
}


@pytest.mark.parametrize("text", SURROUNDED.values(), ids=SURROUNDED)
@pytest.mark.parametrize("marks", [",.", ";,"])
def test_the_table_is_found(load, text, marks):
    if marks == ";,":
        text = text.replace(";", "|").replace(",", ";").replace("\t", ";").replace(".", ",").replace("0,2;l", "0.2;l")
    check(load(text))


@settings(max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(data=st.data(), separator=st.sampled_from(",;\t"), is_padded=st.booleans())
def test_whatever_stands_above_and_below(load, data, separator, is_padded):
    lines = ["", "Report", "600", "Gain,5", "Date,2024-01-31", "Time,9:05:00", "Limits,1,2", "a,b", "Well A1,0.5,ok"]
    above, below = (data.draw(st.lists(st.sampled_from(lines), max_size=12)) for _ in range(2))
    lines = [*above, "", *TABLE.splitlines(), "", "Summary", *below]
    text = "".join(line + "," * (4 - line.count(",")) * is_padded + "\n" for line in lines)
    check(load(text.replace(",", separator)))


def test_columns_beside_the_table_can_be_asked_for(load):
    table = load(SURROUNDED["a short table to the right"], columns="height", stop=0.5)
    assert table.x[0].ravel().tolist() == [0.5, 0.4, 0.2]


@pytest.mark.parametrize("parting", ["", "\n", "# paused\n"])
@pytest.mark.parametrize("style", ["{t},{x},{y},a", "a,{t},{x},{y}"])
def test_rows_that_lack_their_values_stay(load, style, parting):
    header = style.format(t="time", x="x", y="y")
    tail = "".join(style.format(t=6 + k, x="", y="n/a") + "\n" for k in range(3))
    assert len(load(f"{header}\n{rows(style)}{parting}{tail}").t[0]) == N + 3


def test_a_second_table_warns_and_the_header_line_chooses(load):
    text = "Red\ntime,a,b\n" + rows("{t},{u},{v}", 10) + "\nGreen\n" + TABLE
    with pytest.warns(KoopnetWarning, match="from line 16 was read.*from line 3 were left out.*--header-line"):
        check(load(text))
    check(load(text, header_line=15))
    table = load(text, header_line=2)
    assert table.names == ("a", "b")
    assert_array_equal(table.x, [-X[:10]])


def test_the_header_line_may_be_numbers_or_far_above_the_rows(load):
    check(load("0,400,500\n" + rows(), header_line=1, time="1"), names=("400", "500"))
    table = load("Title\nwhen,x,y\ns,m,N\nraw,mean,last\n" + rows(), header_line=2)
    check(table)
    assert table.units == {"when": "s", "x": "m", "y": "N"}


@pytest.mark.parametrize(("line", "message"), [(0, "from 1"), (1, "line 1.*1 name for 3"), (99, "no rows below")])
def test_a_wrong_header_line(load, line, message):
    with pytest.raises(KoopnetError, match=message):
        load("Title\n" + TABLE, header_line=line)


def test_blocks_under_one_header_are_runs_whatever_parts_them(load):
    text = "".join(f"Sample,{name}\nMass,1.{k}\n\n{TABLE}Mean,1,2\n\n" for k, name in enumerate("abc"))
    assert_array_equal(load(text).x, [X] * 3)
    with pytest.raises(KoopnetError, match="line 66, column 'x'"):
        load(text.replace("Mass,1.2\n\ntime,x,y\n0.0,1.0,0.0\n0.25,", "Mass,1.2\n\ntime,x,y\n0.0,1.0,0.0\n0.25,o"))


@pytest.mark.parametrize("line", ["sensor,was,reset", "paused", "\npaused\n"])
def test_words_among_the_rows_cost_no_rows_in_silence(load, line):
    with pytest.raises(KoopnetError, match="is not a number"):
        load(TABLE.replace("\n5.0,", f"\n{line}\n5.0,"))


@pytest.mark.parametrize("ending", ["\nsensor,was,reset\n6,1,2\n6.25,1,2\n", "about six,1,2\n", "\n6,1\n"])
def test_what_may_be_the_last_rows_warns(load, ending):
    with pytest.warns(KoopnetWarning, match="left out|summary"):
        check(load(TABLE + ending))


def test_a_large_file_is_read_to_its_footer(load, monkeypatch):
    monkeypatch.setattr(files, "_LARGE", 0)
    monkeypatch.setattr(files, "_HEAD", 6000)
    body = "x\n" + "".join(f"{np.sin(k):.4f}\n" for k in range(2000))
    for text in ("Sample rate: 4 Hz\n" + body, body + "\nSample rate: 4 Hz\n"):
        assert_array_equal(load(text).t, [np.arange(2000) / 4])


@pytest.mark.parametrize(
    ("above", "start", "unit"),
    [
        ("Sample Interval,0.25\n", 0, None),
        ("Sampling period,250,ms\n", 0, "s"),
        ("Interval (ms),250\n", 0, "s"),
        ("Sample rate: 4 Hz\n", 0, "s"),
        ("Sample Rate,0.004kSa/s,\n", 0, "s"),
        ("SamplingFrequency[Hz]=4\n", 0, "s"),
        ("Abtastintervall: 0,25 s\n", 0, "s"),
        ("# x0 = 3, dt = 0.25, n = 24\n", 0, None),
        ("# mass=2 fs=4\n", 0, None),
        ("% frame rate 4 fps\n", 0, "s"),
        ("XStart,-1\nXIncrement,0.25\nXUnits,ms\n", -1, "ms"),
        ("Start time,500 ms\nDelta t,0.25 s\n", 0.5, "s"),
        ("Points,Start,Increment\n24,2,0.25\n\n", 2, None),
        ("Start time,12:30:00\nLogging interval,0:00:00.25\n", 0, "s"),
    ],
)
@pytest.mark.parametrize(
    "table",
    ["x,y\n" + rows("{x},{y}"), "No.,x,y\n" + rows("{n},{x},{y}"), "X,x,y\n" + rows("{k},{x},{y}")],
    ids=["bare", "numbered", "counted"],
)
def test_a_setting_gives_the_time_base(load, above, start, unit, table):
    table = load(above + table)
    check(table, t=start + T)
    assert table.time_unit == unit


@pytest.mark.parametrize(
    "text",
    [
        "X,x,y,Start,Increment,\nSequence,Volt,Volt,-1e0,2.5e-1\n" + rows("{k},{x},{y},"),
        "Increment,Start,X,x,y,note\n0.25,-1,Sequence,Volt,Volt,\n" + rows(",,{k},{x},{y},ok"),
        "x,y,t0 = -1s, tInc = 0.25,\n" + rows("{x},{y},,"),
        "x,y,Start,Increment\n" + rows("{x},{y},,").replace(",,", ",-1,0.25", 1),
        beside("x,y\n" + rows("{x},{y}"), [",,Start,-1", ",,Sample interval,0.25"], ""),
    ],
)
def test_a_time_base_beside_the_header(load, text):
    check(load(text), t=T - 1)


@pytest.mark.parametrize("above", ["Sample rate,4", "Model,Z9\nSample rate: 4 Hz", "Sample interval,250,ms\nPoints,24"])
def test_settings_right_above_the_rows_are_no_header(load, above):
    check(load(above + "\n" + rows("{x},{y}")), names=("x1", "x2"))
    table = load(above + "\n" + rows("{x}"))
    assert (table.names, table.t[0].tolist()) == (("x1",), T.tolist())


def test_a_time_of_day_among_the_settings_is_no_header(load):
    table = load("Sampling period,0.25,\nTime,12:00:00,\nMode,Fast,\nlevel,\n" + rows("{x},"))
    assert (table.names, table.t[0].tolist()) == (("level",), T.tolist())


def test_settings_that_touch_a_table_without_a_header(load):
    notes = ['"Record Length",24,"Points",', '"Sample Interval",0.25,s,', '"Trigger Point",3,"Samples",']
    table = load(beside(rows(), notes, ",,,", left=True))
    check(table, names=("x1", "x2"))
    assert table.time_unit == "s"


@pytest.mark.parametrize(
    "above", ["Heart rate,60", "Scan rate,50 mV/s", "Interval,2 nm", "Rate,3", "Increment,2\nX unit,Hz", "dt,0"]
)
def test_other_settings_give_no_time_base(load, above):
    with pytest.raises(KoopnetError, match="no time column"):
        load(f"{above}\nx,y\n" + rows("{x},{y}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# dt = 0.25, stride = 10\nx,y\n" + rows("{x},{y}"), "'stride' may multiply"),
        ("# Ts = 3\n# dt = 0.25\nx,y\n" + rows("{x},{y}"), "though 'Ts' gives 3"),
        ("Interval,0.25\nx,y\n" + rows("{x},{y}"), "'Interval' was taken"),
        ("# dt = 0.025\nstep,x,y\n" + rows("{k}0,{x},{y}"), "advances by 10"),
    ],
)
def test_a_doubtful_time_base_warns(load, text, message):
    with pytest.warns(KoopnetWarning, match=message):
        check(load(text))


def test_a_column_of_times_beats_a_setting(load):
    check(load("# dt = 0.001\n" + TABLE))
    check(load("# dt = 0.001\n" + rows()), names=("x1", "x2"))
    with pytest.warns(KoopnetWarning, match="may only count the rows"):
        check(load("Sample rate,4\ntime,x,y\n" + rows("{k},{x},{y}")), t=4 * T)
    with pytest.raises(KoopnetError, match=r"stated as 1 and as 2"):
        load("".join(f"dt,{dt}\n\nx,y\n" + rows("{x},{y}") for dt in (1, 2)))


@pytest.mark.parametrize(
    ("title", "options", "unit"),
    [
        ("time", {}, None),
        ("Time (Seconds)", {}, "s"),
        ("time_ms", {}, "ms"),
        ("t [us]", {}, "µs"),
        ("Year", {}, "years"),
        ("time (a.u.)", {}, None),
        ("time (h)", {"dt": 0.25}, "h"),
    ],
)
def test_the_unit_of_time(load, title, options, unit):
    assert load(TABLE.replace("time", title), **options).time_unit == unit


def test_the_unit_of_time_of_frames():
    frame = pd.DataFrame(X, columns=["x", "y"])
    for step, unit in [("12h", "s"), ("D", "days"), ("MS", "months")]:
        assert read(frame.set_index(pd.date_range("2024", periods=N, freq=step))).time_unit == unit
    assert table_from_frames([frame], pd.Timedelta("1D")).time_unit == "s"
    assert table_from_frames([frame], 0.5).time_unit is None
    with pytest.warns(KoopnetWarning, match="steps by"):
        assert read(frame.assign(time_s=T), dt=7).time_unit is None
    with pytest.raises(KoopnetError, match="different units"):
        read([frame.assign(time_s=T), frame.assign(time_ms=T)])


def test_a_number_that_is_a_name_and_a_position(load):
    text = "axis,1,2\ns,V,V\n" + rows()
    check(load(text), names=("ch1", "ch2"))
    with pytest.warns(KoopnetWarning, match="the name of column 3, but is also the position of column '1'"):
        assert load(text, columns="2").names == ("2",)
    with pytest.warns(KoopnetWarning, match="the position of column '1', but is also the name of column 3"):
        assert load(text, columns=2).names == ("ch1",)


def sampled(times):
    return "time,x\n" + "".join(f"{time},{np.sin(k / 9):.5f}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([f"{-0.2 + 4e-4 * k:.2e}" for k in range(200)], 4e-4),
        ([f"{k / 300:.2f}" for k in range(200)], 1 / 300),
        ([f"{0.9 + 0.002 * k:.3g}" for k in range(200)], 0.002),
        ([f"10:00:{(k + 3) // 10:02}" for k in range(200)], 0.1),
        ([f"2024-01-31 10:{k // 6:02}" for k in range(198)], 10),
    ],
)
def test_times_printed_too_coarsely(load, times, step):
    with pytest.warns(KoopnetWarning, match="too coarsely"):
        assert_allclose(np.diff(load(sampled(times)).t), step)
    for table in (load(sampled(times), dt=step), load(f"Sample interval,{step}\n" + sampled(times))):
        assert table.names == ("x",)
        assert_allclose(np.diff(table.t), step)


def test_a_stated_interval_tells_rounding_from_gaps(load):
    text = sampled([f"{k * 0.015:.2f}" for k in range(60)])
    assert_allclose(np.diff(load("Sample interval,0.015\n" + text).t), 0.015)


@pytest.mark.parametrize("style", ["{k},{x}\n{k},{y}", "{k},{x}\n{k},{x}1\n{k},{x}2"], ids=["runs", "replicates"])
def test_rows_that_share_a_time_are_no_coarse_clock(load, style):
    with pytest.raises(KoopnetError, match="repeats the time"):
        load("time,x\n" + rows(style))


@pytest.mark.parametrize("every", [N, 6, 1])
def test_a_repeated_time_marks_the_step_of_an_input(load, every):
    u = (np.arange(N) + every - 1) // every % 3 * 1.5
    lines = [f"{T[k]},{X[k, 0]},{value}" for k in range(N) for value in dict.fromkeys(u[max(k - 1, 0) : k + 1])]
    table = load("\n".join(["time,x,u", *lines]), inputs="u")
    assert_array_equal(table.t, [T])
    assert_array_equal(table.u[0][:, 0], u)


@pytest.mark.parametrize(("step", "count"), [("14min", 100), ("1h", 24)])
def test_durations_that_start_again_are_runs(step, count):
    frame = pd.DataFrame({"x": np.sin(np.arange(count))}, index=pd.timedelta_range(0, periods=count, freq=step))
    assert [len(t) for t in read(pd.concat([frame, -frame])).t] == [count, count]


def test_a_clock_passes_midnight_unless_it_starts_again(load):
    def clock(hours):
        return sampled([f"{hour}:00:00" for hour in hours])

    assert [len(t) for t in load(clock([*range(18), *range(18)])).t] == [18, 18]
    assert_array_equal(load(clock([*range(24), *range(24)])).t, [3600 * np.arange(48)])
    with pytest.warns(KoopnetWarning, match="pass midnight, in a gap"):
        assert len(load(clock([17, 18, 19, 20, 4, 5, 6])).t) == 1


SIDE_BY_SIDE = "{t},{x},{y},{s},{u},{v}"


@pytest.mark.parametrize(
    "header",
    [
        "t,x,y,t,x,y",
        "t1,x1,y1,t2,x2,y2",
        "time,x,y,time.1,x.1,y.1",
        "Time (s) Run #1,x (m) Run #1,y (m) Run #1,Time (s) Run #2,x (m) Run #2,y (m) Run #2",
        "Run 1: Time (s),Run 1: x (m),Run 1: y (m),Latest: Time (s),Latest: x (m),Latest: y (m)",
        "time_s_a,x_a,y_a,time_s_b,x_b,y_b",
        "Trial 1,,,Trial 2,,\nTime,x,y,Time,x,y\ns,m,m,s,m,m",
        "axis (s),x,y,axis (s),x,y",
    ],
)
def test_groups_with_their_own_times_are_runs(load, header):
    text = header + "\n" + rows(SIDE_BY_SIDE, 20) + "".join(rows(",,,{s},{u},{v}").splitlines(True)[20:])
    table = load(text)
    assert table.names == ("x", "y")
    assert [x.tolist() for x in table.x] == [X[:20].tolist(), (-X).tolist()]
    assert [t.tolist() for t in table.t] == [T[:20].tolist(), (2 * T).tolist()]
    assert_array_equal(load(text, columns="y", inputs="x").u[1][:, 0], -X[:, 0])


@pytest.mark.parametrize(
    "text",
    [
        "t,x,y,,t,x,y\n" + rows("{t},{x},{y},,{s},{u},{v}"),
        "x,y,t,x,y,t\n" + rows("{x},{y},{t},{u},{v},{s}"),
        ",frame,t,x,y,frame,t,y,x\n" + rows("{k},{k},{t},{x},{y},{k},{s},{v},{u}"),
        "t,x,y,t,x,y,t,x,y\n" + rows(SIDE_BY_SIDE + ",,,"),
    ],
)
def test_groups_in_other_arrangements(load, text):
    table = load(text)
    assert_array_equal(table.x, [X, -X])
    assert_array_equal(table.t, [T, 2 * T])


@pytest.mark.parametrize("header", ["", "t_hot,x_hot,y_hot,t_cold,x_cold,y_cold\n"])
def test_groups_that_may_be_channels_warn(load, header):
    with pytest.warns(KoopnetWarning, match="taken as runs"):
        assert_array_equal(load(header + rows(SIDE_BY_SIDE)).x, [X, -X])


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Time,CH1,Time,CH2", ("CH1", "CH2")),
        ("CH1 time,CH1 level,CH2 time,CH2 level", ("CH1 level", "CH2 level")),
        ("CH1,,CH2,\ntime,level,time,level", ("CH1", "CH2")),
        ("time_x,x,time_y,y", ("x", "y")),
    ],
)
def test_groups_of_other_names_are_channels(load, header, names):
    check(load(header + "\n" + rows("{t},{x},{t},{y}")), names)
    text = header + "\n" + rows("{t},{x},{s},{y}")
    with pytest.warns(KoopnetWarning, match="different times"):
        table = load(text)
    for j, t in enumerate([T, 2 * T]):
        known = ~np.isnan(table.x[0][:, j])
        assert_array_equal(table.t[0][known], t)
        assert_array_equal(table.x[0][known, j], X[:, j])


def test_a_column_is_never_put_on_another_clock_in_silence(load):
    text = "t,x,y,t,x,y\n" + rows(SIDE_BY_SIDE)
    assert_array_equal(load(text, time=4, columns=[5, 6]).t, [2 * T])
    assert_array_equal(load(text, columns=[5, 6]).t, [2 * T])
    with pytest.warns(KoopnetWarning, match="has its own times"):
        load(text, time=1, columns=6)


@pytest.mark.parametrize("header", ["time,x,cpu_time,cpu_load", "time,T1,T2,Q1", "time,t1,x1,t2"])
def test_other_rising_columns_are_no_clocks(load, header):
    lines = [f"{t},{np.exp(t)},{np.exp(t / 2)},{np.exp(t / 3)}" for t in T]
    assert load("\n".join([header, *lines])).names == tuple(header.split(",")[1:])


def test_events_in_rows_of_their_own(load):
    text = "time,x,y,speed\n" + rows("{t},{x},{y},").replace("\n1.0,", "\n0.9,,,3\n1.0,").replace(
        "\n4.0,", "\n3.8,,,2\n4.0,"
    )
    with pytest.warns(KoopnetWarning, match="'speed' has values only in 2 rows"):
        check(load(text))
    check(load(text, columns=["x", "y"]))
    check(load(text.replace("speed", "delay (s)")))
    assert load(text, columns="speed").names == ("speed",)


def test_files_of_one_clock_are_joined(load):
    x, y, u, v = (f"time,{name}\n" + rows(f"{{t}},{{{key}}}") for name, key in zip("xyxy", "xyuv", strict=True))
    check(load(x, y))
    for order in ([x, y, u, v], [x, u, y, v]):
        assert_array_equal(load(*order).x, [X, -X])
    assert_array_equal(load(x, y, inputs="y").u, [X[:, 1:]])
    assert_array_equal(load(x, y, columns=["y", "x"]).x, [X[:, ::-1]])
    assert len(load(x, y, names=["t", "z"]).x) == 2
    with pytest.raises(KoopnetError, match="variables differ"):
        load(x, "time,y\n" + rows("{t}1,{y}"))


@pytest.mark.parametrize("options", [{}, {"time": 1, "columns": 2}])
@pytest.mark.parametrize("header", ["", "Second,Volt\n"])
def test_files_that_declare_their_channels(load, header, options):
    texts = [
        f"Source,CH{k}\nPoints,24\nProbe,10\n{header}" + rows(style) for k, style in [(1, "{t},{x}"), (2, "{t},{y}")]
    ]
    check(load(*texts, **options), names=("CH1", "CH2"))


def test_files_without_times_are_joined_by_their_time_base(load):
    x, y = (f"{name}\n" + rows(f"{{{name}}}") for name in "xy")
    check(load("dt = 0.25\n" + x, "dt = 0.25\n" + y))
    with pytest.warns(KoopnetWarning, match="equally many rows"):
        check(load(x, y, dt=0.25))
    with pytest.raises(KoopnetError, match="variables differ"):
        load("dt = 0.25\n" + x, "dt = 0.5\n" + y)


@pytest.mark.parametrize(
    "text",
    [
        "# time U\n" + rows("{t}\t({x} {y} 0)"),
        "time,U\n" + rows("{t},({x}, {y}, 0)"),
        "time,U (m/s)\n" + rows('{t},"[{x}, {y}]"'),
        "time,U\n" + rows("{t},[ {x}  {y} ]"),
        "time;U\n" + rows("{t};[{x};{y}]"),
        "time U\n" + rows("{t} (({x} {y}) (0 0))"),
        "time,U_1,U_2\n" + rows("{t},[{x},{y}]"),
    ],
)
def test_vectors_in_brackets(load, text):
    check(load(text), names=("U_1", "U_2"))


def test_vectors_in_frames_and_of_the_wrong_length(load):
    for cells in (list(X), X.tolist(), list(map(tuple, X))):
        check(read(pd.DataFrame({"t": T, "U": cells})), names=("U_1", "U_2"))
    with pytest.raises(KoopnetError, match=r"line 26.*not 2 numbers"):
        load("t,U\n" + rows('{t},"[{x}, {y}]"') + '6,"[1, 2, 3]"\n')
    assert load("t;x\n0;(1,5)\n1;(2,5)\n2;(0,5)\n").x[0].ravel().tolist() == [-1.5, -2.5, -0.5]


def test_long_tables(load):
    both = rows("{t},x,{x},a\n{t},y,{y},a") + rows("{t},y,{v},b\n{t},x,{u},b")
    for text in ("t,name,value,run\n" + both, "t,name,value\n" + both.replace(",a", "").replace(",b", "")):
        assert_array_equal(load(text).x, [X, -X])
    assert_array_equal(load("t,name,value,dish\n" + both).x, [X, -X])
    assert_array_equal(load("t,name,value,run\n" + both, inputs="y").u, [X[:, 1:], -X[:, 1:]])
    table = load("t,tag,value,unit\n" + rows("{t},x,{x},m") + rows("{s},y,{y},N", 12))
    assert table.units == {"x": "m", "y": "N"}
    assert_array_equal(table.x[0][::2, 1], X[:12, 1])
    check(load("t,channel,volts\n" + rows("{t},1,{x}\n{t},2,{y}")), names=("channel1", "channel2"))
    check(read(pd.DataFrame({"t": T, "x": X[:, 0], "y": X[:, 1]}).melt("t")))


def test_labels_that_may_be_runs_or_names(load):
    text = "t,site,level\n" + rows("{t},x,{x}\n{t},y,{y}")
    check(load(text, columns=["x", "y"]))
    assert len(load(text, run="site").x) == len(load(text.replace("site,level", "trial,value")).x) == 2
    with pytest.raises(KoopnetError, match="line 50: 'y' has a second value"):
        load(text.replace("site", "name") + "5.75,y,9\n")
    assert load("t,phase,value\n" + rows("{t},on,{x}").replace("on", "off", 9)).names == ("value",)


def test_a_state_that_was_never_measured_is_kept(load):
    frame = pd.DataFrame({"t": T, "x": X[:, 0], "v": np.nan, "w": None, "Unnamed: 4": np.nan})
    for table in (read(frame), table_from_frames([frame, frame], None)):
        assert table.names == ("x", "v", "w")
        assert np.isnan(table.x[0][:, 1:]).all()
    assert table_from_frames([frame[["x", "v"]]], 0.25).names == ("x", "v")
    text = "t,x,v\n" + rows("{t},{x},")
    assert (load(text).names, load(text, columns=["x", "v"]).names) == (("x",), ("x", "v"))
    with pytest.raises(KoopnetError, match="no variable that changes"):
        read(frame[["t", "v"]])


SHARED = Path(__file__).parents[2] / "shared" / "files"


@pytest.mark.skipif(not SHARED.is_dir(), reason="the outside files are not here")
@pytest.mark.parametrize(
    ("pattern", "names", "length", "start", "steps"),
    [
        ("two_clocks*", "Angle", 60, 0, [0.05, 0.1]),
        ("pasco*", "Angle,Angular Velocity", 60, 0, [0.05] * 3),
        ("openfoam*", "Probe0_1,Probe0_2,Probe1_1,Probe1_2", 60, 0.1, [0.1]),
        ("quoted*", "level,flow", 20, 0, [0.5]),
        ("rigol*", "CH1,CH2", 60, -3e-5, [1e-6]),
        ("tek*", "CH1,CH2", 60, -3e-4, [1e-5]),
        ("keysight_plain*", "ch1,ch2", 60, -0.03, [1e-3]),
        pytest.param(
            "keysight_r*", "ch1,ch2", 60, -0.04, [2.5e-5], marks=pytest.mark.filterwarnings("ignore:.*coarsely")
        ),
        ("plate*", "T° 600,A1,A2,A3,A4", 30, 0, [1200]),
        ("saved_twice*", "T1,Q1", 60, 0, [1]),
        ("cassy*", "s_A1,U_B1", 60, 0, [0.1]),
    ],
)
def test_outside_exports(pattern, names, length, start, steps):
    table = read(sorted(SHARED.glob(pattern)))
    assert table.names == tuple(names.split(","))
    assert not np.isnan(table.x).any()
    assert_allclose(table.t, start + np.outer(steps, np.arange(length)), rtol=0, atol=0.03 * steps[0])


def test_a_few_round_visits_are_not_snapped_to_a_grid_beside_uneven_ones(tmp_path):
    visits = [[0, 12, 25, 36, 49], [0, 3, 14, 40, 47]]
    rows = [f"{subject},{t},{np.cos(t):.3f}" for subject, times in zip("ab", visits, strict=True) for t in times]
    (path := tmp_path / "visits.csv").write_text("\n".join(["subject,t,x", *rows]))
    assert_array_equal(read(path, run="subject").t, visits)
