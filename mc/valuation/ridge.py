"""Steps of paths under a fit that varies along one direction, its ridge.

Each step's defect is integrated along the ridge, which leaves it almost no noise. So a few hundred paths give the
value, and measure the fit's error in z.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.philox import BLOCK, Stream
from ..engine.states import States, drawn
from .arrays import PathStep, point_at
from .fitted import Fitted
from .quadrature import across, defects_at, rule, unit_normal
from .steep import exponential_step, is_steep

# So many paths of each block drift by so many deviations of the whole life, so that the tails are sampled too.
_COUNTS, _DRIFTS = np.array([88, 14, 14, 6, 6]), np.array([0.0, -2.2, 2.2, -4.4, 4.4])


class Projection(NamedTuple):
    """Each path's mean defect over the normal N along the ridge, and its mean of the defect times N."""

    mean: Array
    slope: Array


def projected(step: PathStep, unit: Array, others: Array | float, shifts: Array) -> Projection:
    """Integrate a step's defect along a `unit` normal, with the orthogonal normals `others` held.

    The exponential step of a steep problem does not read the fit's z, and so has no slope.
    """
    nodes = step.fitted.ridge.nodes[step.states.step]
    if step.fitted.driver and step.fitted.simulation.equation.derived(is_steep):
        defects = exponential_step(step.fitted, step.point, unit, others, rule(2 * nodes, shifts)) - step.point.y
        return Projection(defects, np.zeros_like(defects))
    scores, weights = rule(nodes, shifts)
    weighted = weights * defects_at(step, unit, others, scores)
    return Projection(weighted.sum(axis=0), (weighted * scores).sum(axis=0))


class TailDrifts:
    """Importance sampling by a mixture of constant drifts along the ridge, for so many paths.

    The first step has no drift, so that its normals still show Z.
    """

    def __init__(self, times: Array, count: int) -> None:
        self._shares = np.sqrt(np.diff(times) / times[-1])
        self._shares[0] = 0.0
        self._drifts = np.tile(np.repeat(_DRIFTS, _COUNTS), count // BLOCK)
        self._position, self._elapsed, self._density = np.zeros(count), 0.0, np.ones(count)

    def drifted(self, step: int, unit: Array, normals: Array) -> tuple[Array, Array]:
        """The normals of the next step with the drifts added, and the step's factor on each path's weight."""
        share, drifts = self._shares[step], _DRIFTS[:, None]
        normals = normals + unit * (share * self._drifts)
        self._position += share * (unit[:, 0] @ normals)
        self._elapsed += share * share
        density = _COUNTS / BLOCK @ np.exp(drifts * (self._position - drifts * self._elapsed / 2))
        odds, self._density = self._density / density, density
        return normals, odds


def ridge_values(fitted: Fitted, stream: Stream, blocks: range) -> tuple[Array, Array]:
    """The weighted sum of the mean defects of each fresh path from the start; and a sum whose slope corrects z there.

    Without a driver, the first step's own slope is a part of that correction. With one it would add a bias of first
    order, which the fit's z does not have.
    """
    d, count, times = fitted.simulation.d, len(blocks) * BLOCK, fitted.forward.times
    point, tails = point_at(fitted, States.at_start(fitted.forward, count)), TailDrifts(times, count)
    random = np.random.default_rng([stream.seed, stream.purpose, blocks.start])
    weight, total, first_slope = np.where(point.stops, 0.0, 1.0), np.zeros(count), np.zeros(count)
    for index in range(len(times) - 1):
        step, unit = PathStep(fitted, point), unit_normal(fitted, index)
        normals, odds = tails.drifted(index, unit, drawn(stream, blocks.start, index, d, count))
        defect, slope = projected(step, unit, across(unit, normals), random.random(count))
        if not index and not fitted.driver:
            first_slope = slope * (unit[:, 0] @ normals)
        # A defect gets half of its step's growth, as in the trapezoidal rule.
        total += weight * np.sqrt(step.growth / step.discount) * defect
        point = step.take(normals)
        weight = weight * odds * step.growth * point.survival * ~point.stops
        if not weight.any():
            break
    return total, total + first_slope
