"""The one place that sets Numba's options."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable

from tlambda._compiling import cache
from tlambda._compiling.private import find
from tlambda.kernels._linking import HELPER_PIPELINE, KERNEL_PIPELINE

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the runtime (_nrt) a kernel that allocates fails to compile, and array views cost no
# reference counting.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
# Not fastmath=True, which would compile NaN tests away.
_OPTIONS = {"fastmath": {"nsz", "arcp", "contract", "reassoc"}, "error_model": "numpy"} | {
    name: value
    for name, value in _PRIVATE_OPTIONS.items()
    if find("core.cpu", "CPUTargetOptions", name)
}
_HELPER_OPTIONS = _OPTIONS | HELPER_PIPELINE


def _with_fields(value: Any) -> Any:
    """`value`, with the fields of its structured arrays as attributes, as Numba has them."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_with_fields, value))
    is_structured = isinstance(value, np.ndarray) and value.dtype.names
    return value.view(np.recarray) if is_structured else value


def _uncompiled(function: Function) -> Function:
    """A kernel under NUMBA_DISABLE_JIT=1, behaving as the compiled one does."""

    @functools.wraps(function)
    def plain(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_with_fields, arguments), **named)

    plain.py_func = function  # type: ignore[attr-defined]
    return cast(Function, plain)


def kernel(function: Function) -> Function:
    """Compile for calls from Python or from other compiled code: serial, cached, GIL-free."""
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **KERNEL_PIPELINE)(function)
    cache.attach(dispatcher)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile for calls from kernels only, which spares the time to build a Python wrapper."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def by_type(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate what picks the compiled form of `function` from the types of its arguments."""
    return overload(function, jit_options=_HELPER_OPTIONS, strict=False)
