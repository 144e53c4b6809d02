"""The sums of the likelihood-ratio estimator, over antithetic pairs of Gaussian paths that go to maturity in one step.

With g the terminal function, and X(+) and X(-) the ends of a pair whose normals are N (d,), they are the sums of

    g(X(+)) + g(X(-))    and    (g(X(+)) - g(X(-))) N,

which estimate 2 E g and 2 sqrt(T - t) Z.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdbsde.formulas import Array
from fdbsde.kernels import Handle, Pointer, at, call_formula, inner, kernel, take, work_space

from ..engine.directives import keeps_registers_on_gpu
from ..engine.lanes import BLOCK, add_dot, in_segment, lanes, own, owned, report_first
from ..engine.paths import ForwardScheme, exact_step, fill, observe, row
from ..engine.philox import Stream, normals


class AntitheticPairs(NamedTuple):
    """Antithetic pairs of paths from each of n starts."""

    terminal: Handle
    middles: Array  # (n, d), the mean state at maturity, with the logarithm of each price.
    roots: Array  # (n,), the root of the time left.
    purposes: NDArray[np.int64]  # (n,), the purpose of the stream, which numbers the chunk.
    stream_steps: NDArray[np.int64]  # (n,), the step of the stream. Starts that share both have the same normals.
    size: int  # How many pairs leave each start.
    spare_rows: int  # The rows of work space that the forward scheme needs.


class PairRows(NamedTuple):
    """The work space, in rows of one number for each pair. `y_and_z` stay 0, and are only for the report of a fault."""

    draws: Pointer
    raw: Pointer
    x: Pointer
    y_and_z: Pointer
    up: Pointer
    down: Pointer
    terms: Pointer
    live: Pointer
    spare: Pointer


@work_space
def lay_out(space: Pointer, d: int, spare_rows: int) -> tuple[PairRows, Pointer]:
    draws, space = take(space, d * BLOCK)
    raw, space = take(space, d * BLOCK)
    x, space = take(space, d * BLOCK)
    y_and_z, space = take(space, (1 + d) * BLOCK)
    up, space = take(space, BLOCK)
    down, space = take(space, BLOCK)
    terms, space = take(space, BLOCK)
    live, space = take(space, BLOCK)
    spare, space = take(space, spare_rows * BLOCK)
    return PairRows(draws, raw, x, y_and_z, up, down, terms, live, spare), space


@inner
def _pay(pairs: AntitheticPairs, forward: ForwardScheme, start: int, rows: PairRows, report: Pointer) -> None:
    """Fill `up` and `down` with the terminal function at the two ends of each pair."""
    d, last = len(forward.start), len(forward.times) - 1
    for side in range(2):
        sign, payoffs = 1 - 2 * side, rows.down if side else rows.up
        for k in range(d):
            fill(BLOCK, pairs.middles[start, k], row(rows.raw, k))
        exact_step(forward, last - 1, sign * pairs.roots[start], rows.draws, rows.raw, rows.spare)
        observe(forward, last, rows.raw, rows.x, rows.spare)
        call_formula(pairs.terminal, BLOCK, BLOCK, forward.times[last], payoffs, x=rows.x)
        report_first(payoffs, last, d, rows.x, rows.y_and_z, report)


@inner
def _add_sums(size: int, block: int, d: int, rows: PairRows, sums: Pointer) -> None:
    """Add one block's part of the sums of `size` pairs."""
    offset = block * BLOCK
    for m in lanes(BLOCK):
        rows.live[m] = offset + m < size
        rows.terms[m] = rows.up[m] + rows.down[m]
    add_dot(rows.terms, rows.live, sums)
    for half in range(2):
        low, high = half * size // 2, (half + 1) * size // 2
        if low < offset + BLOCK and high > offset:
            for m in lanes(BLOCK):
                rows.terms[m] = rows.up[m] - rows.down[m] if low <= offset + m < high else 0.0
            for k in range(d):
                add_dot(rows.terms, row(rows.draws, k), at(sums, 1 + half * d + k))


@keeps_registers_on_gpu
@kernel
def pair_sums(
    pairs: AntitheticPairs,
    forward: ForwardScheme,
    stream: Stream,
    first: int,
    end: int,
    totals: Array,
    space: Array,
    report: Array,
) -> None:
    """Add 1 + 2 d totals for each start: the first sum over all its pairs, then the second over each half of them.

    A start is a segment, and a job is a block of its pairs. `forward` is one step with the variance of a unit of time,
    and no drift.
    """
    d, blocks = len(forward.start), (pairs.size + BLOCK - 1) // BLOCK
    rows, _ = lay_out(own(space), d, pairs.spare_rows)
    for job in owned(first, end):
        start, block, sums = in_segment(job, len(pairs.roots), blocks, totals)
        of_start = Stream(stream.seed, pairs.purposes[start], stream.antithetic, stream.table)
        normals(of_start, block, pairs.stream_steps[start], d, rows.draws)
        _pay(pairs, forward, start, rows, own(report))
        _add_sums(pairs.size, block, d, rows, sums)
