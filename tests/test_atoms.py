"""Terms that hold expressions, in each notation, in files and plots, and with explicit time."""

import json
import zipfile
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from records import forced, swing
from scipy.integrate import solve_ivp
from test_storage import assert_identical

import koopnet
from koopnet import Dictionary, Functions, KoopnetError, KoopnetWarning, Model, Monomials
from koopnet.api.records import model_of, result_of
from koopnet.cli import main
from koopnet.dictionary.expressions import FUNCTIONS, TIME, call, number, power, product, total, variable
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.field import Field
from koopnet.fitted.result import Result
from koopnet.view.labels import Labels
from koopnet.view.mathml import MathML

NUMBERS = st.sampled_from([-2, -1, -0.5, 0.5, 1, 2, 3, 1.25, -0.375, 2.5e-7]).map(number)
TREES = st.recursive(
    st.sampled_from([variable(0), variable(1), TIME]),
    lambda inner: st.one_of(
        st.builds(total, inner, inner | NUMBERS),
        st.builds(product, inner | NUMBERS, inner),
        st.builds(power, inner, inner | NUMBERS),
        st.builds(power, st.just(number(2)), inner),
        st.builds(call, st.sampled_from(list(FUNCTIONS)), inner),
    ),
    max_leaves=5,
)


def model_with(atoms, term, names=("x", "y"), weight=-1.5, bases=None):
    dictionary = Dictionary(bases or Monomials(2), names).with_atoms(atoms)
    return model_of(Result(Field.of(dictionary, 2, {(0, term): weight, (1, ((0, 1),)): 1.0})))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(TREES, min_size=1, max_size=2), st.sampled_from([(), ((0, 1),), ((0, 2), (1, 1))]))
def test_every_notation_says_what_the_term_is(atoms, plain):
    """Python, SymPy and koopnet's own parser read the spellings; MathML is well formed, and LaTeX's braces pair."""
    term = (*plain, *((ATOM, k) for k in range(len(atoms))))
    model, at = model_with(atoms, term), {"x": 0.7, "y": 1.3, "t": 0.4}
    row = np.array([list(at.values())])
    bases = [node.parts[0](row)[0] for atom in atoms for node in atom.nodes() if node.kind == "power"]
    value = result_of(model).field(row)[0, 0]
    if not np.isfinite(value) or not min(bases, default=1) > 0:  # others take a root of a negative number otherwise
        return
    (key,) = model.terms()["x"]
    names = {name: function for name, (function, _) in FUNCTIONS.items()} | {"sqrt": np.sqrt}
    assert -1.5 * eval(key, names | at) == pytest.approx(value, rel=1e-9)
    assert float(model.to_sympy()["x"].subs(at)) == pytest.approx(value, rel=1e-9)
    assert Model(str(model)).rhs(0.4, [0.7, 1.3])[0] == pytest.approx(value, rel=1e-3)
    markup = MathML(["x", "y"]).expression(model.dictionary, [(term, -1.5)]).replace("<wbr>", "")
    for element in ElementTree.fromstring(f"<p>{markup}</p>").iter():
        assert element.tag not in ("mfrac", "msup") or len(element) == 2
    latex = model.to_latex()
    assert (latex.count("{"), latex.count(r"\left")) == (latex.count("}"), latex.count(r"\right"))


@pytest.mark.parametrize(
    ("key", "printed", "latex", "label"),
    [
        ("x/(x + 2.123456789)", "-1.5 x/(x + 2.1235)", r"-1.5\,\frac{x}{x + 2.1235}", "x/(x + 2.12)"),
        ("1/x", "-1.5/x", r"-\frac{1.5}{x}", "1/x"),
        ("2**x", "-1.5*2**x", r"-1.5 \cdot 2^{x}", "2^x"),
        ("sqrt(1 - y**2)", "-1.5 sqrt(1 - y**2)", r"-1.5\,\sqrt{1 - y^{2}}", "√(1 - y²)"),
        ("abs(x - y)", "-1.5 abs(x - y)", r"-1.5\,\left|x - y\right|", "|x - y|"),
        ("sin(1.4*t + 0.3)", "-1.5 sin(1.4*t + 0.3)", r"-1.5\,\sin\left(1.4\,t + 0.3\right)", "sin(1.4·t + 0.3)"),
    ],
)
def test_spellings(key, printed, latex, label):
    model = Model({"x": {key: -1.5}, "y": {}})
    assert (model.terms()["x"], str(model).splitlines()[0]) == ({key: -1.5}, f"x' = {printed}")
    assert f"&= {latex} " in model.to_latex()
    assert Labels(["x", "y"]).term(model.dictionary, result_of(model).field.terms[0]) == label


