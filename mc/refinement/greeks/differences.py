"""Differences of the value between two moved fits, on the same random numbers.

The step is no tiny one, so that payoffs may jump and paths may stop elsewhere. It is a small share of the change that
would make the problem another one, and the check that goes with it takes twice the step: the double step.
Here a step is the bump of a number of the problem, and a moved fit is a fit on the problem with that number bumped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.problem import Bump
from fdbsde.runtime import checkpoint, parallel_map

from ...engine.philox import BLOCK, Stream
from ...engine.sampling import SCALE_PILOT
from ...engine.states import States, chunk_blocks
from ...valuation.arrays import point_at
from ...valuation.fitted import Fitted
from ...valuation.samplers import MEAN, DriftedPaths, RidgePaths
from ..confidence import half_width
from ..levels import SampledLevel
from .plan import Noisy

# The double step changes a path's payment by this share of the payments' mean absolute deviation, or by up to the
# second number times as much. For a call or a digital, that moves the state at maturity by about a quarter of its
# standard deviation, and the step's bias is some 0.3% of the derivative.
_CHANGE, _LEEWAY = 0.25, 1.5
# Empirical: the blocks on which the step is tried, the most tries, and the most by which one try cuts it.
_TRIAL_BLOCKS, _TRIES, _MOST_CUT = 4, 8, 16
# The time for which paths stay clear of a barrier changes by at most this factor, and its distance by its root.
_CLEAR_TIME_FACTOR = 2.0
# Enough groups of blocks to know their variance, and the fewest blocks of drifted paths.
_GROUPS = 16
# A solve by quadrature may take next to no work, so its differences get at least this much: about a tenth of a second.
_LEAST_WORK = 3e7
_PLAIN = DriftedPaths()


@dataclass(frozen=True)
class Moved(Bump):
    """A bump, with a fit at each of its offsets."""

    fits: Sequence[Fitted]

    @property
    def central(self) -> bool:
        """Whether the offsets are opposite, so that the unmoved value drops out of the slope."""
        return self.offsets[0] == -self.offsets[1]


def noisy(samples: Array) -> Noisy:
    """The mean of independent samples, with its 95% sampling error."""
    return Noisy(np.asarray(samples.mean()), np.asarray(half_width(samples)))


def _drifted_values(fitted: Fitted, stream: Stream, blocks: range, sampler: DriftedPaths = _PLAIN) -> Array:
    """Each path's estimate of the value at t = 0: the fit's y at the start plus the path's correction of it."""
    checkpoint()
    with np.errstate(over="ignore", invalid="ignore"):
        start = point_at(fitted, States.at_start(fitted.forward, BLOCK)).y[0]
        return start + sampler.values(fitted, stream, blocks)[0]


def blocks_within(work: float, level: SampledLevel) -> int:
    """So many blocks of `values` cost about this work."""
    if isinstance(level.sampler, RidgePaths):
        return max(round(max(work, _LEAST_WORK) / (BLOCK * level.path_work)), 1)
    step_work = level.design.step_work  # That of a drifted path, which takes no branches here.
    if not level.sampler.drifted:
        step_work = level.sampler.step_work(level.simulation.d, step_work)
    blocks = work / (BLOCK * (len(level.design.times) - 1) * step_work)
    return _GROUPS * max(round(blocks / _GROUPS), 1)


def values(level: SampledLevel, fitted: Fitted, stream: Stream, blocks: int) -> Array:
    """Independent estimates of the continuation value at t = 0: one for each path, or for each group of blocks."""
    if level.sampler.drifted:
        size = chunk_blocks(fitted.simulation.d)
        chunks = [range(first, min(first + size, blocks)) for first in range(0, blocks, size)]
        sampler = level.sampler if isinstance(level.sampler, RidgePaths) else _PLAIN
        return np.concatenate([*parallel_map(lambda chunk: _drifted_values(fitted, stream, chunk, sampler), chunks)])
    size, last, processor = blocks // _GROUPS, len(fitted.forward.times) - 1, level.request.method.processor
    groups = (range(first, first + size) for first in range(0, blocks, size))
    sums = [level.sampler.sums(fitted, stream, group, processor, last)[MEAN] for group in groups]
    return fitted.regressor.fit.origin[0] + np.array(sums) / size


def _moves_barrier(unmoved: Fitted, moved: Fitted) -> bool:
    """Whether a bump changes too much the time for which paths from the start stay clear of the barrier."""
    before, after = (min(_clear_time(each), unmoved.simulation.equation.maturity) for each in (unmoved, moved))
    return not before / _CLEAR_TIME_FACTOR <= after <= before * _CLEAR_TIME_FACTOR


def _clear_time(fitted: Fitted) -> float:
    bridge, forward = fitted.simulation.bridge, fitted.forward
    return bridge.clear_time_from(States.at_start(forward, BLOCK).x[:, 0]) if bridge else np.inf


class DoubleStep(NamedTuple):
    """Twice the step to take, and the fits so `moved`. `reach` is the bump that would change payments by `_CHANGE`."""

    size: float
    moved: Moved
    reach: float


def double_step(unmoved: Fitted, move: Callable[[float], Moved | None], largest: float) -> DoubleStep | None:
    """Choose the bump; None if the number cannot move. `move(step)` is None for a step that is not allowed.

    From `largest`, the step is cut until the mean absolute change of the unhedged path values is at most `_LEEWAY`
    times `_CHANGE` of their mean absolute deviation.
    """

    def paid(fitted: Fitted) -> Array:
        return _drifted_values(fitted.holding(0.0), SCALE_PILOT, range(_TRIAL_BLOCKS))

    before = paid(unmoved)
    wanted = _CHANGE * float(np.mean(np.abs(before - before.mean())))
    step, tried = largest, []
    for _ in range(_TRIES):
        moved = move(step)
        if moved is None or any(_moves_barrier(unmoved, each) for each in moved.fits):
            step /= math.sqrt(_MOST_CUT)
            continue
        change = max(float(np.mean(np.abs(paid(each) - before))) for each in moved.fits)
        if change <= _LEEWAY * wanted:
            return DoubleStep(step, moved, step * wanted / change if change else math.inf)
        tried.append(DoubleStep(step, moved, step))
        step *= max(wanted / change, 1 / _MOST_CUT) if change < math.inf else 1 / _MOST_CUT
    # No step passes if nothing is random, or if the moved paths draw other jumps. Further cuts then do not help.
    # That the step after one cut is taken, and not another, is empirical.
    return tried[1] if len(tried) > 1 else next(iter(tried), None)
