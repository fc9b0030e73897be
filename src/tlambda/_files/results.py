"""Result files: named arrays, the settings used, and a format version."""

import io
import json
import os
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tlambda._files import bart
from tlambda._files.destination import atomic_file, check_writable
from tlambda._files.hdf5 import h5py
from tlambda._files.journal import LARGEST_CHUNK, SavedColumn, journal_path
from tlambda._files.matlab_writer import append_column
from tlambda._files.source import read_all
from tlambda._files.variable import FileError
from tlambda._machine import format_bytes
from tlambda._types import Array, Shape

FORMAT_VERSION = 1
_LARGEST_MAT = 2 << 30


@dataclass(frozen=True)
class Outline:
    """What is known of a result before solving.

    `size` is about one problem's bytes, and `shape` that of its `x`. `problems` is None unless it
    is a batch. `bart_sizes` has BART's dimensions of all of `x`, or None if it has no such form.
    """

    size: int
    shape: Shape
    problems: int | None
    bart_sizes: Shape | None


def _parts(array: Array | SavedColumn) -> Iterable[Array]:
    return array.parts() if isinstance(array, SavedColumn) else [array]


def _write_npz(file: IO[bytes], entries: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in entries.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(value, SavedColumn):
                    npy.write_array(member, np.asarray(value))
                    continue
                header = {"descr": value.dtype.str, "fortran_order": False, "shape": value.shape}
                npy.write_array_header_1_0(member, header)
                for part in value.parts():
                    member.write(part.tobytes())


def _write_mat(file: IO[bytes], entries: dict[str, Any]) -> None:
    from scipy.io import savemat

    columns = {name: value for name, value in entries.items() if isinstance(value, SavedColumn)}
    savemat(
        file, {name: entries[name] for name in entries if name not in columns}, oned_as="column"
    )
    for name, column in columns.items():
        append_column(file, name, column)


class _Unfailing(io.FileIO):
    """It keeps an error for later, because the HDF5 library can crash when a write fails."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while len(left):
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


def _write_hdf5(file: IO[bytes], entries: dict[str, Any]) -> None:
    with _Unfailing(file.fileno(), "r+", closefd=False) as target:
        with h5py().File(target, "w") as archive:
            for name, value in entries.items():
                if isinstance(value, SavedColumn):
                    dataset = archive.create_dataset(name, value.shape, value.dtype)
                    for rows, part in zip(value.chunks, value.parts(), strict=True):
                        dataset[rows.start : rows.stop] = part
                        target.check()
                else:
                    archive[name] = np.bytes_(value) if isinstance(value, str) else value
                target.check()
        target.check()


def _write_csv(file: IO[bytes], entries: dict[str, Any]) -> None:
    """The signal alone, with every digit."""
    x = entries["x"]
    if x.dtype.kind == "c" and x.ndim == 1:
        file.write(b"# re,im\n")
        x = np.stack([x.real, x.imag], axis=1)
    spell = (lambda z: f"{z.real!r}{z.imag:+}j") if x.dtype.kind == "c" else repr
    for row in x.reshape(len(x), -1):
        file.write(",".join(map(spell, row.tolist())).encode() + b"\n")


_WRITERS = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".csv": _write_csv,
}


def check_result_path(path: Path, outline: Outline, *, replace: bool) -> None:
    """Find out now what would stop `save_result`, or a batch's journal."""
    suffix, size = path.suffix.lower(), outline.size * (outline.problems or 1)
    if suffix == ".cfl":
        if outline.bart_sizes is None:
            raise FileError(
                f"{path}: BART's format holds whole signals of up to three dimensions, which this "
                "result is not; use .npz, .mat or .h5"
            )
        check_writable(path.with_suffix(".hdr"), replace=replace)
    elif suffix not in _WRITERS:
        raise FileError(f"{path}: a result file must end in {', '.join(_WRITERS)}, .cfl")
    elif _WRITERS[suffix] is _write_hdf5:
        h5py()
    elif suffix == ".mat" and size > _LARGEST_MAT:
        raise FileError(f"{path}: {format_bytes(size)} is too large for .mat; use .h5 or .npz")
    elif suffix == ".csv" and (outline.problems or len(outline.shape) > 2):
        result = "a batch" if outline.problems else f"shape {outline.shape}"
        raise FileError(
            f"{path}: CSV holds one signal of one or two dimensions, not {result}; "
            "use .npz, .mat or .h5"
        )
    growth = 0
    if outline.problems:
        if outline.size > LARGEST_CHUNK:
            raise FileError(
                f"{path}: one problem's result has {format_bytes(outline.size)}, which is too "
                "much for the journal of a batch; solve them one at a time"
            )
        journal = journal_path(path)
        growth = max(0, size - (journal.stat().st_size if os.path.isfile(journal) else 0))
    check_writable(path, replace=replace, size=size, journal=growth)


def save_result(
    path: Path,
    arrays: dict[str, Any],
    settings: dict[str, Any],
    *,
    replace: bool,
    tag: str | None = None,
    bart_sizes: Shape | None = None,
) -> None:
    """Any `SavedColumn` among the arrays is written a chunk at a time."""
    if path.suffix.lower() == ".cfl":
        assert bart_sizes
        bart.write_cfl(path, _parts(arrays["x"]), bart_sizes, replace=replace, tag=tag)
        return
    numeric = {
        name: value if isinstance(value, SavedColumn) else np.asarray(value)
        for name, value in arrays.items()
    }
    entries = {
        **numeric,
        "format_version": np.int64(FORMAT_VERSION),
        "settings": json.dumps(settings),
        # MATLAB has no scalars or vectors, so the true shapes and dtypes are written down.
        "layout": json.dumps({name: [a.dtype.name, a.shape] for name, a in numeric.items()}),
    }
    with atomic_file(path, replace=replace, tag=tag) as file:
        _WRITERS[path.suffix.lower()](file, entries)


def load_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a ``.npz``, ``.mat`` or HDF5 file that the command line wrote.

    Returns
    -------
    dict
        The stored arrays by name, with their original shapes and dtypes and with scalars as
        Python numbers; ``"settings"``, a dict; and ``"format_version"``.
    """
    stored = read_all(Path(path))
    try:
        version = int(stored["format_version"].item())
        if version > FORMAT_VERSION:
            raise FileError(f"{path} has format version {version}; upgrade tlambda to read it")
        result = {"format_version": version, "settings": json.loads(stored["settings"].item())}
        for name, (dtype, shape) in json.loads(stored["layout"].item()).items():
            array = stored[name].astype(dtype, copy=False).reshape(shape)
            result[name] = np.ascontiguousarray(array) if shape else array.item()
    except FileError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise FileError(f"{path} is not a tlambda result file, or is damaged: {error}") from None
    return result
