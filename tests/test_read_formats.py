"""Workbooks, arrays and instrument files, and real files if they are at hand."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from koopnet.errors import KoopnetError, KoopnetWarning
from koopnet.readers import read

SHARED = Path(__file__).parents[2] / "shared" / "data"
X = np.random.default_rng(0).normal(size=(20, 2)).round(6)
T = np.arange(20) / 4


def cell_array(*items):
    cells = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


def save(path, contents):
    savemat(path, contents, do_compression=True) if path.suffix == ".mat" else np.savez(path, **contents)
    return path


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    ("contents", "names"),
    [
        ({"t": T, "x": X}, ("x1", "x2")),
        ({"tspan": T, "Y": X.T, "x0": X[0], "sigma": 10.0}, ("x1", "x2")),
        ({"X": X, "dt": 0.25, "parameters": np.arange(3.0)}, ("x1", "x2")),
        ({"X": X, "fs": 4, "names": np.array(["prey", "fox"])}, ("prey", "fox")),
        ({"time": T[:, None], "theta": X[:, 0], "omega": X[:, 1:]}, ("theta", "omega")),
        ({"data": np.column_stack([T, X])}, ("x1", "x2")),
    ],
)
def test_named_arrays(tmp_path, suffix, contents, names):
    table = read(save(tmp_path / f"a{suffix}", contents))
    assert table.names == names
    assert_array_equal(table.x, [X])
    assert_array_equal(table.t, [T])


@pytest.mark.parametrize(
    "contents",
    [
        {"Y": cell_array(X.T, X[:15].T), "Time": cell_array(T, T[:15])},
        {"Y": cell_array(X.T, X[:15].T), "dt": 0.25},
        {"a": {"t": T, "x": X}, "b": {"t": T[:15], "x": X[:15]}},
        {"runs": cell_array({"t": T, "x": X}, {"t": T[:15], "x": X[:15]})},
    ],
)
def test_cells_and_structs_are_runs(tmp_path, contents):
    table = read(save(tmp_path / "a.mat", contents))
    assert [x.tolist() for x in table.x] == [X.tolist(), X[:15].tolist()]
    assert [t.tolist() for t in table.t] == [T.tolist(), T[:15].tolist()]


def test_several_arrays_need_a_choice(tmp_path):
    path = save(tmp_path / "a.npz", {"t": T, "x": X, "dx": 2 * X, "u": T**2})
    with pytest.raises(KoopnetError, match=r"x \(20×2\), dx.*--variable"):
        read(path)
    assert_array_equal(read(path, variable="dx").x, [2 * X])
    assert_array_equal(read(path, variable=["x", "dx"]).x, [X, 2 * X])
    table = read(path, variable=["x", "u"], inputs="u")
    assert_array_equal(table.x, [X])
    assert_array_equal(table.u[0][:, 0], T**2)


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (X, [X]),
        (X.T, [X]),
        (X[:, 0], [X[:, :1]]),
        (np.stack([X, -X]), [X, -X]),
        (X.astype(">f4"), [X.astype(np.float32)]),
        ((100 * X).astype(np.int16), [(100 * X).astype(int)]),
        (np.rec.fromarrays([T, *X.T], names="t,a,b"), [X]),
    ],
)
def test_npy(tmp_path, array, expected):
    np.save(tmp_path / "a.npy", array)
    table = read(tmp_path / "a.npy", dt=0.25)
    assert_array_equal(table.x, expected)
    assert table.x[0].dtype == np.float64


def test_large_npy_stays_mapped(tmp_path):
    m = 750_000
    np.save(tmp_path / "a.npy", np.column_stack([np.arange(m) / 2, np.random.default_rng(0).random((m, 2))]))
    table = read(tmp_path / "a.npy", start=5)
    assert isinstance(table.x[0], np.memmap)
    assert_array_equal(table.x[0], np.load(tmp_path / "a.npy")[10:, 1:])


@pytest.mark.parametrize(
    ("array", "message"),
    [(cell_array({}, 1), "never unpickled"), (np.ones((2, 2, 2, 2)), "no numeric")],
)
def test_npy_refusals(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(KoopnetError, match=message):
        read(tmp_path / "a.npy", dt=1)


def test_square_array_is_doubted(tmp_path):
    np.save(tmp_path / "a.npy", X[:2])
    with pytest.warns(KoopnetWarning, match="--transpose"):
        read(tmp_path / "a.npy", dt=1)
    assert_array_equal(read(tmp_path / "a.npy", dt=1, transpose=True).x, [X[:2].T])


def test_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    page = book.create_sheet("Data")
    for row in (["Measured on Monday"], [], [None, "When", "a", "b"], [None, None, "V", "mA"]):
        page.append(row)
    for t, (a, b) in zip(T, X, strict=True):
        page.append([None, datetime.datetime(2024, 1, 31) + datetime.timedelta(seconds=t), a, str(b)])
    book.save(tmp_path / "a.xlsx")
    table = read(tmp_path / "a.xlsx")
    assert (table.names, table.units) == (("a", "b"), {"When": "s", "a": "V", "b": "mA"})
    assert_array_equal(table.x, [X])
    assert_array_equal(table.t, [T])

    book.copy_worksheet(page)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(KoopnetError, match=r"Data, Data Copy.*--sheet"):
        read(tmp_path / "a.xlsx")
    assert_array_equal(read(tmp_path / "a.xlsx", sheet=["data", 3]).x, [X, X])


def rows(style, part=slice(None)):
    return "".join(style.format(t=t, a=a, b=b) + "\n" for t, (a, b) in zip(T[part], X[part], strict=True))


def lvm(x_columns, *segments):
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{x_columns}\n***End_of_Header***\t\n"
    for start, body in segments:
        names = "X_Value\ta\tX_Value\tb" if x_columns == "Multi" else "X_Value\ta\tb"
        text += f"\t\nChannels\t2\t\nX0\t{start}\t{start}\nDelta_X\t0.25\t0.25\n***End_of_Header***\t\n"
        text += f"{names}\tComment\n{body}"
    return text


INSTRUMENTS = {
    "xvg": '# gmx\n@    title "E"\n@    xaxis  label "Time (ps)"\n@    yaxis  label "(kJ/mol)"\n@TYPE xy\n'
    '@ s0 legend "a"\n@ s1 legend "b"\n' + rows("  {t} {a} {b}") + "&\n",
    "colvar": "#! FIELDS time a b\n#! SET min_a -pi\n" + rows(" {t} {a} {b}"),
    "colvar restarted": "".join(
        "#! FIELDS time a b\n" + rows(" {t} {a} {b}", part) for part in (slice(9), slice(8, None))
    ),
    "lvm": lvm("No", (0, rows("\t{a}\t{b}"))),
    "lvm with times": lvm("One", (0, rows("{t}\t{a}\t{b}").replace("\n", "\tbegin\n", 1))),
    "lvm with times for each": lvm("Multi", (0, rows("{t}\t{a}\t{t}\t{b}"))),
    "lvm with commas": lvm("No", (0, rows("\t{a}\t{b}"))).replace(".", ","),
    "lvm in segments": lvm("No", (0, rows("\t{a}\t{b}", slice(8))), (2, rows("\t{a}\t{b}", slice(8, None)))),
}


@pytest.mark.parametrize("text", INSTRUMENTS.values(), ids=INSTRUMENTS)
def test_instruments(tmp_path, text):
    (tmp_path / "file").write_text(text)
    table = read(tmp_path / "file")
    assert table.names == ("a", "b")
    assert_array_equal(table.x, [X])
    assert_array_equal(table.t, [T])


def test_lvm_segments_that_start_again_are_runs(tmp_path):
    (tmp_path / "file").write_text(lvm("No", *[(0, rows("\t{a}\t{b}"))] * 2))
    assert_array_equal(read(tmp_path / "file").x, [X, X])


def test_colvar_whose_fields_change(tmp_path):
    (tmp_path / "file").write_text("#! FIELDS time a b\n0 1 2\n#! FIELDS time b a\n1 2 1\n")
    with pytest.raises(KoopnetError, match="fields change"):
        read(tmp_path / "file")


needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data are not here")


@needs_shared
@pytest.mark.parametrize(
    ("name", "options", "names", "step", "loading"),
    [
        ("lynx_hare.csv", {}, "Lynx Hare", 1, {"delimiter": ",", "skiprows": 3, "usecols": (1, 2)}),
        ("cylinder_wake.dat", {}, "x1 x2 x3 x4 x5 x6 x7 x8 x9", 0.1, {"usecols": range(1, 10)}),
        ("pendulum_gaps.txt", {"time": 2}, "o v", 1 / 6, {"skiprows": 1, "usecols": (2, 3)}),
        ("pendulum_gaps.txt", {"names": ["run", "t", "a", "v"]}, "a v", 1 / 6, {"skiprows": 1, "usecols": (2, 3)}),
        (
            "muller_brown.COLVAR",
            {},
            "p.x p.y ene lwall.bias lwall.force2 uwall.bias uwall.force2",
            1,
            {"usecols": (1, 2, 4, 7, 8, 9, 10)},
        ),
        ("cascaded_tanks.csv", {}, "uEst uVal yEst yVal", 4, {"delimiter": ",", "skiprows": 1, "usecols": range(4)}),
        ("impact.lvm", {}, "F m_1 m_2", 0.000977, {"skiprows": 22}),
    ],
)
def test_outside_tables(name, options, names, step, loading):
    table = read(SHARED / name, **options)
    assert table.names == tuple(names.split())
    assert_array_equal(table.x, [np.loadtxt(SHARED / name, **loading)])
    assert_allclose(np.median(np.diff(table.t[0])), step)


@needs_shared
def test_outside_cell_arrays():
    path = SHARED / "pendulum.mat"
    assert len(read(path).x) == 6
    table = read(path, variable="Y_id", names=["theta", "omega"])
    assert_array_equal(table.x, [cell.T for cell in loadmat(path)["Y_id"].ravel()])
    assert_allclose(np.diff(table.t), 0.001)
