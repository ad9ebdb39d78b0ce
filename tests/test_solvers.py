"""The solvers without detailed balance, by sparse matrices and by sweeps, against closed forms and dense algebra."""

import itertools

import numpy as np
import pytest
from dense import cells, jumps, line_committor, stationary_masses
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, null_space
from scipy.sparse.linalg import spsolve
from scipy.stats import norm, poisson

from koopnet import JumpProcess, KoopnetError, KoopnetWarning, Model, fit_jumps, mpo
from koopnet.api.records import model_of, result_of
from koopnet.fitted.result import Result
from koopnet.mpo.lattice import levels
from koopnet.tensors import quimb

SPIRAL = Model("x' = -x + 2*y; y' = -2*x - y", diffusion=1)
ENTRIES = [({"x1": 1}, 1)]


@pytest.fixture(params=["sparse", "sweeps"])
def method(request, monkeypatch):
    """Runs a small process through each of the two methods."""
    if request.param == "sweeps":
        monkeypatch.setattr(levels, "MOST_CUT", 0)


def exclusion(d, back=0.0, enter=1.0, leave=1.0):
    hops = [({f"x{i}": -step, f"x{i + 1}": step}, rate) for i in range(1, d) for step, rate in ((1, 1.0), (-1, back))]
    ends = [({"x1": 1}, enter), ({f"x{d}": -1}, leave), ({"x1": -1}, back), ({f"x{d}": 1}, back)]
    return JumpProcess(ends + hops, {f"x{i + 1}": 2 for i in range(d)})


def ising_ring(d, coupling):
    def rate(i, sign):
        return f"(1 {sign} {float(np.tanh(2 * coupling))!r}*(x{(i - 1) % d + 1} + x{(i + 1) % d + 1} - 1))/2"

    flips = [({f"x{i + 1}": step}, rate(i, sign)) for i in range(d) for step, sign in ((1, "+"), (-1, "-"))]
    return JumpProcess(flips, {f"x{i + 1}": 2 for i in range(d)})


def dense(process):
    """The generator, and the states as rows."""
    states = np.array(list(itertools.product(*process.states.values())))
    return np.array(process.liouvillian().to_dense()), states


def masses_of(matrix):
    masses = null_space(matrix.T)[:, 0]
    return masses / masses.sum()


def test_every_question_about_a_driven_lattice(method):
    matrix, x = dense(process := exclusion(6, 0.2, 0.7, 0.5))
    masses, state = masses_of(matrix), mpo.stationary(process, tolerance=1e-7)
    assert not state.reversible
    assert state.expectation("x1*(x6 - 2)") == pytest.approx(masses @ (x[:, 0] * (x[:, 5] - 2)))
    assert state.probability("x1 + x2 + x5 >= 2 and x3*x4 == 0") == pytest.approx(
        masses @ ((x[:, [0, 1, 4]].sum(axis=1) >= 2) & (x[:, 2] * x[:, 3] == 0))
    )
    assert state.probability({"x2": 1, "x3": (0, 0)}) == pytest.approx(masses @ (x[:, 1] > x[:, 2]))
    assert state.marginal("x5", "x1", "x2")[3] == pytest.approx(np.einsum("abcdef->eab", masses.reshape([2] * 6)))
    assert state.current({"x3": -1, "x4": 1}) == pytest.approx(masses @ (0.7 - 0.9 * x[:, 0]))
    assert state.sample(20_000, seed=0).mean(axis=0) == pytest.approx(masses @ x, abs=0.015)
    assert state.mps.to_dense().ravel() == pytest.approx(masses)


def test_modes_of_a_driven_lattice_contract_with_its_operator(method):
    process = exclusion(6, 0.0, 0.3, 1.0)
    exact, modes = np.linalg.eigvals(dense(process)[0]), mpo.slow_modes(process, 2, tolerance=1e-6)
    assert modes.eigenvalues == pytest.approx(sorted(exact, key=lambda z: (-z.real, -z.imag))[1:3])
    for value, mode in zip(modes.eigenvalues, modes.states, strict=True):
        assert mpo.operator(process).apply(mode).to_dense() == pytest.approx(value * mode.to_dense(), abs=1e-5)
    masses, first = mpo.stationary(process).mps, modes.states[0]
    assert masses @ first == pytest.approx(0, abs=1e-6)
    assert masses.to_dense().ravel() @ np.abs(first.to_dense().ravel()) ** 2 == pytest.approx(1)


