"""The settings of a recovery, and the compact form in which its answers travel."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tlambda import _checks
from tlambda._operators.base import Operator
from tlambda._result import Status
from tlambda._types import Array, DType, default_rtol, is_single

EFFORTS = ("fast", "auto", "thorough")
MOST_ROUNDS = 200

SCALARS = np.dtype(
    [
        ("status", np.uint8),
        ("feasible", np.bool_),
        ("iterations", np.int64),
        ("change", np.float64),
        ("gap", np.float64),
        ("residual", np.float64),
        ("evened", np.float64),  # the residual with badly scaled rows evened out
        ("lam", np.float64),  # of the step that confirmed the answer
    ],
    align=True,
)


@dataclass(frozen=True)
class Settings:
    nonneg: bool
    effort: str
    noise: float | None
    rtol: float | None
    max_iter: int

    @classmethod
    def checked(
        cls, nonneg: Any, effort: Any, noise: Any, rtol: Any = None, max_iter: Any = MOST_ROUNDS
    ) -> Self:
        return cls(
            _checks.flag("nonneg", nonneg),
            _checks.choice("effort", effort, EFFORTS),
            None if noise is None else _checks.number("noise", noise),
            None if rtol is None else _checks.number("rtol", rtol, 0.0, 1.0, "()"),
            _checks.integer("max_iter", max_iter, 1),
        )

    def signal_dtype(self, op: Operator, data: DType) -> DType:
        return op._signal_dtype(data, op.real or self.nonneg)


def rounding_level(op: Operator, data: DType) -> float:
    """The residual that rounding explains, in the coarser of the data and a matrix."""
    coarse = is_single(data) or op._has_single_entries
    return 2 * default_rtol(np.dtype(np.float32 if coarse else np.float64))


@dataclass
class Answers:
    """One problem a row. The first `counts` entries of a row are its non-zeros, ascending."""

    indices: Array
    values: Array
    counts: Array
    scalars: Array

    @classmethod
    def unsolved(cls, rows: int, s: int, dtype: DType, status: Status) -> Self:
        scalars = np.empty(rows, SCALARS)
        scalars[...] = (status, False, 0, math.nan, math.nan, math.nan, math.nan, 0.0)
        indices, counts = np.zeros((rows, s), np.int64), np.zeros(rows, np.int64)
        return cls(indices, np.zeros((rows, s), dtype), counts, scalars)

    def __getitem__(self, rows: Any) -> "Answers":
        return Answers(self.indices[rows], self.values[rows], self.counts[rows], self.scalars[rows])

    def __setitem__(self, rows: Any, other: "Answers") -> None:
        self.indices[rows], self.values[rows] = other.indices, other.values
        self.counts[rows], self.scalars[rows] = other.counts, other.scalars

    @property
    def is_feasible(self) -> bool:
        """Of the first row."""
        return bool(self.scalars["feasible"][0])

    def largest(self, s: int) -> tuple[Array, Array]:
        """`support`, cut to its `s` largest entries."""
        positions, values = self.support()
        kept = np.sort(np.argsort(-np.abs(values), kind="stable")[:s])
        return positions[kept], values[kept]

    def support(self) -> tuple[Array, Array]:
        """The indices and values of the first row's non-zeros."""
        return self.indices[0, : self.counts[0]], self.values[0, : self.counts[0]]
