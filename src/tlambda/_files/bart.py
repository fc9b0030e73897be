"""BART's files: sizes in NAME.hdr, and complex singles, first axis fastest, in NAME.cfl."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tlambda._files.destination import atomic_file
from tlambda._files.raw import RawArray
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape

# What the dimensions mean. Those from `PROBLEMS` on, such as time and slices, count problems.
SPACE, COILS, MAPS, PROBLEMS = slice(0, 3), 3, 4, slice(5, None)
_DIMENSIONS, _SLICES = 16, 13
_SIZES = re.compile(r"^# Dimensions\s*\n([\d \t]+)$", re.MULTILINE)


def read_sizes(path: Path) -> Shape:
    """Of all sixteen dimensions."""
    header = path.with_suffix(".hdr")
    if not header.is_file():
        raise FileError(f"its sizes are in {header.name}, which is missing")
    if not (found := _SIZES.search(header.read_text("latin-1"))):
        raise FileError(f"{header.name} has no sizes after a line '# Dimensions'")
    return _padded(tuple(map(int, found[1].split())), _DIMENSIONS)


def _padded(sizes: Shape, length: int) -> Shape:
    return sizes + (1,) * (length - len(sizes))


def squeezed(sizes: Shape) -> Shape:
    return tuple(size for size in sizes if size != 1) or (1,)


def read_cfl(path: Path) -> RawArray:
    """Without the axes of length 1."""
    shape = squeezed(read_sizes(path))
    if (size := path.stat().st_size) != 8 * math.prod(shape):
        raise FileError(
            f"{path.with_suffix('.hdr').name} promises shape {shape}, "
            f"{8 * math.prod(shape)} bytes, but the file has {size}"
        )
    return RawArray(path, 0, shape, np.dtype("<c8"), fortran_order=True)


def sizes_of(shape: Shape, coils: int = 1, problems: int = 1) -> Shape | None:
    """For signals that did not come from BART: a batch becomes slices."""
    if len(shape) > COILS:
        return None
    return _padded((*_padded((*_padded(shape, COILS), coils), _SLICES), problems), _DIMENSIONS)


def write_cfl(
    path: Path, parts: Iterable[Array], sizes: Shape, *, replace: bool, tag: str | None
) -> None:
    """Each part holds whole problems, as problems × coils × space."""
    with (
        atomic_file(path.with_suffix(".hdr"), replace=replace, tag=tag) as header,
        atomic_file(path, replace=replace, tag=tag) as file,
    ):
        header.write(f"# Dimensions\n{' '.join(map(str, sizes))}\n".encode())
        header.flush()
        for part in parts:
            volumes = part.reshape(-1, *sizes[SPACE]).transpose(0, 3, 2, 1)
            with np.errstate(over="ignore"):
                singles = volumes.astype("<c8")
            if (np.isinf(singles) & np.isfinite(volumes)).any():
                raise FileError(f"{path}: the result is too large for BART's single precision")
            file.write(singles.tobytes())
