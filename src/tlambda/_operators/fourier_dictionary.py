"""Fourier samples as a dictionary, whose Gram matrix is the point-spread function."""

import functools
import math

import numpy as np

from tlambda._operators.dictionary import Dictionary, row_energies
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.grid import Transform, shared_grid
from tlambda._operators.likeness import relative_coherence
from tlambda._types import Array, DType
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import Atoms, new_atoms
from tlambda.kernels._fourier_view import Transforms, correlate_rows, fourier_product
from tlambda.kernels._gram import Spread
from tlambda.kernels._lanes import padded
from tlambda.kernels._spectrum import collect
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
        reals = np.flatnonzero(is_tied.repeat(2))
        sampled = 2 * frame.slots[reals // 2].astype(int) + reals % 2
        self._tied = reals, sampled, frame.to_data.take(reals)
        self._spreads: dict[DType, Spread] = {}
        self._twins: dict[bool, bool] = {}

    def expect(self, problems: int) -> None:
        for grid in self._grids:
            grid.expected_runs = max(grid.expected_runs, 5 * problems)

    def samples(self, data: Array, b: Array, states: Array) -> Array:
        data = self._frame.unshifted(data.view(complex))
        c = self.scratch.rows("c", len(b), self.pitch)
        collect(data, self._frame.slots, self._frame.from_data, c)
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

    def view(self, s: int) -> View:
        """A new thread may have inherited its transforms and our scratch from different ones."""
        pair = self._grids[0].transform(), self._grids[1].transform()
        return self.scratch.get(pair, lambda: self._bound_view(s, pair[0].signal[0]), s)[0]

    def _functions(self, view: View) -> list[Bound]:
        plans = [self._plans(grid.transform()) for grid in self._grids]
        return [Bound(fourier_product, (view.request,), (view, tables)) for tables in plans]

    def spread(self, dtype: DType) -> Spread:
        if dtype not in self._spreads:
            psf = (self._frame.psf() * self._gain**2).astype(dtype)
            self._spreads[dtype] = Spread(psf, ((1, *self._frame.shape)[-2], *self.layout))
        return self._spreads[dtype]

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        spread = self.spread(dtype)
        return self.scratch.get(dtype.char, lambda: new_atoms(dtype, self.live(), spread=spread))

    def correlations(self, c: Array, dtype: DType) -> Array:
        z = self.scratch.rows("z", len(c), padded(self.length), dtype)
        correlate_rows(self._plans(self._grids[dtype == self.dtype].transform()), c, z)
        return z

    @functools.cached_property
    def _largest_echo(self) -> float:
        return float(np.abs(self.spread(self.narrow_dtype).psf[1:]).max(initial=0))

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
