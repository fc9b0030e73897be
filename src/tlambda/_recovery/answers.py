"""Candidate answers to some rows, in the compact form in which routes hand them on."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tlambda._types import Array, DType
from tlambda.kernels._answers import OUTCOME


@dataclass
class Answers:
    """The first `counts` entries of a row are the positions and values of its non-zeros."""

    indices: Array
    values: Array
    counts: Array
    outcomes: Array

    @classmethod
    def zeros(cls, rows: int, width: int, dtype: DType) -> Self:
        indices, counts = np.zeros((rows, width), np.int64), np.zeros(rows, np.int64)
        return cls(indices, np.zeros((rows, width), dtype), counts, np.zeros(rows, OUTCOME))

    @property
    def fits(self) -> tuple[Array, Array, Array]:
        return self.indices, self.values, self.counts

    def __getitem__(self, rows: Any) -> "Answers":
        return Answers(
            self.indices[rows], self.values[rows], self.counts[rows], self.outcomes[rows]
        )

    def __setitem__(self, rows: Any, other: "Answers") -> None:
        self.widen(width := other.indices.shape[1])
        self.indices[rows, :width], self.values[rows, :width] = other.indices, other.values
        self.counts[rows], self.outcomes[rows] = other.counts, other.outcomes

    def widen(self, width: int) -> None:
        if (extra := width - self.indices.shape[1]) > 0:
            self.indices, self.values = (
                np.concatenate([part, np.zeros((len(part), extra), part.dtype)], axis=1)
                for part in (self.indices, self.values)
            )

    def largest(self, limits: Array) -> "Answers":
        """A new start, with each row cut to its largest entries."""
        is_held = np.arange(self.values.shape[1]) < self.counts[:, None]
        sizes = np.where(is_held, np.abs(self.values), -1.0)
        order = np.argsort(-sizes, axis=1, kind="stable")[:, : limits.max(initial=0)]
        rows, counts = np.arange(len(order))[:, None], np.minimum(self.counts, limits)
        outcomes = np.zeros(len(order), OUTCOME)
        return Answers(self.indices[rows, order], self.values[rows, order], counts, outcomes)
