"""The trace of a fit: what was tried, the work that it took, and whether any is left."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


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
        curtailed: the limits at which a stage ran out of work.
    """

    show: Callable[[str], object] = lambda what: None
    stop: Callable[[], str] = lambda: ""
    allowance: float = 1.0
    lines: list[str] = field(default_factory=list)
    work: float = 0.0
    stopped: str = ""
    curtailed: set[float] = field(default_factory=set)
    _limit: float = math.inf
    _stages: tuple[str, ...] = ()

    def spend(self, work: float) -> None:
        self.work += work

    @property
    def left(self) -> float:
        """The work that the present stage may still do."""
        return max(self._limit - self.work, 0.0)

    @property
    def exhausted(self) -> bool:
        self.stopped = self.stopped or self.stop()
        if not self.left and not self.stopped and self._limit not in self.curtailed:
            self.curtailed.add(self._limit)
            self.lines.append(f"{self._doing}: cut short by the budget of work")
        return bool(self.stopped) or not self.left

    @contextmanager
    def stage(self, what: str, work: float = math.inf, *, share: float = 1.0) -> Iterator[None]:
        """Show `what` on the progress bar, and limit the block to this much work, or this share of what is left."""
        outer = self._stages, self._limit
        self._stages += (what,)
        if self.left:
            self._limit = min(self._limit, self.work + min(work * self.allowance, share * self.left))
        self.tick()
        try:
            yield
        finally:
            self._stages, self._limit = outer

    @contextmanager
    def attempt(self, work: float) -> Iterator[set[float]]:
        """Limit a block's work without marking the search as curtailed. The set it yields gets any limit reached."""
        outer, self.curtailed = self.curtailed, set(self.curtailed)
        cuts: set[float] = set()
        try:
            with self.stage("", work):
                yield cuts
        finally:
            cuts |= self.curtailed - outer
            self.curtailed = outer

    @property
    def _doing(self) -> str:
        return ", ".join(filter(None, self._stages))

    def tick(self) -> None:
        self.show(self._doing)

    def skip(self, what: str, reason: str) -> None:
        """Record that a stage did not run. Stages in a row that have the same reason share a line."""
        ending = f": skipped, since {reason}"
        same = self.lines and self.lines[-1].endswith(ending)
        self.lines.append(f"{self.lines.pop().removesuffix(ending)}; {what}{ending}" if same else what + ending)

    def note(self, what: str, outcome: str) -> None:
        self.lines.append(f"{what}: {outcome}")
        self.tick()
