"""A check of a MATLAB 5 file's structure. SciPy trusts its tags, and a damaged one crashes the interpreter."""

import math
import struct
import zlib
from collections.abc import Iterator

_HEADER, _INNER_HEADER = 128, 8
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
# Structs are nested a few deep; SciPy follows them on the C stack.
_DEEPEST = 50
# An array that stores nothing for its elements may still not claim more than this many.
_MOST_EMPTY = 10**6


def checked(data: bytes, limit: int) -> bytes:
    """The file with its variables unpacked, to at most `limit` bytes. Raises ValueError if it is unsound."""
    if data[_HEADER - 2 : _HEADER] not in (b"IM", b"MI"):
        raise ValueError("its header is not that of a MAT-file")
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    view, position = memoryview(data), _HEADER
    parts = [view[:_HEADER]]
    while position < len(view):
        kind, size = struct.unpack_from(f"{order}II", view, position)
        element, position = view[position : position + 8 + size], position + 8 + size
        if kind == _COMPRESSED:
            element = memoryview(zlib.decompressobj().decompress(element[8:], limit + 1))
            if (limit := limit - len(element)) < 0:
                raise ValueError("it unpacks to an absurd size")
        kind, size = struct.unpack_from(f"{order}II", element)
        if kind != _MATRIX or 8 + size > len(element):
            raise ValueError("a variable is incomplete")
        _check_matrix(element[8 : 8 + size], order, 0)
        parts.append(element[: 8 + size])
    return b"".join(parts)


def object_classes(data: bytes) -> list[str]:
    """The classes of the variables that are objects, in a file that `checked` gave.

    Raises ValueError if the nameless variable that holds the objects' contents, as a file within the file, is unsound.
    """
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    classes = []
    for _, variable in _elements(memoryview(data)[_HEADER:], order):
        parts = [content for _, content in _elements(variable, order)]
        if len(parts) > 3 and struct.unpack_from(f"{order}I", parts[0])[0] & 0xFF == _OPAQUE:
            classes.append(bytes(parts[3]).decode(errors="replace"))
        elif len(parts) == 4 and not len(parts[2]):
            for _, inner in _elements(parts[3][_INNER_HEADER:], order):
                _check_matrix(inner, order, 0)
    return classes


def _elements(view: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(view):
        kind, size = struct.unpack_from(f"{order}II", view, position)
        start, step = position + 8, 8 + size + -size % 8
        if kind >> 16:  # a small element shares eight bytes with its tag
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        if start + size > min(len(view), position + step) or kind not in _NUMBER_TYPES | {_MATRIX}:
            raise ValueError("a variable has a wrong tag")
        yield kind, view[start : start + size]
        position += step


def _check_matrix(view: memoryview, order: str, depth: int) -> None:
    elements = list(_elements(view, order))
    if not elements:
        return
    if depth > _DEEPEST or len(elements) < 3 or len(elements[0][1]) != 8:
        raise ValueError("a variable has a wrong header")
    (flags,) = struct.unpack_from(f"{order}I", elements[0][1])
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX)
    children = [content for tag, content in elements if tag == _MATRIX]
    plain = len(elements) - len(children)
    if any(tag == _MATRIX for tag, _ in elements[:plain]):
        raise ValueError("a variable's parts are out of order")
    if kind not in (_FUNCTION, _OPAQUE):
        shape = struct.unpack_from(f"{order}{len(elements[1][1]) // 4}i", elements[1][1])
        expected = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _SPARSE: 6 + is_complex}.get(kind, 4 + is_complex)
        is_oversized = kind != _SPARSE and math.prod(shape) > max(len(view), _MOST_EMPTY)
        if plain != expected or min(shape, default=-1) < 0 or is_oversized:
            raise ValueError("a variable disagrees with its header")
    for child in children:
        _check_matrix(child, order, depth + 1)
