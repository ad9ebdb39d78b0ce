"""Whole fields in files of arrays. Their values bypass the handling of columns, and keep their shape."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.checks import real_array
from koopnet.errors import KoopnetError, listing
from koopnet.readers.assembly import assemble
from koopnet.readers.columns.sheet import Options, Sheet, flag
from koopnet.readers.table import Table

# Up to the first number, columns are separate variables unless the user says otherwise; above the second, never.
SURELY_VARIABLES, SURELY_FIELD = 200, 1000
# Fewer snapshots cannot show that they follow each other in time.
LEAST_SNAPSHOTS = 10
# Frames of a film are at least this wide, and neighbours differ by less than this share of what others do.
LEAST_WIDTH, ALIKE = 12, 0.5


def looks_like_film(array: Any) -> bool:
    """Whether this is a 3-D array that looks like (snapshots, ny, nx), and not like (runs, snapshots, variables)."""
    if getattr(array, "ndim", 0) != 3 or array.dtype.kind not in "biuf":
        return False
    count, height, width = array.shape
    if count < LEAST_SNAPSHOTS or width < LEAST_WIDTH or height * width <= SURELY_FIELD:
        return False
    places, step = np.linspace(0, count - 2, 5).astype(int), max(height // 64, 1)
    first, second = (real_array(array[places + k, ::step], "x").astype(float) for k in (0, 1))
    with np.errstate(all="ignore"):
        return bool(np.nansum((second - first) ** 2) < ALIKE**2 * np.nansum((first - np.roll(first, 1, 0)) ** 2))


def field_in(
    values: Mapping[str, Any], lengths: Sequence[int], source: str, options: Options
) -> tuple[list[str], np.ndarray] | None:
    """The names of the arrays that make up a field, and that with time first. `lengths` are of the file's times."""
    keys = [key.strip("/").replace("/", ".").casefold() for key in options.variable]
    arrays = {
        name: value.squeeze()
        for name, value in values.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.squeeze().ndim > 1
        if not keys or name.casefold() in keys or name.rpartition(".")[2].casefold() in keys
    }
    shape = max((array.shape for array in arrays.values()), key=math.prod, default=())
    names = [name for name, array in arrays.items() if array.shape == shape]
    if not names or len(names) < len(keys):
        if options.field:
            raise KoopnetError(
                f"{source} holds no field{' of those names' if keys else ''}: that is one array of snapshots, "
                "or several of one shape"
            )
        return None
    last = shape[-1] in lengths and shape[0] not in lengths if options.transpose is None else options.transpose
    count, told = shape[-1 if last else 0], options.transpose is not None or bool({shape[0], shape[-1]} & {*lengths})
    if len(shape) == 2:  # where few rows could be the variables, they are
        evident = math.prod(shape) > SURELY_FIELD * count and (told or count > SURELY_VARIABLES)
    elif len(shape) == 3:  # where these could be runs, they are
        timed = shape[0] in lengths and not {*shape[1:]} & {*lengths}
        evident = timed or (min(shape[1:]) > SURELY_VARIABLES and looks_like_film(arrays[names[0]]))
    if not (options.field or len(shape) > 3 or evident) or (options.columns is not None and not options.field):
        return None
    parts = [np.moveaxis(arrays[name], -1, 0) if last else arrays[name] for name in names]
    return names, parts[0] if len(parts) == 1 else np.stack(parts, axis=1)


def tags(count: int) -> np.ndarray:
    """A column that stands in for a field while its times are read: the row numbers, shuffled so as to be no clock."""
    return np.random.default_rng(0).permutation(count).astype(float)


def field_table(sheets: Sequence[Sheet], options: Options) -> Table:
    """The runs of the fields for which these sheets stand, with no names."""
    if others := [sheet.source for sheet in sheets if sheet.snapshots is None]:
        raise KoopnetError(f"some of the files hold a field, and {listing(others)} does not. Pass one kind")
    for keyword in ("columns", "inputs", "names", "run"):
        if getattr(options, keyword):
            raise KoopnetError(f"a field has no columns, so {flag(keyword)} does not apply")
    tables, runs = [assemble([sheet], [replace(options, literal=True)]) for sheet in sheets], []
    for sheet, table in zip(sheets, tables, strict=True):
        assert sheet.snapshots is not None
        numbers = np.argsort(tags(len(sheet.snapshots)))
        for rows in (numbers[run[:, 0].astype(int)] for run in table.x):
            whole = (np.diff(rows) == 1).all()  # then a memory map stays one
            runs.append(sheet.snapshots[rows[0] : rows[-1] + 1] if whole else sheet.snapshots[rows])
    if len(units := {table.time_unit for table in tables}) > 1:
        raise KoopnetError(f"the files count time in different units: {listing(units)}. Give {flag('dt')}")
    notes = tuple(dict.fromkeys(note for table in tables for note in table.notes))
    return Table(runs, [t for table in tables for t in table.t], (), notes=notes, time_unit=units.pop())
