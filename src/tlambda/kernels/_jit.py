"""The one place that sets Numba's options and decides where compiled code is kept."""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.extending import overload, register_jitable

from tlambda import _store
from tlambda.kernels._linking import HelperCompiler, KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Not fastmath=True, which would compile NaN tests away. Without the runtime (_nrt) a kernel that
# allocates fails to compile, and array views cost no reference counting.
_OPTIONS = {
    "fastmath": {"nsz", "arcp", "contract", "reassoc"},
    "error_model": "numpy",
    "_nrt": False,
}
_HELPER_OPTIONS = {"no_cfunc_wrapper": True, "pipeline_class": HelperCompiler, **_OPTIONS}


@functools.cache
def _source(module: str) -> bytes:
    # Raises without the sources, as stale code could then not be told from fresh.
    return Path(str(sys.modules[module].__file__)).with_suffix(".py").read_bytes()


@functools.cache
def _source_digest(module: str) -> str:
    """Of a module of kernels and of all that it imports, directly or not."""
    callees = re.findall(r"^from (tlambda\.kernels\.\w+) import", _source(module).decode(), re.M)
    return hashlib.sha256(
        _source(module) + repr([*map(_source_digest, callees)]).encode()
    ).hexdigest()


class _KernelCache(NullCache):
    """Stands in for Numba's `cache=True`.

    That one raises where no folder is writable or a file is damaged, misses a changed callee in
    another file, and numbers its files in a way that concurrent processes can mix up.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        module = self._function.__module__
        build = (_source_digest(module), numba.__version__, sys.version, codegen.magic_tuple())
        key = (module, str(signature), numba.config.BOUNDSCHECK, build)
        return _store.entry_name(self._function.__name__, key)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            if payload := _store.read(self._name(signature, context.codegen())):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            payload = numba.core.serialize.dumps(compiled._reduce())
            _store.write(self._name(signature, compiled.codegen), payload)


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
    dispatcher = numba.njit(
        nogil=True, no_cfunc_wrapper=True, pipeline_class=KernelCompiler, **_OPTIONS
    )(function)
    dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile for calls from kernels only, which spares the time to build a Python wrapper."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def by_type(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate what picks the compiled form of `function` from the types of its arguments."""
    return overload(function, jit_options=_HELPER_OPTIONS, strict=False)
