"""The inner operator of T_λ: it puts the measured samples into a stack of views."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.frame import Frame
from tlambda._operators.grid import Transform
from tlambda._types import Array, as_reals, real_dtype
from tlambda.kernels._replace import replace_samples

_LARGEST_LAM = 0.9
_PIECE_BYTES = 1 << 17  # of the signals that are transformed at once


class Sampling:
    """Fourier samples with orthonormal rows A, and what follows from their share of the spectrum.

    Attributes
    ----------
    noise_gain
        The noise in an entry of A*c, over that in a sample, which may hold two real ones.
    lam
        λ lengthens the step towards the data by 1/(1 − λ), which complete data do not need.
    """

    def __init__(self, frame: FourierFrame) -> None:
        self.frame, self.density = frame, frame.rank / math.prod(frame.shape)
        self.noise_gain = math.sqrt(self.density * frame.sample_size / frame.rank)
        self.lam = min(_LARGEST_LAM, 1 - self.density**3)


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


class DataFit:
    """The projection y = x + A*(c − Ax), for problems × channels × a signal.

    Attributes
    ----------
    misfit
        c − Ax as the last step saw it. It tends to (c − Aa)/(1 − λ), or if withheld to c − Aa.
    trust
        1 for each sample of each problem and channel, or 0 where it is withheld.
    """

    def __init__(self, sampling: Sampling, samples: Array) -> None:
        self.sampling, self.samples = sampling, samples
        self.misfit, self._pull = np.zeros_like(samples), np.zeros_like(samples)
        self.trust = np.ones(samples.shape, real_dtype(samples.dtype))
        self._bind()

    def keep(self, problems: Array) -> None:
        """Go on with these alone."""
        self.samples, self.trust = self.samples[problems], self.trust[problems]
        self.misfit, self._pull = self.misfit[problems], self._pull[: len(problems)]
        self._bind()

    def back_projection(self) -> Array:
        frame = self.sampling.frame
        samples = self.samples.reshape(-1, frame.sample_size)
        views = np.empty((len(samples), *frame.shape), frame.dtype)
        for piece in pieces(len(views), frame):
            views[piece] = frame.window(frame.adjoint(samples[piece]))
        return views

    def _bind(self) -> None:
        """The kernel's arguments, with the calling thread's transforms."""
        frame = self.sampling.frame
        grid, rows = frame.grid, math.prod(frame.shape[:-1])
        arrays = (self.samples, self.trust, self.misfit, self._pull)
        data = [array.reshape(-1, frame.sample_size) for array in arrays]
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
