"""Compiling a kernel and its helpers as one whole, for a level of the instruction set.

Numba optimises every function together with all that it calls, and makes machine code of that,
even if it is only ever linked into another. Nested helpers then pay again at each level, and each
call still passes every field of every array. Here a helper stays unoptimised text until a kernel
needs it. Where Numba's private parts for that are missing, everything compiles in the ordinary
way, for this processor alone.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numba
from llvmlite import binding

from tlambda._compiling import levels
from tlambda._compiling.private import find, has
from tlambda._compiling.waiting import wait
from tlambda.kernels._lowering import make_lean

_Compiler: Any = find("core.compiler", "Compiler", "compile_extra", "define_pipelines")
_Library: Any = find(
    "core.codegen",
    "JITCodeLibrary",
    *("add_ir_module", "add_linking_library", "codegen", "finalize", "get_pointer_to_function"),
    *("_finalized", "_ensure_finalized", "_finalize_final_module", "_get_module_for_linking"),
    *("enable_object_caching", "_set_compiled_object", "_get_compiled_object"),
)
_helpers: dict[Any, Any] = {}  # by function and types


class _Source(_Library or object):  # type: ignore[misc]
    """A helper: the text of its LLVM code, and the libraries of what it calls."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.texts: list[str] = []
        self.callees: dict[Any, None] = {}  # a set that keeps its order
        self.environments: dict[str, Any] = {}

    def add_ir_module(self, module: Any) -> None:
        self.texts.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        library._ensure_finalized()
        self.callees[library] = None

    def reached(self, seen: set[Any]) -> Iterator[Any]:
        """This library and all that it calls, directly or not."""
        yield self
        for library in self.callees:
            if library not in seen:
                seen.add(library)
                yield from library.reached(seen) if type(library) is _Helper else [library]

    def link_into(self, module: Any) -> None:
        """Add all the code, each function once. Only this library's own stay visible."""
        own, *others = self.reached(set())
        for text in own.texts:
            module.link_in(binding.parse_assembly(text))
        visible = {function.name for function in module.functions if not function.is_declaration}
        # Finished libraries come last, as only those of their functions are taken that are called.
        for library in sorted(others, key=lambda library: type(library) is not _Helper):
            if type(library) is _Helper:
                for text in library.texts:
                    module.link_in(_shared(binding.parse_assembly(text)))
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in visible:
                function.linkage = "internal"  # so that LLVM may drop its unused arguments
        module.verify()


class _Helper(_Source):
    @property
    def codegen(self) -> Any:
        return self  # Numba asks it only for `set_env`, which needs machine code.

    def set_env(self, name: str, environment: Any) -> None:
        self.environments[name] = environment

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        """For a user's own function that calls this helper."""
        module = binding.parse_assembly("")
        self.link_into(module)
        return _shared(module)


class _Kernel(_Source):
    def finalize(self) -> None:
        self.level = levels.target()
        machine, module = levels.machine(self.level), self._final_module
        self.link_into(module)
        wait.check()
        _optimise(module, machine)
        code = machine.emit_object(module)
        self.enable_object_caching()
        self._set_compiled_object(code)  # The engine takes it in place of making its own.
        self._finalize_final_module()
        self._get_compiled_object = lambda: code
        for library in self.reached(set()):
            for name, environment in getattr(library, "environments", {}).items():
                self.codegen.set_env(name, environment)


def _shared(module: Any) -> Any:
    """The module, with functions that another may define too."""
    for function in module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            function.linkage = "weak_odr"
    return module


def _optimise(module: Any, machine: Any) -> None:
    options = binding.create_pipeline_tuning_options(speed_level=min(int(numba.config.OPT), 3))
    options.loop_vectorization = bool(numba.config.LOOP_VECTORIZE)
    options.slp_vectorization = bool(numba.config.SLP_VECTORIZE)
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)


class _Lean(_Compiler or object):  # type: ignore[misc]
    library: type[_Source]

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._ordinary = functools.partial(_Compiler, *arguments, **named)

    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            make_lean(pipeline, self.state.flags, self.state.func_id.func)
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        with wait.compiling():
            # What only instances have cannot be looked up beforehand, and shows here.
            with contextlib.suppress(AttributeError, TypeError):
                if _Library and self.state.library is None:
                    codegen = self.state.targetctx.codegen()
                    self.state.library = self.library(codegen, function.__qualname__)
                return super().compile_extra(function)
            return self._ordinary().compile_extra(function)


class _KernelCompiler(_Lean):
    library = _Kernel


class _HelperCompiler(_Lean):
    library = _Helper

    def compile_extra(self, function: Any) -> Any:
        """Numba would compile a helper once for kernels that call it, and again for helpers."""
        key = function, getattr(getattr(self, "state", None), "args", self)
        if key not in _helpers:
            _helpers[key] = super().compile_extra(function)
        elif has(_helpers[key], "_replace", "metadata"):
            return _helpers[key]._replace(metadata=None)  # which only one may write to
        return _helpers[key]


KERNEL_PIPELINE = {"pipeline_class": _KernelCompiler} if _Compiler else {}
HELPER_PIPELINE = {"pipeline_class": _HelperCompiler} if _Compiler else {}
