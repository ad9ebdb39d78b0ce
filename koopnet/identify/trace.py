"""The trace of a fit: what was tried, the work that it took, and whether any is left."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from koopnet.identify import budget


@dataclass
class Trace:
    """What was tried, a line each, and the `work` that it took, in the units of `budget`.

    Every loop of a search asks whether the trace is `exhausted` before it begins something new, and if so returns
    the best that it has. The step, the filter and the subset search `spend` for whoever calls them.

    Attributes:
        show: tells the progress bar of a step, and what is being tried.
        stop: says how the user has ended the search, or "" if they have not.
        allowance: multiplies every limit on the work.
        stopped: what `stop` said, once that has cut the search short.
        curtailed: the stages that ran out of work.
    """

    show: Callable[[str], object] = lambda what: None
    stop: Callable[[], str] = lambda: ""
    allowance: float = 1.0
    lines: list[str] = field(default_factory=list)
    work: float = 0.0
    stopped: str = ""
    curtailed: list[str] = field(default_factory=list)
    _limit: float = math.inf
    _doing: str = ""

    def spend(self, work: float) -> None:
        self.work += work

    @property
    def left(self) -> float:
        """The work that the present stage may still do."""
        return max(self._limit - self.work, 0.0)

    @property
    def exhausted(self) -> bool:
        self.stopped = self.stopped or self.stop()
        if not self.left and not self.stopped and self._doing not in self.curtailed:
            self.curtailed.append(self._doing)
            self.lines.append(f"{self._doing}: cut short by the budget of work")
        return bool(self.stopped) or not self.left

    @contextmanager
    def stage(self, what: str, work: float = math.inf, *, share: float = 1.0) -> Iterator[None]:
        """Show `what` on the progress bar, and be exhausted after this much work, or this share of what is left."""
        outer = self._doing, self._limit
        self._doing, self._limit = what, self.work + min(work * self.allowance, share * self.left)
        self.tick()
        try:
            yield
        finally:
            self._doing, self._limit = outer

    def tick(self) -> None:
        self.show(self._doing)

    def note(self, what: str, outcome: str) -> None:
        self.lines.append(f"{what}: {outcome}")
        self.tick()
