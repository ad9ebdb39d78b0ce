"""Columns are matched by name and times by unit, whatever holds them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_parameters_default_constructible

import koopnet
from koopnet import Chunks, Functions, KoopnetError, KoopnetWarning, Model, plot
from koopnet.data.rows import is_dask
from koopnet.data.runs import normalize

DAY = 86400
T = 0.5 * np.arange(60)
X = np.c_[np.exp(-0.05 * T) * np.cos(0.4 * T), np.exp(-0.05 * T) * np.sin(0.4 * T)]  # T counts days
RATES = X @ np.array([[-0.05, 0.4], [-0.4, -0.05]])
TITLES = ["pos (m)", "vel [m/s]"]
DATED = pd.DataFrame(X, pd.date_range("2024", periods=len(T), freq="12h"), TITLES)
SWAPPED = DATED[TITLES[::-1]]
LINEAR = {"dictionary": koopnet.Monomials(1), "hidden": 0}


@pytest.fixture(scope="module")
def model():
    return koopnet.fit(DATED, **LINEAR)


def test_columns_with_units_are_matched_by_name(model):
    np.testing.assert_allclose(DAY * model.derivative(SWAPPED), RATES, atol=1e-7)
    np.testing.assert_allclose(DAY * model.generator.derivative(SWAPPED), RATES, atol=1e-7)
    np.testing.assert_allclose(DAY * model.rhs(0, SWAPPED.iloc[3]), RATES[3], atol=1e-7)
    np.testing.assert_allclose(model.predict(SWAPPED[:-2], DAY), X[2:], atol=1e-7)
    np.testing.assert_allclose(model.simulate(SWAPPED.iloc[0], DAY * T), X, atol=1e-6)
    with pytest.raises(KoopnetError, match="lacks vel"):
        model.derivative(DATED.set_axis(["pos (m)", "speed"], axis=1))
    with pytest.warns(KoopnetWarning, match="a, b, which were taken as pos, vel"):
        model.derivative(DATED.set_axis(["a", "b"], axis=1))


def test_a_unit_may_be_absent_but_not_another():
    model = Model({"x": {"f (N)": 1.0, "g": 10.0}}, input_names=["f (N)", "g"])
    assert model.derivative([0.0], u=pd.Series({"g (V)": 1.0, "f": 2.0})) == 12
    with pytest.raises(KoopnetError, match=r"lacks f \(N\)"):
        model.derivative([0.0], u=pd.Series({"g": 1.0, "f (kN)": 2.0}))


@pytest.mark.parametrize("y", [X[1:], DATED[1:], SWAPPED[1:], DATED[1:].set_axis(["p", "q"], axis=1)])
@pytest.mark.parametrize("x", [DATED[:-1], Chunks([DATED[:9], DATED[9:-1]])])
def test_names_reorder_the_successors_too(x, y):
    (run,) = normalize(x, 0.5, y=y, names=["vel", "pos"]).runs
    np.testing.assert_array_equal(np.hstack([run.x, run.y]), np.hstack([X[:-1, ::-1], X[1:, ::-1]]))


def test_names_reorder_a_table_and_its_inputs():
    table = koopnet.read(DATED.assign(f=T, g=T**2), inputs=["f", "g"])
    (run,) = normalize(table, names=TITLES[::-1], input_names=["g", "f"]).runs
    np.testing.assert_array_equal(np.hstack([run.x, run.u]), np.c_[X[:, ::-1], T**2, T])


def test_pandas_missing_value_is_a_gap_in_pairs_and_inputs():
    frame = DATED.astype("Float64")
    frame.iloc[5, 0] = pd.NA
    (run,) = normalize(frame[:-1], 0.5, y=frame[1:], u=frame[1:].set_axis(["f", "g"], axis=1), missing=True).runs
    assert [np.argwhere(np.isnan(part)).tolist() for part in (run.x, run.y, run.u)] == [[[5, 0]], [[4, 0]], [[4, 0]]]


def lazy_frame():
    return pytest.importorskip("dask.dataframe").from_pandas(DATED, npartitions=3)


def data_array():
    return pytest.importorskip("xarray").DataArray(X.T, {"variable": TITLES, "time": DATED.index.values})


@pytest.mark.parametrize(
    ("make", "lazy"),
    [
        (lazy_frame, True),
        (lambda: lazy_frame().reset_index(), True),
        (data_array, False),
        (lambda: data_array().chunk(time=25), True),
        (lambda: data_array().to_dataset("variable").chunk(time=25), True),
    ],
)
def test_dask_frames_and_xarrays_keep_their_names_and_times_and_stay_lazy(model, make, lazy):
    runs = normalize(data := make(), names=["vel", "pos"])
    assert (normalize(data).names, runs.time_unit, is_dask(runs.runs[0].x)) == (("pos", "vel"), "s", lazy)
    np.testing.assert_array_equal(np.c_[np.asarray(runs.runs[0].x), runs.runs[0].t], np.c_[X[:, ::-1], DAY * T])
    np.testing.assert_allclose(DAY * model.derivative(data), RATES, atol=1e-7)
    assert model.score(data) == pytest.approx(1)


def test_a_dask_series_is_one_named_column():
    runs = normalize(lazy_frame()["pos (m)"], u=lazy_frame()["vel [m/s]"].rename("f"))
    assert (runs.names, runs.input_names) == (("pos",), ("f",))
    np.testing.assert_array_equal(np.hstack([np.asarray(runs.runs[0].x), np.asarray(runs.runs[0].u)]), X)
    np.testing.assert_array_equal(Model({"pos": {"pos": 1.0}}).derivative(lazy_frame()["pos (m)"]), X[:, :1])


@pytest.mark.parametrize(
    ("x", "t"),
    [
        (SWAPPED[::2], None),
        (koopnet.read(DATED[::4]), None),
        (DATED.reset_index(drop=True).assign(**{"time (h)": 24 * T}), None),
        (X, pd.Series(24 * T, name="time_h")),
        (X, DATED.index),
        (X, datetime.timedelta(hours=12)),
        (X, DAY / 2),
    ],
)
def test_other_data_are_converted_to_the_unit_of_the_fit(model, x, t):
    assert model.score(x, t) == pytest.approx(1)
    assert model.generator.modes(x, t).residuals[:3].max() < 1e-6


def test_the_unit_is_printed_stored_and_used_by_every_call(tmp_path):
    koopnet.fit(DATED[::2], **LINEAR).save(tmp_path / "daily.koopnet")
    model = koopnet.load(tmp_path / "daily.koopnet")
    assert model.time_unit == "days" and "unit of time: days" in repr(model) and "dt = 1 days" in repr(model.generator)
    np.testing.assert_allclose(model.smooth(DATED), X, atol=1e-6)
    np.testing.assert_allclose(model.forecast(SWAPPED[:10], DATED.index), X, atol=1e-6)
    np.testing.assert_allclose(model.simulate(X[0], DATED.index), X, atol=1e-6)
    for source in (model, model.generator, model.generator.updated(DATED)):
        np.testing.assert_allclose(source.predict(X[0], pd.Timedelta("36h")), X[3], atol=1e-6)
    ax = plot.simulation(model, DATED)
    assert "time [days]" in ax.get_xlabel() and ax.lines[0].get_xdata()[-1] == pytest.approx(T[-1])
    with pytest.raises(KoopnetError, match="not a date"):
        model.predict(X[0], DATED.index)


def test_monthly_dates_are_counted_exactly_in_a_fixed_unit():
    daily = pd.Series(np.exp(-0.01 * np.arange(400)), pd.date_range("2024", periods=400), name="n")
    model, monthly = koopnet.fit(daily, **LINEAR), daily[daily.index.day == 1]
    assert model.score(monthly) == pytest.approx(1, abs=1e-9)
    with pytest.warns(KoopnetWarning, match="mean length"):
        assert 0.99 < model.score(koopnet.read(monthly)) < 1 - 1e-6


def test_a_model_without_a_unit_does_not_guess_one():
    model = koopnet.fit(DATED, 0.5, **LINEAR)
    assert model.time_unit is None
    with pytest.warns(KoopnetWarning, match="a unit that it was not told"):
        model.smooth(DATED[:2].set_axis(pd.to_timedelta([0, 10], "s")))
    with pytest.raises(KoopnetError, match="does not know its unit"):
        model.simulate(X[0], DATED.index)


@pytest.mark.parametrize("data", [(DATED,), (DATED[:-1], DATED[1:]), (DATED[:-1], X[1:])])
def test_the_estimator_takes_its_step_from_dates_unless_it_is_given(data):
    estimator = clone(koopnet.Estimator(**LINEAR)).fit(*data)
    assert estimator.dt_ == DAY / 2
    np.testing.assert_allclose(DAY * estimator.model_.derivative(X), RATES, atol=1e-7)
    np.testing.assert_allclose(estimator.predict(SWAPPED[:-1]), X[1:], atol=1e-7)
    assert estimator.score(*(part[::2] for part in data)) == pytest.approx(1)
    given = koopnet.Estimator(1.0, **LINEAR).fit(*data)
    np.testing.assert_allclose(2 * given.model_.derivative(X), RATES, atol=1e-7)


def test_two_functions_of_one_name_stay_apart():
    bases = [Functions({"f": np.exp}), Functions({"f": lambda z: np.exp(2 * z)})]
    model = Model({"x": {"1": 1.0}, "y": {"1": 1.0}}, dictionary=bases)
    assert bases[0] != bases[1] and bases[0] == Functions({"f": np.exp})
    np.testing.assert_allclose(model.liouvillian().to_dense(), np.diag([0, 2, 1, 3]), atol=1e-4)


def test_a_function_written_twice_is_still_recognised():
    def basis():
        return koopnet.Monomials(1) + Functions({"f": lambda z: np.exp(z)})

    model = Model({"x": {"f(x)": 2.0}}, dictionary=basis())
    with pytest.warns(KoopnetWarning, match="incomplete"):
        np.testing.assert_allclose(model.liouvillian(basis()).to_dense()[1], [0, 0, 2], atol=1e-9)


def test_the_estimator_takes_its_step_from_a_column_of_times():
    frame = pd.DataFrame({"time": 0.5 * np.arange(len(X)), "a": X[:, 0], "b": X[:, 1]})
    for data in ((frame,), (frame[:-1], frame[1:])):
        estimator = clone(koopnet.Estimator(**LINEAR)).fit(*data)
        assert (estimator.dt_, estimator.model_.names) == (0.5, ("a", "b"))
        np.testing.assert_allclose(estimator.predict(frame[:-1]), X[1:], atol=1e-7)
        assert estimator.score(*data) == pytest.approx(1)
    check_parameters_default_constructible("Estimator", koopnet.Estimator())
