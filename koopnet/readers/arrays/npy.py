"""NumPy's .npy and .npz files."""

import io
import re
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.readers.arrays.contents import array_sheets
from koopnet.readers.columns.sheet import Options, Sheet

# Smaller files are read whole, so that the table does not hold the file open.
_MAP_BYTES = 2**24
_PICKLED = "it holds Python objects, which are never unpickled. Save plain numeric arrays"


def read_npy(file: str | io.BytesIO, size: int, source: str, options: Options) -> list[Sheet]:
    """A vector, a matrix, a structured array, or an array (runs, rows, variables)."""
    try:
        # Mapping checks the header's size against the file's before anything is allocated.
        array = np.load(file, mmap_mode="r" if isinstance(file, str) else None, allow_pickle=False)
    except Exception as error:  # a damaged header fails in the tokenizer, the dtype or the map
        raise KoopnetError(_unreadable(source, error)) from error
    array = np.array(array) if size < _MAP_BYTES else array
    if array.dtype.names:
        return array_sheets({name: array[name] for name in array.dtype.names}, source, options, is_record=True)
    return array_sheets({"": array}, source, options)


def read_npz(file: str | io.BytesIO, source: str, options: Options) -> list[Sheet]:
    contents: dict[str, Any] = {}
    try:
        with np.load(file, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    contents[name] = archive[name]
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    contents[name] = None
    except Exception as error:  # a damaged archive fails in the zip, zlib or header layers
        raise KoopnetError(_unreadable(source, error)) from error
    if contents and all(value is None for value in contents.values()):
        raise KoopnetError(f"{source} cannot be read: {_PICKLED}")
    return array_sheets(contents, source, options)


def _unreadable(source: str, error: Exception) -> str:
    if re.search("pickle|Python objects", str(error)):
        return f"{source} cannot be read: {_PICKLED}"
    return f"{source} is damaged or cut short ({error}). Save or copy it again"
