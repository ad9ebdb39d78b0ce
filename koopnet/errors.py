"""The library's error and warning, and the helpers that raise them."""

import contextlib
import importlib
import inspect
import math
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_FILTERS = threading.RLock()


class KoopnetError(ValueError):
    """Bad input, or a request that cannot be met. The message names the cause and the remedy."""


class KoopnetWarning(UserWarning):
    """A result that is not to be trusted as it stands."""


class BlowUpError(KoopnetError):
    """A simulation that could not go on. It stopped at `time`; `states` holds the rows reached before."""

    def __init__(self, message: str, time: float = math.nan, states: Any = None) -> None:
        super().__init__(message)
        self.time, self.states = float(time), states


class UntimedError(KoopnetError):
    """A table without times, which only a map can do without."""


class MissingExtraError(KoopnetError, ImportError):
    """An optional dependency is not installed."""


def warn(*messages: str) -> None:
    """Issue each message as a `KoopnetWarning`, attributed to the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for message in messages:
        with _FILTERS:
            warnings.warn(message, KoopnetWarning, stacklevel=level)


@contextlib.contextmanager
def ignoring(category: type[Warning] = Warning) -> Iterator[None]:
    """Hide other libraries' warnings for a while, and restore any filter that is set meanwhile.

    Filters belong to the whole process. So threads take turns, or the last to leave would restore another's filter
    for good; and `warn` in another thread waits until the filter is gone.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which comes with koopnet's '{extra}' extra: "
            f'in the checkout, run pip install ".[{extra}]"'
        ) from error


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, joined for a message."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
