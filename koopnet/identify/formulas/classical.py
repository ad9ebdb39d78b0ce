"""The fit of a formula: least squares on its solution, and a state-space fit only where the data demand one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from koopnet.data.runs import Run, Runs
from koopnet.dictionary.design import Formula
from koopnet.dynamics.inputs import KINDS, Interpolation
from koopnet.errors import KoopnetError
from koopnet.experiments.experiment import Experiment
from koopnet.experiments.residuals import NEGLIGIBLE, findings, outliers
from koopnet.fitted.result import Result
from koopnet.fitted.smoothing import smoothed
from koopnet.identify.formulas.judgement import USELESS_PATTERN, judged
from koopnet.identify.formulas.minima import HORIZONS, Minima
from koopnet.identify.formulas.to_experiment import experiment_of, known_zeros, unsuitable
from koopnet.identify.formulas.to_result import result_of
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
# Another law of noise or of the inputs, and process error, are taken if they lower the deviance by this much.
OTHER_LAW, PROCESS_ERROR = 8.0, 15.0
PROCESS_NOTE = (
    "the data demand process error, so the constants come from a Kalman filter and not from one solution. "
    'Pass noise="constant" for the classical fit'
)


def fit_formula(runs: Runs, spec: Specification, trace: Trace, filtering: Filtering) -> tuple[Result, Runs]:
    """Return the fit of a formula, and the runs from which its generator should be estimated."""
    formula = spec.formula
    assert formula is not None
    rows = [len(run.x) for run in runs.runs]
    required = bool(classical_only(formula, runs, spec.noise))
    if formula.open or runs.rates or any(run.y is not None for run in runs.runs):
        return filtering(runs, spec, trace)
    large = sum(rows) * len(runs.names) > MOST_VALUES or len(rows) * len(formula.states) > MOST_PARAMETERS
    if not required and (large or any(np.isnan(np.asarray(run.u[:])).any() for run in runs.runs)):
        return filtering(runs, spec, trace)
    minima, filtered = Minima(experiment := experiment_of(runs, spec), trace), None
    varying = any(np.ptp(experiment.inputs[own], axis=0).any() for own in experiment.runs)
    plain = _plain(formula)
    short = plain is None or (max(rows) <= SHORT_RUN and len(formula.states) <= FEW_STATES)
    with trace.stage("least squares", budget.SEARCH_WORK / (1 if plain is None else 3)):
        minima.explore(range(0 if not short else len(HORIZONS) if plain is None else 2))
    steps = sum(rows) - len(rows)
    close = minima.best is not None and findings(minima.best).size < 0.5
    enough = (short and required) or (close and (steps < FEWEST_STEPS or (minima.settled and minima.explains)))
    if plain is not None and not trace.stopped and (varying or formula.discrete or not enough):
        try:
            filtered = filtering(_averaged(runs), replace(spec, formula=plain, hidden=None), trace)
        except KoopnetError as error:  # such as runs that lack a column, which the classical fit takes
            trace.skip("the state-space fit", str(error))
    with trace.attempt(budget.SEARCH_WORK / (1 if required else 5)):
        if filtered is not None:
            minima = _seeded(minima, *filtered)
        worthwhile = required or max(rows) <= 4 * SHORT_RUN or filtered is None
        if plain is not None and worthwhile and not (minima.settled or (minima.explains and not short)):
            minima.explore(range(2 * short, len(HORIZONS)))
        minima.exchange()
        if minima.best is not None:
            minima = _with_likeliest_noise(minima, spec, search_inputs=varying and filtered is None)
    if filtered is not None and not required and (note := _demanded(minima, filtered[0], steps)) is not None:
        return replace(
            filtered[0], notes=(*filtered[0].notes, *filter(None, [note])), trace=tuple(trace.lines)
        ), filtered[1]
    if minima.best is None:
        raise KoopnetError(
            "the equations cannot be integrated over these times for any values of the unknowns that were tried. "
            'Check them, and give guesses, as in "K ~ 2".'
        )
    estimates, verdict, doubts = judged(minima, inflate=spec.noise is None)
    trace.note("result", "least squares on the solution")
    result, smoothed = result_of(estimates, spec)
    exact = findings(estimates).size < NEGLIGIBLE and not (required or result.hidden or varying)
    return replace(result.judged(verdict, doubts), trace=tuple(trace.lines)), runs if exact else smoothed


def _plain(formula: Formula) -> Formula | None:
    """Return the formula without what the state-space fit cannot say, or None if too little would be left."""
    if formula.outputs or formula.doses or formula.varies:
        return None
    if any(event.amount.kind != "number" for event in formula.initial):
        in_sides = set().union(*(side.constants for side in formula.sides))
        if len(in_sides) < len(formula.unknowns):
            return None
    return replace(formula, orders=(), limits={})


def _averaged(runs: Runs) -> Runs:
    """Return the runs with the mean of any replicates, and without those of one row."""

    def averaged(run: Run) -> Run:
        if run.intervals().all():
            return run
        times, first, group = np.unique(run.t, return_index=True, return_inverse=True)
        sums, counts = (
            np.array([np.bincount(group, c) for c in own.T]).T for own in (np.nan_to_num(run.x), run.x == run.x)
        )
        return replace(run, x=sums / counts, t=times, u=run.u[first])

    return replace(runs, runs=tuple(run for run in map(averaged, runs.runs) if run.steps))


def _seeded(minima: Minima, filtered: Result, _: Runs) -> Minima:
    """Start the classical fit from the constants, the first states and the inputs' interpolation of a filtered one."""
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
    minima.follow(start)
    if not minima.explains:
        minima.follow(start, HORIZONS[3])
    return minima


