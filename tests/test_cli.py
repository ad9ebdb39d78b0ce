"""The command line, mostly called in this process."""

import contextlib
import csv
import importlib
import inspect
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from records import OMEGA, rig, swing, swinging

import koopnet
from koopnet import Fourier, Functions, Gaussians, Hermite, KoopnetError, Model, Monomials
from koopnet.api.records import model_of
from koopnet.cli import console, main, parser, syntax
from koopnet.cli import fit as fit_command
from koopnet.dynamics.inputs import KINDS
from koopnet.fitted.diagnostics import WORDING, Diagnostic
from koopnet.fitted.result import Result, Verdict

ROOT = Path(__file__).parents[1]
LORENZ = {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "x*z": -1}, "z": {"z": -8 / 3, "x*y": 1}}
SPIRAL = {"a": {"a": -0.1, "b": 2.0}, "b": {"a": -2.0, "b": -0.1}}
LINEAR = ("--dictionary", "monomials:1")


def spiral(t, phase=0.0):
    return np.c_[t, np.exp(-0.1 * t) * np.sin(2 * t + phase), np.exp(-0.1 * t) * np.cos(2 * t + phase)]


def save_table(path, rows, header="t,a,b"):
    np.savetxt(path, rows, delimiter=",", header=header, comments="", encoding="utf-8")


def assert_equations(found, truth, tolerance=1e-6):
    assert {name: set(terms) for name, terms in found.items()} == {name: set(terms) for name, terms in truth.items()}
    for name, terms in truth.items():
        assert found[name] == pytest.approx(terms, rel=tolerance)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_table("spiral.csv", spiral(0.1 * np.arange(60)))
    Model(SPIRAL).save("spiral.koopnet")


@pytest.fixture
def run(capsys):
    """Run a command that must end with `status`, and return its standard output and error."""

    def call(*argv, status=0):
        ended, (out, err) = main(list(map(str, argv))), capsys.readouterr()
        assert ended == status, err
        return out, err

    return call


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr("koopnet.api.fit.fit", lambda *_, **__: pytest.fail("the fit was started"))


# fit


def test_the_example_gives_the_lorenz_equations_without_a_warning(run):
    out, err = run("fit", ROOT / "examples/lorenz.csv", "--save", "m")
    assert_equations(koopnet.load("m").terms(), LORENZ, 0.005)
    assert out.startswith(repr(koopnet.load("m")))
    assert "variables: x, y, z" in err
    assert "warning" not in err
    assert "care" not in out


def test_a_keyword_with_a_value_is_spelled_as_a_flag(run):
    assert "fit in --max-bond 1. Raise --max-bond or" in run("fit", "spiral.csv", "--max-bond", 1, status=2)[1]


def test_text_shows_equations_and_each_conjugate_pair_once(run):
    lines = [" ".join(line.split()) for line in run("fit", "spiral.csv", *LINEAR)[0].splitlines()]
    assert lines[:2] == ["a' = -0.1 a + 2 b", "b' = -2 a - 0.1 b"]
    assert sum(line.startswith("-0.1 ± 2i 3.1416 ") for line in lines) == 1


def test_json_is_the_saved_model_and_show_repeats_it(run):
    report = strict(run("fit", "spiral.csv", *LINEAR, "--json", "--save", "m")[0])
    model = koopnet.load("m")
    assert_equations(report["equations"], SPIRAL)
    assert (report["equations"], report["standard_errors"]) == (model.terms(), model.standard_errors())
    assert [complex(*pair) for pair in report["eigenvalues"]] == model.generator.eigenvalues.tolist()
    assert min(abs(complex(*pair) - (-0.1 + 2j)) for pair in report["eigenvalues"]) < 1e-8
    assert (report["warnings"], report["generator_warnings"]) == ([], model.generator.warnings)
    assert report["data"]["rows"] == [60]
    assert strict(run("show", "m", "--json")[0]) == report | {"data": None}
    assert "standard errors" in run("show", "m")[0]


