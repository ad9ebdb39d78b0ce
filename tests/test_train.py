"""Frames, searches and factorisations, against dense linear algebra."""

import edmd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from koopnet import Dictionary, Monomials, linalg, systems
from koopnet.koopman.reading.network import dense_train
from koopnet.train import search
from koopnet.train.svd import leading, sweep

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)


def frame_of(x, orders, degree, **limits):
    dictionary = Dictionary([Monomials(order) for order in orders], [f"v{i}" for i in range(len(orders))])
    terms = dictionary.up_to(degree) if degree else []
    frame = sweep(dictionary.factors(x), [np.arange(order + 1) for order in orders], terms, **limits)
    return dictionary, frame


def textbook(factors, max_bond=None, cutoff=0.0):
    """The bonds of the paper's global SVD, and what it keeps of the squared norm."""
    carried, bonds = np.ones((1, factors[0].shape[1])), []
    for factor in factors:
        _, s, v = np.linalg.svd((carried[:, None] * factor).reshape(-1, factor.shape[1]), full_matrices=False)
        bonds.append(min(int(np.argmax(np.cumsum(s) >= (1 - cutoff) * np.cumsum(s)[-1])) + 1, max_bond or len(s)))
        carried = s[: bonds[-1], None] * v[: bonds[-1]]
    return bonds, np.sum(carried**2)


@quick
@given(seeds, st.lists(st.integers(1, 3), min_size=1, max_size=5), st.integers(0, 2), st.integers(0, 20))
def test_a_frame_is_orthonormal_holds_its_terms_and_projects(seed, orders, degree, room):
    x = np.random.default_rng(seed).normal(size=(300, len(orders)))
    protected = np.count_nonzero(np.indices(np.add(orders, 1)).sum(axis=0) <= degree)
    dictionary, frame = frame_of(x, orders, degree, max_bond=protected + room, cutoff=1e-13)
    for core in frame.cores():
        unfolding = core.reshape(-1, core.shape[2])
        np.testing.assert_allclose(unfolding.T @ unfolding, np.eye(core.shape[2]), atol=1e-12)
    u, psi = dense_train(frame.cores()), edmd.features(dictionary.bases, x).T
    assert max(frame.bonds) <= protected + room and u.shape[1] == frame.rank
    for slot, term in enumerate(frame.terms):
        assert u[dictionary.index(dictionary.label(term)), slot] == 1
    for count in (5, 300):  # few and many states take different routes
        assert edmd.relative(frame.project(dictionary.factors(x[:count])), u.T @ psi[:, :count]) < 1e-12


@pytest.mark.parametrize("cutoff", [1e-2, 1e-6, 1e-10])
def test_the_cutoff_is_the_papers_rule(cutoff):
    x = systems.lorenz96(5).trajectory(1000, 1e-2, settle=5)
    dictionary, frame = frame_of(x, [2] * 5, 0, max_bond=None, cutoff=cutoff)
    assert frame.bonds == textbook(dictionary.factors(x), cutoff=cutoff)[0]


@pytest.mark.parametrize("scale", [1.0, 3.0], ids=["single precision", "double precision"])
def test_a_bounded_sweep_discards_what_the_textbook_does(scale):
    x = scale * np.random.default_rng(0).normal(size=(700, 7))
    dictionary, frame = frame_of(x, [2] * 7, 0, max_bond=140, cutoff=1e-13)
    factors = dictionary.factors(x)
    total = np.prod([np.sum(factor**2, axis=0) for factor in factors], axis=0).sum()
    kept = np.sum(frame.project(factors) ** 2)
    assert total - kept == pytest.approx(total - textbook(factors, 140)[1], rel=1e-3)
    np.testing.assert_allclose(frame.fills[-1].T @ frame.fills[-1], np.eye(140), atol=1e-13)


