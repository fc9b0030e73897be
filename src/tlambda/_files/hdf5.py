"""HDF5 files, MATLAB's v7.3 among them."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.hdf5_storage import broken_link, follow, gaps, h5py
from tlambda._files.variable import FileError, Variable, check_size
from tlambda._types import Array, DType, Shape

_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))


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
    """A dataset that is read as it is sliced. MATLAB stores its axes reversed; this undoes it.

    A virtual one may have gaps, as between a detector's modules: `unmapped` counts the entries in
    them, and `unmapped_slices`, for each axis, the slices that are nothing else.
    """

    def __init__(self, stored: Any, reversed_axes: bool) -> None:
        self._stored, self._reversed = stored, reversed_axes
        self.shape: Shape = stored.shape[::-1] if reversed_axes else stored.shape
        self.dtype = _as_numbers(np.empty(0, stored.dtype)).dtype
        check_size(self.shape, self.dtype.itemsize, streamed=True)
        *slices, self.unmapped = gaps(stored)
        self.unmapped_slices = slices[::-1] if reversed_axes else slices
        # Whole rows of a single frame can lie in a gap, but not most of them.
        are_frames = stored.ndim != 2 or 2 * slices[0] > stored.shape[0]
        if any(slices[:1]) and are_frames:
            raise FileError(
                f"it is a virtual dataset of shape {stored.shape} in which {slices[0]} of the "
                f"{stored.shape[0]} frames or rows have no source"
            )

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """`index` has one slice for each axis."""
        try:
            part = np.asarray(self._stored[index[::-1] if self._reversed else index])
        except OSError as error:
            raise FileError(f"it is damaged: {error}") from error
        return _as_numbers(part.T if self._reversed else part)


def hdf5_variables(path: Path, is_matlab: bool, name: str | None = None) -> dict[str, Variable]:
    """All of them, or only `name` if that is the path of a dataset or of a broken link.

    The file stays open for as long as one of its variables lives.
    """
    library = h5py()
    root = library.File(path, "r")["/"]
    if name and not is_matlab:  # A detector's file can link to thousands of others.
        if isinstance(item := follow(root, name), library.Dataset) and item.shape is not None:
            if (variable := _dataset_variable(item, False)).is_numeric:
                return {name.lstrip("/"): variable}
        elif item is None and (fault := broken_link(root, name)):
            raise FileError(fault)
    found: dict[str, Variable] = {}
    datasets: dict[Any, Variable] = {}
    seen, groups = {root}, [("", root)]
    for prefix, group in groups:
        for key in group:
            if is_matlab and key.startswith("#"):
                continue
            item, name = follow(group, key), prefix + key
            if item is None:
                found[name] = Variable.other("missing", broken_link(group, key))
            elif isinstance(item, library.Dataset) and item.shape is not None:
                found[name] = datasets.setdefault(item, _dataset_variable(item, is_matlab))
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
    its_class = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
    is_object = "MATLAB_object_decode" in item.attrs
    is_numeric = item.dtype.kind in "biufc" or _complex_parts(item.dtype) is not None
    return Variable(
        item.shape[::-1] if is_matlab else item.shape,
        functools.partial(Dataset, item, is_matlab),
        is_numeric and its_class != "char" and not is_object,
        f"a MATLAB {its_class}" if its_class else "",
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
