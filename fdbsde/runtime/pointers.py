"""Raw pointers for inner loops: unlike array views, they have no reference counts or negative indices to check.

Under numba's own setting NUMBA_BOUNDSCHECK=1 they carry their bounds, and an access beyond them raises IndexError.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import config, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Pointer = Any
CHECKED = bool(config.BOUNDSCHECK)
if CHECKED:
    from . import checked


def aligned_zeros(size: int) -> NDArray[np.float64]:
    """An array of zeros that starts on a cache line, so that no vector load straddles two."""
    space = np.zeros(size + 7)
    return space[-space.ctypes.data % 64 // 8 :][:size]


def unchecked_at(_: Any, data: Any, offset: Any) -> Any:
    """The definition of `at` without bounds, for any target of numba."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base, distance = values
        if isinstance(data, types.Array):
            base = context.make_array(data)(context, builder, base).data
        return builder.gep(base, [distance], inbounds=True)

    return types.CPointer(data.dtype)(data, types.int64), generate


@intrinsic
def at(typing: Any, data: Any, offset: Any) -> Any:
    """A pointer to an element of a contiguous array, or further along from a pointer. The array must outlive it."""
    return checked.at(data) if CHECKED else unchecked_at(typing, data, offset)


def one_unless_empty(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Generate the count of rows to require of an optional input: 0 if it is known to have no room, and otherwise 1."""
    if CHECKED and isinstance(kind, checked.CheckedPointer):
        return checked.has_room(context, builder, kind, value)
    return context.get_constant(types.int64, 1)


@intrinsic
def borrowed(_: Any, held: Any) -> Any:
    """Arrays, or nested tuples with arrays, without their reference counts, which take a tenth of a small solve.

    It is safe for a function's own arguments, which its caller keeps alive, if it returns no part of them.
    """

    def uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for k, part in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            value = builder.insert_value(value, uncounted(context, builder, part, builder.extract_value(value, k)), k)
        return value

    return held(held), lambda context, builder, _, values: uncounted(context, builder, held, values[0])


def require_block(context: Any, builder: Any, kind: Any, value: Any, rows: Any, columns: Any, stride: Any) -> None:
    """If bounds are checked, generate the check that `rows` rows of `columns`, `stride` apart, fit at a pointer."""
    if CHECKED:
        checked.require_block(context, builder, kind, value, rows, columns, stride)
