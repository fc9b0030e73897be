"""HDF5 files, MATLAB's v7.3 among them."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.variable import FileError, Variable, check_size
from tlambda._optional import require
from tlambda._types import Array, DType, Shape

_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))


def h5py() -> Any:
    return require("h5py", "hdf5", "HDF5 (and MATLAB v7.3)")


def _complex_parts(dtype: DType) -> tuple[str, str] | None:
    by_lower_case = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _PART_NAMES:
        if by_lower_case.keys() == {real, imag}:
            return by_lower_case[real], by_lower_case[imag]
    return None


def _as_numbers(stored: Array) -> Array:
    if (parts := _complex_parts(stored.dtype)) is None:
        return stored
    is_single = stored.dtype[0].kind == "f" and stored.dtype[0].itemsize == 4
    numbers = np.empty(stored.shape, np.complex64 if is_single else np.complex128)
    numbers.real, numbers.imag = stored[parts[0]], stored[parts[1]]
    return numbers


class Dataset:
    """A dataset that is read as it is sliced. MATLAB stores its axes reversed; this undoes it."""

    def __init__(self, stored: Any, reversed_axes: bool) -> None:
        self._stored, self._reversed = stored, reversed_axes
        self.shape: Shape = stored.shape[::-1] if reversed_axes else stored.shape
        self.dtype = _as_numbers(np.empty(0, stored.dtype)).dtype
        check_size(self.shape, self.dtype.itemsize, held=_held_bytes(stored), streamed=True)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """`index` has one slice for each axis."""
        try:
            part = np.asarray(self._stored[index[::-1] if self._reversed else index])
        except OSError as error:
            raise FileError(f"{self._stored.file.filename} is damaged: {error}") from error
        return _as_numbers(part.T if self._reversed else part)


def _held_bytes(stored: Any) -> float:
    """HDF5 reads what was never written as zeros, which would pass for measurements."""
    if stored.is_virtual:
        folder = Path(stored.file.filename).parent
        for name in {source.file_name for source in stored.virtual_sources()} - {"."}:
            if "%" not in name and not (folder / name).exists() and not Path(name).exists():
                raise FileError(f"its data is in {name}, which is missing")
        return math.inf
    if stored.external:
        return sum(
            min(size, os.path.getsize(name) - start) for name, start, size in stored.external
        )
    if stored.chunks is None:
        return math.inf if stored.id.get_storage_size() else 0
    needed = math.prod(-(-n // c) for n, c in zip(stored.shape, stored.chunks, strict=True))
    return math.inf if stored.id.get_num_chunks() >= needed else 0


def hdf5_variables(path: Path, is_matlab: bool) -> dict[str, Variable]:
    """The file stays open for as long as one of its variables lives."""
    library, found = h5py(), {}
    root = library.File(path, "r")["/"]
    seen, groups = {root}, [("", root)]
    for prefix, group in groups:
        for key in group:
            item, name = group.get(key), prefix + key
            if item is None or (is_matlab and key.startswith("#")):
                continue
            if isinstance(item, library.Dataset) and item.shape is not None:
                found[name] = _dataset_variable(item, is_matlab)
            elif isinstance(item, library.Group) and "MATLAB_sparse" in item.attrs:
                shape = (int(item.attrs["MATLAB_sparse"]), item["jc"].shape[0] - 1)
                found[name] = Variable(shape, functools.partial(_read_sparse, item, shape))
            elif isinstance(item, library.Group) and item not in seen:
                seen.add(item)  # Links can form a loop.
                groups.append((name + ("." if is_matlab else "/"), item))
    return found


def _dataset_variable(item: Any, is_matlab: bool) -> Variable:
    if item.attrs.get("MATLAB_empty"):  # What is stored is then the shape.
        return Variable((0, 0), lambda: np.empty((0, 0)))
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    is_object = "MATLAB_object_decode" in item.attrs
    is_numeric = item.dtype.kind in "biufc" or _complex_parts(item.dtype) is not None
    return Variable(
        item.shape[::-1] if is_matlab else item.shape,
        functools.partial(Dataset, item, is_matlab),
        is_numeric and not is_text and not is_object,
    )


def _read_sparse(group: Any, shape: Shape) -> Any:
    from scipy.sparse import csc_array

    def whole(name: str) -> Array:
        part = Dataset(group[name], False)
        check_size(part.shape, part.dtype.itemsize, streamed=False)
        return part[(slice(None),)]

    if "data" not in group:
        return csc_array(shape)
    rows, starts = whole("ir").astype(np.int64), whole("jc").astype(np.int64)
    return csc_array((whole("data"), rows, starts), shape=shape)