def test_several_files_are_runs_wherever_they_stand(run):
    save_table("second.csv", spiral(0.1 * np.arange(40), phase=2.0))
    report = strict(run("fit", "spiral.csv", "--json", "--start", "-1e3", "second.csv", *LINEAR)[0])
    assert report["data"]["rows"] == [60, 40]
    assert_equations(report["equations"], SPIRAL)


def test_every_keyword_of_read_is_a_flag_that_reaches_it(run, monkeypatch):
    def read(files, **keywords):
        seen.update(keywords)
        raise KoopnetError("enough")

    seen = {}
    monkeypatch.setattr(fit_command, "read", read)
    flags = "--time 1 --dt .5 --columns a,b --columns c --inputs u --run id --start -2 --stop 3 --no-dayfirst "
    flags += "--decimal , --encoding cp1251 --sheet 2 --variable Y --transpose --header-line 1 --field --replicates"
    run("fit", "spiral.csv", *flags.split(), "--names", 'p, "q, r"', status=2)
    assert set(seen) == set(inspect.signature(koopnet.read).parameters) - {"path"}
    assert (seen["columns"], seen["names"], seen["start"]) == (["a", "b", "c"], ["p", "q, r"], -2.0)
    assert (seen["dayfirst"], seen["transpose"]) == (False, True)


def test_columns_by_position_and_a_time_range(run):
    report = strict(run("fit", "spiral.csv", "--time", 1, "--columns", "3,2", "--stop", 2.95, "--json", *LINEAR)[0])
    assert (report["variables"], report["data"]["rows"]) == (["b", "a"], [30])


def test_a_basis_for_each_variable(run):
    truth, t = {"theta": {"omega": 1.0}, "omega": {"omega": -0.2, "sin(theta)": -4.0}}, 0.05 * np.arange(150)
    save_table("swing.csv", np.c_[t, Model(truth).simulate([2.8, 0.0], t)], "t,theta,omega")
    out, _ = run("fit", "swing.csv", "--dictionary", "theta=Monomials(1)+Fourier(1)", *LINEAR, "--json")
    assert_equations(strict(out)["equations"], truth)


def test_inputs_are_fitted_and_simulated(run):
    t, u = 0.1 * np.arange(80), np.random.default_rng(0).normal(size=80)
    truth = {"h": {"h": -1.0, "pump": 2.0}}
    save_table("tank.csv", np.c_[t, Model(truth, input_names=["pump"]).simulate([1.0], t, u=u), u], "t,h,pump")
    assert_equations(strict(run("fit", "tank.csv", "--inputs", "pump", "--save", "m", "--json")[0])["equations"], truth)
    spectrum = run("show", "m")[0].partition("residual\n")[2].partition("\n\n")[0]
    assert [float(line.split()[0]) for line in spectrum.splitlines()] == [-1, -2]  # without the input's zeros
    out, _ = run("simulate", "m", "--x0", 0, "--inputs", "pump=3", "--stop", 1, "--dt", 1)
    assert float(out.split(",")[-1]) == pytest.approx(6 * (1 - np.exp(-1)))
    assert "--inputs needs one value for each of pump" in run("simulate", "m", "--x0", 0, "--stop", 1, status=2)[1]


@pytest.mark.parametrize(
    ("flags", "terms"),
    [
        (["--max-terms", "1"], {"a": ["b"], "b": ["a"]}),
        (["--threshold", "0.5"], {"a": ["b"], "b": ["a"]}),
        (["--allow", "a:b", "--allow", "b: a"], {"a": ["b"], "b": ["a"]}),
        (["--forbid", "1,a*b", "--forbid", "a':a"], {"a": ["b"], "b": ["a", "b"]}),
    ],
)
def test_flags_that_narrow_the_search(run, flags, terms):
    report = strict(run("fit", "spiral.csv", *LINEAR, "--json", *flags)[0])
    assert {name: list(row) for name, row in report["equations"].items()} == terms


def test_a_fixed_weight(run):
    report = strict(run("fit", "spiral.csv", *LINEAR, "--json", "--fixed", "a:b=2,a=-0.1")[0])
    assert (report["equations"]["a"], report["standard_errors"]["a"]) == (SPIRAL["a"], {"a": 0, "b": 0})


