"""The Liouvillian and the solvers of `mpo` on terms that hold expressions."""

import numpy as np
import pytest
from scipy.integrate import quad

from koopnet import Dictionary, Fourier, Functions, KoopnetError, KoopnetWarning, Model, Monomials, mpo
from koopnet.errors import ignoring

BOX = {"x": (0.5, 2.0), "y": (0.2, 1.0)}
POINTS = np.random.default_rng(0).uniform(*np.transpose([*BOX.values()]), (200, 2))


def rows(operator, terms, points=POINTS):
    """What the operator takes for the rate of each term, (points, terms)."""
    dictionary = operator.dictionary
    first, second = dictionary.factors(points)
    psi = np.einsum("am,bm->abm", first, second).reshape(dictionary.size, -1)
    return (np.asarray(operator.to_dense())[[dictionary.index(term) for term in terms]] @ psi).T


@pytest.mark.parametrize(
    "term",
    [
        "y*x/(x + 2)",
        "x**2/((x**2 + 4)*y)",
        "sin(x - y)",
        "x*cos(2*x - 0.7*y + 0.3)",
        "sin(x - y)**2*cos(y)",
        "exp(x - 2*y + 1)",
        "cosh(x + y)*2**(x - y)",
        "abs(x*(y - 0.5))*sign(x - 1)",
        "sqrt(x)*log(y)",
        "sqrt(2*x*y)*log(x/y)",
        "(x - 1)**3",
    ],
)
def test_products_of_functions_of_one_variable_are_exact(term):
    model = Model({"x": {term: -1.5, "y": 1.0}, "y": {term: 0.5, "x*y": 2.0}})
    with ignoring(KoopnetWarning):  # of the higher rows
        operator = model.liouvillian()
    assert operator.projection_error == 0
    assert rows(operator, "xy", 3 * POINTS) == pytest.approx(model.derivative(3 * POINTS), rel=1e-11)
    assert rows(model.liouvillian(bounds=BOX), "xy") == pytest.approx(model.derivative(POINTS), abs=1e-11)


def test_a_difference_of_angles_is_the_operator_of_its_expansion():
    model = Model({"x": {"sin(x - y)": 1.0}, "y": {"1": 1.0}})
    expanded = Model({"x": {"sin(x)*cos(y)": 1.0, "cos(x)*sin(y)": -1.0}, "y": {"1": 1.0}})
    assert model.liouvillian(Fourier(3)).to_dense() == pytest.approx(expanded.liouvillian(Fourier(3)).to_dense())


def test_a_user_s_function_holds_a_term_exactly_and_a_distant_kink_is_not_taken_for_a_line():
    basis = Monomials(1) + Functions({"fall": lambda x: np.exp(-0.5 * x)})
    model = Model("x' = exp(-0.5*x); y' = -y")
    with ignoring(KoopnetWarning):
        assert rows(model.liouvillian([basis, Monomials(1)]), "xy") == pytest.approx(model.derivative(POINTS))
    with pytest.raises(KoopnetError, match=r"abs\(x - 20\).*bounds="):
        Model("x' = abs(x - 20)").liouvillian(Monomials(3))


@pytest.mark.parametrize("term", ["x/(1 + x + y)", "tanh(2*x - 3*y)", "y*x/(x + 0.5)", "abs(x - 2*y)", "sin(x - y)"])
def test_a_projection_reports_its_error(term):
    model, errors = Model({"x": {term: 1.0}, "y": {"y": -1.0}}), []
    truth = model.derivative(POINTS)[:, 0]
    for degree in (1, 3, 6):
        with ignoring(KoopnetWarning):
            operator = model.liouvillian(Monomials(degree), bounds=BOX)
        errors.append(np.linalg.norm(rows(operator, "x")[:, 0] - truth) / np.linalg.norm(truth))
        assert operator.projection_error == pytest.approx(errors[-1], rel=0.35)
    assert errors[2] < errors[1] / 2 < errors[0] / 4
    with pytest.warns(KoopnetWarning, match="projection has a relative error"):
        model.liouvillian(Monomials(1), bounds=BOX)


