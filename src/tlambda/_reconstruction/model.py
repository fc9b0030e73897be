"""What is known of the problems before their data: the checked options, and the operator."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tlambda import _checks
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.nonuniform import NonuniformFourier
from tlambda._sets.wavelet import Wavelet, checked_basis
from tlambda._types import DType, Shape, complex_dtype

# Of the views in lockstep: enough to share Python's overhead, and few enough for the cache. ADMM
# on wavelet details holds many more arrays than the other routes.
_BLOCK_BYTES, _DETAILS_BLOCK_BYTES = 1 << 20, 1 << 17


@dataclass(frozen=True)
class Settings:
    """The options of `reconstruct`."""

    basis: Wavelet | None
    weight: float | None
    nonneg: bool
    max_iter: int | None
    keep_samples: bool
    shape: Shape | None

    @classmethod
    def checked(
        cls, basis: Any, weight: Any, nonneg: Any, max_iter: Any, keep_samples: Any, shape: Any
    ) -> Self:
        return cls(
            checked_basis(basis),
            None if weight is None else _checks.number("weight", weight),
            _checks.flag("nonneg", nonneg),
            None if max_iter is None else _checks.integer("max_iter", max_iter, 1),
            _checks.flag("keep_samples", keep_samples),
            None if shape is None else _checks.shape("shape", shape),
        )


@dataclass(frozen=True)
class Model:
    """Shapes and dtypes. A *view* is what one channel measures: the signal, or a map times it."""

    settings: Settings
    shape: Shape  # of one signal
    channel_shape: Shape  # of the data: (), or (channels,)
    has_maps: bool
    is_on_grid: bool  # The operator is a `PartialFourier`.
    dtype: DType  # of the answer
    view_dtype: DType
    data_dtype: DType
    operator_bytes: int  # what products with an operator off the grid hold at once

    @classmethod
    def checked(
        cls, op: Operator, settings: Settings, channel_shape: Shape, data: DType, maps: DType | None
    ) -> Self:
        shape = op.signal_shape if settings.shape is None else settings.shape
        if op.signal_shape not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"shape is {shape}, but the operator takes signals of shape {op.signal_shape}"
            )
        if settings.basis is not None:
            settings.basis._gains(shape)
        if channel_shape == (0,):
            raise ValueError("b has no channels")
        if maps is not None and settings.keep_samples:
            raise ValueError("`keep_samples` cannot go with `maps`: no signal fits every channel")
        joint = data if maps is None else np.promote_types(data, maps)
        dtype = op._signal_dtype(joint, op.real or settings.nonneg)
        view = complex_dtype(dtype) if maps is not None and maps.kind == "c" else dtype
        data_dtype = op._data_dtype(view, data)
        return cls(
            settings,
            shape,
            channel_shape,
            maps is not None,
            isinstance(op, PartialFourier),
            dtype,
            view,
            data_dtype,
            _operator_bytes(op, math.prod(channel_shape), data_dtype),
        )

    @property
    def channels(self) -> int:
        return math.prod(self.channel_shape)

    @property
    def view_shape(self) -> Shape:
        """Of all the views of one problem, as the caller sees them."""
        return (*self.channel_shape, *self.shape)

    @property
    def answer_shape(self) -> Shape:
        return self.shape if self.has_maps else self.view_shape

    @property
    def signals_shape(self) -> Shape:
        """Of one problem's answer, always with an axis for its channels."""
        return (1 if self.has_maps else self.channels, *self.shape)

    @property
    def levels(self) -> int:
        """Of wavelet details. Off the grid, further ones of Haar's raise the error."""
        if (basis := self.settings.basis) is None:
            return 0
        is_one_enough = basis.name == "haar" and basis.levels is None and not self.is_on_grid
        return 1 if is_one_enough else basis._gains(self.shape).size

    @property
    def view_bytes(self) -> int:
        return math.prod(self.view_shape) * self.view_dtype.itemsize

    @property
    def block_rows(self) -> int:
        keeps_details = self.levels and not self.is_on_grid
        return max(1, (_DETAILS_BLOCK_BYTES if keeps_details else _BLOCK_BYTES) // self.view_bytes)

    @property
    def working_bytes(self) -> int:
        """Of one problem under way: iterates, transforms, answers, wavelets, and ADMM's state."""
        answer = math.prod(self.answer_shape) * self.dtype.itemsize
        if self.is_on_grid:
            return (6 + 2 * self.has_maps) * self.view_bytes + (3 + self.levels) * answer
        bands = 2 ** len(self.shape)
        arrays = (4 + bands) * self.view_bytes + (40 + 8 * bands * self.levels) * answer
        return arrays + self.operator_bytes


def _operator_bytes(op: Operator, channels: int, dtype: DType) -> int:
    """Probes and misfits. A convolution's kernel is spread on a grid of four times the size."""
    samples = (8 + 4 * channels) * op.n_measurements * dtype.itemsize
    is_spread = isinstance(op, NonuniformFourier)
    return samples + is_spread * 16 * math.prod(4 * size for size in op.signal_shape)
