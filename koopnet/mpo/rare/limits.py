"""What ends a refinement early: its cost or the user's time limit. Also the wording of a missed tolerance."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from koopnet.checks import finite_number
from koopnet.errors import KoopnetError, warn
from koopnet.linalg import one_thread
from koopnet.progress import bar, steps_of, stopping

# A result whose last refinement changed it by more than this share is not returned.
HOPELESS = 0.5
REMEDIES = {
    "max_bond": "Raise max_bond.",
    "cost": "A finer solution would cost too much. Narrow the ranges with bounds= or fewer levels, raise tolerance, "
    "or draw random paths with simulate(paths=).",
    "rounding": "The rate, or the weight of a well, is too small for floating point. Extrapolate from stronger "
    "noise, or leave a rare well out with bounds=.",
    "sweeps": "The sweeps converge slowly.",
    "time_limit": "Raise time_limit.",
}
_CHECKPOINT: ContextVar[Callable[[str], None]] = ContextVar("checkpoint", default=lambda _: None)


class TooLargeError(KoopnetError):
    """A discretisation that would cost too much, or pass another `limit`, which is a key of `REMEDIES`."""

    def __init__(self, message: str, limit: str = "cost") -> None:
        super().__init__(message)
        self.limit = limit


@contextmanager
def watched(label: str, time_limit: float | None, progress: bool | None) -> Iterator[None]:
    """Run a solver on one thread, with a progress bar and a time limit that each `checkpoint` attends to."""
    seconds = None if time_limit is None else finite_number(time_limit, "time_limit", 0.0)
    with one_thread(), stopping(seconds) as stopped, bar(progress, label) as ticker:

        def check(doing: str) -> None:
            if how := stopped():
                raise TooLargeError(
                    f"the solver stopped {how}, before it had a result. Raise time_limit.", "time_limit"
                )
            steps_of(ticker)(doing)

        token = _CHECKPOINT.set(check)
        try:
            yield
        finally:
            _CHECKPOINT.reset(token)


def checkpoint(doing: str) -> None:
    """Show a step on the progress bar, or raise `TooLargeError` if the time is up."""
    _CHECKPOINT.get()(doing)


def judge(what: str, error: float, tolerance: float, limits: Sequence[str]) -> None:
    """Warn of a relative error above the tolerance, and refuse one that leaves nothing to say."""
    if error <= tolerance:
        return
    size = f"is uncertain by about {error:.1g} of its size" if np.isfinite(error) else "could not be checked"
    message = f"{what} {size}, and the tolerance is {tolerance:g}. " + " ".join(REMEDIES[limit] for limit in limits)
    if not error <= HOPELESS:
        raise KoopnetError(f"out of reach: {message}")
    warn(message)