def test_a_long_dense_train_stays_in_range_and_accurate():
    x = np.random.default_rng(0).normal(size=(300, 150)) / 10
    dictionary, frame = frame_of(x, [2] * 150, 0, max_bond=12, cutoff=1e-13)
    expected = np.ones((1, 300))
    for core, factor in zip(frame.cores(), dictionary.factors(x), strict=True):
        expected = np.einsum("am,anb,nm->bm", expected, core, factor)
    assert edmd.relative(frame.project(dictionary.factors(x)), expected) < 1e-10


def test_singular_values_below_a_gram_matrix_are_resolved():
    rng = np.random.default_rng(0)
    values = np.logspace(0, -13, 14)
    rows = np.linalg.qr(rng.normal(size=(14, 14)))[0] * values @ np.linalg.qr(rng.normal(size=(200, 14)))[0].T
    vectors, found = leading(rows, 14, 5e-12)
    assert vectors.shape[1] == 12
    np.testing.assert_allclose(found, values, rtol=1e-2)


def random_cores(rng, d):
    bonds = [1, *rng.integers(1, 5, d)]
    return [rng.normal(size=(bonds[i], 3, bonds[i + 1])) for i in range(d)]


@quick
@given(seeds, st.integers(1, 5), st.floats(0, 1))
def test_search_is_exhaustive(seed, d, share):
    rng = np.random.default_rng(seed)
    cores = random_cores(rng, d)
    vector = rng.normal(size=cores[-1].shape[2])
    dense = (dense_train(cores) @ vector).reshape((3,) * d)
    threshold = 1.0001 * share * np.abs(dense).max()
    expected = {
        tuple((site, index) for site, index in enumerate(digits.tolist()) if index): dense[tuple(digits)]
        for digits in np.argwhere(np.abs(dense) > threshold)
    }
    assert search.entries_above(cores, search.gauges(cores), vector, threshold) == pytest.approx(expected)


@quick
@given(seeds, st.integers(1, 5))
def test_distance_between_trains(seed, d):
    rng = np.random.default_rng(seed)
    a, b = random_cores(rng, d), random_cores(rng, d)
    u, v = (rng.normal(size=(cores[-1].shape[2], 2)) for cores in (a, b))
    assert search.distance(a, u, b, v) == pytest.approx(np.linalg.norm(dense_train(a) @ u - dense_train(b) @ v))


@quick
@given(seeds, st.integers(1, 80), st.integers(1, 50))
def test_every_triangular_factor_has_the_gram_matrix(seed, rows, columns):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.integers(-8, 8, columns) * (rng.random(columns) > 0.1)
    a, b = rng.normal(size=(2, rows, columns)) * sizes
    gram, first = a.T @ a + b.T @ b, linalg.triangle(a)
    for factor in (
        linalg.extended(first, b),
        linalg.extended(first, linalg.triangle(b), triangular=True),
        linalg.gram_triangle(gram),
    ):
        assert not np.tril(factor, -1).any()
        assert (np.abs(factor.T @ factor - gram) <= 1e-12 * rows * np.outer(sizes, sizes)).all()


@quick
@given(seeds, st.integers(1, 100))
def test_dependent_columns_are_those_that_earlier_ones_span(seed, columns):
    rng = np.random.default_rng(seed)
    matrix, free = rng.normal(size=(120, columns)), rng.random(columns) < 0.6
    for k in np.flatnonzero(~free):
        matrix[:, k] = matrix[:, :k] @ rng.normal(size=k) / max(k, 1)
    np.testing.assert_array_equal(linalg.independent_columns(matrix, np.full(columns, 1e-9)), np.flatnonzero(free))


def test_threads_keep_order_and_pass_errors_on():
    assert list(linalg.in_threads(abs, range(-20, 0), 3)) == list(range(20, 0, -1))
    with pytest.raises(ZeroDivisionError):
        list(linalg.in_threads(lambda k: 1 / k, range(-5, 5), 3))
