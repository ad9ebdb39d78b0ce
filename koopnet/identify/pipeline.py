"""From runs to a result: lay out the data, search for equations, and report on the best."""

from koopnet.data.runs import Runs
from koopnet.errors import warn
from koopnet.fitted.result import Result
from koopnet.identify.linear.search import LinearSearch, applies
from koopnet.identify.report.assembly import Assembly
from koopnet.identify.request.specification import Specification
from koopnet.identify.request.task import Task
from koopnet.identify.stages import search
from koopnet.memory import reserve
from koopnet.statespace import budget
from koopnet.statespace.trace import Trace

# Snapshots that cannot be used are worth a warning if they are this share of the others.
NOTABLE_LOSS = 0.02


def identify(runs: Runs, spec: Specification, trace: Trace) -> tuple[Result, Runs]:
    """Return the equations of these runs, and the runs from which their generator should be estimated."""
    rows, steps = budget.search_rows(len(runs.names)), sum(run.steps for run in runs.runs)
    floats = min(rows, steps) * (2 * sum(spec.dictionary.shape) + 12 * len(runs.names))  # the bases, and copies
    reserve(floats, f"laying out {len(runs.names):,} variables", "Pass fewer snapshots, or a smaller dictionary.")
    task = Task.of(spec, runs, rows, trace)
    if lost := task.data.lost:
        trace.note("snapshots left out", str(len(lost)))
    if len(lost) > NOTABLE_LOSS * len(task.data.values):
        warn(
            f"the fit leaves out {len(lost)} of the snapshots, the first at t = {lost[0]:.6g}. A gap or "
            "a missing input parts them from all others, or their run has no value at all of some variable."
        )
    linear = LinearSearch(task) if applies(task) else None
    best = search(task, linear)
    trace.note("result", best.method)
    result = (assembly := Assembly(best, linear)).result()
    return result, assembly.runs_for_generator(result)