@pytest.mark.parametrize("process", [exclusion(6, 0.3), ising_ring(6, 0.5)], ids=["driven", "reversible"])
def test_committors_of_jumps_match_transition_path_theory(method, process):
    matrix, x = dense(process)
    masses, a, b = masses_of(matrix), x.sum(axis=1) <= 1, x[:, :4].all(axis=1)
    free, chances = ~(a | b), []
    for own, target in ((matrix, b), (matrix.T * masses / masses[:, None], a)):
        chances.append(1.0 * target)
        chances[-1][free] = np.linalg.solve(own[np.ix_(free, free)], -(own @ target)[free])
    flux, last_in_a = masses[a] @ (matrix @ chances[0])[a], masses @ chances[1]
    found = mpo.committor(process, "+".join(process.names) + " < 2", "x1*x2*x3*x4 == 1", tolerance=1e-6)
    assert found.rates == pytest.approx([flux / last_in_a, flux / (1 - last_in_a)], rel=1e-5)
    assert found(x) == pytest.approx(chances[0], abs=1e-5)
    assert found.mean_given("x1")[1] == pytest.approx(np.average(chances[0], weights=masses * x[:, 0]), abs=1e-5)


@pytest.mark.parametrize("process", [exclusion(5, 0.3), ising_ring(5, 0.5)], ids=["driven", "reversible"])
def test_large_deviations_of_jumps_match_the_tilted_matrix(method, process):
    matrix, x = dense(process)
    moves = matrix * (1 - np.eye(len(x))) > 0
    entries = moves * (x[None] - x[:, None] == np.eye(5)[0]).all(axis=2)
    entropy = np.log(np.where(moves, matrix, 1) / np.where(moves, matrix.T, 1))
    for parts, weights, integrand in [
        ({"jumps": ENTRIES, "integrand": "x2*x3"}, entries, x[:, 1] * x[:, 2]),
        ({"jumps": "all"}, moves, 0 * x[:, 0]),
        ({"entropy": True, "currents": {"x1": (0, 1)}}, entropy + entries - entries.T, 0 * x[:, 0]),
    ]:

        def exact(s, weights=weights, integrand=integrand):
            return np.linalg.eigvals(matrix * np.exp(s * weights) + s * np.diag(integrand)).real.max()

        found, h = mpo.large_deviations(process, [-1.5, 0, 0.7], **parts), 1e-3
        assert found.values == pytest.approx([exact(-1.5), 0, exact(0.7)], rel=1e-4)
        assert found.slopes[2] == pytest.approx((exact(0.7 + h) - exact(0.7 - h)) / (2 * h), rel=1e-4)
        assert found.mean == pytest.approx((exact(h) - exact(-h)) / (2 * h), abs=1e-5)
        assert found.variance == pytest.approx((exact(h) + exact(-h)) / h**2, rel=1e-4, abs=1e-8)
        assert np.linalg.eigvals(mpo.operator(process, s=0.7, **parts).to_dense()).real.max() == pytest.approx(
            exact(0.7)
        )


def test_a_distribution_evolves_from_a_state_and_after_a_quench(method):
    matrix, x = dense(process := exclusion(6, 0.2))
    before, times = mpo.stationary(exclusion(6, 0.2, 0.1), tolerance=1e-6), [0, 0.3, 8]
    for start, masses in (([1, 1, 0, 0, 0, 1], (x == [1, 1, 0, 0, 0, 1]).all(axis=1)), (before, before.mps.to_dense())):
        for t, found in zip(times, mpo.evolve(process, start, times, tolerance=1e-5), strict=True):
            assert found.mps.to_dense().ravel() == pytest.approx(masses.ravel() @ expm(t * matrix), abs=1e-5)


