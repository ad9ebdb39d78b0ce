"""From the user's formula to a problem: its terms have fixed weights, and its unknowns are the constants in them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.data.runs import Runs
from koopnet.dictionary.bases import Monomials
from koopnet.dictionary.expansion import Terms, expanded
from koopnet.dictionary.expressions import FUNCTIONS
from koopnet.dictionary.parsing import Source
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.reading import Formula, Reader
from koopnet.dictionary.statements import STEP, blanked
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError, listing
from koopnet.identify.task import Task
from koopnet.statespace.data.observations import Observations
from koopnet.statespace.data.sampling import interpolated, unwrap
from koopnet.statespace.model.prior import Prior, prior

# The search for initial estimates differentiates by each unknown in turn.
MOST_UNKNOWNS = 100
# The keywords of `fit` that say which terms "+ ..." may add.
FOR_THE_REST = ("dictionary", "allow", "forbid", "graph", "threshold")
# A known initial value counts as a measurement with this share of the variance of the others.
KNOWN = 1e-4
_INSTEAD = {
    "fixed": "Write the known weights in the equations.",
    "hidden": "A state that has an equation and no column is hidden.",
}


def is_map(text: Any) -> bool:
    """Whether a formula gives next values, which settles how its data are read."""
    return isinstance(text, str) and bool(re.search(rf"{STEP}\+\s*1\s*\]\s*=", blanked(Source(text))))


def formula_for(text: Any, runs: Runs, keywords: Mapping[str, Any]) -> Formula:
    """The formula, checked against the data and against the other `keywords` of the fit."""
    if not isinstance(text, str):
        raise KoopnetError(f"""equations must be text, such as "s' = -V*s/(K + s)", not {type(text).__name__}""")
    formula = Reader(text, runs.names, runs.input_names).formula()
    if runs.step and not formula.discrete:
        raise KoopnetError(f"discrete=True asks for a map, so write next values, as in {runs.names[0]}[k+1] =")
    for keyword in (keyword for keyword, value in keywords.items() if value is not None):
        if keyword not in FOR_THE_REST:
            raise KoopnetError(f"{keyword}= cannot go with equations=. {_INSTEAD.get(keyword, 'Leave one out.')}")
        if not formula.open:
            raise KoopnetError(f'{keyword}= shapes the terms that are searched for, and no equation ends in "+ ..."')
    for name, (_, at) in formula.unused.items():
        raise formula.source.error(at, f"no equation uses {name}. If this is its rate, write {name}' =")
    if len(formula.unknowns) > MOST_UNKNOWNS:
        raise KoopnetError(f"the equations have {len(formula.unknowns)} unknowns, and the limit is {MOST_UNKNOWNS}")
    present = {k for side in formula.sides for _, own in expanded(side) for factor, _ in own for k in factor.constants}
    for unknown in (unknown for k, unknown in enumerate(formula.unknowns) if k not in present):
        raise formula.source.error(unknown.at, f"{unknown.name} cancels out, so it cannot be fitted")
    columns = set(range(len(runs.names)))
    idle = sorted(set(range(len(formula.states))) - drivers(formula, columns))
    if idle and (lacking := sorted(columns - formula.stated)):
        raise KoopnetError(
            f"{listing(formula.states[i] for i in idle)} has an equation but no column, while the column "
            f"{listing(formula.states[i] for i in lacking)} has no equation. Use the names of the data: "
            f"{listing(runs.names, 12)}."
        )
    return formula


def drivers(formula: Formula, states: set[int]) -> set[int]:
    """These states, and those whose written terms reach them."""
    while more := {v for i in states for v in formula.sides[i].variables if v < len(formula.states)} - states:
        states = states | more
    return states


def widened(task: Task, formula: Formula) -> Task:
    """The task with a column of NaN for each further state, with known initial values, and with angles unwrapped."""
    data, given, d = task.data, task.dictionary, task.data.states
    more = len(formula.states) - d
    bases = [*given.bases[:d], *[Monomials(min(task.top_degree, 5))] * more, *given.bases[d:]]
    terms = Terms(Dictionary(bases, formula.states + formula.inputs))
    entries = terms.entries(dict(enumerate(map(expanded, formula.sides))))
    if terms.dictionary.timed and data.times is None:
        raise KoopnetError("the equations depend on time, and lone pairs have none. Pass whole runs with their times.")
    values = np.pad(data.values, ((0, 0), (0, more)), constant_values=np.nan)
    if not (measured := np.isfinite(values).any(axis=0)).all() and data.usual_run <= 2:
        names = listing(formula.states[i] for i in np.flatnonzero(~measured))
        raise KoopnetError(f"{names} was not measured, and lone pairs cannot show it. Pass longer runs.")
    angles = Field.of(terms.dictionary, d + more, entries).angles()
    wrapped = {*data.wrapped, *(i for i in angles if measured[i] and unwrap(values[:, i], data.run))}
    points = np.hstack([interpolated(values, data.durations, data.run), data.points[:, d:]])
    profile = np.ones_like(values)
    for i, rows in _initial_rows(formula, data, measured).items():
        values[rows, i], profile[rows, i] = formula.initial[i][1], KNOWN
    data = replace(
        data,
        values=values,
        points=points,
        profile=profile,
        wrapped=tuple(sorted(wrapped)),
        started=tuple(formula.initial),
    )
    return replace(task, data=data, dictionary=Dictionary(bases, terms.dictionary.names))


def _initial_rows(formula: Formula, data: Observations, measured: np.ndarray) -> dict[int, np.ndarray]:
    found = {}
    for i, (time, _) in formula.initial.items():
        name, times = formula.states[i], np.zeros(len(data.values)) if data.times is None else data.times
        if measured[i]:
            raise KoopnetError(f"{name} is measured, so its first value is estimated with the rest. Leave it out.")
        found[i] = np.flatnonzero((data.position == 0) & (np.abs(times - time) < 1e-3 * data.usual_step))
        if not len(found[i]):
            raise KoopnetError(
                f"{name} is given at the time {time:g}, when no run starts. The first has its first value at "
                f"{times[0]:.10g}. If the experiment began at {time:g}, add a row there with the values that you know, "
                f"such as 0 before a dose. Otherwise leave {name} to be estimated."
            )
    return found


def _shifts(formula: Formula) -> set[int]:
    """The unknowns in exponents, and those that are added inside a function, as a phase or a threshold is."""
    found: set[int] = set()
    for node in (node for side in formula.sides for node in side.nodes()):
        if node.kind == "power":
            found |= node.parts[1].constants
        elif node.kind in FUNCTIONS:
            summands = (part for inner in node.nodes() if inner.kind == "sum" for part in inner.parts)
            found |= {k for part in summands if not part.has("variable", "time") for k in part.constants}
    return found


def prior_of(task: Task, formula: Formula) -> Prior:
    """A finished equation has no candidates, and an open one all but the terms that it has."""
    d, terms = len(formula.states), Terms(task.dictionary)
    entries = terms.entries(dict(enumerate(map(expanded, formula.sides))))
    known, atoms = prior(task.dictionary, d, task.data.wrapped, **task.knowledge), terms.dictionary.atoms
    bare = {(i, tuple((v, k) for v, k in term if v != ATOM or atoms[k].has("variable", "time"))) for i, term in entries}
    return replace(
        known,
        dictionary=terms.dictionary,
        fixed=entries,
        allowed={**known.allowed, **{i: [] for i in range(d) if i not in formula.open}},
        forbidden=known.forbidden | bare,
        restricted=True,
        named={k: unknown.name for k, unknown in enumerate(formula.unknowns)},
        scales=frozenset(range(len(formula.unknowns))) - _shifts(formula),
        bounds={k: (unknown.low, unknown.high) for k, unknown in enumerate(formula.unknowns)},
    )
