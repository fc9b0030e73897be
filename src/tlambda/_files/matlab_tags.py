"""The tagged elements of a MATLAB v5 file.

SciPy's reader trusts the tags and crashes on bad ones, cannot list a file that holds an object, and
makes complex singles of 32-bit integers. So it is handed one variable, checked and mended.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tlambda._files.variable import FileError
from tlambda._machine import require_memory
from tlambda._types import Shape

_INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 5, 6, 9, 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 16: "function handle"}
_CONTAINERS, _SPARSE, _SINGLE, _OPAQUE, _IS_COMPLEX = {1, 2, 3, 16, 17}, 5, 7, 17, 0x800
_HEADER, _ENOUGH_FOR_A_NAME = 128, 1024
_DAMAGED = "it is cut short or damaged"


class Entry(NamedTuple):
    """`kind` is "numeric" or MATLAB's name of the class. `start` is the place of its tag."""

    name: str
    shape: Shape
    kind: str
    start: int


def _byte_order(header: bytes) -> str:
    return "<" if header[126:_HEADER] == b"IM" else ">"


def entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        order, start = _byte_order(file.read(_HEADER)), _HEADER
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            body = file.read(min(size, 64 * _ENOUGH_FOR_A_NAME))
            if kind == _COMPRESSED:
                body = zlib.decompressobj().decompress(body, _ENOUGH_FOR_A_NAME)[8:]
            elif kind != _MATRIX:
                raise FileError(_DAMAGED)
            parts = (content for _, content in _elements(memoryview(body), order))
            code = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
            if code == _OPAQUE:  # A string, a table, a date: its name, a system, and its class.
                name, _, its_class = (str(next(parts), "latin-1") for _ in range(3))
                yield Entry(name, (), its_class, start)
            else:
                shape = tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
                yield Entry(
                    str(next(parts), "latin-1"), shape, _CLASSES.get(code, "numeric"), start
                )
            start = file.seek(start + 8 + size)


def as_lone_file(path: Path, start: int) -> bytes:
    """A file of only the variable at `start`, uncompressed."""
    with path.open("rb") as file:
        header = file.read(_HEADER)
        order = _byte_order(header)
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        body = memoryview(file.read(min(size, path.stat().st_size)))
    if kind == _COMPRESSED:
        size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))[1]
        require_memory(2 * size, "unpacking it")
        unpacker = zlib.decompressobj()
        body = memoryview(unpacker.decompress(body, 16 + size))[8:]
        if not unpacker.eof:  # Only at its end is the checksum compared.
            raise FileError(_DAMAGED)
    return b"".join([header, *_mended(body, order)])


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


def _element(kind: int, pieces: list[bytes | memoryview], order: str) -> list[bytes | memoryview]:
    size = sum(map(len, pieces))
    return [struct.pack(f"{order}II", kind, size), *pieces, bytes(-size % 8)]


def _mended(body: memoryview, order: str) -> list[bytes | memoryview]:
    """The pieces of a matrix element, with its tag."""
    if not (parts := list(_elements(body, order))):
        return _element(_MATRIX, [], order)
    if len(parts[0][1]) != 8:
        raise FileError(_DAMAGED)
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    code, is_complex = flags & 0xFF, bool(flags & _IS_COMPLEX)
    # Flags, shape and name; then two index arrays if sparse, and the real and imaginary parts.
    if code not in _CONTAINERS and len(parts) != 4 + 2 * (code == _SPARSE) + is_complex:
        raise FileError(_DAMAGED)
    pieces = []
    for place, (kind, content) in enumerate(parts):
        is_real_part = is_complex and place == 3 and code not in (*_CONTAINERS, _SPARSE, _SINGLE)
        if code in _CONTAINERS and kind == _MATRIX:
            pieces += _mended(content, order)
        elif kind not in _DATA_TYPES:
            raise FileError(_DAMAGED)
        elif is_real_part and kind in (_INT32, _UINT32):
            whole = np.frombuffer(content, f"{order}{'i' if kind == _INT32 else 'u'}4")
            pieces += _element(_DOUBLE, [whole.astype(f"{order}f8").tobytes()], order)
        else:
            pieces += _element(kind, [content], order)
    return _element(_MATRIX, pieces, order)
