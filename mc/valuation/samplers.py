"""The ways to value a fit on fresh paths from the start: weighted, drifted, with branches, or along a ridge.

Fresh paths are independent of those that trained the fit. `stepper.py` defines weighted and drifted paths,
`defects.py` branches, and `ridge.py` the last. Each way gives the same sums, from which a level takes its value, its Z
and their errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, inner, kernel
from fdbsde.runtime import checkpoint

from ..engine.devices import CPU, Launch, Processor
from ..engine.lanes import BLOCK, add_dot, lanes, leader, own, owned
from ..engine.paths import add_product, begin, fill, row
from ..engine.philox import Stream
from ..engine.states import chunk_blocks, dots, drawn
from .defects import branched_values, path_values
from .fitted import Fitted
from .hedging import best_share
from .layout import PathRows, Valuation, lay_out, work_rows
from .points import reach
from .quadrature import PAIRS
from .ridge import ridge_values
from .stepper import follow

# The sums of `follow_blocks`. Those with the normals take d places, and one more after them is scratch.
# Drifted paths keep the sum of their fourth powers there.
MEAN, SQUARE, PATH_SQUARE, DRIVEN, Z_SQUARE, HEDGED, HEDGED_PRODUCT, HEDGED_SQUARE, WITH_NORMALS = range(9)
FOURTH_POWERS = -1
# The blocks in one call of that kernel.
_CHUNK_BLOCKS = 64


@inner
def _add_statistics(d: int, rows: PathRows, sums: Pointer) -> None:
    """Add the 8 + d statistics of a block of paths that have been followed to their end.

    With V a path's sum of defects, H its `hedged`, N its first normals, and <.> the mean over a block, they are

        MEAN <V>      SQUARE <V>^2            PATH_SQUARE <V^2>      DRIVEN <V - undriven>
        HEDGED <H>    HEDGED_PRODUCT <H V>    HEDGED_SQUARE <H^2>    WITH_NORMALS <V N>
        Z_SQUARE <V^2 (1 + |N|^2 - d)>, which bounds the mean square of V N along any direction.

    V is the path's value less the fit's own, so no digits are lost in its squares.
    """
    v, h, one_by_block, block_sum = rows.total, rows.hedged, rows.constant, at(sums, WITH_NORMALS + d)
    # The paths have ended, so the rows of a step are free.
    driven, v_by_block, h_by_block, z_factor = rows.defect, rows.gains, rows.scratch_a, rows.scratch_b
    for m in lanes(BLOCK):
        driven[m], v_by_block[m], h_by_block[m] = v[m] - rows.undriven[m], v[m] / BLOCK, h[m] / BLOCK
    add_dot(v_by_block, v, at(sums, PATH_SQUARE))
    add_dot(v_by_block, one_by_block, block_sum)
    if leader():
        mean = BLOCK * block_sum[0]
        sums[MEAN] += mean
        sums[SQUARE] += mean * mean
        block_sum[0] = 0.0
    add_dot(driven, one_by_block, at(sums, DRIVEN))
    add_dot(h, one_by_block, at(sums, HEDGED))
    add_dot(h, v_by_block, at(sums, HEDGED_PRODUCT))
    add_dot(h, h_by_block, at(sums, HEDGED_SQUARE))
    fill(BLOCK, 1.0 - d, z_factor)
    for k in range(d):
        normals = row(rows.first_draws, k)
        add_dot(v_by_block, normals, at(sums, WITH_NORMALS + k))
        add_product(normals, normals, z_factor)
    for m in lanes(BLOCK):
        z_factor[m] *= v[m]
    add_dot(v_by_block, z_factor, at(sums, Z_SQUARE))


@kernel
def follow_blocks(
    valuation: Valuation, stream: Stream, last: int, first: int, end: int, totals: Array, space: Array, report: Array
) -> None:
    """Follow the blocks `first` to `end` from the start to the time `last`, and add up their statistics."""
    d, sums = len(valuation.forward.start), own(totals)
    rows, _ = lay_out(own(space), valuation, own(report))
    start: Any = np.int64(0)  # For a literal, numba would compile the callees once more.
    fill(BLOCK, 1 / BLOCK, rows.constant)
    for block in owned(first, end):
        begin(valuation.forward, rows.raw)
        reach(valuation, None, start, acts=np.bool_(False), with_fit=np.bool_(True), rows=rows)
        follow(valuation, None, stream, block, block, start, last, rows)
        _add_statistics(d, rows, sums)


@dataclass(frozen=True)
class WeightedPaths:
    """Paths of the model itself, with Girsanov weights. They need a compiled fit and no contract, and run on a GPU."""

    drifted: ClassVar[bool] = False
    pairs: ClassVar[int] = 0

    def step_work(self, d: int, of_drifted_step: float) -> float:
        """The estimated work of one step of one path, for comparing the samplers."""
        return d + 8

    def sums(self, fitted: Fitted, stream: Stream, blocks: range, processor: Processor, last: int) -> Array:
        """The sums of `follow_blocks`, for paths that end at the time `last`."""
        valuation, width = fitted.valuation, WITH_NORMALS + fitted.simulation.d + 1
        launch = Launch(follow_blocks, (valuation, stream, last), blocks, _CHUNK_BLOCKS, work_rows(valuation), width)
        return processor.run(launch, fitted.simulation.equation, fitted.forward)

    def best_share(self, fitted: Fitted, stream: Stream, blocks: int, last: int) -> float:
        """The share of the hedge that leaves least variance. A path's value is linear in it, so one run shows all."""
        means = self.sums(fitted, stream, range(blocks), CPU, last) / blocks

        def variance_with(share: float) -> float:
            less = 1 - share
            square = means[PATH_SQUARE] + less * (2 * means[HEDGED_PRODUCT] + less * means[HEDGED_SQUARE])
            return square - (means[MEAN] + less * means[HEDGED]) ** 2

        return best_share(variance_with)


