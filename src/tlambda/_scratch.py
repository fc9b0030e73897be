"""Buffers and plans that belong to one thread at a time, and outlive it."""

import ctypes
import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from tlambda._types import Array, Shape

CACHE_LINE = 64

Kept = TypeVar("Kept")


def aligned_zeros(shape: Shape, dtype: DTypeLike) -> Array:
    """On cache lines of its own, so that no other thread's writes slow it down."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # `raw.ctypes` is far slower.
    return np.ndarray(shape, dtype, raw, -address % CACHE_LINE)


class _Lease:
    def __init__(self, spare: list[dict[Any, Any]]) -> None:
        self._spare = spare
        try:
            self.kept = spare.pop()
        except IndexError:
            self.kept = {}

    def __del__(self) -> None:
        self._spare.append(self.kept)


class ThreadScratch:
    """When a thread ends, the next one takes over what it had, so new workers start warm."""

    def __init__(self) -> None:
        self._local = threading.local()
        self._spare: list[dict[Any, Any]] = []

    def _kept(self) -> dict[Any, Any]:
        try:
            return self._local.lease.kept
        except AttributeError:
            self._local.lease = _Lease(self._spare)
            return self._local.lease.kept

    def get(self, name: Any, make: Callable[[], Kept], capacity: int = 0) -> Kept:
        """This thread's object of that name, made anew if it was made for a smaller capacity."""
        entry = (kept := self._kept()).get(name)
        if entry is None or entry[0] < capacity:
            entry = kept[name] = capacity, make()
        return entry[1]

    def latest(self, name: Any, make: Callable[..., Kept], *arguments: Any) -> Kept:
        """This thread's object of that name, made anew if it was made from other arguments."""
        entry = (kept := self._kept()).get(name)
        if entry is None or entry[0] != arguments:
            entry = kept[name] = arguments, make(*arguments)
        return entry[1]

    def rows(self, name: Any, count: int, length: int, dtype: DTypeLike = float) -> Array:
        """Rows that start as zeros, and hold whatever this thread left in them."""
        return self.get((name, dtype), lambda: aligned_zeros((count, length), dtype), count)[:count]
