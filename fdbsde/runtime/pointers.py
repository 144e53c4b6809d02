"""Raw pointers for inner loops: unlike array views, they have no reference counts or negative indices to check."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

Pointer = Any


def aligned_zeros(size: int) -> NDArray[np.float64]:
    """Work space that starts on a cache line, so that no vector load straddles two."""
    space = np.zeros(size + 7)
    return space[-space.ctypes.data % 64 // 8 :][:size]


@intrinsic
def at(_: Any, data: Any, offset: Any) -> Any:
    """A pointer to an element of a contiguous array, or further along from a pointer. The array must outlive it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base = (
            context.make_array(data)(context, builder, values[0]).data if isinstance(data, types.Array) else values[0]
        )
        return builder.gep(base, [values[1]], inbounds=True)

    return types.CPointer(data.dtype)(data, types.int64), generate
