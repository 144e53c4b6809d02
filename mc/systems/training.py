"""Fits a system backward in time. One set of paths and one regression matrix serve all components and modes."""

from __future__ import annotations

import functools

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint, parallel_map

from ..engine.philox import BLOCK
from ..engine.sampling import PILOT, TRAINING, blocks_for
from .basis import Basis
from .points import OF_PATH, OF_STAGES, OF_START, STEP, Draws, Points
from .scheme import Scheme, Sizes
from .stages import Chance

# The training paths at size 0, and the fewest for each function of the basis.
_FIRST_PATHS, _PER_FUNCTION = 768, 12
# Half of the paths have up to so many times the noise, so that the fit holds in the tails too.
_WIDEST = 2.0
# Paths start apart, by this share of how far a pilot's go; or by the second share of the start if those stay together.
_START_SHARE, _LEAST_START_SHARE = 0.45, 0.01
_PILOT_BLOCKS, _BLOCKS_PER_JOB = 4, 16


def training_paths(basis: Basis, sizes: Sizes) -> int:
    """The responses are noisy only if the features are not `closed`, and then need more paths."""
    growth = 2 ** (sizes.size / 2) if basis.features.closed else 2 ** (0.5 + 0.7 * sizes.size)
    return BLOCK * blocks_for(sizes.training or max(_FIRST_PATHS * growth, _PER_FUNCTION * basis.functions))


def started(scheme: Scheme, offsets: Array) -> Points:
    """A point for each path, in the starting mode, and at the start moved by raw `offsets` (d, paths)."""
    structure, path = scheme.structure, np.arange(offsets.shape[1])
    mode = None if structure.shares_paths else np.full((1, len(path)), scheme.system.modes.start)
    return scheme.steps.at(structure.models.raw(structure.equation.dynamics.start[:, None]) + offsets, mode, path)


def _pilot(scheme: Scheme) -> tuple[Points, Points]:
    """A small sample at time 0 and at the horizon, in the starting mode and without events."""
    d, draws = scheme.system.dimension, Draws(0, PILOT, 0, 0, _PILOT_BLOCKS)
    points = start = started(scheme, np.zeros((d, draws.paths)))
    for step in range(scheme.count):
        points = scheme.steps.taken(step, points, draws.normals(STEP, step, d))
    return start, points


def likely_box(scheme: Scheme) -> tuple[Array, Array]:
    """The corners of a box that holds most training paths at time 0."""
    offsets = _start_offsets(scheme, Draws(0, PILOT, 1, 0, _PILOT_BLOCKS))
    low, high = np.quantile(started(scheme, _WIDEST * offsets).x, [0.05, 0.95], axis=1)
    return low, high


def _start_offsets(scheme: Scheme, draws: Draws) -> Array:
    """Raw offsets (d, paths) that are shaped like the spread of the state at the horizon."""
    d, (start, points) = scheme.system.dimension, _pilot(scheme)
    covariance = np.nan_to_num(np.atleast_2d(np.cov(points.raw)))
    least = (_LEAST_START_SHARE / _START_SHARE * (np.abs(start.raw[:, 0]) + 1e-6)) ** 2
    sizes, axes = np.linalg.eigh(covariance + np.diag(np.where(np.diag(covariance) > 1e-12 * least, 0, least)))
    return np.asarray(_START_SHARE * (axes * np.sqrt(sizes.clip(0))) @ axes.T @ draws.normals(OF_START, 0, d))


def _sample(scheme: Scheme, draws: Draws, guide: Scheme | None) -> tuple[list[Points], Array]:
    """The training points of each step, and their weights in the regression. `guide` is an earlier fit."""
    wide, *habit = draws.uniforms(OF_PATH, 0, 3)
    scales = 1 + (_WIDEST - 1) * np.maximum(2 * wide - 1, 0)
    points, sample = started(scheme, scales * _start_offsets(scheme, draws)), []
    for step in range(scheme.count):
        for k, stage in enumerate(scheme.stages[step]):
            after = None if guide is None else functools.partial(guide.through, step, guide.stages[step][k + 1 :])
            chance = Chance(functools.partial(draws.uniforms, OF_STAGES + k, step), np.array(habit))
            points = stage.explore(points, after, chance)
        sample.append(points)
        points = scheme.steps.taken(step, points, scales * draws.normals(STEP, step, len(points.x)))
    return sample, scales**-4


def _in_all_modes(scheme: Scheme, points: Points) -> Points:
    if points.mode is None:
        return points
    modes = np.arange(len(scheme.system.modes))
    return points.taken(np.tile(np.arange(len(points)), len(modes))).changed(mode=np.repeat(modes, len(points))[None])


def _responses(scheme: Scheme, step: int, points: Points, draws: Draws, first: int) -> Array:
    """The estimates (components, modes, n) of `waiting` for the paths of the blocks from `first`."""
    own = draws._replace(first_block=first, blocks=min(_BLOCKS_PER_JOB, draws.blocks - first))
    some = points.taken(first * BLOCK + np.arange(own.paths)).changed(path=np.arange(own.paths))
    found = scheme.expected(step, _in_all_modes(scheme, some), own)
    return found.reshape(len(found), -1, own.paths)


def train(scheme: Scheme, seed: int, run: int, guide: Scheme | None = None) -> None:
    """Fill in the scheme's fits. Where choices move the state, the paths keep near the policy of a `guide`."""
    draws = Draws(seed, TRAINING, run, 0, training_paths(scheme.basis, scheme.sizes) // BLOCK)
    sample, importance = _sample(scheme, draws, guide)
    for step in reversed(range(scheme.count)):
        checkpoint()
        points, t = sample.pop(), scheme.times[step]
        scheme.frames[step] = frame = scheme.basis.frame(t, points)
        regression = scheme.basis.regression(t, frame, points, importance)
        jobs = range(0, draws.blocks, _BLOCKS_PER_JOB)
        responses = np.concatenate(
            [*parallel_map(functools.partial(_responses, scheme, step, points, draws), jobs)], -1
        )
        scheme.waiting[step] = scheme.settled[step] = regression(responses)
        if scheme.opening[step]:
            # The drivers read the hedge of `waiting` here, which is good enough for half a step.
            values = scheme.through(step, scheme.opening[step], _in_all_modes(scheme, points))
            scheme.settled[step] = regression(values.reshape(responses.shape))
