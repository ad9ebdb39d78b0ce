"""The container. Every size is checked before anything of that size is read."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from koopnet.errors import KoopnetError, ignoring
from koopnet.memory import reserve, size_text
from koopnet.storage.header import FORMAT, VERSION, DamageError, Entry
from koopnet.version import __version__

HEADER = "koopnet.json"
# Room for half a million terms; a thousand variables with ten terms each take about 1 MB.
MOST_HEADER_BYTES = 32 << 20
# Files are written uncompressed. Zipped again they shrink some twofold, and those that pass this are bombs.
MOST_EXPANSION = 20
# Small files are mostly header, which does compress well; up to this size they may expand freely.
HARMLESS_BYTES = 4 << 20
_ZIP_MAGIC = b"PK\x03\x04"
_NPY_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


def header_bytes(header: Mapping[str, Any]) -> bytes:
    """The header as ASCII JSON. Python prints the shortest digits that give each float back exactly."""
    whole = {"format": FORMAT, "version": VERSION, "written_by": __version__, **header}
    text = json.dumps(whole, allow_nan=False).encode("ascii")
    if len(text) > MOST_HEADER_BYTES:
        raise DamageError(f"its header takes {size_text(len(text))}, and the limit is {size_text(MOST_HEADER_BYTES)}")
    return text


def write_archive(stream: BinaryIO, header: bytes, arrays: Mapping[str, np.ndarray]) -> None:
    """Members carry no date, so the same model always gives the same bytes."""
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(HEADER), header)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.create_system, member.external_attr = 3, 0o100644 << 16  # a plain Unix file, whoever wrote it
    return member


class Archive:
    """An open model file of a version that this release reads."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        size, start = os.fstat(stream.fileno()).st_size, stream.read(len(_ZIP_MAGIC))
        if not start:
            raise DamageError("it is empty")
        if not _ZIP_MAGIC.startswith(start):
            raise _foreign(name, "it looks like a pickle, which is never loaded" if start[0] == 0x80 else "")
        with _parsing("it is cut short, or its table of contents is broken"):
            self._zip = zipfile.ZipFile(stream)
        members = self._zip.infolist()
        self._members = {member.filename: member for member in members}
        if HEADER not in self._members:
            raise _foreign(name, f"it is an archive without {HEADER}")
        if len(self._members) < len(members):
            raise DamageError("two of its members have the same name")
        unpacked = sum(member.file_size for member in members)
        if unpacked > max(HARMLESS_BYTES, MOST_EXPANSION * size):
            raise DamageError(f"its {size:,} bytes would unpack to {size_text(unpacked)}")
        self.header = self._header(name)
        reserve(unpacked // 8, f"loading {name}", "Load it on a machine with more memory.")

    def _header(self, name: str) -> Entry:
        if (size := self._members[HEADER].file_size) > MOST_HEADER_BYTES:
            raise DamageError(f"its header takes {size_text(size)}, and the limit is {size_text(MOST_HEADER_BYTES)}")
        with _parsing(f"{HEADER} is unreadable"), self._open(HEADER) as member:
            value = json.loads(member.read(size))
        if not isinstance(value, dict) or value.get("format") != FORMAT:
            raise _foreign(name, "its header names another format")
        header = Entry(value)
        if (version := header["version"].whole(1)) > VERSION:
            raise KoopnetError(
                f"{name} has format version {version}, which is newer than the {VERSION} that koopnet {__version__} "
                "reads. Upgrade koopnet."
            )
        return header

    def _open(self, filename: str) -> Any:
        if filename not in self._members:
            raise DamageError(f"{filename} is missing")
        member = self._members[filename]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without a bound
            raise DamageError(f"{filename} is compressed by a method other than deflate")
        return self._zip.open(member)

    def array(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The array `name`, which must have the shape and type that the header implies."""
        filename = f"{name}.npy"
        with _parsing(f"{filename} is unreadable"), self._open(filename) as member:
            own_shape, _, own_dtype = _NPY_HEADERS[npy.read_magic(member)](member)
            check_layout(name, own_shape, own_dtype, shape, dtype)
            if self._members[filename].file_size != member.tell() + math.prod(shape) * dtype.itemsize:
                raise DamageError(f"{filename} does not have the length of an array of shape {shape}")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)  # reaching the end checks the CRC


def check_layout(name: str, shape: tuple[int, ...], dtype: np.dtype, wanted: tuple[int, ...], kind: np.dtype) -> None:
    if shape != wanted or dtype != kind:
        raise DamageError(f"{name} is {dtype} of shape {shape}, where the header implies {kind} of shape {wanted}")


def _foreign(name: str, sign: str) -> KoopnetError:
    return KoopnetError(
        f"{name} is not a koopnet model file{': ' if sign else ''}{sign}. Model files are written by `save` and by "
        "`koopnet fit --save`; data are read by `koopnet.read` and `koopnet fit`."
    )


@contextlib.contextmanager
def _parsing(failure: str) -> Iterator[None]:
    """On broken bytes, zipfile, zlib, json and NumPy raise a dozen kinds of error, most of them undocumented."""
    try:
        with ignoring():
            yield
    except (KoopnetError, MemoryError):
        raise
    except Exception as error:
        raise DamageError(f"{failure} ({str(error)[:80] or type(error).__name__})") from error
