"""`reconstruct_batch`: many problems, on threads or on an executor."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._batches import Batch, Columns, is_sequence_of_operators, lazy_rows, listed
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import as_operator
from tlambda._reconstruction.chunks import ChunkSolver
from tlambda._reconstruction.doubts import misfit_advice, warn_of_blind_spots
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model, Settings
from tlambda._result import Status
from tlambda._sets.wavelet import Wavelet
from tlambda._types import Array, DType, Shape

_BLOCKS_A_CHUNK = 2


@dataclass(frozen=True, eq=False)
class BatchReconstruction:
    """The answers to a batch, one problem a row.

    Attributes
    ----------
    x
        The stack of signals. That of an invalid row is zero.
    status
        The codes of `Status`, as in ``result.status == Status.CONVERGED``.
    weight, residual, iterations
        As in `Reconstruction`.
    """

    x: Array
    status: Array
    weight: Array
    residual: Array
    iterations: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return (
            f"BatchReconstruction({len(self)} problems, {self.converged.sum()} converged, "
            f"x: {self.x.dtype} {self.x.shape})"
        )


class ReconstructionBatch(Batch):
    """Checked inputs. `b`, and a stack of maps, are only ever read a chunk at a time."""

    def __init__(
        self, op: Any, b: Any, maps: Any, settings: Settings, workers: int | None, executor: Any
    ) -> None:
        super().__init__(workers, executor)
        self._ops = op if is_sequence_of_operators(op) else None
        self._op = first = as_operator(op if self._ops is None else self._ops[0])
        if self._ops is None:
            self._b, dtype = lazy_rows("b", b)
            channel_shape = _channel_shape(tuple(self._b.shape), first)
        else:
            self._b, (channel_shape, dtype) = b, _checked_pairs(self._ops, b, first)
        self.total = len(self._b)
        self._own_maps: Any
        self._own_maps, maps_dtype = (None, None) if maps is None else lazy_rows("maps", maps)
        self.model = model = Model.checked(first, settings, channel_shape, dtype, maps_dtype)
        self.require_memory(answers=0)
        self.most_rows = _BLOCKS_A_CHUNK * model.block_rows
        self.solver = ChunkSolver(first if self._ops is None else None, model, self._shared_maps())

    def require_memory(self, answers: int) -> None:
        """For the workers, and for this many answers."""
        local = min(self.workers, self.total) if self.executor is None else 0
        kept = answers * math.prod(self.model.answer_shape) * self.model.dtype.itemsize
        purpose = f"a batch of {self.total} problems of shape {self.model.view_shape}"
        require_memory(kept + local * self.model.working_bytes, purpose)

    def _shared_maps(self) -> Maps | None:
        """None if there are no maps, or if each row has its own."""
        if self._own_maps is None or self._own_maps.shape == (self.total, *self.model.view_shape):
            return None
        shared, self._own_maps = self._own_maps, None
        return Maps("maps", shared, self.model)

    def prepare(self) -> None:
        if self._ops is None and isinstance(self._op, PartialFourier):
            self._op._frame(self.model.view_dtype)

    def read(self, rows: range) -> tuple[Any, ...]:
        part = slice(rows.start, rows.stop)
        maps = None
        if self._own_maps is not None:
            given = zip(rows, self._own_maps[part], strict=True)
            maps = [Maps(f"maps[{row}]", own, self.model) for row, own in given]
        if self._ops is None:
            return _checks.rectangular("b", self._b[part]), None, maps
        return self._b[part], self._ops[part], maps

    def warn_about(self, columns: Columns, stacklevel: int) -> None:
        super().warn_about(columns, stacklevel + 1)
        residuals = columns["residual"]
        if (rows := np.flatnonzero(columns["status"] == Status.POOR_FIT)).size:
            warnings.warn(
                f"in {rows.size} of {self.total} rows ({listed(rows)}), "
                + misfit_advice(self.model, float(np.median(residuals[rows]))),
                stacklevel=stacklevel + 1,
            )
        if np.isfinite(residuals).any():
            row = int(np.nanargmax(residuals))
            data, ops, _ = self.read(range(row, row + 1))
            op = self._op if ops is None else as_operator(ops[0])
            warn_of_blind_spots(op, self.model, _checks.array("b", data), stacklevel + 1)


def _channel_shape(shape: Shape, op: Operator) -> Shape:
    m = op.n_measurements
    if len(shape) not in (2, 3) or shape[-1] != m:
        raise ValueError(
            f"b has shape {shape}, but a batch for this operator has one problem a row: "
            f"shape (batch, {m}), or (batch, channels, {m})"
        )
    return shape[1:-1]


def _checked_pairs(ops: Any, b: Any, first: Operator) -> tuple[Shape, DType]:
    """The channels and the dtype of the data."""
    if not hasattr(b, "__len__") or len(b) != len(ops):
        raise ValueError(f"b must have one entry for each of the {len(ops)} operators in op")
    channel_shape, dtypes = np.shape(b[0])[:-1][:1], set()
    for row, given in enumerate(ops):
        op, data = as_operator(given), _checks.rectangular(f"b[{row}]", b[row])
        if _kind(op) != _kind(first):
            raise ValueError(f"op[{row}] has {_kind(op)}, but op[0] has {_kind(first)}")
        if data.shape != (needed := (*channel_shape, op.n_measurements)):
            raise ValueError(f"b[{row}] has shape {data.shape}, but op[{row}] needs shape {needed}")
        dtypes.add(_checks.working_dtype(f"b[{row}]", data.dtype))
    return channel_shape, functools.reduce(np.promote_types, dtypes)


def _kind(op: Operator) -> str:
    return f"signals of shape {op.signal_shape}, real={op.real} and {op._dtype} entries"


def reconstruct_batch(
    op: Any,
    b: Any,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    basis: Wavelet | None = None,
    maps: Any = None,
    weight: float | None = None,
    nonneg: bool = False,
    max_iter: int | None = None,
    keep_samples: bool = False,
    shape: int | tuple[int, ...] | None = None,
) -> BatchReconstruction:
    """`reconstruct` for every row of `b`, each with the weight that suits its own noise.

    Invalid rows, and the arguments `workers`, `executor` and `progress`, are as in `recover_batch`.

    Parameters
    ----------
    op
        One operator for all rows, or a sequence with one for each.
    b
        Batch × m, or batch × channels × m; it may be a memory map or an HDF5 dataset. With a
        sequence of operators it may be a list, whose m differ.
    maps
        One set for all rows, or a stack with one for each.
    basis, weight, nonneg, max_iter, keep_samples, shape
        As in `reconstruct`.
    """
    settings = Settings.checked(basis, weight, nonneg, max_iter, keep_samples, shape)
    progress = _checks.flag("progress", progress)
    batch = ReconstructionBatch(op, b, maps, settings, workers, executor)
    batch.require_memory(answers=batch.total)
    columns = batch.collect(progress)
    batch.warn_about(columns, stacklevel=2)
    return BatchReconstruction(**columns)
