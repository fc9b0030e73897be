"""What a caller asks of a recovery, checked."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from tlambda import _checks
from tlambda._operators.base import Operator
from tlambda._types import Array, DType

EFFORTS = ("fast", "auto", "thorough")
MOST_ROUNDS = 200


class Settings(NamedTuple):
    """What holds for all rows."""

    nonneg: bool
    effort: str
    rtol: float  # 0 for the precision's default
    max_iter: int
    fewest: bool = False  # A row's limit is not s, but where the search for the smallest s ends.

    @classmethod
    def checked(
        cls, nonneg: Any, effort: Any, rtol: Any = None, max_iter: Any = MOST_ROUNDS
    ) -> Self:
        return cls(
            _checks.flag("nonneg", nonneg),
            _checks.choice("effort", effort, EFFORTS),
            0.0 if rtol is None else _checks.number("rtol", rtol, 0.0, 1.0, "()"),
            min(_checks.integer("max_iter", max_iter, 1), 2**62),
        )

    def signal_dtype(self, op: Operator, data: DType) -> DType:
        return op._signal_dtype(data, op.real or self.nonneg)


class Demands(NamedTuple):
    """What may differ by row. Each is None, one number, or an array with one for each row."""

    s: Any = None
    noise: Any = None
    misfit: Any = None
    most: int | None = None  # where the search for an unknown s ends, if not at half the rank
    x0: tuple[Array, ...] | None = None  # each row's span of the others: flat indices, and values

    @classmethod
    def checked(
        cls, s: Any, noise: Any = None, misfit: Any = None, *, rows: int | None, stacklevel: int
    ) -> Self:
        """`rows` is None for a single problem."""
        if noise is not None and misfit is not None:
            raise ValueError(
                "`noise` and `misfit` are the relative and the absolute form of one bound: "
                "give one of them"
            )
        noise = _by_row("noise", noise, rows)
        if noise is not None and np.any(noise >= 1):
            warnings.warn(
                f"noise={np.max(noise):g} accepts any answer, even zero: it is the residual "
                "relative to the data's norm. For an absolute one, use `misfit`",
                stacklevel=stacklevel + 1,
            )
        return cls(_by_row("s", s, rows), noise, _by_row("misfit", misfit, rows))

    def among(self, rows: slice) -> Self:
        s, noise, misfit = (v[rows] if isinstance(v, np.ndarray) else v for v in self[:3])
        x0 = None
        if self.x0 is not None and (spans := self.x0[0][rows]).size:
            held = slice(spans[0, 0], spans[-1, 1])
            x0 = spans - held.start, self.x0[1][held], self.x0[2][held]
        return type(self)(s, noise, misfit, self.most, x0)


def _by_row(name: str, value: Any, rows: int | None) -> float | Array | None:
    if value is None or (name == "s" and type(value) is int and value >= 0):
        return value
    if rows is None or not (isinstance(value, list | tuple | range) or np.ndim(value)):
        return _checks.integer(name, value) if name == "s" else _checks.number(name, value)
    given = _checks.rectangular(name, value)
    if given.shape != (rows,):
        raise ValueError(
            f"{name} has shape {given.shape}, but must be one value, or one for each of the "
            f"{rows} rows"
        )
    if given.dtype.kind == "b":
        raise TypeError(f"{name} must hold numbers, not dtype bool")
    numbers = _checks.array(name, given, real=True).astype(np.float64)
    _checks.require(name, numbers >= 0, "a negative value")
    if name != "s":
        return numbers
    _checks.require(name, numbers == np.floor(numbers), "values that are not integers")
    return np.minimum(numbers, 2.0**62).astype(np.int64)
