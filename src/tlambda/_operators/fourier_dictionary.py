"""Fourier samples as a dictionary, whose Gram matrix is the point-spread function."""

import functools
import math

import numpy as np

from tlambda._operators.dictionary import (
    REAL,
    Dictionary,
    gram_from,
    relative_coherence,
    row_energies,
    served_in_python,
)
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.grid import Transform, shared_grid
from tlambda._operators.tiling import Tiling
from tlambda._types import Array, DType, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import Atoms
from tlambda.kernels._fourier_products import correlate_rows, fourier_product
from tlambda.kernels._fourier_view import Transforms
from tlambda.kernels._gram import Gram
from tlambda.kernels._lanes import padded
from tlambda.kernels._stepwise import ERROR
from tlambda.kernels._tiles import tiled_sweep
from tlambda.kernels._view import View

_NEAR_TWINS = 0.8


class FourierDictionary(Dictionary):
    """The frame, times the gain that gives its atoms unit norm."""

    is_tight = has_atoms = True

    def __init__(self, frame: FourierFrame) -> None:
        """`frame` is in double precision."""
        super().__init__(frame.rank, math.prod(frame.shape), frame.dtype)
        self._frame, self._gain, grid = frame, math.sqrt(self.size / self.rank), frame.grid
        self._grids = shared_grid(grid.shape, self.narrow_dtype, grid.kind), grid
        self.length, self.layout = grid.length, (grid.shape[-1], grid.pitch)
        self.pitch, self.factors = 2 * frame.sample_size, np.array([self._gain])
        self.work = self.length * self.length.bit_length()
        self.gram_limit = max(128, math.isqrt(16 * grid.length)) if grid.length < 2**30 else 0
        self.sample_weights = np.bincount(frame.slots, frame.to_data[:, 0] ** 2).repeat(2)
        self.mean_weight = float(self.sample_weights.mean())
        # The measurements that a real signal ties to another, or to their own conjugate.
        is_tied = (np.bincount(frame.slots)[frame.slots] > 1) | (frame.to_data[:, 1] == 0)
        tied = np.flatnonzero(is_tied)
        pairs = (2 * np.array([tied, frame.slots[tied]])[..., None] + [0, 1]).reshape(2, -1)
        self._tied = *pairs, frame.to_data[tied].ravel()
        self._tiling = Tiling(frame)
        self._grams: dict[DType, Gram] = {}
        self._twins: dict[bool, bool] = {}

    def expect(self, problems: int) -> None:
        for grid in self._grids:
            grid.expected_runs = max(grid.expected_runs, 5 * problems)

    def samples(self, data: Array, b: Array, states: Array) -> Array:
        self._frame.unshifted(data.view(complex)[:, : b.shape[1]], in_place=True)
        c = self.scratch.rows("c", len(b), self.pitch, REAL)
        self._frame.collect(data, self._frame.from_data, c)
        measured, sampled, factors = self._tied
        states["unreachable"] = row_energies(data.take(measured, 1) - c.take(sampled, 1) * factors)
        if not states["is_open"].all():
            states["distance"] = row_energies(c)
        return c

    def _plans(self, transform: Transform) -> Transforms:
        def make() -> Transforms:
            plans = self._frame.transforms(transform)
            return plans._replace(read=plans.read * self._gain, write=plans.write * self._gain)

        return self.scratch.get(transform, make)

    def _view_key(self) -> tuple[Transform, Transform]:
        """A new thread may have inherited its transforms and our scratch from different ones."""
        return self._grids[0].transform(), self._grids[1].transform()

    def _signal(self) -> Array:
        return self._grids[0].transform().signal[0]

    def _functions(self, view: View) -> list[Bound]:
        request, plans = (view.request,), map(self._plans, self._view_key())
        functions = [Bound(fourier_product, request, (view, tables)) for tables in plans]
        # A sweep does harm unless the tiles are alike, as those of a random mask are.
        if self._tiling.count and not self.is_coherent:
            functions.append(served_in_python(view, self._sweep))
        return functions

    def _sweep(self, view: View, _: int, count: int) -> None:
        room, step = view.at.size, view.entries
        tiles = self.scratch.get("tiles", lambda: self._tiling.tiles(room, self.scratch), room)
        step[:count] *= self._gain
        left = tiled_sweep(tiles, view.at, view.is_free, view.samples, step, count, step.copy())
        step[:count] /= self._gain
        view.request["left"] = left

    def gram(self, dtype: DType) -> Gram:
        if dtype not in self._grams:
            geometry = (1, *self._frame.shape)[-2], *self.layout
            psf = (self._frame.psf() * self._gain**2).astype(dtype)
            self._grams[dtype] = gram_from(dtype, psf=psf, geometry=geometry)
        return self._grams[dtype]

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        def make() -> Atoms:
            energies, errors = np.full((2, padded(self.length)), np.inf, real_dtype(dtype))
            energies[: self.length][self.live()], errors[:] = 1, ERROR * np.finfo(dtype).eps / 2
            return Atoms(self.gram(dtype), energies, errors)

        return self.scratch.get(("atoms", dtype), make)

    def correlations(self, c: Array, dtype: DType) -> Array:
        z = self.scratch.rows("z", len(c), padded(self.length), dtype)
        correlate_rows(self._plans(self._grids[dtype == self.dtype].transform()), c, z)
        return z

    @functools.cached_property
    def _largest_echo(self) -> float:
        return float(np.abs(self.gram(self.narrow_dtype).psf[1:]).max(initial=0))

    @functools.cached_property
    def coherence(self) -> float:  # type: ignore[override]
        if self.rank >= self.size:
            return 0.0
        return relative_coherence(self._largest_echo, 0.0, self.rank, self.size, self.dtype)

    @property
    def is_fine_grid(self) -> bool:  # type: ignore[override]
        return self._largest_echo > _NEAR_TWINS and self.is_coherent

    def twins(self, nonneg: bool) -> bool:
        if nonneg not in self._twins:
            echoes = self._frame.psf()[1:] * self._gain**2
            largest = (echoes if nonneg else np.abs(echoes)).max(initial=0)
            self._twins[nonneg] = bool(largest > 1 - 1e-12)
        return self._twins[nonneg]
