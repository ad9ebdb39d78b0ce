"""The forms that x, t and y may take, and the errors for those they may not."""

import edmd
import numpy as np
import pandas as pd
import pytest

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Monomials, systems
from koopnet.data.pairs import blocks, pairs_of
from koopnet.data.runs import normalize

X = systems.van_der_pol().trajectory(300, 0.1)
T = 0.1 * np.arange(301)
BASES = [Monomials(2)] * 2


def dense(*args, **keywords):
    return koopnet.estimate_generator(*args, **keywords).to_dense()


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("x", "t", "y"),
    [
        (X, T, None),
        (X, T[:, None] + 50, None),
        (X.tolist(), T.tolist(), None),
        (np.asfortranarray(X), np.float64(0.1), None),
        ([X[:120], X[119:]], 0.1, None),
        ((X[:120], X[119:]), [T[:120], T[119:]], None),
        ([X[:120], X[119:], X[:1]], [0.1, 0.1, 0.1], None),
        (np.stack([X[:151], X[150:]]), 0.1, None),
        (X[:-1], 0.1, X[1:]),
        (X[:-1], np.full(300, 0.1), X[1:]),
        (X, np.datetime64("2020-01-01") + np.arange(301) * np.timedelta64(100, "ms"), None),
        (X, np.timedelta64(100, "ms"), None),
        (pd.DataFrame(X, columns=["a", "b"]), 0.1, None),
        (pd.DataFrame(X[:-1], columns=["a", "b"]), 0.1, pd.DataFrame(X[1:, ::-1], columns=["b", "a"])),
    ],
)
def test_every_form_of_the_same_data_gives_the_same_generator(x, t, y):
    assert edmd.relative(dense(x, t, y=y), edmd.generator(BASES, X[:-1], X[1:], 0.1)) < 1e-8


def test_runs_are_never_paired_across():
    other = systems.van_der_pol().trajectory(100, 0.1, x0=[-3.0, 0.5])
    truth = edmd.generator(BASES, np.vstack([X[:-1], other[:-1]]), np.vstack([X[1:], other[1:]]), 0.1)
    assert edmd.relative(dense([X, other], 0.1), truth) < 1e-8


def test_steps_across_gaps_are_left_out_and_counted():
    kept = np.r_[:100, 130:200, 205:301]
    found = edmd.quietly(X[kept], T[kept], lag=2)
    assert "2 of 265 steps" in found.warnings[0]
    assert edmd.relative(found.to_dense(), edmd.quietly([X[:100], X[130:200], X[205:]], 0.1, lag=2).to_dense()) < 1e-9


def test_jitter_is_reported():
    with pytest.warns(KoopnetWarning, match="treats them as equal"):
        dense(X, T + np.random.default_rng(0).uniform(-4e-4, 4e-4, 301))


def test_a_list_of_snapshots_is_not_quietly_taken_for_runs():
    with pytest.warns(KoopnetWarning, match=r"np\.array\(x\)"):
        normalize(list(X), 0.1)
    assert len(normalize(list(X), 0.1, names=["x"]).runs) == 301


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.int64, np.float32])
@pytest.mark.parametrize("standardize", [True, False])
def test_other_dtypes_give_what_float64_gives(dtype, standardize):
    x = (3000 * (X + 4)).astype(dtype)
    found, expected = (edmd.quietly(a, np.arange(301), standardize=standardize) for a in (x, x.astype(float)))
    np.testing.assert_array_equal(found.to_dense(), expected.to_dense())


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"keep_degree": 0, "max_bond": 9}], ids=str)
def test_the_callers_arrays_are_neither_changed_nor_kept(options):
    x, t, y = X.copy(), T.copy(), X[1:].copy()
    for array in (x, t, y):
        array.flags.writeable = False
    generator = koopnet.estimate_generator(x, t, **options)
    koopnet.amuset(x[:-1], y, **options)
    koopnet.global_svd(x, **options)
    generator.updated(x[:-1], 0.1, y=y).predict(x, 0.1)
    x.flags.writeable = True
    x[:] = 0
    np.testing.assert_array_equal(generator.to_dense(), dense(X, T, **options))


