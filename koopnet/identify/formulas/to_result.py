"""From the estimates of a classical fit to a `Result`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.data.runs import Run, Runs
from koopnet.dictionary.expansion import Terms, expanded
from koopnet.dictionary.expressions import Expression, constant, number, product, total
from koopnet.dictionary.notation import PLAIN
from koopnet.dynamics.field import Field
from koopnet.errors import listing
from koopnet.experiments.estimates import Estimates
from koopnet.fitted.outputs import with_outputs
from koopnet.fitted.parametric import Parametric
from koopnet.fitted.result import Evidence, Invariant, Parameter, Record, Result
from koopnet.identify.request.specification import Specification
from koopnet.statespace.model.measurement import Growth

# How the variance of each law of noise grows with the signal.
POWERS = {"constant": 0, "counts": 1, "relative": 2}


def result_of(estimates: Estimates, spec: Specification) -> tuple[Result, Runs]:
    """Return the result without a verdict, and the steps of the solution, from which to estimate the generator."""
    experiment, formula, states = estimates.experiment, estimates.experiment.formula, np.nan_to_num(estimates.states)
    courses, (parametric, flat) = experiment.courses, _parametric(estimates, spec)
    values, errors = estimates.measured([*estimates.quantities.values()])
    listed = zip(estimates.quantities, values.tolist(), errors.tolist(), strict=True)
    late = [(name, how.dead_time) for name, how in zip(formula.inputs, experiment.how, strict=True) if how.dead_time]
    timing = zip(late, estimates.dead_time_errors.tolist(), strict=True)
    scale = np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), 1.0)
    steps = np.flatnonzero((np.diff(experiment.times) > 0) & (np.diff(experiment.run) == 0))
    durations, powers = np.diff(experiment.times)[steps], np.array([POWERS[law] for law in experiment.laws])
    levels = np.mean(np.abs(states) ** powers, axis=0) ** (1 / powers.clip(1)) + 1e-300
    noise = estimates.levels * levels ** (powers / 2)
    extremes = [*states.argmin(axis=0), *states.argmax(axis=0)][:100]
    rows = np.unique([*extremes, *np.linspace(0, len(states) - 1, 200 - len(extremes)).astype(int)])
    record = Record(
        states[rows],
        experiment.inputs[rows] + experiment.inputs.mean(axis=0) - experiment.inputs[rows].mean(axis=0),
        float(np.median(durations)) if len(steps) else 1.0,
        np.sqrt(np.sum((np.diff(states, axis=0)[steps] / scale) ** 2, axis=0) / max(len(steps), 1)),
        np.maximum((noise / scale) ** 2, 1e-20) * [[1.0], [1e-6]],
        tuple(
            Growth(int(p), 0.01 * level, level) if p else Growth()
            for p, level in zip(powers, levels.tolist(), strict=True)
        ),
    )
    unknown = len(estimates.values) + len(late) + int(np.sum(~experiment.noise.known))
    result = Result(
        parametric.field(),
        parametric.weight_errors(flat),
        noise,
        scale,
        hidden=tuple(i for i in range(len(formula.states)) if i not in experiment.columns),
        interpolation=experiment.how,
        record=record,
        parameters=tuple(Parameter(*own) for own in listed if np.isfinite(own[1]))
        + tuple(Parameter(f"dead time of {name}", value, error) for (name, value), error in timing),
        invariants=tuple(_invariants(estimates, spec)),
        parametric=parametric,
        evidence=Evidence(-estimates.deviance / 2, unknown, len(experiment.seen[0])),
        notes=tuple(_notes(estimates)),
        estimates=estimates,
    )
    events = np.isin(np.arange(len(courses.times)), courses.event_nodes).cumsum()[courses.rows]
    smooth = events[steps] == events[steps + 1]  # a step with a dose in it says nothing of the generator
    inputs, steps = (
        (courses.intervals.inputs[courses.rows, :-1] @ (1 / np.arange(1, courses.intervals.inputs.shape[2] + 1))),
        steps[smooth],
    )
    pairs = Run(states[steps], durations[smooth], states[steps + 1], inputs[steps], gaps=False)
    return with_outputs(result, parametric.observed()), Runs(
        (pairs,), formula.states, formula.inputs, step=experiment.step
    )


def _parametric(estimates: Estimates, spec: Specification) -> tuple[Parametric, np.ndarray]:
    """Return the equations in the parameters, and their flat directions. A constant of each run stands as its mean."""
    experiment = estimates.experiment

    def mean(node: Expression) -> Expression:
        if node.kind != "constant":
            return node
        own = np.unique(experiment.index[:, node.index])
        return product(number(1 / len(own)), total(*map(constant, own)))

    formula, terms = experiment.formula.mapped(lambda own: own.mapped(mean)), Terms(spec.dictionary)
    entries = terms.entries(
        {i: expanded(side, estimates.values) for i, side in enumerate(formula.sides) if i not in formula.outputs}
    )
    equations = replace(Field.of(terms.dictionary, len(formula.states), entries), step=experiment.step)
    fixed, errors = (len(equations.entries()), 0), estimates.parameter_errors
    spread, flat = (np.pad(own, (fixed, (0, 0))) for own in (estimates.spread, estimates.linear.flat))
    undetermined = np.pad(np.isinf(errors), fixed)
    named = experiment.constant_of < len(formula.unknowns)
    names = tuple(name * bool(own) for name, own in zip(experiment.names, named, strict=True))
    return Parametric(equations, estimates.values, names, spread, undetermined, formula.outputs or None), flat


def _invariants(estimates: Estimates, spec: Specification) -> Iterator[Invariant]:
    experiment = estimates.experiment
    for own in spec.knowledge.sums if not experiment.formula.doses else ():
        weights = {experiment.formula.states.index(name): weight for name, weight in own.items()}
        totals = estimates.states[:, list(weights)] @ list(weights.values())
        yield Invariant(weights, *(float(f"{end:.4g}") for end in (totals.min(), totals.max())))


def _notes(estimates: Estimates) -> Iterator[str]:
    """Say what the equations alone do not: the method, the first values, the doses and the limits of detection."""
    experiment, formula = estimates.experiment, estimates.experiment.formula
    unknowns, variables = [own.name for own in formula.unknowns], formula.states + formula.inputs
    yield f"one solution for each run was fitted, without process error; log likelihood {-estimates.deviance / 2:.2f}"
    errors = estimates.parameter_errors
    firsts = [
        f"{variables[i]}({time:g}) = {PLAIN.formula(amount, variables, unknowns)}"
        for i, time, amount in formula.initial
    ]
    for p in np.flatnonzero(experiment.constant_of >= len(unknowns)):
        error = f" ± {errors[p]:.2g}" if np.isfinite(errors[p]) else " (not determined)"
        firsts.append(f"{experiment.names[p]} = {PLAIN.number(estimates.values[p])}{error}")
    doses = [
        f"{variables[i]}({time:g}) += {PLAIN.formula(amount, variables, unknowns)}" for i, time, amount in formula.doses
    ]
    yield from (f"{what} {listing(own, 10)}" for what, own in (("first values", firsts), ("doses", doses)) if own)
    if each := [own.name for own in formula.unknowns if own.each and len(experiment.runs) > 1]:
        yield f"the equations have the mean of {listing(each)} over the runs"
    if count := int(experiment.noise.censored.sum()):
        yield f"{count} of the values are only known to lie below the limit of detection"
    for i in (i for i in experiment.columns if experiment.laws[i] == "counts" and experiment.groups[i] >= 0):
        yield f"the variance of {variables[i]} is {estimates.levels[i] ** 2:.2g} times that of Poisson counts"
