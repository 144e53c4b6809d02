"""Many paths at one time as arrays (d, n), for the parts that are written in NumPy. n is a multiple of `BLOCK`.

The steps themselves are those of `paths.py`.
"""

from __future__ import annotations

import functools

import numpy as np

from fdbsde.formulas.tree import Array
from fdbsde.runtime.jit import bare, kernel
from fdbsde.runtime.pointers import Pointer, aligned_zeros, at

from .paths import LOGARITHMIC, ForwardScheme, add_drift_of, advance, fill, from_blocks, hedge, observe, row, spare_rows
from .philox import BLOCK, Stream, fill_normals

_OBSERVE, _ADVANCE, _HEDGE, _DRIFT = range(4)
# Arrays of this many numbers stay in the cache, and are long enough to hide Python's own time.
_CHUNK_NUMBERS, _MOST_CHUNK_BLOCKS = 2**16, 32


@bare
def _copy_block(d: int, source: Pointer, source_stride: int, target: Pointer, target_stride: int) -> None:
    for k in range(d):
        read, written = at(source, k * source_stride), at(target, k * target_stride)
        for m in range(BLOCK):
            written[m] = read[m]


@kernel
def _by_blocks(
    operation: int, forward: ForwardScheme, step: int, raw: Array, x: Array, given: Array, out: Array, space: Array
) -> None:
    """One of the four operations on each block in turn. `given` holds its normals, gradients or pushes."""
    d, n = raw.shape
    own_raw = at(space, 0)
    own_x, own_given, result, spare = row(own_raw, d), row(own_raw, 2 * d), row(own_raw, 3 * d), row(own_raw, 4 * d)
    width = BLOCK + 0 * n  # Not a literal, for which numba would compile the copy once more.
    for first in range(0, n, BLOCK):
        observes = operation == _OBSERVE or forward.coefficients != 0
        if observes or operation == _ADVANCE:
            _copy_block(d, at(raw, first), n, own_raw, width)
        if observes:
            observe(forward, step, own_raw, own_x, spare)
        elif operation != _ADVANCE:
            _copy_block(d, at(x, first), n, own_x, width)
        if operation != _OBSERVE:
            _copy_block(d, at(given, first), n, own_given, width)
        found = result
        if operation == _OBSERVE:
            found = own_x
        elif operation == _ADVANCE:
            advance(forward, step, own_given, own_x, own_raw, spare)
            found = own_raw
        elif operation == _HEDGE:
            hedge(forward, step, own_x, own_given, result, spare)
        else:
            fill(d * BLOCK, 0.0, result)
            add_drift_of(forward, step, own_x, own_given, result, spare)
        _copy_block(d, found, width, at(out, first), n)


class States:
    """Raw states at `forward.times[step]`. A slope is a gradient in the raw state."""

    def __init__(self, forward: ForwardScheme, step: int, raw: Array) -> None:
        self.forward, self.step, self.raw = forward, step, np.ascontiguousarray(raw, dtype=float)
        self.t, self.count = float(forward.times[step]), raw.shape[1]

    @classmethod
    def at_start(cls, forward: ForwardScheme, count: int) -> States:
        return cls(forward, 0, np.repeat(forward.start[:, None], count, axis=1))

    def _apply(self, operation: int, x: Array, given: Array) -> Array:
        out = np.empty_like(self.raw)
        space = aligned_zeros((4 * len(out) + spare_rows(self.forward)) * BLOCK)
        _by_blocks(
            operation, self.forward, self.step, self.raw, x, np.ascontiguousarray(given, dtype=float), out, space
        )
        return out

    @functools.cached_property
    def x(self) -> Array:
        if not self.forward.coefficients and not self.forward.coordinates[LOGARITHMIC, 0]:
            return self.raw
        return self._apply(_OBSERVE, self.raw, self.raw)

    def _stretch(self) -> Array | None:
        """The derivative of the state in the raw state, unless that is 1."""
        prices = self.forward.coordinates[LOGARITHMIC] != 0
        if not prices.any():
            return None
        return self.x if prices.all() else np.where(prices[:, None], self.x, 1.0)

    def times_stretch(self, vectors: Array) -> Array:
        """The slopes of gradients in x."""
        stretch = self._stretch()
        return vectors if stretch is None else vectors * stretch

    def over_stretch(self, vectors: Array) -> Array:
        """The gradients in x of slopes, or the raw moves of moves in x."""
        stretch = self._stretch()
        return vectors if stretch is None else vectors / stretch

    def hedge(self, grad: Array) -> Array:
        """z = sigma^T grad."""
        return self._apply(_HEDGE, self.x, grad)

    def drift_of(self, push: Array) -> Array:
        """The drift of W that pushes a Gaussian state x so, as far as its noise can."""
        return self._apply(_DRIFT, self.x, push)

    def moved(self, normals: Array) -> Array:
        """The raw states a step later."""
        return self._apply(_ADVANCE, self.raw, normals)

    def repeated(self, copies: int) -> States:
        return States(self.forward, self.step, np.tile(self.raw, copies))


def drawn(stream: Stream, first_block: int, step: int, d: int, count: int) -> Array:
    """The normals (d, count) of the blocks from this one on."""
    blocks = np.empty((count // BLOCK, d, BLOCK))
    fill_normals(stream, first_block, step, blocks)
    return from_blocks(blocks)


def chunk_blocks(d: int) -> int:
    """How many blocks to take at once."""
    return min(max(_CHUNK_NUMBERS // (d * BLOCK), 1), _MOST_CHUNK_BLOCKS)


def dots(a: Array, b: Array) -> Array:
    """For each path."""
    return np.einsum("kn,kn->n", a, b)
