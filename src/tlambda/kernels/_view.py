"""How kernels multiply by an operator A: they fill some buffers, and call a function by address.

So a route is compiled once for all operators. The function is compiled code that was bound to its
tables, or a call back into Python.

- *forward* writes A·a to `samples`. The vector a is `entries` at the first `count` positions `at`,
  or `signal` if the count is DENSE. It may overwrite `signal`.
- *adjoint* writes A*·samples at those positions to `entries`, and if `everywhere`, to `signal`.
- *sweep*, which few views have, moves the `entries` that are `is_free` until A·entries roughly
  fits `samples`, and notes what is `left` of the misfit.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tlambda._types import Array
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import by_type, helper

# The rows of `View.handles`. The first two may compute in single precision.
FORWARD, ADJOINT, WIDE_FORWARD, WIDE_ADJOINT, SWEEP = range(5)
DENSE = -1
REQUEST = np.dtype(
    [
        ("count", np.int64),
        ("work", np.int64),  # about the multiplications of the last product
        ("left", np.float64),
        ("everywhere", np.bool_),
    ],
    align=True,
)
BOUND_WORDS = 256  # of memory, that hold the arguments of a bound function


class View(NamedTuple):
    """One thread's."""

    handles: Array
    request: Array
    at: Array
    is_free: Array
    entries: Array  # in double precision
    signal: Array  # in single precision
    samples: Array  # in double precision, viewed as reals
    weights: Array  # from squared samples to the squared residual; none if they are all 1


@helper
def call(view: View, function: int, count: int) -> None:
    view.request[0].count = count
    execute((view.handles[function, 0], view.handles[function, 1]))


@helper
def subtract_from(c: Array, samples: Array) -> float:
    """samples ← c − samples. Returns its squared norm."""
    misfit = 0.0
    for i in range(samples.size):
        samples[i] = left = c[i] - samples[i]
        misfit += left * left
    return misfit


_callbacks: list[Any] = []  # Without the compiler, they live for good.


def bound(function: Callable[..., None], arguments: tuple[Any, ...], memory: Array) -> Handle:
    """What lets any kernel call this helper with these arguments, which it copies to `memory`.

    The caller keeps the memory and the arguments' arrays alive.
    """
    _callbacks.append(ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: function(*arguments)))
    return ctypes.cast(_callbacks[-1], ctypes.c_void_p).value or 0, 0


def _define_caller(context: Any, module: Any, function: Any, signature: Any, packed: Any) -> Any:
    """A C function that calls `function` with the arguments that its own one points to."""
    convention, given = context.call_conv, [types.voidptr]
    kinds = (
        convention.get_function_type(types.none, given),
        ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer()]),
    )
    inner, outer = (ir.Function(module, kind, module.get_unique_name("bound")) for kind in kinds)
    inner.linkage = outer.linkage = "internal"
    code = ir.IRBuilder(inner.append_basic_block())
    held = code.load(code.bitcast(inner.args[-1], packed.as_pointer()))
    arguments = [code.extract_value(held, k) for k in range(len(signature.args))]
    context.get_function(function, signature)(code, arguments)
    convention.return_native_none(code)
    code = ir.IRBuilder(outer.append_basic_block())
    convention.call_function(code, inner, types.none, given, outer.args)
    code.ret_void()
    return outer


@intrinsic
def _bind(typing: Any, function: Any, arguments: Any, memory: Any) -> Any:
    signature = typing.resolve_function_type(function, tuple(arguments), {})
    result = types.UniTuple(types.intp, 2)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        packed, word = values[1].type, context.get_value_type(types.intp)
        assert context.get_abi_sizeof(packed) <= 8 * BOUND_WORDS
        place = context.make_array(memory)(context, builder, values[2]).data
        builder.store(values[1], builder.bitcast(place, packed.as_pointer()))
        caller = _define_caller(context, builder.module, function, signature, packed)
        addresses = [builder.ptrtoint(pointer, word) for pointer in (caller, place)]
        return context.make_tuple(builder, result, addresses)

    return result(function, arguments, memory), generate


@by_type(bound)
def _bound(function: Any, arguments: Any, memory: Any) -> Any:
    return lambda function, arguments, memory: _bind(function, arguments, memory)
