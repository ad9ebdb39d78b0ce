"""Block-oriented models: a linear model with nonlinearity in the places where engineers find it.

A curve may stand at an input (a Hammerstein model), in a sensor (Wiener), between two linear blocks
(Wiener-Hammerstein) or in a loop (Lur'e). A further state may follow the velocity with hysteresis (Bouc-Wen). Each
proposal is fitted to the free run, and the best is kept for as long as that lowers the BIC.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.dictionary.expressions import UNIT, call, product, variable
from koopnet.identify.linear import orders
from koopnet.identify.linear.curves import with_curves, with_round_kink
from koopnet.identify.linear.free_run import FreeRun, fitted, pruned
from koopnet.identify.linear.modes import Modes
from koopnet.identify.linear.search import LinearSearch
from koopnet.identify.linear.series import in_series
from koopnet.identify.linear.structure import StateSpace, Structure, in_derivatives
from koopnet.identify.request.task import Task
from koopnet.statespace import budget

# The most states of the linear model that is extended, and the most extensions.
MOST_STATES, MOST_ROUNDS = 6, 8
# The structure is chosen on at most about so many rows.
SEARCH_ROWS = 3000
# In each round so many curves are tried, for so many iterations each.
TRIALS, BRIEF = 3, 0.05
# Trials are ranked with this handicap for each value that they fit, and a round must take this share off the error.
PER_VALUE, PROGRESS = 1.015, 0.04
# No part is added to reduce a systematic misfit that is much smaller than this many standard deviations.
TOLERATED = 0.005


def behind_sensor(structure: Structure, column: int, task: Task) -> Structure | None:
    """Make a column the reading of a hidden state, whose unit and zero are then set by fixing two weights."""
    name, v, width = task.names[column], structure.points.shape[1], len(task.dictionary.names)
    chain = {row for row, stem in enumerate(structure.stems(task)) if stem == name}
    driving = [(row, term) for row, term in structure.weights if row in chain and term.kind == "variable"]
    driving = [(row, term) for row, term in driving if task.data.states <= term.index < width]
    if column in structure.outputs or not driving:
        return None
    fixed = structure.fixed | {max(driving), *((row, UNIT) for row in chain if (row, UNIT) in structure.weights)}
    stem = f"q{column + 1}"
    names = tuple(stem + own[len(name) :] if width + k in chain else own for k, own in enumerate(structure.names))
    found = (
        replace(structure, names=names, fixed=fixed).renamed(column, v).with_state(stem, structure.points[:, column])
    )
    return replace(found.having({(column, variable(v)): 1.0, (column, UNIT): 0.0}), outputs=found.outputs | {column})


def with_hysteresis(structure: Structure, task: Task) -> Structure | None:
    """Add a force z' = v − β |v| z − γ v |z| to the acceleration, where v is the velocity of the one column."""
    if structure.names != (task.names[0] + "'",) or task.data.states > 1:
        return None
    row, position = structure.points.shape[1] - 1, structure.points[:, 0]
    v, z = variable(row), variable(row + 1)
    law = {v: 1.0, product(z, call("abs", v)): 0.0, product(v, call("abs", z)): 0.0}
    half = structure.weights[row, variable(0)] / 2  # at first z is the position, and takes half of the stiffness
    weights = {**structure.weights, (row, variable(0)): half, (row, z): half}
    weights[row, UNIT] += half * position.mean()
    law[z] = -structure.points[:, row].std() / position.std() / 50
    found = replace(structure, weights=weights).with_state("z", position - position.mean())
    return replace(found.having({(row + 1, term): w for term, w in law.items()}), fixed=found.fixed | {(row + 1, v)})


def _chains(structure: Structure, task: Task) -> Iterator[list[int]]:
    """Yield each state with its derivatives."""
    stems, rows = structure.stems(task), sorted({row for row, _ in structure.weights} - structure.outputs)
    for stem in dict.fromkeys(stems[row] for row in rows):
        yield [row for row in rows if stems[row] == stem]


def with_zeros(structure: Structure, chain: list[int]) -> Structure:
    """Let all that drives a chain of derivatives enter each of its equations, which gives it zeros."""
    driving = {term for row, term in structure.weights if row in chain and term.variables - set(chain)}
    return structure.having({(row, term): 0.0 for row in chain for term in sorted(driving)})


