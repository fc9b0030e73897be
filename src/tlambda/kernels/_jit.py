"""The one place that sets Numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from tlambda._compiling import cache
from tlambda._compiling.private import find
from tlambda._compiling.uncompiled import uncompiled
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


def kernel(function: Function) -> Function:
    """Compile for calls from Python or from other compiled code: serial, cached, GIL-free."""
    if numba.config.DISABLE_JIT:
        return cast(Function, uncompiled(function))
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **KERNEL_PIPELINE)(function)
    cache.attach(dispatcher)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile for calls from kernels only, which spares the time to build a Python wrapper."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def by_type(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate what picks the compiled form of `function` from the types of its arguments."""
    return overload(function, jit_options=_HELPER_OPTIONS, strict=False)
