"""Data frames get the treatment of files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from koopnet.errors import KoopnetError
from koopnet.readers import read
from koopnet.readers.frames import is_frame, table_from_frames

X = np.random.default_rng(0).normal(size=(12, 2))
T = np.arange(12) / 4
STAMPS = pd.Timestamp("2024-03-31 01:59:59", tz="Europe/Berlin") + pd.to_timedelta(T, unit="s")
BARE = pd.DataFrame(X, columns=["a", "b"])

CASES = {
    "interval": (BARE, 0.25),
    "duration": (BARE, pd.Timedelta("250ms")),
    "times": (BARE, T),
    "list of times": (BARE, list(T)),
    "dates as times": (BARE, STAMPS),
    "its own column as times": (BARE.assign(s=T), T),
    "time column": (BARE.assign(Time=T), None),
    "time column and interval": (BARE.assign(t=T), 0.25),
    "named column": (BARE.assign(s=T), "s"),
    "datetime index": (BARE.set_index(STAMPS), None),
    "datetime index and interval": (BARE.set_index(STAMPS), 0.25),
    "datetime column": (BARE.assign(when=STAMPS), None),
    "dates as text": (BARE.assign(when=STAMPS.astype(str)), None),
    "timedelta index": (BARE.set_index(pd.to_timedelta(T, unit="s")), None),
    "float index": (BARE.set_index(T), None),
    "newest first": (BARE.set_index(STAMPS)[::-1], None),
    "text and constants": (BARE.assign(t=T, site=pd.Categorical(["x"] * 12), gain=2, ok=True), None),
    "nullable": (BARE.astype("Float64"), 0.25),
    "objects": (BARE.astype(object), 0.25),
    "thinned": (BARE.set_index(np.arange(12) * 5), 0.25),
}


@pytest.mark.parametrize(("frame", "t"), CASES.values(), ids=CASES)
def test_pandas(frame, t):
    before = frame.copy()
    table = table_from_frames([frame], t)
    assert table.names == ("a", "b")
    assert_array_equal(table.x, [X])
    assert_array_equal(table.t, [T])
    table.x[0][:] = table.t[0][:, None][:] = 0
    pd.testing.assert_frame_equal(frame, before)


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"when": STAMPS.to_pydatetime().tolist(), "a": X[:, 0], "b": X[:, 1], "site": "x"})
    for each in (frame, frame.reverse(), frame.with_columns(pl.col("when").dt.convert_time_zone("UTC").dt.time())):
        table = table_from_frames([each], None)
        assert_array_equal(table.x, [X])
        assert_array_equal(table.t, [T])
    series = table_from_frames([pl.Series("a", [1, None, 3])], 1)
    assert_array_equal(series.x[0][:, 0], [1, np.nan, 3])
    assert is_frame(frame)
    assert not is_frame(frame.lazy())


def test_is_frame():
    assert [is_frame(each) for each in (BARE, BARE.a, X, [BARE], "a")] == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("frames", "t"),
    [
        ([BARE, -BARE], 0.25),
        ([BARE, -BARE[["b", "a"]]], [T, 0.25]),
        ([pd.concat([BARE, -BARE])], 0.25),
        ([pd.concat([BARE, -BARE], ignore_index=True)], np.tile(T, 2)),
        ([pd.concat({"p": BARE.set_index(T), "q": -BARE.set_index(T)})], None),
        ([pd.concat([BARE.assign(run=1, t=T), (-BARE).assign(run=2, t=T)]).sort_values("t", kind="stable")], None),
    ],
)
def test_runs(frames, t):
    table = table_from_frames(frames, t)
    assert_array_equal(table.x, [X, -X])
    assert_array_equal(table.t, [T, T])


def test_dropped_rows_are_gaps():
    assert_allclose(table_from_frames([BARE.drop(5)], 0.25).t[0], np.delete(T, 5))


def test_an_explicit_interval_keeps_numeric_columns():
    frame = pd.DataFrame({"ramp": T, "T": 300 - T, "gain": 2.0, "a": X[:, 0], "b": X[:, 0], "n": np.arange(12)})
    assert table_from_frames([frame], 0.1).names == tuple(frame.columns)
    assert table_from_frames([pd.DataFrame(X)], 0.1).names == ("x1", "x2")


def test_periods():
    table = table_from_frames([BARE.set_index(pd.period_range("2020-01", periods=12, freq="M"))], None)
    assert_array_equal(table.t[0], np.arange(12))


def test_read_takes_frames():
    assert read(BARE.assign(t=T), inputs="b").input_names == ("b",)


@pytest.mark.parametrize(
    ("frames", "t", "message"),
    [
        ([BARE], None, "no time column"),
        ([BARE], -1, "positive"),
        ([BARE], T[1:], "12 rows"),
        ([BARE], "when", "no column 'when'"),
        ([BARE, BARE], [T, T, T], "3 entries"),
        ([BARE, X], 1, "all data frames"),
        ([BARE[:0]], 1, "no rows"),
    ],
)
def test_refusals(frames, t, message):
    with pytest.raises(KoopnetError, match=message):
        table_from_frames(frames, t)