def _demanded(minima: Minima, filtered: Result, steps: int) -> str | None:
    """Say in a note why the state-space fit is to be taken, or return None if the classical fit is."""
    assert filtered.record is not None and filtered.verdict is not None
    noise, process = filtered.record.variances
    note = PROCESS_NOTE if (process > 1e-4 * noise).any() and process.max() > NEGLIGIBLE**2 else ""
    if minima.best is None:
        return note
    found, failed = findings(minima.best), filtered.verdict.word == "failed"
    gain = minima.best.deviance + 2 * filtered.evidence.log_likelihood if filtered.evidence else np.inf
    if not gain > PROCESS_ERROR or found.size < NEGLIGIBLE:
        return "" if any(how.dead_time for how in filtered.interpolation) and not failed else None
    evident = filtered.field.step or (steps >= FEWEST_STEPS and found.systematic)
    if failed:  # as it is for a random process, whose constants are still better so
        return note if evident and found.size > USELESS_PATTERN else None
    return (
        note if evident or found.size > USELESS_PATTERN or (filtered.verdict.word == "trusted" and not note) else None
    )


def _with_likeliest_noise(minima: Minima, spec: Specification, *, search_inputs: bool) -> Minima:
    """Settle what the user has left open: how the inputs run, the law of the noise, and which values are outliers."""
    for kind in KINDS[1:] if search_inputs and spec.interpolation is None else ():
        how = (Interpolation(kind),) * len(minima.experiment.how)
        minima = _likelier(minima, replace(minima.experiment, how=how), f"inputs that are {kind}")
    minima = _pooled(minima)
    for _ in range(3 if spec.noise is None else 0):
        constant = minima
        for law in ("relative", "counts") if _grows(minima) else ():
            if (other := _under(constant.experiment, law)) is not None:
                minima = _likelier(minima, other, f"{law} noise", OTHER_LAW if minima is constant else 0.0)
        assert minima.best is not None
        if not len(found := outliers(minima.best)):
            break
        left_out = map(tuple, np.transpose(minima.experiment.seen)[found].tolist())
        other = replace(constant.experiment, ignored=(*constant.experiment.ignored, *left_out))
        (cleaned := minima.on(other)).explore(range(1))
        if cleaned.best is None or findings(cleaned.best).systematic:  # then they were the worst of a misfit
            break
        minima = cleaned
    return _dispersed(minima)


def _likelier(minima: Minima, other: Experiment, what: str, margin: float = OTHER_LAW) -> Minima:
    """Fit a variant of the experiment, and take it if it is likelier by the margin on the values that both use."""
    found, best = minima.on(other), minima.best
    if found.best is None or best is None:
        return minima
    ignored = tuple({*other.ignored, *minima.experiment.ignored})
    before, after = (
        replace(own, experiment=replace(own.experiment, ignored=ignored)).deviance for own in (best, found.best)
    )
    minima.trace.note(what, f"the deviance changes by {after - before:+.1f}")
    # Under a misfit, a law of noise can gain merely by giving little weight to the values that are missed most.
    patterned = other.laws != minima.experiment.laws and findings(found.best).systematic
    return found if after < before - margin and not patterned else minima


def _grows(minima: Minima) -> bool:
    """Say whether the residuals are larger, on the whole, where the prediction is."""
    assert minima.best is not None
    experiment, squares = minima.experiment, minima.best.linear.weighted.residuals[0] ** 2
    levels = minima.best.states[experiment.seen] / np.abs(minima.best.states).mean(axis=0)[experiment.seen[1]]
    return bool(findings(minima.best).size > NEGLIGIBLE and squares @ (levels - 1) > 0.05 * squares.sum())


def _under(experiment: Experiment, law: str) -> Experiment | None:
    """Return the experiment with this law of noise for each column that can have it, or None if none can."""
    other = replace(experiment, laws=(law,) * len(experiment.laws))
    other = replace(other, ignored=known_zeros(other))
    able = ~unsuitable(other).any(axis=0) & np.isin(range(len(other.laws)), other.columns)
    if law == "counts":
        able &= (np.nan_to_num(other.values) % 1 == 0).all(axis=0)
    other = replace(experiment, laws=tuple(np.where(able, law, "constant").tolist()))
    return replace(other, ignored=known_zeros(other)) if able.any() else None


def _pooled(minima: Minima) -> Minima:
    """Let a column share the variance of the longest if the parameters can fit it perfectly, which would leave none."""
    best, experiment = minima.best, minima.experiment
    assert best is not None
    labels = (
        np.array(experiment.groups)[experiment.seen[1]] @ experiment.noise.members / experiment.noise.members.sum(0)
    )
    free = ~experiment.noise.known
    if free.sum() < 2 or not (used := free & (best.freedoms < 1)).any():
        return minima
    largest = int(labels[np.argmax(np.where(free, best.freedoms, -1))].round())
    groups = tuple(largest if group in labels[used].round() else group for group in experiment.groups)
    other = minima.on(replace(experiment, groups=groups)) if groups != experiment.groups else None
    return minima if other is None or other.best is None else _pooled(other)


def _dispersed(minima: Minima) -> Minima:
    """Give counts a variance of their own if they scatter more than Poisson's law allows."""
    experiment = minima.experiment
    if minima.best is None or -1 not in experiment.groups or not findings(minima.best).too_large:
        return minima
    other = minima.on(replace(experiment, groups=tuple(i if g < 0 else g for i, g in enumerate(experiment.groups))))
    return minima if other.best is None else other
