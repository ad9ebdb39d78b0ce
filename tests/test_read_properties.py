"""Any bytes end in a sound table or a KoopnetError, and any way of saving a table gives it back."""

import contextlib
import io
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat

from koopnet.errors import KoopnetError, KoopnetWarning
from koopnet.readers import read

seeded = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

CELLS = [
    *["0", "1", "2", "3", "0.5", "1,5", "-2.25", "1,234", "1e308", "-1e308", "1e-320", "1D3", "9" * 25, "inf"],
    *["", "", "nan", "#N/A", "t", "time", "x", "y (m)", "run", "date", "dt", "year", "month", "step", "s", "Total"],
    *["2024-01-31", "01/02/2024", "12:00:01", "23:59", "0001-01-01", "3 Mar 2024", "5 V", "true", '"', "#", "é"],
    *["(1 2)", "[1,2]", "t1", "t2", "x1", "name", "value", "Start", "Increment", "fs=2", "Source", "CH1", "a (s)"],
]
OPENINGS = ["", "", "", "#! FIELDS time x\n", '@ xaxis label "t"\n', "LabVIEW Measurement\nX_Value\tx\n"]
KEYS = st.sampled_from([1, 2, 3, "t", "x", "x1"])
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "dt": st.sampled_from([0.1, 1]),
        "time": KEYS,
        "run": KEYS,
        "columns": st.lists(KEYS, max_size=2),
        "start": st.just(1),
        "decimal": st.sampled_from(".,"),
        "transpose": st.booleans(),
        "header_line": st.integers(1, 3),
    },
)


def ends_well(path, content, **options):
    path.write_bytes(content)
    with warnings.catch_warnings(), contextlib.suppress(KoopnetError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", KoopnetWarning)
        table = read(path, **options)
        assert str(table).startswith("variables")
        assert len(set(table.names)) == len(table.names) > 0
        for x, t in zip(table.x, table.t, strict=True):
            assert x.shape == (len(t), len(table.names))
            assert x.dtype == t.dtype == np.float64
            assert np.isfinite(t).all()
            assert (t[1:] > t[:-1]).all()
            assert not np.isinf(x).any()


@seeded
@given(content=st.binary(max_size=200) | st.text('01.,;-e: \t\n\r"#tx\0', max_size=80).map(str.encode))
def test_any_bytes(tmp_path, content):
    ends_well(tmp_path / "a", content)


@st.composite
def grids(draw):
    width = draw(st.integers(1, 4))
    pools = [draw(st.lists(st.sampled_from(CELLS[:8]) | st.sampled_from(CELLS), min_size=1)) for _ in range(width)]
    header = draw(st.lists(st.lists(st.sampled_from(CELLS), min_size=width, max_size=width + 1), max_size=2))
    body = draw(st.lists(st.tuples(*map(st.sampled_from, pools)), max_size=10))
    separator = draw(st.sampled_from(",; \t"))
    return draw(st.sampled_from(OPENINGS)) + "\n".join(separator.join(row) for row in header + body)


@seeded
@given(text=grids(), options=OPTIONS)
def test_any_grid_of_cells(tmp_path, text, options):
    ends_well(tmp_path / "a", text.encode(), **options)


@seeded
@given(times=st.lists(st.floats() | st.integers(0, 6), min_size=1, max_size=12), options=OPTIONS)
def test_any_times(tmp_path, times, options):
    text = "t,x\n" + "".join(f"{t},{k * k}\n" for k, t in enumerate(times))
    ends_well(tmp_path / "a", text.encode(), **options)


def sound_file(kind):
    x, t, buffer = np.sin(np.arange(24.0)).reshape(12, 2), np.arange(12.0), io.BytesIO()
    if kind == "npy":
        np.save(buffer, x)
    elif kind == "npz":
        np.savez_compressed(buffer, x=x, t=t)
    elif kind == "mat":
        savemat(buffer, {"s": {"x": x, "t": t}, "names": "ab", "cell": np.array([1, "a"], dtype=object)})
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        for row in x.tolist():
            book.active.append(row)
        book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "xlsx"])
def test_damaged_files(tmp_path, kind):
    sound, rng = np.frombuffer(sound_file(kind), dtype=np.uint8), np.random.default_rng(0)
    for trial in range(1000 if kind == "mat" else 120):  # some damage to a .mat file crashes SciPy
        damaged = sound[: rng.integers(len(sound))].copy() if trial % 4 == 0 else sound.copy()
        if trial % 4:
            damaged[rng.integers(len(sound), size=2)] = rng.integers(256, size=2)
        ends_well(tmp_path / f"a.{kind}", damaged.tobytes(), dt=1)


@seeded
@given(
    seed=st.integers(0, 2**16),
    shape=st.tuples(st.integers(4, 30), st.integers(1, 4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    above=st.sampled_from([[], ["# 20 °C at the start"], ["Export of 31 January", ""]]),
    quirks=st.sets(st.sampled_from(["quoted", "trailing", "reversed", "blank", "units", "headerless"])),
)
def test_any_way_of_saving(tmp_path, seed, shape, marks, ending, encoding, above, quirks):
    separator, decimal = marks
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=shape) * 10.0 ** rng.integers(-8, 8), np.arange(shape[0]) / 8
    rows = [[repr(value).replace(".", decimal) for value in row] for row in np.column_stack([t, x]).tolist()]
    rows = rows[::-1] if "reversed" in quirks else rows
    names = [f"x{k + 1}" for k in range(shape[1])]
    if "headerless" not in quirks:
        rows = [["Time", *names], *([["s", *["mV"] * shape[1]]] if "units" in quirks else []), *rows]
    lines = [separator.join(f'"{cell}"' if "quoted" in quirks else cell for cell in row) for row in rows]
    lines = [line + separator * ("trailing" in quirks) for line in lines]
    if "blank" in quirks:
        lines.insert(3, "")
    (tmp_path / "a").write_bytes(ending.join(above + lines).encode(encoding))
    table = read(tmp_path / "a")
    assert table.names == tuple(names)
    assert_array_equal(table.x, [x])
    assert_array_equal(table.t, [t])
