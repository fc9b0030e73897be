"""Result files: named arrays, the settings used, and a format version."""

import io
import json
import os
from pathlib import Path
from typing import IO, Any

import numpy as np

from tlambda._files.destination import atomic_file, check_writable
from tlambda._files.hdf5 import h5py
from tlambda._files.source import read_all
from tlambda._files.variable import FileError
from tlambda._machine import format_bytes
from tlambda._types import Shape

FORMAT_VERSION = 1
_LARGEST_MAT = 2 << 30


def _write_npz(file: IO[bytes], entries: dict[str, Any]) -> None:
    np.savez(file, **entries)


def _write_mat(file: IO[bytes], entries: dict[str, Any]) -> None:
    from scipy.io import savemat

    savemat(file, entries, oned_as="column")


def _write_hdf5(file: IO[bytes], entries: dict[str, Any]) -> None:
    # Built in memory, because the HDF5 library can crash when a write fails on a full disk.
    image = io.BytesIO()
    with h5py().File(image, "w") as archive:
        for name, value in entries.items():
            archive[name] = np.bytes_(value) if isinstance(value, str) else value
    file.write(image.getbuffer())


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


def check_result_path(
    path: Path, *, replace: bool, size: int = 0, signal_shape: Shape | None = None
) -> None:
    """`signal_shape` is that of the one signal, or None for a batch."""
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None:
        raise FileError(f"{path}: a result file must end in {', '.join(_WRITERS)}")
    if writer is _write_hdf5:
        h5py()
    if writer is _write_mat and size > _LARGEST_MAT:
        raise FileError(f"{path}: {format_bytes(size)} is too large for .mat; use .h5 or .npz")
    if writer is _write_csv and (signal_shape is None or len(signal_shape) > 2):
        result = "a batch" if signal_shape is None else f"shape {signal_shape}"
        raise FileError(
            f"{path}: CSV holds one signal of one or two dimensions, not {result}; "
            "use .npz, .mat or .h5"
        )
    check_writable(path, replace=replace, size=size)


def save_result(
    path: Path,
    arrays: dict[str, Any],
    settings: dict[str, Any],
    *,
    replace: bool,
    tag: str | None = None,
) -> None:
    numeric = {name: np.asarray(value) for name, value in arrays.items()}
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
