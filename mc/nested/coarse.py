"""Coarse approximations: a function of the raw state for each outer path, fitted on that path's cloud of inner ones.

Each is linear, as in the paper's (2.15), plus a polynomial along one direction, after its Remark 2.2. In Hermite
polynomials of a standard normal u, both the regression and a Gaussian step back are diagonal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array

MOST_DEGREE = 8
_SCORES, _CHANCES = np.polynomial.hermite_e.hermegauss(MOST_DEGREE + 1)


class Coarse(NamedTuple):
    """One function of the raw state for each outer path, which has a row in every array:

        level + gain (slope . (raw - centre) + sum over p >= 2 of curvature[p - 2] H_p(u)).

    Here u = direction . (raw - centre), and H_p is the Hermite polynomial of variance 1. The gain is 1, unless the
    variance adjustment (`adjustments.variance_adjusted`) sets it to restore the variance that a regression took away.
    """

    level: Array
    gain: Array
    centre: Array
    slope: Array
    direction: Array
    curvature: Array


def zero_function(centre: Array, degree: int) -> Coarse:
    n, flat = len(centre), np.zeros_like(centre)
    return Coarse(np.zeros(n), np.ones(n), centre, flat, flat, np.zeros((n, degree - 1)))


def dot(a: Array, b: Array) -> Array:
    """The scalar product along the last axis. It avoids BLAS, whose last bits can depend on its threads."""
    return np.einsum("...k,...k->...", a, b)


def hermite(u: Array, degree: int) -> Array:
    """H_0 to H_degree along a new last axis."""
    return np.polynomial.hermite_e.hermevander(u, degree) / np.sqrt([math.factorial(p) for p in range(degree + 1)])


def value_at(coarse: Coarse, raw: Array) -> Array:
    """Each path's function at its own state, without the gain."""
    offset = raw - coarse.centre
    curved = hermite(dot(coarse.direction, offset), coarse.curvature.shape[1] + 1)[:, 2:]
    return coarse.level + dot(coarse.slope, offset) + dot(coarse.curvature, curved)


def scaled(coarse: Coarse, factor: float) -> Coarse:
    return coarse._replace(
        level=coarse.level * factor, slope=coarse.slope * factor, curvature=coarse.curvature * factor
    )


def stepped_back(coarse: Coarse, centre: Array, deviation: Array) -> Coarse:
    """The conditional expectation a Gaussian step earlier, where the cloud has this centre and u this deviation.

    It uses E[H_p(u) | the earlier state] = deviation^p H_p(v), where v is the earlier u over its deviation.
    """
    powers = np.arange(2, coarse.curvature.shape[1] + 2)
    direction = coarse.direction / np.where(deviation > 0, deviation, np.inf)[:, None]
    return coarse._replace(
        centre=centre, direction=direction, curvature=coarse.curvature * deviation[:, None] ** powers
    )


def recentred(coarse: Coarse, centre: Array, deviation: Array) -> Coarse:
    """Rewrite the function for another cloud, which has this centre and gives u this standard deviation.

    The old u is a constant plus deviation * v, with v standard normal on the new cloud. Gauss-Hermite quadrature
    expands the polynomial in the H_p(v) exactly. The terms of degree 0 and 1 join the level and the slope.
    """
    offset, degree = centre - coarse.centre, coarse.curvature.shape[1] + 1
    old_at_nodes = hermite(dot(coarse.direction, offset)[:, None] + deviation[:, None] * _SCORES, degree)[..., 2:]
    weights = hermite(_SCORES, degree) * (_CHANCES / _CHANCES.sum())[:, None]
    series = np.einsum("nq,qp->np", dot(old_at_nodes, coarse.curvature[:, None]), weights)
    direction = coarse.direction / np.where(deviation > 0, deviation, np.inf)[:, None]
    level, slope = coarse.level + dot(coarse.slope, offset) + series[:, 0], coarse.slope + series[:, 1:2] * direction
    return Coarse(level, coarse.gain, centre, slope, direction, np.ascontiguousarray(series[:, 2:]))
