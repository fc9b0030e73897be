"""Calling compiled functions by address, so that no kernel is compiled for a pair of others.

A *handle* is the address of a block of memory that holds the address of a function, and then its
arguments. The first arguments are *points*: of those the block holds only the type and the shape,
and each call says where they are. Exceptions pass through a call as through any other.
"""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tlambda._types import Array
from tlambda.kernels._jit import by_type, helper, kernel

_USUAL_WORDS = 100  # of a block; few functions need more
_uncompiled: "weakref.WeakValueDictionary[int, Bound]" = weakref.WeakValueDictionary()


class Bound:
    """An `addressable` function with its arguments. `handle` is valid while this object lives.

    Parameters
    ----------
    points
        C-contiguous arrays of the type and shape in which the function sees its points.
    parameters
        Numbers, arrays and tuples of them. The arrays are not copied. The function gets an array
        of no dimensions as the number that it holds at the time.
    keeps
        Whatever else must live as long: plans, and what other handles belong to.
    slots
        By the name of a set's argument, the array among the parameters that holds it.
    """

    def __init__(
        self,
        function: Any,
        points: tuple[Array, ...],
        parameters: tuple[Any, ...] = (),
        keeps: Any = None,
        slots: dict[str, Array] | None = None,
    ) -> None:
        self.parameters, self.keeps, self.slots = parameters, keeps, slots
        self.handle: int = -_USUAL_WORDS
        if numba.config.DISABLE_JIT:
            self._function, self._points, self.handle = function, points, id(self)
            _uncompiled[self.handle] = self
        while self.handle < 0:
            self._block = np.empty(-self.handle, np.intp)
            self.handle = function(self._block, points, parameters)

    def __call__(self, x: Array, out: Array) -> None:
        """Call a function of two points, which are C-contiguous."""
        _call_on_bytes(self.handle, x.reshape(-1).view(np.uint8), out.reshape(-1).view(np.uint8))

    def __reduce__(self) -> Any:
        raise TypeError("a bound function holds addresses of this process, and cannot be copied")


def addressable(function: Callable[..., None]) -> Any:
    """Turn a function of points and parameters into the kernel that `Bound` takes."""
    if numba.config.DISABLE_JIT:
        return kernel(function)
    bind = binder(helper(function))
    bind.__module__, bind.__doc__ = function.__module__, function.__doc__
    bind.__name__, bind.__qualname__ = function.__name__, f"bind_{function.__name__}"
    return kernel(bind)


def binder(function: Any) -> Callable[..., int]:
    """What fills a block and returns its handle, or minus the number of words that it needs."""

    def bind(block: Array, points: Any, parameters: Any) -> int:
        return _fill(function, block, points, parameters)

    return bind


def call(handle: int, points: tuple[Array, ...]) -> None:
    """Call a bound function. Only the addresses of the points count, not their types."""
    bound = _uncompiled[int(handle)]
    seen = (
        np.asarray(point).reshape(-1).view(like.dtype).reshape(like.shape)
        for point, like in zip(points, bound._points, strict=True)
    )
    given = (item[()] if isinstance(item, np.ndarray) else item for item in bound.parameters)
    bound._function(*seen, *given)


def call_python(function: int, first: int, second: int) -> None:
    """Take the GIL, and call the Python function of this `id` with two integers."""
    ctypes.cast(function, ctypes.py_object).value(first, second)


def as_passed(parameter: Any) -> Any:
    """The type in which a function gets a parameter of this type."""
    is_number = isinstance(parameter, types.Array) and parameter.ndim == 0
    return parameter.dtype if is_number else parameter


