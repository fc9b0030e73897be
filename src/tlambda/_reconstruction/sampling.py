"""An operator as the iteration sees it."""

import functools
from dataclasses import dataclass

import numpy as np

from tlambda._operators.base import Operator
from tlambda._operators.frame import Frame
from tlambda._operators.matrix import Matrix
from tlambda._types import Array, DType, real_dtype

_WHITENED_POWER = 0.99
_LARGEST_LAM = 0.9


@dataclass(frozen=True)
class Sampling:
    """A = diag(√trust)·frame, with ‖A‖ ≤ 1.

    Whitening a weak direction of a matrix would only blow up its noise. So those of a dense one
    get less trust, and any other matrix is just scaled.
    """

    frame: Frame
    trust: Array  # one entry a sample
    is_orthonormal: bool

    @functools.cached_property
    def density(self) -> float:
        """The mean of the diagonal of A*A: for orthonormal rows, measurements over unknowns."""
        return float(self.trust.mean()) / self.frame.step

    @functools.cached_property
    def noise_gain(self) -> float:
        """The noise in an entry of A*c, over that in a sample, which may hold two real ones."""
        return (self.density * min(1, self.frame.sample_size / self.frame.rank)) ** 0.5

    @functools.cached_property
    def lam(self) -> float:
        """λ lengthens the step towards the data by 1/(1 − λ), which complete data do not need."""
        return (
            min(_LARGEST_LAM, max(0, 1 - self.density**3)) if self.is_orthonormal else _LARGEST_LAM
        )


def sampling_of(op: Operator, dtype: DType) -> Sampling:
    is_plain = isinstance(op, Matrix) and not op._is_dense
    frame, sigma = (op._frame(dtype, plain=True), None) if is_plain else op._graded_frame(dtype)
    trust = np.ones(frame.sample_size, real_dtype(dtype))
    if sigma is not None:
        power = (sigma / sigma[0]) ** 2
        weakest = np.searchsorted(np.cumsum(power), _WHITENED_POWER * power.sum())
        trust[:] = np.minimum(power / power[weakest], 1)
    return Sampling(frame, trust, not is_plain and bool(trust.min() == 1))
