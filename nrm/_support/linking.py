"""Compile a kernel and all that it calls as one program, once.

Numba optimises each function and makes machine code of it, then does both again inside every
caller, up five levels. Here a called kernel stays a `Part`, in LLVM's intermediate form, and only
the `Whole` that Python calls is optimised. These are Numba's private hooks, which is why
pyproject.toml bounds its version.
"""

import gc
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class Part(JITCodeLibrary):
    """The code of a kernel that another kernel calls. It is not optimised by itself."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Keep the code for its callers, and make no machine code of it.

        LLVM is given only the global variables that Numba will look up and assign.
        """
        self._finalized = True
        module = self._final_module
        self._get_module_for_linking()
        slots = [str(slot) for slot in module.global_variables if "NumbaEnv" in slot.name]
        self._final_module = llvm.parse_assembly("\n".join(slots))
        self._final_module.name = module.name
        super()._finalize_final_module()


class Whole(JITCodeLibrary):
    """The code of a kernel that Python calls, optimised together with all of its parts."""

    _optimize_functions = Part._optimize_functions

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"  # so that unused arguments are not passed
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        # These would not pay, since loops are over a few products and long ones go to BLAS.
        tuning.loop_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


def compiler(library: type[JITCodeLibrary]) -> type[Compiler]:
    """Numba's compiler, writing to this kind of library."""

    class Linking(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            collecting = gc.isenabled()
            gc.disable()  # the compiler makes many objects, and keeps most of them
            try:
                return super().compile_extra(function)
            finally:
                if collecting:
                    gc.enable()

    return Linking
