"""Translating a CPU kernel to CUDA: the same Python functions, bound to the GPU's primitives and generated formulas.

A function's globals are recognised by identity, not by their names or modules, so moving or renaming one changes
nothing. A function that needs a CUDA version of its own declares so with a decorator of the engine.
"""

from __future__ import annotations

import dis
import functools
import importlib
import math
import re
import types
from typing import Any, ClassVar

import numpy as np
from numba import cuda
from numba.cuda.core import config

from fdbsde.errors import UnsupportedError
from fdbsde.kernels import ARGUMENTS, INPUTS, at, call_formula, exp, log, log_of_normal, take, unchecked_at

from ..directives import CUDA_MODULES, NOT_INLINED
from . import primitives

SIMULATED = bool(config.ENABLE_CUDASIM)
# What the CPU calls for each of `_builtins`. Globals need not be hashable, so these tables go by `id`.
_BUILTIN_NAMES = {id(at): "at", id(math): "math", id(exp): "exp", id(log): "log", id(np.floor): "floor"}
# The CUDA versions of the core's functions, which cannot declare their own.
_CORE_VERSIONS: dict[int, Any] = {id(take): primitives.take, id(log_of_normal): primitives.log_of_normal}
# On the CPU both of these are `range` itself, so only their names tell them apart.
_RANGES: dict[str, Any] = {"lanes": primitives.lanes, "owned": primitives.owned}


def _view(data: Any, offset: int) -> Any:
    """A pointer into an array, as numba's simulator needs it."""
    return getattr(data, "_ary", getattr(getattr(data, "_item", None), "_ary", data)).reshape(-1)[offset:]


def _device(function: Any, inlined: bool = True) -> Any:
    """Make a Python function a CUDA device function. Unless `inlined`, its compiled code gets LLVM's noinline."""
    if SIMULATED:
        return function
    dispatcher = cuda.jit(device=True)(function)
    if not inlined:
        compile_device = dispatcher.compile_device

        def compiled_apart(*arguments: Any, **keys: Any) -> Any:
            result = compile_device(*arguments, **keys)
            result.library.get_function(result.fndesc.llvm_func_name).attributes.add("noinline")
            return result

        dispatcher.compile_device = compiled_apart
    return dispatcher


@functools.cache
def _builtins() -> dict[str, Any]:
    """The GPU's, or the simulator's, versions of the pointer and math functions that kernels call, by name."""
    if SIMULATED:  # NumPy's give inf and NaN as a GPU does, where Python's raise.
        lenient = types.SimpleNamespace(**vars(math) | {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos})
        return {"at": _view, "math": lenient, "exp": np.exp, "log": np.log, "floor": np.floor}
    from numba.cuda.extending import intrinsic

    return {"at": intrinsic(unchecked_at), "math": math, "exp": math.exp, "log": math.log, "floor": math.floor}


def _python(value: Any) -> types.FunctionType | None:
    """The source of a compiled or plain function, and None for anything else."""
    function = getattr(value, "py_func", value)
    return function if isinstance(function, types.FunctionType) else None


def _globals(function: types.FunctionType) -> dict[str, Any]:
    """The global variables that a function reads, by name."""
    loaded = {each.argval for each in dis.get_instructions(function) if each.opname == "LOAD_GLOBAL"}
    return {name: function.__globals__[name] for name in loaded & function.__globals__.keys()}


def _callee(name: str, value: Any) -> types.FunctionType | None:
    """The source that a GPU runs for a global, if it is a function other than the builtins."""
    if value is range:
        if name not in _RANGES:
            raise TypeError(f"{name} has no CUDA version; import lanes and owned under their own names")
        return _RANGES[name]
    if id(value) in _CORE_VERSIONS:
        return _CORE_VERSIONS[id(value)]
    if id(value) in _BUILTIN_NAMES or (function := _python(value)) is None:
        return None
    if value in CUDA_MODULES:
        return getattr(importlib.import_module(CUDA_MODULES[value]), function.__name__)
    return function


