"""Marks on compiled functions that say how `cuda/translation.py` is to translate them. They need no GPU library."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fdbsde.kernels import Function

PRIMITIVES = "mc.engine.cuda.primitives"
# By function: the module that holds its twin.
TWIN_MODULES: dict[Any, str] = {}
# As Python functions.
NOT_INLINED: set[Any] = set()


def gpu_twin_in(module: str) -> Callable[[Function], Function]:
    """On a GPU, the function of the same name in that module takes this one's place. A missing twin is an error."""

    def mark(function: Function) -> Function:
        TWIN_MODULES[function] = module
        return function

    return mark


def not_inlined_on_gpu(function: Function) -> Function:
    """For a large function with several callers. Inlined, it takes minutes to compile and spills registers."""
    NOT_INLINED.add(getattr(function, "py_func", function))
    return function
