"""Whether data that no flow fits come from a map."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from koopnet.identify.diagnostics import Diagnostic
from koopnet.identify.starts import Starts
from koopnet.identify.structure import Task
from koopnet.identify.trace import Trace

# Rows that are this many standard deviations apart show no path between them.
JUMP = 0.8
# A map must miss the next row by less than this share of the flow's miss, and of the spread.
CLOSER = 0.35
# The test costs one regression, which is only cheap in few variables.
MOST_STATES = 10


def like_a_map(task: Task, flow_miss: float) -> Iterator[Diagnostic]:
    """`flow_miss` is the error of the flow's shortest forecasts, in standard deviations."""
    data = task.data
    even = np.ptp(data.durations[data.steps]) < 0.1 * data.usual_step
    if data.kind != "flow" or not even or data.states > MOST_STATES or not data.measured.all():
        return
    if data.move(1).max() > JUMP and not task.trace.stopped and len(data.steps) > 10 * data.states:
        posed = replace(task, data=replace(data, kind="map"), trace=Trace())
        if (miss := Starts(posed.problem()).first[1].typical) < CLOSER * min(flow_miss, 1.0):
            yield Diagnostic.of("like_a_map", share=max(miss, 0.01))
