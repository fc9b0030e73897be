"""Keeping compiled kernels between processes.

Numba's `cache=True` raises where no folder is writable or a file is damaged, misses a changed
callee in another file, and numbers its files in a way that concurrent processes can mix up.
"""

import contextlib
import copy
import functools
import hashlib
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba import types

import tlambda
from tlambda import _store
from tlambda._compiling import levels
from tlambda._compiling.private import find, has
from tlambda._compiling.waiting import wait

_RESULT = find("core.compiler", "CompileResult", "_reduce", "_rebuild", "fndesc", "metadata")
_RUNTIME = find("core.runtime", "rtsys", "initialize")
_dumps = find("core.serialize", "dumps") or pickle.dumps
# The settings of Numba that change the code.
_SETTINGS = "BOUNDSCHECK DEBUGINFO_DEFAULT LOOP_VECTORIZE OPT SLP_VECTORIZE USING_SVML"
_IMPORT = re.compile(r"^from tlambda\.kernels(?:\.(\w+) import| import (\([^)]*|.*))", re.M)


@functools.cache
def _source_digest(module: str) -> str:
    """Of a module of kernels and of all those that it imports, directly or not."""
    # Raises without the sources, as stale code could then not be told from fresh.
    source = Path(str(sys.modules[module].__file__)).with_suffix(".py").read_text("utf-8")
    names = re.findall(r"\b_\w+", " ".join(map(" ".join, _IMPORT.findall(source))))
    callees = [_source_digest(f"tlambda.kernels.{name}") for name in names]
    return hashlib.sha256(repr((source, callees)).encode()).hexdigest()


@functools.cache
def _toolchain() -> tuple[Any, ...]:
    """Not the build of Python, as a wheel serves all builds with the same binary interface."""
    python = (sys.implementation.cache_tag, EXTENSION_SUFFIXES[0], binding.get_process_triple())
    settings = [int(getattr(numba.config, name, 0) or 0) for name in _SETTINGS.split()]
    return python, numba.__version__, llvmlite.__version__, settings


def entry_name(function: Callable[..., Any], arguments: Any, level: levels.Level) -> str:
    module = function.__module__
    source = (module, _source_digest(module), function.__code__.co_firstlineno)
    key = (source, str(tuple(arguments)), _toolchain(), level)
    return _store.entry_name(f"{function.__name__}-{level.name}", key)


def compiled_for(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The types whose code serves these. That for a writable array serves a read-only one too.

    Not for a public kernel: the compiler is all that stops it from writing to such an array.
    """
    is_public = function.__name__ in tlambda.kernels.__all__
    return arguments if is_public else tuple(map(_writable, arguments))


def _writable(kind: Any) -> Any:
    if isinstance(kind, types.Array) and not kind.mutable:
        return kind.copy(readonly=False)
    if isinstance(kind, types.BaseTuple) and (members := [*map(_writable, kind)]) != [*kind]:
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return kind


def attach(dispatcher: Any) -> None:
    """Have this kernel use the cache. Without Numba's parts for that, each process compiles."""
    usual = getattr(dispatcher, "_cache", None)
    if _RESULT and has(usual, "load_overload", "save_overload"):
        dispatcher._cache = _KernelCache(dispatcher, usual)


class _KernelCache:
    def __init__(self, dispatcher: Any, usual: Any) -> None:
        self._dispatcher, self._function, self._usual = dispatcher, dispatcher.py_func, usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if not isinstance(signature, tuple):  # A user's own call of `compile`.
            return None
        plain = compiled_for(self._function, signature)
        if plain != signature and not wait.is_compiling:  # The caller could be a public kernel.
            self._dispatcher.compile(plain)
            with contextlib.suppress(AttributeError):
                return _retyped(self._dispatcher.overloads[plain], signature)
        for level in levels.loadable():
            with contextlib.suppress(Exception):
                if payload := _store.read(entry_name(self._function, signature, level)):
                    return _rebuilt(payload, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
                return
            level = getattr(compiled.library, "level", levels.native())
            name = entry_name(self._function, compiled.signature.args, level)
            _store.write(name, zlib.compress(_dumps(compiled._reduce()), 1))


def _retyped(compiled: Any, arguments: tuple[Any, ...]) -> Any:
    description = copy.copy(compiled.fndesc)
    description.argtypes = arguments
    signature = compiled.signature.return_type(*arguments)
    return compiled._replace(signature=signature, fndesc=description, metadata=None)


def _rebuilt(payload: bytes, context: Any) -> Any:
    # Code needs only the runtime's symbols. Refreshing imports all that Numba can compile.
    if _RUNTIME:
        _RUNTIME.initialize(context)
    else:
        context.refresh()
    return _RESULT._rebuild(context, *pickle.loads(zlib.decompress(payload)))
