"""What `recover_batch` returns."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from tlambda._machine import require_memory
from tlambda._result import Status
from tlambda._types import Array, Shape


class _OnFirstUse:
    """A field that may be given as a function, which is called when the value is first read."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, _: type | None = None) -> Array:
        if result is None:
            raise AttributeError(self._name)  # So the field has no default.
        if callable(value := vars(result)[self._name]):
            value = vars(result)[self._name] = value()
        return value

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self._name] = value


@dataclass(frozen=True, eq=False)
class BatchResult:
    """The answers to a batch, one problem a row, in sparse form.

    Attributes
    ----------
    indices, values
        Both batch × s. A row's indices point into the flattened signal, ascend and are distinct;
        a row with fewer than s non-zeros is filled up with zero values.
    signal_shape
        The shape of one signal.
    status
        The codes of `Status`, as in ``result.status == Status.CONVERGED``.
    feasible, residual, iterations, change, gap
        As in `RecoveryResult`.
    """

    indices: Array
    values: Array
    signal_shape: Shape
    status: Array
    feasible: Array
    residual: Array
    iterations: Array
    change: Array
    gap: _OnFirstUse = _OnFirstUse()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"gap": self.gap}

    @classmethod
    def _from_columns(cls, columns: dict[str, Any], shape: Shape) -> Self:
        names = (field.name for field in fields(cls) if field.name != "signal_shape")
        return cls(signal_shape=shape, **{name: columns[name] for name in names})

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def x(self) -> Array:
        """The dense signals, built anew on every access."""
        size = math.prod(self.signal_shape)
        require_memory(len(self) * size * self.values.itemsize, "the dense form of this batch")
        x = np.zeros((len(self), size), self.values.dtype)
        np.put_along_axis(x, self.indices, self.values, axis=1)
        return x.reshape(len(self), *self.signal_shape)

    def to_sparse(self) -> Any:
        """The flattened signals as a `scipy.sparse.csr_array`, batch × n."""
        from scipy.sparse import csr_array

        starts = np.arange(len(self) + 1) * self.indices.shape[1]
        parts = (self.values.ravel(), self.indices.ravel(), starts)
        matrix = csr_array(parts, shape=(len(self), math.prod(self.signal_shape)), copy=True)
        matrix.eliminate_zeros()
        return matrix

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return (
            f"BatchResult({len(self)} problems, {self.converged.sum()} converged, "
            f"{self.feasible.sum()} feasible, s={self.indices.shape[1]}, "
            f"signals: {self.values.dtype} {self.signal_shape})"
        )
