"""`koopnet simulate`."""

import argparse
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.api.jumps import JumpProcess
from koopnet.api.load import load_with
from koopnet.api.model import Model
from koopnet.api.records import result_of
from koopnet.cli import console, jumps, syntax
from koopnet.cli.outputs import check_outputs
from koopnet.data.pod import leading_axes
from koopnet.data.times import factor
from koopnet.dictionary.formulas import time_name
from koopnet.dictionary.functions import Function
from koopnet.errors import BlowUpError, KoopnetError, UntimedError, listing, warn
from koopnet.memory import count_text, reserve
from koopnet.readers import read
from koopnet.readers.table import Table
from koopnet.storage.atomic import path_text, replacing
from koopnet.storage.own import Wanted
from koopnet.view.equations import verdict_line

DEFAULT_STEPS = 1000
# Times are printed to 15 digits, which hides their rounding; a step below this share of them would vanish too.
TIME_DIGITS = 15
SMALLEST_STEP = 1e-12
# A span that falls short of a whole number of steps by this share of one is that number, rounded.
ROUNDING = 1e-6
ROWS_AT_ONCE = 4096


def run(options: argparse.Namespace, issued: list[str]) -> None:
    sources = [options.model, *filter(os.path.isfile, options.x0 or []), *filter(None, [options.record])]
    check_outputs({"--output": options.output}, sources)
    model = runnable(options.model)
    if options.record is not None and not (isinstance(model, Model) and model.input_names):
        raise KoopnetError("this model has no inputs. Leave --record out, and give --x0 and --stop.")
    if isinstance(model, JumpProcess):
        _run_jumps(model, options)
    elif options.seed is not None:
        raise KoopnetError("--seed is for the random path of a jump process, and equations have none. Leave it out.")
    else:
        _run_equations(model, options, issued)


def _run_jumps(process: JumpProcess, options: argparse.Namespace) -> None:
    if options.inputs or options.stop < options.start:
        raise KoopnetError("a jump process has no --inputs, and cannot run backwards from --start to --stop")
    times = _times(options.start, options.stop, options.dt, len(process.names))
    warn(*process.warnings)
    states = process.simulate(jumps.first_state(process, options.x0), times, seed=options.seed)
    _write(options.output, process.names, times, states)


def _run_equations(model: Model, options: argparse.Namespace, issued: list[str]) -> None:
    times, u = _constant_inputs(model, options) if options.record is None else _recorded_inputs(model, options, issued)
    if options.x0 is None:
        names, x0 = result_of(model).field.names, model.linearize(u=u[0], time=times[0]).x.tolist()
        console.tell("starting at rest under the first inputs; --x0 gives another state")
    elif model.pod is not None and len(options.x0) == 1 and options.x0[0].lower().endswith(".npy"):
        names, x0 = model.names, model.pod.project(_snapshot(options.x0[0], model.pod.shape)).tolist()
    else:
        names = _given_names(model, len(options.x0))
        x0 = syntax.values(options.x0, names, "--x0")
    warn(*model.warnings)
    if (verdict := result_of(model).verdict) is not None and verdict.word != "trusted":
        console.tell(verdict_line(verdict))
    if result_of(model).diffusion is not None:
        console.tell("the model is a random process: this is the path of its drift, without noise")
    try:
        states = model.simulate(x0, times, u=u if u.size else None)
    except BlowUpError as error:
        raise KoopnetError(str(error).partition(" This error's")[0]) from None
    if model.pod is not None and (options.output or "").lower().endswith(".npy"):
        with replacing(options.output) as stream:
            np.save(stream, model.pod.reconstruct(states[:, : model.pod.rank]))
    else:
        _write(options.output, names, times, states)


