"""The Walsh-Hadamard transform: the values at a node's 2^d successors, as coefficients of the signs of the d moves.

Row S, read as a set of axes, is the mean of the value times the product of the signs in S. Row 0 is the conditional
expectation, and row 2^k is sqrt(dt) Z_k. A block of nodes lies along the last two axes, so that loops are long.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.kernels import Pointer, at, bare, inner

from .blocks import Block
from .tilted import whole_lines


class Successors(NamedTuple):
    """The next level's `values` from a block's lowest successor on, its d `strides`, and `work` for partial sums."""

    values: Pointer
    strides: NDArray[np.int64]
    work: Pointer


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
    block: Block, successors: Successors, every_row: np.bool_, scale: float, slope_scale: float, out: Pointer
) -> None:
    """Fill rows of `out` for a block: all 2^d, or else the mean and then the d slopes.

    All are multiplied by `scale`, and all but the mean by `slope_scale` too.
    """
    d, n = block.d, block.n
    # `along` and `across` are the strides of the last axis and of the one before it. The others are outer axes.
    along = successors.strides[d - 1]
    if d == 1:
        down, up, slope = successors.values, at(successors.values, along), at(out, block.pitch)
        for m in range(n):
            out[m], slope[m] = scale / 2 * (up[m] + down[m]), scale / 2 * slope_scale * (up[m] - down[m])
        return
    outer_axes, across = d - 2, successors.strides[d - 2]
    span = n + across + along
    _transform_outer_axes(successors, outer_axes, span, every_row)
    # The last two axes are done together, straight into the result.
    for position in range(1 << d if every_row else d + 1):
        row = position if every_row else (1 << position) >> 1
        base = (
            at(successors.work, (row & ((1 << outer_axes) - 1)) * whole_lines(span))
            if outer_axes
            else successors.values
        )
        weight = scale / (1 << d) * (slope_scale if row else 1.0)
        sign_along = -1.0 if row >> (d - 1) & 1 else 1.0
        sign_across = -1.0 if row >> (d - 2) & 1 else 1.0
        # The four successors in the last two axes: base (down in both), ahead (up in the last), beside (up in the one
        # before), and beyond (up in both).
        target, ahead = at(out, position * block.pitch), at(base, along)
        beside, beyond = at(base, across), at(ahead, across)
        for m in range(n):
            target[m] = weight * (beyond[m] + sign_along * beside[m] + sign_across * (ahead[m] + sign_along * base[m]))


@inner
def _transform_outer_axes(successors: Successors, axes: int, span: int, every_row: np.bool_) -> None:
    """Fill 2^axes rows of `span` numbers in the work space. Unless `every_row`, those of two or more signs are junk."""
    (values, strides, work), pitch = successors, whole_lines(span)
    for pair in range((1 << axes) // 2):
        offset = 0
        for axis in range(1, axes):
            offset += (pair >> (axis - 1) & 1) * strides[axis]
        down, up = at(values, offset), at(values, offset + strides[0])
        _butterfly(span, down, up, at(work, 2 * pair * pitch), at(work, (2 * pair + 1) * pitch))
    for axis in range(1, axes):
        # With a plain loop over the rows, LLVM tests all of them for overlap at once, and then does not vectorise.
        for pair in range((1 << axes) // 2):
            lower = pair & ((1 << axis) - 1)
            row = 2 * pair - lower
            if every_row or lower & (lower - 1) == 0:
                _butterfly_in_place(span, at(work, row * pitch), at(work, (row + (1 << axis)) * pitch))
