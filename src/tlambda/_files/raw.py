"""An array that lies plainly in a file."""

import math
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np

from tlambda._files.variable import FileError
from tlambda._types import Array, DType, Shape

# Skipping less than this costs more than reading it.
_WORTH_A_SEEK = 1 << 14
_BYTES_A_READ = 1 << 22


@dataclass(frozen=True)
class RawArray:
    """Read as it is sliced. A memory map would kill the process if the file were then cut short."""

    path: Path
    offset: int
    shape: Shape
    dtype: DType
    fortran_order: bool

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """`index` has one slice for each axis, and at most one leaves something out."""
        order = -1 if self.fortran_order else 1
        shape, index = self.shape[::order], index[::order]
        parts = [range(size)[part] for size, part in zip(shape, index, strict=True)]
        axis = next((i for i, part in enumerate(parts) if len(part) < shape[i]), 0)
        values = np.empty([len(part) for part in parts], self.dtype)
        if values.size:
            outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
            part, size = (parts[axis], shape[axis]) if shape else (range(1), 1)
            assert part.step == 1
            with self.path.open("rb", buffering=0) as file:
                self._fill(file, values.reshape(outer, -1), part.start * inner, size * inner)
        return values.T if self.fortran_order else values

    def _fill(self, file: FileIO, runs: Array, start: int, stride: int) -> None:
        """Run i begins at entry `start + i * stride`."""
        count, length = runs.shape
        if count == 1 or (stride - length) * self.dtype.itemsize >= _WORTH_A_SEEK:
            for i, run in enumerate(runs):
                self._read(file, run, start + i * stride)
            return
        step = max(1, _BYTES_A_READ // (stride * self.dtype.itemsize))
        for first in range(0, count, step):
            whole = np.empty((min(step, count - first), stride), self.dtype)
            self._read(file, whole.reshape(-1), first * stride)
            runs[first : first + step] = whole[:, start : start + length]

    def _read(self, file: FileIO, entries: Array, start: int) -> None:
        file.seek(self.offset + start * self.dtype.itemsize)
        left = entries.view(np.uint8).data
        while len(left):
            if not (count := file.readinto(left)):
                raise FileError("it is cut short")
            left = left[count:]
