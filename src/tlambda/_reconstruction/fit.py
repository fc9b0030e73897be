"""The inner operator of T_λ: it puts the measured samples into a stack of views."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.frame import Frame
from tlambda._operators.grid import Transform
from tlambda._reconstruction.sampling import Sampling
from tlambda._types import Array, as_reals
from tlambda.kernels._replace import replace_samples

_PIECE_BYTES = 1 << 17  # of the signals that are transformed at once


def _runs(count: int, frame: Frame) -> Iterator[tuple[slice, int]]:
    """Parts of a stack, each with a power of 4 that divides it: there are plans for those."""
    fitting = _PIECE_BYTES // (frame.length * frame.dtype.itemsize)
    size, first = 4 ** ((max(fitting, 1).bit_length() - 1) // 2), 0
    while first < count:
        if length := (count - first) // size * size:
            yield slice(first, first + length), size
        size, first = size // 4, first + length


def pieces(count: int, frame: Frame) -> list[slice]:
    """The parts of a stack to pass to a frame at once."""
    if not isinstance(frame, FourierFrame):
        return [slice(count)]
    runs = _runs(count, frame)
    return [slice(i, i + size) for run, size in runs for i in range(run.start, run.stop, size)]


class DataFit(ABC):
    """y = x + A*u for problems × channels × a signal: the projection, for orthonormal rows.

    Attributes
    ----------
    misfit
        What the last step saw of each sample, trusted or not. For one withheld, it is c − Aa.
    pull
        Its u, which tends to (c − Aa)/(1 − λ).
    trust
        That of `Sampling`, for each problem and channel. A sample with none is withheld.
    """

    def __init__(self, sampling: Sampling, samples: Array) -> None:
        self.sampling, self.samples = sampling, samples
        self.misfit, self.pull = np.zeros_like(samples), np.zeros_like(samples)
        self.trust = np.tile(sampling.trust, (len(samples), samples.shape[1], 1))

    def keep(self, problems: Array) -> None:
        """Go on with these alone."""
        self.samples, self.trust = self.samples[problems], self.trust[problems]
        self.misfit, self.pull = self.misfit[problems], self.pull[problems]

    def back_projection(self) -> Array:
        frame = self.sampling.frame
        samples = (self.samples * self.trust).reshape(-1, frame.sample_size)
        views = np.empty((len(samples), *frame.shape), frame.dtype)
        for piece in pieces(len(views), frame):
            views[piece] = frame.window(frame.adjoint(samples[piece]))
        return views

    def _by_view(self) -> tuple[Array, ...]:
        arrays = (self.samples, self.trust, self.misfit, self.pull)
        return tuple(array.reshape(-1, array.shape[2]) for array in arrays)

    @abstractmethod
    def __call__(self, x: Array, out: Array) -> None:
        """`out` may be `x`."""


class _FourierFit(DataFit):
    def __init__(self, sampling: Sampling, samples: Array) -> None:
        super().__init__(sampling, samples)
        self._bind()

    def keep(self, problems: Array) -> None:
        super().keep(problems)
        self._bind()

    def _bind(self) -> None:
        """The kernel's arguments, with the calling thread's transforms."""
        frame = self.sampling.frame
        assert isinstance(frame, FourierFrame)
        grid, rows, data = frame.grid, math.prod(frame.shape[:-1]), self._by_view()
        paired = grid.kind == "complex"
        gain = math.prod(frame.shape) / (2 if grid.kind == "packed" else 1)
        self._shape = (len(data[0]), rows, -1)
        self._calls: list[tuple[slice, Any, Transform]] = []
        for run, size in _runs(len(data[0]), frame):
            transform = grid.transform(size)
            bound = frame.transforms(transform)
            tables = bound.taps, bound.read, bound.write
            reals, handles = transform.reals, (bound.forward, bound.backward)
            buffers = reals.reshape(size, rows, -1), transform.spectrum, reals.reshape(size, -1)
            parts = tuple(as_reals(part[run]) for part in data)
            arguments = parts, tables, (*buffers, *handles), gain, paired
            self._calls.append((run, arguments, transform))  # which keeps the handles valid

    def __call__(self, x: Array, out: Array) -> None:
        x, out = as_reals(x).reshape(self._shape), as_reals(out).reshape(self._shape)
        for run, arguments, _ in self._calls:
            replace_samples(x[run], out[run], *arguments)


class _MatrixFit(DataFit):
    """Rows that are not orthonormal get one step towards the projection, going on from the last.

    That makes T_λ a primal-dual iteration, with fixed points a = shrink(a + A*(c − Aa)/(1 − λ))
    all the same.
    """

    def __init__(self, sampling: Sampling, samples: Array) -> None:
        super().__init__(sampling, samples)
        self._memory = 0.0 if sampling.is_orthonormal else sampling.lam
        self._moves = np.zeros((*samples.shape[:2], sampling.frame.length), sampling.frame.dtype)

    def keep(self, problems: Array) -> None:
        super().keep(problems)
        self._moves = self._moves[problems]

    def __call__(self, x: Array, out: Array) -> None:
        frame, (samples, trust, misfit, pull) = self.sampling.frame, self._by_view()
        x, out, moves = (views.reshape(len(samples), -1) for views in (x, out, self._moves))
        frame.forward(x + self._memory * moves if self._memory else x, misfit)
        np.subtract(samples, misfit, out=misfit)
        pull[...] = self._memory * pull + trust * misfit
        moves[...] = frame.adjoint(pull)
        np.add(x, moves, out=out)


def data_fit(sampling: Sampling, samples: Array) -> DataFit:
    is_fourier = isinstance(sampling.frame, FourierFrame)
    return _FourierFit(sampling, samples) if is_fourier else _MatrixFit(sampling, samples)
