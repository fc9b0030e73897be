"""Running a pyFFTW plan from inside a kernel."""

import ctypes
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tlambda.kernels._jit import by_type

# The addresses of a C function and of its one argument. Valid while the plan lives.
Handle: TypeAlias = tuple[int, int]

_PROCEDURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def execute(handle: Handle) -> None:
    """Run the plan on its own buffers."""
    _PROCEDURE(int(handle[0]))(int(handle[1]))


@intrinsic
def _call(_: Any, function: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        procedure = ir.FunctionType(ir.VoidType(), [pointer]).as_pointer()
        target = builder.inttoptr(addresses[0], procedure)
        builder.call(target, [builder.inttoptr(addresses[1], pointer)])

    return types.void(types.intp, types.intp), generate


@by_type(execute)
def _execute(handle: Any) -> Any:
    return lambda handle: _call(handle[0], handle[1])
