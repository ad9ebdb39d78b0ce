"""Every pair of the options of `fit`, from one table: it recovers a known system, or it is refused with a reason."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import expm

import koopnet
from koopnet import KoopnetError, Monomials

DT = 0.25
# Two tanks exchange their contents, and a pump u moves more. Beside them swings x, whose velocity is not measured.
RATES = np.array([[-1, 0.5, 0, 0, -1], [1, -0.5, 0, 0, 1], [0, 0, 0, 1, 0], [0, 0, -2, -0.3, 0], [0, 0, 0, 0, 0]])
OPTIONS = (
    *("dictionary", "equations", "fixed", "allow", "forbid", "conserve", "graph", "threshold", "max_terms"),
    *("hidden", "interpolation", "stochastic", "discrete", "x_dot", "y", "pod", "time_limit"),
)
REFUSED = {
    ("hidden", "x_dot"): "each row's derivative",
    ("interpolation", "x_dot"): "each row's derivative",
    ("stochastic", "x_dot"): "each row's derivative",
    ("discrete", "x_dot"): "each row's derivative",
    ("x_dot", "y"): "each row's derivative",
    ("stochastic", "discrete"): "a map lacks",
    ("interpolation", "discrete"): "a map lacks",
    ("hidden", "stochastic"): "must be 0",
    ("interpolation", "stochastic"): "holds each input",
    ("hidden", "y"): "runs of at least|lone pairs",
}


PAIRS = [
    pytest.param(pair, id="+".join(pair), marks=[pytest.mark.long] * ("hidden" in pair and pair not in REFUSED))
    for pair in combinations(OPTIONS, 2)
    if "pod" not in pair
]


def simulated(options):
    """Return the states and the input of several runs. A random process has many, and the same mean."""
    random, shaken = np.random.default_rng(0), "stochastic" in options
    count, rows = (300, 40) if shaken else (3, 30)
    ramp = np.pad(RATES, (0, 1))
    ramp[4, 5] = "interpolation" in options and "y" not in options  # the input then runs straight to its next sample
    z, u = np.zeros((count, rows, 4)), random.uniform(-1, 1, (count, rows + 1))
    z[:, 0] = random.uniform(-2, 2, (count, 4))
    for k in range(rows - 1):
        z[:, k + 1] = np.c_[z[:, k], u[:, k], (u[:, k + 1] - u[:, k]) / DT] @ expm(DT * ramp)[:4].T
        z[:, k + 1, :2] += shaken * 0.05 * random.normal(size=(count, 1)) * [1, -1]
    return z, u[:, :rows, None]


def arguments(options):
    z, u = simulated(options)
    hidden, discrete = "hidden" in options, "discrete" in options
    names, second = ["a", "b", "x"][: 2 + hidden], "x[-1]" if discrete else "x'"
    x = z[:, :, : len(names)] + 1e-4 * np.random.default_rng(1).normal(size=(*z.shape[:2], len(names)))
    truth = (expm(DT * RATES) if discrete else RATES)[:2, [0, 1, 4]]
    left, swing = ("[k+1]", "x[k+1] = p*x[k] + q*x[k-1]") if discrete else ("'", "x'' = p*x + q*x'")
    values = {
        "dictionary": Monomials(2),
        "equations": f"a{left} = k*a + ...; b{left} = m*b + ...; " + swing * hidden,
        "fixed": {"a": {"u": truth[0, 2]}},
        "allow": ["1", "a", "b", "u", "a*b", *["x", second] * hidden],
        "forbid": ["a*b", "sin(a)"],
        "conserve": ["a + b"],
        "graph": [("a", "b"), ("b", "a")],
        "threshold": 0.05,
        "max_terms": 3,
        "hidden": 1,
        "interpolation": "linear",
        "stochastic": True,
        "discrete": True,
        "x_dot": list((np.dstack([z, u]) @ RATES.T)[:, :, : len(names)]),
        "pod": len(names),
        "time_limit": 60,
    }
    keywords = {name: values[name] for name in options if name != "y"} | {"names": names, "input_names": ["u"]}
    if "pod" in options:  # a field of which the variables are the two modes
        x, rates = (np.tile(part, 3) for part in (x, np.array(values["x_dot"])))
        keywords |= {"x_dot": list(rates)} if "x_dot" in options else {}
    if "y" in options:
        starts, ends, inputs = (np.vstack(part) for part in (x[:, :-1], x[:, 1:], u[:, :-1]))
        return starts, keywords | {"y": ends, "u": inputs}, truth
    return list(x), keywords | {"u": list(u)}, truth


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize("options", PAIRS)
def test_a_pair_of_options_recovers_the_system_or_is_refused(options):
    x, keywords, truth = arguments(options)
    if options in REFUSED:
        with pytest.raises(KoopnetError, match=REFUSED[options]):
            koopnet.fit(x, DT, **keywords)
        return
    model = koopnet.fit(x, DT, **keywords)
    terms, close = model.terms(), 0.03 if "stochastic" in options else 2e-3
    assert model.verdict != "failed"
    for name, row in zip("ab", truth, strict=True):
        assert terms[name] == pytest.approx(dict(zip("abu", row, strict=True)), abs=close)
    assert len(model.hidden_names) == ("hidden" in options)
    assert "fixed" not in options or terms["a"]["u"] == truth[0, 2]
    assert "conserve" not in options or terms["a"]["u"] == pytest.approx(-terms["b"]["u"], rel=1e-9)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize("option", [name for name in OPTIONS if name not in ("pod", "fixed", "conserve")])
def test_an_option_applies_to_the_coordinates_of_a_field(option):
    """POD rotates the variables, so only the spectrum is known. `fixed` and `conserve` are in the next test."""
    x, keywords, _ = arguments((option, "pod"))
    keywords |= {"threshold": {"threshold": 0.01}, "max_terms": {"max_terms": 4}}.get(option, {})
    if option == "hidden":  # the field is then the swing alone
        x, keywords = [run[:, 2:3] * [1, 2] for run in x], keywords | {"pod": 1, "names": ["x"]}
    model = koopnet.fit(x, DT, **keywords)
    found = np.linalg.eigvals(model.jacobian(0, np.zeros(2), [0]))
    wanted = np.roots([1, 0.3, 2]) if option == "hidden" else np.array([-1.5, 0])
    wanted = np.exp(DT * wanted) if option == "discrete" else wanted
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(wanted), atol=0.03)


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_fixed_weights_and_sums_apply_to_the_coordinates_of_a_field():
    x, keywords, _ = arguments(("pod",))
    assert koopnet.fit(x, DT, fixed={"a": {"u": 0.25}}, **keywords).terms()["a"]["u"] == 0.25
    terms = koopnet.fit(x, DT, conserve="a + b", **keywords).terms()
    assert terms["a"] == pytest.approx({term: -weight for term, weight in terms["b"].items()})
