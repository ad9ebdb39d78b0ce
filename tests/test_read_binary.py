"""Parquet, HDF5 and MATLAB's objects and structs; and the finer points of the other declared formats."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from koopnet.errors import KoopnetError, KoopnetWarning
from koopnet.readers import read

X = np.random.default_rng(0).normal(size=(20, 2)).round(6)
T = np.arange(20) / 4
FRAME = pd.DataFrame({"t": T, "a": X[:, 0], "b": X[:, 1]})
DATES = np.datetime64("2024-01-31T12:00", "ms") + 250 * np.arange(20)


def check(table, names=("a", "b")):
    assert table.names == names
    assert_array_equal(table.x, [X])
    assert_allclose(table.t, [T], atol=1e-9)


def cells(rows):
    grid = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(grid.shape):
        grid[i, j] = rows[i][j]
    return grid


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize(
    "frame", [FRAME, FRAME.set_index("t"), FRAME[["a", "b"]].set_index(DATES), FRAME.melt("t"), FRAME.assign(c=np.nan)]
)
def test_parquet(path, frame):
    pytest.importorskip("pyarrow")
    frame.to_parquet(path)
    check(read(path))


def hdf5(path, datasets, **attributes):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, value in datasets.items():
            file[name] = value
        for name, values in attributes.items():
            (file if name == "root" else file[name]).attrs.update(values)
    return path


@pytest.mark.parametrize(
    ("datasets", "attributes"),
    [
        ({"t": T, "a": X[:, 0], "b": X[:, 1]}, {}),
        ({"log/time": T, "log/x": X, "log/names": ["a", "b"], "setup/mass": 2.0}, {}),
        ({"x": X}, {"x": {"dt": 0.25, "columns": ["a", "b"]}, "root": {"dt": 7}}),
        ({"a": X[:, 0], "b": X[:, 1]}, {"root": {"sample_rate": 4}}),
        ({"table": FRAME.to_records(index=False)}, {}),
    ],
)
def test_hdf5(path, datasets, attributes):
    check(read(hdf5(path, datasets, **attributes)))


def test_hdf5_groups_are_runs_in_the_order_of_their_numbers(path):
    hdf5(path, {f"run{k}/{name}": value for k in (10, 2) for name, value in (("t", T), ("x", k * X))})
    assert_array_equal(read(path).x, [2 * X, 10 * X])
    assert_array_equal(read(path, variable="/run10/x").x, [10 * X])


def test_hdf5_units_and_packed_values(path):
    packing = {"scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -1, "units": "K"}
    table = read(hdf5(path, {"time": T[:3], "a": [2, -1, 6]}, a=packing, time={"units": "hours since 2024-01-01"}))
    assert_array_equal(table.x[0][:, 0], [11, np.nan, 13])
    assert (table.time_unit, table.units["a"]) == ("h", "K")


def test_hdf5_refusals(path):
    h5py = pytest.importorskip("h5py")
    with pytest.raises(KoopnetError, match="stored in another file"):
        read(hdf5(path, {"t": T, "x": h5py.ExternalLink(str(path.with_name("other")), "x")}))
    with pytest.raises(KoopnetError, match="pandas store"):
        read(hdf5(path, {"df/axis1": T}, df={"pandas_type": "frame"}))
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(KoopnetError, match="absurd size"):
        read(path)


def matlab(path, contents, version):
    path = path.with_suffix(".mat")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pytest.importorskip("matio").save_to_mat(str(path), contents, version=version)
    return path


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(
    "contents",
    [
        {"log": FRAME, "gain": 2.0},
        {"s": {"log": FRAME[["a", "b"]].set_index(pd.to_timedelta(T, unit="s"))}},
        {"when": DATES, "a": X[:, 0], "b": X[:, 1]},
        {"s": {"x": X, "dt": 0.25}, "names": np.array(["a", "b"], dtype=np.dtypes.StringDType())},
    ],
    ids=["table", "timetable", "datetime", "string"],
)
def test_matlab_objects(path, contents, version):
    check(read(matlab(path, contents, version)))


def test_matlab_73_cells_and_choices(path):
    assert_array_equal(read(matlab(path, {"runs": cells([[T, X], [T, -X]])}, "v7.3")).x, [X, -X])
    file = matlab(path, {"one": FRAME, "other": FRAME[["t", "a"]]}, "v7.3")
    with pytest.raises(KoopnetError, match=r"one, other.*--variable"):
        read(file)
    check(read(file, variable="one"))


def test_matlab_handles_are_never_data(path, monkeypatch):
    text = np.array(["a remark"], dtype=np.dtypes.StringDType())
    remark = matlab(path, {"s": {"note": text}, "a": X[:6, 0], "dt": 1.0}, "v7")
    table = matlab(path.with_name("table"), {"log": FRAME, "note": text}, "v7")
    monkeypatch.setitem(sys.modules, "matio", None)
    assert read(remark).names == ("a",)
    with pytest.raises(KoopnetError, match=r"MATLAB objects.*table.*'matlab' extra"):
        read(table, dt=1)


@pytest.mark.parametrize(("kind", "module"), [("parquet", "pyarrow.parquet"), ("hdf5", "h5py"), ("matlab", "matio")])
def test_damage_and_missing_extras_are_named(path, monkeypatch, kind, module):
    pytest.importorskip(module)
    if kind == "parquet":
        FRAME.to_parquet(path)
    else:
        path = hdf5(path, {"t": T, "x": X}) if kind == "hdf5" else matlab(path, {"t": T, "x": X}, "v7.3")
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(KoopnetError, match="damaged or cut short"):
        read(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(KoopnetError, match=f"'{kind}' extra"):
        read(path)


def signal(values, label=""):
    return {"values": values, "dimensions": values.size // 20, "label": label}


@pytest.mark.parametrize(
    ("signals", "names"),
    [
        ([signal(X[:, 0], "a"), signal(X[:, 1], "<b>")], ("a", "b")),
        ([signal(X[:, 0]), signal(X[:, 1])], ("signal1", "signal2")),
        ([signal(X, "q")], ("q_1", "q_2")),
    ],
)
def test_signals_are_variables(path, signals, names):
    array = np.array([tuple(each.values()) for each in signals], dtype=[(key, object) for key in signals[0]])
    savemat(path, {"scope": {"time": T, "signals": array, "blockName": "model/Scope"}})
    check(read(path), names)


def test_structs_of_one_clock_are_joined(path):
    savemat(path, {f"scope{k}": {"time": T, "signals": signal(X[:, k], name)} for k, name in enumerate("ab")})
    check(read(path))


@pytest.mark.parametrize("numbers", [{"Ts": 3.0, "dt": 0.25}, {"dt": 0.25, "Ts": 3.0}, {"Ts": 3.0, "Fs": 4}])
def test_the_interval_does_not_depend_on_the_order(path, numbers):
    savemat(path, {"a": X[:, 0], "b": X[:, 1], **numbers})
    for source in (path, FRAME[["a", "b"]].assign(**numbers)):
        with pytest.warns(KoopnetWarning, match="though 'Ts' gives 3"):
            check(read(source))


def test_each_run_has_its_own_interval(path):
    savemat(path, {"runs": cells([[{"x": X, "dt": 0.25}, {"x": -X, "dt": 0.5}]])})
    assert_array_equal(read(path).t, [T, 2 * T])


def test_cells_of_times_and_values(path):
    savemat(path, {"q": cells([[T, X[:, 0]], [2 * T[:15], X[:15, 1]], [T, X[:, 1]]])})
    table = read(path)
    assert (table.names, [t[-1] for t in table.t]) == (("q",), [4.75, 7, 4.75])
    assert_array_equal(table.x[1][:, 0], X[:15, 1])


def test_outside_cells_of_times_and_values():
    file = Path(__file__).parents[2] / "shared" / "data" / "sloshing.mat"
    if not file.exists():
        pytest.skip("the outside data are not here")
    table = read(file)
    assert [x.shape for x in table.x] == [(2404, 1), (2389, 1), (2390, 1)]
    assert_allclose(np.concatenate([np.diff(t) for t in table.t]), 0.033, rtol=1e-3)


def rows(style):
    return "".join(style.format(t=t, s=2 * t, a=a, b=b, e=abs(a * b)) + "\n" for t, (a, b) in zip(T, X, strict=True))


def lvm(samples, steps, names, body):
    return (
        (
            f"LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\nChannels\t3\nSamples\t{samples}\n"
            f"Delta_X\t{steps}\n***End_of_Header***\n{names}\tComment\n{body}"
        )
        .replace(" ", "\t")
        .replace("LabVIEW\t", "LabVIEW ")
    )


@pytest.mark.parametrize(
    "text",
    [
        lvm("20 0 20", "0.25 1 0.25", "X_Value a idle b", rows(" {a}  {b}")),
        lvm("0 20 20", "1 0.25 0.25", "X_Value idle a b", rows("  {a} {b}")),
        lvm("20 20 0", "0.25 0.25 1", "X_Value a b idle", rows("{t} {a} {b}")),
        lvm("0  20  20", "1  0.25  0.25", "X_Value idle X_Value a X_Value b", rows("  {t} {a} {t} {b}")),
    ],
)
def test_labview_channels_without_samples(path, text):
    path.write_text(text)
    check(read(path))


def test_labview_channels_keep_their_own_times(path):
    path.write_text(lvm("20  20", "0.25  0.5", "X_Value a X_Value b", rows("{t} {a} {s} {b}")))
    table = read(path, columns="b")
    assert_array_equal(table.t, [2 * T])
    assert_array_equal(table.x, [X[:, 1:]])


def xvg(path, kind, legends, style):
    lines = ['xaxis label "Time (ps)"', r'yaxis label "(nm\S2\N)"', f"TYPE {kind}"]
    lines += [f's{k} legend "{legend}"' for k, legend in enumerate(legends)]
    path.write_text("".join(f"@ {line}\n" for line in lines) + rows(style))
    return read(path)


def test_xvg_errors_escapes_and_brackets(path):
    check(xvg(path, "xydy", "ab", "{t} {a} {e} {b} {e}1"))
    check(xvg(path, "xy", ["a", "b", "std. dev."], "{t} {a} {b} {e}"))
    assert xvg(path, "xydxdy", "a", "{t} {a} {e} {b}").names == ("a",)
    check(xvg(path, "xy", [r"\xD\f{}G\sAB\N", r"\f{Symbol}l\0 (\cE\C)"], "{t} {a} {b}"), ("ΔGAB", "λ"))
    table = xvg(path, "xy", ["LJ (SR)", "Potential"], "{t} {a} {b}")
    assert (table.units, table.time_unit) == ({"Time": "ps", "LJ (SR)": "nm^2", "Potential": "nm^2"}, "ps")


@pytest.mark.parametrize("formulas", ["C", "A", "ABC"])
def test_formulas_without_saved_values(tmp_path, formulas):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["t", "a", "b"])
    for row in FRAME.to_numpy().tolist():
        book.active.append(
            [f"={value}" if letter in formulas else value for letter, value in zip("ABC", row, strict=True)]
        )
    book.save(tmp_path / "a.xlsx")
    expect = pytest.warns if formulas == "C" else pytest.raises
    with expect((KoopnetWarning if formulas == "C" else KoopnetError), match=f"formulas, from cell {formulas[0]}2"):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize(("kind", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767), ("u4", 4294967295)])
def test_what_netcdf_never_wrote_is_missing(path, kind, fill):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["t"] = T[:4]
        file.create_dataset("a", (4,), kind, fillvalue=fill)[:3] = [0, 5, 2]
        file["b"] = np.float32([-999.9, 3, 1e20, 4])
        file["b"].attrs["missing_value"] = [-999.9, 1e20]
    assert_array_equal(read(path).x[0].T, [[0, 5, 2, np.nan], [np.nan, 3, np.nan, 4]])


@pytest.mark.parametrize("size", [512, 4096])
def test_hdf5_after_a_user_block(path, size):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=size) as file:
        file.update(t=T, a=X[:, 0], b=X[:, 1])
    with path.open("r+b") as stream:
        stream.write(b"t,x\n0,1\n1,3\n2,2\n")
    check(read(path))


def test_an_unknown_hdf5_filter_is_named(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        dataset = file.create_dataset("x", (20,), "f8", chunks=(20,), compression=300, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0,), b"packed")
    with pytest.raises(KoopnetError, match=r"'x' needs the HDF5 filter 300.*hdf5plugin"):
        read(path, dt=1)


def test_a_stated_unit_beats_the_brackets_of_a_title(path):
    text = lvm("20 20", "0.25 0.25\nY_Unit_Label g N", "X_Value a_(raw) b_(A)", rows(" {a} {b}"))
    path.write_text(text.replace("_(", " ("))
    assert read(path).units == {"a": "g", "b": "N"}
    path.write_text("t,a (raw),b\ns,g,N\n" + rows("{t},{a},{b}"))
    assert read(path).units == {"t": "s", "a": "g", "b": "N"}
