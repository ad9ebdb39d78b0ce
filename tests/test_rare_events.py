"""Stationary states, slow rates and committors, against closed forms, dense solvers and random paths."""

import networkx as nx
import numpy as np
import pytest
from dense import cells, jumps, line_committor, schroedinger_rates, stationary_masses, wells, wells_energy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.linalg import eigs, spsolve
from scipy.special import iv

import koopnet
from koopnet import KoopnetError, KoopnetWarning, Model, mpo
from koopnet.api.records import model_of, result_of
from koopnet.fitted.result import Result
from koopnet.tensors import quimb

CHAIN, RING = nx.path_graph, nx.cycle_graph
LEFT, RIGHT = {"x1": (None, -0.5)}, {"x1": (0.5, None)}
SPIRAL = Model({"x": {"x": -1, "y": 2}, "y": {"x": -2, "y": -0.5}}, diffusion=1)


def linear(matrix, diffusion, center=0.0):
    """dx = matrix (x − center) dt + σ dW."""
    offsets = -matrix @ np.broadcast_to(center, len(matrix))
    rows = [{"1": c} | {f"x{j + 1}": w for j, w in enumerate(row)} for row, c in zip(matrix, offsets, strict=True)]
    return Model({f"x{i + 1}": row for i, row in enumerate(rows)}, diffusion=diffusion)


def second_moments(state):
    return np.array([[state.expectation(f"{a}*{b}") for b in state.names] for a in state.names])


def test_a_tiny_correlation_along_a_long_chain():
    x = np.linspace(-3, 3, 201)
    weight = np.exp(x**2 - x**4 / 2)
    carried = np.array([x * weight, weight]) @ np.linalg.matrix_power(np.exp(-((x[:, None] - x) ** 2)) * weight, 49)
    state, exact = mpo.stationary(wells(CHAIN(50), 0.5)), carried[0] @ x / carried[1].sum()
    assert exact < 1e-7 and state.reversible
    assert abs(state.expectation("x1*x50") - exact) < state.expectation_error("x1*x50") < 0.01 * exact


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.sampled_from([CHAIN(4), RING(5), nx.star_graph(4), nx.ladder_graph(3), nx.empty_graph(2)]), st.integers(0, 99)
)
def test_gaussians_on_shuffled_graphs_in_any_units(graph, seed):
    rng, d = np.random.default_rng(seed), len(graph)
    springs = np.triu(nx.to_numpy_array(graph, rng.permutation(d).tolist()) * rng.uniform(-0.4, 0.4, (d, d)))
    units = 10.0 ** rng.uniform(-6, 6, d)
    precision = (np.eye(d) + springs + springs.T) / np.outer(units, units)
    diffusion = np.diag(rng.uniform(0.5, 2, d) * units**2)
    model = linear(-diffusion @ precision / 2, diffusion)
    covariance = np.linalg.inv(precision * np.outer(units, units))
    assert second_moments(mpo.stationary(model)) / np.outer(units, units) == pytest.approx(covariance, abs=1e-4)
    rate = np.linalg.eigvals(diffusion @ precision * units / units[:, None] / 2).real.min()
    assert mpo.slow_modes(model).eigenvalues == pytest.approx([-rate], rel=0.01)


def test_correlated_noise_far_from_the_origin_in_another_basis():
    diffusion, precision = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[2.0, -0.5], [-0.5, 1.0]])
    model = linear(-diffusion @ precision / 2, diffusion, [1000.0, -50.0])
    modes = mpo.slow_modes(model, 3)
    a, b = np.sort(np.linalg.eigvals(diffusion @ precision / 2))
    assert -modes.eigenvalues == pytest.approx(sorted([a, b, 2 * a]), rel=0.005)
    values = modes(mpo.stationary(model).sample(20_000, seed=0))
    assert values.T @ values / len(values) == pytest.approx(np.eye(3), abs=0.08)
    hermite = Model({"x1": {"He3(x1)": -1.0, "x1": -2.0}}, dictionary=koopnet.Hermite(3), diffusion=0.4)
    assert mpo.slow_modes(hermite).eigenvalues == pytest.approx(mpo.slow_modes(wells(CHAIN(1), 0.2)).eigenvalues)


