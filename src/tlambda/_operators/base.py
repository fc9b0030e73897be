"""The public face that all measurement operators share."""

import math
import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._operators.dictionary import Dictionary
from tlambda._operators.frame import Frame
from tlambda._types import Array, DType, Shape, complex_dtype, real_dtype

# Of the data that a real signal must repeat, the share that may disagree before we warn.
# Noise of 20% gives 0.14, and a signal with equal real and imaginary parts 0.71.
_PLAINLY_COMPLEX = 0.3


class Operator(ABC):
    """A linear map from signals to measurement vectors. Immutable, picklable and thread-safe."""

    _has_single_entries = False  # whether M itself is only known to single precision
    _may_change = False  # whether it wraps something of the caller's that cannot be copied
    _last_job: tuple[Any, Any] = None, None  # of `recover`, and what it was made for

    def __init__(self, shape: Shape, measurements: int, real: bool, dtype: DType) -> None:
        self._shape, self._measurements, self._real = shape, measurements, real
        self._dtype = dtype  # the narrowest that its measurements can have
        self._frames: dict[DType, Frame] = {}
        self._dictionaries: dict[bool, Dictionary] = {}

    @property
    def signal_shape(self) -> Shape:
        """The shape of x."""
        return self._shape

    @property
    def n_measurements(self) -> int:
        """The length of b."""
        return self._measurements

    @property
    def real(self) -> bool:
        """Whether signals are confined to real values."""
        return self._real

    def forward(self, x: ArrayLike) -> Array:
        """The measurements Mx of a signal."""
        signal = _checks.array("x", x, real=self._real)
        _checks.fits("x", signal.shape, self._shape, "the operator")
        return self._forward(signal.reshape(self._shape))

    def adjoint(self, b: ArrayLike) -> Array:
        """The signal M*b; with ``real=True``, its real part."""
        return self._adjoint(self._checked_data(b))

    def to_scipy(self) -> Any:
        """This operator as a `scipy.sparse.linalg.LinearOperator` on flattened signals.

        Complex measurements of a real signal are not linear over the complex numbers, so that
        case gives the real operator x ↦ ``concatenate([b.real, b.imag])``, with 2m rows.
        """
        from scipy.sparse.linalg import LinearOperator

        m, n = self._measurements, math.prod(self._shape)
        stacked = self._real and self._dtype.kind == "c"

        def matvec(x: Array) -> Array:
            if self._real and np.iscomplexobj(x):
                return matvec(x.real) + 1j * matvec(x.imag)
            b = self.forward(x.reshape(n)).reshape(m)
            return np.concatenate([b.real, b.imag]) if stacked else b

        def rmatvec(b: Array) -> Array:
            if self._real and np.iscomplexobj(b):
                return rmatvec(b.real) + 1j * rmatvec(b.imag)
            b = b.reshape(-1)
            return self.adjoint(b[:m] + 1j * b[m:] if stacked else b).reshape(n)

        dtype = self._signal_dtype(np.dtype(np.float64), self._real)
        return LinearOperator((2 * m if stacked else m, n), matvec, rmatvec, dtype=dtype)

    def _checked_data(self, b: ArrayLike) -> Array:
        data = _checks.array("b", b)
        if data.shape != (self._measurements,):
            raise ValueError(
                f"b has shape {data.shape}, but the operator takes {self._measurements} "
                f"measurements, shape ({self._measurements},)"
            )
        return data

    def _signal_dtype(self, data: DType, real: bool) -> DType:
        joint = np.promote_types(self._dtype, data)
        return real_dtype(joint) if real else joint

    def _data_dtype(self, signal: DType, data: DType) -> DType:
        """What measurements are widened to for a frame of `signal`."""
        is_complex = "c" in (self._dtype.kind, data.kind)
        return complex_dtype(signal) if is_complex else signal

    def _frame(self, dtype: DType) -> Frame:
        """The frame for signals of `dtype`, made once. Racing threads at worst make a spare."""
        return self._frames.get(dtype) or self._frames.setdefault(dtype, self._new_frame(dtype))

    def _dictionary(self, dtype: DType) -> Dictionary:
        """The dictionary for signals of this kind, real or complex, made once."""
        known = self._dictionaries.get(is_complex := dtype.kind == "c")
        wide = np.dtype(complex if is_complex else float)
        return known or self._dictionaries.setdefault(is_complex, self._new_dictionary(wide))

    def _bare(self) -> Self:
        """The same operator without the tables of `recover`, for a result to keep."""
        bare = object.__new__(type(self))
        vars(bare).update(vars(self), _dictionaries={}, _last_job=(None, None))
        return bare

    def _warn_unless_real(self, b: Array, stacklevel: int) -> bool:
        """Warn if the vector `b` plainly cannot come from a real signal."""
        share = self._unreal_share(b)
        if share > _PLAINLY_COMPLEX:
            warnings.warn(
                f"b does not look like the measurements of a real signal: {share:.0%} of what "
                "can be cross-checked disagrees, and is averaged away. Check real=, centered= "
                "and the order of the samples",
                stacklevel=stacklevel + 1,
            )
        return share > _PLAINLY_COMPLEX

    def _precision(self, dtype: DType) -> DType:
        """A dtype with the precision that products with signals of `dtype` really have."""
        return dtype

    @abstractmethod
    def _forward(self, x: Array) -> Array: ...

    @abstractmethod
    def _adjoint(self, b: Array) -> Array: ...

    @abstractmethod
    def _new_frame(self, dtype: DType) -> Frame: ...

    @abstractmethod
    def _new_dictionary(self, dtype: DType) -> Dictionary: ...

    @abstractmethod
    def _unreal_share(self, b: Array) -> float: ...
