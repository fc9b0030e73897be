"""The inner operator of T_λ: it puts the measured samples into a stack of views."""

import functools
from dataclasses import dataclass

import numpy as np

from tlambda._operators.base import Operator
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.frame import Frame
from tlambda._operators.matrix import Matrix
from tlambda._types import Array, DType, real_dtype

_PIECE_BYTES = 1 << 17  # of the signals that are transformed at once
_WHITENED_POWER = 0.99
_LARGEST_LAM = 0.9


@dataclass(frozen=True)
class Sampling:
    """An operator as the iteration sees it: A = diag(√trust)·frame, with ‖A‖ ≤ 1.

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


def pieces(count: int, frame: Frame) -> list[slice]:
    """Split a stack into parts that stay in the cache. Transforms are planned for powers of 4."""
    fitting = _PIECE_BYTES // (frame.length * frame.dtype.itemsize)
    size = 4 ** ((max(fitting, 1).bit_length() - 1) // 2)
    if not isinstance(frame, FourierFrame):
        size = max(count, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class DataFit:
    """y = x + A*u for problems × channels × a signal: the projection, for orthonormal rows.

    Other rows get one step towards it, which goes on from the last. That makes T_λ a primal-dual
    iteration, and gives it the same fixed points: a = shrink(a + A*(c − Aa)/(1 − λ)).

    Attributes
    ----------
    misfit
        What the last step saw of each sample, trusted or not: c − Ax, or c − Aa.
    pull
        Its u, which tends to (c − Aa)/(1 − λ).
    trust
        That of `Sampling`, for each problem and channel. A sample with none is withheld.
    """

    def __init__(self, sampling: Sampling, samples: Array) -> None:
        self._sampling, self.samples = sampling, samples
        self.misfit, self.pull = np.zeros_like(samples), np.zeros_like(samples)
        self.trust = np.tile(sampling.trust, (len(samples), samples.shape[1], 1))
        self._lam = sampling.lam
        self._last_move: Array | None = None
        if not sampling.is_orthonormal:
            frame = sampling.frame
            self._last_move = np.zeros((*samples.shape[:2], *frame.shape), frame.dtype)

    def keep(self, problems: Array) -> None:
        """Go on with these alone."""
        self.samples, self.trust = self.samples[problems], self.trust[problems]
        self.misfit, self.pull = self.misfit[problems], self.pull[problems]
        if self._last_move is not None:
            self._last_move = self._last_move[problems]

    def back_projection(self) -> Array:
        frame = self._sampling.frame
        samples = (self.samples * self.trust).reshape(-1, frame.sample_size)
        views = np.empty((len(samples), *frame.shape), frame.dtype)
        for piece in pieces(len(views), frame):
            views[piece] = frame.window(frame.adjoint(samples[piece]))
        return views

    def __call__(self, x: Array, out: Array) -> None:
        frame = self._sampling.frame
        x, out = x.reshape(-1, *frame.shape), out.reshape(-1, *frame.shape)
        samples, trust, misfit, pull = (
            array.reshape(len(x), -1)
            for array in (self.samples, self.trust, self.misfit, self.pull)
        )
        moves = None if self._last_move is None else self._last_move.reshape(x.shape)
        for piece in pieces(len(x), frame):
            seen = x[piece] if moves is None else x[piece] + self._lam * moves[piece]
            frame.forward(seen, misfit[piece])
            np.subtract(samples[piece], misfit[piece], out=misfit[piece])
            if moves is None:
                np.multiply(trust[piece], misfit[piece], out=pull[piece])
            else:
                pull[piece] = self._lam * pull[piece] + trust[piece] * misfit[piece]
            move = frame.window(frame.adjoint(pull[piece]))
            np.add(x[piece], move, out=out[piece])
            if moves is not None:
                moves[piece] = move
