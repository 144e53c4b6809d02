"""All uses of numba's internal interfaces. `jit.py` does without them if they change.

They serve five ends:

- Our cache replaces numba's, which misses edits to a callee in another file, and whose index two processes can corrupt.
- numba optimises every function and makes machine code of it, and then does both again within each caller. For a
  function that only compiled code calls, we skip the first round, which is half of the time to compile a solver.
- LLVM leaves 512-bit vectors unused unless a function asks for them. They pay in long loops over blocks of points.
- numba compiles the globals and the closure of a function in as constants. We pass a user's numbers at run time.
- numba can crash if Ctrl-C comes while a kernel returns arrays or named tuples.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import operator
import pickle
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite.binding import ffi
from numba.core import cgutils as cgutils
from numba.core import event, ir, ir_utils, serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.pythonapi import PythonAPI
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing import templates as templates
from numba.core.untyped_passes import TranslateByteCode

from . import cache, forks, sources
from .compiling import COMPILE_TIMER
from .interrupts import interrupt_deferred

# A method that has been renamed must fail here, and not in the middle of a solve.
operator.attrgetter("_rebuild", "_reduce")(CompileResult)
operator.attrgetter(
    *("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_ensure_finalized"),
    *("_get_module_for_linking", "add_llvm_module", "enable_object_caching", "serialize_using_object_code"),
)(JITCodeLibrary)
operator.attrgetter("get_call_template")(numba.core.dispatcher.Dispatcher)
operator.attrgetter("load_overload", "save_overload")(NullCache)
operator.attrgetter("for_range_slice", "alloca_once", "get_or_insert_function")(cgutils)

# These are the underlying locks, since numba's wrapper would count a fork as time spent compiling.
forks.wait_for(global_compiler_lock._lock, ffi.lib._lock._lock)

# numba's settings that cannot change the CPU's machine code. Any other, known or not, is a part of the key.
_IDLE_SETTINGS = re.compile("CUDA|NVJITLINK|THREAD|CACHE|WARN|COLOR|HELP|TRACEBACKS|GDB|^_")
# Modules whose loops are long enough for the widest vectors.
_WIDE_PACKAGES = ("mc.", "lattices.")


def prefer_wide_vectors(module: Any) -> None:
    for function in module.functions:
        if not function.is_declaration:
            set.add(function.attributes, '"prefer-vector-width"="512"')  # llvmlite's own `add` knows only keywords.


class _Library(JITCodeLibrary):
    """A code library that may ask for 512-bit vectors, and that defers Ctrl-C while it makes machine code."""

    wide = False

    def add_ir_module(self, module: Any) -> None:
        if self.wide:
            prefer_wide_vectors(module)
        super().add_ir_module(module)

    @interrupt_deferred()
    def _finalize_final_module(self) -> None:
        super()._finalize_final_module()


def _box_result(api: Any, kind: Any, value: Any, environment: Any) -> Any:
    """Generate the code that turns a result into Python objects, for our kernels without running any Python code.

    numba calls Python to find the class of each array and to build each named tuple. A Ctrl-C that came during the
    kernel is raised in the first such call, and the process then crashes on the missing object.
    """
    if environment and environment.env.globals.get("__name__", "").partition(".")[0] in sources.PACKAGES:

        def constant(wanted: Any) -> Any:
            return environment.read_const(environment.add_const(wanted))

        def new_reference(wanted: Any) -> Any:
            api.incref(found := constant(wanted))
            return found

        api = copy.copy(api)
        api.serialize_object, api.unserialize = lambda wanted: wanted, new_reference
        api.call = lambda named_tuple, items: api.call_function_objargs(constant(tuple.__new__), [named_tuple, items])
    return _numba_box_result(api, kind, value, environment)


_numba_box_result, PythonAPI.from_native_return = PythonAPI.from_native_return, _box_result


class _LinkedOnly(_Library):
    """The library of a helper. It is neither optimised nor made into machine code, only linked into its callers."""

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


KERNEL = {"no_cfunc_wrapper": True, "pipeline_class": KernelPipeline}
HELPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": HelperPipeline}
UNCOUNTED = {"_nrt": False}


class _Clock(event.Listener):
    def on_start(self, _: Any) -> None:
        COMPILE_TIMER.begin()

    def on_end(self, _: Any) -> None:
        COMPILE_TIMER.end()


event.register("numba:compiler_lock", _Clock())


def _file_name(label: str, *identity: Any) -> str:
    """The name of an item in the cache, which depends also on versions, the processor and numba's settings."""
    settings = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    shaping = sorted((name, repr(value)) for name, value in settings.items() if not _IDLE_SETTINGS.search(name))
    processor = cpu_target.target_context.codegen().magic_tuple()
    tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__, processor, shaping
    # Code for a debugger or a profiler holds line numbers, which a comment moves.
    lines = sources.DIGEST if numba.config.DEBUGINFO_DEFAULT else None
    return cache.file_name(label, (tools, lines), identity)


