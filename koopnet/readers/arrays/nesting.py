"""Structs and cells as flat, dotted names."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from koopnet import naming
from koopnet.readers.columns import timing


def flatten(contents: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted name; the fields of an array of structs become lists, with an item for each run."""
    for name, value in contents.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = _timed_cells(name, value) or list(value.ravel())
        if signals := _signals(value):
            value = {"values": signals}
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {key: [item.get(key) for item in value] for key in value[0]}
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {key: value[key] for key in value.dtype.names}
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1


def _timed_cells(name: str, cells: np.ndarray) -> dict[str, Any]:
    """A table of cells with a row for each run, and the times in its first column; nothing for any other."""
    for grid in [np.atleast_2d(cells), cells.T][: cells.ndim] if cells.ndim <= 2 else ():
        if grid.shape[1] < 2 or not grid.size or not all(map(_is_numeric, grid.flat)):
            continue
        fit = all(row[0].ndim == 1 and len(row[0]) in cell.shape for row in grid for cell in row[1:])
        with np.errstate(all="ignore"):
            if fit and all(map(_is_clock, grid[:, 0])) and not any(map(_is_clock, grid[:, 1])):
                names = [name] if grid.shape[1] == 2 else [f"{name}{j}" for j in range(1, grid.shape[1])]
                return {key: list(column) for key, column in zip(["time", *names], grid.T, strict=True)}
    return {}


def _is_clock(values: np.ndarray) -> bool:
    return (
        values.ndim == 1 and bool(np.all(values[1:] > values[:-1])) and timing.spacing(values.astype(float)) is not None
    )


def _signals(value: Any) -> dict[str, np.ndarray]:
    """Structs that each hold the `values` of one signal, with its `label` or `dimensions`, as named vectors."""
    items = value if isinstance(value, list) else [value]
    for item in items:
        if not (isinstance(item, dict) and _is_numeric(item.get("values")) and item.keys() & {"label", "dimensions"}):
            return {}
        if any(map(naming.says_time, item)):  # with times of its own it is a run
            return {}
    labels = [naming.tidy(label) if isinstance(label := item.get("label"), str) else "" for item in items]
    if labels == [""]:
        return {}
    vectors = {}
    for number, (item, label) in enumerate(zip(items, labels, strict=True), 1):
        name = label.strip("<>").replace(".", "_") or f"signal{number}"
        name += f"_{number}" * (labels.count(label) > 1 and bool(label))
        values = item["values"]
        if values.ndim == 1:
            vectors[name] = values
            continue
        # Time runs along the first axis of a vector signal, and along the last of a matrix signal.
        is_last = values.ndim > 2 or np.size(item.get("dimensions")) > 1
        rows = values.reshape(-1, values.shape[-1], order="F") if is_last else values.T
        vectors |= {f"{name}_{k}": row for k, row in enumerate(rows, 1)}
    return vectors
