"""A named array in a file, known by its header, and the limits on its size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tlambda._machine import format_bytes, require_memory
from tlambda._types import Array, Shape

LARGEST_LOADED = 64 << 30
LARGEST_STREAMED = 16 << 40
BEST_DEFLATE_RATIO = 1032


class FileError(ValueError):
    """A file that cannot be used, with the reason."""


class InputChanged(FileError):
    """A file that was saved over while it was in use."""


@dataclass(frozen=True)
class Variable:
    """`open` gives an array, a sparse matrix, or something that is read by slicing its rows.

    `what` says what it is if not numbers, and `fault` why it cannot even be looked at. `rounding`
    takes the values that were read from text, and gives their `Rounding`.
    """

    shape: Shape
    open: Callable[[], Any]
    is_numeric: bool = True
    what: str = ""
    fault: str | None = None
    rounding: Callable[[Array], Callable[[Array], Array]] | None = None

    @classmethod
    def other(cls, what: str, fault: str | None = None) -> "Variable":
        """For something that is never read."""

        def refuse() -> None:
            raise FileError(fault or f"it holds {what}")

        return cls((), refuse, False, what, fault)

    @classmethod
    def of(cls, array: Any) -> "Variable":
        """For an array that is already open."""
        return cls(array.shape, lambda: array, array.dtype.kind in "biufc")


def check_size(shape: Shape, itemsize: int, *, held: float = math.inf, streamed: bool) -> None:
    """Refuse what a header promises, if it is over the limit or more than the file holds."""
    promised = math.prod(shape) * itemsize
    limit = LARGEST_STREAMED if streamed else LARGEST_LOADED
    claim = f"its header promises shape {shape}, {format_bytes(promised)}"
    if promised > limit or min(shape, default=0) < 0:
        raise FileError(f"{claim}, over the limit of {format_bytes(limit)}")
    if promised > held:
        raise FileError(f"{claim}, which is more than the file holds: it is cut short or damaged")
    if not streamed:
        require_memory(promised, f"loading an array of shape {shape}")
