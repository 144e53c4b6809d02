"""Corrects a system's fit on fresh paths, by the defects with which it misses the equations in each step."""

from __future__ import annotations

import functools
import math

import numpy as np

from fdbsde.formulas import Array
from fdbsde.runtime import checkpoint

from .points import OF_PATH, OF_STAGES, STEP, Draws, Points
from .scheme import Scheme
from .stages import GAPS, Back, Chance
from .training import started

# These shares of the paths drift by so many deviations along the best feature, so that the tails are sampled too.
_SHARES, _DRIFTS = np.array([0.68, 0.12, 0.12, 0.04, 0.04]), np.array([0.0, -2.2, 2.2, -4.4, 4.4])


def at_start(scheme: Scheme, points: Points, values: Array) -> Array:
    """The entries of an array (..., K, n) that are in the starting mode."""
    return values[..., scheme.system.modes.start if points.mode is None else 0, :]


def _stepped(scheme: Scheme, step: int, points: Points, draws: Draws, normals: Array) -> tuple[Points, Back]:
    """Take fresh paths through a step with the normals (d, paths)."""
    structure, normals = scheme.structure, normals[:, points.path]
    moved = scheme.steps.taken(step, points, normals)

    @functools.cache
    def fit_and_defect() -> tuple[Array, Array]:
        fitted = scheme.fitted(step, scheme.waiting, points)
        return fitted, scheme.expected(step, points, draws) - fitted

    if points.mode is not None and structure.chooses:
        sign = structure.chooses[0].choice.sign
        moved = moved.changed(lead=points.lead + sign * fit_and_defect()[1][scheme.system.main, 0])

    def back(_: Array, errors: Array) -> tuple[Array, Array]:
        checkpoint()
        fitted, defect = fit_and_defect()
        growth, times = scheme.growth(step), structure.drivers.linear.times
        errors = np.vstack([times(growth, points, errors[: GAPS.start]), times(np.abs(growth), points, errors[GAPS])])
        for barrier, survival in scheme.survivals(step, points, moved):
            errors[:, barrier.component] *= survival
            if barrier.into is not None:
                errors[:, barrier.component] += (1 - survival) * errors[:, barrier.into]
        if structure.drivers.hedged:
            directions, hedges = np.array([normals, scheme.direction(step, points)]), scheme.hedges(step, points)
            t, dt = scheme.inside(step), scheme.lengths[step]
            structure.drivers.add_effect_of_hedges(t, dt, points, fitted, hedges, directions, errors)
        errors[: GAPS.start] += defect
        return fitted, errors

    return moved, back


def followed(scheme: Scheme, draws: Draws, offsets: Array | None = None) -> tuple[Array, Array]:
    """The errors (4, components, paths) of the fit at the start, as `stages.py` defines them, and the paths' weights.

    `offsets` (d, paths) move each path's raw start.
    """
    d, horizon = scheme.system.dimension, scheme.system.horizon
    start = started(scheme, np.zeros((d, 1)))
    points = started(scheme, np.zeros((d, draws.paths)) if offsets is None else offsets)
    points = points.changed(lead=np.zeros(draws.paths))
    along = scheme.direction(0, start)
    drifts = _DRIFTS[np.cumsum(_SHARES)[:-1].searchsorted(draws.uniforms(OF_PATH, 0, 1)[0])]
    score, backs = np.zeros(draws.paths), []
    for step, stages in enumerate(scheme.stages):
        for k, stage in enumerate(stages):
            after = functools.partial(scheme.through, step, stages[k + 1 :])
            points, back = stage.follow(points, after, Chance(functools.partial(draws.uniforms, OF_STAGES + k, step)))
            backs.append(back)
        if step < scheme.count:
            share = math.sqrt(scheme.lengths[step] / horizon)
            normals = draws.normals(STEP, step, d) + along * (share * drifts)
            score += share * (along[:, 0] @ normals)
            points, back = _stepped(scheme, step, points, draws, normals)
            backs.append(back)
    values = scheme.fitted(scheme.count, scheme.waiting, points)
    errors = np.zeros((4, *values.shape))
    while backs:
        values, errors = backs.pop()(values, errors)
    weights = 1 / (_SHARES @ np.exp(_DRIFTS[:, None] * (score - _DRIFTS[:, None] / 2)))
    return at_start(scheme, start, errors).copy(), weights
