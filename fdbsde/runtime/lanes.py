"""Arithmetic on `LANES` doubles at once, for rows too short or too entangled for the compiler to vectorise well.

A loop `for k in range(0, n, LANES)` needs no remainder, because `load` and `store` leave out what lies beyond the row.
The values that they pass take + - * and /, with each other and with numbers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import inner, shared
from .pointers import Pointer, at, require_block

LANES = 8
_INDEX, _SHORT = ir.IntType(64), ir.IntType(32)
_VECTOR, _MASK = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_ALIGNMENT = 8
Lanes = Any


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_SHORT, LANES)(places))


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, value, _SHORT(0)), empty, [0] * LANES)


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return value if kind == _LANES else _repeated(builder, context.cast(builder, value, kind, types.float64))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_as_lanes(context, builder, *each) for each in zip(signature.args, values, strict=True))
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(operation)(lambda context: lambda a, b: _LANES if _LANES in (a, b) else None)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def at_least(_: Any, value: Any, least: Any) -> Any:
    """The larger of each lane and a number. A NaN stays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floor = _repeated(builder, values[1])
        return builder.select(builder.fcmp_ordered("<", values[0], floor), floor, values[0])

    return _LANES(_LANES, types.float64), generate


class _Window:
    """Generates the code that reads or writes those of the entries k to k + `LANES` - 1 that lie in a row of n."""

    def __init__(self, context: Any, builder: Any, kind: Any, row: Any, k: Any, n: Any) -> None:
        require_block(context, builder, kind, row, _INDEX(1), n, n)
        start = context.cast(builder, row, kind, types.CPointer(types.float64))
        self._builder, self._place = builder, builder.bitcast(builder.gep(start, [k]), _VECTOR.as_pointer())
        indices = builder.add(_repeated(builder, k), ir.VectorType(_INDEX, LANES)(list(range(LANES))))
        self._mask = builder.icmp_unsigned("<", indices, _repeated(builder, n))
        # A mask is slow on most processors, so only a window at an end of the row takes one.
        ends_within = builder.icmp_signed("<=", builder.add(k, _INDEX(LANES)), n)
        self._is_whole = builder.and_(builder.icmp_signed(">=", k, _INDEX(0)), ends_within)

    def _masked(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        function = self._builder.module.declare_intrinsic(f"llvm.masked.{name}.v{LANES}f64.p0", (), kind)
        return self._builder.call(function, arguments)

    def load(self) -> Any:
        builder = self._builder
        with builder.if_else(self._is_whole, likely=True) as (whole, partial):
            with whole:
                plain = builder.load(self._place, align=_ALIGNMENT), builder.block
            with partial:
                arguments = self._place, _SHORT(_ALIGNMENT), self._mask, _VECTOR(None)
                masked = self._masked("load", _VECTOR, *arguments), builder.block
        found = builder.phi(_VECTOR)
        found.add_incoming(*plain)
        found.add_incoming(*masked)
        return found

    def store(self, value: Any) -> None:
        with self._builder.if_else(self._is_whole, likely=True) as (whole, partial):
            with whole:
                self._builder.store(value, self._place, align=_ALIGNMENT)
            with partial:
                self._masked("store", ir.VoidType(), value, self._place, _SHORT(_ALIGNMENT), self._mask)


@intrinsic
def load(_: Any, row: Any, k: Any, n: Any) -> Any:
    """The entries from k on of a row of n, with 0 for those before its start or after its end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _Window(context, builder, row, *values).load()

    return _LANES(row, types.int64, types.int64), generate


@intrinsic
def store(_: Any, row: Any, k: Any, n: Any, value: Any) -> Any:
    """Set the entries from k on of a row of n, to lanes or to one number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _Window(context, builder, row, *values[:3]).store(_as_lanes(context, builder, value, values[3]))
        return context.get_dummy_value()

    return types.void(row, types.int64, types.int64, value), generate


@inner
def load_whole(row: Pointer, k: int) -> Lanes:
    """`load` from a row that is `padded`. Unlike a masked load, it need not wait for a recent store to finish."""
    return load(at(row, k), 0, LANES)


@inner
def store_whole(row: Pointer, k: int, value: Lanes) -> None:
    store(at(row, k), 0, LANES, value)


@shared
def padded(n: int) -> int:
    """The least multiple of `LANES` that is at least n."""
    return (n + LANES - 1) // LANES * LANES


@intrinsic
def transpose(_: Any, source: Any, stride: Any, rows: Any, columns: Any, target: Any, target_stride: Any) -> Any:
    """Copy a square of `LANES` by `LANES`, so that its rows, `stride` apart, become columns.

    The source may have fewer `rows`, of which the last is repeated, and fewer `columns`, which are followed by zeros.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, apart, height, width, _, target_apart = values
        raw = types.CPointer(types.float64)

        def window(kind: Any, block: Any, offset: Any, n: Any) -> _Window:
            row = builder.gep(context.cast(builder, block, kind, raw), [offset])
            return _Window(context, builder, raw, row, _INDEX(0), n)

        def at_most(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_signed("<", a, b), a, b)

        side, last = _INDEX(LANES), builder.sub(height, _INDEX(1))
        require_block(context, builder, source, values[0], at_most(height, side), at_most(width, side), apart)
        require_block(context, builder, target, values[4], side, side, target_apart)
        offsets = [builder.mul(at_most(_INDEX(k), last), apart) for k in range(LANES)]
        square = [window(source, values[0], offset, width).load() for offset in offsets]
        # Each round exchanges one bit of the row's number with that bit of the column's.
        for bit in (1, 2, 4):
            lower = [LANES + k - bit if k & bit else k for k in range(LANES)]
            upper = [place + bit for place in lower]
            square = [
                _shuffled(builder, square[k & ~bit], square[k | bit], upper if k & bit else lower) for k in range(LANES)
            ]
        for k, column in enumerate(square):
            window(target, values[4], builder.mul(_INDEX(k), target_apart), side).store(column)
        return context.get_dummy_value()

    return types.void(source, types.int64, types.int64, types.int64, target, types.int64), generate
