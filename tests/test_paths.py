"""Written diffusions, and their random paths against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.special import iv

import koopnet
from koopnet import KoopnetError, Model

PAIR = {"x": {"x": -1.0, "y": 2.0}, "y": {"x": -2.0, "y": -0.5}}
MATRIX = np.array([[0.5, 0.2], [0.2, 0.3]])
DECAY = {"x": {"x": -1.0}}


def near(samples, exact):
    """The mean is within four standard errors."""
    return (np.abs(samples.mean(axis=0) - exact) < 4 * samples.std(axis=0) / len(samples) ** 0.5).all()


def test_every_form_of_a_diffusion_is_the_same_matrix(tmp_path):
    expected = {"x": {"x": {"1": 0.5}, "y": {"1": 0.2}}, "y": {"x": {"1": 0.2}, "y": {"1": 0.3}}}
    triangle = {"x": expected["x"], "y": {"y": {"1": 0.3}}}
    frame = pd.DataFrame(MATRIX[::-1, ::-1], index=["y", "x"], columns=["y", "x"])
    for form in (MATRIX, MATRIX.tolist(), frame, expected, triangle):
        assert Model(PAIR, diffusion=form).diffusion() == expected
    assert Model(PAIR, diffusion=2).diffusion() == {"x": {"x": {"1": 2}, "y": {}}, "y": {"x": {}, "y": {"1": 2}}}
    Model(PAIR, diffusion=MATRIX).save(tmp_path / "m")
    assert koopnet.load(tmp_path / "m").diffusion() == expected


@pytest.mark.parametrize(
    ("diffusion", "cause"),
    [
        (-1.0, "negative eigenvalue"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1, 0], [0.5, 1]], "not symmetric"),
        ({"x": {"y": {"1": 0.1}}, "y": {"x": {"1": 0.2}}}, "not symmetric"),
        ([1.0, 2.0], "2 × 2"),
        (np.nan, "NaN"),
        ({"x": 1.0}, "must be a number, a matrix"),
        ({"z": {"z": {"1": 1.0}}}, "not a variable"),
    ],
)
def test_a_bad_diffusion_is_refused(diffusion, cause):
    with pytest.raises(KoopnetError, match=cause):
        Model(PAIR, diffusion=diffusion)


def test_linear_paths_have_the_exact_mean_and_covariance():
    a, x0 = np.array([[-1, 2], [-2, -0.5]]), np.array([1.0, -2.0])
    ends = Model(PAIR, diffusion=MATRIX).simulate(x0, [0, 1.5], paths=20_000, seed=0)[:, -1]
    flow, rest = expm(1.5 * a), solve_continuous_lyapunov(a, -MATRIX)
    offsets = ends - flow @ x0
    assert near(offsets, 0)
    assert near(offsets[:, :, None] * offsets[:, None], rest - flow @ rest @ flow.T)


def test_noise_that_grows_with_the_state_is_read_as_ito_did():
    model = Model({"x": {"x": 0.1}}, diffusion={"x": {"x": {"x**2": 0.5}}})
    ends = model.simulate([1.0], [0, 1], paths=20_000, seed=0)[:, -1, 0]
    assert near(ends, np.exp(0.1))
    assert near(np.log(ends), 0.1 - 0.25)


def test_an_angle_started_where_the_drift_is_flat_reaches_its_stationary_state():
    ends = Model({"a": {"sin(a)": -1.0}}, diffusion=1.0).simulate([np.pi / 2], [0, 15], paths=10_000, seed=0)[:, -1]
    assert near(np.cos(ends), iv(1, 2) / iv(0, 2))


def test_paths_follow_inputs_and_seeds():
    model, t = Model({"x": {"x": -1.0, "u": 1.0}}, input_names=["u"], diffusion=1e-12), np.linspace(0, 2, 21)
    for u in (np.sin, np.sin(t), [0.3]):
        paths = model.simulate([[1.0], [2.0]], t, u=u, paths=2, seed=1)
        assert paths[1] == pytest.approx(model.simulate([2.0], t, u=u), abs=3e-3)
    noisy = Model(DECAY, diffusion=1)
    first, again, other = (noisy.simulate([0], t, paths=1, seed=seed) for seed in (1, 1, None))
    assert (first == again).all() and (first != other).any()


def test_paths_that_cannot_be_drawn_say_why():
    with pytest.raises(KoopnetError, match="diffusion="):
        Model(DECAY).simulate([0], [0, 1], paths=1)
    with pytest.raises(KoopnetError, match="paths="):
        Model(DECAY, diffusion=1).simulate([0], [0, 1], seed=1)
    with pytest.raises(KoopnetError, match="backwards"):
        Model(DECAY, diffusion=1).simulate([0], [1, 0], paths=1)
    with pytest.raises(koopnet.BlowUpError) as caught:
        Model({"x": {"x**2": 1.0}}, diffusion=1e-6).simulate([1], [0, 0.5, 2], paths=3, seed=0)
    assert caught.value.time == pytest.approx(1, abs=0.02) and caught.value.states.shape == (3, 2, 1)
    with pytest.warns(koopnet.KoopnetWarning, match="negative eigenvalue"):
        Model(DECAY, diffusion={"x": {"x": {"x": 1.0}}}).simulate([-1], [0, 1], paths=3, seed=0)


def test_the_order_of_sites_sees_couplings_through_the_diffusion():
    shuffled = np.random.default_rng(0).permutation(12)
    banded = (np.eye(12) + 0.3 * np.eye(12, k=1) + 0.3 * np.eye(12, k=-1))[np.ix_(shuffled, shuffled)]
    model = Model({f"x{i}": {f"x{i}": -1.0} for i in range(12)}, diffusion=banded)
    assert model.liouvillian(order=model.site_order()).max_bond() == 3 < model.liouvillian().max_bond()
