"""What the solvers see of an operator: the same measurements, with orthonormal rows."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from tlambda._types import Array, DType, Shape


class InnerSolveError(RuntimeError):
    """The iterative solve inside a projection did not converge."""


class Frame(ABC):
    """A matrix A with AA* = I and the row space of M, so that Mx = b reads Ax = whiten(b).

    A *plain* frame is just M scaled to ‖A‖ ≤ 1. It cannot project, but the rounds of `recover`
    work on it, and then fit M itself.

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
    step: float  # about 1 over the diagonal of A*A
    gram_limit = 0  # the largest support on which `fill_gram` beats transforms
    row_weights: Array | None = None  # what evens out badly scaled rows of M

    @abstractmethod
    def whiten(self, b: Array) -> Array:
        """A new array c."""

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None:
        """Write Ax for a stack of unpadded signals, or for one, to the rows of `out`."""

    @abstractmethod
    def forward_sparse(self, indices: Array, values: Array, counts: Array, out: Array) -> None:
        """Write Aa."""

    @abstractmethod
    def adjoint(self, samples: Array) -> Array:
        """A*samples, as scratch with zero padding."""

    @abstractmethod
    def predict(
        self, indices: Array, values: Array, counts: Array, c: Array, remainder: Array
    ) -> Array:
        """A new array Ma, given what `gradient` left in `remainder`, which it may destroy."""

    def back_projection(self, c: Array) -> Array:
        """A new array A*c."""
        return self.adjoint(c).copy()

    def gradient(
        self, sparse: tuple[Array, Array, Array], c: Array, z: Array, remainder: Array
    ) -> Array:
        """A*(c − Aa), as scratch, given z = A*c. It may leave c − Aa in `remainder`."""
        self.forward_sparse(*sparse, remainder)
        return self.adjoint(np.subtract(c, remainder, out=remainder))

    def fill_gram(self, indices: Array, counts: Array, out: Array) -> None:
        """Write the lower triangle of A*A on each support, packed by rows."""
        raise NotImplementedError

    def gram_product(self, indices: Array, counts: Array) -> Callable[[Array], Array]:
        """What multiplies vectors on these supports by A*A, and keeps only the supports."""
        samples = np.empty((len(counts), self.sample_size), self.sample_dtype)
        rows = np.arange(len(counts))[:, None]

        def product(vectors: Array) -> Array:
            self.forward_sparse(indices, vectors, counts, samples)
            return self.adjoint(samples)[rows, indices]

        return product

    def expect(self, problems: int, s: int) -> None:  # noqa: B027
        """Prepare what only pays for this much work."""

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


class ThreadScratch:
    """Rows of scratch space, one set for each thread."""

    def __init__(self, length: int, dtype: DType) -> None:
        self._length, self._dtype = length, dtype
        self._local = threading.local()

    def rows(self, count: int) -> Array:
        block = getattr(self._local, "block", None)
        if block is None or len(block) < count:
            block = self._local.block = np.empty((count, self._length), self._dtype)
        return block[:count]
