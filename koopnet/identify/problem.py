"""What every stage of a fit works on, and the trace that it leaves."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from koopnet.identify import budget
from koopnet.identify.observations import Observations
from koopnet.identify.parameters import Entries
from koopnet.identify.prior import Prior
from koopnet.identify.step import Step


@dataclass
class Trace:
    """What was tried, a line each, and the `work` that it took, in the units of `budget`.

    Every loop of a search asks whether the trace is `exhausted` before it begins something new, and if so returns
    the best that it has. The step, the filter and the subset search `spend` for whoever calls them.

    Attributes:
        show: tells the progress bar of a step, and what is being tried.
        stopped: whether the user's time is up.
        limit: the work at which the present stage ends.
    """

    show: Callable[[str], object] = lambda what: None
    stopped: Callable[[], bool] = lambda: False
    lines: list[str] = field(default_factory=list)
    work: float = 0.0
    limit: float = budget.SEARCH_WORK
    doing: str = ""

    def spend(self, work: float) -> None:
        self.work += work

    @property
    def left(self) -> float:
        """The work that the present stage may still do."""
        return self.limit - self.work

    @property
    def exhausted(self) -> bool:
        return self.work >= self.limit or self.stopped()

    @contextmanager
    def stage(self, what: str, work: float = math.inf) -> Iterator[None]:
        """Show `what` on the progress bar, and be exhausted after this much more work, or when the outer stage is."""
        outer = self.doing, self.limit
        self.doing, self.limit = what, min(self.limit, self.work + work)
        self.tick()
        try:
            yield
        finally:
            self.doing, self.limit = outer

    def tick(self) -> None:
        self.show(self.doing)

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
