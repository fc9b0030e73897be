"""Fourier samples as a dictionary, whose Gram matrix is the point-spread function."""

import functools
import math

import numpy as np

from tlambda._operators.dictionary import (
    REAL,
    Dictionary,
    Problems,
    relative_coherence,
)
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.grid import shared_grid
from tlambda._operators.tiling import Tiling
from tlambda._types import Array, DType, real_dtype
from tlambda._watch import Watch
from tlambda.kernels._basis import Atoms
from tlambda.kernels._fourier_view import FourierView, correlate_rows
from tlambda.kernels._lanes import padded
from tlambda.kernels._spectrum import unexplained

_NEAR_TWINS = 0.8


class FourierDictionary(Dictionary):
    is_tight = has_atoms = True

    def __init__(self, frame: FourierFrame) -> None:
        """`frame` is in double precision."""
        super().__init__()
        self._frame, self.dtype, grid = frame, frame.dtype, frame.grid
        self._narrow_grid = shared_grid(grid.shape, self.narrow_dtype, grid.kind)
        self.size, self.length, self.rank = math.prod(grid.shape), grid.length, frame.rank
        self.layout = grid.shape[-1], grid.pitch
        self._geometry = (1, *grid.shape)[-2], *self.layout
        self.gram_limit = max(128, math.isqrt(16 * grid.length)) if grid.length < 2**30 else 0
        self._tiling = Tiling(frame)
        self.is_weighted = frame.slots.size > frame.sample_size or frame.dtype.kind != "c"
        self._twins: dict[bool, bool] = {}

    def expect(self, problems: int) -> None:
        for grid in (self._frame.grid, self._narrow_grid):
            grid.expected_runs = max(grid.expected_runs, 5 * problems)

    def problems(self, b: Array) -> Problems:
        frame = self._frame
        data, scales, norms = self._normalised(b, "data")
        c = self.scratch.rows("c", len(b), 2 * frame.sample_size, REAL)
        data = frame.unshifted(data.view(complex), in_place=True).view(REAL)
        frame.collect(data, frame.from_data, c)
        floors = np.zeros(len(b))
        if self.dtype.kind != "c":
            unexplained(data, self._redundant, frame.slots, frame.to_data, c, floors)
        return Problems(c, scales, norms, floors)

    @functools.cached_property
    def _redundant(self) -> Array:
        """The measurements that a real signal ties to another, or to their own conjugate."""
        slots = self._frame.slots
        return np.flatnonzero((np.bincount(slots)[slots] > 1) | (self._frame.to_data[:, 1] == 0))

    @functools.cached_property
    def _weights(self) -> Array:
        frame = self._frame
        return np.bincount(frame.slots, frame.to_data[:, 0] ** 2).repeat(2)

    @functools.cached_property
    def mean_weight(self) -> float:
        return float(self._weights.mean())

    @functools.cached_property
    def _narrow_psf(self) -> Array:
        return self._frame.psf().astype(self.narrow_dtype)

    def view(self, capacity: int, watch: Watch | None = None) -> FourierView:
        # A new thread may have inherited its transforms and our scratch from different ones.
        transforms = self._narrow_grid.transform(), self._frame.grid.transform()

        def make() -> FourierView:
            narrow, wide = map(self._frame.transforms, transforms)
            room = capacity if capacity > self.gram_limit else 0
            tiles = self._tiling.tiles(room, room > 0 and not self.is_coherent, self.scratch)
            work = self.length * self.length.bit_length()
            tables = self._narrow_psf, self._geometry, tiles
            return FourierView(narrow.signal, self._weights, work, narrow, wide, *tables)

        return self.scratch.get(transforms, make, capacity)

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        def make() -> Atoms:
            distances = np.full(padded(self.length), np.inf, real_dtype(dtype))
            distances[: self.length][self.live()] = 1
            psf, none = (self._frame.psf() / self.diagonal).astype(dtype), np.empty((0, 0), dtype)
            return Atoms(none, none, psf, self._geometry, distances, np.empty((0, 0), self.dtype))

        return self.scratch.get(("atoms", dtype), make)

    def correlate(self, c: Array, out: Array) -> None:
        view = self.view(0)
        plans = view.wide if out.dtype == self.dtype else view.narrow
        correlate_rows(plans, c, 1 / math.sqrt(self.diagonal), out)

    @functools.cached_property
    def _largest_echo(self) -> float:
        return float(np.abs(self._narrow_psf[1:]).max(initial=0) / self.diagonal)

    @functools.cached_property
    def coherence(self) -> float:
        if self.rank >= self.size:
            return 0.0
        return relative_coherence(self._largest_echo, 0.0, self.rank, self.size, self.dtype)

    @property
    def is_fine_grid(self) -> bool:
        return self._largest_echo > _NEAR_TWINS and self.is_coherent

    def twins(self, nonneg: bool) -> bool:
        if nonneg not in self._twins:
            echoes = self._frame.psf()[1:]
            largest = (echoes if nonneg else np.abs(echoes)).max(initial=0)
            self._twins[nonneg] = bool(largest > (1 - 1e-12) * self.diagonal)
        return self._twins[nonneg]
