"""Whole Fourier transforms of a signal behind each of several masks."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import Dictionary
from tlambda._operators.frame import Frame
from tlambda._operators.grid import NORMS, Grid, norm_gain, shared_grid
from tlambda._operators.matrix import Matrix
from tlambda._types import Array, DType, Shape, complex_dtype, real_dtype


class MaskedFourier(Operator):
    """The operator ``b = [np.fft.fftn(mask * x, norm=norm) for mask in masks]``.

    Its measurements are a stack with the shape of `masks`, and may also be given flattened.

    Parameters
    ----------
    masks
        A stack of real or complex arrays of the signal's shape, in one to three dimensions: codes
        for coded diffraction, or the defocus of each plane for a wavefront.
    norm
        As in `numpy.fft`.
    inverse
        Use ``np.fft.ifftn``, as from a pupil to its images.
    """

    def __init__(self, masks: ArrayLike, *, norm: str = "backward", inverse: bool = False) -> None:
        self._masks = stack = _checks.frozen("masks", masks)
        if not 2 <= stack.ndim <= 4 or stack.size == 0:
            raise ValueError(
                "masks must be a stack of arrays with 1 to 3 dimensions, one mask a row, "
                f"not of shape {stack.shape}"
            )
        if not stack.any():
            raise ValueError("masks is all zeros: it measures nothing")
        super().__init__(stack.shape[1:], stack.size, False, complex_dtype(stack.dtype))
        self._norm = _checks.choice("norm", norm, NORMS)
        self._inverse = _checks.flag("inverse", inverse)
        size = math.prod(self._shape)
        gain = norm_gain(norm, size)
        self._factor = (1 / gain if inverse else gain) / math.sqrt(size)  # FFTW does not scale.
        self._grids: dict[DType, Grid] = {}
        self._tables: dict[DType, tuple[Array, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        options: dict[str, Any] = {"norm": self._norm, "inverse": self._inverse}
        return functools.partial(MaskedFourier, **options), (self._masks,)

    def __repr__(self) -> str:
        masks = f"{len(self._masks)} mask(s) of {'×'.join(map(str, self._shape))}"
        return f"MaskedFourier({masks}, norm={self._norm!r}, inverse={self._inverse})"

    @property
    def _data_shape(self) -> Shape:
        return self._masks.shape

    def forward(self, x: ArrayLike) -> Array:
        """The stack of transforms."""
        return super().forward(x).reshape(self._data_shape)

    def _checked_data(self, b: ArrayLike) -> Array:
        data = _checks.array("b", b)
        _checks.fits("b", data.shape, self._data_shape, "the operator")
        return data.reshape(-1)

    @functools.cached_property
    def _column_norms(self) -> Array:
        """In the signal's shape. Columns are orthogonal, so M*M is the square of this."""
        scale = _scaling.power_of_two(self._masks)
        lengths = np.linalg.norm(np.abs(self._masks) / np.float64(scale), axis=0)
        return lengths * (scale * self._factor * math.sqrt(lengths.size))

    def _grid(self, dtype: DType) -> Grid:
        """Held here, as shared grids live only while something uses them."""
        grid = self._grids.get(dtype)
        return grid or self._grids.setdefault(dtype, shared_grid(self._shape, dtype, "complex"))

    def _balanced(self, dtype: DType) -> tuple[Array, Array]:
        """For `kernels._masked_range`: masks with unit columns, as rows, and the two scales."""
        if dtype not in self._tables:
            root, norms = math.sqrt(self._column_norms.size), self._column_norms
            inverse = np.divide(1, norms, out=np.zeros(norms.shape), where=norms > 0)
            masks = self._masks * (inverse * (self._factor * root))
            scales = np.reshape([inverse / root, norms / root], (2, -1)).repeat(2, axis=1)
            rows = masks.reshape(len(masks), -1, self._shape[-1])
            self._tables[dtype] = rows.astype(dtype), scales.astype(real_dtype(dtype))
        return self._tables[dtype]

    def _forward(self, x: Array) -> Array:
        b = np.empty(self._data_shape, np.promote_types(self._dtype, x.dtype))
        transform = self._grid(b.dtype).transform()
        for mask, plane in zip(self._masks, b, strict=True):
            np.multiply(mask, x, out=transform.window[0])
            (transform.backward if self._inverse else transform.forward)()
            np.multiply(transform.window[0], self._factor, out=plane)
        return b.reshape(-1)

    def _adjoint(self, b: Array) -> Array:
        x = np.zeros(self._shape, np.promote_types(self._dtype, b.dtype))
        transform = self._grid(x.dtype).transform()
        for mask, plane in zip(self._masks, b.reshape(self._data_shape), strict=True):
            np.multiply(plane, self._factor, out=transform.window[0], dtype=x.dtype)
            (transform.forward if self._inverse else transform.backward)()
            x += mask.conj() * transform.window[0]
        return x

    def _least_squares(self, b: Array) -> Array:
        """M⁺b."""
        norms = np.where(self._column_norms > 0, self._column_norms, np.inf)
        scale = _scaling.power_of_two(b)  # Both it and the masks may be huge, or tiny.
        return self._adjoint(b / scale) / norms * (scale / norms)

    def _new_frame(self, dtype: DType) -> Frame:
        return _LitPixels(self, dtype)

    def _new_dictionary(self, dtype: DType) -> Dictionary:
        return Matrix(self.to_scipy())._new_dictionary(dtype)

    def _unreal_share(self, b: Array) -> float:
        x = self._least_squares(b) * self._column_norms
        return _scaling.norm(x.imag.copy()) / (_scaling.norm(x) or 1)


class _LitPixels(Frame):
    """The measurements determine every pixel that some mask lets through, and no other."""

    def __init__(self, op: MaskedFourier, dtype: DType) -> None:
        self._op, self._lit = op, np.flatnonzero(op._column_norms)
        super().__init__(op.signal_shape, dtype, self._lit.size, self._lit.size)

    def whiten(self, b: Array) -> Array:
        samples = np.array([self._op._least_squares(row).ravel()[self._lit] for row in b])
        return (samples if self.dtype.kind == "c" else samples.real).astype(self.dtype)

    def forward(self, x: Array, out: Array) -> None:
        out[...] = x.reshape(len(out), -1)[:, self._lit]

    def adjoint(self, samples: Array) -> Array:
        out = np.zeros((len(samples), self.length), self.dtype)
        out[:, self._lit] = samples
        return out