def _addresses(points: Any) -> list[Any]:
    """The types of an entry's arguments: the handle, and where each point is."""
    return [types.intp] * (1 + len(points))


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """`value` without the counted references of its arrays, which end with the call that binds."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    for k, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        entry = _borrowed(context, builder, member, builder.extract_value(value, k))
        value = builder.insert_value(value, entry, k)
    return value


def _entry(context: Any, module: Any, project: Any, kinds: tuple[Any, Any], held: Any) -> Any:
    """The function whose address a block holds. `held` is the layout of that block."""
    convention, (points, parameters) = context.call_conv, kinds
    kind = convention.get_function_type(types.none, _addresses(points))
    entry = ir.Function(module, kind, module.get_unique_name("entry"))
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    handle, *places = convention.get_arguments(entry)
    block = builder.load(builder.inttoptr(handle, held.as_pointer()))
    arguments = []
    for k, (point, place) in enumerate(zip(points, places, strict=True)):
        field = context.data_model_manager[point].get_field_position("data")
        like = builder.extract_value(block, [1, k])
        data = builder.inttoptr(place, like.type.elements[field])
        arguments.append(builder.insert_value(like, data, field))
    for k, parameter in enumerate(parameters):
        value = builder.extract_value(block, [2, k])
        if as_passed(parameter) != parameter:
            data = context.make_array(parameter)(context, builder, value).data
            value = context.unpack_value(builder, parameter.dtype, data)
        arguments.append(value)
    project(builder, arguments)
    convention.return_native_none(builder)
    return entry


@intrinsic
def _fill(typing: Any, function: Any, block: Any, points: Any, parameters: Any) -> Any:
    passed = (*points, *map(as_passed, parameters))
    signature = typing.resolve_function_type(function, passed, {})

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        word, parts = context.get_value_type(types.intp), values[2:]
        if context.enable_nrt:
            parts = [
                _borrowed(context, builder, kind, part)
                for kind, part in zip((points, parameters), parts, strict=True)
            ]
        held = ir.LiteralStructType([word, *(part.type for part in parts)])

        def project(code: Any, arguments: list[Any]) -> None:
            pairs = zip(arguments, passed, signature.args, strict=True)
            context.get_function(function, signature)(code, [context.cast(code, *p) for p in pairs])

        entry = _entry(context, builder.module, project, (points, parameters), held)
        words = -(-context.get_abi_sizeof(held) // context.get_abi_sizeof(word))
        memory = context.make_array(block)(context, builder, values[1])
        with builder.if_then(fits := builder.icmp_signed(">=", memory.nitems, word(words))):
            content = cgutils.make_anonymous_struct(builder, [entry.ptrtoint(word), *parts])
            builder.store(content, builder.bitcast(memory.data, held.as_pointer()))
        return builder.select(fits, builder.ptrtoint(memory.data, word), word(-words))

    return types.intp(function, block, points, parameters), generate


@intrinsic
def _call(_: Any, handle: Any, points: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        convention, word = context.call_conv, context.get_value_type(types.intp)
        places = [values[0]]
        for k, point in enumerate(points):
            field = context.data_model_manager[point].get_field_position("data")
            places.append(builder.ptrtoint(builder.extract_value(values[1], [k, field]), word))
        kind = convention.get_function_type(types.none, _addresses(points))
        address = builder.load(builder.inttoptr(values[0], word.as_pointer()))
        entry = builder.inttoptr(address, kind.as_pointer())
        status, _ = convention.call_function(builder, entry, types.none, _addresses(points), places)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)

    return types.void(types.intp, points), generate


@intrinsic
def _call_python(_: Any, function: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        numbers = [python.long_from_ssize_t(value) for value in values[1:]]
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), numbers)
        for reference in (*numbers, result):
            python.decref(reference)
        python.gil_release(gil)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)  # It waits in this thread's state.

    return types.void(types.intp, types.intp, types.intp), generate


@by_type(call)
def _compiled_call(handle: Any, points: Any) -> Any:
    return lambda handle, points: _call(handle, points)


@by_type(call_python)
def _compiled_call_python(function: Any, first: Any, second: Any) -> Any:
    return lambda function, first, second: _call_python(function, first, second)


@kernel
def _call_on_bytes(handle: int, x: Array, out: Array) -> None:
    call(handle, (x, out))
