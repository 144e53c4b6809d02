"""Fresh paths that take each step's defect as its mean over inner branches.

Most of a defect's variance is the error of hedging in discrete time, which is large beside a barrier. Branches are
mirrored, and their normals along z fill strata of equal chance. Where the solution varies along one direction, that
error then falls like the number of branches and not like its root.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from ..engine.philox import BLOCK, Stream
from ..engine.sampling import blocks_for
from ..engine.states import States, chunk_blocks, dots, drawn
from .arrays import Step, assess, point_at
from .fitted import Fitted


def _mean_defect(step: Step, random: np.random.Generator, pairs: int) -> Array:
    """(n,), from so many pairs of branches."""
    d, count = step.states.raw.shape
    batch = math.gcd(pairs, 1 << int(math.log2(max(chunk_blocks(d) * BLOCK // count, 1))))
    many, total = step.repeated(batch), np.zeros(count)
    sizes = np.sqrt(dots(many.z, many.z))
    along = np.where(sizes > 0, many.z / np.where(sizes > 0, sizes, 1), np.eye(d, 1))
    for first in range(0, pairs, batch):
        checkpoint()
        strata = np.repeat(np.arange(first, first + batch), count)
        scores = ndtri((strata + 1 - random.random(len(strata))) / (2 * pairs))
        normals = random.standard_normal(along.shape) if d > 1 else np.zeros_like(along)
        normals += (scores - dots(normals, along)) * along
        total += (many.branch(normals, random) + many.branch(-normals, random)).reshape(batch, count).sum(axis=0)
    return total / (2 * pairs)


def _on_living(step: Step, living: NDArray[np.intp], random: np.random.Generator, pairs: int) -> Array:
    """`_mean_defect` on these paths. The others may get 0."""
    states, count = step.states, BLOCK * blocks_for(len(living))
    if count == states.count:
        return _mean_defect(step, random, pairs)
    fewer, found = States(states.forward, states.step, states.raw[:, np.resize(living, count)]), np.zeros(states.count)
    found[living] = _mean_defect(Step(step.fitted, point_at(step.fitted, fewer)), random, pairs)[: len(living)]
    return found


def branched_values(fitted: Fitted, stream: Stream, blocks: range, pairs: int) -> tuple[Array, Array]:
    """`path_values` with so many pairs of branches; and the same with the path's own first step, which shows Z."""
    count, random = len(blocks) * BLOCK, np.random.default_rng([stream.seed, stream.purpose, blocks.start])
    point, weight = assess(fitted, States.at_start(fitted.forward, count)), np.ones(count)
    total, own_first = np.zeros(count), np.zeros(count)
    for index in range(len(fitted.forward.times) - 1):
        step = Step(fitted, point)
        mean = _on_living(step, np.flatnonzero(weight), random, pairs)
        normals = drawn(stream, blocks.start, index, fitted.simulation.d, count)
        point, defect = step.take(normals, step.own_leaps(stream, blocks.start))
        if index == 0:
            own_first = defect - mean
        total += weight * np.sqrt(step.growth / step.discount) * mean
        weight = weight * step.growth * point.survival * ~point.stops
        if not weight.any():
            break
    return total, total + own_first
