"""The progress bar of long fits."""

from collections.abc import Callable
from typing import Any

# Fits quicker than this finish without a bar, unless one was asked for.
QUIET_SECONDS = 2.0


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
