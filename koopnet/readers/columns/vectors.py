"""Cells that hold a vector in brackets, as a column for each component."""

import re
from collections.abc import Callable

import numpy as np

from koopnet.readers.columns import cells
from koopnet.readers.columns.sheet import Column, quoted

_INSIDE = r"(?:[-+\d\s,;.eE]|nan|inf|None)"
_GROUP = rf"[(\[{{]{_INSIDE}++[)\]}}]"
for _ in range(2):  # a tensor is a vector of vectors
    _GROUP = rf"[(\[{{](?:{_INSIDE}|{_GROUP})++[)\]}}]"
VECTOR = re.compile(_GROUP)
_PART = re.compile(r"[^\s,;()\[\]{}]+")
# Cells looked at to tell whether a column holds vectors.
_GLANCE = 20


def components(cell: str) -> list[str]:
    return _PART.findall(cell)


def is_vector(cell: str) -> bool:
    """Whether the cell is numbers in brackets. An accountant's (1,5) is one negative number."""
    if not VECTOR.fullmatch(cell) or not components(cell):
        return False
    return all(cells.to_number(cell, mark) is None for mark in ".,")


def component_titles(name: str, unit: str, size: int) -> list[str]:
    """`U_1 (m/s)`, `U_2 (m/s)`, …"""
    return [f"{name}_{k + 1}{f' ({unit})' if unit else ''}" if name else "" for k in range(size)]


def expand(column: Column, place: Callable[[int], str]) -> list[Column]:
    """The components of a column of text that holds vectors; nothing if it does not."""
    head = [cell.strip() for cell in column.values[:: max(1, len(column.values) // _GLANCE)] if isinstance(cell, str)]
    head = [cell for cell in head if cell.lower() not in cells.MISSING]
    sizes = [len(components(cell)) for cell in head if is_vector(cell)]
    if 2 * len(sizes) <= len(head):
        return []
    size, problem = max(sizes, key=sizes.count), ""
    values = np.full((size, len(column.values)), np.nan)
    for row, cell in enumerate(column.values):
        if isinstance(cell, str) and cell.strip().lower() not in cells.MISSING:
            numbers = [cells.to_number(part) for part in components(cell)]
            if len(numbers) == size and None not in numbers:
                values[:, row] = numbers
            elif numbers and not problem:
                problem = (
                    f"{place(row)}, {column.label}: {quoted(cell)} is not {size} numbers. Correct or empty the cell"
                )
    names = component_titles(column.name, "", size)
    return [
        Column(name, part, column.unit, name, column.position, problem=problem)
        for name, part in zip(names, values, strict=True)
    ]
