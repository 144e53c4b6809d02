"""Steps of paths under a fit that varies along one direction, its ridge.

A step's mean over the normal along the ridge is taken by the trapezoidal rule at a random shift. That is unbiased, and
all but exact where the integrand is smooth. So a few hundred paths give the value, and measure the fit's error in z.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

from ..engine.backward import EXERCISABLE
from ..engine.philox import BLOCK, Stream
from ..engine.states import States, chunk_blocks, drawn
from .arrays import PathStep, point_at
from .fitted import Fitted

# The rule is cut off at so many deviations, which leaves out a chance of 2e-7.
_REACH = 5.2
# The pairs of nodes in an ordinary step. With so many the rule is exact to 1e-10 for smooth values.
PAIRS = 6
# The step to a date has up to so many times more nodes, since the values there have kinks or jumps.
_MOST_ON_DATES = 8
# So many paths of each block drift by so many deviations of the whole life, so that the tails are sampled too.
_COUNTS, _DRIFTS = np.array([88, 14, 14, 6, 6]), np.array([0.0, -2.2, 2.2, -4.4, 4.4])


class Projection(NamedTuple):
    """Each path's mean defect over the normal N along the ridge, and its mean of the defect times N."""

    mean: Array
    slope: Array


def unit_normal(fitted: Fitted, step: int) -> Array:
    """The unit vector (d, 1) of a step's normals that moves the state along the ridge. It is the same on all paths."""
    direction, forward = fitted.regressor.ridge, fitted.forward
    assert direction is not None
    if len(direction) == 1:
        return np.ones((1, 1))
    states = States(forward, step, np.repeat(forward.start[:, None], BLOCK, axis=1))
    z = states.hedge(states.over_stretch(np.outer(direction, np.ones(BLOCK))))[:, :1]
    return z / size if (size := np.linalg.norm(z)) else np.eye(len(z), 1)


def node_counts(fitted: Fitted, pairs: int) -> Array:
    """The nodes of each step, where an ordinary one has so many pairs."""
    simulation, times = fitted.simulation, fitted.forward.times
    is_date = np.isin(times[1:], simulation.grids.dates)
    if not simulation.equation.american:
        is_date |= fitted.backward.weights[EXERCISABLE, 1:] != 0
    on_dates = min(max(len(is_date) // is_date.sum(), 2), _MOST_ON_DATES)
    return np.where(is_date, 2 * pairs * on_dates, 2 * pairs)


def across(unit: Array, normals: Array) -> Array:
    """The part of some normals (d, n) that is orthogonal to a unit vector (d, 1)."""
    return np.asarray(normals - unit * (unit.T @ normals))


def rule(nodes: int, shifts: Array) -> tuple[Array, Array]:
    """The normals and the weights (nodes, n) of the rule, with each path's moved by its share `shifts` of their gap."""
    width = 2 * _REACH / nodes
    scores = width * (np.arange(nodes)[:, None] + shifts) - _REACH
    return scores, width / math.sqrt(2 * math.pi) * np.exp(-(scores**2) / 2)


def defects_at(step: PathStep, unit: Array, others: Array | float, scores: Array) -> Array:
    """A step's defects at the `scores` (nodes, n) along a `unit` normal, with the orthogonal normals `others` held."""
    batch, found = max(4 * chunk_blocks(len(unit)) * BLOCK // step.states.count, 1), []
    for first in range(0, len(scores), batch):
        normals = unit[:, None] * scores[first : first + batch]
        if isinstance(others, np.ndarray):
            normals += others[:, None]
        found.append(step.branch(normals.reshape(len(unit), -1)))
    return np.concatenate(found).reshape(scores.shape)


def projected(step: PathStep, unit: Array, others: Array | float, shifts: Array, nodes: int) -> Projection:
    """Integrate a step's `defects_at` by the `rule`."""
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


def ridge_values(fitted: Fitted, stream: Stream, blocks: range, pairs: int) -> Array:
    """The weighted sum of the mean defects of each fresh path from the start."""
    d, count, times = fitted.simulation.d, len(blocks) * BLOCK, fitted.forward.times
    point, tails = point_at(fitted, States.at_start(fitted.forward, count)), TailDrifts(times, count)
    random = np.random.default_rng([stream.seed, stream.purpose, blocks.start])
    weight, total = np.where(point.stops, 0.0, 1.0), np.zeros(count)
    for index, nodes in enumerate(node_counts(fitted, pairs)):
        step, unit = PathStep(fitted, point), unit_normal(fitted, index)
        normals, odds = tails.drifted(index, unit, drawn(stream, blocks.start, index, d, count))
        defect = projected(step, unit, across(unit, normals) if d > 1 else 0.0, random.random(count), nodes).mean
        # A defect gets half of its step's growth, as in the trapezoidal rule.
        total += weight * np.sqrt(step.growth / step.discount) * defect
        point = step.take(normals)
        weight = weight * odds * step.growth * point.survival * ~point.stops
        if not weight.any():
            break
    return total
