"""NumPy's .npy and .npz files."""

import io
import re
from typing import Any

import numpy as np

from koopnet.errors import KoopnetError
from koopnet.readers.arrays.contents import array_sheets
from koopnet.readers.columns.sheet import Options, Sheet, damage_named

# Smaller files are read whole, so that the table does not hold the file open.
_MAP_BYTES = 2**24
_PICKLED = "it holds Python objects, which are never unpickled. Save plain numeric arrays"


def read_npy(file: str | io.BytesIO, size: int, source: str, options: Options) -> list[Sheet]:
    """A vector, a matrix, a structured array, or an array (runs, rows, variables)."""
    with damage_named(source):
        try:  # mapping checks the header's size against the file's before anything is allocated
            array = np.load(file, mmap_mode="r" if isinstance(file, str) else None, allow_pickle=False)
        except ValueError as error:
            if re.search("pickle|Python objects", str(error)):
                raise KoopnetError(f"{source} cannot be read: {_PICKLED}") from error
            raise
    array = np.array(array) if size < _MAP_BYTES else array
    if array.dtype.names:
        return array_sheets({name: array[name] for name in array.dtype.names}, source, options, is_record=True)
    return array_sheets({"": array}, source, options)


def read_npz(file: str | io.BytesIO, source: str, options: Options) -> list[Sheet]:
    contents: dict[str, Any] = {}
    with damage_named(source), np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                contents[name] = archive[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                contents[name] = None
    if contents and all(value is None for value in contents.values()):
        raise KoopnetError(f"{source} cannot be read: {_PICKLED}")
    return array_sheets(contents, source, options)