@pytest.mark.parametrize(("graph", "heat", "reach", "count"), [(RING(3), 0.2, 2.4, 24), (CHAIN(2), 0.03, 1.7, 56)])
def test_rates_match_a_dense_solver(graph, heat, reach, count):
    exact = schroedinger_rates(wells_energy(graph, heat), heat, [cells(-reach, reach, count)] * len(graph), 2)
    modes = mpo.slow_modes(wells(graph, heat), 2)
    assert (np.abs(modes.eigenvalues + exact) < np.minimum(2 * modes.errors, 0.01 * exact)).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.02, 0.5), st.floats(-0.1, 0.1), st.floats(-1.1, -0.1), st.floats(0.1, 1.1))
def test_committors_on_a_line_match_the_quadrature(heat, tilt, a, b):
    x, q, rates = line_committor(wells_energy(CHAIN(1), heat, tilt=tilt), heat, -3, a, b, 3)
    found = mpo.committor(wells(CHAIN(1), heat, tilt=tilt), {"x1": (None, a)}, {"x1": (b, None)})
    assert found.passage_times == pytest.approx(1 / rates, rel=0.01)
    assert found(x[::500]) == pytest.approx(q[::500], abs=0.03)


def test_a_committor_between_boxes_matches_finite_volumes():
    def drift(x, y):
        return [0.05 + y - x**3, 0.05 + x - y**3]

    grid = np.linspace(-2.4, 2.4, 193)
    rates, x = jumps(drift, [0.4, 0.4], [grid, grid])
    in_a, in_b = (x < -0.599).all(axis=0), (x > 0.799).all(axis=0)
    free, q, masses = ~(in_a | in_b), 1.0 * in_b, stationary_masses(rates)
    q[free] = spsolve(rates[free][:, free], -(rates @ q)[free])
    model = wells(CHAIN(2), 0.2, tilt=0.05)
    found = mpo.committor(model, dict.fromkeys(model.names, (None, -0.6)), dict.fromkeys(model.names, (0.8, None)))
    flux = masses[in_a] @ (rates @ q)[in_a]
    assert found.rates == pytest.approx(flux / np.array([masses @ (1 - q), masses @ q]), rel=0.01)
    assert np.abs(found(x.T) - q) @ masses < 0.002
    means = (masses * q).reshape(193, -1).sum(axis=1) / masses.reshape(193, -1).sum(axis=1)
    inner = np.abs(points := found.grids["x1"]) < 1.4
    assert found.mean_given("x1")[inner] == pytest.approx(np.interp(points[inner], grid, means), abs=0.01)
    dense, both = found.mps.to_dense().reshape(len(points), -1), found.mean_given(*found.sites)
    assert np.clip(dense, 0, 1)[np.isfinite(both)] == pytest.approx(both[np.isfinite(both)])


def test_a_rare_well_of_many_variables_is_found_and_its_rate_is_the_committors():
    model = wells(CHAIN(8), 0.08, tilt=0.04)
    passage = mpo.committor(model, dict.fromkeys(model.names, (None, -0.5)), dict.fromkeys(model.names, (0.5, None)))
    assert passage.rates[1] < 1e-3 * passage.rates[0] < 1e-7
    assert mpo.slow_modes(model).eigenvalues == pytest.approx([-passage.rates.sum()], rel=0.01)


def test_coupled_angles():
    model = Model(
        {
            "a": {"sin(b)*cos(a)": 1.0, "sin(a)*cos(b)": -1.0},
            "b": {"sin(b)*cos(a)": -1.0, "sin(a)*cos(b)": 1.0},
        },
        diffusion=1.0,
    )
    state = mpo.stationary(model)
    assert state.expectation({"cos(a)*cos(b)": 1, "sin(a)*sin(b)": 1}) == pytest.approx(iv(1, 2) / iv(0, 2))
    grid = cells(-np.pi, np.pi, 64)
    rates, _ = jumps(lambda a, b: [np.sin(b - a), np.sin(a - b)], [1.0, 1.0], [grid, grid], periodic=[0, 1])
    exact = np.sort(eigs(rates, 3, sigma=0.1, return_eigenvectors=False).real)[:2]
    assert mpo.slow_modes(model, 2).eigenvalues == pytest.approx(exact, rel=0.005)


def test_an_angle_escapes_both_ways_round():
    model = Model({"a": {"sin(2*a)": -1.0}}, diffusion=0.3)
    found = mpo.committor(model, {"a": (-0.4, 0.4)}, {"a": (np.pi - 0.4, np.pi + 0.4)})
    rates = line_committor(lambda a: -np.cos(2 * a) / 0.3, 0.15, 0, 0.4, np.pi - 0.4, np.pi)[2]
    assert found.rates == pytest.approx(rates, rel=0.005)
    assert found([-np.pi, -np.pi / 2, 2 * np.pi, 2.5 * np.pi]) == pytest.approx([1, 0.5, 0, 0.5], abs=0.005)


