"""HDF5 files, through h5py: datasets are arrays, groups are structs, and attributes are settings."""

import io
import re
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError, require
from koopnet.readers.arrays.contents import array_sheets
from koopnet.readers.columns.sheet import Options, Sheet, damage_named

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature may follow a user block of any of these sizes.
STARTS = (0, *(2**power for power in range(9, 32)))
# netCDF marks what was never written with this float, or with an integer of at least this size.
_FLOAT_FILL, _INTEGER_FILL = 9.969209968386869e36, 32767


def read_hdf5(data: bytes, limit: int, source: str, options: Options) -> list[Sheet]:
    """A file whose arrays may take `limit` bytes."""
    h5py = require("h5py", "hdf5")
    contents: dict[str, Any] = {}
    with damage_named(source), h5py.File(io.BytesIO(data), "r") as file:
        for name, item in members(file, limit, source).items():
            if "pandas_type" in item.attrs:
                raise KoopnetError(
                    f"{source} is a pandas store, which may hold pickles. If you trust it, load it with "
                    "pandas.read_hdf and pass the frame to koopnet"
                )
            attributes = _attributes(item)
            if isinstance(item, h5py.Dataset):
                if "but not a netCDF variable" in str(attributes.get("NAME")):  # only a length
                    continue
                contents[name] = _values(item, attributes, h5py)
            contents |= {f"{name}.{key}".lstrip("."): value for key, value in attributes.items()}
    return array_sheets(contents, source, options)


def members(file: Any, limit: int, source: str) -> dict[str, Any]:
    """The groups and datasets by dotted name, `run2` before `run10`. Refuses a file that draws on others."""
    h5py = require("h5py", "hdf5")
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    found, size = {"": file}, 0
    for path in sorted(links, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path)):
        if isinstance(links[path], h5py.SoftLink):  # another name for something that is listed anyway
            continue
        item = None if isinstance(links[path], h5py.ExternalLink) else file[path]
        is_dataset = isinstance(item, h5py.Dataset)
        if item is None or (is_dataset and (item.is_virtual or item.external)):
            raise KoopnetError(f"{source}: '{path}' is stored in another file. Copy it into this one, or read that")
        if is_dataset and (size := size + (item.size or 0) * item.dtype.itemsize) > limit:
            raise KoopnetError(f"{source} unpacks to an absurd size, at '{path}'. If it is sound, save it uncompressed")
        if is_dataset:
            _load_filters(item.id.get_create_plist(), f"{source}: '{path}'", h5py)
        found[path.replace(".", "_").replace("/", ".")] = item
    return found


def _load_filters(properties: Any, place: str, h5py: Any) -> None:
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # registers Blosc, Zstandard, LZ4 and others
        if not h5py.h5z.filter_avail(code):
            raise KoopnetError(
                f"{place} needs the HDF5 filter {code}. Run pip install hdf5plugin, or save it with gzip"
            )


def _attributes(item: Any) -> dict[str, Any]:
    """The attributes that are one number or text. Arrays of numbers are left out, as they are no data."""
    found = {}
    for key in item.attrs:
        value = np.asarray(item.attrs[key])
        if value.dtype.kind in "biuf" and value.size == 1:
            found[key] = value.item()
        elif value.size and all(isinstance(text, str | bytes) for text in value.flat):
            texts = [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in value.flat]
            found[key] = texts[0] if len(texts) == 1 else texts
    return found


def _values(dataset: Any, attributes: dict[str, Any], h5py: Any) -> Any:
    """The array, unpacked as the CF conventions say if it has their attributes."""
    if dataset.shape is None:
        return None
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr(errors="replace")[()], dtype=str)
    values = np.asarray(dataset[()])
    if values.dtype.kind not in "iuf":
        return values
    stated = [np.ravel(dataset.attrs[key]) for key in ("_FillValue", "missing_value") if key in dataset.attrs]
    codes = [_FLOAT_FILL, *(code for each in stated if each.dtype.kind in "iuf" for code in each)]
    codes += [dataset.fillvalue] * (abs(float(dataset.fillvalue)) >= _INTEGER_FILL)
    with np.errstate(over="ignore"):  # a code for float32 values is often stated as a float64
        is_missing = np.isin(values, np.array(codes, values.dtype if values.dtype.kind == "f" else float))
    if is_missing.any() or attributes.keys() & {"scale_factor", "add_offset"}:
        unpacked = values.astype(float) * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
        return np.where(is_missing, np.nan, unpacked)
    return values
