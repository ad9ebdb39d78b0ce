"""The stage that refines the equations on more rows of a long record than the search used."""

from collections.abc import Callable
from dataclasses import replace

from koopnet.identify.candidates.candidate import Advance, Candidate, Phase
from koopnet.identify.initial.first_fit import restarted
from koopnet.identify.request.task import Task
from koopnet.identify.terms.selection import select
from koopnet.statespace import budget
from koopnet.statespace.inference.likelihood import Likelihood
from koopnet.statespace.inference.optimise import optimise

# A refinement and its cross-validation take about as much work as this many linearisations.
PASSES = 30


def _most_rows(task: Task) -> int:
    return min(budget.rows(len(task.runs.names)), sum(run.steps for run in task.runs.runs))


def obstacle(candidate: Candidate) -> str | None:
    task = candidate.task
    if _most_rows(task) <= task.rows:
        return "all that the budget allows were searched"
    if candidate.data.states != len(task.runs.names) or task.relations:
        return "the states are not the columns"
    return None if candidate.complete else "they would not remove the misfit"


def on_more_rows(advance: Advance, start: Callable[[Task], Candidate], candidate: Candidate) -> Candidate:
    """Fit as many rows as the remaining work allows. They may show weaker terms, or what the sample lacked."""
    sample, trace, before = candidate.data, candidate.task.trace, candidate.task.trace.work
    candidate.likelihood.linearized(replace(candidate.fit, around=None))
    each = (trace.work - before + 1) / len(sample.values)
    if (rows := int(min(_most_rows(candidate.task), trace.left / (PASSES * each)))) <= candidate.task.rows:
        trace.skip("more rows", "too little work is left")
        return candidate
    trace.note("the data are explained", f"fitting {rows} rows")
    task = Task.of(candidate.task.spec, candidate.task.runs, rows, trace)
    task = replace(task, dictionary=candidate.task.dictionary, as_given=candidate.task.as_given)
    if task.spec.formula or not sample.measured.all():  # hidden states and formulas need a new start on these rows
        return advance(start(task), *(phase for phase in Phase if phase is not Phase.ROWS))
    data = replace(task.data, derived=sample.derived).with_inputs(sample.interpolation)
    data = data.with_growth(sample.growth, task.data.levels)
    likelihood = Likelihood(problem := replace(candidate.problem, data=data))
    fit = optimise(likelihood, restarted(data, candidate.fit))
    if any(law.power for law in sample.growth):  # the fitted states are better levels than the noisy data
        likelihood = Likelihood(replace(problem, data=data.with_growth(sample.growth, fit.states)))
        fit = optimise(likelihood, fit)
    fit = select(likelihood, fit, candidate.library)
    found = Candidate(task, likelihood, fit, candidate.library, candidate.method, implied=candidate.implied)
    return advance(found.noted(), Phase.TERMS, Phase.FREE_RUNS)