def test_walls_and_a_users_function():
    free = Model({"x": {}}, diffusion=2.0)
    assert mpo.slow_modes(free, 2, bounds={"x": (0, np.pi)}).eigenvalues == pytest.approx([-1, -4], rel=1e-4)
    falling = mpo.stationary(Model({"x": {"1": -1.0}}, diffusion=1.0), bounds={"x": (0, None)})
    assert falling.expectation("x") == pytest.approx(0.5, rel=1e-3)
    own = Model({"x": {"tanh(x)": -1.0}}, dictionary=koopnet.Functions({"tanh": np.tanh}), diffusion=1.0)
    x, density = mpo.stationary(own).marginal("x")
    assert density == pytest.approx(0.5 / np.cosh(x) ** 2, abs=1e-3)


@pytest.mark.parametrize("model", [wells(RING(3), 0.3, tilt=0.1), SPIRAL], ids=["reversible", "irreversible"])
def test_samples_marginals_and_the_mps_agree_with_the_moments(model):
    state = mpo.stationary(model)
    x, exact = state.sample(40_000, seed=0), second_moments(state)
    products = x[:, :, None] * x[:, None]
    assert (np.abs(products.mean(axis=0) - exact) < 4 * products.std(axis=0) / 200).all()
    assert len(np.unique(x)) == x.size
    values, density = state.marginal(model.names[1])
    assert np.trapezoid(values**2 * density, values) == pytest.approx(exact[1, 1], rel=1e-3)
    grids = np.meshgrid(*(state.grids[name] for name in state.sites), indexing="ij")
    mean = state.mps.to_dense().ravel() @ (grids[0] * grids[-1]).ravel()
    assert mean == pytest.approx(state.expectation(f"{state.sites[0]}*{state.sites[-1]}"), abs=1e-4)


def test_the_mps_of_a_ring_keeps_its_mass_or_says_so():
    state = mpo.stationary(wells(RING(7), 0.4), max_bond=40)
    factors = [grid if name in ("x1", "x4") else np.ones(len(grid)) for name, grid in state.grids.items()]
    assert state.mps @ quimb().MPS_product_state(factors) == pytest.approx(state.expectation("x1*x4"), rel=1e-3)
    with pytest.warns(KoopnetWarning, match="total probability"):
        assert mpo.stationary(wells(RING(7), 0.4), max_bond=2).mps.max_bond() == 2


def test_an_irreversible_cascade_matches_lyapunovs_equation():
    matrix = -np.eye(6) + 0.6 * np.eye(6, k=-1)
    state = mpo.stationary(linear(matrix, 1.0))
    assert not state.reversible and state.error < 1e-3
    assert second_moments(state) == pytest.approx(solve_continuous_lyapunov(matrix, -np.eye(6)), abs=1e-3)


def test_an_irreversible_double_well_matches_finite_volumes_and_random_paths():
    model = Model({"x": {"1": 0.1, "x": 1, "x**3": -1, "x*y**2": -3}, "y": {"y": -1, "x**2*y": -1}}, diffusion=0.5)
    grids = [cells(-2.5, 2.5, 120), cells(-2.2, 2.2, 120)]
    rates, x = jumps(lambda x, y: [0.1 + x - x**3 - 3 * x * y**2, -y - x**2 * y], [0.5, 0.5], grids)
    state, masses = mpo.stationary(model), stationary_masses(rates)
    assert state.expectation("x") == pytest.approx(masses @ x[0], rel=2e-3)
    assert state.expectation("x**2*y**2") == pytest.approx(masses @ (x[0] * x[1]) ** 2, rel=2e-3)
    ends = model.simulate(state.sample(3000, seed=0), [0, 2], paths=3000, seed=1)[:, -1]
    assert (ends**2).mean(axis=0) == pytest.approx(np.diag(second_moments(state)), rel=0.08)


@pytest.mark.parametrize(
    ("drift", "diffusion", "bounds", "term", "exact"),
    [
        ({"x": {"v": 1}, "v": {"x": 1, "x**3": -1, "v": -1}}, np.diag([0, 0.6]), None, "v**2", 0.3),
        ({"x": {"x": -1}}, {"x": {"x": {"1": 0.2, "x**2": 0.1}}}, None, "x**2", 0.2 / 1.9),
        ({"x": {"1": 1, "x": -1}}, {"x": {"x": {"x": 0.5}}}, {"x": (0, None)}, "x**2", 1.25),
    ],
    ids=["underdamped", "multiplicative", "square root"],
)
def test_noise_that_is_degenerate_or_depends_on_the_state(drift, diffusion, bounds, term, exact):
    state = mpo.stationary(Model(drift, diffusion=diffusion), bounds=bounds)
    assert state.expectation(term) == pytest.approx(exact, rel=1e-3)


