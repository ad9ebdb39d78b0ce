"""What every stage of a fit works on, and the trace that it leaves."""

from collections.abc import Callable
from dataclasses import dataclass, field

from koopnet.identify.observations import Observations
from koopnet.identify.parameters import Entries
from koopnet.identify.prior import Prior
from koopnet.identify.step import Step


@dataclass
class Trace:
    """What was tried, a line each, and the `work` that it took. `tick` tells the progress bar."""

    tick: Callable[[], object] = lambda: None
    lines: list[str] = field(default_factory=list)
    work: float = 0.0

    def spend(self, work: float) -> None:
        self.work += work

    def note(self, what: str, outcome: str) -> None:
        self.lines.append(f"{what}: {outcome}")
        self.tick()


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the kind of dynamics, and the candidates up to total degree `top_degree`.

    `sensors` are first estimates of any direct feedthrough.
    """

    data: Observations
    step: Step
    prior: Prior
    top_degree: int
    trace: Trace = field(default_factory=Trace)
    choose_interpolation: bool = False
    sensors: Entries = field(default_factory=dict)