@functools.cache
def _calls_formulas(function: types.FunctionType) -> bool:
    """Whether a function reaches `call_formula`. If not, one translation of it serves every launch."""
    for name, value in _globals(function).items():
        if value is call_formula or ((callee := _callee(name, value)) and _calls_formulas(callee)):
            return True
    return False


@functools.cache
def _formula(text: str) -> Any:
    """Compile a formula's source for one lane at a time, so that its temporaries fit in registers."""
    if "call_function" in text:
        raise UnsupportedError('device = "cuda" cannot call Python functions; write them as formulas, or use the CPU')
    # The CPU's source keeps a temporary in a scratch row, as name_[i]. Here it becomes the scalar name_.
    text = re.sub(r"scratch\(\d+\)", "0.0", text).replace("_[i]", "_").replace("for i in range(m)", "for i in lanes(m)")
    namespace = {"lanes": _translated(primitives.lanes, ()), **_builtins()}
    exec(compile(text, "<formula>", "exec"), namespace)
    return _device(namespace["formula"])


@functools.cache
def _dispatcher(formulas: tuple[str, ...]) -> Any:
    """The GPU's `call_formula`. It cannot call the CPU's addresses, so handles number a launch's formulas from 1."""
    namespace = {f"formula{k}": _formula(text) for k, text in enumerate(formulas, 1)}
    lines = [f"    if address == {k}:\n        formula{k}({ARGUMENTS})" for k in range(1, len(formulas) + 1)]
    exec("\n".join([f"def dispatch(address, {ARGUMENTS}):", *lines, "    return"]), namespace)
    namespace["dispatch"] = _device(namespace["dispatch"], inlined=False)
    # Every formula of the launch is typed at every call, so an input that is left out needs a pointer all the same.
    inputs = ", ".join(f"out if {name} is None else {name}" for name in INPUTS)
    exec(
        f"def call_formula(formula, n, stride, t, out, {', '.join(f'{name}=None' for name in INPUTS)}):\n"
        f"    dispatch(formula.address, n, formula.dimension, stride, t, formula.numbers, {inputs}, out)",
        namespace,
    )
    return _device(namespace["call_formula"])


def _rebound(function: types.FunctionType, formulas: tuple[str, ...]) -> types.FunctionType:
    """A copy of the function with the GPU's globals, for a launch whose formulas have these sources."""
    namespace = dict(function.__globals__)
    for name, value in _globals(function).items():
        if value is call_formula:
            namespace[name] = _dispatcher(formulas)
        elif id(value) in _BUILTIN_NAMES:
            namespace[name] = _builtins()[_BUILTIN_NAMES[id(value)]]
        elif callee := _callee(name, value):
            namespace[name] = _translated(callee, formulas if _calls_formulas(callee) else ())
        elif SIMULATED and (value is cuda or value is primitives.cuda):
            namespace[name] = _Simulator()
    return types.FunctionType(function.__code__, namespace, function.__name__)


class _Simulator:
    # The simulator's own shared arrays can differ between threads that ask at once. Its blocks run one at a time.
    _arrays: ClassVar[dict[int, Any]] = {}
    shared = types.SimpleNamespace(array=lambda size, kind: _Simulator._arrays.setdefault(size, np.empty(size)))

    def __getattr__(self, name: str) -> Any:
        return getattr(primitives.cuda, name)  # The simulator replaces this during a launch.


@functools.cache
def _translated(function: types.FunctionType, formulas: tuple[str, ...]) -> Any:
    return _device(_rebound(function, formulas), inlined=function not in NOT_INLINED)


def cuda_version(function: Any, formulas: tuple[str, ...] = ()) -> Any:
    """A kernel or a primitive as a device function, for a launch with these formulas."""
    source = _python(function)
    assert source is not None
    return _translated(source, formulas)
