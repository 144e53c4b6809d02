"""Each path's sum of a fit's defects, on drifted paths; plain, or with each step's defect averaged over branches.

A defect is a fit's residual in one step of the backward equation; see `stepper.py`. A branch is a further trial of that
step from the same point, with other normals. It only gives a defect, and the path goes on by its own normals.

Most of a defect's variance is the error of hedging in discrete time, which is large beside a barrier. Branches are
mirrored, and their normals along z fill strata of equal chance. Where the solution varies along one direction, that
error then falls like the number of branches and not like its root.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from ..engine.philox import BLOCK, Stream
from ..engine.sampling import blocks_for
from ..engine.states import States, chunk_blocks, dots, drawn
from .arrays import PathStep, followed, point_at
from .fitted import Fitted

# The most steps in one call of the kernel, which bounds the memory for their jumps and the wait for Ctrl-C.
_STEPS_A_CALL = 32


def _mean_defect(step: PathStep, random: np.random.Generator, pairs: int) -> Array:
    """Each path's mean defect over so many pairs of branches.

    Pair i takes its normal along z from the i-th of 2 `pairs` strata of equal chance, and its mirror image covers
    the opposite stratum. Pairs are taken `batch` at a time, a power of two that divides their number and fits the
    cache.
    """
    d, count = step.states.raw.shape
    batch = math.gcd(pairs, 1 << int(math.log2(max(chunk_blocks(d) * BLOCK // count, 1))))
    sizes, total = np.sqrt(dots(step.z, step.z)), np.zeros(count)
    unit_z = np.tile(np.where(sizes > 0, step.z / np.where(sizes > 0, sizes, 1), np.eye(d, 1)), batch)
    for first in range(0, pairs, batch):
        checkpoint()
        strata = np.repeat(np.arange(first, first + batch), count)
        scores = ndtri((strata + 1 - random.random(len(strata))) / (2 * pairs))
        normals = random.standard_normal(unit_z.shape) if d > 1 else np.zeros_like(unit_z)
        normals += (scores - dots(normals, unit_z)) * unit_z  # Their component along z becomes the stratified score.
        total += step.branch(np.hstack([normals, -normals]), random).reshape(2 * batch, count).sum(axis=0)
    return total / (2 * pairs)


def _mean_on_living(step: PathStep, weight: Array, random: np.random.Generator, pairs: int) -> Array:
    """`_mean_defect` on the paths that have a weight. The others may get 0."""
    states, living = step.states, np.flatnonzero(weight)
    if (count := BLOCK * blocks_for(len(living))) == states.count:
        return _mean_defect(step, random, pairs)
    # The living paths are repeated to fill whole blocks.
    packed = States(states.forward, states.step, states.raw[:, np.resize(living, count)])
    packed_step, defects = PathStep(step.fitted, point_at(step.fitted, packed)), np.zeros(states.count)
    defects[living] = _mean_defect(packed_step, random, pairs)[: len(living)]
    return defects


def _step_by_step(fitted: Fitted, states: States, stream: Stream, first_block: int, pairs: int) -> tuple[Array, Array]:
    """Each path's weighted sum of defects, stepped from NumPy, with `pairs` of branches at each step or none.

    The second array is that sum with the path's own defect, not the mean over branches, for the step from time 0. Z
    is estimated from it, because it must depend on the path's first normals.
    """
    point, random = point_at(fitted, states), np.random.default_rng([stream.seed, stream.purpose, first_block])
    weight, total, first_step_change = np.where(point.stops, 0.0, 1.0), np.zeros(states.count), np.zeros(states.count)
    for index in range(states.step, len(fitted.forward.times) - 1):
        step = PathStep(fitted, point)
        normals = drawn(stream, first_block, index, *states.raw.shape)
        point = step.take(normals, step.own_jumps(stream, first_block))
        if pairs:
            defect = _mean_on_living(step, weight, random, pairs)
            first_step_change = first_step_change if index else point.defect - defect
        else:
            of_curvature = fitted.regressor.curvature_gains(fitted.simulation, step.states, normals)
            defect = point.defect + (1 - step.held) * point.gains - step.held * step.discount * of_curvature
        # The root is exp(f_y dt / 2): a defect gets half of its step's growth, as in the trapezoidal rule.
        total += weight * np.sqrt(step.growth / step.discount) * defect
        weight = weight * step.growth * point.survival * ~point.stops
        if not weight.any():
            break
    return total, total + first_step_change


def defects_from(fitted: Fitted, states: States, stream: Stream, first_block: int) -> Array:
    """The sums for fresh paths from these states, whose conditions have acted, until the fit stops them."""
    if not fitted.compiled:
        total, _ = _step_by_step(fitted, states, stream, first_block, pairs=0)
        return total
    weight, total, last = np.ones(states.count), np.zeros(states.count), len(fitted.forward.times) - 1
    while states.step < last and weight.any():
        checkpoint()
        states, defects, factor = followed(fitted, states, min(states.step + _STEPS_A_CALL, last), stream, first_block)
        total, weight = total + weight * defects, weight * factor
    return total


def path_values(fitted: Fitted, stream: Stream, blocks: range) -> Array:
    """The sums for fresh paths from the start."""
    return defects_from(fitted, States.at_start(fitted.forward, len(blocks) * BLOCK), stream, blocks.start)


def branched_values(fitted: Fitted, stream: Stream, blocks: range, pairs: int) -> tuple[Array, Array]:
    """`path_values` with so many pairs of branches; and the same with the path's own first step, which shows Z."""
    return _step_by_step(fitted, States.at_start(fitted.forward, len(blocks) * BLOCK), stream, blocks.start, pairs)
