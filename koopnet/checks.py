"""Checks of scalar and array arguments, with errors that name the argument."""

import math
import re
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from koopnet import xarrays
from koopnet.errors import KoopnetError, listing, warn
from koopnet.naming import bare_names

# The names of columns that were given none.
_DEFAULT_NAME = re.compile(r"(?:[xu]|column_)?\d+")


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise KoopnetError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite_number(value: Any, name: str, least: float = -math.inf) -> float:
    """`value` as a finite float of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise KoopnetError(f"{name} must be a finite number, not {value!r}")
    if float(value) < least:
        raise KoopnetError(f"{name} must be at least {least:g}, not {value!r}")
    return float(value)


def real_array(value: Any, name: str) -> np.ndarray:
    """`value` as an array of real numbers. A numeric array is not copied, and keeps its dtype."""
    if isinstance(value, np.ma.MaskedArray):
        value = real_array(value.data, name).astype(float) + np.where(value.mask, np.nan, 0.0)
    try:
        array = np.asarray(xarrays.oriented(value) if xarrays.is_xarray(value) else value)
        if array.dtype.kind == "O":
            if pandas := sys.modules.get("pandas"):  # pd.NA is no float
                array = np.where(pandas.isna(array), np.nan, array)
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise KoopnetError(f"{name} is not a rectangular array of numbers ({error})") from None
    if array.dtype.kind == "c":
        raise KoopnetError(f"{name} is complex. Pass its real and imaginary parts as separate variables.")
    if array.dtype.kind not in "biuf":
        raise KoopnetError(f"{name} must hold numbers, but its type is {array.dtype}")
    return array


def finite_array(value: Any, name: str) -> np.ndarray:
    """`value` as a float64 array without NaN or infinity."""
    array = real_array(value, name).astype(float, copy=False)
    if not np.isfinite(array).all():
        raise KoopnetError(f"{name} holds NaN or infinity")
    return array


def labels(value: Any) -> list[Any]:
    """The column names of a data frame or an xarray, or the index of a pandas row; otherwise nothing."""
    if isinstance(value, np.ndarray | float):
        return []
    if xarrays.is_xarray(value):
        return xarrays.names(xarrays.oriented(value))
    if hasattr(value, "__dask_graph__") and value.ndim == 1:  # a column, whose index would have to be computed
        return []
    named = getattr(value, "columns", None)
    if named is None:
        named = getattr(value, "index", None)
        if getattr(getattr(named, "dtype", None), "kind", "O") != "O":  # the times or row numbers of a column
            return []
    return [] if named is None or callable(named) else list(named)


def places(given: Sequence[Any], wanted: Sequence[Any]) -> list[int | None]:
    """Where each wanted column stands among those given, if it does. `pos (m)` is `pos`, but not `pos (mm)`."""
    exact = {column: place for place, column in enumerate(given)}
    found = [exact.get(column) for column in wanted]
    if None in found and given:
        taken = set(found)
        spare = {name: (place, unit) for place, (name, unit) in enumerate(bare_names(given)) if place not in taken}
        for k, (name, unit) in enumerate(bare_names(wanted)):
            if found[k] is None and name in spare and len({unit, spare[name][1]} - {""}) < 2:
                found[k] = spare.pop(name)[0]
    return found


def column_order(given: Sequence[Any], wanted: Sequence[Any], name: str, *, named: bool = True) -> list[int]:
    """Where each wanted column stands among those given. Named ones are matched by name, and others by position."""
    if not named:
        if len(given) != len(wanted):
            raise KoopnetError(
                f"there are {len(wanted)} variables, and {name} has {len(given)}: it must hold {listing(wanted)}. "
                "Rows are snapshots."
            )
        return list(range(len(given)))
    found = places(given, wanted)
    if absent := [column for column, place in zip(wanted, found, strict=True) if place is None]:
        raise KoopnetError(f"{name} has the columns {listing(given)}, and lacks {listing(absent)}")
    return [place for place in found if place is not None]


def name_order(given: Sequence[Any], wanted: Sequence[Any], name: str) -> list[int] | None:
    """`column_order`, or None if the columns stay as they are: they are in order, or have none of those names."""
    if not given or list(given) == list(wanted) or all(place is None for place in places(given, wanted)):
        return None
    return column_order(given, wanted, name)


def by_name(value: Any, names: Sequence[Any], name: str) -> Any:
    """A frame's or row's entries in the order of `names`. Without any of those names, it is taken as it comes."""
    if not (given := labels(value)) or given == list(names):
        return value
    if (order := name_order(given, names, name)) is not None:
        return real_array(value, name)[..., order] if xarrays.is_xarray(value) else value[[given[k] for k in order]]
    if len(given) == len(names) > 1 and not any(
        all(_DEFAULT_NAME.fullmatch(str(column)) for column in side) for side in (given, names)
    ):
        warn(
            f"{name} has the columns {listing(given)}, which were taken as {listing(names)}, in that order. "
            "Rename them, or pass an array."
        )
    return value


def points(value: Any, names: Sequence[str], name: str = "x") -> tuple[np.ndarray, bool]:
    """`value` as an array with one column for each of `names`, and whether it was a single point."""
    array, width = finite_array(by_name(value, names, name), name), len(names)
    if array.ndim <= 1 and array.size == width:
        return array.reshape(1, width), True
    if array.ndim == 1 and width == 1:
        return array[:, None], False
    if array.ndim != 2 or array.shape[1] != width:
        raise KoopnetError(f"{name} must have shape ({width},) or (m, {width}), not {array.shape}")
    return array, False
