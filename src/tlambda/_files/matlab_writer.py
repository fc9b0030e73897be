"""An array of a `.mat` file (version 5), written in slabs. SciPy would need it whole in memory."""

import math
import struct
from typing import IO

import numpy as np

from tlambda._files.journal import SavedColumn

_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_COMPLEX, _LOGICAL = 0x800, 0x200
# The array's class, and the type of its values.
_KINDS = {"float64": (6, 9), "float32": (7, 7), "bool": (9 | _LOGICAL, 2)}
# The rows run fastest in the file, so each slab takes a pass over the journal.
_SLAB_BYTES, _MOST_PASSES = 16 << 20, 48


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def append_column(file: IO[bytes], name: str, column: SavedColumn) -> None:
    real = np.empty(0, column.dtype).real.dtype
    halves = (np.real, np.imag)[: 1 + (column.dtype.kind == "c")]
    (its_class, kind), size = _KINDS[real.name], math.prod(column.shape) * real.itemsize
    flags = struct.pack("=II", its_class | _COMPLEX * (len(halves) - 1), 0)
    head = _element(_UINT32, flags) + _element(_INT32, np.array(column.shape, "i4").tobytes())
    head += _element(_INT8, name.encode())
    padding = bytes(-size % 8)
    file.write(struct.pack("=II", _MATRIX, len(head) + len(halves) * (8 + size + len(padding))))
    file.write(head)
    pixels = math.prod(column.shape[1:])
    step = math.ceil(pixels / min(math.ceil(size / _SLAB_BYTES), _MOST_PASSES // len(halves)))
    for half in halves:
        file.write(struct.pack("=II", kind, size))
        for first in range(0, pixels, step):
            numbers = np.arange(first, min(first + step, pixels))
            places = np.unravel_index(numbers, column.shape[1:], order="F")
            slab = np.empty((len(numbers), column.shape[0]), real)
            for rows, part in zip(column.chunks, column.parts(), strict=True):
                slab[:, rows.start : rows.stop] = np.moveaxis(half(part), 0, -1)[places]
            file.write(slab.data)
        file.write(padding)
