"""MATLAB's .mat files: through SciPy, or through mat-io if they are of version 7.3 or hold objects."""

import io
import os
import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError, MissingExtraError, ignoring, listing, require
from koopnet.readers.arrays import hdf5, matfile, nesting
from koopnet.readers.arrays.contents import array_sheets
from koopnet.readers.columns.series import is_frame
from koopnet.readers.columns.sheet import Options, Sheet, damage_named, flag
from koopnet.readers.frames.dataframe import frame_sheet

# Objects that are likely to be the data or their times, so that the rest is not read without them.
_DATA_CLASSES = ("table", "timetable", "datetime", "duration")
# Version 7.3 is HDF5 after a header of this size.
_USER_BLOCK = 512


@dataclass(frozen=True)
class _Unread:
    """An object of a class that is not decoded."""

    kind: str


def read_mat(data: bytes, limit: int, source: str, options: Options) -> list[Sheet]:
    """A file of version 4 to 7.3, which may unpack to `limit` bytes."""
    with damage_named(source), ignoring():
        contents = _load(data, limit, source, options)
    values = dict(nesting.flatten({name: value for name, value in contents.items() if not name.startswith("__")}))
    unread = [f"{name} (a {value.kind})" for name, value in values.items() if isinstance(value, _Unread)]
    try:
        sheets = _table_sheets(values, source, options) or array_sheets(values, source, options)
    except KoopnetError as error:
        raise (KoopnetError(f"{error}. Note that {_advice(unread)}") if unread else error) from None
    for sheet in sheets if unread else ():
        sheet.hints.append(_advice(unread))
    return sheets


def _advice(unread: list[str]) -> str:
    return f"objects were not read: {listing(unread)}. In MATLAB, save their contents as arrays or as a table"


def _load(data: bytes, limit: int, source: str, options: Options) -> dict[str, Any]:
    from scipy.io import loadmat

    if data.startswith(hdf5.SIGNATURE, _USER_BLOCK):
        require("matio", "matlab")
        with require("h5py", "matlab").File(io.BytesIO(data), "r") as file:
            hdf5.members(file, limit, source)
        return _decoded(data)
    plain = data if b"\0" in data[:4] else matfile.checked(data, limit)
    kinds: list[str] = []
    contents = _without_handles(loadmat(io.BytesIO(plain), simplify_cells=True), kinds)
    if not kinds:
        return contents
    kinds += matfile.object_classes(plain)  # SciPy keeps only the last of those at the top
    is_needed = not options.variable and any(kind in _DATA_CLASSES for kind in kinds)
    try:
        require("matio", "matlab")
    except MissingExtraError as error:
        if is_needed or any(name.partition(".")[0] not in contents for name in options.variable):
            raise MissingExtraError(
                f"{source} holds MATLAB objects ({listing(dict.fromkeys(kinds))}): {error}"
            ) from error
        return contents
    try:
        return _decoded(data)
    except Exception:  # an object that mat-io cannot decode need not cost the arrays
        if is_needed:
            raise
        return contents


def _without_handles(value: Any, kinds: list[str]) -> Any:
    """SciPy gives an object as its handle, which is an array of numbers. Gathers their classes in `kinds`."""
    from scipy.io.matlab import MatlabOpaque

    if isinstance(value, MatlabOpaque):
        kind = value.ravel()[0][-2]
        kinds.append(kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind))
        return _Unread(kinds[-1])
    if isinstance(value, dict):
        return {name: _without_handles(item, kinds) for name, item in value.items()}
    if isinstance(value, list):
        return [_without_handles(item, kinds) for item in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        for index in np.ndindex(value.shape):
            value[index] = _without_handles(value[index], kinds)
    return value


def _decoded(data: bytes) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:  # mat-io takes only paths
        path = os.path.join(folder, "data.mat")
        with open(path, "wb") as stream:
            stream.write(data)
        contents = require("matio", "matlab").load_from_mat(path, add_table_attrs=True)
    return {name: _simplified(value) for name, value in contents.items()}


def _simplified(value: Any) -> Any:
    """As SciPy's `simplify_cells`: structs are dictionaries, and axes of length 1 are gone."""
    if kind := getattr(type(value), "__name__", "").startswith("Matlab") and getattr(value, "classname", "handle"):
        return _Unread(str(kind))
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = [{name: _simplified(item[name]) for name in value.dtype.names} for item in value.ravel(order="F")]
        return structs[0] if len(structs) == 1 else structs
    value = np.asarray(value).squeeze()
    if value.dtype == object:
        cells = np.empty(value.shape, dtype=object)
        for index in np.ndindex(value.shape):
            cells[index] = _simplified(value[index])
        return cells if cells.ndim else cells.item()
    return value if value.ndim or value.dtype.kind in "mM" else value.item()


def _table_sheets(values: dict[str, Any], source: str, options: Options) -> list[Sheet]:
    """The tables and timetables, if they are the data."""
    listed = {name: value if isinstance(value, list) else [value] for name, value in values.items()}
    tables = {name: items for name, items in listed.items() if items and all(map(is_frame, items))}
    if options.variable:
        found = [
            [n for n in tables if key.casefold() in (n.casefold(), n.rpartition(".")[2].casefold())]
            for key in options.variable
        ]
        if any(found) and not all(found):
            raise KoopnetError(f"{source}: tables and arrays cannot be mixed. Give {flag('variable')} one kind")
        tables = {name: tables[name] for names in found for name in names}
    elif tables:
        rows = max(len(items[0]) for items in tables.values())
        longer = [name for name, value in values.items() if isinstance(value, np.ndarray) and value.size > rows]
        if (
            any(max(values[name].shape) > rows for name in longer)
            or len({tuple(items[0]) for items in tables.values()}) > 1
        ):
            raise KoopnetError(
                f"{source} holds several tables or arrays that could be the data: {listing([*tables, *longer], 20)}. "
                f"Choose one or more with {flag('variable')}"
            )
    sheets = []
    for name, frames in tables.items():
        for number, frame in enumerate(frames, 1):
            sheet = frame_sheet(frame, f"{source}, {name}" + f"{{{number}}}" * (len(frames) > 1), options)
            sheet.family, sheet.keeps_empty = source, False
            units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or ()
            for column, unit in zip(sheet.columns, units if len(units) == frame.shape[1] else (), strict=False):
                column.unit = str(unit) or column.unit
            sheet.notes.append(f"took the table {listing(tables)}")
            if left := [other for other in values if other not in tables]:
                sheet.notes.append(f"left out {listing(left, 20)}; {flag('variable')} chooses others")
            sheets.append(sheet)
    return sheets