def test_a_random_process(run):
    x, kicks = np.zeros(20_000), np.random.default_rng(0).normal(size=20_000) * np.sqrt(1 - np.exp(-0.2))
    for k in range(1, len(x)):
        x[k] = np.exp(-0.1) * x[k - 1] + kicks[k]  # dx = -x dt + √2 dW
    np.save("walk.npy", x)
    assert "D[x1, x1] = " in run("fit", "walk.npy", "--dt", 0.1, "--stochastic", "--save", "m")[0]
    report = strict(run("show", "m", "--json")[0])
    assert report["equations"]["x1"]["x1"] == pytest.approx(-1, rel=0.15)
    assert report["diffusion"]["x1"]["x1"]["1"] == pytest.approx(2, rel=0.1)
    assert "without noise" in run("simulate", "m", "--x0", 1, "--stop", 1)[1]


def test_uneven_times_give_equations_and_say_why_there_is_no_spectrum(run):
    save_table("uneven.csv", spiral(np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 60))))
    assert "No eigenvalues: " in run("fit", "uneven.csv", *LINEAR, "--save", "m")[0]
    report = strict(run("show", "m", "--json")[0])
    assert_equations(report["equations"], SPIRAL)
    assert (report["eigenvalues"], bool(report["no_generator"])) == ([], True)


@pytest.mark.parametrize(("name", "start"), [("fit.png", b"\x89PNG"), ("fit.PDF", b"%PDF")])
def test_plot(run, name, start):
    run("fit", "spiral.csv", *LINEAR, "--plot", name)
    assert Path(name).read_bytes().startswith(start)


def test_the_wake_of_a_cylinder_rings_at_harmonics(run):
    if not (wake := ROOT.parent / "shared/data/cylinder_wake.dat").exists():
        pytest.skip("the measured data are absent")
    out, _ = run("fit", wake, "--start", 200, "--json", "--allow", 1)  # the spectrum does not need the slow search
    spectrum = np.array(strict(out)["eigenvalues"]) @ [1, 1j]
    for k in (1, 2, 3, 4, -1, -2, -3, -4):
        assert np.abs(spectrum - 1.125j * k).min() < 1e-3


# Hidden states and the verdict


def test_a_position_alone_gives_its_equation_verdict_frequency_and_damping(run):
    t = 0.1 * np.arange(120)
    save_table("swing.csv", np.c_[t, swinging(t)], "t [s],x")
    out, err = run("fit", "swing.csv", "--hidden", 1, "--trace", "--plot", "fit.png")
    equation, verdict, equilibrium, *_, trace = out.split("\n\n")
    assert equation == "x'' = -4 x - 0.2 x'\nunit of time: s"
    assert verdict.startswith("Verdict: trusted. Forecasts of held-out stretches are off by ")
    assert equilibrium.splitlines() == [
        "Equilibrium at x = 0 (stable):",
        "  frequency 0.31791 Hz, period 3.1455 s, damping ratio 0.05 (eigenvalue -0.1 ± 1.9975i)",
    ]
    assert trace.startswith("What the search tried:\n  ")
    assert "warning" not in err


@pytest.mark.parametrize("kind", KINDS)
def test_hidden_and_interpolation_reach_the_fit(run, kind, monkeypatch):
    seen = {}
    monkeypatch.setattr("koopnet.api.fit.fit", lambda _, **keywords: seen.update(keywords) or swing())
    run("fit", "spiral.csv", "--hidden", 0, "--interpolation", kind)
    assert (seen["hidden"], seen["interpolation"]) == (0, kind)


