"""Reading the user's formula, and checking it against the data."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.data.runs import Runs
from koopnet.dictionary.design import Event, Formula
from koopnet.dictionary.expansion import expanded
from koopnet.dictionary.parsing import Source
from koopnet.dictionary.reading import Reader
from koopnet.dictionary.statements import STEP, blanked
from koopnet.errors import KoopnetError, listing

# The search for initial estimates differentiates by each unknown in turn.
MOST_UNKNOWNS = 100


def is_map(text: Any) -> bool:
    """Whether a formula gives next values, which settles how its data are read."""
    return isinstance(text, str) and bool(re.search(rf"{STEP}\+\s*1\s*\]\s*=", blanked(Source(text))))


def read_formula(text: Any, runs: Runs) -> Formula:
    """Read a formula, and refuse one that cannot be fitted to these runs."""
    if not isinstance(text, str):
        raise KoopnetError(f"""equations must be text, such as "s' = -V*s/(K + s)", not {type(text).__name__}""")
    formula = Reader(text, runs.names, runs.input_names).formula()
    stated = {k: runs.limits[name] for k, name in enumerate(runs.names) if name in runs.limits and not formula.open}
    formula = replace(formula, limits=stated | dict(formula.limits))
    if runs.step and not formula.discrete:
        raise KoopnetError(f"discrete=True asks for a map, so write next values, as in {runs.names[0]}[k+1] =")
    for name, (_, at) in formula.unused.items():
        raise formula.source.error(at, f"no equation uses {name}. If this is its rate, write {name}' =")
    if len(formula.unknowns) > MOST_UNKNOWNS:
        raise KoopnetError(f"the equations have {len(formula.unknowns)} unknowns, and the limit is {MOST_UNKNOWNS}")
    present = {k for side in formula.expressions for _, own in expanded(side) for f, _ in own for k in f.constants}
    for unknown in (unknown for k, unknown in enumerate(formula.unknowns) if k not in present):
        raise formula.source.error(unknown.at, f"{unknown.name} cancels out, so it cannot be fitted")
    columns = set(range(len(runs.names)))
    idle = sorted(set(range(len(formula.states))) - formula.drivers(columns))
    if idle and (lacking := sorted(columns - formula.stated)):
        raise KoopnetError(
            f"{listing(formula.states[i] for i in idle)} has an equation but no column, while the column "
            f"{listing(formula.states[i] for i in lacking)} has no equation. Use the names of the data: "
            f"{listing(runs.names, 12)}."
        )
    return formula


def filtered_first_values(formula: Formula, measured: np.ndarray) -> list[Event]:
    """List the first values that a state-space fit can hold: numbers, for states that are not `measured`."""
    return [event for event in formula.initial if event.amount.kind == "number" and not measured[event.state]]


def classical_only(formula: Formula, runs: Runs, noise: Any) -> str:
    """Name something that only the classical fit takes, or return "" if nothing of that kind is asked for."""
    measured = np.zeros(len(formula.states), dtype=bool)
    for i in {event.state for event in formula.initial if event.state < len(runs.names)}:
        measured[i] = any(np.isfinite(np.asarray(run.x[:], dtype=float)[:, i]).any() for run in runs.runs)
    starts = np.array([0.0 if run.y is not None else run.times()[0] for run in runs.runs])
    slack = 1e-3 * max((float(np.median(run.intervals()[:1000])) for run in runs.runs if run.steps), default=0.0)
    early = any(np.abs(starts - event.time).min() > slack for event in formula.initial)
    asked = {
        "noise=": noise is not None,
        "an observation equation": formula.outputs,
        "a dose": formula.doses,
        "each(…)": formula.varies,
        "a bound between unknowns": formula.orders,
        "a limit of detection": formula.limits,
        "a first value that is measured or not a number": len(filtered_first_values(formula, measured))
        < len(formula.initial),
        "a first value at a time when no run starts": early,
        "a single row in each run": not any(run.steps for run in runs.runs),
    }
    return next((what for what, used in asked.items() if used), "")
