"""Compiling with numba, through a disk cache that is never stale and never needed.

numba's own cache stops the program where it cannot write, and looks for changes only in a kernel's own file,
though the kernels that it calls and the constants that it reads are compiled into it.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.core.types import unliteral
from numba.extending import is_jitted, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
_SHARED: set[Callable[..., Any]] = set()


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _ingredients(function: Callable[..., Any]) -> set[str]:
    """The files and the constants from which a kernel is compiled."""
    found = {_file_digest(inspect.getfile(function))}
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        if is_jitted(value) and value.py_func is not function:
            found |= _ingredients(value.py_func)
        elif inspect.isfunction(value) and value in _SHARED:
            found |= _ingredients(value)
        elif isinstance(value, int | float):
            found.add(f"{name}={value!r}")
        elif isinstance(value, type) and issubclass(value, tuple):
            found.add(f"{name}{getattr(value, '_fields', ())}")
    return found


@functools.cache
def _say_uncached() -> None:
    logging.getLogger("koopnet").warning(
        "koopnet cannot store its compiled code, so each process compiles it again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written to."
    )


class _Cache(FunctionCache):
    """Any failure is a miss: unpickling a damaged or outdated file can raise anything."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        _file_digest(inspect.getfile(function))  # now, since an upgrade may replace the file while this process runs

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        return (*super()._index_key(*arguments), *sorted(_ingredients(self._function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)  # all that finished code needs; numba would load its whole compiler too
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            with contextlib.suppress(OSError):  # the index may now point at another version's code
                self.flush()
            _say_uncached()


class _Library(JITCodeLibrary):
    """Optimises the module alone. numba would first go over each function in it, to no gain."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(JITCodeLibrary):
    """Only simplified, since each kernel that calls it optimises it again. Loops would be unrolled twice over."""

    def _optimize_final_module(self) -> None:
        pass


class _Compiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        kind = _Part if self.state.flags.no_cpython_wrapper else _Library
        self.state.library = library = kind(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        return super().compile_extra(function)


def _kernel(function: Callable[..., Any], *, allocates: bool, inner: bool = False, inline: bool = False) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    options |= {"_nrt": allocates, "no_cpython_wrapper": inner, "no_cfunc_wrapper": True, "forceinline": inline}
    kernel: Any = njit(pipeline_class=_Compiler, **options)(function)
    template = kernel.get_call_template
    # Otherwise each constant that a caller passes, even a counter's first value, compiles the kernel once more.
    kernel.get_call_template = lambda arguments, keywords: template(tuple(map(unliteral, arguments)), keywords)
    try:
        kernel._cache = _Cache(function)
    except (RuntimeError, OSError):  # no folder can be written to
        _say_uncached()
    return kernel


def compiled(function: Callable[..., Any]) -> Any:
    """The function as machine code, compiled on its first call."""
    return _kernel(function, allocates=True)


def in_place(function: Callable[..., Any]) -> Any:
    """`compiled`, for a function that makes no arrays. Counting no references, it compiles and runs faster."""
    return _kernel(function, allocates=False)


def inner(function: Callable[..., Any]) -> Any:
    """`in_place`, for a function that only other kernels call."""
    return _kernel(function, allocates=False, inner=True)


def inlined(function: Callable[..., Any]) -> Any:
    """`inner`, as part of each kernel that calls it."""
    return _kernel(function, allocates=False, inner=True, inline=True)


def shared(function: Function) -> Function:
    """A Python function that kernels may call too."""
    _SHARED.add(function)
    return register_jitable(function)