def test_json_has_what_was_observed_and_judged(run):
    rig().save("m")
    report = strict(run("show", "m", "--json")[0])
    assert (report["variables"], report["hidden"], report["inputs"]) == (["x", "y"], ["h1"], ["u"])
    assert (report["equations"], report["diagnostics"]) == (rig().terms(), rig().diagnostics)
    assert report["verdict"] == "approximate"
    assert report["forecast"] == {"error": 0.05, "horizon": 3.0, "linear": 0.25, "constant": 1.0}
    assert report["interpolation"] == {"u": {"kind": "linear", "dead_time": 0.2}}
    assert (report["sensors"], report["relations"]) == ({"x": {"1": 3.0, "u": 0.5}}, {"y": {"x**2": 1.0}})
    (equilibrium,) = report["equilibria"]
    assert equilibrium["state"] == pytest.approx({"x": 3.0, "h1": 0.0})
    assert equilibrium["damping"] == pytest.approx([1 / 16])
    koopnet.estimate_generator(spiral(0.1 * np.arange(60))[:, 1:], 0.1, keep_degree=1).save("g")
    assert list(strict(run("show", "g", "--json")[0])) == list(report)


@pytest.mark.parametrize(("word", "code"), [("approximate", "misfit"), ("failed", "failed")])
def test_the_verdict_has_the_figures_and_the_warning_the_cause(run, word, code):
    verdict = Verdict(word, 0.07, 3.0, 0.2, 1.0)
    message = Diagnostic.of(code, forecast=verdict.forecasts, cause=WORDING["unrecorded"]).message
    swing(verdict=verdict, warnings=(message,)).save("m")
    out, err = run("show", "m")
    assert f"Verdict: {word}" in out
    assert (out.count("7%"), err.count("7%"), err.count("warning: ")) == (1, 0, 1)
    assert "=" not in err
    assert ("Equilibrium" in out) == (word != "failed")
    assert strict(run("show", "m", "--json")[0])["warnings"] == [message]
    assert run("simulate", "m", "--x0", "1,0", "--stop", 1)[1].count("7%") == 1


def test_simulate_answers_as_wide_as_the_first_state(run):
    swing().save("m")
    out, err = run("simulate", "m", "--x0", "x'=-0.1,x=1", "--stop", 2, "--dt", 1)
    t, x, v = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1).T
    assert (out.splitlines()[0], err) == ('t,x,"x\'"', "")
    assert (x, v) == (pytest.approx(swinging(t)), pytest.approx(OMEGA * swinging(t, np.pi / 2) - 0.1 * x))
    out, err = run("simulate", "m", "--x0", 1, "--stop", 2)
    assert out.startswith("t,x\n0,1.0\n")
    assert err.startswith("warning: x' was not given")
    assert err.endswith("Give the full state in --x0.\n")
    assert "each of x, x', or for the measured x" in run("simulate", "m", "--x0", "1,2,3", "--stop", 1, status=2)[1]


def test_keywords_of_hidden_states_are_spelled_as_flags():
    message = console.with_flags('hidden=3 is too many; try hidden= or interpolation="cubic".')
    assert message == "--hidden 3 is too many; try --hidden or --interpolation cubic."


