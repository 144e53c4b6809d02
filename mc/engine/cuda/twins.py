"""A CPU kernel as a CUDA kernel: the same Python functions, bound to the GPU's primitives and generated formulas."""

from __future__ import annotations

import dis
import functools
import math
import re
import types
from typing import Any, ClassVar

import numpy as np
from numba import cuda
from numba.cuda.core import config

from fdbsde.errors import UnsupportedError
from fdbsde.formulas.abi import ARGUMENTS, INPUTS
from fdbsde.formulas.compiler import source_at
from fdbsde.runtime import pointers

from . import primitives

SIMULATED = bool(config.ENABLE_CUDASIM)
_REPLACED = (
    "lanes",
    "owned",
    "own",
    "leader",
    "add_dot",
    "report_first",
    "uniforms",
    "normals",
    "log_of_normal",
    "accumulate",
    "take",
)
# Large functions with several callers. Inlined, they take minutes to compile and spill registers.
_CALLED = (
    "dispatch",
    "approximate",
    "assess",
    "normals",
    "observe",
    "hedge",
    "exact_step",
    "expand",
    "add_dot",
    "report_first",
)


def _view(data: Any, offset: int) -> Any:
    """The simulator's pointer."""
    return getattr(data, "_ary", getattr(getattr(data, "_item", None), "_ary", data)).reshape(-1)[offset:]


def _device(function: Any) -> Any:
    if SIMULATED:
        return function
    dispatcher = cuda.jit(device=True)(function)
    if function.__name__ in _CALLED:
        compile_device = dispatcher.compile_device

        def compiled_apart(*arguments: Any, **keys: Any) -> Any:
            result = compile_device(*arguments, **keys)
            result.library.get_function(result.fndesc.llvm_func_name).attributes.add("noinline")
            return result

        dispatcher.compile_device = compiled_apart
    return dispatcher


@functools.cache
def _builtins() -> dict[str, Any]:
    if SIMULATED:  # NumPy's give inf and NaN as a GPU does, where Python's raise.
        lenient = types.SimpleNamespace(**vars(math) | {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos})
        return {"at": _view, "math": lenient, "exp": np.exp, "log": np.log, "floor": np.floor}
    from numba.cuda.extending import intrinsic

    return {"at": intrinsic(pointers.unchecked_at), "exp": math.exp, "log": math.log, "floor": math.floor}


def _python(value: Any) -> types.FunctionType | None:
    function = getattr(value, "py_func", value)
    ours = isinstance(function, types.FunctionType) and function.__module__.startswith(("mc.", "fdbsde."))
    return function if ours else None


def _callees(function: types.FunctionType) -> dict[str, types.FunctionType]:
    loaded = {each.argval for each in dis.get_instructions(function) if each.opname == "LOAD_GLOBAL"}
    names = (loaded & function.__globals__.keys()) - _builtins().keys()
    found = {
        name: getattr(primitives, name) if name in _REPLACED else _python(function.__globals__[name]) for name in names
    }
    return {name: callee for name, callee in found.items() if callee}


@functools.cache
def _calls_formulas(function: types.FunctionType) -> bool:
    return "call_formula" in function.__code__.co_names or any(map(_calls_formulas, _callees(function).values()))


@functools.cache
def _formula(address: int) -> Any:
    """The block-wise source for one lane, whose temporaries then fit in registers."""
    text = source_at(address)
    assert text is not None
    if "call_function" in text:
        raise UnsupportedError('device = "cuda" cannot call Python functions; write them as formulas, or use the CPU')
    text = re.sub(r"scratch\(\d+\)", "0.0", text).replace("_[i]", "_").replace("for i in range(m)", "for i in lanes(m)")
    namespace = {"math": math, "lanes": _twin(primitives.lanes, ()), **_builtins()}
    exec(compile(text, "<formula>", "exec"), namespace)
    return _device(namespace["formula"])


@functools.cache
def _dispatcher(addresses: tuple[int, ...]) -> Any:
    """A GPU cannot call the CPU's addresses, so they only choose among the formulas of a launch."""
    namespace = {f"formula{k}": _formula(address) for k, address in enumerate(addresses)}
    lines = [f"    if address == {address}:\n        formula{k}({ARGUMENTS})" for k, address in enumerate(addresses)]
    exec("\n".join([f"def dispatch(address, {ARGUMENTS}):", *lines, "    return"]), namespace)
    namespace["dispatch"] = _device(namespace["dispatch"])
    # Every formula of the launch is typed at every call, so an input that is left out needs a pointer all the same.
    inputs = ", ".join(f"out if {name} is None else {name}" for name in INPUTS)
    exec(
        f"def call_formula(formula, n, stride, t, out, {', '.join(f'{name}=None' for name in INPUTS)}):\n"
        f"    dispatch(formula.address, n, formula.dimension, stride, t, formula.numbers, {inputs}, out)",
        namespace,
    )
    return _device(namespace["call_formula"])


def _rebound(function: types.FunctionType, addresses: tuple[int, ...]) -> types.FunctionType:
    namespace = function.__globals__ | _builtins() | {"call_formula": _dispatcher(addresses)}
    for name, callee in _callees(function).items():
        namespace[name] = _twin(callee, addresses if _calls_formulas(callee) else ())
    if SIMULATED and function.__module__ == primitives.__name__:
        namespace["cuda"] = _Simulator()
    return types.FunctionType(function.__code__, namespace, function.__name__)


class _Simulator:
    # The simulator's own shared arrays can differ between threads that ask at once. Its blocks run one at a time.
    _arrays: ClassVar[dict[int, Any]] = {}
    shared = types.SimpleNamespace(array=lambda size, kind: _Simulator._arrays.setdefault(size, np.empty(size)))

    def __getattr__(self, name: str) -> Any:
        return getattr(primitives.cuda, name)  # The simulator replaces this during a launch.


@functools.cache
def _twin(function: types.FunctionType, addresses: tuple[int, ...]) -> Any:
    return _device(_rebound(function, addresses))


def formulas_in(arguments: Any) -> tuple[int, ...]:
    """The addresses of compiled formulas among a launch's arguments."""
    if isinstance(arguments, tuple):
        return tuple(sorted({address for entry in arguments for address in formulas_in(entry)}))
    return (arguments,) if isinstance(arguments, int) and source_at(arguments) else ()


@functools.cache
def device_source(kernel: Any, addresses: tuple[int, ...]) -> types.FunctionType:
    function = _python(kernel)
    assert function is not None
    return _rebound(function, addresses)


@functools.cache
def device_kernel(kernel: Any, addresses: tuple[int, ...] = ()) -> Any:
    return (primitives.simulated if SIMULATED else cuda.jit)(device_source(kernel, addresses))
