"""The refinement on the graph, and what else lets a fit reach a thousand variables."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_many_variables import runs_of
from truth import assert_equations

import koopnet
from koopnet import KoopnetError, Monomials, memory, systems
from koopnet.api import generator as generator_api
from koopnet.identify import generator as identify_generator
from koopnet.identify.initial import matching
from koopnet.identify.network import normal, refinement
from koopnet.identify.terms import refinement as first_fits
from koopnet.koopman.estimation.screening import Screen
from koopnet.statespace import budget
from koopnet.statespace.model.parameters import Weight
from koopnet.statespace.trace import Trace

RING = systems.lorenz96(8)


@pytest.fixture(scope="module")
def runs():
    return runs_of(RING, np.random.default_rng(0).normal(2, 3.5, (8, 5)), 200, 0.05)


@pytest.fixture
def fit(monkeypatch):
    """A small network takes the path of a large one."""
    monkeypatch.setattr(budget, "affords_likelihood", lambda *_: False)
    return lambda x, **options: koopnet.fit(x, 0.05, dictionary=Monomials(2), keep_degree=1, **options)


def measured(runs, noise, missing=0.0):
    rng = np.random.default_rng(1)
    return np.where(rng.random(runs.shape) < missing, np.nan, runs + noise * rng.normal(size=runs.shape))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(6, 12), st.integers(0, 1000))
def test_conjugate_gradients_solve_the_dense_problem(d, rows, seed):
    rng = np.random.default_rng(seed)
    pairs, owners = np.argwhere(rng.random((d, d)) < 0.5), np.sort(rng.integers(d, size=2))
    couplings, columns = (0.3 * rng.normal(size=(n, rows)).astype(np.float32) for n in (len(pairs), 2))
    noise_precision, process_precision = rng.uniform(0.5, 2, (2, d, rows)).astype(np.float32)
    process_precision[:, [2, -1]] = 0
    misfits, defects = rng.normal(size=(2, d, rows))
    step = np.eye(rows, k=1)
    matrix = np.hstack([np.kron(np.eye(d), step - np.eye(rows)), np.zeros((d * rows, 2))]).reshape(d, rows, -1)
    for (i, j), coupling in zip(pairs, couplings, strict=True):
        matrix[i, :, j * rows : (j + 1) * rows] -= coupling[:, None] * (step + np.eye(rows))
    matrix[owners, :, [-2, -1]] = -columns
    roots = np.sqrt([noise_precision, process_precision]).ravel()
    design = np.vstack([np.eye(d * rows, d * rows + 2), matrix.reshape(d * rows, -1)])
    wanted = np.linalg.lstsq(roots[:, None] * design, roots * np.ravel([misfits, -defects]))[0]
    edges = [np.searchsorted(own, np.arange(d + 1)) for own in (pairs[:, 0], owners)]
    graph = normal.Graph(edges[0], pairs[:, 1].copy(), couplings, edges[1], columns)
    found = normal.Normal(graph, noise_precision, process_precision).solve(misfits, defects)
    assert np.linalg.norm(np.append(found.states, found.weights) - wanted) < 0.02 * np.linalg.norm(wanted)


def test_noise_and_missing_values_give_precise_weights_with_honest_errors(fit, runs):
    levels = np.linspace(0.1, 0.3, 8)
    model = fit(measured(runs, levels, 0.2))
    assert_equations(model, RING.terms, 0.03)
    found, errors, wanted = map(model.dictionary.parse_equations, (model.terms(), model.standard_errors(), RING.terms))
    assert 0.6 < np.std([(found[key] - weight) / errors[key] for key, weight in wanted.items()]) < 1.4
    assert list(model.noise().values()) == pytest.approx(levels, rel=0.1)
    assert model.verdict == "trusted"


def test_missing_values_cost_clean_data_nothing(fit, runs):
    assert_equations(fit(measured(runs[:2], 0.0, 0.1)), RING.terms, 1e-7)


def test_a_skipped_refinement_is_in_the_trace(fit, runs):
    assert "skipped, since the noise is negligible" in fit(runs[:1]).trace


@pytest.fixture(scope="module")
def start(runs):
    """The problem and the match that a fit hands to the refinement."""
    handed = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "affords_likelihood", lambda *_: False)
        patch.setattr(first_fits, "refine", lambda *arguments: handed.append(arguments))
        koopnet.fit(measured(runs[:2], 0.1), 0.05, dictionary=Monomials(2), keep_degree=1)
    return handed[0]


def test_a_dense_graph_is_refined_briefly_or_not_at_all(start, monkeypatch):
    monkeypatch.setattr(refinement, "LEAST_WORK", 0.0)
    (problem, match), sparse, dense = start, Trace(), Trace()
    allowed = refinement.WORK_PER_VALUE * problem.data.values.size
    assert refinement.refine(replace(problem, trace=sparse), match) is not None
    assert allowed / 10 < sparse.work < allowed
    entries = {
        Weight(i, term): 1e-3 for i in range(8) for term in problem.prior.dictionary.up_to(2)
    } | match.theta.entries
    match = replace(match, theta=problem.prior.parameters(entries))
    refinement.refine(replace(problem, trace=dense), match)
    assert dense.work < 2 * allowed
    assert "the work ran out" in dense.lines[-1]
    monkeypatch.setattr(refinement, "WORK_PER_VALUE", refinement.WORK_PER_VALUE / 10)
    assert refinement.refine(replace(problem, trace=(skipped := Trace())), match) is None
    assert skipped.work < dense.work / 10
    assert "too much work, with 45 terms an equation" in skipped.lines[-1]


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
def test_a_stopped_refinement_ends_within_a_few_solves(start, share):
    (problem, match), whole = start, Trace()
    refinement.refine(replace(problem, trace=whole), match)
    trace = Trace(stop=lambda: "interrupted" * (trace.work > share * whole.work))
    found = refinement.refine(replace(problem, trace=trace), match)
    assert trace.stopped
    assert trace.work < (share + 0.1) * whole.work
    assert (found is None) == (share < 0.5) == ("given up" in trace.lines[-1])


def test_a_wrong_start_loses_and_gains_terms(fit, runs, monkeypatch):
    def misled(problem, match):
        entries = {key: w for key, w in match.theta.entries.items() if key != (0, ((0, 1),))} | {
            Weight(3, ((6, 1),)): 0.1
        }
        return refine(
            problem,
            matching.IntegralMatching(problem, match.offers).evaluate(problem.prior.parameters(entries), 0.1)[0],
        )

    refine = first_fits.refine
    monkeypatch.setattr(first_fits, "refine", misled)
    assert_equations(fit(measured(runs, 0.1), fixed={"x2": {"1": 8}}), RING.terms, 0.03)


def test_a_missing_term_is_told_from_noise(fit, runs):
    with pytest.warns(koopnet.KoopnetWarning, match="not mere noise"):
        model = fit(measured(runs[:2], 0.1), allow={"x1": ["1", "x2*x8", "x7*x8"]})
    assert model.verdict == "approximate"


def test_the_refinement_is_refused_with_its_size(fit, runs, monkeypatch):
    monkeypatch.setattr(memory, "TRIFLE", 0)
    monkeypatch.setattr(memory, "available", lambda: 3_000_000)
    with pytest.raises(KoopnetError, match=r"refining 32 weights would take \d MB"):
        fit(measured(runs, 0.1))


def test_equations_may_be_matched_a_few_at_a_time(fit, runs, monkeypatch):
    options = {"graph": koopnet.Model(RING.terms).interaction_graph(), "fixed": {"x7": {"x7": -1}}}
    monkeypatch.setattr(matching, "STORED", 20 * 200)
    assert_equations(fit(runs[:1], **options), RING.terms, 1e-7)


def test_screening_finds_a_product_whose_factors_do_not_show():
    x = np.random.default_rng(0).normal(size=(400, 300))
    screen = Screen(koopnet.Dictionary(Monomials(2), [f"x{i}" for i in range(300)]), x, x)
    (found,) = screen.select((x[:, 70] * x[:, 250] - 0.1 * x[:, 0] * x[:, 9])[:, None], [()], 8, 1e-4)
    assert {term for term in found if len(term) > 1} == {((70, 1), (250, 1)), ((0, 1), (9, 1))}


def test_a_generator_that_the_data_cannot_determine_comes_from_the_equations(monkeypatch):
    monkeypatch.setattr(identify_generator, "FRAME_RANK", 10)
    monkeypatch.setattr(generator_api, "MOST_CHAIN_ELEMENTS", 10)
    x = runs_of(RING, np.random.default_rng(0).normal(2, 3.5, (8, 1)), 45, 0.05)
    found = koopnet.fit(x, 0.05, allow={name: list(terms) for name, terms in RING.terms.items()}).generator
    assert "computed from the fitted equations" in found.warnings[0]
    for term, weight in RING.terms["x3"].items():
        assert found.coefficient("x3", term) == pytest.approx(weight, rel=1e-4)
        assert found.coefficient("x3", term) == pytest.approx(found.coefficient("x3", term, optimize="greedy"))
