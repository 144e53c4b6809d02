"""Random numbers that are computed from their address instead of drawn in turn: Philox4x32-10 (Salmon et al., 2011).

Paths come in blocks of `BLOCK`. The key is the seed, and the counter holds the place in the block, the block, the step
and the purpose. So any path can be regenerated, and no result depends on which thread ran what.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, from_bits, horner, inner, kernel, log_of_normal

from .directives import PRIMITIVES, cuda_version_in
from .lanes import BLOCK

_LOW = 0xFFFFFFFF
# The Taylor coefficients of sin(pi q / 2) / q and cos(pi q / 2) in q^2, highest first.
_SINE = tuple((-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k * (math.pi / 2) ** (2 * k) / math.factorial(2 * k) for k in range(8, -1, -1))
Word = np.uint64


class Stream(NamedTuple):
    """The address of a sequence of random numbers. With `antithetic`, half of each block mirrors the other.

    A `table` that is not empty holds the normals instead, with shape (blocks, steps, d BLOCK). Blocks and steps are
    counted modulo those sizes, so a table can hold any run of them.
    """

    seed: int
    purpose: int
    antithetic: bool = False
    table: Array = np.zeros((0, 0, 0))


def purpose(use: int, level: int = 0, replication: int = 0) -> int:
    """One word of the counter, from up to 16 uses, 64 levels and four million replications."""
    return use | level << 4 | replication << 10


@inner
def _round(a: Word, b: Word, c: Word, d: Word, key0: Word, key1: Word, count: int) -> tuple[Word, Word, Word, Word]:
    """Round number `count`, with the paper's two multipliers and its two increments of the key."""
    low, shift = np.uint64(_LOW), np.uint64(32)
    first, second = np.uint64(0xD2511F53) * (a & low), np.uint64(0xCD9E8D57) * (c & low)
    key0, key1 = key0 + np.uint64(count * 0x9E3779B9), key1 + np.uint64(count * 0xBB67AE85)
    return (second >> shift) ^ b ^ key0, second, (first >> shift) ^ d ^ key1, first


@inner
def philox(a: Word, b: Word, c: Word, d: Word, key0: Word, key1: Word) -> tuple[Word, Word, Word, Word]:
    """Four 32-bit words from a counter and a key. Rounds ignore the high halves, which are cleared at the end."""
    for count in range(10):
        a, b, c, d = _round(a, b, c, d, key0, key1, count)
    low = np.uint64(_LOW)
    return a & low, b & low, c & low, d & low


@inner
def uniform_of(word: Word) -> float:
    """The middle of one of 2^32 equal parts of (0, 1)."""
    # The bits of the double 1 + (word + 1/2) / 2^32, which saves converting an integer.
    return from_bits(np.uint64(0x3FF0000000080000) | (word << np.uint64(20))) - 1


@inner
def normal_pair(radial: float, angular: float) -> tuple[float, float]:
    """Two normals from two uniforms, by Box-Muller with the angle 2 pi (angular - 1/2).

    Short series give the sine and cosine of a quarter of that angle, which is then doubled twice.
    """
    radius, quarter = math.sqrt(-2 * log_of_normal(radial, 0.0)), angular - 0.5
    sine, cosine = quarter * horner(_SINE, quarter * quarter), horner(_COSINE, quarter * quarter)
    sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return radius * ((cosine - sine) * (cosine + sine)), radius * (2 * sine * cosine)


@cuda_version_in(PRIMITIVES)
@bare
def uniforms(stream: Stream, block: int, step: int, count: int, out: Pointer) -> None:
    """`count` uniforms, a multiple of 4."""
    quarter, seed = count // 4, np.uint64(stream.seed)
    second, third, fourth = at(out, quarter), at(out, 2 * quarter), at(out, 3 * quarter)
    for m in range(quarter):
        a, b, c, d = philox(
            np.uint64(m), np.uint64(block), np.uint64(step), np.uint64(stream.purpose), seed, seed >> np.uint64(32)
        )
        out[m], second[m], third[m], fourth[m] = uniform_of(a), uniform_of(b), uniform_of(c), uniform_of(d)


@cuda_version_in(PRIMITIVES)
@bare
def normals(stream: Stream, block: int, step: int, d: int, out: Pointer) -> None:
    """d rows of `BLOCK` standard normals."""
    if len(stream.table):
        blocks, steps, _ = stream.table.shape
        given = at(stream.table, (block % blocks * steps + step % steps) * d * BLOCK)
        for m in range(d * BLOCK):
            out[m] = given[m]
        return
    half = d * BLOCK // (4 if stream.antithetic else 2)
    uniforms(stream, block, step, 2 * half, out)
    other = at(out, half)
    for m in range(half):
        out[m], other[m] = normal_pair(out[m], other[m])
    if not stream.antithetic:
        return
    # Spread the half rows from the last one down, so that none is overwritten before it is read.
    for k in range(d - 1, -1, -1):
        drawn, row = at(out, k * BLOCK // 2), at(out, k * BLOCK)
        for m in range(BLOCK // 2):
            row[BLOCK // 2 + m] = -drawn[m]
        for m in range(BLOCK // 2):
            row[m] = -row[BLOCK // 2 + m]


@kernel
def fill_normals(stream: Stream, first_block: int, step: int, out: Array) -> None:
    """Fill an array of shape (blocks, d, BLOCK)."""
    for block in range(len(out)):
        normals(stream, first_block + block, step, out.shape[1], at(out, block * out.shape[1] * BLOCK))