# Mistakes


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "give a command"),
        ("fti", "invalid choice"),
        ("fit", "FILE"),
        ("fit absent.csv", "absent.csv"),
        ("fit spiral.csv --jso", "unrecognized arguments: --jso"),
        ("fit spiral.csv --columns a b", "joined by commas"),
        ("fit spiral.csv --columns a,,b", "not a list"),
        ("fit spiral.csv --columns c", "'c'"),
        ("fit spiral.csv --dt 0,1", "not a finite number"),
        ("fit spiral.csv --dt -1", "--dt must be positive"),
        ("fit spiral.csv --max-terms 0", "at least 1"),
        ("fit spiral.csv --dictionary __import__('os').abort()", "cannot read"),
        ("fit spiral.csv --dictionary Monomials(5000)", "limit is 1000"),
        ("fit spiral.csv --dictionary c=Monomials(1)", "not among a, b"),
        ("fit spiral.csv --dictionary a=Monomials(1)", "no basis for b"),
        ("fit spiral.csv --hidden -1", "at least 0"),
        ("fit spiral.csv --interpolation spline", "invalid choice"),
        ("fit spiral.csv --allow q", "'q' is not a term"),
        ("fit spiral.csv --fixed b=2", "NAME:TERM=WEIGHT"),
        ("fit spiral.csv --stochastic --hidden 1", "so --hidden must be 0"),
        ("show spiral.csv", "not a koopnet model file"),
        ("show absent", "no such file"),
        ("simulate spiral.koopnet --stop 1", "--x0"),
        ("simulate spiral.koopnet --stop 1 --x0 1", "one value for each of a, b"),
        ("simulate spiral.koopnet --stop 1 --x0 1,nan", "not a finite number"),
        ("simulate spiral.koopnet --stop 1 --x0 a=1,2", "Name all of them"),
        ("simulate spiral.koopnet --stop 1 --x0 a=1,a=2", "twice"),
        ("simulate spiral.koopnet --stop 1 --x0 1,2 --inputs 3", "no inputs"),
        ("simulate spiral.koopnet --stop 0 --x0 1,2", "no span"),
        ("simulate spiral.koopnet --stop 1 --x0 1,2 --dt 0", "--dt must be positive"),
        ("simulate spiral.koopnet --stop 1 --x0 1,2 --dt 1e-11", "of memory"),
        ("simulate spiral.koopnet --stop 1 --x0 1,2 --dt 1e-320", "rounding"),
        ("simulate spiral.koopnet --stop 1 --x0 1,2 -o spiral.koopnet", "being read"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(run, words, cause):
    out, err = run(*words.split(), status=2)
    assert (out, err.count("koopnet: error: ")) == ("", 1)
    assert cause in err.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--save no/m", "folder does not exist"),
        ("--save .", "is a folder"),
        ("--save " + "m" * 300, "cannot write"),
        ("--save ./spiral.csv", "being read"),
        ("--save other.csv", "looks like data"),
        ("--plot no/fit.png", "folder does not exist"),
        ("--plot fit", ".png"),
        ("--save fit.png --plot fit.png", "which --save writes"),
    ],
    ids=lambda text: text[:30],
)
def test_outputs_are_checked_before_the_fit(run, no_fit, flags, cause):
    Path("other.csv").write_text("t,a\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in run("fit", "spiral.csv", *flags.split(), status=2)[1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_matplotlib_is_found_before_the_fit(run, no_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "'plot' extra" in run("fit", "spiral.csv", "--plot", "fit.png", status=2)[1]


def test_a_failed_save_does_not_cost_the_result(run, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    out, err = run("fit", "spiral.csv", *LINEAR, "--save", "m", status=2)
    assert out.startswith("a' = -0.1 a + 2 b")
    assert "cannot write m: no space left" in err


@pytest.mark.parametrize(
    ("text", "bases"),
    [
        ("Monomials(3)", [Monomials(3)] * 2),
        (" hermite : 2 + FOURIER( order=1 ) ", [Hermite(2) + Fourier(1)] * 2),
        ("Fourier(1); Gaussians(4)", [Fourier(1), Gaussians(4)]),
        ("k=1, (m) = Gaussians([-1, 1e0], width=.5), A=monomials:1", [Monomials(1), Gaussians([-1, 1], 0.5)]),
        ("Monomials(degree=1), a=Fourier(2)", [Fourier(2), Monomials(1)]),
    ],
)
def test_the_dictionary_syntax(text, bases):
    names = ["a", "k=1, (m)"]
    assert syntax.dictionary(syntax.bases([text]), names, []) == dict(zip(names, bases, strict=True))


PIECES = st.sampled_from([*"()[]+,;:=-.e \"'ab0129", "Monomials", "Gaussians([", "Fourier(1)", "nan", "1e999", "\n"])


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(PIECES, max_size=9).map("".join) | st.text(max_size=9))
def test_any_typed_text_is_understood_or_refused(text):
    with contextlib.suppress(KoopnetError):
        assert set(syntax.dictionary(syntax.bases([text]), ["a", "b"], [])) == {"a", "b"}
    with contextlib.suppress(KoopnetError):
        assert all(syntax.term_lists([text], ["a", "b"], "--allow").values())
    with contextlib.suppress(KoopnetError):
        assert set(syntax.fixed([text], ["a", "b"])) <= {"a", "b"}
    with contextlib.suppress(KoopnetError):
        assert np.isfinite(syntax.values([text], ["a"], "--x0")).all()


# show and simulate


def test_json_stays_valid_and_warnings_go_to_standard_error(run):
    field = Model({"x": {"x": -1.0}})._field
    model_of(Result(field, np.array([[np.inf]]), warnings=("try forbid= or stochastic=True.",))).save("m")
    out, err = run("show", "m", "--json")
    assert strict(out)["standard_errors"] == {"x": {"x": None}}
    assert strict(out)["warnings"] == ["try forbid= or stochastic=True."]
    assert err == "warning: try --forbid or --stochastic.\n"


def test_a_doubtful_generator_says_so_beside_its_eigenvalues(run):
    with pytest.warns(koopnet.KoopnetWarning):
        generator = koopnet.estimate_generator((-0.9) ** np.arange(30), 1.0, dictionary=Monomials(1))
    generator.save("g")
    assert "Treat them with care: 1 of 2 Koopman eigenvalues are negative" in run("show", "g")[0]
    assert strict(run("show", "g", "--json")[0])["generator_warnings"] == generator.warnings
    assert "holds a generator" in run("simulate", "g", "--x0", 1, "--stop", 1, status=2)[1]


def test_a_generator_without_the_state_still_shows_its_spectrum(run):
    koopnet.estimate_generator(0.3 * np.arange(50), 0.1, dictionary=Fourier(1)).save("g")
    out, err = run("show", "g")
    assert "± 3i" in out
    assert "does not hold the state" in err


def test_own_functions_can_be_shown_and_not_simulated(run):
    Model({"x": {"tanh(x)": -2.0}}, dictionary=Functions({"tanh": np.tanh})).save("m")
    assert run("show", "m")[0].startswith("x' = -2 tanh(x)")
    assert "your own function 'tanh'" in run("simulate", "m", "--x0", 1, "--stop", 1, status=2)[1]


@pytest.mark.parametrize(("stop", "rows"), [(0.7, 8), (0.75, 8), (-500 / 1000, 6)])
def test_simulate_follows_the_closed_form(run, stop, rows):
    out, err = run("simulate", "spiral.koopnet", "--x0", "b=-1,a=0", "--stop", stop, "--dt", 0.1)
    table = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)
    assert (out.splitlines()[0], err) == ("t,a,b", "")
    np.testing.assert_allclose(table, spiral(np.sign(stop) * 0.1 * np.arange(rows), np.pi), atol=1e-9)


