"""`FILE` or `FILE:NAME`, in whatever format its first bytes show."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.bart import read_cfl
from tlambda._files.formats import file_kind, refuse_other_format
from tlambda._files.hdf5 import hdf5_variables
from tlambda._files.images import png_variables, tiff_variables
from tlambda._files.matlab import mat_variables
from tlambda._files.matrix_market import matrix_market_variables
from tlambda._files.numpy_files import npz_variables, read_npy
from tlambda._files.octave import octave_variables
from tlambda._files.text import Doubt, Table, read_text
from tlambda._files.text_layout import TextOptions
from tlambda._files.variable import FileError, InputChanged, Variable, check_size
from tlambda._types import Array, Shape

_MOST_LISTED = 40
_LONE_ARRAYS: dict[str, Callable[[Path], Any]] = {"npy": read_npy, "cfl": read_cfl}
_CONTAINERS: dict[str, Callable[[Path], dict[str, Variable]]] = {
    "npz": npz_variables,
    "mat": mat_variables,
    "png": png_variables,
    "tiff": tiff_variables,
    "mtx": matrix_market_variables,
    "octave": octave_variables,
}
_ALIKE = {"mat73": "mat", "octave": "text"}


@dataclasses.dataclass(frozen=True)
class Source:
    """An array from a file. `data` may be sparse, or read only as it is sliced.

    `label` has the flag and the file, for messages. `rounding` gives the largest error of values
    that were written as text. `stamp` is what the system said of the file before it was opened.
    """

    label: str
    path: Path
    kind: str  # "npy", "npz", "mat", "hdf5", "cfl", "png", "tiff", "mtx" or "text"
    data: Any
    rounding: Callable[[Array], Array] | None = None
    table: Table | None = None
    stamp: tuple[int, ...] | None = None

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape)

    @property
    def has_only_matrices(self) -> bool:
        """Whether the format stores a vector as one row or one column."""
        return self.kind in ("mat", "text", "mtx", "png", "tiff")

    @property
    def is_column_major(self) -> bool:
        """Whether its users list entries column by column, and stack along the last axis."""
        return self.kind in ("mat", "cfl")

    @property
    def is_sparse(self) -> bool:
        return hasattr(self.data, "toarray")

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        return self.table.doubts if self.table else ()

    def read(self, axis: int = 0, part: slice = slice(None)) -> Array:
        """A dense array of the given part along one axis, or of everything."""
        index = tuple(part if i == axis else slice(None) for i in range(len(self.shape)))
        shape = tuple(len(range(n)[i]) for n, i in zip(self.shape, index, strict=True))
        try:
            with _explained(self.label):
                check_size(shape, self.data.dtype.itemsize, streamed=False)
                if self.is_sparse:
                    return self.data.tocsr()[index].toarray()
                is_shared = isinstance(self.data, np.ndarray)
                return np.array(self.data[index], copy=is_shared or None)
        except FileError:
            self.require_unchanged()
            raise

    def read_squeezed(self) -> Array:
        """Everything, with a lone row or column as a vector if the format has no vectors."""
        array = self.read()
        is_vector = self.has_only_matrices and array.ndim == 2 and 1 in array.shape
        return array.reshape(-1) if is_vector else array

    def require_unchanged(self) -> None:
        if self.stamp and _stamp(self.path) != self.stamp:
            raise InputChanged(f"{self.label} was saved over or removed while it was being read")


def _stamp(path: Path) -> tuple[int, ...] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


@contextlib.contextmanager
def _explained(label: str) -> Iterator[None]:
    """Name the file in errors. Parsers raise all manner of exceptions on a damaged one."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{label}: {error}") from None
    except MemoryError as error:
        detail = f": {error}" if str(error) else ""
        raise FileError(f"{label}: there is not enough memory to read it{detail}") from None
    except ImportError as error:
        raise ImportError(f"{label}: {error}") from None
    except NotImplementedError as error:
        raise FileError(
            f"{label}: it uses a part of its format that is not read ({error})"
        ) from None
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"it may be cut short or damaged ({error})"
        raise FileError(f"{label}: {reason}") from None


def _variables(path: Path, kind: str, name: str | None = None) -> dict[str, Variable]:
    if kind in ("hdf5", "mat73"):
        return hdf5_variables(path, kind == "mat73", name)
    return _CONTAINERS[kind](path)


