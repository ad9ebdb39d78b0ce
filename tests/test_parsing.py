"""Equations as text: what they mean, what is refused and where, and that printed models read back."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import koopnet
from koopnet import Dictionary, Functions, KoopnetError, Legendre, Model, Monomials
from koopnet.api.records import model_of
from koopnet.dictionary.expansion import expanded, summed
from koopnet.dictionary.expressions import FUNCTIONS, TIME, call, number, power, product, total, variable
from koopnet.dictionary.reading import Reader
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.field import Field
from koopnet.fitted.result import Result

POINTS = np.random.default_rng(0).uniform(0.3, 1.7, (7, 3))
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def values(model):
    return model._field(POINTS)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("-1.5 x/(x + 2)", lambda x, y, t: -1.5 * x / (x + 2)),
        ("2 x*y - 3y + 1e-1x", lambda x, y, t: 2 * x * y - 3 * y + 0.1 * x),
        ("-x^2 + 2**-y + x^y^2", lambda x, y, t: -(x**2) + 2**-y + x ** (y**2)),
        ("x/y/2 - x/y*2 - -x", lambda x, y, t: x / y / 2 - x / y * 2 + x),
        ("x(1 - x)(y + 1)", lambda x, y, t: x * (1 - x) * (y + 1)),
        ("x(t)² − 2·y⁻¹ + π", lambda x, y, t: x**2 - 2 / y + np.pi),
        ("min(x, y) + 2 max(x, 1) + step(t - 1)", lambda x, y, t: np.minimum(x, y) + 2 * np.maximum(x, 1) + (t > 1)),
        ("sqrt(x) ln(y) + log10(x) + e^-t", lambda x, y, t: x**0.5 * np.log(y) + np.log10(x) + np.exp(-t)),
        (
            "x sin(x) cos(2*x) + sin(2 pi t)^2",
            lambda x, y, t: x * np.sin(x) * np.cos(2 * x) + np.sin(2 * np.pi * t) ** 2,
        ),
        ("k*x/N  # a comment; it = ends here\nN = x + y, k = 2", lambda x, y, t: 2 * x / (x + y)),
        ("x +\n  y\n  - (t\n + 1)", lambda x, y, t: x + y - t - 1),
        ("2 y' + dy/dt + (x - y)^3 + x^13", lambda x, y, t: -3 * x + (x - y) ** 3 + x**13),
    ],
)
def test_text_means_what_python_would_compute(text, truth):
    assert values(Model(f"x' = {text}\ny' = -x"))[:, 0] == pytest.approx(truth(*POINTS.T))


@pytest.mark.parametrize(
    "text",
    [
        "x'' = -2*sin(x) - 0.5*x'",
        "d2x/dt2 = -2 sin(x) - dx/dt/2",
        "d²x/dt² = -2 sin(x) - x′/2",
        "m*x'' + x' = -4 sin(x); m = 2",
        "2 x'' + x' + 4 sin(x) = 0",
    ],
)
def test_a_second_derivative_adds_a_state(text):
    model = Model(text)
    assert model.terms() == {"x": {"x'": 1}, "x'": {"sin(x)": -2, "x'": -0.5}}
    assert model.dictionary == Model(model.terms()).dictionary
    assert repr(model) == "x'' = -2 sin(x) - 0.5 x'"


@pytest.mark.parametrize("name", ["prey count", "T (°C)", "Ca2+", "[ATP]", "V(n001)", "θ", "a-b", "x[0]", "t", "exp"])
def test_variables_keep_the_names_of_the_data(name):
    model = Model({name: {name: -1.0, f"{name}**2*y": 2.0, f"1/({name} + 2)": 3.0}, "y": {f"sin({name})": 1.0}})
    x, y, _ = POINTS.T
    assert values(model)[:, 0] == pytest.approx(-x + 2 * x**2 * y + 3 / (x + 2))
    assert Model(repr(model)).terms() == model.terms()


def test_any_name_can_be_used_where_the_columns_are_known():
    formula = Reader("a=b; #c' = -k*a=b; #c; `1`' = 1*`1`", ["a=b; #c", "1"]).formula()
    assert [side(POINTS, [3.0])[0] for side in formula.sides] == pytest.approx(POINTS[0, :2] * [-3, 1])


def test_guesses_bounds_and_maps_are_read():
    formula = Reader("x[n+1] = a*x[n]*(1 - x/K) + b + ...\na, K > 0; 1 < a ~ 3 <= 2^2, -1 >= b", ["x"]).formula()
    assert formula.discrete
    assert formula.open == {0}
    found = {each.name: (each.low, each.guess, each.high) for each in formula.unknowns}
    assert found == {"a": (1, 3, 4), "K": (0, None, np.inf), "b": (-np.inf, None, -1)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x' = 2 * ^* x", "a number, a name or a bracket"),
        ("x' = ^(x + 1", "not closed"),
        ("x' = x + 1^)", "not opened"),
        ("x' = 1^,5 x", "decimal mark"),
        ("x' = x ^2", "operator is missing"),
        ("x' = 1/2 ^x", "divisor"),
        ("x' = ^foo(x)", "not a function"),
        ("x' = ^sin x", "brackets must follow"),
        ("x' = min(x^)", "2 arguments"),
        ("x' = -x^(t - 1)", "delays"),
        ("x' = x/^0", "finite"),
        ("x' = ^sqrt(-1)", "square root"),
        ("x' = -^k*x + u", "value to k, u"),
        ("x' = x^.real", "no meaning"),
        ("x' = 1\n^x' = 2", "line 2.*twice"),
        ("x' = a; a = b; b = 2 ^a", "itself"),
        ("x' = ^y'", "neither a state"),
        ("x' = x; ^y[k+1] = y", "mixed"),
        ("x' = x; ^y = sin(x)", "no equation uses y"),
        ("^x'*x' = 1", "linearly"),
        ("^x + 1", "not an equation"),
        ("x' = k*x; ^q > 0", "unknowns are: k"),
        ("x' = k*x; ^2 < k < 1", "no room"),
        ("x' = ^... + x", "can only end"),
    ],
)
def test_a_refusal_marks_the_place(text, message):
    with pytest.raises(KoopnetError, match=message) as refusal:
        Model(text.replace("^", ""))
    assert refusal.value.args[0].splitlines()[-1][4:].index("^") == text.splitlines()[-1].index("^")


@pytest.mark.parametrize(
    "text",
    [
        "x' = " + "(" * 5000 + "x" + ")" * 5000,
        "x' = " + "x^" * 5000 + "x",
        "x' = " + "x+" * 200_000 + "x",
        "x' = " + "max(1, " * 30 + "x" + ")" * 30,
        "x' = a0\n" + "".join(f"a{k} = sin(a{k + 1}) + cos(a{k + 1})\n" for k in range(18)) + "a18 = x",
        "x' = a0\n" + "".join(f"a{k} = a{k + 1}\n" for k in range(1500)),
        "x' = 9^9^9^9",
        "x' = (1e200 x + 1)^2",
        "x' = __import__('os').getcwd()",
        "x" + "'" * 100 + " = 1",
    ],
    ids=range(10),
)
def test_size_and_depth_are_limited(text):
    with pytest.raises(KoopnetError):
        Model(text)


PIECES = [
    *"xy+-*/^()=;,'\n #~<>`.²[]tek",
    "x' = ",
    "y'' = ",
    "...",
    "sin(",
    "max(",
    "2",
    "0",
    "1e308",
    "dx/dt",
    "[k+1]",
]


@settings(QUICK, max_examples=150)
@given(st.sampled_from(["", "x' = ", "x' = x*"]), st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_text_gives_a_model_or_a_clear_refusal(start, pieces):
    with contextlib.suppress(KoopnetError):
        assert np.isfinite(Model(start + "".join(pieces))._field.weights).all()


NUMBERS = st.sampled_from([-3, -1, -0.25, 0.5, 2, 1.75, 2.5e-7]).map(number)
EXPRESSIONS = st.recursive(
    st.sampled_from([variable(0), variable(1), TIME]) | NUMBERS,
    lambda inner: (
        st.builds(total, inner, inner)
        | st.builds(product, inner, inner)
        | st.builds(power, inner, NUMBERS | inner)
        | st.builds(call, st.sampled_from(sorted(FUNCTIONS)), inner)
    ),
    max_leaves=6,
)


@QUICK
@given(EXPRESSIONS, st.sampled_from([(), ((0, 2),)]), st.sampled_from([1.0, -1.0, 0.125]))
def test_what_a_model_prints_or_lists_reads_back(atom, factors, weight):
    assume(atom.has("variable", "time") and all(np.abs(node(POINTS)).max() < 1e4 for node in atom.nodes()))
    assert summed(expanded(atom))(POINTS) == pytest.approx(atom(POINTS), rel=1e-6, abs=1e-9)
    dictionary = Dictionary(Monomials(2), ["x", "y"]).with_atoms([atom])
    field = Field.of(dictionary, 2, {(0, (*factors, (ATOM, 0))): weight, (1, ((0, 1),)): 2.0})
    model = model_of(Result(field, warnings=("a doubt; x' = 1",)))
    assume(not re.search(r"[\d.]{6}", repr(model)))  # numbers that were folded are printed to fewer digits
    assert values(Model(repr(model))) == pytest.approx(field(POINTS), rel=1e-6, abs=1e-9)
    assert values(Model(model.terms())) == pytest.approx(field(POINTS))


def test_terms_keep_their_spelling():
    terms = {"x": {"x/(x + 0.123456789012)": 1.0, "x*y*exp(-y)": 2.0, "sin(x - y)": 3.0}, "y": {"t": 1.0, "y": -1.0}}
    model = Model(terms)
    assert model.terms() == terms == Model(terms, dictionary=model.dictionary).terms()


def test_remarks_relations_and_feedthrough_read_back(tmp_path):
    text = "x' = -x + 2 u + 0.5 u'\ny' = x**2\nz = 5 - x - y\nunit of time: s\ninput u: cubic, after a dead time of 0.2"
    model = Model(text + "\nparameter K in 1/(x + K): 2 ± 0.1\nnoise of x: relative\nVerdict: trusted.")
    assert repr(model) == text
    assert model.terms()["z"] == {"x": 1, "u": -2, "x**2": -1}
    model.save(tmp_path / "model")
    assert repr(koopnet.load(tmp_path / "model")) == text


def test_members_of_bases_read_back_with_their_dictionary():
    bases = {"x": Legendre(2), "y": Monomials(1) + Functions({"soft": np.tanh})}
    model = Model({"x": {"P2(x)*soft(y)": 2.0}, "y": {"x": -1.0}}, dictionary=bases)
    assert Model(repr(model), dictionary=bases).terms() == model.terms()


@pytest.mark.parametrize("text", ["-(p - 101325)^3", "-(p - 101325)^2*(p - 101324)/3", "-(2*p - 202650)^3/8"])
def test_a_bracket_far_from_zero_keeps_its_digits(text):
    model = Model(f"p' = {text}")
    assert model.derivative([101325.5]) == pytest.approx([-0.125], rel=1e-9)
    assert Model(str(model)).derivative([101325.5]) == pytest.approx([-0.125], rel=1e-4)


def test_a_diffusion_and_the_remark_on_a_field_read_back():
    diffusion = {"a and b": {"a and b": {"1": 0.5, "y**2": 0.25}, "y": {"1": 0.125}}, "y": {"y": {"1": 2.0}}}
    model = Model({"a and b": {"y": 1.0}, "y": {"y": -1.0}}, diffusion=diffusion)
    again = Model(f"{model}\nfield of 20 × 30 values: 2 POD modes hold 99.0% of its variance")
    assert again.diffusion() == model.diffusion()


@pytest.mark.parametrize("name", ["-x", "CD4+", "a;b", "2 x"])
def test_a_name_with_signs_reads_back(name):
    model = Model({name: {"y": 1.0}, "y": {name: -2.0, "y": -0.5}})
    assert Model(str(model)).terms() == model.terms()


def test_reading_back_keeps_the_order_of_the_states():
    model = Model("x'' = -x; y' = x - y")
    assert list(Model(str(model)).terms()) == list(model.terms()) == ["x", "y", "x'"]
