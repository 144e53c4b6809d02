"""Hints to the compiler for loops in which each step waits for the last."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def seldom(_: Any, condition: Any) -> Any:
    """The condition, with a hint that it is rarely true, so that LLVM compiles a branch.

    Without the hint LLVM computes both sides and selects, which makes each step of a recurrence wait for both.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic("llvm.expect", [bit], ir.FunctionType(bit, [bit, bit]))
        return builder.call(expect, [values[0], bit(0)])

    return types.boolean(types.boolean), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c in one instruction. If c is a product too, LLVM might otherwise fuse that one, and delay a b."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = ir.DoubleType()
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [number], ir.FunctionType(number, [number] * 3))
        return builder.call(fused, values)

    return types.float64(types.float64, types.float64, types.float64), generate
