"""Memory maps, chunks, threads and updates change the result only by rounding."""

import tracemalloc

import edmd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Monomials, systems
from koopnet.data.chunks import Chunks
from koopnet.data.pairs import pairs_of
from koopnet.data.runs import normalize
from koopnet.koopman.estimation import moments
from koopnet.koopman.estimation.framing import FrameOptions, frame_for

X = systems.lorenz63().trajectory(4000, 0.01, settle=5)
WHOLE = koopnet.estimate_generator(X, 0.01)


class Source:
    """Chunks in one reused buffer, as a reader of files might give them. Counts its readings."""

    def __init__(self, x, size):
        self.x, self.size, self.readings = x, size, 0

    def __iter__(self):
        self.readings += 1
        buffer = np.empty((self.size, self.x.shape[1]))
        for start in range(0, len(self.x), self.size):
            rows = self.x[start : start + self.size]
            buffer[: len(rows)] = rows
            yield buffer[: len(rows)]


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, len(X)), max_size=8), st.sampled_from([1, 3]))
def test_any_cut_into_chunks_gives_the_same_generator(cuts, lag):
    found = koopnet.estimate_generator(Chunks(np.split(X, sorted(cuts))), 0.01, lag=lag)
    np.testing.assert_array_equal(found.to_dense(), koopnet.estimate_generator(X, 0.01, lag=lag).to_dense())


@pytest.mark.parametrize("size", [1, 333, 10_000])
def test_chunks_are_read_three_times_however_they_fall_among_the_blocks(size, monkeypatch):
    monkeypatch.setattr(moments, "BLOCK_FLOATS", 0)
    source = Source(X, size)
    assert edmd.relative(koopnet.estimate_generator(source, 0.01).to_dense(), WHOLE.to_dense()) < 1e-8
    assert source.readings <= 3


def test_every_argument_may_come_in_chunks():
    def pieces():
        yield from np.array_split(X, 7)

    times = Chunks(np.array_split(0.01 * np.arange(len(X)), 3))
    for x, t, y in (
        (pieces, times, None),
        (Source(X[:-1], 500), 0.01, Source(X[1:], 77)),
        ([Source(X[:1500], 400), X[1499:]], 0.01, None),
    ):
        assert edmd.relative(koopnet.estimate_generator(x, t, y=y).to_dense(), WHOLE.to_dense()) < 1e-8


def test_fit_takes_chunks_with_gaps_and_inputs():
    x, u = X[:1500].copy(), np.sin(np.arange(1500.0))[:, None]
    x[[499, 500, 901], [0, 1, 2]] = np.nan
    found, expected = (
        pairs_of(normalize(a, 0.01, u=b, missing=True)) for a, b in ((Source(x, 500), Source(u, 90)), (x, u))
    )
    assert len(found) == len(expected) == 1499 - 5
    np.testing.assert_array_equal(found.sample(2000, 0), expected.sample(2000, 0))
    assert koopnet.fit(Source(X[:600], 250), 0.01).terms() == koopnet.fit(X[:600], 0.01).terms()


def shrinking():
    lengths = iter([4000, 3000, 2000])
    return lambda: [X[: next(lengths)]]


def growing():
    lengths = iter([2000, 3000, 4000])
    return lambda: [X[: next(lengths)]]


