"""Diagnostics for maps: a test of whether a map fits data that no flow does, and the wording of a map's warnings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from koopnet.fitted.diagnostics import Diagnostic
from koopnet.identify.initial.starts import Starts
from koopnet.identify.request.task import Task
from koopnet.statespace.trace import Trace

# Rows that are this many standard deviations apart show no path between them.
JUMP = 0.8
# A map's one-step error must be below this fraction of the flow's, and of the standard deviation.
CLOSER = 0.35
# The test costs one regression, which is only cheap in few variables.
MOST_STATES = 10


def like_a_map(task: Task, flow_error: float) -> Iterator[Diagnostic]:
    """Warn if a map predicts far better than the flow, whose shortest forecasts have the error `flow_error`."""
    data = task.data
    even = np.ptp(data.durations[data.steps]) < 0.1 * data.usual_step
    if data.kind != "flow" or not even or data.states > MOST_STATES or not data.measured.all():
        return
    if data.move(1).max() > JUMP and not task.trace.stopped and len(data.steps) > 10 * data.states:
        posed = replace(task, data=replace(data, kind="map"), trace=Trace())
        match = Starts(posed.problem()).first[1]
        # A column that mostly repeats one value has a typical error of zero under any map, but not a small mean error.
        if (error := match.typical) < CLOSER * min(flow_error, 1.0) and np.std(match.step_residuals) < 2 * CLOSER:
            yield Diagnostic.of("like_a_map", share=max(error, 0.01))


def in_steps(message: str, names: Sequence[str]) -> str:
    """Reword a warning for a map, with each equation called x[k+1] instead of x'."""
    return re.sub(rf"(?<!\S)({'|'.join(map(re.escape, names))})'", r"\1[k+1]", message)