def test_a_stiff_process_evolves_over_any_time():
    process, times = JumpProcess([({"n": 1}, 200.0), ({"n": -1}, "n")], {"n": 400}), np.array([0.01, 1, 1e7])
    found = mpo.evolve(process, {"n": 0}, times)
    for mean, state in zip(200 * -np.expm1(-times), found, strict=True):
        assert state.marginal("n")[1] == pytest.approx(poisson.pmf(np.arange(400), mean), abs=1e-7)


def test_a_rare_switch_of_driven_wells_in_three_variables():
    """A third variable that follows the others changes no rate, and takes the plane's problem to the sweeps."""
    plane = "x' = x - x^3 + 0.02 + 0.6*(y - x); y' = y - y^3 + 0.9*(x - y)"
    exact = mpo.slow_modes(Model(plane, diffusion=0.1), tolerance=0.02)
    found = mpo.slow_modes(Model(plane + "; z' = 0.1*y - z", diffusion=0.1), tolerance=0.03)
    assert found.eigenvalues == pytest.approx(exact.eigenvalues, rel=0.03)
    assert np.abs(found([[1, 1, 0], [-1, -1, 0]])) == pytest.approx(np.abs(exact([[1, 1], [-1, -1]])), rel=0.05)


@settings(max_examples=8, deadline=None, derandomize=True, phases=["generate"])
@given(st.integers(50, 600), st.floats(0.95, 1.05))
def test_rates_of_birth_and_death_keep_their_digits(size, bias):
    """Two wells at 1/4 and 3/4 of the range, down to rates of 1e-40."""
    n = np.arange(size)
    force = f"{bias} * exp(-10*(n/{size} - 0.25)*(n/{size} - 0.5)*(n/{size} - 0.75)*16)"
    process = JumpProcess([({"n": 1}, force), ({"n": -1}, 1.0)], {"n": size})
    up = process.rate(n[:-1, None], {"n": 1})
    masses = np.exp((logs := np.r_[0, np.log(up).cumsum()]) - logs.max())
    a, b, masses = size // 4, 3 * size // 4, masses / masses.sum()
    links = np.zeros(size - 1)
    links[a:b] = 1 / (masses[a:b] * up[a:b])
    rates = 1 / (np.array([np.r_[links[::-1].cumsum()[::-1], 0], np.r_[0, links.cumsum()]]) @ masses)
    assert mpo.committor(process, {"n": (0, a)}, f"n >= {b}").rates == pytest.approx(rates, rel=1e-6, abs=0)
    assert mpo.stationary(process).marginal("n")[1] == pytest.approx(masses, rel=1e-6, abs=1e-250)
    if rates.sum() < 1e-8:
        assert mpo.slow_modes(process, 2).eigenvalues[0] == pytest.approx(-rates.sum(), rel=1e-4, abs=0)


def test_extinction_and_a_conserved_number():
    process = JumpProcess([({"n": 1}, "2*n*(1 - n/200)"), ({"n": -1}, "n")], {"n": 201})
    n = np.arange(1, 201)
    time = (np.r_[1, np.cumprod((2 * n * (1 - n / 200))[:-1] / n[:-1])] / n).sum()  # from one individual
    assert mpo.slow_modes(process).timescales == pytest.approx([2 * time], rel=0.02)
    assert mpo.stationary(process).probability({"n": 0}) == 1
    closed = JumpProcess([("A <-> B", (2.0, 1.0))], {"A": 11, "B": 11})
    assert mpo.stationary(closed, start={"A": 9, "B": 0}).expectation("A") == pytest.approx(3)
    assert mpo.slow_modes(closed, 2, start=[9, 0]).eigenvalues == pytest.approx([-3, -6])
    with pytest.raises(KoopnetError, match="start="):
        mpo.stationary(closed)


