"""From the user's formula, runs and `noise=` to the experiment of a classical fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.checks import by_name, real_array
from koopnet.data.parts import parts_of
from koopnet.data.runs import Run, Runs
from koopnet.dictionary.curves import turns
from koopnet.dictionary.design import Formula
from koopnet.dynamics.inputs import Interpolation
from koopnet.errors import KoopnetError, listing
from koopnet.experiments.experiment import Experiment
from koopnet.experiments.noise import LAWS
from koopnet.identify.request.formula import classical_only
from koopnet.identify.request.specification import Specification
from koopnet.statespace.data.sampling import unwrap


def experiment_of(runs: Runs, spec: Specification) -> Experiment:
    """Lay out all rows of the runs, and refuse a design or a noise that does not agree with them."""
    formula, d = spec.formula, len(runs.names)
    assert formula is not None
    # A formula that only gives hidden states a number at the start of some runs says nothing of runs that start later.
    if len({own.times()[0] for own in runs.runs}) > 1 and not classical_only(formula, runs, None):
        formula = replace(formula, first_rows_only=True)
    run = np.repeat(np.arange(len(runs.runs)), [len(own.x) for own in runs.runs])
    values = np.vstack([np.asarray(own.x[:], dtype=float) for own in runs.runs])
    if not (columns := np.flatnonzero(np.isfinite(values).any(axis=0)).tolist()):
        raise KoopnetError("x has no values at all: every entry is NaN")
    for i in set(formula.outputs) - set(columns):
        raise KoopnetError(f"{runs.names[i]} has an observation equation, but no values at all")
    for i in set(columns) - set(formula.outputs):
        inside = any(i in side.variables for side in formula.sides)
        if inside and not formula.discrete and all(turns(own, i) == 0 for own in formula.expressions):
            unwrap(values[:, i], run)
    laws, deviations = _noise(spec.noise, runs, values)
    more = len(formula.states) - d
    experiment = Experiment(
        formula,
        run,
        np.concatenate([own.times() for own in runs.runs]),
        np.pad(values, ((0, 0), (0, more)), constant_values=np.nan),
        np.vstack([_inputs(own, runs, k) for k, own in enumerate(runs.runs)]),
        (Interpolation(spec.interpolation or "held"),) * len(runs.input_names),
        (*laws, *["constant"] * more),
        np.pad(deviations, ((0, 0), (0, more)), constant_values=np.nan),
        tuple(-1 if law == "counts" else i for i, law in enumerate([*laws, *["constant"] * more])),
        tuple(columns),
        runs.step,
    )
    _check_design(experiment, formula)
    experiment = replace(experiment, ignored=known_zeros(experiment))
    for row, i in np.argwhere(unsuitable(experiment))[:1]:
        place = f"run {run[row] + 1}, " * (len(runs.runs) > 1) + f"t = {experiment.times[row]:.6g}"
        needs = "positive values" if laws[i] == "relative" else "values that are not negative"
        raise KoopnetError(
            f"{place}: {runs.names[i]} is {values[row, i]:.6g}, and noise={laws[i]!r} needs {needs}. Mark it as "
            f"missing with NaN, or add its limit of detection to the formula, as in limit({runs.names[i]}) = 0.05."
        )
    return experiment


def known_zeros(experiment: Experiment) -> tuple[tuple[int, int], ...]:
    """List the zeros that relative noise cannot weigh, and that the formula gives for any values, as before a dose."""
    zeros = (experiment.values == 0) & np.equal(experiment.laws, "relative")
    if zeros.any():
        zeros &= experiment.states(np.linspace(0.7, 1.3, len(experiment.names)).clip(*experiment.bounds)) == 0
    return (*experiment.ignored, *((row, i) for row, i in np.argwhere(zeros).tolist()))


def unsuitable(experiment: Experiment) -> np.ndarray:
    """Say for each value whether its law of noise cannot give it."""
    limits = [experiment.formula.limits.get(i, -np.inf) for i in range(len(experiment.laws))]
    values, laws = np.maximum(experiment.values, limits), np.array(experiment.laws)
    return ((laws == "relative") & (values <= 0)) | ((laws == "counts") & (values < 0))


def _check_design(experiment: Experiment, formula: Formula) -> None:
    starts, firsts = experiment.courses.starts, [experiment.times[rows.start] for rows in experiment.runs]
    for state, time, _ in formula.initial:
        if not np.isclose(starts, time, rtol=0, atol=1e-5 * np.ptp(experiment.times)).any():
            name = formula.states[state]
            raise KoopnetError(
                f"{name} is given at the time {time:g}, when no run starts: the first row is at {firsts[0]:.10g}. "
                "First values share one time, at or before the first row. A later change is a dose, written with +=."
            )
    for state, time, _ in formula.doses:
        if time < min(starts) - 1e-5 * np.ptp(experiment.times):
            raise KoopnetError(
                f"the dose of {formula.states[state]} at the time {time:g} comes before the first values, at "
                f"{min(starts):g}. Give those at an earlier time."
            )


def _inputs(run: Run, runs: Runs, k: int) -> np.ndarray:
    """Return a run's inputs. One that has the same value wherever it is given, as a dose has, has it throughout."""
    inputs = np.array(run.u[:], dtype=float)
    for name, column in zip(runs.input_names, inputs.T, strict=True):
        if (missing := np.isnan(column)).any():
            if len(np.unique(column[~missing])) != 1:
                raise KoopnetError(f"run {k + 1}, row {missing.argmax()}: the input {name} is missing. Fill it in.")
            column[:] = np.nanmax(column)
    return inputs