def test_a_second_attractor_is_found_far_from_the_first():
    drift = {"x": {"x": -2, "x**2": 3, "x**3": -1}, "y": {"x": 0.2, "y": -1}}  # wells of one depth, at 0 and 2
    assert mpo.stationary(Model(drift, diffusion=0.06)).expectation("y") == pytest.approx(0.2, rel=0.01)


def test_a_driven_angle_is_irreversible():
    rates, x = jumps(lambda a: [0.5 - np.sin(a)], [1.0], [cells(-np.pi, np.pi, 400)], periodic=[0])
    state = mpo.stationary(Model({"a": {"1": 0.5, "sin(a)": -1}}, diffusion=1.0))
    assert state.expectation("sin(a)") == pytest.approx(stationary_masses(rates) @ np.sin(x[0]), rel=1e-3)


def test_a_fitted_drift_is_projected_only_if_it_is_a_gradient_within_its_errors():
    def fitted(error):
        written = result_of(Model({"x": {"x": -1, "y": 0.45}, "y": {"y": -1, "x": 0.55}}, diffusion=1.0))
        return model_of(Result(written.field, np.full((2, 2), error), diffusion=written.diffusion))

    assert mpo.stationary(fitted(0.05)).reversible and not mpo.stationary(fitted(0.005)).reversible


def test_a_missed_tolerance_is_never_quiet():
    with pytest.warns(KoopnetWarning, match="Raise max_bond"):
        assert mpo.slow_modes(wells(CHAIN(8), 0.15), max_bond=4, tolerance=1e-3).errors[0] > 0
    with pytest.warns(KoopnetWarning, match="well at x1 = -0.879 is too rare"):
        mpo.slow_modes(wells(CHAIN(1), 0.006, tilt=0.2))
    with pytest.raises((KoopnetError, KoopnetWarning), match="floating point"):
        mpo.slow_modes(wells(CHAIN(6), 0.015))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mpo.stationary(koopnet.Monomials(1)), "a Model"),
        (lambda: mpo.stationary(Model({"x": {"x": -1}})), "diffusion="),
        (lambda: mpo.stationary(Model({"x": {"u": 1}}, input_names=["u"], diffusion=1)), "inputs u"),
        (lambda: mpo.stationary(Model({"x": {"x": -1, "x**2": 0.1}}, diffusion=1)), "x is not held back.*bounds="),
        (lambda: mpo.stationary(linear(np.array([[-1, 1], [1, -1]]), 1)), "no stationary density"),
        (lambda: mpo.stationary(linear(np.array([[1, 1], [0, -1]]), 1)), "no stationary density"),
        (lambda: mpo.stationary(Model({"x": {"x": -1}}, diffusion={"x": {"x": {"1": 1, "x": 1}}})), "negative"),
        (lambda: mpo.stationary(wells(nx.complete_graph(8), 0.5)), "out of reach"),
        (lambda: mpo.stationary(SPIRAL, tolerance=0), "between 0 and 1"),
        (lambda: mpo.stationary(SPIRAL, bounds={"z": (0, 1)}), "not a variable"),
        (lambda: mpo.stationary(SPIRAL, bounds={"x": (1, 0)}), "low < high"),
        (lambda: mpo.operator(SPIRAL, True), "not a gradient"),
        (lambda: mpo.operator(Model({"a": {"1": 1, "sin(a)": -2}}, diffusion=1), True), "round and round"),
        (lambda: mpo.slow_modes(linear(-np.eye(2), np.diag([0, 1]))), "no noise reaches"),
        (lambda: mpo.slow_modes(wells(CHAIN(1), 0.1), 0), "count"),
        (lambda: mpo.committor(wells(CHAIN(1), 0.1), [-1.0], RIGHT), "must give ranges"),
        (lambda: mpo.committor(wells(CHAIN(2), 0.1), LEFT, {"x2": (0.5, None)}), "a and b meet"),
        (lambda: mpo.committor(wells(CHAIN(1), 0.1), LEFT, RIGHT, bounds={"x1": (-2, 0)}), "outside the bounds"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(KoopnetError, match=message):
        call()