def test_a_cold_ring_of_many_spins_and_quimbs_own_dmrg():
    ring = ising_ring(14, 3.0)
    assert mpo.slow_modes(ring).eigenvalues == pytest.approx([np.tanh(6) - 1], rel=1e-3)
    state = mpo.stationary(ring := ising_ring(12, 0.4))
    exact = (np.tanh(0.4) + np.tanh(0.4) ** 11) / (1 + np.tanh(0.4) ** 12)
    assert state.reversible and state.expectation("(2*x1 - 1)*(2*x2 - 1)") == pytest.approx(exact)
    symmetric, root = (
        mpo.operator(ring := ising_ring(6, 0.4), symmetric=True),
        mpo.stationary(ring).mps.to_dense() ** 0.5,
    )
    assert isinstance(symmetric, quimb().MatrixProductOperator)
    assert (matrix := symmetric.to_dense()) == pytest.approx(matrix.T) and matrix @ root == pytest.approx(0 * root)


def test_turning_wells_have_their_boltzmann_weights():
    model = Model("x' = x - x^3 + 0.02 - 0.5*y; y' = -y + 0.5*(x^3 - x - 0.02)", diffusion=0.05)
    x, state = np.linspace(-3, 3, 2001), mpo.stationary(model, tolerance=0.01)
    exact = np.average(x, weights=np.exp(-(x**4 / 4 - x**2 / 2 - 0.02 * x) / 0.025))
    assert abs(state.expectation("x") - exact) < state.expectation_error("x") < 0.02


def test_a_spiral_has_complex_modes_a_current_and_known_fluctuations():
    state, modes = mpo.stationary(SPIRAL), mpo.slow_modes(SPIRAL, 2)
    assert modes.eigenvalues == pytest.approx([-1 + 2j, -1 - 2j], rel=2e-3) and modes.timescales == pytest.approx(
        [1, 1], rel=0.01
    )
    assert state.current({"x": "y", "y": "-x"}) == pytest.approx(2, rel=1e-3)
    assert state.probability("x + y > 0.5") == pytest.approx(norm.sf(0.5), rel=2e-3)
    assert state.probability({"x": (1, None), "y": (0, 9)}) == pytest.approx(norm.sf(2**0.5) / 2, rel=2e-3)
    x, y, density = state.marginal("x", "y")
    assert density == pytest.approx(np.exp(-(x[:, None] ** 2) - y**2) / np.pi, abs=1e-3)
    assert state.mps @ modes.states[0] == pytest.approx(0, abs=1e-3)
    s = np.array([-0.7, -0.3])
    entropy = mpo.large_deviations(SPIRAL, s, entropy=True, tolerance=0.01)
    assert entropy.values == pytest.approx(1 - np.sqrt(1 - 16 * s * (1 + s)), rel=0.01)
    assert (entropy.mean, entropy.variance) == pytest.approx((8, 80), rel=0.01)


def test_the_rate_function_of_a_time_integral_and_the_symmetric_form():
    model, s = Model("x' = -x", diffusion=2), np.array([-2, 0.2])
    found = mpo.large_deviations(model, s, integrand="x^2")
    assert (np.abs(found.values - (1 - np.sqrt(1 - 4 * s)) / 2) < np.minimum(found.errors, 1e-3)).all()
    a, costs = found.rate_function
    assert costs == pytest.approx((a - 1) ** 2 / (4 * a), rel=2e-3)
    matrix = mpo.operator(model, True, s=-2, integrand="x^2").to_dense()
    assert matrix == pytest.approx(matrix.T) and np.linalg.eigvalsh(matrix)[-1] == pytest.approx(-1, rel=0.01)
    with pytest.raises(KoopnetError, match="infinite"):
        mpo.large_deviations(model, 0.3, integrand="x^2")


def test_committors_between_conditions():
    model = Model("x' = x - x^3; y' = -y", diffusion=0.4)
    rates = line_committor(lambda x: (x**4 / 4 - x**2 / 2) / 0.2, 0.2, -3, -0.4, 0.3, 3)[2]
    assert mpo.committor(model, "x < -0.4", "2*x > 0.6").rates == pytest.approx(rates, rel=0.01)
    grids = [cells(-2.4, 2.4, 160), cells(-2.4, 2.4, 160)]
    matrix, x = jumps(lambda x, y: [x - x**3 + y, -y - x / 2], [0.4, 0.4], grids)
    a, b, masses = x[0] < -0.6, x[0] > 0.6, stationary_masses(matrix)
    q, free = 1.0 * b, ~(a | b)
    q[free] = spsolve(matrix[free][:, free], -(matrix @ q)[free])
    found = mpo.committor(Model("x' = x - x^3 + y; y' = -y - x/2", diffusion=0.4), "x < -0.615", {"x": (0.615, None)})
    assert found.flux == pytest.approx(masses[a] @ (matrix @ q)[a], rel=0.01)
    assert np.abs(found(x.T) - q) @ masses < 0.003


