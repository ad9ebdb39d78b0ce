"""From runs to equations: the steps of a deterministic fit, in order."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from koopnet.data.runs import Run, Runs
from koopnet.dictionary.product import Dictionary
from koopnet.dictionary.reading import Formula
from koopnet.dynamics.inputs import Interpolation
from koopnet.errors import warn
from koopnet.fitted.diagnostics import Diagnostic
from koopnet.fitted.result import Result
from koopnet.identify.candidate import Matched, Refined
from koopnet.identify.compare import Choice
from koopnet.identify.formulas.fit import fit_formula
from koopnet.identify.formulas.report import Estimated, reworded
from koopnet.identify.lengthening import affordable_rows, on_more_rows
from koopnet.identify.report.assembly import Assembly
from koopnet.identify.report.maps import in_steps, like_a_map
from koopnet.identify.report.verdict import judge
from koopnet.identify.stages import choose
from koopnet.identify.states.conserved import invariants
from koopnet.identify.states.relations import differences, without_rounding_noise
from koopnet.identify.task import Task
from koopnet.memory import reserve
from koopnet.statespace import budget
from koopnet.statespace.data.observations import NEGLIGIBLE_NOISE, Observations
from koopnet.statespace.data.sampling import observe
from koopnet.statespace.trace import Trace

# Snapshots that cannot be used are worth a warning if they are this share of the others.
NOTABLE_LOSS = 0.02


def identify(
    runs: Runs,
    dictionary: Dictionary,
    top_degree: int,
    knowledge: Mapping[str, Any],
    hidden: int | None,
    interpolation: str | None,
    trace: Trace,
    formula: Formula | None = None,
    *,
    widening: bool = False,
) -> tuple[Result, Runs]:
    """The equations of total degree up to `top_degree`, and the runs for their generator.

    `knowledge` holds the keywords of `prior`. With `widening`, terms beyond the dictionary may be added.
    """

    def observed(rows: int) -> tuple[Observations, list[int]]:
        data, zeroed = without_rounding_noise(observe(runs, dictionary, rows, any_angle=widening and formula is None))
        return data.with_inputs([Interpolation(interpolation or "held")] * len(runs.input_names)), zeroed

    sampled, steps = budget.search_rows(len(runs.names)), sum(run.steps for run in runs.runs)
    floats = min(sampled, steps) * (2 * sum(dictionary.shape) + 12 * len(runs.names))  # the bases, and working copies
    reserve(floats, f"laying out {len(runs.names):,} variables", "Pass fewer snapshots, or a smaller dictionary.")
    data, zeroed = observed(sampled)
    _tell_of_lost(data, trace)
    placed = dictionary.placed(data.points)
    placed.factors(data.points)  # refuses a basis that is not defined on these data
    task = Task(data, placed, top_degree, knowledge, interpolation, trace, widening)
    with trace.stage("", budget.SEARCH_WORK):
        choice = choose(task, hidden) if formula is None else fit_formula(task, formula)
        more = min(budget.rows(len(runs.names)), steps)
        if more > sampled and (more := affordable_rows(task, choice, more)) > sampled:
            trace.note("the data are explained", f"fitting {more} rows")
            data, zeroed = observed(more)
            task = replace(task, data=data)
            choice = on_more_rows(task, choice) if formula is None else fit_formula(task, formula)
    task = task if formula is None else choice.task
    task.trace.note("result", choice.model.found.method)
    own = (assembly := Assembly(task, choice)).own
    doubts = own.diagnostics + [
        Diagnostic.of("loose_relation", name=task.names[each.column], share=each.residual)
        for each in choice.relations
        if not each.tight
    ]
    if task.data.kind == "flow" and (doubts or len(own.theta) > 2 * task.data.states):
        doubts = [*islice(differences(task), 1), *doubts]
    if doubts:
        doubts = [*like_a_map(task, choice.model.validation.overall[0]), *doubts]
    doubts = choice.doubted(doubts) if isinstance(choice, Estimated) else doubts
    verdict, doubts = judge(choice.model, own.noise, doubts, restricted=task.restricted or hidden is not None)

    result, points = assembly.result(float(np.median(runs.runs[0].intervals()[:1000])))
    if isinstance(choice, Estimated):
        result, doubts = choice.reported(result, assembly), list(map(reworded, doubts))
    elif result.field.dictionary.atoms:  # which no keyword but equations= can name
        formula_of = "the law's form as equations="
        doubts = [each.advising(knowledge=formula_of, narrowing=f"give {formula_of}") for each in doubts]
    relations = {**{column: {} for column in zeroed}, **result.relations}
    relations |= {each.column: each.polynomial for each in choice.implied}
    result = replace(result, invariants=invariants(task, choice, result, points))
    result = replace(result, relations=relations, trace=tuple(trace.lines)).judged(verdict, doubts)
    if runs.step:
        result = replace(result, warnings=tuple(in_steps(text, result.field.names) for text in result.warnings))
    if runs.rates:
        return replace(result, noise=own.noise / task.data.usual_step), runs
    return result, _smoothed_runs(choice, result, points) if result.hidden or _biased(choice, result) else runs


def _tell_of_lost(data: Observations, trace: Trace) -> None:
    if not data.lost:
        return
    trace.note("snapshots left out", str(len(data.lost)))
    if len(data.lost) > NOTABLE_LOSS * len(data.values):
        warn(
            f"the fit leaves out {len(data.lost)} of the snapshots, the first at t = {data.lost[0]:.6g}. A gap or "
            "a missing input parts them from all others, or their run has no value at all of some variable."
        )


def _feedthrough(result: Result) -> np.ndarray:
    """(inputs, states): the multiple of each input that each sensor adds."""
    field = result.field
    inputs = [((field.states + k, 1),) for k in range(field.inputs)]
    gains = [[result.sensors.get(i, {}).get(term, 0.0) for i in range(field.states)] for term in inputs]
    return np.reshape(gains, (field.inputs, field.states))


def _biased(choice: Choice, result: Result) -> bool:
    """Whether noise or the inputs would bias the generator of the raw data, and the smoothed states can be believed."""
    found, data = choice.model.found, choice.model.data
    noisy = isinstance(found, Refined) and (np.sqrt(found.fit.variances[0]) > NEGLIGIBLE_NOISE * data.move(1)).any()
    noisy = noisy or (isinstance(found, Matched) and found.refinement is not None)
    driven = any(how != Interpolation() for how in result.interpolation) or _feedthrough(result).any()
    return bool(noisy or driven) and result.verdict is not None and result.verdict.word != "failed"


def _smoothed_runs(choice: Choice, result: Result, points: np.ndarray) -> Runs:
    """Each step as a pair, as it would be read with the inputs held at their means over it."""
    data, d = choice.model.found.problem.data, result.field.states
    inputs = data.input_means[data.steps]
    starts, ends = (
        points[rows, :d] + (inputs - points[rows, d:]) @ _feedthrough(result) for rows in (data.steps, data.steps + 1)
    )
    run = Run(starts, data.durations[data.steps], ends, inputs, gaps=False)
    return Runs((run,), result.field.names, result.field.input_names)
