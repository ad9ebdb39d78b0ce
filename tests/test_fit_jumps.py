"""`fit_jumps`, beside the dense logarithm, the exact likelihood and the processes that made the data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, logm
from scipy.optimize import minimize

import koopnet
from koopnet import JumpProcess, KoopnetError, KoopnetWarning, cli, fit_jumps
from koopnet.api.jumps import process_of
from koopnet.data.runs import normalize
from koopnet.jumps.suggestion import jump_suggestion
from koopnet.storage.archive import write_archive

STAGES = {("well", "ill"): 0.3, ("ill", "well"): 0.5, ("ill", "dead"): 0.2}


@pytest.fixture(scope="module")
def visits():
    """A panel of 400 subjects with uneven visits, whose first may be later than the last of the one before."""
    process = JumpProcess(
        [({"stage": move}, rate) for move, rate in STAGES.items()], {"stage": ["well", "ill", "dead"]}
    )
    rng, grid = np.random.default_rng(0), np.arange(80) / 10
    frames = []
    for k, path in enumerate(process.simulate(["well"], grid, paths=400, seed=0)):
        rows = np.sort(rng.choice(80, 5, replace=False))
        frames.append(pd.DataFrame({"ptnum": 7 * k, "years": grid[rows] + 10 * (k % 3), "stage": path[rows, 0]}))
    return pd.concat(frames, ignore_index=True)


@pytest.fixture(scope="module")
def stages(visits):
    return fit_jumps(visits)


def exclusion(d, slow=1.0):
    hops = [({f"x{i + 1}": -1, f"x{(i + 1) % d + 1}": 1}, slow if i == 3 else 1.0) for i in range(d)]
    flips = [({f"x{i + 1}": step}, rate) for i in range(d) for step, rate in ((1, 0.2), (-1, 0.3))]
    return JumpProcess(hops + flips, {f"x{i + 1}": 2 for i in range(d)})


def test_a_panel_gives_the_maximum_of_the_exact_likelihood(visits, stages):
    level = visits.stage.map({"well": 0, "ill": 1, "dead": 2}).to_numpy()
    same = np.diff(visits.ptnum) == 0
    gaps, which = np.unique(np.diff(visits.years)[same].round(9), return_inverse=True)

    def cost(rates):
        a, b, c = rates
        steps = expm(gaps[:, None, None] * np.array([[-a, a, 0], [b, -b - c, c], [0, 0, 0]]))
        return -np.log(steps[which, level[:-1][same], level[1:][same]]).sum()

    best = minimize(cost, [0.3, 0.3, 0.3], bounds=[(0.01, 5)] * 3)
    h = 1e-3 * np.eye(3)
    curvature = [
        [cost(best.x + p + q) - cost(best.x + p - q) - cost(best.x - p + q) + cost(best.x - p - q) for p in h]
        for q in h
    ]
    found = [(stages.rate([a], {"stage": (a, b)}), stages.rate_error([a], {"stage": (a, b)})) for a, b in STAGES]
    assert (stages.verdict, len(stages.rules()), stages.time_unit) == ("trusted", 3, "years")
    assert stages.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(np.transpose(found)[0], best.x, rtol=3e-3)
    np.testing.assert_allclose(
        np.transpose(found)[1], np.diag(np.linalg.inv(np.array(curvature) / 4e-6)) ** 0.5, rtol=0.01
    )


def test_a_full_generator_is_the_logarithm_of_the_counted_transitions():
    rates = {(0, 1): 0.5, (0, 2): 0.3, (1, 0): 0.4, (1, 2): 0.6, (2, 0): 0.7, (2, 1): 0.35}
    x = JumpProcess([({"x": move}, rate) for move, rate in rates.items()], {"x": 3}).simulate(
        [0], np.arange(5000.0), seed=1
    )
    counts = np.bincount(3 * x[:-1, 0] + x[1:, 0]).reshape(3, 3)
    found = fit_jumps(x, 1.0).liouvillian().to_dense()
    np.testing.assert_allclose(found, logm(counts / counts.sum(axis=1, keepdims=True)), atol=2e-3)


def test_a_shuffled_ring_with_missing_values_gives_its_shared_rates_and_its_slow_bond():
    truth, rng = exclusion(12, slow=0.4), np.random.default_rng(0)
    x, order = truth.simulate([0, 1] * 6, 0.8 * np.arange(8000), seed=0), rng.permutation(12)
    seen = np.where(rng.random(x.shape) < 0.02, np.nan, x)
    found = fit_jumps(seen[:, order], 0.8, names=[truth.names[k] for k in order])
    assert (found.verdict, len(found.rules())) == ("trusted", 4)
    for change in ({"x1": -1, "x2": 1}, {"x4": -1, "x5": 1}, {"x7": 1}, {"x7": -1}, {"x2": -1, "x1": 1}):
        miss = found.rate(x[:50, order], change) - truth.rate(x[:50], change)
        assert (abs(miss) <= 3.5 * found.rate_error(x[:50, order], change)).all()
    assert set(found.interaction_graph().edges) == set(truth.interaction_graph().edges)


def test_reactions_are_found_from_many_short_runs():
    truth = JumpProcess({"S + I -> 2 I": 0.004, "I -> R": 0.25}, {"S": 201, "I": 201, "R": 201})
    found = fit_jumps(truth.simulate([195, 5, 0], np.arange(25.0), paths=20, seed=1), 1.0, names=truth.names)
    assert found.parameters() == pytest.approx({"S - 1, I + 1 | S*I": 0.004, "I - 1, R + 1 | I": 0.25}, rel=0.05)
    again = JumpProcess([({"S": -1, "I": 1}, found.rules()[0][1])], truth.levels)
    assert again.rate([50, 9, 0], {"S": -1, "I": 1}) == pytest.approx(
        found.rate([50, 9, 0], {"S": -1, "I": 1}), rel=1e-3
    )


def hidden_stage():
    jumps = [({"a": move}, rate) for move, rate in {(0, 1): 0.3, (1, 0): 0.5, (1, 2): 0.2, (2, 1): 0.05}.items()]
    return JumpProcess(jumps, {"a": 3}).simulate([0], np.arange(5000.0), seed=0) > 0


@pytest.mark.parametrize(
    ("data", "code", "verdict"),
    [
        (lambda: np.random.default_rng(0).integers(2, size=1000), "long_step", "failed"),
        (hidden_stage, "not_markov", "approximate"),
        (lambda: np.array([0, 1, 3])[np.random.default_rng(0).poisson(0.3, 2000).cumsum() % 3], "unvisited", "trusted"),
    ],
)
def test_doubts_are_warnings(data, code, verdict):
    with pytest.warns(KoopnetWarning):
        found = fit_jumps(data(), 1.0)
    assert (code in found.diagnostics, found.verdict) == (True, verdict)


@pytest.mark.parametrize(
    ("x", "message"),
    [(np.linspace(0, 1, 50), "not integers"), (np.ones(50), "no variable ever changes"), ([0, 1, 0], "too few")],
)
def test_bad_data_are_refused(x, message):
    with pytest.raises(KoopnetError, match=message):
        fit_jumps(x, 1.0)


def test_only_a_few_recurring_values_suggest_jumps():
    spins = exclusion(4).simulate([0] * 4, np.arange(100.0), seed=0)
    epidemic = np.rint(300 / np.cosh(np.linspace(-3, 3, 60)) ** 2)
    with pytest.warns(KoopnetWarning, match="fit_jumps"):
        koopnet.fit(spins, 1.0, dictionary=koopnet.Monomials(1), hidden=0)
    assert [jump_suggestion(normalize(x, 1.0)) for x in (epidemic, spins / 3, spins[:12])] == [None] * 3


def test_a_saved_process_comes_back_whole(stages, tmp_path):
    for process in (stages, exclusion(3)):
        process.save(tmp_path / "process")
        again = koopnet.load(tmp_path / "process")
        assert (repr(again), again.states) == (repr(process), process.states)
        assert process_of(again).jumps == process_of(process).jumps


def test_a_version_4_file():
    """Fitted to the simulated `visits`."""
    process = koopnet.load(Path(__file__).parent / "data" / "version4-jumps.koopnet")
    assert [process.rate([a], {"stage": (a, b)}) for a, b in STAGES] == pytest.approx(list(STAGES.values()), rel=0.2)
    assert (process.verdict, process.time_unit) == ("trusted", "years")


def test_a_file_whose_jump_leaves_the_states_is_refused(tmp_path):
    exclusion(3).save(tmp_path / "process")
    with np.load(tmp_path / "process") as members:
        header, tables = json.loads(members["koopnet.json"]), members["process/tables"]
    header["process"]["jumps"][0]["change"][0][1] = 1
    with open(tmp_path / "process", "wb") as stream:
        write_archive(stream, json.dumps(header).encode(), {"process/tables": tables})
    with pytest.raises(KoopnetError, match=r"damaged.*within the states"):
        koopnet.load(tmp_path / "process")


def test_a_notebook_shows_the_rules_a_path_and_the_mpo(stages):
    page = stages._repr_html_()
    assert all(part in page for part in ("well → ill", "Verdict: trusted", "data:image/png", "MPO of 1 site"))
    assert "<b>" not in JumpProcess([({"<b>": 1}, 1)], {"<b>": 2})._repr_html_()


def test_the_command_line_fits_shows_and_simulates(visits, stages, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    visits.to_csv("visits.csv", index=False)
    assert cli.main(["fit", "visits.csv", "--jumps", "--save", "stages.koopnet"]) == 0
    assert capsys.readouterr().out.strip() == str(stages)
    assert cli.main(["show", "stages.koopnet", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"] == pytest.approx(stages.parameters())
    assert (
        cli.main(["simulate", "stages.koopnet", "--x0", "stage=well", "--stop", "900", "--dt", "900", "--seed", "1"])
        == 0
    )
    assert capsys.readouterr().out.split() == ["t,stage", "0,well", "900,dead"]
    assert cli.main(["fit", "visits.csv", "--jumps", "--hidden", "1"]) == 2
    assert "--hidden" in capsys.readouterr().err


def test_the_errors_of_rates_allow_for_the_constants_of_a_hill_function(tmp_path):
    """Only whole powers are tried, so the rule cannot be the true one."""
    truth = JumpProcess(
        {"0 -> a": 12, "a -> 0": 0.5, "0 -> b": "40*a^3.4/(23^3.4 + a^3.4)", "b -> 0": 1}, {"a": 70, "b": 90}
    )
    found = fit_jumps(x := truth.simulate([24, 20], 0.3 * np.arange(3000), seed=0), 0.3, names=["a", "b"])
    found.save(tmp_path / "hill.koopnet")
    errors = koopnet.load(tmp_path / "hill.koopnet").rate_error(x, {"b": 1})
    assert errors == pytest.approx(found.rate_error(x, {"b": 1}))
    assert (abs(found.rate(x, {"b": 1}) - truth.rate(x, {"b": 1})) < 3 * errors).mean() > 0.95
    assert "The Hill function of b + 1 has the threshold" in str(found)
