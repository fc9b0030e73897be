"""What the solvers see of an operator: the same measurements, with orthonormal rows."""

import math
from abc import ABC, abstractmethod

from tlambda._types import Array, DType, Shape


class InnerSolveError(RuntimeError):
    """The iterative solve inside a projection did not converge."""


class Frame(ABC):
    """A matrix A with AA* = I and the row space of M, so that Mx = b reads Ax = whiten(b).

    Arrays hold one problem a row. Dense signals are padded to `length` entries; a sparse one
    lists ascending positions in that padding. A frame is shared between threads, and the arrays
    that it returns as scratch are the calling thread's until that thread's next call.
    """

    def __init__(self, shape: Shape, dtype: DType, sample_size: int, rank: int) -> None:
        self.shape, self.dtype, self.length = shape, dtype, math.prod(shape)  # of a signal
        self.sample_size, self.sample_dtype = sample_size, dtype  # of Ax
        self.rank = rank  # independent measurements, in numbers of the signal's kind

    @abstractmethod
    def whiten(self, b: Array) -> Array:
        """A new array c."""

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None:
        """Write Ax for a stack of unpadded signals, or for one, to the rows of `out`."""

    @abstractmethod
    def adjoint(self, samples: Array) -> Array:
        """A*samples, with zero padding. It may be scratch."""

    def window(self, padded: Array) -> Array:
        """The signal inside a padded vector, as a view."""
        return padded.reshape(*padded.shape[:-1], *self.shape)
