"""How compiled code calls compiled formulas: by address, so that no solver kernel depends on a formula."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Formulas take points in blocks of this many, which keeps their temporaries on the stack and in the L1 cache.
BLOCK = 256

_DOUBLES = types.CPointer(types.float64)
# (n, d, stride, t, numbers, x, y, z, grad, extra, out); entry k of vector x at point i is x[k * stride + i].
FORMULA = types.void(types.int64, types.int64, types.int64, types.float64, *[_DOUBLES] * 7)
FUNCTION = types.float64(_DOUBLES)


def _call(context: Any, builder: Any, signature: Any, given: Any, values: Any) -> Any:
    """Call the address `values[0]`, with each array among the other values passed as a pointer to its data."""
    arguments = [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else context.cast(builder, value, kind, wanted)
        for kind, value, wanted in zip(given.args[1:], values[1:], signature.args, strict=True)
    ]
    result = ir.DoubleType() if signature.return_type == types.float64 else ir.VoidType()
    pointer = ir.FunctionType(result, [argument.type for argument in arguments]).as_pointer()
    return builder.call(builder.inttoptr(values[0], pointer), arguments)


@intrinsic
def call_formula(
    _: Any, address: Any, n: Any, d: Any, stride: Any, t: Any, numbers: Any, x: Any, y: Any, z: Any, grad: Any,
    extra: Any, out: Any,
) -> Any:  # fmt: skip
    """Evaluate a compiled formula at n points. Any array will do for a variable that the formula does not use."""

    def generate(context: Any, builder: Any, given: Any, values: Any) -> Any:
        _call(context, builder, FORMULA, given, values)
        return context.get_dummy_value()

    return types.void(types.int64, n, d, stride, t, numbers, x, y, z, grad, extra, out), generate


@intrinsic
def call_function(_: Any, address: Any, arguments: Any) -> Any:
    """Evaluate a user's compiled function on its packed arguments."""

    def generate(context: Any, builder: Any, given: Any, values: Any) -> Any:
        return _call(context, builder, FUNCTION, given, values)

    return types.float64(types.int64, arguments), generate


def caller(signature: Any) -> Any:
    """An intrinsic `call(address, arguments)` for C functions of a signature without a result; arguments are a
    tuple."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, given: Any, values: Any) -> Any:
            unpacked = cgutils.unpack_tuple(builder, values[1])
            _call(context, builder, signature, types.void(types.int64, *arguments), [values[0], *unpacked])
            return context.get_dummy_value()

        return types.void(types.int64, arguments), generate

    return call
