"""The fit of a formula: least squares on its solution, and a state-space fit only where the data demand one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from koopnet.data.runs import Runs, averaged
from koopnet.dictionary.design import Formula
from koopnet.dynamics.inputs import KINDS
from koopnet.errors import KoopnetError
from koopnet.experiments.residuals import NEGLIGIBLE, findings
from koopnet.fitted.result import Result
from koopnet.fitted.smoothing import smoothed
from koopnet.identify.formulas.judgement import USELESS_PATTERN, judged
from koopnet.identify.formulas.minima import HORIZONS, Minima
from koopnet.identify.formulas.to_experiment import experiment_of
from koopnet.identify.formulas.to_result import result_of
from koopnet.identify.formulas.variants import with_likeliest_inputs, with_likeliest_noise
from koopnet.identify.request.formula import classical_only
from koopnet.identify.request.specification import Specification
from koopnet.statespace import budget
from koopnet.statespace.trace import Trace

# The state-space search, which returns its result and the runs for the generator.
Filtering = Callable[[Runs, Specification, Trace], tuple[Result, Runs]]
# Beyond so many rows in a run, or so many states, the state-space search goes first and starts the classical fit.
SHORT_RUN, FEW_STATES = 60, 12
# With more values or parameters than this the classical fit is only made if it is asked for.
MOST_VALUES, MOST_PARAMETERS = 20_000, 200
# A record with fewer steps cannot tell process error from noise.
FEWEST_STEPS = 30
# Process error must lower the deviance by this much.
PROCESS_ERROR = 15.0
PROCESS_NOTE = (
    "the data demand process error, so the constants come from a Kalman filter and not from one solution. "
    'Pass noise="constant" for the classical fit'
)


def fit_formula(runs: Runs, spec: Specification, trace: Trace, filtering: Filtering) -> tuple[Result, Runs]:
    """Return the fit of a formula, and the runs from which its generator should be estimated."""
    formula, rows = spec.formula, [len(run.x) for run in runs.runs]
    assert formula is not None
    if formula.open or runs.rates or any(run.y is not None for run in runs.runs):
        return filtering(averaged(runs), spec, trace)
    replicated = any(not run.intervals().all() for run in runs.runs if not isinstance(run.t, float))
    required, steps = replicated or bool(classical_only(formula, runs, spec.noise)), sum(rows) - len(rows)
    large = sum(rows) * len(runs.names) > MOST_VALUES or len(rows) * len(formula.states) > MOST_PARAMETERS
    if not required and (large or any(np.isnan(np.asarray(run.u[:])).any() for run in runs.runs)):
        return _noted(*filtering(runs, spec, trace), trace)

    minima, plain, filtered = Minima(experiment := experiment_of(runs, spec), trace), _plain(formula), None
    varying = np.flatnonzero(np.any([np.ptp(experiment.inputs[own], axis=0) for own in experiment.runs], 0)).tolist()
    short = plain is None or (max(rows) <= SHORT_RUN and len(formula.states) <= FEW_STATES)
    with trace.attempt(budget.SEARCH_WORK / (1 if plain is None else 3)):
        minima.explore(range(0 if not short else len(HORIZONS) if plain is None else 2))
    close = minima.best is not None and findings(minima.best).size < 0.5
    enough = (short and required) or (close and (steps < FEWEST_STEPS or (minima.settled and minima.explains)))
    if plain is not None and steps and not trace.stopped and (varying or formula.discrete or not enough):
        try:
            filtered = filtering(averaged(runs), replace(spec, formula=plain, hidden=None), trace)
        except KoopnetError as error:  # such as runs that lack a column, which the classical fit takes
            trace.skip("the state-space fit", str(error))
    sound = filtered is not None and not required and not filtered[0].warnings
    with trace.attempt(budget.SEARCH_WORK / (1 if required else 5)):
        minima = minima if filtered is None else _seeded(minima, filtered[0], insist=not sound)
        worthwhile = required or filtered is None or (max(rows) <= 4 * SHORT_RUN and not sound)
        if plain is not None and worthwhile and not (minima.settled or (minima.explains and not short)):
            minima.explore(range(2 * short, len(HORIZONS)))
    with trace.attempt(budget.SEARCH_WORK / 3):
        minima.exchange()
        doubts = minima.doubts
        if minima.best is not None and varying and not formula.discrete:
            kinds = KINDS[1:] if filtered is None and spec.interpolation is None else ()
            minima = with_likeliest_inputs(minima, varying, kinds)
        if minima.best is not None:
            minima = with_likeliest_noise(minima, spec)

    if filtered is not None and not required and _is_demanded(minima, filtered[0], steps):
        return _noted(*filtered, trace)
    if minima.best is None:
        raise KoopnetError(
            "the equations cannot be integrated over these times for any values of the unknowns that were tried. "
            'Check them, and give guesses, as in "K ~ 2".'
        )
    estimates, verdict, doubts = judged(minima, doubts, inflate=spec.noise is None)
    trace.note("result", "least squares on the solution")
    result, solution = result_of(estimates, spec)
    exact = findings(estimates).size < NEGLIGIBLE and not (required or result.hidden or varying)
    return replace(result.judged(verdict, doubts), trace=tuple(trace.lines)), runs if exact else solution


def _plain(formula: Formula) -> Formula | None:
    """Return the formula without what the state-space fit cannot say, or None if too little would be left."""
    if formula.outputs or formula.doses or formula.varies:
        return None
    if any(event.amount.kind != "number" for event in formula.initial):
        in_sides = set().union(*(side.constants for side in formula.sides))
        if len(in_sides) < len(formula.unknowns):
            return None
    return replace(formula, orders=(), limits={})


def _seeded(minima: Minima, filtered: Result, *, insist: bool) -> Minima:
    """Start the classical fit from the constants, the first states and the inputs' interpolation of a filtered one.

    Unless told to `insist`, give up at once if the solution from there has nothing to do with the data, as in chaos.
    """
    experiment, parametric = minima.experiment, filtered.parametric
    assert parametric is not None and filtered.record is not None
    if filtered.interpolation != experiment.how:
        other = replace(experiment, how=filtered.interpolation)
        minima = Minima(other, minima.trace) if minima.best is None else minima.on(other)
    firsts = np.tile(filtered.record.states[0], (len(experiment.runs), 1))
    for r, rows in enumerate(experiment.runs):
        rows = rows.start + np.unique(experiment.times[rows], return_index=True)[1][:200]
        if np.isfinite(experiment.values[rows]).any() and len(rows) > 1:
            firsts[r] = smoothed(
                filtered, experiment.values[rows], experiment.times[rows], experiment.inputs[rows]
            ).states[0]
    start = minima.started(parametric.constants[None, : len(experiment.formula.unknowns)], np.nan_to_num(firsts[None]))
    errors = (minima.experiment.states(start.values[0]) - experiment.values) / experiment.spreads
    if not insist and not np.mean(errors[experiment.seen] ** 2) < USELESS_PATTERN**2:
        return minima
    minima.follow(start)
    if not minima.explains:
        minima.follow(start, HORIZONS[3])
    return minima


def _noted(filtered: Result, runs: Runs, trace: Trace) -> tuple[Result, Runs]:
    notes = (PROCESS_NOTE,) * _has_process_error(filtered)
    return replace(filtered, notes=filtered.notes + notes, trace=tuple(trace.lines)), runs


def _has_process_error(filtered: Result) -> bool:
    assert filtered.record is not None
    noise, process = filtered.record.variances
    return bool((process > 1e-4 * noise).any() and process.max() > NEGLIGIBLE**2)


def _is_demanded(minima: Minima, filtered: Result, steps: int) -> bool:
    """Say whether the state-space fit is to be taken in place of the classical one."""
    assert filtered.verdict is not None
    if minima.best is None:
        return True
    found, word = findings(minima.best), filtered.verdict.word
    if found.size < NEGLIGIBLE:
        return False
    # One solution of a chaotic map can shadow a short random record, and would claim far too small errors.
    if filtered.field.step and word != "failed" and _has_process_error(filtered):
        return True
    if filtered.evidence and not minima.best.deviance + 2 * filtered.evidence.log_likelihood > PROCESS_ERROR:
        return False
    evident, useless = steps >= FEWEST_STEPS and found.systematic, found.size > USELESS_PATTERN
    if word == "failed":  # as it is for a random process, whose constants are still better so
        return evident and useless
    return evident or useless or (word == "trusted" and not _has_process_error(filtered))