def test_the_higher_rows_are_projected_too():
    model = Model("x' = 1/(1 + x + y); y' = -y/(y + 2)", diffusion=0.2)
    operator, (dx, dy), (x, y) = model.liouvillian(bounds=BOX), model.derivative(POINTS).T, POINTS.T
    assert operator.projection_error < 1e-5
    assert rows(operator, ["x**2*y"])[:, 0] == pytest.approx(2 * x * y * dx + x**2 * dy + 0.2 * y, abs=1e-4)
    assert sorted(model.site_order()) == ["x", "y"]


def test_time_is_stopped_or_refused():
    model = Model("x' = y*sin(2*t); y' = -x", diffusion=1.0)
    assert rows(model.liouvillian(time=0.3), "xy") == pytest.approx(model.derivative(POINTS, time=0.3))
    dictionary = Dictionary(Monomials(2), ["x", "y"])
    for call in (
        model.liouvillian,
        lambda: mpo.stationary(model),
        lambda: mpo.evolve_distribution(model, dictionary, mpo.point(dictionary, [1, 1]), 1.0),
    ):
        with pytest.raises(KoopnetError, match=r"depend on (the )?time"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model("x' = 1/(x + y); y' = 1").liouvillian(), r"1/\(x \+ y\) is no product.*bounds="),
        (lambda: Model("x' = log(x + y); y' = 1").liouvillian(bounds={"x": (-1, 1), "y": (0, 1)}), "not defined"),
        (lambda: Model("x' = log(x)").liouvillian(Monomials(2), bounds={"x": (-1, 1)}), "not defined"),
        (lambda: Model("x' = log(x)").liouvillian(bounds={"x": (2, 1)}), "low < high"),
        (lambda: Model("x' = x/t").liouvillian(time=0), "not defined at time=0"),
        (lambda: mpo.stationary(Model("x' = -tanh(x + y); y' = -y", diffusion=1.0)), r"tanh\(x \+ y\), which is no"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(KoopnetError, match=message):
        call()


def test_moments_evolve_under_a_projection():
    model, dictionary = Model("s' = -1.5*s/(s + 2)"), Dictionary(Monomials(6), ["s"])
    operator = model.liouvillian(dictionary, bounds={"s": (1, 2)})
    with ignoring(KoopnetWarning):  # the cruder run cuts a power off the projection, and so disagrees
        end = mpo.evolve_distribution(operator, dictionary, mpo.point(dictionary, [2.0]), 1.0).states[-1]
    assert mpo.mean_and_variance(dictionary, end)[0] == pytest.approx(model.predict([2.0], 1.0), rel=1e-5)


@pytest.mark.parametrize(
    ("drift", "potential"),
    [("-tanh(2*x)", lambda x: np.log(np.cosh(2 * x))), ("-sign(x - 0.3)", lambda x: 2 * abs(x - 0.3))],
)
def test_stationary_densities(drift, potential):
    moments = [quad(lambda x, k=k: x**k * np.exp(-potential(x)), -30, 30, points=[0.3])[0] for k in (0, 2)]
    found = mpo.stationary(Model(f"x' = {drift}", diffusion=1.0))
    assert found.expectation("x**2") == pytest.approx(moments[1] / moments[0], rel=3e-3)


def test_an_angle_that_an_expression_drives_round_is_not_taken_for_reversible():
    assert not mpo.stationary(Model("a' = exp(cos(a))", diffusion=2.0)).reversible
    assert mpo.stationary(Model("a' = sin(a)*exp(cos(a))", diffusion=2.0)).reversible


def test_coupled_angles_have_a_stationary_state():
    model = Model({"a": {"sin(a - b)": -1.0}, "b": {"sin(a - b)": 1.0}}, diffusion=2.0)
    found = mpo.stationary(model).expectation({"cos(a)*cos(b)": 1.0, "sin(a)*sin(b)": 1.0})
    assert found == pytest.approx(0.4463899659, rel=1e-3)  # I₁(1) / I₀(1)
