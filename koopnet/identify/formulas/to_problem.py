"""From the user's formula to a problem: its terms have fixed weights, and its unknowns are the constants in them."""

from dataclasses import replace

import numpy as np

from koopnet.dictionary.design import Formula
from koopnet.dictionary.expansion import Terms, expanded
from koopnet.dictionary.expressions import FUNCTIONS
from koopnet.dictionary.terms import ATOM
from koopnet.dynamics.field import Field
from koopnet.errors import KoopnetError, listing
from koopnet.identify.request.formula import filtered_first_values
from koopnet.identify.request.task import Task
from koopnet.statespace.data.sampling import interpolated, unwrap
from koopnet.statespace.model.measurement import FirstState
from koopnet.statespace.model.parameters import as_entries
from koopnet.statespace.model.prior import Prior


def with_formula_states(task: Task, formula: Formula) -> Task:
    """Add the formula's hidden states (as NaN columns) and initial values to the task, and unwrap its angles."""
    data, d = task.data, task.data.states
    more = len(formula.states) - d
    terms = Terms(dictionary := task.with_states([task.spec.hidden_basis] * more, formula.states[d:]))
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
    known = np.zeros(values.shape, dtype=bool)
    times, initial = (
        np.zeros(len(values)) if data.times is None else data.times,
        filtered_first_values(formula, measured),
    )
    for i, time, _ in initial:
        known[:, i] = (data.position == 0) & (np.abs(times - time) < 1e-3 * data.usual_step)
    data = replace(
        data,
        values=values,
        points=points,
        profile=np.ones_like(values),
        wrapped=tuple(sorted(wrapped)),
        first=FirstState({event.state: event.amount for event in initial}),
        known=known if known.any() else None,
    )
    return replace(task, data=data, dictionary=dictionary)


def _shifts(formula: Formula) -> set[int]:
    """Return the unknowns in exponents, and those that are added inside a function, like a phase or a threshold."""
    found: set[int] = set()
    for node in (node for side in formula.sides for node in side.nodes()):
        if node.kind == "power":
            found |= node.parts[1].constants
        elif node.kind in FUNCTIONS:
            summands = (part for inner in node.nodes() if inner.kind == "sum" for part in inner.parts)
            found |= {k for part in summands if not part.has("variable", "time") for k in part.constants}
    return found


def prior_of(known: Prior, formula: Formula) -> Prior:
    """Add the formula to the prior. Only equations with "+ ..." get candidate terms, and not those already written."""
    terms, given = Terms(known.dictionary), known.parameters({}).weights
    entries = terms.entries(dict(enumerate(map(expanded, formula.sides))))
    atoms, closed = terms.dictionary.atoms, set(range(known.states)) - formula.open
    bare = {(i, tuple((v, k) for v, k in term if v != ATOM or atoms[k].has("variable", "time"))) for i, term in entries}
    for i, term in bare & given.keys():
        raise KoopnetError(
            f"{terms.dictionary.label(term)} is both fixed and written in the equation of {formula.states[i]}"
        )
    prior = replace(
        known,
        dictionary=terms.dictionary,
        fixed=as_entries(entries | given),
        allowed={**known.allowed, **{i: [] for i in closed}},
        patterns={i: own for i, own in known.patterns.items() if i not in closed},
        forbidden=known.forbidden | bare,
        named={k: unknown.name for k, unknown in enumerate(formula.unknowns)},
        scales=frozenset(range(len(formula.unknowns))) - _shifts(formula),
        bounds={k: (unknown.low, unknown.high) for k, unknown in enumerate(formula.unknowns)},
    )
    for i in np.flatnonzero(prior.limits < 0).tolist():
        raise KoopnetError(
            f"the equation of {formula.states[i]} already has more terms than max_terms={known.max_terms}"
        )
    return prior
