"""The trapezoidal rule for a step's mean over the normal along a fit's ridge.

At a random shift the rule is unbiased, and it is all but exact where the integrand is smooth.
"""

from __future__ import annotations

import math

import numpy as np

from fdbsde.formulas import Array

from ..engine.philox import BLOCK
from ..engine.states import States, chunk_blocks
from .arrays import PathStep
from .fitted import Fitted

# The rule is cut off at so many deviations, which leaves out a chance of 8e-11.
_REACH = 6.5
# The pairs of nodes in an ordinary step. With so many the rule is exact to 1e-10 for smooth values.
PAIRS = 7
# The share of the size of the payments by which those two may bias a value.
BIAS = 1e-8


def unit_normal(fitted: Fitted, step: int) -> Array:
    """The unit vector (d, 1) of a step's normals that moves the state along the ridge. It is the same on all paths."""
    direction, forward = fitted.ridge.direction, fitted.forward
    if len(direction) == 1:
        return np.ones((1, 1))
    states = States(forward, step, np.repeat(forward.start[:, None], BLOCK, axis=1))
    z = states.hedge(states.over_stretch(np.outer(direction, np.ones(BLOCK))))[:, :1]
    return z / size if (size := np.linalg.norm(z)) else np.eye(len(z), 1)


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