def test_simulated_files_hold_the_exact_states_and_can_be_fitted(run):
    assert run("simulate", "spiral.koopnet", "--x0", "-1,2", "--stop", 5, "--dt", 0.001, "-o", "run.csv") == ("", "")
    exact = Model(SPIRAL).simulate([-1, 2], 0.001 * np.arange(5001))
    assert np.array_equal(np.loadtxt("run.csv", delimiter=",", skiprows=1)[:, 1:], exact)
    assert_equations(strict(run("fit", "run.csv", "--json", "--stop", 2, *LINEAR)[0])["equations"], SPIRAL)


def test_names_stay_text_in_csv(run):
    names = ["=1+1", "+a", "-b", "@c", " =d", 'e,"f"', "g;=h", "t"]
    Model({name: {"1": 1.0} for name in names}).save("m")
    run("simulate", "m", "--x0", ",".join("0" * 8), "--stop", 1, "-o", "run.csv")
    header, *rows = csv.reader(Path("run.csv").read_text().splitlines())
    assert header == ["time", "'=1+1", "'+a", "'-b", "'@c", "' =d", 'e,"f"', "g;=h", "t"]
    assert len(rows) == 1001


def test_a_blow_up_gives_its_time_and_no_file(run):
    Model({"x": {"x**2": 1.0}}).save("m")
    err = run("simulate", "m", "--x0", 1, "--stop", 2, "-o", "run.csv", status=2)[1]
    assert "blows up at t = 1," in err
    assert "`states`" not in err
    assert not Path("run.csv").exists()


