"""Two changes to how numba compiles. Neither changes a result.

numba optimises every function and makes machine code of it, and then does both again within each caller. For a function
that only compiled code calls, the first round is wasted, and it is half of the time to compile a solver.

LLVM leaves 512-bit vectors unused unless a function asks for them. They pay in long loops over blocks of points.
"""

from __future__ import annotations

import types
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Modules whose loops are long enough for the widest vectors.
_WIDE_PACKAGES = ("mc.", "lattices.")


def prefer_wide_vectors(module: Any) -> None:
    for function in module.functions:
        if not function.is_declaration:
            set.add(function.attributes, '"prefer-vector-width"="512"')  # llvmlite's own `add` knows only keywords.


class _Library(JITCodeLibrary):
    wide = False

    def add_ir_module(self, module: Any) -> None:
        if self.wide:
            prefer_wide_vectors(module)
        super().add_ir_module(module)


class _LinkedOnly(_Library):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # Without machine code there is no place for the function's environment, which only Python objects need.
        return types.SimpleNamespace(set_env=lambda name, environment: None)


class KernelPipeline(Compiler):
    library: type[_Library] = _Library

    def define_pipelines(self) -> Any:
        state = self.state
        if state.library is None:
            state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.wide = state.func_id.modname.startswith(_WIDE_PACKAGES)
            state.library.enable_object_caching()
        return super().define_pipelines()


class HelperPipeline(KernelPipeline):
    library = _LinkedOnly