@pytest.mark.parametrize(
    ("x", "t", "keywords", "message"),
    [
        (spoiled(X, (17, 1), np.nan), 0.1, {}, "row 17: x2 is nan"),
        ([X, spoiled(X, (3, 0), -np.inf)], 0.1, {}, "run 2, row 3: x1 is -inf"),
        (np.ma.masked_greater(X, 2.5), 0.1, {}, "is nan"),
        (X, 0.1, {"y": spoiled(X, (4, 0), np.nan)}, "y, row 4"),
        (X, 0.1, {"y": X[1:]}, "each x needs one successor"),
        (X, spoiled(T, 118, 0.0), {}, "row 118: time goes from 11.7 back to 0"),
        (X, T[::-1], {}, "back to"),
        (X, spoiled(T, 5, T[4]), {}, "repeats"),
        (X, spoiled(T, 5, np.nan), {}, "row 5: the time is nan"),
        (X, T[1:], {}, "x has 301 rows"),
        (X.T, T, {}, "transposed"),
        (X, np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 301)), {}, "uneven"),
        (X, None, {}, "t is missing"),
        (X, 0, {}, "positive"),
        (X, -0.1, {}, "positive"),
        (X, "soon", {}, "must hold numbers"),
        (X[:1], 0.1, {}, "no two consecutive"),
        (X[:0], 0.1, {}, "no two consecutive"),
        (X[:, :0], 0.1, {}, "shape"),
        (np.zeros((0, 4, 2)), 0.1, {}, "shape"),
        (np.zeros((2, 2, 2, 2)), 0.1, {}, "shape"),
        ([], 0.1, {}, "empty"),
        (None, 0.1, {}, "shape"),
        ({"a": X}, 0.1, {}, "not a rectangular array"),
        ([[1.0, 2.0], [3.0]], 0.1, {}, "not a rectangular array"),
        ([X, X[:, :1]], 0.1, {}, "run 2 has 1 variables"),
        ([X, X], [T, T, T], {}, "2 runs, but t has 3"),
        (X, 0.1j, {}, "complex"),
        ("data.csv", 0.1, {}, "koopnet.read"),
        (X, 0.1, {"names": ["a"]}, "names has 1 entries"),
        (X, 0.1, {"names": ["a", "a"]}, "more than one"),
        (X, 0.1, {"dictionary": [Monomials(2)]}, "1 bases for 2"),
        (X, 0.1, {"dictionary": Monomials}, "must be a basis"),
        (X, 0.1, {"max_bond": 0}, "max_bond"),
        (X, 0.1, {"max_bond": 4, "keep_degree": 2}, "do not fit in max_bond=4"),
        (X, 0.1, {"keep_degree": 1.5}, "keep_degree"),
        (X, 0.1, {"cutoff": 1 - 1e-6}, "1 − ε"),
        (X, 0.1, {"modes": 0}, "modes"),
        (X, 0.1, {"seed": -1}, "seed"),
        (X, 0.1, {"lag": 301}, "no pairs"),
        (X, 0.1, {"lag": 2, "y": X}, "lone pairs"),
    ],
)
def test_bad_input_is_named(x, t, keywords, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.estimate_generator(x, t, **keywords)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_blocks_hold_each_complete_pair_once_with_its_input(size):
    x, u = np.arange(40.0), -np.arange(40.0)
    runs = normalize([spoiled(x, 10, np.nan), x[:5] + 100], 1.0, u=[spoiled(u, 20, np.nan), 7.0], missing=True)
    found = list(blocks(pairs_of(runs).segments, size))
    starts, ends = (np.vstack([b.points[getattr(b, end)] for b in found]) for end in ("first", "second"))
    expected = [(k, -k) for k in range(39) if k not in (9, 10, 20)] + [(100 + k, 7) for k in range(4)]
    np.testing.assert_array_equal(starts, expected)
    np.testing.assert_array_equal(ends, starts + np.array([1, 0]))
