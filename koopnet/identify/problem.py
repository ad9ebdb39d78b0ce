"""What every stage of a fit works on, and the trace that it leaves."""

from collections.abc import Callable
from dataclasses import dataclass, field

from koopnet.identify.observations import Observations
from koopnet.identify.prior import Prior
from koopnet.identify.step import Step


@dataclass
class Trace:
    """What was tried, a line each. `tick` tells the progress bar."""

    tick: Callable[[], object] = lambda: None
    lines: list[str] = field(default_factory=list)

    def note(self, what: str, outcome: str) -> None:
        self.lines.append(f"{what}: {outcome}")
        self.tick()


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the kind of dynamics, and the candidates up to total degree `top_degree`."""

    data: Observations
    step: Step
    prior: Prior
    top_degree: int
    trace: Trace = field(default_factory=Trace)
    choose_interpolation: bool = False
