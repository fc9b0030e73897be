"""`FILE` or `FILE:NAME`, in whatever format its first bytes show."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.hdf5 import hdf5_variables
from tlambda._files.images import png_variables, tiff_variables
from tlambda._files.matlab import mat_variables
from tlambda._files.numpy_files import npz_variables, read_npy
from tlambda._files.text import read_text
from tlambda._files.variable import FileError, Variable, check_size
from tlambda._types import Array, Shape

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_LISTED = 40


@dataclass(frozen=True)
class Source:
    """An array from a file. `data` may be sparse, or read only as it is sliced."""

    label: str
    path: Path
    kind: str  # "npy", "npz", "mat", "hdf5" or "text"
    data: Any
    header: tuple[str, ...] = ()
    rounding: Callable[[Array], Array] | None = None

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape)

    @property
    def has_only_matrices(self) -> bool:
        """Whether the format stores a vector as one row or one column."""
        return self.kind in ("mat", "text", "png", "tiff")

    @property
    def is_sparse(self) -> bool:
        return hasattr(self.data, "toarray")

    def read(self, axis: int = 0, part: slice = slice(None)) -> Array:
        """A dense array of the given part along one axis, or of everything."""
        index = tuple(part if i == axis else slice(None) for i in range(len(self.shape)))
        shape = tuple(len(range(n)[i]) for n, i in zip(self.shape, index, strict=True))
        with _explained(self.label):
            check_size(shape, self.data.dtype.itemsize, streamed=False)
            return (
                self.data.tocsr()[index].toarray() if self.is_sparse else np.array(self.data[index])
            )

    def read_squeezed(self) -> Array:
        """Everything, with a lone row or column as a vector if the format has no vectors."""
        array = self.read()
        is_vector = self.has_only_matrices and array.ndim == 2 and 1 in array.shape
        return array.reshape(-1) if is_vector else array


@contextlib.contextmanager
def _explained(label: str) -> Iterator[None]:
    """Name the file in errors. Parsers raise all manner of exceptions on a damaged one."""
    try:
        yield
    except (FileError, MemoryError) as error:
        raise FileError(f"{label}: {error}") from None
    except ImportError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"it is cut short or damaged ({error})"
        raise FileError(f"{label}: {reason}") from None


def file_kind(path: Path) -> str:
    if path.exists() and not path.is_file():  # A pipe could be read only once.
        raise FileError("it is a directory or a pipe, not a regular file")
    with path.open("rb") as file:
        start = file.read(4104)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"\x89PNG"):
        return "png"
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return "tiff"
    if start.startswith(b"PK") and start[2:4] in (b"\3\4", b"\5\6"):
        if path.suffix.lower() in (".xlsx", ".ods"):
            raise FileError("it is a spreadsheet; save it as CSV")
        return "npz"
    if any(start.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "mat73" if start.startswith(b"MATLAB") else "hdf5"
    is_version_4 = path.suffix.lower() == ".mat" and 0 in start[:4]
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or is_version_4:
        return "mat"
    if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5") or start.startswith(
        (b"MATLAB 7.3 MAT", b"MATLAB 5.0 MAT")
    ):
        raise FileError(f"it is not a {path.suffix} file, or it is cut short or damaged")
    return "text"


def _variables(path: Path, kind: str) -> dict[str, Variable]:
    if kind == "npz":
        return npz_variables(path)
    if kind in ("png", "tiff"):
        return png_variables(path) if kind == "png" else tiff_variables(path)
    return mat_variables(path) if kind == "mat" else hdf5_variables(path, kind == "mat73")


def _locate(spec: str) -> tuple[Path, str | None]:
    """A path may hold colons too, so the longest prefix that names a file wins."""
    for end in (len(spec), *(i for i in range(len(spec) - 1, 0, -1) if spec[i] == ":")):
        if (path := Path(spec[:end]).expanduser()).exists():
            return path, spec[end + 1 :] or None
    raise FileError("no such file")


def _choose(variables: dict[str, Variable], name: str | None) -> Variable:
    numeric = {key: variable for key, variable in variables.items() if variable.is_numeric}
    if name is None and len(numeric) == 1:
        return next(iter(numeric.values()))
    key = (name or "").lstrip("/")
    key = key if key in variables else key.replace("/", ".")
    if key in numeric:
        return numeric[key]
    if not numeric:
        raise FileError(
            "it holds no array of numbers (text, cells and pickled objects are not read)"
        )
    shown = [f"{key} {item.shape}" for key, item in list(numeric.items())[:_MOST_LISTED]]
    listed = ", ".join(shown) + (", …" if len(numeric) > _MOST_LISTED else "")
    if name is None:
        raise FileError(f"it holds several arrays; pick one with FILE:NAME from {listed}")
    is_there = key in variables or any(other.startswith(f"{key}.") for other in variables)
    fault = "is not an array of numbers" if is_there else "is not in it"
    raise FileError(f"{name!r} {fault}; it holds {listed}")


def open_source(spec: str, decimal: str | None = None, flag: str = "") -> Source:
    label = f"{flag} {spec}".lstrip()
    # Only here, in the main thread: warning filters are global, and workers call `read`.
    with _explained(label), warnings.catch_warnings(action="ignore"):
        path, name = _locate(spec)
        kind = file_kind(path)
        if kind in ("npy", "text") and name is not None:
            raise FileError(f"it holds one array and no names, so leave out ':{name}'")
        if kind == "text":
            table = read_text(path, decimal)
            return Source(label, path, kind, table.values, table.header, table.rounding)
        data = read_npy(path) if kind == "npy" else _choose(_variables(path, kind), name).open()
        if data.dtype.kind not in "biufc":
            raise FileError(f"it holds {data.dtype} values, not numbers")
        if 0 in data.shape:
            raise FileError(f"the array is empty, of shape {data.shape}")
        if hasattr(data, "check_format"):  # Sparse indices out of range would corrupt memory.
            data.check_format(full_check=True)
        return Source(label, path, "mat" if kind == "mat73" else kind, data)


def read_all(path: Path) -> dict[str, Array]:
    """Every array in a container file, text included."""
    with _explained(str(path)):
        if (kind := file_kind(path)) in ("npy", "text"):
            raise FileError("it is not a .npz, .mat or HDF5 file")
        opened = {name: variable.open() for name, variable in _variables(path, kind).items()}
    return {name: Source(str(path), path, kind, data).read() for name, data in opened.items()}