def _constant_inputs(model: Model, options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    if options.inputs and not model.input_names:
        raise KoopnetError("this model has no inputs. Leave --inputs out.")
    u = syntax.values(options.inputs or [], model.input_names, "--inputs")
    step = result_of(model).field.step or None if options.dt is None else options.dt
    return _times(options.start, options.stop, step, len(model.dictionary.names)), np.array([u])


def _recorded_inputs(model: Model, options: argparse.Namespace, issued: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The times in the model's unit, and the inputs. The file need not hold any of the model's variables."""
    reading = {"columns": options.inputs or model.input_names, "start": options.start or None, "stop": options.stop}
    table = read_for(model, options.record, reading | {"dt": options.dt}, issued, inputs_only=True)
    if len(table.x) > 1 or not np.isfinite(table.x[0]).all():
        raise KoopnetError(f"--record needs one run without missing inputs, and {options.record} is not that")
    return table.t[0] * factor(table.time_unit, model.time_unit), table.x[0]


def read_for(
    model: Model, files: Any, reading: dict[str, Any], issued: list[str], *, inputs_only: bool = False
) -> Table:
    """Read a record and tell what it holds. The columns that were asked for stand for the model's, in their order."""
    try:
        table = read(files, **reading)
    except UntimedError:
        if not model.discrete:
            raise
        reading["dt"] = result_of(model).field.step
        table = read(files, **reading)
    console.describe(table, issued)
    names, inputs = (model.input_names, ()) if inputs_only else (model.names, model.input_names)
    if not table.names or {*table.names, *table.input_names} == {*names, *inputs}:
        return (
            table if not inputs_only else replace(table, x=[x[:, list(map(table.names.index, names))] for x in table.x])
        )
    if (len(table.names), len(table.input_names)) != (len(names), len(inputs)):
        raise KoopnetError(f"name one column for each of {listing([*names, *inputs])}, with --columns and --inputs")
    units = {
        new: table.units[old]
        for old, new in zip(table.names + table.input_names, names + inputs, strict=True)
        if old in table.units
    }
    return replace(table, names=names, input_names=inputs, units=units)


def _write(output: str | None, names: Sequence[str], times: np.ndarray, states: np.ndarray) -> None:
    if output is None:
        for block in _csv(names, times, states):
            console.result(block)
    else:
        with replacing(output) as stream:
            stream.writelines(f"{block}\n".encode(errors="replace") for block in _csv(names, times, states))


def runnable(path: str) -> Model | JumpProcess:
    """The model in a file, unless it cannot be run from the command line."""

    def refuse(wanted: Wanted) -> Function:
        raise KoopnetError(
            f"{path} uses your own function {wanted.name!r}, and a model file holds no code. Simulate it in Python, "
            "after passing the basis to koopnet.load."
        )

    if not isinstance(found := load_with(path_text(path), refuse), Model | JumpProcess):
        raise KoopnetError(
            f"{path} holds a generator and no fitted equations. Save a model with `koopnet fit --save`, or call the "
            "generator's predict() in Python."
        )
    return found


def _snapshot(path: str, shape: tuple[int, ...]) -> np.ndarray:
    """The snapshot in a file, or the last of several."""
    try:
        array = np.load(path_text(path), mmap_mode="r", allow_pickle=False)
    except Exception as error:  # a damaged header fails in the tokenizer, the dtype or the map
        raise KoopnetError(f"--x0: cannot read {path} ({error})") from error
    if not isinstance(array, np.ndarray) or not array.size or (axes := leading_axes(array.shape, shape)) is None:
        raise KoopnetError(f"--x0: {path} holds no snapshot of the field's shape, {shape}")
    return array[(-1,) * len(axes)]


def _given_names(model: Model, count: int) -> tuple[str, ...]:
    """The full state or the measured variables, whichever has this many."""
    full = result_of(model).field.names
    if model.hidden_names and count not in (len(full), len(model.names)):
        raise KoopnetError(
            f"--x0 needs one value for each of {listing(full, 12)}, or for the measured {listing(model.names, 12)} "
            f"alone, but has {count}"
        )
    return full if count == len(full) else model.names


def _times(start: float, stop: float, dt: float | None, width: int) -> np.ndarray:
    """From start towards stop, which is included if a whole number of steps reaches it."""
    span = abs(stop - start)
    if not 0 < span < math.inf:
        raise KoopnetError(f"there is no span of time from --start {start:g} to --stop {stop:g}. Change --stop.")
    step = span / DEFAULT_STEPS if dt is None else dt
    if not 0 < step <= span * (1 + ROUNDING):
        raise KoopnetError(f"--dt must be positive and at most the span, {span:g}, but is {step:g}")
    if step < SMALLEST_STEP * max(abs(start), abs(stop)):
        raise KoopnetError(f"a step of {step:g} is lost in the rounding of times this large. Use a larger --dt.")
    rows = math.floor(span / step + ROUNDING) + 1
    reserve(rows * (2 * width + 4), f"{count_text(rows)} rows", "Use a larger --dt or an earlier --stop.")
    return start + math.copysign(step, stop - start) * np.arange(rows)


def _csv(names: Sequence[str], times: np.ndarray, states: np.ndarray) -> Iterator[str]:
    """Blocks of lines. States have the fewest digits that give the floats back exactly."""
    spelled = repr if states.dtype != object else lambda value: _cell(value) if isinstance(value, str) else repr(value)
    yield ",".join(map(_cell, [time_name(names), *names]))
    for first in range(0, len(times), ROWS_AT_ONCE):
        rows = zip(
            times[first : first + ROWS_AT_ONCE].tolist(), states[first : first + ROWS_AT_ONCE].tolist(), strict=True
        )
        yield "\n".join(f"{t:.{TIME_DIGITS}g},{','.join(map(spelled, row))}" for t, row in rows)


def _cell(name: str) -> str:
    """A spreadsheet runs a cell that starts with =, +, - or @, even in quotes; an apostrophe keeps it text."""
    if re.match(r"\s*[=+\-@]|[\t\r]", name):
        name = f"'{name}"
    return name if re.fullmatch(r"\w+", name) else '"' + name.replace('"', '""') + '"'