@dataclass(frozen=True)
class DriftedPaths:
    """Paths that take the drift which the driver implies, with so many `pairs` of branches at each step, or none."""

    drifted: ClassVar[bool] = True
    pairs: int = 0

    def step_work(self, d: int, of_drifted_step: float) -> float:
        return (1 + 2 * self.pairs) * of_drifted_step

    def chunk(self, d: int) -> int:
        """How many blocks to take at once."""
        return max(chunk_blocks(d) // max(self.pairs, 1), 1)

    def values(self, fitted: Fitted, stream: Stream, blocks: range) -> tuple[Array, Array]:
        """Each path's sum of defects: for the value, and for Z."""
        if self.pairs:
            return branched_values(fitted, stream, blocks, self.pairs)
        values = path_values(fitted, stream, blocks)
        return values, values

    def sums(self, fitted: Fitted, stream: Stream, blocks: range, processor: Processor, last: int) -> Array:
        """The sums of `follow_blocks`, to maturity. The value without the driver needs other paths, and gets a few."""
        d = fitted.simulation.d
        sums, size = np.zeros(WITH_NORMALS + d + 1), self.chunk(d)
        for first in blocks[::size]:
            checkpoint()
            chunk = range(first, min(first + size, blocks.stop))
            with np.errstate(over="ignore", invalid="ignore"):
                values, for_z = self.values(fitted, stream, chunk)
                normals = drawn(stream, first, 0, d, len(values))
                means = values.reshape(-1, BLOCK).mean(axis=1)
                sums[[MEAN, SQUARE, PATH_SQUARE]] += means.sum(), means @ means, values @ values / BLOCK
                sums[FOURTH_POWERS] += np.sum((values - values.mean()) ** 4)
                sums[WITH_NORMALS:-1] += normals @ (for_z - for_z.mean()) / BLOCK
                sums[Z_SQUARE] += for_z**2 @ (1 + dots(normals, normals) - len(normals)) / BLOCK
                if first == blocks.start and fitted.driver:
                    some = chunk[: max(len(blocks) // 8, 1)]
                    sums[DRIVEN] = len(blocks) * self._driver_part(fitted, stream, some, values[: len(some) * BLOCK])
        return sums

    def _driver_part(self, fitted: Fitted, stream: Stream, blocks: range, values: Array) -> float:
        """What the driver adds to the mean of some paths that have these `values`."""
        return float(np.mean(values - self.values(fitted.without_driver(), stream, blocks)[0]))

    def best_share(self, fitted: Fitted, stream: Stream, blocks: int, last: int) -> float:
        """The share of the hedge that leaves least variance. Branches need the whole."""
        if self.pairs:
            return 1.0
        return best_share(lambda share: float(np.var(path_values(fitted.holding(share), stream, range(blocks)))))


@dataclass(frozen=True)
class RidgePaths(DriftedPaths):
    """Drifted paths under a ridge fit, whose steps take `pairs` of nodes, or more on dates."""

    pairs: int = PAIRS

    def chunk(self, d: int) -> int:
        return chunk_blocks(d)

    def values(self, fitted: Fitted, stream: Stream, blocks: range) -> tuple[Array, Array]:
        return ridge_values(fitted, stream, blocks)

    def _driver_part(self, fitted: Fitted, stream: Stream, blocks: range, values: Array) -> float:
        """It is not known, since the fit is a poor control without the driver. It takes many plain paths."""
        return math.nan


Sampler = WeightedPaths | DriftedPaths