# The terminal


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", b"\\u03b8 +/- 1"), ("cp1252", b"\\u03b8 \xb1 1")])
def test_a_terminal_that_is_not_utf8(encoding, shown, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    console.result("θ ± 1")
    assert stream.buffer.getvalue().strip() == shown


def test_names_cannot_steer_the_terminal(run):
    Model({"x\x1b[2J\ud800": {"1": 1.0}}).save("m")
    assert run("show", "m")[0].startswith("x\\x1b[2J\\ud800' = 1")


@pytest.mark.parametrize("wrapped", [False, True])
def test_ctrl_c(run, wrapped, monkeypatch):
    def interrupt(*_, **__):
        if wrapped:
            raise SystemError from KeyboardInterrupt()
        raise KeyboardInterrupt

    monkeypatch.setattr("koopnet.api.fit.fit", interrupt)
    assert run("fit", "spiral.csv", "--save", "m", status=130)[1].endswith("koopnet: interrupted\n")
    assert not Path("m").exists()


@pytest.mark.parametrize(("package", "notice"), [("koopnet", "numerical kernels"), ("quimb", "quimb is compiling")])
def test_compiling_is_announced_once_and_only_when_it_happens(package, notice, capsys):
    from numba import njit

    def kernel():
        return 1

    kernel.__module__ = f"{package}.errors" if package == "koopnet" else package
    importlib.import_module(kernel.__module__)  # numba names only a module that is loaded
    compiled = njit(kernel)
    for count in (1, 0):
        with console.compiling_announced():
            compiled()
        assert capsys.readouterr().err.count(notice) == count


def test_version(run):
    assert run("--version") == (f"koopnet {koopnet.__version__}\n", "")


@pytest.mark.parametrize("command", ["fit", "show", "simulate"])
def test_every_flag_is_in_the_help_and_the_manual(run, command):
    commands = parser.build()._subparsers._group_actions[0].choices
    shown, manual = run(command, "--help")[0], (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    for flag in {flag for action in commands[command]._actions for flag in action.option_strings} - {"-h"}:
        assert flag in shown
        assert f"`{flag}" in manual


def test_help_imports_nothing_slow():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "koopnet", "--help"], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "simulate" in done.stdout
    assert "koopnet.cli" in imported
    assert not imported & {"quimb", "numba", "numpy", "pandas", "matplotlib"}


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX pipes")
def test_a_closed_pipe_ends_quietly_and_the_model_is_saved():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        command = [sys.executable, "-m", "koopnet", "fit", "spiral.csv", *LINEAR, "--save", "m"]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, text=True, check=False)
    assert done.returncode == 141
    assert "Error" not in done.stderr
    assert_equations(koopnet.load("m").terms(), SPIRAL)


def test_patterns_are_expanded_and_a_doubt_in_reading_is_printed_once(run):
    for name, phase in (("run [1].csv", 0), ("run [2].csv", 1)):
        save_table(name, spiral(0.1 * np.arange(60), phase), header="Title\nclock,a,b")
    _, err = run("fit", "run [1]*", *LINEAR, "--header-line", "2", "run*2?.csv")
    assert "runs: 2, of 60, 60 rows" in err
    assert err.count("evenly spaced") == err.count("warning: run [1].csv, run [2].csv: column 'clock'") == 1
    assert "cannot open *.txt" in run("fit", "*.txt", status=2)[1]


def test_a_column_without_an_equation_gets_one_from_the_search(run):
    report = strict(run("fit", "spiral.csv", "--equations", "a' = p*a + q*b", "--json")[0])
    assert_equations(report["equations"], SPIRAL)


def test_an_interrupted_fit_does_not_replace_a_saved_model(run, monkeypatch):
    run("fit", "spiral.csv", *LINEAR, "--save", "m.koopnet")
    good = Path("m.koopnet").read_bytes()
    monkeypatch.setattr("koopnet.api.fit.stopping", lambda _: contextlib.nullcontext(lambda: "by Ctrl-C"))
    assert "kept m.koopnet" in run("fit", "spiral.csv", *LINEAR, "--save", "m.koopnet")[1]
    assert Path("m.koopnet").read_bytes() == good
    assert koopnet.load("m.interrupted.koopnet").verdict != "trusted"
