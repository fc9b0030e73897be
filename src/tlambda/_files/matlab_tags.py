"""A check of a v5 variable's tags, because SciPy's reader trusts them and crashes on bad ones."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from tlambda._files.variable import FileError
from tlambda._machine import require_memory

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS, _SPARSE, _IS_COMPLEX = {1, 2, 3, 16, 17}, 5, 0x800
_DAMAGED = "it is cut short or damaged"


def check_structure(path: Path, place: int) -> None:
    """`place` counts the variables in the order of the file."""
    with path.open("rb") as file:
        header = file.read(128)
        if 0 in header[:4]:  # Version 4 has no tags.
            return
        order, size = "<" if header[126:] == b"IM" else ">", 0
        for _ in range(place + 1):
            file.seek(size, 1)
            kind, size = struct.unpack(f"{order}II", file.read(8))
        body = file.read(min(size, path.stat().st_size))
    if kind == _COMPRESSED:
        size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))[1]
        require_memory(size, "unpacking it")
        body = zlib.decompressobj().decompress(body, 8 + size)
        _check_matrix(memoryview(body)[8:], order)
    else:
        _check_matrix(memoryview(body), order)


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(body):
        kind, size = struct.unpack_from(f"{order}II", body, at)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + -size % 8
        if start + size > min(at, len(body)):
            raise FileError(_DAMAGED)
        yield kind, body[start : start + size]


def _check_matrix(body: memoryview, order: str) -> None:
    if not (parts := list(_elements(body, order))):
        return
    if len(parts[0][1]) != 8:
        raise FileError(_DAMAGED)
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    is_container = flags & 0xFF in _CONTAINERS
    # Flags, shape and name; then two index arrays if sparse, and the real and imaginary parts.
    expected = 4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _IS_COMPLEX)
    if not is_container and len(parts) != expected:
        raise FileError(_DAMAGED)
    for kind, content in parts:
        if is_container and kind == _MATRIX:
            _check_matrix(content, order)
        elif kind not in _DATA_TYPES:
            raise FileError(_DAMAGED)
