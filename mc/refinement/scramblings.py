"""Fresh paths on Sobol points: where they are taken, how they are arranged, and their sums.

Each replication is an independent scrambling, and the error comes from the spread of their values. A sample grows by
doubling the points of every scrambling, since their error then falls faster than that of independent paths.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import parallel_map

from ..engine.devices import CPU
from ..engine.philox import BLOCK, Stream
from ..engine.sobol import SobolPoints
from ..engine.states import States
from ..fits.family import Family
from ..valuation.fitted import Fitted
from ..valuation.samplers import MEAN, DriftedPaths, RidgePaths, Sampler
from .confidence import half_width
from .jobs import Arrangement, Job, Sums, joined
from .level_fits import Request

# The fewest scramblings. With fewer, a sample too often stops growing because its spread is low by chance.
SCRAMBLINGS = 16
# Empirical: the work of a sample grows like its noise to minus this power. For independent paths that is 2.
WORK_POWER = 1.5
# Empirical: with more dimensions, or more normals in a path, the points seldom repay their time.
_MOST_DIMENSIONS, _MOST_NORMALS = 32, 1024
# The blocks in one job, so that there are jobs for any number of cores.
_SPAN = 256
# The replications that follow a trial of arrangements are numbered from here, so that their points are new.
_AFTER_TRIAL = 1 << 20
# The normals that are made at once. They should stay in the cache, but drifted paths must also hide Python's time.
_WEIGHTED_TABLE, _DRIFTED_TABLE = 2**19, 2**22


def arrangements(d: int, sampler: Sampler) -> list[Arrangement]:
    """The arrangements that are worth a trial, the usual one first. Branches need the whole hedge."""
    orders = (True, False) if d > 1 else (True,)
    shares = (1.0,) if sampler.pairs else (1.0, 0.5)
    return [Arrangement(along_hedge, share) for along_hedge in orders for share in shares]


def is_scrambled(request: Request, family: Family, sampler: Sampler, steps: int) -> bool:
    """Whether the refinement of a shared fit takes scramblings, for paths of so many steps."""
    method = request.method
    if request.blocks or isinstance(sampler, RidgePaths):
        return False
    if method.sequence != "auto":
        return method.sequence == "sobol"
    d = request.problem.dimension
    is_small = d <= _MOST_DIMENSIONS and steps * d <= _MOST_NORMALS
    return is_small and family.gains_by_sobol and method.processor is CPU and not method.antithetic


def arranged(fitted: Fitted, stream: Stream, arrangement: Arrangement) -> tuple[Fitted, SobolPoints]:
    """The fit with the hedge that it holds, and the points of the scrambling at the address of this stream."""
    z = fitted.regressor(States.at_start(fitted.forward, BLOCK)).z[:, 0] if arrangement.along_hedge else None
    points = SobolPoints(stream, fitted.forward.times, fitted.simulation.d, z)
    return fitted.holding(arrangement.share * fitted.share), points


def scrambled_variance(fitted: Fitted, streams: list[Stream], blocks: range) -> float:
    """The variance that independent drifted paths would need, to be as good as these blocks of a scrambling."""

    def mean(stream: Stream) -> float:
        _, points = arranged(fitted, stream, Arrangement())
        values, _ = DriftedPaths().values(fitted, points.drawn(blocks), blocks)
        return float(values.mean())

    return float(np.var([mean(stream) for stream in streams], ddof=1)) * len(blocks) * BLOCK


def widest_noise(vectors: Array) -> float:
    """The 95% error of the mean of vectors (scramblings, d), in the direction in which they spread most.

    That overstates the error in any one direction, and the more so in many dimensions.
    """
    if not np.isfinite(vectors).all():
        return math.inf
    _, _, axes = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    return half_width(vectors @ axes[0])


def sums_on(points: SobolPoints, sampler: Sampler, fitted: Fitted, blocks: range, last: int) -> Array:
    """The sampler's sums over some blocks, whose points are made a chunk at a time."""
    in_block = (len(fitted.forward.times) - 1) * fitted.simulation.d * BLOCK
    size = max((_DRIFTED_TABLE if sampler.drifted else _WEIGHTED_TABLE) // in_block, 1)

    def of_chunk(first: int) -> Array:
        chunk = range(first, min(first + size, blocks.stop))
        return sampler.sums(fitted, points.drawn(chunk), chunk, CPU, last)

    return np.sum(list(parallel_map(of_chunk, blocks[::size])), axis=0)


class Scramblings:
    """The `sums` of a level's scramblings, over blocks that have had so many `doublings`. `run` does their jobs."""

    def __init__(self, run: Callable[[list[Job]], list[Sums]]) -> None:
        self._run, self._first = run, 0
        self.sums: list[Sums] = []
        self.doublings, self.arrangement = 0, Arrangement()

    def _sums_of(self, scramblings: range, blocks: range, arrangement: Arrangement) -> list[Sums]:
        spans = [range(first, min(first + _SPAN, blocks.stop)) for first in blocks[::_SPAN]]
        parts = self._run([Job(self._first + each, [span], arrangement) for each in scramblings for span in spans])
        return [joined(parts[k : k + len(spans)]) for k in range(0, len(parts), len(spans))]

    def extend(self, count: int, blocks: int) -> None:
        """Sample until there are `count` scramblings, of so many blocks each."""
        self.sums += self._sums_of(range(len(self.sums), count), range(blocks), self.arrangement)

    def double(self, blocks: int) -> None:
        """Go on along each scrambling, from so many blocks to twice as many."""
        more = self._sums_of(range(len(self.sums)), range(blocks, 2 * blocks), self.arrangement)
        self.sums = [joined([old, new]) for old, new in zip(self.sums, more, strict=True)]
        self.doublings += 1

    def rearrange(self, choices: list[Arrangement], blocks: int) -> None:
        """Take the arrangement whose scramblings spread least. It is sampled anew, since luck has a part in that."""
        count = len(self.sums)

        def spread(choice: Arrangement) -> float:
            found = self.sums if choice == self.arrangement else self._sums_of(range(count), range(blocks), choice)
            return float(np.std([np.sum(sums.by_span, axis=0)[MEAN] for sums in found]))

        self.arrangement = min(choices, key=spread)
        self._first, self.sums = _AFTER_TRIAL, []
        self.extend(count, blocks)
