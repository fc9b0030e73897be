"""What the solvers see of an operator: the same measurements, with orthonormal rows."""

from abc import ABC, abstractmethod

import numpy as np

from tlambda._types import Array, DType, Shape


class InnerSolveError(RuntimeError):
    """The iterative solve inside a projection did not converge."""


class Frame(ABC):
    """A matrix A with AA* = I and the row space of M, so that Mx = b reads Ax = whiten(b).

    Arrays hold one problem a row. Dense signals are padded to `length` entries; a sparse one
    lists ascending positions in that padding. A frame is shared between threads, and the arrays
    that it returns as scratch are the calling thread's until that thread's next call.
    """

    shape: Shape  # of a signal
    dtype: DType  # of a signal
    length: int
    sample_dtype: DType
    sample_size: int  # the length of Ax
    rank: int  # independent measurements, in numbers of the signal's kind

    @abstractmethod
    def whiten(self, b: Array) -> Array:
        """A new array c."""

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None:
        """Write Ax for a stack of unpadded signals, or for one, to the rows of `out`."""

    def forward_sparse(self, at: Array, values: Array, count: int, out: Array) -> None:
        """Write Aa for one signal to the vector `out`."""
        self.forward(self.signal(at[:count], values[:count]), out[None])

    @abstractmethod
    def adjoint(self, samples: Array) -> Array:
        """A*samples, as scratch with zero padding."""

    def window(self, padded: Array) -> Array:
        """The signal inside a padded vector, as a view."""
        return padded

    def flat_indices(self, positions: Array) -> Array:
        """Padded positions as indices into the flattened signal."""
        return positions

    def signal(self, positions: Array, values: Array) -> Array:
        """A new dense signal with these non-zeros."""
        x = np.zeros(self.shape, self.dtype)
        x.reshape(-1)[self.flat_indices(positions)] = values
        return x
