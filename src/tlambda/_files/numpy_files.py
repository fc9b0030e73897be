"""`.npy` and `.npz` files. Nothing is ever unpickled."""

import functools
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from tlambda._files.raw import RawArray
from tlambda._files.variable import BEST_DEFLATE_RATIO, FileError, Variable, check_size
from tlambda._types import DType, Shape

# Smaller members of an archive are read whole, which also checks their CRC.
_STREAMED_FROM = 16 << 20


def _header(file: IO[bytes]) -> tuple[Shape, bool, DType]:
    is_first_version = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(file)


def _streamed(path: Path, start: int, end: int) -> RawArray:
    with path.open("rb") as file:
        file.seek(start)
        shape, fortran_order, dtype = _header(file)
        offset = file.tell()
    _refuse_objects(dtype)
    check_size(shape, dtype.itemsize, held=end - offset, streamed=True)
    return RawArray(path, offset, shape, dtype, fortran_order)


def _refuse_objects(dtype: DType) -> None:
    if dtype.hasobject:
        raise FileError("it holds pickled Python objects, which are never loaded; save numbers")


def read_npy(path: Path) -> RawArray:
    return _streamed(path, 0, path.stat().st_size)


def npz_variables(path: Path) -> dict[str, Variable]:
    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file)
                load = functools.partial(_read_member, path, member, shape, dtype)
                found[member.filename[:-4]] = Variable(shape, load, dtype.kind in "biufc")
    if {"format", "shape", "data"} <= found.keys() and found.keys() & {"indptr", "row", "coords"}:
        shape = tuple(found["shape"].open().tolist())
        return {"matrix": Variable(shape, functools.partial(_read_sparse, path, found))}
    return found


def _read_member(path: Path, member: zipfile.ZipInfo, shape: Shape, dtype: DType) -> Any:
    _refuse_objects(dtype)
    size = path.stat().st_size
    if member.compress_type == zipfile.ZIP_STORED and member.file_size >= _STREAMED_FROM:
        with path.open("rb") as file:
            file.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return _streamed(path, start, min(size, start + member.file_size))
    held = member.file_size
    if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # Others pack better.
        held = min(held, size * BEST_DEFLATE_RATIO)
    check_size(shape, dtype.itemsize, held=held, streamed=False)
    with zipfile.ZipFile(path) as archive, archive.open(member.filename) as file:
        return npy.read_array(file, allow_pickle=False)


def _read_sparse(path: Path, parts: dict[str, Variable]) -> Any:
    from scipy.sparse import load_npz

    for part in parts.values():
        part.open()  # For its checks.
    return load_npz(path)