def spent():
    pieces = iter([X])
    return lambda: pieces


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (iter([X]), "read only once"),
        (shrinking(), "the same each time"),
        (growing(), "the same each time"),
        (spent(), "the same each time"),
        (Chunks([]), "no snapshots"),
        (lambda: 3, "must yield arrays"),
        (Chunks([X, X[:, :2]]), "chunk 2 of x has 2 columns"),
        (Chunks([X, X[None]]), "chunk 2 of x has shape"),
        (Chunks([X, X * [1, np.nan, 1]]), "row 4001: x2 is nan"),
    ],
)
def test_bad_chunks_are_named(x, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.estimate_generator(x, 0.01)


@pytest.mark.parametrize("source", [X, "long.npy", 3])
def test_chunks_are_made_of_arrays(source):
    with pytest.raises(KoopnetError, match="Chunks takes"):
        Chunks(source)


def test_a_memory_map_is_never_copied(tmp_path):
    t = 0.01 * np.arange(1_500_000)
    np.save(tmp_path / "long.npy", np.column_stack([np.cos(t), np.sin(t), np.cos(2.5 * t), np.sin(2.5 * t)]))
    x = np.load(tmp_path / "long.npy", mmap_mode="r")
    tracemalloc.start()
    with koopnet.linalg.one_thread():
        generator = koopnet.estimate_generator(x, 0.01, keep_degree=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert generator.coefficient("x4", "x3") == pytest.approx(2.5, abs=1e-9)
    assert peak < 0.9 * x.nbytes


@pytest.mark.parametrize("outlier", [None, 300.0])
def test_whitened_gram_matrices_match_householder_on_any_number_of_threads(monkeypatch, outlier):
    x = X.copy()
    x[1234] = outlier or x[1234]  # its block must fall back to Householder QR
    pairs, known = pairs_of(normalize([x[:2500], x[2500:]], 0.01)), WHOLE._estimate
    monkeypatch.setattr(moments, "BLOCK_FLOATS", 0)
    monkeypatch.setattr(moments, "WHITENING_WORK", 0)
    assert moments.Projector(known.standard, known.frame).whitened(len(pairs), X).root is not None
    results = []
    for guide, threads in ((None, 1), (X, 1), (X, 3)):
        monkeypatch.setattr(moments, "threads", lambda threads=threads: threads)
        results.append(moments.gather_folds(pairs, known.standard, known.frame, moments.folds(len(pairs)), guide=guide))
    for plain, whitened, threaded in zip(*results, strict=True):
        np.testing.assert_array_equal(threaded.factor, whitened.factor)
        assert plain.count == whitened.count
        sizes = np.linalg.norm(plain.factor, axis=0)
        difference = plain.factor.T @ plain.factor - whitened.factor.T @ whitened.factor
        assert (np.abs(difference) <= 1e-10 * np.outer(sizes, sizes)).all()
    assert sum(fold.count for fold in results[0]) == len(X) - 2


@pytest.mark.parametrize("bond", [12, 27], ids=["resolved singular values", "tiny ones"])
def test_a_frame_of_singular_vectors_matches_householder(monkeypatch, bond):
    monkeypatch.setattr(moments, "WHITENING_WORK", 0)
    pairs = pairs_of(normalize(X, 0.01))
    options = FrameOptions(max_bond=bond, keep_degree=0, standardize=False)
    standard, frame = frame_for(X[::3], WHOLE.dictionary, 0, options)
    root = moments.Projector(standard, frame).whitened(len(pairs), X[::3]).root
    assert np.triu(root, 1).any() == (bond == 27)
    plain, fast = (moments.gather(pairs, standard, frame, [range(len(pairs))], guide=g).factor for g in (None, X[::3]))
    sizes = np.linalg.norm(plain, axis=0)
    assert (np.abs(plain.T @ plain - fast.T @ fast) <= 1e-10 * np.outer(sizes, sizes)).all()


def test_the_fast_route_is_dense_edmd_too(monkeypatch):
    monkeypatch.setattr(moments, "WHITENING_WORK", 0)
    x, y = edmd.scattered(4, 3000)
    fast = koopnet.estimate_generator(x, 0.05, y=y, cutoff=0)
    assert edmd.relative(fast.to_dense(), edmd.generator([Monomials(2)] * 4, x, y, 0.05)) < 1e-10


@pytest.mark.parametrize("lag", [1, 4])
def test_updates_equal_one_estimate_from_all_the_pairs(lag):
    first = koopnet.estimate_generator(X[:1500], 0.01, lag=lag, cutoff=0)
    before = first.to_dense()
    grown = first.updated(Source(X[1500 - lag : -1], 700), 0.01).updated(X[[-1 - lag]], 0.01 * lag, y=X[[-1]])
    assert edmd.relative(grown.to_dense(), edmd.generator([Monomials(2)] * 3, X[:-lag], X[lag:], 0.01 * lag)) < 1e-7
    np.testing.assert_array_equal(first.to_dense(), before)


def test_an_update_cures_a_dependence_and_survives_a_file(tmp_path):
    t = 0.05 * np.arange(200)
    circle = np.column_stack([np.cos(t), -np.sin(t)])
    with pytest.warns(KoopnetWarning, match="conserved"):
        koopnet.estimate_generator(circle, 0.05, keep_degree=2).save(tmp_path / "circle")
    grown = koopnet.load(tmp_path / "circle").updated(2 * circle, t)
    assert not grown.warnings and len(grown.eigenvalues) == 6


def test_an_update_matches_columns_by_name_and_refuses_other_data():
    named = koopnet.estimate_generator(X[:2000], 0.01, names=["a", "b", "c"], cutoff=0)
    frame = pd.DataFrame(X[1999:, ::-1], columns=["c", "b", "a"])
    assert edmd.relative(named.updated(frame, 0.01).to_dense(), named.updated(X[1999:], 0.01).to_dense()) < 1e-10
    for x, t, message in (
        (X, 0.02, "0.02 apart"),
        (X, 0.004, "0.004 apart"),
        (X[:, :2], 0.01, "3 variables"),
        (frame.rename(columns={"a": "z"}), 0.01, "columns c, b, z, and lacks a"),
    ):
        with pytest.raises(KoopnetError, match=message):
            named.updated(x, t)
