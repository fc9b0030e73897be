"""A user's own projection, compiled by Numba or by a C compiler."""

import ctypes
import functools
import inspect
import re
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from tlambda import _checks
from tlambda._sets.base import Set, real_points
from tlambda._types import Array, DType, Shape
from tlambda.kernels._address import Bound, as_passed, binder
from tlambda.kernels._wrappers import guarded, through_c

_C_SIGNATURE = "int (const double *x, double *out, intptr_t n, void *data)"
# As SciPy spells it. Only the first, "int", is narrower than an address.
_WORD = r"(intptr_t|npy_intp|ptrdiff_t|s?size_t|int64_t|u?long ?long|longlong|u?long)"
_C_PATTERN = re.compile(
    rf"int \((const double|double const|double) \*, double \*, (unsigned )?{_WORD}, "
    r"(const )?(void|double)( const)? \*\)"
)


class CompiledSet(Set):
    """A set whose projection is your compiled function. The loop calls it without the GIL.

    Parameters
    ----------
    function
        A Numba function of ``(x, out, *parameters)``. It reads `x`, writes every entry of `out`
        and returns nothing. Both have the iterate's shape and dtype. It may be a prox map too.

        Or a C function (ctypes, cffi, `numba.cfunc` or `scipy.LowLevelCallable`) with the signature
        ``int (const double *x, double *out, intptr_t n, void *data)``, which returns 0 unless it
        failed. The arrays have `n` doubles in C order; a complex entry takes two. `data` points to
        the parameters, flattened and joined as doubles, or else to the callable's own `user_data`.
    *parameters
        Numbers and arrays, which are copied. Each thread has its own copy, so one may be scratch.
    """

    def __init__(self, function: Any, *parameters: Any) -> None:
        self._function = function
        self._parameters = {
            (name := f"parameters[{k}]"): _checked_parameter(name, value)
            for k, value in enumerate(parameters)
        }
        self._c_function = None
        if is_jitted(function) or (numba.config.DISABLE_JIT and inspect.isfunction(function)):
            _check_arity(function, len(parameters))
        else:
            self._c_function = _low_level(function)
            for name, value in self._parameters.items():
                _checks.array(name, value, finite=False, real=True)
            if parameters and _addresses(self._c_function)[1]:
                raise ValueError("function has user_data of its own, so it takes no parameters")

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._function, *(value[()] for value in self._parameters.values())), {}

    def __getstate__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if self._c_function is not None:
            raise TypeError("a CompiledSet of a C function holds an address, and cannot be pickled")
        return super().__getstate__()

    def _widened(self, dtype: DType) -> DType:
        return dtype if self._c_function is None else np.promote_types(dtype, np.float64)

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        points = real_points(shape, dtype)
        if self._c_function is None:
            project, writes_x = self._bind_numba(shape, dtype)
        else:
            project, writes_x = self._bind_c(points), False
        spare = np.empty_like(points[0] if writes_x else points[0][:0])
        return Bound(guarded, points, (spare, project.handle), project, project.slots)

    def _bind_numba(self, shape: Shape, dtype: DType) -> tuple[Bound, bool]:
        slots = {name: value.copy() for name, value in self._parameters.items()}
        x, out, parameters = np.empty(shape, dtype), np.empty(shape, dtype), tuple(slots.values())
        if numba.config.DISABLE_JIT:
            return Bound(self._function, (x, out), parameters, slots=slots), True
        kinds = tuple(as_passed(numba.typeof(value)) for value in parameters)
        x.flags.writeable = writes_x = _may_write_x(self._function, numba.typeof(out), kinds)
        return Bound(_binder_of(self._function), (x, out), parameters, slots=slots), writes_x

    def _bind_c(self, points: tuple[Array, Array]) -> Bound:
        address, user_data = _addresses(self._c_function)
        data = np.concatenate([np.empty(0), *map(np.ravel, self._parameters.values())])
        slots, start = {}, 0
        for name, value in self._parameters.items():
            slots[name], start = (
                data[start : start + value.size].reshape(value.shape),
                start + value.size,
            )
        parameters = address, data.ctypes.data if slots else user_data
        return Bound(through_c, points, parameters, (self._c_function, data), slots)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        return rows


def _checked_parameter(name: str, value: Any) -> Array:
    """Integers and booleans stay what they are."""
    given = _checks.rectangular(name, value)
    working = _checks.working_dtype(name, given.dtype)
    return np.array(
        given, given.dtype.newbyteorder("=") if given.dtype.kind in "biu" else working, order="C"
    )


def _check_arity(function: Any, count: int) -> None:
    signature = inspect.signature(getattr(function, "py_func", function))
    if len(signature.parameters) != 2 + count:
        raise TypeError(
            f"function must take x, out and one argument for each parameter, {2 + count} in all, "
            f"but {function.__name__} takes {signature}"
        )


@functools.cache
def _binder_of(function: Any) -> Any:
    return numba.njit(binder(function))


@functools.cache
def _may_write_x(function: Any, point: Any, parameters: tuple[Any, ...]) -> bool:
    """Compile `function`, if possible for an x that is read-only and so needs no copy."""
    cause = None
    for x in (point.copy(readonly=True), point):
        try:
            arguments = (x, point, *parameters)
            found = function.typingctx.resolve_function_type(numba.typeof(function), arguments, {})
        except NumbaError as error:
            found, cause = None, error
        if found is not None:
            if found.return_type != numba.none:
                raise TypeError(
                    f"function must write to out and return nothing, but {function.__name__} "
                    f"returns {found.return_type}"
                )
            return bool(x.mutable)
    listed = ", ".join(map(str, arguments))
    raise TypeError(f"function {function.__name__} does not compile for ({listed})") from cause


def _low_level(function: Any) -> Any:
    from scipy import LowLevelCallable

    given = getattr(function, "ctypes", function)  # of a `numba.cfunc`
    if getattr(given, "argtypes", ()) is None:
        raise TypeError(f"function has no argtypes; set them to those of {_C_SIGNATURE}")
    try:
        callable_ = LowLevelCallable(given)
    except (ValueError, TypeError, AttributeError):
        raise TypeError(
            f"function must be compiled, by numba.njit or as a C function, not "
            f"{_checks.described(function)}; solve takes a Python function as it is"
        ) from None
    if not _C_PATTERN.fullmatch(callable_.signature):
        raise TypeError(f"function has the signature {callable_.signature}, not {_C_SIGNATURE}")
    return callable_


def _addresses(callable_: Any) -> tuple[int, int]:
    """Of the function and of its `user_data`, which are in the capsule that SciPy made."""
    capsule, api = tuple.__getitem__(callable_, 0), ctypes.pythonapi
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    context = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, callable_.signature.encode())
    return address, context(("PyCapsule_GetContext", api))(capsule) or 0
