"""Many paths at one time as arrays (d, n), for the parts that are written in NumPy. n is a multiple of `BLOCK`.

The steps themselves are those of `paths.py`. A raw state has the logarithm of each price, so the derivative of the
state in it, the stretch, is x for a price and otherwise 1.

`forward.general` is true for a model whose raw state is not Gaussian, such as an `sde` or Heston's. Its drift and
diffusion are formulas, which `observe` evaluates into `spare`, so that must precede every other operation.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, aligned_zeros, at, bare, kernel, size_of, take, work_space

from .paths import (
    LOGARITHMIC,
    ForwardScheme,
    add_drift_of,
    add_multiple,
    advance,
    fill,
    from_blocks,
    hedge,
    observe,
    spare_rows,
)
from .philox import BLOCK, Stream, fill_normals

_OBSERVE, _ADVANCE, _HEDGE, _DRIFT = range(4)
# Arrays of this many numbers stay in the cache, and are long enough to hide Python's own time.
_CHUNK_NUMBERS, _MOST_CHUNK_BLOCKS = 2**16, 32


@bare
def copy_block(d: int, source: Pointer, source_stride: Any, target: Pointer, target_stride: Any) -> None:
    for k in range(d):
        read, written = at(source, k * source_stride), at(target, k * target_stride)
        for m in range(BLOCK):
            written[m] = read[m]


class _Rows(NamedTuple):
    """One block's copy of the raw states, the states, what is `given`, and the `result`: d rows each."""

    raw: Pointer
    x: Pointer
    given: Pointer
    result: Pointer
    spare: Pointer


@work_space
def _lay_out(space: Pointer, forward: ForwardScheme) -> tuple[_Rows, Pointer]:
    vector = len(forward.start) * BLOCK
    raw, space = take(space, vector)
    x, space = take(space, vector)
    given, space = take(space, vector)
    result, space = take(space, vector)
    spare, space = take(space, spare_rows(forward) * BLOCK)
    return _Rows(raw, x, given, result, spare), space


@kernel
def _by_blocks(
    operation: int, forward: ForwardScheme, step: int, inputs: tuple[Array, Array, Array], out: Array, space: Array
) -> None:
    """One of the four operations on each block in turn.

    `inputs` are the raw states, the states, and the operation's normals, gradients or pushes. All are (d, n).
    """
    raw, x, given = inputs
    d, n = raw.shape
    rows, _ = _lay_out(at(space, 0), forward)
    width = np.int64(BLOCK)  # For a literal, numba would compile the copy once more.
    observes = operation == _OBSERVE or forward.general
    for first in range(0, n, BLOCK):
        if observes or operation == _ADVANCE:
            copy_block(d, at(raw, first), n, rows.raw, width)
        if observes:
            observe(forward, step, rows.raw, rows.x, rows.spare)
        elif operation != _ADVANCE:
            copy_block(d, at(x, first), n, rows.x, width)
        if operation != _OBSERVE:
            copy_block(d, at(given, first), n, rows.given, width)
        output = rows.result
        if operation == _OBSERVE:
            output = rows.x
        elif operation == _ADVANCE:
            advance(forward, step, rows.given, rows.x, rows.raw, rows.spare)
            output = rows.raw
        elif operation == _HEDGE:
            hedge(forward, step, rows.x, rows.given, rows.result, rows.spare)
        else:
            fill(d * BLOCK, 0.0, rows.result)
            add_drift_of(forward, step, rows.x, rows.given, rows.result, rows.spare)
        copy_block(d, output, width, at(out, first), n)


@kernel
def _through_all_steps(forward: ForwardScheme, normals: Array, jumps: Array, raw: Array, space: Array) -> None:
    steps, d, n = normals.shape
    rows, _ = _lay_out(at(space, 0), forward)
    width = np.int64(BLOCK)
    for first in range(0, n, BLOCK):
        copy_block(d, at(raw, first), n, rows.raw, width)
        for step in range(steps):
            if forward.general:
                observe(forward, step, rows.raw, rows.x, rows.spare)
            copy_block(d, at(normals, step * d * n + first), n, rows.given, width)
            advance(forward, step, rows.given, rows.x, rows.raw, rows.spare)
            for k in range(d if len(jumps) else 0):
                add_multiple(1.0, at(jumps, (step * d + k) * n + first), at(rows.raw, k * BLOCK))
            copy_block(d, rows.raw, width, at(raw, (step + 1) * d * n + first), n)


def whole_paths(forward: ForwardScheme, start: Array, normals: Array, jumps: Array | None) -> Array:
    """The raw states (times, d, n) from a `start` (d, n or 1), by the normals and any jumps (steps, d, n)."""
    if lacking := -(n := normals.shape[2]) % BLOCK:

        def padded(rows: Array) -> Array:
            return np.concatenate([rows, rows[..., :1].repeat(lacking, axis=-1)], axis=-1)

        start = padded(start) if start.shape[1] > 1 else start
        return whole_paths(forward, start, padded(normals), None if jumps is None else padded(jumps))[..., :n].copy()
    raw = np.empty((len(normals) + 1, *normals.shape[1:]))
    raw[0] = start
    space = aligned_zeros(size_of(_lay_out, forward))
    _through_all_steps(forward, normals, np.zeros((0, 0, 0)) if jumps is None else jumps, raw, space)
    return raw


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
        space = aligned_zeros(size_of(_lay_out, self.forward))
        inputs = (self.raw, x, np.ascontiguousarray(given, dtype=float))
        _by_blocks(operation, self.forward, self.step, inputs, out, space)
        return out

    @functools.cached_property
    def x(self) -> Array:
        if not self.forward.general and not self.forward.coordinates[LOGARITHMIC, 0]:
            return self.raw
        return self._apply(_OBSERVE, self.raw, self.raw)

    @functools.cached_property
    def _stretch(self) -> Array | None:
        """The derivative of the state in the raw state, unless that is 1."""
        prices = self.forward.coordinates[LOGARITHMIC] != 0
        if not prices.any():
            return None
        return self.x if prices.all() else np.where(prices[:, None], self.x, 1.0)

    def times_stretch(self, vectors: Array) -> Array:
        """The slopes of gradients in x."""
        return vectors if self._stretch is None else vectors * self._stretch

    def over_stretch(self, vectors: Array) -> Array:
        """The gradients in x of slopes, or the raw moves of moves in x."""
        return vectors if self._stretch is None else vectors / self._stretch

    def hedge(self, grad: Array) -> Array:
        """z = sigma^T grad."""
        return self._apply(_HEDGE, self.x, grad)

    def drift_of(self, push: Array) -> Array:
        """sigma^-1 push: the drift of W that gives a Gaussian state x the drift `push`, as far as its noise can."""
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
    """Each path's inner product of two vectors (d, n)."""
    return a[0] * b[0] if len(a) == 1 else np.einsum("kn,kn->n", a, b)
