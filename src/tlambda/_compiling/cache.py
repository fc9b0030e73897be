"""Keeping compiled kernels between processes.

Numba's `cache=True` raises where no folder is writable or a file is damaged, misses a changed
callee in another file, and numbers its files in a way that concurrent processes can mix up.
"""

import contextlib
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

from tlambda import _store, kernels
from tlambda._compiling import levels
from tlambda._compiling.private import find, has

_PACKAGE = Path(__file__).parents[1]
SHIPPED = str(_PACKAGE / "kernels" / "compiled")  # A wheel may carry entries here.

_RESULT = find("core.compiler", "CompileResult", "_reduce", "_rebuild", "metadata", "signature")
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
    key = (module, _source_digest(module), str(tuple(arguments)), _toolchain(), level)
    return _store.entry_name(f"{function.__name__}-{level.name}", key)


def writable(kind: Any) -> Any:
    """This type, with no array in it read-only."""
    if isinstance(kind, types.Array) and not kind.mutable:
        return kind.copy(readonly=False)
    if isinstance(kind, types.BaseTuple) and (members := [*map(writable, kind)]) != [*kind]:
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
        # The code is the same for a read-only array. A public kernel must refuse to write to one.
        plain = tuple(map(writable, signature))
        if plain != signature and self._function.__name__ not in kernels.__all__:
            self._dispatcher.compile(plain)
            shared = self._dispatcher.overloads[plain]
            return shared._replace(
                signature=shared.signature.return_type(*signature), metadata=None
            )
        for level in levels.loadable():
            for folder in (None, SHIPPED):
                with contextlib.suppress(Exception):
                    if payload := _store.read(entry_name(self._function, signature, level), folder):
                        return _rebuilt(payload, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
                return
            level = getattr(compiled.library, "level", levels.native())
            name = entry_name(self._function, compiled.signature.args, level)
            _store.write(name, zlib.compress(_dumps(compiled._reduce()), 1))


def _rebuilt(payload: bytes, context: Any) -> Any:
    # Code needs only the runtime's symbols. Refreshing imports all that Numba can compile.
    if _RUNTIME:
        _RUNTIME.initialize(context)
    else:
        context.refresh()
    return _RESULT._rebuild(context, *pickle.loads(zlib.decompress(payload)))
