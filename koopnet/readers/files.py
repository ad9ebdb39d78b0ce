"""Open a file and hand it to the reader of its format, which its content tells."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile

from koopnet.errors import KoopnetError
from koopnet.readers.arrays import hdf5, matlab, npy
from koopnet.readers.columns.sheet import Options, Sheet, damage_named, flag
from koopnet.readers.frames import parquet
from koopnet.readers.text import decoding, excel, labview, molecular, tables
from koopnet.readers.text.parsing import NotPlainError

_PACKED = (
    (rb"\x1f\x8b\x08", gzip.open),
    (rb"BZh\d1AY&SY", bz2.open),
    (rb"\xfd7zXZ\0", lzma.open),
)
# Numbers compress about tenfold at best. Far beyond that, and beyond this size, the file is not data.
_MOST_RATIO = 200
_ALWAYS_UNPACKED = 2**28
_FOREIGN = (
    (b"\xd0\xcf\x11\xe0", "an old or password-protected Excel file. Save it as .xlsx or CSV"),
    (b"%PDF", "a PDF document. Export the table as CSV"),
    (b"\x80\x04\x95", "a pickle, which is never loaded. Save the data as .npy or CSV"),
    (b"\x80\x05\x95", "a pickle, which is never loaded. Save the data as .npy or CSV"),
)
_DECLARED = (
    (labview.is_lvm, labview.read_lvm),
    (molecular.is_colvar, molecular.read_colvar),
    (molecular.is_xvg, molecular.read_xvg),
)
_NPY = b"\x93NUMPY"
# From this size on, a file's layout is taken from its head, and pandas reads the rest from disk.
_LARGE = 2**22
_HEAD = 2**19


def file_sheets(path: str, options: Options) -> list[Sheet]:
    """What the file holds: one sheet, or one for each run, worksheet or segment."""
    source = path.encode(errors="replace").decode()
    try:
        with open(path, "rb", buffering=0) as stream:
            is_mappable = False
            if os.path.isfile(path) and os.path.getsize(path) > _LARGE:
                if sheets := _plain_sheets(stream.read(_HEAD), path, source, options):
                    return sheets
                stream.seek(0)
            if os.path.isfile(path):  # a pipe can be neither rewound nor mapped
                is_mappable = stream.read(len(_NPY)) == _NPY
                stream.seek(0)
            data = b"" if is_mappable else stream.readall()
    except IsADirectoryError as error:
        raise KoopnetError(f"{source} is a folder. Name the files in it") from error
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise KoopnetError(f"cannot open {source}: {reason}. Check the path") from error
    if is_mappable:
        _check_choices(source, options, "arrays")
        return npy.read_npy(path, os.path.getsize(path), source, options)
    return _content_sheets(_unpacked(data, source), source, options)


def _plain_sheets(head: bytes, path: str, source: str, options: Options) -> list[Sheet]:
    """A large text file that is plain below its header, without holding its text; nothing for any other."""
    if b"\0" in head or options.transpose or options.encoding or labview.is_lvm(head.lstrip(codecs.BOM_UTF8)):
        return []
    try:
        _check_choices(source, options, "text")
        return _text_sheets(head[: head.rfind(b"\n") + 1], Sheet(source, rest=os.path.abspath(path)), options)
    except (NotPlainError, KoopnetError):  # the careful reading will say what is wrong, if anything
        return []


def _unpacked(data: bytes, source: str) -> bytes:
    for magic, opener in _PACKED:
        if re.match(magic, data):
            limit = _limit(len(data))
            buffer = io.BytesIO()
            with damage_named(source), opener(io.BytesIO(data)) as stream:
                while buffer.tell() <= limit and (chunk := stream.read(2**22)):
                    buffer.write(chunk)
            _check_size(buffer.tell(), len(data), source)
            return buffer.getvalue()
    return data


def _limit(packed: int) -> int:
    return max(_ALWAYS_UNPACKED, _MOST_RATIO * packed)


def _check_size(unpacked: int, packed: int, source: str) -> None:
    if unpacked > _limit(packed):
        raise KoopnetError(
            f"{source} unpacks to over {_MOST_RATIO} times its size. If it is sound, save it uncompressed"
        )


def _content_sheets(data: bytes, source: str, options: Options) -> list[Sheet]:
    for magic, advice in _FOREIGN:
        if data.startswith(magic):
            raise KoopnetError(f"{source} is {advice}")
    if data.startswith(b"PK\x03\x04"):
        return _archive_sheets(data, source, options)
    if data.startswith(parquet.SIGNATURE):
        _check_choices(source, options, "frame")
        return parquet.read_parquet(data, _limit(len(data)), source, options)
    is_old_mat = source.lower().endswith(".mat") and b"\0" in data[:4]  # version 4 has no signature
    is_mat = is_old_mat or re.match(rb"MATLAB \d\.\d MAT-file", data)
    if data.startswith(_NPY) or is_mat or any(data.startswith(hdf5.SIGNATURE, start) for start in hdf5.STARTS):
        _check_choices(source, options, "arrays")
        if data.startswith(_NPY):
            return npy.read_npy(io.BytesIO(data), len(data), source, options)
        return (matlab.read_mat if is_mat else hdf5.read_hdf5)(data, _limit(len(data)), source, options)
    _check_choices(source, options, "text")
    return _text_sheets(data, Sheet(source), options)


def _text_sheets(data: bytes, sheet: Sheet, options: Options) -> list[Sheet]:
    data = decoding.to_utf8(data, options.encoding, sheet)
    if re.match(rb'\s*(?:<[?!a-zA-Z][^\n]*>|\{\s*"|\[\s*[\[{])', data) and not re.match(rb"\s*<\w+>[\s,;]", data):
        raise KoopnetError(f"{sheet.source} is JSON, XML or a web page, not a table. Export the data as CSV")
    if data.startswith(b"LAMMPS (") and not re.search(rb"Mbytes\n(?:WARNING.*\n)* *[A-Za-z]", data):
        raise KoopnetError(f"{sheet.source} is a LAMMPS log with no table of steps. Use thermo_style one or custom")
    for is_format, read in _DECLARED:
        if is_format(data):
            _check_choices(sheet.source, options, "declared")
            return read(data, sheet, options)
    return [tables.read_text(data, sheet, options)]


def _archive_sheets(data: bytes, source: str, options: Options) -> list[Sheet]:
    with damage_named(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    _check_size(sum(member.file_size for member in members), len(data), source)
    if any(member.filename.startswith("xl/") for member in members):
        _check_choices(source, options, "workbook")
        return excel.read_xlsx(data, source, options)
    if members and all(member.filename.endswith(".npy") for member in members):
        _check_choices(source, options, "arrays")
        return npy.read_npz(io.BytesIO(data), source, options)
    raise KoopnetError(f"{source} is an archive but not .xlsx or .npz. Unpack it, or save the table as CSV")


def _check_choices(source: str, options: Options, kind: str) -> None:
    """An option that would be ignored is more likely a mistake for another."""
    if options.sheet and kind != "workbook":
        raise KoopnetError(f"{source} is not a workbook, so {flag('sheet')} does not apply")
    if options.variable and kind != "arrays":
        raise KoopnetError(f"{source} is not a .mat, .npz or HDF5 file: choose its variables with {flag('columns')}")
    if options.header_line and kind not in ("text", "workbook"):
        raise KoopnetError(f"{source} names its columns itself, so {flag('header_line')} does not apply")
