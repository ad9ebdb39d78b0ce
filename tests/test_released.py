"""Every released name, parameter and flag stays, and the programs in the released docs still run."""

import ast
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from surface import blocks, pages, surface

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
RELEASES = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(DATA.glob("released*.json"))]


def broken(released, today):
    """What is gone or changed. Additions are fine, unless they must be passed."""
    faults = [f"{name} is gone" for name in released if name not in today]
    for name in released.keys() & today.keys():
        old, new = released[name], today[name]
        optional = {entry.partition("=")[0] for entry in new}  # a required parameter may gain a default
        faults += [f"{name} lost {entry}" for entry in old if entry not in new and entry not in optional]
        required = [entry for entry in new if "required=True" in entry or ("=" not in entry and "VAR_" not in entry)]
        faults += [f"{name} now requires {entry}" for entry in required if entry not in old]
    return faults


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_the_released_surface_stays():
    today = surface()
    assert [fault for release in RELEASES for fault in broken(release["surface"], today)] == []


def test_objects_that_a_release_pickled_still_work():
    held = pickle.loads((DATA / "released-b23ff5e.pickle").read_bytes())  # made from simulated data
    model, expected = held["formula"], held["expected"]
    assert str(model).splitlines()[:2] == expected["text"].splitlines()[:2]
    forecast = model.forecast(expected["past"], 0.1 * np.arange(200), expected["u"])
    np.testing.assert_allclose(forecast.ravel(), expected["forecast"], atol=1e-3)
    assert set(model.parameter_errors()) == {"k", "g", "c", "b"}
    assert "S + I + R" in repr(held["sums"])
    assert held["written"].diffusion() == {"x": {"x": {"1": 0.5}}}
    np.testing.assert_allclose(held["generator"].eigenvalues, expected["eigenvalues"])
    assert len(held["modes"]) == len(expected["eigenvalues"])
    np.testing.assert_allclose(held["equilibria"][0].eigenvalues, model.equilibria()[0].eigenvalues, rtol=1e-6)


@pytest.mark.parametrize(
    ("today", "faults"),
    [
        ({"f": ["0 P x", "K a=1", "K b=2"], "g": []}, 0),
        ({"f": ["0 P x=None", "K a=1"]}, 0),
        ({"f": ["0 P x", "K a=2"]}, 1),
        ({"f": ["0 P x", "K a=1", "K b"]}, 1),
        ({"f": ["0 P y=0", "1 P x", "K a=1"]}, 2),
        ({}, 1),
    ],
)
def test_a_break_is_noticed(today, faults):
    assert len(broken({"f": ["0 P x", "K a=1"]}, today)) == faults


def statements(program):
    return [ast.dump(statement) for block in program for statement in ast.parse(block).body]


def in_todays_docs(program):
    """Whether one page still has all these statements in order, so that test_docs.py runs them."""
    wanted = statements(program)
    for page in pages(ROOT):
        remaining = iter(statements(blocks(page)))
        if all(statement in remaining for statement in wanted):
            return True
    return False


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
@pytest.mark.parametrize("release", RELEASES)
def test_the_released_programs_run(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in (ROOT / "examples").glob("*.csv"):
        shutil.copy(path, tmp_path)
    for name, program in release["programs"].items():
        if not in_todays_docs(program):
            exec(compile("\n".join(program), f"the released {name}", "exec"), {"__name__": "snippet"})
