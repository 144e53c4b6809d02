"""The generated source of a formula through plain numba, for when `lowering.py` cannot reach its internals."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime import jit, vectormath
from .abi import FORMULA, call_function


@intrinsic(prefer_literal=True)
def _scratch(_: Any, size: Any) -> Any:
    """A constant number of doubles on the stack."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(ir.DoubleType(), size.literal_value)

    return types.CPointer(types.float64)(size), generate


def compiled(text: str) -> tuple[Any, int]:
    """What must be kept alive, and the address."""
    names = {"scratch": _scratch, "call_function": call_function, "exp": vectormath.exp, "log": vectormath.log}
    defined: dict[str, Any] = {}
    exec(text, {"__name__": __name__, "math": math, **names}, defined)
    (function,) = defined.values()
    callback = jit.callback(function, FORMULA, cached=False)
    return callback, callback.address
