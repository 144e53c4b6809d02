"""A numba type for pointers that know their bounds. `pointers.at` makes them only when bounds are checked."""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model

from .internals import cgutils, templates

_ADDRESS = ir.IntType(64)


class CheckedPointer(types.Type):
    """A pointer whose `data` may point anywhere, but is read or written only at addresses in [`low`, `high`)."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"checked {dtype}*")

    def unify(self, typing: Any, other: Any) -> Any:
        return self if other == types.CPointer(self.dtype) else None


@register_model(CheckedPointer)
class _CheckedPointerModel(models.StructModel):
    def __init__(self, manager: Any, kind: CheckedPointer) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("low", types.uint64), ("high", types.uint64)]
        super().__init__(manager, kind, members)


def _fields(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The checked form of an array or a pointer. A raw pointer, as a callback gets, has no bounds."""
    if isinstance(kind, CheckedPointer):
        return cgutils.create_struct_proxy(kind)(context, builder, value)
    pointer = cgutils.create_struct_proxy(CheckedPointer(kind.dtype))(context, builder)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        pointer.data = array.data
        pointer.low = builder.ptrtoint(array.data, _ADDRESS)
        pointer.high = builder.ptrtoint(builder.gep(array.data, [array.nitems]), _ADDRESS)
    else:
        pointer.data, pointer.low, pointer.high = value, _ADDRESS(0), _ADDRESS(-1)
    return pointer


def _element(context: Any, builder: Any, pointer: Any, index: Any) -> Any:
    """Generate the address of an element, with code that raises IndexError if it is out of bounds."""
    place = builder.gep(pointer.data, [index])
    address = builder.ptrtoint(place, _ADDRESS)
    below = builder.icmp_unsigned("<", address, pointer.low)
    above = builder.icmp_unsigned(">=", address, pointer.high)
    with cgutils.if_unlikely(builder, builder.or_(below, above)):
        message = f"a pointer left its array or its section of the work space, in {builder.function.name}"
        context.call_conv.return_user_exc(builder, IndexError, (message,))
    return place


def at(kind: Any) -> Any:
    """The signature and the code of `pointers.at`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _fields(context, builder, kind, values[0])
        pointer.data = builder.gep(pointer.data, [values[1]])
        return pointer._getvalue()

    return CheckedPointer(kind.dtype)(kind, types.int64), generate


def split(context: Any, builder: Any, kind: Any, value: Any, size: Any) -> list[Any]:
    """A pointer that is confined to the next `size` elements, and one to what follows them."""
    section, rest = (_fields(context, builder, kind, value) for _ in range(2))
    with builder.if_then(builder.icmp_signed(">", size, _ADDRESS(0))):
        _element(context, builder, section, builder.sub(size, _ADDRESS(1)))
    rest.data = builder.gep(section.data, [size])
    section.low = builder.ptrtoint(section.data, _ADDRESS)
    section.high = builder.ptrtoint(rest.data, _ADDRESS)
    return [section._getvalue(), rest._getvalue()]


def has_room(context: Any, builder: Any, kind: CheckedPointer, value: Any) -> Any:
    """Generate 1 if a pointer's bounds hold any element, and otherwise 0."""
    pointer = _fields(context, builder, kind, value)
    return builder.zext(builder.icmp_unsigned("<", pointer.low, pointer.high), _ADDRESS)


def require_block(context: Any, builder: Any, kind: Any, value: Any, rows: Any, columns: Any, stride: Any) -> None:
    """Generate the check that a block of rows, `stride` apart, lies within the bounds of a checked pointer."""
    if not isinstance(kind, CheckedPointer):
        return
    pointer, one = _fields(context, builder, kind, value), _ADDRESS(1)
    with builder.if_then(builder.icmp_signed(">", builder.mul(rows, columns), _ADDRESS(0))):
        last = builder.add(builder.mul(builder.sub(rows, one), stride), builder.sub(columns, one))
        _element(context, builder, pointer, _ADDRESS(0))
        _element(context, builder, pointer, last)


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, keys: Any) -> Any:
        pointer, index = arguments
        if isinstance(pointer, CheckedPointer) and isinstance(index, types.Integer):
            return pointer.dtype(pointer, types.int64)
        return None


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, keys: Any) -> Any:
        pointer, index, _ = arguments
        if isinstance(pointer, CheckedPointer) and isinstance(index, types.Integer):
            return types.void(pointer, types.int64, pointer.dtype)
        return None


@lower_builtin(operator.getitem, CheckedPointer, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _fields(context, builder, signature.args[0], values[0])
    return builder.load(_element(context, builder, pointer, values[1]))


@lower_builtin(operator.setitem, CheckedPointer, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    pointer = _fields(context, builder, signature.args[0], values[0])
    builder.store(values[2], _element(context, builder, pointer, values[1]))


@lower_cast(CheckedPointer, types.CPointer)
def _to_raw(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return _fields(context, builder, given, value).data


@lower_cast(types.CPointer, CheckedPointer)
def _from_raw(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return _fields(context, builder, given, value)._getvalue()
