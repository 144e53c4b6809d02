"""How compiled code calls compiled formulas: by address, so that no solver kernel depends on a formula."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..runtime import pointers
from ..runtime.jit import inner
from .tree import Array

# Formulas take points in blocks of this many, which keeps their temporaries on the stack and in the L1 cache.
BLOCK = 256

# The inputs of a formula other than t. The vectors have d rows, and `readings` and `hessian` have a row for each
# entry that is read. `scalars` are numbers that all points share.
INPUTS = ("x", "y", "z", "grad", "readings", "hessian", "log_x", "scalars")
VECTOR_INPUTS = ("x", "z", "grad", "log_x")
ARGUMENTS = f"n, d, stride, t, numbers, {', '.join(INPUTS)}, out"

_DOUBLES = types.CPointer(types.float64)
FORMULA = types.void(types.int64, types.int64, types.int64, types.float64, *[_DOUBLES] * (len(INPUTS) + 2))
FUNCTION = types.float64(_DOUBLES)


class Handle(NamedTuple):
    """A compiled formula as a kernel holds it. It has `rows` outputs, and its `numbers` are the problem's values."""

    address: int
    numbers: Array
    dimension: int
    rows: int


# Kernels test `address` to see whether a formula is there.
NO_FORMULA = Handle(0, np.zeros(0), 0, 0)


class FormulaTable(NamedTuple):
    """Any number of compiled formulas. An entry is an address, a count of rows, and an offset into `numbers`."""

    entries: NDArray[np.int64]
    numbers: Array


@inner
def formula_at(table: FormulaTable, index: int, d: int) -> Handle:
    return Handle(table.entries[index, 0], table.numbers[table.entries[index, 2] :], d, table.entries[index, 1])


def _unpacked(builder: Any, value: Any, count: int) -> list[Any]:
    """The LLVM values of the first `count` fields of a tuple."""
    return [builder.extract_value(value, k) for k in range(count)]


def _argument(context: Any, builder: Any, kind: Any, value: Any, wanted: Any) -> Any:
    """An array is passed as a pointer to its data, and an input that was left out as the null pointer."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.NoneType):
        return context.get_constant_null(wanted)
    return context.cast(builder, value, kind, wanted)


def _call(context: Any, builder: Any, signature: Any, given: Any, values: Any) -> Any:
    """Emit a call of the C function at the address `values[0]`, with the other values as its arguments.

    `signature` is the function's numba signature, and `given` has the numba types of the `values`.
    """
    each = zip(given.args[1:], values[1:], signature.args, strict=True)
    arguments = [_argument(context, builder, kind, value, wanted) for kind, value, wanted in each]
    result = ir.DoubleType() if signature.return_type == types.float64 else ir.VoidType()
    pointer = ir.FunctionType(result, [argument.type for argument in arguments]).as_pointer()
    return builder.call(builder.inttoptr(values[0], pointer), arguments)


@intrinsic
def call_formula(
    _: Any, formula: Any, n: Any, stride: Any, t: Any, out: Any, x: Any = None, y: Any = None, z: Any = None,
    grad: Any = None, readings: Any = None, hessian: Any = None, log_x: Any = None, scalars: Any = None,
) -> Any:  # fmt: skip
    """Evaluate a `Handle` at n points, as in `call_formula(payoff, n, stride, t, out, x=x)`.

    Row k of a vector input or of `out` starts at k * stride. Give by name every input that the formula may read.
    """
    # An intrinsic runs at compile time. Its arguments are numba types, and `generate` emits the code of the call.
    inputs = [types.none if kind is None else kind for kind in (x, y, z, grad, readings, hessian, log_x, scalars)]

    def generate(context: Any, builder: Any, given: Any, values: Any) -> Any:
        handle, count, pitch, time, target, *arrays = values
        address, numbers, dimension, rows = _unpacked(builder, handle, len(formula))
        one = context.get_constant(types.int64, 1)
        # Each array as (type, value, number of rows), for the check that it can hold n points at this stride.
        blocks = [(out, target, rows)]
        for name, kind, array in zip(INPUTS, inputs, arrays, strict=True):
            if name == "readings":
                # A component that reads no other has an empty section for them.
                blocks.append((kind, array, pointers.one_unless_empty(context, builder, kind, array)))
            elif name != "scalars":
                blocks.append((kind, array, dimension if name in VECTOR_INPUTS else one))
        for kind, array, height in blocks:
            pointers.require_block(context, builder, kind, array, height, count, pitch)
        kinds = types.void(*[types.int64] * 4, types.float64, formula[1], *inputs, out)
        _call(context, builder, FORMULA, kinds, [address, count, dimension, pitch, time, numbers, *arrays, target])
        return context.get_dummy_value()

    return types.void(formula, types.int64, types.int64, types.float64, out, *inputs), generate


@intrinsic
def call_function(_: Any, address: Any, arguments: Any) -> Any:
    """Evaluate a user's compiled function on its packed arguments."""

    def generate(context: Any, builder: Any, given: Any, values: Any) -> Any:
        return _call(context, builder, FUNCTION, given, values)

    return types.float64(types.int64, arguments), generate


def caller(signature: Any) -> Any:
    """Make an intrinsic `call(address, arguments)` that calls a void C function with a tuple of arguments."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, given: Any, values: Any) -> Any:
            unpacked = _unpacked(builder, values[1], len(arguments))
            _call(context, builder, signature, types.void(types.int64, *arguments), [values[0], *unpacked])
            return context.get_dummy_value()

        return types.void(types.int64, arguments), generate

    return call
