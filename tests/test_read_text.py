"""Text tables as people save them give what a clean one gives, or a message that says why not."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from koopnet.errors import KoopnetError, KoopnetWarning
from koopnet.readers import files, read

CLEAN = "time,x,y\n0.0,1.5,2000.25\n0.5,1.25,-2.5\n1.0,0.75,3.125\n1.5,0.5,1.0\n"
X = [[1.5, 2000.25], [1.25, -2.5], [0.75, 3.125], [0.5, 1.0]]
T = [0.0, 0.5, 1.0, 1.5]
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": ("# Messung in °C, 5 µs\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "double tabs": CLEAN.replace(",", "\t\t"),
    "double tabs in rows only": "time\tx\ty\n" + BODY.replace(",", "\t\t"),
    "ragged tabs": CLEAN.replace(",", "\t").replace("\t-", "\t\t-"),
    "spaces": each_line(lambda line: "  " + line.replace(",", "   ") + " "),
    "pipes": CLEAN.replace(",", " | "),
    "comma and space": CLEAN.replace(",", " , "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "decimal comma": EUROPEAN,
    "decimal comma, tabs": EUROPEAN.replace(";", "\t"),
    "decimal comma, spaces": EUROPEAN.replace(";", " "),
    "decimal comma, quoted": each_line(lambda s: ",".join(f'"{c.replace(".", ",")}"' for c in s.split(","))),
    "thousands points": EUROPEAN.replace("2000", "2.000"),
    "thousands spaces": EUROPEAN.replace("2000", "2\xa0000"),
    "thousands commas": CLEAN.replace("2000.25", '"2,000.25"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace(",", " ").replace("2000.25", "2.00025D+03").replace("0.75", "7.5d-1"),
    "touching columns": CLEAN.replace(",", " ").replace(" -", "-"),
    "single quotes": "'time','x','y'\n" + BODY,
    "colour codes": CLEAN.replace(HEADER, f"\x1b[1m{HEADER}\x1b[0m"),
    "units of one": HEADER + "\ns,1,1\n" + BODY,
    "fortran without letter": CLEAN.replace("2000.25", "2.00025+003"),
    "trailing separators": each_line(lambda line: line + ",,"),
    "trailing separators in rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "leading separators": each_line(lambda line: "," + line),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": "Pendulum, second try\n\n" + CLEAN,
    "padded title": "Pendulum,,\n,,\n" + CLEAN,
    "metadata": "Rate,2\nExported,2024-01-31\nChannels,1,2\n4\n" + CLEAN,
    "long preamble": "".join(f"Setting {k},{k}\n" for k in range(500)) + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "comments": "# a, b, c\n" + CLEAN.replace("\n0.5", "\n# paused\n% again\n0.5") + "# end\n",
    "comment below header": HEADER + "\n# first second third\n" + BODY,
    "inline comment": CLEAN.replace(",", " ").replace("-2.5", "-2.5  # odd"),
    "commented header": "# made by a script\n# " + CLEAN.replace(",", " "),
    "commented header, other style": "# time, x, y\n# ----\n" + BODY.replace(",", " "),
    "commented header, spaces over commas": "# time x y\n" + BODY,
    "group row": "clock,state,state\n" + CLEAN,
    "totals": CLEAN + "Total,4.0,2001.875\n",
    "remark below": CLEAN + "\nEnd of export\n",
    "fence": "```csv\n" + CLEAN + "```\n",
    "newest first": HEADER + "\n" + "\n".join(reversed(ROWS)),
    "row written twice": CLEAN.replace(ROWS[1], ROWS[1] + "\n" + ROWS[1]),
    "header repeated": CLEAN.replace(ROWS[2], HEADER + "\n" + ROWS[2]),
    "pandas index": "," + HEADER + "\n" + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS)),
    "R row names": '"time" "x" "y"\n' + "".join(f'"{k + 1}" {r.replace(",", " ")}\n' for k, r in enumerate(ROWS)),
    "row numbers": "Sample," + HEADER + "\n" + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS)),
    "text and constants": "site,gain,ok," + HEADER + "\n" + "".join(f'"a, b",2,true,{r}\n' for r in ROWS),
    "sparse remarks": HEADER + ",remark\n" + BODY.replace("-2.5", "-2.5,knocked"),
    "line break in text": HEADER + ",remark\n" + BODY.replace("\n", ",\n").replace("-2.5,", '-2.5,"a\nb"'),
    "clock": "time,x,y\n" + "".join(f"12:00:0{row}\n" for row in ROWS),
    "timestamps": "when,x,y\n" + "".join(f"2024-01-31 12:00:0{row}\n" for row in ROWS),
    "timestamps, tabs": "when\tx\ty\n" + "".join(f"2024-01-31 12:00:0{r}\n" for r in ROWS).replace(",", "\t"),
    "timestamps, spaces": "time x y\n" + "".join(f"2024-01-31 12:00:0{r}\n" for r in ROWS).replace(",", " "),
    "date and clock": "Date,Time,x,y\n" + "".join(f"01/02/2024,12:00:0{row}\n" for row in ROWS),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_as_clean(load, content):
    table = load(content)
    assert table.names == ("x", "y")
    assert_array_equal(table.x, [X])
    assert_array_equal(table.t, [T])


@pytest.mark.parametrize(
    "header",
    [
        '"Time (s)","x [m]","y (m/s)"',
        "TIME , x , y \ns,m,m/s",
        "time,x,y\n[s],[m],[m/s]",
        "time/s,x / m,y(m/s)",
        "# time (s)  x [m]  y (m/s)",
    ],
)
@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_units(load, header, separator):
    if separator == " " and " / " in header:
        separator = "   "
    table = load((header + "\n" + BODY).replace(",", separator).replace(" \t ", "\t"))
    assert table.names == ("x", "y")
    assert (table.units["x"], table.units["y"]) == ("m", "m/s")
    assert_array_equal(table.x, [X])


@pytest.mark.parametrize("names", [("x[0]", "x[1]"), ("log(a)", "log(b)"), ("V", "A"), ("NA", "prey count")])
def test_names_that_look_like_something_else(load, names):
    assert load("Run one\nt," + ",".join(names) + "\n" + BODY).names == names


def test_decimal_commas_between_spaces_with_negative_numbers(load):
    assert load("t x\n0,0 -0,5\n0,5 -1,5\n1,0 -0,25\n").x[0].ravel().tolist() == [-0.5, -1.5, -0.25]


def test_numbers_are_exact(load):
    x = np.random.default_rng(0).normal(size=(50, 2)) * [1, 1e-19]
    table = load("a,b\n" + "".join(f"{a:.17g},{b:.40f}\n" for a, b in x), dt=1)
    assert_array_equal(table.x[0], x)


def test_headerless_table_with_a_time_axis(load):
    table = load(BODY)
    assert table.names == ("x1", "x2")
    assert_array_equal(table.x, [X])
    assert "column 1 is evenly spaced" in str(table)
    assert load(BODY, names=["t", "a", "b"]).names == load(BODY, names=["a", "b"]).names == ("a", "b")
    picked = load(BODY, columns="x2")
    assert picked.names == ("x2",)
    assert_array_equal(picked.x[0][:, 0], np.array(X)[:, 1])


def test_smooth_growth_is_not_taken_for_time(load):
    t = np.arange(100) * 0.001
    text = "".join(f"{np.exp(s):.6f} {np.cos(9 * s):.6f}\n" for s in t)
    with pytest.raises(KoopnetError, match=r"no time column.*--dt"):
        load(text)
    assert load(text, dt=0.001).names == ("x1", "x2")


def test_temperature_is_not_taken_for_time(load):
    text = "T,p\n" + "".join(f"{300 * np.exp(-k / 50):.4f},{np.sin(k)}\n" for k in range(40))
    assert load(text, dt=1).names == ("T", "p")
    with pytest.raises(KoopnetError, match="no time column"):
        load(text)


def test_labels_of_a_bare_array_are_not_data(load):
    with pytest.warns(KoopnetWarning, match="column labels"):
        assert_array_equal(load("0,1,2\n" + BODY).x, [X])


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "#N/A", "-", "********"])
def test_missing_values(load, cell):
    table = load(CLEAN.replace("1.25", cell))
    assert np.argwhere(np.isnan(table.x[0])).tolist() == [[1, 0]]
    assert "lacks 1 of 4" in str(table)


def test_missing_row_keeps_its_place_without_a_time_column(load):
    assert load("a,b\n1,2\nnan,nan\n4,3\n", dt=2).t[0].tolist() == [0, 2, 4]
    with pytest.warns(KoopnetWarning, match="blank row or comment before line 4"):
        load("a,b\n1,2\n,\n4,3\n", dt=2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        ("x,y\n1,2\n5,3\n2,9\n", "no time column.*--dt.*--time"),
        ("a,b\n" + BODY, r"2 names \(a, b\) for 3 columns.*--names"),
        ("%o v\n" + BODY.replace(",", " "), "2 names.*--names"),
        ("# note\n" + CLEAN.replace("\n1.0,0.75", "\n\n1.0,O.75"), "line 6, column 'x': 'O.75' is not a number"),
        (CLEAN.replace("0.0,", "about 0.0,"), "line 2, column 'time'"),
        (CLEAN.replace("1.5,2000.25", "a,b"), "line 2, column 'x'"),
        (CLEAN.replace("2000.25", "2,000.25"), "3 names|beyond the last"),
        (CLEAN.replace(",", " ").replace("1.25 ", ""), "line 3.*fewer than 3"),
        (CLEAN.replace(",", " ").replace("1.25 ", "1.25 7 "), "line 3.*4 cells"),
        (CLEAN.replace("1.25", '"1.25'), "line 3.*quote"),
        ("t\tx\n0\t1,250\n1\t2,500\n2\t1,125\n", "1,250.*--decimal"),
        ("x\n1,5\n2,25\n1,75\n", "one number or two.*--decimal"),
        ("date,x\n01/02/2024,1\n02/02/2024,3\n03/02/2024,2\n", "day or the month first.*--dayfirst"),
        ("date,x\n2024-02-27,1\n2024-02-28,3\n2024-02-30,2\n", "line 4.*not a date"),
        ("2,05\n1,25\n1,75\n", "one number or two.*--decimal"),
        ("time,x\nQ1,1\nQ2,3\n", "text such as 'Q1'"),
        ("t,x\n0,1\n0,2\n1,4\n1,3\n2,7\n2,1.5\n", "--run.*--dt"),
        ("t,site,level\n0,a,1\n0,b,2\n1,a,3\n1,b,5\n2,a,4\n2,b,0\n", "names variables"),
        ("t,x\n0,1\n1,1\n2,1\n", "no variable that changes"),
        ('{"t": [1, 2]}', "JSON"),
        (bytes(range(256)) * 4, "neither text"),
        ("\n".join(",".join(map(str, range(k, k + 300))) for k in range(3)), "--transpose"),
    ],
)
def test_refusals_name_the_cause(load, content, message):
    with pytest.raises(KoopnetError, match=message):
        load(content)


def test_fault_far_below_the_sample(load):
    rows = [f"{k},{np.sin(k):.3f}" for k in range(3000)]
    with pytest.raises(KoopnetError, match="line 2502, column 'x'"):
        load("\n".join(["t,x", *rows[:2500], "2500,oops", *rows[2501:]]))
    with pytest.raises(KoopnetError, match=r"line 2502.*3 cells"):
        load("\n".join(["t,x", *rows[:2500], "2500,1,5", *rows[2501:]]))


@pytest.mark.parametrize(
    "line",
    [
        *["", ",,", "# a, b, c", "t,x,y", "Total,1,2", "500.5,1", "500.5,,2", "500.5,1,", "500.5,1,2,3"],
        *["500.5,oops,2", '500.5,"1,2', "500.5,1\0\0005,2", "500.5,1D0,2", "500.5,1,2\r501,1,3", "500.5,1,2 # c"],
    ],
)
@pytest.mark.parametrize(("place", "ending"), [(501, "\n"), (600, "\r\n")])
def test_the_shortcut_for_large_files_changes_nothing(load, monkeypatch, line, place, ending):
    rows = [f"{k},{np.sin(k):.3f},{np.cos(k):.3f}" for k in range(600)]
    content = ending.join(['# a 5" pipe', "t,x,y", *rows[:place], line, *rows[place:], ""])

    def outcome():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KoopnetWarning)
            try:
                table = load(content)
            except KoopnetError as error:
                return str(error)
        return str(table), [x.tobytes() for x in table.x + table.t]

    careful = outcome()
    monkeypatch.setattr(files, "_LARGE", 0)
    monkeypatch.setattr(files, "_HEAD", 6000)
    assert outcome() == careful


@pytest.mark.parametrize("zone", ["", "Z", "+02:00"])
def test_the_shortcut_reads_timestamps(load, monkeypatch, zone):
    monkeypatch.setattr(files, "_LARGE", 0)
    monkeypatch.setattr(files, "_HEAD", 12000)
    stamps = np.datetime64("2024-01-31T23:59:00.000") + 250 * np.arange(600)
    table = load("time,x\n" + "".join(f"{stamp}{zone},{k % 7}\n" for k, stamp in enumerate(stamps)))
    assert_array_equal(table.t, [np.arange(600) / 4])


def test_options_settle_what_is_ambiguous(load):
    text = "t\tx\n0\t1,250\n1\t2,500\n"
    assert load(text, decimal=",").x[0].ravel().tolist() == [1.25, 2.5]
    assert load(text, decimal=".").x[0].ravel().tolist() == [1250, 2500]
    assert load("x\n1,5\n2,25\n", decimal=",", dt=1).x[0].ravel().tolist() == [1.5, 2.25]
    dates = "date,x\n01/02/2024,1\n02/02/2024,3\n03/02/2024,2\n"
    assert load(dates, dayfirst=True).units == {"date": "days"}
    assert load(dates, dayfirst=False).units == {"date": "months"}
    assert load("a,b\n" + BODY, time=1).names == ("a", "b")
    assert_array_equal(load("t,0,.5,1,1.5\nx,1.5,1.25,.75,.5\ny,2000.25,-2.5,3.125,1", transpose=True).x, [X])


def test_other_code_page(load):
    content = CLEAN.replace("x", "угол").encode("cp1251")
    with pytest.warns(KoopnetWarning, match="--encoding"):
        assert_array_equal(load(content).x, [X])
    assert load(content, encoding="cp1251").names == ("угол", "y")


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        (CLEAN + "2.0,0.2", "cut short", 4),
        (CLEAN.replace("0.5,1.25", ",1.25"), "without a time", 3),
        (CLEAN.replace("1.25", "-9999"), "line 3, column 'x': -9999", 4),
        (CLEAN.replace("1.25", "inf"), "infinite", 4),
        (CLEAN.replace("1.25,", ""), "line 3.*fewer than 3", 4),
        (CLEAN.replace(",y", ",x"), "now 'x_2'", 4),
    ],
)
def test_doubts_warn(load, content, message, rows):
    with pytest.warns(KoopnetWarning, match=message):
        table = load(content)
    assert table.x[0].shape == (rows, 2)
    assert not np.isinf(table.x[0]).any()


@pytest.mark.parametrize(
    ("stamps", "times", "unit"),
    [
        (["23:59:58", "23:59:59", "00:00:00", "00:00:02"], [0, 1, 2, 4], "s"),
        (["11:59:59 AM", "12:00:00 PM", "1:00:00 PM"], [0, 1, 3601], "s"),
        (["00:59.5", "01:00.0", "01:00.5"], [0, 0.5, 1], "s"),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:30Z"], [0, 1800, 3600], "s"),
        (["30/01/2024", "31/01/2024", "01/02/2024"], [0, 1, 2], "days"),
        (["1/30/24 11:00 PM", "1/31/24 12:00 AM", "1/31/24 1:00 AM"], [0, 3600, 7200], "s"),
        (["2024-01-31 10:00 EST", "2024-01-31 10:01 EST"], [0, 60], "s"),
        (["Wed Jan 31 23:59:59 2024", "Thu Feb  1 00:00:01 2024"], [0, 2], "s"),
        (["01.02.2024", "02.02.2024", "03.02.2024"], [0, 1, 2], "days"),
        (["28 Feb 2024", "29 Feb 2024", "1 Mar 2024"], [0, 1, 2], "days"),
        (["20240228", "20240229", "20240301"], [0, 1, 2], "days"),
        (["2024-01", "2024-02", "2024-03"], [0, 1, 2], "months"),
        (["2024-01-31", "2024-02-29", "2024-03-31"], [0, 1, 2], "months"),
        (["1600-01-01", "1601-01-01", "1603-01-01"], [0, 1, 3], "years"),
    ],
)
def test_dates(load, stamps, times, unit):
    table = load("date,x\n" + "".join(f"{stamp},{k * k}\n" for k, stamp in enumerate(stamps)))
    assert table.t[0].tolist() == times
    assert table.units == {"date": unit}


def test_year_and_month_columns(load):
    table = load("Year,Month,x\n2023,11,1\n2023,12,4\n2024,1,2\n")
    assert (table.names, table.t[0].tolist()) == (("x",), [0, 1, 2])


def timed(times, style="{}"):
    return "t,x\n" + "".join(f"{style.format(t)},{np.sin(k)}\n" for k, t in enumerate(times))


@pytest.mark.parametrize(("step", "style"), [(1 / 3, "{:.3f}"), (1 / 30, "{:.2f}"), (1 / 1024, "{:.6g}")])
def test_rounded_times_are_restored_and_gaps_kept(load, step, style):
    exact = np.delete(np.arange(400), [50, 51, 200]) * step
    table = load(timed(exact, style))
    assert_allclose(table.t[0], exact, rtol=1e-13)
    assert "rounded" in str(table)
    assert "2 gaps" in str(table)


def test_real_jitter_is_kept(load):
    times = np.round(np.arange(200) * 0.1 + np.random.default_rng(0).normal(0, 0.002, 200), 3)
    assert_array_equal(load(timed(times)).t[0], times)
    days = np.cumsum([3, 4] * 10)
    assert_array_equal(load(timed(days)).t[0], days)


def test_epoch_times_keep_their_step(load):
    assert_allclose(load(timed(1.7e9 + np.arange(100) * 0.001, "{:.3f}")).t[0], np.arange(100) * 0.001, rtol=1e-13)


def test_interval_overrides_times_but_keeps_gaps(load):
    text = timed([0, 10, 20, 40, 50, 60])
    with pytest.warns(KoopnetWarning, match="steps by 10"):
        assert load(text, dt=0.5).t[0].tolist() == [0, 0.5, 1, 2, 2.5, 3]
    table = load(text.replace("t,", "step,"), dt=0.5)
    assert (table.names, table.t[0].tolist()) == (("x",), [0, 0.5, 1, 2, 2.5, 3])


RUNS = np.random.default_rng(1).normal(size=(3, 6, 2)).round(4)


def stacked(header, row, interleaved=False):
    cells = [(r, k) for k in range(6) for r in range(3)] if interleaved else list(np.ndindex(3, 6))
    return header + "".join(row.format(r=r, t=k / 2, x=RUNS[r, k, 0], y=RUNS[r, k, 1]) + "\n" for r, k in cells)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (stacked("t,x,y\n", "{t},{x},{y}"), {}),
        (stacked("", "{t} {x} {y}"), {}),
        (stacked("", "{r} {t} {x} {y}"), {}),
        (stacked("Trial,t,x,y\n", "{r},{t},{x},{y}"), {}),
        (stacked("mouse,t,x,y\n", "{r},{t},{x},{y}"), {}),
        (stacked("t,run_id,x,y\n", "{t},r{r},{x},{y}", interleaved=True), {}),
        (stacked("t,dish,x,y\n", "{t},d{r},{x},{y}", interleaved=True), {"run": "dish"}),
        ("".join(f"Run {r}\nx,y\n" + "".join(f"{x},{y}\n" for x, y in RUNS[r]) for r in range(3)), {"dt": 0.5}),
        ("x,y\n" + "".join(f"# run {r}\n" + "".join(f"{x},{y}\n" for x, y in RUNS[r]) for r in range(3)), {"dt": 0.5}),
        (stacked("run,x,y\n", "{r},{x},{y}"), {"dt": 0.5}),
        ("".join("x,y\n" + "".join(f"{x},{y}\n" for x, y in run) for run in RUNS), {"dt": 0.5}),
    ],
)
def test_stacked_runs(load, content, options):
    table = load(content, **options)
    assert_array_equal(table.x, RUNS)
    assert_array_equal(table.t, [np.arange(6) / 2] * 3)


def test_a_misspelled_run_id_warns(load):
    with pytest.warns(KoopnetWarning, match="line 2: no other row has 'R0'"):
        load(stacked("run,t,x,y\n", "r{r},{t},{x},{y}").replace("r0", "R0", 1))


def test_a_count_is_not_a_run_id(load):
    counts = np.random.default_rng(0).poisson(3, 40)
    table = load("t,case,x\n" + "".join(f"{k},{count},{np.sin(k)}\n" for k, count in enumerate(counts)))
    assert (table.names, len(table.x)) == (("case", "x"), 1)


def test_rows_out_of_order_are_sorted_with_a_warning(load):
    with pytest.warns(KoopnetWarning, match="sorted"):
        table = load(timed([0, 1, 2, 3, 5, 4, 6, 7, 8, 9]))
    assert_array_equal(table.x[0][:, 0], np.sin([0, 1, 2, 3, 5, 4, 6, 7, 8, 9]))


def test_choice_of_columns_inputs_and_range(load):
    table = load(CLEAN, columns=["Y"], inputs=2, start=0.5, stop=1)
    assert (table.names, table.input_names) == (("y",), ("x",))
    assert (table.x[0].tolist(), table.u[0].tolist()) == ([[-2.5], [3.125]], [[1.25], [0.75]])
    assert load(CLEAN, columns=["time", "y", "x"]).names == ("y", "x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["z"]}, "no column 'z'.*time, x, y"),
        ({"columns": [0]}, "from 1 to 3"),
        ({"columns": ["x", 2]}, "twice"),
        ({"start": 7}, "times run from 0 to 1.5"),
        ({"dt": 0}, "positive"),
        ({"names": ["a"]}, "1 name"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"sheet": 1}, "not a workbook"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(KoopnetError, match=message):
        load(CLEAN, **options)


def test_files_are_runs_matched_by_name(tmp_path):
    first, second, third = (tmp_path / name for name in "abc")
    first.write_text(CLEAN)
    second.write_text(each_line(lambda line: ",".join(line.upper().split(",")[::-1])))
    third.write_text(CLEAN.replace("y", "z"))
    assert_array_equal(read([first, second]).x, [X, X])
    with pytest.raises(KoopnetError, match=r"variables differ.*--columns"):
        read([first, third])
    assert read([first, third], columns="x").names == ("x",)
    third.write_text("time,x,y\n0,1,0\n1,2,0\n")
    assert read([third, first]).names == ("x", "y")  # constant in one run only


def test_paths_that_are_not_files(tmp_path):
    for path, message in [(tmp_path, "folder"), (tmp_path / "no.csv", "cannot open"), ([], "empty"), (3, "paths")]:
        with pytest.raises(KoopnetError, match=message):
            read(path)


def stamped(start, step, style, rows=80, header="time,x"):
    dates = pd.date_range(start, periods=rows, freq=step)
    return "\n".join([header, *(f"{date.strftime(style)},{np.sin(k):.4f}" for k, date in enumerate(dates))])


@pytest.mark.parametrize(
    ("start", "step", "style", "interval"),
    [
        ("2024-01-31 23:58:30", "5s", "%Y%m%d%H%M%S", 5),
        ("2024-01-31 23:00:00", "20s", "%Y%m%d%H%M%S", 20),
        ("2024-01-31 23:00", "10min", "%Y%m%d%H%M", 600),
        ("2024-01-31", "h", "%Y%m%d%H", 3600),
        ("2023-12-01", "D", "%Y%m%d", 1),
        ("1850-01-01", "MS", "%Y%m", 1),
        ("2024-01-15", "D", "%y-%m-%d", 1),
        ("1999-11-15", "D", "%y/%m/%d", 1),
        ("2021-01-01", "MS", "%y-%m-%d", 1),
        ("2024-01-15", "D", "%d-%m-%y", 1),
        ("2024-01-15", "D", "%m/%d/%y", 1),
    ],
)
@pytest.mark.parametrize("header", ["time,x", "stamp,x"])
def test_packed_and_short_dates_are_evenly_spaced(load, start, step, style, interval, header):
    table = load(stamped(start, step, style, header=header), time=None if header == "time,x" else "stamp")
    assert_allclose(table.t, [interval * np.arange(80)])


@pytest.mark.parametrize(
    ("step", "style", "interval"), [("1s", "%H%M%S", 1), ("30s", "%H%M%S", 30), ("5min", "%H%M", 300)]
)
def test_a_packed_clock_is_read_with_a_warning(load, step, style, interval):
    with pytest.warns(KoopnetWarning, match="read as hhmm"):
        table = load(stamped("2024-01-31 11:59:30", step, style))
    assert_allclose(np.diff(table.t), interval)


@pytest.mark.parametrize(
    "t",
    [
        np.arange(50),
        np.arange(0, 3000, 50),
        np.arange(0, 5000, 100),
        [0, 10, 20, 30, 40, 50, 100, 200, 300],
        1701011201 + np.arange(12),
        200001 + np.arange(10),
    ],
)
def test_numbers_that_could_be_stamps_stay_numbers(load, t):
    table = load("time,x\n" + "".join(f"{time},{np.sin(k)}\n" for k, time in enumerate(t)))
    assert_array_equal(np.diff(table.t), [np.diff(t)])


def test_a_leading_variable_is_no_packed_clock(load):
    x = np.random.default_rng(0).uniform(0, 50, (200, 2)) + [[100, 0]] * (np.arange(200)[:, None] // 50)
    assert_array_equal(load("".join(f"{a},{b}\n" for a, b in x), dt=1).x, [x])


def test_a_short_year_that_may_be_at_either_end_is_asked_about(load):
    content = stamped("2024-01-02", "D", "%y-%m-%d", rows=20)
    with pytest.raises(KoopnetError, match=r"year first or last.*--dayfirst"):
        load(content)
    assert load(content, dayfirst=True).units == {"time": "years"}


@pytest.mark.parametrize("times", [[0, 12, 25, 36, 49], [0, 1.2, 2.5, 3.6, 4.9], [0, 30, 61, 91, 122, 152, 183]])
def test_a_few_round_times_are_not_put_on_a_grid(load, times):
    assert_array_equal(load(timed(times)).t[0], times)


@pytest.mark.parametrize(("count", "style"), [(6, "{:.3f}"), (12, "{:.2f}")])
def test_the_rounded_times_of_a_short_film_are_restored(load, count, style):
    assert_allclose(load(timed(np.arange(count) / 30, style)).t[0], np.arange(count) / 30)


TIMINGS = "Loop time of 2.5 on 1 procs\n\nSection | min time | avg time | max time | %total\n" + "".join(
    f"{name} | {k}.1 | {k}.2 | {k}.4 | {k}.9\n" for k, name in enumerate(["Pair", "Neigh", "Comm", "Output", "Other"])
)


@pytest.mark.parametrize(("first", "count"), [("Step", 3), ("Step", 30), ("Sweep", 8)])
def test_a_table_of_timings_is_not_the_data(load, first, count):
    x = np.random.default_rng(0).normal(size=(count, 2)).round(4)
    rows = "".join(f"{50 * k} {a} {b}\n" for k, (a, b) in enumerate(x))
    text = f"LAMMPS (1 Jan 2024)\nMemory = 3 Mbytes\n{first} Temp Press\n{rows}{TIMINGS}"
    assert_array_equal(load(text, dt=0.25, columns=["Temp", "Press"]).x, [x])


def test_a_lammps_log_without_a_table_is_refused(load):
    with pytest.raises(KoopnetError, match="thermo_style one"):
        load(f"LAMMPS (1 Jan 2024)\nMemory = 3 Mbytes\n---- Step 0 ----\nTotEng = 1.5 Temp = 2.5\n{TIMINGS}", dt=1)
