"""Compiling a kernel and its helpers as one whole.

Numba optimises every function together with all that it calls, and makes machine code of that,
even if it is only ever linked into another. Nested helpers then pay again at each level, and each
call still passes every field of every array. This uses private parts of Numba; where they are
missing, everything just compiles in the ordinary way.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core.compiler import Compiler

_NEEDED = ("_optimize_final_module", "_finalize_final_module", "_final_module", "_shared_module")


class _WithOwnLibrary(Compiler):
    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        if self.state.library is None and all(hasattr(library, name) for name in _NEEDED):
            self.adapt(library)
            self.state.library = library
        return super().compile_extra(function)

    def adapt(self, library: Any) -> None:
        raise NotImplementedError


class HelperCompiler(_WithOwnLibrary):
    """Stops at unoptimised LLVM code."""

    def adapt(self, library: Any) -> None:
        make_machine_code = library._finalize_final_module
        layout = library._final_module.data_layout

        def keep_the_source() -> None:
            library._finalized = True
            library._get_module_for_linking()  # which it remembers
            # Numba still writes to the function's environment, so that one variable must exist.
            variables = ir.Module()
            for variable in library._final_module.global_variables:
                if "NumbaEnv" in variable.name:
                    slot = ir.GlobalVariable(variables, ir.IntType(8).as_pointer(), variable.name)
                    slot.linkage, slot.initializer = "common", ir.Constant(slot.value_type, None)
            library._final_module = binding.parse_assembly(str(variables))
            make_machine_code()

        library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = keep_the_source


class KernelCompiler(_WithOwnLibrary):
    """Makes the linked helpers private, so that LLVM may drop their unused arguments."""

    def adapt(self, library: Any) -> None:
        optimise = library._optimize_final_module

        def optimise_as_a_whole() -> None:
            for function in library._final_module.functions:
                if function.linkage == binding.Linkage.linkonce_odr:
                    function.linkage = "internal"
            optimise()

        library.enable_object_caching()
        library._optimize_final_module = optimise_as_a_whole
