"""Directives on compiled functions: their CUDA versions, inlining and registers. No GPU is needed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from fdbsde.kernels import Function

PRIMITIVES = "mc.engine.cuda.primitives"
# By function: the module that holds its CUDA version.
CUDA_MODULES: dict[Any, str] = {}
# Both hold Python functions.
NOT_INLINED: set[Any] = set()
KEEP_REGISTERS: set[Any] = set()


def cuda_version_in(module: str) -> Callable[[Function], Function]:
    """On a GPU, the function of the same name in that module takes this one's place. It must exist there."""

    def mark(function: Function) -> Function:
        CUDA_MODULES[function] = module
        return function

    return mark


def not_inlined_on_gpu(function: Function) -> Function:
    """Keep a large function out of line on a GPU. Inlined, it takes minutes to compile and spills registers."""
    NOT_INLINED.add(getattr(function, "py_func", function))
    return function


def keeps_registers_on_gpu(kernel: Function) -> Function:
    """Let a kernel use all of a thread's registers. If its jobs are short, spills cost more than more threads gain."""
    KEEP_REGISTERS.add(getattr(kernel, "py_func", kernel))
    return kernel


def _mark_caller(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), generate


# A large function that calls this is compiled once for the CPU, and not again at each call, which halves the time to
# compile the stepper. A GPU translates the `py_func`, which does nothing.
not_inlined_on_cpu: Any = intrinsic(_mark_caller)
not_inlined_on_cpu.py_func = lambda: None
