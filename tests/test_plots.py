"""`koopnet.plot`: the marks stand where the numbers say, and the text can be read."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import quimb.tensor as qtn
from pictures import DT, HOSTILE, as_fitted, data, generator, legible, model, quietly, true_terms
from records import OMEGA, rig, swing, swinging

import koopnet
from koopnet import plot
from koopnet.api.timescales import ImpliedTimescales
from koopnet.fitted.result import Verdict

SPRING = koopnet.Model({"x": {"v": 1.0}, "v": {"x": -1.0}})
TIMES = np.linspace(0, 6, 31)
CIRCLE = np.column_stack([np.cos(TIMES), -np.sin(TIMES)])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(ax, start):
    return next(line for line in ax.lines if line.get_label().startswith(start))


def linear(rates, dt, seed=0):
    """The generator of dx/dt = rates · x on linear terms."""
    from scipy.linalg import expm

    x = np.random.default_rng(seed).normal(size=(200, len(rates)))
    return koopnet.estimate_generator(x, dt, y=x @ expm(dt * np.array(rates)).T, keep_degree=1)


PLOTS = {
    "spectrum": lambda d, awkward: plot.spectrum(generator(d, awkward)),
    "bonds": lambda d, awkward: plot.bonds(generator(d, awkward)),
    "singular_values": lambda d, awkward: plot.singular_values(generator(d, awkward)),
    "eigenfunction": lambda d, awkward: plot.eigenfunction(generator(d, awkward)),
    "coefficients": lambda d, awkward: plot.coefficients(model(d, awkward), true_terms(d, awkward)),
    "simulation": lambda d, awkward: plot.simulation(model(d, awkward), data(d)[:50], DT),
    "summary": lambda d, awkward: plot.summary(model(d, awkward), data(d)[:50], DT),
}


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize(("d", "awkward"), [(2, False), (10, True), (40, False)])
def test_every_plot_is_legible_and_keeps_names_as_text(name, d, awkward):
    texts = legible(PLOTS[name](d, awkward))
    if awkward and name != "spectrum":
        assert HOSTILE[0] in texts
        assert HOSTILE[1] in texts or name == "singular_values"  # which names every other site


def test_each_plot_draws_on_the_axes_that_it_is_given():
    figure, axes = plt.subplots(2, 3)
    calls = [plot.spectrum, plot.bonds, plot.singular_values, plot.eigenfunction, plot.coefficients]
    calls.append(lambda source, ax: plot.simulation(source, data(2)[:20], DT, ax=ax))
    for call, ax in zip(calls, axes.flat, strict=True):
        assert call(model(2), ax=ax) is ax
        assert ax.has_data()
    assert plt.get_fignums() == [figure.number]


def test_the_spectrum_shows_the_eigenvalues_and_a_limit_that_is_near():
    ax = plot.spectrum(linear([[-0.5, 2.0], [-2.0, -0.5]], 1.0))
    shown = ax.collections[0].get_offsets() @ [1, 1j]
    assert sorted(shown.tolist(), key=np.imag) == pytest.approx([-0.5 - 2j, 0, -0.5 + 2j], abs=1e-9)
    assert line(ax, "aliasing").get_ydata()[0] == pytest.approx(np.pi)
    assert ax.get_ylim()[1] > np.pi


def test_the_rounding_errors_of_an_undamped_spectrum_are_not_magnified():
    assert np.ptp(plot.spectrum(linear([[0.0, 1.0], [-1.0, 0.0]], 0.1)).get_xlim()) > 0.01


def test_a_distant_limit_is_stated_and_colours_are_residuals():
    found = generator(2)
    chosen = quietly(found.modes)[1:5]
    ax = plot.spectrum(found, modes=chosen)
    assert "aliasing limit ±157, off the scale" in legible(ax)
    assert sorted(ax.collections[0].get_array()) == pytest.approx(sorted(chosen.residuals))


def test_bars_are_the_bond_sizes():
    ax = plot.bonds(generator(10))
    kept, filled = ([bar.get_height() for bar in bars] for bars in ax.containers)
    assert kept == list(range(2, 12))
    assert np.add(kept, filled).tolist() == generator(10).bond_sizes


@pytest.mark.parametrize("make", [qtn.MPS_rand_state, qtn.MPO_rand])
def test_singular_values_of_a_chain_are_those_of_its_dense_unfoldings(make):
    chain = make(4, 2, seed=0)
    before = [array.copy() for array in chain.arrays]
    dense = chain.contract(
        all, output_inds=[i for tensor in chain for i in tensor.inds if i in chain.outer_inds()]
    ).data
    for site, curve in enumerate(plot.singular_values(chain).lines, 1):
        values = np.linalg.svd(dense.reshape(round(dense.size ** (site / 4)), -1), compute_uv=False)[:2]
        assert curve.get_ydata() == pytest.approx(values / values[0])
    assert all(map(np.array_equal, before, chain.arrays))
    assert [bar.get_height() for bar in plot.bonds(chain).patches] == [2, 2, 2]


def test_singular_values_of_a_generator_are_those_of_the_features():
    x = data(2)
    found = quietly(koopnet.estimate_generator, x, DT, keep_degree=1, standardize=False)
    values = np.linalg.svd(np.column_stack([np.ones(len(x) - 1), x[:-1]]), compute_uv=False)
    assert line(plot.singular_values(found), "data").get_ydata() == pytest.approx(values / values[0])


def test_coefficients_stand_beside_the_truth_with_missed_and_spurious_terms_at_zero():
    written = koopnet.Model({"x": {"1": 0.5, "v": 1.1}, "v": {"x": -2.0}})
    fitted = as_fitted(written, errors=np.where(written._field.weights, 0.1, 0.0))
    ax = plot.coefficients(fitted, {"x": {"v": 1.0}, "v": {"x": -2.1, "v": -0.3, "x**3": 0.7}})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1", "v", "x", "v", "x**3 (no candidate)"]
    assert line(ax, "estimate").get_xdata().tolist() == [0.5, 1.1, -2.0, 0.0, 0.0]
    assert line(ax, "truth").get_xdata().tolist() == [0.0, 1.0, -2.1, -0.3, 0.7]
    assert ax.collections[0].get_segments()[1] == pytest.approx(np.array([[0.9, 1], [1.3, 1]]))


def test_a_generators_small_weight_is_shown_where_the_truth_has_one():
    ax = plot.coefficients(linear([[-1.0, 1e-4], [0.0, -2.0]], 0.1), {"x1": {"x1": -1.0, "x2": 1e-4}})
    assert line(ax, "estimate").get_xdata() == pytest.approx([-1.0, 1e-4, -2.0])
    assert np.isnan(line(ax, "truth").get_xdata()[2])  # the truth says nothing of that equation
    assert ax.get_xscale() == "symlog"
    legible(ax)


def test_unknown_errors_are_marked_and_empty_equations_plot():
    unsure = as_fitted(SPRING, errors=np.where(SPRING._field.weights, np.inf, 0.0))
    assert len(line(plot.coefficients(unsure), "error unknown").get_xdata()) == 2
    assert "no terms" in legible(plot.coefficients(koopnet.Model({"x": {}})))


def test_an_eigenfunction_of_a_linear_system_is_linear():
    found, x = linear([[-1.0, 0.0], [0.0, -3.0]], 0.1), np.random.default_rng(1).normal(size=(30, 2))
    mode = int(np.abs(found.eigenvalues + 3).argmin())
    ratio = plot.eigenfunction(found, mode, x=x).collections[-1].get_array() / x[:, 1]
    assert np.ptp(ratio) < 1e-8 < abs(ratio[0])
    mesh = plot.eigenfunction(found, mode, variables=["x2", "x1"]).collections[0]
    assert np.asarray(mesh.get_array()) == pytest.approx(
        ratio[0] * np.asarray(mesh.get_coordinates()[..., 0]), abs=1e-8
    )
    curve = plot.eigenfunction(found, mode, variables="x2", part="abs").lines[0]
    assert curve.get_ydata() == pytest.approx(np.abs(ratio[0] * curve.get_xdata()), abs=1e-8)


def test_implied_timescales_leave_gaps_where_a_mode_does_not_decay():
    lags = np.array([1, 2, 5])
    ax = plot.implied_timescales(ImpliedTimescales(lags, 0.1 * lags, np.array([[np.inf, 1.0], [5, 1.1], [5, 1.2]])))
    assert line(ax, "mode 2").get_xydata() == pytest.approx(np.array([[0.1, 1.0], [0.2, 1.1], [0.5, 1.2]]))
    assert "mode 1 (gaps: no decay)" in legible(ax)


def test_the_simulation_is_smooth_and_starts_at_the_first_complete_row():
    gappy = CIRCLE.copy()
    gappy[0, 1] = gappy[9, 0] = np.nan
    times, values = line(plot.simulation(SPRING, gappy, TIMES, variables="x"), "simulation").get_xydata()[:-1].T
    assert times[0] == TIMES[1]
    assert len(times) > 500
    assert values == pytest.approx(np.cos(times), abs=1e-8)


def test_lanes_match_columns_by_name_and_their_scales_are_true():
    table = koopnet.Table([100 + 7 * CIRCLE[:, ::-1]], [TIMES], ("v", "x"), units={"x": "mm"})
    ax = plot.simulation(SPRING, table)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x [mm]", "v"]
    scale = ax.child_axes[0]
    values = [float(label.get_text()) for label in scale.get_yticklabels()[:2]]
    read_off = np.polyval(np.polyfit(scale.get_yticks()[:2], values, 1), line(ax, "data").get_ydata())
    assert read_off == pytest.approx(100 + 7 * CIRCLE[:, 0])


def test_inputs_are_held_also_over_gaps():
    u = np.where(TIMES < 2.9, 1.0, -1.0)
    x = 3 - np.abs(TIMES - 3)
    u[4] = np.nan
    ax = plot.simulation(koopnet.Model({"x": {"f": 1.0}}, input_names=["f"]), x, TIMES, u=u, variables="x")
    times, values = line(ax, "simulation").get_xydata()[:-1].T
    shown = np.isfinite(values)
    assert shown.mean() > 0.99
    assert values[shown] == pytest.approx(3 - np.abs(times[shown] - 3), abs=1e-7)


def test_a_blow_up_is_marked_and_does_not_flatten_the_data():
    ax = plot.simulation(koopnet.Model({"x": {"x**2": 1.0}}), CIRCLE[:, 0], TIMES)
    assert line(ax, "blow-up").get_xdata()[0] == pytest.approx(1.0, abs=1e-3)
    assert ax.get_ylim()[1] < 3


def test_restarts_begin_on_the_data_and_a_random_process_has_them_by_default():
    decay = koopnet.Model({"x": {"x": -1.0}})
    curve = line(plot.simulation(decay, CIRCLE[:, 0], TIMES, restart=2.0), "simulation").get_xydata()
    starts = curve[[0, *(np.flatnonzero(np.isnan(curve[:-1, 0])) + 1)]]
    assert starts == pytest.approx(np.column_stack([[0, 2, 4], np.cos([0, 2, 4])]))
    random = as_fitted(decay, diffusion={(0, 0, ()): 1.0})
    assert "drift, restarted every 0.24" in legible(plot.simulation(random, CIRCLE[:, 0], TIMES))


def test_a_wrapped_angle_is_simulated_wrapped():
    rotor = koopnet.Model({"a": {"1": 3.0}}, dictionary=koopnet.Fourier(1))
    times, values = line(plot.simulation(rotor, 3 * TIMES % (2 * np.pi), TIMES), "simulation").get_xydata().T
    shown = np.isfinite(values)
    assert shown.mean() > 0.97
    assert np.cos(values[shown]) == pytest.approx(np.cos(3 * times[shown]), abs=1e-7)


def test_an_excerpt_says_that_it_is_one():
    t = np.linspace(0, 6, 12_000)
    ax = plot.simulation(SPRING, [CIRCLE, np.column_stack([np.cos(t), -np.sin(t)])], [TIMES, t], run=1)
    assert ax.get_xlabel() == "time (1 of 2 runs; first 10,000 of 12,000 rows)"


def test_a_hidden_state_is_estimated_from_the_first_rows():
    t = 0.1 * np.arange(120)
    ax = plot.simulation(swing(), swinging(t, 1.0), t)
    times, values = line(ax, "simulation").get_xydata()[:-1].T
    assert times[0] == line(ax, "estimated state").get_xdata()[-1] == t[29]
    assert values == pytest.approx(swinging(times, 1.0), abs=1e-4)
    assert ax.get_xlabel() == "time\nverdict: trusted"
    ax = plot.simulation(swing(), np.c_[swinging(t), np.nan * t], t, variables="x'")
    times, values = line(ax, "simulation").get_xydata()[:-1].T
    assert values == pytest.approx(OMEGA * swinging(times, np.pi / 2) - 0.1 * swinging(times), abs=1e-3)
    assert ax.get_ylabel() == "x' [hidden]"


def test_a_forecast_has_not_seen_the_rows_that_it_is_compared_with():
    t = 0.1 * np.arange(120)
    ax = plot.simulation(swing(), swinging(t) * np.where(t < 6.95, 1, 0.5), t, restart=4.0)
    times, values = line(ax, "simulation").get_xydata().T
    second = (times > 7) & (times < 10.8)  # from 6.9, the last row before the change
    assert values[second] == pytest.approx(swinging(times[second]), abs=1e-4)


def test_forecasts_follow_interpolated_and_delayed_inputs():
    t = 0.1 * np.arange(120)
    u = np.sin(3 * t)
    x = rig().simulate([4.0, 16.0, 0.0], t, u=u)[:, :2]
    times, values = line(plot.simulation(rig(), x, t, u=u, variables="x", restart=3.0), "simulation").get_xydata().T
    known = np.isfinite(times)
    assert np.interp(t[30:], times[known], values[known]) == pytest.approx(x[30:, 0], abs=2e-3)
    with plt.style.context("dark_background"):
        assert {"x", "y", "u", "h1 [hidden]", "input"} <= set(legible(plot.summary(rig(), x, t, u=u)))


def test_the_summary_gives_the_verdict_and_restarts_at_its_horizon():
    lorenz = koopnet.systems.lorenz63()
    x = lorenz.trajectory(2000, 0.02)
    nearly = {name: {term: 1.0001 * w for term, w in row.items()} for name, row in lorenz.terms.items()}
    fitted = as_fitted(koopnet.Model(nearly), verdict=Verdict("trusted", 0.001, 1.0, 1.2, 1.1))
    figure = plot.summary(fitted, x, 0.02)
    ax = figure.axes[0]
    assert any(text.startswith("Verdict: trusted. Forecasts") for text in legible(figure))
    assert ax.get_xlabel() == "time (first 1,251 of 2,001 rows)"
    times, values = line(ax, "simulation, restarted every 1").get_xydata().T
    shown = np.isfinite(values)
    assert values[shown] == pytest.approx(np.interp(times[shown], *line(ax, "data").get_data()), abs=0.01)


@pytest.mark.parametrize("theme", ["default", "dark_background"])
def test_many_variables_are_space_time_images(theme):
    x = data(40)[:50].copy()
    x[30:, 5] += 1.0
    with plt.style.context(theme):
        images = plot.simulation(model(40), x, DT).images
    measured, ahead, difference = (np.asarray(image.get_array())[:, -1] for image in images)
    assert measured == pytest.approx((x[-1] - x.mean(axis=0)) / x.std(axis=0))
    assert difference == pytest.approx(ahead - measured)
    assert difference == pytest.approx(-1.0 * (np.arange(40) == 5) / x.std(axis=0), abs=1e-4)
    assert (sum(images[2].to_rgba(0.0)[:3]) < 1) == (theme == "dark_background")


def test_coefficients_leave_out_what_goes_without_saying():
    ax = plot.coefficients(swing())
    assert line(ax, "estimate").get_xdata().tolist() == [-4.0, -0.2]
    assert "coefficient\nverdict: trusted" in legible(ax)
    assert line(plot.coefficients(swing(), swing().terms()), "truth").get_xdata().tolist() == [1.0, -4.0, -0.2]


def test_the_summary_says_why_a_panel_is_empty():
    hidden = CIRCLE * [1, np.nan]
    texts = " ".join(legible(plot.summary(SPRING, koopnet.Table([hidden], [TIMES], ("x", "v")))))
    assert "No simulation: v has no value" in texts
    assert "No spectrum: these equations were written" in texts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.spectrum(SPRING), "no generator"),
        (lambda: plot.spectrum(np.ones(3)), "not ndarray"),
        (lambda: plot.spectrum(generator(2), modes=3), "selection"),
        (lambda: plot.bonds([1, 2]), "not list"),
        (lambda: plot.coefficients(SPRING, {"y": {}}), "not a variable"),
        (lambda: plot.coefficients(SPRING, [1.0]), "truth must look like"),
        (lambda: plot.coefficients(SPRING, threshold=0.1), "chosen its terms"),
        (lambda: plot.eigenfunction(generator(2), 99), "modes run from 0 to 8"),
        (lambda: plot.eigenfunction(generator(2), variables=["x1", "x1"]), "two different"),
        (lambda: plot.eigenfunction(generator(2), part="re"), "part must be"),
        (lambda: plot.implied_timescales(generator(2)), "implied_timescales"),
        (lambda: plot.simulation(generator(2), CIRCLE, TIMES), "simulates a Model"),
        (lambda: plot.simulation(SPRING, CIRCLE[:, 0], TIMES), "it must hold x, v"),
        (lambda: plot.simulation(SPRING, CIRCLE, TIMES, u=TIMES), "has no inputs"),
        (lambda: plot.simulation(SPRING, CIRCLE, TIMES, run=1), "numbered from 0 to 0"),
        (lambda: plot.simulation(SPRING, CIRCLE, TIMES, restart=0), "positive"),
        (lambda: plot.summary(SPRING, CIRCLE[:, 0], TIMES), "2 variables, and x has 1"),
    ],
)
def test_bad_requests_are_refused_before_a_figure_opens(call, message):
    with pytest.raises(koopnet.KoopnetError, match=message):
        call()
    assert not plt.get_fignums()


def test_many_terms_are_named_by_their_pattern():
    terms = koopnet.systems.lorenz96(30).terms
    terms["x1"]["x9**2*x20"] = 0.5
    legend = plot.coefficients(koopnet.Model(terms)).get_legend()
    named = {text.get_text() for text in legend.get_texts()}
    assert named == {"constant", "x[i]", "x[i−1]·x[i+1]", "x[i−2]·x[i−1]", "x[j]²·x[k]"}
