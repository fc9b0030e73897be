"""Calling C and Fortran functions, such as LAPACK's, whose arguments are all addresses or sizes."""

import ctypes
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tlambda.kernels._jit import by_type


def call_c(words: tuple[Any, ...]) -> int:
    """Call the function at the first word with the others. Returns its `int`, if it has one."""
    kind = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * (len(words) - 1))
    return kind(words[0])(*map(int, words[1:]))


@intrinsic
def _call_c(_: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, *arguments = (builder.extract_value(values[0], k) for k in range(len(words)))
        kind = ir.FunctionType(context.get_value_type(types.intc), [a.type for a in arguments])
        return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)

    return types.intc(words), generate


@by_type(call_c)
def _compiled_call_c(words: Any) -> Any:
    return lambda words: _call_c(words)