def _stored(name: str) -> Any:
    """The cached item of this name, unpickled, or None if it must be compiled."""
    if payload := cache.read(name):
        return pickle.loads(payload)
    COMPILE_TIMER.compiles()
    return None


class _DiskCache(NullCache):
    """Gives a numba dispatcher the project's cache in place of its own."""

    def __init__(self, function: Any) -> None:
        self._function = function
        # For a kernel defined outside the packages, as in a test or a validation script.
        self._own_file = ""
        if (path := Path(function.__code__.co_filename)) not in sources.TEXT_DIGESTS:
            with contextlib.suppress(OSError):
                self._own_file = sources.file_digest(path)

    def _name(self, signature: Any) -> str:
        return _file_name(self._function.__name__, self._function.__module__, self._own_file, str(signature))

    @interrupt_deferred()
    def load_overload(self, signature: Any, context: Any) -> Any:
        # Not numba's full `refresh`, which imports all that compiling needs and doubles the time to start.
        rtsys.initialize(context)
        stored = _stored(self._name(signature))
        return stored and CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            cache.write(self._name(signature), serialize.dumps(result._reduce()))


def ignore_literals(dispatcher: Any) -> None:
    """Compile a function once for all constant arguments. numba would compile it again for each value."""
    typed_call = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: typed_call(tuple(map(numba.types.unliteral, given)), named)


def keep_on_disk(dispatcher: Any) -> None:
    dispatcher._cache = _DiskCache(dispatcher.py_func)


@global_compiler_lock
def callback(function: Callable[..., Any], signature: Any, options: dict[str, Any], cached: bool) -> Any:
    compiled: Any = CFunc(function, (signature.args, signature.return_type), locals={}, options=dict(options))
    if cached:
        compiled._cache = _DiskCache(function)
    else:
        COMPILE_TIMER.compiles()
    compiled.compile()
    return compiled


class Late:
    """A global or a variable of a closure that `LateCompiler` reads from this `entry` of the first argument."""

    def __init__(self, entry: int) -> None:
        self.entry = entry


@register_pass(mutates_CFG=False, analysis_only=False)
class _ReadLate(FunctionPass):
    _name = "fdbsde_read_late"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        entry = blocks[min(blocks)]
        first = next(each for each in entry.find_insts(ir.Assign) if isinstance(each.value, ir.Arg))
        packed = entry.scope.redefine("$packed", first.loc)
        entry.body.insert(0, ir.Assign(first.value, packed, first.loc))
        first.value = ir.Expr.static_getitem(packed, 0, None, first.loc)
        for block in blocks.values():
            for each in block.find_insts(ir.Assign):
                if isinstance(each.value, ir.Global | ir.FreeVar) and isinstance(each.value.value, Late):
                    each.value = ir.Expr.static_getitem(packed, each.value.value.entry, None, each.loc)
        state.func_ir._definitions = ir_utils.build_definitions(blocks)
        return True


class LateCompiler(CompilerBase):
    """Compiles a function to take a tuple as its first argument: that argument itself, and then each `Late` value."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_ReadLate, TranslateByteCode)
        pipeline.finalize()
        return [pipeline]


@global_compiler_lock
def machine_code(name: str, build: Callable[[Any, Any], None]) -> Any:
    """The code library that `build(context, library)` fills, from the cache if it is there under `name`."""
    context = cpu_target.target_context
    if stored := _stored(file_name := _file_name("formula", name)):
        return context.codegen().unserialize_library(stored)
    library = context.codegen().create_library(name)
    library.enable_object_caching()
    build(context, library)
    library.finalize()
    cache.write(file_name, serialize.dumps(library.serialize_using_object_code()))
    return library


@functools.cache
def assembly(helper: Any) -> tuple[str, str]:
    """The name and the LLVM assembly of a helper from a double to a double.

    They are kept on disk, so that a new formula that calls it need not wait for numba's compiler to start.
    """
    if not (found := _stored(name := _file_name(helper.__name__, helper.__module__, "assembly"))):
        compiled = helper.get_compile_result(numba.float64(numba.float64))
        found = compiled.fndesc.llvm_func_name, str(compiled.library._get_module_for_linking())
        cache.write(name, pickle.dumps(found))
    return found[0], found[1]
