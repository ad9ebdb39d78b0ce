"""Complex variables as pairs of real ones: z is z_re and then z_im."""

from collections.abc import Sequence
from typing import Any

import numpy as np

SUFFIXES = "_re", "_im"


def is_complex(value: Any) -> bool:
    """Whether this is a complex number, or a plain array or nested list that holds one."""
    if isinstance(value, list | tuple):
        try:
            return np.asarray(value).dtype.kind == "c"
        except (TypeError, ValueError):
            return False
    plain = not hasattr(value, "index") and not hasattr(value, "dims")  # containers with labels have their own reader
    return isinstance(value, complex) or (plain and getattr(getattr(value, "dtype", None), "kind", "") == "c")


def split(z: Any) -> Any:
    """(…, d) complex as (…, 2 d) real. A value with one part missing is missing altogether."""
    z = z.filled(np.nan) if isinstance(z, np.ma.MaskedArray) else z if hasattr(z, "reshape") else np.asarray(z)
    parts = [np.where(np.isnan(z), np.nan, part) for part in (z.real, z.imag)]
    return np.stack(parts, axis=-1).reshape(*z.shape[:-1], -1)


def joined(x: np.ndarray) -> np.ndarray:
    """The inverse of `split`."""
    return x[..., 0::2] + 1j * x[..., 1::2]


def split_runs(runs: list[Any], width: int = 0) -> list[Any]:
    """Runs, all split if any is complex; otherwise the same list. A real run that has `width` columns stays."""
    if not any(map(is_complex, runs)):
        return runs
    arrays = [run if hasattr(run, "reshape") else np.asarray(run) for run in runs]
    arrays = [run.reshape(-1, 1) if run.ndim < 2 else run for run in arrays]
    return [run if run.shape[1] == width and not is_complex(run) else split(run) for run in arrays]


def are_parts(names: Sequence[str]) -> bool:
    """Whether these are the real and imaginary parts of complex variables, in turn."""
    return list(names) == [name.removesuffix(SUFFIXES[0]) + suffix for name in names[::2] for suffix in SUFFIXES]


def split_points(z: Any, names: Sequence[str]) -> Any:
    """One point or many of these variables. It stays as it is unless it is complex, and they are such parts."""
    if not is_complex(z) or not are_parts(names):
        return z
    z = np.atleast_1d(np.asanyarray(z))
    return split(z[:, None] if z.ndim == 1 and len(names) == 2 and len(z) > 1 else z)


def names_of(names: Sequence[str] | None, count: int, stem: str) -> Any:
    """The names of the parts of so many complex variables. Any other number of names is left as it is."""
    names = [f"{stem}{k + 1}" for k in range(count)] if names is None else names
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        return names
    return [f"{name}{suffix}" for name in names for suffix in SUFFIXES]