def _locate(spec: str) -> tuple[Path, str | None]:
    """A path may hold colons too, so the longest prefix that names a file wins."""
    for end in (len(spec), *(i for i in range(len(spec) - 1, 0, -1) if spec[i] == ":")):
        path = Path(spec[:end]).expanduser()
        # BART names its pair of files by their stem.
        pair = Path(f"{str(path).removesuffix('.hdr')}.cfl")
        for found in (pair, path) if path.suffix == ".hdr" else (path, pair):
            if os.path.exists(found):
                return found, spec[end + 1 :] or None
    raise FileError("no such file")


def _choose(variables: dict[str, Variable], name: str | None) -> Variable:
    numeric = {key: variable for key, variable in variables.items() if variable.is_numeric}
    if name is None:
        for variable in variables.values():
            if variable.fault:  # What is missing may be the very array that was meant.
                rest = f". To use another array, pick from {_listed(numeric)}" if numeric else ""
                raise FileError(variable.fault + rest)
        # Links give one array several names.
        if len({*map(id, numeric.values())}) == 1:
            return next(iter(numeric.values()))
    key = (name or "").lstrip("/")
    key = key if key in variables else key.replace("/", ".")
    if key in numeric:
        return numeric[key]
    holds = f"it holds {_listed(numeric)}"
    if not numeric:
        holds = "it holds no array of numbers (text, tables, cells and pickles are not read)"
    if name is None:
        several = f"it holds several arrays; pick one with FILE:NAME from {_listed(numeric)}"
        raise FileError(several if numeric else holds)
    if key in variables and (fault := variables[key].fault):
        raise FileError(fault)
    if key in variables and variables[key].what:
        raise FileError(f"{name!r} is {variables[key].what}, not an array of numbers; {holds}")
    is_there = any(other == key or other.startswith((f"{key}.", f"{key}/")) for other in variables)
    fault = "is not an array of numbers" if is_there else "is not in it"
    raise FileError(f"{name!r} {fault}; {holds}")


def _listed(variables: dict[str, Variable]) -> str:
    shown = [f"{key} {item.shape}" for key, item in list(variables.items())[:_MOST_LISTED]]
    return ", ".join(shown) + (", …" if len(variables) > _MOST_LISTED else "")


def open_readings(spec: str, options: TextOptions, flag: str = "") -> list[Source]:
    """The ways to read a file, the likelier first. Only text can have more than one."""
    label = f"{flag} {spec}".lstrip()
    # Only here, in the main thread: warning filters are global, and workers call `read`.
    with _explained(label), warnings.catch_warnings(action="ignore"):
        path, name = _locate(spec)
        stamp = _stamp(path)
        try:
            kind = file_kind(path)
            tables = read_text(path, options, name) if kind == "text" else []
        except FileError:
            refuse_other_format(path)
            raise
        sources = [
            Source(label, path, kind, table.values, table.rounding, table, stamp)
            for table in tables
        ] or [Source(label, path, _ALIKE.get(kind, kind), *_open(path, kind, name), None, stamp)]
    sources[0].require_unchanged()
    return sources


def _open(path: Path, kind: str, name: str | None) -> tuple[Any, Callable[[Array], Array] | None]:
    """The array, and its rounding."""
    if kind in _LONE_ARRAYS:
        if name is not None:
            raise FileError(f"it holds one array and no names, so leave out ':{name}'")
        variable = Variable.of(_LONE_ARRAYS[kind](path))
    else:
        variable = _choose(_variables(path, kind, name), name)
    data = variable.open()
    if data.dtype.kind not in "biufc":
        raise FileError(f"it holds {data.dtype} values, not numbers")
    if 0 in data.shape:
        raise FileError(f"the array is empty, of shape {data.shape}")
    is_sparse = hasattr(data, "toarray")
    if hasattr(data, "check_format"):  # Sparse indices out of range would corrupt memory.
        data.check_format(full_check=True)
    return data, variable.rounding(data.data if is_sparse else data) if variable.rounding else None


def open_source(spec: str, decimal: str | None = None) -> Source:
    """The likeliest reading."""
    return open_readings(spec, TextOptions(decimal))[0]


def read_all(path: Path) -> dict[str, Array]:
    """Every array in a container file, text included."""
    with _explained(str(path)):
        if (kind := file_kind(path)) not in ("npz", "mat", "mat73", "hdf5"):
            raise FileError("it is not a .npz, .mat or HDF5 file")
        opened = {name: variable.open() for name, variable in _variables(path, kind).items()}
    return {name: Source(str(path), path, kind, data).read() for name, data in opened.items()}