def block_models(linear: LinearSearch) -> list[FreeRun]:
    """Return block-oriented models of growing size, each of which lowers the BIC, for cross-validation to choose from.

    The structure of a long record is chosen on its longest runs, and only the last is then fitted to all rows.
    """
    task, data = linear.task, linear.data
    if linear.running is None or linear.table[:MOST_STATES][-1].error > 1.7 * linear.running.error:
        return []  # the record has more modes than these models can hold
    if len(data.values) <= 1.5 * SEARCH_ROWS:
        return _grown(linear)
    rows = np.sort(np.argsort(-np.bincount(data.run)[data.run], kind="stable")[:SEARCH_ROWS])
    part = data.taken(rows, data.durations[rows] * (np.diff(rows, append=0) == 1))
    with linear.trace.stage("", share=0.8):
        (shorter := LinearSearch(replace(task, data=part))).extend(budget.LINEAR)
        if not (found := _grown(shorter)):
            return []
    hidden = found[-1].structure.points[:, data.points.shape[1] :]
    points = np.hstack([data.points, hidden[np.minimum(np.searchsorted(rows, range(len(data.values))), len(rows) - 1)]])
    return [fitted(replace(found[-1].structure, points=points), task, lags=True)]


def _grown(linear: LinearSearch) -> list[FreeRun]:
    task, trace, fitter = linear.task, linear.trace, linear.fitter
    if (start := linear.running) is None:
        return []
    if start.order > MOST_STATES:  # distortion can pass for further modes
        start = orders.chosen(fitter, linear.table[:MOST_STATES], task.spec.interpolation)

    def written(model: Modes) -> Structure:
        return in_derivatives(StateSpace.of(model, fitter), task, model.how)

    kept = [latest := pruned(fitted(written(start), task), orders.NEGLIGIBLE)]
    if latest.error == np.inf or orders.is_white(latest.residuals):
        return []
    lagged = list(map(fitter.refined, orders.lags_for_dead_times(fitter, start)))
    bases = list(map(written, lagged))
    if task.data.points.shape[1] == 2:
        bases += in_series(task, fitter, [start, *lagged, *linear.table[1:MOST_STATES]])
    others = [with_hysteresis(written(model), task) for model in linear.table[1:2] if model.error < 0.5]
    for _ in range(MOST_ROUNDS):
        found = _extended([latest.structure, *bases], list(filter(None, others)), latest)
        if found is None or found.error > (1 - PROGRESS) * latest.error:
            break
        latest, own = found, found.structure
        kept += [found] * found.improves_on(kept[-1], TOLERATED)
        trace.note("a nonlinear model", f"{own.size} values, free run off by {found.error:.2%}")
        if orders.is_white(found.residuals) or found.error < TOLERATED or trace.exhausted:
            break
        wider = [with_zeros(own, chain) for chain in _chains(own, task)]
        late = tuple(replace(how, dead_time=how.dead_time or task.data.usual_step / 4) for how in own.how)
        bases, others = [], [each for each in (*wider, replace(own, how=late)) if each.size > own.size]
        others.append(with_round_kink(own))
    return kept[1:]


def _extended(bases: list[Structure], others: list[Structure], old: FreeRun) -> FreeRun | None:
    """Return the best fit among the `others` and the most promising curves on the `bases`, behind sensors too."""
    task, curves, firsts = old.posed.task, list[tuple[float, Structure]](), []
    bases += filter(None, [behind_sensor(base, i, task) for base in bases for i in range(task.data.states)])
    for run in (fitted(base, task, 0, lags=True) for base in bases if not task.trace.exhausted):
        loops = "v" not in run.structure.names or "v" in old.structure.names
        found = with_curves(run, loops=loops) if run.error < np.inf else []
        costs = [(error * PER_VALUE**own.size, own) for error, own in found if error < (1 - PROGRESS) * old.error]
        curves += (costs := sorted(costs, key=lambda own: own[0]))
        firsts += costs[:1]
    curves.sort(key=lambda own: own[0])
    promising = {own: None for cost, own in [*curves[:TRIALS], *firsts] if cost < 1.5 * curves[0][0]}
    proposals = [*others, *promising][: len(others) + TRIALS + 2]
    trials = [fitted(structure, task, 15, BRIEF, lags=True) for structure in proposals if not task.trace.exhausted]
    task.trace.note(
        "nonlinear parts", ", ".join(f"{run.error:.2%} with {run.structure.size}" for run in trials) or "none"
    )
    best = min(trials, key=lambda run: run.error * PER_VALUE**run.structure.size, default=old)
    return pruned(fitted(best.structure, task, lags=True), TOLERATED / 10) if best.error < old.error else None
