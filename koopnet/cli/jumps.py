"""Jump processes on the command line: `fit --jumps`, and what `show` and `simulate` do with their files."""

import argparse
import json
import math
from collections.abc import Sequence
from typing import Any

from koopnet.api.jumps import JumpProcess, fit_snapshots, process_of
from koopnet.cli import console
from koopnet.errors import KoopnetError, listing
from koopnet.jumps.rules import rule_lines
from koopnet.jumps.snapshots import Coder
from koopnet.readers.columns.sheet import Options

# The flags of `fit` that go with --jumps, besides those for reading.
FLAGS = ("command", "version", "files", "jumps", "json", "save", "seed", "progress")


def fit(options: argparse.Namespace, reading: dict[str, Any], issued: list[str]) -> JumpProcess:
    given = (key for key, value in vars(options).items() if value is not None and value is not False)
    if foreign := [f"--{key.replace('_', '-')}" for key in given if key not in (*FLAGS, *reading) or key == "inputs"]:
        raise KoopnetError(f"--jumps fits no equations, so it does not go with {listing(foreign)}. Leave one out.")
    if options.dt is not None and options.dt <= 0:
        raise KoopnetError(f"--dt must be positive, not {options.dt:g}")
    coder = Coder()
    choices: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value for key, value in reading.items()
    }
    if choices.pop("replicates", False) or len(choices.get("run", ())) > 1:
        raise KoopnetError("--jumps takes one column for --run, and no --replicates")
    choices["run"] = next(iter(choices.get("run", ())), None)
    table = coder.read(options.files, Options(**choices))
    console.describe(table, issued)
    return fit_snapshots(coder.snapshots(coder.runs(table)), options.seed or 0, options.progress)


def printed(process: JumpProcess, issued: Sequence[str], *, as_json: bool) -> str:
    """All the rules and the verdict; or one object whose keys are always the same."""
    record = process_of(process)
    if not as_json:
        return "\n".join(rule_lines(record, len(record.rules)))
    likelihood = record.fit.log_likelihood if record.fit else math.nan
    report = {
        "variables": process.names,
        "states": process.states,
        "rules": [{"jump": jump, "rate": rate} for jump, rate in record.rules],
        "parameters": record.fit and process.parameters(),
        "parameter_errors": record.fit and process.parameter_errors(),
        "log_likelihood": None if math.isnan(likelihood) else likelihood,
        "time_unit": process.time_unit,
        "verdict": process.verdict,
        "diagnostics": process.diagnostics,
        "warnings": list(dict.fromkeys([*issued, *process.warnings])),
    }
    return json.dumps(report, indent=2)


def first_state(process: JumpProcess, words: Sequence[str]) -> list[Any]:
    """The state in --x0: a value for each variable in order, or NAME=VALUE in any order."""
    if len(words) != len(process.names):
        raise KoopnetError(f"--x0 needs one value for each of {listing(process.names, 12)}, but has {len(words)}")
    named = {name.strip(): value.strip() for name, _, value in (word.partition("=") for word in words)}
    texts = [named[name] for name in process.names] if named.keys() == set(process.names) else words
    return [{str(s): s for s in own}.get(text, text) for text, own in zip(texts, process.states.values(), strict=True)]
