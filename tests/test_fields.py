"""Whole fields: the POD against a dense SVD, spectra and forecasts against waves in closed form."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares

import koopnet
from koopnet import Chunks, KoopnetError, KoopnetWarning, estimate_generator, plot, systems
from koopnet.cli import main
from koopnet.data.pod import spectrum
from koopnet.errors import ignoring

DT, RATES = 0.1, np.array([-0.02 + 2j, -0.07 + 5.3j])
T = DT * np.arange(120)
ROW, COLUMN = np.meshgrid(np.linspace(0, 3, 30), np.linspace(0, 6, 40), indexing="ij")
MEAN, SHAPES = 1 + ROW, np.array([np.exp(1j * COLUMN) * np.sin(ROW), 0.5 * np.exp(3j * COLUMN - 1j * ROW)])


def waves(t=T, noise=0.0, seed=0):
    field = MEAN + np.tensordot(np.exp(np.multiply.outer(t, RATES)), SHAPES, 1).real
    return field + np.random.default_rng(seed).normal(0, noise, field.shape)


FILM, NOISY = waves(), waves(noise=0.2)
FLAT = NOISY.reshape(len(T), -1)


def error(generator):
    return max(np.abs(generator.eigenvalues - rate).min() for rate in RATES)


@pytest.fixture(scope="module")
def generator():
    return estimate_generator(FILM, DT, pod=True)


@pytest.fixture(scope="module")
def model():
    return koopnet.fit(FILM, DT, pod=True)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(30, 90), st.integers(30, 300), st.integers(1, 5), st.sampled_from([0, 1e-5, 0.05]), st.integers(0, 9)
)
def test_the_pod_is_the_svd_and_finds_the_rank(m, n, rank, noise, seed):
    rng = np.random.default_rng(seed)
    x = 1000 + rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + rng.normal(0, noise, (m, n))
    found = spectrum([x[:11], x[11:]], 8, seed, lambda: None)
    left, values, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    assert found.signal == rank
    pod, coordinates = found.pod(rank, (n,))
    assert_allclose(pod.amplitudes[:rank], values[:rank] / np.sqrt(m * n), rtol=1e-6)
    best = x.mean(axis=0) + left[:, :rank] * values[:rank] @ right[:rank]
    assert_allclose(pod.reconstruct(coordinates), best, rtol=0, atol=1e-4)
    assert_allclose(pod.project(x), coordinates, atol=1e-9)
    assert pod.noise == pytest.approx(noise, rel=0.1, abs=1e-6)


def test_modes_and_forecasts_have_the_shape_of_the_field(generator):
    assert (generator.names, generator.pod.shape) == (("a1", "a2", "a3", "a4"), MEAN.shape)
    assert error(generator) < 1e-10
    for rate, part in [(0, MEAN), *zip(RATES, SHAPES / 2, strict=True)]:
        mode = min(generator.modes(), key=lambda mode: abs(mode.eigenvalue - rate))
        assert_allclose(mode.koopman_mode * mode(FILM[0]), part, atol=1e-9)
    assert_allclose(generator.predict(FILM[0], [20.0, 30.0]), waves(np.array([20.0, 30.0])), atol=1e-9)
    assert_allclose(generator.derivative(x=FILM[0].ravel()), np.tensordot(RATES, SHAPES, 1).real, atol=1e-9)
    assert generator.predict(generator.pod.project(FILM[:3]), 1.0).shape == (3, 4)
    assert generator.modes(waves(T + 50), DT).residuals.max() < 1e-9
    assert error(generator.updated(waves(T + 50), DT)) < 1e-10
    with pytest.raises(KoopnetError, match=r"shape \(30, 40\)"):
        generator.updated([FILM[:, 1:]], DT)


def test_equations_run_in_the_shape_of_the_field(model):
    assert model.verdict == "trusted"
    assert "30 × 40 values: 4 POD modes" in repr(model)
    assert error(model.generator) < 1e-10
    assert_allclose(model.simulate(FILM[0], 2 * T), waves(2 * T), atol=1e-5)
    assert_allclose(model.forecast(FILM[:20], T), FILM, atol=1e-5)
    assert_allclose(model.predict(FILM[:2], 0.5), FILM[5:7], atol=1e-5)
    assert_allclose(model.smooth(FILM, DT), FILM, atol=1e-5)
    assert model.score(FILM[:-1], DT, y=FILM[1:]) == pytest.approx(1)


def test_harmonics_are_not_taken_for_products():
    wave = np.exp(np.cos(COLUMN - 1.3 * T[:, None, None])) + np.random.default_rng(0).normal(0, 0.2, FILM.shape)
    with ignoring():
        model = koopnet.fit(wave, DT, pod=True)
    assert {term for row in model.terms().values() for term in row} <= {"1", *model.names}
    frequencies = np.sort(np.linalg.eigvals(model.jacobian(0, np.zeros(6))).imag)[3:]
    assert_allclose(frequencies, [1.3, 2.6, 3.9], rtol=0.01)


def test_faint_modes_are_kept_for_their_coordinates():
    s, noise = np.linspace(0, 6, 12_000), np.random.default_rng(0).normal(size=(len(T), 12_000))
    found = estimate_generator(np.cos(s - 2 * T[:, None]) + 0.15 * np.cos(3 * s - 5 * T[:, None]) + noise, DT)
    assert found.pod.rank == 4
    assert np.abs(found.eigenvalues - 5j).min() < 0.02


def test_a_chaotic_field_is_forecast():
    lorenz, shapes = systems.lorenz63().trajectory(400, 0.02), np.random.default_rng(0).normal(size=(3, 1500))
    model = koopnet.fit(lorenz[:350] @ shapes, 0.02)
    assert_allclose(model.simulate(lorenz[350] @ shapes, 0.02 * np.arange(50)), lorenz[350:400] @ shapes, atol=1e-2)


def test_noisy_eigenvalues_are_those_of_the_best_exponentials():
    found = estimate_generator(FLAT, DT)
    coordinates = found.pod.project(FLAT)

    def misses(parts):
        curves = np.exp(np.outer(T, parts[:2] + 1j * parts[2:]))
        basis = np.linalg.qr(np.column_stack([curves.real, curves.imag, T**0]))[0]
        return (coordinates - basis @ (basis.T @ coordinates)).ravel()

    best = least_squares(misses, np.r_[RATES.real, RATES.imag], xtol=1e-14).x
    assert max(np.abs(found.eigenvalues - rate).min() for rate in best[:2] + 1j * best[2:]) < 0.2 * error(found) < 4e-4
    assert found.pod.noise == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize(
    "form",
    [
        lambda: (Chunks([NOISY[:50], NOISY[50:51], NOISY[51:]]), DT),
        lambda: (da.from_array(FLAT, (50, 700)), DT),
        lambda: ([da.from_array(NOISY, (50, 30, 40))], [T]),
        lambda: (NOISY[:, None], T),
        lambda: (xr.DataArray(NOISY, {"time": T}, ("time", "y", "x")).transpose("y", "x", "time"), None),
        lambda: (xr.Dataset({"u": (("time", "y", "x"), NOISY)}, {"time": T}), None),
    ],
)
def test_every_container_gives_the_same(form):
    found, expected = estimate_generator(*form()), estimate_generator(FLAT, DT)
    assert_allclose(np.sort_complex(found.eigenvalues), np.sort_complex(expected.eigenvalues), atol=1e-8)
    assert_allclose(found.pod.modes.reshape(4, -1), expected.pod.modes, atol=1e-8)


def test_runs_pairs_frames_and_single_precision():
    assert error(estimate_generator([NOISY, waves(T + 3, 0.2, 1)], DT)) < 1e-3
    x, y = da.from_array(FLAT[:-1], (60, -1)), da.from_array(FLAT[1:], (70, -1))
    with pytest.warns(KoopnetWarning, match="biased"):  # lone pairs leave only least squares
        assert error(estimate_generator(x, DT, y=y)) < 0.02
    assert estimate_generator((300 + FILM).astype(np.float32), DT, pod=True).pod.rank == 4
    frame = pd.DataFrame(FLAT[:, ::30]).add_prefix("p").assign(time=T)
    assert estimate_generator(frame, pod=4, names=list("abcd")).pod.shape == (40,)


def test_a_mask_stays_and_gaps_in_a_snapshot_are_filled(generator):
    masked, gappy = np.where(ROW + COLUMN < 2, np.nan, FILM), np.where(COLUMN > 4, np.nan, FILM[7])
    for x in (masked, da.from_array(masked, (60, -1, -1))):
        assert_allclose(estimate_generator(x, DT, pod=True).predict(masked[0], T[9]), masked[9], atol=1e-9)
    assert_allclose(generator.predict(gappy, 0.0), FILM[7], atol=1e-9)
    masked[17, -1, -1] = np.nan
    for x in (masked, da.from_array(masked, (60, -1, -1))):
        with pytest.raises(KoopnetError, match="snapshot 17"):
            estimate_generator(x, DT, pod=True)


def test_noise_that_is_smooth_in_space_adds_no_coordinates():
    noise = gaussian_filter1d(np.random.default_rng(0).normal(0, 0.3, FLAT.shape), 20)
    assert estimate_generator(FILM.reshape(FLAT.shape) + noise, DT).pod.rank == 4


def test_a_rank_that_loses_much_is_called_that():
    values = np.linalg.svd((FILM - FILM.mean(axis=0)).reshape(FLAT.shape), compute_uv=False) ** 2
    with pytest.warns(KoopnetWarning):
        found = estimate_generator(FILM, DT, pod=2)
    assert f"leave out {values[2:].sum() / values.sum():.1%} of the field" in found.warnings[0]


def test_variables_in_rows_are_no_field():
    rng = np.random.default_rng(0)
    ring = systems.lorenz96(24).trajectory(1100, 0.02, settle=3)
    for x in (ring, ring[:, :3], ring * 10 ** rng.uniform(-3, 3, 24), ring[:, :3] @ rng.normal(size=(3, 30))):
        with pytest.raises(KoopnetError, match="transposed"):
            koopnet.fit(x.T, 0.02)


def test_few_columns_are_a_field_only_on_request():
    assert estimate_generator(FLAT[:, ::4], DT).pod.rank == 4
    with pytest.warns(KoopnetWarning):
        assert estimate_generator(FLAT[:, ::4], DT, keep_degree=1).pod is None
    with pytest.warns(KoopnetWarning):
        assert estimate_generator(FLAT[:12, ::30], DT).pod is None
    with pytest.raises(KoopnetError, match="1,200 variables"):
        estimate_generator(FLAT, DT, pod=False)
    with pytest.raises(KoopnetWarning, match="taken as 120 runs of 40 variables"):
        estimate_generator(FILM, DT)


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        (FILM, {"pod": 5}, "at most 4"),
        (FILM, {"pod": 0}, "whole number"),
        (FILM, {"pod": True, "names": ["a"]}, "4 POD coordinates"),
        (FILM, {"pod": True, "y": FILM[1:]}, "one successor"),
        (0 * FILM, {"pod": True}, "the same"),
        ([FILM, FILM[:, 1:]], {}, "one shape"),
    ],
)
def test_bad_requests_are_named(x, keywords, message):
    with pytest.raises(KoopnetError, match=message):
        estimate_generator(x, DT, **keywords)


def test_the_modes_are_saved(generator, model, tmp_path):
    for source in (generator, model):
        source.save(tmp_path / "field.koopnet")
        again = koopnet.load(tmp_path / "field.koopnet")
        assert repr(again) == repr(source)
        assert_array_equal(again.predict(FILM[0], 1.0), source.predict(FILM[0], 1.0))
    assert again.generator.pod is again.pod


def test_pictures_show_the_field(generator):
    mode = min(generator.modes(), key=lambda mode: abs(mode.eigenvalue - RATES[0]))
    assert_allclose(plot.field(generator, part="abs").images[0].get_array(), np.abs(mode.koopman_mode))
    assert_array_equal(plot.field(generator, FILM[3]).images[0].get_array(), FILM[3])
    with pytest.raises(KoopnetError, match="one snapshot"):
        plot.field(generator, FILM)
    plt.close("all")


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("flow.npz", t=T, u=FILM, v=-FILM, grid=ROW)
    np.save("start.npy", [FILM[10], -FILM[10]])
    assert main(["fit", "flow.npz", "--start", "1", "--json", "--save", "m.koopnet"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["field"]["shape"], report["field"]["rank"], report["data"]["rows"]) == ([2, 30, 40], 4, [110])
    assert main(["simulate", "m.koopnet", "--x0", "start.npy", "--stop", "1", "--dt", "0.1", "-o", "run.npy"]) == 0
    assert_allclose(np.load("run.npy")[:, 0], FILM[10:21], atol=1e-5)


def test_a_file_is_read_as_a_field_on_request(tmp_path):
    np.save(tmp_path / "last.npy", np.moveaxis(FILM, 0, -1))
    table = koopnet.read(tmp_path / "last.npy", dt=DT, field=True, transpose=True, stop=5)
    assert_array_equal(table.x[0], FILM[:51])
    assert "field: 30 × 40 values" in repr(table)
    assert error(estimate_generator(table)) < 1e-9
