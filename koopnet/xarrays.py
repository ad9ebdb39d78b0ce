"""xarray's DataArray and Dataset as rows, column names and times. xarray is never imported."""

from typing import Any

from koopnet.errors import KoopnetError, listing
from koopnet.naming import says_time


def is_xarray(value: Any) -> bool:
    return any(
        kind.__name__ in ("DataArray", "Dataset") and kind.__module__.startswith("xarray.")
        for kind in type(value).__mro__
    )


def oriented(value: Any, time: str | None = None) -> Any:
    """A DataArray with time first and the variables last, as far as it tells which they are. Nothing is computed."""
    if hasattr(value, "data_vars"):
        if len(value.dims) > 1:
            raise KoopnetError(
                f"the Dataset has the dimensions {listing(value.dims)}, and may have only time. "
                "Select one run with .sel(), or pass a DataArray of (time, variable)."
            )
        value = value.to_array()
    if (times := clock(value, time)) is not None:
        return value.transpose(times.dims[0], ...)
    if dims := [dim for dim in value.dims if says_time(str(dim))]:
        return value.transpose(dims[0], ...)
    return value.transpose(..., *[dim for dim in value.dims if _names_along(value, dim)][-1:])


def clock(array: Any, time: str | None = None) -> Any:
    """The coordinate of this name, or else the one that holds times; None if there is none."""
    for name, values in array.coords.items():
        if values.ndim == 1 and (name == time if time else values.dtype.kind in "mM" or says_time(str(name))):
            return values
    return None


def names(array: Any) -> list[str]:
    """The names along the last dimension of an oriented DataArray, if they are text."""
    return _names_along(array, array.dims[-1]) if array.ndim else []


def _names_along(array: Any, dim: Any) -> list[str]:
    values = array.coords[dim].values.tolist() if dim in array.coords else []
    return values if all(isinstance(value, str) for value in values) else []
