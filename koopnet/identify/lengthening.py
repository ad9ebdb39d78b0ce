"""From the rows that were searched to the whole record: the equations found are refined, not searched for again."""

from dataclasses import replace

from koopnet.identify.candidate import Refined
from koopnet.identify.compare import Choice, finished
from koopnet.identify.initial.first_fit import restarted
from koopnet.identify.initial.starts import Starts
from koopnet.identify.stages import choose
from koopnet.identify.task import Task
from koopnet.identify.terms.refinement import continued
from koopnet.identify.terms.selection import select
from koopnet.identify.validation import Plan
from koopnet.statespace.inference.likelihood import Likelihood
from koopnet.statespace.inference.optimise import optimise

# A refinement and its cross-validation take about as much work as this many linearisations.
PASSES = 30


def affordable_rows(task: Task, choice: Choice, most: int) -> int:
    """The rows that the work left allows; 0 unless equations of the task's own states leave only noise."""
    trace, own = task.trace, choice.order == task.data.states == choice.task.data.states
    if not (own and choice.explains) or trace.exhausted:
        return 0
    found, before = choice.model.refined, trace.work
    found.likelihood.linearized(replace(found.fit, around=None))
    each = (trace.work - before + 1) / len(found.fit.states)
    return int(min(most, trace.left / (PASSES * each)))


def on_more_rows(task: Task, choice: Choice) -> Choice:
    """The choice for `task`, which has more rows. They may show weaker terms, or something that the sample missed."""
    found = choice.model.refined
    with task.trace.stage(f"refining on {len(task.data.values):,} rows"):
        if not task.data.measured.all():  # states that were never measured need first estimates
            return choose(task, None)
        sample = found.problem.data
        data = (
            replace(task.data, derived=sample.derived)
            .with_inputs(sample.interpolation)
            .with_growth(sample.growth, task.data.levels)
        )
        likelihood = Likelihood(problem := replace(found.problem, data=data))
        fit = optimise(likelihood, restarted(data, found.fit))
        if sample.laws:  # the fitted states are better levels than the noisy data
            likelihood = Likelihood(problem := replace(problem, data=data.with_growth(sample.growth, fit.states)))
            fit = optimise(likelihood, fit)
        found = Refined(likelihood, select(likelihood, fit, found.library), found.library, found.method).noted()
        return replace(choice, task=task, model=finished(continued(found, Starts(problem)), Plan.of(data)))
