"""Compiles a formula's source with plain numba: the fallback when `lowering.py` cannot use numba's internals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime import jit, vectormath
from .abi import FORMULA, call_function


@intrinsic(prefer_literal=True)
def _scratch(_: Any, size: Any) -> Any:
    """Allocate a constant number of doubles on the stack."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(ir.DoubleType(), size.literal_value)

    return types.CPointer(types.float64)(size), generate


def compiled(text: str) -> tuple[Any, int]:
    """Compile a source text. Returns the compiled object, which must be kept alive, and its address."""
    names = {"scratch": _scratch, "call_function": call_function, "exp": vectormath.exp, "log": vectormath.log}
    defined: dict[str, Any] = {}
    exec(text, {"__name__": __name__, "math": math, "floor": np.floor, **names}, defined)
    (function,) = defined.values()
    callback = jit.callback(function, FORMULA, cached=False)
    return callback, callback.address
