"""The step for any two maps."""

import math

import numpy as np

from tlambda._loop.step import HOOK, Step
from tlambda._scratch import CACHE_LINE, aligned_zeros
from tlambda._types import Array, DType, Shape, real_dtype
from tlambda.kernels import _two_sets, _verdict
from tlambda.kernels._address import Bound

_FEWEST_ALIGNED = 128  # reals; for fewer, aligning them takes longer than it saves


class TwoSets(Step):
    """Two calls and two passes a step. `x`, `y` and `a` are views of its buffers."""

    def __init__(self, outer: Bound, inner: Bound, shape: Shape, dtype: DType) -> None:
        self._shape, self._dtype, real = shape, dtype, real_dtype(dtype)
        self.size = math.prod(shape) * (2 if dtype.kind == "c" else 1)
        line = CACHE_LINE // real.itemsize
        # An odd number of lines, or the buffers evict each other.
        layout = (6, ((self.size // line + 1) | 1) * line)
        new = np.zeros if self.size < _FEWEST_ALIGNED else aligned_zeros
        self.buffers = new(layout, real)
        self.use(outer, inner)

    def use(self, outer: Bound, inner: Bound) -> None:
        """Go on with these maps. A loop needs the new `take`."""
        self.outer, self.inner = outer, inner
        self.parts = self.buffers, self.size, outer.handle, inner.handle
        self.take = Bound(_two_sets.two_sets_step, HOOK, self.parts)

    def _view(self, row: int) -> Array:
        return np.ndarray(self._shape, self._dtype, self.buffers, row * self.buffers.strides[0])

    x = property(lambda self: self._view(_two_sets.X))
    y = property(lambda self: self._view(_two_sets.Y))
    a = property(lambda self: self._view(_two_sets.A))

    def iterate(self) -> Array:
        return self._view(_two_sets.X).copy()

    def answer(self) -> Array:
        return self._view(_two_sets.A).copy()

    def gap_hook(self) -> Bound:
        return Bound(_two_sets.two_sets_gap, HOOK, self.parts)

    def memory(self) -> tuple[Bound, Bound, list[Array]]:
        kept = np.zeros(self.size, self.buffers.dtype)
        keep = Bound(_two_sets.keep_answer, HOOK, (self.buffers, kept))
        return keep, Bound(_two_sets.go_back, HOOK, (self.buffers, kept, self.inner.handle)), [kept]

    def judge(self, runs: Array) -> None:
        _verdict.judge(runs, *self.parts)
