"""An argument as one part for each run, and the parts of x, y and u lined up with each other."""

import inspect
from collections import deque
from collections.abc import Sequence, ValuesView
from typing import Any

import numpy as np

from koopnet import naming
from koopnet.checks import column_order, name_order, places, real_array
from koopnet.data.labelled import Labelled, is_labelled, labelled
from koopnet.data.rows import is_dask, is_lazy, matrix
from koopnet.dictionary.product import checked_names
from koopnet.errors import KoopnetError
from koopnet.readers.frames import table_from_frames


def parts_of(value: Any, name: str) -> list[Any]:
    """The runs in `value`. A nested Python list of plain numbers is one table."""
    value = list(value) if isinstance(value, ValuesView | deque) else value
    if isinstance(value, list | tuple):
        if not value:
            raise KoopnetError(f"{name} is empty")
        first = value[0]
        nested = isinstance(first, list | tuple) and len(first) > 0 and np.iterable(first[0])
        if (
            nested
            or isinstance(first, Labelled)
            or is_labelled(first)
            or is_lazy(first)
            or getattr(first, "ndim", 0) > 0
        ):
            return list(value)
    if (isinstance(value, np.ndarray) or is_dask(value)) and value.ndim == 3 and len(value):
        return list(value)
    return [value]


def is_reordered(frame: Any, t: Any) -> bool:
    """Whether reading a frame changes its rows."""
    if isinstance(t, list | tuple):
        return False
    table = table_from_frames([frame], t)
    rows = np.concatenate(table.x)
    if len(rows) != len(frame):
        return True
    name = table.names[0]
    if name not in list(getattr(frame, "columns", ())):
        return False
    column = np.asarray(frame[name])
    return column.dtype.kind in "biuf" and not np.array_equal(column, rows[:, 0], equal_nan=True)


def aligned(
    parts: list[Labelled], successors: list[Labelled], names: Sequence[str] | None, what: str, *, bare: bool
) -> tuple[list[Any], list[Any], Sequence[str] | None]:
    """The matrices of the runs and of their successors with the columns in one order, and their names.

    That is the order of `names` if those are the labels, and else the first run's. `bare` drops units from labels.
    """
    order = parts[0].labels
    if names is not None and len(names := checked_names(names)) == len(order) and None not in places(order, names):
        order = [order[place] for place in column_order(order, names, what)]
    xs: list[Any] = []
    ys: list[Any] = []
    for k, part in enumerate(parts):
        moved = name_order(part.labels, order, f"run {k + 1} of {what}")
        xs.append(part.taken(moved).rows)
        if not successors:
            ys.append(None)
        elif any(place is not None for place in places(successors[k].labels, order or names or ())):
            ys.append(successors[k].like(order or names or (), "y").rows)
        else:  # its columns are those of its own x
            ys.append(successors[k].taken(moved if successors[k].rows.shape == part.rows.shape else None).rows)
    if names is None and order:
        names = [name for name, _ in naming.bare_names(order)] if bare else [str(label) for label in order]
    return xs, ys, names


def named_inputs(u: Any, names: Sequence[str] | None) -> tuple[Any, Sequence[str] | None]:
    """Inputs in containers that name their columns as matrices, and their names. Others stay as they are."""
    parts = parts_of(u, "u")
    if not (isinstance(parts[0], Labelled) or is_labelled(parts[0])):
        return u, names
    rows, _, names = aligned([labelled(part, "u") for part in parts], [], names, "u", bare=False)
    return rows if isinstance(u, list | tuple) else rows[0], names


def input_arrays(u: Any, xs: list[np.ndarray], named: int = 0) -> list[np.ndarray]:
    """One (m, inputs) array for each run. A number, or a row of the `named` inputs, is a parameter of the whole run."""
    if u is None:
        return [np.empty((len(x), 0)) for x in xs]
    if callable(u) and not np.iterable(u) and _needs_arguments(u):
        raise KoopnetError("u is a function of time. Pass its values, one row for each snapshot.")
    parts = list(u) if len(xs) > 1 and isinstance(u, list | tuple | np.ndarray) and np.iterable(u) else parts_of(u, "u")
    if len(parts) != len(xs):
        raise KoopnetError(f"x has {len(xs)} runs, so u must be a list of {len(xs)}, not of {len(parts)}")
    listed = len(xs) > 1 and isinstance(u, np.ndarray)  # then a short part is a row of it
    arrays = []
    for k, (part, x) in enumerate(zip(parts, xs, strict=True)):
        array = matrix(part, "u") if is_lazy(part) else real_array(part, "u")
        if is_lazy(array) and len(array) != len(x):
            array = np.asarray(array)
        if (
            array.ndim == 0
            or (array.shape == (named,))
            or (array.ndim == 1 and len(array) < len(x) - 1 and (listed or isinstance(part, tuple | list)))
        ):
            array = array.reshape(1, -1)
        array = matrix(array, "u")
        if len(array) == 1:
            array = np.broadcast_to(array, (len(x), array.shape[1]))
        elif len(array) == len(x) - 1:
            array = np.vstack([array, array[-1:]])
        elif len(array) != len(x):
            raise KoopnetError(
                f"run {k + 1}: u has {len(array)} rows and x has {len(x)}. Give one row for each snapshot, "
                "or a single row of parameters."
            )
        arrays.append(array)
    return arrays


def _needs_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return True
    return False
