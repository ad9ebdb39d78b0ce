"""Everything that uses numba's private interfaces: a safer disk cache, and a shorter pipeline for compiling.

numba's own cache stops the program where it cannot write, and looks for changes only in a kernel's own file, though
the kernels that it calls and the constants that it reads are compiled into it. Importing this module fails if any
private name that it relies on is gone, and `kernels` then falls back to plain `njit`.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.types import unliteral
from numba.extending import is_jitted

# The private attributes that this module calls, overrides or sets.
_NEEDED = {
    FunctionCache: ("_index_key", "_load_overload", "load_overload", "save_overload", "flush"),
    JITCodeLibrary: ("_optimize_functions", "_optimize_final_module", "enable_object_caching"),
    Compiler: ("compile_extra",),
    CPUDispatcher: ("get_call_template",),
    CPUTargetOptions: ("_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"),
    type(rtsys): ("initialize",),
}
if _gone := [name for owner, names in _NEEDED.items() for name in names if not hasattr(owner, name)]:
    raise ImportError(f"numba no longer has {', '.join(_gone)}")

# The plain Python functions that kernels may call, whose files are then part of a kernel's key in the cache.
SHARED: set[Callable[..., Any]] = set()


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _ingredients(function: Callable[..., Any]) -> set[str]:
    """Return digests of the files, and the values of the constants, from which a kernel is compiled."""
    found = {_file_digest(inspect.getfile(function))}
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        if is_jitted(value) and value.py_func is not function:
            found |= _ingredients(value.py_func)
        elif inspect.isfunction(value) and value in SHARED:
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
    """A cache that treats any failure as a miss, since unpickling a damaged or outdated file can raise anything."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        _file_digest(inspect.getfile(function))  # read early, since an upgrade may replace the file mid-process

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        return (*super()._index_key(*arguments), *sorted(_ingredients(self._function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)  # enough for cached code; numba would also load its whole compiler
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
    """A library that optimises only the whole module. numba would first optimise each function, to no gain."""

    def _optimize_functions(self, module: Any) -> None:
        try:
            module.data_layout = self._codegen._data_layout
        except AttributeError:
            super()._optimize_functions(module)


class _Part(JITCodeLibrary):
    """A library that skips the final optimisation. Each caller does that, and would unroll its loops twice."""

    def _optimize_final_module(self) -> None:
        pass


class _Compiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with contextlib.suppress(AttributeError, TypeError):  # numba then makes its usual library
            kind = _Part if self.state.flags.no_cpython_wrapper else _Library
            library = kind(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
        return super().compile_extra(function)


def tuned(function: Callable[..., Any], options: dict[str, Any], *, allocates: bool, inner: bool, inline: bool) -> Any:
    """Wrap a function as `njit(**options)` does, but with this module's cache and pipeline."""
    options = options | {
        "_nrt": allocates,
        "no_cpython_wrapper": inner,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
    }
    kernel: Any = njit(pipeline_class=_Compiler, **options)(function)
    template = kernel.get_call_template
    # Otherwise each constant that a caller passes, even a counter's first value, compiles the kernel once more.
    kernel.get_call_template = lambda arguments, keywords: template(tuple(map(unliteral, arguments)), keywords)
    if not hasattr(kernel, "_cache"):
        raise AttributeError("numba's dispatchers no longer have _cache")
    try:
        kernel._cache = _Cache(function)
    except (RuntimeError, OSError):  # no folder can be written to
        _say_uncached()
    return kernel
