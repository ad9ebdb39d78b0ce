"""Every released name, parameter and flag stays, and the programs in the released docs still run."""

import ast
import json
from pathlib import Path

import pytest
from surface import blocks, pages, surface

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests" / "data" / "released.json").read_text(encoding="utf-8"))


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
    assert broken(RELEASED["surface"], surface()) == []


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
def test_the_released_programs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, program in RELEASED["programs"].items():
        if not in_todays_docs(program):
            exec(compile("\n".join(program), f"the released {name}", "exec"), {"__name__": "snippet"})
