"""Long fits: the progress bar, and ending one early."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Fits quicker than this finish without a bar, unless one was asked for.
QUIET_SECONDS = 2.0
# Where this is set, as on the command line, a first Ctrl-C calls it and only ends the search. A second one raises.
ON_INTERRUPT: ContextVar[Callable[[], object] | None] = ContextVar("ON_INTERRUPT", default=None)
# How the warning of a stopped search names that cause.
BY_INTERRUPT = "by Ctrl-C"


def bar(progress: bool | None, label: str, total: int | None = None, unit: str = "step") -> Any:
    """A tqdm bar on standard error. None shows it on a terminal or in a notebook, once the work is slow."""
    import sys

    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        leave=False,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else QUIET_SECONDS,
    )


def steps_of(ticker: Any) -> Callable[[str], None]:
    """A function that counts a step on this bar, and says beside it what is being tried."""

    def show(what: str) -> None:
        ticker.set_postfix_str(what, refresh=False)
        ticker.update()

    return show


@contextmanager
def stopping(time_limit: float | None) -> Iterator[Callable[[], str]]:
    """Yields a function that says how the user has ended the search, or "" while they have not."""
    start, announce, interrupted = time.monotonic(), ON_INTERRUPT.get(), threading.Event()

    def stop() -> str:
        if interrupted.is_set():
            return BY_INTERRUPT
        late = time_limit is not None and time.monotonic() - start >= time_limit
        return f"at the time limit of {time_limit:g} s" if late else ""

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted.set()
        if announce:
            announce()

    ours = threading.current_thread() is threading.main_thread()
    if catching := announce and ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        if catching:
            signal.signal(signal.SIGINT, signal.default_int_handler)