def _noise(noise: Any, runs: Runs, values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return each column's law, and the standard deviation of each value, which is NaN unless it is given."""
    names, laws, deviations = runs.names, ["constant"] * len(runs.names), np.full(values.shape, np.nan)
    if isinstance(noise, Mapping):
        if strangers := [name for name in noise if name not in names]:
            raise KoopnetError(f"noise= names {listing(strangers)}, but the variables are {listing(names)}")
        parts = [([names.index(name)], own) for name, own in noise.items()]
    else:
        parts = [] if noise is None else [(list(range(len(names))), noise)]
    for columns, own in parts:
        if not isinstance(own, str):
            deviations[:, columns] = given = _deviations(own, runs, [names[i] for i in columns])
            for row, k in np.argwhere(np.isfinite(values[:, columns]) & ~((given > 0) & (given < np.inf)))[:1]:
                raise KoopnetError(
                    f"noise= gives {names[columns[k]]} a standard deviation of {given[row, k]:g} in row {row}. "
                    "Each measured value needs a positive one."
                )
        elif own not in LAWS:
            raise KoopnetError(f"noise must be one of {listing(map(repr, LAWS))}, or standard deviations, not {own!r}")
        for i in columns if isinstance(own, str) else ():
            laws[i] = own
    return laws, np.where(np.isfinite(values), deviations, np.nan)


def _deviations(given: Any, runs: Runs, names: list[str]) -> np.ndarray:
    """Turn a number, one for each column, or arrays shaped like x into (rows, columns)."""
    lengths = [len(run.x) for run in runs.runs]
    if isinstance(given, bool):
        raise KoopnetError(f"noise must be one of {listing(map(repr, LAWS))}, or standard deviations, not {given!r}")
    parts = [real_array(by_name(part, names, "noise"), "noise").astype(float) for part in parts_of(given, "noise")]
    if len(parts) == 1 and parts[0].shape in ((), (len(names),)):
        return np.broadcast_to(parts[0], (sum(lengths), len(names)))
    if len(parts) == 1:  # for a long table, or the same for each run
        parts = np.split(parts[0], np.cumsum(lengths)[:-1]) if len(parts[0]) == sum(lengths) else parts * len(lengths)
    shaped = [part[:, None] if part.ndim == 1 else part for part in parts]
    if [part.shape for part in shaped] != [(length, len(names)) for length in lengths]:
        raise KoopnetError(
            f"noise= must be shaped like x, {listing([(length, len(names)) for length in lengths], 3)}, "
            f"and has the shape {listing([part.shape for part in parts], 3)}"
        )
    return np.vstack(shaped)
