"""Equations that conserve the sums which the data keep exactly, so that no terms cancel through those."""

from dataclasses import replace

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.fitted.result import Invariant, Result
from koopnet.identify.candidate import Matched, Refined
from koopnet.identify.compare import Choice
from koopnet.identify.initial.starts import Starts
from koopnet.identify.nonlinear.choosing import with_other_terms
from koopnet.identify.states.relations import exact_invariants
from koopnet.identify.task import Task
from koopnet.identify.terms.refinement import search
from koopnet.identify.validation import Plan
from koopnet.statespace.model.constraints import Sums, independent
from koopnet.statespace.model.exact_sums import exact_sums, holds


def under_exact_sums(task: Task, plain: Choice | None, plan: Plan) -> Choice | None:
    """None if there are no such sums, or if `plain`, which knows nothing of them, is exact and no less sparse."""
    found = plain.model.found if plain else None
    if task.restricted or task.trace.exhausted or isinstance(found, Matched):
        return None
    weights, terms = exact_sums(task.data), [task.dictionary.state_term(i) for i in range(task.data.states)]
    if not len(weights) or (task.data.discrete and not all(terms)):
        return None
    relations = () if task.data.discrete else tuple(exact_invariants(task))
    if len(relations) == len(weights) and np.count_nonzero(weights, axis=1).max() == 2:
        return None  # one quantity in two units, which is better fitted once
    carried = {term: i for i, term in enumerate(terms) if term and task.data.discrete}
    if found and found.fit.exact and not Sums(weights, carried).owed(found.theta.entries, 1e-6):
        return None
    task.trace.note("sums that the data keep exactly", str(len(weights)))
    summed = replace(task, knowledge={**task.knowledge, "conserve": weights})
    choice = with_other_terms(summed, search(Starts(summed.problem())), plan)
    if not isinstance(own := choice.model.found, Refined):
        return None
    if found and found.fit.exact:
        return choice if own.fit.exact and len(own.theta) <= len(found.theta) else None
    used = {v for _, term in own.theta.keys for v in task.dictionary.variables(term)}
    implied = tuple(relation for relation in relations if relation.column not in used)
    gone = {relation.column for relation in implied}
    library = tuple(tuple(term for term in row if not gone & task.dictionary.variables(term)) for row in own.library)
    return replace(choice, model=replace(choice.model, found=replace(own, library=library)), implied=implied)


def invariants(task: Task, choice: Choice, result: Result, smoothed: np.ndarray) -> tuple[Invariant, ...]:
    """The user's sums and the data's own, each with its totals: from the data if exact, else from the estimates."""
    data, given = task.data, task.knowledge.get("conserve")
    if given is not None:
        _check(given, result, choice.model.data.at(smoothed[:, : choice.model.data.states]))
    found = [row for row in exact_sums(data) if np.count_nonzero(row) > 2 or not row[list(result.relations)].any()]
    weights = np.array([*(() if given is None else given), *found]).reshape(-1, data.states)
    weights, stated = weights[independent(weights.T)], []
    for row, exact in zip(weights, holds(data, weights), strict=True):
        states, run = (data.values, data.run) if exact else (smoothed[:, : data.states], choice.model.data.run)
        parts = states[:, row != 0] * row[row != 0]
        known = np.isfinite(parts).all(axis=1)
        runs = np.unique(run[known], return_inverse=True)[1]
        totals = np.bincount(runs, parts[known].sum(axis=1)) / np.bincount(runs)
        digits = (6 if exact else 3) - int(np.floor(np.log10(np.abs(parts[known]).max(initial=1e-300))))
        low, high = (round(float(total), digits) + 0.0 for total in (totals.min(), totals.max()))
        stated.append(Invariant({i: float(row[i]) for i in np.flatnonzero(row).tolist()}, low, high))
    return tuple(stated)


def _check(weights: np.ndarray, result: Result, points: np.ndarray) -> None:
    """Terms that the user wrote may hide an imbalance from the constraints, which only compare like terms."""
    field, points, d = result.field, points[:: len(points) // 100 + 1], weights.shape[1]
    rates, before = field(points)[:, :d], points[:, :d] * bool(field.step)
    drift, sizes = np.abs((rates - before) @ weights.T), (np.abs(rates) + np.abs(before)) @ np.abs(weights.T)
    if (drift > 1e-6 * sizes.max(axis=0)).any():
        raise KoopnetError("equations of this form do not conserve the sums. Change them, or leave conserve= out.")
