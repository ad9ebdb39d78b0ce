"""`fit` finds the true equations, from data as they come."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from truth import assert_equations, flat, noisy

import koopnet
from koopnet import Fourier, Functions, Gaussians, KoopnetError, Legendre, Monomials, systems

LORENZ = systems.lorenz63()
VAN_DER_POL = systems.van_der_pol()


@pytest.fixture(scope="module")
def lorenz():
    return LORENZ.trajectory(1500, 0.01)


def integrated(rhs, starts, t):
    options = {"method": "DOP853", "t_eval": t, "rtol": 1e-12, "atol": 1e-13}
    return [solve_ivp(lambda _, x: rhs(*x), t[[0, -1]], start, **options).y.T for start in starts]


@pytest.mark.parametrize(("stride", "noise", "rel"), [(1, 0, 1e-8), (12, 0, 1e-8), (1, 0.01, 0.02), (10, 0.01, 0.05)])
def test_lorenz_fine_or_coarse_clean_or_noisy(lorenz, stride, noise, rel):
    model = koopnet.fit(noisy(lorenz, noise)[::stride], 0.01 * stride)
    assert_equations(model, LORENZ.terms, rel)
    assert list(model.noise().values()) == pytest.approx(noise * lorenz.std(axis=0), rel=0.2, abs=1e-8)


def test_the_degree_is_found_up_to_five():
    t = np.linspace(0, 8, 60)
    runs = integrated(lambda x, v: [v, x - 0.2 * v - 0.5 * x**5], [[1.8, 0], [-0.3, 1]], t)
    assert_equations(koopnet.fit(runs, t), {"x1": {"x2": 1}, "x2": {"x1": 1, "x2": -0.2, "x1**5": -0.5}}, 1e-8)


def test_one_variable_as_a_flat_array():
    t = np.linspace(0, 8, 30)
    assert_equations(koopnet.fit(1 / (1 + 20 * np.exp(-t)), t), {"x1": {"x1": 1, "x1**2": -1}}, 1e-9)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.tuples(*[st.sampled_from([1e-6, 1.0, 1e6])] * 3), st.sampled_from([0.0, 0.01]))
def test_units_change_only_the_units(scales, noise):
    a, b, clock = scales
    x = noisy(VAN_DER_POL.trajectory(120, 0.3, x0=[0.1, 0]), noise)
    base, scaled = koopnet.fit(x, 0.3).terms(), koopnet.fit(x * [a, b], 0.3 * clock).terms()
    units = {("x1", "x2"): a / b, ("x2", "x1"): b / a, ("x2", "x2"): 1, ("x2", "x1**2*x2"): 1 / a**2}
    assert flat(scaled) == pytest.approx(
        {key: w * units[key] / clock for key, w in flat(base).items()}, rel=1e-6, abs=0
    )


def test_the_same_input_gives_the_same_output_and_is_left_alone(lorenz):
    x = noisy(lorenz[::8], 0.01)
    x[5, 1] = np.nan
    x.flags.writeable = False
    assert koopnet.fit(x, 0.08).terms() == koopnet.fit(x, 0.08).terms()


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_narrow_types_give_what_float64_gives(lorenz, dtype):
    x = (100 * lorenz[::5]).round().astype(dtype)
    assert koopnet.fit(x, 0.05).terms() == koopnet.fit(x.astype(float), 0.05).terms()


def test_ragged_runs_with_their_own_intervals_and_a_gap(lorenz):
    rows = np.r_[0:300:5, 900:1200:5]
    runs, times = [lorenz[:400:4], lorenz[500:560:3], lorenz[rows], lorenz[:1]], [0.04, 0.03, 0.01 * rows, 1.0]
    assert_equations(koopnet.fit(runs, times), LORENZ.terms, 1e-8)


def test_lone_pairs_with_their_own_intervals(lorenz):
    rng = np.random.default_rng(0)
    rows, lags = rng.integers(0, 1400, 150), rng.integers(2, 9, 150)
    assert_equations(koopnet.fit(lorenz[rows], 0.01 * lags, y=lorenz[rows + lags]), LORENZ.terms, 1e-8)


@pytest.mark.parametrize(("noise", "rel"), [(0, 1e-8), (0.005, 0.01)])
def test_random_intervals_and_missing_values(noise, rel):
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.uniform(0.01, 0.1, 500))
    x = noisy(LORENZ.simulate(LORENZ.start, t), noise)
    x[rng.random(x.shape) < 0.1] = np.nan
    model = koopnet.fit(x, t)
    assert_equations(model, LORENZ.terms, rel)
    with pytest.raises(KoopnetError, match=r"no generator.*uneven"):
        model.generator  # noqa: B018


def test_the_generator_uses_the_commonest_interval(lorenz):
    rows = np.delete(np.arange(1500), np.arange(7, 1500, 50))
    generator = koopnet.fit(lorenz[rows], 0.01 * rows).generator
    assert generator.dt == pytest.approx(0.01)
    assert generator.coefficient("x2", "x1") == pytest.approx(28, rel=0.01)


def test_loosely_integrated_data_bring_no_spurious_terms():
    t = 0.04 * np.arange(600)
    x = solve_ivp(lambda _, x: LORENZ.rhs(x), t[[0, -1]], LORENZ.start, t_eval=t, rtol=1e-7, atol=1e-9).y.T
    assert_equations(koopnet.fit(x, t), LORENZ.terms, 1e-5)


def test_a_long_record_is_sampled():
    t = 1e-4 * np.arange(150_000)
    x = np.c_[np.exp(-0.1 * t) * np.sin(2 * t), np.exp(-0.1 * t) * np.cos(2 * t)]
    assert_equations(koopnet.fit(x, 1e-4), {"x1": {"x1": -0.1, "x2": 2}, "x2": {"x1": -2, "x2": -0.1}}, 1e-8)


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: a % (2 * np.pi), lambda a: np.angle(np.exp(1j * a))])
def test_a_whirling_pendulum_wrapped_or_not(wrap):
    t = 0.15 * np.arange(200)
    x = integrated(lambda a, w: [w, -3 * np.sin(a) - 0.1 * w], [[0, 7]], t)[0]
    x[:, 0] = wrap(x[:, 0])
    model = koopnet.fit(x, t, names=["a", "w"], dictionary={"a": Monomials(1) + Fourier(1), "w": Monomials(2)})
    assert_equations(model, {"a": {"w": 1}, "w": {"sin(a)": -3, "w": -0.1}}, 1e-8)


def test_kuramoto_graph_from_wrapped_phases():
    rng, graph = np.random.default_rng(0), nx.gnm_random_graph(10, 13, seed=1)
    system = systems.kuramoto(rng.normal(0, 1.5, 10), nx.to_numpy_array(graph) * rng.uniform(0.3, 0.8, (10, 10)))
    runs = [system.trajectory(40, 0.15, x0=rng.uniform(0, 7, 10)) % (2 * np.pi) for _ in range(12)]
    model = koopnet.fit(runs, 0.15, dictionary=Fourier(1))
    assert_equations(model, system.terms, 1e-6)
    found = {(a, b) for a, b in model.interaction_graph().edges if a != b}
    assert found == {(f"x{a + 1}", f"x{b + 1}") for a, b in graph.to_directed().edges}


@pytest.mark.parametrize(
    ("basis", "function", "label"),
    [
        (Legendre(3), lambda x: (5 * x**3 - 3 * x) / 2, "P3(x1)"),
        (Monomials(1) + Gaussians([0.0, 1.0], 0.5), lambda x: np.exp(-2 * (x - 1) ** 2), "gauss2(x1)"),
        (Monomials(2) + Functions({"tanh": np.tanh, "exp": np.exp}), np.tanh, "tanh(x1)"),
    ],
)
def test_every_basis(basis, function, label):
    t = 0.2 * np.arange(60)
    runs = integrated(lambda x, v: [v, -2 * x - 0.3 * v - 0.7 * function(x)], [[1.5, 0], [-1, 1]], t)
    model = koopnet.fit(runs, t, dictionary=[basis, Monomials(1)])
    assert_equations(model, {"x1": {"x2": 1}, "x2": {"x1": -2, "x2": -0.3, label: -0.7}}, 1e-7)
    np.testing.assert_allclose(model.simulate(runs[0][0], t), runs[0], atol=1e-6)


def test_forced_duffing():
    t, x = 0.2 * np.arange(200), [np.array([1.0, 0.0])]
    u = np.cos(1.2 * t)
    for held in u[:-1]:
        x.append(integrated(lambda q, p, f=held: [p, q - 0.3 * p - q**3 + 0.5 * f], x[-1:], t[:2])[0][-1])
    model = koopnet.fit(np.array(x), t, u=u, input_names=["f"])
    assert_equations(model, {"x1": {"x2": 1}, "x2": {"x1": 1, "x2": -0.3, "x1**3": -1, "f": 0.5}}, 1e-8)
    np.testing.assert_allclose(model.simulate(x[0], t[:50], u=u[:50]), x[:50], atol=1e-7)


def test_a_parameter_for_each_run():
    mus = [0.5, 1.0, 1.5, 2.5]
    runs = [systems.van_der_pol(mu).trajectory(80, 0.2) for mu in mus]
    model = koopnet.fit(runs, 0.2, u=mus, input_names=["mu"])
    assert_equations(model, {"x1": {"x2": 1}, "x2": {"x1": -1, "x2*mu": 1, "x1**2*x2*mu": -1}}, 1e-8)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_intervals_cover_the_truth():
    """Of 160 nominal 95% intervals, 90–99% hold the truth."""
    x, hits = VAN_DER_POL.trajectory(80, 0.3, x0=[0.2, 0]), []
    for seed in range(40):
        model = koopnet.fit(noisy(x, 0.01, seed), 0.3, dictionary=Monomials(2))
        found, errors = flat(model.terms()), flat(model.standard_errors())
        hits += [abs(found[key] - weight) < 1.96 * errors[key] for key, weight in flat(VAN_DER_POL.terms).items()]
    assert 0.9 <= np.mean(hits) <= 0.99


def test_a_coarse_stretch_after_a_fine_one_is_not_a_gap():
    t = np.r_[0.002 * np.arange(200), 0.4 + 0.25 * np.arange(20)]
    x = 1 / np.sqrt(1 + 99 * np.exp(-2 * t)) + np.random.default_rng(0).normal(0, 1e-3, len(t))
    assert_equations(koopnet.fit(x, t), {"x1": {"x1": 1, "x1**3": -1}}, 0.02)


def test_a_clock_beside_noisy_variables():
    t = 0.2 * np.arange(100)
    x = np.c_[noisy(VAN_DER_POL.simulate([0.1, 0], t), 0.01), t]
    assert_equations(koopnet.fit(x, t), VAN_DER_POL.terms | {"x3": {"1": 1}}, 0.03)


def test_frames_of_states_successors_and_inputs_are_matched_by_name():
    rng = np.random.default_rng(0)
    x, u = (pd.DataFrame(rng.normal(size=(40, 2)), columns=list(names)) for names in ("pq", "ab"))
    y = x * np.exp([-0.1, -0.2]) + u.to_numpy() * (1 - np.exp([-0.1, -0.2])) * [1, 5]
    swapped = [[frame[:20], frame[20:][frame.columns[::-1]]] for frame in (x, y, u)]
    model = koopnet.fit(swapped[0], pd.Timedelta("100ms"), y=swapped[1], u=swapped[2], names=["q", "p"])
    assert model.names == ("q", "p")
    assert_equations(model, {"p": {"p": -1, "a": 1}, "q": {"q": -2, "b": 10}}, 1e-8)


def test_an_array_of_parameters_with_a_row_for_each_run():
    t, rows = np.linspace(0, 2, 20), np.random.default_rng(0).uniform(0.5, 2, (6, 2))
    model = koopnet.fit(
        [b / a + 3 * np.exp(-a * t) for a, b in rows], pd.Series(pd.to_datetime(1e9 * t)), u=rows, names=["x"]
    )
    assert_equations(model, {"x": {"x*u1": -1, "u2": 1}}, 1e-6)


def test_a_long_stretch_of_one_variable_may_be_missing():
    x = noisy(VAN_DER_POL.trajectory(100, 0.2, x0=[0.1, 0]), 0.01)
    x[30:70, 1] = np.nan
    assert_equations(koopnet.fit(x, 0.2), VAN_DER_POL.terms, 0.03)


def test_rounded_data_that_come_to_rest():
    t = 0.1 * np.arange(1000)
    x = integrated(lambda q, p: [p, -q - 0.5 * p], [[1, 0]], t)[0].round(3)
    assert_equations(koopnet.fit(x, t), {"x1": {"x2": 1}, "x2": {"x1": -1, "x2": -0.5}}, 0.01)


def test_the_one_event_in_a_long_record_is_found():
    u = np.zeros(200_000)
    u[151_210:151_250] = np.linspace(1, 2, 40)
    x = lfilter([0, 1 - np.exp(-0.01)], [1, -np.exp(-0.01)], u) + np.exp(-0.01 * np.arange(len(u)))
    assert_equations(koopnet.fit(x, 0.01, u=u, dictionary=Monomials(1)), {"x1": {"x1": -1, "u1": 1}}, 1e-7)


def test_chunks_of_frames_keep_their_names(lorenz):
    frame = pd.DataFrame(lorenz[::4], columns=list("xyz"))
    model = koopnet.fit(koopnet.Chunks([frame[:200], frame[200:][list("zxy")]]), 0.04)
    assert model.terms()["z"] == pytest.approx({"z": -8 / 3, "x*y": 1})
