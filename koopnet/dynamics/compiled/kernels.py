"""The decorators that compile koopnet's inner loops with numba.

They use numba's private interfaces through `numba_hooks`, which shortens the first run. Where those have changed,
plain `njit` gives the same results. With NUMBA_DISABLE_JIT=1 the loops run as ordinary Python.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import config, njit
from numba.extending import register_jitable

try:
    from koopnet.dynamics.compiled import numba_hooks
except (ImportError, AttributeError, TypeError):
    numba_hooks = None  # type: ignore[assignment]

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def _kernel(function: Callable[..., Any], *, allocates: bool, inner: bool = False, inline: bool = False) -> Any:
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # compiled code does not warn of overflow either
    if numba_hooks is not None:
        with contextlib.suppress(AttributeError, TypeError):
            return numba_hooks.tuned(function, _OPTIONS, allocates=allocates, inner=inner, inline=inline)
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to
        return njit(**_OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function to machine code on its first call."""
    return _kernel(function, allocates=True)


def in_place(function: Callable[..., Any]) -> Any:
    """Compile a function that makes no arrays. It counts no references, so it compiles and runs faster."""
    return _kernel(function, allocates=False)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that makes no arrays, and that only other kernels call."""
    return _kernel(function, allocates=False, inner=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile such an inner function as a part of each kernel that calls it."""
    return _kernel(function, allocates=False, inner=True, inline=True)


def shared(function: Function) -> Function:
    """Let kernels call a plain Python function too."""
    if numba_hooks is not None:
        numba_hooks.SHARED.add(function)
    return register_jitable(function)
