"""BART's files: sizes in NAME.hdr, and complex singles, first axis fastest, in NAME.cfl."""

import math
import re
from pathlib import Path

import numpy as np

from tlambda._files.raw import RawArray
from tlambda._files.variable import FileError

_SIZES = re.compile(r"^# Dimensions\s*\n([\d \t]+)$", re.MULTILINE)


def read_cfl(path: Path) -> RawArray:
    """Without the axes of length 1, since BART always has sixteen."""
    header = path.with_suffix(".hdr")
    if not header.is_file():
        raise FileError(f"its sizes are in {header.name}, which is missing")
    if not (found := _SIZES.search(header.read_text("latin-1"))):
        raise FileError(f"{header.name} has no sizes after a line '# Dimensions'")
    shape = tuple(size for size in map(int, found[1].split()) if size != 1) or (1,)
    if (size := path.stat().st_size) != 8 * math.prod(shape):
        raise FileError(
            f"{header.name} promises shape {shape}, {8 * math.prod(shape)} bytes, "
            f"but the file has {size}"
        )
    return RawArray(path, 0, shape, np.dtype("<c8"), fortran_order=True)
