"""The values at a node's 2^d successors, as coefficients of the signs of the d moves.

Row S, read as a set of axes, is the mean of the value times the product of the signs in S. Row 0 is the conditional
expectation, and row 2^k is sqrt(dt) Z_k. A block of nodes lies along the last two axes, so that loops are long.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdbsde.runtime.jit import bare, inner
from fdbsde.runtime.pointers import Pointer, at


@inner
def _butterfly(n: int, down: Pointer, up: Pointer, sums: Pointer, differences: Pointer) -> None:
    for m in range(n):
        sums[m], differences[m] = up[m] + down[m], up[m] - down[m]


@inner
def _butterfly_in_place(n: int, down: Pointer, up: Pointer) -> None:
    for m in range(n):
        down[m], up[m] = up[m] + down[m], up[m] - down[m]


@bare
def transform(
    d: int, strides: NDArray[np.int64], source: Pointer, n: int, every_row: bool, scale: float, slope_scale: float,
    work: Pointer, out: Pointer, pitch: int,
) -> None:  # fmt: skip
    """Rows of `out`, `pitch` apart, for n consecutive nodes: all 2^d, or else the mean and then the d slopes.

    All are multiplied by `scale`, and all but the mean by `slope_scale` too.
    """
    outer, step = max(d - 2, 0), strides[d - 1]
    across = strides[d - 2] if d > 1 else 0
    span = n + across + step
    for pair in range((1 << outer) // 2):
        offset = 0
        for axis in range(1, outer):
            offset += (pair >> (axis - 1) & 1) * strides[axis]
        down, up = at(source, offset), at(source, offset + strides[0])
        _butterfly(span, down, up, at(work, 2 * pair * span), at(work, (2 * pair + 1) * span))
    for axis in range(1, outer):
        for row in range(1 << outer):
            lower = row & ((1 << axis) - 1)
            if not row >> axis & 1 and (every_row or lower & (lower - 1) == 0):
                _butterfly_in_place(span, at(work, row * span), at(work, (row + (1 << axis)) * span))
    for position in range(1 << d if every_row else d + 1):
        row = position if every_row else (1 << position) >> 1
        base = at(work, (row & ((1 << outer) - 1)) * span) if outer else source
        weight = scale / (1 << d) * (slope_scale if row else 1.0)
        last = -1.0 if row >> (d - 1) & 1 else 1.0
        target, ahead = at(out, position * pitch), at(base, step)
        if d == 1:
            for m in range(n):
                target[m] = weight * (ahead[m] + last * base[m])
        else:
            before, beside, beyond = -1.0 if row >> (d - 2) & 1 else 1.0, at(base, across), at(ahead, across)
            for m in range(n):
                target[m] = weight * (beyond[m] + last * beside[m] + before * (ahead[m] + last * base[m]))