def test_names_stay_apart_from_time_and_from_the_operators():
    model = model_with(
        [power(total(TIME, variable(0)), number(-1)), power(variable(1), number(-1))],
        ((ATOM, 0), (ATOM, 1)),
        ("t", "a<b"),
    )
    assert model.terms()["t"] == {"1/((time + t)*(a<b))": -1.5}
    assert "a<b" not in model._repr_html_()


def test_parameters_are_shown_and_kept(tmp_path, capsys):
    model, path = forced(), tmp_path / "forced.koopnet"
    assert (model.parameters()["<w>"], model.parameter_errors()["K in 1/(s + K)"]) == (1.4, 0.0125)
    assert str(model).splitlines()[2:] == ["parameter K in 1/(s + K): 2.25 ± 0.013", "parameter <w>: 1.4"]
    assert "<div>&lt;w&gt;</div><div>1.4</div>" in model._repr_html_()
    model.save(path)
    assert_identical(model, koopnet.load(path))
    assert main(["show", str(path)]) == 0
    assert "2.25 ± 0.013" in capsys.readouterr().out
    assert main(["show", str(path), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["equations"], report["parameter_errors"]["<w>"]) == (model.terms(), None)
    assert main(["simulate", str(path), "--x0", "1,2", "--start", "3", "--stop", "4", "--dt", "1"]) == 0
    end = np.array(capsys.readouterr().out.split()[-1].split(","), dtype=float)
    assert end[1:] == pytest.approx(model.predict([1, 2], 1, time=3))


def nested(depth):
    return ["variable", 0] if not depth else ["sin", nested(depth - 1)]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(
            ("atoms", [atom] * 3)
            for atom in (["constant", 0], ["variable", 2], ["number", "1"], ["sum", ["time"]], ["sin"], [], nested(150))
        ),
        ("atoms", [["time"]]),
        ("terms", [[["atom", 0], [0, 1]]]),
        ("parameters", ["K", "K"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_file_with_a_broken_expression_is_refused(tmp_path, key, value):
    forced().save(path := tmp_path / "forced.koopnet")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["koopnet.json"])
    header["model"][key] = value
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"koopnet.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    with pytest.raises(KoopnetError, match="is damaged"):
        koopnet.load(path)


def test_the_graph_the_angles_and_the_equilibria_look_inside_atoms():
    model = Model("a' = sin(a - b) + exp(cos(2*c)); b' = sin(0.5*d); c' = 1; d' = tan(0.5*e); e' = f*sin(f); f' = 1")
    assert result_of(model).field.angles() == [0, 1, 2, 4]
    assert {edge for edge in model.interaction_graph().edges if edge[1] == "a"} == {("a", "a"), ("b", "a"), ("c", "a")}
    fed = replace(result_of(forced()), field=result_of(Model("s' = t - 2*s/(s + 1); v' = s - v")).field)
    (rest,) = model_of(fed).equilibria(time=1.0)
    assert (rest.state, rest.eigenvalues) == (pytest.approx({"s": 1, "v": 1}), pytest.approx([-0.5, -1]))
    with pytest.warns(KoopnetWarning, match="on a jump"):
        forced().equilibria(time=0.0)


def test_the_jacobian_beside_a_user_s_function():
    bases = Monomials(1) + Functions({"own": np.tanh})
    model = model_with([call("sin", product(variable(0), variable(1), TIME))], ((0, 2), (1, 1), (ATOM, 0)), bases=bases)
    x, y, t = 0.4, 0.9, 2.0
    own, wave, slope = np.tanh(x), np.sin(x * y * t), t * np.cos(x * y * t)
    row = -1.5 * np.array([y * ((1 - own**2) * wave + own * y * slope), own * (wave + x * y * slope)])
    assert model.jacobian(t, [x, y]) == pytest.approx(np.array([row, [1, 0]]))


def test_plots_match_a_true_term_with_the_fitted_one():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = koopnet.plot.coefficients(forced(), {"s": {"s/(2.2 + s)": -1.4, "s/(s + 9)": 1.0}})
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert ax.lines[0].get_xdata()[labels.index("s/(s + 2.25)")] == -1.4
    assert "s/(s + 9) (not found)" in labels
    pyplot.close(ax.figure)


# Explicit time.


def steady(t):
    """The periodic solution of x' = −x + sin(2 t)."""
    return ((np.sin(2 * t) - 2 * np.cos(2 * t)) / 5)[:, None]


@pytest.mark.parametrize("t", [7 + np.linspace(0, 3, 13), np.arange(1990, 2000), 2.0**31 + np.arange(8) / 4])
def test_every_call_runs_by_the_clock_of_the_data(t):
    model, x = Model("x' = -x + sin(2*t)"), steady(t)
    assert model.simulate(x[0], t) == pytest.approx(x, abs=1e-9)
    assert model.simulate(x[2], t[2::-1]) == pytest.approx(x[2::-1], abs=1e-9)
    assert model.forecast(x[:2], t) == pytest.approx(x, abs=1e-9)
    assert model.derivative(x, time=t)[:, 0] == pytest.approx(np.sin(2 * t) - x[:, 0])
    assert model.predict(x[0], t[1] - t[0], time=t[0]) == pytest.approx(x[1], abs=1e-9)
    if t[0] < 1e6:
        assert model.score(x, t) == pytest.approx(1, abs=1e-12)
        assert model.score(x, t - t[0]) < 0.99


def test_calls_without_a_time_say_so():
    model, x = forced(), np.ones((9, 2))
    for call_ in (lambda: model.derivative(x), lambda: model.predict(x, 1.0), model.equilibria):
        with pytest.raises(KoopnetError, match="needs time="):
            call_()
    with pytest.raises(KoopnetError, match="one for each of the 9 rows"):
        model.derivative(x, time=[1, 2])
    with pytest.raises(KoopnetError, match="lone pairs have no clock"):
        model.score(x, 0.1, y=x)
    with pytest.warns(KoopnetWarning, match="first of these dates"):
        model_of(replace(result_of(model), time_unit="s")).simulate([1, 2], np.array([0, 1], "datetime64[s]"))


def test_the_estimator_takes_a_formula_and_the_time():
    clone, t = pytest.importorskip("sklearn.base").clone, 0.2 * np.arange(40)
    estimator = clone(koopnet.Estimator(0.2, names=["x"], equations="x' = -k*x + sin(2*t)")).fit(steady(t))
    assert estimator.model_.parameters() == pytest.approx({"k": 1})
    assert estimator.predict(steady(t), time=t) == pytest.approx(steady(t + 0.2), abs=1e-6)


def test_random_paths_follow_the_clock():
    t = 7 + np.linspace(0, 3, 61)
    paths = Model("x' = -x + sin(2*t)", diffusion=1e-8).simulate(steady(t)[0], t, paths=2, seed=0)
    assert paths[0] == pytest.approx(steady(t), abs=2e-3)


def test_hidden_states_are_estimated_under_forcing_and_behind_a_sensor_s_offset(tmp_path):
    terms = {"x": {"x'": 1.0}, "x'": {"1": 3.0, "x": -1.0, "x*exp(-(x - 3)**2)": -1.0, "sin(2*t)": 1.0}}
    model = swing(field=result_of(Model(terms)).field, sensors={0: {(): 3.0}}, errors=None)
    t = 5 + 0.1 * np.arange(50)

    def rhs(t, z):
        return [z[1], 3 - z[0] - z[0] * np.exp(-((z[0] - 3) ** 2)) + np.sin(2 * t)]

    truth = solve_ivp(rhs, t[[0, -1]], [2.5, 0.3], t_eval=t, rtol=1e-11, atol=1e-12).y.T
    assert model.simulate(truth[0], t) == pytest.approx(truth, abs=1e-8)
    assert model.smooth(truth[:, :1], t) == pytest.approx(truth, abs=1e-4)
    assert model.score(truth[:, :1], t) > 0.99
    assert Model(str(model)).rhs(1.0, [2.0, 0.5]) == pytest.approx(rhs(1.0, [2.0, 0.5]))
    model.save(tmp_path / "offset.koopnet")
    assert_identical(model, koopnet.load(tmp_path / "offset.koopnet"))