def test_the_errors_of_a_fit_reach_its_rates():
    """The rate of x' = -k x is k, and the variance of the integral of x is σ² / k²."""
    written = result_of(Model("x' = -2*x", diffusion=1))
    fitted = model_of(Result(written.field, np.array([[0.02]]), diffusion=written.diffusion))
    assert mpo.slow_modes(fitted, tolerance=1e-4).errors == pytest.approx([0.02], rel=0.05)
    assert mpo.large_deviations(fitted, integrand="x").variance_error == pytest.approx(2 * 0.02 / 8, rel=0.1)
    assert mpo.stationary(fitted).expectation_error("x^2") == pytest.approx(0.02 / 8, rel=0.05)


def test_the_errors_of_a_fitted_decay_reach_its_distribution():
    rng = np.random.default_rng(0)
    found = fit_jumps([np.array([[1], [int(rng.random() < 0.6)]]) for _ in range(400)], 1.0)
    (rate,), (error,) = found.parameters().values(), found.parameter_errors().values()
    (later,) = mpo.evolve(found, [1], 2.0)
    assert later.expectation_error("x1") == pytest.approx(2 * error * np.exp(-2 * rate), rel=0.1)


def test_a_symmetric_driven_model_has_equal_rates_there_and_back():
    found = mpo.committor(Model("x' = x - x^3 + y; y' = -y - x/2", diffusion=0.1), "x < -0.6", "x > 0.6")
    assert abs(found.rates[0] - found.rates[1]) < found.errors.min()


def test_a_time_limit_ends_a_solve_and_a_bar_shows_it(capsys):
    with pytest.raises(KoopnetError, match="time limit"):
        mpo.stationary(exclusion(20), time_limit=0, progress=True)
    assert "stationary state" in capsys.readouterr().err
    with pytest.warns(KoopnetWarning, match="Raise max_bond"):
        mpo.stationary(exclusion(20), tolerance=1e-12, max_bond=7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mpo.large_deviations(exclusion(3)), "say what adds up"),
        (lambda: mpo.large_deviations(exclusion(3), jumps=[({"x2": 1}, 1)]), "no jump"),
        (lambda: mpo.large_deviations(exclusion(3), jumps={"x1": 1}), "pairs of a change"),
        (lambda: mpo.large_deviations(exclusion(3), entropy=True), "infinite entropy"),
        (lambda: mpo.large_deviations(exclusion(3), integrand="z"), "z in integrand is not a variable"),
        (lambda: mpo.large_deviations(SPIRAL, jumps="all"), "no jumps"),
        (lambda: mpo.large_deviations(SPIRAL, currents={"x": 1}, bounds={"x": (0, 1)}), "bounds on x"),
        (lambda: mpo.operator(exclusion(3, 0.5), symmetric=True), "produces entropy"),
        (lambda: mpo.operator(exclusion(3), s=1), "s tilts"),
        (lambda: mpo.stationary(exclusion(3), bounds={}), "levels"),
        (lambda: mpo.stationary(exclusion(3), start=[0]), "one state"),
        (lambda: mpo.stationary(exclusion(3)).probability("x1"), "two sides"),
        (lambda: mpo.stationary(exclusion(3)).probability({"x1": 2}), "no state 2"),
        (lambda: mpo.committor(exclusion(3), "x1 == 1", "x2 == 1"), "meet"),
        (lambda: mpo.committor(exclusion(3), "x1 > 1", "x2 == 1"), "a holds no state"),
        (lambda: mpo.slow_modes(exclusion(2), 4), "3 at most"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(KoopnetError, match=message):
        call()
