"""Kernels as plain Python, under NUMBA_DISABLE_JIT=1."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


class _Record(np.record):  # type: ignore[misc]
    """As in Numba, a field hides NumPy's attribute of the same name, such as `size`."""

    def __getattribute__(self, name: str) -> Any:
        fields = np.void.__getattribute__(self, "dtype").fields
        return self[name] if name in fields else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class _Records(np.ndarray):
    """Not `np.recarray`, which insists on its own kind of record."""

    def __getattr__(self, name: str) -> Any:
        if name not in (self.dtype.names or ()):
            raise AttributeError(name)
        return self[name]


def _with_fields(value: Any) -> Any:
    """`value`, with the fields of its structured arrays as attributes, as Numba has them."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_with_fields, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view((_Record, value.dtype), _Records)
    return value


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """What behaves as the compiled kernel does."""

    @functools.wraps(function)
    def plain(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_with_fields, arguments), **named)

    plain.py_func = function  # type: ignore[attr-defined]
    return plain
