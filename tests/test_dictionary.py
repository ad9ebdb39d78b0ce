"""Bases, terms and their spelling."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from koopnet import Chebyshev, Dictionary, Fourier, Functions, Gaussians, Hermite, KoopnetError, Legendre, Monomials
from koopnet.dictionary import data_tensor
from koopnet.dictionary.standard import Standardizer

X = np.linspace(-1.3, 2.1, 9)
MIXED = [Monomials(1) + Fourier(2), Legendre(3), Gaussians([0.0, 1.0]) + Functions({"tanh": np.tanh}), Monomials(3)]
quick = settings(max_examples=150, deadline=None, derandomize=True)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (Monomials, lambda n, x: x**n),
        (Legendre, special.eval_legendre),
        (Chebyshev, special.eval_chebyt),
        (Hermite, special.eval_hermitenorm),
    ],
)
def test_polynomials_are_the_textbook_ones(family, truth):
    np.testing.assert_allclose(family(5)(X), [truth(n, X) for n in range(6)], atol=1e-12)


def test_other_bases_have_their_closed_forms():
    np.testing.assert_allclose(Fourier(2)(X), [X**0, np.sin(X), np.cos(X), np.sin(2 * X), np.cos(2 * X)])
    np.testing.assert_allclose(Gaussians([0.5], 2.0)(X)[1], np.exp(-((X - 0.5) ** 2) / 8))
    np.testing.assert_allclose(Gaussians(3).placed(0, 4)(X), Gaussians([0, 2, 4], 2)(X))


def test_derivatives_match_differences():
    for function in (function for basis in MIXED for function in basis.functions):
        slope = (function(X + 1e-6) - function(X - 1e-6)) / 2e-6
        np.testing.assert_allclose(function.derivative(X), slope, atol=1e-6)


def test_joining_keeps_once_what_both_span():
    assert (Monomials(1) + Fourier(1)).labels() == ["1", "x", "sin(x)", "cos(x)"]
    assert (Monomials(2) + Legendre(3) + Monomials(1)).labels("v") == ["1", "v", "v**2", "P3(v)"]
    assert (Gaussians([0, 1]) + Gaussians([1, 2])).labels() == ["1", "gauss1(x)", "gauss2(x)", "gauss3(x)"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Monomials(-1), "whole number"),
        (lambda: Monomials(2.5), "whole number"),
        (lambda: Fourier(10**9), "limit"),
        (lambda: Gaussians([0, 0]), "distinct"),
        (lambda: Gaussians([0, 1], -1), "positive"),
        (lambda: Gaussians(3)(X), "centres from data"),
        (lambda: Functions([np.sin]), "dict of names"),
        (lambda: Functions({"f": np.sin}) + Functions({"f": np.cos}), "two different functions"),
        (lambda: Functions({"f": np.sum})(X), "same shape"),
        (lambda: Dictionary(Functions({"log": np.log}), ["x"]).mps([-1.0]), r"log\(x\) is not finite at x = -1"),
        (lambda: Dictionary([Monomials(1)], ["a", "b"]), "1 bases for 2"),
        (lambda: Dictionary({"a": Monomials(1)}, ["a", "b"]), "one basis for each"),
        (lambda: Dictionary(Monomials(1), ["a", "a"]), "must differ"),
        (lambda: Dictionary(Monomials(1), ["a", "b", "a*b"]), "two different terms"),
        (lambda: Dictionary(Fourier(1) + Monomials(1), ["a", "sin(a)"]), "two different terms"),
        (lambda: Dictionary(Monomials(2), ["a"]).index("a*a*a"), "product is not in"),
        (lambda: Dictionary(Monomials(2), ["a"]).index("__import__('os')"), "not a term"),
    ],
)
def test_mistakes_name_their_cause(make, cause):
    with pytest.raises(KoopnetError, match=cause):
        make()


def test_terms_are_read_in_any_order_and_follow_kron():
    dictionary = Dictionary(Monomials(2), ["S", "I", "lambda"])
    assert {dictionary.index(text) for text in ("S**2*lambda", "lambda * S^2", "S*lambda*S")} == {2 * 9 + 1}


@quick
@given(
    st.lists(st.text(min_size=1, max_size=6), min_size=4, max_size=4, unique=True), st.randoms(use_true_random=False)
)
def test_every_term_is_read_back_whatever_the_names(names, random):
    try:
        dictionary = Dictionary(MIXED, names)
    except KoopnetError:
        assert any(not name.strip() or set(name) & set("1*^ ") or name != name.strip() for name in names)
        return
    term = tuple((v, k) for v, n in enumerate(dictionary.shape) if (k := random.randrange(n)))
    assert dictionary.parse(dictionary.label(term)) == term


@quick
@given(st.text() | st.text("ab*^()12 sinco"))
def test_any_text_is_a_term_or_an_error(text):
    dictionary = Dictionary(Monomials(2) + Fourier(2), ["a", "b"])
    try:
        assert 0 <= dictionary.index(text) < dictionary.size
    except KoopnetError as error:
        assert "not a term" in str(error)


@pytest.mark.parametrize("degree", range(6))
def test_terms_up_to_a_degree_are_those_of_the_full_product(degree):
    dictionary = Dictionary(MIXED, list("abcd"))
    every = [tuple((v, k) for v, k in enumerate(d) if k) for d in itertools.product(*map(range, dictionary.shape))]
    wanted = {term for term in every if dictionary.degree(term) <= degree}
    assert set(dictionary.up_to(degree)) == wanted
    assert dictionary.count(degree) == len(wanted)


def test_sizes_do_not_overflow():
    dictionary = Dictionary(Monomials(2), [f"x{i}" for i in range(700)])
    assert (dictionary.size, dictionary.count(2)) == (3**700, 1 + 700 + 700 * 701 // 2)


def test_networks_hold_the_kronecker_products():
    dictionary, x = Dictionary(MIXED, list("abcd")), np.random.default_rng(0).normal(size=(5, 4))
    dense = np.array([functools.reduce(np.kron, [b(v) for b, v in zip(MIXED, row, strict=True)]) for row in x]).T
    np.testing.assert_allclose(dictionary.mps(x[0]).to_dense().ravel(), dense[:, 0])
    network = dictionary.data_tensor(x)
    assert [tensor.shape for tensor in network] == [(n, 5) for n in dictionary.shape]
    whole = network.contract(all, output_inds=["k0", "k1", "k2", "k3", "j"])
    np.testing.assert_allclose(whole.data.reshape(-1, 5), dense)


def test_standardisation_is_the_linear_map_that_it_reports():
    dictionary, x = Dictionary(MIXED, list("abcd")), np.random.default_rng(0).normal(1, 2, (200, 4))
    standard = Standardizer.on(dictionary, x)
    for raw, own, (forward, inverse) in zip(
        dictionary.factors(x), standard.factors(x), standard.matrices(), strict=True
    ):
        np.testing.assert_allclose(forward @ raw, own, atol=1e-10)
        np.testing.assert_allclose(inverse @ own, raw, atol=1e-9)
        np.testing.assert_allclose(own[1:].std(axis=1), 1)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_snapshot_index_stays_open_in_quimbs_calls(d):
    dictionary, x = Dictionary(MIXED[:d], list("abcd")[:d]), np.random.default_rng(0).normal(size=(5, d))
    dense = np.array([functools.reduce(np.kron, [b(v) for b, v in zip(MIXED, row, strict=False)]) for row in x]).T
    network, sites = dictionary.data_tensor(x), [f"k{i}" for i in range(d)]
    assert network.outer_inds() == (*sites, "j") and not network.inner_inds()
    for square in (network.norm() ** 2, network.H @ network, (network.H & network) ^ all, network.overlap(network)):
        assert square == pytest.approx(np.sum(dense**2))
    for whole in (network.contract(), network ^ all, (network ^ ["I0", f"I{d - 1}"]).contract(), network.copy() ^ ...):
        np.testing.assert_allclose(whole.to_dense(sites, ["j"]), dense)
    np.testing.assert_allclose((network @ dictionary.mps(x[0])).data, dense[:, 0] @ dense)
    np.testing.assert_allclose(network.isel({"j": 2}).contract().data.ravel(), dense[:, 2])
    np.testing.assert_allclose(network.to_mps().to_dense().reshape(-1, 5), dense, atol=1e-12)


def test_a_quimb_that_would_close_the_snapshot_index_is_refused(monkeypatch):
    data_tensor.check_open_index.cache_clear()
    monkeypatch.delattr(data_tensor.DataTensor, "_link_inds")
    with pytest.raises(KoopnetError, match="cannot keep the snapshot index open"):
        Dictionary(Monomials(1), ["x", "y"]).data_tensor(np.ones((3, 2)))
